"""Makes a table's `TimeAxis`, from a column, from its settings or from the user's options."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from firmware_interface.model import Events, Floats, Ints, format_si
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError, warn
from station.files.columns import SECONDS, Column, Label, Table, is_whole, known_unit
from station.files.options import Options
from station.files.table.rounding import common_step, single_precision_step
from station.files.table.settings import stated_period, stated_start, stated_tick
from station.files.table.text import ISO_DATE, quoted

_JUDGED_ROWS = 1_000  # at the end of a column, which show how many digits its times have
_CHUNK = 1 << 14  # times that stay in the processor's cache
_MAX_ROUNDING = 1e-5  # of an interval; finer rounding leaves 100 dB, more than a real timer does
# Reading the times again as text is slow. It is done only if floats as large as the times lie at
# least this many seconds apart. A long file takes longer, so it has a higher threshold.
_COARSE_S = 1e-13
_COARSE_IN_LONG_FILE_S = 1e-10
_LONG_FILE_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Times as ``start + counts * step`` seconds, a form in which whole counts stay exact.

    Attributes:
        source: Where the times came from, in words.
        unit_s: The unit of the column that stated the times, in seconds. It is None if they were
            counted, or were dates.
    """

    counts: Floats | Ints
    step: Fraction
    start: float = 0.0
    source: str = ""
    unit_s: Fraction | None = None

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
        """The times as whole ticks, and the length of a tick in seconds.

        The tick is the times' last decimal place if they have few, and otherwise the one that
        `Events.from_times` would choose.
        """
        if not self.start:
            if self.counts.dtype.kind == "i":
                return self.counts.astype(np.int64, copy=False), float(self.step)
            floats = self.counts.astype(float, copy=False)
            if len(floats) and (last_place := common_step(floats)):
                ticks = np.rint(self.counts * float(1 / last_place)).astype(np.int64)
                return ticks, float(last_place * self.step)
        largest = max(self.seconds.max(initial=0), -self.seconds.min(initial=0))
        tick = Events.from_times([largest]).tick
        ticks = np.empty(len(self.counts), np.int64)
        for start in range(0, len(ticks), _CHUNK):
            ticks[start : start + _CHUNK] = np.rint(self.seconds[start : start + _CHUNK] / tick)
        return ticks, tick


def counted_axis(
    table: Table, period: Fraction, source: str, counts: Ints | None = None
) -> TimeAxis:
    """Return the axis of samples that are ``period`` seconds apart, as ``source`` states.

    ``counts`` are the samples' numbers. Without them, the rows are numbered from 0.
    """
    if counts is None:
        require_no_empty_row(table.empty_row())
        counts = np.arange(len(table.columns[0].values))
    source = f"{format_si(float(period), 's')} a sample, by {source}"
    return TimeAxis(counts, period, stated_start(table), source)


def axis_of(table: Table, column: Column, options: Options) -> TimeAxis:
    """Return the times in a column, which may be dates, numbers with a unit, or counts.

    Decimals with no unit are taken as seconds. Whole numbers with no unit need a stated tick or
    period.
    """
    if column.is_text:
        return _axis_from_dates(table, column)
    values, label = column.values, column.label
    if not np.isfinite(values).all():
        row = int(np.flatnonzero(~np.isfinite(values))[0])
        raise InputError(f"There is no time in {table.row_name(row)}. Mend or remove it.")
    are_whole = is_whole(values)
    if options.unit_s:
        unit_s, unit_in_words = options.unit_s, f"in {options.unit}, by --unit"
    elif label.unit in SECONDS:
        unit_s, unit_in_words = SECONDS[label.unit], f"in {label.unit}"
    else:
        if not (are_whole and options.sample_period):
            require_known_unit(label)
        if are_whole and (axis := _axis_from_counts(table, column, options)):
            return axis
        if label.meaning == "count" or (are_whole and len(values) > 1):
            raise _counts_need_unit(table, column)
        if label.other_unit:
            raise InputError(f"Its times are in {quoted(label.other_unit)}. Give that with --unit.")
        unit_s, unit_in_words = Fraction(1), "taken as seconds"

    axis = _axis_from_digits(column, unit_s)
    if axis is None:
        axis = TimeAxis(values.astype(np.int64) if are_whole else values, unit_s)
    source = f"the column {label.name or 'of times'}, {unit_in_words}"
    return replace(axis, source=source, unit_s=unit_s)


def _axis_from_counts(table: Table, column: Column, options: Options) -> TimeAxis | None:
    """Return the axis of whole numbers that count ticks or samples, if their length is stated."""
    tick = stated_tick(table)
    period, source = (tick, "the setting 'tick'") if tick else stated_period(table, options)
    if period is None:
        return None
    return counted_axis(table, period, source, column.values.astype(np.int64))


def _counts_need_unit(table: Table, column: Column) -> InputError:
    name = column.label.name
    subject = f"The times under {quoted(name)}" if name else "The times"
    row = min(1, len(column.values) - 1)  # the first is often 0, which shows nothing
    return InputError(
        f"{subject} are counts with no unit ({column.values[row]:.15g} in {table.row_name(row)}). "
        "Give --unit (s, ms, us, ns, or a tick such as 62.5n), or --sample-rate if they number "
        "samples."
    )


