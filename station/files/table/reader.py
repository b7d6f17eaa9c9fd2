"""Parses the rows of a text table into a `Table`.

Speed matters, since a capture may have millions of rows. So there are three ways, each tried only
where the one before fails: NumPy reads the whole file by its name; NumPy reads a block of lines; or
the block is read cell by cell, which also names the line of any error.
"""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import ENCODING
from station.files.columns import EVENT_MEANINGS, Column, Label, Table
from station.files.contents import MAX_LINE, MAX_PREAMBLE_LINES
from station.files.table import text
from station.files.table.fragments import is_cut_at_end
from station.files.table.layout import Layout, find_layout
from station.files.table.text import (
    AMBIGUOUS_NUMBER,
    TextStyle,
    detect_style,
    explain_ambiguity,
    quoted,
)
from station.files.table.unit_cells import without_unit_cells

_HEAD_ROWS = 300  # lines that start with a number; so many are enough to show the layout
_HEAD_LINES = MAX_PREAMBLE_LINES + _HEAD_ROWS
# NumPy's type for each of `Layout.kinds`. One character is enough to see that a cell is empty.
_DTYPES = {"number": "f8", "text": "O", "empty": "U1", "skipped": "U1"}
# Polarities, channels and gaps parse faster as whole numbers. But NumPy before 2.3 cuts 0.5 to 0.
_CODE_DTYPE = "i2" if np.lib.NumpyVersion(np.__version__) >= "2.3.0" else "f8"
SIDEWAYS_RATIO = 4  # a table lies on its side if it is this many times as wide as it is long

_Columns = dict[int, NDArray[Any]]  # by position


class FileScan(NamedTuple):
    """What one pass over a whole file finds.

    Attributes:
        comments: The lines that have a #.
        stop: The number of the first line that is not to be read, or `sys.maxsize` if all are.
    """

    comments: list[str]
    stop: int


class TextFile:
    """The source of a table's lines. A workbook's sheet overrides how they are got and parsed."""

    # Plain text can be read by NumPy from the path, and may begin or end within a line.
    is_plain_text = True

    def __init__(self, path: Path) -> None:
        self.path = path

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Yield the text in blocks of whole lines, each with the number of its first line."""
        return text.blocks(self.path)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line with its number, from 1."""
        for first, block in self.blocks():
            yield from enumerate(block.split("\n"), first)

    @cached_property
    def head(self) -> list[str]:
        """The first lines, which are enough to tell the layout."""
        head = []
        number_rows = characters = 0
        for _, line in self.lines():
            head.append(line)
            characters += len(line)
            if text.NUMBER_FIRST.match(line):
                number_rows += 1
            if number_rows > _HEAD_ROWS or len(head) > _HEAD_LINES or characters > 8 * MAX_LINE:
                break
        return head

    def style(self, delimiter: str | None = None) -> TextStyle:
        """Return how the lines are written. ``delimiter`` is given if a header has shown it."""
        return detect_style(self.head, delimiter)

    def scan(self, style: TextStyle) -> FileScan:
        """Gather the comments, and find where the rows end. Warn of any lines left out there."""
        comments = []
        previous_block = block = ""
        first_number = 1
        for number, next_block in self.blocks():
            previous_block = block
            first_number, block = number, next_block
            if "#" in block:
                comments += [line for line in block.split("\n") if "#" in line]
        # The last block may be very short, so the one before it is judged too.
        lines = f"{previous_block}\n{block.rstrip()}".split("\n")[-_HEAD_ROWS:]
        last_number = first_number + block.rstrip().count("\n")
        if footer_length := _footer_length(lines, style):
            stop = last_number + 1 - footer_length
            warn(f"The text under the table, from line {stop}, is not read.")
            return FileScan(comments, stop)
        has_line_end = text.has_last_line_end(self.path)
        if self.is_plain_text and is_cut_at_end(lines[-1], lines[:-1], style, has_line_end):
            warn(f"The file ends within a line, so {quoted(lines[-1])} is left out.")
            return FileScan(comments, last_number)
        return FileScan(comments, sys.maxsize)

    def body(self, layout: Layout, scan: FileScan) -> "Body":
        return Body(self, layout, scan)


def read_table(source: TextFile) -> Table:
    """Read columns of numbers and text, however they were saved."""
    style = source.style()
    if sideways := _read_sideways(source, style):
        return sideways
    scan = source.scan(style)
    layout = find_layout(source.head[: scan.stop - 1], style, source.is_plain_text)
    body = source.body(layout, scan)
    filled = {
        index: Column(layout.labels[index], values, partial(body.as_written, index, len(values)))
        for index, values in body.columns().items()
        if not _is_empty(values)
    }
    table = Table(
        list(filled.values()),
        body.row_name,
        settings=layout.settings,
        preamble="\n".join(source.head[: layout.start]),
        unfilled=[
            label for index, label in enumerate(layout.labels) if label.name and index not in filled
        ],
        comments="\n".join(scan.comments),
        empty_row=body.empty_row,
    )
    return without_unit_cells(table)


