"""Prints messages and progress on standard error. Results go to standard output by ``print``."""

import codecs
import io
import sys
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple

from firmware_interface.support.bars import terminal_bar
from firmware_interface.support.display import printable as printable
from firmware_interface.support.progress import Progress, no_other_bars, quietly

_MIN_PROGRESS = 1e-9  # of the whole job; a smaller advance is only rounding
_PACE_STEPS = 20  # the latest steps, from which the time left is estimated
_SPELLINGS = {
    "µ": "u", "μ": "u", "\u03a9": "ohm", "\u2126": "ohm", "±": "+/-", "·": "*", "×": "x",
    "−": "-", "–": "-", "≈": "~", "≤": "<=", "≥": ">=", "²": "^2", "³": "^3", "∞": "inf", "→": "->",
    "√": "sqrt ",
}  # fmt: skip


def spell_out_missing_characters() -> None:
    """Make the output streams spell out a character that they cannot encode, as in "ohm" for Ω.

    On Windows a pipe or a file has the local code page: 1252 lacks Ω, and 936 lacks µ.
    """
    codecs.register_error("station.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="station.spell")


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    """Return (a spelling of the character that failed, the index at which to go on)."""
    assert isinstance(error, UnicodeEncodeError)
    character, after = error.object[error.start], error.start + 1
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name that was not text
        return character.encode(errors="surrogateescape"), after
    if character in _SPELLINGS:
        return _SPELLINGS[character], after
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[-1].lower().replace("lamda", "lambda"), after
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return plain or ascii(character)[1:-1], after


def tell(message: str) -> None:
    """Print a message on standard error."""
    with suppress(OSError):  # a closed terminal must not get in the way of the clean-up
        print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a `Progress` that draws a bar with the time left, if standard error is a terminal."""
    bar = terminal_bar() if sys.stderr.isatty() else nullcontext(quietly)
    with no_other_bars(), bar as progress:
        yield progress


@contextmanager
def resumable_progress() -> Iterator[Progress]:
    """Yield the `Progress` for a long run on the bench, and say after Ctrl-C how to go on."""
    try:
        with progress_bar() as bar:
            yield bar if sys.stderr.isatty() else _line_by_line()
    except KeyboardInterrupt:
        tell("The finished points are kept. Run the same command again to go on.")
        raise


class _Step(NamedTuple):
    """When an activity began, and what fraction of the job was done by then."""

    clock_s: float
    fraction: float
    activity: str


def _line_by_line() -> Progress:
    """Return a `Progress` that prints a line for each step, for a log where no bar can be drawn."""
    from statistics import median_low

    steps: list[_Step] = []

    def report(fraction: float, activity: str) -> None:
        if steps and steps[-1].activity == activity:
            return
        steps.append(_Step(time.monotonic(), fraction, activity))
        # The seconds that the whole job would take at the pace of each step.
        paces = [
            (later.clock_s - earlier.clock_s) / (later.fraction - earlier.fraction)
            for earlier, later in pairwise(steps[-_PACE_STEPS:])
            if later.fraction - earlier.fraction > _MIN_PROGRESS
        ]
        if paces and fraction < 1:
            # A median, since the first point also waits for the compiler.
            seconds_left = round(median_low(paces) * (1 - fraction))
            activity += f" ({timedelta(seconds=seconds_left)} left)"
        tell(activity)

    return report
