"""Standard error: messages and progress. Results go to standard output with ``print``."""

import codecs
import io
import sys
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta
from itertools import pairwise

from firmware_interface.support.bars import terminal_bar
from firmware_interface.support.display import printable as printable
from firmware_interface.support.progress import Progress, no_other_bars, quietly

_ROUNDING = 1e-9  # of a fraction done; a smaller step is none
_SPELLINGS = {
    "µ": "u", "μ": "u", "\u03a9": "ohm", "\u2126": "ohm", "±": "+/-", "·": "*", "×": "x",
    "−": "-", "–": "-", "≈": "~", "≤": "<=", "≥": ">=", "²": "^2", "³": "^3", "∞": "inf", "→": "->",
    "√": "sqrt ",
}  # fmt: skip


def spell_out_missing_characters() -> None:
    """On Windows a pipe or a file has the local code page: 1252 lacks Ω, and 936 lacks µ."""
    codecs.register_error("station.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="station.spell")


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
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
    with suppress(OSError):  # a closed terminal must not get in the way of the clean-up
        print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar with the time left, if standard error is a terminal."""
    with no_other_bars(), terminal_bar() if sys.stderr.isatty() else nullcontext(quietly) as bar:
        yield bar


@contextmanager
def resumable_progress() -> Iterator[Progress]:
    """The progress of a long run on the bench, which says after Ctrl-C how to go on."""
    try:
        with progress_bar() as bar:
            yield bar if sys.stderr.isatty() else _line_by_line()
    except KeyboardInterrupt:
        tell("The finished points are kept. Run the same command again to go on.")
        raise


def _line_by_line() -> Progress:
    """Return a progress that prints a line for each step, for a log where no bar can be drawn."""
    from statistics import median_low

    steps: list[tuple[float, float, str]] = []

    def report(fraction: float, activity: str) -> None:
        if steps and steps[-1][2] == activity:
            return
        steps.append((time.monotonic(), fraction, activity))
        # A median, since the first point also waits for the compiler.
        moves = ((b[0] - a[0], b[1] - a[1]) for a, b in pairwise(steps[-20:]))
        paces = [seconds / share for seconds, share in moves if share > _ROUNDING]
        if paces and fraction < 1:
            activity += f" ({timedelta(seconds=round(median_low(paces) * (1 - fraction)))} left)"
        tell(activity)

    return report
