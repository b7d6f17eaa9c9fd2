"""Finding the samples of missed, stray and late events under any model, and fitting without them.

1. Bounce is taken out. A sample is suspect if it lies far from its neighbours' level, or far from
   what all the others say of it. Suspects are left out until the rest fit.
2. Each run of suspects is recounted: how many intervals would the circuit make there, on the input
   that the others give? A fault leaves a whole number, and a real pulse almost never does.
3. Stray events are removed. The samples of other faults stay out, and the result is not valid
   there. If the model has pulses, any other run gets its samples back.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from firmware_interface.model import Floats, Ints, Mask
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE
from station.reconstruction.engine.stretch import Span, Stretch, Track
from station.reconstruction.models.base import ModelFit, SampleCheck, SignalModel
from station.reconstruction.models.noise_floor import quantile
from station.reconstruction.repair.bounce import remove_bounce
from station.reconstruction.repair.glitches import Cause, Glitch, merge_overlapping
from station.reconstruction.repair.splicing import repeated_edges, runs
from station.reconstruction.repair.thresholds import (
    AGREEMENT_SIGMAS,
    MIN_NOISE,
    NEIGHBOURHOOD,
    OUTLIER_SIGMAS,
    WINDOW,
)

_MAX_ROUNDS = 8  # of leaving out, since a large fault hides the small ones next to it
_RARE_SHARE = 0.02  # of the samples: if fewer stand out of their neighbours, faults are rare
_MIN_SURPRISE = 9.0  # of a suspect. A smaller one may come from a mere lack of samples.
_LEVEL_SAMPLES = 15  # samples whose median is the local level, even in a burst of interference
_MAX_FAULT_SAMPLES = 12  # samples. A longer run of suspects is a burst of signal.
# A run that should have this many times its intervals need not stand out, since little is known of
# the input in so long a run.
_DOUBLED_COUNT = 1.7
# In intervals: the error of a count from the mean input, if a leak makes the rate nonlinear.
_LEAKY_COUNT_ERROR = 0.01
# The odds that a run is a fault, and not a pulse of the signal.
_CLEAR_ODDS = 30.0  # from here on, its samples stay out
_LIKELY_ODDS = 2.0  # from here on, it counts as a fault in judging its neighbours
_POSSIBLE_ODDS = 0.3  # from here on, the result is not valid there


@dataclass(frozen=True)
class Sifted:
    """A fit of the sound samples.

    Attributes:
        fit: The solution.
        glitches: The faults that were found. Their channel numbers count within the stretch.
        doubtful: The spans that hold either a further fault or a pulse.
    """

    fit: ModelFit
    glitches: list[Glitch]
    doubtful: list[Span]


@dataclass(frozen=True)
class _SuspectRuns:
    """Runs of consecutive suspect samples, with an entry for each run in each array.

    Attributes:
        first: The run's first sample.
        last: Its last sample.
        count: How many samples the circuit should have made in the run's time.
        spread: The standard deviation of that count.
        stands_out: Whether one of its samples misses by more than noise would explain.
    """

    first: Ints
    last: Ints
    count: Floats
    spread: Floats
    stands_out: Mask

    @property
    def length(self) -> Ints:
        return self.last - self.first + 1

    @property
    def fault_odds(self) -> Floats:
        """How much likelier each count is for a fault than for a pulse of any size.

        A fault gives a whole number. A pulse gives any fraction, with a probability density of one.
        """
        length = self.length
        whole_counts = np.rint(self.count) + np.arange(-2, 3)[:, None]
        # Two samples that keep their count have a late event between them.
        is_fault = (whole_counts > 0) & ((whole_counts != length) | (length == 2))
        bells = np.exp(-(((whole_counts - self.count) / self.spread) ** 2) / 2) * is_fault
        likelihood = bells.sum(axis=0) / (self.spread * math.sqrt(2 * np.pi))
        return np.where(self.spread < 1, likelihood, 1.0) * (length <= _MAX_FAULT_SAMPLES)


@dataclass
class _Verdicts:
    """What one channel's suspects turned out to be. ``strays`` marks the events to remove."""

    strays: Mask
    mended: list[Glitch] = field(default_factory=list)
    unmended: list[Glitch] = field(default_factory=list)
    doubtful: list[Span] = field(default_factory=list)


def sift(unrepaired: Stretch, model_of: Callable[[Stretch], SignalModel]) -> Sifted:
    """Find a stretch's faults, and fit its sound samples by the model that ``model_of`` makes."""
    stretch, mended = remove_bounce(unrepaired)
    # If the first pass removes stray events, a second judges the samples that are left.
    for may_remove in (True, False):
        model = model_of(stretch)
        kept, checks = _leave_out_suspects(model)
        unmended: list[Glitch] = []
        doubtful: list[Span] = []
        has_removed = False
        for channel, track in enumerate(model.stretch.tracks):
            if not track.train:
                continue
            unmended += repeated_edges(track.train, channel, [(-math.inf, math.inf)])
            if model.has_pulses:  # all suspects come back, except the clear faults
                kept[channel] = model.usable(channel).copy()
            verdicts = _settle_runs(model, channel, checks[channel], kept[channel], may_remove)
            mended += verdicts.mended
            unmended += verdicts.unmended
            doubtful += verdicts.doubtful
            if verdicts.strays.any():
                stretch = stretch.with_train(channel, track.train[~verdicts.strays])
                has_removed = True
        if not has_removed:
            break
    return Sifted(model.fit(kept), merge_overlapping(mended + unmended), doubtful)


