"""Finds where a table's data start and what its columns are called, from its first lines.

The last of those lines are surely data, and show what a row looks like. The data start at the first
line that looks the same. The one or two rows above that are the names and the units, and anything
higher up is a title or a setting.

Those first lines are the file's *head*. Here lines count from 0, as indices of the head.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from firmware_interface.support.errors import InputError, warn
from station.files.columns import EVENT_MEANINGS, SECONDS, VOLTS, Label, known_unit, normalized
from station.files.contents import MAX_COLUMNS, MAX_PREAMBLE_LINES, require_at_most
from station.files.table.addresses import may_head_addresses
from station.files.table.fragments import is_cut_at_start
from station.files.table.settings import parse_settings
from station.files.table.text import ISO_DATE, STEP_HEADING, TextStyle, has_unit, quoted

_JUDGED_ROWS = 200  # rows that decide what each column holds
# A cell that is a setting or a clock, and so no heading and no damaged number.
_SETTING = re.compile(r":$|^[^(\[]*[,;:=] ?-?\d")  # as in "Data:", "dt = 2 us" or "12:30:05"
# A number among words, unlike those in "v1.2", "Time (0.1 ms)" and "Channel 4".
_AMONG_WORDS = re.compile(r"[^\d(\[]*?(?<![\w.])(-?\d+[.,]\d+(?:[eE][+-]?\d+)?|-?\d{3,})\D*")
# What may divide headings that have spaces in them. The first to give the right number counts.
_HEADING_SEPARATORS = (
    r"\s{2,}|\t",  # a wide space
    r"\s+(?![(\[\s])",  # any space that is not in front of a unit in brackets
    r"(?<=[)\]])\s+",  # only a space after a unit in brackets
    r"$^",  # nothing, so the line is one heading
)


@dataclass(frozen=True)
class Layout:
    """The shape of a table.

    Attributes:
        style: The delimiter and the decimal mark.
        start: How many lines stand above the first row of data.
        width: How many cells a usual row has, empty ones at its end included.
        labels: One for each column, with an empty name where there is no heading.
        kinds: For each column "number", "text", "empty" (in the first rows) or "skipped".
        headings: The lines of names and units, which printed listings repeat on each page.
        settings: What the lines above the data state, as in `Table.settings`.
    """

    style: TextStyle
    start: int
    width: int
    labels: list[Label]
    kinds: list[str]
    headings: set[str]
    settings: dict[str, list[str]] = field(default_factory=dict)


class _Headings(NamedTuple):
    """The indices of the lines that head the columns, and their cells. Any may be empty."""

    lines: list[int]
    names: list[str]
    units: list[str]


_Rows = dict[int, list[str]]  # the cells of each row, by the index of its line


def find_layout(head: list[str], style: TextStyle, may_be_cut: bool) -> Layout:
    """Return the layout of a file from its first lines.

    ``may_be_cut`` says that the file may begin within a line, as a terminal's log does.
    """
    rows = _rows_of(head, style, may_be_cut)
    numeric = [cells for cells in rows.values() if any(map(style.is_number_or_date, cells))]
    if not numeric:
        raise _no_numbers_error(head)
    number_first = [cells for cells in numeric if style.is_number_or_date(cells[0])]
    last_rows = (number_first or numeric)[-_JUDGED_ROWS:]
    # Of widths that are equally common, the later one counts.
    [(width, _)] = Counter(map(len, reversed(last_rows))).most_common(1)
    require_at_most(width, MAX_COLUMNS, "columns")
    usual_row = last_rows[-1]
    # The first column that holds numbers. Words or empty cells may stand in front of it.
    number_column = min(i for i, cell in enumerate(usual_row) if style.is_number_or_date(cell))

    start = _first_data_row(rows, style, number_column, usual_row)
    if width == 1:
        start = _first_of_one_column(rows, start, style)
    _require_clear_first_row(head, rows, start, style)
    above = _header_rows(rows, start, style, number_column, width)
    heading_lines, names, units = _find_headings(head, above, style, number_column, width)
    if heading_lines:
        # Damaged rows right under the headings are data too, and are refused by their line.
        start = min((index for index in rows if index > heading_lines[-1]), default=start)

    settings = parse_settings(head[:start], style)
    # Rigol continues its rows of names and units with the time base.
    settings |= {normalized(name): [unit] for name, unit in zip(names, units, strict=False) if unit}
    if units and not names:
        names = ["", *settings.get("source", [])]
    data = _data_rows(rows, start)
    heading_count = max(len(names), len(units))
    if heading_lines and style.delimiter == "," and all(any(row[heading_count:]) for row in data):
        raise InputError(
            f"Line {start + 1} has more cells than there are headings: {quoted(head[start])}. "
            "If its commas also mark decimals, save it with semicolons or decimal points."
        )
    column_count = min(max(width, len(names)), MAX_COLUMNS)
    labels = [Label.parse(cell_at(names, i), cell_at(units, i)) for i in range(column_count)]
    if cell_at(units, number_column).lower() == "sequence":  # Rigol's word for a sample's number
        labels[number_column] = Label.parse("Sequence")
    kinds = [column_kind(data, index, label, style) for index, label in enumerate(labels)]
    headings = {head[index].strip() for index in heading_lines}
    return Layout(style, start, width, labels, kinds, headings, settings)


def _rows_of(head: list[str], style: TextStyle, may_be_cut: bool) -> _Rows:
    """Return the rows among a file's first lines, without a first one that was cut short."""
    rows = {
        index: style.cells(line)
        for index, line in enumerate(head)
        if style.is_row(line) and not STEP_HEADING.match(line)
    }
    if rows and may_be_cut:
        first, *following = [head[index] for index in rows][:_JUDGED_ROWS]
        if is_cut_at_start(first, following, style):
            warn(f"The log starts within a line, so {quoted(first)} is left out.")
            del rows[min(rows)]
    return rows


