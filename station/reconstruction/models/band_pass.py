"""A signal within a band that does not start at zero: an envelope on a carrier.

The envelope has the engine's prior. An integrator is far more sensitive to a slow input than to the
band, so each channel also has a baseline. It takes up a bias that is slightly off, and drift or hum
if the residual shows any, and is no part of the result.

Equations are weighted for noise of unit density, so a variance is the posterior's times the noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from firmware_interface.model import Floats, Mask
from firmware_interface.support.caching import cached_property
from firmware_interface.support.errors import InputError
from station.reconstruction.engine.basis import BAND_EDGE, WIDTH, kernel
from station.reconstruction.engine.error_bar import EXACT, OVER_USUAL
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE, SWING
from station.reconstruction.engine.nearby import maximum_filter1d, uniform_filter1d
from station.reconstruction.engine.prior import HIGHEST, damping, prior
from station.reconstruction.engine.stretch import Stretch, Track
from station.reconstruction.models.base import (
    ErrorBars,
    Grid,
    ModelFit,
    SampleCheck,
    SignalModel,
    unbent,
)
from station.reconstruction.models.carrier import CELL, Carrier
from station.reconstruction.models.matrices import banded_rows, mixed, only, side_by_side, widened
from station.reconstruction.models.noise_floor import energies, quantile
from station.reconstruction.models.posterior import BandedPosterior, Normal, Ordering
from station.reconstruction.models.spline import Spline
from station.reconstruction.repair.thresholds import LEAST_NOISE

_TAPS = 28  # of the prior. With the baseline's knots between them, the band is then 64 wide.
_LEAST_DAMPING = 1e-14  # below which rounding would pass for signal
_LEAST_SPARE = 0.01  # of a sample, to which the covariance is good at that damping
_FREE = 1e6  # times the signal's power: the variance of an unknown that nothing else holds
_SETTLED = 3.0  # times the noise that was assumed, within which the residual's changes nothing
_MOST_SOLVES = 20  # most records take two, and a strong bend takes all
# Cells between a baseline's knots. It then follows to 0.1 % what is 25 times slower than the band
# is wide, and takes a sixth as many of the samples as the band does.
_KNOTS = 4 * CELL
_HELD = 1e3  # times its samples' weight: what holds a baseline level, until it is seen to move
_MOVES = 4.0  # times what noise puts into the residual's slow part, from which it is seen to
_CLEAR = 0.3  # of deviance a sample, which it must gain by moving. Coloured noise gives less.
_NOISE_OVER = 96  # samples whose misses give the noise nearby. As few as a third may be spare.
_OVER_MEDIAN = 2.0  # times its median, up to which that noise's mean is believed
_MISFIT = 25.0  # times its usual square, from which one miss counts in full
_MISFIT_OVER = 25  # samples, over which such a miss spreads
_POWER_OVER = 17  # shapes, over which the envelope's power is taken as what the samples may miss
_SPLINE_POWER = 151 / 315  # the integral of a cubic B-spline's square
_SHAPE_POWER = float(np.sum(kernel(np.arange(-WIDTH / 2, WIDTH / 2)) ** 2))  # for white unknowns


class BandPassModel(SignalModel):
    """``band`` is in Hz, and the signal is sought behind the filter ``common``."""

    has_pulses = False

    def __init__(
        self, stretch: Stretch, ticks: Sequence[float], band: tuple[float, float], common: FrontEnd
    ) -> None:
        super().__init__(stretch)
        axis, count = stretch.axis, stretch.components
        self.carrier = Carrier(sum(band) / 2 / axis.rate, axis.span, axis.rate)
        self._lowest, self._highest = band[0] / axis.rate, band[1] / axis.rate
        self.spline = Spline(
            np.arange(-(axis.base % _KNOTS), axis.span + _KNOTS, _KNOTS, dtype=np.float64)
        )
        self.unknowns = 2 * self.carrier.shapes * count  # of the signal; the baselines' follow
        self.channels, self.columns = list[_Channel](), self.unknowns
        for track, gains, tick in zip(stretch.tracks, stretch.gains, ticks, strict=True):
            self.channels.append(_Channel.of(self, track, gains, tick, common))
            self.columns += self.channels[-1].baseline.shape[1]
        self.channels = [replace(c, rows=widened(c.rows, self.columns)) for c in self.channels]
        baselines = (self.columns - self.unknowns) // self.spline.size
        times = np.repeat(self.carrier.centres, 2 * count), np.tile(self.spline.centres, baselines)
        reach = 2 * count * (_TAPS - 1)  # from the prior's first tap to its last
        ends = banded_rows(
            np.arange(self.unknowns - reach),
            np.ones((self.unknowns - reach, 2)),
            self.columns,
            reach,
        )
        matrices = [ends, *(channel.rows for channel in self.channels)]
        self._ordering = Ordering.by_time(np.concatenate(times), matrices)
        self._last: BandPassFit | None = None

    def usable(self, channel: int) -> Mask:
        return self.channels[channel].usable

    def least_outlier(self, channel: int) -> Floats | float:
        """Return the most that an input within the band and the circuit's range can give."""
        track = self.stretch.tracks[channel]
        if not (track.train and track.train.encoder.idle_rate and track.train.encoder.thresholds):
            return math.inf
        longest = np.minimum(track.samples.unit, 1 / (np.pi * self._lowest))
        return np.asarray(abs(track.train.encoder.full_scale) * longest * track.train.encoder.span)

    def least_miss(self, channel: int) -> Floats:
        """Return a miss that no circuit is modelled more closely than."""
        assert self._last
        return np.asarray(LEAST_NOISE * np.sqrt(self.channels[channel].strength * self._last.power))

    def checks(self, kept: Sequence[Mask]) -> Sequence[SampleCheck]:
        return self.fit(kept).checks

    def fit(self, kept: Sequence[Mask]) -> BandPassFit:
        if self._last is None or not all(map(np.array_equal, kept, self._last.kept)):
            self._last = self._adapted([each.copy() for each in kept])
        return self._last

    def _adapted(self, kept: Sequence[Mask]) -> BandPassFit:
        """Solve again until the noise, the baselines and any bend agree with the solution."""
        given = _Equations.of(self, kept, [channel.first_values for channel in self.channels])
        data, holds = self._normal(given), [_HELD * each for each in given.knot_weights]
        noise, power = given.tick_noise, given.power
        is_bent = any(track.samples.bend for track in self.stretch.tracks)
        for _ in range(_MOST_SOLVES):
            fit = self._solved(given, data, noise, power, holds)
            wanted = fit.wanted_holds(holds)
            if any(new * _SETTLED < old for new, old in zip(wanted, holds, strict=True)):
                freer = self._solved(given, data, fit.noise, power, wanted)
                if freer.deviance < fit.deviance - _CLEAR * given.count:
                    holds, fit = wanted, freer
                    continue
            ratio = max(fit.shown_noise, given.tick_noise) / fit.noise
            is_settled = ratio < _SETTLED and (ratio > 1 / _SETTLED or noise <= given.tick_noise)
            noise = max(fit.shown_noise, given.tick_noise)
            is_settled |= fit.noise <= fit.least_noise and ratio < 1
            if is_bent:
                values = self._unbent(fit)
                # What the next pass would still change is an error that no residual shows.
                distance = given.distance_from(values)
                fit.least_noise = max(fit.least_noise, distance)
                is_settled &= distance < fit.noise / _SETTLED
                given = _Equations.of(self, kept, values)
                data = self._normal(given)
            if is_settled:
                break
            power = min(given.power, max(fit.power, given.least_power) * _SETTLED)
        return fit

    def _unbent(self, fit: BandPassFit) -> list[Floats]:
        values = []
        for number, (samples, _) in enumerate(self.stretch):
            # A curve's cube has three times the band's frequencies.
            cycles = 3 * self._highest * self.stretch.tracks[number].typical_step
            nodes = min(8 + math.ceil(2.5 * cycles), 200)
            values.append(unbent(samples, lambda at, n=number: fit.input_of(n, at), nodes))  # type: ignore[misc]
        return values

    def _normal(self, given: _Equations) -> Normal:
        normal = Normal(self._ordering)
        for channel, weight, value in zip(self.channels, given.weights, given.values, strict=True):
            normal.add(channel.rows, weight, value)
        return normal

    def _solved(
        self, given: _Equations, data: Normal, noise: float, power: float, holds: Sequence[float]
    ) -> BandPassFit:
        least = _LEAST_DAMPING * power / given.exposure
        noise, lanes = max(noise, least), 2 * self.stretch.components
        while (level := round(2 * math.log10(noise * given.exposure / power))) < 10 * HIGHEST:
            taps = _whitening(min(level, HIGHEST)) * math.sqrt(noise * 2 * BAND_EDGE / power)
            normal = data.copy().add_filter(taps, lanes, self.unknowns)
            variance = np.full(self.columns, _FREE * power / noise)
            for channel, hold in zip(self.channels, holds, strict=True):
                steps = channel.steps(self.spline.size, self.columns)
                normal.add(steps, np.full(steps.shape[0], hold))
                variance[channel.columns] += _HELD * _FREE / hold
            posterior = normal.expect(np.zeros(self.columns), variance).solved()
            if posterior.is_sound:
                parts = posterior.mean[: self.unknowns].reshape(-1, lanes).T
                cost = sum(float(np.sum(np.correlate(part, taps) ** 2)) for part in parts)
                return BandPassFit(
                    self, given, posterior, noise, least, cost, holds, power, data.diagonal
                )
            noise = least = 100 * noise  # rounding has outweighed the damping
        raise InputError("The samples are not finite. SampleCheck the profile's values.")


