"""Channels that share a signal, but each behind a different input filter.

One banded system can hold only one unknown for that signal. So the unknown is the signal behind a
*common* filter that lies between those of the channels. Channel ``i`` then samples

    u + (H_i / H_common - 1) u

The second term is small. It is computed from the previous solution and taken off the channel's
samples, and the system is solved again, until the solution has settled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import harmonic_mean

import numpy as np
from numpy import fft
from numpy.typing import NDArray

from firmware_interface.model import Encoder, Floats
from station.reconstruction.engine.basis import BAND_EDGE

_TOLERANCE = 1e-6  # the error that the passes may leave, as a share of the signal
_MAX_PASSES = 12


@dataclass(frozen=True)
class FrontEnd:
    """A channel's input filter: a first-order low-pass and a first-order high-pass.

    Attributes:
        lag: The low-pass's time constant in seconds, or zero if there is none.
        corner: The high-pass's corner in Hz, or zero if there is none.
        centre: The volts about which the high-pass's output swings.
    """

    lag: float = 0.0
    corner: float = 0.0
    centre: float = 0.0

    @classmethod
    def of(cls, encoder: Encoder) -> FrontEnd:
        return cls(encoder.input_lag, encoder.input_corner, encoder.input_centre)

    @classmethod
    def between(cls, filters: Sequence[FrontEnd]) -> FrontEnd:
        """Return the common filter. With the harmonic mean, the passes always converge."""
        lag = harmonic_mean(front_end.lag for front_end in filters)
        corner = harmonic_mean(front_end.corner for front_end in filters)
        return cls(float(lag), float(corner))

    def excess_response(self, common: FrontEnd, hertz: Floats) -> NDArray[np.complex128]:
        """Return ``H / H_common - 1`` at some frequencies, with ``H`` this filter's response."""
        s = 2j * np.pi * hertz
        ratio = (1 + s * common.lag) / (1 + s * self.lag)
        if self.corner:
            ratio *= (1j * hertz + common.corner) / (1j * hertz + self.corner)
        return np.asarray(ratio - 1)


@dataclass(frozen=True)
class UnequalFilters:
    """The input filters of a stretch's channels, on an axis of ``rate`` cells a second."""

    filters: Sequence[FrontEnd]
    rate: float

    @classmethod
    def of(cls, encoders: Sequence[Encoder], rate: float) -> UnequalFilters | None:
        """Return the encoders' filters, or None if they all have the same response."""
        filters = [FrontEnd.of(encoder) for encoder in encoders]
        responses = {(front_end.lag, front_end.corner) for front_end in filters}
        return cls(filters, rate) if len(responses) > 1 else None

    @property
    def passes(self) -> int:
        """The number of solves after which the solution has settled.

        Each solve multiplies the error by the largest difference between a filter and the common
        one. That difference is largest near one end of the band.
        """
        common = FrontEnd.between(self.filters)
        band_ends = self.rate * BAND_EDGE * np.array([0.01, 1])
        difference = max(
            float(np.abs(front_end.excess_response(common, band_ends)).max())
            for front_end in self.filters
        )
        factor = min(max(difference, _TOLERANCE), 0.9)
        return min(math.ceil(math.log(_TOLERANCE, factor)), _MAX_PASSES)

    def added_by(self, channel: int, coefficients: Floats) -> Floats:
        """Return what a channel's filter adds to a signal that has passed the common filter."""
        front_end, count = self.filters[channel], len(coefficients)
        # Followed by its mirror image, the signal has no step at which a filter could ring.
        mirrored = np.concatenate([coefficients, coefficients[::-1]]) - front_end.centre
        hertz = fft.rfftfreq(2 * count, 1 / self.rate).astype(np.float64)
        gain = front_end.excess_response(FrontEnd.between(self.filters), hertz)
        return np.ascontiguousarray(fft.irfft(fft.rfft(mirrored) * gain)[:count])