def _is_empty(values: NDArray[Any]) -> bool:
    # The first value spares most columns a pass over all of them.
    return values.dtype.kind != "O" and math.isnan(values[0]) and bool(np.isnan(values).all())


def _footer_length(lines: list[str], style: TextStyle) -> int:
    """Return how many of a file's last lines are text under the data, after an empty line."""

    def letter(line: str) -> str:
        """Return "d" for a data row, "t" for a row of text and a space for any other line."""
        if style.is_data_row(line):
            return "d"
        return "t" if style.is_row(line) else " "

    footer = re.search(r"dd +(t[t ]*)$", "".join(map(letter, lines)))
    return len(footer[1]) if footer else 0


def _read_sideways(source: TextFile, style: TextStyle) -> Table | None:
    """Read a table whose columns are a few long rows, each perhaps with its name in front.

    Return None for any other file.
    """
    rows = {
        number: style.cells(line.rstrip(",;\t "))
        for number, line in enumerate(source.head, 1)
        if style.is_row(line)
    }
    width = max(map(len, rows.values()), default=0)
    # Short lines are titles or settings.
    rows = {number: cells for number, cells in rows.items() if 2 * len(cells) > width}
    if not rows or width <= SIDEWAYS_RATIO * len(rows):
        return None
    if next(islice(source.lines(), len(source.head), None), None):
        return None  # the file goes on after its head
    first, *later = rows.values()
    is_above_numbers = bool(later) and style.is_number_or_date(later[0][0])
    has_words = None in map(style.number, first[1:3])
    if has_words or (is_above_numbers and Label.parse(first[0]).meaning):
        return None  # the first row has the headings of a wide table

    has_names = style.number(first[0]) is None
    first_value = 1 if has_names else 0
    columns = []
    for number, cells in rows.items():
        values = [require_number(cell, style, number) for cell in cells[first_value:]]
        values += [math.nan] * (width - len(cells))
        columns.append(Column(Label.parse(cells[0] if has_names else ""), np.array(values)))
    return Table(columns, lambda row: f"cell {first_value + row + 1} of line {min(rows)}")


