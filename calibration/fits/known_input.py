"""The fit to a known input, be it a recorded waveform or a generator's levels and tones.

`fit_circuit` goes through these stages, all but the last on a few thousand intervals:

1. The keys that enter linearly are solved for outright, so their nominal values do not matter.
2. Gauss-Newton steps follow. At each one the terms are chosen anew from the linearised problem,
   all but the `LATE_TERMS`.
3. What no linear step can reach is tried from a start of its own: a pole, and a richer kind,
   which is one that extends the textbook's, as the second-order ASDM does.
4. The best of these goes on with all the terms. A chip's channel then takes on the terms that the
   channels share, and keeps a further term only if it clearly needs it.
5. The chosen model is fitted to all the intervals. Keys that stay vague keep their nominal value.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calibration.fits.circuit import FittedCircuit
from calibration.fits.set_up import SetUp
from calibration.solver import parameters
from calibration.solver.intervals import MAX_USUAL_RATIO
from calibration.solver.least_squares import Posterior, all_free, minimise
from calibration.solver.parameters import LINEAR_UNITS, Unknown, Values, keys_with_unit
from calibration.solver.problem import LocalProblem, Problem
from calibration.solver.search import Model, Search, terms_in
from calibration.solver.terms import LATE_TERMS, forms_of, term_priors
from firmware_interface.model import Encoder
from firmware_interface.model.encoders import KINDS

_MAX_SEARCH_STEPS = 14
_MAX_FINAL_STEPS = 10
_MIN_COST_GAIN = 20.0  # χ² by which another start must win, since it leaves out other intervals
# What a richer model must gain within the band. Above the band, one may gain on the flaws of a
# reference or by a better fit to the noise, which is of no use in decoding.
_MIN_GAIN_DB = 0.15
_FIRST_POLE_TAU = 0.3  # intervals, to start from; at zero a pole is no different from a delay
_FIRST_ADDED_TAU = 1.5  # intervals, to start from for the time constant that a richer kind adds
# Of the swing. An input whose middle is nearer than this to the chip's centre, or to 0 V, has its
# terms expanded about that.
_NEAR_CENTRE = 0.2
# Of the leak's scale. A short stretch that leaves it less certain than this does not move it.
_MAX_TRACKED_LEAK_ERROR = 0.03 * parameters.VAGUE_SHARE_OF_SCALE


def fit_circuit(
    textbook: Encoder, nominal: Encoder, set_up: SetUp, model: str, report_step: Callable[[], None]
) -> FittedCircuit:
    """Fit a circuit, and choose its terms if ``model`` is ``auto``.

    Args:
        textbook: The textbook circuit to start from, with the right sign.
        nominal: The user's circuit. If its kind extends the textbook's, that kind is fitted.
        set_up: The measurements.
        model: ``auto`` or ``plain``.
        report_step: Called at each step, to show progress.
    """
    fitter = _Fitter(replace(set_up, shared_keys=None).thinned(), model == "auto", report_step)
    first_fit = fitter.from_scratch(textbook)
    best = _best_of_starts(fitter, first_fit, textbook, nominal)
    # Each start has a problem of its own, which the later searches keep.
    gain_db = 0.0 if best.problem is first_fit.problem else best.gain_over(first_fit)
    if set_up.shared_keys is not None:
        if "input_tau" in set_up.shared_keys and not best.has_pole and not best.encoder.extends:
            best = fitter.from_scratch(textbook, with_pole=True)
        best = replace(fitter, set_up=set_up.thinned()).search_on(best)
    best = replace(fitter, set_up=set_up).on_all_intervals(best)
    return replace(_without_vague_keys(best), gain_db=gain_db)


def fit_textbook(encoder: Encoder, set_up: SetUp, report_step: Callable[[], None]) -> FittedCircuit:
    """Make a quick fit with no terms, which is enough to place the input in time."""
    return _Fitter(set_up.thinned(), False, report_step).from_scratch(encoder)


def fit_threshold_and_leak(encoder: Encoder, set_up: SetUp) -> tuple[float, float]:
    """Return the threshold and the leak at the intervals' time zero, with all other keys fixed.

    The threshold's drift over the stretch is fitted too, or some of it would pass for a leak.
    """
    # The drift counts from the stretch's first event, which lies this far before time zero.
    origin = -min(float(measurement.intervals.start[0]) for measurement in set_up.measurements)
    problem = Problem(
        encoder, set_up.measurements, set_up.bandwidth, origin, set_up.expected, lambda: None
    )
    priors = _circuit_priors(problem, parameters.values_of(encoder, problem.interval))
    charges = problem.charge_names if encoder.input_corner else []
    unknowns = {name: priors[name] for name in ("threshold", "leak", "drift", *charges)}
    start = set_up.expected | {name: unknown.expected for name, unknown in unknowns.items()}

    def choose(local: LocalProblem) -> Posterior:
        estimate = local.estimate(all_free(unknowns))
        if estimate.uncertainty["leak"] > _MAX_TRACKED_LEAK_ERROR * unknowns["leak"].scale:
            return local.estimate(all_free(name for name in unknowns if name != "leak"))
        return estimate

    local, _ = minimise(partial(problem.linearised, unknowns), start, choose, _MAX_FINAL_STEPS)
    return local.values["threshold"] * (1 + local.values["drift"] * origin), local.values["leak"]


def _best_of_starts(
    fitter: _Fitter, first_fit: FittedCircuit, textbook: Encoder, nominal: Encoder
) -> FittedCircuit:
    """Try a richer kind and a pole against the first fit. Return the winner, with all terms."""
    row_count = len(first_fit.local.error)
    may_have_pole = fitter.with_terms and _suggests_a_pole(first_fit)

    def better_of(incumbent: FittedCircuit, challenger: FittedCircuit) -> FittedCircuit:
        is_likelier = challenger.cost(row_count) < incumbent.cost(row_count) - _MIN_COST_GAIN
        if is_likelier and challenger.gain_over(incumbent) > _MIN_GAIN_DB:
            return challenger
        return incumbent

    best = first_fit
    for kind in KINDS.values():
        if kind.extends != textbook.kind:
            continue
        if isinstance(nominal, kind):
            best = fitter.as_richer_kind(first_fit, kind)
        elif fitter.with_terms and first_fit.leftover.unexplained:
            best = better_of(best, fitter.as_richer_kind(first_fit, kind))
    if nominal.extends:  # the user has named the kind
        return fitter.with_late_terms(best)
    if may_have_pole and (best is first_fit or not best.leftover.is_mostly_noise):
        best = better_of(best, fitter.from_scratch(textbook, with_pole=True))

    complete = fitter.with_late_terms(best)
    # The start that won may only have stood in for the terms that came later.
    is_in_doubt = complete.model != best.model or not complete.leftover.is_mostly_noise
    if best is not first_fit and is_in_doubt:
        return better_of(fitter.with_late_terms(first_fit), complete)
    return complete


@dataclass(frozen=True)
class _Fitter:
    """The stages of a fit to one set-up. Without ``with_terms``, no search adds a term."""

    set_up: SetUp
    with_terms: bool
    report_step: Callable[[], None]

    def from_scratch(self, encoder: Encoder, with_pole: bool = False) -> FittedCircuit:
        """Fit from the nominal values, with all but the late terms."""
        problem = self._problem(encoder)
        problem.encoder = replace(encoder, input_centre=self._centre(problem))
        nominal = parameters.values_of(encoder, problem.interval)
        # A nominal time that is far too long would leave nothing of the shorter intervals.
        max_time = float(np.quantile(problem.rows.length, 0.1)) / 2
        nominal |= {key: min(nominal[key], max_time) for key in keys_with_unit(encoder, "s")}
        start = _with_linear_keys_solved(problem, nominal | self._first_guesses(problem, with_pole))
        nominal |= {key: start[key] for key in keys_with_unit(encoder, *LINEAR_UNITS)}
        unknowns = self._priors(problem, nominal)
        return self._search(problem, unknowns, start, with_pole, postponed=LATE_TERMS)

    def as_richer_kind(self, simpler: FittedCircuit, kind: type[Encoder]) -> FittedCircuit:
        """Fit a kind that extends the one which has been fitted, starting from that fit."""
        interval = simpler.problem.interval
        encoder = parameters.as_kind(simpler.encoder, kind, _FIRST_ADDED_TAU * interval)
        encoder = replace(encoder, input_corner=self.set_up.corner)
        start = parameters.values_of(encoder, interval)
        # The simpler kind's delays and rests have stood in for what it lacks, so they start anew.
        for key in keys_with_unit(encoder, "s"):
            if not kind.schema()[key].required:
                start[key] = 0.0
        start |= {name: simpler.values[name] for name in self.set_up.unknowns}
        problem = self._problem(encoder)
        start = _with_linear_keys_solved(problem, start)
        return self._search(problem, self._priors(problem, start), start, with_pole=False)

    def search_on(self, fitted: FittedCircuit) -> FittedCircuit:
        """Go on from a solution, among all the terms that this set-up allows."""
        unknowns = fitted.local.unknowns
        return self._search(fitted.problem, unknowns, fitted.values, fitted.has_pole, fitted.model)

    def with_late_terms(self, fitted: FittedCircuit) -> FittedCircuit:
        """Let the late terms join the search, and keep the result if it is better or simpler."""
        forms = forms_of(fitted.problem, fitted.local.unknowns, self.set_up.barred_terms)
        fitted = replace(fitted, forms=forms, search=fitted.search.with_forms(forms))
        if not self.with_terms or fitted.search.best(fitted.model) == fitted.model:
            return fitted
        other = self.search_on(fitted)
        is_simpler = len(other.estimate.free) <= len(fitted.estimate.free)
        return other if other.gain_over(fitted) > _MIN_GAIN_DB or is_simpler else fitted

    def on_all_intervals(self, fitted: FittedCircuit) -> FittedCircuit:
        """Go on from a solution for a thinned set-up, with all the intervals of this one."""
        problem = self._problem(fitted.problem.encoder)
        has_capacitor = "input_corner" in fitted.estimate.free
        if has_capacitor:  # behind it the input rests at its mean, and is decoded about that
            centre = _rounded(problem.mean_input, problem.swing / 100)
            problem.encoder = replace(problem.encoder, input_centre=centre)
        elif len(problem.rows) <= len(fitted.problem.rows):
            return fitted
        postponed = set(LATE_TERMS) - terms_in(fitted.model)
        fitted = self._search(
            problem, fitted.local.unknowns, fitted.values, fitted.has_pole, fitted.model, postponed
        )
        return self.with_late_terms(fitted)

    def _problem(self, encoder: Encoder) -> Problem:
        set_up = self.set_up
        return Problem(
            encoder,
            set_up.measurements,
            set_up.bandwidth,
            set_up.origin,
            set_up.expected,
            self.report_step,
        )

    def _centre(self, problem: Problem) -> float:
        """Return the volts about which to expand the terms: about the middle of the input."""
        middle = (problem.low + problem.high) / 2
        for preferred in self.set_up.centre, 0.0:
            if abs(middle - preferred) <= _NEAR_CENTRE * problem.swing:
                return preferred
        return _rounded(middle, problem.swing)

    def _first_guesses(self, problem: Problem, with_pole: bool) -> Values:
        """Return starting values for the set-up's unknowns, the delay and the filters."""
        set_up = self.set_up
        guesses = set_up.expected
        tau = 0.0
        if with_pole:  # a pole delays by about its time constant, which the other delays give up
            tau = max(_FIRST_POLE_TAU * problem.interval, set_up.lag)
            guesses["input_tau"] = tau
            for name in set_up.free_shifts:
                guesses[name] -= tau
        if self.with_terms and set_up.shares_a_clock and "latency" in problem.encoder.schema():
            guesses["latency"] = set_up.lag - tau
        if set_up.corner:  # each DC level has died away before its measurement begins
            for charge, measurement in zip(problem.charge_names, set_up.measurements, strict=True):
                guesses[charge] = problem.mean_input - measurement.stimulus.level
            guesses["input_corner"] = set_up.corner
        return guesses

    def _priors(self, problem: Problem, nominal: Values) -> dict[str, Unknown]:
        return {**_circuit_priors(problem, nominal, self.set_up.lag), **self.set_up.unknowns}

    def _search(
        self,
        problem: Problem,
        unknowns: Mapping[str, Unknown],
        start: Values,
        with_pole: bool,
        model: Model = frozenset(),
        postponed: Collection[str] = (),
    ) -> FittedCircuit:
        """Minimise from ``start`` and ``model``, choosing the terms anew at each step."""
        set_up, encoder = self.set_up, problem.encoder
        forms = forms_of(problem, unknowns, (*set_up.barred_terms, *postponed))
        always_free = list(encoder.fitted)
        always_free += [name for name in set_up.unknowns if name not in set_up.held]
        if with_pole:
            always_free.append("input_tau")
        if set_up.corner:
            always_free.append("input_corner")
        common_delay_is_hidden = bool(encoder.edge_delays) and not set_up.shares_a_clock
        if common_delay_is_hidden:
            unknowns = parameters.with_common_delay_fixed(encoder, unknowns)
        searches: list[Search] = []

        def choose(local: LocalProblem) -> Posterior:
            nonlocal model
            free = all_free(always_free)
            if common_delay_is_hidden:  # hold the delay that the data show to be the shorter
                unbounded = local.estimate(all_free(always_free), bounded=False).values
                free.pop(min(encoder.edge_delays, key=lambda key: unbounded[key]), None)
            search = Search(local, free, forms, set_up.shared_keys)
            searches.append(search)
            if self.with_terms:
                model = search.best(model)
            return search.estimate(model)

        start = {name: start.get(name, unknown.expected) for name, unknown in unknowns.items()}
        linearise = partial(problem.linearised, unknowns)
        local, estimate = minimise(linearise, start, choose, _MAX_SEARCH_STEPS)
        return FittedCircuit(problem, local, estimate, searches[-1], model, forms)


