"""From a solution to a `Fit`: the circuit, its uncertainties and covariance, and all in words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calibration.fits.known import FittedCircuit
from calibration.fits.outlook import Outlook
from calibration.fits.set_up import SetUp
from calibration.result import Fit, Residuals, Term
from calibration.solver.least_squares import Linearised, freely
from calibration.solver.misfit import InBand, Leftover
from calibration.solver.parameters import Values, listed, undetermined_notes, with_values
from calibration.solver.terms import STRETCH, Search, shareable
from firmware_interface.model import Encoder, Floats, format_si
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.encoders import terms
from firmware_interface.model.encoders.key import COUPLING
from firmware_interface.model.equations import FURTHER_DERIVATIVES, FURTHER_POWERS

_POLYNOMIALS_REACH = 0.15  # of the swing beyond the range, where a tangent would already be worse
_EXCESS_DB = 4.0  # over the noise within the band, from which a misfit gets a warning
_NEGLIGIBLE = 5e-5  # of the swing: a misfit of under about 80 dB gets none
_NOISY = 0.05  # of the swing: an error within the band that gets one whatever its cause
_MANY_FAULTY = 0.3  # of the intervals
_STAND_IN_DB = 1.0  # that another term may lose in a term's place


def fit_of(solution: FittedCircuit, set_up: SetUp, model: str) -> Fit:
    """Return what a solution says about the circuit, and how far that can be trusted."""
    problem, local, values = solution.problem, solution.local, solution.values
    equations, used = local.noise.equations, local.noise.used
    misfit = solution.misfit
    widened = local.weighted(misfit.widening**-0.5)
    seen = float(equations.seen[used].min()), float(equations.seen[used].max())
    inputs = problem.inputs(values)
    encoder = circuit_of(solution, values)
    covariance = _covariance(solution, widened, set_up, misfit, seen)
    outlook = Outlook.of(encoder, covariance, problem.rows[used], problem.band, misfit.error)

    found = tuple(_terms(solution, seen))
    time = problem.rows.middle + set_up.origin
    for before, part in zip(problem.parts, problem.parts[1:], strict=False):
        if before.stop and part.stop > part.start:
            time[part] += max(time[before.stop - 1] - time[part.start], 0)
    volts = local.unweighted / equations.gain
    notes = [
        *(f"Its {name} is {word}.".replace("_", " ") for name, word in encoder.words.items()),
        *_summary(solution, misfit),
        *(f"{t.text[0].upper()}{t.text[1:]}, worth {t.worth_db:.2g} dB." for t in found),
        *_stand_ins(found),
        *undetermined_notes(encoder, reversed(solution.undetermined)),
        *outlook.notes(misfit.error),
    ]
    return Fit(
        encoder,
        values["clock_ppm"],
        _uncertainties(solution, widened, set_up),
        Residuals(time, inputs, 1 / equations.rows.length, volts, used),
        tuple(notes),
        tuple(_warnings(solution, misfit, model)),
        sine_gain=values.get("sine_gain", 1.0),
        terms=found,
        input_range=(float(inputs[used].min()), float(inputs[used].max())),
        bandwidth=set_up.band,
        covariance=replace(covariance, worst=outlook.worst),
        undetermined=solution.undetermined,
        expected_snr=outlook.full_db,
        term_keys=shareable(solution.estimate.free),
    )


def circuit_of(solution: FittedCircuit, values: Values) -> Encoder:
    """Return the circuit with these values, and with the limits of its polynomials and drift."""
    problem, noise = solution.problem, solution.local.noise
    encoder, limits = with_values(problem.encoder, values), {}
    if encoder.bend:
        seen = noise.equations.seen[noise.used]
        reach = _POLYNOMIALS_REACH * problem.swing
        digits = 3 - math.floor(math.log10(problem.swing))
        limits["curve_low"] = round(float(seen.min()) - reach, digits)
        limits["curve_high"] = round(float(seen.max()) + reach, digits)
    if terms.DRIFT in encoder.terms:
        limits["drift_until"] = float(f"{problem.rows.origin + problem.rows.time.max():.3g}")
    return with_values(encoder, limits)


def _covariance(
    solution: FittedCircuit,
    widened: Linearised,
    set_up: SetUp,
    misfit: Leftover,
    seen: tuple[float, float],
) -> Covariance:
    """Return the error of the chosen values, if every term that could be there is free."""
    chosen, schema = solution.estimate.free, solution.problem.encoder.schema()
    # These two count from time zero, which may lie far from the record. They count only if found.
    unfound = {terms.DRIFT, STRETCH} - dict(solution.model).keys()
    possible = [
        key for term, forms in solution.forms.items() if term not in unfound for key in forms[-1]
    ]
    further = [*FURTHER_POWERS, *FURTHER_DERIVATIVES]
    free = [*solution.problem.encoder.fitted, *chosen, *possible, *further, *set_up.held]
    exact = solution.problem.by_further_filters(solution.local)
    if "input_corner" in possible and "input_corner" not in chosen:
        exact["input_corner"] = solution.problem.by_unseen_corner(solution.local)
    columns: dict[str, Floats | float] = {k: c / misfit.widening**0.5 for k, c in exact.items()}
    if set_up.shifts and "latency" in schema:
        # Where the input lies in time is then a matter of definition, and no error of the profile.
        free.append("latency")
        columns |= dict.fromkeys(set_up.shifts, 0.0)
    widened = widened.with_columns(columns)
    free = [name for name in dict.fromkeys(free) if name in widened.unknowns]
    keys = [name for name in free if name in schema or name in further]
    rows = widened.spread(solution.values, freely(free), keys)
    unexplained = float(f"{misfit.peak:.3g}")
    return Covariance.of(keys, rows, unexplained=unexplained, input_range=seen)


def _uncertainties(solution: FittedCircuit, widened: Linearised, set_up: SetUp) -> Values:
    """Return each fitted key's standard error under the least favourable of the rival models."""
    free, values = solution.estimate.free, solution.values
    circuit = solution.problem.encoder.fitted
    always = [name for name in free if name in circuit or name in set_up.unknowns]
    always += [*solution.undetermined, *set_up.held]
    always += ["input_tau"] * ("input_tau" in free) + ["input_corner"] * bool(set_up.corner)
    search = Search(widened, freely(always), solution.forms, set_up.shared_keys)
    search.best(solution.model)
    rivals = [search.estimate(solution.model), *search.rivals(solution.model)]

    def error_of(key: str) -> float:
        errors = (
            math.hypot(rival.uncertainty[key], rival.values[key] - values[key])
            for rival in rivals
            if key in rival.free
        )
        return max(errors)

    schema = solution.problem.encoder.schema()
    return {key: error_of(key) for key in free if key in schema or key == "clock_ppm"}


