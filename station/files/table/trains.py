"""Reads text that has one train of events a row, as a table with one event a row.

A row may begin with its channel's name or address. Otherwise the rows are numbered from 0.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.errors import InputError, warn
from station.files.columns import SECONDS, Column, Label, Table, is_whole
from station.files.table.reader import SIDEWAYS_RATIO, TextFile, require_number
from station.files.table.rounding import is_even
from station.files.table.settings import parse_settings
from station.files.table.text import TextStyle, quoted

# The Brain Modeling Toolkit's heading. A space follows each address, and commas divide its times.
_BMTK = re.compile(r"(?i)\s*gid\s+spike-times\s*")
_MIN_LONG_ROW = 8  # times; a table of samples is hardly this wide with every row in rising order


@dataclass(frozen=True)
class _Row:
    """One line of the file.

    Attributes:
        line: Its number, from 1.
        first: Its first cell, as it was written.
        is_named: Whether that cell is a name, and so is not among the numbers.
        numbers: Its times, perhaps after an address, and without any padding at the end.
    """

    line: int
    first: str
    is_named: bool
    numbers: Floats


def read_trains(source: TextFile) -> Table | None:
    """Return the events of a file that has a train a row, or None for any other file."""
    head = source.head
    is_bmtk = bool(head and _BMTK.fullmatch(head[0]))
    if is_bmtk:
        style, start = TextStyle(",", ".", "decimals"), 1
    else:
        style = source.style()
        start = next((i for i, line in enumerate(head) if _holds_times(line, style)), len(head))
        if not _head_shows_trains(head, start, style):
            return None

    rows: list[_Row] = []
    positions = []  # of each row, among the rows and the empty lines
    empty_count = 0
    for number, line in islice(source.lines(), start, None):
        if is_bmtk:
            line = re.sub(r"\s+", ",", line.strip(), count=1)
        if style.is_row(line):
            positions.append(len(rows) + empty_count)
            rows.append(_parse_row(number, line, style))
        elif not line.strip(' ,;\t"'):
            empty_count += 1
    if not rows:
        return None

    addresses, trains = _addresses_and_trains(rows, positions, is_bmtk)
    counts = [len(train) for train in trains]
    if not any(counts):
        raise InputError("It holds no events. Capture or export it again.")
    header = head[:start]
    columns = [
        Column(_time_label(header, style, is_bmtk), np.concatenate(trains)),
        Column(Label.parse("channel"), np.repeat(addresses, counts)),
    ]
    lines = np.repeat([row.line for row in rows], counts)
    settings = parse_settings(header, style)
    return Table(columns, lambda row: f"line {lines[row]}", settings, "\n".join(header))


def _addresses_and_trains(
    rows: list[_Row], positions: list[int], is_bmtk: bool
) -> tuple[list[int] | list[str], list[Floats]]:
    """Return (each row's address, each row's times).

    The address is the row's name, or else its first number, or else its position in the file.
    """
    trains = [row.numbers for row in rows]
    named = [row for row in rows if row.is_named]
    if len(named) == len(rows):
        return [row.first for row in rows], trains
    if named:
        raise InputError(
            f"Line {named[0].line} starts with {quoted(named[0].first)}, and others with a number. "
            "Mend it, or start every row with its name."
        )
    if is_bmtk or start_with_addresses(trains, [row.first for row in rows]):
        return [int(numbers[0]) for numbers in trains], [numbers[1:] for numbers in trains]
    # An empty line is a channel that never fired, unless one follows every row.
    if set(np.diff(positions)) == {2}:
        return list(range(len(rows))), trains
    for index, row in enumerate(rows):
        if positions[index] != index:
            warn(
                f"The empty line above line {row.line} counts as a channel that never fired. "
                "Remove the line if it stands for no channel."
            )
            break
    return positions, trains


def _time_label(above: list[str], style: TextStyle, is_bmtk: bool) -> Label:
    """Return the label of the times, with the unit that a line above them states."""
    labels = (Label.parse(cell) for line in above for cell in style.cells(line.lstrip("#% ")))
    stated = (Label("time", "time", label.unit) for label in labels if label.unit in SECONDS)
    return next(stated, Label.parse("time_ms" if is_bmtk else "time"))


def _holds_times(line: str, style: TextStyle) -> bool:
    """Tell whether a line is numbers, perhaps after a name. A setting has one number at most."""
    if not style.is_row(line):
        return False
    cells = style.cells(line[:1000])[:3]
    return style.is_number_or_date(cells[0]) or (
        len(cells) == 3 and all(map(style.is_number_or_date, cells[1:]))
    )


def _parse_row(number: int, line: str, style: TextStyle) -> _Row:
    cells = style.cells(line.rstrip(",;\t "))
    is_named = style.number(cells[0]) is None
    number_cells = cells[1:] if is_named else cells
    numbers = np.array([require_number(cell, style, number) for cell in number_cells])
    # Short rows may be padded.
    length = np.flatnonzero(~np.isnan(numbers)).max(initial=-1) + 1
    return _Row(number, cells[0], is_named, numbers[:length])


def _rising_rows(head: list[str], start: int, style: TextStyle) -> list[_Row]:
    """Return the rows of the head if each could be a train, and otherwise none."""
    rows = []
    for number, line in enumerate(head[start:], start + 1):
        if not style.is_row(line):
            continue
        try:
            row = _parse_row(number, line, style)
        except InputError:
            return []
        # The first number may be an address, so it need not be in order.
        if not (row.numbers[2:] >= row.numbers[1:-1]).all():
            return []
        # Rows headed as times or as values are columns that lie on their side.
        if row.is_named and Label.parse(row.first).meaning:
            return []
        rows.append(row)
    return rows


def _head_shows_trains(head: list[str], start: int, style: TextStyle) -> bool:
    """Tell trains from a table, by their rising numbers and their unequal lengths."""
    rows = _rising_rows(head, start, style)
    lengths = [len(row.numbers) for row in rows]
    if len(rows) < 2 or max(lengths) < 3:
        return False
    above = [style.cells(line) for line in head[:start] if style.is_row(line)]
    if above and sum(map(bool, above[-1])) >= max(lengths):  # every column has a heading
        return False
    if max(lengths) > SIDEWAYS_RATIO * len(rows):
        return len(set(lengths)) > 1 or are_trains([row.numbers for row in rows])
    firsts = [row.numbers[0] for row in rows if len(row.numbers)]
    if firsts != sorted(firsts):  # so they are no table's times
        if len(set(lengths)) > 2:
            return True
        if len(set(lengths)) == 1 and lengths[0] >= _MIN_LONG_ROW:
            # Signals that lie one above the other keep to their own ranges.
            matrix = np.array([row.numbers for row in rows])
            return bool(np.all(matrix.max(axis=0)[:-1] > matrix.min(axis=0)[1:]))
    if all(upper >= lower for upper, lower in pairwise(lengths)) and len(rows) > max(lengths):
        return False  # columns that end early
    # A table's first and last line may be cut short, and a narrow table may have rows of two
    # lengths.
    lengths_in_a_table = 1 if max(lengths) >= _MIN_LONG_ROW else 2
    return len(set(lengths[1:-1])) > lengths_in_a_table


def are_trains(rows: list[Floats] | Floats) -> bool:
    """Tell whether long rows of one length are trains, and not times and their signals."""
    rows = [row[1:] for row in rows]  # the first may be an address
    if len(rows) < 3 or not all(np.all(np.diff(row) > 0) for row in rows):
        return False
    overlap_in_time = max(row[0] for row in rows) < min(row[-1] for row in rows)
    return overlap_in_time and not is_even(rows[0])


def start_with_addresses(rows: Sequence[Floats], first_cells: list[str] | None = None) -> bool:
    """Tell whether the first number of each row is its channel's address, and not a time.

    The first numbers must be whole, and all different. They are then addresses if one is greater
    than the time after it, or if other numbers in the rows have decimals.

    For a text file, ``first_cells`` are those numbers as they were written, which shows more:
    ``3.0`` is written like a time, and plain digits that count up row by row are addresses.
    """
    firsts = np.array([row[0] for row in rows if len(row)])
    if len(set(firsts)) < len(rows) or not is_whole(firsts):
        return False
    if any(len(row) > 1 and row[0] > row[1] for row in rows):
        return True
    if first_cells is not None:
        if not all(cell.isdecimal() for cell in first_cells):
            return False
        if np.all(np.diff(firsts) == 1):
            return True
    return not all(is_whole(row) for row in rows)
