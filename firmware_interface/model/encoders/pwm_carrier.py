"""What the edges of a pulse-width modulator show of its carrier.

A period here runs from one edge to the next but one, so a period begins at every edge. Arrays over
periods have two entries fewer than there are edges.
"""

import itertools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firmware_interface.model.arrays import Floats, Ints, Mask, Signs

# The bounds on a whole period, as shares of the usual one. A missed edge or a skipped pulse gives
# at least 1.5, and a stray edge at most 2/3. To pass them, a triangle's input would have to swing
# by 60 % of its range within one period.
_MIN_PERIOD = 0.7
_MAX_PERIOD = 1.4
_MEDIAN_PERIODS = 31  # the median of so many periods nearby is the usual period there
# The numbers of periods that are summed, so that a triangle's movement of the edges averages out.
# The smaller suits a carrier that drifts, and the larger a small input.
_SUMMED_PERIODS = (4, 64)
_SMOOTHED_EDGES = 33  # fixed edges to which a parabola is fitted; 7 % of their noise power is left
# Noise is white if its power is under this multiple of what its first differences imply.
_WHITE_POWER = 1.5
# A fixed edge is an outlier if its second difference is over this multiple of their 90th
# percentile. Noise never gets there.
_OUTLIER_JUMP = 4.0
_TRIAL_PERIODS = 2000  # smoothing is judged on at most so many periods, which bounds the time
_PREDICTOR_ORDER = 12  # the earlier periods from which each duty is predicted in that trial


def whole_periods(time: Floats, polarity: Signs) -> Mask:
    """Return for each period whether its edges alternate and it has about the usual length."""
    from scipy.ndimage import median_filter

    period = time[2:] - time[:-2]
    alternates = polarity[1:] != polarity[:-1]
    usual = median_filter(period, _MEDIAN_PERIODS, mode="mirror") if len(period) else period
    is_usual = (period > _MIN_PERIOD * usual) & (period < _MAX_PERIOD * usual)
    return np.asarray(is_usual & alternates[1:] & alternates[:-1])


def period_variation(time: Floats, polarity: Signs) -> float:
    """Return the relative spread of the period, over that of ``period * duty * (1 - duty)``.

    A carrier keeps the first constant, and an ASDM or a neuron the second. So the result is under 1
    for a pulse-width modulator, and over 1 for those circuits.
    """
    is_whole = whole_periods(time, polarity)
    first_intervals = np.diff(time)[:-1]
    periods = time[2:] - time[:-2]
    ratios = [math.inf]
    for sign, count in itertools.product((1, -1), _SUMMED_PERIODS):
        chosen = is_whole & (polarity[:-2] == sign)
        if np.count_nonzero(chosen) < 2 * count:
            continue
        first, period = first_intervals[chosen], periods[chosen]
        period_sums = sliding_window_view(period, count).sum(axis=1)
        product_sums = sliding_window_view(first * (1 - first / period), count).sum(axis=1)
        divisor = robust_spread(product_sums) * np.median(period_sums)
        if divisor:
            ratios.append(robust_spread(period_sums) * np.median(product_sums) / divisor)
    return float(min(ratios))


def smooth_fixed_edges(time: Floats, polarity: Signs, fixed_polarity: int) -> Floats:
    """Return the times with a sawtooth's fixed edges moved onto a smooth carrier.

    This halves the noise power of the samples, if each edge has independent noise. If the carrier
    wanders, or its jitter moves both edges alike, the times are returned as they are.
    """
    fixed = np.flatnonzero(polarity[:-2] == fixed_polarity)
    if len(fixed) < 2 * _SMOOTHED_EDGES:
        return time
    is_regular = whole_periods(time, polarity)[fixed]
    jumps = np.abs(np.diff(time[fixed], 2))  # a late edge must not spread to its neighbours
    is_regular[1:-1] &= jumps <= _OUTLIER_JUMP * np.quantile(jumps, 0.9)
    has_regular_window = sliding_window_view(is_regular, _SMOOTHED_EDGES).all(axis=1)
    if np.count_nonzero(has_regular_window) < _SMOOTHED_EDGES:
        return time
    half_window = _SMOOTHED_EDGES // 2
    moved = fixed[half_window:-half_window][has_regular_window]
    noise = _distance_from_parabola(time[fixed])[has_regular_window]
    smoothed = time.copy()
    smoothed[moved] -= noise
    is_white = 2 * np.mean(noise**2) < _WHITE_POWER * np.mean(np.diff(noise) ** 2)
    trial = moved[:_TRIAL_PERIODS]
    helps = _duty_prediction_error(smoothed, trial) < _duty_prediction_error(time, trial)
    return smoothed if is_white and helps else time


def robust_spread(lengths: Floats) -> float:
    """Return the rms distance from the median. The largest 1 % may be faults, and are clipped."""
    distance = np.abs(lengths - np.median(lengths))
    return float(np.sqrt(np.mean(np.minimum(distance, np.quantile(distance, 0.99)) ** 2)))


def _distance_from_parabola(times: Floats) -> Floats:
    """Return how far the middle time of each window lies from the parabola fitted to the window."""
    taps = -np.linalg.pinv(np.vander(np.linspace(-1, 1, _SMOOTHED_EDGES), 3))[-1]
    taps[_SMOOTHED_EDGES // 2] += 1
    # The filter is applied to the differences between the times, which keeps all their digits.
    return np.convolve(np.diff(times), np.cumsum(taps)[:-1], "valid")


def _duty_prediction_error(time: Floats, first_edges: Ints) -> float:
    """Return the mean error of predicting each period's duty linearly from the earlier ones.

    The input is predictable and noise is not, so less noise gives a smaller error.
    """
    start = time[first_edges]
    duty = (time[first_edges + 1] - start) / (time[first_edges + 2] - start)
    runs = sliding_window_view(duty - duty.mean(), _PREDICTOR_ORDER + 1)
    earlier, latest = runs[:, :-1], runs[:, -1]
    weights = np.linalg.lstsq(earlier, latest)[0]
    return float(np.abs(latest - earlier @ weights).mean())
