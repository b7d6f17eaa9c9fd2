"""A signal within a band that does not start at zero: an envelope on a `carrier`.

The envelope has the engine's prior. An integrator is far more sensitive to a slow input than to the
band, so each channel also has a baseline. It takes up a bias that is slightly off, and drift or hum
if the residual shows any, and is no part of the result.

Equations are weighted for noise of unit density, so a variance is the posterior's times the noise.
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
from station.reconstruction.engine.prior import HIGHEST, damping, prior
from station.reconstruction.engine.stretch import Stretch
from station.reconstruction.models.band_pass_channel import BandPassChannel, Basis, KeptSamples
from station.reconstruction.models.band_pass_fit import HELD, LEAST_DAMPING, Assumed, BandPassFit
from station.reconstruction.models.base import SampleCheck, SignalModel, unbent
from station.reconstruction.models.matrices import banded_rows, widened
from station.reconstruction.models.posterior import Normal, Ordering
from station.reconstruction.repair.thresholds import LEAST_NOISE

# The prior's taps, from each density on: fewer samples need a sharper edge to reach 120 dB. With
# the baseline's knots between the taps, the band is 48, 64 and 96 wide.
_TAPS = ((1.35, 21), (1.2, 28), (0.0, 42))
_TAPS_BESIDE_HUM = 28  # at least, since a baseline that moves takes up samples too
_FREE = 1e6  # times the signal's power: the variance of an unknown that nothing else holds
_SETTLED = 3.0  # times a variance that was assumed, within which the true one changes nothing
_MOST_SOLVES = 24  # most records take one or two, and a strong bend takes all
_RETRIES = 16  # with a hundred times the damping, which go from the least to far beyond the most
_CLEAR = 0.3  # of deviance a sample, which it must gain by moving. Coloured noise gives less.
_DRIFT = 3e-3  # of the full scale: a step of hum that is a hundredth of it
_MOST_BEND_NODES = 200  # on which a curve is integrated; they follow 75 cycles a sample


class BandPassModel(SignalModel):
    """``band`` is in Hz, and the signal is sought behind the filter ``common``."""

    has_pulses = False

    def __init__(
        self, stretch: Stretch, ticks: Sequence[float], band: tuple[float, float], common: FrontEnd
    ) -> None:
        super().__init__(stretch)
        self._lowest, self._highest = (edge / stretch.axis.rate for edge in band)
        self._basis = basis = Basis.of(stretch, (self._lowest + self._highest) / 2, common)
        channels, columns = list[BandPassChannel](), basis.unknowns
        for track, gains, tick in zip(stretch.tracks, stretch.gains, ticks, strict=True):
            channels.append(BandPassChannel.of(basis, track, gains, tick, columns))
            columns = channels[-1].columns.stop
        self._channels = [replace(each, rows=widened(each.rows, columns)) for each in channels]

        samples = sum(len(channel.unit) for channel in channels)
        needed = 2 * BAND_EDGE * max(channel.covered for channel in channels) * basis.components
        self._make_room(next(taps for density, taps in _TAPS if samples >= density * needed))
        self._last: BandPassFit | None = None

    def _make_room(self, taps: int) -> None:
        """Order the unknowns for a prior of so many taps."""
        basis, columns = self._basis, self._channels[-1].columns.stop
        of_signal = np.repeat(basis.carrier.centres, basis.parts)
        of_baselines = np.resize(basis.spline.centres, columns - basis.unknowns)
        reach = basis.parts * (taps - 1)  # from the prior's first tap to its last
        first_taps = np.arange(basis.unknowns - reach)
        ends = banded_rows(first_taps, np.ones((len(first_taps), 2)), columns, reach)
        matrices = [ends, *(channel.rows for channel in self._channels)]
        self._ordering = Ordering.by_time(np.append(of_signal, of_baselines), matrices)
        self._taps = taps

    def usable(self, channel: int) -> Mask:
        return self._channels[channel].usable

    def least_outlier(self, channel: int) -> Floats | float:
        """Return the most that an input within the band and the circuit's range can give."""
        encoder, unit = self._channels[channel].encoder, self._channels[channel].unit
        if not (encoder.idle_rate and encoder.thresholds):
            return math.inf
        longest = np.minimum(unit, 1 / (np.pi * self._lowest))
        return np.asarray(abs(encoder.full_scale) * longest * encoder.span)

    def least_miss(self, channel: int) -> Floats:
        """Return a miss that no circuit is modelled more closely than."""
        assert self._last
        variance = self._channels[channel].strength * self._last.power
        return np.asarray(LEAST_NOISE * np.sqrt(variance))

    def checks(self, kept: Sequence[Mask]) -> Sequence[SampleCheck]:
        return self.fit(kept).checks

    def fit(self, kept: Sequence[Mask]) -> BandPassFit:
        if self._last is None or not all(map(np.array_equal, kept, self._last.given.kept)):
            self._last = self._adapted([each.copy() for each in kept])
        return self._last

    def _adapted(self, kept: Sequence[Mask]) -> BandPassFit:
        """Solve again until the noise, the baselines and any bend agree with the solution."""
        given, data = self._equations(kept, [channel.first_values for channel in self._channels])
        assumed = Assumed(given.tick_noise, given.power, self._first_drifts)
        for _ in range(_MOST_SOLVES):
            fit = self._solved(given, data, assumed)
            noise = max(fit.shown_noise, fit.least_noise)
            is_settled = 1 / _SETTLED < noise / fit.assumed.noise < _SETTLED
            if any(track.samples.bend for track in self.stretch.tracks):
                values = [self._unbent(fit, number) for number in range(len(self._channels))]
                # What the next pass would still change is an error that no residual shows.
                distance = given.distance_from(values)
                fit.least_noise = max(fit.least_noise, distance)
                is_settled &= distance < fit.assumed.noise / _SETTLED
                given, data = self._equations(kept, values)
            power = min(given.power, max(fit.power, given.least_power) * _SETTLED)
            if not is_settled:
                assumed = Assumed(max(fit.shown_noise, given.tick_noise), power, assumed.drifts)
            # With too little noise assumed, a free baseline would gain by taking up the rest.
            elif drifts := self._likelier_drifts(fit, data):
                assumed = Assumed(given.tick_noise, power, drifts)
                self._make_room(max(self._taps, _TAPS_BESIDE_HUM))
                given, data = self._equations(kept, given.values)
            else:
                break
        return fit

    @property
    def _first_drifts(self) -> list[float]:
        """The variance of each baseline's steps, before the residual has shown any.

        It is zero unless the band holds a multiple of the event rate, onto which hum folds.
        """
        drifts = []
        for channel in self._channels:
            step = channel.covered / max(len(channel.unit), 1)
            folds = int(self._highest * step) > int(self._lowest * step)
            is_even = channel.encoder.idle_rate or channel.encoder.clocked
            drifts.append((_DRIFT * channel.encoder.full_scale) ** 2 if is_even and folds else 0.0)
        return drifts

    def _likelier_drifts(self, fit: BandPassFit, data: Normal) -> list[float] | None:
        """Return those with which the baselines follow the residual, if it clearly asks for it."""
        drifts, before = fit.shown_drifts, fit.assumed.drifts
        if not any(new > _SETTLED * old for new, old in zip(drifts, before, strict=True)):
            return None
        freer = self._solved(fit.given, data, replace(fit.assumed, drifts=drifts))
        return drifts if freer.deviance < fit.deviance - _CLEAR * fit.given.count else None

    def _unbent(self, fit: BandPassFit, channel: int) -> Floats:
        track = self.stretch.tracks[channel]
        cycles = 3 * self._highest * track.typical_step  # of a curve's cube, in a sample
        nodes = min(8 + math.ceil(2.5 * cycles), _MOST_BEND_NODES)
        return unbent(track.samples, partial(fit.input_of, channel), nodes)

    def _equations(
        self, kept: Sequence[Mask], values: Sequence[Floats]
    ) -> tuple[KeptSamples, Normal]:
        given, normal = (
            KeptSamples(self._basis, self._channels, kept, values),
            Normal(self._ordering),
        )
        for channel, weight, rest in zip(self._channels, given.weights, given.rests, strict=True):
            normal.add(channel.rows, weight, rest)
        return given, normal

    def _solved(self, given: KeptSamples, data: Normal, assumed: Assumed) -> BandPassFit:
        basis, columns = self._basis, len(self._ordering.place)
        least = LEAST_DAMPING * assumed.power / given.exposure
        for _ in range(_RETRIES):
            assumed = replace(assumed, noise=max(assumed.noise, least))
            taps = _prior_taps(assumed.noise / assumed.power, given.exposure, self._taps)
            normal = data.copy().add_filter(taps, basis.parts, basis.unknowns)
            variance = np.full(columns, _FREE * assumed.power / assumed.noise)
            for channel, hold in zip(self._channels, assumed.holds(given), strict=True):
                steps = channel.steps(basis.spline.size)
                normal.add(steps, np.full(steps.shape[0], hold))
                variance[channel.columns] += HELD * _FREE / hold
            posterior = normal.expect(np.zeros(columns), variance).solved()
            if posterior.is_sound:
                least = max(least, given.tick_noise)
                return BandPassFit(
                    self.stretch, given, assumed, posterior, taps, data.diagonal, least
                )
            least = 100 * assumed.noise  # rounding has outweighed the damping
        raise InputError("The samples are not finite. Check the profile's values.")


def _prior_taps(noise_over_power: float, exposure: float, count: int) -> Floats:
    """Return the filter that makes the envelope white, with the noise's density."""
    level = min(round(2 * math.log10(noise_over_power * exposure)), HIGHEST)
    scale = math.sqrt(noise_over_power * 2 * BAND_EDGE / damping(level))
    return np.asarray(scale * prior(level, 0, count).taps)
