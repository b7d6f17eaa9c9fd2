"""The slow part of a residual: what lies in the band or just above it.

It is the residual's weighted mean over about two Nyquist periods. Jitter leaves little there. White
noise leaves more, and so do a wrong channel and power above the band.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from station.reconstruction.engine import draws
from station.reconstruction.engine.rows import Rows


@dataclass(frozen=True, eq=False)
class SlowPart:
    """The filter that takes one channel's residuals to their slow part.

    Its output has the unit of a residual times the root of its weight.

    Attributes:
        taps: A triangle over two Nyquist periods, whose sum is one.
        shares: A factor on each residual, by which it counts as in the fit of a constant. Any other
            choice would turn large jitter into a slow part, since jitter also moves the weights.
        norms: What each output is divided by.
        samples_per_period: The typical density.
    """

    taps: Floats
    shares: Floats
    norms: Floats
    samples_per_period: int

    @classmethod
    def of(cls, rows: Rows, samples_per_period: int) -> SlowPart:
        box = np.ones(samples_per_period)
        taps = np.convolve(box, box)
        if samples_per_period % 2:
            # A box of even length passes nothing at half the event rate, where jitter is strongest.
            taps = np.convolve(taps, np.ones(2))
        taps /= taps.sum()
        samples = rows.samples
        # A kernel of another shape may not see a constant at all.
        unit = samples.unit if samples.shape is None else samples.kernel_energy**0.5
        shares = rows.weight * unit
        norms = np.sqrt(_filtered(shares * unit, taps)) + 1e-150
        return cls(taps, shares, norms, samples_per_period)

    def apply(self, residuals: Floats, part: slice = slice(None)) -> Floats:
        """Return the slow part of the residuals of all samples, or of those in ``part``."""
        return _filtered(residuals * self.shares[part], self.taps) / self.norms[part]

    def mean_square(self, drawn_residuals: Floats) -> Floats:
        """Return for each sample the mean square of the slow part, over draws of the residual."""
        step = (self.samples_per_period + 1) // 2
        return draws.mean_square(drawn_residuals, self.shares, self.taps, step) / self.norms**2


def _filtered(values: Floats, taps: Floats) -> Floats:
    """Apply a centred filter. Beyond an end the values are reflected."""
    padding = len(taps) // 2, (len(taps) - 1) // 2
    return np.convolve(np.pad(values, padding, "symmetric"), taps, "valid")