def _summary(solution: FittedCircuit, misfit: Leftover) -> Iterator[str]:
    local, used = solution.local, solution.local.noise.used
    cause = "That is noise, with no pattern in it."
    if misfit.unexplained:
        what = "follows the input" if misfit.pattern >= misfit.unexplained else "is above the noise"
        cause = f"Of that, {_volts(misfit.unexplained)} {what}, and goes into every error bar."
    yield (
        f"The fit rests on {np.count_nonzero(used):,} intervals, and leaves {_volts(misfit.error)} "
        f"rms within the band. {cause}"
    )
    if local.faulty.any():
        yield f"Left out: {np.count_nonzero(local.faulty):,} intervals at missed or doubled events."
    if stretch := solution.values.get("stretch_ppm"):
        way = "fast" if stretch > 0 else "slow"
        yield (
            f"The input's time axis runs {abs(stretch):.3g} ppm {way} against the board's. "
            "That is allowed for, and the board's clock is taken to be right."
        )


def _warnings(solution: FittedCircuit, misfit: Leftover, model: str) -> Iterator[str]:
    swing = solution.problem.swing
    noise = math.sqrt(max(misfit.error**2 - misfit.unexplained**2, 0.0))
    leaves = f"The model leaves {_volts(misfit.error)} rms within the band"
    if misfit.error > 10 ** (_EXCESS_DB / 20) * noise and misfit.unexplained > _NEGLIGIBLE * swing:
        if misfit.pattern > misfit.unexplained / 2:
            advice = "Try --model auto." if model == "plain" else "The error bars include it."
            yield (
                f"{leaves}, most of which follows the input. "
                f"The circuit does something that the model lacks. {advice}"
            )
        else:
            yield (
                f"{leaves}, most of which neither follows the input nor is the events' noise. Look "
                "for hum or crosstalk on the board or on the recorded input. The error bars "
                "include it."
            )
    elif misfit.error > _NOISY * swing:
        yield (
            f"{leaves}, of an input that swings by ±{_volts(swing)}. Its values are rough. "
            "Use a larger input, and check the input's recording and the board's supply."
        )
    if (share := float(solution.local.faulty.mean())) > _MANY_FAULTY:
        yield (
            f"{100 * share:.0f} % of the intervals are at missed or doubled events. "
            "Check the comparator's hysteresis and its wire."
        )


