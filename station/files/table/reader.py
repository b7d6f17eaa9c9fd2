"""Text to a `Table`. NumPy parses what is regular, and only the other lines go cell by cell."""

import math
import re
import sys
from collections import deque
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
from station.files.columns import OF_EVENTS, Column, Label, Table
from station.files.contents import MAX_LINE, MAX_PREAMBLE_LINES
from station.files.table import text
from station.files.table.fragments import is_cut_at_end
from station.files.table.layout import Layout, find_layout
from station.files.table.text import TWO_WAYS, TextStyle, detect_dialect, quoted, two_ways
from station.files.table.unit_cells import without_unit_cells

_HEAD_ROWS = 300  # lines that start with a number, after which the layout is plain
_HEAD_LINES = MAX_PREAMBLE_LINES + _HEAD_ROWS
_TYPES = {"number": "f8", "text": "O", "empty": "U1", "skipped": "U1"}
# For polarities and channels, which parse faster as whole numbers. Earlier NumPy cut 0.5 to 0.
_WHOLE = "i2" if np.lib.NumpyVersion(np.__version__) >= "2.3.0" else "f8"
ACROSS = 4  # a table lies on its side if it is this many times as wide as it is long

_Columns = dict[int, NDArray[Any]]  # by position


class FileScan(NamedTuple):
    """The lines of a file that have a #, and the number of the first that is not to be read."""

    hashed: list[str]
    stop: int


class TextFile:
    """The source of a table's lines. A workbook's sheet overrides how they are got and parsed."""

    is_plain_text = True  # so NumPy can read it by name, and it may begin or end within a line

    def __init__(self, path: Path) -> None:
        self.path = path

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Yield the text in blocks of whole lines, each with the number of its first line."""
        return text.blocks(self.path)

    def lines(self) -> Iterator[tuple[int, str]]:
        for first, block in self.blocks():
            yield from enumerate(block.split("\n"), first)

    @cached_property
    def head(self) -> list[str]:
        """Enough lines to tell the layout."""
        head, rows, size = [], 0, 0
        for _, line in self.lines():
            head.append(line)
            rows += bool(text.NUMBER_FIRST.match(line))
            size += len(line)
            if rows > _HEAD_ROWS or len(head) > _HEAD_LINES or size > 8 * MAX_LINE:
                break
        return head

    def dialect(self, delimiter: str | None = None) -> TextStyle:
        """Return how the lines are written. ``delimiter`` is given if a header has shown it."""
        return detect_dialect(self.head, delimiter)

    def scan(self, dialect: TextStyle) -> FileScan:
        """Gather the comments, and find where the rows end."""
        hashed, ending = [], deque([(1, "")], 2)
        for first, block in self.blocks():
            ending.append((first, block))
            if "#" in block:
                hashed += [line for line in block.split("\n") if "#" in line]
        (_, earlier), (first, block) = ending
        lines = f"{earlier}\n{block.rstrip()}".split("\n")[-_HEAD_ROWS:]
        last = first + block.rstrip().count("\n")
        if footer := _footer_length(lines, dialect):
            warn(f"The text under the table, from line {last + 1 - footer}, is not read.")
            return FileScan(hashed, last + 1 - footer)
        has_end = text.has_last_line_end(self.path)
        if self.is_plain_text and is_cut_at_end(lines[-1], lines[:-1], dialect, has_end):
            warn(f"The file ends within a line, so {quoted(lines[-1])} is left out.")
            return FileScan(hashed, last)
        return FileScan(hashed, sys.maxsize)

    def body(self, layout: Layout, scan: FileScan) -> "Body":
        return Body(self, layout, scan)


def read_table(source: TextFile) -> Table:
    """Read columns of numbers and text, however they were saved."""
    head, dialect = source.head, source.dialect()
    if across := _read_across(source, dialect):
        return across
    scan = source.scan(dialect)
    body = source.body(find_layout(head[: scan.stop - 1], dialect, source.is_plain_text), scan)
    labels = body.layout.labels
    filled = {
        index: Column(labels[index], values, partial(body.as_written, index, len(values)))
        for index, values in body.columns().items()
        if values.dtype.kind == "O" or not (math.isnan(values[0]) and np.isnan(values).all())
    }
    unfilled = [own for index, own in enumerate(labels) if own.name and index not in filled]
    preamble = "\n".join(head[: body.layout.start])
    columns, comments = list(filled.values()), "\n".join(scan.hashed)
    settings = body.layout.settings
    table = Table(columns, body.place, settings, preamble, unfilled, comments, body.empty_row)
    return without_unit_cells(table)


def _footer_length(lines: list[str], dialect: TextStyle) -> int:
    """How many of a file's last lines are text that an empty row parts from the data."""
    kinds = "".join(
        "d" if dialect.is_data(line) else "t" if dialect.is_row(line) else " " for line in lines
    )
    footer = re.search(r"dd +(t[t ]*)$", kinds)
    return len(footer[1]) if footer else 0


