"""Recognizes logs of events that print, beside each time, the interval since the last or a count.

Such columns are not signals. They add one thing to the times: a count that skips, or an interval
that is shorter than the step between two times, shows that a line was lost.
"""

import re
from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats, Mask
from firmware_interface.support.errors import InputError
from station.files.columns import EVENT_MEANINGS, VOLTS, Column, Label, Table, normalized

_MIN_ROWS = 5  # rows; in fewer, a signal could count or follow the intervals by chance
_MIN_FITTING_SHARE = 0.75  # of the rows; lost lines may break the pattern in the others
# How far a printed interval may be from that of the times, as a share of the intervals' spread.
_MATCH_TOLERANCE = 0.2
_JUDGED_ROWS = 1_000  # that show what a column is
_FLOAT_SLACK = 1e-6  # of the usual step; a smaller difference may be mere rounding
_COUNTER_HEADINGS = re.compile(
    r"|[nik]|no|nr|num(ber)?|(event|spike|pulse|edge)?(count(er)?|s?)|cnt|seq"
)


def as_event_log(table: Table) -> Table:
    """Return the times alone, with a gap for each lost line, if all other numbers follow from them.

    Any other table is returned as it is.
    """
    numeric = [
        column
        for column in table.columns
        if not column.is_text and column.label.meaning not in EVENT_MEANINGS
    ]
    if not 2 <= len(numeric) <= 3 or len(numeric[0].values) < _MIN_ROWS or table.column_for("gap"):
        return table
    if any(column.label.unit in VOLTS or column.label.meaning == "value" for column in numeric):
        return table
    headed_time = table.column_for("time")
    for time in numeric:
        if headed_time not in (None, time) or _is_counter(time):
            continue
        others = [column for column in numeric if column is not time]
        is_likely_time = time is headed_time or time is numeric[0]
        lost = _lost_lines(time, others, is_likely_time)
        if lost is not None:
            return _times_alone(table, time, others, lost)
    return table


def _lost_lines(time: Column, others: list[Column], is_likely_time: bool) -> Mask | None:
    """Mark each step of ``time`` in which a line was lost.

    Return None unless ``others`` are counts and at most one column of intervals.
    """
    counters = [column for column in others if _is_counter(column)]
    intervals = [column for column in others if column not in counters]
    if len(intervals) > 1:
        return None
    if len(others) == 1:
        steps = np.diff(time.values[:_JUDGED_ROWS])
        is_uneven = np.ptp(steps) > _FLOAT_SLACK * abs(np.median(steps))
        if not is_uneven:
            return None  # even times beside one more column are a sampled ramp or level
        if counters and not is_likely_time:
            return None  # this is in doubt: see `require_no_count_before_times`
    losses = [np.diff(column.values) > 1 for column in counters]
    if intervals:
        lost = _lost_by_interval(time.values, intervals[0].values)
        if lost is None:
            return None
        losses.append(lost)
    return np.asarray(np.any(losses, axis=0))


def require_no_count_before_times(table: Table) -> None:
    """Refuse unnamed columns that may be a count and times, or times and a signal that rises."""
    if len(table.columns) < 2 or len(table.columns[0].values) < _MIN_ROWS:
        return
    first, second = table.columns[:2]
    # pandas gives unnamed columns their numbers.
    if any(
        column.is_text or column.label.unit or column.label.name.strip("0")
        for column in (first, second)
    ):
        return
    if _is_counter(first) and np.all(np.diff(second.values[:_JUDGED_ROWS]) > 0):
        raise InputError(
            "Its first column counts and its second rises, so either may hold the times. "
            "Name the columns count and time_s, or time_s and value, with the times' own unit."
        )


def _times_alone(table: Table, time: Column, derived: list[Column], lost: Mask) -> Table:
    """Return the table with ``time`` first, without ``derived``, and with a column of gaps."""
    columns = [
        time,
        *(column for column in table.columns if column is not time and column not in derived),
    ]
    # With several channels, an interval or a count may be that of any one of them.
    if lost.any() and not table.column_for("channel"):
        columns.append(Column(Label.parse("gap_before"), np.append(False, lost).astype(float)))
    return replace(table, columns=columns)


def _is_counter(column: Column) -> bool:
    """Tell whether a column is headed as a count, or not at all, and mostly goes up by one."""
    label = column.label
    is_named_so = label.meaning == "count" or _COUNTER_HEADINGS.fullmatch(normalized(label.name))
    return bool(
        is_named_so and np.mean(np.diff(column.values[:_JUDGED_ROWS]) == 1) >= _MIN_FITTING_SHARE
    )


def _lost_by_interval(times: Floats, printed: Floats) -> Mask | None:
    """Mark each step that is longer than its printed interval; None if these are no intervals.

    An interval may be in another unit than the times, and may end or begin at its row's time.
    """
    steps = np.diff(times)
    usual = np.median(steps[:_JUDGED_ROWS])
    spread = np.quantile(np.abs(steps[:_JUDGED_ROWS] - usual), _MIN_FITTING_SHARE)
    for intervals in (printed[1:], printed[:-1]):
        ratio = usual / np.median(intervals[:_JUDGED_ROWS])
        if not (usual > 0 and 0 < ratio < np.inf):
            continue
        unit_ratio = 1000.0 ** round(np.log10(ratio) / 3)  # the nearest ratio of two SI prefixes
        excess = steps - intervals * unit_ratio
        tolerance = _MATCH_TOLERANCE * spread + _FLOAT_SLACK * usual
        if np.mean(np.abs(excess[:_JUDGED_ROWS]) <= tolerance) >= _MIN_FITTING_SHARE:
            # A lost line adds a whole interval, where the rounding of two numbers adds little.
            short_step = np.quantile(steps[steps > 0], 0.01)
            return np.asarray(excess > short_step / 2)
    return None
