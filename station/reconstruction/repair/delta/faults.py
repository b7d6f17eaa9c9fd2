"""Judges a run of a delta modulator's spikes: their noise, their faults, and the input's slopes.

1. The noise is estimated from the excess of a few steps, which `prediction` defines.
2. The step whose excess stands out most in each window is left out, and its neighbours are
   predicted again. This is repeated, since a large fault hides the small ones next to it.
3. If the excess of some steps that were left out is a whole number of spikes, and that is unlikely
   to be chance, the count is mended. Otherwise the input is taken to be rough there, and the count
   stands.
4. The predictions are refined: by a wider window where they are vague, and by a rougher model where
   the input is less smooth than was assumed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Floats, Ints, Mask
from station.reconstruction.engine.limit import QUARTILE_OF_A_SQUARE
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.repair.delta.kinks import measure_kinks
from station.reconstruction.repair.delta.prediction import (
    REACH,
    WIDE_REACH,
    Predictions,
    StepNoise,
    Steps,
    predict,
)
from station.reconstruction.repair.splicing import clusters
from station.reconstruction.repair.thresholds import AGREEMENT_SIGMAS, NEIGHBOURHOOD, OUTLIER_SIGMAS

# The variance of a step's excess up to which a missed spike would show.
MAX_CHECKED_VARIANCE = 1 / AGREEMENT_SIGMAS**2

# The noise. The first three are variances of a step.
_FIRST_WHITE = 1e-4  # with which the estimate begins
_MIN_WHITE = 1e-10  # which keeps the windows' systems solvable
_MAX_WHITE = 0.05**2  # no circuit's steps vary by over 5 %; more is an input that is not smooth
_NOISE_SPIKES = 256  # on which the noise is first estimated
_NOISE_PASSES = 3

# The faults.
_MAX_ROUNDS = 6  # of leaving out
_LEFT_OUT_VARIANCE = 1e4  # the extra variance of a step that is not believed
_MIN_FAULT = 0.3  # steps of excess from which a fault is sought; a stray spike makes at least 0.5
_MIN_BESIDE_A_FAULT = 0.01  # the same next to a step that is left out
_SLACK_PER_SPIKE = 0.01  # steps by which a whole count may be off, for each spike in it
_MAX_DISTANCE_IN_A_FAULT = 2  # spikes: left-out steps no further apart belong to one fault
_MAX_CHANCE = 0.25  # that a whole count is a real pulse, up to which it is mended
_MAX_CHI_SQUARE = 60.0  # of a window's 12 steps, which a smooth input passes once in 10 million

# The refinements.
_VAGUE_RATIO = 30.0  # a slope is worth a wide window if its variance is so many times the usual one
_MAX_VAGUE_SHARE = 0.01  # at most this share of the spikes gets a wide window, which is costly
_MAX_HALVINGS = 3  # of a rough window's Nyquist period, after which it is about one interval
_BRIDGING_SMOOTHNESS = 8.0  # across a silence, for a Nyquist period of up to 40 intervals
_MAX_SLOPE = 3.0  # times the mean slope of the shorter interval beside a spike, as on a cubic


@dataclass(frozen=True, eq=False)
class Judgement:
    """A run of spikes after the search for faults. Each array has an entry for each spike.

    Attributes:
        steps: The run.
        predictions: The final predictions.
        noise: The noise that was estimated.
        corrections: What is to be added to each step, which is zero unless it was mended.
        fault_variance: At the first step of each mended fault, the variance that the repair leaves.
        unexplained: At the first step of each other misfit, its size in steps.
        mismatch: `Predictions.mismatch` at some of the input's turns, and NaN elsewhere.
        dead_time_error: The seconds by which the turns show the dead time to be longer than stated.
        lost_steps: The steps that a silence lacks, if the input is to stay within its band.
        is_clean: Whether the step's excess is only noise.
    """

    steps: Steps
    predictions: Predictions
    noise: StepNoise
    corrections: Floats
    fault_variance: Floats
    unexplained: Floats
    mismatch: Floats
    dead_time_error: float
    lost_steps: Floats
    is_clean: Mask


def judge(steps: Steps) -> Judgement:
    """Estimate a run's noise, find its faults, and predict the slope in each dead time."""
    noise = _estimate_noise(steps)
    predictions = predict(steps, np.arange(len(steps.size)), noise)
    _leave_out_outliers(steps, predictions, noise)
    was_left_out = noise.extra > 0
    corrections, fault_variance, unexplained = _mend(steps, predictions, was_left_out)
    is_mended = corrections != 0
    noise.extra[~is_mended] = 0.0  # the other steps are believed again

    _sharpen_vague_predictions(steps, predictions, noise)
    is_rough = predictions.chi_square > _MAX_CHI_SQUARE
    is_rough |= _largest_in_window(was_left_out & ~is_mended)
    _predict_as_rougher(steps, predictions, noise, np.flatnonzero(is_rough))
    _bound_slopes(steps, predictions)

    mismatch, dead_time_error = measure_kinks(steps, noise)
    is_clean = ~(_largest_in_window(was_left_out) | is_rough)
    is_clean[0] = False  # the first spike closes no interval
    return Judgement(
        steps,
        predictions,
        noise,
        corrections,
        fault_variance,
        unexplained,
        mismatch,
        dead_time_error,
        _steps_lost_in_silences(steps, predictions, noise),
        is_clean,
    )


