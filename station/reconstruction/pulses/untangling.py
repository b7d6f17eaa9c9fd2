"""Trying other hypotheses at each place that fits badly, or that has several explanations.

Overlapping pulses lead a fit to the wrong number or the wrong times, and a missed or stray event
looks like a pulse. So in a window around the place, pulses are added, split and removed, and
samples are left out. A hypothesis's *cost* is its χ² plus the price of its pulses and its faults.
The search moves to the cheapest neighbouring hypothesis for as long as that lowers the cost.

Times are in widths of the shape.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.engine.nearby import maximum_filter1d, uniform_filter1d
from station.reconstruction.pulses import loops
from station.reconstruction.pulses.channel import NO_COLUMNS, sample_pulses
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.search import TrialTimes
from station.reconstruction.repair.splicing import clusters
from station.reconstruction.repair.thresholds import AGREEMENT_SIGMAS

# What makes a place suspect
_MISFIT_SAMPLES = 5  # whose χ² is summed to find a misfit
_SMALL_COMPANION = 0.1  # of its neighbour's height
_PAUSE = 1.5  # idle intervals: a longer interval may hold a missed event

# The search
_STEPS = 25  # of Gauss-Newton for each hypothesis
_MAX_MOVES = 6  # from one hypothesis to a better one
_MIN_GAIN = 1  # in cost, for which a move is made
_WINDOW_REACHES = 2.0  # to each side of a place, within which its pulses may change
_CANDIDATES = 3  # so many matches are tried as further pulses, and so many pulses are split
_SPLITS = (0.3, 0.9)  # widths by which the halves of a pulse are moved apart, to each side
_RIVAL_COST = 9.0  # within which another hypothesis is as likely as a value three error bars off

# The price of leaving out a run of samples, in prices of a pulse.
_FAULT_PRICE = 1.1
_WHOLE_FAULT_PRICE = 0.5  # if the run is off by a whole number of events
_EXTRA_SAMPLE_PRICE = 0.6  # for each sample after the first
_WHOLE_SLACK = 0.01  # of a count of events, by which a leak or a rest may keep it from being whole
_MAX_WHOLE_SLACK = 0.1  # of an event: a vaguer count never passes for whole

_cost_of = attrgetter("cost")


class _Guess(NamedTuple):
    """The pulses and the left-out samples from which a hypothesis is fitted."""

    times: Floats
    heights: Floats
    left_out: Mask


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One fitted explanation of a window's samples."""

    times: Floats
    heights: Floats
    left_out: Mask
    residual: Floats
    chi2: float
    cost: float


@dataclass(frozen=True)
class Doubt:
    """How far a hypothesis that is nearly as good would move the pulse at ``time``."""

    time: float
    time_change: float
    height_change: float


def suspect_places(fit: PulseFit, trials: TrialTimes) -> Floats:
    """Return the times of the misfits, worst first, then of close pairs and possible faults."""
    return np.concatenate(
        [_misfit_places(fit, trials), _close_pairs(fit, trials), fit.times[_mark_fault_like(fit)]]
    )


def _misfit_places(fit: PulseFit, trials: TrialTimes) -> Floats:
    """Return the time of a pulse that would peak at each misfit, for the worst misfit first."""
    sampling = fit.channel.sampling
    chi2 = _MISFIT_SAMPLES * uniform_filter1d(fit.white_residual**2, _MISFIT_SAMPLES)
    peaks = np.flatnonzero(
        (chi2 > trials.price) & (chi2 == maximum_filter1d(chi2, _MISFIT_SAMPLES))
    )
    peaks = peaks[np.argsort(-chi2[peaks])]
    return np.asarray((sampling.start + sampling.stop)[peaks] / 2 - fit.channel.shape.peak)


def _close_pairs(fit: PulseFit, trials: TrialTimes) -> Floats:
    """Return the middle of each pair of pulses that the samples can hardly tell apart."""
    smaller, larger = np.sort(np.abs([fit.heights[:-1], fit.heights[1:]]), axis=0)
    # Two such pulses can also pass for one with a small companion, which lies further off.
    max_distance = np.where(smaller < _SMALL_COMPANION * larger, 2 * trials.reach, trials.reach)
    first = np.flatnonzero(np.diff(fit.times) < max_distance)
    return np.asarray((fit.times[first] + fit.times[first + 1]) / 2)


