"""Counts the events that the signal calls for in a hole, and finds their times.

The samples around a hole give the signal ``u`` across it. The events at its two ends are trusted.
The hole is filled with ``n`` intervals, and the circuit's equation gives the charges that ``u``
puts into each. Each interval is then stretched to hold one charge, all are scaled to fit the hole,
and ``n`` is changed if they need far more or less room. This is repeated until they hold equal
charges. The hole's *excess* is then

    excess = Σ charges - n

If the hole came of missed or stray events, the excess is zero to within the noise, and the other
events that came lie where ``u`` puts them. A real pulse almost never meets both conditions.
"""

from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats, Ints, Mask, Signs
from firmware_interface.model.sampler import Train
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.prior import damping
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import Track
from station.reconstruction.repair.thresholds import AGREEMENT_SIGMAS, MIN_NOISE

_MAX_STEPS = 36
_COUNTING_STEPS = (0, 3, 6, 9, 12)  # at which a count may change; the intervals settle in between
_TOLERANCE = 0.03  # of the noise in a hole's charges, which an error this small does not raise
_MIN_TOLERANCE = 1e-8  # of a charge, which is the accuracy of the basis
_MAX_INTERVALS = 256  # that are added to one hole
_MIN_CHARGE = 0.1  # the least that an interval counts as holding, so it grows tenfold at most


@dataclass(frozen=True)
class Recount:
    """The events that fill some holes of a train.

    Attributes:
        first: For each hole, the index in the train of the event that opens it.
        last: For each hole, the index of the event that closes it.
        interval_counts: For each hole, the number of intervals that the signal calls for.
        excess: For each hole, the charges that the signal puts into it, less that number.
        excess_sigma: The standard deviation of the excess, from the noise.
        received: For each hole, how many events came between its two ends, bounce included.
        time: The events of one hole after another, with both ends of each.
        confirmed: For each of those, whether an event that came lies there.
    """

    first: Ints
    last: Ints
    interval_counts: Ints
    excess: Floats
    excess_sigma: Floats
    received: Ints
    time: Floats
    confirmed: Mask

    @property
    def is_sure(self) -> Mask:
        """For each hole, whether the noise is low enough to tell one count from the next."""
        return AGREEMENT_SIGMAS * self.excess_sigma < 0.5

    @property
    def is_fault(self) -> Mask:
        """For each hole, whether missed or stray events explain it, or one event that came late.

        The count has to be whole. A missed or stray event leaves the others where they are, but a
        real pulse moves them all. A small pulse also looks like one late event, unless the noise
        is low enough to show its charge.
        """
        needed = self.interval_counts - 1
        hole, _ = _number_events(self.interval_counts)
        displaced = np.minimum(self.received, needed) - np.bincount(hole, self.confirmed)
        is_miscounted = (displaced == 0) & (self.received != needed)
        is_late = (displaced == 1) & (self.received == needed) & (self.excess_sigma < MIN_NOISE)
        is_whole = np.abs(self.excess) < AGREEMENT_SIGMAS * _with_floor(self.excess_sigma)
        return np.asarray(is_whole & (is_miscounted | is_late))

    def apply_to(self, train: Train, chosen: Mask) -> Train:
        """Return the train with the counted events in the chosen holes, in place of the old."""
        doubted = train.doubted.copy()
        doubted[self.last[chosen]] = False
        train = replace(train, doubted=doubted)
        is_kept = np.ones(len(train.time), bool)
        has_inner_events = chosen & (self.last - self.first > 1)
        for first, last in zip(
            self.first[has_inner_events], self.last[has_inner_events], strict=True
        ):
            is_kept[first + 1 : last] = False

        # An event that was put in has an uncertain time, which the error bar takes for jitter.
        hole, place = _number_events(self.interval_counts)
        mean_interval = (train.time[self.last] - train.time[self.first]) / self.interval_counts
        time_sigma = self.excess_sigma * mean_interval / 2
        counted = replace(
            train[self.last[hole]],  # each takes its other columns from the hole's closing event
            time=self.time,
            polarity=_polarities(train, self.first, self.last, self.interval_counts),
            guessed=np.where(self.confirmed, 0.0, time_sigma[hole]),
        )
        is_inner = (place > 0) & (place < self.interval_counts[hole])
        kept = train if is_kept.all() else train[is_kept]
        return kept.merged(counted[chosen[hole] & is_inner])


