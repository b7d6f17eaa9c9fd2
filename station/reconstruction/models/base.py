"""What every model does, and what it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Mask, Samples
from firmware_interface.model.encoders.terms import continued
from firmware_interface.model.samples import lobatto
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine.error_bar import least_size
from station.reconstruction.engine.stretch import Stretch

Grid = tuple[float, float, int]  # the first position, the step, and how many there are


@dataclass(frozen=True)
class SampleCheck:
    """How one channel's samples compare with a solution, in the unit of their values.

    Attributes:
        kept: Which of them the solution rests on.
        residual: Each one's value, less the solution's.
        miss: Each one's value, less what all the other kept samples say of it.
        variance: That which the model expects of ``miss``.
    """

    kept: Mask
    residual: Floats
    miss: Floats
    variance: Floats

    @classmethod
    def of(
        cls, kept: Mask, residual: Floats, noise: Floats, uncertainty: Floats, least_spare: float
    ) -> SampleCheck:
        """Work it out from the variances of each sample's ``noise``, and of the solution there.

        The share of a sample that the others check is rounding, if it is under ``least_spare``.
        """
        spare = np.maximum(1 - uncertainty / noise, least_spare)
        miss = np.where(kept, residual / spare, residual)
        return cls(kept, residual, miss, np.where(kept, noise / spare, noise + uncertainty))

    @cached_property
    def surprise(self) -> Floats:
        """Each squared miss over its variance, which is one on average if the model is right."""
        return self.miss**2 / self.variance


@dataclass(frozen=True)
class ErrorBars:
    """A standard deviation, and the largest that is valid, for each source at some positions.

    Attributes:
        has_folded_tone: Whether they allow for a tone from outside the model.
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
        """One for each channel."""

    @property
    @abstractmethod
    def power(self) -> float:
        """The signal's variance."""

    @abstractmethod
    def values(self, gains: Floats, grid: Grid, lag: float = 0.0) -> Floats:
        """Return ``x + lag x'`` on a grid, for the sum ``x`` of the components with some gains."""

    @abstractmethod
    def input_of(self, channel: int, positions: Floats) -> Floats:
        """Return what a channel's circuit sees, at positions that are in order."""

    @abstractmethod
    def error_bars(self, to_sources: Floats, lag: float) -> ErrorBars:
        """Return those of `values`, for each row of gains."""

    @cached_property
    def size(self) -> float:
        """The volts by which a value may be off if nothing is known of it."""
        rate = self.stretch.axis.rate
        return max(
            float(self.power**0.5), *(least_size(each, rate) for each in self.stretch.tracks)
        )


class SignalModel(ABC):
    """A stretch's samples as equations. ``kept`` marks, for each channel, those that are to count.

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
    def least_outlier(self, channel: int) -> Floats | float:
        """Return how far from its neighbours' level a sample has to be, to be suspect at once."""

    @abstractmethod
    def least_miss(self, channel: int) -> Floats | float:
        """Return how far a sample has to be from what the others say, to be suspect at all."""

    @abstractmethod
    def checks(self, kept: Sequence[Mask]) -> Sequence[SampleCheck]:
        """Compare the samples with a solution that does not give way to a single one of them."""

    @abstractmethod
    def fit(self, kept: Sequence[Mask]) -> ModelFit:
        """Return the best solution."""


def unbent(samples: Samples, signal_at: Callable[[Floats], Floats], nodes: int) -> Floats:
    """Return the values that the samples of a signal would have in a circuit with no bend.

    The input's curve is integrated on so many ``nodes`` a sample.
    """
    bend, side = samples.bend, samples.side
    if bend is None or side is None or not len(samples):
        return samples.value
    places, weights = lobatto(nodes if any(bend.curve) else 2)
    length = (samples.stop - samples.start)[:, None]
    volts = signal_at((samples.start[:, None] + length * places).ravel()).reshape(len(samples), -1)
    u, inside = volts - bend.centre, np.clip(volts, bend.low, bend.high) - bend.centre
    kernel = length * weights * np.exp(-samples.leak * length * (1 - places))
    share = np.vecdot(kernel, continued(bend.curve, u, inside))
    share -= side * continued(bend.at_stop, side * u[:, -1], side * inside[:, -1])
    share += side * continued(bend.at_start, side * u[:, 0], side * inside[:, 0])
    return np.asarray(samples.value - share)
