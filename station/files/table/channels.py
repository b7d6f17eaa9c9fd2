"""Turns a table into channels: lists of events, pins or traces.

`add_table` first settles what each column means, from its heading, the file's settings and its
numbers. Then the table is one of four things:

1. Intervals between events, if the user says so.
2. Samples at a stated rate, with no column of times.
3. Events: a column of times, alone or with polarities, channels and gaps.
4. One or more columns of times, each with the signals that follow it.
"""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np

from firmware_interface.support.errors import InputError, warn
from station.files.columns import EVENT_MEANINGS, VOLTS, Column, Label, Table, is_whole, normalized
from station.files.contents import Contents
from station.files.options import Options, quoted_list
from station.files.table import times
from station.files.table.addresses import with_addresses
from station.files.table.events import add_events, is_polarity, require_order
from station.files.table.logs import as_event_log, require_no_count_before_times
from station.files.table.rounding import is_even
from station.files.table.settings import stated_period, with_stated_units
from station.files.table.signals import add_signals, add_signals_without_times
from station.files.table.text import quoted
from station.files.table.time_column import find_time_column, group_by_times
from station.files.table.times import TimeAxis

# Parts of the `normalized` line of headings that a protocol analyzer writes above decoded frames.
_DECODER_HEADINGS = re.compile(
    r"analyzername|packetid|(parity|framing)error|acknak|^nametypestarttime"
)
_LIKE_DECODED = "like a protocol analyzer's export, which holds no edges. Export the raw channels."
_REMARK_HEADINGS = re.compile(r"(note|comment|remark|label|description)s?|date")
_MAX_SUM_BITS = 61  # of the sum of all intervals in ticks, so that it fits a 64-bit integer


def add_table(table: Table, options: Options, contents: Contents, name: str = "") -> Contents:
    """Add a table's channels to ``contents``, and return the result, which may be a new object.

    ``name`` is what the table's events are called, if the file has other tables too.
    """
    headings = table.preamble.rstrip().rpartition("\n")[2]
    if _DECODER_HEADINGS.search(normalized(headings)):
        raise InputError(f"Its headings are {quoted(headings)}, {_LIKE_DECODED}")
    if not table.columns:
        raise InputError("It holds no numbers. Capture or export it again.")
    if not options.intervals:
        table = as_event_log(with_addresses(table, options))
    table = _without_row_numbers(table)
    table = with_stated_units(table, options)
    table = _with_event_headings(table)
    if options.intervals:
        return add_events(contents, table, _axis_from_intervals(table, options), name)

    period, _ = stated_period(table, options)
    if period is None:
        require_no_count_before_times(table)
    time = find_time_column(table, period, options)
    if time is None:
        add_signals_without_times(contents, table, options)
        return contents
    if options.sample_rate and not name and (time.is_text or time.label.unit):
        warn("The file has times of its own, so --sample-rate is not used.")

    others = [column for column in table.columns if column is not time]
    _refuse_decoded_frames(time, others)
    has_signals = any(column.is_signal for column in others)
    if not has_signals or any(table.column_for(meaning) for meaning in EVENT_MEANINGS):
        _check_unread_columns(table, others)
        return add_events(contents, table, _axis_of_events(table, time, options), name)
    _add_groups(contents, table, group_by_times(time, others), period, options)
    return contents


def _without_row_numbers(table: Table) -> Table:
    """Drop the columns that only number the rows, if another column has the times or a sweep."""
    labels = [column.label for column in table.columns]
    if not any(label.meaning in ("time", "interval") or "sweep" in label.name for label in labels):
        return table
    first, *others = labels
    suspects = [label for label in others if label.meaning == "count"]
    if first.meaning not in ("time", "interval", *EVENT_MEANINGS):
        suspects.append(first)
    kept = [
        column
        for column in table.columns
        if column.label not in suspects or column.is_text or np.any(np.diff(column.values) != 1)
    ]
    return replace(table, columns=kept or table.columns)


def _with_event_headings(table: Table) -> Table:
    """Head the columns of a bare table of uneven times, polarities and perhaps channels."""
    if len(table.columns) < 2:
        return table
    columns = list(table.columns)
    first, second, last = columns[0], columns[1], columns[-1]
    if second.label.stem or last.label.stem:
        return table
    if is_polarity(second) and (first.is_text or not is_even(first.values)):
        columns[1] = replace(second, label=Label.parse("polarity"))
        if len(columns) == 3 and (last.is_text or is_whole(last.values)):
            columns[2] = replace(last, label=Label.parse("channel"))
    return replace(table, columns=columns)


