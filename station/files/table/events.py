"""Tables with a row for each event."""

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
from station.files.columns import Column, Table, plain
from station.files.contents import MAX_ADDRESSES, Contents, require_within
from station.files.table.text import quoted
from station.files.table.times import TimeAxis

_SIGNS = dict.fromkeys(("rising", "rise", "r", "up", "on", "pos", "positive", "+", "+1", "1"), 1)
_SIGNS |= dict.fromkeys(("falling", "fall", "f", "down", "off", "neg", "negative", "-", "-1"), -1)
_HEXADECIMAL = re.compile("0x[0-9a-f]{1,15}")
_EXACT = 2**53  # from here on, a float cannot tell one address from the next
_FLAGS = {"true": 1, "yes": 1, "1": 1, "false": 0, "no": 0, "0": 0, "": 0}


def add_events(contents: Contents, table: Table, axis: TimeAxis, name: str = "") -> Contents:
    """Add the events at ``axis``, with what the table says of their polarity, channel and gaps.

    They keep their channel numbers, unless the file has other lists and so gives them a ``name``.
    """
    ticks, tick = axis.ticks
    contents.explain(axis.source)
    polarity = _coded(table, table.meaning("polarity"), _SIGNS, "+1 for rising, -1 for falling")
    gaps = _coded(table, table.meaning("gap"), _FLAGS, "1 where events were lost, and otherwise 0")
    columns = [column for column in table.columns if column.label.meaning == "channel"]
    if not columns:
        require_order(table, axis)
        events = Events.from_ticks(ticks, tick, polarity, None, gaps)
        if not name:
            return replace(contents, numbered=events)
        contents.stamps[contents.free_name(name)] = events
        return contents

    numbers, names, are_addresses = _channels(table, columns)
    if are_addresses and not name and len(names) <= MAX_CHANNELS:
        if np.any(ticks[1:] < ticks[:-1]):
            for rows in _rows_by_channel(numbers):
                require_order(table, axis, rows)
        events = Events.from_ticks(ticks, tick, polarity, numbers, gaps)
        return replace(contents, numbered=events, addresses=tuple(names))
    losses = None if gaps is None else np.cumsum(gaps)
    for rows in _rows_by_channel(numbers):
        require_order(table, axis, rows)
        label = names[numbers[rows[0]]]
        contents.stamps[contents.free_name(f"{name}[{label}]" if name else label)] = (
            Events.from_ticks(
                ticks[rows],
                tick,
                None if polarity is None else polarity[rows],
                None,
                None if losses is None else np.diff(losses[rows], prepend=0),
            )
        )
    return contents


def _channels(table: Table, columns: list[Column]) -> tuple[NDArray[Any], list[str], bool]:
    """Return each row's channel, each channel's name, and whether the names have numbers.

    Small addresses are their channels' numbers, and others are numbered in rising order. An
    address in several columns is named like ``cortex/12``, by those of its parts that vary.
    """
    parts = [_channel_labels(table, column) for column in columns]
    numeric = [part for part in parts if part.dtype.kind != "U"]
    if len(parts) > 1:
        worded = [part for part in parts if part.dtype.kind == "U"]
        parts = _varying(worded) + (_varying(numeric) or numeric[-1:]) or worded[:1]
    if len(parts) == 1 and parts[0].dtype.kind != "U" and parts[0].max() < MAX_CHANNELS:
        return parts[0], [str(number) for number in range(int(parts[0].max()) + 1)], True
    numbers = np.zeros(len(parts[0]), np.intp)
    for part in parts:
        distinct, places = np.unique(part, return_inverse=True)
        combined = numbers * len(distinct) + places
        _, firsts, numbers = np.unique(combined, return_index=True, return_inverse=True)
    require_within(len(firsts), MAX_ADDRESSES, "channels")
    words = zip(*(part[firsts].tolist() for part in parts), strict=True)
    return numbers, ["/".join(map(str, own)) for own in words], bool(numeric)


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
    place = table.place(index if rows is None else int(rows[index]))
    advice = RESTART_ADVICE if starts_again(counts, index) else "Sort them, or mend that row."
    if len(table.columns) == 1:
        advice += " If they are no times, give --intervals or --sample-rate."
    raise InputError(
        f"The times are out of order: {counts[index]:.15g} in {place} follows "
        f"{counts[index - 1]:.15g}. {advice}"
    )


def is_polarity(column: Column) -> bool:
    """Whether a column with no heading holds nothing but polarities."""
    if column.is_text:
        return all(str(cell).strip().lower() in _SIGNS for cell in column.values[:100])
    return bool(np.all(np.abs(column.values) == 1))


def stated_validity(table: Table, signal: int | None = None) -> Mask | None:
    """Return which rows a column calls valid: a signal's own, such as ``valid0``, or ``valid``."""
    columns = {plain(own.label.stem): own for own in table.columns if own.label.meaning == "valid"}
    column = columns.get(f"valid{signal}", columns.get("valid"))
    flags = _coded(table, column, _FLAGS, "1 for a valid row, and otherwise 0")
    return None if flags is None else flags == 1


def _coded(
    table: Table, column: Column | None, words: dict[str, int], advice: str
) -> NDArray[Any] | None:
    if column is None:
        return None
    values = column.values
    if column.is_text:
        values = np.array([words.get(str(cell).strip().lower(), np.nan) for cell in values])
    elif "" in words:
        values = np.nan_to_num(values, nan=words[""])
    wrong = (values != 1) & (values != min(words.values()))
    if wrong.any():
        raise _misfit(table, column, int(wrong.argmax()), advice)
    return values.astype(np.int8)


def _channel_labels(table: Table, column: Column) -> NDArray[Any]:
    if column.is_text:
        # Names that differ only in case or in Unicode's form are one, spelled as it first is.
        cells, first, spelled = column.values.tolist(), dict[str, str](), {}
        for cell in dict.fromkeys(cells):
            name = str(cell).strip()[:100]
            spelled[cell] = first.setdefault(normalize("NFKC", name).casefold(), name)
        if all(map(_HEXADECIMAL.fullmatch, first)):
            return np.array([int(spelled[cell], 16) for cell in cells])
        labels = np.array([spelled[cell] for cell in cells])
        # Names that are not UTF-8 could be different ones that now look alike.
        wrong = (labels == "") | (np.strings.find(labels, UNREADABLE) >= 0)
    else:
        is_float = column.values.dtype.kind == "f"
        labels = column.values.astype(np.int64) if is_float else column.values
        wrong = labels != column.values
        wrong |= labels < 0
        if is_float and not wrong.any() and labels.max() >= _EXACT:
            written = column.digits() if column.digits else np.array([""])
            wrong = np.broadcast_to(~np.strings.isdecimal(written), len(labels))
            labels = labels if wrong.any() else written.astype(np.uint64)
    if wrong.any():
        raise _misfit(table, column, int(wrong.argmax()), "a number from 0, or a name")
    return labels


def _misfit(table: Table, column: Column, row: int, advice: str) -> InputError:
    cell = column.values[row]
    shown = quoted(str(cell)) if column.is_text else "empty" if np.isnan(cell) else f"{cell:g}"
    return InputError(
        f"The {column.label.name or 'channel'} in {table.place(row)} is {shown}. Write {advice}."
    )
