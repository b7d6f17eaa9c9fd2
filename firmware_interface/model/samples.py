"""Samples: the equations that one channel's events give for its input.

A sample is not a value of the input at one time. It says that the input, weighted by a known
kernel over one interval, has a known integral. `Samples` lists the forms that a kernel can have.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from firmware_interface.model.arrays import Floats, Ints, Mask, Signs
from firmware_interface.support.caching import cached_property

_COLUMNS = ("start", "stop", "value", "shape", "energy", "side")  # with an entry for each sample


@dataclass(frozen=True)
class Bend:
    """The nonlinear part of a circuit, as three polynomials with no constant term.

    Let ``u = x - centre``, and let ``s`` be the sample's side. The sample's value is then

        ∫ kernel (x + curve(u)) dt + s at_start(s u(start)) - s at_stop(s u(stop))

    Each polynomial is given by its coefficients from the first power up. Where ``x`` is below
    ``low`` or above ``high``, each continues as its tangent.
    """

    curve: tuple[float, ...]
    at_stop: tuple[float, ...]
    at_start: tuple[float, ...]
    low: float
    high: float
    centre: float = 0.0


@dataclass(frozen=True, eq=False)
class Samples:
    """One channel's equations on the input ``x``. By default, sample ``k`` says that

        value[k] = ∫ exp(-leak (stop[k] - t)) x(t) dt, from start[k] to stop[k]

    Attributes:
        start: When each sample begins, in seconds after ``origin`` and in time order.
        stop: When each sample ends, likewise.
        value: Each sample's value, in volt-seconds for an integral.
        leak: The integrator's rate of decay, in 1/s.
        origin: The exact time, in seconds, from which ``start`` and ``stop`` count.
        points: If true, ``value[k] = x(stop[k])`` instead, and ``start`` equals ``stop``.
        shape: The weights of any other kernel: ``value[k] = shape[k] @ x(nodes[k])``.
        energy: Replaces the usual `kernel_energy`. For points it is their relative variance.
        side: +1 for each sample that ends at the upper threshold, and -1 at the lower.
        bend: The terms by which the samples depend on ``x`` nonlinearly, if there are any.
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
        is_unit_cached = "unit" in vars(self)
        return samples.with_cached_unit(self.unit[part]) if is_unit_cached else samples

    def with_cached_unit(self, unit: Floats) -> Samples:
        """Cache a `unit` that the caller has computed already, and return these samples."""
        object.__setattr__(self, "unit", unit)
        return self

    def with_origin(self, origin: Fraction) -> Samples:
        """Return the same samples, with their times counted from ``origin``."""
        shift = float(self.origin - origin)
        return replace(self, start=self.start + shift, stop=self.stop + shift, origin=origin)

    @property
    def kernel_energy(self) -> Floats:
        """The integral of each kernel's square: the paper's ``‖g_k‖²``. Its inverse is a weight."""
        if self.energy is not None:
            return self.energy
        if self.points or self.shape is not None:
            return leaky_length(self.stop - self.start, 2 * self.leak)
        return self.unit * (1 - self.leak / 2 * self.unit) if self.leak else self.unit

    @cached_property
    def unit(self) -> Floats:
        """The value that each sample would have for a constant input of one volt."""
        if self.shape is not None:
            return np.asarray(self.shape.sum(axis=1))
        if self.points:
            return np.ones(len(self))
        return leaky_length(self.stop - self.start, self.leak)

    @property
    def nodes(self) -> Floats:
        """The times at which ``shape`` weights the input: those of `lobatto` on each sample."""
        places, _ = lobatto(1 if self.shape is None else self.shape.shape[1])
        return self.start[:, None] + np.outer(self.stop - self.start, places)


def leaky_length(length: Floats, leak: float) -> Floats:
    """Return ``∫ exp(-leak t) dt`` from 0 to ``length``.

    This is what a leaky integrator holds after ``length`` seconds of one volt.
    """
    return np.expm1(-leak * length) / -leak if leak else length


@cache
def lobatto(count: int) -> tuple[Floats, Floats]:
    """Return the ``count`` nodes and the weights of Gauss-Lobatto quadrature from 0 to 1.

    The first node is 0 and the last is 1, so a sample's two ends are among its nodes.
    """
    polynomial = legendre.Legendre.basis(max(count, 2) - 1)
    places = np.concatenate([[-1], np.sort(polynomial.deriv().roots().real), [1]])
    return (places + 1) / 2, 1 / (len(places) * (len(places) - 1) * polynomial(places) ** 2)


def interpolating_nodes(periods: float) -> int:
    """Return how many nodes interpolate a signal to 1e-10 over so many of its Nyquist periods."""
    return int(7 + 1.6 * periods + 5 * periods**0.5)


def interpolation_matrix(count: int, places: Floats, derivative: int = 0) -> Floats:
    """Return the matrix that takes values at `lobatto`'s ``count`` nodes to values at ``places``.

    It evaluates the polynomial through the nodes, or that polynomial's derivative of this order.
    """
    series = np.linalg.inv(legendre.legvander(2 * lobatto(count)[0] - 1, count - 1))
    series = legendre.legder(series, derivative, scl=2)
    return np.asarray(legendre.legvander(2 * places - 1, len(series) - 1) @ series)
