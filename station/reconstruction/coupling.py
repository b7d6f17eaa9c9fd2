"""Undoing a coupling capacitor above its corner, with no error of phase.

Behind the capacitor the circuit sees ``y``, and the input was ``y + 2π corner ∫ y``. That integral
has an unknown constant, and gathers any offset. So its slowest part is taken out again, by a
weighted mean over a window that is symmetric in time. What lies above the corner is then whole to
1e-4, what lies far below it is gone, and nothing is delayed.

Within half a window of a record's end, the window stays inside the record and the straight line
through it is continued. A value depends only on the samples within `reach` of it, or on the
nearest whole window, so a span or a stream with that much context agrees with the whole record.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from station.reconstruction.mixing import unmixing

_BETA = 10.0  # of Kaiser's window: it lets under 1e-4 through beyond its main lobe
_CYCLES = 3.4  # of the corner in the window, which puts the main lobe's end at the corner
_PADDING = 32  # samples to each side, of the integral's short filter


@dataclass(frozen=True, eq=False)
class Couplings:
    """What the capacitors of a board's channels do to its sources.

    Attributes:
        lost: The sources lack ``2π ∫ lost @ (seen - centres)``. In Hz.
        corners: For each source, that of the channel with a capacitor that tells most of it, or 0.
        centres: For each source, in volts.
    """

    lost: Floats
    corners: Floats
    centres: Floats

    @classmethod
    def of(cls, mixing: Floats, corners: Floats, centres: Floats) -> Couplings:
        """From each channel's corner and centre."""
        inverse = unmixing(mixing)
        says = np.abs(inverse) * (corners > 0)
        heard = says.max(axis=1) > 1e-9 * np.abs(inverse).max(axis=1)
        own = np.where(heard, corners[says.argmax(axis=1)], 0.0)
        return cls(inverse * corners @ mixing, own, inverse @ centres)

    def undone(self, seen: Floats, source: int, rate: float) -> Floats:
        """Return one source, from even samples of what the capacitors left of them all."""
        corner, centre = float(self.corners[source]), float(self.centres[source])
        if len(seen) < 3:
            return seen[:, source]
        heard = np.flatnonzero(self.lost[source])
        lost = (seen[:, heard] - self.centres[heard]) @ self.lost[source, heard]
        added = 2 * np.pi * _integral(lost) / rate
        # All that a short record can hold of a signal lies above the corner, and must stay. So must
        # all of a source that meets a capacitor only through crosstalk.
        if _is_short(len(seen), rate, corner) or self.lost[source, source] < corner / 2:
            return seen[:, source] + without_the_slowest(added, rate, corner)
        return centre + without_the_slowest(seen[:, source] - centre + added, rate, corner)


def reach(corner: float, rate: float) -> float:
    """Return the seconds to each side of a value on which it depends."""
    return _CYCLES / corner / 2 + (_PADDING + 2) / rate


def uncoupled_sigma(
    sigma: Floats, seen: Floats, rate: float, corner: float, bandwidth: float
) -> Floats:
    """Return the error bars of a source, since the integral carries each error some way on."""
    from scipy.signal import oaconvolve

    if len(seen) < 3:
        return sigma
    window, omega = _window(len(seen), rate, corner), 2 * np.pi * corner
    # One error leaves a step in the integral, of which the window's mean takes more and more away.
    left: Floats = (np.arange(len(window)) >= len(window) // 2) - np.cumsum(window)
    # A step near either end of the record is a mere constant to the window there.
    places = np.arange(len(sigma))
    inside = np.interp(np.minimum(places, places[::-1]), range(len(window)), np.cumsum(window))
    steps = sigma * np.minimum(2 * inside, 1)
    carried = oaconvolve(steps**2, left**2, "same") * omega**2 / (rate * 2 * bandwidth)
    variance = sigma**2 + np.maximum(carried, 0)
    if _is_short(len(seen), rate, corner):
        # The integral of a slow signal cannot be told from the line that was taken out.
        trend = seen - without_the_slowest(seen, rate, corner)
        variance += (omega * len(seen) / rate / 4) ** 2 * trend.var()
    return np.asarray(np.sqrt(variance))


def without_the_slowest(values: Floats, rate: float, corner: float) -> Floats:
    """Return even samples less what lies below the corner."""
    from scipy.signal import oaconvolve

    window = _window(len(values), rate, corner)
    half = len(window) // 2
    offsets = np.arange(-half, half + 1)
    slope = window * offsets / (window @ offsets**2)
    means = oaconvolve(values, window, "valid")
    first = means[0] + (slope @ values[: len(window)]) * offsets[:half]
    last = means[-1] + (slope @ values[-len(window) :]) * offsets[half + 1 :]
    return np.asarray(values - np.concatenate([first, means, last]))


def _is_short(count: int, rate: float, corner: float) -> bool:
    return count < _CYCLES / corner * rate


def _window(count: int, rate: float, corner: float) -> Floats:
    half = max(min(math.ceil(_CYCLES / corner / 2 * rate), (count - 1) // 2), 1)
    window = np.kaiser(2 * half + 1, _BETA)
    return np.asarray(window / window.sum())


def _integral(values: Floats) -> Floats:
    """Return the running integral of a bandlimited signal, in units of a sample.

    It is the trapezoidal rule, and a short filter for what that rule misses at high frequencies.
    """
    from scipy.signal import oaconvolve

    trapezoid = np.cumsum(values) - values / 2
    lags = np.arange(-_PADDING, _PADDING + 1)
    angle = np.pi * (np.arange(512) + 0.5) / 512
    missed = 1 / angle - 0.5 / np.tan(angle / 2)
    taps = np.sin(np.outer(lags, angle)) @ missed / len(angle) * np.kaiser(len(lags), _BETA)
    padded = np.pad(values, _PADDING, "reflect", reflect_type="odd")
    return np.asarray(trapezoid + oaconvolve(padded, taps, "valid"))
