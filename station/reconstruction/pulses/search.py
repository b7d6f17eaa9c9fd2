"""Finds how many pulses there are, and about where.

Each round adds a pulse at every place where the residual matches the shape best, fits all pulses
together, and drops those that do not stand out of the noise which then remains.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.pulses import loops
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.noise import are_large
from station.reconstruction.pulses.readings import PulseSamples
from station.reconstruction.repair.thresholds import AGREES

STEPS = 6  # of Gauss-Newton in a round

_FALSE_ALARM = 1e-3  # the chance that noise alone makes a pulse somewhere in a record
_GRID = 0.5  # widths between the times that are tried; a match between two loses 3 %
_FINEST_GRID = 1 / 8  # of the usual interval; the samples cannot tell nearer times apart
_MOST_TRIES = 64  # times in one interval, so that a long silence costs no more
_ROUNDS, _EAGER_ROUNDS = 12, 3  # the most in all, and those that are eager in any case
# Among many pulses the first estimate of the noise is mostly pulses. So at first they need a χ² of
# only this, until the noise no longer falls to under such a share in a round.
_EAGER, _FALLING = 4.0, 0.7
_PRUNINGS = 4  # in a row; each drops one of two weak neighbours
_FEW_MORE = 0.005  # of the pulses: what a round adds below this is left to the untangling
_CLEAR = 30.0  # times the price: if most pulses explain so much, the noise is no longer theirs
_DWARFED = 4.0  # times the shape's mismatch, as a share of a neighbour's height
_SHADOW = 0.1  # of a match that overlaps it: a weaker one may be its side lobe, and waits a round
_TWINS = 0.1  # widths, within which two pulses are one
# A spline of the baseline must gain this χ² for each piece, which noise alone gains once in 70.
_WORTH_A_PIECE = 6.0
_SHORTEST_PIECE = 4.0  # times a pulse's reach and an interval, so that it cannot stand in for one


@dataclass(frozen=True, eq=False)
class TrialTimes:
    """The times at which a pulse is tried.

    Attributes:
        step: Between two of them, but for long intervals.
        reach: The shift up to which two pulses look alike in the samples.
        price: The χ² that a pulse has to explain.
    """

    times: Floats
    step: float
    reach: float
    price: float

    @classmethod
    def of(cls, readings: PulseSamples) -> Self:
        sampling, shape, interval = readings.sampling, readings.shape, readings.interval
        step = max(_GRID, _FINEST_GRID * interval)
        ends = np.append([sampling.start[0] - shape.reach - shape.peak], sampling.stop - shape.peak)
        tries = np.append(0, np.cumsum(np.minimum(np.diff(ends) / step, _MOST_TRIES)))
        times = np.interp(np.arange(math.ceil(tries[-1])), tries, ends)
        price = 2 * math.log((len(times) + 1) / _FALSE_ALARM)
        # Few samples give the noise's size only roughly, as in Student's test.
        spare = len(readings) / 2
        price = spare * math.expm1(price / spare)
        return cls(times, step, shape.reach + interval / 2, price)

    @property
    def rent(self) -> float:
        """The χ² that keeps a pulse in the fit, lest it pass for noise and hide its like."""
        return self.price / 2


def searched(fit: PulseFit, grid: TrialTimes) -> PulseFit:
    """Return the fit with all pulses that a match with the residual shows."""
    price = grid.price if len(fit.times) else _EAGER
    for number in range(_ROUNDS):
        cautious = fit.allowing(caution=math.sqrt(grid.price / price))
        times, heights = _best_matches(cautious, grid, price)
        if not len(times):
            break
        known, before = len(fit.times), float(np.median(fit.noise.band[0]))
        fit = fit.with_pulses(np.append(fit.times, times), np.append(fit.heights, heights), STEPS)
        fit = fit.with_noise()
        is_clear = np.median(fit.significance[are_large(fit.heights)]) > _CLEAR * grid.price
        has_settled = np.median(fit.noise.band[0]) > _FALLING * before and number >= _EAGER_ROUNDS
        if is_clear or has_settled or number >= _ROUNDS - _EAGER_ROUNDS:
            price = grid.price
        fit = pruned(fit, grid, min(price, grid.rent))
        if price == grid.price and len(fit.times) <= (1 + _FEW_MORE) * known:
            break
    return fit if price == grid.price else pruned(fit, grid, grid.rent)


def pruned(fit: PulseFit, grid: TrialTimes, price: float) -> PulseFit:
    """Return the fit without the pulses that explain less than ``price``, and with twins merged."""
    for _ in range(_PRUNINGS if len(fit.times) else 0):
        times, significance = fit.times, fit.significance
        is_weak = ~(significance >= price) | _is_dwarfed(fit, grid)
        # Of two neighbours only the weaker goes, since each may be weak only beside the other.
        are_weak = (np.diff(times) < grid.reach) & is_weak[:-1] & is_weak[1:]
        is_stronger = significance[1:] > significance[:-1]
        is_weak[1:] &= ~(are_weak & is_stronger)
        is_weak[:-1] &= ~(are_weak & ~is_stronger)
        firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) >= _TWINS)
        kept = ~is_weak[firsts] | (np.diff(firsts, append=len(times)) > 1)
        if np.count_nonzero(kept) == len(times):
            break
        heights = np.add.reduceat(fit.heights, firsts)
        fit = fit.with_pulses(times[firsts][kept], heights[kept], STEPS).with_noise()
        if not len(fit.times):
            break
    return fit


def _is_dwarfed(fit: PulseFit, grid: TrialTimes) -> Mask:
    """Mark the pulses that may be no more than the error of a neighbour's shape."""
    sizes, is_near = np.abs(fit.heights), np.diff(fit.times) < 2 * grid.reach
    beside = np.maximum(np.append(0, sizes[:-1] * is_near), np.append(sizes[1:] * is_near, 0))
    return np.asarray(sizes < _DWARFED * fit.noise.allowed_mismatch * beside)


