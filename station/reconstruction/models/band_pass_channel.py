"""Samples as equations of the band-pass model, and what they show before any solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from firmware_interface.model import Encoder, Floats, Mask
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine.basis import BAND_EDGE, WIDTH, kernel
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.engine.limit import SWING
from station.reconstruction.engine.stretch import Stretch, Track
from station.reconstruction.models.base import unbent
from station.reconstruction.models.carrier import CELL, Carrier
from station.reconstruction.models.matrices import banded_rows, mixed, only, side_by_side
from station.reconstruction.models.noise_floor import energies
from station.reconstruction.models.spline import Spline

# Cells between a baseline's knots. It then follows to 0.1 % what is 25 times slower than the band
# is wide, and takes a sixth as many of the samples as the band does.
_KNOTS = 4 * CELL
_SHAPE_POWER = float(np.sum(kernel(np.arange(-WIDTH / 2, WIDTH / 2)) ** 2))  # for white unknowns


@dataclass(frozen=True, eq=False)
class Basis:
    """The signal's shapes and a baseline's. The signal is sought behind the filter ``common``."""

    carrier: Carrier
    spline: Spline
    components: int
    common: FrontEnd

    @classmethod
    def of(cls, stretch: Stretch, frequency: float, common: FrontEnd) -> Basis:
        axis = stretch.axis
        knots = np.arange(-(axis.base % _KNOTS), axis.span + _KNOTS, _KNOTS, dtype=np.float64)
        return cls(
            Carrier(frequency, axis.span, axis.rate), Spline(knots), stretch.components, common
        )

    @property
    def parts(self) -> int:
        """The unknowns of one shape: a real and an imaginary part for each component."""
        return 2 * self.components

    @property
    def unknowns(self) -> int:
        """Those of the signal, which the baselines' follow."""
        return self.parts * self.carrier.shapes


@dataclass(frozen=True, eq=False)
class BandPassChannel:
    """One channel's equations.

    Attributes:
        rows: In all unknowns, as ``baseline`` is in its own, which are the ``columns``.
        strength: Each sample's variance for a signal of unit power; zero if it is too long.
        tick: The resolution of its times.
    """

    basis: Basis
    track: Track
    encoder: Encoder
    rows: csr_array
    baseline: csr_array
    columns: slice
    strength: Floats
    tick: float

    @classmethod
    def of(
        cls, basis: Basis, track: Track, gains: Floats, tick: float, column: int
    ) -> BandPassChannel:
        """Set up a channel whose baseline is to begin at the unknown ``column``."""
        assert track.train
        samples, encoder = track.samples, track.train.encoder
        signal = basis.carrier.sampled(samples, (FrontEnd.of(encoder), basis.common))
        usable, strength = np.diff(signal.indptr) > 0, np.zeros(len(samples))
        strength[usable] = np.add.reduceat(signal.data**2, signal.indptr[:-1][usable])
        baseline = only(basis.spline.sampled(samples), usable)
        if encoder.alternates and encoder.span == 1:
            # An error of its feedback or its threshold turns with the pin.
            turning = baseline.copy()
            turning.data *= np.repeat(track.train.polarity[track.closing], np.diff(baseline.indptr))
            baseline = side_by_side(baseline, turning, basis.spline.size)
        rows = side_by_side(mixed(signal, gains[None]), baseline, column)
        columns = slice(column, rows.shape[1])
        return cls(basis, track, encoder, rows, baseline, columns, strength / _SHAPE_POWER, tick)

    @property
    def usable(self) -> Mask:
        return self.strength > 0

    @cached_property
    def unit(self) -> Floats:
        return self.track.samples.unit

    @cached_property
    def weight(self) -> Floats:
        return 1 / energies(self.track.samples)

    @property
    def best_strength(self) -> Floats:
        """The ``strength`` at a rate that does not make the carrier cancel within a sample."""
        samples = self.track.samples
        if samples.points or samples.shape is not None:
            return self.strength
        # Each end of an interval adds the signal's primitive there.
        ends = 2 / (samples.leak**2 + (2 * np.pi * self.basis.carrier.frequency) ** 2)
        return np.asarray(np.maximum(self.strength, np.minimum(self.unit**2, ends) * self.usable))

    @property
    def filter_gain(self) -> complex:
        """That of its own filter over the common one, at the carrier."""
        hertz = np.array([self.basis.carrier.frequency * self.basis.carrier.rate])
        return 1 + complex(FrontEnd.of(self.encoder).beyond(self.basis.common, hertz)[0])

    @property
    def tick_noise(self) -> float:
        """The density of noise that the timer's rounding makes."""
        return (self.encoder.full_scale * self.tick) ** 2 / 6 / self.track.typical_step

    @cached_property
    def covered(self) -> float:
        """The cells that its samples cover, without long gaps."""
        return float(np.minimum(np.diff(self.track.samples.stop), _KNOTS).sum()) + 1

    @cached_property
    def first_values(self) -> Floats:
        """The samples' values, less the bend of their usual level."""
        samples = self.track.samples
        if not (samples.bend and len(samples)):
            return samples.value
        level = np.median(samples.value / self.unit)
        return unbent(samples, lambda at: np.full(len(at), level), 3)

    def steps(self, knots: int) -> csr_array:
        """Return the rows that give the step from each of its baseline's knots to the next."""
        first = np.arange(self.columns.start, self.columns.stop).reshape(-1, knots)[:, :-1].ravel()
        return banded_rows(first, np.broadcast_to([-1.0, 1.0], (len(first), 2)), self.columns.stop)


