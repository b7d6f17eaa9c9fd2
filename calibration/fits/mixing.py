"""How much of each of several known sources one channel receives.

The channel's input is ``Σ gain × source``. Its strongest source has a gain of 1, since the circuit
has a gain of its own. A regression of the event rate gives rough gains. The circuit is then fitted
to that mixture, and its linearised problem, with one more column for each other source, gives the
next gains. The errors are nearly linear in them, so two or three rounds settle it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from calibration.fits import alignment
from calibration.fits.circuit import FittedCircuit
from calibration.fits.record import recorded_stimuli
from calibration.result import Fit
from calibration.solver.intervals import MIN_INTERVALS, Intervals
from calibration.solver.least_squares import Linearised, all_free
from calibration.solver.parameters import Unknown
from firmware_interface.model import Encoder, Events, Floats, Waveform
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError

_MAX_ROUNDS = 6
# Standard errors, under which a gain is zero. Noise passes it in one of 16,000 pairs of channels.
MIN_GAIN_SIGMAS = 4.0
_MIN_ROUGH_GAIN = 0.1  # of the strongest source; the regression's weaker gains may be distortion
# Of the rate's variance, which the sources explain if their times are right.
_MIN_EXPLAINED_SHARE = 0.5
# Of a source's rms. If the others can make up all but this, it cannot be told from them.
_MIN_DISTINCT_SHARE = 0.01
_MAX_POINTS = 20_000  # about so many intervals, or points of the sources, are looked at


class RoughGains(NamedTuple):
    """The sources' gains by a regression, and the share of the rate's variance that it explains."""

    explained_share: float
    gains: Floats


@dataclass(frozen=True, eq=False)
class Sources:
    """A known input with a column for each source."""

    waveform: Waveform

    @classmethod
    def of(cls, waveform: Waveform) -> Sources:
        """Return sources whose gains can be fitted, or raise `InputError`."""
        if not (sources := cls(waveform)).are_distinct:
            raise InputError(
                f"Of the input's {waveform.columns.shape[1]} signals, one is constant or a mixture "
                "of the others, so their gains cannot be told apart. Give each source its own "
                "signal, or pick one with --input-channel (A-B for a differential pair)."
            )
        return sources

    @cached_property
    def _usable(self) -> Waveform:
        waveform = self.waveform
        distinct = np.diff(waveform.time, prepend=-np.inf) > 0
        return waveform[waveform.valid & np.isfinite(waveform.columns).all(axis=1) & distinct]

    @cached_property
    def _spline(self) -> BSpline:
        return make_interp_spline(self._usable.time, self._usable.columns, k=3)

    @cached_property
    def rms(self) -> Floats:
        """Each source's standard deviation, in volts."""
        return np.asarray(self._usable.columns.std(axis=0))

    @property
    def are_distinct(self) -> bool:
        """Whether each source varies, and none is a mixture of the others."""
        columns = self._usable.columns[:: len(self._usable) // _MAX_POINTS + 1]
        if len(columns) <= 2 * columns.shape[1] or not np.ptp(columns, axis=0).all():
            return False
        return bool(np.linalg.eigvalsh(np.corrcoef(columns.T))[0] > _MIN_DISTINCT_SHARE**2)

    def at(self, times: Floats) -> Floats:
        """Return a row of all sources for each time. They keep their value beyond the ends."""
        return np.asarray(self._spline(np.clip(times, *self._usable.time[[0, -1]])))

    def mixed(self, gains: Floats) -> Waveform:
        """Return what a channel with these gains receives."""
        waveform, received = self.waveform, gains != 0  # a fault on another source does not matter
        return Waveform(
            waveform.time, waveform.columns[:, received] @ gains[received], waveform.valid
        )

    def rough_gains(self, events: Events, encoder: Encoder, find_shift: bool) -> RoughGains:
        """Regress the event rate on the sources. The largest gain is 1, and weak ones are zero."""
        only_first_source = RoughGains(0.0, np.eye(len(self.rms))[0])
        intervals = Intervals.of(events, encoder)
        if len(intervals) < MIN_INTERVALS:  # the fit itself will say so
            return only_first_source
        usual = np.flatnonzero(intervals.usual())
        usual = usual[:: len(usual) // _MAX_POINTS | 1]  # an odd stride meets both edges
        times, rates = intervals.middle[usual], intervals.rough_input(encoder)[usual]
        source_times = self._usable.time

        def regress(shift: float) -> RoughGains:
            inside = (times - shift > source_times[0]) & (times - shift < source_times[-1])
            if np.count_nonzero(inside) < 2 * len(self.rms) or not np.ptp(rates[inside]):
                return only_first_source
            if encoder.senses_change:
                volts = self._spline(times[inside] - shift, 1)
            else:
                volts = self.at(times[inside] - shift)
            volts -= volts.mean(axis=0)
            rate = rates[inside] - rates[inside].mean()
            gains = np.linalg.lstsq(volts, rate)[0]
            return RoughGains(float(np.var(volts @ gains) / rate.var()), gains)

        best = regress(0.0)
        if find_shift:  # try the shift that each source suggests, until one explains the rate
            for column in self._usable.columns.T:
                if best.explained_share > _MIN_EXPLAINED_SHARE:
                    break
                shifts = alignment.find_shifts(intervals, encoder, Waveform(source_times, column))
                best = max(best, regress(float(shifts[0])), key=lambda trial: trial.explained_share)
        strengths = np.abs(best.gains) * self.rms
        gains = np.where(strengths >= _MIN_ROUGH_GAIN * strengths.max(), best.gains, 0.0)
        return RoughGains(best.explained_share, gains / gains[np.argmax(np.abs(gains))])


def fit_with_gains(
    sources: Sources,
    gains: Floats,
    fit_to: Callable[[Waveform], tuple[Fit, FittedCircuit]],
    clock_rate: float,
) -> Fit:
    """Return the fit to the mixture of the sources that explains the events best.

    Args:
        sources: The known signals.
        gains: Their rough gains, to start from.
        fit_to: Fits the circuit to one mixture.
        clock_rate: The seconds of the sources' time axis in one second of the fit's.
    """
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        fit, fitted = fit_to(sources.mixed(gains))
        next_gains, errors = _refine_gains(sources, gains, fitted, clock_rate)
        next_gains[np.abs(next_gains) < MIN_GAIN_SIGMAS * errors] = 0.0
        if (np.abs(next_gains - gains) <= errors).all() or not rounds_left:
            break
        gains = next_gains
    assert fit.covariance
    # No key stands for the gains, so their error joins that which the keys do not explain.
    error_volts = np.where(gains != 0, errors * sources.rms, 0.0)
    unexplained = np.linalg.norm([fit.covariance.unexplained, *error_volts])
    return replace(
        fit,
        covariance=replace(fit.covariance, unexplained=round_to_digits(float(unexplained), 3)),
        gains=tuple(gains.tolist()),
        gain_errors=tuple(errors.tolist()),
    )


def _refine_gains(
    sources: Sources, gains: Floats, fitted: FittedCircuit, clock_rate: float
) -> tuple[Floats, Floats]:
    """Return the gains that a fit's linearised problem points to, and their standard errors."""
    problem, local = fitted.problem, fitted.local
    strongest = int(np.flatnonzero(gains == 1)[0])
    # Each other source gets an unknown, which is the change of its gain.
    source_of = {f"gain {source}": source for source in range(len(gains)) if source != strongest}
    stretches = recorded_stimuli(problem.measurements)
    volts_by_stretch = [
        sources.at(clock_rate * (problem.rows.origin + stretch.times)) for stretch in stretches
    ]
    columns = []
    for source in source_of.values():
        pairs = zip(stretches, volts_by_stretch, strict=True)
        stimuli = [stretch.with_value(volts[:, source]) for stretch, volts in pairs]
        columns.append(problem.added_input_column(local, stimuli))
    wider = Linearised(
        {**local.unknowns, **dict.fromkeys(source_of, Unknown(0.0, 1.0, 1.0))},
        local.values | dict.fromkeys(source_of, 0.0),
        local.errors_at,
        np.column_stack([local.jacobian, *columns]),
        local.error,
    )
    estimate = wider.estimate({**fitted.estimate.free, **all_free(source_of)})
    changes, errors = np.zeros(len(gains)), np.zeros(len(gains))
    for name, source in source_of.items():
        changes[source] = estimate.values[name]
        errors[source] = estimate.uncertainty[name]
    return gains + changes, errors
