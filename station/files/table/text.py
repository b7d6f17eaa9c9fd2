"""Decodes text as people save it, and finds its delimiter and its decimal mark.

A *line* is any line of the file. A *row* is a line that is neither empty nor a comment, so it may
be a heading. A *data row* starts with a number or a date.
"""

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

STEP_HEADING = re.compile("Step Information", re.I)  # LTspice's line above each run
NUMBER_FIRST = re.compile(r'[\s,;|"]{0,100}[+-]?[.,]?\d')
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d([.,]\d+)? ?(Z|[+-]\d\d:?\d\d)?", re.I)

_BLOCK_CHARACTERS = 1 << 16  # so few that a block's lines stay in the processor's cache
# What programs write for a missing value or an unknown logic level, in lower case.
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "x", "z", "\\nodata"}
_OVER_RANGE = re.compile(r"([+-]?)[∞?]")  # PicoScope writes ? in a code page that lacks ∞
# A number with its thousands grouped, for each decimal mark.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
_NOT_A_ROW = re.compile(
    r"""[\s,;|"]*$|[\s=_-]{4,}$"""  # an empty row, or a rule under a header
    r"|FRAME-(BEGIN|END)$|=~=~"  # sigrok's, and PuTTY's banner
    r"""|\s*"?(\#(?!N/A|[A-Z/0]+[!?]|\#*[,;\t"]|\#\#+$)|%|//)"""  # a comment, unlike #REF!
)
# Replaces other forms of a space, a minus and a point. Deletes Ctrl-Z and byte-order marks.
_TO_PLAIN_CHARACTERS = str.maketrans("\u00a0\u202f\u2212\uff0e", "  -.", "\x1a\ufeff")

# A serial monitor puts the computer's clock before each line: Arduino's as "09:41:10.033 -> ",
# PlatformIO's with ">", and Tera Term and minicom in brackets, perhaps with the date.
_CLOCK = r"\d\d?:\d\d:\d\d([.:]\d+)?"
_CLOCK_PREFIX = re.compile(rf"(?m)^({_CLOCK} -?>|\[(\d{{4}}-\d\d-\d\d )?{_CLOCK}\](?![,;])) ?")

_COMMA_NUMBER = re.compile(r"[+-]?[\d. ]*\d,\d+([eE][+-]?\d+)?")
# A number such as 1,234 or 1.234, whose mark may be for decimals or for thousands.
AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_NUMBER = re.compile(r"[+-]?\d[\d.,]*([eE][+-]?\d+)?|[+-]?[.,]\d+")
_JUDGED_ROWS = 200  # that decide a file's style
# A line of over 4,000 characters is judged by its start, if possible up to a space or a semicolon.
_LONG_LINE = re.compile(r"^(?=.{4001})(.{3969,3999}[\s;]|.{3970}).*")


@dataclass(frozen=True)
class TextStyle:
    """How a line divides into cells, and how its numbers are written.

    Attributes:
        delimiter: The character between cells, or None for runs of spaces.
        decimal: The decimal mark, a point or a comma.
        other_mark: What the other of those two means in a number such as 1,234. The file has shown
            that it marks "thousands", or "decimals" too; or that is "unknown".
    """

    delimiter: str | None
    decimal: str = "."
    other_mark: Literal["thousands", "decimals", "unknown"] = "thousands"

    def cells(self, line: str) -> list[str]:
        """Split a line into its cells, without quotes or padding."""
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.delimiter)]
        rows = csv.reader([line.strip(" ")], delimiter=self.delimiter or " ", skipinitialspace=True)
        try:
            return [cell.strip() for cell in next(rows)]
        except csv.Error:
            return [line]

    def number(self, cell: str) -> float | None:
        """Return a cell's value: NaN if it is missing, infinite if over range, None for text."""
        if self.other_mark != "thousands" and AMBIGUOUS_NUMBER.fullmatch(cell):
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

    def is_number_or_date(self, cell: str) -> bool:
        """Tell whether a cell holds a number other than NaN, or a date and time."""
        value = self.number(cell)
        return bool(ISO_DATE.fullmatch(cell)) if value is None else not math.isnan(value)

    def is_row(self, line: str) -> bool:
        """Tell whether a line is neither empty nor a comment."""
        return not (_NOT_A_ROW.match(line) or (self.delimiter != ";" and line.startswith(";")))

    def is_data_row(self, line: str) -> bool:
        """Tell whether the first filled cell of a line is a number or a date."""
        return self.is_row(line) and self.is_number_or_date(
            next(filter(None, self.cells(line)), "")
        )


def blocks(path: Path) -> Iterator[tuple[int, str]]:
    """Yield (number of the first line, text) for blocks of a file's whole lines.

    Lines count from 1. Unusual spaces and signs are made plain, and a serial monitor's clock is
    removed.
    """
    number = 1
    with path.open(encoding=ENCODING, errors="replace") as file:
        while text := file.read(_BLOCK_CHARACTERS):
            rest = file.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise InputError(
                    f"A line is longer than the limit of {MAX_LINE:,} characters. "
                    "Save one sample a line."
                )
            text += rest
            if not text.isascii() or "\x1a" in text:
                text = text.translate(_TO_PLAIN_CHARACTERS)
            if ":" in text:
                text = _CLOCK_PREFIX.sub("", text)
            yield number, text.removesuffix("\n")
            number += text.count("\n")


