"""Channels that share a signal, each behind a filter of its own.

Their common unknown is the signal behind one filter that lies between theirs. What a channel's own
filter adds to that is worked out from the last solution, and taken off its samples for the next.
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

_SETTLED = 1e-6  # of the signal: what the passes may leave of a difference between filters
_MOST_PASSES = 12


@dataclass(frozen=True)
class FrontEnd:
    """A low-pass of ``lag`` seconds, and a high-pass at ``corner`` Hz about ``centre`` volts."""

    lag: float = 0.0
    corner: float = 0.0
    centre: float = 0.0

    @classmethod
    def of(cls, encoder: Encoder) -> FrontEnd:
        return cls(encoder.input_lag, encoder.input_corner, encoder.input_centre)

    @classmethod
    def between(cls, ends: Sequence[FrontEnd]) -> FrontEnd:
        """Return the common filter. With the harmonic mean, the passes always converge."""
        lag, corner = harmonic_mean(end.lag for end in ends), harmonic_mean(e.corner for e in ends)
        return cls(float(lag), float(corner))

    def beyond(self, common: FrontEnd, hertz: Floats) -> NDArray[np.complex128]:
        """Return this filter's response over that of ``common``, less one."""
        s = 2j * np.pi * hertz
        ratio = (1 + s * common.lag) / (1 + s * self.lag)
        if self.corner:
            ratio *= (1j * hertz + common.corner) / (1j * hertz + self.corner)
        return np.asarray(ratio - 1)


@dataclass(frozen=True)
class Mismatch:
    """The filters of a stretch's channels, which differ. There are ``rate`` cells a second."""

    own: Sequence[FrontEnd]
    rate: float

    @classmethod
    def of(cls, encoders: Sequence[Encoder], rate: float) -> Mismatch | None:
        """Return None if the channels have the same filter."""
        ends = [FrontEnd.of(each) for each in encoders]
        return cls(ends, rate) if len({(end.lag, end.corner) for end in ends}) > 1 else None

    @property
    def passes(self) -> int:
        """How many solutions it takes. Each leaves the largest difference's share of the error."""
        common, hertz = FrontEnd.between(self.own), self.rate * BAND_EDGE * np.array([0.01, 1])
        share = max(float(np.abs(end.beyond(common, hertz)).max()) for end in self.own)
        return min(math.ceil(math.log(_SETTLED, min(max(share, _SETTLED), 0.9))), _MOST_PASSES)

    def added(self, channel: int, coefficients: Floats) -> Floats:
        """Return what a channel's own filter adds to its share of the common signal."""
        end, count = self.own[channel], len(coefficients)
        # With its mirror image the signal has no step at which a filter could ring.
        mirrored = np.concatenate([coefficients, coefficients[::-1]]) - end.centre
        gain = end.beyond(
            FrontEnd.between(self.own), fft.rfftfreq(2 * count, 1 / self.rate).astype(np.float64)
        )
        return np.ascontiguousarray(fft.irfft(fft.rfft(mirrored) * gain)[:count])