def _data_rows(rows: _Rows, start: int) -> list[list[str]]:
    return [cells for index, cells in rows.items() if index >= start][:_JUDGED_ROWS]


def _no_numbers_error(head: list[str]) -> InputError:
    text = [line.strip() for line in head if TextStyle(",").is_row(line)]
    if not text:
        return InputError("It holds no data. Capture or export it again.")
    if len(text) == 1:
        return InputError(f"It has no data under {quoted(text[0])}. Capture or export it again.")
    return InputError(
        f"It has no rows of numbers within {MAX_PREAMBLE_LINES:,} lines, only text such as "
        f"{quoted(text[-1])}. Name a file of event times or samples."
    )


def _first_data_row(rows: _Rows, style: TextStyle, number_column: int, usual_row: list[str]) -> int:
    """Return the index of the first line that looks like ``usual_row``."""

    def has_number(cells: list[str]) -> bool:
        return style.is_number_or_date(cell_at(cells, number_column))

    # A line with words in front of its number is a setting, unless the data have words there too.
    has_words_in_front = any(usual_row[:number_column])
    candidates = [
        index
        for index, cells in rows.items()
        if has_number(cells) and (has_words_in_front or not any(cells[:number_column]))
    ]
    next_row = {index: rows[following] for index, following in pairwise(rows)}
    for index in candidates:
        # A title may be a number, and then it is narrower than the data and has words under it.
        is_narrow = _filled_count(rows[index]) < _filled_count(usual_row)
        if not is_narrow or has_number(next_row.get(index, usual_row)):
            return index
    return candidates[0]


def _first_of_one_column(rows: _Rows, start: int, style: TextStyle) -> int:
    """Return where a single column's data start, with any missing or spoiled cells above them.

    Such a cell would otherwise pass for a heading. A *spoiled* cell has words around its number.
    """
    above = [index for index in rows if index < start]
    while above:
        cell = " ".join(rows[above[-1]])
        # X and Z are unknown levels, but also headings, and a dash may be the row of units.
        is_missing = len(cell) > 1 and (style.number(cell) is not None or cell.startswith("#"))
        is_headed = len(above) > 1 and Label.parse(rows[above[-2]][0]).meaning
        is_spoiled = is_headed and re.search(r"\d[.,]\d", cell) and not _SETTING.search(cell)
        if not (is_missing or is_spoiled):
            break
        start = above.pop()
    return start


