"""Adds a table's columns of samples to a file's contents, as pins or as traces."""

import re
from fractions import Fraction

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.edges import UNKNOWN, logic_edges
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import UNREADABLE
from station.files.columns import Column, Label, Table, is_binary, scale_in_words
from station.files.contents import Contents
from station.files.options import Options
from station.files.table.events import stated_validity
from station.files.table.rounding import resolution_of, restore_even_times
from station.files.table.settings import stated_period, tables_by_signal
from station.files.table.text import quoted
from station.files.table.times import TimeAxis, counted_axis
from station.files.validity import validity_from_marks


def add_signals_without_times(contents: Contents, table: Table, options: Options) -> None:
    """Add samples whose times follow from a stated period. Each signal may have its own."""
    signals = [column for column in table.columns if column.is_signal]
    if tables := tables_by_signal(table, len(signals)):
        parts = [(part, [signal]) for part, signal in zip(tables, signals, strict=True)]
    else:
        parts = [(table, table.columns)]
    for part, columns in parts:
        period, source = stated_period(part, options)
        axis = counted_axis(part, period or Fraction(1), source)
        add_signals(contents, part, axis, columns, period)


def add_signals(
    contents: Contents, table: Table, axis: TimeAxis, columns: list[Column], period: Fraction | None
) -> None:
    """Add ``columns``, which are sampled at the times of ``axis``.

    If the table has a column of times, it must be the first. ``period`` is the stated number of
    seconds between samples, if any.
    """
    signals, sigmas = _pair_with_sigmas([column for column in columns if column.is_signal])
    if not signals:
        raise InputError("It has no column of samples. Name a file of event times or samples.")
    pins = _pins_among(signals, table.is_logic)
    time = axis.seconds if pins == signals else _sample_times(axis, table.columns[0], period)
    contents.note_source(axis.source)
    for number, column in enumerate(signals):
        name = column.label.name or str(len(contents.pins) + len(contents.traces) + 1)
        if column in pins:
            levels = np.nan_to_num(column.values, nan=UNKNOWN).astype(np.int8)
            contents.pins[contents.unique_name(name)] = logic_edges(*axis.ticks, levels)
            continue
        _require_readable_unit(column.label)
        rows = _sampled_rows(column) if len(signals) > 1 else slice(None)
        sigma = sigmas[column].in_si[rows] if column in sigmas else None
        valid = stated_validity(table, number)
        if valid is None:
            valid = validity_from_marks(table.columns[0].values, table.comments, number)
        if valid is not None:
            valid = valid[rows]
        contents.add_trace(name, time[rows], column.in_si[rows], valid, sigma)
        contents.note_source(scale=scale_in_words(column.label.unit or column.label.other_unit))


def _pair_with_sigmas(columns: list[Column]) -> tuple[list[Column], dict[Column, Column]]:
    """Return the signals, and the column of standard deviations for each.

    Columns headed ``sigma`` count as such only if there is one for each other column. The first
    belongs to the first signal and so on, wherever they stand.
    """
    sigmas = [column for column in columns if column.label.meaning == "sigma"]
    if 2 * len(sigmas) != len(columns):
        return columns, {}
    signals = [column for column in columns if column not in sigmas]
    return signals, dict(zip(signals, sigmas, strict=True))


def _pins_among(signals: list[Column], is_logic: bool) -> list[Column]:
    """Return the columns that hold logic levels: 0 and 1, with no unit."""
    pins = [
        column
        for column in signals
        if is_binary(column) and not column.label.unit and column.label.meaning != "value"
    ]
    if pins == signals or is_logic:
        return pins
    # Among analog channels, one that stays at zero is analog too.
    return [column for column in pins if np.any(column.values == 1)]


def _sample_times(axis: TimeAxis, time: Column, period: Fraction | None) -> Floats:
    """Return the samples' times in seconds, made even if only the file's rounding upset them."""
    if time.is_text or axis.unit_s is None:
        return axis.seconds
    unit_s = float(axis.unit_s)
    period_s = None if period is None else float(period)
    return restore_even_times(axis.seconds, lambda: resolution_of(time) * unit_s, period_s)


def _sampled_rows(column: Column) -> slice:
    """Return every nth row if a slower channel fills just those, and otherwise all rows."""
    if np.isnan(column.values[:2]).any():
        filled = np.flatnonzero(~np.isnan(column.values))
        strides = np.unique(np.diff(filled))
        if len(filled) > 2 and len(strides) == 1:
            return slice(filled[0], None, strides[0])
    return slice(None)


def _require_readable_unit(label: Label) -> None:
    """Refuse values whose unit is not UTF-8. One lost character, as in °C or µA, does no harm.

    The message has no remedy, since `formats.errors_naming` adds the one for such text.
    """
    unit = label.other_unit
    if UNREADABLE in unit and not re.fullmatch(f"{UNREADABLE}[A-Z]?", unit):
        raise InputError(f"The unit of {quoted(label.name)} is {quoted(unit)}.")
