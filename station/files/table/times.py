"""A table's time axis: from a column, from its settings, or from the user's options."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from functools import cached_property

import numpy as np

from firmware_interface.model import Events, Floats, Ints, format_si
from firmware_interface.support.errors import InputError
from station.files.columns import SECONDS, Column, Table, is_whole
from station.files.options import Options
from station.files.settings import period_of, start_of, tick_of
from station.files.table.text import STAMP, quoted

_SAMPLE = 1_000  # rows
_CACHED = 1 << 14  # times that stay in the processor's cache
_FEW = 1_000_000  # rows, up to which every digit of a time is kept
_COARSE = 1e-10  # seconds; in longer files the digits are read only if a float is coarser


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Times as ``start + counts * step`` seconds. Whole counts stay exact."""

    counts: Floats | Ints
    step: Fraction
    start: float = 0.0
    source: str = ""  # where the times came from, in words

    @cached_property
    def seconds(self) -> Floats:
        if self.step == 1 and not self.start:
            return self.counts.astype(float, copy=False)
        seconds = self.start + self.counts * float(self.step.numerator) / self.step.denominator
        if not np.isfinite(seconds).all():
            raise InputError("Its times are too large for numbers. Check the time base.")
        return seconds

    @cached_property
    def ticks(self) -> tuple[Ints, float]:
        """Whole ticks, and their length in seconds."""
        if self.counts.dtype.kind == "i" and not self.start:
            return self.counts.astype(np.int64, copy=False), float(self.step)
        largest = max(self.seconds.max(initial=0), -self.seconds.min(initial=0))
        tick = Events.from_times([largest]).tick
        ticks = np.empty(len(self.counts), np.int64)
        for start in range(0, len(ticks), _CACHED):
            ticks[start : start + _CACHED] = np.rint(self.seconds[start : start + _CACHED] / tick)
        return ticks, tick


def counted_axis(
    table: Table, period: Fraction, source: str, counts: Ints | None = None
) -> TimeAxis:
    """The axis of samples that come with no time, or with their number."""
    if counts is None:
        counts = np.arange(len(table.columns[0].values))
    source = f"{format_si(float(period), 's')} a sample, by {source}"
    return TimeAxis(counts, period, start_of(table), source)


def axis_of(table: Table, column: Column, options: Options) -> TimeAxis:
    """The times in a column that has no empty cells."""
    if column.is_text:
        return _from_dates(table, column)
    values, label = column.values, column.label
    if not np.isfinite(values).all():
        row = int(np.flatnonzero(~np.isfinite(values))[0])
        raise InputError(f"There is no time in {table.place(row)}. Mend or remove it.")
    step, whole = options.step or SECONDS.get(label.unit), is_whole(values)
    if step is None and (whole or label.meaning == "count"):
        tick = tick_of(table)
        period, source = (tick, "the setting 'tick'") if tick else period_of(table, options)
        if period is not None and whole:
            return counted_axis(table, period, source, values.astype(np.int64))
        if label.meaning == "count" or len(values) > 1:
            raise InputError(
                f"The times {f'under {quoted(label.name)} ' * bool(label.name)}are counts with no "
                f"unit ({values[min(1, len(values) - 1)]:.15g} in "
                f"{table.place(min(1, len(values) - 1))}). Give --unit (s, ms, us, ns, or a tick "
                "such as 62.5n), or --sample-rate if they number samples."
            )
    if step is None and label.other_unit:
        raise InputError(f"Its times are in {quoted(label.other_unit)}. Give that with --unit.")
    unit = f"in {options.unit}, by --unit" if options.step else f"in {label.unit}"
    source = f"the column {label.name or 'of times'}, {unit if step else 'taken as seconds'}"
    step = step or Fraction(1)
    axis = _from_digits(column, step) or TimeAxis(
        values.astype(np.int64) if whole else values, step
    )
    return replace(axis, source=source)


def evened(time: Floats, period: Fraction | float | None) -> Floats:
    """Even sample times, if they were saved with so few digits that some repeat."""
    if len(time) < 3 or not (period or np.any(time[1:] == time[:-1])):
        return time
    steps = np.diff(time)
    if not np.ptp(steps) > 0.01 * steps.mean():
        return time
    count = np.arange(len(time))
    step = float(np.cov(count, time)[0, 1] / count.var(ddof=1))
    # Some oscilloscopes state an interval that is not that of their export.
    if period and abs(period - step) * len(time) < steps.max():
        step = float(period)
    off = time - count * step
    rounded = 0.01 * step < np.ptp(off) <= 1.01 * steps.max() < (time[-1] - time[0]) / 2
    # A hole in the record is one long step, where rounding makes many.
    if not rounded or np.count_nonzero(steps > 0.75 * steps.max()) < 3:
        return time
    nearest = np.abs(time) <= np.quantile(np.abs(time), 0.5)  # these have the most decimals
    return np.asarray(float(off[nearest].mean()) + count * step)


def _from_digits(column: Column, step: Fraction) -> TimeAxis | None:
    """Times with more digits than a float holds, as a counter or a wall clock writes them."""
    values = column.values
    largest = float(max(abs(values[0]), abs(values[-1])))
    spacing = math.ulp(largest) * step
    if column.digits is None or spacing < (_COARSE if len(values) > _FEW else 1e-13):
        return None
    if len(values) > _SAMPLE and all(float(f"{own:.15g}") == own for own in values[-_SAMPLE:]):
        return None
    cells = column.digits()[: len(values)]
    wholes, _, fractions = np.strings.partition(cells, ".")
    lengths = np.strings.str_len(fractions)
    if np.ptp(lengths) and cells[-_SAMPLE:].tolist() == list(map(repr, values[-_SAMPLE:].tolist())):
        return None  # they were floats when they were written
    decimals = min(int(lengths.max()), math.floor(math.log10(2**62 / max(np.abs(values).max(), 1))))
    if decimals < 0 or 10.0**-decimals > 4 * math.ulp(largest):
        return None
    padded = np.strings.ljust(fractions, decimals, "0").astype(f"U{max(decimals, 1)}")
    try:
        counts = (np.strings.add(wholes, padded) if decimals else wholes).astype(np.int64)
    except (ValueError, OverflowError):  # an exponent
        return None
    scaled = counts / 10.0**decimals
    return TimeAxis(counts, step / 10**decimals) if np.allclose(scaled, values, 1e-12, 1) else None


def _from_dates(table: Table, column: Column) -> TimeAxis:
    """Nanoseconds after the first row. As floats since 1970 they would lose a part of a µs."""
    counts, seconds = [], {}
    for row, cell in enumerate(map(str.strip, column.values)):
        try:
            if not (stamp := STAMP.fullmatch(cell)):
                raise ValueError
            second = cell[:19] + (stamp[2] or "Z").upper()
            if second not in seconds:
                seconds[second] = int(datetime.fromisoformat(second).timestamp())
            counts.append(seconds[second] * 10**9 + int((stamp[1] or ".")[1:10].ljust(9, "0")))
            if abs(counts[-1] - counts[0]) >= 2**62:
                raise ValueError
        except ValueError:
            raise InputError(
                f"There is {quoted(cell)} in the place of a time in {table.place(row)}. "
                "Write times as seconds, or as ISO 8601 dates."
            ) from None
    source = "its dates, counted from the first"
    return TimeAxis(
        np.array([count - counts[0] for count in counts]), Fraction(1, 10**9), 0.0, source
    )