def noise_equations(predictions: Predictions, spikes: Ints, noise: StepNoise) -> Floats:
    """Return normal equations that explain some spikes' squared excess by white noise and jitter.

    The result is a 2 × 2 matrix, with the right-hand side as a third column. The equations of
    several runs can be added. ``noise`` is the one with which the predictions were made.
    """
    gains = np.array([predictions.white_gain[spikes], predictions.jitter_gain[spikes]])
    variance = predictions.variance[spikes]
    # Where the window cannot tell the step anyway, its excess says nothing of the noise.
    shows_the_noise = np.array([noise.white, noise.jitter]) @ gains > variance / 4
    weighted = gains / variance**2 * shows_the_noise
    return np.asarray(weighted @ np.vstack([gains, predictions.excess[spikes] ** 2]).T)


def solve_noise_equations(equations: Floats) -> tuple[float, float]:
    """Return the variances of white noise and of jitter, neither of which is negative."""
    (white_white, white_jitter, white_right), (_, jitter_jitter, jitter_right) = equations.tolist()
    if not (white_white and jitter_jitter):
        return 0.0, 0.0
    determinant = max(
        white_white * jitter_jitter - white_jitter**2, 1e-9 * white_white * jitter_jitter
    )
    white = (white_right * jitter_jitter - jitter_right * white_jitter) / determinant
    white = min(max(white, 0.0), white_right / white_white, _MAX_WHITE)
    jitter = max((jitter_right - white_jitter * white) / jitter_jitter, 0.0)
    return white, jitter


