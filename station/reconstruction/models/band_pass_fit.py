"""One solution of the band-pass model: what its residual shows, its values and its error bars."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from firmware_interface.model import Floats
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine.error_bar import EXACT, OVER_USUAL
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE
from station.reconstruction.engine.nearby import maximum_filter1d, uniform_filter1d
from station.reconstruction.engine.stretch import Stretch
from station.reconstruction.models.band_pass_channel import KeptSamples
from station.reconstruction.models.base import ErrorBars, Grid, ModelFit, SampleCheck
from station.reconstruction.models.folding import folded_power
from station.reconstruction.models.matrices import mixed
from station.reconstruction.models.noise_floor import quantile
from station.reconstruction.models.posterior import BandedPosterior

LEAST_DAMPING = 1e-14  # below which rounding would pass for signal
HELD = 1e3  # times its samples' weight: what holds a baseline level, until it is seen to move

_LEAST_SPARE = 0.01  # of a sample, to which the covariance is good at that damping
_FEWEST_SPARE = 0.1  # of the samples are taken to show the noise, however few they are
_MOVES = 4.0  # times what noise puts into the residual's slow part, from which a baseline may move
_SPLINE_POWER = 151 / 315  # the integral of a cubic B-spline's square
_NOISE_OVER = 96  # samples whose misses give the noise nearby. As few as a third may be spare.
_OVER_MEDIAN = 2.0  # times its median, up to which that noise's mean is believed
_MISFIT = 25.0  # times its usual square, from which one miss counts in full
_MISFIT_OVER = 25  # samples, over which such a miss spreads
_OVER_ROUNDING = 4.0  # times the timer's noise, from which the residual is searched for a tone
_NAMED = 1e-4  # of the signal's power, from which a folded tone gets a warning
_POWER_OVER = 17  # shapes, over which the envelope's power is taken as what the samples may miss


@dataclass(frozen=True)
class Assumed:
    """The noise's density, the signal's power, and the variance of each baseline's steps."""

    noise: float
    power: float
    drifts: Sequence[float]

    def holds(self, given: KeptSamples) -> list[float]:
        """Return the weight on each baseline's steps."""
        pairs = zip(self.drifts, given.knot_weights, strict=True)
        return [
            min(max(self.noise / (drift + 1e-300), LEAST_DAMPING * weight), HELD * weight)
            for drift, weight in pairs
        ]


