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
from station.files.contents import MAX_UNPACKED_BYTES, Contents, require_within
from station.files.formats import text
from station.files.formats.binary import library_errors
from station.files.options import Options, listing
from station.files.table.layout import Layout
from station.files.table.reader import Body, FileScan, TextFile, number_in
from station.files.table.text import TextStyle, style_of_numbers

_MAX_CELLS = 30_000_000
_CELL = re.compile(rb"""\br=["']([A-Z]{1,7})(\d{1,12})["']""")
_BLOCK = 1_000  # rows that are turned into text at a time
_NUMBERS = (float, int, bool)

_Row = list[Any]


def read(path: Path, archive: zipfile.ZipFile, options: Options) -> Contents:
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
            contents = text.contents_from(_Sheet(path, rows), options)
        except InputError as error:
            errors.append(f"In the sheet {name!r}: {error}")
            continue
        if len(filled) > 1:
            warn(f"Of the sheets {listing(filled)}, only {name!r} is read.")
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
        for first in range(0, len(self.rows), _BLOCK):
            yield first + 1, "\n".join(map(self.line, self.rows[first : first + _BLOCK]))

    def line(self, row: _Row) -> str:
        return "\t".join(_text(cell, self._style.decimal) for cell in row)

    def dialect(self, delimiter: str | None = None) -> TextStyle:
        return super().dialect(delimiter) if self._holds_lines else self._style

    def body(self, layout: Layout, scan: FileScan) -> Body:
        return Body(self, layout, scan) if self._holds_lines else _Cells(self, layout, scan)

    @cached_property
    def _style(self) -> TextStyle:
        """How the numbers are written that the sheet holds as text."""
        rows = self.rows[:_BLOCK]
        words = [[cell if isinstance(cell, str) else "" for cell in row] for row in rows]
        return style_of_numbers("\t", words)


@dataclass(frozen=True)
class _Cells(Body):
    """The rows of a sheet under its header."""

    source: _Sheet

    def columns(self) -> dict[int, NDArray[Any]]:
        rows = self.source.rows[self.layout.start : self.scan.stop - 1]
        numbered = [own for own in enumerate(rows, self.layout.start + 1) if self._is_data(*own)]
        dialect, columns = self.layout.dialect, {}
        for index, kind in enumerate(self.layout.kinds):
            cells = [row[index] if index < len(row) else "" for _, row in numbered]
            if kind == "text":
                columns[index] = np.array([_text(cell, dialect.decimal) for cell in cells], "O")
            elif kind != "skipped":
                values = (
                    cell
                    if type(cell) in _NUMBERS
                    else number_in(_text(cell, dialect.decimal), dialect, line)
                    for cell, (line, _) in zip(cells, numbered, strict=True)
                )
                columns[index] = np.fromiter(values, float, len(cells))
        return columns

    def _is_data(self, number: int, row: _Row) -> bool:
        return type(row[0]) in _NUMBERS or any(self._rows(number, [self.source.line(row)]))


def _require_bounded(archive: zipfile.ZipFile) -> None:
    """Check each part's sum and size. The library takes memory for empty cells too."""
    parts = [own for own in archive.infolist() if own.filename.endswith((".xml", ".rels"))]
    require_within(sum(own.file_size for own in parts), MAX_UNPACKED_BYTES, "bytes unpacked")
    cells = 0
    for part in parts:
        data, rows, letters = archive.read(part), 0, {b"A"}
        for cell in _CELL.finditer(data) if "worksheets/" in part.filename else ():
            letters.add(cell[1])
            rows = max(rows, int(cell[2]))
        last = max(letters, key=lambda own: (len(own), own))
        cells += rows * sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))
    require_within(cells, _MAX_CELLS, "cells, empty ones included")


def _text(cell: object, decimal: str) -> str:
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
