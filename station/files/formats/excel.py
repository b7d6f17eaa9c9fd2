"""Excel's .xlsx, by calamine. A sheet is read as the text that Excel would save."""

import datetime
import re
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

from python_calamine import CalamineWorkbook

from firmware_interface.support.errors import InputError, warn
from station.files.contents import MAX_UNPACKED_BYTES, Contents, require_within
from station.files.formats import text
from station.files.formats.binary import library_errors
from station.files.options import Options, listing

_MAX_CELLS = 30_000_000
_CELL = re.compile(rb"""\br=["']([A-Z]{1,7})(\d{1,12})["']""")


def read(path: Path, archive: zipfile.ZipFile, options: Options) -> Contents:
    _require_bounded(archive)
    with library_errors("an Excel workbook"), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=False) for name in book.sheet_names
        }
    filled = [name for name, sheet in sheets.items() if sheet.height]
    errors = []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder) / "sheet"
        for name in filled:
            with library_errors("an Excel workbook"):
                rows = sheets[name].to_python(skip_empty_area=False)
            # A sheet that starts in a later column has no empty cells in front of its times.
            left = min(
                next((i for i, cell in enumerate(row) if cell != ""), len(row)) for row in rows
            )
            with scratch.open("w", encoding="utf-8") as saved:
                saved.writelines("\t".join(map(_text, row[left:])) + "\n" for row in rows)
            try:
                contents = text.read(scratch, options)
            except InputError as error:
                errors.append(f"In the sheet {name!r}: {error}")
                continue
            if len(filled) > 1:
                warn(f"Of the sheets {listing(filled)}, only {name!r} is read.")
            return replace(contents, format=f"Excel sheet {name!r}, {contents.format}")
    raise InputError(
        errors[0] if errors else "It is an Excel workbook with no data. Save it again."
    )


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


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, datetime.time):
        return f"1970-01-01 {cell}"
    if isinstance(cell, bool):
        return str(int(cell))
    return " ".join(cell.split()) if isinstance(cell, str) else str(cell)
