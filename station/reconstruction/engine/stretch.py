"""A piece of the time axis with its samples, which is what the engine solves at one time.

An `Axis` converts seconds to positions in cells. A `Track` is one channel's samples on an axis,
and a `Stretch` is all the tracks that are solved together.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from firmware_interface.model import Floats, Ints, Mask, Samples
from firmware_interface.model.sampler import Train
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine import row_loops
from station.reconstruction.engine.basis import CELLS_PER_PERIOD, LANES
from station.reconstruction.engine.front_ends import UnequalFilters

Span = tuple[float, float]  # a start and a stop in seconds

_STEPS_FOR_A_MEDIAN = 128  # about so many stand for all of a track's steps


@dataclass(frozen=True, eq=False)
class Axis:
    """A run of cells, whose positions count from 0.

    Attributes:
        base: The number of its first cell, counted from the time zero of the record.
        cell_count: The number of its cells.
        cell_rate: The cells in a second, as an exact fraction.
    """

    base: int
    cell_count: int
    cell_rate: Fraction

    @cached_property
    def rate(self) -> float:
        """The cells in a second, as a float."""
        return float(self.cell_rate)

    def positions(self, seconds: Floats, origin: Fraction) -> Floats:
        """Return the positions of times that are given in seconds after ``origin``."""
        return seconds * self.rate + self._position_of(origin)

    def seconds(self, position: float) -> float:
        """Return the time of a position."""
        return (self.base + position) / self.rate

    def in_cells(self, samples: Samples) -> Samples:
        """Return the same samples with positions for times, and a cell as the unit of time."""
        rate = self.rate
        leak = samples.leak / rate
        start, stop, unit = row_loops.intervals_in_cells(
            np.require(samples.start, np.float64, ("C", "W")),
            np.require(samples.stop, np.float64, ("C", "W")),
            rate,
            self._position_of(samples.origin),
            leak,
        )
        # An integral over time grows with the rate. The value of a point does not.
        value_scale = 1.0 if samples.points else rate
        energy_scale = 1 / rate if samples.points else rate
        bend = samples.bend
        if bend:
            bend = replace(
                bend,
                at_stop=tuple(np.multiply(bend.at_stop, rate)),
                at_start=tuple(np.multiply(bend.at_start, rate)),
            )
        converted = Samples(
            start,
            stop,
            samples.value * value_scale,
            leak,
            origin=Fraction(0),
            points=samples.points,
            shape=None if samples.shape is None else samples.shape * value_scale,
            energy=None if samples.energy is None else samples.energy * energy_scale,
            side=samples.side,
            bend=bend,
        )
        if samples.points or samples.shape is not None:
            return converted
        return converted.with_cached_unit(unit)

    def _position_of(self, time: Fraction) -> float:
        """Return ``time * cell_rate - base``, in integers up to the last division.

        A late part of a record is then as exact as an early one.
        """
        denominator = time.denominator * self.cell_rate.denominator
        return (time.numerator * self.cell_rate.numerator - self.base * denominator) / denominator


@dataclass(frozen=True, eq=False)
class Track:
    """One channel's samples on an axis, in cells.

    Attributes:
        all_samples: All the samples that were handed over, also those beyond the ends of the axis.
        inside: The slice of them that lies wholly on the axis.
        samples: The samples in that slice, which are the ones that are solved for.
        train: The events from which the samples were made, or None if samples were given.
        closes: For each of those events, whether a sample ends at it.
    """

    all_samples: Samples
    inside: slice
    samples: Samples
    train: Train | None = None
    closes: Mask | None = None

    @classmethod
    def of(cls, source: Train | Samples, axis: Axis) -> Track:
        """Put a channel's events or samples on an axis."""
        train, closes = None, None
        if isinstance(source, Train):
            train = source
            source, closes = train.samples()
        around = axis.in_cells(source)
        if not around.points:
            # An interval can be too short for a float to tell its ends apart in cells.
            has_length = around.stop > around.start
            if not has_length.all():
                around = around[has_length]
                if closes is not None:
                    closes[closes] = has_length
        inside = samples_within(around, 0, axis.cell_count)
        return cls(around, inside, around[inside], train, closes)

    @cached_property
    def closing_events(self) -> Ints:
        """For each of `samples`, the index in the train of the event at which it ends."""
        assert self.closes is not None
        return np.flatnonzero(self.closes)[self.inside]

    @cached_property
    def steps(self) -> Floats:
        """The cells from the end of each sample to the end of the next, also beyond the axis."""
        return self.all_samples.stop[1:] - self.all_samples.stop[:-1]

    @cached_property
    def longest_step(self) -> float:
        return float(self.steps.max(initial=0))

    @cached_property
    def typical_step(self) -> float:
        """The median of `steps`, estimated from a few of them."""
        # An odd stride takes both of an ASDM's states.
        subset = self.steps[:: len(self.steps) // _STEPS_FOR_A_MEDIAN | 1]
        return float(np.sort(subset)[len(subset) // 2]) if len(subset) else 1.0

    @property
    def samples_per_period(self) -> int:
        """The typical density as a whole number, which is at least two."""
        return max(round(float(CELLS_PER_PERIOD) / self.typical_step), 2)

    def jitter_gains(self, indices: Ints) -> Floats:
        """Return the factor, from 1 to 8, by which jitter may raise the misfit of some samples.

        The misfit that jitter causes grows with the cube of the event rate, and an input as large
        as the bias doubles that rate. The rate is taken from the median of five intervals, so that
        a stray event does not raise it.
        """
        five_nearest = np.abs(np.add.outer(indices, np.arange(-2, 3)))
        five_nearest = np.minimum(five_nearest, len(self.samples) - 1)
        lengths = self.samples.stop[five_nearest] - self.samples.start[five_nearest]
        median_length = np.sort(lengths)[:, 2]
        return np.asarray(np.clip(self.typical_step / (median_length + 1e-300), 1, 2) ** 3)


@dataclass(frozen=True, eq=False)
class Stretch:
    """The channels that are solved together, on one axis.

    Attributes:
        tracks: Each channel's samples.
        gains: A matrix with orthonormal columns. Channel ``i`` samples the signal ``gains[i] @ z``,
            where ``z`` holds the unknown components.
        axis: The cells.
        initial: A function that gives a first estimate of the components at any positions, with a
            column for each. Where samples are lacking, the limit stays near that estimate.
        initial_error: The largest variance that the error of the first estimate can have.
    """

    tracks: tuple[Track, ...]
    gains: Floats
    axis: Axis
    initial: Callable[[Floats], Floats] | None = None
    initial_error: float = math.inf

    def __iter__(self) -> Iterator[tuple[Samples, Floats]]:
        """Yield each channel's samples and its row of the gains."""
        return zip((track.samples for track in self.tracks), self.gains, strict=True)

    @property
    def components(self) -> int:
        """The number of unknown signals."""
        return int(self.gains.shape[1])

    @property
    def cell_count(self) -> int:
        """The number of cells on the axis."""
        return self.axis.cell_count

    @property
    def coefficient_count(self) -> int:
        """The number of coefficients of one component. A row may begin at the last cell."""
        return self.cell_count + LANES

    @cached_property
    def full_scale(self) -> float:
        """The largest bias in volts that drives one of the circuits, or zero if none has one."""
        return max(track.train.encoder.full_scale if track.train else 0.0 for track in self.tracks)

    @cached_property
    def unequal_filters(self) -> UnequalFilters | None:
        """The channels' input filters, or None if they are all the same."""
        encoders = [track.train.encoder for track in self.tracks if track.train]
        return UnequalFilters.of(encoders, self.axis.rate) if len(encoders) > 1 else None

    def with_train(self, channel: int, train: Train) -> Stretch:
        """Return the stretch with other events on one channel."""
        tracks = list(self.tracks)
        tracks[channel] = Track.of(train, self.axis)
        return replace(self, tracks=tuple(tracks))


def seen_by(gains: Floats, coefficients: Floats | list[Floats]) -> Floats:
    """Return ``gains @ coefficients``: the sum of the components that one channel samples."""
    if len(gains) == 1 and gains[0] == 1:  # the usual case, which needs no copy
        return np.asarray(coefficients[0])
    return np.asarray(gains @ coefficients)


def samples_within(samples: Samples, start: float, stop: float) -> slice:
    """Return the slice of the samples that lie wholly between two times."""
    first = int(samples.start.searchsorted(start))
    return slice(first, max(int(samples.stop.searchsorted(stop)), first))


def ramp(fraction: Floats) -> Floats:
    """Return a smooth rise from 0 at 0 to 1 at 1. The rise and its mirror image add up to one."""
    return np.asarray(np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2)
