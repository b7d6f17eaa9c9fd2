"""Text as people save it: any encoding, line end, delimiter and decimal mark."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import detect_encoding
from station.files.columns import Label
from station.files.contents import MAX_LINE

HEAD_BYTES = 1 << 16
STEP = re.compile("Step Information", re.I)  # LTspice's line above each run
NUMBER_FIRST = re.compile(r'[\s,;|"]{0,100}[+-]?[.,]?\d')
STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d([.,]\d+)? ?(Z|[+-]\d\d:?\d\d)?", re.I)

_BLOCK = 1 << 16  # characters; a block's lines stay in the processor's cache
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "x", "z", "\\nodata"}
_OVER_RANGE = re.compile(r"([+-]?)(∞|\?|âˆž)")  # as UTF-8 and as code pages have it
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
_NO_DATA = re.compile(
    r"""[\s,;|"]*$|[\s=_-]{4,}$"""  # an empty row, or a rule under a header
    r"|FRAME-(BEGIN|END)$|=~=~"  # sigrok's, and PuTTY's banner
    r"""|\s*"?(\#(?!N/A|[A-Z/0]+[!?]|\#*[,;\t"]|\#\#+$)|%|//)"""  # a comment, unlike #REF!
)
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\x1a": None, "\ufeff": None})

_COMMA_NUMBER = re.compile(r"[+-]?[\d. ]*\d,\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SAMPLE = 200  # rows
_LONG_LINE = re.compile(r"^(?=.{4001})(.{3969,3999}[\s;]|.{3970}).*")  # only its start is kept


@dataclass(frozen=True)
class TextStyle:
    """How a line divides into cells. ``delimiter`` is None for runs of spaces."""

    delimiter: str | None
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.delimiter)]
        rows = csv.reader([line.strip(" ")], delimiter=self.delimiter or " ", skipinitialspace=True)
        try:
            return [cell.strip() for cell in next(rows)]
        except csv.Error:
            return [line]

    def number(self, cell: str) -> float | None:
        """A cell's value: NaN if it is empty, an infinity for over-range, None for other text."""
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^\d+\-{self.decimal}]", "", cell)
        try:
            return None if "_" in cell else float(cell.replace(self.decimal, "."))
        except ValueError:
            if over := _OVER_RANGE.fullmatch(cell):
                return -math.inf if over[1] == "-" else math.inf
            return math.nan if cell.lower() in _MISSING else None

    def is_datum(self, cell: str) -> bool:
        """Whether a cell holds a number or a date and time."""
        value = self.number(cell)
        return bool(STAMP.fullmatch(cell)) if value is None else not math.isnan(value)

    def is_row(self, line: str) -> bool:
        """Whether a line is neither empty nor a comment."""
        return not (_NO_DATA.match(line) or (self.delimiter != ";" and line.startswith(";")))

    def is_data(self, line: str) -> bool:
        """Whether a line's first cell with anything in it is a number or a date."""
        return self.is_row(line) and self.is_datum(next(filter(None, self.cells(line)), ""))


def encoding_of(path: Path) -> str:
    with path.open("rb") as file:
        return detect_encoding(file.read(HEAD_BYTES))


def blocks(path: Path) -> Iterator[tuple[int, str]]:
    """A file's text in blocks of whole lines, each with the number of its first line."""
    number = 1
    with path.open(encoding=encoding_of(path), errors="replace") as file:
        while text := file.read(_BLOCK):
            rest = file.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise InputError(
                    f"A line is longer than the limit of {MAX_LINE:,} characters. "
                    "Save one sample a line."
                )
            text += rest
            if not text.isascii() or "\x1a" in text:
                text = text.translate(_SPACES)
            yield number, text.removesuffix("\n")
            number += text.count("\n")


def has_last_line_end(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 8, 0))
        return file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def lines(path: Path) -> Iterator[tuple[int, str]]:
    """A file's lines, with their numbers."""
    for first, text in blocks(path):
        yield from enumerate(text.split("\n"), first)


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def detect_dialect(head: list[str], known: str | None = None) -> TextStyle:
    """The dialect of the lines at the start of a file. The last ones count: titles come first.

    ``known`` is the delimiter, if a header has shown it.
    """
    rows = [_LONG_LINE.sub(r"\1", line) for line in head if TextStyle(";").is_row(line)]
    sample = (list(filter(NUMBER_FIRST.match, rows)) or rows)[-_SAMPLE:]
    if known:
        return _with_decimal(known, sample)
    for delimiter in (";", "\t", "|"):
        if _divides(sample, TextStyle(delimiter, ",")):
            return _with_decimal(delimiter, sample)
    if _commas_are_decimal(sample, rows):
        return TextStyle(None, ",")
    if _divides(sample, TextStyle(",", ",")):
        return _with_decimal(",", sample)
    # One column, whose cells may hold a space: a date and a time, or thousands.
    whole = TextStyle(";")
    if all(whole.is_datum(whole.cells(row)[0]) for row in sample) and any(":" in r for r in sample):
        return whole
    return _with_decimal(None, sample)


def _divides(sample: list[str], dialect: TextStyle) -> bool:
    divided = (dialect.cells(row.strip(" ")) for row in sample)
    fitting = sum(len(cells) > 1 and any(map(dialect.is_datum, cells)) for cells in divided)
    # "1.5,\t2.5" has commas between its cells, whatever stands after them.
    padded = dialect.delimiter == "\t" and all(",\t" in row for row in sample)
    return 2 * fitting >= max(len(sample), 1) and not padded


def _commas_are_decimal(sample: list[str], rows: list[str]) -> bool:
    """Whether rows such as ``0,25`` or ``0,25 1,5`` hold decimals and not pairs of numbers."""
    words = [word for row in sample for word in row.split() if "," in word]
    if not words or not all(_COMMA_NUMBER.fullmatch(word) and "." not in word for word in words):
        return False
    if all(re.fullmatch("[01],[01]", word) for word in words):  # two logic levels
        return False
    if any(len(row.split()) > 1 for row in sample):
        return True
    above = [row for row in rows if not re.match(r"\s*[+-]?\d", row)]
    if above and ("," in above[-1] or Label.parse(above[-1].strip('" ')).meaning):
        return "," not in above[-1]
    # No whole number is written with a zero in front, and no time stands still.
    wholes = [word.split(",")[0] for word in words]
    return any(re.search(r",0\d", word) for word in words) or len(set(wholes)) < len(wholes)


def _with_decimal(delimiter: str | None, sample: list[str]) -> TextStyle:
    cells = [cell for row in sample for cell in TextStyle(delimiter).cells(row)]
    commas = [cell for cell in cells if _COMMA_NUMBER.fullmatch(cell)]
    points = any(re.fullmatch(r"[+-]?[\d,]*\.\d+([eE][+-]?\d+)?", cell) for cell in cells)
    if not commas:
        return TextStyle(delimiter)
    if delimiter == ";" or not all(map(_THOUSANDS.fullmatch, commas)):
        return TextStyle(delimiter, ",")
    if points or any(re.fullmatch(r"[+-]?\d+(,\d{3}){2,}", cell) for cell in cells):
        return TextStyle(delimiter)
    if delimiter == ",":
        raise InputError(
            f"The comma in {quoted(commas[0])} may mark decimals or thousands. "
            "Save the numbers with a decimal point and no grouping."
        )
    return TextStyle(delimiter, ",")
