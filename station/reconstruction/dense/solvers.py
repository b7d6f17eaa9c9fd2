"""Solvers of ``S u = s``. Each yields the amplitudes of ``u - u0``, an iteration at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from firmware_interface.arrays import Floats, Ints
from station.reconstruction.dense.noise import noise_cutoff
from station.reconstruction.dense.operator import Sampling
from station.reconstruction.dense.settings import Settings

_SWEEP_ROWS = 64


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
        amplitudes[turn] += linalg.solve_triangular(
            coupling, s[turn] - rows @ amplitudes, lower=True, check_finite=False
        )
    return amplitudes


def pinv(S: Sampling, s: Floats, settings: Settings) -> Iterator[Iterate]:
    """``S† s = S* (S S*)† s``, without the directions that hold only noise."""
    scale = np.sqrt(S.energy)
    values, vectors = linalg.eigh(S.symmetric().T, overwrite_a=True, driver="evd")
    components = (s / scale) @ vectors
    kept = values > noise_cutoff(values, components)
    amplitudes = vectors[:, kept] @ (components[kept] / values[kept]) / scale
    yield Iterate(amplitudes, s - S(amplitudes))


SOLVERS: dict[str, Callable[[Sampling, Floats, Settings], Iterator[Iterate]]] = {
    "pinv": pinv,
    "cg": pinv,
    "pocs": pocs,
    "frame": frame,
    "kaczmarz": kaczmarz,
    "random-kaczmarz": kaczmarz,
}
