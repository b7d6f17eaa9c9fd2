"""The band-pass model's equations for each channel, and what the samples show before any solve.

The unknowns are the signal's coefficients, followed by those of each channel's baselines.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from firmware_interface.model import Encoder, Floats, Mask
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine.basis import BAND_EDGE, WIDTH, kernel
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.engine.limit import MIN_SWING
from station.reconstruction.engine.stretch import Stretch, Track
from station.reconstruction.models.base import linearised_values
from station.reconstruction.models.carrier import CELLS_PER_SHAPE, Carrier
from station.reconstruction.models.matrices import (
    banded_rows,
    for_components,
    keep_rows,
    side_by_side,
)
from station.reconstruction.models.noise_floor import energies
from station.reconstruction.models.spline import Spline

# Cells between a baseline's knots. It then follows to 0.1 % what is 25 times slower than the band
# is wide, and takes a sixth as many of the samples as the band does.
_KNOT_CELLS = 4 * CELLS_PER_SHAPE
# The signal's power if its coefficients are white, with a variance of one.
_SHAPE_POWER = float(np.sum(kernel(np.arange(-WIDTH / 2, WIDTH / 2)) ** 2))
_FIRST_BEND_NODES = 3  # on which a bend is integrated while the input is taken to be constant


@dataclass(frozen=True, eq=False)
class Basis:
    """The shapes that all channels of a stretch share.

    Attributes:
        carrier: The signal's shapes.
        spline: A baseline's shapes.
        components: The number of unknown signals.
        common: The input filter behind which the signal is sought.
    """

    carrier: Carrier
    spline: Spline
    components: int
    common: FrontEnd

    @classmethod
    def of(cls, stretch: Stretch, frequency: float, common: FrontEnd) -> Basis:
        """Return the basis for a carrier of ``frequency`` cycles a cell."""
        axis = stretch.axis
        knots = np.arange(
            -(axis.base % _KNOT_CELLS), axis.cell_count + _KNOT_CELLS, _KNOT_CELLS, dtype=np.float64
        )
        return cls(
            Carrier(frequency, axis.cell_count, axis.rate),
            Spline(knots),
            stretch.components,
            common,
        )

    @property
    def parts(self) -> int:
        """The number of unknowns for one shape: a real and an imaginary part for each component."""
        return 2 * self.components

    @property
    def unknowns(self) -> int:
        """The number of the signal's unknowns, without the baselines'."""
        return self.parts * self.carrier.shape_count


@dataclass(frozen=True, eq=False)
class BandPassChannel:
    """One channel's equations.

    Attributes:
        basis: The shapes.
        track: The channel's samples.
        encoder: Its circuit.
        rows: The matrix from all unknowns to the samples' values.
        baseline: The part of ``rows`` for the channel's own baselines.
        columns: The unknowns of those baselines.
        strength: Each sample's variance for a signal of unit power. It is zero if the sample is too
            long to have an equation.
        tick: The resolution of the events' times, in cells.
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
        signal = basis.carrier.sampled(samples, FrontEnd.of(encoder), basis.common)
        usable = np.diff(signal.indptr) > 0
        strength = np.zeros(len(samples))
        strength[usable] = np.add.reduceat(signal.data**2, signal.indptr[:-1][usable])
        baseline = keep_rows(basis.spline.sampled(samples), usable)
        if encoder.alternates and encoder.intervals_per_sample == 1:
            # An error of an ASDM's feedback or threshold changes sign with the pin. It gets a
            # second baseline, which does the same.
            turning = baseline.copy()
            turning.data *= np.repeat(
                track.train.polarity[track.closing_events], np.diff(baseline.indptr)
            )
            baseline = side_by_side(baseline, turning, basis.spline.size)
        rows = side_by_side(for_components(signal, gains[None]), baseline, column)
        columns = slice(column, rows.shape[1])
        return cls(basis, track, encoder, rows, baseline, columns, strength / _SHAPE_POWER, tick)

    @property
    def usable(self) -> Mask:
        return self.strength > 0

    @cached_property
    def unit(self) -> Floats:
        """Each sample's value for a constant input of one volt."""
        return self.track.samples.unit

    @cached_property
    def weight(self) -> Floats:
        return 1 / energies(self.track.samples)

    @property
    def best_strength(self) -> Floats:
        """What ``strength`` would be at a rate of events that did not make the carrier cancel."""
        samples = self.track.samples
        if samples.points or samples.shape is not None:
            return self.strength
        # Each end of an interval adds the signal's primitive there.
        ends = 2 / (samples.leak**2 + (2 * np.pi * self.basis.carrier.frequency) ** 2)
        return np.asarray(np.maximum(self.strength, np.minimum(self.unit**2, ends) * self.usable))

    @property
    def filter_gain(self) -> complex:
        """The gain of the channel's own filter over that of the common one, at the carrier."""
        hertz = np.array([self.basis.carrier.frequency * self.basis.carrier.rate])
        return 1 + complex(FrontEnd.of(self.encoder).excess_response(self.basis.common, hertz)[0])

    @property
    def tick_noise(self) -> float:
        """The noise that the timer's rounding makes, in volts squared times cells."""
        return (self.encoder.full_scale * self.tick) ** 2 / 6 / self.track.typical_step

    @cached_property
    def covered_cells(self) -> float:
        """The length of time that the samples cover, without long gaps."""
        return float(np.minimum(np.diff(self.track.samples.stop), _KNOT_CELLS).sum()) + 1

    @cached_property
    def first_values(self) -> Floats:
        """The samples' values, less what the circuit's bend adds at the input's median level."""
        samples = self.track.samples
        if not (samples.bend and len(samples)):
            return samples.value
        level = np.median(samples.value / self.unit)
        return linearised_values(samples, lambda at: np.full(len(at), level), _FIRST_BEND_NODES)

    def baseline_steps(self, knots: int) -> csr_array:
        """Return the rows that give the step from each of a baseline's ``knots`` to the next."""
        first = np.arange(self.columns.start, self.columns.stop).reshape(-1, knots)[:, :-1].ravel()
        return banded_rows(first, np.broadcast_to([-1.0, 1.0], (len(first), 2)), self.columns.stop)


