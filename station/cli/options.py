"""Functions that declare a command's options, and the options that several commands share.

Typer takes an option's declaration as the default of a command's parameter, as in
``force: bool = opt.FORCE``. In the functions here, a ``default`` of ``...`` makes it required.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import typer

from firmware_interface.model import parse_band, parse_duration, parse_si
from firmware_interface.support.errors import InputError


def argument(metavar: str, help: str, default: Any = ...) -> Any:
    return typer.Argument(default, metavar=metavar, help=help, show_default=False)


def option(name: str, metavar: str | None, help: str, default: Any = None, **more: Any) -> Any:
    """Declare an option that takes a value. ``more`` goes to `typer.Option`."""
    return typer.Option(default, name, metavar=metavar, help=help, **more)


def flag(name: str, help: str) -> Any:
    return option(name, None, help, False)


def number(name: str, metavar: str, help: str, default: Any = None) -> Any:
    """Declare an option whose value may have an SI prefix, as in ``4k``."""
    return option(name, metavar, help, default, parser=_parse)


def duration(name: str, help: str) -> Any:
    """Declare an option in seconds, which may also be given as ``10min`` or ``2h``."""
    return option(name, "S", help, parser=partial(_parse, read=parse_duration))


def count(name: str, help: str, default: int | None = None) -> Any:
    """Declare an option whose value is a whole number, which may have an SI prefix."""
    return option(name, "N", help, default, parser=_parse_count)


def output(metavar: str, help: str, default: Any = ...) -> Any:
    return typer.Option(default, "-o", "--output", metavar=metavar, help=help)


def generator(default: Any) -> Any:
    return option(
        "--generator",
        "ADDRESS",
        "The signal generator that drives the board's input: a VISA resource, sim:// for a "
        "simulated one, or 'board' for the board's own stimulus.",
        default,
    )


def _parse(text: str, read: Callable[[str], Any] = parse_si) -> Any:
    """Return ``read(text)``, and report its failure as wrong usage."""
    try:
        return read(text)
    except InputError as error:
        raise typer.BadParameter(str(error)) from error


def parse_number_or_auto(text: str | None) -> float | str | None:
    if not text:
        return text
    return "auto" if text.lower() == "auto" else float(_parse(text))


def parse_band_option(text: str | None) -> tuple[float, float] | None:
    return None if text is None else _parse(text, parse_band)


def _parse_count(text: str | int) -> int:
    number = _parse(str(text))
    if not number.is_integer():
        raise typer.BadParameter(f"{text!r} is not a whole number.")
    return int(number)


def _parse_relaxation(text: str | None) -> float | list[float] | None:
    if text is None:
        return None
    numbers = [_parse(word) for word in text.split(",")]
    return numbers if len(numbers) > 1 else numbers[0]


BOARD = argument(
    "BOARD",
    "The board's address: sim://asdm for a simulated one, a serial port, a VISA resource, "
    "text://PORT, sigrok://DRIVER or scope://RESOURCE?events=CH2&input=CH1.",
)
FILE = argument("FILE", "A recording, a table, or a logic analyzer's or oscilloscope's file.")
PROFILE = option(
    "--profile", "P.toml", "The board's profile: a file with its circuit's kind and parameters."
)
NOMINAL_PROFILE = option(
    "--profile", "NOMINAL", "A profile with the values to start the fit from, if you have one."
)
SETTLE = duration("--settle", "How long to wait after each change of the generator.")
SEED = option("--seed", "N", "The seed for all that is random.", default=0)
SCREENSHOT = option("--screenshot", "FILE.png", "Save a picture of the window when it closes.")
SECONDS = duration("--seconds", "Stop after this long: 90, 250ms, 10min or 2h.")
BANDWIDTH = number(
    "--bandwidth", "HZ", "The input's highest frequency. [default: the profile's bandwidth]"
)
RATE = number("--rate", "HZ", "The sample rate of the output. [default: 4 times the bandwidth]")
CHANNEL = option(
    "--channel",
    "NAME",
    "The channel to read, or several with commas between them. 'station info FILE' lists them.",
)
UNIT = option(
    "--unit",
    "UNIT",
    "The unit of the file's times: s, ms, us, ns, or the length of a tick such as 62.5n.",
)
SAMPLE_RATE = number("--sample-rate", "HZ", "The sample rate, for a file of samples with no times.")
METHOD = option(
    "--method",
    "NAME",
    "How to solve for the signal. auto computes directly what the POCS iteration converges "
    "to, for a record of any length, and pocs iterates. For short records there are also "
    "pinv, cg, frame, kaczmarz and random-kaczmarz.",
    default="auto",
)
ITERATIONS = count("--iterations", "The number of steps of an iterative method.")
RELAXATION = option(
    "--relaxation",
    "L",
    "The factor on each step of an iterative method, between 0 and 2. Give one for all steps, "
    "or one for each with commas between them. [default: 1]",
    callback=_parse_relaxation,
)
TOLERANCE = number("--tolerance", "R", "Stop iterating when the relative residual is this small.")
INITIAL = option("--initial", "WAVEFORM", "A file with the waveform to start iterating from.")
FIRST_EDGE = option(
    "--first-edge",
    "rising|falling",
    "The direction of the first edge, for an ASDM's events that come with no polarity. "
    "Without it, rising is assumed.",
)
SIGMA = flag("--sigma", "Also write each value's error bar, as one standard deviation.")
FORCE = flag("--force", "Replace the output even if it is not an earlier result of the same sort.")
JSON = flag("--json", "Print JSON for scripts.")
