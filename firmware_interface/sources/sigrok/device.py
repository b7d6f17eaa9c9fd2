"""Turning an address into sigrok-cli's command, by asking the analyzer what it can do.

The driver is always named. Without one, sigrok-cli would probe every port for instruments.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from firmware_interface.model import format_si, parse_si
from firmware_interface.model.address import split_address
from firmware_interface.protocol import Identity, Reference
from firmware_interface.sources.sigrok.formats import Binary, Format, HexText, without_remarks
from firmware_interface.sources.sigrok.location import AnalyzerLocation
from firmware_interface.sources.sigrok.program import locate, run_briefly
from firmware_interface.support.errors import DeviceError, InputError, suggestion

_OPTIONS = ("events", "input", "rate", "edges", "conn")
_EDGES = ("both", "rising", "falling")
_DEFAULT_RATE = "1M"
_SUMMARY = re.compile(r"^\S+ - (.*?) ?(?:\[S/N: (.*?)\] )?with \d+ channels?: (.*)", re.MULTILINE)
_OPTION = re.compile(r"^ +(\w[\w ]*)(.*)", re.MULTILINE)
_TRIAL_SAMPLES = 64  # a DSLogic sends its samples in words of so many


class _Description(NamedTuple):
    """What ``--show`` prints. ``options`` maps each option's name to the rest of its line."""

    name: str
    serial: str
    channels: list[str]
    options: dict[str, str]

    @property
    def can_count(self) -> bool:
        """Whether the driver can stop after a given number of samples."""
        return "limit_samples" in self.options or "Maximum number of samples" in self.options


@dataclass(frozen=True)
class Setup:
    """An analyzer that has answered, and how to run it.

    Attributes:
        arguments: What follows the command of ``location`` to stream until stopped.
        new_format: A function that returns a fresh reader for the output of one such run.
        edges: Which edges are events: ``both``, ``rising`` or ``falling``.
    """

    identity: Identity
    location: AnalyzerLocation
    arguments: list[str]
    new_format: Callable[[], Format]
    edges: str


def set_up(address: str) -> Setup:
    """Find the analyzer at a ``sigrok://`` address, and check that it can stream as asked."""
    driver, options = split_address(address, _OPTIONS)
    driver = driver.strip("/").lower()
    rate = _parse_rate(options.get("rate", _DEFAULT_RATE))
    edges = options.get("edges", "both").lower()
    if edges not in _EDGES:
        raise InputError(f"edges={edges} is unknown. {suggestion(edges, _EDGES)}")
    location = _locate_analyzer(driver, options.get("conn"))
    # This comes before the description, since the serial number changes with the firmware.
    location.settle()
    description = _describe(location.command)
    name = description.name or driver
    if "continuous" not in description.options:
        raise DeviceError(
            f"The {name} cannot stream: its driver {driver} only captures to its memory. "
            "Capture with PulseView or sigrok-cli, and give the station that .sr file."
        )
    channels = description.channels
    pins = [_find_channel(pin, channels) for pin in options.get("events", channels[0]).split(",")]
    analog = [_find_channel(options["input"], channels)] if "input" in options else []
    if len({*pins, *analog}) < len(pins) + len(analog):
        raise InputError(f"{address} names a channel twice. Give each one once.")
    arguments = _configuration(description, rate, pins, analog)
    command = [*location.command, *arguments]
    trial = ["--samples", str(_TRIAL_SAMPLES)] if description.can_count else ["--continuous"]
    _try_out([*command, *trial], rate, pins, analog)
    new_format = _choose_format(description, command, rate, pins, analog)
    # An edge is seen half a sample late on average, and the ADC's own latency is not known.
    reference = Reference(period=1, format="f32", delay=-0.5 / rate, delay_uncertainty=1 / rate)
    identity = Identity(
        timer_hz=rate,
        channels=len(pins),
        name=name,
        serial=description.serial,
        simulated=driver == "demo",
        reference=reference if analog else None,
    )
    arguments += ["--continuous", "-O", new_format().name]
    return Setup(identity, location, arguments, new_format, edges)


def _configuration(
    description: _Description, rate: int, pins: list[str], analog: list[str]
) -> list[str]:
    """Return the arguments that set the sample rate and enable the channels."""
    # Some drivers close up the bits of disabled channels, so all up to the last pin stay enabled.
    last_bit = max(description.channels.index(pin) for pin in pins)
    enabled = dict.fromkeys([*description.channels[: last_bit + 1], *analog])
    config = f"samplerate={rate}"
    # Where streaming is a setting, and so has a current value, --continuous alone leaves it off.
    if "(current)" in description.options["continuous"]:
        config = f"continuous=on:{config}"
    return ["-c", config, "-C", ",".join(enabled)]


