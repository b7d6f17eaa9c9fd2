"""Text in columns: ours, a spreadsheet's, a logic analyzer's, an oscilloscope's, a counter's."""

from pathlib import Path

from station.files.contents import SIMULATED, Contents
from station.files.options import Options
from station.files.table.channels import contents_of
from station.files.table.reader import read_table


def read(path: Path, options: Options) -> Contents:
    table = read_table(path)
    return contents_of(table, options, Contents("table", simulated=SIMULATED in table.preamble))