def has_last_line_end(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 8, 0))
        return file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def quoted(text: str) -> str:
    """Return a piece of a file in quotes, cut short enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def has_unit(cell: str) -> bool:
    """Tell whether a cell is a number with a unit, such as ``2.5 mV``."""
    number = _PLAIN_NUMBER.match(cell)
    rest = cell[number.end() :] if number else ""
    return bool(rest and known_unit(rest))


def detect_style(head: list[str], delimiter: str | None = None) -> TextStyle:
    """Return the style of a file from its first lines. Give ``delimiter`` if a header shows it."""
    rows = [_LONG_LINE.sub(r"\1", line) for line in head if TextStyle(";").is_row(line)]
    # The last rows are judged, since titles and settings come first.
    judged = (list(filter(NUMBER_FIRST.match, rows)) or rows)[-_JUDGED_ROWS:]
    if delimiter:  # an instrument wrote the file, and none groups its thousands
        cells = (cell for row in judged for cell in TextStyle(delimiter).cells(row))
        has_commas = any(map(_COMMA_NUMBER.fullmatch, cells))
        return TextStyle(delimiter, "," if has_commas else ".", "decimals")
    for candidate in (";", "\t", "|"):
        if _divides_rows(candidate, judged):
            return _style_with(candidate, judged)
    if _commas_are_decimal(judged, rows):
        return _style_with(None, judged)
    if _divides_rows(",", judged):
        return _style_with(",", judged)
    # A single column of dates and times must not be split at its spaces.
    unsplit = TextStyle(";")
    is_one_column = all(unsplit.is_number_or_date(unsplit.cells(row)[0]) for row in judged)
    if is_one_column and any(":" in row for row in judged):
        return unsplit
    return _style_with(None, judged)


def _divides_rows(delimiter: str, rows: list[str]) -> bool:
    """Tell whether a delimiter splits at least half of the rows into cells, one a number."""
    style = TextStyle(delimiter, ",")  # which takes a number with either decimal mark
    divided = (style.cells(row.strip(" ")) for row in rows)
    fitting = sum(len(cells) > 1 and any(map(style.is_number_or_date, cells)) for cells in divided)
    # "1.5,\t2.5" has commas between its cells, and its tabs are only padding.
    is_padding = delimiter == "\t" and all(",\t" in row for row in rows)
    return 2 * fitting >= max(len(rows), 1) and not is_padding


def _commas_are_decimal(judged: list[str], rows: list[str]) -> bool:
    """Tell whether rows such as ``0,25`` or ``0,25 1,5`` hold decimals, and not pairs of numbers.

    ``judged`` are the rows of numbers to go by, and ``rows`` has the headings too.
    """
    words = [word for row in judged for word in row.split() if "," in word]
    if not words or not all(_COMMA_NUMBER.fullmatch(word) and "." not in word for word in words):
        return False
    if all(re.fullmatch("[01],[01]", word) for word in words):  # two logic levels
        return False
    if any(len(row.split()) > 1 for row in judged):
        return True
    headings = [row for row in rows if not re.match(r"\s*[+-]?\d", row)]
    if headings and ("," in headings[-1] or Label.parse(headings[-1].strip('" ')).meaning):
        return "," not in headings[-1]
    # Were these pairs, the second number would have no zero in front, and the first, a time, would
    # not repeat.
    whole_parts = [word.split(",")[0] for word in words]
    has_leading_zero = any(re.search(r",0\d", word) for word in words)
    return has_leading_zero or len(set(whole_parts)) < len(whole_parts)


def _style_with(delimiter: str | None, rows: list[str]) -> TextStyle:
    return style_of_numbers(delimiter, [TextStyle(delimiter).cells(row) for row in rows])


def style_of_numbers(delimiter: str | None, rows: list[list[str]]) -> TextStyle:
    """Return the style with the decimal mark that the unambiguous numbers in ``rows`` show.

    Raises:
        InputError: Some numbers can be read in two ways, and no other shows which is meant.
    """
    cells = [cell for row in rows for cell in row]
    columns = zip_longest(*rows, fillvalue="")
    doubtful = [cell for cell in cells if AMBIGUOUS_NUMBER.fullmatch(cell)]
    shown = {_decimal_mark(cell) for cell in cells if not AMBIGUOUS_NUMBER.fullmatch(cell)} - {None}
    if shown == {".", ","}:
        return TextStyle(delimiter, ",", "decimals")
    if shown:
        return TextStyle(delimiter, "," if "," in shown else ".")
    # A point is the usual decimal mark. It is in doubt between semicolons, which are the sign of a
    # country that groups with points, and among whole numbers, as in 998, 1.003, 1.012.
    if delimiter != ";" and not any(map(_mixes_wholes_and_points, columns)):
        doubtful = [cell for cell in doubtful if "," in cell]
    if doubtful:
        raise InputError(f"It has {explain_ambiguity(doubtful[0])}")
    return TextStyle(delimiter, ".", "unknown")


def _mixes_wholes_and_points(column: tuple[str, ...]) -> bool:
    has_hundreds = any(re.fullmatch(r"[+-]?\d{3}", cell) for cell in column)
    return has_hundreds and any(map(AMBIGUOUS_NUMBER.fullmatch, column))


def explain_ambiguity(cell: str) -> str:
    """Return the end of a message about a number that matches `AMBIGUOUS_NUMBER`."""
    mark = "comma" if "," in cell else "point"
    return (
        f"{quoted(cell)}, whose {mark} may mark decimals or thousands. "
        "Save the numbers with no grouping, and decimals with more or fewer than three places."
    )


def _decimal_mark(cell: str) -> str | None:
    """Return the decimal mark that a number has or that its grouping implies, if either does."""
    cell = re.sub("[ '’]", "", cell)
    marks = re.findall("[.,]", cell)
    if not marks or not _PLAIN_NUMBER.fullmatch(cell):
        return None
    if len(marks) == 1:
        return str(marks[0])
    return next((mark for mark, grouped in _GROUPED.items() if grouped.fullmatch(cell)), None)