def recount(limit: Limit, channel: int, first: Ints, last: Ints, received: Floats) -> Recount:
    """Fill each hole, from event ``first`` to event ``last``, with intervals of one charge each.

    ``received`` has the times of all the channel's events as they came.
    """
    train = limit.stretch.tracks[channel].train
    assert train
    start, stop = train.time[first], train.time[last]
    sigma = _excess_sigma(limit, channel, start, stop - start)
    tolerance = np.maximum(_TOLERANCE * sigma, _MIN_TOLERANCE)
    counts, time, excess = _fill_holes(limit, channel, first, last, tolerance)

    # An event that came about where the signal has one is that event, and keeps its time.
    hole, _ = _number_events(counts)
    nearest = _nearest_of(received, time)
    steps = np.diff(time, prepend=-np.inf, append=np.inf)
    shorter, longer = np.sort([steps[1:], steps[:-1]], axis=0)  # of the two intervals at an event
    max_distance = np.minimum(AGREEMENT_SIGMAS * _with_floor(sigma)[hole] * longer, shorter / 2)
    is_inner = (start[hole] < np.minimum(time, nearest)) & (np.maximum(time, nearest) < stop[hole])
    confirmed = is_inner & (np.abs(nearest - time) < max_distance)
    return Recount(
        first,
        last,
        counts,
        excess,
        sigma,
        received=received.searchsorted(stop) - received.searchsorted(start, "right"),
        time=np.where(confirmed, nearest, time),
        confirmed=confirmed,
    )


def _fill_holes(
    limit: Limit, channel: int, first: Ints, last: Ints, tolerance: Floats
) -> tuple[Ints, Floats, Floats]:
    """Move the events in each hole until its intervals' charges agree to within ``tolerance``.

    Returns:
        Each hole's number of intervals, the times of all their events, and each hole's excess.
    """
    train = limit.stretch.tracks[channel].train
    assert train
    duration = train.time[last] - train.time[first]
    # An ASDM's count is odd if the hole's two ends differ in sign, and even if they do not.
    stride = 2 if train.encoder.alternates else 1
    min_counts = np.where(train.polarity[first] == train.polarity[last], stride, 1)
    filling = _Filling(train, first, last, min_counts)
    lengths = np.ones(min_counts.sum())
    for step in range(_MAX_STEPS):
        counts, hole = filling.interval_counts, filling.hole_of_interval
        time = filling.event_times(lengths)
        charges = filling.charges(limit, channel, time)
        # These lengths would hold one charge each. So many of them have room in each hole.
        lengths = filling.interval_lengths(time) / np.maximum(charges, _MIN_CHARGE)
        room = counts * duration / np.bincount(hole, lengths)
        added = stride * np.rint(np.clip(room - min_counts, 0, _MAX_INTERVALS) / stride)
        best_counts = min_counts + added
        if step in _COUNTING_STEPS and (best_counts != counts).any():
            filling = _Filling(train, first, last, best_counts.astype(np.int64))
            lengths = np.ones(filling.interval_counts.sum())
            continue
        counts_are_final = step >= _COUNTING_STEPS[-1] or (best_counts == counts).all()
        if counts_are_final and (np.abs(charges - (room / counts)[hole]) < tolerance[hole]).all():
            break
    return counts, time, np.asarray(np.bincount(hole, charges) - counts, np.float64)


