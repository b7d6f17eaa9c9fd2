"""Excel's .xlsx, by calamine.

A sheet is a table like any other. Its headings are found in the text of its first rows, and its
numbers go to the columns as they are.
"""

import datetime
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from python_calamine import CalamineWorkbook, CellError

from firmware_interface.support.errors import InputError, warn
from station.files.contents import MAX_UNPACKED_BYTES, Contents, require_at_most
from station.files.formats import text
from station.files.formats.binary import library_errors
from station.files.options import Options, quoted_list
from station.files.table.layout import Layout
from station.files.table.reader import Body, FileScan, TextFile, require_number
from station.files.table.text import TextStyle, style_of_numbers

_MAX_CELLS = 30_000_000
# A cell's column and row in a sheet's XML, as in r="B12".
_CELL_REFERENCE = re.compile(rb"""\br=["']([A-Z]{1,7})(\d{1,12})["']""")
_BLOCK_ROWS = 1_000  # that are turned into text at a time
_NUMBER_TYPES = (float, int, bool)

_Row = list[Any]


def read(path: Path, archive: zipfile.ZipFile, options: Options) -> Contents:
    """Read the first sheet that is a table. ``archive`` is the same file, opened as a ZIP."""
    _require_bounded(archive)
    with library_errors("an Excel workbook", ["python_calamine"]), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=False) for name in book.sheet_names
        }
    filled = [name for name, sheet in sheets.items() if sheet.height]
    errors = []
    for name in filled:
        with library_errors("an Excel workbook", ["python_calamine"]):
            rows = sheets[name].to_python(skip_empty_area=False, preserve_errors=True)
        try:
            contents = text.contents_of_text(_Sheet(path, rows), options)
        except InputError as error:
            errors.append(f"In the sheet {name!r}: {error}")
            continue
        if len(filled) > 1:
            warn(f"Of the sheets {quoted_list(filled)}, only {name!r} is read.")
        return replace(contents, format=f"Excel sheet {name!r}, {contents.format}")
    raise InputError(
        errors[0] if errors else "It is an Excel workbook with no data. Save it again."
    )


class _Sheet(TextFile):
    """A sheet's rows. Where they are needed as lines, tabs stand between the cells."""

    is_plain_text = False

    def __init__(self, path: Path, rows: list[_Row]) -> None:
        super().__init__(path)
        # A sheet that starts in a later column has no empty cells in front of its times.
        left = min(next((i for i, cell in enumerate(row) if cell != ""), len(row)) for row in rows)
        self.rows = [row[left:] for row in rows] if left else rows
        # Excel leaves each line in one cell if a CSV has a delimiter that it does not expect.
        self._holds_lines = all(len(row) == 1 and isinstance(row[0], str) for row in self.rows)

    def blocks(self) -> Iterator[tuple[int, str]]:
        for first in range(0, len(self.rows), _BLOCK_ROWS):
            yield first + 1, "\n".join(map(self.line, self.rows[first : first + _BLOCK_ROWS]))

    def line(self, row: _Row) -> str:
        return "\t".join(_cell_text(cell, self._cell_style.decimal) for cell in row)

    def style(self, delimiter: str | None = None) -> TextStyle:
        return super().style(delimiter) if self._holds_lines else self._cell_style

    def body(self, layout: Layout, scan: FileScan) -> Body:
        return Body(self, layout, scan) if self._holds_lines else _SheetBody(self, layout, scan)

    @cached_property
    def _cell_style(self) -> TextStyle:
        """The style of any numbers that the sheet holds as text."""
        rows = self.rows[:_BLOCK_ROWS]
        words = [[cell if isinstance(cell, str) else "" for cell in row] for row in rows]
        return style_of_numbers("\t", words)


@dataclass(frozen=True)
class _SheetBody(Body):
    """The rows of a sheet under its header. Cells that are numbers are used without parsing."""

    source: _Sheet

    def columns(self) -> dict[int, NDArray[Any]]:
        rows = self.source.rows[self.layout.start : self.scan.stop - 1]
        numbered = [
            (line, row)
            for line, row in enumerate(rows, self.layout.start + 1)
            if self._is_data(line, row)
        ]
        style, columns = self.layout.style, {}
        for index, kind in enumerate(self.layout.kinds):
            cells = [row[index] if index < len(row) else "" for _, row in numbered]
            if kind == "text":
                columns[index] = np.array([_cell_text(cell, style.decimal) for cell in cells], "O")
            elif kind != "skipped":
                values = (
                    cell
                    if type(cell) in _NUMBER_TYPES
                    else require_number(_cell_text(cell, style.decimal), style, line)
                    for cell, (line, _) in zip(cells, numbered, strict=True)
                )
                columns[index] = np.fromiter(values, float, len(cells))
        return columns

    def _is_data(self, number: int, row: _Row) -> bool:
        return type(row[0]) in _NUMBER_TYPES or any(self._rows(number, [self.source.line(row)]))


def _require_bounded(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that would not fit in memory, since the library keeps empty cells too.

    Reading each part also verifies its checksum.
    """
    parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
    require_at_most(sum(part.file_size for part in parts), MAX_UNPACKED_BYTES, "bytes unpacked")
    cell_count = 0
    for part in parts:
        xml = archive.read(part)
        if "worksheets/" in part.filename:
            cell_count += _sheet_area(xml)
    require_at_most(cell_count, _MAX_CELLS, "cells, empty ones included")


def _sheet_area(xml: bytes) -> int:
    """Return the number of cells from A1 to the last row and column that a sheet names."""
    last_row, columns = 0, set()
    for reference in _CELL_REFERENCE.finditer(xml):
        columns.add(reference[1])
        last_row = max(last_row, int(reference[2]))
    return last_row * max(map(_column_number, columns), default=0)


def _column_number(letters: bytes) -> int:
    """Return 1 for A, 26 for Z, 27 for AA, and so on."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _cell_text(cell: object, decimal: str) -> str:
    """Return a cell as a text file with this decimal mark would have it."""
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, datetime.time):
        return f"1970-01-01 {cell}"
    if isinstance(cell, bool):
        return str(int(cell))
    return cell.value if isinstance(cell, CellError) else " ".join(str(cell).split())
