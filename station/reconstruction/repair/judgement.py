"""Judges a run of a delta modulator's spikes: their noise, their faults, and the input's slopes.

A step that does not fit its `neighbours` is left out. If they then say that the count is off by a
whole number of spikes, and that is unlikely to be chance, it is mended. Otherwise the input is
taken to be rough there, and the count stands. Volts are counted in steps.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Floats, Ints, Mask
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.repair.kinks import kinks
from station.reconstruction.repair.neighbours import REACH, WIDE_REACH, Steps, Verdicts
from station.reconstruction.repair.thresholds import AGREES, NEIGHBOURHOOD, OUTLIER

CHECKED = 1 / AGREES**2  # the variance of a step's excess up to which a missed spike would show
# No circuit's steps vary by over 5 %. A larger residual is that of an input which is not smooth.
_MOST_WHITE = 0.05**2

_LOOKED_AT = 256  # spikes on which the noise is first estimated
_EXACT = 1e-10  # the least variance of a step, which keeps the windows' systems solvable
_FIRST_GUESS = 1e-4  # the variance of a step that the search for the noise begins with
_LEFT_OUT = 1e4  # the variance of a step that is not believed
_FAULT = 0.3  # steps of excess from which a fault is sought; a stray spike makes at least a half
_BESIDE_A_FAULT = 0.01  # the same next to one, and the slack of a whole count for each spike in it
_ROUNDS = 6  # of leaving out, since a large fault hides the small ones next to it
_APART = 3  # steps, from which two that are left out belong to different faults
_MOST_CHANCE = 0.25  # that a whole count is a real pulse, up to which it is mended
_SURPRISING = 60.0  # χ² of a window's 12 steps, which a smooth input passes once in 10 million
_HALVINGS = 3  # of a rough window's Nyquist period, after which it is one interval
# A slope is worth a wide window if its variance is so many times the usual one. For the cost's
# sake, only this share of the spikes gets one.
_VAGUE, _MOST_VAGUE = 30.0, 0.01
_BRIDGING = 8.0  # `Steps.smoothness` across a silence: a Nyquist period of up to 40 intervals
_STEEPEST = 3.0  # times the mean slope of the shorter interval beside a spike, as on a cubic


@dataclass(frozen=True, eq=False)
class Judgement:
    """A run of spikes after the search for faults.

    Attributes:
        white: The variance of each step.
        jitter: That of each time.
        mended: What is to be added to each step.
        faults: At one step of each fault that was mended, the variance that is left.
        unexplained: At one step of each other misfit, its size.
        mismatch: `Verdicts.mismatch` at some of the input's turns, and NaN elsewhere.
        rest_error: By how many seconds the turns show the dead time to be longer than stated.
        lost: The steps that a silence lacks, if the input around it is to stay within its band.
        sound: The steps whose excess is only noise.
    """

    steps: Steps
    verdicts: Verdicts
    white: float
    jitter: float
    mended: Floats
    faults: Floats
    unexplained: Floats
    mismatch: Floats
    rest_error: float
    lost: Floats
    sound: Mask

    @classmethod
    def of(cls, steps: Steps) -> "Judgement":
        count = len(steps.size)
        white, jitter = _first_noise(steps)
        free = np.zeros(count)
        verdicts = Verdicts.on(steps, np.arange(count), white, jitter, free)
        for _ in range(_ROUNDS):
            if not (worst := _worst(verdicts, free > 0)).any():
                break
            free[worst], spikes = _LEFT_OUT, np.flatnonzero(_largest_nearby(worst))
            verdicts.update(spikes, Verdicts.on(steps, spikes, white, jitter, free))

        left_out = free > 0
        mended, faults, unexplained = _mends(steps, verdicts, np.flatnonzero(free))
        free[mended == 0] = 0.0
        _sharpen(steps, verdicts, white, jitter, free)

        # Where the input is less smooth than was assumed, the slope is taken from a rougher model.
        is_rough = (verdicts.surprise > _SURPRISING) | _largest_nearby(left_out & (free == 0))
        rough, roughness = np.flatnonzero(is_rough), steps
        for _ in range(_HALVINGS):
            roughness = replace(roughness, smoothness=roughness.smoothness / 2)
            verdicts.update(rough, Verdicts.on(roughness, rough, white, jitter, free))
            rough = rough[verdicts.surprise[rough] > _SURPRISING]
        for variance in verdicts.variance, verdicts.slope_variance:
            variance[rough] *= verdicts.surprise[rough] / (2 * REACH)
        _bound_slopes(steps, verdicts)
        mismatch, rest_error = kinks(steps, white, jitter, free)
        lost = _bridged(steps, verdicts, white, jitter, free)
        sound = ~(_largest_nearby(left_out) | is_rough) & (np.arange(count) > 0)
        found = mended, faults, unexplained, mismatch, rest_error, lost, sound
        return cls(steps, verdicts, white, jitter, *found)


def _mends(steps: Steps, verdicts: Verdicts, left_out: Ints) -> Floats:
    """Return `Judgement`'s ``mended``, ``faults`` and ``unexplained``, as rows."""
    mended, faults, unexplained = found = np.zeros((3, len(steps.size)))
    if not len(left_out):
        return found
    runs = np.split(left_out, np.flatnonzero(np.diff(left_out) >= _APART) + 1)
    places = np.array([run[0] for run in runs])
    slacks = np.array([_slack_if_whole(steps, verdicts, run) for run in runs])
    for run, slack in zip(runs, slacks.tolist(), strict=True):
        size, variance = abs(verdicts.excess[run].sum()), verdicts.variance[run].sum()
        nearby = slacks[slice(*places.searchsorted(run[0] + np.array([-1, 1]) * NEIGHBOURHOOD))]
        wholes = np.count_nonzero(2 * nearby < _MOST_CHANCE)
        # A real pulse is a whole count by a chance of twice the slack, and each misfit is a try.
        by_chance = 2 * slack * (len(nearby) - wholes + 1) / max(wholes, 1)
        fits = verdicts.surprise[run].max() < _SURPRISING
        if fits and max(by_chance, slack) < _MOST_CHANCE:
            mended[run], faults[run[0]] = verdicts.excess[run], variance + by_chance * size**2
        else:  # a fault that is not whole is made of a few spikes, about one for each step
            unexplained[run[0]] = min(size, len(run) + 1)
    return found


