"""Counts the events that the signal calls for, where the samples that came were left out.

The other samples give the signal across such a run. If the run held a fault, that signal fills it
with a whole number of intervals. A real pulse almost never does.
"""

from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats, Ints, Mask, Signs
from firmware_interface.model.sampler import Train
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.prior import damping
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import Track
from station.reconstruction.repair.thresholds import AGREES, LEAST_NOISE

_COUNTING_STEPS = (0, 3, 6, 9, 12)  # at which a count may change; the intervals settle in between
_MOST_STEPS = 36
_SETTLED = 0.03  # of the noise in a run's charges, which an error this large does not raise
_EXACT = 1e-8  # of a charge: the basis's own error
_MOST_INTERVALS = 256  # in one run


@dataclass(frozen=True)
class Recount:
    """The events that fill some runs of a train. Each run keeps its first and its last event.

    Attributes:
        first: The number in the train of each run's first event, as ``last`` is of its last.
        counts: How many intervals each run holds.
        time: The events of one run after another, the first and last of each included.
        excess: The charges that the signal puts into each run, less its count.
        spread: The standard deviation of that, from the noise.
        came: How many events came within each run, bounce included.
        confirmed: For each of ``time``, whether it is one of those.
    """

    first: Ints
    last: Ints
    counts: Ints
    time: Floats
    excess: Floats
    spread: Floats
    came: Ints
    confirmed: Mask

    @property
    def is_sure(self) -> Mask:
        """For each run, whether the noise is low enough to tell one count from the next."""
        return AGREES * self.spread < 0.5

    @property
    def is_fault(self) -> Mask:
        """For each run, whether missed or added events explain it, or one that came late.

        The count has to be whole. A missed or added event leaves the others where they are, and a
        real pulse moves them all. A small pulse also looks like one late event, unless the noise
        is low enough to show its charge.
        """
        wanted, run = self.counts - 1, _numbering(self.counts)[0]
        moved = np.minimum(self.came, wanted) - np.bincount(run, self.confirmed)
        late = (moved == 1) & (self.came == wanted) & (self.spread < LEAST_NOISE)
        is_whole = np.abs(self.excess) < AGREES * _at_least(self.spread)
        return np.asarray(is_whole & (late | ((moved == 0) & (self.came != wanted))))

    def applied(self, train: Train, chosen: Mask) -> Train:
        """Return the train with the events of the chosen runs in place of those that came."""
        kept, doubted = np.ones(len(train.time), bool), train.doubted.copy()
        doubted[self.last[chosen]] = False
        with_inner = chosen & (self.last - self.first > 1)
        for first, last in zip(self.first[with_inner], self.last[with_inner], strict=True):
            kept[first + 1 : last] = False
        run, number = _numbering(self.counts)
        train = replace(train, doubted=doubted)
        interval = (train.time[self.last] - train.time[self.first]) / self.counts
        new = replace(
            train[self.last[run]],
            time=self.time,
            polarity=_signs(train, self.first, self.last, self.counts),
            guessed=np.where(self.confirmed, 0.0, (self.spread * interval / 2)[run]),
        )
        sound = train if kept.all() else train[kept]
        return sound.merged(new[chosen[run] & (number > 0) & (number < self.counts[run])])


def recount(limit: Limit, channel: int, first: Ints, last: Ints, came: Floats) -> Recount:
    """Fill each run, from event ``first`` to event ``last``, with intervals of one charge each.

    ``came`` has the times of all the channel's events as they came.
    """
    train = limit.stretch.tracks[channel].train
    assert train
    start, stop = train.time[first], train.time[last]
    spread = _spread(limit, channel, start, stop - start)
    settled = np.maximum(_SETTLED * spread, _EXACT)
    counts, time, excess = _filled(limit, channel, first, last, settled)

    # An event that came about where the signal has one is that event, and keeps its own time.
    run, _ = _numbering(counts)
    after = np.clip(came.searchsorted(time), 1, len(came) - 1)
    nearest = came[after - (time - came[after - 1] < came[after] - time)]
    steps = np.diff(time, prepend=-np.inf, append=np.inf)
    shorter, longer = np.sort([steps[1:], steps[:-1]], axis=0)
    room = np.minimum(AGREES * _at_least(spread)[run] * longer, shorter / 2)
    inside = (start[run] < np.minimum(time, nearest)) & (np.maximum(time, nearest) < stop[run])
    confirmed = inside & (np.abs(nearest - time) < room)
    within = came.searchsorted(stop) - came.searchsorted(start, "right")
    time = np.where(confirmed, nearest, time)
    return Recount(first, last, counts, time, excess, spread, within, confirmed)


