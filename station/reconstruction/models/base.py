"""The interface of every signal model, and the types that it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Mask, Samples
from firmware_interface.model.encoders.terms import polynomial_with_tangents
from firmware_interface.model.samples import lobatto
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine.error_bar import min_signal_size
from station.reconstruction.engine.stretch import Stretch

Grid = tuple[float, float, int]  # even positions: the first, the step, and their number


@dataclass(frozen=True)
class SampleCheck:
    """The comparison of one channel's samples with a solution, in the unit of their values.

    Attributes:
        kept: Which samples the solution rests on.
        residual: Each sample's value, less the solution's.
        miss: Each sample's value, less what all the other kept samples predict for it.
        variance: The variance that the model expects of ``miss``.
    """

    kept: Mask
    residual: Floats
    miss: Floats
    variance: Floats

    @classmethod
    def of(
        cls, kept: Mask, residual: Floats, noise: Floats, fit_variance: Floats, min_spare: float
    ) -> SampleCheck:
        """Work out the misses from the residuals, with no new solve.

        A kept sample pulls the solution towards itself. Only the *spare* share of its miss, which
        the other samples can check, stays in its residual.

        Args:
            kept: Which samples the solution rests on.
            residual: Each sample's value, less the solution's.
            noise: The variance of each sample's noise.
            fit_variance: The variance of the solution's value for each sample.
            min_spare: A spare share under this is only rounding.
        """
        spare = np.maximum(1 - fit_variance / noise, min_spare)
        miss = np.where(kept, residual / spare, residual)
        return cls(kept, residual, miss, np.where(kept, noise / spare, noise + fit_variance))

    @cached_property
    def surprise(self) -> Floats:
        """Each squared miss over its variance, which is one on average if the model is right."""
        return self.miss**2 / self.variance


@dataclass(frozen=True)
class ErrorBars:
    """A fit's error bars at some positions, with a row for each source.

    Attributes:
        positions: Where they are given, in cells.
        sigma: One standard deviation, in volts.
        tolerance: The largest ``sigma`` at which a value is valid.
        has_folded_tone: Whether they include a sizeable tone that has folded into the band.
    """

    positions: Floats
    sigma: Floats
    tolerance: Floats
    has_folded_tone: bool = False


class ModelFit(ABC):
    """A model's solution for a stretch."""

    stretch: Stretch

    @property
    @abstractmethod
    def checks(self) -> Sequence[SampleCheck]:
        """The comparison of each channel's samples with this solution."""

    @property
    @abstractmethod
    def power(self) -> float:
        """The signal's variance."""

    @abstractmethod
    def values(self, gains: Floats, grid: Grid, lag: float = 0.0) -> Floats:
        """Return ``x + lag x'`` on a grid, for the sum ``x`` of the components times ``gains``.

        With an input pole's time constant as ``lag``, in cells, this undoes that pole.
        """

    @abstractmethod
    def input_of(self, channel: int, positions: Floats) -> Floats:
        """Return a channel's input behind its circuit's filter, at positions in ascending order."""

    @abstractmethod
    def error_bars(self, to_sources: Floats, lag: float) -> ErrorBars:
        """Return the error bars of `values`, for each row of gains in ``to_sources``."""

    @cached_property
    def signal_size(self) -> float:
        """The volts by which a value may be off if nothing is known of it."""
        rate = self.stretch.axis.rate
        return max(
            float(self.power**0.5), *(min_signal_size(track, rate) for track in self.stretch.tracks)
        )


class SignalModel(ABC):
    """The equations that a model makes of a stretch's samples.

    An argument ``kept`` has a mask for each channel, of the samples that are to count.

    Attributes:
        has_pulses: Whether the signal itself may make one sample stand out from its neighbours.
    """

    has_pulses: bool

    def __init__(self, stretch: Stretch) -> None:
        self.stretch = stretch

    @abstractmethod
    def usable(self, channel: int) -> Mask:
        """Mark the samples that are short enough to give an equation."""

    @abstractmethod
    def min_outlier(self, channel: int) -> Floats | float:
        """Return the distance from its neighbours' level that makes a sample suspect at once."""

    @abstractmethod
    def min_miss(self, channel: int) -> Floats | float:
        """Return the smallest miss that can make a sample suspect."""

    @abstractmethod
    def checks(self, kept: Sequence[Mask]) -> Sequence[SampleCheck]:
        """Compare the samples with a solution that is too stiff to follow a single wrong one."""

    @abstractmethod
    def fit(self, kept: Sequence[Mask]) -> ModelFit:
        """Return the best solution for the kept samples."""


def linearised_values(
    samples: Samples, signal_at: Callable[[Floats], Floats], nodes: int
) -> Floats:
    """Return the samples' values, less what the circuit's `Bend` adds to them on a given input.

    ``signal_at`` gives that input at any positions. The bend's curve is integrated on ``nodes``
    points in each sample.
    """
    bend, side = samples.bend, samples.side
    if bend is None or side is None or not len(samples):
        return samples.value
    places, weights = lobatto(nodes if any(bend.curve) else 2)
    length = (samples.stop - samples.start)[:, None]
    volts = signal_at((samples.start[:, None] + length * places).ravel()).reshape(len(samples), -1)
    from_centre = volts - bend.centre
    clipped = np.clip(volts, bend.low, bend.high) - bend.centre
    kernel = length * weights * np.exp(-samples.leak * length * (1 - places))
    added = np.vecdot(kernel, polynomial_with_tangents(bend.curve, from_centre, clipped))
    added -= side * polynomial_with_tangents(
        bend.at_stop, side * from_centre[:, -1], side * clipped[:, -1]
    )
    added += side * polynomial_with_tangents(
        bend.at_start, side * from_centre[:, 0], side * clipped[:, 0]
    )
    return np.asarray(samples.value - added)
