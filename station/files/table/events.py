"""Adds a table that has a row for each event, with its polarity, its channel and gaps."""

import re
from dataclasses import replace
from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Events, Mask
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.model.order import RESTART_ADVICE, starts_again
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import UNREADABLE
from station.files.columns import Column, Table, normalized
from station.files.contents import MAX_ADDRESSES, Contents, require_at_most
from station.files.table.text import quoted
from station.files.table.times import TimeAxis

_RISING_WORDS = ("rising", "rise", "r", "up", "on", "pos", "positive", "+", "+1", "1")
_FALLING_WORDS = ("falling", "fall", "f", "down", "off", "neg", "negative", "-", "-1")
_POLARITY_WORDS = dict.fromkeys(_RISING_WORDS, 1) | dict.fromkeys(_FALLING_WORDS, -1)
_HEXADECIMAL = re.compile("0x[0-9a-f]{1,15}")
_MAX_EXACT_FLOAT = 2**53  # from here on, a float cannot tell one address from the next
_FLAG_WORDS = {"true": 1, "yes": 1, "1": 1, "false": 0, "no": 0, "0": 0, "": 0}


def add_events(contents: Contents, table: Table, axis: TimeAxis, name: str = "") -> Contents:
    """Add the events at the times of ``axis``, and return the contents, which may be a new object.

    They become `Contents.numbered` if they can. They go to `Contents.named_events` if they have a
    ``name``, because the file has other lists, or if their channels are words or too many.
    """
    ticks, tick = axis.ticks
    contents.note_source(axis.source)
    polarity = _decode_column(
        table, table.column_for("polarity"), _POLARITY_WORDS, "+1 for rising, -1 for falling"
    )
    gaps = _decode_column(
        table, table.column_for("gap"), _FLAG_WORDS, "1 where events were lost, and otherwise 0"
    )
    address_columns = table.columns_for("channel")
    if not address_columns:
        require_order(table, axis)
        events = Events.from_ticks(ticks, tick, polarity, None, gaps)
        if not name:
            return replace(contents, numbered=events)
        contents.named_events[contents.unique_name(name)] = events
        return contents

    numbers, addresses, has_numeric_part = _number_channels(table, address_columns)
    if has_numeric_part and not name and len(addresses) <= MAX_CHANNELS:
        if np.any(ticks[1:] < ticks[:-1]):  # the rows may be sorted by channel
            for rows in _rows_by_channel(numbers):
                require_order(table, axis, rows)
        events = Events.from_ticks(ticks, tick, polarity, numbers, gaps)
        return replace(contents, numbered=events, addresses=tuple(addresses))

    # A gap in any row is a gap in every channel, before that channel's next event.
    gaps_so_far = None if gaps is None else np.cumsum(gaps)
    for rows in _rows_by_channel(numbers):
        require_order(table, axis, rows)
        address = addresses[numbers[rows[0]]]
        channel_name = contents.unique_name(f"{name}[{address}]" if name else address)
        contents.named_events[channel_name] = Events.from_ticks(
            ticks[rows],
            tick,
            None if polarity is None else polarity[rows],
            None,
            None if gaps_so_far is None else np.diff(gaps_so_far[rows], prepend=0),
        )
    return contents


def _number_channels(table: Table, columns: list[Column]) -> tuple[NDArray[Any], list[str], bool]:
    """Return (each row's channel number, each number's address, whether a part is numeric).

    Small addresses are their channels' numbers, and others are numbered in rising order. An
    address in several columns is written like ``cortex/12``, from those of its parts that vary.
    """
    parts = [_addresses_in(table, column) for column in columns]
    numeric = [part for part in parts if part.dtype.kind != "U"]
    if len(parts) > 1:
        worded = [part for part in parts if part.dtype.kind == "U"]
        # One part is kept even if it does not vary: the last number, or else the first word.
        kept_numeric = _varying(numeric) or numeric[-1:]
        parts = (_varying(worded) + kept_numeric) or worded[:1]
    if len(parts) == 1 and parts[0].dtype.kind != "U" and parts[0].max() < MAX_CHANNELS:
        return parts[0], [str(number) for number in range(int(parts[0].max()) + 1)], True

    # Number the combinations one part at a time, so that the numbers stay small.
    numbers = np.zeros(len(parts[0]), np.intp)
    for part in parts:
        distinct, ranks = np.unique(part, return_inverse=True)
        combined = numbers * len(distinct) + ranks
        _, first_rows, numbers = np.unique(combined, return_index=True, return_inverse=True)
    require_at_most(len(first_rows), MAX_ADDRESSES, "channels")
    addresses = zip(*(part[first_rows].tolist() for part in parts), strict=True)
    return numbers, ["/".join(map(str, address)) for address in addresses], bool(numeric)


def _varying(parts: list[NDArray[Any]]) -> list[NDArray[Any]]:
    return [part for part in parts if np.any(part != part[0])]


