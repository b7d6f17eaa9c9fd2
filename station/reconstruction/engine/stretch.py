"""A piece of the time axis with its samples, in cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from firmware_interface.model import Floats, Ints, Mask, Samples
from firmware_interface.model.sampler import Train
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine import kernels
from station.reconstruction.engine.basis import CELLS_PER_PERIOD, LANES
from station.reconstruction.engine.front_ends import Mismatch

Span = tuple[float, float]  # a start and a stop


@dataclass(frozen=True, eq=False)
class Axis:
    """Positions from 0 to ``span`` cells, of which the first is cell ``base`` of the record."""

    base: int
    span: int
    cell_rate: Fraction

    def positions(self, seconds: Floats, origin: Fraction) -> Floats:
        return seconds * self.rate + self._position_of(origin)

    def _position_of(self, origin: Fraction) -> float:
        below = origin.denominator * self.cell_rate.denominator
        return (origin.numerator * self.cell_rate.numerator - self.base * below) / below

    def seconds(self, position: float) -> float:
        return (self.base + position) / self.rate

    @cached_property
    def rate(self) -> float:
        return float(self.cell_rate)

    def in_cells(self, samples: Samples) -> Samples:
        """The same samples with a cell as the unit of time."""
        scale, bend = self.rate, samples.bend
        size = 1.0 if samples.points else scale
        if bend:
            at_stop, at_start = (
                tuple(np.multiply(p, scale)) for p in (bend.at_stop, bend.at_start)
            )
            bend = replace(bend, at_stop=at_stop, at_start=at_start)
        start, stop = (
            np.require(each, np.float64, ("C", "W")) for each in (samples.start, samples.stop)
        )
        start, stop, kept = kernels.intervals_in_cells(
            start, stop, scale, self._position_of(samples.origin), samples.leak / scale
        )
        moved = Samples(
            start,
            stop,
            samples.value * size,
            samples.leak / scale,
            Fraction(0),
            samples.points,
            None if samples.shape is None else samples.shape * size,
            None
            if samples.energy is None
            else samples.energy * (1 / scale if samples.points else scale),
            samples.side,
            bend,
        )
        return moved if samples.points or samples.shape is not None else moved.knowing_unit(kept)


@dataclass(frozen=True, eq=False)
class Track:
    """One channel on an axis.

    Attributes:
        around: All its samples that were handed over, also those beyond the axis.
        inside: Which of them lie wholly on the axis.
        train: The events behind them, if there are such. ``closes`` marks those that end one.
    """

    around: Samples
    inside: slice
    samples: Samples
    train: Train | None = None
    closes: Mask | None = None

    @classmethod
    def of(cls, source: Train | Samples, axis: Axis) -> Track:
        train = source if isinstance(source, Train) else None
        given, closes = source.samples() if isinstance(source, Train) else (source, None)
        around = axis.in_cells(given)
        # An interval can be too short for a float to tell its ends apart here.
        if not around.points and not (distinct := around.stop > around.start).all():
            around = around[distinct]
            if closes is not None:
                closes[closes] = distinct
        inside = places_within(around, 0, axis.span)
        return cls(around, inside, around[inside], train, closes)

    @cached_property
    def steps(self) -> Floats:
        """From each sample's end to the next one's, of those `around`."""
        return self.around.stop[1:] - self.around.stop[:-1]

    @cached_property
    def longest(self) -> float:
        return float(self.steps.max(initial=0))

    @cached_property
    def typical_step(self) -> float:
        """The median of `steps`, from a few of them."""
        some = self.steps[:: len(self.steps) // 128 | 1]
        return float(np.sort(some)[len(some) // 2]) if len(some) else 1.0

    @property
    def per_period(self) -> int:
        """About how many samples a Nyquist period has, but at least two."""
        return max(round(float(CELLS_PER_PERIOD) / self.typical_step), 2)

    def jitter_gains(self, numbers: Ints) -> Floats:
        """Return by how many times jitter's misfit may pass the usual one, at some samples.

        It grows with the cube of the rate, which an input as large as the bias doubles. The rate
        is that of the median of five samples, so that a stray event does not raise it.
        """
        near = np.minimum(np.abs(np.add.outer(numbers, np.arange(-2, 3))), len(self.samples) - 1)
        lengths = np.sort(self.samples.stop[near] - self.samples.start[near])[:, 2]
        return np.asarray(np.clip(self.typical_step / (lengths + 1e-300), 1, 2) ** 3)

    @cached_property
    def closing(self) -> Ints:
        """The number of the event that closes each sample."""
        assert self.closes is not None
        return np.flatnonzero(self.closes)[self.inside]


@dataclass(frozen=True, eq=False)
class Stretch:
    """Channels that are decoded together.

    Channel ``i`` samples the signal ``gains[i] @ z``. The columns of ``gains`` are orthonormal,
    and the unknown ``z`` has one component for each. ``initial`` gives a first estimate of the
    components at any positions, and ``initial_error`` the most variance that its error can have.
    """

    tracks: tuple[Track, ...]
    gains: Floats
    axis: Axis
    initial: Callable[[Floats], Floats] | None = None
    initial_error: float = math.inf

    def __iter__(self) -> Iterator[tuple[Samples, Floats]]:
        """Each channel's samples and gains."""
        return zip((track.samples for track in self.tracks), self.gains, strict=True)

    @property
    def components(self) -> int:
        return int(self.gains.shape[1])

    @property
    def span(self) -> int:
        return self.axis.span

    @property
    def size(self) -> int:
        """The number of coefficients of one component."""
        return self.span + LANES

    @cached_property
    def full_scale(self) -> float:
        """The largest bias that drives one of the circuits. It is zero if none has one."""
        return max(each.train.encoder.full_scale if each.train else 0.0 for each in self.tracks)

    @cached_property
    def mismatch(self) -> Mismatch | None:
        """The channels' input filters, if they differ."""
        encoders = [track.train.encoder for track in self.tracks if track.train]
        return Mismatch.of(encoders, self.axis.rate) if len(encoders) > 1 else None

    def with_train(self, channel: int, train: Train) -> Stretch:
        tracks = list(self.tracks)
        tracks[channel] = Track.of(train, self.axis)
        return replace(self, tracks=tuple(tracks))


def seen_by(gains: Floats, coefficients: Floats | list[Floats]) -> Floats:
    """The signal that a channel with these gains has."""
    alone = len(gains) == 1 and gains[0] == 1
    return np.asarray(coefficients[0] if alone else gains @ coefficients)


def places_within(samples: Samples, start: float, stop: float) -> slice:
    """The samples that lie wholly between two times."""
    first = int(samples.start.searchsorted(start))
    return slice(first, max(int(samples.stop.searchsorted(stop)), first))


def ramp(fraction: Floats) -> Floats:
    """A smooth rise from 0 at 0 to 1 at 1. It and its mirror image add up to one."""
    return np.asarray(np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2)
