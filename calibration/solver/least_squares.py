"""The least-squares routine of every fit: Gauss-Newton steps, with a prior on each unknown.

A fit supplies a function that linearises its errors about some values, scaled to unit noise. The
linear problem is kept as a small triangle, from which any choice of free unknowns is solved in
microseconds. That gives the step, the evidence for the choice, and the covariance.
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

# The unknowns that may move, each with the share of its prior's width that it is given.
Freedom = Mapping[str, float]

_SETTLED = 0.05  # χ²: a step that gains less moves no value by a quarter of its uncertainty
_LONGEST_STEP = 3.0  # prior widths
_CORRECTIONS = 2  # steps with the same slopes that follow a step, since the valleys are curved
# Where a step fails, the next ones are held to a tenth and a hundredth of each prior's width. They
# take what the data show clearly, without a long way down a curved valley.
_DAMPINGS = (0.0, 10.0, 100.0)
_SHORTER = (0.3, 0.05)  # shares of a step that are tried when all of those fail
_PROMISING = 0.3  # of the present χ²: a gain that is worth a leap when steps only crawl
_CLEARLY = 100.0  # χ², a gain that is no chance
_LEAPS = 3
_DIFFERENCE = 1e-5  # of an unknown's scale, for a derivative by differences


@dataclass(frozen=True, eq=False)
class Posterior:
    """The solution of a linearised problem. Unknowns that are not free have their expected values.

    Attributes:
        misfit: χ² of the errors and the priors together.
        cost: Minus twice the logarithm of the evidence, which also charges for each freedom.
    """

    free: Freedom
    values: Values
    misfit: float
    cost: float
    _triangle: Floats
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
    """A fit's errors near some values.

    Attributes:
        errors: Gives the errors at any values, scaled to unit noise.
        jacobian: Their derivatives at ``values``, with a column for each unknown.
    """

    def __init__(
        self,
        unknowns: Mapping[str, Unknown],
        values: Values,
        errors: Callable[[Values], Floats],
        jacobian: Floats,
        error: Floats,
    ) -> None:
        self.unknowns, self.values, self.errors = unknowns, values, errors
        self.jacobian, self.error = jacobian, error
        self._places = {name: place for place, name in enumerate(unknowns)}
        table = [(u.expected, u.width, u.lowest, u.highest) for u in unknowns.values()]
        self._expected, self._width, self._lowest, self._highest = np.array(table).T
        self._factorise()

    @classmethod
    def by_differences(
        cls, unknowns: Mapping[str, Unknown], values: Values, errors: Callable[[Values], Floats]
    ) -> Linearised:
        """Linearise errors that have no derivatives of their own."""
        error = errors(values)
        return cls(unknowns, values, errors, differences(errors, unknowns, values, error), error)

    def weighted(self, weights: Floats | float) -> Linearised:
        """Return the same problem with each error multiplied by its weight."""
        other = copy.copy(self)
        other.error, other.jacobian = self.error * weights, (self.jacobian.T * weights).T
        other.errors = lambda values: self.errors(values) * weights
        other._factorise()
        return other

    def with_columns(self, columns: Mapping[str, Floats | float]) -> Linearised:
        """Return the same problem with other derivatives by some unknowns."""
        other = copy.copy(self)
        other.jacobian = self.jacobian.copy()
        for name, column in columns.items():
            other.jacobian[:, self._places[name]] = column
        other._factorise()
        return other

    def surprise(self, free: Freedom) -> float:
        """Return χ² of the priors at the present values."""
        return self._merit(self.values, np.zeros(0), free)

    def estimate(self, free: Freedom, *, bounded: bool = True) -> Posterior:
        """Return the likeliest values when only these unknowns are free."""
        return self._solved(free, self._at_expected, bounded)

    def spread(self, values: Values, free: Freedom, keys: Iterable[str]) -> Floats:
        """Return rows ``F`` such that ``Fᵀ F`` is the mean square of the truth less ``values``.

        The truth may differ from what is expected in all that is ``free``, so the rows hold both
        the covariance of that wider estimate and its distance from ``values``.
        """
        wider, names = self.estimate(free, bounded=False), list(free)
        distance = [wider.values[name] - values[name] for name in names]
        return np.vstack([wider.factor, distance])[:, [names.index(key) for key in keys]]

    def predicted(self, values: Values) -> Floats:
        """Return the errors at other values, to first order."""
        return np.asarray(
            self.error + self.jacobian @ (self._array(values) - self._array(self.values))
        )

    def descend(self, target: Posterior) -> Values | None:
        """Return better values on the way to ``target``, or None if these cannot be bettered."""
        here, now = self._array(self.values), self._merit(self.values, self.error, target.free)
        step = self._array(target.values) - here
        held = [place for name, place in self._places.items() if name not in target.free]
        if now - target.misfit < _SETTLED and not step[held].any():
            return None
        # Giving up an unknown raises the misfit, by about as much as was foreseen.
        best, least = None, max(now, 1.02 * target.misfit) if step[held].any() else now
        promised = now - target.misfit
        for damping in _DAMPINGS:
            trial, merit = self._stepped(target.free, damping)
            if merit < least:
                best, least = trial, merit
            if best and now - least > promised / 2 - _SETTLED:
                break
        for share in _SHORTER if best is None else ():
            trial = self._named(here + share * step)
            if self._merit(trial, self.errors(trial), target.free) < least:
                return trial
        return best

    def _stepped(self, free: Freedom, damping: float) -> tuple[Values, float]:
        """Return the best values, and their χ², of a step and of its corrections."""
        trial, at_expected, tried = self.values, self._at_expected, []
        for _ in range(1 + _CORRECTIONS):
            target = self._solved(free, at_expected, True, damping, trial)
            step = self._array(target.values) - self._array(trial)
            is_too_long = (longest := np.abs(step / self._width).max()) > _LONGEST_STEP
            shortened = self._array(trial) + step * _LONGEST_STEP / max(longest, _LONGEST_STEP)
            trial = self._named(shortened) if is_too_long else target.values
            error = self.errors(trial)
            tried.append((trial, merit := self._merit(trial, error, free)))
            if is_too_long or not _SETTLED < merit - target.misfit < math.inf:
                break
            moved = (self._array(trial) - self._expected) / self._width
            at_expected = self._basis.T @ error - self._triangle @ moved
        return min(tried, key=lambda pair: pair[1])

    def _factorise(self) -> None:
        self._basis, self._triangle = np.linalg.qr(self.jacobian * self._width)
        within = self._basis.T @ self.error
        self._beyond = float(np.sum((self.error - self._basis @ within) ** 2))
        moved = (self._array(self.values) - self._expected) / self._width
        self._at_expected = within - self._triangle @ moved

    def _solved(
        self,
        free: Freedom,
        at_expected: Floats,
        bounded: bool,
        damping: float = 0.0,
        near: Values | None = None,
    ) -> Posterior:
        places = np.array([self._places[name] for name in free], np.int64)
        shares = np.fromiter(free.values(), np.float64, len(free))
        columns, widths = self._triangle[:, places] * shares, self._width[places] * shares
        if damping and near:
            stay = (self._array(near) - self._expected)[places] / widths
            columns = np.vstack([columns, damping * np.eye(len(free))])
            at_expected = np.append(at_expected, -damping * stay)
        moved, misfit, triangle = _with_unit_prior(columns, at_expected)
        low, high = ((b - self._expected)[places] / widths for b in (self._lowest, self._highest))
        pinned = np.zeros(len(free), bool)
        while bounded and (outside := np.maximum(low - moved, moved - high)).max(initial=0) > 0:
            pinned[np.argmax(outside)] = True
            moved = np.clip(moved, low, high)
            fixed = at_expected + columns[:, pinned] @ moved[pinned]
            moved[~pinned], misfit, _ = _with_unit_prior(columns[:, ~pinned], fixed)
            misfit += float(moved[pinned] @ moved[pinned])
        values = self._expected.copy()
        values[places] += moved * widths
        misfit += self._beyond
        cost = misfit + 2 * float(np.log(np.abs(triangle.diagonal())).sum())
        return Posterior(free, self._named(values, bounded), misfit, cost, triangle, widths)

    def _merit(self, values: Values, error: Floats, free: Freedom) -> float:
        shares = np.array([free.get(name, 1.0) for name in self._places])
        moved = (self._array(values) - self._expected) / (self._width * shares)
        merit = float(error @ error + moved @ moved)
        return merit if math.isfinite(merit) else math.inf

    def _array(self, values: Values) -> Floats:
        return np.array([values[name] for name in self._places])

    def _named(self, values: Floats, bounded: bool = True) -> Values:
        within = np.clip(values, self._lowest, self._highest) if bounded else values
        return self.values | dict(zip(self._places, within.tolist(), strict=True))


_Local = TypeVar("_Local", bound=Linearised)


def minimise(
    linearise: Callable[[Values], _Local],
    start: Values,
    choose: Callable[[_Local], Posterior],
    steps: int,
) -> tuple[_Local, Posterior]:
    """Return the last linearisation, and the estimate that ``choose`` made of it.

    ``choose`` decides at each step which unknowns are free. If no step could better the values,
    the estimate's are a guess of the linear problem, and the linearisation's are the ones to keep.
    """
    local = linearise(start)
    estimate = choose(local)
    leaps = _LEAPS
    for _ in range(steps):
        values, now = local.descend(estimate), float(local.error @ local.error)
        promised = now - estimate.misfit
        is_promising = leaps and promised > max(_PROMISING * now, _CLEARLY)
        reached = float(np.sum(local.errors(values) ** 2)) if is_promising and values else now
        if is_promising and now - reached < promised / 4:
            # The way leads round a bend. Go all the way, and come back down with the slopes there.
            beyond = linearise(estimate.values)
            further = beyond.descend(choose(beyond)) or estimate.values
            is_better = values is None or np.sum(local.errors(further) ** 2) < reached
            values, leaps = further if is_better else values, leaps - 1
        if values is None:
            break
        local = linearise(values)
        estimate = choose(local)
    return local, estimate


def differences(
    function: Callable[[Values], Floats],
    unknowns: Mapping[str, Unknown],
    values: Values,
    here: Floats,
) -> Floats:
    """Return a function's derivatives, a column an unknown. Steps go up, away from any zero."""
    steps = {name: _DIFFERENCE * unknown.scale for name, unknown in unknowns.items()}
    columns = [(function(values | {n: values[n] + h}) - here) / h for n, h in steps.items()]
    return np.column_stack(columns)


def freely(names: Iterable[str]) -> dict[str, float]:
    """Return the freedom in which each of these unknowns has its whole prior."""
    return dict.fromkeys(names, 1.0)


def _with_unit_prior(columns: Floats, error: Floats) -> tuple[Floats, float, Floats]:
    """Return the ``z`` with the least ``|error + columns z|² + |z|²``, that, and QR's triangle."""
    rows, count = columns.shape
    if not count:
        return np.zeros(0), float(error @ error), np.zeros((0, 0))
    stacked = np.zeros((rows + count, count + 1), order="F")
    stacked[:rows, :count], stacked[:rows, count] = columns, -error
    np.fill_diagonal(stacked[rows:], 1.0)
    packed = dgeqrf(stacked, overwrite_a=True)[0]
    triangle = packed[:count, :count]  # LAPACK reads only its upper half
    return dtrtrs(triangle, packed[:count, count])[0], float(packed[count, count] ** 2), triangle
