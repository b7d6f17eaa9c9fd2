"""Undoing a coupling capacitor above its corner frequency, with no error of phase.

Behind the capacitor the circuit sees ``y``, and the input was ``y + 2π corner ∫ y``. That integral
has an unknown constant, and gathers any offset. So its slowest part is taken out again, by a
weighted mean over a window that is symmetric in time. What lies above the corner is then whole to
1e-4, what lies far below it is gone, and nothing is delayed.

Within half a window of a record's end, the window stays inside the record and the straight line
through it is continued. A value depends only on the values within `reach` of it, or on the nearest
whole window, so a span or a stream with that much context agrees with the whole record.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from station.reconstruction.mixing import unmixing

_KAISER_BETA = 10.0  # the window lets under 1e-4 through beyond its main lobe
_WINDOW_CYCLES = 3.4  # of the corner frequency, which puts the main lobe's end at the corner
_CORRECTION_TAPS = 32  # to each side, in the short filter that corrects the trapezoidal rule
_DESIGN_FREQUENCIES = 512  # at which that filter's response is given
_NEGLIGIBLE = 1e-9  # of a source's largest weight on any channel


@dataclass(frozen=True, eq=False)
class Couplings:
    """What the capacitors of a board's channels do to its sources.

    Attributes:
        corner_matrix: The channels' corners in Hz, carried over to the sources. The decoded sources
            lack ``2π ∫ corner_matrix @ (decoded - centres)``.
        corners: For each source, the corner of that channel with a capacitor which weighs most in
            it, or 0 if there is none.
        centres: For each source, the volts on which the capacitors centre it.
    """

    corner_matrix: Floats
    corners: Floats
    centres: Floats

    @classmethod
    def of(cls, mixing: Floats, corners: Floats, centres: Floats) -> Couplings:
        """Return the sources' couplings, from each channel's corner and centre."""
        inverse = unmixing(mixing)
        coupled_weights = np.abs(inverse) * (corners > 0)
        is_coupled = coupled_weights.max(axis=1) > _NEGLIGIBLE * np.abs(inverse).max(axis=1)
        source_corners = np.where(is_coupled, corners[coupled_weights.argmax(axis=1)], 0.0)
        return cls(inverse * corners @ mixing, source_corners, inverse @ centres)

    def undo(self, decoded: Floats, source: int, rate: float) -> Floats:
        """Return one source as it was before the capacitors.

        ``decoded`` has a column for each source, with ``rate`` values a second.
        """
        corner, centre = float(self.corners[source]), float(self.centres[source])
        if len(decoded) < 3:
            return decoded[:, source]
        involved = np.flatnonzero(self.corner_matrix[source])
        swings = decoded[:, involved] - self.centres[involved]
        integrand = swings @ self.corner_matrix[source, involved]
        lost = 2 * np.pi * _running_integral(integrand) / rate
        # All that a short record can hold of a signal lies above the corner, and must stay. So must
        # all of a source that meets a capacitor only through crosstalk.
        is_only_crosstalk = self.corner_matrix[source, source] < corner / 2
        if _is_shorter_than_window(len(decoded), rate, corner) or is_only_crosstalk:
            return decoded[:, source] + remove_below_corner(lost, rate, corner)
        return centre + remove_below_corner(decoded[:, source] - centre + lost, rate, corner)


def reach(corner: float, rate: float) -> float:
    """Return the seconds to each side of a value on which undoing the capacitor depends."""
    return _WINDOW_CYCLES / corner / 2 + (_CORRECTION_TAPS + 2) / rate


def uncoupled_sigma(
    sigma: Floats, decoded: Floats, rate: float, corner: float, bandwidth: float
) -> Floats:
    """Return a source's error bars after the capacitor is undone, from those before.

    They grow, since the integral carries each value's error on to its neighbours.
    """
    from scipy.signal import oaconvolve

    if len(decoded) < 3:
        return sigma
    window = _window(len(decoded), rate, corner)
    omega = 2 * np.pi * corner
    # One error leaves a step in the integral, of which the window's mean takes more and more away.
    unit_step = np.arange(len(window)) >= len(window) // 2
    step_response: Floats = unit_step - np.cumsum(window)
    # A step near either end of the record is a mere constant to the window there.
    indices = np.arange(len(sigma))
    to_nearest_end = np.minimum(indices, indices[::-1])
    share_inside = np.interp(to_nearest_end, range(len(window)), np.cumsum(window))
    step_sizes = sigma * np.minimum(2 * share_inside, 1)
    spread = oaconvolve(step_sizes**2, step_response**2, "same")
    variance = sigma**2 + np.maximum(spread * omega**2 / (rate * 2 * bandwidth), 0)
    if _is_shorter_than_window(len(decoded), rate, corner):
        # The integral of a slow signal cannot be told from the line that was taken out.
        trend = decoded - remove_below_corner(decoded, rate, corner)
        variance += (omega * len(decoded) / rate / 4) ** 2 * trend.var()
    return np.asarray(np.sqrt(variance))


def remove_below_corner(values: Floats, rate: float, corner: float) -> Floats:
    """Return evenly spaced values with what lies below ``corner`` Hz removed, and no delay."""
    from scipy.signal import oaconvolve

    window = _window(len(values), rate, corner)
    half = len(window) // 2
    offsets = np.arange(-half, half + 1)
    slope_weights = window * offsets / (window @ offsets**2)
    means = oaconvolve(values, window, "valid")
    first_line = means[0] + (slope_weights @ values[: len(window)]) * offsets[:half]
    last_line = means[-1] + (slope_weights @ values[-len(window) :]) * offsets[half + 1 :]
    return np.asarray(values - np.concatenate([first_line, means, last_line]))


def _is_shorter_than_window(count: int, rate: float, corner: float) -> bool:
    return count < _WINDOW_CYCLES / corner * rate


def _window(count: int, rate: float, corner: float) -> Floats:
    """Return the weights of the mean, shortened if need be to fit into ``count`` values."""
    half = max(min(math.ceil(_WINDOW_CYCLES / corner / 2 * rate), (count - 1) // 2), 1)
    window = np.kaiser(2 * half + 1, _KAISER_BETA)
    return np.asarray(window / window.sum())


def _running_integral(values: Floats) -> Floats:
    """Return the running integral of a bandlimited signal, with one step as the unit of time.

    It is the trapezoidal rule, and a short filter for what that rule misses at high frequencies.
    """
    from scipy.signal import oaconvolve

    trapezoid = np.cumsum(values) - values / 2
    lags = np.arange(-_CORRECTION_TAPS, _CORRECTION_TAPS + 1)
    angle = np.pi * (np.arange(_DESIGN_FREQUENCIES) + 0.5) / _DESIGN_FREQUENCIES
    shortfall = 1 / angle - 0.5 / np.tan(angle / 2)  # an integrator's gain, less the rule's
    window = np.kaiser(len(lags), _KAISER_BETA)
    taps = np.sin(np.outer(lags, angle)) @ shortfall / len(angle) * window
    padded = np.pad(values, _CORRECTION_TAPS, "reflect", reflect_type="odd")
    return np.asarray(trapezoid + oaconvolve(padded, taps, "valid"))
