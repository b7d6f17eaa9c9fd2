"""Finds the samples of missed, stray and late events under any model, and fits without them.

1. Bounce is taken out. A sample is suspect if it lies far from its neighbours' level, or far from
   what all the others say of it. Suspects are left out until the rest fit.
2. Each run of suspects is recounted: how many intervals would the circuit make there, on the input
   that the others give? A fault leaves a whole number, and a real pulse almost never does.
3. Stray events are removed. The samples of other faults stay out, and the result is not valid
   there. If the model has pulses, any other run gets its samples back.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from firmware_interface.model import Floats, Ints, Mask
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE
from station.reconstruction.engine.stretch import Span, Stretch, Track
from station.reconstruction.models.base import ModelFit, SampleCheck, SignalModel
from station.reconstruction.models.noise_floor import quantile
from station.reconstruction.repair.bounce import bounces, may_bounce
from station.reconstruction.repair.glitches import Cause, Glitch, each_once
from station.reconstruction.repair.splicing import repeated_edges, runs, seconds_of
from station.reconstruction.repair.thresholds import (
    AGREES,
    LEAST_NOISE,
    NEIGHBOURHOOD,
    OUTLIER,
    WINDOW,
)

_ROUNDS = 8  # of leaving out, since a large fault hides the small ones next to it
_RARE = 0.02  # of the samples, which stand out of their neighbours
_UNFORESEEN = 9.0  # times its variance. A smaller squared miss may be only a lack of samples.
_LEVEL_OVER = 15  # samples whose median is the local level, even in a burst of interference
_LONGEST_FAULT = 12  # samples. A longer run of suspects is a burst of signal.
# Times as many intervals as a run has. Little is known in so long a run, so it need not stand out.
_TWICE = 1.7
_CURVED = 0.01  # intervals: the error of a count from the mean input, if the rate is not linear
# The odds for a fault against a pulse, from which its samples stay out, and from which the result
# is not valid although they are kept.
_CLEAR, _POSSIBLE = 30.0, 0.3
_LIKELY = 2.0  # the odds from which a run counts as a fault, in judging its neighbours


@dataclass(frozen=True)
class Sifted:
    """A fit, with the glitches that it found, and the spans of seconds that may hold one more."""

    fit: ModelFit
    glitches: list[Glitch]
    doubtful: list[Span]


@dataclass(frozen=True)
class _Runs:
    """Samples ``first`` to ``last`` are suspect. There should be ``count ± spread`` of them.

    A run ``stands_out`` if one of its samples is further from the others than noise would put it.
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
    def wholeness(self) -> Floats:
        """How much likelier each count is for a fault than for a pulse of any size."""
        counts, length = np.rint(self.count) + np.arange(-2, 3)[:, None], self.length
        # Two samples that keep their count have a late event between them.
        is_fault = (counts > 0) & ((counts != length) | (length == 2))
        bells = np.exp(-(((counts - self.count) / self.spread) ** 2) / 2) * is_fault
        density = bells.sum(axis=0) / (self.spread * math.sqrt(2 * np.pi))
        return np.where(self.spread < 1, density, 1.0) * (length <= _LONGEST_FAULT)