def _read_across(source: TextFile, dialect: TextStyle) -> Table | None:
    """A few long rows in the place of columns, each perhaps with its name in front."""
    head = source.head
    lines = ((n, line.rstrip(",;\t ")) for n, line in enumerate(head, 1) if dialect.is_row(line))
    rows = [(n, dialect.cells(line)) for n, line in lines]
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [(n, cells) for n, cells in rows if 2 * len(cells) > width]
    if not rows or width <= ACROSS * len(rows):
        return None
    if next(islice(source.lines(), len(head), None), None):  # the head is not the whole file
        return None
    first = rows[0][1]
    above_data = len(rows) > 1 and dialect.is_datum(rows[1][1][0])
    if None in map(dialect.number, first[1:3]) or (above_data and Label.parse(first[0]).meaning):
        return None  # a row of headings
    named = dialect.number(first[0]) is None
    columns = []
    for number, cells in rows:
        values = [number_in(cell, dialect, number) for cell in cells[named:]]
        values += [math.nan] * (width - len(cells))
        columns.append(Column(Label.parse(cells[0] if named else ""), np.array(values)))
    return Table(columns, lambda row: f"cell {row + 1 + named} of line {rows[0][0]}")


@dataclass(frozen=True)
class Body:
    """The rows of a file under its header."""

    source: TextFile
    layout: Layout
    scan: FileScan

    def columns(self) -> _Columns:
        """The values of each column, by its position."""
        if options := self._options_by_name():
            has_codes = any(label.meaning in OF_EVENTS for label in self.layout.labels)
            # Whole numbers may be written as 1.0, and then the first try ends at once.
            for codes in (_WHOLE, "f8") if has_codes else ("f8",):
                if regular := self._parse_regular(self.source.path.resolve(), codes, **options):
                    return regular
        pieces = [own for block in self._blocks() if (own := self._parse_block(*block))]
        return {index: np.concatenate([own[index] for own in pieces]) for index in pieces[0]}

    def as_written(self, index: int, count: int) -> NDArray[Any]:
        """Return as text the cells of a column that is known to have ``count`` rows."""
        dialect, cells = self.layout.dialect, np.empty(0, object)
        if options := self._options_by_name():
            options |= {"delimiter": dialect.delimiter, "quotechar": '"', "ndmin": 1}
            with suppress(ValueError, OSError):
                cells = np.loadtxt(self.source.path.resolve(), object, usecols=index, **options)
        if len(cells) != count:  # some line is out of the ordinary
            kinds = ["text" if i == index else kind for i, kind in enumerate(self.layout.kinds)]
            cells = replace(self, layout=replace(self.layout, kinds=kinds)).columns()[index]
        written = np.strings.strip(cells.astype(str))
        return written if dialect.decimal == "." else np.strings.replace(written, ",", ".")

    def _options_by_name(self) -> dict[str, Any]:
        """Return the options with which NumPy can read the file by its name, if it can.

        That is twice as fast as handing it lines.
        """
        dialect, is_whole = self.layout.dialect, self.scan.stop == sys.maxsize
        if not (self.source.is_plain_text and dialect.decimal == "." and is_whole):
            return {}
        plain = all(line[0] == "#" and not dialect.is_row(line) for line in self.scan.hashed)
        comments = "#" if plain else None
        return {"skiprows": self.layout.start, "encoding": ENCODING, "comments": comments}

    def place(self, row: int) -> str:
        rows = (n for first, lines in self._blocks() for n, _ in self._rows(first, lines))
        return f"line {next(islice(rows, row, None), '?')}"

    def empty_row(self) -> int | None:
        """Return the first empty line between rows, unless one follows every row."""
        is_filled = [bool(line.strip(' ,;|"\t')) for _, lines in self._blocks() for line in lines]
        filled = np.flatnonzero(is_filled)
        steps = np.diff(filled)
        if np.all(steps == 1) or (len(steps) > 1 and np.all(steps == 2)):
            return None
        return self.layout.start + int(filled[np.argmax(steps > 1)]) + 2

    def _blocks(self) -> Iterator[tuple[int, list[str]]]:
        for first, block in self.source.blocks():
            skip = max(self.layout.start + 1 - first, 0)
            if lines := block.split("\n")[skip : max(self.scan.stop - first, 0)]:
                yield first + skip, lines

    def _rows(self, first: int, lines: list[str]) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(lines, first):
            if self.layout.dialect.is_row(line) and line.strip() not in self.layout.headings:
                yield number, line

    def _parse_regular(self, source: Path | list[str], codes: str, **options: Any) -> _Columns:
        """The columns, or nothing if any row is out of the ordinary."""
        kinds = self.layout.kinds[: self.layout.width]
        if kinds[0] == "text" and isinstance(source, Path):
            return {}  # a comment could pass for a row
        types = [
            codes if kind == "number" and label.meaning in OF_EVENTS else _TYPES[kind]
            for kind, label in zip(kinds, self.layout.labels, strict=False)
        ]
        dtype, delimiter = np.dtype([("", kind) for kind in types]), self.layout.dialect.delimiter
        try:
            rows = np.loadtxt(source, dtype, delimiter=delimiter, quotechar='"', ndmin=1, **options)
        except (ValueError, OSError):
            return {}
        empty = [rows[f"f{index}"] for index, kind in enumerate(kinds) if kind == "empty"]
        if any(np.any((cells != "") & (cells != " ")) for cells in empty):
            return {}
        nothing = np.broadcast_to(np.nan, len(rows))
        return {
            index: rows[f"f{index}"] if index < len(kinds) and kind != "empty" else nothing
            for index, kind in enumerate(self.layout.kinds)
            if kind != "skipped"
        }

    def _parse_block(self, first: int, lines: list[str]) -> _Columns:
        kinds = self.layout.kinds
        # Where there is text, a comment could pass for a row.
        if "text" not in kinds and lines[0].strip() and (regular := self._parse_lines(lines)):
            return regular
        if regular := self._parse_lines([line for _, line in self._rows(first, lines)]):
            return regular
        rows = [self._parse_row(number, line) for number, line in self._rows(first, lines)]
        return {
            index: np.array(values, "O" if kinds[index] == "text" else "f8")
            for index, values in enumerate(zip(*rows, strict=True))
            if kinds[index] != "skipped"
        }

    def _parse_lines(self, lines: list[str]) -> _Columns:
        dialect = self.layout.dialect
        if lines and dialect.decimal == ",":
            joined = "\n".join(lines)
            plain = dialect.delimiter != "," and "." not in joined
            lines = joined.replace(",", ".").split("\n") if plain else []
        return self._parse_regular(lines, "f8", comments=None) if lines else {}

    def _parse_row(self, number: int, line: str) -> list[str | float]:
        dialect, kinds = self.layout.dialect, self.layout.kinds
        if text.STEP.match(line):
            raise InputError(
                f"Line {number} starts another run of a stepped simulation. Export one step."
            )
        cells = dialect.cells(line)
        if any(cells[len(kinds) :]) and kinds[-1] != "text" and "skipped" not in kinds:
            raise InputError(
                f"Line {number} has {len(cells)} cells where the others have {len(kinds)}: "
                f"{quoted(line)}. Mend or remove it."
            )
        if dialect.delimiter is None and "number" in kinds[len(cells) :]:
            raise InputError(
                f"Line {number} has {len(cells)} cells where the others have {len(kinds)}, and "
                "spaces do not show which is empty. Write NaN in its place."
            )
        cells += [""] * (len(kinds) - len(cells))
        return [
            number_in(cell, dialect, number) if kind in ("number", "empty") else cell
            for cell, kind in zip(cells, kinds, strict=False)
        ]


def number_in(cell: str, dialect: TextStyle, line: int) -> float:
    """Return a cell's value, or refuse the cell by its line."""
    value = dialect.number(cell)
    if value is None and TWO_WAYS.fullmatch(cell):
        raise InputError(f"Line {line} has {two_ways(cell)}")
    if value is None:
        remedy = "Put the unit in the heading: CH1 (mV)." if text.has_unit(cell) else "Mend it."
        raise InputError(f"Line {line} has {quoted(cell)} in the place of a number. {remedy}")
    return value