def _mark_fault_like(fit: PulseFit) -> Mask:
    """Mark the pulses that may be faults of the board.

    A stray event passes for a pulse whose area is one threshold. A missed event passes for a pulse
    in a long interval.
    """
    channel = fit.channel
    sampling, shape = channel.sampling, channel.shape
    area = abs(shape.area)
    height_variance = fit.covariances[0]
    from_one_charge = np.abs(np.abs(fit.heights) * area - channel.charge)
    is_one_charge = from_one_charge**2 < AGREEMENT_SIGMAS**2 * height_variance * area**2
    at_peaks = np.minimum(sampling.stop.searchsorted(fit.times + shape.peak), len(channel) - 1)
    idle_rate = (channel.train.encoder.idle_rate or 0.0) * shape.width
    is_in_a_pause = (sampling.stop - sampling.start)[at_peaks] * idle_rate > _PAUSE
    return np.asarray(is_one_charge | is_in_a_pause)


def thin_out(places: Floats, trials: TrialTimes) -> Floats:
    """Drop each place whose window could share a pulse with that of one earlier in the list."""
    min_distance = 2 * _WINDOW_REACHES * trials.reach
    kept_by_bin: dict[int, float] = {}
    for place in places.tolist():
        number = math.floor(place / min_distance)
        nearby = (kept_by_bin.get(number + side, math.inf) for side in (-1, 0, 1))
        if all(abs(other - place) > min_distance for other in nearby):
            kept_by_bin[number] = place
    return np.array(list(kept_by_bin.values()))


def untangle(fit: PulseFit, trials: TrialTimes, places: Floats) -> tuple[PulseFit, list[Doubt]]:
    """Return the fit with the best hypothesis at each place, and the doubts that remain."""
    residual = fit.residual.copy()
    left_out = fit.left_out.copy()
    is_unchanged = np.ones(len(fit.times), bool)
    winners: list[Hypothesis] = []
    doubts: list[Doubt] = []
    reach = _WINDOW_REACHES * trials.reach
    for place in places.tolist():
        free = slice(*fit.times.searchsorted([place - reach, place + reach]))
        times, heights = fit.times[free], fit.heights[free]
        window = _Window(fit, trials, place, residual, times, heights)
        best, rivals = window.search(_Guess(times, heights, left_out[window.rows]))
        residual[window.rows] = best.residual
        left_out[window.rows] = best.left_out
        is_unchanged[free] = False
        winners.append(best)
        for rival in rivals:
            doubts += _doubts(best, rival)
    times = np.concatenate([fit.times[is_unchanged], *(best.times for best in winners)])
    heights = np.concatenate([fit.heights[is_unchanged], *(best.heights for best in winners)])
    return replace(fit, left_out=left_out).with_pulses(times, heights), doubts


def _sign_costs(fit: PulseFit) -> Floats:
    """Return the χ² that a positive and a negative pulse cost for being of the rarer sign."""
    counts = np.array([fit.positive_count, len(fit.heights) - fit.positive_count]) + 1
    return np.asarray(2 * np.log(counts.max() / counts))


def _doubts(best: Hypothesis, rival: Hypothesis) -> Iterator[Doubt]:
    """Yield for each of the best hypothesis's pulses how far the rival's nearest one differs."""
    if not len(rival.times):
        return
    for time, height in zip(best.times.tolist(), best.heights.tolist(), strict=True):
        nearest = int(np.abs(rival.times - time).argmin())
        yield Doubt(time, abs(rival.times[nearest] - time), abs(rival.heights[nearest] - height))