def _filled(
    limit: Limit, channel: int, first: Ints, last: Ints, settled: Floats
) -> tuple[Ints, Floats, Floats]:
    """Return each run's count, the times of all their events, and each run's excess.

    The intervals of a run are moved until their charges agree to within ``settled``.
    """
    train = limit.stretch.tracks[channel].train
    assert train
    start, stop = train.time[first], train.time[last]
    # An ASDM's count is odd if the run's ends differ in sign, and even if they do not.
    stride = 2 if train.encoder.alternates else 1
    fewest = np.where(train.polarity[first] == train.polarity[last], stride, 1)
    trial = _Trial(train, first, last, fewest)
    shares = np.ones(fewest.sum())
    for step in range(_MOST_STEPS):
        counts, run, time = trial.counts, trial.run_of_interval, trial.laid_out(shares)
        charges = trial.charges(limit, channel, time)
        # Each interval is stretched to hold one charge. What is then left over changes the count.
        shares = (time[1:] - time[:-1])[~trial.opens[1:]] / np.maximum(charges, 0.1)
        held = counts * (stop - start) / np.bincount(run, shares)
        wanted = fewest + stride * np.rint(np.clip(held - fewest, 0, _MOST_INTERVALS) / stride)
        if step in _COUNTING_STEPS and (wanted != counts).any():
            trial = _Trial(train, first, last, wanted.astype(np.int64))
            shares = np.ones(trial.counts.sum())
            continue
        is_counted = step >= _COUNTING_STEPS[-1] or (wanted == counts).all()
        if is_counted and (np.abs(charges - (held / counts)[run]) < settled[run]).all():
            break
    return counts, time, np.asarray(np.bincount(run, charges) - counts, np.float64)


class _Trial:
    """Runs from event ``first`` to event ``last`` of a train, each with a count of intervals.

    Attributes:
        opens: For each of their events, whether it is the first of its run.
    """

    def __init__(self, train: Train, first: Ints, last: Ints, counts: Ints) -> None:
        self.counts, self.run_of_interval = counts, np.repeat(np.arange(len(counts)), counts)
        self._run, number = _numbering(counts)
        self.opens, self._closes = number == 0, number == counts[self._run]
        self._start, self._stop = train.time[first][self._run], train.time[last][self._run]
        self._train, self._polarity = train, _signs(train, first, last, counts)

    def laid_out(self, shares: Floats) -> Floats:
        """Return the events' times, for intervals that divide each run in these proportions."""
        passed = np.zeros(len(self._run))
        passed[~self.opens] = shares
        passed = passed.cumsum()
        passed -= passed[self.opens][self._run]
        passed /= passed[self._closes][self._run]
        return np.asarray(self._start * (1 - passed) + self._stop * passed)

    def charges(self, limit: Limit, channel: int, time: Floats) -> Floats:
        """Return how many charges the signal puts into each interval between these events."""
        encoder, axis, none = self._train.encoder, limit.stretch.axis, np.zeros(len(time), bool)
        train = Train(encoder, time, self._polarity, self.opens, none, self._train.origin)
        track, signal = Track.of(train, axis), limit.input_of(channel)
        rows, closing = Rows.of(track.samples).bent(signal), track.closing
        charges = np.zeros(len(time))  # an interval too short for a sample holds nothing
        overfill = self._polarity[closing] * encoder.sign * (rows.sample(signal) - rows.value)
        charges[closing] = 1 + overfill / (encoder.charge * axis.rate)
        return np.asarray(charges[~self.opens])


def _at_least(spread: Floats) -> Floats:
    return np.maximum(spread, LEAST_NOISE / 2)


def _numbering(counts: Ints) -> tuple[Ints, Ints]:
    """Return for each event of the runs its run, and its number within that."""
    run = np.repeat(np.arange(len(counts)), counts + 1)
    return run, np.arange(len(run)) - np.searchsorted(run, run)


def _signs(train: Train, first: Ints, last: Ints, counts: Ints) -> Signs:
    run, number = _numbering(counts)
    if train.encoder.alternates:
        return np.asarray(train.polarity[first][run] * (1 - 2 * (number % 2)), np.int8)
    return np.asarray(train.polarity[last][run])


def _spread(limit: Limit, channel: int, start: Floats, length: Floats) -> Floats:
    """Return the standard deviation of the charges in each run, from the noise around it."""
    train, axis = limit.stretch.tracks[channel].train, limit.stretch.axis
    assert train
    cells, middle = length * axis.rate, axis.positions(start + length / 2, train.origin)
    gain = limit.variance_at(middle)
    # In a hole, the prior's damping pulls the signal towards its mean.
    pull = np.minimum(gain * damping(limit.model[0]), 1) if limit.model else 0.0
    variance = limit.usual_misfits[channel] * (cells + gain * cells**2)
    variance += limit.power * (pull * cells) ** 2
    return np.asarray(np.sqrt(variance) / (train.encoder.charge * axis.rate))