@dataclass(frozen=True, eq=False)
class _Channel:
    """One channel's equations.

    Attributes:
        rows: In all unknowns, as ``baseline`` is in its own, which are the ``columns``.
        strength: Each sample's variance for a signal of unit power.
        best_strength: The same at a rate that does not make the carrier cancel within a sample.
        tick_noise: The density of noise that the timer's rounding makes.
        filter_gain: That of its own filter over the common one, at the carrier.
    """

    track: Track
    rows: csr_array
    baseline: csr_array
    columns: slice
    usable: Mask
    strength: Floats
    best_strength: Floats
    tick_noise: float
    filter_gain: complex

    @classmethod
    def of(
        cls, model: BandPassModel, track: Track, gains: Floats, tick: float, common: FrontEnd
    ) -> _Channel:
        samples, train = track.samples, track.train
        assert train
        signal = model.carrier.sampled(samples, (FrontEnd.of(train.encoder), common))
        usable = np.diff(signal.indptr) > 0
        strength = np.zeros(len(samples))
        strength[usable] = (
            np.add.reduceat(signal.data**2, signal.indptr[:-1][usable]) / _SHAPE_POWER
        )
        baseline = only(model.spline.sampled(samples), usable)
        if train.encoder.alternates and train.encoder.span == 1:
            # An error of its feedback or its threshold turns with the pin.
            turning = baseline.copy()
            turning.data *= np.repeat(train.polarity[track.closing], np.diff(baseline.indptr))
            baseline = side_by_side(baseline, turning, model.spline.size)
        rows = side_by_side(mixed(signal, gains[None]), baseline, model.columns)
        rounding = (train.encoder.full_scale * tick) ** 2 / 6 / track.typical_step
        hertz = np.array([model.carrier.frequency * model.carrier.rate])
        gain = 1 + complex(FrontEnd.of(train.encoder).beyond(common, hertz)[0])
        columns = slice(model.columns, rows.shape[1])
        # Each end of an interval adds the signal's primitive there.
        ends = np.minimum(
            samples.unit**2, 2 / (samples.leak**2 + (2 * np.pi * model.carrier.frequency) ** 2)
        )
        best = (
            np.maximum(strength, ends * usable)
            if samples.shape is None and not samples.points
            else strength
        )
        return cls(track, rows, baseline, columns, usable, strength, best, rounding, gain)

    @cached_property
    def weight(self) -> Floats:
        return 1 / energies(self.track.samples)

    @cached_property
    def unit(self) -> Floats:
        return self.track.samples.unit

    @cached_property
    def first_values(self) -> Floats:
        """The samples' values, less the bend of their usual level."""
        samples = self.track.samples
        if not (samples.bend and len(samples)):
            return samples.value
        level = np.median(samples.value / self.unit)
        return unbent(samples, lambda at: np.full(len(at), level), 3)

    def steps(self, knots: int, columns: int) -> csr_array:
        """Return the rows that give the step from each of its baseline's knots to the next."""
        first = np.arange(self.columns.start, self.columns.stop).reshape(-1, knots)[:, :-1].ravel()
        return banded_rows(first, np.broadcast_to([-1.0, 1.0], (len(first), 2)), columns)


