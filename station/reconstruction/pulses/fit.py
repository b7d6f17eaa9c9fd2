"""Some pulses on a baseline, fitted to one channel's readings."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model import Floats, Mask
from firmware_interface.support.caching import cached_property
from station.reconstruction.pulses import loops, skyline
from station.reconstruction.pulses.noise import PulseNoise
from station.reconstruction.pulses.readings import PulseSamples
from station.reconstruction.pulses.skyline import Columns, Factor

# No shape's samples give it more closely, so the search takes no such misfit for a further pulse.
_LEAST_MISMATCH = 2e-4


@dataclass(frozen=True, eq=False)
class PulseFit:
    """Times are in widths of the shape, and in order.

    Attributes:
        values: The readings' values, less what is not linear in the input.
        baseline: Its columns, of which it holds ``amounts``.
        left_out: The samples that a missed or stray event has spoilt.
        jitter: The last result of `PulseSamples.jitter`.
    """

    readings: PulseSamples
    values: Floats
    times: Floats
    heights: Floats
    baseline: Columns
    amounts: Floats
    residual: Floats
    left_out: Mask
    jitter: Floats
    noise: PulseNoise

    @classmethod
    def empty(cls, readings: PulseSamples) -> Self:
        """Return the fit of no pulse on a constant baseline."""
        baseline, none = readings.baseline(0), np.zeros(0)
        amounts = np.zeros(len(baseline.first))
        if len(amounts):
            # Pulses crowd the samples, so each counts for as long as it lasts.
            means = readings.values / readings.unit
            order, lasts = np.argsort(means), np.gradient(readings.sampling.stop)
            amounts[0] = means[order[np.cumsum(lasts[order]).searchsorted(lasts.sum() / 2)]]
        residual = readings.values - readings.unit * amounts.sum()
        jitter = readings.jitter(none, none, np.full(len(readings), amounts.sum()))
        left_out = readings.spoilt
        columns = loops.pulse_columns(readings.sampling, none)
        noise = PulseNoise.of(readings, residual, columns, none, jitter, ~left_out, _LEAST_MISMATCH)
        state = baseline, amounts, residual, left_out, jitter, noise
        return cls(readings, readings.values, none, none, *state)

    @cached_property
    def root(self) -> Floats:
        return self.noise.root(self.left_out)

    @cached_property
    def columns(self) -> Columns:
        """The pulses' own, as `loops.pulse_columns` gives them."""
        return loops.pulse_columns(self.readings.sampling, self.times)

    @cached_property
    def rising(self) -> int:
        """How many of the pulses are positive."""
        return int(np.count_nonzero(self.heights > 0))

    @cached_property
    def white(self) -> Floats:
        """The residual in standard deviations."""
        return loops.whitened(self.root, self.residual)

    @property
    def level(self) -> Floats:
        """The baseline's volts at each sample."""
        if self.readings.train.encoder.senses_change:
            return np.zeros(len(self.values))
        return skyline.combined(self.baseline, self.amounts, len(self.values)) / self.readings.unit

    @cached_property
    def system(self) -> tuple[Columns, Factor]:
        """The whitened Jacobian, and the factor of its normal matrix."""
        columns = loops.jacobian(
            self.columns, self.heights, self.baseline, self.root, self.noise.tail
        )
        ridge = loops.ridge_of(self.readings.sampling, self.columns, len(columns.first))
        return columns, skyline.factored(columns, loops.ordered(columns), ridge, 0.0)

    @cached_property
    def covariances(self) -> Floats:
        """Rows of each pulse's variance of height, that of time, and their covariance."""
        variance, shared = skyline.inverse_entries(self.system[1])[:, : 2 * len(self.times)]
        return np.array([variance[::2], variance[1::2], shared[1::2]])

    @property
    def significance(self) -> Floats:
        """About how much χ² would rise without each pulse."""
        height, time, shared = self.covariances
        alone = np.maximum(height - shared * (shared / time), 1e-12 * height)
        return np.asarray(self.heights**2 / (alone + 1e-300))

    def response(self, change: Floats) -> tuple[Floats, Floats]:
        """Return how a change of the samples moves the heights and times, and what it leaves."""
        (columns, factor), white = self.system, loops.whitened(self.root, change)
        moved = skyline.solved(factor, skyline.products(columns, white))
        left = white - skyline.combined(columns, moved, len(white))
        return moved[: 2 * len(self.times)].reshape(-1, 2).T, left

    def with_pulses(self, times: Floats, heights: Floats, steps: int) -> Self:
        """Return the fit that begins with these pulses, after so many steps at most."""
        order = np.argsort(times)
        start = np.append(np.column_stack([heights, times])[order], self.amounts)
        problem = self.readings.sampling, self.values, self.root, self.noise.tail, self.baseline
        unknowns, residual, _ = loops.refined(*problem, start, self.readings.tallest, steps, False)
        pulses, amounts = unknowns[: 2 * len(times)].reshape(-1, 2), unknowns[2 * len(times) :]
        heights, times = pulses[np.argsort(pulses[:, 1])].T.copy()
        return replace(self, times=times, heights=heights, amounts=amounts, residual=residual)

    def with_baseline(self, pieces: int) -> Self:
        """Return the fit on a spline of so many pieces."""
        baseline = self.readings.baseline(pieces)
        amounts = np.full(len(baseline.first), np.median(self.level))
        other = replace(self, baseline=baseline, amounts=amounts)
        return other.with_pulses(self.times, self.heights, 2)

    def allowing(self, **changes: float) -> Self:
        """Return the same fit with another allowance for a wrong shape. See `PulseNoise`."""
        return replace(self, noise=replace(self.noise, **changes))  # type: ignore[arg-type]

    def with_noise(self, anew: bool = False) -> Self:
        """Return the fit with the noise that its residual shows.

        With ``anew``, the effects of jitter and of the circuit's bend are worked out again too.
        """
        readings, values, jitter = self.readings, self.values, self.jitter
        if anew:
            jitter = readings.jitter(self.times, self.heights, self.level)
        if readings.samples.bend:
            values = readings.straightened(self.times, self.heights, self.level)
        residual = self.residual + (values - self.values)
        noise = PulseNoise.of(
            readings,
            residual,
            self.columns,
            self.heights,
            jitter,
            ~self.left_out,
            self.noise.least_mismatch,
        )
        return replace(self, values=values, residual=residual, jitter=jitter, noise=noise)
