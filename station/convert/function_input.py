"""Turning a user's function of time into inputs for the simulated circuit.

The simulator samples an input on a grid and interpolates between the points, so it must know the
input's highest frequency, ``top``. A function does not state one. So ``top`` is doubled until the
interpolated curve follows the function. The error is measured as a share of the function's peak.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, format_si
from firmware_interface.simulator import cells
from firmware_interface.simulator.signals import InputSignal
from firmware_interface.support.errors import InputError

Function = Callable[[Floats], ArrayLike]

MAX_STEPS = 200_000_000  # events, or points of the input, in one encoding

_TOLERANCE = 1e-6  # the largest error with which a curve counts as following the function
_MIN_JUMP = 1e-3  # a largest error that stays above this as the rate rises shows a jump
_JUMP_TOLERANCE = 1e-5  # the mean error that jumps may cause
# Doubling the rate halves the mean error at a jump, and leaves that of noise as it is. The mean
# error counts as shrinking if it falls below this share of the one before.
_SHRINKING = 0.75
_MAX_REFINED_POINTS = 1 << 22  # beyond which a jump is refined no further, and noise is refused
_POINTS_PER_PASS = 1 << 16  # that are compared at a time, to bound the memory
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the phases between two points


def sources_of_function(function: Function, top: float, seconds: float) -> list[InputSignal]:
    """Return a source for each column that ``function`` gives from 0 to ``seconds``.

    ``top`` is the first guess of the highest frequency.
    """
    # Five times within the signal and two beyond its ends. Seven is unlikely to be the number of
    # sources too, so rows and columns can be told apart.
    trial_times = np.append(np.linspace(0, seconds, 5), [-2 / top, seconds + 2 / top])
    function, source_count = _adapt(function, trial_times, seconds)
    top = _find_top_frequency(function, top, seconds)
    return [_Column(function, number, top) for number in range(source_count)]


def _adapt(function: Function, trial_times: Floats, seconds: float) -> tuple[Function, int]:
    """Return a form of the function that takes the trial times, and its number of columns.

    The simulator asks for arrays of times, and looks a little beyond the ends. A function that
    takes no array is called for each time. One that fails beyond its ends is held there.
    """

    def one_by_one(times: Any) -> ArrayLike:
        return np.array([function(time) for time in times.tolist()])

    def held_at_ends(inner: Function) -> Function:
        return lambda times: inner(np.clip(times, 0, seconds))

    for form in (function, held_at_ends(function), one_by_one):
        try:
            with np.errstate(all="ignore"):
                return form, _evaluate(form, trial_times).shape[1]
        except (TypeError, ValueError):
            continue
    form = held_at_ends(one_by_one)  # if this fails too, the user sees its error
    return form, _evaluate(form, trial_times).shape[1]


def _find_top_frequency(function: Function, top: float, seconds: float) -> float:
    """Return ``top``, doubled until the simulator's curve follows the function.

    No rate follows a jump, but the mean error that a jump causes shrinks as the rate rises.

    Raises:
        InputError: The function is too fast, or too rough, to be followed.
    """
    previous_mean = math.inf
    while (count := math.ceil(seconds * top * cells.OVERSAMPLING)) <= MAX_STEPS:
        max_error, mean_error = _interpolation_errors(function, seconds / count, count)
        if max_error < _TOLERANCE:
            return top
        is_refined_enough = count > _MAX_REFINED_POINTS
        is_shrinking = mean_error < _SHRINKING * previous_mean < math.inf
        has_jump = is_shrinking and max_error > _MIN_JUMP
        if has_jump and (mean_error < _JUMP_TOLERANCE or is_refined_enough):
            return top
        if is_refined_enough and mean_error > _SHRINKING * previous_mean:
            raise InputError(
                f"The function still varies between samples {format_si(seconds / count, 's', 2)} "
                "apart, as noise does. Give its samples, or a higher rate=."
            )
        previous_mean = mean_error
        top *= 2
    return top


def _interpolation_errors(function: Function, step: float, count: int) -> tuple[float, float]:
    """Return the largest and the mean error of the curve through ``count`` points of a function.

    The points lie ``step`` seconds apart, and both errors are shares of the function's peak.
    """
    max_error = total_error = peak = 0.0
    for first in range(0, count, _POINTS_PER_PASS):
        numbers = np.arange(first, min(first + _POINTS_PER_PASS, count))
        between = numbers + numbers * _GOLDEN % 1  # at every phase, so that no alias can hide
        grid = np.arange(first - cells.BEFORE, numbers[-1] + cells.TAPS - cells.BEFORE + 1)
        on_grid = _evaluate(function, grid * step)
        off_grid = _evaluate(function, between * step)
        # Beyond its ends the function may be held, and the kink there is no part of it.
        inside = (between > cells.TAPS) & (between < count - cells.TAPS)
        for points, exact in zip(on_grid.T, off_grid.T, strict=True):
            errors = np.abs(cells.interpolate(points.copy(), between - first) - exact)
            errors = np.where(inside, errors, 0.0)
            max_error = max(max_error, errors.max())
            total_error += errors.sum()
            peak = max(peak, np.abs(exact).max())
    return max_error / (peak or 1), total_error / count / (peak or 1)


def _evaluate(function: Function, times: Floats) -> Floats:
    """Return the function's finite values, as an array of the shape (time, source)."""
    values = np.asarray(function(times.copy()))
    if values.ndim == 0:  # a constant
        values = np.full(len(times), values)
    if len(values) != len(times):  # a row for each source
        values = values.T
    if values.ndim > 2 or len(values) != len(times) or values.dtype.kind not in "biuf":
        raise InputError(
            f"The function gave {values.dtype} of shape {values.shape} for {len(times)} times. "
            "Return a real number for each, or a column for each source."
        )
    columns = values.reshape(len(times), -1).astype(np.float64)
    finite = np.isfinite(columns).all(axis=1)
    if not finite.all():
        raise InputError(f"The function is not finite at {times[~finite][0]:g} s. Mend it there.")
    return columns


class _Column(InputSignal):
    """One column of a function, as an input of the simulator."""

    def __init__(self, function: Function, number: int, top: float) -> None:
        self._function = function
        self._number = number
        self.top = top

    def _at(self, times: Floats, origin: Fraction) -> Floats:
        values = _evaluate(self._function, times + float(origin))
        return np.ascontiguousarray(values[:, self._number])