def sifted(given: Stretch, model_of: Callable[[Stretch], SignalModel]) -> Sifted:
    """Fit a stretch's sound samples. A glitch's channel counts within the stretch."""
    stretch, mended = given, list[Glitch]()
    for channel, track in enumerate(given.tracks):
        if track.train and may_bounce(track) and (spurious := bounces(track.train)).any():
            stretch = stretch.with_train(channel, track.train[~spurious])
            ends = seconds_of(track.train, *runs(spurious))
            mended += [Glitch(start, stop, "bounce", channel, mended=True) for start, stop in ends]
    for may_remove in (True, False):
        model, before = model_of(stretch), stretch
        kept, checks = _without_suspects(model)
        found, doubtful = list[Glitch](), list[Span]()
        for channel, track in enumerate(model.stretch.tracks):
            if not track.train:
                continue
            found += repeated_edges(track.train, channel, [(-math.inf, math.inf)])
            suspects, odds = _judged(model, channel, checks[channel])
            if model.has_pulses:
                kept[channel] = model.usable(channel).copy()
            strays = np.zeros(len(track.train.time), bool)
            for run in np.flatnonzero(odds >= _POSSIBLE).tolist():
                first, last, count = suspects.first[run], suspects.last[run], suspects.count[run]
                if odds[run] < _CLEAR:
                    doubtful.append(_seconds(track, first - 1, last + 1))
                elif may_remove and round(count) == 1 and _has_only_strays(track, first, last):
                    strays[track.closing[first] : track.closing[last]] = True
                    mended.append(Glitch(*_seconds(track, first, last), "stray", channel, True))
                else:  # a late event counts as a stray one, since it lies where none belongs
                    cause: Cause = "missed" if count > last - first + 1.5 else "stray"
                    kept[channel][first : last + 1] = False
                    found.append(Glitch(*_seconds(track, first, last), cause, channel))
            if strays.any():
                stretch = stretch.with_train(channel, track.train[~strays])
        if stretch is before:
            break
    return Sifted(model.fit(kept), each_once(mended + found), doubtful)


