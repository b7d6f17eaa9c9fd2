"""Text as people save it: any line end, delimiter and decimal mark."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Literal

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import ENCODING
from station.files.columns import Label, known_unit
from station.files.contents import MAX_LINE

HEAD_BYTES = 1 << 16
STEP = re.compile("Step Information", re.I)  # LTspice's line above each run
NUMBER_FIRST = re.compile(r'[\s,;|"]{0,100}[+-]?[.,]?\d')
STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d([.,]\d+)? ?(Z|[+-]\d\d:?\d\d)?", re.I)

_BLOCK = 1 << 16  # characters; a block's lines stay in the processor's cache
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "x", "z", "\\nodata"}
_OVER_RANGE = re.compile(r"([+-]?)[∞?]")  # PicoScope writes ? in a code page that lacks ∞
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
_NO_DATA = re.compile(
    r"""[\s,;|"]*$|[\s=_-]{4,}$"""  # an empty row, or a rule under a header
    r"|FRAME-(BEGIN|END)$|=~=~"  # sigrok's, and PuTTY's banner
    r"""|\s*"?(\#(?!N/A|[A-Z/0]+[!?]|\#*[,;\t"]|\#\#+$)|%|//)"""  # a comment, unlike #REF!
)
# Other forms of a space, a minus and a point; and marks of a file's end and start, which go.
_PLAIN = str.maketrans("\u00a0\u202f\u2212\uff0e", "  -.", "\x1a\ufeff")

# A serial monitor puts the computer's clock before each line: Arduino's as "09:41:10.033 -> ",
# PlatformIO's with ">", and Tera Term and minicom in brackets, perhaps with the date.
_CLOCK = r"\d\d?:\d\d:\d\d([.:]\d+)?"
_CLOCK_PREFIX = re.compile(rf"(?m)^({_CLOCK} -?>|\[(\d{{4}}-\d\d-\d\d )?{_CLOCK}\](?![,;])) ?")

_COMMA_NUMBER = re.compile(r"[+-]?[\d. ]*\d,\d+([eE][+-]?\d+)?")
TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # the mark may be for decimals or thousands
_PLAIN_NUMBER = re.compile(r"[+-]?\d[\d.,]*([eE][+-]?\d+)?|[+-]?[.,]\d+")
_SAMPLE = 200  # rows
_LONG_LINE = re.compile(r"^(?=.{4001})(.{3969,3999}[\s;]|.{3970}).*")  # only its start is kept


@dataclass(frozen=True)
class TextStyle:
    """How a line divides into cells, and how its numbers are written.

    Attributes:
        delimiter: None for runs of spaces.
        decimal: The decimal mark.
        other_mark: What the other of point and comma is in a number such as 1,234: the file has
            shown it to mark "thousands" or "decimals" too, or it is "unknown".
    """

    delimiter: str | None
    decimal: str = "."
    other_mark: Literal["thousands", "decimals", "unknown"] = "thousands"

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
        if self.other_mark != "thousands" and TWO_WAYS.fullmatch(cell):
            if self.other_mark == "unknown" and self.decimal not in cell:
                return None
        elif _GROUPED[self.decimal].fullmatch(cell):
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


def blocks(path: Path) -> Iterator[tuple[int, str]]:
    """A file's text in blocks of whole lines, each with the number of its first line."""
    number = 1
    with path.open(encoding=ENCODING, errors="replace") as file:
        while text := file.read(_BLOCK):
            rest = file.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise InputError(
                    f"A line is longer than the limit of {MAX_LINE:,} characters. "
                    "Save one sample a line."
                )
            text += rest
            if not text.isascii() or "\x1a" in text:
                text = text.translate(_PLAIN)
            if ":" in text:
                text = _CLOCK_PREFIX.sub("", text)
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


def has_unit(cell: str) -> bool:
    """Whether a cell is a number with a unit, such as ``2.5 mV``."""
    number = _PLAIN_NUMBER.match(cell)
    rest = cell[number.end() :] if number else ""
    return bool(rest and known_unit(rest))


def detect_dialect(head: list[str], known: str | None = None) -> TextStyle:
    """The dialect of the lines at the start of a file. The last ones count: titles come first.

    ``known`` is the delimiter, if a header has shown it.
    """
    rows = [_LONG_LINE.sub(r"\1", line) for line in head if TextStyle(";").is_row(line)]
    sample = (list(filter(NUMBER_FIRST.match, rows)) or rows)[-_SAMPLE:]
    if known:  # an instrument wrote it, and none groups its digits
        cells = (cell for row in sample for cell in TextStyle(known).cells(row))
        commas = any(map(_COMMA_NUMBER.fullmatch, cells))
        return TextStyle(known, "," if commas else ".", "decimals")
    for delimiter in (";", "\t", "|"):
        if _divides(sample, TextStyle(delimiter, ",")):
            return _with_decimal(delimiter, sample)
    if _commas_are_decimal(sample, rows):
        return _with_decimal(None, sample)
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
    return style_of_numbers(delimiter, [TextStyle(delimiter).cells(row) for row in sample])


def style_of_numbers(delimiter: str | None, rows: list[list[str]]) -> TextStyle:
    """Tell the decimal mark from the cells that can be read in only one way.

    Raises:
        InputError: Some can be read in two ways, and no other shows which is meant.
    """
    cells = [cell for row in rows for cell in row]
    columns = zip_longest(*rows, fillvalue="")
    doubtful = [cell for cell in cells if TWO_WAYS.fullmatch(cell)]
    shown = {_decimal_mark(cell) for cell in cells if not TWO_WAYS.fullmatch(cell)} - {None}
    if shown == {".", ","}:
        return TextStyle(delimiter, ",", "decimals")
    if shown:
        return TextStyle(delimiter, "," if "," in shown else ".")
    # A point is the usual decimal mark. It is in doubt between semicolons, which are the sign of a
    # country that groups with points, and among whole numbers, as in 998, 1.003, 1.012.
    if delimiter != ";" and not any(map(_mixes_wholes_and_points, columns)):
        doubtful = [cell for cell in doubtful if "," in cell]
    if doubtful:
        raise InputError(f"It has {two_ways(doubtful[0])}")
    return TextStyle(delimiter, ".", "unknown")


def _mixes_wholes_and_points(column: tuple[str, ...]) -> bool:
    has_hundreds = any(re.fullmatch(r"[+-]?\d{3}", cell) for cell in column)
    return has_hundreds and any(map(TWO_WAYS.fullmatch, column))


def two_ways(cell: str) -> str:
    """Return the end of a message about a number that matches `TWO_WAYS`."""
    mark = "comma" if "," in cell else "point"
    return (
        f"{quoted(cell)}, whose {mark} may mark decimals or thousands. "
        "Save the numbers with no grouping, and decimals with more or fewer than three places."
    )


def _decimal_mark(cell: str) -> str | None:
    """Return the decimal mark that a number has, or that its grouping leaves."""
    cell = re.sub("[ '’]", "", cell)
    marks = re.findall("[.,]", cell)
    if not marks or not _PLAIN_NUMBER.fullmatch(cell):
        return None
    if len(marks) == 1:
        return str(marks[0])
    return next((mark for mark, grouped in _GROUPED.items() if grouped.fullmatch(cell)), None)