def _sharpen(steps: Steps, verdicts: Verdicts, white: float, jitter: float, free: Floats) -> None:
    """Take the vaguest verdicts, which are those at a silence, from a wider window."""

    def vaguest(doubt: Floats, least: float) -> Mask:
        return np.asarray(doubt > max(least, float(np.quantile(doubt, 1 - _MOST_VAGUE))))

    doubt = verdicts.slope_variance * steps.rest**2
    is_vague = vaguest(doubt, _VAGUE * float(np.median(doubt)))
    spikes = np.flatnonzero((is_vague | vaguest(verdicts.variance, CHECKED)) & (free == 0))
    wider = Verdicts.on(replace(steps, reach=WIDE_REACH), spikes, white, jitter, free)
    # It assumes a smoother input, so it stands only where nothing speaks against that.
    moved, off = wider.slope - verdicts.slope[spikes], np.abs(wider.excess)
    stands = moved**2 < AGREES**2 * verdicts.slope_variance[spikes]
    stands &= wider.surprise < _SURPRISING * WIDE_REACH / REACH
    stands &= np.minimum(off, np.abs(off - 1)) ** 2 < AGREES**2 * wider.variance
    verdicts.update(spikes[stands], replace(wider, surprise=np.zeros(len(spikes))), stands)


def _bridged(steps: Steps, verdicts: Verdicts, white: float, jitter: float, free: Floats) -> Floats:
    """Return `Judgement.lost`.

    A narrow window assumes so rough an input that it cannot see across a silence. The band can.
    """
    silences = np.flatnonzero((verdicts.variance > CHECKED) & (free == 0))
    in_the_band = replace(steps, reach=2 * REACH, smoothness=_BRIDGING)
    across = Verdicts.on(in_the_band, silences, white, jitter, free)
    score = across.excess**2 / across.variance
    others_fit = across.surprise - score < 2 * _SURPRISING
    lost = np.zeros(len(steps.size))
    is_lost = others_fit & (score > AGREES**2) & (np.abs(across.excess) > _FAULT)
    lost[silences] = np.abs(across.excess) * is_lost
    # A loss also misleads the verdicts on the silences near it.
    scores = np.zeros(len(lost))
    scores[silences] = score * is_lost
    return np.asarray(lost * (scores == maximum_filter1d(scores, 4 * REACH + 1)))


