"""How far the values of a fit to a known input may be off: its covariance and its uncertainties.

This is where a reconstruction's ``sigma`` gets the calibration's share:

1. The fit ends with the Jacobian ``J`` of its errors, whitened by the noise that they show
   (`calibration.solver.noise`), and with a prior on every key (`calibration.solver.terms`).
2. If it leaves more than noise, ``J`` is scaled down by the root of `Leftover.variance_factor`,
   since an error of the model does not average out.
3. `covariance_of` then frees every term that could be there, chosen or not, and a few that no key
   stands for. The covariance of that wider estimate is ``(Jᵀ J + diag(1 / width²))⁻¹``. So what the
   stimulus has ruled out is small in it, and what it could not show keeps its prior's width.
4. The values are those of the simplest model, so their distance from the wider estimate is added,
   as a bias (`Linearised.error_factor`).
5. The profile stores the result as a `Covariance`: a triangular factor, the volts that were left
   unexplained, and the range of input that was seen.
6. In decoding, `firmware_interface.model.propagation` takes the same derivatives for the new
   events and their signal, and multiplies them by that factor.
   `station.reconstruction.calibration_error` adds the unexplained volts, and an error that grows
   beyond the calibrated range. The sum joins the noise's share in ``sigma``.

The ``±`` beside each key in the table is another figure, from `uncertainties_of`. It covers only
the models that fit about as well as the chosen one, and ``sigma`` does not use it.

A table and a blind fit make their covariances themselves, in `table` and `blind`.
"""

from __future__ import annotations

import math

from calibration.fits.circuit import FittedCircuit
from calibration.fits.set_up import SetUp
from calibration.solver.least_squares import Linearised, all_free
from calibration.solver.parameters import Values
from calibration.solver.search import Search, terms_in
from calibration.solver.terms import STRETCH
from firmware_interface.model import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders import terms
from firmware_interface.model.equations import FURTHER_DERIVATIVES, FURTHER_POWERS
from firmware_interface.model.units import round_to_digits


def widened_problem(fitted: FittedCircuit) -> Linearised:
    """Return the linearised problem, weighted down as far as the fit leaves more than noise."""
    return fitted.local.weighted(fitted.leftover.variance_factor**-0.5)


def covariance_of(fitted: FittedCircuit, widened: Linearised, set_up: SetUp) -> Covariance:
    """Return the joint error of the fitted values, given every term that could be there."""
    problem, chosen = fitted.problem, fitted.estimate.free
    schema = problem.encoder.schema()
    # These two count from time zero, which may lie far from the record. They count only if found.
    ignored_terms = {terms.DRIFT, STRETCH} - terms_in(fitted.model)
    possible: list[str] = []
    for term, forms in fitted.forms.items():
        if term not in ignored_terms:
            possible += forms[-1]  # the fullest form has all of the term's keys
    keyless = [*FURTHER_POWERS, *FURTHER_DERIVATIVES]
    free = [*problem.encoder.fitted, *chosen, *possible, *keyless, *set_up.held]

    exact_columns = problem.further_filter_columns(fitted.local)
    if "input_corner" in possible and "input_corner" not in chosen:
        exact_columns["input_corner"] = problem.absent_capacitor_column(fitted.local)
    widening = fitted.leftover.variance_factor**0.5
    columns: dict[str, Floats | float] = {
        name: column / widening for name, column in exact_columns.items()
    }
    if set_up.free_shifts and "latency" in schema:
        # Where the input lies in time is then a matter of definition, and no error of the profile.
        # So the shifts count as exact, and the latency takes up what other keys would move.
        free.append("latency")
        columns |= dict.fromkeys(set_up.free_shifts, 0.0)
    widened = widened.with_columns(columns)

    # The set-up's unknowns are free too, so their doubt spreads to the keys. Only keys are stored.
    free = [name for name in dict.fromkeys(free) if name in widened.unknowns]
    keys = [name for name in free if name in schema or name in keyless]
    factor = widened.error_factor(fitted.values, all_free(free), keys)
    unexplained = round_to_digits(fitted.leftover.unexplained_with_bursts, 3)
    return Covariance.of(keys, factor, unexplained=unexplained, input_range=fitted.seen_range)


def uncertainties_of(fitted: FittedCircuit, widened: Linearised, set_up: SetUp) -> Values:
    """Return each fitted key's standard error under the least favourable of the rival models."""
    encoder, free = fitted.problem.encoder, fitted.estimate.free
    always_free = [name for name in free if name in encoder.fitted or name in set_up.unknowns]
    always_free += [*fitted.undetermined, *set_up.held]
    if fitted.has_pole:
        always_free.append("input_tau")
    if set_up.corner:
        always_free.append("input_corner")
    search = Search(widened, all_free(always_free), fitted.forms, set_up.shared_keys)
    search.best(fitted.model)  # the rivals are among the models that this tries
    rivals = [search.estimate(fitted.model), *search.rivals(fitted.model)]

    def uncertainty_of(key: str) -> float:
        return max(
            math.hypot(rival.uncertainty[key], rival.values[key] - fitted.values[key])
            for rival in rivals
            if key in rival.free
        )

    schema = encoder.schema()
    return {key: uncertainty_of(key) for key in free if key in schema or key == "clock_ppm"}