class KeptSamples:
    """The samples that a solve is to use, and what they show of the signal and the noise.

    Each list has an entry for each channel.

    Attributes:
        kept: Which samples count.
        values: The samples' values, with any bend taken off.
        count: The number of kept samples.
        weights: Each sample's weight, which is zero if it is not kept.
        levels: The channel's mean volts.
        deviations: The values, less what that level gives.
        knot_weights: The weight of the channel's samples on one knot of its baseline.
        unknown_count: How many of the samples a signal within the band takes up.
        exposure: The variance that noise of unit size gives the signal, if it is evenly sampled.
        best_exposure: The same for the channels' ``best_strength``.
        power: The most power that the signal can have.
        min_power: A power that is always thought possible.
        tick_noise: The largest of the channels' rounding noises.
    """

    def __init__(
        self,
        basis: Basis,
        channels: Sequence[BandPassChannel],
        kept: Sequence[Mask],
        values: Sequence[Floats],
    ) -> None:
        self.basis = basis
        self.channels = channels
        self.kept = kept
        self.values = values
        self.count = sum(int(np.count_nonzero(mask)) for mask in kept)
        self.weights = [channel.weight * mask for channel, mask in zip(channels, kept, strict=True)]
        self.levels: list[float] = []
        self.deviations: list[Floats] = []
        self.knot_weights: list[float] = []
        for channel, weight, value in zip(channels, self.weights, values, strict=True):
            weight_on_level = float(weight @ channel.unit**2) or 1.0
            level = float(weight @ (channel.unit * value)) / weight_on_level
            self.levels.append(level)
            self.deviations.append(value - level * channel.unit)
            self.knot_weights.append(weight_on_level * _KNOT_CELLS / channel.covered_cells)

        covered_cells = max(channel.covered_cells for channel in channels)
        self.unknown_count = 2 * BAND_EDGE * covered_cells * basis.components
        strength = self.weighted_sum([channel.strength for channel in channels]) or 1.0
        best_strength = self.weighted_sum([channel.best_strength for channel in channels]) or 1.0
        self.exposure = self.unknown_count / strength
        self.best_exposure = self.unknown_count / best_strength

        encoders = [channel.encoder for channel in channels]
        swing = max(
            max(MIN_SWING * abs(encoder.full_scale), encoder.level_step) for encoder in encoders
        )
        self.min_power = max(swing**2, 1e-100)
        energy = self.weighted_sum([deviation**2 for deviation in self.deviations])
        self.power = max(energy / strength * basis.components, self.min_power)
        self.tick_noise = max(channel.tick_noise for channel in channels)

    def weighted_sum(self, terms: Sequence[Floats]) -> float:
        """Return the weighted sum, over all channels, of one term for each sample."""
        return sum(float(weight @ term) for weight, term in zip(self.weights, terms, strict=True))

    def distance_from(self, values: Sequence[Floats]) -> float:
        """Return the difference between these values and some others, as a level of noise."""
        squares = [(old - new) ** 2 for old, new in zip(self.values, values, strict=True)]
        return self.weighted_sum(squares) / max(self.count, 1)
