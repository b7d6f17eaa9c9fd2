"""Where a table's data start and what its columns are called, from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from firmware_interface.support.errors import InputError, warn
from station.files.columns import OF_EVENTS, SECONDS, VOLTS, Label, known_unit, plain
from station.files.contents import MAX_COLUMNS, MAX_PREAMBLE_LINES, require_within
from station.files.settings import parse_settings
from station.files.table.addresses import may_head_addresses
from station.files.table.fragments import is_cut_at_start
from station.files.table.text import STAMP, STEP, TextStyle, has_unit, quoted

_SAMPLE = 200  # rows that decide what each column holds
_SETTING = re.compile(r":$|^[^(\[]*[,;:=] ?-?\d")  # as in "Data:", "dt = 2 us" or "12:30:05"
# A number among words, unlike those in "v1.2", "Time (0.1 ms)" and "Channel 4".
_AMONG_WORDS = re.compile(r"[^\d(\[]*?(?<![\w.])(-?\d+[.,]\d+(?:[eE][+-]?\d+)?|-?\d{3,})\D*")


@dataclass(frozen=True)
class Layout:
    """The shape of a table.

    Attributes:
        start: How many lines stand above the first row of data.
        width: How many cells a usual row has, empty ones at its end included.
        labels: One for each column, with an empty name where there is no heading.
        kinds: For each column "number", "text", "empty" (so far) or "skipped".
        headings: The rows of names and units, which printed listings repeat on each page.
    """

    dialect: TextStyle
    start: int
    width: int
    labels: list[Label]
    kinds: list[str]
    headings: set[str]
    settings: dict[str, list[str]] = field(default_factory=dict)


def find_layout(head: list[str], dialect: TextStyle, is_log: bool) -> Layout:
    """The layout of the lines at the start of a file. A log may begin within a line."""
    rows = {index: dialect.cells(line) for index, line in enumerate(head) if dialect.is_row(line)}
    rows = {index: cells for index, cells in rows.items() if not STEP.match(head[index])}
    first, *following = [head[index] for index in rows][:_SAMPLE] or [""]
    if is_log and is_cut_at_start(first, following, dialect):
        warn(f"The log starts within a line, so {quoted(first)} is left out.")
        del rows[min(rows)]
    numeric = [cells for cells in rows.values() if any(map(dialect.is_datum, cells))]
    if not numeric:
        raise no_numbers(head)
    leading = [cells for cells in numeric if dialect.is_datum(cells[0])]
    sample = (leading or numeric)[-_SAMPLE:]
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    require_within(width, MAX_COLUMNS, "columns")
    lead = min(i for i, cell in enumerate(sample[-1]) if dialect.is_datum(cell))
    start = _first_data_row(rows, dialect, lead, sample[-1])

    if width == 1:
        start = _first_of_one_column(rows, start, dialect)
    _require_clear_first_row(head, rows, start, dialect)

    above = _without_damaged_rows(rows, start, dialect, lead, width)
    used, names, units = _headings(head, above, dialect, lead, width)
    start = min([index for index in rows if used and index > used[-1]], default=start)
    settings = parse_settings(head[:start], dialect)
    # Rigol continues its rows of names and units with the time base.
    settings |= {plain(name): [unit] for name, unit in zip(names, units, strict=False) if unit}
    if not names and units:
        names = ["", *settings.get("source", [])]
    data = [cells for index, cells in rows.items() if index >= start][:_SAMPLE]
    headed = max(len(names), len(units))
    if used and dialect.delimiter == "," and all(any(row[headed:]) for row in data):
        raise InputError(
            f"Line {start + 1} has more cells than there are headings: {quoted(head[start])}. "
            "If its commas also mark decimals, save it with semicolons or decimal points."
        )
    count = min(max(width, len(names)), MAX_COLUMNS)
    labels = [Label.parse(_cell(names, i), _cell(units, i)) for i in range(count)]
    if _cell(units, lead).lower() == "sequence":
        labels[lead] = Label.parse("Sequence")
    kinds = [kind_of(data, i, own, dialect) for i, own in enumerate(labels)]
    return Layout(dialect, start, width, labels, kinds, {head[i].strip() for i in used}, settings)


def no_numbers(head: list[str]) -> InputError:
    text = [line.strip() for line in head if TextStyle(",").is_row(line)]
    if not text:
        return InputError("It holds no data. Capture or export it again.")
    if len(text) == 1:
        return InputError(f"It has no data under {quoted(text[0])}. Capture or export it again.")
    return InputError(
        f"It has no rows of numbers within {MAX_PREAMBLE_LINES:,} lines, only text such as "
        f"{quoted(text[-1])}. Name a file of event times or samples."
    )


def _first_data_row(
    rows: dict[int, list[str]], dialect: TextStyle, lead: int, usual: list[str]
) -> int:
    candidates = [
        index
        for index, cells in rows.items()
        if dialect.is_datum(_cell(cells, lead)) and any(cells[:lead]) <= any(usual[:lead])
    ]
    following = dict(zip(rows, list(rows.values())[1:], strict=False))
    for index in candidates:
        # A title may be a number, and then it is narrower than the data and has words under it.
        narrow = sum(map(bool, rows[index])) < sum(map(bool, usual))
        if not (narrow and not dialect.is_datum(_cell(following.get(index, usual), lead))):
            return index
    return candidates[0]


def _first_of_one_column(rows: dict[int, list[str]], start: int, dialect: TextStyle) -> int:
    """Move the start above missing or spoiled first cells, which would pass for a heading."""
    above = [index for index in rows if index < start]
    while above:
        cell = " ".join(rows[above[-1]])
        # X and Z are unknown levels, but also headings, and a dash may be the row of units.
        is_missing = len(cell) > 1 and (dialect.number(cell) is not None or cell.startswith("#"))
        is_headed = len(above) > 1 and Label.parse(rows[above[-2]][0]).meaning
        is_spoiled = is_headed and re.search(r"\d[.,]\d", cell) and not _SETTING.search(cell)
        if not (is_missing or is_spoiled):
            break
        start = above.pop()
    return start


def _require_clear_first_row(
    head: list[str], rows: dict[int, list[str]], start: int, dialect: TextStyle
) -> None:
    """Refuse a line that may be either the heading or the first row of the data."""
    above = [index for index in rows if index < start]
    data = [cells for index, cells in rows.items() if index >= start][:_SAMPLE]
    if above and _is_spoiled_row(rows[above[-1]], data, dialect):
        raise InputError(
            f"Line {above[-1] + 1} has {quoted(head[above[-1]])}, which may be a heading or the "
            "first row. Write plain numbers there, or a heading such as time_s."
        )
    if not above and _numbers_the_columns(data[0], data[1:], dialect):
        raise InputError(
            f"Line {start + 1} has {quoted(head[start])}, which may be the first row, or the "
            "columns' numbers as pandas writes them. Put a heading such as time_s,value above it "
            "or in its place."
        )


def _is_spoiled_row(cells: list[str], data: list[list[str]], dialect: TextStyle) -> bool:
    """Whether a line would be the row before ``data``, but for words beside its first number."""
    split = len(cells) - len(data[0]) + 1  # spaces may have divided the first cell
    first, column = " ".join(cells[:split]), _first_column(data, dialect)
    found = None if _SETTING.search(first) else _AMONG_WORDS.fullmatch(first)
    value = dialect.number(found[1]) if found and split > 0 else None
    if value is None or not column or not all(map(dialect.is_datum, cells[split:])):
        return False
    low, high = min(column), max(column)
    if column == sorted(column):
        return low - (high - low) <= value <= low
    return low - (high - low) <= value <= high + (high - low)


def _numbers_the_columns(cells: list[str], data: list[list[str]], dialect: TextStyle) -> bool:
    """Whether a line is 0, 1, 2 and so on above rows of decimals, with which it is out of step."""
    if len(cells) < 2 or cells != [str(number) for number in range(len(cells))]:
        return False
    if not all(re.search(r"\d[.,e]", cell) for row in data for cell in row):
        return False
    column = _first_column(data, dialect)
    steps = [later - earlier for earlier, later in pairwise(column)]
    if len(steps) < 2 or min(steps) <= 0:
        return len(cells) > 2
    return len(cells) > 2 or not 0 < column[0] <= 2 * max(steps)


def _first_column(data: list[list[str]], dialect: TextStyle) -> list[float]:
    numbers = (dialect.number(row[0]) for row in data if dialect.is_datum(row[0]))
    return [number for number in numbers if number is not None]


def _without_damaged_rows(
    rows: dict[int, list[str]], start: int, dialect: TextStyle, lead: int, width: int
) -> list[int]:
    """The lines above the data, less those under a full header that lack only a first number."""
    above = [index for index in rows if index < start]
    for place in reversed(range(len(above))):
        cells = rows[above[place]]
        if len(cells) != width or width < 2:
            break
        if all(cells) and not any(map(dialect.is_datum, cells)):
            return above[: place + 1]
        others = cells[:lead] + cells[lead + 1 :]
        if Label.parse(_cell(cells, lead)).meaning or not all(map(dialect.is_datum, others)):
            break
    return above


def _headings(
    head: list[str], above: list[int], dialect: TextStyle, lead: int, width: int
) -> tuple[list[int], list[str], list[str]]:
    """The lines that head the columns, the names, and the units."""
    if not above:
        return [], _commented_names(head, dialect, width), []
    near = [(index, _heading_cells(head[index], dialect, width)) for index in above[-3:]]
    # A damaged first row must not pass for the header.
    if len(near) > 1 and _starts_with_time(near[-2][1], lead):
        last = near[-1][1]
        if not (_is_units(last, lead) or _starts_with_time(last, lead)):
            near.pop()
    index, last = near[-1]
    if _SETTING.search(_cell(last, 0)) and not any(last[1:]):
        return [], [], []
    if not _is_units(last, lead):
        fits = len(last) >= width - 1 and (
            len(last) > 1 or width == 1 or Label.parse(last[0]).meaning
        )
        fits = fits or Label.parse(last[0]).unit in SECONDS  # a unit is never passed over
        return ([index], last, []) if fits else ([], _commented_names(head, dialect, width), [])
    if len(near) > 1:
        first, names = near[-2]
        bracketed = _cell(last, lead).startswith(("(", "["))
        heads_time = not names[0] or Label.parse(names[0]).meaning
        if len(names) >= sum(map(bool, last)) and (bracketed or heads_time or len(near) == 2):
            return [first, index], names, last
    if all(known_unit(cell) or plain(cell) in ("", "value") for cell in last):
        return [index], [], last
    return [index], last, []


def _heading_cells(line: str, dialect: TextStyle, width: int) -> list[str]:
    cells, words = dialect.cells(line), line.split()
    if len(cells) == 1 < width - 1 <= len(words) <= width and Label.parse(words[0]).meaning:
        return words  # spaces between the names, and tabs between the numbers
    if dialect.delimiter is None and len(cells) > width:
        # Spaces divide the numbers, and stand inside the names too.
        for gap in (r"\s{2,}|\t", r"\s+(?![(\[\s])", r"(?<=[)\]])\s+", r"$^"):
            if len(parts := re.split(gap, re.sub(r"\s{3,}", "  ", line.strip()))) == width:
                return [part.strip('"') for part in parts]
    return cells


def _commented_names(head: list[str], dialect: TextStyle, width: int) -> list[str]:
    """Names in the last comment above the data, where ``numpy.savetxt`` puts them."""
    for line in reversed(head[: next(i for i, line in enumerate(head) if dialect.is_row(line))]):
        cells = _heading_cells(line.lstrip("#%;/ "), dialect, width)
        first = Label.parse(_cell(cells, 0))
        is_heading = first.meaning or (width > 1 and may_head_addresses(first))
        if len(cells) == width and is_heading and ":" not in line:
            return cells
        if width > 1 and dialect.delimiter is None and len(cells := line[1:].split(",")) == width:
            return cells if Label.parse(cells[0]).meaning else []
    return []


def _starts_with_time(cells: list[str], lead: int) -> bool:
    return Label.parse(_cell(cells, lead)).meaning == "time" and not any(
        map(_SETTING.search, cells)
    )


def _is_units(cells: list[str], lead: int) -> bool:
    first = _cell(cells, lead)
    if {known_unit(first), known_unit(cells[0])} & {*SECONDS, "hz"} or cells[
        0
    ].lower() == "sequence":
        return True
    filled = [cell for cell in cells if cell]
    return all(known_unit(cell) or re.fullmatch(r"[(\[].*[)\]]|-", cell) for cell in filled)


def kind_of(rows: list[list[str]], index: int, label: Label, dialect: TextStyle) -> str:
    """What a column holds, by its first rows."""
    cells = [_cell(row, index) for row in rows]
    if any(map(STAMP.fullmatch, cells)):
        return "text"
    numbers = sum(map(dialect.is_datum, cells))
    words = sum(dialect.number(cell) is None for cell in cells)
    is_headed_as_signal = label.unit in VOLTS and any(re.search(r"\d", cell) for cell in cells)
    has_units = 2 * sum(map(has_unit, cells)) > len(cells)
    if is_headed_as_signal or (has_units and label.meaning not in ("time", *OF_EVENTS)):
        return "number"  # so that its other cells are named, and it is not passed over as remarks
    return "text" if words > numbers else "number" if any(cells) else "empty"


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""
