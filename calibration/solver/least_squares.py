"""The least-squares routine of every fit: Gauss-Newton steps, with a prior on each unknown.

A fit supplies its whitened errors ``e`` and their Jacobian ``J`` at some values. The routine
minimises

    χ² = |e + J (x - values)|² + Σ ((x - expected) / width)²

over the free unknowns ``x``. Inside, each unknown is *standardised*: it is counted in prior widths
from its expected value, so that the second sum is a plain ``|z|²``.

`Linearised` reduces ``J`` to a small triangle by QR. From that, any choice of free unknowns is
solved in microseconds, which makes a search among models cheap. Each solution is a `Posterior`,
with the values, the evidence for that choice, and the covariance. `minimise` linearises again and
again until the values settle.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtri, dtrtrs

from calibration.solver.parameters import Unknown, Values
from firmware_interface.model import Floats

# The free unknowns, each with the share of its prior's width that it is given. That is usually 1.
Freedom = Mapping[str, float]

_MIN_GAIN = 0.05  # χ²; a step that gains less moves no value by a quarter of its uncertainty
_MAX_STEP = 3.0  # prior widths
_CORRECTIONS = 2  # further steps with the same Jacobian after each step, since valleys are curved
# Where a step fails, the next ones are held to a tenth and a hundredth of each prior's width. They
# take what the data show clearly, without a long way down a curved valley.
_DAMPINGS = (0.0, 10.0, 100.0)
_SHORT_STEPS = (0.3, 0.05)  # shares of the full step that are tried when all of those fail
_FORESEEN_MARGIN = 1.02  # times the foreseen χ², which a step that gives up an unknown may reach
# A leap (see `minimise`) is tried only if the linear problem promises to gain both of these.
_MIN_LEAP_SHARE = 0.3  # of the present χ²
_MIN_LEAP_GAIN = 100.0  # χ², which is more than chance gives
_MAX_LEAPS = 3
_DIFFERENCE_STEP = 1e-5  # of an unknown's scale, for a derivative by differences


@dataclass(frozen=True, eq=False)
class Posterior:
    """The solution of a linearised problem, for one choice of free unknowns.

    Attributes:
        values: Every unknown's value. Those that are not free have their expected values.
        chi_squared: χ² of the errors and the priors together.
        cost: Minus twice the logarithm of the evidence, up to a constant. It is ``chi_squared``
            plus a charge for each free unknown, which grows as the data narrow its prior.
    """

    free: Freedom
    values: Values
    chi_squared: float
    cost: float
    _triangle: Floats  # R, such that Rᵀ R is the inverse covariance of the standardised unknowns
    _widths: Floats

    @cached_property
    def factor(self) -> Floats:
        """``F`` with a column for each free unknown, such that their covariance is ``Fᵀ F``."""
        if not self.free:
            return np.zeros((0, 0))
        return np.asarray(np.triu(dtrtri(self._triangle)[0]).T * self._widths)

    @cached_property
    def uncertainty(self) -> Values:
        """One standard deviation for each free unknown."""
        return dict(zip(self.free, np.linalg.norm(self.factor, axis=0).tolist(), strict=True))


class Linearised:
    """A fit's whitened errors near some values.

    Attributes:
        unknowns: The prior of each unknown, in the order of the Jacobian's columns.
        values: The values about which the errors are linearised.
        errors_at: A function that returns the errors at any values, with no linearisation.
        jacobian: The errors' derivatives at ``values``.
        error: The errors at ``values``.
    """

    def __init__(
        self,
        unknowns: Mapping[str, Unknown],
        values: Values,
        errors_at: Callable[[Values], Floats],
        jacobian: Floats,
        error: Floats,
    ) -> None:
        self.unknowns = unknowns
        self.values = values
        self.errors_at = errors_at
        self.jacobian = jacobian
        self.error = error
        self._column_of = {name: column for column, name in enumerate(unknowns)}
        table = [(u.expected, u.width, u.lowest, u.highest) for u in unknowns.values()]
        self._expected, self._width, self._lowest, self._highest = np.array(table).T
        self._factorise()

    @classmethod
    def by_differences(
        cls, unknowns: Mapping[str, Unknown], values: Values, errors_at: Callable[[Values], Floats]
    ) -> Linearised:
        """Linearise errors whose derivatives are not known, by finite differences."""
        error = errors_at(values)
        jacobian = jacobian_by_differences(errors_at, unknowns, values, error)
        return cls(unknowns, values, errors_at, jacobian, error)

    def weighted(self, weights: Floats | float) -> Linearised:
        """Return the same problem with each error multiplied by its weight."""
        other = copy.copy(self)
        other.error = self.error * weights
        other.jacobian = (self.jacobian.T * weights).T
        other.errors_at = lambda values: self.errors_at(values) * weights
        other._factorise()
        return other

    def with_columns(self, columns: Mapping[str, Floats | float]) -> Linearised:
        """Return the same problem with these columns of the Jacobian replaced."""
        other = copy.copy(self)
        other.jacobian = self.jacobian.copy()
        for name, column in columns.items():
            other.jacobian[:, self._column_of[name]] = column
        other._factorise()
        return other

    def prior_chi_squared(self, free: Freedom) -> float:
        """Return χ² of the priors alone, at the present values."""
        return self._chi_squared(self.values, np.zeros(0), free)

    def estimate(self, free: Freedom, *, bounded: bool = True) -> Posterior:
        """Return the likeliest values when only these unknowns are free."""
        return self._solve(free, self._error_at_expected, bounded)

    def error_factor(self, values: Values, free: Freedom, keys: Iterable[str]) -> Floats:
        """Return ``F``, with one column per key, so that ``Fᵀ F`` is the error of ``values``.

        ``values`` come from a simpler model, and the truth may differ from them in all that is
        ``free``. So the rows are those of the wider estimate's covariance, and one more that is
        its distance from ``values``: the mean square error is variance plus bias squared.
        """
        wider = self.estimate(free, bounded=False)
        names = list(free)
        distance = [wider.values[name] - values[name] for name in names]
        return np.vstack([wider.factor, distance])[:, [names.index(key) for key in keys]]

    def predicted_errors(self, values: Values) -> Floats:
        """Return the errors at other values, to first order."""
        change = self._as_array(values) - self._as_array(self.values)
        return np.asarray(self.error + self.jacobian @ change)

    def descend(self, target: Posterior) -> Values | None:
        """Return values with a lower χ² on the way to ``target``, or None if none are found."""
        start = self._as_array(self.values)
        present = self._chi_squared(self.values, self.error, target.free)
        step = self._as_array(target.values) - start
        held = [column for name, column in self._column_of.items() if name not in target.free]
        gives_up_an_unknown = step[held].any()
        promised_gain = present - target.chi_squared
        if promised_gain < _MIN_GAIN and not gives_up_an_unknown:
            return None
        to_beat = present
        if gives_up_an_unknown:  # that raises χ², by about as much as was foreseen
            to_beat = max(present, _FORESEEN_MARGIN * target.chi_squared)

        best = None
        for damping in _DAMPINGS:
            trial, chi_squared = self._corrected_step(target.free, damping)
            if chi_squared < to_beat:
                best, to_beat = trial, chi_squared
            if best and present - to_beat > promised_gain / 2 - _MIN_GAIN:
                break
        if best is not None:
            return best
        for share in _SHORT_STEPS:
            trial = self._as_values(start + share * step)
            if self._chi_squared(trial, self.errors_at(trial), target.free) < to_beat:
                return trial
        return None

    def _corrected_step(self, free: Freedom, damping: float) -> tuple[Values, float]:
        """Take a step and its corrections. Return the best values on the way, and their χ²."""
        trial = self.values
        error_at_expected = self._error_at_expected
        tried = []
        for _ in range(1 + _CORRECTIONS):
            target = self._solve(free, error_at_expected, True, damping, trial)
            step = self._as_array(target.values) - self._as_array(trial)
            longest = np.abs(step / self._width).max()
            is_too_long = longest > _MAX_STEP
            if is_too_long:
                trial = self._as_values(self._as_array(trial) + step * _MAX_STEP / longest)
            else:
                trial = target.values
            error = self.errors_at(trial)
            chi_squared = self._chi_squared(trial, error, free)
            tried.append((trial, chi_squared))
            if is_too_long or not _MIN_GAIN < chi_squared - target.chi_squared < math.inf:
                break
            error_at_expected = self._basis.T @ error - self._triangle @ self._standardised(trial)
        return min(tried, key=lambda pair: pair[1])

    def _factorise(self) -> None:
        """Reduce the errors to ``error_at_expected + triangle @ z``, with one row per unknown.

        What lies outside the Jacobian's columns cannot be changed, and is kept as its χ² alone.
        """
        self._basis, self._triangle = np.linalg.qr(self.jacobian * self._width)
        projected = self._basis.T @ self.error
        self._fixed_chi_squared = float(np.sum((self.error - self._basis @ projected) ** 2))
        self._error_at_expected = projected - self._triangle @ self._standardised(self.values)

    def _solve(
        self,
        free: Freedom,
        error_at_expected: Floats,
        bounded: bool,
        damping: float = 0.0,
        anchor: Values | None = None,
    ) -> Posterior:
        """Solve the reduced problem. ``damping`` holds the solution near to ``anchor``."""
        indices = np.array([self._column_of[name] for name in free], np.int64)
        shares = np.fromiter(free.values(), np.float64, len(free))
        columns = self._triangle[:, indices] * shares
        widths = self._width[indices] * shares
        if damping and anchor:
            z_of_anchor = (self._as_array(anchor) - self._expected)[indices] / widths
            columns = np.vstack([columns, damping * np.eye(len(free))])
            error_at_expected = np.append(error_at_expected, -damping * z_of_anchor)
        z, chi_squared, triangle = _solve_with_unit_prior(columns, error_at_expected)

        # Pin the unknown that lies furthest outside its bounds, and solve for the others again.
        low = (self._lowest - self._expected)[indices] / widths
        high = (self._highest - self._expected)[indices] / widths
        pinned = np.zeros(len(free), bool)
        while bounded and (outside := np.maximum(low - z, z - high)).max(initial=0) > 0:
            pinned[np.argmax(outside)] = True
            z = np.clip(z, low, high)
            error_when_pinned = error_at_expected + columns[:, pinned] @ z[pinned]
            z[~pinned], chi_squared, _ = _solve_with_unit_prior(
                columns[:, ~pinned], error_when_pinned
            )
            chi_squared += float(z[pinned] @ z[pinned])

        values = self._expected.copy()
        values[indices] += z * widths
        chi_squared += self._fixed_chi_squared
        cost = chi_squared + 2 * float(np.log(np.abs(triangle.diagonal())).sum())
        named = self._as_values(values, bounded)
        return Posterior(free, named, chi_squared, cost, triangle, widths)

    def _chi_squared(self, values: Values, error: Floats, free: Freedom) -> float:
        """Return χ² of these errors and of the priors, or infinity if it is not a number."""
        shares = np.array([free.get(name, 1.0) for name in self._column_of])
        z = (self._as_array(values) - self._expected) / (self._width * shares)
        chi_squared = float(error @ error + z @ z)
        return chi_squared if math.isfinite(chi_squared) else math.inf

    def _standardised(self, values: Values) -> Floats:
        return np.asarray((self._as_array(values) - self._expected) / self._width)

    def _as_array(self, values: Values) -> Floats:
        return np.array([values[name] for name in self._column_of])

    def _as_values(self, array: Floats, bounded: bool = True) -> Values:
        if bounded:
            array = np.clip(array, self._lowest, self._highest)
        return self.values | dict(zip(self._column_of, array.tolist(), strict=True))


_Local = TypeVar("_Local", bound=Linearised)


def minimise(
    linearise: Callable[[Values], _Local],
    start: Values,
    choose: Callable[[_Local], Posterior],
    max_steps: int,
) -> tuple[_Local, Posterior]:
    """Step until χ² stops falling. Return the last linearisation and the estimate made from it.

    ``choose`` decides at each step which unknowns are free, and returns their estimate. The values
    to keep are the linearisation's: the estimate's are only what the linear problem suggests next.

    Where steps gain far less than was promised, the valley bends. The routine then *leaps*: it goes
    all the way to the estimate, even uphill, and descends from there with a new Jacobian.
    """
    local = linearise(start)
    estimate = choose(local)
    leaps_left = _MAX_LEAPS
    for _ in range(max_steps):
        values = local.descend(estimate)
        present = float(local.error @ local.error)
        promised_gain = present - estimate.chi_squared
        if leaps_left and promised_gain > max(_MIN_LEAP_SHARE * present, _MIN_LEAP_GAIN):
            reached = float(np.sum(local.errors_at(values) ** 2)) if values else present
            if present - reached < promised_gain / 4:
                leaps_left -= 1
                beyond = linearise(estimate.values)
                after_leap = beyond.descend(choose(beyond)) or estimate.values
                if values is None or np.sum(local.errors_at(after_leap) ** 2) < reached:
                    values = after_leap
        if values is None:
            break
        local = linearise(values)
        estimate = choose(local)
    return local, estimate


def jacobian_by_differences(
    function: Callable[[Values], Floats],
    unknowns: Mapping[str, Unknown],
    values: Values,
    result_at_values: Floats,
) -> Floats:
    """Return a function's derivatives, with one column for each unknown.

    Each step is upward, so that a key which may not be negative can lie at zero.
    """
    columns = []
    for name, unknown in unknowns.items():
        step = _DIFFERENCE_STEP * unknown.scale
        columns.append((function(values | {name: values[name] + step}) - result_at_values) / step)
    return np.column_stack(columns)


def all_free(names: Iterable[str]) -> dict[str, float]:
    """Return the `Freedom` in which each of these unknowns has its whole prior."""
    return dict.fromkeys(names, 1.0)


def _solve_with_unit_prior(columns: Floats, error: Floats) -> tuple[Floats, float, Floats]:
    """Minimise ``|error + columns z|² + |z|²``. Return ``z``, the minimum, and QR's triangle."""
    row_count, count = columns.shape
    if not count:
        return np.zeros(0), float(error @ error), np.zeros((0, 0))
    # With the right-hand side as a last column, one QR gives both the solution and the minimum.
    stacked = np.zeros((row_count + count, count + 1), order="F")
    stacked[:row_count, :count] = columns
    stacked[:row_count, count] = -error
    np.fill_diagonal(stacked[row_count:], 1.0)
    packed = dgeqrf(stacked, overwrite_a=True)[0]
    triangle = packed[:count, :count]  # LAPACK reads only its upper half
    z = dtrtrs(triangle, packed[:count, count])[0]
    return z, float(packed[count, count] ** 2), triangle
