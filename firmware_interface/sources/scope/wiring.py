"""Reading a ``scope://`` address: which channel sees what, and how a record is triggered."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from firmware_interface.model import Encoder, Profile, parse_duration, parse_si, require_positive
from firmware_interface.model.address import split_address
from firmware_interface.support.errors import InputError, suggestion

_SIGNAL_OPTIONS = ("events", "input", "edges", "level", "hysteresis")
_OPTIONS = (*_SIGNAL_OPTIONS, "trigger", "wait", "dialect", "timeout")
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
        level, hysteresis: The volts of the comparison that finds the edges. None takes them from
            each record.
    """

    probe: ScopeProbe
    edges: str | None
    level: float | None
    hysteresis: float | None


@dataclass(frozen=True)
class Wiring:
    """The content of a ``scope://`` address.

    Attributes:
        resource: The oscilloscope's VISA resource.
        input: The signal that becomes the reference, if any.
        forces_trigger: Whether a trigger that does not come by itself is forced.
        wait: The seconds for which a trigger is awaited, if the address states them.
        timeout: The seconds for which a reply is awaited, if the address states them.
    """

    resource: str
    pins: tuple[Pin, ...]
    input: ScopeProbe | None
    forces_trigger: bool
    wait: float | None
    dialect: str | None
    timeout: float | None

    @property
    def channels(self) -> list[int]:
        """The numbers of all oscilloscope channels that are used, the pins' first."""
        probes = [pin.probe for pin in self.pins]
        if self.input:
            probes.append(self.input)
        return [number for probe in probes for number in probe.channels]


def read_address(address: str, profile: Profile | None) -> Wiring:
    """Read an address. The ``profile`` says which edges count, where the address does not."""
    resource, options = split_address(address, _OPTIONS)
    resource = resource.strip("/ ")
    if not (resource and "events" in options):
        raise InputError(f"Name the oscilloscope and the channel of the pin, as in {_EXAMPLE}.")
    pins = _read_pins(options, profile)
    wait = _parse_seconds(options, "wait")
    timeout = _parse_seconds(options, "timeout")
    wiring = Wiring(
        resource=resource,
        pins=pins,
        input=_parse_probe(options["input"]) if "input" in options else None,
        forces_trigger=_parse_choice(options, "trigger", _TRIGGERS) != "normal",
        wait=wait,
        dialect=options.get("dialect"),
        timeout=timeout,
    )
    if len(set(wiring.channels)) < len(wiring.channels):
        raise InputError(f"{address} names a channel twice. Give each one once.")
    return wiring


def _read_pins(options: dict[str, str], profile: Profile | None) -> tuple[Pin, ...]:
    probes = [_parse_probe(text) for text in options["events"].split(",")]
    encoders = profile.channels if profile else ()
    if len(probes) == 2 and len(encoders) == 1 and encoders[0].needs_polarity:
        # The encoder has a pin for each sign, so their difference shows pulses of both signs.
        probes = [_parse_probe(f"{probes[0]}-{probes[1]}")]
    if "edges" not in options and len(encoders) == len(probes):
        edges = [_edges_for(encoder) for encoder in encoders]
    else:
        edges = [_parse_choice(options, "edges", _EDGES)] * len(probes)
    level = parse_si(options["level"]) if "level" in options else None
    hysteresis = None
    if "hysteresis" in options:
        hysteresis = require_positive("hysteresis", parse_si(options["hysteresis"]))
    return tuple(
        Pin(probe, pin_edges, level, hysteresis)
        for probe, pin_edges in zip(probes, edges, strict=True)
    )


def _edges_for(encoder: Encoder) -> str | None:
    """Return the `Pin.edges` that suit an encoder."""
    if encoder.needs_polarity:
        return "signed"
    return None if encoder.rising_only else "both"


def _parse_seconds(options: dict[str, str], key: str) -> float | None:
    return require_positive(key, parse_duration(options[key])) if key in options else None


def _parse_probe(text: str) -> ScopeProbe:
    if not (match := re.fullmatch(f"{_CHANNEL}(?:-{_CHANNEL})?", text, re.IGNORECASE)):
        raise InputError(
            f"{text!r} is no analog channel. Write it like CH1, or CH1-CH3 for a difference."
        )
    return ScopeProbe(tuple(int(number) for number in match.groups() if number))


def _parse_choice(options: dict[str, str], key: str, choices: Collection[str]) -> str | None:
    if key in options and options[key].lower() not in choices:
        raise InputError(f"{key}={options[key]} is unknown. {suggestion(options[key], choices)}")
    return options[key].lower() if key in options else None
