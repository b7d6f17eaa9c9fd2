"""The part of a residual that lies in the band or just above it.

Jitter leaves little there. White noise leaves more, and so do a wrong channel and power above the
band. The slow part is the residual's mean over about two Nyquist periods.
"""

from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from station.reconstruction.engine import draws
from station.reconstruction.engine.rows import Rows


@dataclass(frozen=True, eq=False)
class SlowPart:
    """A filter for one channel's residuals. Its output has the unit of a weighted residual.

    Attributes:
        taps: Those of the mean.
        shares: How much each sample counts in it: as much as in the fit of a constant. Any other
            choice would turn large jitter into a slow part, since it also moves the weights.
        norms: What each output is divided by.
        period: The samples in a Nyquist period.
    """

    taps: Floats
    shares: Floats
    norms: Floats
    period: int

    @classmethod
    def of(cls, rows: Rows, period: int) -> "SlowPart":
        taps = np.convolve(np.ones(period), np.ones(period))
        # An even length passes nothing at half the samples' rate, where jitter is strongest.
        taps = np.convolve(taps, np.ones(1 + period % 2))
        taps /= taps.sum()
        # A kernel of another shape may not see a constant at all.
        unit = rows.samples.unit if rows.samples.shape is None else rows.samples.kernel_energy**0.5
        shares = rows.weight * unit
        return cls(taps, shares, np.sqrt(_filtered(shares * unit, taps)) + 1e-150, period)

    def of_values(self, residuals: Floats, part: slice = slice(None)) -> Floats:
        """Return the slow part of the residuals of a run of samples."""
        return _filtered(residuals * self.shares[part], self.taps) / self.norms[part]

    def mean_square(self, drawn: Floats) -> Floats:
        """Return for each sample the mean square of the slow part of some draws."""
        step = (self.period + 1) // 2
        return draws.mean_square(drawn, self.shares, self.taps, step) / self.norms**2


def _filtered(values: Floats, taps: Floats) -> Floats:
    ends = len(taps) // 2, (len(taps) - 1) // 2
    return np.convolve(np.pad(values, ends, "symmetric"), taps, "valid")
