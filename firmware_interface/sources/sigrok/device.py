"""From an address to sigrok-cli's command, by asking the analyzer what it has.

The driver is always named. Without one, sigrok-cli would probe every port for instruments.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from firmware_interface.model import format_si, parse_si
from firmware_interface.model.address import split_address
from firmware_interface.protocol import Identity, Reference
from firmware_interface.sources.sigrok.formats import Binary, Format, HexText
from firmware_interface.sources.sigrok.program import answer, locate
from firmware_interface.support.errors import DeviceError, InputError, suggestion

_OPTIONS = ("events", "input", "rate", "edges", "conn")
_EDGES = ("both", "rising", "falling")
_RATE = "1M"
_SUMMARY = re.compile(r"^\S+ - (.*?) ?(?:\[S/N: (.*?)\] )?with \d+ channels?: (.*)", re.MULTILINE)


@dataclass(frozen=True)
class Setup:
    """An analyzer that has answered.

    Attributes:
        command: Runs it until it is stopped.
        new_format: Gives a reader for that command's output.
        edges: Which of them are events.
    """

    identity: Identity
    command: list[str]
    new_format: Callable[[], Format]
    edges: str


def set_up(address: str) -> Setup:
    place, options = split_address(address, _OPTIONS)
    driver, edges = place.strip("/").lower(), options.get("edges", "both").lower()
    device, rate = _device(driver, options.get("conn")), _rate(options.get("rate", _RATE))
    if edges not in _EDGES:
        raise InputError(f"edges={edges} is unknown. {suggestion(edges, _EDGES)}")
    command = [locate(), "-d", device]
    name, serial, channels = _describe(command)
    pins = [_channel(pin, channels) for pin in options.get("events", channels[0]).split(",")]
    analog = [_channel(options["input"], channels)] if "input" in options else []
    if len({*pins, *analog}) < len(pins) + len(analog):
        raise InputError(f"{address} names a channel twice. Give each one once.")
    # Some drivers close up the bits of the channels that are off, so none before ours is.
    bits = [channels.index(pin) for pin in pins]
    enabled = dict.fromkeys([*channels[: max(bits) + 1], *analog])
    command += ["-c", f"samplerate={rate}", "-C", ",".join(enabled)]
    _try_out(command, rate, pins, analog)
    new_format: Callable[[], Format]
    if analog:
        new_format = partial(HexText, 8 * min(rate // 800 + 1, 512), pins, analog[0])
    else:
        new_format = partial(Binary, _sample_bytes(command, rate, max(bits)), bits)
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
    return Setup(identity, [*command, "--continuous", "-O", new_format().name], new_format, edges)


def _device(driver: str, conn: str | None) -> str:
    if not re.fullmatch("[a-z0-9][a-z0-9_-]*", driver):
        raise InputError(
            "Name the analyzer's driver, as in sigrok://fx2lafw?events=D0&rate=4M. "
            "'sigrok-cli -L' lists them."
        )
    if conn is not None and not re.fullmatch(r"[^:\s\0]+", conn):
        raise InputError(f"conn={conn} is no connection. Write it like conn=1.7 or conn=COM3.")
    return f"{driver}:conn={conn}" if conn else driver


def _rate(text: str) -> int:
    if not (1 <= (rate := parse_si(text)) <= 1e10 and abs(rate - round(rate)) < 1e-5):
        raise InputError(f"rate={text} is no whole number of samples a second. Try rate=4M.")
    return round(rate)


def _describe(command: list[str]) -> tuple[str, str, list[str]]:
    """Its name, its serial number and its channels."""
    output, complaint = answer([*command, "--show"])
    if found := _SUMMARY.search(output.decode(errors="replace")):
        return found[1], found[2] or "", found[3].split()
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
    output, complaint = answer([*command, "--samples", "8", "-O", "hex:width=8"])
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
    count = min(rate // 50 + 1, 1 << 20)
    output, complaint = answer([*command, "--samples", str(count), "-O", "binary"])
    if 8 * (width := len(output) // count) <= highest_bit:
        raise DeviceError(
            f"The analyzer cannot keep up {format_si(rate, 'Hz', 9)}. {complaint} "
            "Lower the rate, or give it a USB port of its own."
        )
    return width
