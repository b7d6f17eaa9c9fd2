"""Which levels and tones a generator is to put out, and for how long."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Encoder
from firmware_interface.support.errors import InputError

_RESOLUTION = 1e-3  # V; a bench generator rounds to this, so nothing finer is asked of it
_LEAST_SPAN = 0.02  # V
_OVERLOAD = 0.6  # of the bias; beyond it the intervals grow too long to reconstruct from
_TOO_SLOW = 0.22  # of the fastest rate
_MAX_NARROWINGS = 8
# Places within the range, from -1 to 1. None is zero, where a bipolar encoder is silent, and
# their order keeps a drift from looking like a bend.
_LEVELS = (0.25, -0.62, -0.25, 0.62)
# Shares of the bandwidth and of the range. The frequencies share no low harmonic.
_TONES = ((0.87, 1.0), (0.23, 1.0), (0.53, 0.6))
_SLOW_TONES = ((0.047, 1.0), (0.011, 1.0))
_CHECK = (0.41, 0.6)

STEPS = 3 + len(_LEVELS) + len(_TONES) + 1  # when the first range will do


@dataclass(frozen=True)
class Setting:
    """What a generator puts out: a DC level, and on it a sine.

    Attributes:
        level: In volts.
        amplitude: The sine's peak in volts; zero for none.
        frequency: The sine's, in Hz.

    Example:
        >>> from calibration import Setting
        >>> Setting(0.0, amplitude=0.8, frequency=1000.0)
        Setting(level=0.0, amplitude=0.8, frequency=1000.0)
    """

    level: float
    amplitude: float = 0.0
    frequency: float = 0.0


@dataclass(frozen=True)
class Range:
    """The volts that the input stays within."""

    low: float
    high: float

    @classmethod
    def allowed(cls, encoder: Encoder | None, limit: float, lowest: float | None) -> "Range":
        """The part of the user's range in which the nominal circuit works well."""
        low = -limit if lowest is None else lowest
        if not (math.isfinite(limit - low) and limit - low >= _LEAST_SPAN):
            raise InputError(
                f"The generator may go from {low:g} to {limit:g} V, which leaves no room. "
                f"Allow a range of at least {_LEAST_SPAN:g} V."
            )
        reach = _OVERLOAD * encoder.full_scale if encoder else 0.0
        overloads = encoder and np.isfinite(encoder.input_range).all()
        if overloads or reach > 0.1 * (limit - low):
            centre = encoder.input_centre if encoder else 0.0
            inner = max(low, centre - reach), min(limit, centre + reach)
            if inner[1] - inner[0] >= _LEAST_SPAN:
                low, limit = inner
        return cls(-_rounded_down(-low), _rounded_down(limit))

    def narrowed(self, encoder: Encoder, rate_at: Callable[[Setting], float]) -> "Range":
        """The part in which the real circuit keeps firing. ``rate_at`` measures a setting."""
        if encoder.needs_polarity:  # it is silent in the middle, and fires at both ends
            rate_at(self.level(1))
            rate_at(self.level(-1))
            return self
        rates: dict[Setting, float] = {}
        span = self
        for _ in range(_MAX_NARROWINGS):
            settings = [span.level(place) for place in ((-1, 1) if rates else (0, -1, 1))]
            rates |= {level: rate_at(level) for level in settings if level not in rates}
            least = _TOO_SLOW * max(rates.values())
            low, high = (rates[level] <= least for level in settings[-2:])
            inner = Range(span.level(-1 + 0.4 * low).level, span.level(1 - 0.4 * high).level)
            if not least or inner == span or inner.high - inner.low < _LEAST_SPAN:
                break
            span = inner
        return span

    def level(self, place: float) -> Setting:
        volts = (self.high + self.low + place * (self.high - self.low)) / 2
        return Setting(round(volts, 3) + 0.0)

    def levels(self) -> list[Setting]:
        """Those between the two ends, which `narrowed` has measured."""
        return [self.level(place) for place in _LEVELS]

    def tones(self, bandwidth: float) -> list[Setting]:
        return [self._tone(bandwidth, *shares) for shares in _TONES]

    def slow_tones(self, bandwidth: float) -> list[Setting]:
        """Return tones far down in the band, the fastest first."""
        return [self._tone(bandwidth, *shares) for shares in _SLOW_TONES]

    def check(self, bandwidth: float) -> Setting:
        """A tone unlike those of the fit."""
        return self._tone(bandwidth, *_CHECK)

    def _tone(self, bandwidth: float, of_band: float, of_range: float) -> Setting:
        middle = self.level(0).level
        room = min(self.high - middle, middle - self.low)
        return Setting(middle, _rounded_down(of_range * room), float(f"{of_band * bandwidth:.4g}"))


def _rounded_down(volts: float) -> float:
    return round(float(np.floor(volts / _RESOLUTION + 1e-9)) * _RESOLUTION, 3)
