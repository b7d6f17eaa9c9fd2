"""The sampling operator ``S``, in the paper's discrete form.

Every estimate is ``u = u0 + Σ a_k g̃_k``, so it is held as its amplitudes ``a``. Then
``S* c = Σ c_k g̃_k / ‖g_k‖²`` is a division and ``S (u - u0)`` a product with the Gram matrix.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from firmware_interface.model import Floats

# At 2 the error no longer falls, and the bounds of a finite record always point there.
_MAX_RELAXATION = 1.9


@dataclass(frozen=True, eq=False)
class Sampling:
    """The operator ``S u = (⟨u, g_k⟩)_k``, from a space of signals to the sequences ``D``.

    Attributes:
        gram: ``⟨g̃_k, g_l⟩``, where ``g̃`` is a kernel's projection onto the space of signals.
        energy: ``‖g_k‖²``.
    """

    gram: Floats
    energy: Floats

    def __call__(self, amplitudes: Floats) -> Floats:
        """Return ``S u`` for ``u = Σ a_k g̃_k``."""
        return self.gram @ amplitudes

    def adjoint(self, sequence: Floats) -> Floats:
        """Return the amplitudes of ``S* c``, for a sequence ``c``."""
        return sequence / self.energy

    def norm(self, sequence: Floats) -> float:
        """Return a sequence's norm in ``D``."""
        return float(np.sqrt(sequence @ self.adjoint(sequence)))

    def symmetric(self) -> Floats:
        """Return ``S S*`` in an orthonormal basis of ``D``, in which ``c_k`` is ``c_k/‖g_k‖``."""
        scale = self.energy**-0.5
        matrix = self.gram * scale
        matrix *= scale[:, None]
        return matrix

    def effective_rank(self) -> float:
        """Return about how many eigenvalues of ``S S*`` are large: ``(Σ λ)² / Σ λ²``."""
        weights = 1 / self.energy
        squares = np.einsum("kl,kl,l->k", self.gram, self.gram, weights) @ weights
        return float((self.gram.diagonal() @ weights) ** 2 / squares)

    def spectrum(self) -> Floats:
        """Return the eigenvalues of ``S S*`` that stand clear of rounding, in ascending order."""
        values: Floats = scipy.linalg.eigvalsh(
            self.symmetric().T, overwrite_a=True, check_finite=False
        )
        return values[values > rounding_floor(values)]


def rounding_floor(eigenvalues: Floats) -> float:
    """Return the size below which an eigenvalue of ``S S*`` is rounding error.

    No true eigenvalue is negative, so the most negative one shows how large that error is.
    """
    return max(1e-15 * float(eigenvalues.max()), -2 * float(eigenvalues.min()))


@dataclass(frozen=True)
class Bounds:
    """The least and the most gain of ``S``, for signals that the samples can show.

    Attributes:
        gamma: ``γ(S)``, the smallest singular value that is not rounding error.
        norm: ``‖S‖``, the largest.
    """

    gamma: float
    norm: float

    @property
    def relaxation(self) -> float:
        """The paper's best constant relaxation, ``2 / (γ² + ‖S‖²)``, but at most 1.9."""
        return min(2 / (self.gamma**2 + self.norm**2), _MAX_RELAXATION)