def with_moving_baseline(fit: PulseFit, grid: TrialTimes) -> PulseFit:
    """Return the fit on the spline that explains most beyond its cost, or else this very fit."""
    stop, count = fit.readings.sampling.stop, len(fit.values)
    shortest = _SHORTEST_PIECE * (grid.reach + fit.readings.interval)
    most = min((stop[-1] - stop[0]) / shortest, count / _SHORTEST_PIECE**2)

    def cost(each: PulseFit) -> float:
        # Each fit is judged at its own level of noise, and a misfit counts no more than a pulse.
        squares = np.minimum(each.white**2, grid.price)
        return count * math.log(squares.mean() + 1e-300) + _WORTH_A_PIECE * len(each.amounts)

    best, pieces = fit, most
    while pieces >= 1:
        # Where only changes are sensed, a few long samples hold all of the baseline's motion.
        if fit.readings.train.encoder.senses_change or _is_slow(fit, int(pieces), grid.price):
            best = min(best, fit.with_baseline(int(pieces)), key=cost)
        pieces /= 4
    return best


def _is_slow(fit: PulseFit, pieces: int, price: float) -> bool:
    """Tell whether the residual's means over so many pieces differ by more than chance."""
    limit = math.sqrt(price)
    firsts = np.linspace(0, len(fit.white), 2 * pieces + 2).astype(np.int64)[:-1]
    sums = np.add.reduceat(np.clip(fit.white, -limit, limit), firsts)
    misfit = float(sums @ sums) * len(firsts) / len(fit.white)
    return misfit > len(firsts) + AGREES * math.sqrt(2 * len(firsts))


def _best_matches(fit: PulseFit, grid: TrialTimes, price: float) -> tuple[Floats, Floats]:
    """Return the times and heights of further pulses, no two of which look alike."""
    pulls = loops.weighted(fit.root, fit.residual)
    heights, scores = loops.matches(fit.readings.sampling, fit.root, pulls, grid.times)
    near, far = (
        maximum_filter1d(scores, 2 * math.ceil(min(reach / grid.step, len(scores))) + 1)
        for reach in (grid.reach, fit.readings.shape.length + grid.reach)
    )
    best = np.flatnonzero((scores == near) & (scores**2 > price) & (scores > _SHADOW * far))
    best = best[np.diff(grid.times[best], prepend=-np.inf) > grid.reach / 2]  # of equals, the first
    return grid.times[best], heights[best]
