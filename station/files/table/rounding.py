"""Finds how finely a file states its times, and undoes their rounding where that is safe.

An oscilloscope samples evenly, but may print its times with too few digits. Each printed time then
says that the true one lies within half of its last digit. `restore_even_times` looks for a grid
``start + row * step`` that lies within those bounds in every row. For a given step, each row allows
a range of starts, and the step fits if all those ranges overlap. The steps that fit form one range
too, whose ends are found by bisection.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Floats
from station.files.columns import Column

_EVEN_TOLERANCE = 0.01  # of the mean step, by which the steps of even times may differ
_JUDGED_ROWS = 10_000  # that show whether times are even
_QUICK_ROWS = 1_000  # that are looked at first, so that a long column is ruled out quickly
_TIE_SLACK = 1e-5  # of the last digit, for a tie that binary arithmetic rounds either way
_MAX_CORNER_ROWS = 3  # in which a piecewise-linear source repeats the time of a jump
_MIN_ROUNDED_TIMES = 40  # different times; fewer corners at round times may well fit an even grid
_HALVINGS = 50  # of the range in which a step is sought, which leaves a float's own error
_EXACT_DIGITS = 14  # a float tells decimals of so many digits from one another, with one to spare


def restore_even_times(
    time: Floats, resolution: Callable[[], Floats], period: float | None
) -> Floats:
    """Return even times if ``time`` is their rounding, and otherwise ``time`` itself.

    No time moves by more than half of its last digit. Nothing moves unless the file shows that it
    was sampled evenly: it states a period, or its times repeat as rounded ones do.

    Args:
        time: Seconds, in order.
        resolution: A function that returns the size in seconds of each time's last digit. It may
            be slow, so it is called only at need.
        period: The step that the file states. Some oscilloscopes state one that is not that of
            their export, so it is used only if it fits.
    """
    if len(time) < 3 or not (period or _repeats_as_rounded(time)):
        return time
    steps = np.diff(time)
    if not np.ptp(steps) > _EVEN_TOLERANCE * steps.mean():
        return time
    # Of the rows that share a time, the first and the last hold the others between them.
    rows = np.flatnonzero(np.append(steps > 0, True) | np.append(True, steps > 0))
    # A time exactly half a digit from the grid counts as on it only if some times repeat. If none
    # does, such a tie more likely comes from a logger that was once a whole digit late.
    slack = -_TIE_SLACK if steps.all() else _TIE_SLACK
    reach = resolution()[rows] * (0.5 + slack)
    earliest, latest = time[rows] - reach, time[rows] + reach

    def starts(step: float) -> tuple[Floats, Floats]:
        """Return the earliest and the latest start that each row allows with this step."""
        return earliest - rows * step, latest - rows * step

    def extreme_step(longest: bool) -> float:
        """Bisect for the longest or the shortest step that fits, if any does."""
        short = (earliest[-1] - latest[0]) / rows[-1]
        long = (latest[-1] - earliest[0]) / rows[-1]
        for _ in range(_HALVINGS):
            step = (short + long) / 2
            lower, upper = starts(step)
            needs_late_start, needs_early_start = lower.argmax(), upper.argmin()
            if lower[needs_late_start] <= upper[needs_early_start]:  # the step fits
                try_longer = longest
            else:
                # If it is the later row that needs the later start, the grid is falling behind.
                try_longer = bool(needs_late_start > needs_early_start)
            if try_longer:
                short = step
            else:
                long = step
        return float(short + long) / 2

    def grid(step: float) -> Floats | None:
        """Return even times with this step, starting as near the first time as fits, or None."""
        lower, upper = starts(step)
        if not (step > 0 and lower.max() <= upper.min()):
            return None
        return np.asarray(np.clip(time[0], lower.max(), upper.min()) + np.arange(len(time)) * step)

    even = grid(period) if period else None
    if even is None and _repeats_as_rounded(time):
        even = grid((extreme_step(longest=False) + extreme_step(longest=True)) / 2)
    return time if even is None else even


def _repeats_as_rounded(time: Floats) -> bool:
    """Tell whether times repeat, and not in the way of the corners of a staircase."""
    changes = time[1:] != time[:-1]
    if changes.all():
        return False
    repeats = np.diff(np.flatnonzero(changes))  # the first and the last time may be cut short
    is_long_and_varied = len(repeats) >= _MIN_ROUNDED_TIMES and np.ptp(repeats) > 0
    return bool(is_long_and_varied or repeats.max(initial=0) > _MAX_CORNER_ROWS)


def resolution_of(column: Column) -> Floats:
    """Return the size of each value's last digit, in the column's own unit."""
    if column.read_cells is not None:
        return printed_resolution(column.read_cells())
    kind = np.float32 if single_precision_step(column.values) else np.float64
    return np.asarray(np.spacing(np.abs(column.values).astype(kind)), float)


def printed_resolution(cells: NDArray[Any]) -> Floats:
    """Return the size of the last digit of numbers such as ``0.250`` and ``2.50E-01``.

    Many programs drop trailing zeros, so each cell counts as having as many decimals, and as many
    significant digits, as any cell of its column.
    """
    is_new = np.append(True, cells[1:] != cells[:-1])  # rounded times repeat, and text is slow
    cells = cells[is_new]
    letter = "E" if np.any(np.strings.find(cells, "E") >= 0) else "e"
    mantissas, _, exponents = np.strings.partition(cells, letter)
    wholes, _, fractions = np.strings.partition(mantissas, ".")
    powers = np.zeros(len(cells))
    powers[exponents != ""] = exponents[exponents != ""].astype(float)
    # The power of ten of each cell's last digit, as written and if it had the most digits of any.
    last_power = powers - np.strings.str_len(fractions)
    digits = np.strings.str_len(np.strings.lstrip(np.strings.add(wholes, fractions), "+-0"))
    power_by_digits = np.where(digits > 0, last_power + digits - digits.max(), -np.inf)
    resolution = 10.0 ** np.maximum(power_by_digits, last_power.min())
    return np.asarray(resolution[np.cumsum(is_new) - 1])


def single_precision_step(values: NDArray[Any]) -> float:
    """Return the widest spacing of values that were once 32-bit floats, and 0 for any others."""
    for part in (values[-_QUICK_ROWS:], values):
        single = part.astype(np.float32)
        if not np.array_equal(single, part):
            return 0.0
    # Short numbers such as 0.25 and 1000 fit 32 bits too, but do not need the last of them.
    step = float(np.spacing(np.abs(single).max()))
    uses_last_bit = np.any(single.view(np.uint32) & 1)
    return step if step != 1 and uses_last_bit else 0.0


def common_step(values: Floats) -> Fraction | None:
    """Return a step of which all values are whole multiples, or None.

    It is the last place of values that have few decimals, or the finest spacing of values that were
    32-bit floats.
    """
    largest = float(max(values.max(), -values.min()))
    for decimals in range(_EXACT_DIGITS + 1):
        scale = 10.0**decimals
        if largest * scale > 10**_EXACT_DIGITS:
            break
        parts = (values[-_QUICK_ROWS:], values)
        if all(np.array_equal(np.rint(part * scale) / scale, part) for part in parts):
            return Fraction(1, 10**decimals)
    if single_precision_step(values):
        finest = float(np.spacing(np.float32(np.abs(values[values != 0]).min())))
        return Fraction(finest) if largest < finest * 2**53 else None
    return None


def is_even(times: Floats) -> bool:
    """Tell whether times keep one step, as those of samples do. Two times show nothing."""
    steps = np.diff(times[:_JUDGED_ROWS])
    return len(steps) > 1 and not np.ptp(steps) > _EVEN_TOLERANCE * steps.mean()
