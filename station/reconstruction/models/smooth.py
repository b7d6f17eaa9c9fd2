"""A smooth signal with no band edge: a cubic spline whose roughness changes with time.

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
from station.reconstruction.models.matrices import mixed, widened
from station.reconstruction.models.posterior import BandedPosterior, Normal, Ordering
from station.reconstruction.models.roughness import learned, narrowness
from station.reconstruction.models.smooth_channel import SmoothChannel
from station.reconstruction.models.spline import Spline

_PASSES = 2  # in which the roughness is learned. A third gains 0.1 dB on an ECG.
# The least roughness that keeps the equations within a double's digits: as a share of the noise's
# variance, and of the square of the signal's largest value.
_STIFFEST, _ROUNDING = 1e-7, 1e-18
_LEAST_SPARE = 1e-10  # of a sample, to which the covariance is then good
_LEAST_FAULT = 0.1  # of a charge. A smaller error passes for signal, and its error bar covers it.
_CHECKED_OVER = 5  # samples whose misses scale the posterior's variance
# What is faster than the samples leaves few traces. It is taken to be a share of each squared miss
# beyond jitter's peaks, where the signal is not resolved, and some times the white noise, which
# cannot be told from a rough input.
_SHARE_OF_A_MISS, _JITTER_PEAKS, _OVER_WHITE = 0.06, 4.0, 3.0
_OF_A_BUMP = 1 / 3  # of its squared height counts as a miss
_OF_A_LONG_BUMP = 0.25  # the share that counts as its variance, if its sample is long
_GAP = 1.5  # times the usual step between samples, from which one is missing
_BEYOND = 1.0  # cells past the last knot, by which a record's last output may lie beyond it
_WILDEST = 10.0  # times the signal's size, at which an error bar says all that there is to say


class SmoothModel(SignalModel):
    """``ticks`` has each channel's resolution, and the signal is sought behind ``common``."""

    has_pulses = True

    def __init__(self, stretch: Stretch, ticks: Sequence[float], common: FrontEnd) -> None:
        # A silence may be longer than the axis, so the samples beyond that count too.
        tracks = (
            replace(t, samples=t.around, inside=slice(0, len(t.around))) for t in stretch.tracks
        )
        super().__init__(stretch := replace(stretch, tracks=tuple(tracks)))
        self.spline = spline = Spline(knots_for([track.samples for track in stretch.tracks]))
        self.unknowns = columns = spline.size * stretch.components  # the events' jitter follows
        channels = list[SmoothChannel]()
        for number, tick in enumerate(ticks):
            channels.append(SmoothChannel.of(stretch, number, tick, common, spline, columns))
            columns += len(channels[-1].event_positions)
        self.channels = [replace(each, rows=widened(each.rows, columns)) for each in channels]

        steps = np.diff(spline.centres)
        self._spacing = (steps[1:] + steps[:-1]) / 2
        differences = spline.curvatures()
        differences.data *= np.repeat(self._spacing**2, 3)
        self.differences = widened(mixed(differences, np.eye(stretch.components)), columns)
        times = [np.repeat(spline.centres, stretch.components)]
        times += [channel.event_positions for channel in channels]
        # Each value has to fit the band too, so that it has an error bar.
        values = mixed(spline.values(spline.middles), np.ones((1, stretch.components)))
        matrices = [self.differences, values, *(channel.rows for channel in channels)]
        self._ordering = Ordering.by_time(np.concatenate(times), matrices)
        self._even: SmoothFit | None = None

    def usable(self, channel: int) -> Mask:
        return self.channels[channel].usable

    def least_outlier(self, channel: int) -> float:
        train = self.stretch.tracks[channel].train
        return _LEAST_FAULT * train.encoder.charge * self.stretch.axis.rate if train else np.inf

    def least_miss(self, channel: int) -> float:
        return self.least_outlier(channel)

    def checks(self, kept: Sequence[Mask]) -> Sequence[SampleCheck]:
        return self.evenly_rough(kept).checks

    def fit(self, kept: Sequence[Mask]) -> SmoothFit:
        fit = self.evenly_rough(kept)
        narrow = fit.narrowness
        for _ in range(_PASSES):
            inputs = (partial(fit.input_of, number) for number in range(len(self.channels)))
            values = [c.unbent(at) for c, at in zip(self.channels, inputs, strict=True)]
            fit = self._solved(kept, values, self._learned(fit, narrow))
        return fit

    def evenly_rough(self, kept: Sequence[Mask]) -> SmoothFit:
        """Return the spline whose roughness is the same at every knot."""
        if self._even is None or not all(map(np.array_equal, kept, self._even.kept)):
            usual = max(c.mean_roughness(keep) for c, keep in zip(self.channels, kept, strict=True))
            roughness = np.full(self.differences.shape[0], max(usual, self._least_roughness))
            values = [channel.first_values for channel in self.channels]
            self._even = self._solved([each.copy() for each in kept], values, roughness)
        return self._even

    def _solved(self, kept: Sequence[Mask], values: list[Floats], roughness: Floats) -> SmoothFit:
        """Solve for the difference from the usual level, which then costs no digits."""
        normal = Normal(self._ordering).expect(*self._expected)
        normal.add(self.differences, 1 / roughness)
        at_knots = roughness.reshape(-1, self.stretch.components).max(axis=1)
        noises = [channel.noise(at_knots) for channel in self.channels]
        rests = [
            v - c.unit * (c.gains @ self.level) for v, c in zip(values, self.channels, strict=True)
        ]
        for channel, keep, rest, noise in zip(self.channels, kept, rests, noises, strict=True):
            normal.add(channel.rows, keep / noise, rest)
        posterior = normal.solved()
        if not posterior.is_sound and roughness.min() < self._expected[1].max():
            # Rounding has outweighed what little holds the spline, as with one exact sample.
            return self._solved(kept, values, np.maximum(roughness, 100 * roughness.min()))
        return SmoothFit(self, posterior, roughness, kept, rests, noises)

    def _learned(self, fit: SmoothFit, narrow: Floats) -> Floats:
        """Return the roughness that explains a fit's curvature nearby."""
        shown = np.clip(1 - fit.posterior.variance(self.differences) / fit.roughness, 1e-9, 1)
        components = zip(fit.curvatures, shown.reshape(len(narrow), -1).T.copy(), strict=True)
        return np.transpose(
            [learned(*each, narrow, self._least_roughness) for each in components]
        ).ravel()

    @cached_property
    def _least_roughness(self) -> float:
        largest = max(channel.largest for channel in self.channels)
        noise = max(channel.usual_noise for channel in self.channels)
        return max(_STIFFEST * noise, _ROUNDING * largest**2, 1e-100)

    @cached_property
    def level(self) -> Floats:
        """Each component's usual value."""
        return np.asarray([channel.level for channel in self.channels] @ self.stretch.gains)

    @cached_property
    def _expected(self) -> tuple[Floats, Floats]:
        """The mean and the variance of each unknown before any sample is fitted."""
        expected = [channel.expected(self.spline.centres) for channel in self.channels]
        means, variances = zip(*expected, strict=True)
        mean = (np.transpose(means) @ self.stretch.gains - self.level).ravel()
        variance = np.maximum(np.sum(variances, axis=0), self._least_roughness)
        variance = np.repeat(variance, self.stretch.components)
        events = len(self._ordering.place) - len(mean)  # their jitter counts in standard deviations
        return np.append(mean, np.zeros(events)), np.append(variance, np.ones(events))


