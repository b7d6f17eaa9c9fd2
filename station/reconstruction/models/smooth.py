"""The model of a smooth signal with no band edge: a cubic spline whose roughness changes with time.

The knots follow the events. The second difference at each knot is a Gaussian with a variance of its
own, the `roughness`, which is learned pass after pass. So the spline stays flat beside a pulse,
where an even one would ring, and is free within it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from firmware_interface.model import Floats, Mask
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.engine.nearby import uniform_filter1d
from station.reconstruction.engine.stretch import Stretch
from station.reconstruction.models.base import ErrorBars, Grid, ModelFit, SampleCheck, SignalModel
from station.reconstruction.models.knots import knots_for
from station.reconstruction.models.matrices import for_components, widened
from station.reconstruction.models.posterior import BandedPosterior, NormalEquations, Ordering
from station.reconstruction.models.roughness import learn_roughness, narrowness
from station.reconstruction.models.smooth_channel import SmoothChannel
from station.reconstruction.models.spline import Spline

_PASSES = 2  # in which the roughness is learned. A third gains 0.1 dB on an ECG.
# The least roughness that keeps the equations within a double's digits: as a share of the noise's
# variance, and of the square of the signal's largest value.
_MIN_ROUGHNESS_OF_NOISE = 1e-7
_MIN_ROUGHNESS_OF_SIGNAL = 1e-18
_MIN_SPARE_SHARE = 1e-10  # of a sample, to which the covariance is then good
_MIN_FAULT = 0.1  # of a charge. A smaller error passes for signal, and its error bar covers it.
_NEARBY_SAMPLES = 5  # samples whose misses scale the posterior's variance

# Signal that is faster than the samples leaves few traces, so its variance is estimated from these.
_SHARE_OF_A_MISS = 0.06  # of each squared miss, where the signal is not resolved
_JITTER_PEAKS = 4.0  # so many times the variance from jitter is first taken off the squared miss
_OVER_WHITE = 3.0  # times the white noise, which cannot be told from a rough input
# A bump is a sample's height over the median of its neighbours.
_SHARE_OF_A_BUMP = 1 / 3  # this share of its square counts as a squared miss
_SHARE_OF_A_LONG_BUMP = 0.25  # this share counts as variance, if the sample is unusually long

_GAP_RATIO = 1.5  # times the usual step between samples, from which one is missing
_CELLS_PAST_KNOTS = 1.0  # by which a record's last value may lie beyond the last knot
_MAX_SIGMA = 10.0  # times the signal's size, at which an error bar says all that there is to say


class SmoothModel(SignalModel):
    """The smooth model of one stretch.

    Args:
        stretch: The samples.
        ticks: The resolution of each channel's timer, in cells.
        common: The input filter behind which the signal is sought.

    Attributes:
        spline: The basis.
        unknowns: The number of the spline's coefficients. The unknowns of jitter come after them.
        channels: Each channel's equations.
        differences: The matrix from all unknowns to each component's second difference at each
            knot.
    """

    has_pulses = True

    def __init__(self, stretch: Stretch, ticks: Sequence[float], common: FrontEnd) -> None:
        # A silence may be longer than the axis, so the samples beyond the axis count too.
        tracks = tuple(
            replace(track, samples=track.all_samples, inside=slice(0, len(track.all_samples)))
            for track in stretch.tracks
        )
        stretch = replace(stretch, tracks=tracks)
        super().__init__(stretch)
        self.spline = spline = Spline(knots_for([track.samples for track in tracks]))
        self.unknowns = column_count = spline.size * stretch.components
        channels: list[SmoothChannel] = []
        for index, tick in enumerate(ticks):
            channels.append(SmoothChannel.of(stretch, index, tick, common, spline, column_count))
            column_count += len(channels[-1].event_positions)
        self.channels = [
            replace(channel, rows=widened(channel.rows, column_count)) for channel in channels
        ]

        # A second difference is the curvature times the square of the knots' spacing there.
        steps = np.diff(spline.centres)
        spacing = (steps[1:] + steps[:-1]) / 2
        differences = spline.curvatures()
        differences.data *= np.repeat(spacing**2, 3)
        differences = for_components(differences, np.eye(stretch.components))
        self.differences = widened(differences, column_count)

        times = [np.repeat(spline.centres, stretch.components)]
        times += [channel.event_positions for channel in channels]
        # Each value has to fit the band too, so that it has an error bar.
        values = for_components(spline.values(spline.middles), np.ones((1, stretch.components)))
        matrices = [self.differences, values, *(channel.rows for channel in channels)]
        self._ordering = Ordering.by_time(np.concatenate(times), matrices)
        self._even_fit: SmoothFit | None = None

    def usable(self, channel: int) -> Mask:
        return self.channels[channel].usable

    def min_outlier(self, channel: int) -> float:
        train = self.stretch.tracks[channel].train
        return _MIN_FAULT * train.encoder.charge * self.stretch.axis.rate if train else np.inf

    def min_miss(self, channel: int) -> float:
        return self.min_outlier(channel)

    def checks(self, kept: Sequence[Mask]) -> Sequence[SampleCheck]:
        return self.even_fit(kept).checks

    def fit(self, kept: Sequence[Mask]) -> SmoothFit:
        """Start from an even roughness, and learn the roughness and the bend pass by pass."""
        fit = self.even_fit(kept)
        narrow = fit.narrowness
        for _ in range(_PASSES):
            values = [
                channel.linearised(partial(fit.input_of, index))
                for index, channel in enumerate(self.channels)
            ]
            fit = self._solve(kept, values, self._learn_roughness(fit, narrow))
        return fit

    def even_fit(self, kept: Sequence[Mask]) -> SmoothFit:
        """Return the fit whose roughness is the same at every knot. The last one is remembered."""
        if self._even_fit is None or not all(map(np.array_equal, kept, self._even_fit.kept)):
            pairs = zip(self.channels, kept, strict=True)
            usual = max(channel.mean_roughness(mask) for channel, mask in pairs)
            roughness = np.full(self.differences.shape[0], max(usual, self._min_roughness))
            values = [channel.first_values for channel in self.channels]
            self._even_fit = self._solve([mask.copy() for mask in kept], values, roughness)
        return self._even_fit

    def _solve(self, kept: Sequence[Mask], values: list[Floats], roughness: Floats) -> SmoothFit:
        """Solve for the signal less its usual level, so that the level costs no digits."""
        prior_mean, prior_variance = self._prior
        equations = NormalEquations(self._ordering).add_prior(prior_mean, prior_variance)
        equations.add(self.differences, 1 / roughness)
        roughness_at_knots = roughness.reshape(-1, self.stretch.components).max(axis=1)
        noises = []
        deviations = []
        for channel, mask, value in zip(self.channels, kept, values, strict=True):
            noises.append(channel.noise(roughness_at_knots))
            deviations.append(value - channel.unit * (channel.gains @ self.level))
            equations.add(channel.rows, mask / noises[-1], deviations[-1])
        posterior = equations.solve()
        if not posterior.is_sound and roughness.min() < prior_variance.max():
            # Rounding has outweighed what little holds the spline, as with one exact sample.
            return self._solve(kept, values, np.maximum(roughness, 100 * roughness.min()))
        return SmoothFit(self, posterior, roughness, kept, deviations, noises)

    def _learn_roughness(self, fit: SmoothFit, narrow: Floats) -> Floats:
        """Return the roughness that explains a fit's second differences nearby."""
        determined = np.clip(1 - fit.posterior.variance(self.differences) / fit.roughness, 1e-9, 1)
        by_component = determined.reshape(len(narrow), -1).T.copy()
        roughness = [
            learn_roughness(squares, shares, narrow, self._min_roughness)
            for squares, shares in zip(fit.squared_differences, by_component, strict=True)
        ]
        return np.transpose(roughness).ravel()

    @cached_property
    def _min_roughness(self) -> float:
        largest = max(channel.largest for channel in self.channels)
        noise = max(channel.usual_noise for channel in self.channels)
        return max(_MIN_ROUGHNESS_OF_NOISE * noise, _MIN_ROUGHNESS_OF_SIGNAL * largest**2, 1e-100)

    @cached_property
    def level(self) -> Floats:
        """Each component's usual value."""
        return np.asarray([channel.level for channel in self.channels] @ self.stretch.gains)

    @cached_property
    def _prior(self) -> tuple[Floats, Floats]:
        """The mean and the variance of each unknown before any sample is fitted."""
        priors = [channel.prior(self.spline.centres) for channel in self.channels]
        means, variances = zip(*priors, strict=True)
        mean = (np.transpose(means) @ self.stretch.gains - self.level).ravel()
        variance = np.maximum(np.sum(variances, axis=0), self._min_roughness)
        variance = np.repeat(variance, self.stretch.components)
        events = len(self._ordering.place) - len(mean)  # their jitter counts in standard deviations
        return np.append(mean, np.zeros(events)), np.append(variance, np.ones(events))