def _settle_runs(
    model: SignalModel, channel: int, check: SampleCheck, kept: Mask, may_remove: bool
) -> _Verdicts:
    """Decide what each run of suspects is, and clear ``kept`` for the faults that stay."""
    track = model.stretch.tracks[channel]
    assert track.train
    suspects, odds = _judge_runs(model, channel, check)
    verdicts = _Verdicts(strays=np.zeros(len(track.train.time), bool))
    for run in np.flatnonzero(odds >= _POSSIBLE_ODDS).tolist():
        first, last, count = suspects.first[run], suspects.last[run], suspects.count[run]
        if odds[run] < _CLEAR_ODDS:
            verdicts.doubtful.append(_span_of(track, first - 1, last + 1))
            continue
        start, stop = _span_of(track, first, last)
        if may_remove and round(count) == 1 and _has_only_strays(track, first, last):
            verdicts.strays[track.closing_events[first] : track.closing_events[last]] = True
            verdicts.mended.append(Glitch(start, stop, "stray", channel, mended=True))
        else:  # a late event counts as a stray one, since it lies where none belongs
            length = last - first + 1
            cause: Cause = "missed" if count > length + 0.5 else "stray"
            kept[first : last + 1] = False
            verdicts.unmended.append(Glitch(start, stop, cause, channel))
    return verdicts