def _circuit_priors(problem: Problem, nominal: Values, lag: float = 0.0) -> dict[str, Unknown]:
    """Return the priors of the textbook's keys and of every term's."""
    encoder, interval = problem.encoder, problem.interval
    drive = parameters.drive_of(encoder, nominal, interval)
    return parameters.textbook_priors(encoder, nominal, interval) | term_priors(problem, drive, lag)


def _with_linear_keys_solved(problem: Problem, values: Values) -> Values:
    """Return the values with thresholds and levels that suit the input, faulty events aside."""
    encoder = problem.encoder
    keys = keys_with_unit(encoder, *LINEAR_UNITS)
    # A missed event doubles an interval, and would pull hardest of all.
    is_usual = problem.rows.length < MAX_USUAL_RATIO * np.quantile(problem.rows.length, 0.9)
    values = dict(values)
    for _ in range(2):  # the nominal unit may be so far off that one solution has few digits
        equations = problem.equations(values)
        columns = np.column_stack([equations.by_key(key) for key in keys])
        norms = np.linalg.norm(columns, axis=0) + 1e-300
        weights = is_usual.astype(np.float64)
        for _ in range(5):  # solve again and again, with less weight on the largest errors
            weighted = columns / norms * weights[:, None]
            step = np.linalg.lstsq(weighted, -equations.error * weights, rcond=1e-9)[0] / norms
            error_size = np.abs(equations.error + columns @ step)
            knee = float(np.quantile(error_size, 0.7)) + 1e-300
            weights = is_usual * knee / np.maximum(error_size, knee)
        for key, change in zip(keys, step.tolist(), strict=True):
            solved = values[key] + change
            if encoder.schema()[key].sign != "positive" or not solved <= 0:
                values[key] = solved
            elif solved < 0:  # it cannot be negative, so start from a small positive value
                values[key] = -solved / 10
    return values