@dataclass(frozen=True)
class Body:
    """The rows of a file under its header, and the ways to parse them."""

    source: TextFile
    layout: Layout
    scan: FileScan

    def columns(self) -> _Columns:
        """Return the values of each column that is not skipped, by its position."""
        if options := self._whole_file_options():
            path = self.source.path.resolve()
            has_codes = any(label.meaning in EVENT_MEANINGS for label in self.layout.labels)
            # Whole numbers may be written as 1.0, and then this first try ends at once.
            if has_codes and (columns := self._parse_with_numpy(path, _CODE_DTYPE, **options)):
                return columns
            if columns := self._parse_with_numpy(path, "f8", **options):
                return columns
        parsed = (self._parse_block(first, lines) for first, lines in self._blocks())
        blocks = [block for block in parsed if block]
        return {index: np.concatenate([block[index] for block in blocks]) for index in blocks[0]}

    def as_written(self, index: int, count: int) -> NDArray[Any]:
        """Return as text the cells of a column that is known to have ``count`` rows."""
        style, cells = self.layout.style, np.empty(0, object)
        if options := self._whole_file_options():
            options |= {"delimiter": style.delimiter, "quotechar": '"', "ndmin": 1}
            with suppress(ValueError, OSError):
                cells = np.loadtxt(self.source.path.resolve(), object, usecols=index, **options)
        if len(cells) != count:  # some line is out of the ordinary
            kinds = ["text" if i == index else kind for i, kind in enumerate(self.layout.kinds)]
            cells = replace(self, layout=replace(self.layout, kinds=kinds)).columns()[index]
        written = np.strings.strip(cells.astype(str))
        return written if style.decimal == "." else np.strings.replace(written, ",", ".")

    def _whole_file_options(self) -> dict[str, Any]:
        """Return the options with which NumPy can read the file by its name, or none if it cannot.

        That is twice as fast as handing it lines.
        """
        style, reads_to_end = self.layout.style, self.scan.stop == sys.maxsize
        if not (self.source.is_plain_text and style.decimal == "." and reads_to_end):
            return {}
        # NumPy would also cut a line at the # of a cell such as #N/A.
        are_comments = all(line[0] == "#" and not style.is_row(line) for line in self.scan.comments)
        comment_mark = "#" if are_comments else None
        return {"skiprows": self.layout.start, "encoding": ENCODING, "comments": comment_mark}

    def row_name(self, row: int) -> str:
        """Return the line of a row, such as "line 12". This reads the file again."""
        numbers = (
            number for first, lines in self._blocks() for number, _ in self._rows(first, lines)
        )
        return f"line {next(islice(numbers, row, None), '?')}"

    def empty_row(self) -> int | None:
        """Return the number of the first empty line between rows, unless one follows every row."""
        is_filled = [bool(line.strip(' ,;|"\t')) for _, lines in self._blocks() for line in lines]
        filled = np.flatnonzero(is_filled)
        steps = np.diff(filled)
        if np.all(steps == 1) or (len(steps) > 1 and np.all(steps == 2)):
            return None
        first_empty = int(filled[np.argmax(steps > 1)]) + 1
        return self.layout.start + first_empty + 1

    def _blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Yield (number of the first line, lines) for blocks between the header and any footer."""
        for first, block in self.source.blocks():
            skip = max(self.layout.start + 1 - first, 0)
            if lines := block.split("\n")[skip : max(self.scan.stop - first, 0)]:
                yield first + skip, lines

    def _rows(self, first: int, lines: list[str]) -> Iterator[tuple[int, str]]:
        """Yield (line number, line) for the rows among ``lines``, without repeated headings."""
        for number, line in enumerate(lines, first):
            if self.layout.style.is_row(line) and line.strip() not in self.layout.headings:
                yield number, line

    def _parse_with_numpy(
        self, source: Path | list[str], code_dtype: str, **options: Any
    ) -> _Columns:
        """Return the columns, or none if any row is out of the ordinary.

        ``code_dtype`` is the type for polarities, channels and gaps.
        """
        kinds = self.layout.kinds[: self.layout.width]
        if kinds[0] == "text" and isinstance(source, Path):
            return {}  # a comment could pass for a row
        types = [
            code_dtype if kind == "number" and label.meaning in EVENT_MEANINGS else _DTYPES[kind]
            for kind, label in zip(kinds, self.layout.labels, strict=False)
        ]
        dtype = np.dtype([("", name) for name in types])  # NumPy calls the fields f0, f1, ...
        delimiter = self.layout.style.delimiter
        try:
            rows = np.loadtxt(source, dtype, delimiter=delimiter, quotechar='"', ndmin=1, **options)
        except (ValueError, OSError):
            return {}
        empty = [rows[f"f{index}"] for index, kind in enumerate(kinds) if kind == "empty"]
        if any(np.any((cells != "") & (cells != " ")) for cells in empty):
            return {}
        all_nan = np.broadcast_to(np.nan, len(rows))
        return {
            index: rows[f"f{index}"] if index < len(kinds) and kind != "empty" else all_nan
            for index, kind in enumerate(self.layout.kinds)
            if kind != "skipped"
        }

    def _parse_block(self, first: int, lines: list[str]) -> _Columns:
        """Parse lines by NumPy as they are, or without their comments, or else cell by cell."""
        kinds = self.layout.kinds
        # Where there is text, a comment could pass for a row.
        if "text" not in kinds and lines[0].strip() and (columns := self._parse_lines(lines)):
            return columns
        if columns := self._parse_lines([line for _, line in self._rows(first, lines)]):
            return columns
        rows = [self._parse_row(number, line) for number, line in self._rows(first, lines)]
        return {
            index: np.array(values, "O" if kinds[index] == "text" else "f8")
            for index, values in enumerate(zip(*rows, strict=True))
            if kinds[index] != "skipped"
        }

    def _parse_lines(self, lines: list[str]) -> _Columns:
        """Parse lines by NumPy, with decimal commas turned into points where that is safe."""
        style = self.layout.style
        if not lines:
            return {}
        if style.decimal == ",":
            joined = "\n".join(lines)
            if style.delimiter == "," or "." in joined:
                return {}
            lines = joined.replace(",", ".").split("\n")
        return self._parse_with_numpy(lines, "f8", comments=None)

    def _parse_row(self, number: int, line: str) -> list[str | float]:
        """Return a value for each column from the line ``number``, or say what is wrong with it."""
        style, kinds = self.layout.style, self.layout.kinds
        if text.STEP_HEADING.match(line):
            raise InputError(
                f"Line {number} starts another run of a stepped simulation. Export one step."
            )
        cells = style.cells(line)
        if any(cells[len(kinds) :]) and kinds[-1] != "text" and "skipped" not in kinds:
            raise InputError(
                f"Line {number} has {len(cells)} cells where the others have {len(kinds)}: "
                f"{quoted(line)}. Mend or remove it."
            )
        if style.delimiter is None and "number" in kinds[len(cells) :]:
            raise InputError(
                f"Line {number} has {len(cells)} cells where the others have {len(kinds)}, and "
                "spaces do not show which is empty. Write NaN in its place."
            )
        cells += [""] * (len(kinds) - len(cells))
        return [
            require_number(cell, style, number) if kind in ("number", "empty") else cell
            for cell, kind in zip(cells, kinds, strict=False)
        ]


def require_number(cell: str, style: TextStyle, line: int) -> float:
    """Return a cell's value, or raise an `InputError` that names its ``line``."""
    value = style.number(cell)
    if value is None and AMBIGUOUS_NUMBER.fullmatch(cell):
        raise InputError(f"Line {line} has {explain_ambiguity(cell)}")
    if value is None:
        remedy = "Put the unit in the heading: CH1 (mV)." if text.has_unit(cell) else "Mend it."
        raise InputError(f"Line {line} has {quoted(cell)} in the place of a number. {remedy}")
    return value
