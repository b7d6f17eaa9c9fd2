"""The simulated bench that a ``sim://`` address describes."""

from dataclasses import fields, replace
from functools import partial

from firmware_interface.model import Profile, parse_si
from firmware_interface.model.address import split_address
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.presets import OPTIONS, PRESETS, USUAL, with_bandwidth
from firmware_interface.simulator.settings import NAMES, SimulatorSettings
from firmware_interface.support.errors import InputError, suggestion

_TO_BUILD = ("threshold", "frequency")  # keys that a profile may leave out, and a circuit may not


def bench_at(address: str, profile: Profile | None = None) -> SimulatedBench:
    """The bench that a ``sim://`` address describes, built from ``profile`` if that suits it."""
    place, options = split_address(address)
    name = place.strip("/").lower()
    if name and name not in PRESETS:
        raise InputError(f"There is no simulated board {name!r}. {suggestion(name, PRESETS)}")
    options = OPTIONS.get(name, {}) | options
    given = options.pop("input", None)
    settings = SimulatorSettings.parse({key: options.pop(key) for key in NAMES if key in options})
    preset = name or USUAL
    # An array is another board than its one circuit, and must not be given that one's calibration.
    size = f" array of {settings.channels}" if (settings.channels or 1) > 1 else ""
    build = partial(
        SimulatedBench, _adjusted(PRESETS[preset], options), given, name=f"simulated {preset}{size}"
    )
    # Crosstalk and dead channels may be meant for channels that only the profile has.
    flawless = replace(settings, crosstalk=0.0, dead=())
    if profile is None or not _replaces(profile, build(flawless), name):
        return build(settings)
    if profile.calibration:
        settings = replace(settings, mismatch=0.0, clock_ppm=0.0)  # it has measured them
        if profile.mixing:
            settings = replace(settings, crosstalk=0.0)
    return SimulatedBench(_adjusted(profile, options), given, settings)


def _replaces(profile: Profile, preset: SimulatedBench, name: str) -> bool:
    """Whether ``profile`` is a board to build, rather than a way to read the preset."""
    if profile.calibration.get("board") == preset.identity.label or profile == preset.nominal:
        return False
    needed = (getattr(each, key, 0) for each in profile.channels for key in _TO_BUILD)
    if None in needed:
        return False  # enough to decode with, but no circuit
    if name == "mixed":
        return len(profile.channels) > 1
    return name in ("", "pico") or all(encoder.kind == name for encoder in profile.channels)


def _adjusted(profile: Profile, options: dict[str, str]) -> Profile:
    """The profile with the address's bandwidth and circuit values."""
    own = [field.name for field in fields(profile.channels[0])] * (len(profile.channels) == 1)
    for key in options.keys() - {"bandwidth", *own}:
        known = ["input", "bandwidth", *NAMES, *own]
        raise InputError(f"The simulated board has no option {key!r}. {suggestion(key, known)}")
    if "bandwidth" in options:
        bandwidth = parse_si(options["bandwidth"])
        known_band = replace(profile, bandwidth=profile.bandwidth or bandwidth)
        profile = with_bandwidth(known_band, bandwidth)
    return Profile.from_dict(profile.to_dict() | options) if options else profile
