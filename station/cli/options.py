"""Options that several commands share, so that they have one name and one meaning."""

from collections.abc import Callable
from functools import partial
from typing import Any

import typer

from firmware_interface.model import parse_band, parse_duration, parse_si
from firmware_interface.support.errors import InputError


def argument(metavar: str, help: str, default: Any = ...) -> Any:
    return typer.Argument(default, metavar=metavar, help=help, show_default=False)


def option(name: str, metavar: str | None, help: str, default: Any = None, **more: Any) -> Any:
    """A ``default`` of ``...`` makes it required."""
    return typer.Option(default, name, metavar=metavar, help=help, **more)


def flag(name: str, help: str) -> Any:
    return option(name, None, help, False)


def number(name: str, metavar: str, help: str, default: Any = None) -> Any:
    """An option whose value takes an SI prefix."""
    return option(name, metavar, help, default, parser=_parse)


def duration(name: str, help: str) -> Any:
    """The same for seconds, which may also be given as ``10min`` or ``2h``."""
    return option(name, "S", help, parser=partial(_parse, read=parse_duration))


def count(name: str, help: str, default: int | None = None) -> Any:
    """The same for a whole number."""
    return option(name, "N", help, default, parser=_parse_count)


def output(metavar: str, help: str, default: Any = ...) -> Any:
    return typer.Option(default, "-o", "--output", metavar=metavar, help=help)


def _parse(text: str, read: Callable[[str], Any] = parse_si) -> Any:
    try:
        return read(text)
    except InputError as error:
        raise typer.BadParameter(str(error)) from error


def number_or_auto(text: str | None) -> float | str | None:
    return text and ("auto" if text.lower() == "auto" else _parse(text))


def band(text: str | None) -> tuple[float, float] | None:
    return None if text is None else _parse(text, parse_band)


def _parse_count(text: str | int) -> int:
    number = _parse(str(text))
    if not number.is_integer():
        raise typer.BadParameter(f"{text!r} is not a whole number.")
    return int(number)


def _relaxation(text: str | None) -> float | list[float] | None:
    if text is None:
        return None
    numbers = [_parse(word) for word in text.split(",")]
    return numbers if len(numbers) > 1 else numbers[0]


BOARD = argument(
    "BOARD",
    "sim://asdm, a serial port, a VISA resource, text://PORT, sigrok://DRIVER or "
    "scope://RESOURCE?events=CH2&input=CH1.",
)
FILE = argument("FILE", "A recording, a table, or a logic analyzer's or oscilloscope's file.")
PROFILE = option("--profile", "P.toml", "The board's profile.")
SECONDS = duration("--seconds", "Stop after this long: 90, 250ms, 10min or 2h.")
BANDWIDTH = number("--bandwidth", "HZ", "The input's highest frequency, in place of the profile's.")
RATE = number("--rate", "HZ", "Output samples a second. [default: 4 times the bandwidth]")
CHANNEL = option("--channel", "NAME", "The file's channel, or several with commas between them.")
UNIT = option("--unit", "UNIT", "Of the file's times: s, ms, us, ns, or a tick such as 62.5n.")
METHOD = option(
    "--method",
    "NAME",
    "auto (the limit of POCS, for any length) or pocs; for short records also pinv, cg, frame, "
    "kaczmarz or random-kaczmarz.",
    default="auto",
)
ITERATIONS = count("--iterations", "Steps of an iterative method.")
RELAXATION = option(
    "--relaxation",
    "L",
    "Between 0 and 2, or one for each step with commas between them. [default: 1]",
    callback=_relaxation,
)
TOLERANCE = number("--tolerance", "R", "Stop at this relative residual.")
INITIAL = option("--initial", "WAVEFORM", "A file that holds the first estimate.")
FIRST_EDGE = option(
    "--first-edge", "rising|falling", "That of a pin's edges that have no polarity."
)
SIGMA = flag("--sigma", "Also write one standard deviation for each value.")
FORCE = flag("--force", "Also replace a file that is not an earlier result of the same sort.")
JSON = flag("--json", "Print JSON for scripts.")
