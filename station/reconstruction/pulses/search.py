"""The search for how many pulses there are, and about where. Times are in widths of the shape.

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
from station.reconstruction.pulses.channel import PulseChannel
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.noise import mark_large
from station.reconstruction.repair.thresholds import AGREEMENT_SIGMAS

_FALSE_ALARM = 1e-3  # the chance that noise alone makes a pulse somewhere in a record
_TRIAL_STEP = 0.5  # widths between the times that are tried; a match between two loses 3 %
_MIN_TRIAL_STEP = 1 / 8  # of the usual interval; the samples cannot tell nearer times apart
_MAX_TRIALS_PER_INTERVAL = 64  # so that a long silence costs no more

_MAX_ROUNDS = 12
# Among many pulses, the first estimate of the noise is mostly pulses. So the search begins with a
# low price. It goes over to the full price once any of the next three holds.
_LOW_PRICE = 4.0
_SETTLED_NOISE = 0.7  # after `_FIRST_ROUNDS`, a round leaves more than this share of the noise
_CLEAR_PRICES = 30.0  # most large pulses explain this many prices, so the noise is not theirs
_LAST_ROUNDS = 3  # only so many rounds are left

_FIRST_ROUNDS = 3  # in which the noise never counts as settled
_MIN_GROWTH = 0.005  # of the pulses: what a round adds below this is left to the untangling
# A match under this share of one that overlaps it may be that one's side lobe, and waits a round.
_SIDE_LOBE = 0.1

_MAX_PRUNINGS = 4  # in a row; each drops one of two weak neighbours
_DWARFED_RATIO = 4.0  # a pulse under this times the mismatch of its neighbour is dropped
_MERGE_DISTANCE = 0.1  # widths, within which two pulses are one

# A spline of the baseline must gain this χ² for each piece, which noise alone gains once in 70.
_PIECE_PRICE = 6.0
_MIN_PIECE_LENGTH = 4.0  # times a pulse's reach and an interval, so that it cannot stand in for one
_MIN_PIECE_SAMPLES = 16.0


@dataclass(frozen=True, eq=False)
class TrialTimes:
    """The times at which a pulse is tried, and the thresholds that follow from them.

    Attributes:
        times: The times, in ascending order.
        step: The distance between two of them. It is larger within a very long interval.
        reach: The shift up to which two pulses look alike in the samples.
        price: The χ² that a pulse has to explain. The more times are tried, the higher it is.
    """

    times: Floats
    step: float
    reach: float
    price: float

    @classmethod
    def of(cls, channel: PulseChannel) -> Self:
        sampling, shape, interval = channel.sampling, channel.shape, channel.usual_interval
        step = max(_TRIAL_STEP, _MIN_TRIAL_STEP * interval)
        ends = np.append([sampling.start[0] - shape.reach - shape.peak], sampling.stop - shape.peak)
        trial_counts = np.minimum(np.diff(ends) / step, _MAX_TRIALS_PER_INTERVAL)
        trials_before = np.append(0, np.cumsum(trial_counts))
        times = np.interp(np.arange(math.ceil(trials_before[-1])), trials_before, ends)
        price = 2 * math.log((len(times) + 1) / _FALSE_ALARM)
        # Few samples give the noise's size only roughly, as in Student's test.
        spare_samples = len(channel) / 2
        price = spare_samples * math.expm1(price / spare_samples)
        return cls(times, step, shape.reach + interval / 2, price)

    @property
    def keep_price(self) -> float:
        """The χ² at which a pulse stays in the fit, though it may not be reported.

        Left in the residual, a weak pulse would pass for noise, and hide others like it.
        """
        return self.price / 2


def add_pulses(fit: PulseFit, trials: TrialTimes) -> PulseFit:
    """Return the fit with all further pulses that a match with the residual shows."""
    price = trials.price if len(fit.times) else _LOW_PRICE
    for round_number in range(_MAX_ROUNDS):
        # The low price must not make an error of the shape pass for a pulse.
        cautious = fit.with_allowance(caution=math.sqrt(trials.price / price))
        times, heights = _best_matches(cautious, trials, price)
        if not len(times):
            break
        count_before, noise_before = len(fit.times), fit.noise.usual_variance
        fit = fit.with_pulses(np.append(fit.times, times), np.append(fit.heights, heights))
        fit = fit.with_noise()
        significance = np.median(fit.significance[mark_large(fit.heights)])
        is_clear = significance > _CLEAR_PRICES * trials.price
        has_settled = (
            round_number >= _FIRST_ROUNDS
            and fit.noise.usual_variance > _SETTLED_NOISE * noise_before
        )
        if is_clear or has_settled or round_number >= _MAX_ROUNDS - _LAST_ROUNDS:
            price = trials.price
        fit = prune(fit, trials, min(price, trials.keep_price))
        if price == trials.price and len(fit.times) <= (1 + _MIN_GROWTH) * count_before:
            break
    return fit if price == trials.price else prune(fit, trials, trials.keep_price)


def prune(fit: PulseFit, trials: TrialTimes, price: float) -> PulseFit:
    """Drop the pulses that explain less χ² than ``price``, and merge those that coincide."""
    for _ in range(_MAX_PRUNINGS):
        if not len(fit.times):
            break
        times, significance = fit.times, fit.significance
        is_weak = ~(significance >= price) | _mark_dwarfed(fit, trials)
        # Of two neighbours only the weaker goes, since each may be weak only beside the other.
        both_weak = (np.diff(times) < trials.reach) & is_weak[:-1] & is_weak[1:]
        second_is_stronger = significance[1:] > significance[:-1]
        is_weak[1:] &= ~(both_weak & second_is_stronger)
        is_weak[:-1] &= ~(both_weak & ~second_is_stronger)
        cluster_starts = np.flatnonzero(np.diff(times, prepend=-np.inf) >= _MERGE_DISTANCE)
        is_merged = np.diff(cluster_starts, append=len(times)) > 1
        kept = ~is_weak[cluster_starts] | is_merged
        if np.count_nonzero(kept) == len(times):
            break
        heights = np.add.reduceat(fit.heights, cluster_starts)
        fit = fit.with_pulses(times[cluster_starts][kept], heights[kept]).with_noise()
    return fit


def _mark_dwarfed(fit: PulseFit, trials: TrialTimes) -> Mask:
    """Mark the pulses that may be no more than the error of a neighbour's shape."""
    sizes = np.abs(fit.heights)
    is_near = np.diff(fit.times) < 2 * trials.reach
    size_before = np.append(0, np.where(is_near, sizes[:-1], 0))
    size_after = np.append(np.where(is_near, sizes[1:], 0), 0)
    neighbour = np.maximum(size_before, size_after)
    return np.asarray(sizes < _DWARFED_RATIO * fit.noise.allowed_mismatch * neighbour)


