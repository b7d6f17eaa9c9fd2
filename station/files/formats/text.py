"""Text in columns: a maker's file is read by its header, and any other as a plain table."""

import re
from pathlib import Path

from firmware_interface.support.errors import InputError
from station.files.columns import Table
from station.files.contents import Contents
from station.files.formats.maker_file import MakerFile
from station.files.formats.makers import MAKERS
from station.files.options import Options
from station.files.table.channels import add_table
from station.files.table.reader import TextFile, read_table
from station.files.table.trains import read_trains

_SEARCHED_CHARACTERS = 1 << 18  # at the start of a file, in which a maker's mark is looked for


def read(path: Path, options: Options) -> Contents:
    return contents_of_text(TextFile(path), options)


def contents_of_text(source: TextFile, options: Options) -> Contents:
    """Return the channels in the lines of a text file, or in the rows of a workbook's sheet."""
    head = _without_quotes_or_padding(source.head)
    table = None
    for maker in MAKERS:
        mark = re.search(maker.mark, head, re.IGNORECASE | re.MULTILINE)
        if mark is None:
            continue
        if maker.refusal:
            raise InputError(maker.refusal)
        if maker.names_key:
            options.refuse(f"a {maker.name}", "intervals")
            style = source.style(delimiter=mark[1] if mark.groups() else None)
            mark_line = head.count("\n", 0, mark.end())
            return MakerFile(source, maker, mark_line, style, options).contents()
        table = table or read_table(source)
        if table.columns and (mended := maker.mend_table(table, options)):
            return add_table(mended, options, Contents(maker.name))
    table = table or read_trains(source) or _with_nest_headings(read_table(source), source.path)
    return add_table(table, options, Contents("table", simulated=table.is_simulated))


def _without_quotes_or_padding(lines: list[str]) -> str:
    """Join lines into the text that the marks are written for, however a spreadsheet saved them."""
    squeezed = (" ".join(filter(None, line.replace('"', "").split(" "))) for line in lines)
    return re.sub(r" ?([,;\t]) ?", r"\1", "\n".join(squeezed)[:_SEARCHED_CHARACTERS])


def _with_nest_headings(table: Table, path: Path) -> Table:
    """Head the two columns of NEST's .gdf, which only the name's ending identifies."""
    names = [column.label.name for column in table.columns]
    if path.suffix.lower() == ".gdf" and names == ["", ""]:
        return table.with_labels(["sender", "time"])
    return table
