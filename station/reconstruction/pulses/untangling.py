"""Tries other readings of each place that fits badly, or that could be read in several ways.

Overlapping pulses lead a fit to the wrong number or the wrong times, and a missed or stray event
looks like a pulse. So in a window around the place, pulses are added, split and removed, and
samples are left out, for as long as that lowers χ² by more than it costs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.engine.nearby import maximum_filter1d, uniform_filter1d
from station.reconstruction.pulses import loops
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.readings import NO_COLUMNS, sampled
from station.reconstruction.pulses.search import STEPS, TrialTimes
from station.reconstruction.repair.thresholds import AGREES

_STEPS = 25  # of Gauss-Newton for each reading
_MOVES = 6  # from one reading to a better one
_REACHES = 2.0  # to each side of a place, within which its pulses may change
_MATCHES = 3  # the best ones, at which a further pulse is tried
_SPLITS = (0.3, 0.9)  # widths by which the halves of a pulse are moved apart, to each side
_SAME_PLACE = 5  # samples whose χ² is summed to find a misfit
# Leaving out samples costs a little more than a pulse, unless they are off by whole events.
_A_FAULT, _A_WHOLE_FAULT, _A_FURTHER_SAMPLE = 1.1, 0.5, 0.6
_SMALL = 0.1  # of a neighbour's height
_PAUSE = 1.5  # idle intervals
_WHOLE = 0.01  # of a charge: the slack of a whole count, for a leak or a rest
_RIVAL = 9.0  # χ² within which another reading is as likely as a value three error bars off


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One reading of a window. Its ``cost`` is χ² with the price of its pulses and faults."""

    times: Floats
    heights: Floats
    left_out: Mask
    residual: Floats
    misfit: float
    cost: float


@dataclass(frozen=True)
class Doubt:
    """Another reading of a place, nearly as good, moves the pulse at ``time`` by this much."""

    time: float
    by_time: float
    by_height: float


def suspect_places(fit: PulseFit, grid: TrialTimes) -> Floats:
    """Return the times of the misfits, the worst first, and then of what may be misread."""
    readings, power = fit.readings, _SAME_PLACE * uniform_filter1d(fit.white**2, _SAME_PLACE)
    peaks = np.flatnonzero((power > grid.price) & (power == maximum_filter1d(power, _SAME_PLACE)))
    peaks = peaks[np.argsort(-power[peaks])]
    middles = (readings.sampling.start + readings.sampling.stop)[peaks] / 2 - readings.shape.peak
    # Two pulses that the samples hardly tell apart can pass for one with a small companion.
    sizes = np.sort(np.abs([fit.heights[:-1], fit.heights[1:]]), axis=0)
    close = np.flatnonzero(np.diff(fit.times) < grid.reach * (1 + (sizes[0] < _SMALL * sizes[1])))
    # A missed event passes for a pulse in a long interval, and a stray one for a pulse of a charge.
    sampling, per_height = readings.sampling, abs(readings.shape.area)
    off = np.abs(np.abs(fit.heights) * per_height - readings.charge)
    is_a_charge = off**2 < AGREES**2 * fit.covariances[0] * per_height**2
    at_peaks = np.minimum(
        sampling.stop.searchsorted(fit.times + readings.shape.peak), len(readings) - 1
    )
    idle_rate = (readings.train.encoder.idle_rate or 0.0) * readings.shape.width
    is_in_a_pause = (sampling.stop - sampling.start)[at_peaks] * idle_rate > _PAUSE
    pairs = (fit.times[close] + fit.times[close + 1]) / 2
    return np.concatenate([middles, pairs, fit.times[is_a_charge | is_in_a_pause]])


def untangled(fit: PulseFit, grid: TrialTimes, places: Floats) -> tuple[PulseFit, list[Doubt]]:
    """Return the fit with the best reading of each place, and the doubts that remain."""
    times, heights, doubts = fit.times, fit.heights, list[Doubt]()
    residual, left_out = fit.residual.copy(), fit.left_out.copy()
    kept, new = np.ones(len(times), bool), list[Hypothesis]()
    for place in places.tolist():
        own = slice(*times.searchsorted(place + np.array([-1, 1]) * _REACHES * grid.reach))
        window = _Window(fit, grid, place, residual, times[own], heights[own])
        best, rivals = window.best(times[own], heights[own], left_out[window.rows])
        residual[window.rows], left_out[window.rows], kept[own] = (
            best.residual,
            best.left_out,
            False,
        )
        new.append(best)
        doubts += (doubt for rival in rivals for doubt in _doubts(best, rival))
    times = np.concatenate([times[kept], *(each.times for each in new)])
    heights = np.concatenate([heights[kept], *(each.heights for each in new)])
    return replace(fit, left_out=left_out).with_pulses(times, heights, STEPS), doubts


