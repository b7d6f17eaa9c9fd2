"""Drops the columns that give the unit beside each number, as a meter's log does."""

from dataclasses import replace

import numpy as np

from firmware_interface.support.errors import InputError
from station.files.columns import EVENT_MEANINGS, SCALES, Column, Table, known_unit
from station.files.table.text import quoted


def without_unit_cells(table: Table) -> Table:
    """Return the table without its columns of units.

    Raises:
        InputError: Such a cell disagrees with the heading of the numbers in front of it.
    """
    columns: list[Column] = []
    for column in table.columns:
        if columns and _holds_units(column):
            _require_no_other_unit(table, column, columns[-1])
        else:
            columns.append(column)
    return replace(table, columns=columns)


def _holds_units(column: Column) -> bool:
    if not column.is_text or column.label.meaning in EVENT_MEANINGS:
        return False
    # H is a logic level far more often than it is hours.
    return known_unit(column.values[0]) not in ("", "h")


def _require_no_other_unit(table: Table, units: Column, numbers: Column) -> None:
    """Refuse a cell's unit, such as a meter's range, that is not that of the numbers' heading."""
    heading_scale = SCALES.get(numbers.label.unit, 1)
    for cell in dict.fromkeys(units.values):
        if SCALES.get(known_unit(cell), heading_scale) != heading_scale:
            row = table.row_name(int(np.argmax(units.values == cell)))
            raise InputError(
                f"The unit {quoted(cell.strip())} stands beside a number in {row}. "
                "Keep each column to one unit, and put it in the heading: time_ms, CH1 (mV)."
            )
