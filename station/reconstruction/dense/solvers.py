"""Solvers of ``S u = s``. Each yields the amplitudes of ``u - u0``, an iteration at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from firmware_interface.model import Floats, Ints
from station.reconstruction.dense.noise import invert
from station.reconstruction.dense.operator import Sampling, rounding_floor
from station.reconstruction.methods import Settings

_SWEEP_ROWS = 64
# Conjugate gradients end when they can mend only this share of the residual, or of the samples.
_SETTLED = 1e-3
_EXACT = 1e-13


@dataclass(frozen=True, eq=False)
class Iterate:
    """The amplitudes of ``u - u0``, and ``s - S u``."""

    amplitudes: Floats
    residual: Floats


def pocs(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """``u += λ S*(s - S u)``."""
    amplitudes, residual = np.zeros_like(s), s
    for relaxation in settings.relaxations():
        amplitudes = amplitudes + relaxation * S.adjoint(residual)
        residual = s - S(amplitudes)
        yield Iterate(amplitudes, residual)


def frame(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """POCS with one weight for all samples: the inverse of the upper frame bound."""
    upper_bound = replace(S, energy=np.ones_like(s)).spectrum()[-1]
    return pocs(replace(S, energy=np.full_like(s, upper_bound)), s, settings)


def kaczmarz(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """Projections onto one sample's hyperplane after another, in order or shuffled."""
    random = np.random.default_rng(settings.seed)
    amplitudes = np.zeros_like(s)
    for relaxation in settings.relaxations():
        order = np.arange(len(s)) if settings.method == "kaczmarz" else random.permutation(len(s))
        amplitudes = _sweep(S, s, amplitudes.copy(), order, relaxation)
        yield Iterate(amplitudes, s - S(amplitudes))


def _sweep(S: Sampling, s: Floats, amplitudes: Floats, order: Ints, relaxation: float) -> Floats:
    """``a_k += λ (s_k - ⟨u, g_k⟩) / ‖g̃_k‖²`` in turn; a run of these is a triangular solve."""
    for first in range(0, len(order), _SWEEP_ROWS):
        turn = order[first : first + _SWEEP_ROWS]
        rows = S.gram[turn]
        coupling = rows[:, turn]
        coupling[np.diag_indices(len(turn))] /= relaxation
        amplitudes[turn] += scipy.linalg.solve_triangular(
            coupling, s[turn] - rows @ amplitudes, lower=True, check_finite=False
        )
    return amplitudes


def pinv(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """``S† s = S* (S S*)† s``, by the eigenvectors of ``S S*``."""
    scale = np.sqrt(S.energy)
    values, vectors = scipy.linalg.eigh(S.symmetric().T, overwrite_a=True, driver="evd")
    amplitudes = vectors @ invert(values, (s / scale) @ vectors, S.effective_rank()) / scale
    yield Iterate(amplitudes, s - S(amplitudes))


def cg(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """Conjugate gradients on ``S S* c = s``, in Lanczos's form.

    Iterate ``n`` is `pinv` within the span of the first ``n`` steps of POCS, where ``S S*`` is
    tridiagonal. So it has the same damping, and going on for too long does no harm.
    """
    size, rank = S.norm(s), S.effective_rank()
    if size == 0:
        yield Iterate(s, s)
        return
    for basis, diagonal, beside in _lanczos(S, s / size, min(settings.limit, len(s))):
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[:-1])
        components = size * vectors[0]
        amplitudes = S.adjoint(vectors @ invert(values, components, rank) @ basis)
        residual = s - S(amplitudes)
        yield Iterate(amplitudes, residual)
        # A further step can mend only the residual outside the span. This is judged without the
        # damping, which is too high for as long as the weak directions are not told apart.
        seen = values > rounding_floor(values)
        outside = beside[-1] * vectors[-1, seen] @ (components[seen] / values[seen])
        if abs(outside) <= max(_SETTLED * S.norm(residual), _EXACT * size):
            return


def _lanczos(S: Sampling, unit: Floats, steps: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """A growing orthonormal basis of ``unit, S S* unit, ...``, and ``S S*``'s diagonals in it."""
    basis = np.empty((steps, len(unit)))
    diagonal, beside = np.empty((2, steps))
    for n in range(steps):
        basis[n], known = unit, basis[: n + 1]
        image = S(S.adjoint(unit))
        diagonal[n] = unit @ S.adjoint(image)
        for _ in range(2):  # the second pass removes the first one's rounding error
            image -= (known @ S.adjoint(image)) @ known
        beside[n] = S.norm(image)
        yield known, diagonal[: n + 1], beside[: n + 1]
        unit = image / beside[n]


SOLVERS: dict[str, Callable[[Sampling, Floats, Settings], Iterator[Iterate]]] = {
    "pinv": pinv,
    "cg": cg,
    "pocs": pocs,
    "frame": frame,
    "kaczmarz": kaczmarz,
    "random-kaczmarz": kaczmarz,
}