@dataclass(eq=False)
class BandPassFit(ModelFit):
    """The solution for some samples, with what was ``assumed`` of them.

    Attributes:
        taps: The prior's filter.
        sample_weights: That of the samples on each unknown.
        least_noise: The density that the error bars allow for, even if the residual shows less.
    """

    stretch: Stretch
    given: KeptSamples
    assumed: Assumed
    posterior: BandedPosterior
    taps: Floats
    sample_weights: Floats
    least_noise: float

    def __post_init__(self) -> None:
        self._basis, self._channels, mean = (
            self.given.basis,
            self.given.channels,
            self.posterior.mean,
        )
        self._coefficients = mean[: self._basis.unknowns].reshape(-1, self._basis.components)
        pairs = zip(self._channels, self.given.rests, strict=True)
        self._residuals = [rest - channel.rows @ mean for channel, rest in pairs]
        self._left = self.given.weighted([each**2 for each in self._residuals])

    @cached_property
    def shown_noise(self) -> float:
        """The density that the residual shows, or that a signal outside the band amounts to."""
        count = max(self.given.count, 1)
        spare = max(count - self.given.freedom, _FEWEST_SPARE * count)
        return self._usual_share * max(self._left / spare, self._cost / count)

    @cached_property
    def deviance(self) -> float:
        """How unlikely the samples are, as far as that depends on the baselines' holds."""
        cost, deviance = self._cost, self.posterior.log_determinant
        for number, hold in enumerate(self.assumed.holds(self.given)):
            steps = np.diff(self._baselines(number))
            cost += hold * float(np.sum(steps**2))
            deviance -= steps.size * math.log(hold)
        return deviance + self.given.count * math.log(cost + 1e-300)

    @property
    def shown_drifts(self) -> list[float]:
        """The variance of each baseline's steps that lets it follow the residual."""
        drifts = []
        for number, drift in enumerate(self.assumed.drifts):
            residual, on_knot = self._residuals[number], self.given.knot_weights[number]
            weighted = self.given.weights[number] * residual
            slow = weighted @ self._channels[number].baseline / on_knot
            knots, samples = np.count_nonzero(slow), np.count_nonzero(weighted)
            by_chance = _SPLINE_POWER * float(weighted @ residual) / on_knot
            if slow @ slow * samples > _MOVES * by_chance * knots > 0:
                steps = np.diff(self._baselines(number) + slow.reshape(-1, self._basis.spline.size))
                drift = max(drift, float(np.sum(steps**2) / knots))
            drifts.append(drift)
        return drifts

    @cached_property
    def checks(self) -> list[SampleCheck]:
        checks = []
        for channel, kept, residual in zip(
            self._channels, self.given.kept, self._residuals, strict=True
        ):
            noise, uncertainty = self.assumed.noise / channel.weight, self._variance(channel.rows)
            checks.append(SampleCheck.of(kept, residual, noise, uncertainty, _LEAST_SPARE))
        return checks

    @cached_property
    def power(self) -> float:
        """The signal's variance, over the time that has samples."""
        positions = self._basis.carrier.envelope_positions
        seen = np.zeros(len(positions), bool)
        for track, kept in zip(self.stretch.tracks, self.given.kept, strict=True):
            seen[positions.searchsorted(track.samples.stop[kept], "right") - 1] = True
        return float(self._local_power[seen].mean()) if seen.any() else 0.0

    def values(self, gains: Floats, grid: Grid, lag: float = 0.0) -> Floats:
        return self._basis.carrier.values(self._coefficients @ gains, grid, lag)

    def input_of(self, channel: int, positions: Floats) -> Floats:
        """Return what a channel's circuit sees, with its baseline."""
        coefficients = self._coefficients @ self.stretch.gains[channel]
        volts = self._basis.carrier.at(coefficients, positions, self._channels[channel].filter_gain)
        baseline = np.interp(positions, self._basis.spline.centres, self._baselines(channel)[0])
        return np.asarray(volts + self.given.levels[channel] + baseline)

    def error_bars(self, to_sources: Floats, lag: float) -> ErrorBars:
        carrier, gains = self._basis.carrier, np.sum(to_sources**2, axis=1, keepdims=True)
        positions = carrier.envelope_positions
        variance = self._variance(mixed(carrier.quadratures, to_sources))
        variance = variance.reshape(len(positions), 2, -1).mean(axis=1).T
        growth = np.maximum(self._growth(positions), self._pull(positions))
        bursts = maximum_filter1d(self._local_power, _POWER_OVER)
        bursts /= max(self.power, self.given.least_power)

        # Where the samples suffice, the error is their noise. Any more is signal that they miss.
        usual = gains * self.assumed.noise * self.given.best_exposure
        of_noise = np.minimum(variance, OVER_USUAL * usual)
        missed = (variance - of_noise) * np.maximum(np.maximum(growth, bursts), 1)
        # The prior shrinks the signal by the share of it that is left open, however quiet it is.
        shrunk = of_noise * np.minimum(of_noise / (gains * self.assumed.power), 1) * bursts
        folded = gains * self._folded(positions)
        sigma = np.sqrt(maximum_filter1d(of_noise * growth + missed + shrunk, 3) + folded)

        tolerance = np.maximum(OVER_USUAL**2 * usual * growth, gains * EXACT**2 * self.power)
        tolerance = np.sqrt(np.minimum(tolerance + folded, gains * (self.size / 2) ** 2))
        undoing_the_pole = math.hypot(1, 2 * np.pi * carrier.frequency * lag)
        return ErrorBars(
            positions,
            undoing_the_pole * sigma,
            undoing_the_pole * tolerance,
            bool(folded.max() > _NAMED * self.power),
        )

    def _growth(self, positions: Floats) -> Floats:
        """Return how many times the noise near each position passes the one that was assumed."""
        growth = np.full(len(positions), self.least_noise / self.assumed.noise)
        for track, check in zip(self.stretch.tracks, self.checks, strict=True):
            if check.kept.any():
                at, surprise = track.samples.stop[check.kept], check.surprise[check.kept]
                usual = quantile(surprise, 0.5) / MEDIAN_OF_A_SQUARE
                misfit = maximum_filter1d(surprise * (surprise > _MISFIT * usual), _MISFIT_OVER)
                nearby = np.maximum(uniform_filter1d(surprise, _NOISE_OVER), misfit)
                growth = np.maximum(growth, np.interp(positions, at, nearby))
        return growth

    def _folded(self, positions: Floats) -> Floats:
        """Return the variance of a tone that a lone channel's even samples fold into the band."""
        channel, check = self._channels[0], self.checks[0]
        is_even = (
            len(self._channels) == 1 and channel.encoder.idle_rate and channel.encoder.thresholds
        )
        folds = 2 * self._basis.carrier.frequency * channel.track.typical_step > 1
        # A timer's rounding follows a periodic input, and has lines of its own.
        if (
            not (is_even and folds and check.kept.any())
            or self.shown_noise < _OVER_ROUNDING * self.least_noise
        ):
            return np.zeros(len(positions))
        power = folded_power(
            channel.track.samples, check.kept, check.residual, channel.encoder.alternates
        )
        strength = np.mean(channel.strength, where=check.kept)
        return np.asarray(np.interp(positions, channel.track.samples.stop, power / strength))

    def _pull(self, positions: Floats) -> Floats:
        """Return by how many times the residual's pull at the shapes passes that of noise.

        Many dense samples average noise out, but not a signal that the fit has left in them.
        """

        def nearby(values: Floats) -> Floats:
            by_shape = values[: self._basis.unknowns].reshape(-1, self._basis.parts).sum(axis=1)
            return uniform_filter1d(by_shape, _POWER_OVER)

        pull = np.zeros(len(self.sample_weights))
        for number, channel in enumerate(self._channels):
            pull += (self.given.weights[number] * self._residuals[number]) @ channel.rows
        of_noise = self.assumed.noise * nearby(self.sample_weights) + 1e-300
        return np.interp(positions, self._basis.carrier.centres, nearby(pull**2) / of_noise)

    @property
    def _usual_share(self) -> float:
        """The residual's usual power over its mean. A bad stretch is not to damp all the rest."""
        pairs = zip(self.given.weights, self._residuals, strict=True)
        squares = np.concatenate([(weight * each**2)[weight > 0] for weight, each in pairs])
        whole = len(squares) - len(squares) % _NOISE_OVER
        blocks = squares[:whole].reshape(-1, _NOISE_OVER).sum(axis=1)
        if not blocks.any():
            return 1.0
        return min(_OVER_MEDIAN * float(quantile(blocks, 0.5) / blocks.mean()), 1.0)

    @cached_property
    def _cost(self) -> float:
        """The weighted residual's square, and what the prior adds to it."""
        parts = self._coefficients.reshape(-1, self._basis.parts).T
        return self._left + sum(float(np.sum(np.correlate(part, self.taps) ** 2)) for part in parts)

    @cached_property
    def _local_power(self) -> Floats:
        parts = self._basis.carrier.envelopes @ self._coefficients
        return np.asarray((parts**2).reshape(-1, self._basis.parts).mean(axis=1))

    def _baselines(self, channel: int) -> Floats:
        """Return a row of coefficients for each of a channel's baselines."""
        coefficients = self.posterior.mean[self._channels[channel].columns]
        return coefficients.reshape(-1, self._basis.spline.size)

    def _variance(self, matrix: csr_array) -> Floats:
        return self.assumed.noise * self.posterior.variance(matrix)