def _require_clear_first_row(head: list[str], rows: _Rows, start: int, style: TextStyle) -> None:
    """Refuse a line that may be either the heading or the first row of the data."""
    above = [index for index in rows if index < start]
    data = _data_rows(rows, start)
    if above and _is_spoiled_row(rows[above[-1]], data, style):
        raise InputError(
            f"Line {above[-1] + 1} has {quoted(head[above[-1]])}, which may be a heading or the "
            "first row. Write plain numbers there, or a heading such as time_s."
        )
    if not above and _numbers_the_columns(data[0], data[1:], style):
        raise InputError(
            f"Line {start + 1} has {quoted(head[start])}, which may be the first row, or the "
            "columns' numbers as pandas writes them. Put a heading such as time_s,value above it "
            "or in its place."
        )


def _is_spoiled_row(cells: list[str], data: list[list[str]], style: TextStyle) -> bool:
    """Tell whether a line would be the row before ``data``, but for words around its first number.

    An example is ``about 0.1`` above 0.2 and 0.3.
    """
    first_cell_parts = len(cells) - len(data[0]) + 1  # spaces may have divided the first cell
    first_cell = " ".join(cells[:first_cell_parts])
    if first_cell_parts <= 0 or _SETTING.search(first_cell):
        return False
    match = _AMONG_WORDS.fullmatch(first_cell)
    value = style.number(match[1]) if match else None
    column = _first_column(data, style)
    if value is None or not column:
        return False
    if not all(map(style.is_number_or_date, cells[first_cell_parts:])):
        return False
    # The number must fit in with those under it, and come before them if they rise.
    low, high = min(column), max(column)
    highest_fitting = low if column == sorted(column) else high + (high - low)
    return low - (high - low) <= value <= highest_fitting


def _numbers_the_columns(cells: list[str], data: list[list[str]], style: TextStyle) -> bool:
    """Tell whether a line is 0, 1, 2 and so on above rows of decimals, as pandas may write it."""
    if len(cells) < 2 or cells != [str(number) for number in range(len(cells))]:
        return False
    if not all(re.search(r"\d[.,e]", cell) for row in data for cell in row):
        return False
    if len(cells) > 2:
        return True
    # "0,1" is a likely first row too, unless the times under it rise and 0 is out of step.
    column = _first_column(data, style)
    steps = [later - earlier for earlier, later in pairwise(column)]
    if len(steps) < 2 or min(steps) <= 0:
        return False
    return not 0 < column[0] <= 2 * max(steps)


def _first_column(data: list[list[str]], style: TextStyle) -> list[float]:
    numbers = (style.number(row[0]) for row in data if style.is_number_or_date(row[0]))
    return [number for number in numbers if number is not None]


def _header_rows(
    rows: _Rows, start: int, style: TextStyle, number_column: int, width: int
) -> list[int]:
    """Return the indices of the rows above the data, where the headings are to be looked for.

    Rows under a full line of headings that lack only their first number are damaged data, and are
    left out.
    """
    above = [index for index in rows if index < start]
    for position in reversed(range(len(above))):
        cells = rows[above[position]]
        if len(cells) != width or width < 2:
            break
        if all(cells) and not any(map(style.is_number_or_date, cells)):
            return above[: position + 1]  # this row has the headings
        is_heading = Label.parse(cell_at(cells, number_column)).meaning
        others = cells[:number_column] + cells[number_column + 1 :]
        if is_heading or not all(map(style.is_number_or_date, others)):
            break
    return above


def _find_headings(
    head: list[str], above: list[int], style: TextStyle, number_column: int, width: int
) -> _Headings:
    """Return the names and the units in the last of the rows ``above`` the data."""
    if not above:
        return _Headings([], _commented_names(head, style, width), [])
    lines = above[-3:]
    cells = {index: _heading_cells(head[index], style, width) for index in lines}
    # A damaged first row, under a heading of times, must not pass for the headings.
    if len(lines) > 1 and _starts_with_time(cells[lines[-2]], number_column):
        last = cells[lines[-1]]
        if not (_is_row_of_units(last, number_column) or _starts_with_time(last, number_column)):
            lines.pop()
    last = cells[lines[-1]]
    if _SETTING.search(cell_at(last, 0)) and not any(last[1:]):
        return _Headings([], [], [])

    if not _is_row_of_units(last, number_column):
        if _may_be_names(last, width):
            return _Headings(lines[-1:], last, [])
        return _Headings([], _commented_names(head, style, width), [])
    if len(lines) > 1:
        names = cells[lines[-2]]
        # Among three or more lines of header, the one above the units may be a mere setting.
        is_bracketed = cell_at(last, number_column).startswith(("(", "["))
        looks_like_names = not names[0] or Label.parse(names[0]).meaning
        is_no_setting = is_bracketed or looks_like_names or len(lines) == 2
        if is_no_setting and len(names) >= _filled_count(last):
            return _Headings(lines[-2:], names, last)
    if all(known_unit(cell) or normalized(cell) in ("", "value") for cell in last):
        return _Headings(lines[-1:], [], last)
    return _Headings(lines[-1:], last, [])


