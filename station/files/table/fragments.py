"""Finds the pieces of a line with which a terminal's log may begin and end.

A number that was cut short still parses, and would be read as a wrong time. So the first and the
last line are compared with the lines beside them.
"""

import re
from itertools import pairwise

from station.files.table.text import TextStyle

_MIN_ROWS = 4  # that show what a whole line looks like
_FAR_STEPS = 20  # a first number is out of place if it is this many steps from the second


def is_cut_at_start(first: str, following: list[str], style: TextStyle) -> bool:
    """Tell whether a first line, with no heading above it, is only the end of a row."""

    def starts_with_number(cells: list[str]) -> bool:
        return bool(cells) and style.is_number_or_date(cells[0])

    cells, rows = style.cells(first), [style.cells(line) for line in following]
    if not rows or not all(map(starts_with_number, rows[:_MIN_ROWS])):
        return False
    # A line may be cut just before a delimiter. But pandas too leaves the first heading empty,
    # above an index that starts at 0, and may number the other columns.
    if cells[:1] == [""] and rows[0][0] != "0":
        cells = cells[1:]
    if not starts_with_number(cells):
        return False
    width = len(rows[0])
    if len(cells) < width:
        return len(rows) >= _MIN_ROWS and all(len(row) == width for row in rows[:_MIN_ROWS])
    return _lacks_first_digits(cells[0], [row[0] for row in rows if row], style)


def _lacks_first_digits(cell: str, column: list[str], style: TextStyle) -> bool:
    """Tell whether ``cell`` is the end of a number like the rising ones in ``column`` under it."""
    value, numbers = style.number(cell), _rising_numbers(column, style)
    if value is None or not numbers or len(cell) >= len(column[0]):
        return False
    step = max((later - earlier for earlier, later in pairwise(numbers)), default=0)
    is_far = abs(numbers[0] - value) > _FAR_STEPS * step
    fraction_length = len(_fraction_form(column))
    if style.decimal not in cell and fraction_length > len(cell):
        # The cell may be the last decimals of a number, or a whole number such as a first 0.
        is_odd = value > numbers[0] or bool(re.match(r"0\d", cell))
        return is_odd or (is_far and fraction_length > 4)
    # The cell was cut if, with the first digits of the next row, it would be in step.
    completed = style.number(column[0][: -len(cell)] + cell) or 0
    is_in_step = 0 < numbers[0] - completed <= 2 * step
    return len(column) >= _MIN_ROWS and is_far and value != 0 and is_in_step


def is_cut_at_end(last: str, earlier: list[str], style: TextStyle, has_line_end: bool) -> bool:
    """Tell whether a last line is only the start of a row like those in ``earlier``."""
    # A short line that has its line end may just have empty cells, except between spaces.
    if has_line_end and style.delimiter:
        return False
    lines = [*filter(style.is_data_row, earlier), last]
    *rows, cells = (style.cells(line.rstrip(",;\t ")) for line in lines)
    if len(rows) < _MIN_ROWS or not re.match(r"[-+.\d]", next(filter(None, cells), "")):
        return False
    if len(cells) != len(rows[-1]):
        return len(cells) < min(map(len, rows[1:]))

    cell, column = cells[-1], [row[-1] for row in rows if len(row) == len(cells)]
    if has_line_end or cell in column:
        return False
    if not style.is_number_or_date(column[-1]):
        return all(word.startswith(cell) for word in column)
    numbers, value = _rising_numbers(column, style), style.number(cell)
    goes_back = bool(numbers) and len(cell) < len(column[-1]) and (value or 0) < numbers[-1]
    lacks_decimals = len(_fraction_form([cell])) < len(_fraction_form(column))
    return goes_back or lacks_decimals or cell in ("+", "-")


def _fraction_form(cells: list[str]) -> str:
    """Return the form of what follows each whole part, such as ``.00e000``; "" if they differ."""
    forms = {re.sub(r"[\d+-]", "0", cell.lstrip("+-0123456789")) for cell in cells}
    return forms.pop() if len(forms) == 1 else ""


def _rising_numbers(cells: list[str], style: TextStyle) -> list[float]:
    """Return the cells' numbers if each is greater than the last, and otherwise no numbers."""
    numbers = [number for number in map(style.number, cells) if number is not None]
    return numbers if all(earlier < later for earlier, later in pairwise(numbers)) else []
