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
from station.reconstruction.pulses.skyline import Columns, combined
from station.reconstruction.repair.thresholds import STALL

NODES = 16  # in an interval, at which the input is taken for what is not linear in it

_ROOM = 10.0  # times the largest pulse that the samples show
_LOOKED_AT = 4096  # intervals, in which a tick is sought
_FINEST_TICK, _COARSEST_TICK = 1e-7, 0.1  # of an interval; less is the rounding of floats
_NUDGE = 1e-4  # of a width or of an interval, by which events are moved to see what jitter does


@dataclass(frozen=True, eq=False)
class PulseSamples:
    """The samples of one train.

    Attributes:
        values: Less the circuit's `input_centre`. An integral is in volt-widths.
        unit: What a constant of one volt adds to each.
        scale: The factor from the samples' own unit to that of ``values``.
        closing: The number of the event that closes each.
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
        """``curve`` is that of other readings of the same circuit, if there are such."""
        samples, closes = train.samples(summed=False)
        start, stop = samples.start / shape.width, samples.stop / shape.width
        # Points and differences are in volts already.
        scale = 1.0 if samples.points or train.encoder.senses_change else 1 / shape.width
        if samples.points:
            nodes, weights = stop[:, None].copy(), np.ones((len(stop), 1))
        elif (at_events := train.encoder.weights_at_events(train.time, train.polarity)) is not None:
            # The samples' own nodes would be exact only for a smooth input.
            events = np.flatnonzero(closes)[:, None] + np.arange(-train.encoder.span, 1)
            nodes = (
                train.time[events] - train.encoder.parameters.get("latency", 0.0)
            ) / shape.width
            weights = at_events[events[:, 0]] * scale
        elif samples.shape is not None:
            used = samples.shape.any(axis=0)
            nodes, weights = samples.nodes[:, used] / shape.width, samples.shape[:, used] * scale
        else:
            nodes, leak = np.column_stack([start, stop]), samples.leak * shape.width
            weights = np.column_stack([-np.exp(leak * (start - stop)), np.ones(len(stop))])
            curve = curve or shape.primitive(leak)
        layout = np.ascontiguousarray(nodes), np.ascontiguousarray(weights), start, stop
        sampling, unit = PulseSampling(curve or shape.curve(), *layout), samples.unit * scale
        values = samples.value * scale - train.encoder.input_centre * unit
        return cls(train, shape, samples, sampling, values, unit, scale, np.flatnonzero(closes))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def interval(self) -> float:
        """The usual time from one sample to the next."""
        return float(np.median(np.diff(self.sampling.stop)))

    @cached_property
    def tick(self) -> float:
        """The step of which all intervals are whole multiples; zero if they have none.

        A steady input can fire at whole ticks, and its rounding then shows only at the pulses.
        """
        lengths = np.diff(self.train.time[: _LOOKED_AT + 1]) / self.shape.width
        steps = np.diff(np.sort(lengths))
        steps = steps[steps > _FINEST_TICK * lengths.mean()]
        if len(steps) < 2:
            return 0.0
        ticks = steps / steps.min()
        is_whole = np.abs(ticks - np.rint(ticks)) < 1e-3 * ticks**0.5
        return (
            float(steps.min())
            if np.mean(is_whole) > 0.9 and steps.min() < _COARSEST_TICK * lengths.mean()
            else 0.0
        )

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
        is_doubted = np.append(0, np.cumsum(repeats | np.roll(repeats, -1)))
        at_a_repeat = (
            is_doubted[self.closing + 1] > is_doubted[self.closing - self.train.encoder.span]
        )
        return np.asarray(at_a_repeat | ((samples.stop - samples.start) * idle_rate > STALL))

    @cached_property
    def tallest(self) -> float:
        """A height that no pulse in these samples can pass, which keeps a fit from running away."""
        means = self.values / np.where(self.unit > 0, self.unit, 1.0)
        swing = np.ptp(means) if self.unit.any() else np.ptp(np.cumsum(means))
        # A pulse that is shorter than an interval shows only its area, or only its flank.
        return float(_ROOM * swing * max(self.interval, 1) / np.abs(self.shape.values).max())

    def part(self, rows: slice) -> PulseSampling:
        """Return the sampling of some of the samples."""
        curve, *columns = self.sampling
        return PulseSampling(curve, *(column[rows] for column in columns))

    def baseline(self, pieces: int) -> Columns:
        """Return the columns of a cubic spline of so many pieces, or with none, of a constant."""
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
        away = np.abs(place[rows] - np.repeat(knots, last - first))
        spline = (2 - away) ** 3 - 4 * np.maximum(1 - away, 0) ** 3
        # Where only changes are sensed, the spline is the baseline's slope.
        lengths = self.sampling.stop - self.sampling.start
        unit = lengths if self.train.encoder.senses_change else self.unit
        return Columns(first, bounds, spline * unit[rows] / 6)

    def jitter(self, times: Floats, heights: Floats, level: Floats) -> Floats:
        """Return the banded covariance that a jitter of one width gives the residual.

        The input is these pulses on a baseline of ``level`` volts at each sample. The events are
        moved in groups, such that no sample has two of one group.
        """

        def residual(readings: PulseSamples) -> Floats:
            return (
                readings.values - level * readings.unit - sampled(readings.sampling, times, heights)
            )

        groups, still = self.train.encoder.span + 1, residual(self)
        nudge, slopes = _NUDGE * min(self.interval, 1.0), np.zeros((len(self), groups))
        for group in range(groups):
            time = self.train.time.copy()
            time[group::groups] += nudge * self.shape.width
            moved = PulseSamples.of(replace(self.train, time=time), self.shape, self.sampling.curve)
            if np.array_equal(moved.closing, self.closing):
                column = groups - 1 - (self.closing - group) % groups
                slopes[np.arange(len(self)), column] = (residual(moved) - still) / nudge
        return shared_noise(slopes, self.closing)

    def straightened(self, times: Floats, heights: Floats, level: Floats) -> Floats:
        """Return the values less what the circuit's bend makes of such an input."""
        bend, side = self.samples.bend, self.samples.side
        if bend is None or side is None:
            return self.values
        (places, weights), sampling = lobatto(NODES), self.sampling
        length = sampling.stop - sampling.start
        back = np.outer(length, places - 1)
        volts = level[:, None] + self.input_at(sampling.stop[:, None] + back, times, heights)
        encoder, centre = self.train.encoder, self.train.encoder.input_centre
        curved = (encoder.bent(volts + centre) - volts - centre) * np.exp(
            sampling.curve.leak * back
        )
        inside = side[:, None] * (np.clip(volts + centre, bend.low, bend.high) - centre)
        at_start, at_stop = (
            np.polynomial.Polynomial([0, *powers])(inside[:, end])
            for powers, end in ((bend.at_start, 0), (bend.at_stop, -1))
        )
        added = length * (curved @ weights) + side * (at_start - at_stop) / self.shape.width
        return np.asarray(self.values - added)

    def input_at(self, at: Floats, times: Floats, heights: Floats) -> Floats:
        """Return these pulses' volts at an array of times, behind the circuit's filters."""
        return added_up(self.shape, at, times, heights)


NO_COLUMNS = Columns(np.zeros(0, np.int64), np.zeros(1, np.int64), np.zeros(0))


def sampled(sampling: PulseSampling, times: Floats, heights: Floats) -> Floats:
    """Return what some pulses add to each sample."""
    amounts = np.column_stack([heights, np.zeros(len(times))]).ravel()
    columns = loops.pulse_columns(sampling, np.ascontiguousarray(times))
    return combined(columns, amounts, len(sampling.stop))


def added_up(shape: Shape, at: Floats, times: Floats, heights: Floats) -> Floats:
    """Return the sum of some pulses at an array of times."""
    order = np.argsort(at, axis=None, kind="stable")
    points, volts = at.ravel()[order], np.empty(at.size)
    sampling = PulseSampling(
        shape.curve(), points[:, None].copy(), np.ones((at.size, 1)), points, points
    )
    volts[order] = sampled(sampling, times, heights)
    return volts.reshape(at.shape)
