"""Which terms a circuit may have, how large they may be, and which of them the data support.

Each term has a few forms, of more and more keys. A model is one form of each term, or none. The
one that is chosen has the most evidence, after a price for each term. Models that are nearly as
good are its rivals, and what they would make of a key counts in that key's uncertainty.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping

from calibration.solver.least_squares import Freedom, Linearised, Posterior, freely
from calibration.solver.parameters import Unknown
from calibration.solver.problem import Problem, charge_of
from firmware_interface.model.encoders import terms
from firmware_interface.model.encoders.key import COUPLING
from firmware_interface.model.equations import FURTHER_DERIVATIVES, FURTHER_POWERS

STRETCH = "reference's clock"  # a term of the set-up, and not of the circuit

Forms = Mapping[str, tuple[Freedom, ...]]  # for each term, from the simplest on
Model = frozenset[tuple[str, int]]  # the terms that it has, each with the number of its form

_PRICE = 6.0  # χ², so that a term is taken to be there on one board in twenty
_OWN_PRICE = 20.0  # χ² for a term that the chip's other channels lack, so that none is by chance
_RIVAL = 8.0  # χ² from the best model, where the odds are one in fifty
_BY_CHANCE = 25.0  # χ² that all the terms together may gain from noise alone
# χ² an interval, about 0.5 dB within the band, that the corner itself must gain. A capacitor costs
# the decoded signal its DC, so it is not taken on for its free charges, or for a slight likeness.
_CLEAR_CORNER = 0.03
# The first power at an interval's end is a mere delay or rest, so it never comes by itself.
_NESTED = {
    terms.CURVE: (("curve2", "curve3", "curve4", "curve5"), 1),
    terms.SLOPE: (("slope1", "slope2", "slope3", "slope4"), 2),
    terms.RESET: (("reset1", "reset2", "reset3", "reset4"), 2),
    terms.MEMORY: (("memory",), 1),
    terms.DRIFT: (("drift", "offset_drift"), 1),
    terms.LATENCY: (("latency",), 1),
    COUPLING: (("input_corner",), 1),
    STRETCH: (("stretch_ppm",), 1),
}


def priors(problem: Problem, volts: float, lag: float = 0.0) -> dict[str, Unknown]:
    """Return how large each term may be, for a circuit that is driven by so many volts.

    The sizes are those of circuits that people build. A curve may bend by a third at the end of
    the range, an end of an interval may move by a tenth, and a filter may sit within the band.
    Events that ``lag`` far behind their input show a filter that may be as slow as that.
    """
    swing, interval, omega = problem.swing, problem.interval, 2 * math.pi * problem.band
    lasts = float(problem.rows.time.max() - problem.rows.time.min())
    curves = {f"curve{power}": power for power in range(2, 6)} | FURTHER_POWERS
    widths = {name: (0.3 if n < 4 else 0.1) / swing ** (n - 1) for name, n in curves.items()}
    for power in range(1, 5):
        widths[f"slope{power}"] = widths[f"reset{power}"] = 0.1 * interval / swing ** (power - 1)
    for name, order in FURTHER_DERIVATIVES.items():
        widths[name] = max(0.3 / omega**order, abs(lag) ** order)
    widths |= {
        "memory": 0.05 * volts,
        "drift": 0.02 / lasts,
        "offset_drift": 0.02 * volts / lasts,
        "latency": max(interval, math.pi / omega),
        "input_tau": max(interval, 3 / omega),
        "input_corner": 0.05 * problem.band,
    }
    known = {*problem.encoder.schema(), *FURTHER_POWERS, *FURTHER_DERIVATIVES}
    found = {
        name: Unknown(
            0.0, width, width, 0.0 if name in ("input_tau", "input_corner") else -math.inf
        )
        for name, width in widths.items()
        if name in known
    }
    found["stretch_ppm"] = Unknown(0.0, 100.0, 100.0)  # a crystal's tolerance
    charges = map(charge_of, range(len(problem.measurements)))
    return found | dict.fromkeys(charges, Unknown(0.0, swing, swing))


def shareable(keys: Collection[str]) -> tuple[str, ...]:
    """Return those of a fit's keys that may be given to a channel which does not show them.

    A capacitor is not among them, since it would cost that channel its DC.
    """
    of_terms = [key for term, (own, _) in _NESTED.items() if term != COUPLING for key in own]
    return tuple(key for key in (*of_terms, "input_tau") if key in keys)


def forms_of(problem: Problem, unknowns: Mapping[str, Unknown], barred: Collection[str]) -> Forms:
    """Return the forms of each term that the kind has keys for, other than the ``barred``."""
    forms: dict[str, tuple[Freedom, ...]] = {
        term: tuple(freely(keys[:count]) for count in range(fewest, len(keys) + 1))
        for term, (keys, fewest) in _NESTED.items()
        if term not in barred and keys[0] in unknowns
    }
    if terms.LATENCY in forms:
        # A counter that truncates is half a tick early. That is likely however little it shows.
        share = 0.6 * problem.tick / unknowns["latency"].width
        forms[terms.LATENCY] = ({"latency": min(share, 1.0)}, *forms[terms.LATENCY])
    return forms


class Search:
    """The models of one linearised problem. In each of them the unknowns of ``always`` are free.

    So are the ``shared`` keys of a chip's channel. A model is then what it has besides.
    """

    def __init__(
        self, local: Linearised, always: Freedom, forms: Forms, shared: Collection[str] | None
    ) -> None:
        self._local, self._forms, self._shared = local, forms, shared
        self._always = {**always, **freely(key for key in shared or () if key in local.unknowns)}
        self._tried: dict[Model, Posterior] = {}
        self._costs: dict[Model, float] = {}
        others = ["latency"] * (terms.LATENCY in forms) + list(FURTHER_DERIVATIVES)
        self._other_filters = freely(others)
        self._charges = freely(name for name in local.unknowns if name.startswith("charge"))

    def with_forms(self, forms: Forms) -> Search:
        """Return the same search among other terms."""
        return Search(self._local, self._always, forms, self._shared)

    def estimate(self, model: Model) -> Posterior:
        if model not in self._tried:
            free = dict(self._always)
            for term, form in sorted(model):
                free |= self._forms[term][form]
            if "input_corner" in free:
                free |= self._charges
            self._tried[model] = self._local.estimate(free)
        return self._tried[model]

    def cost(self, model: Model) -> float:
        if model not in self._costs:
            self._costs[model] = self._cost(model)
        return self._costs[model]

    def _cost(self, model: Model) -> float:
        estimate = self.estimate(model)
        if COUPLING in dict(model):
            # A low-pass that the model lacks must not pass for a capacitor.
            wider = self._local.estimate({**estimate.free, **self._other_filters})
            corner = wider.values["input_corner"]
            needed = math.sqrt(max(_CLEAR_CORNER * len(self._local.error), _BY_CHANCE))
            if corner < needed * wider.uncertainty["input_corner"]:
                return math.inf
        return estimate.cost + (_PRICE if self._shared is None else _OWN_PRICE) * len(model)

    def best(self, start: Model = frozenset()) -> Model:
        """Return the model that no change of one term, and no exchange of two, makes better."""
        fullest = frozenset((term, len(forms) - 1) for term, forms in self._forms.items())
        # Some terms pay only together, and the way down from all of them finds those.
        model = self._climbed(start)
        if self.estimate(fullest).misfit < self.estimate(model).misfit - _BY_CHANCE:
            model = min((model, self._climbed(fullest)), key=self.cost)
        while True:
            fewer = (model - {term} for term in sorted(model))
            exchanged = (other for each in fewer for other in self._neighbours(each))
            better = min([model, *exchanged], key=self.cost)
            if better == model:
                return model
            model = self._climbed(better)

    def rivals(self, model: Model) -> list[Posterior]:
        """Return the estimates of the models that were tried and are about as good, or better."""
        limit = self.cost(model)
        limit = min(limit, *map(self.cost, list(self._tried))) + _RIVAL
        return [self.estimate(each) for each in list(self._tried) if self.cost(each) < limit]

    def instead_of(self, model: Model, term: str) -> Model:
        """Return the best model that does without one term, by changing one other at most."""
        without = frozenset(pair for pair in model if pair[0] != term)
        others = (other for other in self._neighbours(without) if term not in dict(other))
        return min([without, *others], key=self.cost)

    def _climbed(self, model: Model) -> Model:
        while (better := min([model, *self._neighbours(model)], key=self.cost)) != model:
            model = better
        return model

    def _neighbours(self, model: Model) -> Iterator[Model]:
        for term, forms in self._forms.items():
            without = frozenset(pair for pair in model if pair[0] != term)
            yield without
            yield from (without | {(term, form)} for form in range(len(forms)))