def _rows_by_channel(numbers: NDArray[Any]) -> list[NDArray[np.intp]]:
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def require_order(table: Table, axis: TimeAxis, rows: NDArray[np.intp] | None = None) -> None:
    """Refuse times that run backward, in all rows or in ``rows``."""
    counts = axis.counts if rows is None else axis.counts[rows]
    backward = counts[1:] < counts[:-1]
    if not backward.any():
        return
    index = int(backward.argmax()) + 1
    row_name = table.row_name(index if rows is None else int(rows[index]))
    advice = RESTART_ADVICE if starts_again(counts, index) else "Sort them, or mend that row."
    if len(table.columns) == 1:
        advice += " If they are not times, give --intervals or --sample-rate."
    raise InputError(
        f"The times are out of order: {counts[index]:.15g} in {row_name} follows "
        f"{counts[index - 1]:.15g}. {advice}"
    )


def is_polarity(column: Column) -> bool:
    """Tell whether a column with no heading holds nothing but polarities."""
    if column.is_text:
        return all(str(cell).strip().lower() in _POLARITY_WORDS for cell in column.values[:100])
    return bool(np.all(np.abs(column.values) == 1))


def stated_validity(table: Table, signal: int) -> Mask | None:
    """Return which rows of a signal are valid, by its column such as ``valid0``, or ``valid``."""
    by_stem = {normalized(column.label.stem): column for column in table.columns_for("valid")}
    column = by_stem.get(f"valid{signal}", by_stem.get("valid"))
    flags = _decode_column(table, column, _FLAG_WORDS, "1 for a valid row, and otherwise 0")
    return None if flags is None else flags == 1


def _decode_column(
    table: Table, column: Column | None, words: dict[str, int], advice: str
) -> NDArray[Any] | None:
    """Return a column of two states as numbers, or None if there is no column.

    Its cells may be the keys or the values of ``words``. Any other is refused, with ``advice``.
    """
    if column is None:
        return None
    values = column.values
    if column.is_text:
        values = np.array([words.get(str(cell).strip().lower(), np.nan) for cell in values])
    elif "" in words:
        values = np.nan_to_num(values, nan=words[""])
    wrong = (values != 1) & (values != min(words.values()))
    if wrong.any():
        raise _bad_cell_error(table, column, int(wrong.argmax()), advice)
    return values.astype(np.int8)


def _addresses_in(table: Table, column: Column) -> NDArray[Any]:
    """Return each row's address, or its part of one, as a whole number or a name."""
    addresses, wrong = _text_addresses(column) if column.is_text else _numeric_addresses(column)
    if wrong.any():
        raise _bad_cell_error(table, column, int(wrong.argmax()), "a number from 0, or a name")
    return addresses


def _text_addresses(column: Column) -> tuple[NDArray[Any], Mask]:
    """Return the addresses in a column of names or hexadecimal numbers, and the wrong rows."""
    cells = column.values.tolist()
    # Names that differ only in case or in Unicode's form are one, with the spelling seen first.
    first_spellings: dict[str, str] = {}
    name_of = {}
    for cell in dict.fromkeys(cells):
        name = str(cell).strip()[:100]
        name_of[cell] = first_spellings.setdefault(normalize("NFKC", name).casefold(), name)
    if all(map(_HEXADECIMAL.fullmatch, first_spellings)):
        return np.array([int(name_of[cell], 16) for cell in cells]), np.zeros(len(cells), bool)
    names = np.array([name_of[cell] for cell in cells])
    # Names that are not UTF-8 could be different ones that look alike after decoding.
    return names, (names == "") | (np.strings.find(names, UNREADABLE) >= 0)


def _numeric_addresses(column: Column) -> tuple[NDArray[Any], Mask]:
    """Return the addresses in a column of numbers, and the rows that have no whole one from 0."""
    is_float = column.values.dtype.kind == "f"
    addresses = column.values.astype(np.int64) if is_float else column.values
    wrong = (addresses != column.values) | (addresses < 0)
    if is_float and not wrong.any() and addresses.max() >= _MAX_EXACT_FLOAT:
        # The floats have lost digits, which only the text can give back.
        if column.read_cells is None:
            return addresses, np.ones(len(addresses), bool)
        cells = column.read_cells()
        wrong = ~np.strings.isdecimal(cells)
        if not wrong.any():
            addresses = cells.astype(np.uint64)
    return addresses, wrong


def _bad_cell_error(table: Table, column: Column, row: int, advice: str) -> InputError:
    cell = column.values[row]
    if column.is_text:
        shown = quoted(str(cell))
    elif np.isnan(cell):
        shown = "empty"
    else:
        shown = f"{cell:g}"
    return InputError(
        f"The {column.label.name or 'channel'} in {table.row_name(row)} is {shown}. Write {advice}."
    )