def _estimate_noise(steps: Steps) -> StepNoise:
    """Estimate the noise from a few of the spikes. No step is left out in the result."""
    count = len(steps.size)
    spikes = np.arange(1, count, count // _NOISE_SPIKES + 1)
    noise = StepNoise(_FIRST_WHITE, jitter=0.0, extra=np.zeros(count))
    for _ in range(_NOISE_PASSES):
        predictions = predict(steps, spikes, noise)
        # Faults are far larger than noise, and a quartile ignores them even where they are many.
        scores = predictions.excess**2 / predictions.variance
        usual_score = float(np.quantile(scores, 0.25)) / QUARTILE_OF_A_SQUARE
        clean = np.flatnonzero(scores <= AGREEMENT_SIGMAS**2 * usual_score)
        white, jitter = solve_noise_equations(noise_equations(predictions, clean, noise))
        noise = StepNoise(max(white, _MIN_WHITE), jitter, noise.extra)
    return noise


def _leave_out_outliers(steps: Steps, predictions: Predictions, noise: StepNoise) -> None:
    """Give the steps that stand out a large ``noise.extra``, and update the predictions."""
    for _ in range(_MAX_ROUNDS):
        is_worst = _worst_outliers(predictions, is_left_out=noise.extra > 0)
        if not is_worst.any():
            break
        noise.extra[is_worst] = _LEFT_OUT_VARIANCE
        affected = np.flatnonzero(_largest_in_window(is_worst))
        predictions.update(affected, predict(steps, affected, noise))


def _worst_outliers(predictions: Predictions, is_left_out: Mask) -> Mask:
    """Mark the steps that stand out of their noise, and more so than any other in their window."""
    scores = np.where(is_left_out, 0.0, predictions.excess**2 / predictions.variance)
    scores[0] = 0  # the first spike closes no interval
    is_outlier = scores > OUTLIER_SIGMAS**2
    min_excess = np.where(_largest_in_window(is_left_out), _MIN_BESIDE_A_FAULT, _MIN_FAULT)
    near_a_large_one = _largest_in_window(is_outlier & (np.abs(predictions.excess) > min_excess))
    return np.asarray(is_outlier & near_a_large_one & (scores == _largest_in_window(scores)))


def _mend(
    steps: Steps, predictions: Predictions, is_left_out: Mask
) -> tuple[Floats, Floats, Floats]:
    """Decide on each cluster of steps that were left out.

    Returns:
        `Judgement`'s ``corrections``, ``fault_variance`` and ``unexplained``.
    """
    corrections, fault_variance, unexplained = np.zeros((3, len(steps.size)))
    misfits = clusters(np.flatnonzero(is_left_out), _MAX_DISTANCE_IN_A_FAULT)
    starts = np.array([spikes[0] for spikes in misfits])
    slacks = np.array([_slack_of_a_whole_count(steps, predictions, spikes) for spikes in misfits])
    for spikes, slack in zip(misfits, slacks.tolist(), strict=True):
        start = spikes[0]
        size = abs(predictions.excess[spikes].sum())
        # A real pulse is a whole count by a chance of twice the slack. Each misfit nearby that is
        # not whole was one more try at that, and each whole one makes a fault likelier.
        low, high = starts.searchsorted([start - NEIGHBOURHOOD, start + NEIGHBOURHOOD])
        whole_count = np.count_nonzero(2 * slacks[low:high] < _MAX_CHANCE)
        chance = 2 * slack * (high - low - whole_count + 1) / max(whole_count, 1)
        others_fit = predictions.chi_square[spikes].max() < _MAX_CHI_SQUARE
        if others_fit and max(chance, slack) < _MAX_CHANCE:
            corrections[spikes] = predictions.excess[spikes]
            fault_variance[start] = predictions.variance[spikes].sum() + chance * size**2
        else:  # a fault that is not whole is made of a few spikes, about one for each step
            unexplained[start] = min(size, len(spikes) + 1)
    return corrections, fault_variance, unexplained


def _slack_of_a_whole_count(steps: Steps, predictions: Predictions, spikes: Ints) -> float:
    """Return the tolerance within which some steps' excess is a whole number of spikes.

    It is infinite if the excess is no such number.
    """
    excess = predictions.excess[spikes].sum()
    sigma = math.sqrt(predictions.variance[spikes].sum())
    # A spike that is missed or added takes its dead time with it. It may go either way that the
    # steps at or beside the fault go.
    in_dead_time = float(predictions.slope[spikes].mean()) * steps.dead_time
    per_spike = steps.size[spikes[0] - 1 : spikes[-1] + 2] + in_dead_time
    counts = np.rint(excess / np.where(per_spike == 0, 1, per_spike))
    slack = AGREEMENT_SIGMAS * sigma + _SLACK_PER_SPIKE * (1 + np.abs(counts))
    slack += np.where(np.abs(counts) > 1, abs(in_dead_time), 0.0)
    is_whole = np.abs(excess - counts * per_spike) < slack
    return float(slack[is_whole].min(initial=np.inf))


def _sharpen_vague_predictions(steps: Steps, predictions: Predictions, noise: StepNoise) -> None:
    """Take the vaguest predictions, which are those at a silence, from a wider window."""

    def vaguest(variance: Floats, threshold: float) -> Mask:
        highest_few = float(np.quantile(variance, 1 - _MAX_VAGUE_SHARE))
        return np.asarray(variance > max(threshold, highest_few))

    in_dead_time = predictions.slope_variance * steps.dead_time**2
    is_vague = vaguest(in_dead_time, _VAGUE_RATIO * float(np.median(in_dead_time)))
    is_vague |= vaguest(predictions.variance, MAX_CHECKED_VARIANCE)
    spikes = np.flatnonzero(is_vague & (noise.extra == 0))
    wider = predict(replace(steps, reach=WIDE_REACH), spikes, noise)

    # The wider window assumes a smoother input, so it stands only where nothing speaks against it.
    slope_change = wider.slope - predictions.slope[spikes]
    slope_agrees = slope_change**2 < AGREEMENT_SIGMAS**2 * predictions.slope_variance[spikes]
    window_fits = wider.chi_square < _MAX_CHI_SQUARE * WIDE_REACH / REACH
    excess = np.abs(wider.excess)
    excess_is_0_or_1 = (
        np.minimum(excess, np.abs(excess - 1)) ** 2 < AGREEMENT_SIGMAS**2 * wider.variance
    )
    stands = slope_agrees & window_fits & excess_is_0_or_1
    # Its χ² has passed, and is cleared so that it is not taken for that of a rough usual window.
    predictions.update(spikes[stands], replace(wider, chi_square=np.zeros(len(spikes))), stands)


def _predict_as_rougher(
    steps: Steps, predictions: Predictions, noise: StepNoise, spikes: Ints
) -> None:
    """Predict some spikes again with ever shorter Nyquist periods, until their windows fit.

    Where even the shortest does not fit, the variances are raised by the χ² for each step.
    """
    for _ in range(_MAX_HALVINGS):
        steps = replace(steps, smoothness=steps.smoothness / 2)
        predictions.update(spikes, predict(steps, spikes, noise))
        spikes = spikes[predictions.chi_square[spikes] > _MAX_CHI_SQUARE]
    factor = predictions.chi_square[spikes] / (2 * REACH)
    predictions.variance[spikes] *= factor
    predictions.slope_variance[spikes] *= factor


def _bound_slopes(steps: Steps, predictions: Predictions) -> None:
    """Keep each vague slope to its spike's direction, and near the slope of the steps beside it."""
    steeper_slope = 1 / np.minimum(steps.length, np.append(steps.length[1:], np.inf))
    is_vague = predictions.slope_variance > steeper_slope**2
    direction = np.sign(steps.size)
    bounded = direction * np.clip(direction * predictions.slope, 0, _MAX_SLOPE * steeper_slope)
    predictions.slope[is_vague] = bounded[is_vague]
    predictions.slope_variance[is_vague] = steeper_slope[is_vague] ** 2


def _steps_lost_in_silences(steps: Steps, predictions: Predictions, noise: StepNoise) -> Floats:
    """Return for each interval the steps that it lacks, if the input is to stay within its band.

    A usual window assumes so rough an input that it cannot see across a silence. A window that
    assumes the profile's band can.
    """
    silences = np.flatnonzero((predictions.variance > MAX_CHECKED_VARIANCE) & (noise.extra == 0))
    in_the_band = replace(steps, reach=2 * REACH, smoothness=_BRIDGING_SMOOTHNESS)
    across = predict(in_the_band, silences, noise)
    score = across.excess**2 / across.variance
    others_fit = across.chi_square - score < 2 * _MAX_CHI_SQUARE
    is_loss = others_fit & (score > AGREEMENT_SIGMAS**2) & (np.abs(across.excess) > _MIN_FAULT)
    lost_steps, scores = np.zeros((2, len(steps.size)))
    lost_steps[silences[is_loss]] = np.abs(across.excess[is_loss])
    scores[silences[is_loss]] = score[is_loss]
    # A loss also misleads the predictions of the silences near it, so only the clearest counts.
    return np.where(scores == maximum_filter1d(scores, 4 * REACH + 1), lost_steps, 0.0)


def _largest_in_window(values: NDArray[Any]) -> NDArray[Any]:
    """Return for each spike the largest value within `REACH`. Of a mask, that is any mark."""
    return np.asarray(maximum_filter1d(values, 2 * REACH + 1))