@dataclass(frozen=True, eq=False)
class _Equations:
    """The kept samples, less each channel's mean level, and what they show before any solution.

    Attributes:
        knot_weights: For each channel, its samples' weight on one knot of its baseline.
        freedom: How many of the samples a signal within the band takes up.
        exposure: The variance that noise of unit density gives a signal which is evenly sampled.
        best_exposure: The same for the channels' ``best_strength``.
        power: The most that the signal can have, and ``least_power`` is always thought possible.
    """

    kept: Sequence[Mask]
    weights: Sequence[Floats]
    values: Sequence[Floats]
    levels: Sequence[float]
    units: Sequence[Floats]
    knot_weights: Sequence[float]
    freedom: float
    exposure: float
    best_exposure: float
    power: float
    least_power: float
    tick_noise: float

    @classmethod
    def of(cls, model: BandPassModel, kept: Sequence[Mask], values: Sequence[Floats]) -> _Equations:
        weights, rests, levels, knot_weights = [], [], [], []
        strength = best_strength = energy = covered = swing = 0.0
        for channel, keep, value in zip(model.channels, kept, values, strict=True):
            weight, samples = channel.weight * keep, channel.track.samples
            cells = float(np.minimum(np.diff(samples.stop), _KNOTS).sum()) + 1
            on_level = float(weight @ channel.unit**2)
            level = float(weight @ (channel.unit * value)) / on_level if on_level else 0.0
            weights.append(weight)
            levels.append(level)
            rests.append(value - level * channel.unit)
            strength += float(weight @ channel.strength)
            best_strength += float(weight @ channel.best_strength)
            energy += float(weight @ rests[-1] ** 2)
            on_knot = max(on_level, float(weight @ channel.strength) / _FREE) * _KNOTS / cells
            knot_weights.append(on_knot or 1.0)
            covered = max(covered, cells)
            encoder = channel.track.train.encoder  # type: ignore[union-attr]
            swing = max(swing, SWING * abs(encoder.full_scale), encoder.level_step)
        freedom = 2 * BAND_EDGE * covered * model.stretch.components
        least_power = max(swing**2, 1e-200)
        return cls(
            kept,
            weights,
            rests,
            levels,
            [channel.unit for channel in model.channels],
            knot_weights,
            freedom,
            freedom / strength if strength else 1.0,
            freedom / best_strength if strength else 1.0,
            max(energy / (strength or 1.0) * model.stretch.components, least_power),
            least_power,
            max(channel.tick_noise for channel in model.channels),
        )

    @property
    def count(self) -> int:
        return sum(int(np.count_nonzero(each)) for each in self.kept)

    def distance_from(self, values: Sequence[Floats]) -> float:
        """Return the density of the difference between these values and some others."""
        own = zip(self.weights, self.values, self.levels, self.units, values, strict=True)
        total = sum(w @ (rest + level * unit - other) ** 2 for w, rest, level, unit, other in own)
        return float(total / max(self.count, 1))


