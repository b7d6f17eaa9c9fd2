"""From an address to sigrok-cli's command, by asking the analyzer what it has.

The driver is always named. Without one, sigrok-cli would probe every port for instruments.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from firmware_interface.model import format_si, parse_si
from firmware_interface.model.address import split_address
from firmware_interface.protocol import Identity, Reference
from firmware_interface.sources.sigrok.formats import Binary, Format, HexText, without_remarks
from firmware_interface.sources.sigrok.program import answer, locate
from firmware_interface.sources.sigrok.whereabouts import Whereabouts
from firmware_interface.support.errors import DeviceError, InputError, suggestion

_OPTIONS = ("events", "input", "rate", "edges", "conn")
_EDGES = ("both", "rising", "falling")
_RATE = "1M"
_SUMMARY = re.compile(r"^\S+ - (.*?) ?(?:\[S/N: (.*?)\] )?with \d+ channels?: (.*)", re.MULTILINE)
_OPTION = re.compile(r"^ +(\w[\w ]*)(.*)", re.MULTILINE)
_TRIAL = 64  # samples; a DSLogic sends them in words of so many
_FEW = ("--samples", str(_TRIAL))


class _Description(NamedTuple):
    """What ``--show`` says. ``options`` has the rest of each option's line, by its name."""

    name: str
    serial: str
    channels: list[str]
    options: dict[str, str]


@dataclass(frozen=True)
class Setup:
    """An analyzer that has answered.

    Attributes:
        arguments: After the command of ``whereabouts``, these run it until it is stopped.
        new_format: Gives a reader for that run's output.
        edges: Which of them are events.
    """

    identity: Identity
    whereabouts: Whereabouts
    arguments: list[str]
    new_format: Callable[[], Format]
    edges: str