def _bound_slopes(steps: Steps, verdicts: Verdicts) -> None:
    """Keep vague slopes to what the spikes allow: their own way, and about their own pace."""
    pace = 1 / np.minimum(steps.length, np.append(steps.length[1:], np.inf))
    is_vague = verdicts.slope_variance > pace**2
    way = np.sign(steps.size)
    bounded = way * np.clip(way * verdicts.slope, 0, _STEEPEST * pace)
    verdicts.slope[is_vague] = bounded[is_vague]
    verdicts.slope_variance[is_vague] = pace[is_vague] ** 2


def _largest_nearby(values: NDArray[Any]) -> NDArray[Any]:
    """Return for each spike the largest of the values in any window that holds it."""
    return np.asarray(maximum_filter1d(values, 2 * REACH + 1))


def _worst(verdicts: Verdicts, left_out: Mask) -> Mask:
    """Mark the steps that stand out of their noise, and more so than any other in their window."""
    least = np.where(_largest_nearby(left_out), _BESIDE_A_FAULT, _FAULT)
    score = verdicts.excess**2 / verdicts.variance * ~left_out
    score[0] = 0  # it closes no interval
    is_large = _largest_nearby((np.abs(verdicts.excess) > least) & (score > OUTLIER**2))
    return np.asarray(is_large & (score > OUTLIER**2) & (score == _largest_nearby(score)))


def _slack_if_whole(steps: Steps, verdicts: Verdicts, run: Ints) -> float:
    """Return how closely some steps' excess is a whole number of spikes, or else infinity."""
    excess, spread = verdicts.excess[run].sum(), math.sqrt(verdicts.variance[run].sum())
    blind = float(verdicts.slope[run].mean()) * steps.rest
    # Each spike that is missed or added takes its dead time with it.
    units = steps.size[run[0] - 1 : run[-1] + 2] + blind
    counts = np.rint(excess / np.where(units == 0, 1, units))
    slack = AGREES * spread + _BESIDE_A_FAULT * (1 + np.abs(counts))
    slack += abs(blind) * (np.abs(counts) > 1)
    return float(slack[np.abs(excess - counts * units) < slack].min(initial=np.inf))


def _first_noise(steps: Steps) -> tuple[float, float]:
    """Return the variance of a step and that of a time, from a few of the spikes."""
    spikes = np.arange(1, len(steps.size), len(steps.size) // _LOOKED_AT + 1)
    white, jitter, free = _FIRST_GUESS, 0.0, np.zeros(len(steps.size))
    for _ in range(3):
        verdicts = Verdicts.on(steps, spikes, white, jitter, free)
        # Faults are far larger than noise, and a quantile ignores them even where they are many.
        ratio = verdicts.excess**2 / verdicts.variance
        factor = float(np.quantile(ratio, 0.25)) / 0.1015  # that of a normal variable's square
        sound = np.flatnonzero(ratio <= AGREES**2 * factor)
        found = noise_variances(noise_equations(verdicts, sound, white, jitter))
        white, jitter = max(found[0], _EXACT), found[1]
    return white, jitter


def noise_equations(verdicts: Verdicts, spikes: Ints, white: float, jitter: float) -> Floats:
    """Return the normal equations that explain the squared excess by the steps and the times."""
    causes = np.array([verdicts.by_white[spikes], verdicts.by_jitter[spikes]])
    variance = verdicts.variance[spikes]
    # Where the window cannot tell the step anyway, its excess says nothing of the noise.
    weighted = causes / variance**2 * (np.array([white, jitter]) @ causes > variance / 4)
    return np.asarray(weighted @ np.vstack([causes, verdicts.excess[spikes] ** 2]).T)


def noise_variances(equations: Floats) -> tuple[float, float]:
    """Solve `noise_equations` for two variances, neither of which is negative."""
    (ww, wj, by_white), (_, jj, by_jitter) = equations.tolist()
    if not (ww and jj):
        return 0.0, 0.0
    determinant = max(ww * jj - wj**2, 1e-9 * ww * jj)
    white = (by_white * jj - by_jitter * wj) / determinant
    white = min(max(white, 0.0), by_white / ww, _MOST_WHITE)
    return white, max((by_jitter - wj * white) / jj, 0.0)
