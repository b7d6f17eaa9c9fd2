"""Solvers of ``S u = s``. Each yields the amplitudes of ``u - u0``, an iteration at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from firmware_interface.model import Floats, Ints
from station.reconstruction.dense.noise import invert
from station.reconstruction.dense.operator import Sampling, rounding_floor
from station.reconstruction.methods import Settings

_SWEEP_ROWS = 64  # Kaczmarz's projections that are made in one triangular solve
# Conjugate gradients end when a further step could remove no more than either of these.
_MIN_GAIN_OF_RESIDUAL = 1e-3
_MIN_GAIN_OF_SAMPLES = 1e-13


@dataclass(frozen=True, eq=False)
class Iterate:
    """One step of a solver: the amplitudes of ``u - u0``, and the residual ``s - S u``."""

    amplitudes: Floats
    residual: Floats


def pocs(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """Yield the iterates of POCS, ``u += λ S*(s - S u)``."""
    amplitudes, residual = np.zeros_like(s), s
    for relaxation in settings.relaxations():
        amplitudes = amplitudes + relaxation * S.adjoint(residual)
        residual = s - S(amplitudes)
        yield Iterate(amplitudes, residual)


def frame(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """Yield the frame algorithm's iterates: POCS, with 1 / (upper frame bound) as every weight."""
    upper_bound = replace(S, energy=np.ones_like(s)).spectrum()[-1]
    return pocs(replace(S, energy=np.full_like(s, upper_bound)), s, settings)


def kaczmarz(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """Project onto each sample's hyperplane in turn, in order or shuffled. Yield each sweep."""
    random = np.random.default_rng(settings.seed)
    amplitudes = np.zeros_like(s)
    for relaxation in settings.relaxations():
        order = np.arange(len(s)) if settings.method == "kaczmarz" else random.permutation(len(s))
        amplitudes = _sweep(S, s, amplitudes.copy(), order, relaxation)
        yield Iterate(amplitudes, s - S(amplitudes))


def _sweep(S: Sampling, s: Floats, amplitudes: Floats, order: Ints, relaxation: float) -> Floats:
    """Make ``a_k += λ (s_k - ⟨u, g_k⟩) / ‖g̃_k‖²`` for each ``k`` in ``order``, in place.

    A run of these steps is one triangular solve.
    """
    for first in range(0, len(order), _SWEEP_ROWS):
        batch = order[first : first + _SWEEP_ROWS]
        rows = S.gram[batch]
        coupling = rows[:, batch]
        coupling[np.diag_indices(len(batch))] /= relaxation
        amplitudes[batch] += scipy.linalg.solve_triangular(
            coupling, s[batch] - rows @ amplitudes, lower=True, check_finite=False
        )
    return amplitudes


def pinv(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """Yield the pseudo-inverse ``S† s = S* (S S*)† s``, by the eigenvectors of ``S S*``."""
    scale = np.sqrt(S.energy)
    values, vectors = scipy.linalg.eigh(S.symmetric().T, overwrite_a=True, driver="evd")
    amplitudes = vectors @ invert(values, (s / scale) @ vectors, S.effective_rank()) / scale
    yield Iterate(amplitudes, s - S(amplitudes))


def cg(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """Yield the iterates of conjugate gradients on ``S S* c = s``, in Lanczos's form.

    Iterate ``n`` is `pinv` within the span of the first ``n`` steps of POCS, where ``S S*`` is
    tridiagonal. So it has the same damping, and going on for too long does no harm.
    """
    sample_norm, rank = S.norm(s), S.effective_rank()
    if sample_norm == 0:
        yield Iterate(s, s)
        return
    for basis, diagonal, off_diagonal in _lanczos(
        S, s / sample_norm, min(settings.max_iterations, len(s))
    ):
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal[:-1])
        components = sample_norm * vectors[0]
        amplitudes = S.adjoint(vectors @ invert(values, components, rank) @ basis)
        residual = s - S(amplitudes)
        yield Iterate(amplitudes, residual)
        # A further step can mend only the residual outside the span. This is judged without the
        # damping, which is too high for as long as the weak directions are not told apart.
        resolved = values > rounding_floor(values)
        outside = (
            off_diagonal[-1] * vectors[-1, resolved] @ (components[resolved] / values[resolved])
        )
        if abs(outside) <= max(
            _MIN_GAIN_OF_RESIDUAL * S.norm(residual), _MIN_GAIN_OF_SAMPLES * sample_norm
        ):
            return


def _lanczos(S: Sampling, unit: Floats, steps: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Build an orthonormal basis of ``unit, S S* unit, ...``, one vector a step.

    After each step, yield the basis so far, and the diagonal and the off-diagonal of ``S S*`` in
    it.
    """
    basis = np.empty((steps, len(unit)))
    diagonal, off_diagonal = np.empty((2, steps))
    for n in range(steps):
        basis[n] = unit
        known = basis[: n + 1]
        image = S(S.adjoint(unit))
        diagonal[n] = unit @ S.adjoint(image)
        for _ in range(2):  # the second pass removes the first one's rounding error
            image -= (known @ S.adjoint(image)) @ known
        off_diagonal[n] = S.norm(image)
        yield known, diagonal[: n + 1], off_diagonal[: n + 1]
        unit = image / off_diagonal[n]


SOLVERS: dict[str, Callable[[Sampling, Floats, Settings], Iterator[Iterate]]] = {
    "pinv": pinv,
    "cg": cg,
    "pocs": pocs,
    "frame": frame,
    "kaczmarz": kaczmarz,
    "random-kaczmarz": kaczmarz,
}