class _Window:
    """The samples around a place, less the baseline and all pulses but those that may change.

    ``times`` and ``heights`` are of those pulses. ``residual`` is that of the whole record.

    Attributes:
        rows: Where the window's samples lie among the channel's.
    """

    def __init__(
        self,
        fit: PulseFit,
        trials: TrialTimes,
        place: float,
        residual: Floats,
        times: Floats,
        heights: Floats,
    ) -> None:
        channel = fit.channel
        reach = _WINDOW_REACHES * trials.reach
        first = int(channel.sampling.stop.searchsorted(place - reach - trials.reach))
        last = int(channel.sampling.start.searchsorted(place + reach + channel.shape.length))
        margin = fit.noise.tail // 2 + 1
        self.rows = slice(max(first - margin, 0), last + margin)
        self._channel = channel
        self._trials = trials
        self._place = place
        self._noise = fit.noise
        self._sign_costs = _sign_costs(fit)
        self._sampling = channel.sampling_of(self.rows)
        self._values = residual[self.rows] + sample_pulses(self._sampling, times, heights)
        nearby = slice(*trials.times.searchsorted([place - reach, place + reach]))
        self._trial_times = trials.times[nearby]
        self._known_spoilt = channel.spoilt[self.rows]
        # The number of samples that one stray event spoils.
        self._samples_per_stray = 1 + max(channel.train.encoder.intervals_per_sample, 1)
        # For each sample, the time of a pulse that would peak in its middle.
        self._peaking_times = (self._sampling.start + self._sampling.stop) / 2 - channel.shape.peak

    def search(self, start: _Guess) -> tuple[Hypothesis, list[Hypothesis]]:
        """Return the best hypothesis, and all that were tried and are nearly as good.

        The search begins at ``start``. If that is not conclusive, it begins again with no pulse.
        """
        tried = [self._fit(start)]
        best = self._descend(tried[0], tried)
        no_pulses = np.zeros(0)
        if best.chi2 > len(self._values) + self._trials.price or len(best.times) > 1:
            empty = self._fit(_Guess(no_pulses, no_pulses, self._known_spoilt))
            best = min(best, self._descend(empty, tried), key=_cost_of)
        for left_out in self._stray_positions(best):
            empty = self._fit(_Guess(no_pulses, no_pulses, left_out))
            best = min(best, self._descend(empty, tried, seeks_faults=False), key=_cost_of)
        return best, [rival for rival in tried if rival.cost < best.cost + _RIVAL_COST]

    def _stray_positions(self, hypothesis: Hypothesis) -> Iterator[Mask]:
        """Yield each set of samples that one stray event may have spoilt, if it lies among pulses.

        A search that meets both at once may leave out the pulse's samples, or fit the fault's.
        """
        count = self._samples_per_stray
        left_out_count = hypothesis.left_out.sum()
        if not (left_out_count and (len(hypothesis.times) or left_out_count > count)):
            return
        worst = int(np.argmax(np.abs(hypothesis.residual) * hypothesis.left_out))
        for first in range(max(worst - count + 1, 0), worst + 1):
            left_out = self._known_spoilt.copy()
            if not self._known_spoilt[worst]:
                left_out[first : first + count] = True
            yield left_out

    def _descend(
        self, current: Hypothesis, tried: list[Hypothesis], seeks_faults: bool = True
    ) -> Hypothesis:
        """Move to the cheapest neighbour while that pays. Each hypothesis is added to ``tried``."""
        for _ in range(_MAX_MOVES):
            neighbours = [
                self._fit(guess)
                for guess in self._neighbours(current)
                if seeks_faults or guess.left_out is current.left_out
            ]
            tried += neighbours
            cheapest = min(neighbours, key=_cost_of, default=current)
            if cheapest.cost > current.cost - _MIN_GAIN:
                break
            current = cheapest
        return current

    def _neighbours(self, hypothesis: Hypothesis) -> Iterator[_Guess]:
        """Yield the guesses that differ from a hypothesis by one pulse or one fault."""
        yield from self._with_one_pulse_less(hypothesis)
        if (hypothesis.left_out & ~self._known_spoilt).any():
            yield _Guess(hypothesis.times, hypothesis.heights, self._known_spoilt)
        root = self._noise.root(hypothesis.left_out, self.rows)
        weighted_residual = loops.weighted(root, hypothesis.residual)
        yield from self._with_one_fault_more(hypothesis, np.abs(weighted_residual) / root[0])
        if hypothesis.chi2 < self._trials.price:  # no further pulse could pay for itself
            return
        yield from self._with_a_match_added(hypothesis, root, weighted_residual)
        yield from self._with_a_pulse_split(hypothesis)

    def _with_one_pulse_less(self, hypothesis: Hypothesis) -> Iterator[_Guess]:
        left_out = hypothesis.left_out
        for index, time in enumerate(hypothesis.times):
            times = np.delete(hypothesis.times, index)
            heights = np.delete(hypothesis.heights, index)
            yield _Guess(times, heights, left_out)
            # The pulse may stand for a fault in the sample that holds its peak.
            at_peak = self._sampling.stop.searchsorted(time + self._channel.shape.peak)
            yield _Guess(times, heights, left_out | (np.arange(len(left_out)) == at_peak))

    def _with_one_fault_more(self, hypothesis: Hypothesis, scores: Floats) -> Iterator[_Guess]:
        """Yield guesses that leave out a run around the worst or the largest sample near the place.

        Each run is tried without the pulses that lie on it, and with them.
        """
        times, heights, reach = hypothesis.times, hypothesis.heights, self._trials.reach
        distance = np.abs(self._peaking_times - self._place)
        is_near = (distance < _WINDOW_REACHES * reach) | (distance == distance.min())
        sizes = np.abs(self._values) * ~hypothesis.left_out
        for suspect in {int(np.argmax(scores * is_near)), int(np.argmax(sizes * is_near))}:
            is_clear = np.abs(times - self._peaking_times[suspect]) > reach
            for count in range(1, self._samples_per_stray + 1):
                for first in range(max(suspect - count + 1, 0), suspect + 1):
                    left_out = hypothesis.left_out.copy()
                    left_out[first : first + count] = True
                    yield _Guess(times[is_clear], heights[is_clear], left_out)
                    if not is_clear.all():
                        yield _Guess(times, heights, left_out)

    def _with_a_match_added(
        self, hypothesis: Hypothesis, root: Floats, weighted_residual: Floats
    ) -> Iterator[_Guess]:
        heights, scores = loops.matches(self._sampling, root, weighted_residual, self._trial_times)
        if not len(scores):
            return
        peaks = np.flatnonzero(scores == maximum_filter1d(scores, 3))
        for peak in peaks[np.argsort(-scores[peaks])[:_CANDIDATES]]:
            yield _Guess(
                np.append(hypothesis.times, self._trial_times[peak]),
                np.append(hypothesis.heights, heights[peak]),
                hypothesis.left_out,
            )

    def _with_a_pulse_split(self, hypothesis: Hypothesis) -> Iterator[_Guess]:
        times, heights = hypothesis.times, hypothesis.heights
        for index in np.argsort(np.abs(times - self._place))[:_CANDIDATES]:
            new_heights = np.append(np.delete(heights, index), [heights[index] / 2] * 2)
            for shift in _SPLITS:
                halves = [times[index] - shift, times[index] + shift]
                new_times = np.append(np.delete(times, index), halves)
                yield _Guess(new_times, new_heights, hypothesis.left_out)

    def _fit(self, guess: _Guess) -> Hypothesis:
        pulse_count = len(guess.times)
        unknowns, residual, chi2 = loops.gauss_newton(
            self._sampling,
            self._values,
            self._noise.root(guess.left_out, self.rows),
            self._noise.tail,
            NO_COLUMNS,
            np.column_stack([guess.heights, guess.times]).ravel(),
            self._channel.max_height,
            _STEPS,
            is_careful=True,
        )
        heights, times = unknowns[::2], unknowns[1::2]
        positive_count = np.count_nonzero(heights > 0)
        sign_cost = float(self._sign_costs @ [positive_count, pulse_count - positive_count])
        faults = guess.left_out & ~self._known_spoilt
        prices = pulse_count + (self._price_of_faults(residual, faults) if faults.any() else 0)
        cost = chi2 + sign_cost + self._trials.price * prices if math.isfinite(chi2) else math.inf
        return Hypothesis(times, heights, guess.left_out, residual, chi2, cost)

    def _price_of_faults(self, residual: Floats, faults: Mask) -> float:
        """Return what it costs to leave the marked samples out, in prices of a pulse."""
        charge = self._channel.charge
        price = 0.0
        for run in clusters(np.flatnonzero(faults), max_step=1):
            events = abs(residual[run].sum()) / (charge or math.inf)
            spread = math.sqrt(self._noise.band[0, self.rows][run].sum()) / (charge or 1)
            slack = AGREEMENT_SIGMAS * spread + _WHOLE_SLACK * events
            is_whole = events > 0.5 and abs(events - round(events)) < slack < _MAX_WHOLE_SLACK
            first_price = _WHOLE_FAULT_PRICE if is_whole else _FAULT_PRICE
            price += first_price + _EXTRA_SAMPLE_PRICE * (len(run) - 1)
        return price