def _without_vague_keys(fitted: FittedCircuit) -> FittedCircuit:
    """Return the fit with each undetermined textbook key back at its nominal value.

    They are given up one by one, the least important first, since each that goes sharpens the rest.
    The first key is always fitted.
    """
    local = fitted.local
    free = dict(fitted.estimate.free)
    undetermined = []
    while True:
        estimate = local.estimate(free)
        vague = [
            key
            for key in fitted.problem.encoder.fitted[1:]
            if key in free
            and local.unknowns[key].is_undetermined(estimate.values[key], estimate.uncertainty[key])
        ]
        if not vague:
            break
        undetermined.append(vague[-1])
        del free[vague[-1]]

    held = {name: prior.expected for name, prior in local.unknowns.items() if name not in free}
    if any(local.values[name] != value for name, value in held.items()):
        start = min(local.values | held, estimate.values, key=partial(_error_norm, local))
        linearise = partial(fitted.problem.linearised, local.unknowns)
        local, estimate = minimise(
            linearise, start, lambda near: near.estimate(free), _MAX_FINAL_STEPS
        )
    return replace(fitted, local=local, estimate=estimate, undetermined=tuple(undetermined))


def _error_norm(local: LocalProblem, values: Values) -> float:
    norm = float(np.linalg.norm(local.errors_at(values)))
    return norm if math.isfinite(norm) else math.inf


def _suggests_a_pole(fitted: FittedCircuit) -> bool:
    """Tell whether the input's second derivative helps, by which a pole differs from a delay."""
    if "input_tau" not in fitted.local.unknowns:
        return False
    wider = {**fitted.estimate.free, "latency": 1.0, "response2": 1.0}
    without_curve = {name: share for name, share in wider.items() if not name.startswith("curve")}
    best_cost = min(fitted.local.estimate(free).cost for free in (wider, without_curve))
    return best_cost < fitted.estimate.cost


def _rounded(volts: float, swing: float) -> float:
    """Return a level with no digits that are lost in a signal of this size."""
    return round(volts, 2 - math.floor(math.log10(swing)))
