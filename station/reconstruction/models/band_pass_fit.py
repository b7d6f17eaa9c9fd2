"""One solution of the band-pass model: its values, its error bars, and what its residual shows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from firmware_interface.model import Floats
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine.error_bar import MAX_OVER_USUAL, NEGLIGIBLE_ERROR
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE
from station.reconstruction.engine.nearby import maximum_filter1d, uniform_filter1d
from station.reconstruction.engine.stretch import Stretch
from station.reconstruction.models.band_pass_channel import KeptSamples
from station.reconstruction.models.base import ErrorBars, Grid, ModelFit, SampleCheck
from station.reconstruction.models.folding import folded_power
from station.reconstruction.models.matrices import for_components
from station.reconstruction.models.noise_floor import quantile
from station.reconstruction.models.posterior import BandedPosterior

# The prior's least weight, over that of the samples. With less, rounding would pass for signal.
MIN_DAMPING = 1e-14
# Times its samples' weight on a knot. This keeps a baseline flat until it is seen to move.
MAX_STEP_WEIGHT = 1e3

_MIN_SPARE_SHARE = 0.01  # of a sample, to which the covariance is good at that damping
_MIN_SPARE_SAMPLES = 0.1  # at least this share of the samples is taken to be spare
# A baseline may move if the residual's slow part has this many times the power that noise gives it.
_MOVING_RATIO = 4.0
_SPLINE_POWER = 151 / 315  # the integral of a cubic B-spline's square
_NOISE_SAMPLES = 96  # samples whose misses give the noise nearby. As few as a third may be spare.
_MAX_MEAN_OVER_MEDIAN = 2.0  # times its median, up to which that noise's mean is believed
_MISFIT_RATIO = 25.0  # times its usual square, from which one miss counts in full
_MISFIT_SAMPLES = 25  # samples, over which such a miss spreads
_MIN_OVER_ROUNDING = 4.0  # times the timer's noise, from which the residual is searched for a tone
_WARNED_FOLDED_POWER = 1e-4  # of the signal's power, from which a folded tone gets a warning
_POWER_SHAPES = 17  # shapes, over which the envelope's power is taken as what the samples may miss


@dataclass(frozen=True)
class Assumed:
    """What a solve takes as given: the noise, the signal's power, and each baseline's drift."""

    noise: float
    power: float
    drifts: Sequence[float]

    def step_weights(self, samples: KeptSamples) -> list[float]:
        """Return for each channel the weight that keeps its baseline's steps small."""
        pairs = zip(self.drifts, samples.knot_weights, strict=True)
        return [
            min(max(self.noise / (drift + 1e-300), MIN_DAMPING * weight), MAX_STEP_WEIGHT * weight)
            for drift, weight in pairs
        ]


