"""From a `FittedCircuit` to the `Fit` that an estimator returns."""

from __future__ import annotations

from dataclasses import replace

from calibration.fits import error_bars, notes
from calibration.fits.circuit import FittedCircuit
from calibration.fits.forecast import SnrForecast
from calibration.fits.set_up import SetUp
from calibration.result import Fit, Residuals
from calibration.solver.terms import shareable_keys


def conclude_fit(fitted: FittedCircuit, set_up: SetUp, model: str) -> Fit:
    """Return what a solution says about the circuit, and how far that can be trusted."""
    problem, values, used = fitted.problem, fitted.values, fitted.local.noise.used
    encoder = fitted.bounded_encoder(values)
    widened = error_bars.widened_problem(fitted)
    covariance = error_bars.covariance_of(fitted, widened, set_up)
    forecast = SnrForecast.of(
        encoder, covariance, problem.rows[used], problem.bandwidth, fitted.leftover.total
    )
    terms = tuple(notes.terms_found(fitted))
    residuals = _residuals(fitted, set_up.origin)
    return Fit(
        encoder,
        clock_ppm=values["clock_ppm"],
        uncertainty=error_bars.uncertainties_of(fitted, widened, set_up),
        residuals=residuals,
        notes=(*notes.fit_notes(fitted, terms), *forecast.notes()),
        warnings=tuple(notes.fit_warnings(fitted, model)),
        sine_gain=values.get("sine_gain", 1.0),
        terms=terms,
        input_range=(float(residuals.input[used].min()), float(residuals.input[used].max())),
        bandwidth=set_up.bandwidth,
        covariance=replace(covariance, worst=forecast.worst_error),
        undetermined=fitted.undetermined,
        expected_snr=forecast.full_db,
        term_keys=shareable_keys(fitted.estimate.free),
    )


def _residuals(fitted: FittedCircuit, origin: float) -> Residuals:
    problem, local = fitted.problem, fitted.local
    equations = local.noise.equations
    # A generator's measurements each begin their time anew, so they are laid end to end.
    time = problem.rows.middle + origin
    for rows in problem.filled_slices:
        if rows.start:
            time[rows] += max(time[rows.start - 1] - time[rows.start], 0)
    return Residuals(
        time,
        input=problem.inputs(fitted.values),
        rate=1 / equations.rows.length,
        error=local.raw_error / equations.gain,
        used=local.noise.used,
    )
