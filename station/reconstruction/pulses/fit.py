"""The `PulseFit`: some pulses on a baseline, fitted to one channel's samples."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model import Floats, Mask
from firmware_interface.support.caching import cached_property
from station.reconstruction.pulses import loops, skyline
from station.reconstruction.pulses.channel import PulseChannel
from station.reconstruction.pulses.noise import PulseNoise
from station.reconstruction.pulses.skyline import Columns, Factor

# No table of a shape is more exact, so the search takes no such misfit for a further pulse.
_MIN_MISMATCH = 2e-4
_STEPS = 6  # of Gauss-Newton, at most, after the pulses have changed
_BASELINE_STEPS = 2  # the same after only the baseline has


@dataclass(frozen=True, eq=False)
class PulseFit:
    """Pulses, a baseline and the noise. Each ``with_`` method returns a new fit.

    Attributes:
        channel: The samples.
        values: The samples' values, less what is not linear in the input.
        times: The pulses' times in ascending order, in widths of the shape.
        heights: The pulses' heights.
        baseline: The samples of the baseline's basis functions.
        baseline_amounts: How much of each of those the baseline has.
        residual: ``values``, less the pulses and the baseline.
        left_out: The samples that a missed or stray event has spoilt.
        jitter: The last result of `PulseChannel.jitter_covariance`.
        noise: The covariance of the samples.
    """

    channel: PulseChannel
    values: Floats
    times: Floats
    heights: Floats
    baseline: Columns
    baseline_amounts: Floats
    residual: Floats
    left_out: Mask
    jitter: Floats
    noise: PulseNoise

    @classmethod
    def empty(cls, channel: PulseChannel) -> Self:
        """Return the fit of no pulse, on a constant baseline."""
        no_pulses = np.zeros(0)
        baseline = channel.baseline_columns(0)
        has_level = len(baseline.first) > 0  # not where only changes are sensed
        level = _median_over_time(channel) if has_level else 0.0
        residual = channel.values - channel.unit * level
        jitter = channel.jitter_covariance(no_pulses, no_pulses, np.full(len(channel), level))
        columns = loops.pulse_columns(channel.sampling, no_pulses)
        noise = PulseNoise.of(
            channel, residual, columns, no_pulses, jitter, ~channel.spoilt, _MIN_MISMATCH
        )
        return cls(
            channel,
            channel.values,
            times=no_pulses,
            heights=no_pulses,
            baseline=baseline,
            baseline_amounts=np.full(len(baseline.first), level),
            residual=residual,
            left_out=channel.spoilt,
            jitter=jitter,
            noise=noise,
        )

    @cached_property
    def root(self) -> Floats:
        """The root of the noise's covariance, in the form that `loops` describes."""
        return self.noise.root(self.left_out)

    @cached_property
    def columns(self) -> Columns:
        """The pulses' columns, as `loops.pulse_columns` gives them."""
        return loops.pulse_columns(self.channel.sampling, self.times)

    @cached_property
    def positive_count(self) -> int:
        return int(np.count_nonzero(self.heights > 0))

    @cached_property
    def white_residual(self) -> Floats:
        """The whitened residual, which is in standard deviations."""
        return loops.whitened(self.root, self.residual)

    @property
    def baseline_volts(self) -> Floats:
        """The baseline at each sample. It is zero where only changes are sensed."""
        count = len(self.values)
        if self.channel.train.encoder.senses_change:
            return np.zeros(count)
        return skyline.weighted_sum(self.baseline, self.baseline_amounts, count) / self.channel.unit

    @cached_property
    def _system(self) -> tuple[Columns, Factor]:
        """The whitened Jacobian, and the factor of its normal matrix."""
        jacobian = loops.jacobian(
            self.columns, self.heights, self.baseline, self.root, self.noise.tail
        )
        ridge = loops.ridge_of(self.channel.sampling, self.columns, len(jacobian.first))
        return jacobian, skyline.factorise(jacobian, loops.order_by_last_row(jacobian), ridge, 0.0)

    @cached_property
    def covariances(self) -> Floats:
        """Three rows: each pulse's variance of height, that of time, and their covariance."""
        _, factor = self._system
        variance, with_previous = skyline.inverse_entries(factor)[:, : 2 * len(self.times)]
        return np.array([variance[::2], variance[1::2], with_previous[1::2]])

    @property
    def significance(self) -> Floats:
        """About how much χ² would rise without each pulse."""
        of_height, of_time, of_both = self.covariances
        at_fixed_time = np.maximum(of_height - of_both * (of_both / of_time), 1e-12 * of_height)
        return np.asarray(self.heights**2 / (at_fixed_time + 1e-300))

    def response(self, sample_changes: Floats) -> tuple[Floats, Floats]:
        """Return what a small change of the samples does to the fit.

        The first part has a row of changes of the heights, and one of the times. The second is the
        change of the whitened residual.
        """
        jacobian, factor = self._system
        white = loops.whitened(self.root, sample_changes)
        changes = skyline.solve(factor, skyline.products(jacobian, white))
        residual_change = white - skyline.weighted_sum(jacobian, changes, len(white))
        return changes[: 2 * len(self.times)].reshape(-1, 2).T, residual_change

    def with_pulses(self, times: Floats, heights: Floats, max_steps: int = _STEPS) -> Self:
        """Return the fit that Gauss-Newton reaches from these pulses and the present baseline."""
        order = np.argsort(times)
        start = np.append(np.column_stack([heights, times])[order], self.baseline_amounts)
        unknowns, residual, _ = loops.gauss_newton(
            self.channel.sampling,
            self.values,
            self.root,
            self.noise.tail,
            self.baseline,
            start,
            self.channel.max_height,
            max_steps,
            is_careful=False,
        )
        pulses, amounts = unknowns[: 2 * len(times)].reshape(-1, 2), unknowns[2 * len(times) :]
        heights, times = pulses[np.argsort(pulses[:, 1])].T.copy()
        return replace(
            self, times=times, heights=heights, baseline_amounts=amounts, residual=residual
        )

    def refined(self) -> Self:
        """Return the fit after more steps from the present pulses, with the present noise."""
        return self.with_pulses(self.times, self.heights)

    def with_baseline(self, pieces: int) -> Self:
        """Return the fit whose baseline is a spline of so many pieces."""
        baseline = self.channel.baseline_columns(pieces)
        amounts = np.full(len(baseline.first), np.median(self.baseline_volts))
        start = replace(self, baseline=baseline, baseline_amounts=amounts)
        return start.with_pulses(self.times, self.heights, _BASELINE_STEPS)

    def with_allowance(self, **changes: float) -> Self:
        """Return the same pulses with another allowance for a wrong shape.

        The keywords are ``mismatch``, ``min_mismatch`` and ``caution``, of `PulseNoise`.
        """
        return replace(self, noise=replace(self.noise, **changes))  # type: ignore[arg-type]

    def with_noise(self, update_jitter: bool = False) -> Self:
        """Return the fit with the noise that its residual shows, and with any bend taken off anew.

        With ``update_jitter``, the effect of jitter is also worked out for the present pulses.
        """
        channel, values, jitter = self.channel, self.values, self.jitter
        if update_jitter:
            jitter = channel.jitter_covariance(self.times, self.heights, self.baseline_volts)
        if channel.samples.bend:
            values = channel.linearised(self.times, self.heights, self.baseline_volts)
        residual = self.residual + (values - self.values)
        noise = PulseNoise.of(
            channel,
            residual,
            self.columns,
            self.heights,
            jitter,
            ~self.left_out,
            self.noise.min_mismatch,
        )
        return replace(self, values=values, residual=residual, jitter=jitter, noise=noise)


def _median_over_time(channel: PulseChannel) -> float:
    """Return the input's median. Pulses crowd the samples, so each is weighed by its length."""
    means = channel.values / channel.unit
    order = np.argsort(means)
    durations = np.gradient(channel.sampling.stop)
    middle = np.cumsum(durations[order]).searchsorted(durations.sum() / 2)
    return float(means[order[middle]])