def _terms(solution: FittedCircuit, seen: tuple[float, float]) -> Iterator[Term]:
    """Yield each term with what it is worth, as the linearised problem foresees that."""
    local, free, circuit = solution.local, solution.estimate.free, solution.encoder
    in_band, schema = InBand(solution.problem, local), circuit.schema()

    def loss_db(values: Values) -> float:
        power = in_band.power(local.predicted(values)) / in_band.power(local.error)
        return max(10 * math.log10(power), 0.0)

    if circuit.extends:
        yield Term(circuit.kind, f"the circuit is {circuit.description}", solution.gain_db)
    for term in dict.fromkeys(schema[key].term for key in free if key in schema):
        if not term:
            continue
        keys = [key for key in free if key in schema and schema[key].term == term]
        without = local.estimate({key: share for key, share in free.items() if key not in keys})
        worth, stand_in = loss_db(without.values), None
        if term in dict(solution.model):
            other = solution.search.instead_of(solution.model, term)
            if loss_db(solution.search.estimate(other).values) < min(_STAND_IN_DB, worth / 3):
                stand_in = min(dict(other - solution.model).keys() - {STRETCH}, default=None)
        volts = np.linspace(*seen, 65)
        yield Term(term, _described(circuit, term, keys, volts, solution), worth, stand_in)


def _described(
    circuit: Encoder, term: str, keys: list[str], x: Floats, solution: FittedCircuit
) -> str:
    values, interval = [solution.values[key] for key in keys], solution.problem.interval
    first, threshold = values[0], circuit.drive(interval) * interval
    if term == terms.CURVE:
        bent = circuit.bent(x)
        line = np.polynomial.Polynomial.fit(x, bent, 1)(x)
        return f"the input curve bends by {_percent(np.ptp(bent - line) / np.ptp(line))}"
    if term in terms.BENDS:
        moves = np.polynomial.Polynomial([0, *values])(x - circuit.input_centre)
        share = _percent(np.ptp(moves) / threshold)
        if term == terms.SLOPE:
            return f"the threshold moves by {share} with the ramp's slope"
        return f"the reset leaves {share} of a threshold more at one end of the range"
    if term == terms.LATENCY:
        text = f"the events are {format_si(abs(first), 's', 3)} {'late' if first > 0 else 'early'}"
        truncates = -0.8 < first / solution.problem.tick < -0.2
        return text + ", as from a counter that truncates" * truncates
    if term == terms.POLE:
        return f"the input has a pole at {format_si(1 / (2 * np.pi * (first or 1e-12)), 'Hz', 3)}"
    if term == COUPLING:
        return f"a coupling capacitor blocks what lies below {format_si(first, 'Hz', 3)}"
    if term == terms.MEMORY:
        share = _percent(abs(first) * interval / threshold)
        return f"the threshold remembers the last interval, by {share}"
    return f"the threshold drifts by {_percent(first)} a second"


def _stand_ins(found: tuple[Term, ...]) -> Iterator[str]:
    if swaps := [f"{term.name} (by {term.stand_in})" for term in found if term.stand_in]:
        yield (
            f"Terms can stand in for one another here: {listed(swaps)} could be replaced. "
            "These values need not be the circuit's parts."
        )


def _volts(volts: float) -> str:
    return format_si(volts, "V", 2)


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"
