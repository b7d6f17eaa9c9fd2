"""Text with one train of events a row, as a table with one event a row.

A row may begin with its channel's name or address. Otherwise the rows are numbered from 0.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.errors import InputError, warn
from station.files.columns import SECONDS, Column, Label, Table, is_whole
from station.files.settings import parse_settings
from station.files.table.reader import ACROSS, TextFile, number_in
from station.files.table.rounding import is_even
from station.files.table.text import TextStyle, quoted

# The Brain Modeling Toolkit's heading. A space follows each address, and commas part its times.
_BMTK = re.compile(r"(?i)\s*gid\s+spike-times\s*")
_LONG = 8  # times; a table of samples is hardly this wide with every row in rising order


@dataclass(frozen=True)
class _Row:
    """The numbers of a line, and its first cell as it was written."""

    line: int
    first: str
    is_named: bool
    numbers: Floats


def read_trains(source: TextFile) -> Table | None:
    """Return the events of a file that has a train a row, or None for any other file."""
    head = source.head
    is_bmtk = bool(head and _BMTK.fullmatch(head[0]))
    dialect = TextStyle(",", ".", "decimals") if is_bmtk else source.dialect()
    start = next((n for n, line in enumerate(head) if _holds_times(line, dialect)), len(head))
    start = 1 if is_bmtk else start
    if not (is_bmtk or _are_trains(head, start, dialect)):
        return None
    lines = ((n, line) for n, line in source.lines() if n > start)
    if is_bmtk:
        lines = ((n, re.sub(r"\s+", ",", line.strip(), count=1)) for n, line in lines)
    rows: list[_Row] = []
    places = []
    empty = 0
    for number, line in lines:
        if dialect.is_row(line):
            places.append(len(rows) + empty)
            rows.append(_row(number, line, dialect))
        elif not line.strip(' ,;\t"'):
            empty += 1
    if not rows:
        return None
    # An empty line is a channel that never fired, unless one follows every row.
    names: list[int] | list[str] = places if set(np.diff(places)) != {2} else [*range(len(rows))]
    trains = [row.numbers for row in rows]
    if all(row.is_named for row in rows):
        names = [row.first for row in rows]
    elif named := [row for row in rows if row.is_named]:
        raise InputError(
            f"Line {named[0].line} starts with {quoted(named[0].first)}, and others with a number. "
            "Mend it, or start every row with its name."
        )
    elif is_bmtk or _start_with_addresses(rows):
        names, trains = [int(row.numbers[0]) for row in rows], [own[1:] for own in trains]
    elif names[-1] != len(rows) - 1:
        row = rows[next(n for n, name in enumerate(names) if name != n)]
        warn(
            f"The empty line above line {row.line} counts as a channel that never fired. "
            "Remove it if it is none."
        )
    counts = [len(train) for train in trains]
    if not any(counts):
        raise InputError("It holds no events. Capture or export it again.")
    line_of = np.repeat([row.line for row in rows], counts)
    columns = [
        Column(_heading(head[:start], dialect, is_bmtk), np.concatenate(trains)),
        Column(Label.parse("channel"), np.repeat(names, counts)),
    ]
    settings, preamble = parse_settings(head[:start], dialect), "\n".join(head[:start])
    return Table(columns, lambda row: f"line {line_of[row]}", settings, preamble)


def _heading(above: list[str], dialect: TextStyle, is_bmtk: bool) -> Label:
    """Return the label of the times, with the unit that a line above them states."""
    labels = (Label.parse(cell) for line in above for cell in dialect.cells(line.lstrip("#% ")))
    stated = (Label("time", "time", own.unit) for own in labels if own.unit in SECONDS)
    return next(stated, Label.parse("time_ms" if is_bmtk else "time"))


def _holds_times(line: str, dialect: TextStyle) -> bool:
    """Tell whether a line is numbers, perhaps after a name. A setting has one number at most."""
    if not dialect.is_row(line):
        return False
    cells = dialect.cells(line[:1000])[:3]
    return dialect.is_datum(cells[0]) or (len(cells) == 3 and all(map(dialect.is_datum, cells[1:])))


def _row(number: int, line: str, dialect: TextStyle) -> _Row:
    cells = dialect.cells(line.rstrip(",;\t "))
    is_named = dialect.number(cells[0]) is None
    numbers = np.array([number_in(cell, dialect, number) for cell in cells[is_named:]])
    # Short rows may be padded.
    length = np.flatnonzero(~np.isnan(numbers)).max(initial=-1) + 1
    return _Row(number, cells[0], is_named, numbers[:length])


def _rising_rows(head: list[str], start: int, dialect: TextStyle) -> Iterator[_Row | None]:
    """Yield each row whose numbers rise after the first, and None for any other."""
    for number, line in enumerate(head[start:], start + 1):
        if dialect.is_row(line):
            try:
                row = _row(number, line, dialect)
            except InputError:
                yield None
            else:
                yield row if (row.numbers[2:] >= row.numbers[1:-1]).all() else None


def _are_trains(head: list[str], start: int, dialect: TextStyle) -> bool:
    """Tell trains from a table, by their rising numbers and their unequal lengths."""
    rows = []
    for row in _rising_rows(head, start, dialect):
        # Rows headed as times or as values are columns that lie on their side.
        if row is None or (row.is_named and Label.parse(row.first).meaning):
            return False
        rows.append(row)
    lengths = [len(row.numbers) for row in rows]
    if len(rows) < 2 or max(lengths) < 3:
        return False
    above = [dialect.cells(line) for line in head[:start] if dialect.is_row(line)]
    if above and sum(map(bool, above[-1])) >= max(lengths):  # every column has a heading
        return False
    if max(lengths) > ACROSS * len(rows):
        return len(set(lengths)) > 1 or are_trains([row.numbers for row in rows])
    firsts = [row.numbers[0] for row in rows if len(row.numbers)]
    if firsts != sorted(firsts):  # so they are no table's times
        if len(set(lengths)) > 2:
            return True
        if len(set(lengths)) == 1 and lengths[0] >= _LONG:
            # Signals that lie one above the other keep to their own ranges.
            matrix = np.array([row.numbers for row in rows])
            return bool(np.all(matrix.max(axis=0)[:-1] > matrix.min(axis=0)[1:]))
    if all(upper >= lower for upper, lower in pairwise(lengths)) and len(rows) > max(lengths):
        return False  # columns that end early
    # A table's first and last line may be cut short.
    return len(set(lengths[1:-1])) > (1 if max(lengths) >= _LONG else 2)


def are_trains(rows: list[Floats] | Floats) -> bool:
    """Tell whether long rows of one length are trains, and not times and their signals."""
    rows = [row[1:] for row in rows]  # the first may be an address
    if len(rows) < 3 or not all(np.all(np.diff(row) > 0) for row in rows):
        return False
    return max(row[0] for row in rows) < min(row[-1] for row in rows) and not is_even(rows[0])


def _start_with_addresses(rows: list[_Row]) -> bool:
    """Tell whether the first number of each row is its channel's, and no time."""
    firsts = np.array([row.numbers[0] for row in rows if len(row.numbers)])
    if len(set(firsts)) < len(rows) or not is_whole(firsts):
        return False
    is_no_time = any(len(row.numbers) > 1 and row.numbers[0] > row.numbers[1] for row in rows)
    has_decimals = not all(is_whole(row.numbers) for row in rows)
    are_plain = all(row.first.isdecimal() for row in rows)
    return is_no_time or (are_plain and (has_decimals or bool(np.all(np.diff(firsts) == 1))))