class _Filling:
    """Some holes of a train, each with a given number of intervals.

    Arrays run over the events, or the intervals, of one hole after another.
    """

    def __init__(self, train: Train, first: Ints, last: Ints, interval_counts: Ints) -> None:
        self.interval_counts = interval_counts
        self.hole_of_interval = np.repeat(np.arange(len(interval_counts)), interval_counts)
        self._train = train
        # The rest has an entry for each event.
        self._hole, place = _number_events(interval_counts)
        self._opens_a_hole = place == 0
        self._closes_a_hole = place == interval_counts[self._hole]
        self._start = train.time[first][self._hole]
        self._stop = train.time[last][self._hole]
        self._polarity = _polarities(train, first, last, interval_counts)

    def event_times(self, lengths: Floats) -> Floats:
        """Return the events' times, for intervals that divide each hole in these proportions."""
        progress = np.zeros(len(self._hole))
        progress[~self._opens_a_hole] = lengths
        progress = progress.cumsum()
        progress -= progress[self._opens_a_hole][self._hole]
        progress /= progress[self._closes_a_hole][self._hole]
        return np.asarray(self._start * (1 - progress) + self._stop * progress)

    def interval_lengths(self, time: Floats) -> Floats:
        return np.asarray((time[1:] - time[:-1])[~self._opens_a_hole[1:]])

    def charges(self, limit: Limit, channel: int, time: Floats) -> Floats:
        """Return how many charges the limit puts into each interval between these events."""
        encoder, axis = self._train.encoder, limit.stretch.axis
        # The time from one hole to the next is marked as a gap, so that it gives no sample.
        train = Train(
            encoder,
            time,
            self._polarity,
            broken=self._opens_a_hole,
            doubted=np.zeros(len(time), bool),
            origin=self._train.origin,
        )
        track = Track.of(train, axis)
        signal = limit.input_of(channel)
        rows = Rows.of(track.samples).linearised(signal)
        # A sample's value is what the signal gives if the interval holds exactly one charge.
        surplus = (
            self._polarity[track.closing_events] * encoder.sign * (rows.sample(signal) - rows.value)
        )
        charges = np.zeros(len(time))  # an interval too short for a sample holds nothing
        charges[track.closing_events] = 1 + surplus / (encoder.charge * axis.rate)
        return np.asarray(charges[~self._opens_a_hole])


def _excess_sigma(limit: Limit, channel: int, start: Floats, duration: Floats) -> Floats:
    """Return the standard deviation of the charges in each hole, whose times are in seconds.

    Its variance has three parts: the noise within the hole, the noise of the signal that bridges
    it, and the prior's damping, which pulls that signal towards its mean.
    """
    train, axis = limit.stretch.tracks[channel].train, limit.stretch.axis
    assert train
    cells = duration * axis.rate
    noise_gain = limit.noise_gain_at(axis.positions(start + duration / 2, train.origin))
    choice = limit.prior_choice
    shrinkage = np.minimum(noise_gain * damping(choice.level), 1) if choice else 0.0
    variance = limit.usual_misfits[channel] * (cells + noise_gain * cells**2)
    variance += limit.power * (shrinkage * cells) ** 2
    return np.asarray(np.sqrt(variance) / (train.encoder.charge * axis.rate))


def _with_floor(sigma: Floats) -> Floats:
    """Raise a standard deviation in charges to what the model of a circuit can be trusted to."""
    return np.maximum(sigma, MIN_NOISE / 2)


def _nearest_of(candidates: Floats, time: Floats) -> Floats:
    """Return for each time the nearest of some candidates, which are in order."""
    index = np.clip(candidates.searchsorted(time), 1, len(candidates) - 1)
    earlier, later = candidates[index - 1], candidates[index]
    return np.where(time - earlier < later - time, earlier, later)


def _number_events(interval_counts: Ints) -> tuple[Ints, Ints]:
    """Return for each event of some filled holes its hole, and its place within that hole."""
    hole = np.repeat(np.arange(len(interval_counts)), interval_counts + 1)
    return hole, np.arange(len(hole)) - np.searchsorted(hole, hole)


def _polarities(train: Train, first: Ints, last: Ints, interval_counts: Ints) -> Signs:
    """Return the polarity of each event of some filled holes."""
    hole, place = _number_events(interval_counts)
    if train.encoder.alternates:
        opening = train.polarity[first][hole]
        return np.where(place % 2, -opening, opening).astype(np.int8)
    return np.asarray(train.polarity[last][hole])