@dataclass(eq=False)
class BandPassFit(ModelFit):
    """A solution of the band-pass model.

    Attributes:
        stretch: The channels.
        samples: The samples that it rests on.
        assumed: The noise, the power and the drifts with which it was solved.
        posterior: The unknowns and their covariance.
        taps: The prior's filter.
        sample_weights: The total weight of the samples on each unknown.
        min_noise: The noise that the error bars allow for, even if the residual shows less.
    """

    stretch: Stretch
    samples: KeptSamples
    assumed: Assumed
    posterior: BandedPosterior
    taps: Floats
    sample_weights: Floats
    min_noise: float

    def __post_init__(self) -> None:
        self._basis = self.samples.basis
        self._channels = self.samples.channels
        mean = self.posterior.mean
        self._coefficients = mean[: self._basis.unknowns].reshape(-1, self._basis.components)
        pairs = zip(self._channels, self.samples.deviations, strict=True)
        self._residuals = [deviation - channel.rows @ mean for channel, deviation in pairs]
        self._residual_energy = self.samples.weighted_sum(
            [residual**2 for residual in self._residuals]
        )

    @cached_property
    def shown_noise(self) -> float:
        """The noise that the residual shows, or that a signal outside the band amounts to."""
        count = max(self.samples.count, 1)
        spare = max(count - self.samples.unknown_count, _MIN_SPARE_SAMPLES * count)
        return self._usual_over_mean * max(self._residual_energy / spare, self._cost / count)

    @cached_property
    def deviance(self) -> float:
        """Minus twice the log likelihood of the samples, as far as that depends on the drifts."""
        cost, deviance = self._cost, self.posterior.log_determinant
        for number, step_weight in enumerate(self.assumed.step_weights(self.samples)):
            steps = np.diff(self._baselines(number))
            cost += step_weight * float(np.sum(steps**2))
            deviance -= steps.size * math.log(step_weight)
        return deviance + self.samples.count * math.log(cost + 1e-300)

    @property
    def shown_drifts(self) -> list[float]:
        """For each channel, the drift with which its baseline could follow the residual.

        It stays as assumed unless the residual's slow part stands clearly above the noise.
        """
        drifts = []
        for index, drift in enumerate(self.assumed.drifts):
            residual, knot_weight = self._residuals[index], self.samples.knot_weights[index]
            weighted = self.samples.weights[index] * residual
            slow_part = weighted @ self._channels[index].baseline / knot_weight
            knot_count, sample_count = np.count_nonzero(slow_part), np.count_nonzero(weighted)
            by_chance = _SPLINE_POWER * float(weighted @ residual) / knot_weight
            if slow_part @ slow_part * sample_count > _MOVING_RATIO * by_chance * knot_count > 0:
                moved = self._baselines(index) + slow_part.reshape(-1, self._basis.spline.size)
                drift = max(drift, float(np.sum(np.diff(moved) ** 2) / knot_count))
            drifts.append(drift)
        return drifts

    @cached_property
    def checks(self) -> list[SampleCheck]:
        checks = []
        for channel, kept, residual in zip(
            self._channels, self.samples.kept, self._residuals, strict=True
        ):
            noise = self.assumed.noise / channel.weight
            fit_variance = self._variance(channel.rows)
            checks.append(SampleCheck.of(kept, residual, noise, fit_variance, _MIN_SPARE_SHARE))
        return checks

    @cached_property
    def power(self) -> float:
        """The signal's variance, over the time that has samples."""
        positions = self._basis.carrier.envelope_positions
        is_sampled = np.zeros(len(positions), bool)
        for track, kept in zip(self.stretch.tracks, self.samples.kept, strict=True):
            is_sampled[positions.searchsorted(track.samples.stop[kept], "right") - 1] = True
        return float(self._local_power[is_sampled].mean()) if is_sampled.any() else 0.0

    def values(self, gains: Floats, grid: Grid, lag: float = 0.0) -> Floats:
        return self._basis.carrier.values(self._coefficients @ gains, grid, lag)

    def input_of(self, channel: int, positions: Floats) -> Floats:
        """Return a channel's input behind its circuit's filter, with its baseline."""
        coefficients = self._coefficients @ self.stretch.gains[channel]
        volts = self._basis.carrier.at(coefficients, positions, self._channels[channel].filter_gain)
        baseline = np.interp(positions, self._basis.spline.centres, self._baselines(channel)[0])
        return np.asarray(volts + self.samples.levels[channel] + baseline)

    def error_bars(self, to_sources: Floats, lag: float) -> ErrorBars:
        """Return the error bars, which start from the posterior's variance.

        That variance is for the assumed noise and power. It is scaled up where the residual shows
        more noise, or the signal more power. A folded tone adds to it.
        """
        carrier = self._basis.carrier
        power_gains = np.sum(to_sources**2, axis=1, keepdims=True)
        positions = carrier.envelope_positions
        variance = self._variance(for_components(carrier.quadratures, to_sources))
        variance = variance.reshape(len(positions), 2, -1).mean(axis=1).T
        growth = np.maximum(self._noise_growth(positions), self._pull_ratio(positions))
        power_ratio = maximum_filter1d(self._local_power, _POWER_SHAPES)
        power_ratio /= max(self.power, self.samples.min_power)

        # Where the samples suffice, the error is their noise. Any more is signal that they miss.
        usual = power_gains * self.assumed.noise * self.samples.best_exposure
        of_noise = np.minimum(variance, MAX_OVER_USUAL * usual)
        unsampled = (variance - of_noise) * np.maximum(np.maximum(growth, power_ratio), 1)
        # The prior shrinks the signal by the share of it that is left open, however quiet it is.
        open_share = np.minimum(of_noise / (power_gains * self.assumed.power), 1)
        shrunk = of_noise * open_share * power_ratio
        folded = power_gains * self._folded_variance(positions)
        sigma = np.sqrt(maximum_filter1d(of_noise * growth + unsampled + shrunk, 3) + folded)

        tolerance = np.maximum(
            MAX_OVER_USUAL**2 * usual * growth, power_gains * NEGLIGIBLE_ERROR**2 * self.power
        )
        ceiling = power_gains * (self.signal_size / 2) ** 2
        tolerance = np.sqrt(np.minimum(tolerance + folded, ceiling))
        pole_gain = math.hypot(1, 2 * np.pi * carrier.frequency * lag)
        return ErrorBars(
            positions,
            pole_gain * sigma,
            pole_gain * tolerance,
            bool(folded.max() > _WARNED_FOLDED_POWER * self.power),
        )

    def _noise_growth(self, positions: Floats) -> Floats:
        """Return the noise near each position, divided by the noise that was assumed."""
        growth = np.full(len(positions), self.min_noise / self.assumed.noise)
        for track, check in zip(self.stretch.tracks, self.checks, strict=True):
            if check.kept.any():
                at, surprise = track.samples.stop[check.kept], check.surprise[check.kept]
                usual = quantile(surprise, 0.5) / MEDIAN_OF_A_SQUARE
                outliers = np.where(surprise > _MISFIT_RATIO * usual, surprise, 0.0)
                misfit = maximum_filter1d(outliers, _MISFIT_SAMPLES)
                nearby = np.maximum(uniform_filter1d(surprise, _NOISE_SAMPLES), misfit)
                growth = np.maximum(growth, np.interp(positions, at, nearby))
        return growth

    def _folded_variance(self, positions: Floats) -> Floats:
        """Return the variance of a tone that a lone channel's even samples fold into the band."""
        channel, check = self._channels[0], self.checks[0]
        is_even = (
            len(self._channels) == 1 and channel.encoder.idle_rate and channel.encoder.thresholds
        )
        folds = 2 * self._basis.carrier.frequency * channel.track.typical_step > 1
        # A timer's rounding follows a periodic input, and has lines of its own.
        is_only_rounding = self.shown_noise < _MIN_OVER_ROUNDING * self.min_noise
        if is_only_rounding or not (is_even and folds and check.kept.any()):
            return np.zeros(len(positions))
        power = folded_power(
            channel.track.samples, check.kept, check.residual, channel.encoder.alternates
        )
        strength = np.mean(channel.strength, where=check.kept)
        return np.asarray(np.interp(positions, channel.track.samples.stop, power / strength))

    def _pull_ratio(self, positions: Floats) -> Floats:
        """Return the power of the residual's projection on the shapes nearby, over that of noise.

        Many dense samples average noise out, but not a signal that the fit has left in them.
        """

        def nearby(values: Floats) -> Floats:
            by_shape = values[: self._basis.unknowns].reshape(-1, self._basis.parts).sum(axis=1)
            return uniform_filter1d(by_shape, _POWER_SHAPES)

        pull = np.zeros(len(self.sample_weights))
        for number, channel in enumerate(self._channels):
            pull += (self.samples.weights[number] * self._residuals[number]) @ channel.rows
        of_noise = self.assumed.noise * nearby(self.sample_weights) + 1e-300
        return np.interp(positions, self._basis.carrier.centres, nearby(pull**2) / of_noise)

    @property
    def _usual_over_mean(self) -> float:
        """The residual's usual power over its mean, but at most 1.

        The noise is scaled by this, so that one bad place does not damp all the rest.
        """
        pairs = zip(self.samples.weights, self._residuals, strict=True)
        squares = np.concatenate([(weight * residual**2)[weight > 0] for weight, residual in pairs])
        whole = len(squares) - len(squares) % _NOISE_SAMPLES
        blocks = squares[:whole].reshape(-1, _NOISE_SAMPLES).sum(axis=1)
        if not blocks.any():
            return 1.0
        return min(_MAX_MEAN_OVER_MEDIAN * float(quantile(blocks, 0.5) / blocks.mean()), 1.0)

    @cached_property
    def _cost(self) -> float:
        """The least-squares cost: the weighted squares of the residual, plus the prior's term."""
        parts = self._coefficients.reshape(-1, self._basis.parts).T
        of_prior = sum(float(np.sum(np.correlate(part, self.taps) ** 2)) for part in parts)
        return self._residual_energy + of_prior

    @cached_property
    def _local_power(self) -> Floats:
        """The signal's power at each of the carrier's envelope positions."""
        parts = self._basis.carrier.envelopes @ self._coefficients
        return np.asarray((parts**2).reshape(-1, self._basis.parts).mean(axis=1))

    def _baselines(self, channel: int) -> Floats:
        """Return a row of coefficients for each of a channel's baselines."""
        coefficients = self.posterior.mean[self._channels[channel].columns]
        return coefficients.reshape(-1, self._basis.spline.size)

    def _variance(self, matrix: csr_array) -> Floats:
        return self.assumed.noise * self.posterior.variance(matrix)
