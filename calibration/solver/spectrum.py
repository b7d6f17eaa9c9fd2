"""A recorded input's grid and spectrum, which both `filling` and `reference` need to know."""

import numpy as np
from scipy.signal import welch

from firmware_interface.model import Floats

KAISER = ("kaiser", 13.0)  # the window of every filter and spectrum; its ripple is under 1e-6
MIN_POINTS = 8  # of a waveform that can be interpolated
FRAME_POINTS = 2048  # 256 Nyquist periods of the grid, in which a tone takes 6 % of the band
# A bin holds signal if it has so many times the noise's power. Of three bins of pure noise, one
# gets there once in 100 times.
MIN_SIGNAL_OVER_NOISE = 6.0
_MAX_UNEVENNESS = 0.2  # of a step, by which times that were saved with few digits may be off


def even_step(time: Floats) -> float | None:
    """Return the spacing of times that are even but for their rounding, or else None."""
    step = float(time[-1] - time[0]) / (len(time) - 1)
    unevenness = np.ptp(time - step * np.arange(len(time)))
    return step if unevenness < _MAX_UNEVENNESS * step else None


def power_spectrum(value: Floats, step: float) -> tuple[Floats, Floats]:
    """Return the frequencies in Hz and the power density at each in V²/Hz, without the mean."""
    size = min(max(FRAME_POINTS, len(value) // 8), len(value))
    hertz, psd = welch(value - value.mean(), 1 / step, KAISER, size, 3 * size // 4, detrend=False)
    return hertz, psd


def top_frequency(hertz: Floats, psd: Floats, noise_density: float, share_above: float) -> float:
    """Return the frequency above which this share of the signal's power lies, noise aside."""
    power = np.cumsum(psd * (psd > MIN_SIGNAL_OVER_NOISE * noise_density))
    return float(hertz[np.searchsorted(power, (1 - share_above) * power[-1])])
