"""Logs of events that print, beside each time, the interval since the last one or a count.

Such columns are no signals. They say nothing that the times do not, except where a line was lost.
"""

import re
from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats, Mask
from firmware_interface.support.errors import InputError
from station.files.columns import OF_EVENTS, VOLTS, Column, Label, Table, plain

_ENOUGH = 5  # rows; in fewer, a signal could count or follow the intervals by chance
_MOST = 0.75  # of the rows; lost lines break the pattern in the others
_MATCH = 0.2  # of the intervals' spread, within which a printed interval is that of the times
_SAMPLE = 1_000  # rows that show what a column is
_COUNTER = re.compile(r"|[nik]|no|nr|num(ber)?|(event|spike|pulse|edge)?(count(er)?|s?)|cnt|seq")


def as_event_log(table: Table) -> Table:
    """Return the times alone, with a gap for each lost line, if all other numbers follow from them.

    Any other table is returned as it is.
    """
    numbers = [
        column
        for column in table.columns
        if not column.is_text and column.label.meaning not in OF_EVENTS
    ]
    if not 2 <= len(numbers) <= 3 or len(numbers[0].values) < _ENOUGH or table.meaning("gap"):
        return table
    if any(column.label.unit in VOLTS or column.label.meaning == "value" for column in numbers):
        return table
    headed = table.meaning("time")
    for time in numbers:
        if headed not in (None, time) or _is_counter(time):
            continue
        others = [column for column in numbers if column is not time]
        counters = [column for column in others if _is_counter(column)]
        intervals = [column for column in others if column not in counters]
        steps = np.diff(time.values[:_SAMPLE])
        # Even times beside one more column are a sampled ramp or level. A count in front of one
        # unnamed column is in doubt: see `require_no_count_before_times`.
        is_uneven = np.ptp(steps) > 1e-6 * abs(np.median(steps))
        if len(others) == 1 and not (is_uneven and (intervals or headed or time is numbers[0])):
            continue
        losses = [_lost_by_interval(time.values, column.values) for column in intervals]
        if len(intervals) > 1 or any(lost is None for lost in losses):
            continue
        losses += [np.diff(column.values) > 1 for column in counters]
        return _times_alone(table, time, others, np.any(np.array(losses), axis=0))
    return table


def require_no_count_before_times(table: Table) -> None:
    """Refuse unnamed columns that may be a count and times, or times and a signal that rises."""
    if len(table.columns) < 2 or len(table.columns[0].values) < _ENOUGH:
        return
    first, second = table.columns[:2]
    # pandas gives unnamed columns their numbers.
    if any(own.is_text or own.label.unit or own.label.name.strip("0") for own in (first, second)):
        return
    if _is_counter(first) and np.all(np.diff(second.values[:_SAMPLE]) > 0):
        raise InputError(
            "Its first column counts and its second rises, so either may hold the times. "
            "Name the columns count and time_s, or time_s and value, with the times' own unit."
        )


def _times_alone(table: Table, time: Column, derived: list[Column], lost: Mask) -> Table:
    columns = [time, *(own for own in table.columns if own is not time and own not in derived)]
    # With several channels, an interval or a count may be that of any one of them.
    if lost.any() and not table.meaning("channel"):
        columns.append(Column(Label.parse("gap_before"), np.append(False, lost).astype(float)))
    return replace(table, columns=columns)


def _is_counter(column: Column) -> bool:
    label = column.label
    is_named_so = label.meaning == "count" or _COUNTER.fullmatch(plain(label.name))
    return bool(is_named_so and np.mean(np.diff(column.values[:_SAMPLE]) == 1) >= _MOST)


def _lost_by_interval(times: Floats, printed: Floats) -> Mask | None:
    """Mark each step that is longer than its printed interval; None if these are no intervals.

    An interval may be in another unit than the times, and may end or begin at its row's time.
    """
    steps = np.diff(times)
    usual = np.median(steps[:_SAMPLE])
    spread = np.quantile(np.abs(steps[:_SAMPLE] - usual), _MOST)
    for intervals in (printed[1:], printed[:-1]):
        ratio = usual / np.median(intervals[:_SAMPLE])
        if not (usual > 0 and 0 < ratio < np.inf):
            continue
        excess = steps - intervals * 1000.0 ** round(np.log10(ratio) / 3)
        if np.mean(np.abs(excess[:_SAMPLE]) <= _MATCH * spread + 1e-6 * usual) >= _MOST:
            # A lost line adds a whole interval, where the rounding of two numbers adds little.
            return np.asarray(excess > np.quantile(steps[steps > 0], 0.01) / 2)
    return None