def with_moving_baseline(fit: PulseFit, trials: TrialTimes) -> PulseFit:
    """Return the fit with the spline baseline that best repays its pieces, or ``fit`` itself."""
    channel, sample_count = fit.channel, len(fit.values)
    duration = channel.sampling.stop[-1] - channel.sampling.stop[0]
    min_length = _MIN_PIECE_LENGTH * (trials.reach + channel.usual_interval)

    def cost(candidate: PulseFit) -> float:
        # Each fit is judged at its own level of noise, and a misfit counts no more than a pulse.
        squares = np.minimum(candidate.white_residual**2, trials.price)
        deviance = sample_count * math.log(squares.mean() + 1e-300)
        return deviance + _PIECE_PRICE * len(candidate.baseline_amounts)

    best = fit
    pieces = min(duration / min_length, sample_count / _MIN_PIECE_SAMPLES)
    while pieces >= 1:
        # Where only changes are sensed, a few long samples hold all of the baseline's motion.
        if channel.train.encoder.senses_change or _residual_wanders(fit, int(pieces), trials.price):
            best = min(best, fit.with_baseline(int(pieces)), key=cost)
        pieces /= 4
    return best


def _residual_wanders(fit: PulseFit, pieces: int, price: float) -> bool:
    """Tell whether the residual's means over half pieces differ from zero by more than chance."""
    ceiling = math.sqrt(price)
    residual = np.clip(fit.white_residual, -ceiling, ceiling)
    block_starts = np.linspace(0, len(residual), 2 * pieces + 2).astype(np.int64)[:-1]
    sums = np.add.reduceat(residual, block_starts)
    chi2 = float(sums @ sums) * len(sums) / len(residual)
    return chi2 > len(sums) + AGREEMENT_SIGMAS * math.sqrt(2 * len(sums))


def _best_matches(fit: PulseFit, trials: TrialTimes, price: float) -> tuple[Floats, Floats]:
    """Return the times and the heights of further pulses, no two of which look alike."""
    weighted_residual = loops.weighted(fit.root, fit.residual)
    heights, scores = loops.matches(fit.channel.sampling, fit.root, weighted_residual, trials.times)

    def best_within(distance: float) -> Floats:
        half_width = math.ceil(min(distance / trials.step, len(scores)))
        return np.asarray(maximum_filter1d(scores, 2 * half_width + 1))

    is_peak = scores == best_within(trials.reach)
    is_no_side_lobe = scores > _SIDE_LOBE * best_within(fit.channel.shape.length + trials.reach)
    best = np.flatnonzero(is_peak & (scores**2 > price) & is_no_side_lobe)
    is_first_of_equals = np.diff(trials.times[best], prepend=-np.inf) > trials.reach / 2
    best = best[is_first_of_equals]
    return trials.times[best], heights[best]
