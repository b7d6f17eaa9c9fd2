"""The DC levels and tones that a generator puts out for a calibration.

The levels define the volt, and show the threshold and the bias. The tones show the leak, the
delays and the filters. One more tone is left out of the fit, and checks it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Encoder
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError

MIN_RANGE_WIDTH = 0.02  # V; no calibration is attempted within a narrower range
_RESOLUTION = 1e-3  # V; a bench generator rounds to this, so nothing finer is asked of it
# Of the bias. Beyond this input the intervals grow too long to reconstruct from.
_MAX_INPUT_SHARE = 0.6
# Positions within the range, from -1 to 1. None is zero, where a bipolar encoder is silent, and
# their order keeps a drift from looking like a curve.
_LEVEL_POSITIONS = (0.25, -0.62, -0.25, 0.62)


class _ToneShares(NamedTuple):
    """A tone's frequency as a share of the bandwidth, and its peak as a share of the swing."""

    frequency: float
    amplitude: float


# The frequencies share no low harmonic.
_TONES = (_ToneShares(0.87, 1.0), _ToneShares(0.23, 1.0), _ToneShares(0.53, 0.6))
_SLOW_TONES = (_ToneShares(0.047, 1.0), _ToneShares(0.011, 1.0))
_CHECK_TONE = _ToneShares(0.41, 0.6)

# The settings of a sweep whose range needs no narrowing: the middle and both ends, the inner
# levels, the tones and the check.
STEP_COUNT = 3 + len(_LEVEL_POSITIONS) + len(_TONES) + 1


@dataclass(frozen=True)
class Setting:
    """What a generator puts out: a DC level, and on it a sine.

    Attributes:
        level: The DC level in volts.
        amplitude: The sine's peak in volts, or zero for no sine.
        frequency: The sine's frequency in Hz.
    """

    level: float
    amplitude: float = 0.0
    frequency: float = 0.0


@dataclass(frozen=True)
class Range:
    """The range of volts that a stimulus stays within, and the settings that cover it."""

    low: float
    high: float

    @classmethod
    def allowed(cls, encoder: Encoder | None, limit: float, lowest: float | None) -> Range:
        """Return the part of the user's range in which the nominal circuit works well.

        The user's range is from ``lowest``, or else from ``-limit``, up to ``limit``. One that is
        too narrow raises `InputError`.
        """
        low = -limit if lowest is None else lowest
        high = limit
        if not (math.isfinite(high - low) and high - low >= MIN_RANGE_WIDTH):
            raise InputError(
                f"The generator may go from {low:g} to {high:g} V, which leaves no room. "
                f"Allow a range of at least {MIN_RANGE_WIDTH:g} V."
            )
        if encoder:
            reach = _MAX_INPUT_SHARE * encoder.full_scale
            can_overload = np.isfinite(encoder.input_range).all()
            # A bias that is tiny against the user's range says nothing about a useful input.
            if can_overload or reach > 0.1 * (high - low):
                inner_low = max(low, encoder.input_centre - reach)
                inner_high = min(high, encoder.input_centre + reach)
                if inner_high - inner_low >= MIN_RANGE_WIDTH:
                    low, high = inner_low, inner_high
        return cls(-_rounded_down(-low), _rounded_down(high))

    def level(self, position: float) -> Setting:
        """Return the DC level at a position from -1, the low end, to 1, the high end."""
        volts = (self.high + self.low + position * (self.high - self.low)) / 2
        return Setting(round(volts, 3) + 0.0)  # adding zero turns -0.0 into 0.0

    def inner_levels(self) -> list[Setting]:
        """Return the DC levels between the ends. Finding the range has measured the ends."""
        return [self.level(position) for position in _LEVEL_POSITIONS]

    def tones(self, bandwidth: float) -> list[Setting]:
        """Return the tones that are fitted."""
        return [self._tone(bandwidth, shares) for shares in _TONES]

    def slow_tones(self, bandwidth: float) -> list[Setting]:
        """Return tones far down in the band and over the whole range, the fastest first."""
        return [self._tone(bandwidth, shares) for shares in _SLOW_TONES]

    def check_tone(self, bandwidth: float) -> Setting:
        """Return a tone unlike those that are fitted."""
        return self._tone(bandwidth, _CHECK_TONE)

    def _tone(self, bandwidth: float, shares: _ToneShares) -> Setting:
        middle = self.level(0).level
        room = min(self.high - middle, middle - self.low)
        frequency = round_to_digits(shares.frequency * bandwidth, 4)
        return Setting(middle, _rounded_down(shares.amplitude * room), frequency)


def _rounded_down(volts: float) -> float:
    return round(float(np.floor(volts / _RESOLUTION + 1e-9)) * _RESOLUTION, 3)
