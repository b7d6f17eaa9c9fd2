"""The names of the methods, and the `Settings` that hold a method with its checked options."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.errors import InputError, suggestion

Relaxation = float | Sequence[float] | Floats

# For each method: how many iterations it makes if neither a number nor a tolerance is given.
_DEFAULT_ITERATIONS = {
    "auto": 1,
    "pinv": 1,
    "cg": 1000,
    "pocs": 100,
    "frame": 100,
    "kaczmarz": 100,
    "random-kaczmarz": 100,
}
_ITERATION_OPTIONS = ("iterations", "relaxation", "tolerance")
_REFUSED_OPTIONS = {"auto": _ITERATION_OPTIONS, "pinv": _ITERATION_OPTIONS, "cg": ("relaxation",)}
_ITERATIONS_FOR_A_TOLERANCE = 10_000
_MAX_ITERATIONS = 1_000_000

METHODS = tuple(_DEFAULT_ITERATIONS)


def require_seed(seed: int) -> None:
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"The seed is {seed!r}. Give a whole number from 0 up.")


@dataclass(frozen=True, eq=False)
class Settings:
    """A method and its options, which are checked when it is made.

    The attributes are the options of `reconstruct` that have the same names.
    """

    method: str = "pinv"
    iterations: int | None = None
    relaxation: Relaxation | None = None
    tolerance: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(
                f"The method {self.method!r} is unknown. {suggestion(str(self.method), METHODS)}"
            )
        for option in _REFUSED_OPTIONS.get(self.method, ()):
            if getattr(self, option) is not None:
                raise InputError(
                    f"The method {self.method} takes no {option}. Leave it out, or use the "
                    "method pocs."
                )
        if self.iterations is not None and not (
            isinstance(self.iterations, Integral) and 1 <= self.iterations <= _MAX_ITERATIONS
        ):
            raise InputError(
                f"The number of iterations is {self.iterations!r}. "
                f"Give a whole number from 1 to {_MAX_ITERATIONS:,}."
            )
        self._check_relaxation()
        if self.tolerance is not None and not (
            isinstance(self.tolerance, Real) and 0 <= self.tolerance < 1
        ):
            raise InputError(
                f"The tolerance is {self.tolerance}. Give a relative residual from 0 to below 1, "
                "such as 1e-6."
            )
        require_seed(self.seed)

    @property
    def repairs(self) -> bool:
        """Whether glitches are mended. The paper's named methods take the samples as given."""
        return self.method == "auto"

    @property
    def max_iterations(self) -> int:
        """The most iterations that will be made."""
        if self.iterations is not None:
            return int(self.iterations)
        if self._schedule.ndim:
            return len(self._schedule)
        if self.tolerance and self.method != "cg":
            return _ITERATIONS_FOR_A_TOLERANCE
        return _DEFAULT_ITERATIONS[self.method]

    def relaxations(self) -> Iterator[float]:
        """Yield the relaxation for each iteration."""
        return itertools.islice(
            itertools.cycle(self._schedule.ravel().tolist()), self.max_iterations
        )

    @property
    def _schedule(self) -> Floats:
        """The relaxation as an array: a single number, or one for each iteration."""
        return np.asarray(1.0 if self.relaxation is None else self.relaxation, np.float64)

    def _check_relaxation(self) -> None:
        try:
            values = self._schedule
        except (TypeError, ValueError):
            values = np.array([])
        if values.ndim > 1 or not values.size:
            raise InputError("The relaxation is not a number or a list of them. Try 1.3.")
        for value in values.flat:
            if not 0 < value < 2:
                raise InputError(
                    f"The relaxation is {value:g}, and the iteration converges only between 0 "
                    "and 2. Try 1 or 1.3."
                )
        if values.ndim and len(values) < self.max_iterations:
            raise InputError(
                f"There are {len(values)} relaxations for {self.max_iterations} iterations. "
                "Give one for each, or a single number."
            )