def _without_suspects(model: SignalModel) -> tuple[list[Mask], Sequence[SampleCheck]]:
    """Return which samples fit each other, and how all of them compare with those."""
    channels = range(len(model.stretch.tracks))
    usable = [model.usable(channel) for channel in channels]
    kept = [usable[channel] & ~_far_from_their_level(model, channel) for channel in channels]
    checks, cleared = model.checks(kept), [np.zeros(len(each), bool) for each in kept]
    rounds = _ROUNDS
    if model.has_pulses:  # whose flanks would follow one by one, so one round is for rare faults
        rounds = int(any(np.count_nonzero(~each) < _RARE * len(each) for each in kept))
    for _ in range(rounds):
        changed = False
        for channel, check in enumerate(checks):
            if check.kept.sum() < WINDOW:
                continue
            surprise = check.surprise / _usual_surprise(check)
            fits = ~check.kept & usable[channel] & ~cleared[channel] & (surprise < AGREES**2)
            fits &= not model.has_pulses  # which gives samples back in any case
            surprise *= check.kept & (np.abs(check.miss) > model.least_miss(channel))
            surprise *= check.surprise > _UNFORESEEN
            worst = (surprise > OUTLIER**2) & (surprise == maximum_filter1d(surprise, WINDOW // 2))
            kept[channel] = (check.kept & ~worst) | fits
            cleared[channel] |= fits
            changed |= bool(worst.any() or fits.any())
        if not changed:
            break
        checks = model.checks(kept)
    return [each.copy() for each in kept], checks


def _far_from_their_level(model: SignalModel, channel: int) -> Mask:
    """Mark the samples that stand out of their neighbours, which needs no solution."""
    samples, least = model.stretch.tracks[channel].samples, model.least_outlier(channel)
    if len(samples) < WINDOW or np.all(np.isinf(least)):
        return np.zeros(len(samples), bool)
    unit = samples.unit
    distance = np.abs(
        samples.value - unit * median_filter(samples.value / unit, _LEVEL_OVER, mode="mirror")
    )
    usual = quantile(distance, 0.5) / math.sqrt(MEDIAN_OF_A_SQUARE)
    return np.asarray(distance > np.maximum(AGREES * usual * model.has_pulses, least))


def _usual_surprise(check: SampleCheck) -> Floats:
    """Return at each sample what noise alone makes of the surprise, nearby or anywhere."""
    surprise, places = check.surprise[check.kept], np.flatnonzero(check.kept)
    whole = len(surprise) // WINDOW * WINDOW
    blocks = quantile(surprise[:whole].reshape(-1, WINDOW).T, 0.5)
    # A fault rings through the blocks beside it, and a burst of signal or noise lasts longer.
    blocks = median_filter(blocks, 5, mode="mirror") if len(blocks) > 2 else blocks
    nearby = np.interp(np.arange(len(check.kept)), places[WINDOW // 2 : whole : WINDOW], blocks)
    return np.asarray(np.maximum(nearby, quantile(surprise, 0.5)) / MEDIAN_OF_A_SQUARE + 1e-12)


def _judged(model: SignalModel, channel: int, check: SampleCheck) -> tuple[_Runs, Floats]:
    """Return the runs that were left out, and for each the odds that it is a fault."""
    track, (first, last) = model.stretch.tracks[channel], runs(~check.kept)
    assert track.train
    if not (len(first) and check.kept.sum() >= WINDOW and track.train.encoder.thresholds):
        unknown = np.zeros(len(first))
        return _Runs(first, last, unknown, unknown, unknown > 0), unknown
    found = _recounted(track, check, model.stretch.axis.rate)
    odds = found.wholeness
    if not model.has_pulses:  # then any whole count is a fault, and the rest is interference
        is_hole = (found.count > found.length + 1) & bool(track.train.encoder.idle_rate)
        return found, np.where((odds >= _POSSIBLE) | is_hole, _CLEAR, _POSSIBLE)
    # Where the signal has other pulses, one of them is soon whole by chance.
    odds *= found.stands_out | (found.count > _TWICE * found.length)
    low, high = first.searchsorted([first - NEIGHBOURHOOD, first + NEIGHBOURHOOD])

    def others_nearby(shares: Floats) -> Floats:
        sums = np.append(0, np.cumsum(shares))
        return np.asarray(sums[high] - sums[low] - shares)

    pulses, faults = (
        others_nearby(1 / (1 + odds**2)),
        others_nearby(np.where(odds >= _LIKELY, 1.0, 0.0)),
    )
    # A board that has faults nearby may well have one more, however vague its count is.
    least = np.where((faults > pulses + 1) & (odds > 0), _POSSIBLE, 0.0)
    return found, np.maximum(odds / (1 + pulses) ** 2, least)


def _recounted(track: Track, check: SampleCheck, cell_rate: float) -> _Runs:
    """Count the intervals that the circuit would make in each run that was left out."""
    assert track.train
    encoder, samples, (first, last) = track.train.encoder, track.samples, runs(~check.kept)

    def summed(values: Floats) -> Floats:
        sums = np.append(0, np.cumsum(values * ~check.kept))
        return np.asarray(sums[last + 1] - sums[first])

    # A pulse has flanks, so the misses beside a run say how well the others know the input in it.
    beside = maximum_filter1d(check.surprise * check.kept, 5)
    scale = np.maximum(_usual_surprise(check)[first], np.maximum(beside[first], beside[last]) / 2)
    stands_out = np.maximum.reduceat(check.surprise * ~check.kept, first) > AGREES**2 * scale
    unit, error = summed(samples.unit), summed(np.sqrt(check.variance)) * np.sqrt(scale)
    level = summed(samples.value - check.miss) / unit
    opening, closing = track.closing[first] - encoder.span, track.closing[last]
    seconds = track.train.time[closing] - track.train.time[opening]
    with np.errstate(all="ignore"):
        rate, duty = encoder.steady_rates(level)
        count = seconds * rate - (encoder.span - 1)
        if encoder.alternates:  # an odd number of states has one more of the first
            begins, ends = track.train.polarity[opening], track.train.polarity[closing]
            count -= np.where(begins == ends, 0, begins * (2 * duty - 1))
    spread = error / (encoder.charge * cell_rate) + (_CURVED if samples.leak else LEAST_NOISE)
    spread[~np.isfinite(count)] = math.inf
    return _Runs(first, last, np.nan_to_num(count, posinf=0, neginf=0), spread, stands_out)


def _has_only_strays(track: Track, first: int, last: int) -> bool:
    """Tell whether one interval is left if the events within a run of samples are removed."""
    assert track.train
    events = track.closing[last] - track.closing[first]
    return bool(track.train.encoder.span == 1 and events == last - first > 0)


def _seconds(track: Track, first: int, last: int) -> Span:
    """Return the times of the events that enclose some samples."""
    assert track.train
    opening, closing = track.closing[np.clip([first, last], 0, len(track.samples) - 1)]
    start, stop = track.train.time[[opening - track.train.encoder.span, closing]].tolist()
    return float(track.train.origin) + start, float(track.train.origin) + stop