def _leave_out_suspects(model: SignalModel) -> tuple[list[Mask], Sequence[SampleCheck]]:
    """Return for each channel which samples fit each other, and how all compare with those."""
    channels = range(len(model.stretch.tracks))
    usable = [model.usable(channel) for channel in channels]
    kept = [usable[channel] & ~_mark_outliers(model, channel) for channel in channels]
    checks = model.checks(kept)
    was_readmitted = [np.zeros(len(mask), bool) for mask in kept]  # each may come back only once
    rounds = _MAX_ROUNDS
    if model.has_pulses:
        # A pulse's flanks would be left out one by one. So there is one round, for rare faults.
        has_few_outliers = any(np.count_nonzero(~mask) < _RARE_SHARE * len(mask) for mask in kept)
        rounds = 1 if has_few_outliers else 0
    for _ in range(rounds):
        changed = False
        for channel, check in enumerate(checks):
            if check.kept.sum() < WINDOW:
                continue
            surprise = check.surprise / _usual_surprise(check)
            readmitted = np.zeros(len(surprise), bool)
            if not model.has_pulses:  # such a model gets its samples back later in any case
                may_return = ~check.kept & usable[channel] & ~was_readmitted[channel]
                readmitted = may_return & (surprise < AGREEMENT_SIGMAS**2)
            may_be_suspect = check.kept & (np.abs(check.miss) > model.min_miss(channel))
            surprise *= may_be_suspect & (check.surprise > _MIN_SURPRISE)
            is_local_peak = surprise == maximum_filter1d(surprise, WINDOW // 2)
            suspects = (surprise > OUTLIER_SIGMAS**2) & is_local_peak
            kept[channel] = (check.kept & ~suspects) | readmitted
            was_readmitted[channel] |= readmitted
            changed |= bool(suspects.any() or readmitted.any())
        if not changed:
            break
        checks = model.checks(kept)
    return [mask.copy() for mask in kept], checks


def _mark_outliers(model: SignalModel, channel: int) -> Mask:
    """Mark the samples that lie far from their neighbours' level, which needs no solution."""
    samples = model.stretch.tracks[channel].samples
    threshold = model.min_outlier(channel)
    if len(samples) < WINDOW or np.all(np.isinf(threshold)):
        return np.zeros(len(samples), bool)
    level = median_filter(samples.value / samples.unit, _LEVEL_SAMPLES, mode="mirror")
    distance = np.abs(samples.value - samples.unit * level)
    if model.has_pulses:
        usual = quantile(distance, 0.5) / math.sqrt(MEDIAN_OF_A_SQUARE)
        threshold = np.maximum(AGREEMENT_SIGMAS * usual, threshold)
    return np.asarray(distance > threshold)


def _usual_surprise(check: SampleCheck) -> Floats:
    """Return at each sample the mean surprise that noise alone gives, nearby or overall if more."""
    surprise, places = check.surprise[check.kept], np.flatnonzero(check.kept)
    whole = len(surprise) // WINDOW * WINDOW
    blocks = quantile(surprise[:whole].reshape(-1, WINDOW).T, 0.5)
    # A fault rings through the blocks beside it, and a burst of signal or noise lasts longer.
    blocks = median_filter(blocks, 5, mode="mirror") if len(blocks) > 2 else blocks
    nearby = np.interp(np.arange(len(check.kept)), places[WINDOW // 2 : whole : WINDOW], blocks)
    return np.asarray(np.maximum(nearby, quantile(surprise, 0.5)) / MEDIAN_OF_A_SQUARE + 1e-12)


def _judge_runs(
    model: SignalModel, channel: int, check: SampleCheck
) -> tuple[_SuspectRuns, Floats]:
    """Return the runs that were left out, and for each the odds that it is a fault."""
    track = model.stretch.tracks[channel]
    assert track.train
    first, last = runs(~check.kept)
    if not (len(first) and check.kept.sum() >= WINDOW and track.train.encoder.thresholds):
        zeros = np.zeros(len(first))  # the runs cannot be recounted
        return _SuspectRuns(first, last, zeros, zeros, np.zeros(len(first), bool)), zeros
    suspects = _recount_runs(track, check, model.stretch.axis.rate)
    odds = suspects.fault_odds
    if not model.has_pulses:  # then any whole count is a fault, and the rest is interference
        is_hole = (suspects.count > suspects.length + 1) & bool(track.train.encoder.idle_rate)
        return suspects, np.where((odds >= _POSSIBLE_ODDS) | is_hole, _CLEAR_ODDS, _POSSIBLE_ODDS)
    odds *= suspects.stands_out | (suspects.count > _DOUBLED_COUNT * suspects.length)
    low, high = first.searchsorted([first - NEIGHBOURHOOD, first + NEIGHBOURHOOD])

    def sum_of_others_nearby(shares: Floats) -> Floats:
        sums = np.append(0, np.cumsum(shares))
        return np.asarray(sums[high] - sums[low] - shares)

    pulses_nearby = sum_of_others_nearby(1 / (1 + odds**2))
    faults_nearby = sum_of_others_nearby(np.where(odds >= _LIKELY_ODDS, 1.0, 0.0))
    # A board that has faults nearby may well have one more, however vague its count is.
    min_odds = np.where((faults_nearby > pulses_nearby + 1) & (odds > 0), _POSSIBLE_ODDS, 0.0)
    # Where the signal has other pulses, the count of one of them is soon whole by chance.
    return suspects, np.maximum(odds / (1 + pulses_nearby) ** 2, min_odds)


def _recount_runs(track: Track, check: SampleCheck, cell_rate: float) -> _SuspectRuns:
    """Count the intervals that the circuit would make in each run that was left out."""
    assert track.train
    encoder, samples = track.train.encoder, track.samples
    first, last = runs(~check.kept)

    def sum_over_runs(values: Floats) -> Floats:
        sums = np.append(0, np.cumsum(values * ~check.kept))
        return np.asarray(sums[last + 1] - sums[first])

    # A pulse has flanks, so the misses beside a run say how well the others know the input in it.
    beside = maximum_filter1d(check.surprise * check.kept, 5)
    local_surprise = np.maximum(
        _usual_surprise(check)[first], np.maximum(beside[first], beside[last]) / 2
    )
    stands_out = (
        np.maximum.reduceat(check.surprise * ~check.kept, first)
        > AGREEMENT_SIGMAS**2 * local_surprise
    )
    error = sum_over_runs(np.sqrt(check.variance)) * np.sqrt(local_surprise)
    predicted_volts = sum_over_runs(samples.value - check.miss) / sum_over_runs(samples.unit)
    opening = track.closing_events[first] - encoder.intervals_per_sample
    closing = track.closing_events[last]
    duration = track.train.time[closing] - track.train.time[opening]
    with np.errstate(all="ignore"):
        rate, duty = encoder.steady_rates(predicted_volts)
        count = duration * rate - (encoder.intervals_per_sample - 1)
        if encoder.alternates:  # an odd number of states has one more of the first
            first_polarity = track.train.polarity[opening]
            last_polarity = track.train.polarity[closing]
            count -= np.where(first_polarity == last_polarity, 0, first_polarity * (2 * duty - 1))
    min_spread = _LEAKY_COUNT_ERROR if samples.leak else MIN_NOISE
    spread = error / (encoder.charge * cell_rate) + min_spread
    spread[~np.isfinite(count)] = math.inf
    return _SuspectRuns(first, last, np.nan_to_num(count, posinf=0, neginf=0), spread, stands_out)


def _has_only_strays(track: Track, first: int, last: int) -> bool:
    """Tell whether one interval is left if the events within a run of samples are removed."""
    assert track.train
    events = track.closing_events[last] - track.closing_events[first]
    return bool(track.train.encoder.intervals_per_sample == 1 and events == last - first > 0)


def _span_of(track: Track, first: int, last: int) -> Span:
    """Return the times of the events that enclose samples ``first`` to ``last``."""
    assert track.train
    opening, closing = track.closing_events[np.clip([first, last], 0, len(track.samples) - 1)]
    start, stop = track.train.time[
        [opening - track.train.encoder.intervals_per_sample, closing]
    ].tolist()
    return float(track.train.origin) + start, float(track.train.origin) + stop
