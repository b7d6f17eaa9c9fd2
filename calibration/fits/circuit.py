"""A circuit that has been fitted to a known input, with all that the fit knows about it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from calibration.solver.least_squares import Posterior
from calibration.solver.leftover import Leftover
from calibration.solver.parameters import Values, with_values
from calibration.solver.problem import LocalProblem, Problem
from calibration.solver.search import Model, Search
from calibration.solver.terms import Forms
from firmware_interface.model import Encoder
from firmware_interface.model.encoders import terms
from firmware_interface.model.units import round_to_digits

# Of the swing. The polynomials hold this far beyond the range that was seen, since a tangent would
# already be worse there. Further out they go on as straight lines.
_POLYNOMIAL_REACH = 0.15


@dataclass(frozen=True, eq=False)
class FittedCircuit:
    """The solution of a `Problem`.

    Attributes:
        local: The problem, linearised at the fitted values.
        estimate: The solution of ``local``, which says what was free and how well it is known.
        search: The models that were compared.
        model: The one that was chosen.
        forms: The terms that these measurements could show, whether or not terms were allowed.
        undetermined: The keys that the data say too little about, and that are therefore not free.
        gain_db: By how much a start with a pole or a richer kind lowered the error within the
            band, against the first fit. It is zero if no such start won.
    """

    problem: Problem
    local: LocalProblem
    estimate: Posterior
    search: Search
    model: Model
    forms: Forms
    undetermined: tuple[str, ...] = ()
    gain_db: float = 0.0

    @property
    def values(self) -> Values:
        """The fitted value of every unknown."""
        return self.local.values

    @property
    def encoder(self) -> Encoder:
        """The circuit with the fitted values. A profile takes `bounded_encoder` instead."""
        return with_values(self.problem.encoder, self.values)

    @property
    def has_pole(self) -> bool:
        """Whether a low-pass at the input was fitted."""
        return "input_tau" in self.estimate.free

    @property
    def seen_range(self) -> tuple[float, float]:
        """The lowest and the highest volts behind the circuit's filters, over the used rows."""
        seen = self.local.noise.equations.seen[self.local.noise.used]
        return float(seen.min()), float(seen.max())

    @cached_property
    def leftover(self) -> Leftover:
        """What the fit leaves within the band."""
        is_free = [name in self.estimate.free for name in self.local.unknowns]
        return Leftover.of(self.problem, self.local, self.local.jacobian[:, is_free])

    def gain_over(self, other: FittedCircuit) -> float:
        """Return by how many dB this fit leaves less within the band than the other."""
        return 20 * math.log10(other.leftover.total / self.leftover.total)

    def cost(self, row_count: int) -> float:
        """Return the cost as if so many rows were used, so that unlike fits can be compared."""
        error = self.local.error
        of_data = (float(error @ error) + self.local.noise.log_determinant) * row_count / len(error)
        of_model = self.search.cost(self.model) - self.estimate.chi_squared
        return of_data + of_model + self.local.prior_chi_squared(self.estimate.free)

    def bounded_encoder(self, values: Values) -> Encoder:
        """Return the circuit with these values, and with its polynomials and its drift bounded.

        Neither may be followed far beyond the volts and the time that the calibration has seen.
        """
        problem = self.problem
        encoder = with_values(problem.encoder, values)
        bounds = {}
        if encoder.bend:
            low, high = self.seen_range
            reach = _POLYNOMIAL_REACH * problem.swing
            decimals = 3 - math.floor(math.log10(problem.swing))
            bounds["curve_low"] = round(low - reach, decimals)
            bounds["curve_high"] = round(high + reach, decimals)
        if terms.DRIFT in encoder.terms:
            bounds["drift_until"] = round_to_digits(
                problem.rows.origin + problem.rows.time.max(), 3
            )
        return with_values(encoder, bounds)