def _may_be_names(cells: list[str], width: int) -> bool:
    """Tell whether a row of words heads ``width`` columns, and is not a title."""
    first = Label.parse(cells[0])
    if first.unit in SECONDS:  # a unit is never passed over
        return True
    is_lone_word = len(cells) <= 1 and width != 1 and not first.meaning
    return len(cells) >= width - 1 and not is_lone_word


def _heading_cells(line: str, style: TextStyle, width: int) -> list[str]:
    """Split a line into about ``width`` headings, even if it is not divided as the data are."""
    cells, words = style.cells(line), line.split()
    has_word_for_each = 1 < width - 1 <= len(words) <= width
    if len(cells) == 1 and has_word_for_each and Label.parse(words[0]).meaning:
        return words  # spaces between the names, and tabs between the numbers
    if style.delimiter is None and len(cells) > width:
        # Spaces divide the numbers, and stand inside the names too.
        squeezed = re.sub(r"\s{3,}", "  ", line.strip())
        for separator in _HEADING_SEPARATORS:
            parts = re.split(separator, squeezed)
            if len(parts) == width:
                return [part.strip('"') for part in parts]
    return cells


def _commented_names(head: list[str], style: TextStyle, width: int) -> list[str]:
    """Return the names in a comment above the first row, where ``numpy.savetxt`` puts them."""
    first_row = next(index for index, line in enumerate(head) if style.is_row(line))
    for line in reversed(head[:first_row]):
        cells = _heading_cells(line.lstrip("#%;/ "), style, width)
        first = Label.parse(cell_at(cells, 0))
        is_heading = first.meaning or (width > 1 and may_head_addresses(first))
        if len(cells) == width and is_heading and ":" not in line:
            return cells
        # The names may have commas between them, though the numbers have spaces.
        cells = line[1:].split(",")
        if width > 1 and style.delimiter is None and len(cells) == width:
            return cells if Label.parse(cells[0]).meaning else []
    return []


def _starts_with_time(cells: list[str], number_column: int) -> bool:
    heads_time = Label.parse(cell_at(cells, number_column)).meaning == "time"
    return heads_time and not any(map(_SETTING.search, cells))


def _is_row_of_units(cells: list[str], number_column: int) -> bool:
    """Tell whether a row starts with the unit of an X axis, or has nothing but units."""
    x_units = {known_unit(cells[0]), known_unit(cell_at(cells, number_column))}
    if x_units & {*SECONDS, "hz"} or cells[0].lower() == "sequence":
        return True
    return all(known_unit(cell) or re.fullmatch(r"[(\[].*[)\]]|-", cell) for cell in cells if cell)


def column_kind(rows: list[list[str]], index: int, label: Label, style: TextStyle) -> str:
    """Return "number", "text" or "empty" for the column ``index``, by its first ``rows``."""
    cells = [cell_at(row, index) for row in rows]
    if any(map(ISO_DATE.fullmatch, cells)):
        return "text"
    numbers = sum(map(style.is_number_or_date, cells))
    words = sum(style.number(cell) is None for cell in cells)
    is_headed_as_signal = label.unit in VOLTS and any(re.search(r"\d", cell) for cell in cells)
    has_units = 2 * sum(map(has_unit, cells)) > len(cells)
    if is_headed_as_signal or (has_units and label.meaning not in ("time", *EVENT_MEANINGS)):
        return "number"  # so its bad cells are refused by line, and not passed over as remarks
    if words > numbers:
        return "text"
    return "number" if any(cells) else "empty"


def cell_at(cells: list[str], index: int) -> str:
    """Return a row's cell, or "" if the row is too short."""
    return cells[index] if index < len(cells) else ""


def _filled_count(cells: list[str]) -> int:
    return len([cell for cell in cells if cell])