def require_known_unit(label: Label) -> None:
    """Refuse times whose heading may state a unit that is not known."""
    if unit := label.unknown_time_unit:
        cause = (
            f"In the heading {quoted(label.name)}, {quoted(unit)} may be the times' unit or a name."
            if known_unit(unit)
            else f"Its times are in {quoted(unit)}, which is no known unit."
        )
        raise InputError(
            f"{cause} Give the unit with --unit (s, ms, us, ns, or a tick such as 62.5n)."
        )


def require_no_empty_row(line: int | None) -> None:
    """Refuse an empty line among rows that have no times, where it may be a missing value."""
    if line is not None:
        raise InputError(
            f"Line {line} is empty. If a value is missing there, all later times depend on it. "
            "Write NaN for a missing sample, or remove the line."
        )


def warn_of_single_precision(column: Column, axis: TimeAxis) -> None:
    """Warn if events' times were 32-bit floats, and are coarse beside their intervals."""
    if column.is_text or len(column.values) < 2:
        return
    spacing = single_precision_step(column.values)
    if spacing and spacing > _MAX_ROUNDING * np.median(np.diff(column.values)):
        warn(
            "The times were stored as 32-bit floats, whose precision at the last one is "
            f"{format_si(spacing * (axis.unit_s or axis.step), 's', 2)}. That rounding is noise in "
            "the signal. Save them as 64-bit floats or as whole ticks."
        )


def _axis_from_digits(column: Column, unit_s: Fraction) -> TimeAxis | None:
    """Return exact times from cells that have more digits than a float holds, and otherwise None.

    A time-interval counter or a wall clock writes such times.
    """
    values = column.values
    float_spacing = math.ulp(float(max(abs(values[0]), abs(values[-1]))))
    coarse_s = _COARSE_IN_LONG_FILE_S if len(values) > _LONG_FILE_ROWS else _COARSE_S
    if column.read_cells is None or float_spacing * unit_s < coarse_s:
        return None
    last_values = values[-_JUDGED_ROWS:]
    if len(values) > _JUDGED_ROWS and all(
        round_to_digits(time, 15) == time for time in last_values
    ):
        return None  # they have at most 15 digits, which a float holds
    cells = column.read_cells()
    wholes, _, fractions = np.strings.partition(cells, ".")
    lengths = np.strings.str_len(fractions)
    if np.ptp(lengths) and cells[-_JUDGED_ROWS:].tolist() == list(map(repr, last_values.tolist())):
        return None  # they were floats when they were written

    # Keep as many decimals as fit a 64-bit integer, unless that is coarser than the floats.
    max_decimals = math.floor(math.log10(2**62 / max(np.abs(values).max(), 1)))
    decimals = min(int(lengths.max()), max_decimals)
    if decimals < 0 or 10.0**-decimals > 4 * float_spacing:
        return None
    padded = np.strings.ljust(fractions, decimals, "0").astype(f"U{max(decimals, 1)}")
    try:
        counts = (np.strings.add(wholes, padded) if decimals else wholes).astype(np.int64)
    except (ValueError, OverflowError):  # a cell has an exponent
        return None
    if not np.allclose(counts / 10.0**decimals, values, rtol=1e-12, atol=1):
        return None
    return TimeAxis(counts, unit_s / 10**decimals)


def _axis_from_dates(table: Table, column: Column) -> TimeAxis:
    """Return dates as nanoseconds after the table's first. As floats they would lose digits."""
    firsts = (
        _epoch_nanoseconds(next(filter(None, map(str.strip, dates.values)), ""))
        for dates in table.dates or [column]
    )
    origin = min((first for first in firsts if first is not None), default=0)
    counts = []
    for row, cell in enumerate(map(str.strip, column.values)):
        count = _epoch_nanoseconds(cell)
        if count is None or abs(count - origin) >= 2**62:
            raise InputError(
                f"There is {quoted(cell)} in the place of a time in {table.row_name(row)}. "
                "Write times as seconds, or as ISO 8601 dates."
            )
        counts.append(count - origin)
    return TimeAxis(np.array(counts), Fraction(1, 10**9), 0.0, "its dates, counted from the first")


def _epoch_nanoseconds(cell: str) -> int | None:
    """Return the nanoseconds from 1970 to an ISO 8601 date, or None if the cell is no date."""
    date = ISO_DATE.fullmatch(cell)
    if date is None:
        return None
    fraction, zone = date[1] or ".", date[2] or "Z"
    seconds = _epoch_seconds(cell[: len("1970-01-01 00:00:00")] + zone.upper())
    if seconds is None:
        return None
    return seconds * 10**9 + int(fraction[1:10].ljust(9, "0"))


@lru_cache(maxsize=1)  # many rows follow each other within one second
def _epoch_seconds(date: str) -> int | None:
    try:
        return int(datetime.fromisoformat(date).timestamp())
    except ValueError:
        return None
