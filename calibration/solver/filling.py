"""Filling in the points of a recorded input that are clipped, missing or spikes.

An instrument samples many times faster than the signal needs, so the other points determine the
unknown ones. They get the values that leave the least power above the signal's band. Leaving their
intervals out would not do, since a filter in the circuit remembers them.

Filling in amplifies noise, the more the longer the run. So it is tried out on known points first,
and a run for which that trial fails stays not valid.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import fftconvolve, firwin
from scipy.sparse.linalg import LinearOperator, cg

from calibration.solver.spectrum import KAISER, MIN_POINTS, even_step, power_spectrum, top_frequency
from firmware_interface.model import Floats, Ints, Mask, Waveform
from firmware_interface.model.even_signal import SAMPLES_A_CYCLE

_SPIKE_OVER_BEND = 4.0  # a spike is so many times the largest usual second difference
_MIN_BEND = 1e-3  # of the rms, which is added to that difference for a very smooth input
_MIN_POINTS_AT_RAIL = 4  # a peak by itself is met once or twice
_SAME_VALUE = 1e-6  # of the range; means of the same codes differ by the rounding of floats
_STRIP_SIGMAS = 7.0  # the width of a strip of values, in standard deviations of the noise
_STRIP_COUNT = 6  # that are compared; a converter with little noise also dwells on its next code
# A rail has so many times the points of a strip below it. A sine's own peak has up to 2.4 times.
_RAIL_OVER_STRIP = 3.0
# Of the points. With more at a rail, the flat top is the input's own, as a square wave's is.
_MAX_SHARE_AT_RAIL = 0.4
_POWER_ABOVE_TOP = 1e-3  # the share of the signal's power that may lie above its top frequency
_MAX_RUN_CYCLES = 1.3  # of the top frequency; over such a run, noise is amplified a hundredfold
_MAX_FILL_ERROR = 0.01  # of the input's rms
_MAX_ADDED_NOISE = 10.0  # times the noise's power, the most that filling in is taken to add


class FilledWaveform(NamedTuple):
    """A waveform after filling in.

    Attributes:
        waveform: The points. Those that could not be filled in are not valid.
        filled: Marks the points that were filled in.
        noise_factor: By how much they raise the whole record's noise power.
    """

    waveform: Waveform
    filled: Mask
    noise_factor: float = 1.0


def fill_in(waveform: Waveform, bandwidth: float) -> FilledWaveform:
    """Fill in short runs of unknown points. A waveform with uneven times is left as it is."""
    time, value = waveform.time, waveform.value
    step = even_step(time)
    if step is None or np.count_nonzero(waveform.valid) < MIN_POINTS:
        return FilledWaveform(waveform, np.zeros(len(value), bool))

    unknown = ~waveform.valid
    guess = np.interp(time, time[~unknown], value[~unknown])
    is_dense = step * bandwidth * SAMPLES_A_CYCLE < 2
    if is_dense and (spikes := _find_spikes(guess)).any():
        unknown = unknown | spikes
        guess = np.interp(time, time[~unknown], value[~unknown])
    # The sixth difference leaves nothing of a smooth signal. Its weights have a norm of 30.4.
    noise = float(np.quantile(np.abs(np.diff(guess, 6)), 0.68)) / 30.4
    unknown = unknown | _find_clipped(guess, ~unknown, noise)
    if not unknown.any():
        return FilledWaveform(waveform, unknown)
    filled, noise_factor = _fill_runs(guess, unknown, step, bandwidth, noise)
    return FilledWaveform(Waveform(time, guess, filled | ~unknown), filled, noise_factor)


def _fill_runs(
    value: Floats, unknown: Mask, step: float, bandwidth: float, noise: float
) -> tuple[Mask, float]:
    """Correct ``value`` in place. Return the points that are good, and the factor on the noise."""
    firsts, stops = _runs(unknown)
    lengths = stops - firsts
    # The filter keeps the whole band if the runs are short enough, and the signal in any case.
    hertz, psd = power_spectrum(value, step)
    signal_top = 1.2 * top_frequency(hertz, psd, 2 * step * noise**2, _POWER_ABOVE_TOP)
    long_run_seconds = float(np.quantile(lengths, 0.95)) * step
    top = max(signal_top, min(bandwidth, _MAX_RUN_CYCLES / 2 / long_run_seconds))
    reach = math.ceil(8.4 / (top * step))  # points to each side, for an edge from top to 1.5 top
    fillable = (lengths * step * top <= _MAX_RUN_CYCLES) & (top * step < 0.25)
    fillable &= (firsts > reach) & (stops < len(value) - reach)
    filled = np.zeros(len(value), bool)
    filled[unknown] = np.repeat(fillable, lengths)
    if not filled.any():
        return filled, 1.0

    high_pass = -firwin(2 * reach + 1, 1.25 * top, window=KAISER, fs=1 / step)
    high_pass[reach] += 1
    value[filled] += _corrections(value - value.mean(), filled, high_pass)

    # A long run amplifies noise, and whatever the input has above the band.
    errors = _trial_errors(value - value.mean(), filled, high_pass)
    sizes = lengths[fillable]
    rms_of_run = np.sqrt(np.add.reduceat(errors**2, np.cumsum(sizes) - sizes) / sizes)
    is_good = np.repeat(rms_of_run < max(_MAX_FILL_ERROR * value.std(), 3 * noise), sizes)
    filled[filled] = is_good
    if not noise:
        return filled, 1.0
    power_below_edge = noise**2 * 2.5 * top * step
    added_power = np.sum(np.maximum(errors[is_good] ** 2 - noise**2, 0)) / len(value)
    return filled, 1.0 + min(added_power / (power_below_edge + 1e-300), _MAX_ADDED_NOISE)


def _corrections(value: Floats, unknown: Mask, high_pass: Floats) -> Floats:
    """Return what to add to the unknown points, so that the high-pass gives zero at them."""

    def response(change: Floats) -> Floats:
        whole = np.zeros(len(value))
        whole[unknown] = change
        return np.asarray(fftconvolve(whole, high_pass, "same")[unknown])

    above_band = fftconvolve(value, high_pass, "same")[unknown]
    operator = LinearOperator((len(above_band), len(above_band)), response, dtype=np.float64)
    return np.asarray(cg(operator, -above_band, rtol=1e-5, maxiter=150)[0])


def _trial_errors(value: Floats, filled: Mask, high_pass: Floats) -> Floats:
    """Return what filling in gets wrong when the runs are moved to where the truth is known."""
    reach = len(high_pass) // 2
    # Move them on by a third of the filter's reach, wrapping round short of the record's ends.
    indices = (np.flatnonzero(filled) - reach + reach // 3) % (len(value) - 2 * reach) + reach
    moved = np.zeros(len(value), bool)
    moved[indices] = True
    errors = np.zeros(len(value))
    errors[moved] = _corrections(value, moved, high_pass)
    return errors[indices]


def _find_spikes(value: Floats) -> Mask:
    """Mark the points that lie far from the median of their neighbours."""
    usual_bend = np.quantile(np.abs(np.diff(value, 2)), 0.99) + _MIN_BEND * value.std()
    distance = np.abs(value - median_filter(value, 5, mode="mirror"))
    return np.asarray(distance > _SPIKE_OVER_BEND * usual_bend)


def _find_clipped(value: Floats, valid: Mask, noise: float) -> Mask:
    """Mark the points at a rail: an extreme where the record stays longer than any peak would."""
    clipped = np.zeros(len(value), bool)
    smoothed = uniform_filter1d(value, 9)
    for side in (1, -1):
        extreme = (side * value[valid]).max()
        width = _rail_width(extreme - side * value[valid], noise)
        if width is not None:
            clipped |= valid & (side * value >= extreme - width)
            clipped |= side * smoothed > extreme - width
    return clipped if clipped.mean() < _MAX_SHARE_AT_RAIL else np.zeros(len(value), bool)


def _rail_width(depth: Floats, noise: float) -> float | None:
    """Return how far from an extreme the points count as clipped, or None if it is no rail.

    ``depth`` is each point's distance from that extreme, in volts.
    """
    tolerance = _SAME_VALUE * np.ptp(depth)
    at_extreme = np.count_nonzero(depth <= tolerance)
    next_depth = depth[depth > tolerance].min(initial=np.inf)
    at_next_value = np.count_nonzero(depth <= next_depth + tolerance) - at_extreme
    # The last two values of a noisy peak are about as rare, and differ by chance.
    surplus = at_extreme - _RAIL_OVER_STRIP * at_next_value
    if at_extreme >= _MIN_POINTS_AT_RAIL and surplus > math.sqrt(at_extreme + at_next_value):
        return 3 * noise  # near the rail, noise that did not reach it is biased away from it
    # Noise that was added after the clipping spreads the rail over a strip.
    strip_edges = np.arange(_STRIP_COUNT + 1) * (_STRIP_SIGMAS * noise + 1e-300)
    top_strip, *lower_strips = np.histogram(depth, strip_edges)[0]
    if top_strip > _RAIL_OVER_STRIP * max(lower_strips) + 3 * _MIN_POINTS_AT_RAIL:
        return _STRIP_SIGMAS * noise
    return None


def _runs(marked: Mask) -> tuple[Ints, Ints]:
    """Return the first index of each run of marked points, and the index after its last."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2]
