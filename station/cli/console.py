"""Standard error: messages and progress. Results go to standard output with ``print``."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

from firmware_interface.support.bars import terminal_bar
from firmware_interface.support.display import printable as printable
from firmware_interface.support.progress import Progress, no_other_bars, quietly

_SPELLINGS = {
    "µ": "u", "μ": "u", "\u03a9": "ohm", "\u2126": "ohm", "±": "+/-", "·": "*", "×": "x",
    "−": "-", "–": "-", "≈": "~", "≤": "<=", "≥": ">=", "²": "^2", "³": "^3", "∞": "inf", "→": "->",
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
