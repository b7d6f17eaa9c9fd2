"""The model of a signal within a band that does not start at zero: an envelope on a `carrier`.

The envelope has the engine's prior. An integrator is far more sensitive to a slow input than to the
band, so each channel also has a *baseline*: a slow spline that is no part of the result. It takes
up a bias that is slightly off, and drift or hum if the residual shows any. A baseline's *drift* is
the variance of its steps from knot to knot.

The noise, the signal's power and the drifts are not known at first. So the model solves with
assumed values, and solves again until the solution agrees with them. Noise is given in volts
squared times cells. The equations are weighted for a noise of one, so a variance is the posterior's
times the noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from firmware_interface.model import Floats, Mask
from firmware_interface.support.errors import InputError
from station.reconstruction.engine.basis import BAND_EDGE
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.engine.prior import FLAT, MAX_LEVEL, damping, prior
from station.reconstruction.engine.stretch import Stretch
from station.reconstruction.models.band_pass_channel import BandPassChannel, Basis, KeptSamples
from station.reconstruction.models.band_pass_fit import (
    MAX_STEP_WEIGHT,
    MIN_DAMPING,
    Assumed,
    BandPassFit,
)
from station.reconstruction.models.base import SampleCheck, SignalModel, linearised_values
from station.reconstruction.models.matrices import banded_rows, widened
from station.reconstruction.models.posterior import NormalEquations, Ordering
from station.reconstruction.repair.thresholds import MIN_NOISE

# Pairs of a least density and the prior's number of taps. Fewer samples need a sharper edge to
# reach 120 dB. With the baseline's knots between the taps, the system is 48, 64 and 96 wide.
_TAPS_BY_DENSITY = ((1.35, 21), (1.2, 28), (0.0, 42))
_TAPS_BESIDE_HUM = 28  # at least, since a baseline that moves takes up samples too
_FREE_VARIANCE = 1e6  # times the signal's power, for an unknown that nothing else constrains
_SETTLED_RATIO = 3.0  # times a variance that was assumed, within which the true one changes nothing
_MAX_SOLVES = 24  # most records take one or two, and a strong bend takes all
_RETRIES = 16  # each with a hundred times the damping, which goes far beyond any that is needed
# The deviance for each sample that a baseline must gain by moving. Coloured noise gives less.
_MIN_DEVIANCE_GAIN = 0.3
_HUM_STEP = 3e-3  # of the full scale: a baseline's step for hum that is a hundredth of full scale
_MAX_BEND_NODES = 200  # on which a curve is integrated; they follow 75 cycles a sample


class BandPassModel(SignalModel):
    """The band-pass model of one stretch.

    Args:
        stretch: The samples.
        ticks: The resolution of each channel's timer, in cells.
        band: The lowest and the highest frequency, in Hz.
        common: The input filter behind which the signal is sought.
    """

    has_pulses = False

    def __init__(
        self, stretch: Stretch, ticks: Sequence[float], band: tuple[float, float], common: FrontEnd
    ) -> None:
        super().__init__(stretch)
        self._lowest, self._highest = (edge / stretch.axis.rate for edge in band)  # cycles a cell
        self._basis = basis = Basis.of(stretch, (self._lowest + self._highest) / 2, common)
        channels: list[BandPassChannel] = []
        column_count = basis.unknowns
        for track, gains, tick in zip(stretch.tracks, stretch.gains, ticks, strict=True):
            channels.append(BandPassChannel.of(basis, track, gains, tick, column_count))
            column_count = channels[-1].columns.stop
        self._channels = [
            replace(channel, rows=widened(channel.rows, column_count)) for channel in channels
        ]

        sample_count = sum(len(channel.unit) for channel in channels)
        covered_cells = max(channel.covered_cells for channel in channels)
        needed = 2 * BAND_EDGE * covered_cells * basis.components
        self._order_unknowns(
            next(taps for density, taps in _TAPS_BY_DENSITY if sample_count >= density * needed)
        )
        self._last_fit: BandPassFit | None = None

    def _order_unknowns(self, taps: int) -> None:
        """Order the unknowns, for a band that holds the samples and a prior of so many taps."""
        basis, column_count = self._basis, self._channels[-1].columns.stop
        signal_times = np.repeat(basis.carrier.centres, basis.parts)
        baseline_times = np.resize(basis.spline.centres, column_count - basis.unknowns)
        reach = basis.parts * (taps - 1)  # from the prior's first tap to its last
        first_taps = np.arange(basis.unknowns - reach)
        prior_ends = banded_rows(first_taps, np.ones((len(first_taps), 2)), column_count, reach)
        matrices = [prior_ends, *(channel.rows for channel in self._channels)]
        self._ordering = Ordering.by_time(np.append(signal_times, baseline_times), matrices)
        self._tap_count = taps

    def usable(self, channel: int) -> Mask:
        return self._channels[channel].usable

    def min_outlier(self, channel: int) -> Floats | float:
        """Return the most that an input within the band and the circuit's range can give."""
        encoder, unit = self._channels[channel].encoder, self._channels[channel].unit
        if not (encoder.idle_rate and encoder.thresholds):
            return math.inf
        longest = np.minimum(unit, 1 / (np.pi * self._lowest))
        return np.asarray(abs(encoder.full_scale) * longest * encoder.intervals_per_sample)

    def min_miss(self, channel: int) -> Floats:
        """Return a small share of each sample's signal, since no circuit is modelled better."""
        assert self._last_fit
        variance = self._channels[channel].strength * self._last_fit.power
        return np.asarray(MIN_NOISE * np.sqrt(variance))

    def checks(self, kept: Sequence[Mask]) -> Sequence[SampleCheck]:
        return self.fit(kept).checks

    def fit(self, kept: Sequence[Mask]) -> BandPassFit:
        last = self._last_fit
        if last is not None and all(map(np.array_equal, kept, last.samples.kept)):
            return last
        self._last_fit = self._solve_until_settled([mask.copy() for mask in kept])
        return self._last_fit

    def _solve_until_settled(self, kept: Sequence[Mask]) -> BandPassFit:
        """Solve again until the noise, the baselines and any bend agree with the solution."""
        first_values = [channel.first_values for channel in self._channels]
        samples, equations = self._equations(kept, first_values)
        assumed = Assumed(samples.tick_noise, samples.power, self._first_drifts)
        for _ in range(_MAX_SOLVES):
            fit = self._solve(samples, equations, assumed)
            noise = max(fit.shown_noise, fit.min_noise)
            is_settled = 1 / _SETTLED_RATIO < noise / fit.assumed.noise < _SETTLED_RATIO
            if any(track.samples.bend for track in self.stretch.tracks):
                values = [self._linearised(fit, channel) for channel in range(len(self._channels))]
                # What the next pass would still change is an error that no residual shows.
                change = samples.distance_from(values)
                fit.min_noise = max(fit.min_noise, change)
                is_settled &= change < fit.assumed.noise / _SETTLED_RATIO
                samples, equations = self._equations(kept, values)
            power = min(samples.power, max(fit.power, samples.min_power) * _SETTLED_RATIO)
            if not is_settled:
                assumed = Assumed(max(fit.shown_noise, samples.tick_noise), power, assumed.drifts)
                continue
            # The baselines are freed only once the noise has settled. With too little noise
            # assumed, a free baseline would gain by taking up the rest of it.
            drifts = self._likelier_drifts(fit, equations)
            if drifts is None:
                break
            assumed = Assumed(samples.tick_noise, power, drifts)
            self._order_unknowns(max(self._tap_count, _TAPS_BESIDE_HUM))
            samples, equations = self._equations(kept, samples.values)
        return fit

    @property
    def _first_drifts(self) -> list[float]:
        """Each baseline's drift, before the residual has shown any.

        It is zero unless the band holds a multiple of the event rate, onto which hum folds.
        """
        drifts = []
        for channel in self._channels:
            mean_interval = channel.covered_cells / max(len(channel.unit), 1)
            hum_folds_in = int(self._highest * mean_interval) > int(self._lowest * mean_interval)
            is_even = channel.encoder.idle_rate or channel.encoder.clocked
            step = _HUM_STEP * channel.encoder.full_scale if is_even and hum_folds_in else 0.0
            drifts.append(step**2)
        return drifts

    def _likelier_drifts(self, fit: BandPassFit, equations: NormalEquations) -> list[float] | None:
        """Return larger drifts if they explain the samples clearly better, or else None."""
        drifts, before = fit.shown_drifts, fit.assumed.drifts
        if not any(new > _SETTLED_RATIO * old for new, old in zip(drifts, before, strict=True)):
            return None
        freer = self._solve(fit.samples, equations, replace(fit.assumed, drifts=drifts))
        if freer.deviance < fit.deviance - _MIN_DEVIANCE_GAIN * fit.samples.count:
            return drifts
        return None

    def _linearised(self, fit: BandPassFit, channel: int) -> Floats:
        """Return a channel's values, less what its circuit's bend adds on the fitted input."""
        track = self.stretch.tracks[channel]
        cycles = 3 * self._highest * track.typical_step  # of a curve's cube, in a sample
        nodes = min(8 + math.ceil(2.5 * cycles), _MAX_BEND_NODES)
        return linearised_values(track.samples, partial(fit.input_of, channel), nodes)

    def _equations(
        self, kept: Sequence[Mask], values: Sequence[Floats]
    ) -> tuple[KeptSamples, NormalEquations]:
        """Return the kept samples, and their normal equations with no prior."""
        samples = KeptSamples(self._basis, self._channels, kept, values)
        equations = NormalEquations(self._ordering)
        for channel, weight, deviation in zip(
            self._channels, samples.weights, samples.deviations, strict=True
        ):
            equations.add(channel.rows, weight, deviation)
        return samples, equations

    def _solve(
        self, samples: KeptSamples, equations: NormalEquations, assumed: Assumed
    ) -> BandPassFit:
        """Add the priors to the equations and solve, with more damping if rounding needs it."""
        basis, column_count = self._basis, len(self._ordering.place)
        min_noise = MIN_DAMPING * assumed.power / samples.exposure
        for _ in range(_RETRIES):
            assumed = replace(assumed, noise=max(assumed.noise, min_noise))
            taps = _prior_taps(assumed.noise / assumed.power, samples.exposure, self._tap_count)
            with_priors = equations.copy().add_whitening_prior(taps, basis.parts, basis.unknowns)
            variance = np.full(column_count, _FREE_VARIANCE * assumed.power / assumed.noise)
            for channel, weight in zip(self._channels, assumed.step_weights(samples), strict=True):
                steps = channel.baseline_steps(basis.spline.size)
                with_priors.add(steps, np.full(steps.shape[0], weight))
                variance[channel.columns] += MAX_STEP_WEIGHT * _FREE_VARIANCE / weight
            posterior = with_priors.add_prior(np.zeros(column_count), variance).solve()
            if posterior.is_sound:
                min_noise = max(min_noise, samples.tick_noise)
                return BandPassFit(
                    self.stretch, samples, assumed, posterior, taps, equations.diagonal, min_noise
                )
            min_noise = 100 * assumed.noise  # rounding has outweighed the damping
        raise InputError("The samples are not finite. Check the profile's values.")


def _prior_taps(noise_over_power: float, exposure: float, count: int) -> Floats:
    """Return the filter that turns the envelope into white noise of the noise's level."""
    level = min(round(2 * math.log10(noise_over_power * exposure)), MAX_LEVEL)
    scale = math.sqrt(noise_over_power * 2 * BAND_EDGE / damping(level))
    return np.asarray(scale * prior(level, FLAT, count).taps)