@dataclass(eq=False)
class SmoothFit(ModelFit):
    """A solution, and each channel's values and noise that gave it, all less the model's level."""

    model: SmoothModel
    posterior: BandedPosterior
    roughness: Floats
    kept: Sequence[Mask]
    given: Sequence[Floats]
    noises: Sequence[Floats]

    def __post_init__(self) -> None:
        self.stretch = self.model.stretch
        varying = self.posterior.mean[: self.model.unknowns].reshape(-1, self.stretch.components)
        self._coefficients = self.model.level + varying

    @cached_property
    def checks(self) -> list[SampleCheck]:
        posterior = self.posterior
        channels = zip(self.model.channels, self.kept, self.given, self.noises, strict=True)
        return [
            SampleCheck.of(
                kept,
                given - each.rows @ posterior.mean,
                noise,
                posterior.variance(each.rows),
                _LEAST_SPARE,
            )
            for each, kept, given, noise in channels
        ]

    @cached_property
    def curvatures(self) -> Floats:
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
                own = (check.miss / channel.unit)[check.kept] ** 2
                misses = np.maximum(misses, np.interp(knots, channel.middles[check.kept], own))
        return narrowness(misses, self.curvatures.mean(axis=0))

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
        spline, positions = self.model.spline, self.model.spline.middles
        variance = self.posterior.variance(mixed(spline.values(positions, lag), to_sources))
        variance = variance.reshape(len(positions), -1).T
        surprise, hidden = np.zeros(len(positions)), np.zeros_like(variance)
        for number, (channel, kept) in enumerate(zip(self.model.channels, self.kept, strict=True)):
            if kept.any():
                at = channel.middles[kept]
                surprise = np.maximum(surprise, np.interp(positions, at, self._surprise(number)))
                undoing_the_pole = 1 + (np.pi * lag / channel.track.typical_step) ** 2
                shares = (to_sources @ channel.gains) ** 2 * undoing_the_pole
                hidden += np.outer(shares, np.interp(positions, at, self._hidden(number)[kept]))
        # Misses say how well the samples are foreseen, and nothing of a gap between them.
        surprise = np.where(self._is_sampled(positions), surprise, np.maximum(surprise, 1))
        sigma = np.sqrt(maximum_filter1d(variance * surprise, 3) + hidden)

        # Beyond its knots the spline only keeps its last value.
        size = np.linalg.norm(to_sources, axis=1, keepdims=True) * self.size
        first, last = spline.knots[[0, -1]] + [-_BEYOND, _BEYOND]
        sigma = np.hstack(
            [size, sigma[:, :1], np.minimum(sigma, _WILDEST * size), sigma[:, -1:], size]
        )
        positions = np.concatenate([[first - 1, first], positions, [last, last + 1]])
        return ErrorBars(positions, sigma, np.broadcast_to(size / 2, sigma.shape))

    def _surprise(self, number: int) -> Floats:
        """Return at a channel's kept samples how many times the variance passes the model's."""
        channel, check = self.model.channels[number], self.checks[number]
        nearby = uniform_filter1d(check.surprise[check.kept], _CHECKED_OVER)
        # A run of lucky hits does not lessen the part of the error that noise makes.
        of_noise = np.minimum((channel.white + channel.jitter) / check.variance, 1)[check.kept]
        return np.asarray(maximum_filter1d(np.maximum(nearby, of_noise), _CHECKED_OVER))

    def _hidden(self, number: int) -> Floats:
        """Return at a channel's samples the variance of what may be too fast for them."""
        channel, check = self.model.channels[number], self.checks[number]
        # The learned roughness has seen the very sample that it is to foresee.
        even = self.model.evenly_rough(self.kept)
        misses = np.maximum(check.miss**2, even.checks[number].miss ** 2)
        # Two samples of one pulse bear each other out, and still stand out of their neighbours.
        bumps = (channel.means - median_filter(channel.means, _CHECKED_OVER)) * channel.unit
        misses = np.maximum(misses, _OF_A_BUMP * bumps**2) - _JITTER_PEAKS * channel.jitter
        misses = np.maximum(misses, 0) * check.kept * even.narrowness[channel.knot]
        faster = _SHARE_OF_A_MISS * maximum_filter1d(misses, 3) + _OVER_WHITE * channel.white
        if (train := channel.track.train) and train.encoder.idle_rate:
            # A sample that is suddenly much longer may have missed an event, even within a pulse.
            is_long = channel.unit > _GAP * median_filter(channel.unit, _CHECKED_OVER)
            faster += _OF_A_LONG_BUMP * bumps**2 * is_long * check.kept
        return np.asarray(faster / channel.unit**2)

    def _is_sampled(self, positions: Floats) -> Mask:
        """Mark the positions at which each channel has a sample about as near as usual."""
        sampled = np.ones(len(positions), bool)
        for channel, kept in zip(self.model.channels, self.kept, strict=True):
            at = channel.middles[kept]
            steps = np.diff(at, prepend=-np.inf, append=np.inf)
            usual = median_filter(steps, _CHECKED_OVER) if len(at) > _CHECKED_OVER else 0.0
            sampled &= (steps < _GAP * usual)[at.searchsorted(positions)]
        return sampled

    def _at(self, gains: Floats, positions: Floats, lag: float) -> Floats:
        return np.asarray(self.model.spline.values(positions, lag) @ (self._coefficients @ gains))