def _refuse_decoded_frames(time: Column, others: list[Column]) -> None:
    """Refuse times with nothing but words beside them, unless they have our heading ``time_s``."""
    worded = [
        column
        for column in others
        if column.is_text and not _REMARK_HEADINGS.fullmatch(normalized(column.label.name))
    ]
    has_data = any(column.is_signal or column.label.meaning in EVENT_MEANINGS for column in others)
    if worded and not has_data and normalized(time.label.name) != normalized("time_s"):
        cell = quoted(str(worded[0].values[0]).strip())
        raise InputError(f"It has {cell} under {quoted(worded[0].shown_name)}, {_LIKE_DECODED}")


def _check_unread_columns(table: Table, others: list[Column]) -> None:
    """Warn of signals beside events, and refuse times whose only signal is an empty column."""
    empty = [label for label in table.unfilled if label.unit in VOLTS or label.meaning == "value"]
    if empty and not others:
        raise InputError(f"Its column {quoted(empty[0].name)} has no values. Export it again.")
    if unread := [column.shown_name for column in others if column.is_signal]:
        warn(f"The events' other columns are not read: {quoted_list(unread)}.")


def _axis_of_events(table: Table, time: Column, options: Options) -> TimeAxis:
    axis = times.axis_of(table, time, options)
    times.warn_of_single_precision(time, axis)
    return axis


def _add_groups(
    contents: Contents,
    table: Table,
    groups: list[tuple[Column, list[Column]]],
    period: Fraction | None,
    options: Options,
) -> None:
    """Add the signals of each column of times. One that has none is a list of events."""
    table = replace(table, dates=[time for time, _ in groups if time.is_text])
    for time, signals in groups:
        part = _table_of_group(table, time, signals)
        if signals:
            axis = times.axis_of(part, part.columns[0], options)
            require_order(part, axis)
            add_signals(contents, part, axis, part.columns[1 : len(signals) + 1], period)
        else:
            name = time.label.name or str(table.columns.index(time))
            add_events(contents, part, _axis_of_events(part, part.columns[0], options), name)


def _table_of_group(table: Table, time: Column, signals: list[Column]) -> Table:
    """Return the times, the signals and any ``valid`` columns, in the rows that the group fills."""
    if time.is_text:
        filled = np.array([bool(cell.strip()) for cell in time.values])
    else:
        filled = ~np.isnan(time.values)
    if not filled.all():
        filled |= np.any([~np.isnan(signal.values) for signal in signals], axis=0)
    if signals:
        part = replace(table, columns=[time, *signals, *table.columns_for("valid")])
    else:
        # An empty cell within a list of events may be a lost event, so it is kept, to be refused.
        start, stop = filled.argmax(), len(filled) - filled[::-1].argmax()
        filled[start:stop] = True
        part = replace(table, columns=[time])
    return part if filled.all() else part.select_rows(np.flatnonzero(filled))


def _axis_from_intervals(table: Table, options: Options) -> TimeAxis:
    """Return the times of events, counted from 0, from a column of the intervals between them."""
    numeric = [
        column
        for column in table.columns
        if not column.is_text and column.label.meaning not in EVENT_MEANINGS
    ]
    column = table.column_for("interval") or (numeric[0] if len(numeric) == 1 else None)
    if column is None or column.is_text or table.column_for("channel"):
        names = quoted_list(other.shown_name for other in table.columns)
        raise InputError(
            f"It has {names}, and --intervals needs one channel's intervals. "
            "Head their column with interval_s."
        )
    times.require_no_empty_row(table.empty_row())
    intervals = times.axis_of(table, column, options)
    if np.any(intervals.counts < 0):
        row = table.row_name(int(np.argmax(intervals.counts < 0)))
        raise InputError(f"The interval in {row} is negative. Mend it, or leave out --intervals.")

    # They are summed as whole ticks, so that rounding does not pile up. If the sum would overflow,
    # each is first rounded to a tick that is 2**dropped_bits times as long.
    ticks, tick = intervals.ticks
    dropped_bits = max(int(ticks.sum(dtype=float)).bit_length() - _MAX_SUM_BITS, 0)
    half_tick = 2**dropped_bits // 2
    counts = np.cumsum((ticks + half_tick) >> dropped_bits)
    # If the file's numbers were whole ticks already, their step is an exact fraction.
    step = intervals.step if intervals.counts is ticks else Fraction(tick)
    if len(table.columns) == len(numeric):
        # The first interval starts at an event too. With a polarity, each row is one event.
        counts = np.concatenate(([0], counts))
    return TimeAxis(counts, step * 2**dropped_bits, source=f"sums of {intervals.source}")
