"""One channel's samples as equations on pulses. Times are in widths of the shape."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model import Floats, Ints, Mask, Samples
from firmware_interface.model.equations import shared_noise
from firmware_interface.model.sampler import Train
from firmware_interface.model.samples import lobatto
from firmware_interface.support.caching import cached_property
from station.reconstruction.pulses import loops
from station.reconstruction.pulses.loops import Curve, PulseSampling
from station.reconstruction.pulses.shape import Shape
from station.reconstruction.pulses.skyline import Columns, weighted_sum
from station.reconstruction.repair.thresholds import STALLED_INTERVAL

NODES = 16  # in an interval, at which the input is taken for what is not linear in it

_HEIGHT_MARGIN = 10.0  # times the largest pulse that the samples show
_TICK_INTERVALS = 4096  # intervals, in which a tick is sought
_FINEST_TICK = 1e-7  # of an interval; less is the rounding of floats
_COARSEST_TICK = 0.1  # of an interval
_MIN_WHOLE_SHARE = 0.9  # this share of the differences between intervals must be whole ticks
_NUDGE = 1e-4  # of a width or of an interval, by which events are moved to see what jitter does


@dataclass(frozen=True, eq=False)
class PulseChannel:
    """One channel's samples, and how pulses enter them.

    Attributes:
        train: The channel's events.
        shape: The pulse behind the circuit's filters.
        samples: The samples, in seconds.
        sampling: How a pulse enters each sample, in widths.
        values: The samples' values, less what the circuit's `input_centre` gives. An integral is in
            volts times widths.
        unit: What a constant of one volt adds to each value.
        scale: The factor from the unit of ``samples`` to that of ``values``.
        closing: The number of the event that closes each sample.
    """

    train: Train
    shape: Shape
    samples: Samples
    sampling: PulseSampling
    values: Floats
    unit: Floats
    scale: float
    closing: Ints

    @classmethod
    def of(cls, train: Train, shape: Shape, curve: Curve | None = None) -> Self:
        """Set a channel up. A ``curve`` for the same shape and circuit is used again."""
        encoder = train.encoder
        samples, closes = train.samples(summed=False)
        start, stop = samples.start / shape.width, samples.stop / shape.width
        # Points and differences are in volts already.
        scale = 1.0 if samples.points or encoder.senses_change else 1 / shape.width
        if samples.points:
            nodes, weights = stop[:, None].copy(), np.ones((len(stop), 1))
        elif (at_events := encoder.weights_at_events(train.time, train.polarity)) is not None:
            # The samples' own nodes would be exact only for a smooth input.
            events = np.flatnonzero(closes)[:, None] + np.arange(-encoder.intervals_per_sample, 1)
            nodes = (train.time[events] - encoder.parameters.get("latency", 0.0)) / shape.width
            weights = at_events[events[:, 0]] * scale
        elif samples.shape is not None:
            used = samples.shape.any(axis=0)
            nodes, weights = samples.nodes[:, used] / shape.width, samples.shape[:, used] * scale
        else:  # an integral is a difference of the shape's leaky primitive
            leak = samples.leak * shape.width
            nodes = np.column_stack([start, stop])
            weights = np.column_stack([-np.exp(leak * (start - stop)), np.ones(len(stop))])
            curve = curve or shape.primitive(leak)
        nodes, weights = np.ascontiguousarray(nodes), np.ascontiguousarray(weights)
        sampling = PulseSampling(curve or shape.curve(), nodes, weights, start, stop)
        unit = samples.unit * scale
        values = samples.value * scale - encoder.input_centre * unit
        return cls(train, shape, samples, sampling, values, unit, scale, np.flatnonzero(closes))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def usual_interval(self) -> float:
        """The usual time from one sample to the next."""
        return float(np.median(np.diff(self.sampling.stop)))

    @cached_property
    def tick(self) -> float:
        """The step of which all intervals are whole multiples; zero if they have none.

        A steady input can fire at whole ticks, and its rounding then shows only at the pulses.
        """
        lengths = np.diff(self.train.time[: _TICK_INTERVALS + 1]) / self.shape.width
        steps = np.diff(np.sort(lengths))
        steps = steps[steps > _FINEST_TICK * lengths.mean()]
        if len(steps) < 2:
            return 0.0
        ticks = steps / steps.min()
        is_whole = np.abs(ticks - np.rint(ticks)) < 1e-3 * ticks**0.5
        if np.mean(is_whole) > _MIN_WHOLE_SHARE and steps.min() < _COARSEST_TICK * lengths.mean():
            return float(steps.min())
        return 0.0

    @property
    def charge(self) -> float:
        """By how much a missed event changes a sample; zero if that is not known."""
        encoder = self.train.encoder
        return encoder.charge / self.shape.width if encoder.thresholds else encoder.level_step

    @cached_property
    def spoilt(self) -> Mask:
        """The samples in which a circuit with a bias has stopped, and those at a doubled edge."""
        idle_rate, samples = self.train.encoder.idle_rate or 0.0, self.samples
        repeats = self.train.repeats
        repeats_before = np.append(0, np.cumsum(repeats | np.roll(repeats, -1)))
        at_a_repeat = (
            repeats_before[self.closing + 1]
            > repeats_before[self.closing - self.train.encoder.intervals_per_sample]
        )
        return np.asarray(
            at_a_repeat | ((samples.stop - samples.start) * idle_rate > STALLED_INTERVAL)
        )

    @cached_property
    def max_height(self) -> float:
        """A height that no pulse in these samples can pass, which keeps a fit from running away."""
        means = self.values / np.where(self.unit > 0, self.unit, 1.0)
        swing = np.ptp(means) if self.unit.any() else np.ptp(np.cumsum(means))
        # A pulse that is shorter than an interval shows only its area, or only its flank.
        return float(
            _HEIGHT_MARGIN * swing * max(self.usual_interval, 1) / np.abs(self.shape.values).max()
        )

    def sampling_of(self, rows: slice) -> PulseSampling:
        """Return the sampling of some of the samples."""
        curve, *columns = self.sampling
        return PulseSampling(curve, *(column[rows] for column in columns))

    def baseline_columns(self, pieces: int) -> Columns:
        """Return the samples of a baseline's basis functions.

        They are those of a cubic spline of so many ``pieces``, or for no pieces that of a constant.
        """
        count = len(self)
        if self.train.encoder.senses_change and not pieces:
            return NO_COLUMNS
        if not pieces:
            return Columns(np.zeros(1, np.int64), np.array([0, count]), self.unit.copy())
        middle = (self.sampling.start + self.sampling.stop) / 2
        place = (middle - middle[0]) / (middle[-1] - middle[0]) * pieces
        knots = np.arange(-1, pieces + 2)
        first, last = place.searchsorted(knots - 2), place.searchsorted(knots + 2)
        bounds = np.append(0, np.cumsum(last - first))
        rows = np.arange(bounds[-1]) + np.repeat(first - bounds[:-1], last - first)
        from_knot = np.abs(place[rows] - np.repeat(knots, last - first))
        spline = (2 - from_knot) ** 3 - 4 * np.maximum(1 - from_knot, 0) ** 3
        # Where only changes are sensed, the spline is the baseline's slope.
        lengths = self.sampling.stop - self.sampling.start
        unit = lengths if self.train.encoder.senses_change else self.unit
        return Columns(first, bounds, spline * unit[rows] / 6)

    def jitter_covariance(self, times: Floats, heights: Floats, baseline_volts: Floats) -> Floats:
        """Return the banded covariance that a jitter of one width gives the residual.

        The input is the given pulses on the given baseline. The effect of each event is found by
        moving it a little. Events are moved in groups, such that no sample has two of one group.
        """

        def residual(channel: PulseChannel) -> Floats:
            pulses = sample_pulses(channel.sampling, times, heights)
            return channel.values - baseline_volts * channel.unit - pulses

        group_count = self.train.encoder.intervals_per_sample + 1
        unmoved = residual(self)
        nudge = _NUDGE * min(self.usual_interval, 1.0)
        # The derivative of each sample by the time of each of its events.
        slopes = np.zeros((len(self), group_count))
        for group in range(group_count):
            time = self.train.time.copy()
            time[group::group_count] += nudge * self.shape.width
            moved = PulseChannel.of(replace(self.train, time=time), self.shape, self.sampling.curve)
            if np.array_equal(moved.closing, self.closing):
                column = group_count - 1 - (self.closing - group) % group_count
                slopes[np.arange(len(self)), column] = (residual(moved) - unmoved) / nudge
        return shared_noise(slopes, self.closing)

    def linearised(self, times: Floats, heights: Floats, baseline_volts: Floats) -> Floats:
        """Return the values, less what the circuit's `Bend` adds for the given input."""
        bend, side = self.samples.bend, self.samples.side
        if bend is None or side is None:
            return self.values
        sampling, encoder = self.sampling, self.train.encoder
        centre = encoder.input_centre
        places, weights = lobatto(NODES)
        length = sampling.stop - sampling.start
        from_stop = np.outer(length, places - 1)
        pulses = sum_of_pulses(self.shape, sampling.stop[:, None] + from_stop, times, heights)
        volts = baseline_volts[:, None] + pulses
        decay = np.exp(sampling.curve.leak * from_stop)
        from_curve = (encoder.apply_curve(volts + centre) - volts - centre) * decay
        clipped = side[:, None] * (np.clip(volts + centre, bend.low, bend.high) - centre)
        at_start = np.polynomial.Polynomial([0, *bend.at_start])(clipped[:, 0])
        at_stop = np.polynomial.Polynomial([0, *bend.at_stop])(clipped[:, -1])
        added = length * (from_curve @ weights) + side * (at_start - at_stop) / self.shape.width
        return np.asarray(self.values - added)


NO_COLUMNS = Columns(np.zeros(0, np.int64), np.zeros(1, np.int64), np.zeros(0))


def sample_pulses(sampling: PulseSampling, times: Floats, heights: Floats) -> Floats:
    """Return what some pulses add to each sample."""
    amounts = np.column_stack([heights, np.zeros(len(times))]).ravel()
    columns = loops.pulse_columns(sampling, np.ascontiguousarray(times))
    return weighted_sum(columns, amounts, len(sampling.stop))


def sum_of_pulses(shape: Shape, at: Floats, times: Floats, heights: Floats) -> Floats:
    """Return the volts of some pulses at the times ``at``, an array of any shape and order."""
    order = np.argsort(at, axis=None, kind="stable")
    points, volts = at.ravel()[order], np.empty(at.size)
    sampling = PulseSampling(
        shape.curve(), points[:, None].copy(), np.ones((at.size, 1)), points, points
    )
    volts[order] = sample_pulses(sampling, times, heights)
    return volts.reshape(at.shape)
