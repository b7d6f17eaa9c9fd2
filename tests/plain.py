"""The paper's operator as an ordinary matrix, which shares nothing with the product.

A bandlimited signal is held as its spectrum at Gauss's nodes, scaled so that the dot product is
the inner product of L². Times are in Nyquist periods, and no two may be over ``duration`` apart.
"""

import numpy as np
from scipy.special import roots_legendre


class Band:
    def __init__(self, duration):
        nodes, weights = roots_legendre(int(0.9 * duration) + 40)
        self.omega = np.pi * (nodes + 1) / 2
        self._scale = np.sqrt(weights / 2)

    def _real(self, spectra):
        return np.hstack([spectra.real * self._scale, spectra.imag * self._scale])

    def impulses(self, times):
        """Return a row for each time, whose product with a signal is the value there."""
        return self._real(np.exp(1j * np.outer(times, self.omega)))

    def kernels(self, start, stop, leak=0.0):
        """Return the rows of exp(-leak (stop - t)) from start to stop, and their energies."""
        length, pole = stop - start, leak + 1j * self.omega
        spectra = -np.expm1(-np.outer(length, pole)) / pole
        energy = -np.expm1(-2 * leak * length) / (2 * leak) if leak else length
        return self._real(spectra * np.exp(1j * np.outer(stop, self.omega))), energy


def pocs(rows, energy, samples, relaxations, first=0.0):
    """Yield each iterate of u += λ Σ (s_k - <u, g_k>) g_k / ‖g_k‖²."""
    u = first + np.zeros(rows.shape[1])
    for relaxation in relaxations:
        u = u + relaxation * ((samples - rows @ u) / energy) @ rows
        yield u


def pseudo_inverse(rows, energy, cut=1e-7):
    """Return S† as a matrix, with each sample weighted by the inverse of its kernel's energy."""
    return np.linalg.pinv(rows / np.sqrt(energy)[:, None], rtol=cut) / np.sqrt(energy)
