"""Decides which column of a table holds the times, and which signals each such column serves."""

import re
from fractions import Fraction

import numpy as np

from firmware_interface.support.errors import InputError, warn
from station.files.columns import (
    EVENT_MEANINGS,
    VOLTS,
    Column,
    Label,
    Table,
    is_binary,
    is_whole,
    normalized,
)
from station.files.options import Options, quoted_list
from station.files.table.settings import refuse_unclear_period
from station.files.table.text import ISO_DATE, quoted

# The `normalized` names of quantities that a simulator or a bench sweeps in the place of time.
_SWEPT = re.compile(r"[vi]?(sweep|bias|ref)|freq(uency)?|temp(erature)?|i\d+|v\w{1,3}|inputv?|dc")
_RISE_ROWS = 10_000  # that show whether a column rises
# A column rises if at most one step in 20 goes back, and over four times as many go forward. Looser
# bounds would take more signals for times, and tighter ones would hide the line of a wrong time.
_STEPS_PER_BACKWARD = 20
_FORWARD_PER_BACKWARD = 4
_SHIFT_ROWS = 1_000  # that show whether a column is a shifted copy of the times


def find_time_column(table: Table, period: Fraction | None, options: Options) -> Column | None:
    """Return the column of times, or None if the rows are samples ``period`` seconds apart.

    In order of preference it is a column headed as times, a column that counts samples or ticks,
    or the first column.
    """
    headed = [column for column in table.columns_for("time") if _may_be_times(column, period)]
    if headed:
        return next((column for column in headed if column.label.unit), headed[0])
    counts = table.column_for("count")
    if counts and not counts.is_text and (_rises(counts) or not period):
        return counts

    first = table.columns[0]
    if first.is_text and _rises(first):
        return first
    for column in (table.column_for("time"), first):
        if column and column.is_text:
            raise InputError(
                f"It has {quoted(str(column.values[0]))} in the place of a time in "
                f"{table.row_name(0)}. Head the times with their unit, as in time_ms, and write "
                "plain numbers."
            )
    if first.label.meaning == "interval":
        raise InputError(f"{quoted(first.label.name)} seems to hold intervals. Give --intervals.")
    if period is not None and (options.sample_period or not first.label.unit.endswith("hz")):
        return first if _is_unnamed_time_or_index(first, options) else None
    _require_first_is_time(table, options)
    return first


def group_by_times(time: Column, others: list[Column]) -> list[tuple[Column, list[Column]]]:
    """Return each column of times with the signals that follow it, as in ``t1,v1,t2,v2``.

    If any column of times has signals, those without are left out. Otherwise each is a list of
    events.
    """
    signals: list[Column] = []
    groups = [(time, signals)]
    for column in others:
        if column.is_text:
            starts_group = time.is_text and _rises(column) and bool(signals)
        elif column.is_signal:
            may_be_copy = bool(signals) and not column.label.name
            is_copy = may_be_copy and _copies_times(column, time, is_last=column is others[-1])
            starts_group = is_copy or (
                _heads_more_times(column.label, time.label) and _rises(column)
            )
        else:
            continue
        if starts_group:
            signals = []
            groups.append((column, signals))
        elif not column.is_text:
            signals.append(column)
    return [(times, signals) for times, signals in groups if signals] or groups


def _rises(column: Column) -> bool:
    """Tell whether a column could hold times: it has dates, or goes up nearly always.

    A few steps back are allowed here, so that they are later reported by their line.
    """
    if column.is_text:
        first = next(filter(None, (str(cell).strip() for cell in column.values)), "")
        return bool(ISO_DATE.fullmatch(first))
    values = column.values[:_RISE_ROWS]
    steps = np.diff(values[~np.isnan(values)])
    if not len(steps):
        return True
    backward = np.count_nonzero(steps < 0)
    forward = np.count_nonzero(steps > 0)
    rarely_goes_back = backward <= len(steps) / _STEPS_PER_BACKWARD
    return bool(rarely_goes_back and forward > _FORWARD_PER_BACKWARD * backward)


def _may_be_times(column: Column, period: Fraction | None) -> bool:
    """Tell whether a column that is headed as times can be taken for them."""
    # "x" and "t" also name signals, which need no times if a period is stated.
    is_in_doubt = column.is_text or (bool(period) and len(column.label.name) <= 1)
    return not is_in_doubt or _rises(column)


def _is_unnamed_time_or_index(first: Column, options: Options) -> bool:
    """Tell whether a table whose period is known has times or sample numbers in front even so."""
    if first.label.name or first.label.unit in VOLTS or is_binary(first) or not _rises(first):
        return False
    # With --sample-rate, decimals that rise are a signal.
    return is_whole(first.values) or not options.sample_period


def _require_first_is_time(table: Table, options: Options) -> None:
    """Refuse a first column that is plainly not time, when no heading or setting says which is."""
    columns, first = table.columns, table.columns[0]
    label, names = first.label, [column.shown_name for column in columns]
    if all(map(is_binary, columns)) and len(first.values) > 2:
        raise InputError(
            "It holds only 0 and 1 (bins or levels), and no times. "
            "Save the times of the events, or give --sample-rate to read it as logic levels."
        )
    # SPICE always heads its times with "time", so a listing without that is a sweep.
    is_spice = any(re.match(r"(?i)[vi]\(", name) for name in names)
    if len(columns) > 1 and (is_spice or label.unit or _SWEPT.fullmatch(normalized(label.stem))):
        raise InputError(
            f"Its first column is {quoted(label.name)} and not time, as in a sweep or a spectrum, "
            "so it holds no signal against time. Export a transient; or, if all columns are "
            "samples, give --sample-rate."
        )
    if not options.unit_s:
        refuse_unclear_period(table)
    if label.unit or label.meaning in ("value", *EVENT_MEANINGS):
        raise InputError(
            f"It has {quoted_list(names)} and no times. "
            "Add a column time_s, or give --sample-rate for samples."
        )
    if len(columns) > 1 and not _rises(first):
        raise InputError(
            f"It has no time base: the first column ({first.values[0]:g} in {table.row_name(0)}) "
            "does not rise. Give --sample-rate if all are samples, or add a column time_s."
        )
    if label.name and len(columns) > 1 and not (options.unit_s or label.unknown_time_unit):
        warn(f"The column {quoted(label.name)} is taken as time in seconds. --unit sets another.")


def _copies_times(column: Column, time: Column, is_last: bool) -> bool:
    """Tell whether a column repeats the times, or has them shifted and a column after it."""
    if time.is_text:
        return False
    times = time.values[:_SHIFT_ROWS]
    shifts = column.values[:_SHIFT_ROWS] - times
    is_shifted = len(shifts) > 2 and np.ptp(shifts) < 1e-6 * np.ptp(times)
    return bool(not shifts.any() or (is_shifted and not is_last))


def _heads_more_times(label: Label, first: Label) -> bool:
    """Tell whether a later heading is that of times too, as in t1,v1,t2,v2 or time_a,a,time_b,b.

    ``first`` is the heading of the table's first column of times.
    """
    if label.meaning == "time":
        return len(label.name) > 1 or label.name == first.name  # "x" and "t" also name signals
    names = (label.name, first.name)
    if all(re.fullmatch(r"[tx][ _.]?\d+", name, re.IGNORECASE) for name in names):
        return label.name[0] == first.name[0]
    if first.name and re.fullmatch(rf"{re.escape(first.name)}\.\d+", label.name):
        return True  # pandas renames a second "t" to "t.1"
    return first.meaning != "time" and all("time" in normalized(name) for name in names)