def apart(places: Floats, grid: TrialTimes) -> Floats:
    """Return the first of the places that would share a pulse, for each such set."""
    distance, taken = 2 * _REACHES * grid.reach, dict[int, float]()
    for place in places.tolist():
        cell = math.floor(place / distance)
        if all(abs(taken.get(cell + side, math.inf) - place) > distance for side in (-1, 0, 1)):
            taken[cell] = place
    return np.array(list(taken.values()))


def _sign_costs(fit: PulseFit) -> Floats:
    """Return the χ² that a positive and a negative pulse cost for being of the rarer sign."""
    counts = np.array([fit.rising, len(fit.heights) - fit.rising]) + 1
    return np.asarray(2 * np.log(counts.max() / counts))


def _doubts(best: Hypothesis, rival: Hypothesis) -> Iterator[Doubt]:
    for time, height in zip(best.times.tolist(), best.heights.tolist(), strict=True):
        if len(rival.times):
            nearest = int(np.abs(rival.times - time).argmin())
            yield Doubt(
                time, abs(rival.times[nearest] - time), abs(rival.heights[nearest] - height)
            )


class _Window:
    """The samples around a place, less the baseline and all pulses but that place's own."""

    def __init__(
        self,
        fit: PulseFit,
        grid: TrialTimes,
        place: float,
        residual: Floats,
        times: Floats,
        heights: Floats,
    ) -> None:
        readings, reach = fit.readings, _REACHES * grid.reach
        first = int(readings.sampling.stop.searchsorted(place - reach - grid.reach))
        last = int(readings.sampling.start.searchsorted(place + reach + readings.shape.length))
        margin = fit.noise.tail // 2 + 1
        self.rows = slice(max(first - margin, 0), last + margin)
        self._sampling = readings.part(self.rows)
        self._values = residual[self.rows] + sampled(self._sampling, times, heights)
        self._grid = grid.times[slice(*grid.times.searchsorted([place - reach, place + reach]))]
        self._noise, self._price, self._charge = fit.noise, grid.price, readings.charge
        self._place, self._peak, self._reach = place, readings.shape.peak, grid.reach
        self._sign_costs = _sign_costs(fit)
        self._tallest, self._known = readings.tallest, readings.spoilt[self.rows]
        self._spoilt = 1 + max(readings.train.encoder.span, 1)  # samples, by one stray event
        middles = (self._sampling.start + self._sampling.stop) / 2 - self._peak
        self._middles = middles

    def best(
        self, times: Floats, heights: Floats, left_out: Mask
    ) -> tuple[Hypothesis, list[Hypothesis]]:
        """Return the best reading that is reached from this one or from none, and its rivals."""
        tried = [self._fitted(times, heights, left_out)]
        best = self._climbed(tried[0], tried)
        if best.misfit > len(self._values) + self._price or len(best.times) > 1:
            afresh = self._fitted(times[:0], heights[:0], self._known)
            best = min(best, self._climbed(afresh, tried), key=lambda each: each.cost)
        for around in self._around_the_fault(best):
            afresh = self._fitted(times[:0], heights[:0], around)
            best = min(best, self._climbed(afresh, tried, False), key=lambda each: each.cost)
        return best, [each for each in tried if each.cost < best.cost + _RIVAL]

    def _around_the_fault(self, reading: Hypothesis) -> Iterator[Mask]:
        """Yield the samples that one stray event may have spoilt, if it lies among pulses.

        A climb that meets both at once may leave out the pulse's samples, or fit the fault's.
        """
        if reading.left_out.any() and (len(reading.times) or reading.left_out.sum() > self._spoilt):
            worst = int(np.argmax(np.abs(reading.residual) * reading.left_out))
            for first in range(max(worst - self._spoilt + 1, 0), worst + 1):
                left_out = self._known.copy()
                left_out[first : first + self._spoilt] |= not self._known[worst]
                yield left_out

    def _climbed(
        self, reading: Hypothesis, tried: list[Hypothesis], seeks_faults: bool = True
    ) -> Hypothesis:
        for _ in range(_MOVES):
            others = [
                self._fitted(times, heights, left_out)
                for times, heights, left_out in self._moves(reading)
                if seeks_faults or left_out is reading.left_out
            ]
            tried += others
            better = min(others, key=lambda each: each.cost, default=reading)
            if better.cost > reading.cost - 1:
                break
            reading = better
        return reading

    def _moves(self, reading: Hypothesis) -> Iterator[tuple[Floats, Floats, Mask]]:
        """Yield the pulses and the samples left out, for each reading next to this one."""
        times, heights, left_out = reading.times, reading.heights, reading.left_out
        for number in range(len(times)):
            others = np.delete(times, number), np.delete(heights, number)
            yield *others, left_out
            # The pulse may stand for a fault in the sample that holds its peak.
            at_peak = self._sampling.stop.searchsorted(times[number] + self._peak)
            yield *others, left_out | (np.arange(len(left_out)) == at_peak)
        if (left_out & ~self._known).any():
            yield times, heights, self._known
        root = self._noise.root(left_out, self.rows)
        pulls = loops.weighted(root, reading.residual)
        yield from self._faults(reading, np.abs(pulls) / root[0])
        if reading.misfit < self._price:  # no further pulse could pay for itself
            return
        found, scores = loops.matches(self._sampling, root, pulls, self._grid)
        if len(scores):
            peaks = np.flatnonzero(scores == maximum_filter1d(scores, 3))
            for peak in peaks[np.argsort(-scores[peaks])[:_MATCHES]]:
                yield np.append(times, self._grid[peak]), np.append(heights, found[peak]), left_out
        for number in np.argsort(np.abs(times - self._place))[:_MATCHES]:
            halves = np.append(np.delete(heights, number), [heights[number] / 2] * 2)
            for shift in _SPLITS:
                moved = times[number] + np.array([-shift, shift])
                yield np.append(np.delete(times, number), moved), halves, left_out

    def _faults(self, reading: Hypothesis, scores: Floats) -> Iterator[tuple[Floats, Floats, Mask]]:
        """Yield readings without the worst samples, or those at the place, nor the pulses there."""
        distance = np.abs(self._middles - self._place)
        is_near = (distance < _REACHES * self._reach) | (distance == distance.min())
        largest = np.abs(self._values) * ~reading.left_out
        for worst in {int(np.argmax(each * is_near)) for each in (scores, largest)}:
            others = np.abs(reading.times - self._middles[worst]) > self._reach
            for count in range(1, self._spoilt + 1):
                for first in range(max(worst - count + 1, 0), worst + 1):
                    left_out = reading.left_out.copy()
                    left_out[first : first + count] = True
                    yield reading.times[others], reading.heights[others], left_out
                    if not others.all():
                        yield reading.times, reading.heights, left_out

    def _fitted(self, times: Floats, heights: Floats, left_out: Mask) -> Hypothesis:
        root, start = self._noise.root(left_out, self.rows), np.empty(2 * len(times))
        start[::2], start[1::2] = heights, times
        problem = self._sampling, self._values, root, self._noise.tail, NO_COLUMNS
        unknowns, residual, misfit = loops.refined(*problem, start, self._tallest, _STEPS, True)
        faults = left_out & ~self._known
        rises = np.count_nonzero(unknowns[::2] > 0)
        misfit_and_signs = misfit + float(self._sign_costs @ [rises, len(times) - rises])
        prices = len(times) + (self._faults_price(residual, faults) if faults.any() else 0)
        cost = misfit_and_signs + self._price * prices if math.isfinite(misfit) else math.inf
        return Hypothesis(unknowns[1::2], unknowns[::2], left_out, residual, misfit, cost)

    def _faults_price(self, residual: Floats, left_out: Mask) -> float:
        """Return what the samples that are left out cost, in the price of a pulse."""
        places, price = np.flatnonzero(left_out), 0.0
        for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1):
            events = abs(residual[run].sum()) / (self._charge or math.inf)
            spread = math.sqrt(self._noise.band[0, self.rows][run].sum()) / (self._charge or 1)
            slack = AGREES * spread + _WHOLE * events
            is_whole = events > 0.5 and abs(events - round(events)) < slack < 0.1
            price += (_A_WHOLE_FAULT if is_whole else _A_FAULT) + _A_FURTHER_SAMPLE * (len(run) - 1)
        return price
