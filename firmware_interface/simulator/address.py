"""Makes the simulated bench that a ``sim://`` address describes."""

from dataclasses import fields, replace
from functools import partial

from firmware_interface.model import Profile, parse_si
from firmware_interface.model.address import split_address
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.presets import OPTIONS, PRESETS, USUAL, with_bandwidth
from firmware_interface.simulator.settings import NAMES, SimulatorSettings
from firmware_interface.support.errors import InputError, suggestion

_KEYS_TO_BUILD = ("threshold", "frequency")  # a profile may omit these, but a circuit needs them


def bench_at(address: str, profile: Profile | None = None) -> SimulatedBench:
    """Return the bench that a ``sim://`` address describes.

    The board is built from ``profile`` if that describes one of the address's kind, and otherwise
    from the preset that the address names.
    """
    place, options = split_address(address)
    name = place.strip("/").lower()
    if name and name not in PRESETS:
        raise InputError(f"There is no simulated board {name!r}. {suggestion(name, PRESETS)}")
    options = OPTIONS.get(name, {}) | options
    signal = options.pop("input", None)
    settings = SimulatorSettings.parse({key: options.pop(key) for key in NAMES if key in options})
    preset = name or USUAL
    # An array gets its own name, so that it is not given the calibration of the single circuit.
    size = f" array of {settings.channels}" if (settings.channels or 1) > 1 else ""
    build_preset = partial(
        SimulatedBench,
        _with_options(PRESETS[preset], options),
        signal,
        name=f"simulated {preset}{size}",
    )
    # Crosstalk and dead channels may be meant for channels that only the profile has.
    flawless = replace(settings, crosstalk=0.0, dead=())
    if profile is None or not _replaces_preset(profile, build_preset(flawless), name):
        return build_preset(settings)
    if profile.calibration:
        # A calibrated profile holds the board's errors already, so none are added to them.
        settings = replace(settings, mismatch=0.0, clock_ppm=0.0)
        if profile.mixing:
            settings = replace(settings, crosstalk=0.0)
    return SimulatedBench(_with_options(profile, options), signal, settings)


def _replaces_preset(profile: Profile, preset: SimulatedBench, name: str) -> bool:
    """Return whether to build the board from ``profile``, and not from the preset."""
    if profile.calibration.get("board") == preset.identity.label or profile == preset.nominal:
        return False
    needed = (getattr(encoder, key, 0) for encoder in profile.channels for key in _KEYS_TO_BUILD)
    if None in needed:
        return False  # it is enough to decode with, but not to build a circuit from
    if name == "mixed":
        return len(profile.channels) > 1
    return name in ("", "pico") or all(encoder.kind == name for encoder in profile.channels)


def _with_options(profile: Profile, options: dict[str, str]) -> Profile:
    """Return the profile with the bandwidth and the circuit values that the address gives."""
    circuit_keys = []
    if len(profile.channels) == 1:
        circuit_keys = [field.name for field in fields(profile.encoder)]
    if unknown := options.keys() - {"bandwidth", *circuit_keys}:
        key = unknown.pop()
        known = ["input", "bandwidth", *NAMES, *circuit_keys]
        raise InputError(f"The simulated board has no option {key!r}. {suggestion(key, known)}")
    if "bandwidth" in options:
        bandwidth = parse_si(options["bandwidth"])
        if profile.bandwidth is None:  # there is nothing to scale from
            profile = replace(profile, bandwidth=bandwidth)
        profile = with_bandwidth(profile, bandwidth)

    return Profile.from_dict(profile.to_dict() | options) if options else profile
