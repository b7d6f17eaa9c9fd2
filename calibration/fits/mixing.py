"""How much of each of several known sources one channel hears.

The channel's input is ``Σ gain × source``. Its strongest source has a gain of 1, since the circuit
has a gain of its own. A regression of the event rate gives rough gains. The circuit is then fitted
to that mixture, and its linearised problem, with one more column for each other source, gives the
next gains. The errors are nearly linear in them, so two or three rounds settle it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from calibration.fits import alignment
from calibration.fits.known import FittedCircuit
from calibration.fits.record import recorded_in
from calibration.result import Fit
from calibration.solver.intervals import MIN_INTERVALS, Intervals
from calibration.solver.least_squares import Linearised, freely
from calibration.solver.parameters import Unknown
from firmware_interface.model import Encoder, Events, Floats, Waveform
from firmware_interface.support.errors import InputError

_ROUNDS = 6
# Standard errors, under which a gain is zero. Noise passes it in one of 16,000 pairs of channels.
LEAST_GAIN_SEEN = 4.0
_ROUGHLY_SEEN = 0.1  # of the strongest source; the regression's weaker gains may be distortion
_WELL_PLACED = 0.5  # of the rate's variance, which the sources explain if their times are right
# Of a source's rms. If the others can make up all but this, it cannot be told from them.
_LEAST_OWN = 0.01
_LOOKED_AT = 20_000  # intervals, or samples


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
    def _known(self) -> Waveform:
        waveform = self.waveform
        distinct = np.diff(waveform.time, prepend=-np.inf) > 0
        return waveform[waveform.valid & np.isfinite(waveform.columns).all(axis=1) & distinct]

    @cached_property
    def _spline(self) -> BSpline:
        return make_interp_spline(self._known.time, self._known.columns, k=3)

    @cached_property
    def rms(self) -> Floats:
        return np.asarray(self._known.columns.std(axis=0))

    @property
    def are_distinct(self) -> bool:
        """Whether each varies, and in a way of its own."""
        columns = self._known.columns[:: len(self._known) // _LOOKED_AT + 1]
        if len(columns) <= 2 * columns.shape[1] or not np.ptp(columns, axis=0).all():
            return False
        return bool(np.linalg.eigvalsh(np.corrcoef(columns.T))[0] > _LEAST_OWN**2)

    def at(self, times: Floats) -> Floats:
        """Return a row of all sources for each time. They keep their value beyond the ends."""
        return np.asarray(self._spline(np.clip(times, *self._known.time[[0, -1]])))

    def mixed(self, gains: Floats) -> Waveform:
        """Return what a channel with these gains receives."""
        waveform, heard = self.waveform, gains != 0  # a fault on another source does not matter
        return Waveform(waveform.time, waveform.columns[:, heard] @ gains[heard], waveform.valid)

    def rough_gains(
        self, events: Events, encoder: Encoder, own_clock: bool
    ) -> tuple[float, Floats]:
        """Return the share of the rate's variance that the sources explain, and their gains."""
        intervals = Intervals.of(events, encoder)
        if len(intervals) < MIN_INTERVALS:  # the fit itself will say so
            return 0.0, np.eye(len(self.rms))[0]
        usual = np.flatnonzero(intervals.usual())
        usual = usual[:: len(usual) // _LOOKED_AT | 1]
        times, rates = intervals.middle[usual], intervals.rough_input(encoder)[usual]

        def regressed(shift: float) -> tuple[float, Floats]:
            inside = (times - shift > self._known.time[0]) & (times - shift < self._known.time[-1])
            if np.count_nonzero(inside) < 2 * len(self.rms) or not np.ptp(rates[inside]):
                return 0.0, np.eye(len(self.rms))[0]
            volts, rate = self.at(times[inside] - shift), rates[inside] - rates[inside].mean()
            if encoder.senses_change:
                volts = self._spline(times[inside] - shift, 1)
            volts -= volts.mean(axis=0)
            gains = np.linalg.lstsq(volts, rate)[0]
            return float(np.var(volts @ gains) / rate.var()), gains

        best = regressed(0.0)
        for column in self._known.columns.T:
            if best[0] > _WELL_PLACED or not own_clock:
                break
            shifts = alignment.find_shifts(intervals, encoder, Waveform(self._known.time, column))
            best = max(best, regressed(float(shifts[0])), key=lambda each: each[0])
        explained, gains = best
        sizes = np.abs(gains) * self.rms
        gains = np.where(sizes >= _ROUGHLY_SEEN * sizes.max(), gains, 0.0)
        return explained, gains / gains[np.argmax(np.abs(gains))]


def with_gains_fitted(
    sources: Sources,
    gains: Floats,
    fit_to: Callable[[Waveform], tuple[Fit, FittedCircuit]],
    pace: float,
) -> Fit:
    """Return the fit to the mixture of the sources that explains the events best.

    ``gains`` are rough ones, and ``fit_to`` fits the circuit to one input. ``pace`` is the seconds
    of the sources' time axis in one second of the fit's.
    """
    for rounds_left in reversed(range(_ROUNDS)):
        fit, solution = fit_to(sources.mixed(gains))
        better, errors = _refined(sources, gains, solution, pace)
        better[np.abs(better) < LEAST_GAIN_SEEN * errors] = 0.0
        if (np.abs(better - gains) <= errors).all() or not rounds_left:
            break
        gains = better
    assert fit.covariance
    # No key stands for the gains, so their doubt joins the error that the keys do not explain.
    doubt = np.linalg.norm([fit.covariance.unexplained, *(errors * sources.rms * (gains != 0))])
    return replace(
        fit,
        covariance=replace(fit.covariance, unexplained=float(f"{doubt:.3g}")),
        gains=tuple(gains.tolist()),
        gain_errors=tuple(errors.tolist()),
    )


def _refined(
    sources: Sources, gains: Floats, solution: FittedCircuit, pace: float
) -> tuple[Floats, Floats]:
    """Return the gains that a fit's linearised problem points to, and their standard errors."""
    problem, local = solution.problem, solution.local
    strongest = int(np.flatnonzero(gains == 1)[0])
    others = {f"gain {number}": number for number in range(len(gains)) if number != strongest}
    stretches = recorded_in(list(problem.measurements))
    grids = (s.trace.start + s.trace.step * np.arange(len(s.trace.value)) for s in stretches)
    volts = [sources.at(pace * (problem.rows.origin + grid)) for grid in grids]
    columns = [
        problem.by_added_input(
            local,
            [
                replace(stretch, trace=replace(stretch.trace, value=own[:, number]))
                for stretch, own in zip(stretches, volts, strict=True)
            ],
        )
        for number in others.values()
    ]
    wider = Linearised(
        {**local.unknowns, **dict.fromkeys(others, Unknown(0.0, 1.0, 1.0))},
        local.values | dict.fromkeys(others, 0.0),
        local.errors,
        np.column_stack([local.jacobian, *columns]),
        local.error,
    )
    estimate = wider.estimate({**solution.estimate.free, **freely(others)})
    change, errors = np.zeros((2, len(gains)))
    for name, number in others.items():
        change[number], errors[number] = estimate.values[name], estimate.uncertainty[name]
    return gains + change, errors