class KeptSamples:
    """The samples that are ``kept`` of each channel, with these ``values``.

    Attributes:
        weights: Each sample's, which is zero if it is not kept.
        levels: Each channel's mean volts, and ``rests`` its values less that.
        knot_weights: For each channel, its samples' weight on one knot of its baseline.
        freedom: How many of the samples a signal within the band takes up.
        exposure: The variance that noise of unit density gives a signal which is evenly sampled.
        best_exposure: The same for the channels' ``best_strength``.
        power: The most that the signal can have, and ``least_power`` is always thought possible.
    """

    def __init__(
        self,
        basis: Basis,
        channels: Sequence[BandPassChannel],
        kept: Sequence[Mask],
        values: Sequence[Floats],
    ) -> None:
        self.basis, self.channels, self.kept, self.values = basis, channels, kept, values
        self.count = sum(int(np.count_nonzero(each)) for each in kept)
        self.weights = [channel.weight * keep for channel, keep in zip(channels, kept, strict=True)]
        self.levels, self.rests, self.knot_weights = list[float](), list[Floats](), list[float]()
        for channel, weight, value in zip(channels, self.weights, values, strict=True):
            on_level = float(weight @ channel.unit**2) or 1.0
            self.levels.append(float(weight @ (channel.unit * value)) / on_level)
            self.rests.append(value - self.levels[-1] * channel.unit)
            self.knot_weights.append(on_level * _KNOTS / channel.covered)

        self.freedom = 2 * BAND_EDGE * max(each.covered for each in channels) * basis.components
        strength = self.weighted([each.strength for each in channels]) or 1.0
        best_strength = self.weighted([each.best_strength for each in channels]) or 1.0
        self.exposure, self.best_exposure = self.freedom / strength, self.freedom / best_strength
        swings = (max(SWING * abs(c.encoder.full_scale), c.encoder.level_step) for c in channels)
        self.least_power = max(max(swings) ** 2, 1e-100)
        shown = self.weighted([rest**2 for rest in self.rests]) / strength * basis.components
        self.power = max(shown, self.least_power)
        self.tick_noise = max(each.tick_noise for each in channels)

    def weighted(self, values: Sequence[Floats]) -> float:
        """Return the weighted sum of a value for each sample."""
        return sum(float(weight @ each) for weight, each in zip(self.weights, values, strict=True))

    def distance_from(self, values: Sequence[Floats]) -> float:
        """Return the density of the difference between these values and some others."""
        squares = [(own - other) ** 2 for own, other in zip(self.values, values, strict=True)]
        return self.weighted(squares) / max(self.count, 1)