def set_up(address: str) -> Setup:
    place, options = split_address(address, _OPTIONS)
    driver, edges = place.strip("/").lower(), options.get("edges", "both").lower()
    rate = _rate(options.get("rate", _RATE))
    if edges not in _EDGES:
        raise InputError(f"edges={edges} is unknown. {suggestion(edges, _EDGES)}")
    whereabouts = _whereabouts(driver, options.get("conn"))
    # Only then is it asked who it is, since its serial number changes with its firmware.
    whereabouts.settle()
    name, serial, channels, offered = _describe(whereabouts.command)
    if "continuous" not in offered:
        raise DeviceError(
            f"The {name or driver} cannot stream: its driver {driver} only captures to its memory. "
            "Capture with PulseView or sigrok-cli, and give the station that .sr file."
        )
    pins = [_channel(pin, channels) for pin in options.get("events", channels[0]).split(",")]
    analog = [_channel(options["input"], channels)] if "input" in options else []
    if len({*pins, *analog}) < len(pins) + len(analog):
        raise InputError(f"{address} names a channel twice. Give each one once.")
    # Some drivers close up the bits of the channels that are off, so none before ours is.
    bits = [channels.index(pin) for pin in pins]
    enabled = dict.fromkeys([*channels[: max(bits) + 1], *analog])
    # Where streaming is a setting, and so has a current value, --continuous alone leaves it off.
    config = "continuous=on:" * ("(current)" in offered["continuous"]) + f"samplerate={rate}"
    arguments = ["-c", config, "-C", ",".join(enabled)]
    command = [*whereabouts.command, *arguments]
    can_count = bool({"limit_samples", "Maximum number of samples"} & offered.keys())
    _try_out([*command, *_FEW] if can_count else [*command, "--continuous"], rate, pins, analog)
    new_format: Callable[[], Format]
    if analog:
        new_format = partial(HexText, 8 * min(rate // 800 + 1, 512), pins, analog[0])
    else:
        width = _sample_bytes(command, rate, max(bits)) if can_count else -(-len(channels) // 8)
        new_format = partial(Binary, width, bits)
    # An edge is seen half a sample late on average, and the ADC's own latency is not known.
    reference = Reference(period=1, format="f32", delay=-0.5 / rate, delay_uncertainty=1 / rate)
    identity = Identity(
        timer_hz=rate,
        channels=len(pins),
        name=name or driver,
        serial=serial,
        simulated=driver == "demo",
        reference=reference if analog else None,
    )
    arguments += ["--continuous", "-O", new_format().name]
    return Setup(identity, whereabouts, arguments, new_format, edges)


def _whereabouts(driver: str, conn: str | None) -> Whereabouts:
    if not re.fullmatch("[a-z0-9][a-z0-9_-]*", driver):
        raise InputError(
            "Name the analyzer's driver, as in sigrok://fx2lafw?events=D0&rate=4M. "
            "'sigrok-cli -L' lists them."
        )
    if conn is not None and not re.fullmatch(r"[^:\s\0]+", conn):
        raise InputError(f"conn={conn} is no connection. Write it like conn=1.7 or conn=COM3.")
    return Whereabouts(locate(), driver, conn)


def _rate(text: str) -> int:
    if not (1 <= (rate := parse_si(text)) <= 1e10 and abs(rate - round(rate)) < 1e-5):
        raise InputError(f"rate={text} is no whole number of samples a second. Try rate=4M.")
    return round(rate)


def _describe(command: list[str]) -> _Description:
    output, complaint, _ = answer([*command, "--show"])
    if found := _SUMMARY.search(text := output.decode(errors="replace")):
        options = dict(_OPTION.findall(text[found.end() :]))
        if not options and complaint:
            raise DeviceError(
                f"sigrok-cli cannot open the {found[1]}: {complaint} "
                "Check its firmware package, and close PulseView."
            )
        return _Description(found[1], found[2] or "", found[3].split(), options)
    advice = "Check its cable and its firmware package, and close PulseView."
    if "Driver" in complaint:
        advice = "'sigrok-cli -L' lists the drivers."
    elif re.search(r"\d+ devices found", complaint):
        advice = "Pick one with conn=BUS.ADDRESS."
    raise DeviceError(f"sigrok-cli found no one analyzer for {command[-1]}: {complaint} {advice}")


def _channel(name: str, channels: list[str]) -> str:
    for channel in channels:
        if channel.lower() == name.strip().lower():
            return channel
    raise InputError(f"The analyzer has no channel {name!r}. It has {' '.join(channels)}.")


def _try_out(command: list[str], rate: int, pins: list[str], analog: list[str]) -> None:
    """Take a few samples, which show the true rate and the kind of each channel."""
    enough = rb"Acquisition with .*\n" if "--continuous" in command else None
    output, complaint, _ = answer([*command, "-O", "hex:width=8"], enough)
    text = output.decode(errors="replace")
    analog_found = set(re.findall(r"^(.+?): \S+ \S*V", text, re.MULTILINE))
    for name in analog_found.intersection(pins):
        raise InputError(f"{name} is an analog channel. Name it as input=, and logic as events=.")
    if not (found := re.search(r"^Acquisition with .* at (.+)", text, re.MULTILINE)):
        raise DeviceError(
            f"The analyzer gave no samples at {format_si(rate, 'Hz', 9)}. {complaint} "
            f"'sigrok-cli -d {command[2]} --show' lists its rates."
        )
    if round(parse_si(found[1].strip())) != rate:
        raise DeviceError(
            f"The analyzer samples at {found[1].strip()} when it is asked for "
            f"{format_si(rate, 'Hz', 9)}. Give that as rate=."
        )
    for name in set(analog) - analog_found:
        raise InputError(f"{name} gives no volts. Name an analog channel as input=.")


def _sample_bytes(command: list[str], rate: int, highest_bit: int) -> int:
    """How wide a sample is, which depends on the driver and on the channels."""
    count = min(_TRIAL * (rate // (50 * _TRIAL) + 1), 1 << 20)
    output, complaint, _ = answer([*command, "--samples", str(count), "-O", "binary"])
    if 8 * (width := len(without_remarks(output)) // count) <= highest_bit:
        raise DeviceError(
            f"The analyzer cannot keep up {format_si(rate, 'Hz', 9)}. {complaint} "
            "Lower the rate, or give it a USB port of its own."
        )
    return width
