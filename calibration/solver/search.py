"""The choice of the terms that the data support.

A *model* has one form of each term, or none. Its cost is minus twice the logarithm of its evidence,
plus a price for each term. The search is greedy: it changes one term at a time while that lowers
the cost. All models are solved from one linearisation, so each takes microseconds.

Models that cost nearly as little as the chosen one are its *rivals*. What they would make of a key
counts in that key's uncertainty. The user's option ``model`` only says whether to search at all.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from calibration.solver.least_squares import Freedom, Linearised, Posterior, all_free
from calibration.solver.problem import CHARGE_PREFIX
from calibration.solver.terms import Forms
from firmware_interface.model.encoders import terms
from firmware_interface.model.encoders.key import COUPLING
from firmware_interface.model.equations import FURTHER_DERIVATIVES

Model = frozenset[tuple[str, int]]  # the terms that it has, each with the index of its form

_TERM_PRICE = 6.0  # χ², so that a term is taken to be there on one board in twenty
# χ² for a term that the chip's other channels lack, so that no channel gets one by chance.
_UNSHARED_TERM_PRICE = 20.0
_RIVAL_MARGIN = 8.0  # χ² from the best model, where the odds are one in fifty
_MAX_CHANCE_GAIN = 25.0  # χ² that all the terms together may gain from noise alone
# χ² a row, about 0.5 dB within the band, that a capacitor's corner itself must gain. A capacitor
# costs the decoded signal its DC, so it is not taken on for its free charges or a slight likeness.
_MIN_CORNER_GAIN = 0.03


def terms_in(model: Model) -> set[str]:
    """Return the names of a model's terms."""
    return {term for term, _ in model}


def _without_term(model: Model, term: str) -> Model:
    return frozenset((name, form) for name, form in model if name != term)


class Search:
    """The models of one linearised problem. Each is solved once, and remembered.

    Args:
        local: The linearised problem.
        always_free: The unknowns that are free in every model, such as the textbook's keys.
        forms: The terms to choose among.
        shared_keys: For a chip's channel, the keys of the terms that all its channels get. They
            are always free too, and any further term has a higher price. None for a lone channel.
    """

    def __init__(
        self,
        local: Linearised,
        always_free: Freedom,
        forms: Forms,
        shared_keys: Collection[str] | None,
    ) -> None:
        self._local = local
        self._forms = forms
        self._shared_keys = shared_keys
        shared = all_free(key for key in shared_keys or () if key in local.unknowns)
        self._always_free = {**always_free, **shared}
        self._estimates: dict[Model, Posterior] = {}
        self._costs: dict[Model, float] = {}

    def with_forms(self, forms: Forms) -> Search:
        """Return the same search among other terms."""
        return Search(self._local, self._always_free, forms, self._shared_keys)

    def estimate(self, model: Model) -> Posterior:
        """Return the solution in which this model's keys are free."""
        if model not in self._estimates:
            free = dict(self._always_free)
            for term, form in sorted(model):
                free |= self._forms[term][form]
            if "input_corner" in free:
                unknowns = self._local.unknowns
                free |= all_free(name for name in unknowns if name.startswith(CHARGE_PREFIX))
            self._estimates[model] = self._local.estimate(free)
        return self._estimates[model]

    def cost(self, model: Model) -> float:
        """Return a model's cost, which is infinite if its capacitor is not clearly there."""
        if model not in self._costs:
            estimate = self.estimate(model)
            price = _TERM_PRICE if self._shared_keys is None else _UNSHARED_TERM_PRICE
            if COUPLING in terms_in(model) and self._is_corner_doubtful(estimate):
                self._costs[model] = math.inf
            else:
                self._costs[model] = estimate.cost + price * len(model)
        return self._costs[model]

    def best(self, start: Model = frozenset()) -> Model:
        """Return a model that no change of one term, and no exchange of two, makes cheaper."""
        model = self._improve_greedily(start)
        # Some terms pay only together, and the way down from all of them finds those.
        fullest = frozenset((term, len(forms) - 1) for term, forms in self._forms.items())
        if self.estimate(fullest).chi_squared < self.estimate(model).chi_squared - _MAX_CHANCE_GAIN:
            model = min((model, self._improve_greedily(fullest)), key=self.cost)
        while True:
            reduced = (model - {entry} for entry in sorted(model))
            exchanged = (other for smaller in reduced for other in self._neighbours(smaller))
            better = min([model, *exchanged], key=self.cost)
            if better == model:
                return model
            model = self._improve_greedily(better)

    def rivals(self, model: Model) -> list[Posterior]:
        """Return the estimates of the models tried so far that are about as good as the best."""
        max_cost = min(self.cost(model), *map(self.cost, list(self._estimates))) + _RIVAL_MARGIN
        tried = list(self._estimates)
        return [self.estimate(other) for other in tried if self.cost(other) < max_cost]

    def best_without(self, model: Model, term: str) -> Model:
        """Return the best model that lacks this term, and differs in one other term at most."""
        reduced = _without_term(model, term)
        others = (other for other in self._neighbours(reduced) if term not in terms_in(other))
        return min([reduced, *others], key=self.cost)

    def _is_corner_doubtful(self, estimate: Posterior) -> bool:
        """Tell whether a delay or a low-pass that the model lacks could pass for the capacitor."""
        other_filters = list(FURTHER_DERIVATIVES)
        if terms.LATENCY in self._forms:
            other_filters.insert(0, "latency")
        wider = self._local.estimate({**estimate.free, **all_free(other_filters)})
        min_sigmas = math.sqrt(max(_MIN_CORNER_GAIN * len(self._local.error), _MAX_CHANCE_GAIN))
        return wider.values["input_corner"] < min_sigmas * wider.uncertainty["input_corner"]

    def _improve_greedily(self, model: Model) -> Model:
        """Move to the cheapest neighbour until none is cheaper, and return that model."""
        while True:
            better = min([model, *self._neighbours(model)], key=self.cost)
            if better == model:
                return model
            model = better

    def _neighbours(self, model: Model) -> Iterator[Model]:
        """Yield the models in which one term is dropped, added, or given another form."""
        for term, forms in self._forms.items():
            reduced = _without_term(model, term)
            yield reduced
            for form in range(len(forms)):
                yield reduced | {(term, form)}