@dataclass(eq=False)
class BandPassFit(ModelFit):
    """A solution for a density of ``noise``, which was to be at least ``least_noise``.

    Attributes:
        prior_cost: What the prior adds to the weighted residual's square.
        holds: The weight on the steps of each channel's baseline.
        assumed_power: The prior's.
        sample_weights: That of the samples on each unknown.
    """

    model: BandPassModel
    given: _Equations
    posterior: BandedPosterior
    noise: float
    least_noise: float
    prior_cost: float
    holds: Sequence[float]
    assumed_power: float
    sample_weights: Floats

    def __post_init__(self) -> None:
        self.stretch, self.kept = self.model.stretch, self.given.kept
        channels, mean = self.model.channels, self.posterior.mean
        self._coefficients = mean[: self.model.unknowns].reshape(-1, self.stretch.components)
        self._residuals = [
            v - c.rows @ mean for v, c in zip(self.given.values, channels, strict=True)
        ]

    @cached_property
    def shown_noise(self) -> float:
        """The density that the residual shows, or that a signal outside the band amounts to."""
        given, count = self.given, max(self.given.count, 1)
        left, usual = self._left, self._usual_share
        return usual * max(
            left / max(count - given.freedom, count / 10), (left + self.prior_cost) / count
        )

    @property
    def _usual_share(self) -> float:
        """The residual's usual power over its mean. A bad stretch is not to damp all the rest."""
        squares = np.concatenate(
            [(w * r**2)[w > 0] for w, r in zip(self.given.weights, self._residuals, strict=True)]
        )
        blocks = (
            squares[: len(squares) // _NOISE_OVER * _NOISE_OVER]
            .reshape(-1, _NOISE_OVER)
            .mean(axis=1)
        )
        return (
            min(_OVER_MEDIAN * float(quantile(blocks, 0.5) / blocks.mean()), 1.0)
            if blocks.any()
            else 1.0
        )

    @cached_property
    def deviance(self) -> float:
        """How unlikely the samples are, as far as that depends on the baselines' ``holds``."""
        cost, deviance = self._left + self.prior_cost, self.posterior.log_determinant
        for channel, hold in zip(self.model.channels, self.holds, strict=True):
            steps = np.diff(
                self.posterior.mean[channel.columns].reshape(-1, self.model.spline.size)
            )
            cost, deviance = (
                cost + hold * float(np.sum(steps**2)),
                deviance - steps.size * math.log(hold),
            )
        return deviance + self.given.count * math.log(cost + 1e-300)

    @cached_property
    def _left(self) -> float:
        return sum(
            float(w @ r**2) for w, r in zip(self.given.weights, self._residuals, strict=True)
        )

    def wanted_holds(self, holds: Sequence[float]) -> list[float]:
        """Return the weight on each baseline's steps that lets it follow the residual."""
        wanted = []
        for number, (channel, hold) in enumerate(zip(self.model.channels, holds, strict=True)):
            weighted = self.given.weights[number] * self._residuals[number]
            on_knot = self.given.knot_weights[number]
            slow = weighted @ channel.baseline / on_knot
            knots = np.count_nonzero(slow)
            by_chance = _SPLINE_POWER * float(weighted @ self._residuals[number]) / on_knot
            if slow @ slow * np.count_nonzero(weighted) > _MOVES * by_chance * knots > 0:
                moving = (self.posterior.mean[channel.columns] + slow).reshape(
                    -1, self.model.spline.size
                )
                hold = min(hold, self.noise / (np.sum(np.diff(moving) ** 2) / knots + 1e-300))
            wanted.append(max(hold, _LEAST_DAMPING * on_knot))
        return wanted

    @cached_property
    def checks(self) -> list[SampleCheck]:
        return [
            SampleCheck.of(
                kept, residual, self.noise / each.weight, self._variance(each.rows), _LEAST_SPARE
            )
            for each, kept, residual in zip(
                self.model.channels, self.kept, self._residuals, strict=True
            )
        ]

    @cached_property
    def power(self) -> float:
        """The signal's variance, over the time that has samples."""
        positions, seen = (
            self.model.carrier.envelope_positions,
            np.zeros(len(self._local_power), bool),
        )
        for track, kept in zip(self.stretch.tracks, self.kept, strict=True):
            seen[positions.searchsorted(track.samples.stop[kept], "right") - 1] = True
        return float(self._local_power[seen].mean()) if seen.any() else 0.0

    @cached_property
    def _local_power(self) -> Floats:
        parts = self.model.carrier.envelopes @ self._coefficients
        return np.asarray((parts**2).reshape(-1, 2 * self.stretch.components).mean(axis=1))

    def values(self, gains: Floats, grid: Grid, lag: float = 0.0) -> Floats:
        return self.model.carrier.values(self._coefficients @ gains, grid, lag)

    def input_of(self, channel: int, positions: Floats) -> Floats:
        """Return what a channel's circuit sees, with its baseline."""
        model = self.model
        baseline = self.posterior.mean[model.channels[channel].columns][: model.spline.size]
        coefficients = self._coefficients @ self.stretch.gains[channel]
        volts = model.carrier.at(coefficients, positions, model.channels[channel].filter_gain)
        return (
            volts
            + self.given.levels[channel]
            + np.interp(positions, model.spline.centres, baseline)
        )

    def error_bars(self, to_sources: Floats, lag: float) -> ErrorBars:
        carrier = self.model.carrier
        positions, gains = carrier.envelope_positions, np.sum(to_sources**2, axis=1, keepdims=True)
        variance = self._variance(mixed(carrier.envelopes, to_sources))
        variance = variance.reshape(len(positions), 2, -1).mean(axis=1).T
        # Where the samples suffice, the error is their noise. Any more is signal that they miss.
        usual = gains * self.noise * self.given.best_exposure
        of_noise = np.minimum(variance, OVER_USUAL * usual)
        growth = np.maximum(self._growth(positions), self._pull(positions))
        bursts = maximum_filter1d(self._local_power, _POWER_OVER) / max(
            self.power, self.given.least_power
        )
        missed = (variance - of_noise) * np.maximum(np.maximum(growth, bursts), 1)
        # The prior shrinks the signal by the share of it that is left open, however quiet it is.
        missed += of_noise * np.minimum(of_noise / (gains * self.assumed_power), 1) * bursts
        tolerance = np.maximum(OVER_USUAL**2 * usual * growth, gains * EXACT**2 * self.power)
        tolerance = np.minimum(tolerance, gains * (self.size / 2) ** 2)
        undoing = math.hypot(1, 2 * np.pi * carrier.frequency * lag)
        sigma = undoing * np.sqrt(maximum_filter1d(of_noise * growth + missed, 3))
        return ErrorBars(positions, sigma, undoing * np.sqrt(tolerance))

    def _growth(self, positions: Floats) -> Floats:
        """Return how many times the noise near each position passes the one that was assumed."""
        least = max(self.least_noise, self.given.tick_noise) / self.noise
        growth = np.full(len(positions), least)
        for track, check in zip(self.stretch.tracks, self.checks, strict=True):
            if check.kept.any():
                surprise = check.surprise[check.kept]
                usual = quantile(surprise, 0.5) / MEDIAN_OF_A_SQUARE
                misfit = maximum_filter1d(surprise * (surprise > _MISFIT * usual), _MISFIT_OVER)
                nearby = np.maximum(uniform_filter1d(surprise, _NOISE_OVER), misfit)
                growth = np.maximum(
                    growth, np.interp(positions, track.samples.stop[check.kept], nearby)
                )
        return growth

    def _pull(self, positions: Floats) -> Floats:
        """Return how many times harder than noise could the residual pulls at the shapes.

        Many dense samples average noise out, but not a signal that the fit has left in them.
        """
        model, pull = self.model, np.zeros(self.model.columns)
        for channel, weight, residual in zip(
            model.channels, self.given.weights, self._residuals, strict=True
        ):
            pull += (weight * residual) @ channel.rows
        squares, weights = (
            uniform_filter1d(
                each[: model.unknowns].reshape(model.carrier.shapes, -1).sum(axis=1), _POWER_OVER
            )
            for each in (pull**2, self.sample_weights)
        )
        return np.interp(
            positions, model.carrier.centres, squares / (self.noise * weights + 1e-300)
        )

    def _variance(self, matrix: csr_array) -> Floats:
        return self.noise * self.posterior.variance(matrix)


def _whitening(level: int) -> Floats:
    """Return the filter that makes an envelope of unit density white, for a level of damping."""
    return np.asarray(prior(level, 0, _TAPS).taps / math.sqrt(damping(level)))
