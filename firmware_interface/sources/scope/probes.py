"""What a ``scope://`` address says: which channel sees what, and how a record is taken."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from firmware_interface.model import Profile, parse_duration, parse_si, require_positive
from firmware_interface.model.address import split_address
from firmware_interface.support.errors import InputError, suggestion

_OF_SIGNALS = ("events", "input", "edges", "level", "hysteresis")
_OPTIONS = (*_OF_SIGNALS, "trigger", "wait", "dialect", "timeout")
_EDGES = ("both", "rising", "falling", "signed")
_TRIGGERS = ("auto", "normal")
_EXAMPLE = "scope://USB0::0x1AB1::0x04CE::SERIAL::INSTR?events=CH2&input=CH1"
_CHANNEL = r"\s*(?:CH|CHAN|C)?([1-8])\s*"


@dataclass(frozen=True)
class ScopeProbe:
    """One signal: a channel, or the difference of two."""

    channels: tuple[int, ...]

    def __str__(self) -> str:
        return "-".join(f"CH{number}" for number in self.channels)


@dataclass(frozen=True)
class Pin:
    """An encoder's output.

    Attributes:
        edges: ``both``, ``rising``, ``falling`` or ``signed``. None for every edge of pulses, and
            the resets of a ramp.
    """

    probe: ScopeProbe
    edges: str | None
    level: float | None
    hysteresis: float | None


@dataclass(frozen=True)
class Wiring:
    """An address that has been read.

    Attributes:
        forces: Whether a trigger that does not come by itself is forced.
        wait: The seconds for which a trigger is awaited, if the address says.
    """

    resource: str
    pins: tuple[Pin, ...]
    input: ScopeProbe | None
    forces: bool
    wait: float | None
    dialect: str | None
    timeout: float | None

    @property
    def channels(self) -> list[int]:
        probes = [*(pin.probe for pin in self.pins), *filter(None, [self.input])]
        return [number for probe in probes for number in probe.channels]


def read_address(address: str, profile: Profile | None) -> Wiring:
    """Read an address. The ``profile`` says which edges count, where the address does not."""
    resource, options = split_address(address, _OPTIONS)
    if not (resource.strip("/ ") and "events" in options):
        raise InputError(f"Name the oscilloscope and the channel of the pin, as in {_EXAMPLE}.")
    probes = list(map(_probe, options["events"].split(",")))
    if profile and len(probes) == 2 and [e.needs_polarity for e in profile.channels] == [True]:
        probes = [_probe("-".join(map(str, probes)))]  # a pin for each sign
    edges = [_word(options, "edges", _EDGES)] * len(probes)
    if profile and len(profile.channels) == len(probes) and "edges" not in options:
        edges = [
            "signed" if encoder.needs_polarity else None if encoder.rising_only else "both"
            for encoder in profile.channels
        ]
    level = parse_si(options["level"]) if "level" in options else None
    hysteresis = None
    if "hysteresis" in options:
        hysteresis = require_positive("hysteresis", parse_si(options["hysteresis"]))
    wait, timeout = (
        require_positive(key, parse_duration(options[key])) if key in options else None
        for key in ("wait", "timeout")
    )
    wiring = Wiring(
        resource=resource.strip("/ "),
        pins=tuple(Pin(*each, level, hysteresis) for each in zip(probes, edges, strict=True)),
        input=_probe(options["input"]) if "input" in options else None,
        forces=_word(options, "trigger", _TRIGGERS) != "normal",
        wait=wait,
        dialect=options.get("dialect"),
        timeout=timeout,
    )
    if len(set(wiring.channels)) < len(wiring.channels):
        raise InputError(f"{address} names a channel twice. Give each one once.")
    return wiring


def _probe(text: str) -> ScopeProbe:
    if not (found := re.fullmatch(f"{_CHANNEL}(?:-{_CHANNEL})?", text, re.IGNORECASE)):
        raise InputError(
            f"{text!r} is no analog channel. Write it like CH1, or CH1-CH3 for a difference."
        )
    return ScopeProbe(tuple(int(number) for number in found.groups() if number))


def _word(options: dict[str, str], key: str, words: Collection[str]) -> str | None:
    if key in options and options[key].lower() not in words:
        raise InputError(f"{key}={options[key]} is unknown. {suggestion(options[key], words)}")
    return options[key].lower() if key in options else None
