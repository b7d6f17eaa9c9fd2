"""Generalised samples: what one channel's events say about its input."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from firmware_interface.model.arrays import Floats, Ints, Mask, Signs
from firmware_interface.support.caching import cached_property

_COLUMNS = ("start", "stop", "value", "shape", "energy", "side")


@dataclass(frozen=True)
class Bend:
    """The part of a circuit that is not linear. Polynomials are given from their first power up.

    With ``s`` the sample's side and ``u = x - centre``, its value is that of ``x + curve(u)``, less
    ``s at_stop(s u(stop))``, plus ``s at_start(s u(start))``. Where ``x`` is beyond ``low`` or
    ``high``, each polynomial goes on as its tangent.
    """

    curve: tuple[float, ...]
    at_stop: tuple[float, ...]
    at_start: tuple[float, ...]
    low: float
    high: float
    centre: float = 0.0


@dataclass(frozen=True, eq=False)
class Samples:
    """``value[k] = ∫ exp(-leak (stop[k] - t)) x(t) dt`` from ``start[k]`` to ``stop[k]``.

    The starts and the stops are each in time order. Times are seconds after ``origin``.

    Attributes:
        points: ``value[k] = x(stop[k])``, and ``start`` equals ``stop``.
        shape: For any other kernel: ``value[k] = shape[k] @ x(nodes[k])``.
        energy: ``‖g_k‖²``, or a point's relative variance, where it is not the usual one.
        side: +1 or -1 for each sample, as its closing event was reached by a rise or a fall.
        bend: What makes the samples depend on ``x`` in a way that is not linear.

    Example:
        >>> import numpy as np
        >>> from firmware_interface import Samples
        >>> Samples(np.array([0.0]), np.array([0.5]), np.array([1.0])).kernel_energy.tolist()
        [0.5]
    """

    start: Floats
    stop: Floats
    value: Floats
    leak: float = 0.0
    origin: Fraction = Fraction(0)
    points: bool = False
    shape: Floats | None = None
    energy: Floats | None = None
    side: Signs | None = None
    bend: Bend | None = None

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, part: slice | Mask | Ints) -> Samples:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        taken = {name: fields[name][part] for name in _COLUMNS if fields[name] is not None}
        samples = Samples(**fields | taken)
        return samples.knowing_unit(self.unit[part]) if "unit" in vars(self) else samples

    def knowing_unit(self, unit: Floats) -> Samples:
        """Keep a `unit` that has been worked out already, and return these samples."""
        vars(self)["unit"] = unit
        return self

    def with_origin(self, origin: Fraction) -> Samples:
        """The same samples, with their times counted from ``origin``."""
        shift = float(self.origin - origin)
        return replace(self, start=self.start + shift, stop=self.stop + shift, origin=origin)

    @property
    def kernel_energy(self) -> Floats:
        """The paper's ``‖g_k‖²``, whose inverse weights each sample."""
        if self.energy is not None:
            return self.energy
        if self.points or self.shape is not None:
            return leaky_length(self.stop - self.start, 2 * self.leak)
        return self.unit * (1 - self.leak / 2 * self.unit) if self.leak else self.unit

    @cached_property
    def unit(self) -> Floats:
        """What a constant of one volt would give."""
        if self.shape is not None:
            return np.asarray(self.shape.sum(axis=1))
        if self.points:
            return np.ones(len(self))
        return leaky_length(self.stop - self.start, self.leak)

    @property
    def nodes(self) -> Floats:
        """The times that ``shape`` weighs: the points of Lobatto's rule on each interval."""
        places, _ = lobatto(1 if self.shape is None else self.shape.shape[1])
        return self.start[:, None] + np.outer(self.stop - self.start, places)


def leaky_length(length: Floats, leak: float) -> Floats:
    """``∫ exp(-leak t) dt`` from 0 to ``length``: what a leaky integrator keeps of one volt."""
    return np.expm1(-leak * length) / -leak if leak else length


@cache
def lobatto(count: int) -> tuple[Floats, Floats]:
    """The places and weights of Lobatto's rule from 0 to 1, which includes both ends."""
    last = legendre.Legendre.basis(max(count, 2) - 1)
    places = np.concatenate([[-1], np.sort(last.deriv().roots().real), [1]])
    return (places + 1) / 2, 1 / (len(places) * (len(places) - 1) * last(places) ** 2)


def interpolating_nodes(periods: float) -> int:
    """Return how many places make so many Nyquist periods of a signal a polynomial, to 1e-10."""
    return int(7 + 1.6 * periods + 5 * periods**0.5)


def interpolating(count: int, places: Floats, derivative: int = 0) -> Floats:
    """Weights on `lobatto`'s places that give the polynomial through them at other ``places``."""
    series = np.linalg.inv(legendre.legvander(2 * lobatto(count)[0] - 1, count - 1))
    series = legendre.legder(series, derivative, scl=2)
    return np.asarray(legendre.legvander(2 * places - 1, len(series) - 1) @ series)
