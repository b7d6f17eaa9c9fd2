"""A table's time axis: from a column, from its settings, or from the user's options."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from firmware_interface.model import Events, Floats, Ints, format_si
from firmware_interface.support.errors import InputError, warn
from station.files.columns import SECONDS, Column, Label, Table, is_whole, known_unit
from station.files.options import Options
from station.files.settings import period_of, start_of, tick_of
from station.files.table.rounding import common_step, single_precision_step
from station.files.table.text import STAMP, quoted

_SAMPLE = 1_000  # rows
_CACHED = 1 << 14  # times that stay in the processor's cache
_FEW = 1_000_000  # rows, up to which every digit of a time is kept
_FINE = 1e-5  # of an interval; finer rounding leaves 100 dB, more than a real timer does
_COARSE = 1e-10  # seconds; in longer files the digits are read only if a float is coarser


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Times as ``start + counts * step`` seconds. Whole counts stay exact."""

    counts: Floats | Ints
    step: Fraction
    start: float = 0.0
    source: str = ""  # where the times came from, in words
    unit: Fraction | None = None  # the seconds in one of a column's numbers, if they state times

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
        """Whole ticks, and their length in seconds, which is the times' last place if known."""
        if self.counts.dtype.kind == "i" and not self.start:
            return self.counts.astype(np.int64, copy=False), float(self.step)
        if (
            not self.start
            and len(self.counts)
            and (last := common_step(self.counts.astype(float, copy=False)))
        ):
            return np.rint(self.counts * float(1 / last)).astype(np.int64), float(last * self.step)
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
        require_no_empty_row(table.empty_row())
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
    if step is None and not (whole and options.period):
        require_known_unit(label)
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
    return replace(axis, source=source, unit=step)


def require_known_unit(label: Label) -> None:
    """Refuse times whose heading may state a unit that is not known."""
    if unit := label.unknown_time_unit:
        cause = (
            f"In the heading {quoted(label.name)}, {quoted(unit)} may be the times' unit or a name."
            if known_unit(unit)
            else f"Its times are in {quoted(unit)}, which is no known unit."
        )
        raise InputError(
            f"{cause} Give theirs with --unit (s, ms, us, ns, or a tick such as 62.5n)."
        )


def require_no_empty_row(line: int | None) -> None:
    """Refuse an empty line among rows that have no times, where it may be a missing value."""
    if line is not None:
        raise InputError(
            f"Line {line} is empty. If a value is missing there, all later times depend on it. "
            "Write NaN for a missing sample, or remove the line."
        )


def warn_of_single_precision(column: Column, axis: TimeAxis) -> None:
    """Say so if events' times were 32-bit floats, and are coarse beside their intervals."""
    if column.is_text or len(column.values) < 2:
        return
    spacing = single_precision_step(column.values)
    if spacing and spacing > _FINE * np.median(np.diff(column.values)):
        warn(
            "The times were stored as 32-bit floats, whose precision at the last one is "
            f"{format_si(spacing * (axis.unit or axis.step), 's', 2)}. That rounding is noise in "
            "the signal. Save them as 64-bit floats or as whole ticks."
        )


def _from_digits(column: Column, step: Fraction) -> TimeAxis | None:
    """Times with more digits than a float holds, as a counter or a wall clock writes them."""
    values = column.values
    largest = float(max(abs(values[0]), abs(values[-1])))
    spacing = math.ulp(largest) * step
    if column.digits is None or spacing < (_COARSE if len(values) > _FEW else 1e-13):
        return None
    if len(values) > _SAMPLE and all(float(f"{own:.15g}") == own for own in values[-_SAMPLE:]):
        return None
    cells = column.digits()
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
    """Nanoseconds after the table's first date. As floats since 1970 they would lose digits."""
    firsts = (
        _nanoseconds(next(filter(None, map(str.strip, own.values)), ""))
        for own in table.dates or [column]
    )
    origin = min((first for first in firsts if first is not None), default=0)
    counts = []
    for row, cell in enumerate(map(str.strip, column.values)):
        count = _nanoseconds(cell)
        if count is None or abs(count - origin) >= 2**62:
            raise InputError(
                f"There is {quoted(cell)} in the place of a time in {table.place(row)}. "
                "Write times as seconds, or as ISO 8601 dates."
            )
        counts.append(count - origin)
    return TimeAxis(np.array(counts), Fraction(1, 10**9), 0.0, "its dates, counted from the first")


def _nanoseconds(cell: str) -> int | None:
    """Return the nanoseconds from 1970 to an ISO 8601 date, or None if the cell is no date."""
    stamp = STAMP.fullmatch(cell)
    seconds = _seconds(cell[:19] + (stamp[2] or "Z").upper()) if stamp else None
    if stamp is None or seconds is None:
        return None
    return seconds * 10**9 + int((stamp[1] or ".")[1:10].ljust(9, "0"))


@lru_cache(maxsize=1)  # many rows follow each other within one second
def _seconds(date: str) -> int | None:
    try:
        return int(datetime.fromisoformat(date).timestamp())
    except ValueError:
        return None