@dataclass(eq=False)
class SmoothFit(ModelFit):
    """A solution of the smooth model.

    Attributes:
        model: The equations.
        posterior: The unknowns, less the model's level, and their covariance.
        roughness: The variance of each second difference with which it was solved.
        kept: For each channel, the samples that it rests on.
        deviations: For each channel, the samples' values less what the model's level gives.
        noises: For each channel, the samples' variances.
    """

    model: SmoothModel
    posterior: BandedPosterior
    roughness: Floats
    kept: Sequence[Mask]
    deviations: Sequence[Floats]
    noises: Sequence[Floats]

    def __post_init__(self) -> None:
        self.stretch = self.model.stretch
        varying = self.posterior.mean[: self.model.unknowns].reshape(-1, self.stretch.components)
        self._coefficients = self.model.level + varying

    @cached_property
    def checks(self) -> list[SampleCheck]:
        checks = []
        for channel, kept, deviation, noise in zip(
            self.model.channels, self.kept, self.deviations, self.noises, strict=True
        ):
            residual = deviation - channel.rows @ self.posterior.mean
            fit_variance = self.posterior.variance(channel.rows)
            checks.append(SampleCheck.of(kept, residual, noise, fit_variance, _MIN_SPARE_SHARE))
        return checks

    @cached_property
    def squared_differences(self) -> Floats:
        """The squared second differences, with a row for each component."""
        squares = (self.model.differences @ self.posterior.mean) ** 2
        return np.array(squares.reshape(-1, self.stretch.components).T, order="C")

    @cached_property
    def narrowness(self) -> Floats:
        """At each knot, how far the samples fail to resolve the signal, from 0 to 1."""
        knots = self.model.spline.knots
        misses = np.zeros(len(knots))
        for channel, check in zip(self.model.channels, self.checks, strict=True):
            if check.kept.any():
                squares = (check.miss / channel.unit)[check.kept] ** 2
                misses = np.maximum(misses, np.interp(knots, channel.middles[check.kept], squares))
        return narrowness(misses, self.squared_differences.mean(axis=0))

    @cached_property
    def power(self) -> float:
        weights = np.gradient(self.model.spline.centres)
        varying = self._coefficients - weights @ self._coefficients / weights.sum()
        return float(np.mean(weights @ varying**2) / weights.sum())

    def input_of(self, channel: int, positions: Floats) -> Floats:
        return self._at(self.stretch.gains[channel], positions, 0.0)

    def values(self, gains: Floats, grid: Grid, lag: float = 0.0) -> Floats:
        first, step, count = grid
        return self._at(gains, first + step * np.arange(count), lag)

    def error_bars(self, to_sources: Floats, lag: float) -> ErrorBars:
        """Return the error bars, halfway between the knots.

        The posterior's variance is scaled by the surprise of the samples nearby. The variance of
        what may be too fast for the samples is added.
        """
        spline, positions = self.model.spline, self.model.spline.middles
        variance = self.posterior.variance(
            for_components(spline.values(positions, lag), to_sources)
        )
        variance = variance.reshape(len(positions), -1).T
        surprise, unresolved = np.zeros(len(positions)), np.zeros_like(variance)
        for index, (channel, kept) in enumerate(zip(self.model.channels, self.kept, strict=True)):
            if kept.any():
                at = channel.middles[kept]
                surprise = np.maximum(surprise, np.interp(positions, at, self._surprise(index)))
                pole_gain = 1 + (np.pi * lag / channel.track.typical_step) ** 2
                shares = (to_sources @ channel.gains) ** 2 * pole_gain
                unresolved += np.outer(
                    shares, np.interp(positions, at, self._unresolved_variance(index)[kept])
                )
        # Misses say how well the samples are foreseen, and nothing of a gap between them.
        surprise = np.where(self._is_sampled(positions), surprise, np.maximum(surprise, 1))
        sigma = np.sqrt(maximum_filter1d(variance * surprise, 3) + unresolved)

        # Beyond its knots the spline only keeps its last value.
        size = np.linalg.norm(to_sources, axis=1, keepdims=True) * self.signal_size
        first, last = spline.knots[[0, -1]] + [-_CELLS_PAST_KNOTS, _CELLS_PAST_KNOTS]
        sigma = np.hstack(
            [size, sigma[:, :1], np.minimum(sigma, _MAX_SIGMA * size), sigma[:, -1:], size]
        )
        positions = np.concatenate([[first - 1, first], positions, [last, last + 1]])
        return ErrorBars(positions, sigma, np.broadcast_to(size / 2, sigma.shape))

    def _surprise(self, index: int) -> Floats:
        """Return the mean surprise near each of a channel's kept samples."""
        channel, check = self.model.channels[index], self.checks[index]
        nearby = uniform_filter1d(check.surprise[check.kept], _NEARBY_SAMPLES)
        # A run of lucky hits does not lessen the part of the error that noise makes.
        of_noise = np.minimum((channel.white + channel.jitter) / check.variance, 1)[check.kept]
        return np.asarray(maximum_filter1d(np.maximum(nearby, of_noise), _NEARBY_SAMPLES))

    def _unresolved_variance(self, index: int) -> Floats:
        """Return at each of a channel's samples the variance of signal too fast for them."""
        channel, check = self.model.channels[index], self.checks[index]
        # The learned roughness has seen the very sample that it is to foresee.
        even = self.model.even_fit(self.kept)
        misses = np.maximum(check.miss**2, even.checks[index].miss ** 2)
        # Two samples of one pulse bear each other out, and still stand out of their neighbours.
        bumps = (channel.means - median_filter(channel.means, _NEARBY_SAMPLES)) * channel.unit
        misses = np.maximum(misses, _SHARE_OF_A_BUMP * bumps**2) - _JITTER_PEAKS * channel.jitter
        misses = np.maximum(misses, 0) * check.kept * even.narrowness[channel.knot]
        faster = _SHARE_OF_A_MISS * maximum_filter1d(misses, 3) + _OVER_WHITE * channel.white
        train = channel.track.train
        if train and train.encoder.idle_rate:
            # A sample that is suddenly much longer may have missed an event, even within a pulse.
            is_long = channel.unit > _GAP_RATIO * median_filter(channel.unit, _NEARBY_SAMPLES)
            faster += _SHARE_OF_A_LONG_BUMP * bumps**2 * is_long * check.kept
        return np.asarray(faster / channel.unit**2)

    def _is_sampled(self, positions: Floats) -> Mask:
        """Mark the positions at which each channel has a sample about as near as usual."""
        sampled = np.ones(len(positions), bool)
        for channel, kept in zip(self.model.channels, self.kept, strict=True):
            at = channel.middles[kept]
            steps = np.diff(at, prepend=-np.inf, append=np.inf)
            usual = median_filter(steps, _NEARBY_SAMPLES) if len(at) > _NEARBY_SAMPLES else 0.0
            sampled &= (steps < _GAP_RATIO * usual)[at.searchsorted(positions)]
        return sampled

    def _at(self, gains: Floats, positions: Floats, lag: float) -> Floats:
        return np.asarray(self.model.spline.values(positions, lag) @ (self._coefficients @ gains))
