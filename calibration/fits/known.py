"""The fit to a known input, be it a recorded waveform or a generator's levels and tones.

1. The keys that enter linearly are solved for outright, so their nominal values do not matter.
2. At each further step the input stage's terms are chosen anew, from the linearised problem.
3. What no linear step can reach is tried from a start of its own: a pole, and a richer kind.
4. The best of these goes on with all the terms. One of a chip's channels then takes on the terms
   that they share, and keeps of its own only those that it clearly needs.
5. It is settled on all the intervals. Keys that stay vague keep their nominal value.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibration.fits.set_up import SetUp, thinned, with_linear_keys_solved
from calibration.solver import parameters
from calibration.solver.least_squares import Posterior, freely, minimise
from calibration.solver.misfit import Leftover
from calibration.solver.parameters import LINEAR, Unknown, Values, keys_in, with_values
from calibration.solver.problem import Local, Problem, charge_of
from calibration.solver.terms import Forms, Model, Search, forms_of, priors
from firmware_interface.model import Encoder
from firmware_interface.model.encoders import KINDS, terms
from firmware_interface.support.errors import InputError, suggestion
from firmware_interface.support.progress import Progress

MODELS = ("auto", "plain")

_SEARCH_STEPS, _SETTLING_STEPS = 14, 10
_ANOTHER_START = 20.0  # χ² by which it must win, since it also leaves out other intervals
_LEAST_TAU = 0.3  # of an interval, to start from: at zero a pole is no different from a delay
_SECOND_TAU = 1.5  # intervals, for the key that a richer kind adds
# Together these can nearly cancel, or mimic a pole. Far from the truth they lead a fit astray.
_AT_THE_ENDS = (terms.SLOPE, terms.RESET, terms.MEMORY, terms.DRIFT)
# What a richer model must gain within the band. Above it, one may gain on the flaws of a reference
# or by a better fit to the noise, which is of no use in decoding.
_LEAST_WORTH_DB = 0.15
_NEAR = 0.2  # of the swing: a middle that is nearer to 0 V, or to the chip's, is taken to be there


@dataclass(frozen=True, eq=False)
class FittedCircuit:
    """A circuit that has been fitted.

    Attributes:
        search: The models of ``local``, of which ``model`` was chosen.
        forms: The terms that could be there, whether or not they were allowed.
        undetermined: Keys that the data say too little about, and that are therefore not free.
        gain_db: How much less it leaves within the band than the fit that it has beaten.
    """

    problem: Problem
    local: Local
    estimate: Posterior
    search: Search
    model: Model
    forms: Forms
    undetermined: tuple[str, ...] = ()
    gain_db: float = 0.0

    @property
    def values(self) -> Values:
        return self.local.values

    @property
    def encoder(self) -> Encoder:
        return with_values(self.problem.encoder, self.values)

    @cached_property
    def misfit(self) -> Leftover:
        """Return what is left within the band."""
        free = [name in self.estimate.free for name in self.local.unknowns]
        return Leftover.of(self.problem, self.local, self.local.jacobian[:, free])

    def gain_over(self, other: FittedCircuit) -> float:
        """Return by how many dB this leaves less within the band."""
        return 20 * math.log10(other.misfit.error / self.misfit.error)

    def cost(self, rows: int) -> float:
        """Return the cost as if so many rows were used, which compares it with other starts."""
        error = self.local.error
        of_the_data = (float(error @ error) + self.local.noise.log_volume) * rows / len(error)
        of_the_model = self.search.cost(self.model) - self.estimate.misfit
        return of_the_data + of_the_model + self.local.surprise(self.estimate.free)


def require_model(model: str) -> None:
    if model not in MODELS:
        raise InputError(f"The model {model!r} is unknown. {suggestion(str(model), MODELS)}")


def step_reporter(progress: Progress) -> Callable[[], None]:
    """Return progress for a fit, whose number of steps is not known ahead."""
    steps = itertools.count()
    return lambda: progress(1 - 0.95 ** next(steps), "Fitting")


def solve(
    encoder: Encoder, wanted: Encoder, set_up: SetUp, model: str, report_step: Callable[[], None]
) -> FittedCircuit:
    """Fit the textbook's ``encoder``, with terms if ``model`` allows them.

    If the kind of the nominal circuit, ``wanted``, extends the textbook's, that kind is fitted.
    """
    fitter = _Fitter(thinned(replace(set_up, shared_keys=None)), model == "auto", report_step)
    best = first = fitter.from_scratch(encoder)
    rows, suspect = len(first.local.error), fitter.with_terms and _may_have_a_pole(first)

    def better(one: FittedCircuit, other: FittedCircuit) -> FittedCircuit:
        is_likelier = other.cost(rows) < one.cost(rows) - _ANOTHER_START
        return other if is_likelier and other.gain_over(one) > _LEAST_WORTH_DB else one

    for kind in KINDS.values():
        if kind.extends == encoder.kind and isinstance(wanted, kind):
            best = fitter.as_kind(first, kind)
        elif kind.extends == encoder.kind and fitter.with_terms and first.misfit.unexplained:
            best = better(best, fitter.as_kind(first, kind))
    if suspect and not wanted.extends and (best is first or not best.misfit.is_mostly_noise):
        best = better(best, fitter.from_scratch(encoder, with_pole=True))
    whole = fitter.with_all_terms(best)
    # The start that won may only have stood in for the terms that came later.
    is_in_doubt = whole.model != best.model or not whole.misfit.is_mostly_noise
    if best is not first and not wanted.extends and is_in_doubt:
        whole = better(fitter.with_all_terms(first), whole)
    best = first if whole.problem is first.problem else whole
    gain_db = 0.0 if best is first else best.gain_over(first)
    if set_up.shared_keys is not None:
        if "input_tau" in set_up.shared_keys and "input_tau" not in whole.estimate.free:
            whole = whole if whole.encoder.extends else fitter.from_scratch(encoder, with_pole=True)
        whole = replace(fitter, set_up=thinned(set_up)).as_one_of_a_chip(whole)
    return replace(replace(fitter, set_up=set_up).settled(whole), gain_db=gain_db)


def textbook_fit(encoder: Encoder, set_up: SetUp, report_step: Callable[[], None]) -> FittedCircuit:
    """Return a quick fit with no terms, which is enough to place the input in time."""
    return _Fitter(thinned(set_up), False, report_step).from_scratch(encoder)


def present_values(encoder: Encoder, set_up: SetUp) -> tuple[float, float]:
    """Return the threshold and the leak at the intervals' zero, with all other keys as they are.

    The threshold's drift meanwhile is fitted too, or some of it would pass for a leak.
    """
    since = -min(float(each.intervals.start[0]) for each in set_up.measurements)
    problem = Problem(
        encoder, set_up.measurements, set_up.band, since, set_up.expected, lambda: None
    )
    values = parameters.values_of(encoder, problem.interval)
    known = parameters.textbook_priors(encoder, values, problem.interval)
    known |= priors(problem, parameters.drive_of(encoder, values, problem.interval))
    charges = map(charge_of, range(len(set_up.measurements))) if encoder.input_corner else ()
    unknowns = {name: known[name] for name in ("threshold", "leak", "drift", *charges)}
    start = set_up.expected | {name: unknown.expected for name, unknown in unknowns.items()}

    def choose(local: Local) -> Posterior:
        estimate = local.estimate(freely(unknowns))
        if estimate.uncertainty["leak"] > 0.03 * parameters.VAGUE * unknowns["leak"].scale:
            return local.estimate(freely(name for name in unknowns if name != "leak"))
        return estimate

    found = minimise(lambda at: problem.linearised(unknowns, at), start, choose, _SETTLING_STEPS)
    values = found[0].values
    return values["threshold"] * (1 + values["drift"] * since), values["leak"]


@dataclass(frozen=True)
class _Fitter:
    set_up: SetUp
    with_terms: bool
    report_step: Callable[[], None]

    def from_scratch(self, encoder: Encoder, with_pole: bool = False) -> FittedCircuit:
        set_up = self.set_up
        problem = self._problem(encoder)
        middle = (problem.low + problem.high) / 2
        near = [c for c in (set_up.centre, 0.0) if abs(middle - c) <= _NEAR * problem.swing]
        centre = near[0] if near else _rounded(middle, problem.swing)
        problem.encoder = replace(encoder, input_centre=centre)

        start = parameters.values_of(encoder, problem.interval)
        # A nominal time that is far too long would leave nothing of the shorter intervals.
        longest = float(np.quantile(problem.rows.length, 0.1)) / 2
        start |= {key: min(start[key], longest) for key in keys_in(encoder, "s")}
        nominal = dict(start)
        start |= set_up.expected
        tau = max(_LEAST_TAU * problem.interval, set_up.lag) * with_pole
        if with_pole:
            start |= {"input_tau": tau} | {name: start[name] - tau for name in set_up.shifts}
        if self.with_terms and set_up.shares_a_clock and "latency" in encoder.schema():
            start["latency"] = set_up.lag - tau
        if set_up.corner:  # each level has died away already
            levels = (problem.mean - each.stimulus.level for each in set_up.measurements)
            start |= {charge_of(n): level for n, level in enumerate(levels)}
            start["input_corner"] = set_up.corner
        start = with_linear_keys_solved(problem, start)
        nominal |= {key: start[key] for key in keys_in(encoder, *LINEAR)}
        unknowns = self._unknowns(problem, nominal)
        return self._searched(problem, unknowns, start, with_pole, later=_AT_THE_ENDS)

    def with_all_terms(self, found: FittedCircuit) -> FittedCircuit:
        """Search on from a solution, with the terms that were left for later."""
        found = replace(
            found, forms=forms_of(found.problem, found.local.unknowns, self.set_up.barred)
        )
        search = found.search.with_forms(found.forms)
        found = replace(found, search=search)
        if not self.with_terms or search.best(found.model) == found.model:
            return found
        with_pole, unknowns = "input_tau" in found.estimate.free, dict(found.local.unknowns)
        richer = self._searched(found.problem, unknowns, found.values, with_pole, found.model)
        is_simpler = len(richer.estimate.free) <= len(found.estimate.free)
        return richer if richer.gain_over(found) > _LEAST_WORTH_DB or is_simpler else found

    def as_one_of_a_chip(self, found: FittedCircuit) -> FittedCircuit:
        """Search on from a solution, with the terms that the chip's channels share."""
        with_pole, unknowns = "input_tau" in found.estimate.free, dict(found.local.unknowns)
        return self._searched(found.problem, unknowns, found.values, with_pole, found.model)

    def as_kind(self, simpler: FittedCircuit, kind: type[Encoder]) -> FittedCircuit:
        interval = simpler.problem.interval
        encoder = parameters.as_kind(simpler.encoder, kind, _SECOND_TAU * interval)
        encoder = replace(encoder, input_corner=self.set_up.corner)
        start = parameters.values_of(encoder, interval)
        # The simpler kind's delays and rests have stood in for what it lacks.
        start |= {key: 0.0 for key in keys_in(encoder, "s") if not kind.schema()[key].required}
        start |= {name: simpler.values[name] for name in self.set_up.unknowns}
        problem = self._problem(encoder)
        start = with_linear_keys_solved(problem, start)
        return self._searched(problem, self._unknowns(problem, start), start, False)

    def settled(self, found: FittedCircuit) -> FittedCircuit:
        """Fit all the intervals with the chosen terms, and without the keys that stay vague."""
        problem, unknowns = self._problem(found.problem.encoder), dict(found.local.unknowns)
        start, with_pole = found.values, "input_tau" in found.estimate.free
        coupled = "input_corner" in found.estimate.free
        if coupled:  # the input rests at its mean behind the capacitor, and is decoded about that
            centre = _rounded(problem.mean, problem.swing / 100)
            problem.encoder = replace(problem.encoder, input_centre=centre)
        if coupled or len(problem.rows) > len(found.problem.rows):
            later = set(_AT_THE_ENDS) - dict(found.model).keys()
            found = self._searched(problem, unknowns, start, with_pole, found.model, later)
            found = self.with_all_terms(found)
        problem, local, free = found.problem, found.local, dict(found.estimate.free)
        circuit, undetermined = problem.encoder.fitted, []
        while True:
            estimate = local.estimate(free)
            values, errors = estimate.values, estimate.uncertainty
            vague = [
                key
                for key in circuit[1:]
                if key in free and local.unknowns[key].is_undetermined(values[key], errors[key])
            ]
            if not vague:
                break
            undetermined.append(vague[-1])
            del free[vague[-1]]

        held = {name: u.expected for name, u in local.unknowns.items() if name not in free}
        if any(local.values[name] != value for name, value in held.items()):
            unknowns = dict(local.unknowns)
            local, estimate = minimise(
                lambda at: problem.linearised(unknowns, at),
                min(local.values | held, estimate.values, key=lambda at: _size(local, at)),
                lambda near: near.estimate(free),
                _SETTLING_STEPS,
            )
        return replace(found, local=local, estimate=estimate, undetermined=tuple(undetermined))

    def _problem(self, encoder: Encoder) -> Problem:
        set_up = self.set_up
        return Problem(
            encoder,
            set_up.measurements,
            set_up.band,
            set_up.origin,
            set_up.expected,
            self.report_step,
        )

    def _unknowns(self, problem: Problem, nominal: Values) -> dict[str, Unknown]:
        encoder, interval = problem.encoder, problem.interval
        textbook = parameters.textbook_priors(encoder, nominal, interval)
        others = priors(problem, parameters.drive_of(encoder, nominal, interval), self.set_up.lag)
        return {**textbook, **others, **self.set_up.unknowns}

    def _searched(
        self,
        problem: Problem,
        unknowns: dict[str, Unknown],
        start: Values,
        with_pole: bool,
        model: Model = frozenset(),
        later: Collection[str] = (),
    ) -> FittedCircuit:
        set_up, encoder = self.set_up, problem.encoder
        forms = forms_of(problem, unknowns, (*set_up.barred, *later))
        always = [*encoder.fitted, *(name for name in set_up.unknowns if name not in set_up.held)]
        always += ["input_tau"] * with_pole + ["input_corner"] * bool(set_up.corner)
        if not set_up.shares_a_clock:
            unknowns = parameters.common_delay_held(encoder, unknowns, start)[0]
        searches: list[tuple[Search, Model]] = []

        def choose(local: Local) -> Posterior:
            held: list[str] = []
            if not set_up.shares_a_clock:
                both = local.estimate(freely(always), bounded=False).values
                held = parameters.common_delay_held(encoder, unknowns, both)[1]
            free = freely(name for name in always if name not in held)
            search = Search(local, free, forms, set_up.shared_keys)
            earlier = searches[-1][1] if searches else model
            searches.append((search, search.best(earlier) if self.with_terms else model))
            return search.estimate(searches[-1][1])

        start = {name: start.get(name, unknown.expected) for name, unknown in unknowns.items()}
        local, estimate = minimise(
            lambda at: problem.linearised(unknowns, at), start, choose, _SEARCH_STEPS
        )
        return FittedCircuit(problem, local, estimate, *searches[-1], forms)


def _size(local: Local, values: Values) -> float:
    size = float(np.linalg.norm(local.errors(values)))
    return size if math.isfinite(size) else math.inf


def _may_have_a_pole(found: FittedCircuit) -> bool:
    """Whether the input's second derivative helps, by which a pole differs from a delay."""
    if "input_tau" not in found.local.unknowns:
        return False
    wider = {**found.estimate.free, "latency": 1.0, "response2": 1.0}
    straight = {name: share for name, share in wider.items() if not name.startswith("curve")}
    return min(found.local.estimate(free).cost for free in (wider, straight)) < found.estimate.cost


def _rounded(volts: float, swing: float) -> float:
    """Return a level with no digits that are lost in a signal of this size."""
    return round(volts, 2 - math.floor(math.log10(swing)))