def _choose_format(
    description: _Description, command: list[str], rate: int, pins: list[str], analog: list[str]
) -> Callable[[], Format]:
    """Return a function that makes a reader: of text for an analog channel, or else of binary."""
    if analog:
        samples_per_line = 8 * min(rate // 800 + 1, 512)  # about 10 ms of them, up to 4,096
        return partial(HexText, samples_per_line, pins, analog[0])
    bits = [description.channels.index(pin) for pin in pins]
    if description.can_count:
        width = _measure_sample_bytes(command, rate, max(bits))
    else:
        width = math.ceil(len(description.channels) / 8)
    return partial(Binary, width, bits)


def _locate_analyzer(driver: str, conn: str | None) -> AnalyzerLocation:
    if not re.fullmatch("[a-z0-9][a-z0-9_-]*", driver):
        raise InputError(
            "Name the analyzer's driver, as in sigrok://fx2lafw?events=D0&rate=4M. "
            "'sigrok-cli -L' lists them."
        )
    if conn is not None and not re.fullmatch(r"[^:\s\0]+", conn):
        raise InputError(f"conn={conn} is no connection. Write it like conn=1.7 or conn=COM3.")
    return AnalyzerLocation(locate(), driver, conn)


def _parse_rate(text: str) -> int:
    rate = parse_si(text)
    if not (1 <= rate <= 1e10 and abs(rate - round(rate)) < 1e-5):
        raise InputError(f"rate={text} is no whole number of samples a second. Try rate=4M.")
    return round(rate)


def _describe(command: list[str]) -> _Description:
    output, complaint, _ = run_briefly([*command, "--show"])
    text = output.decode(errors="replace")
    if summary := _SUMMARY.search(text):
        name, serial, channels = summary.groups()
        options = dict(_OPTION.findall(text[summary.end() :]))
        if not options and complaint:
            raise DeviceError(
                f"sigrok-cli cannot open the {name}: {complaint} "
                "Check its firmware package, and close PulseView."
            )
        return _Description(name, serial or "", channels.split(), options)
    advice = "Check its cable and its firmware package, and close PulseView."
    if "Driver" in complaint:
        advice = "'sigrok-cli -L' lists the drivers."
    elif re.search(r"\d+ devices found", complaint):
        advice = "Pick one with conn=BUS.ADDRESS."
    raise DeviceError(
        f"sigrok-cli did not find exactly one analyzer for {command[-1]}: {complaint} {advice}"
    )


def _find_channel(name: str, channels: list[str]) -> str:
    for channel in channels:
        if channel.lower() == name.strip().lower():
            return channel
    raise InputError(f"The analyzer has no channel {name!r}. It has {' '.join(channels)}.")


def _try_out(command: list[str], rate: int, pins: list[str], analog: list[str]) -> None:
    """Take a few samples, which show the true rate and the kind of each channel."""
    enough = rb"Acquisition with .*\n" if "--continuous" in command else None
    output, complaint, _ = run_briefly([*command, "-O", "hex:width=8"], enough)
    text = output.decode(errors="replace")
    analog_names = set(re.findall(r"^(.+?): \S+ \S*V", text, re.MULTILINE))
    for pin in pins:
        if pin in analog_names:
            raise InputError(
                f"{pin} is an analog channel. Name it as input=, and logic as events=."
            )
    header = re.search(r"^Acquisition with .* at (.+)", text, re.MULTILINE)
    if not header:
        raise DeviceError(
            f"The analyzer gave no samples at {format_si(rate, 'Hz', 9)}. {complaint} "
            f"'sigrok-cli -d {command[2]} --show' lists its rates."
        )
    actual_rate = header[1].strip()
    if round(parse_si(actual_rate)) != rate:
        raise DeviceError(
            f"The analyzer samples at {actual_rate} when it is asked for "
            f"{format_si(rate, 'Hz', 9)}. Give that as rate=."
        )
    for name in analog:
        if name not in analog_names:
            raise InputError(f"{name} gives no volts. Name an analog channel as input=.")


def _measure_sample_bytes(command: list[str], rate: int, highest_bit: int) -> int:
    """Measure the bytes of one binary sample, which depend on the driver and on the channels."""
    # Take about 20 ms of samples, in whole words.
    count = min(_TRIAL_SAMPLES * (rate // (50 * _TRIAL_SAMPLES) + 1), 1 << 20)
    output, complaint, _ = run_briefly([*command, "--samples", str(count), "-O", "binary"])
    width = len(without_remarks(output)) // count
    if 8 * width <= highest_bit:  # so some of the samples did not come
        raise DeviceError(
            f"The analyzer cannot keep up {format_si(rate, 'Hz', 9)}. {complaint} "
            "Lower the rate, or give it a USB port of its own."
        )
    return width
