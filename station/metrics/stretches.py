"""What every measurement starts from: a stretch of valid samples, and their spacing."""

import numpy as np

from firmware_interface.model import Floats, Waveform
from firmware_interface.support.errors import InputError

_MIN_SAMPLES = 16


def decibels(power: float, reference: float) -> float:
    """Return the ratio of two powers in dB. It is infinite or NaN where one of them is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(np.float64(power) / reference))


def longest_valid(signal: Waveform) -> Waveform:
    """Return the longest run of valid samples of a single signal."""
    if signal.value.ndim != 1:
        raise InputError(
            f"The waveform has {signal.value.shape[1]} signals. Measure one at a time."
        )
    usable = signal.valid & np.isfinite(signal.value)
    runs = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    start, stop = runs[np.argmax(runs[:, 1] - runs[:, 0])] if len(runs) else (0, 0)
    if stop - start < _MIN_SAMPLES:
        raise InputError(
            f"The signal has {stop - start} valid samples in a row. "
            f"Measure at least {_MIN_SAMPLES}."
        )
    if not signal.time[stop - 1] > signal.time[start]:
        raise InputError("The signal's times do not increase. Check its time column.")
    return signal[int(start) : int(stop)]


def even_step(time: Floats) -> float:
    """Return the seconds between samples, and refuse times that are not evenly spaced."""
    grid, step = np.linspace(time[0], time[-1], len(time), retstep=True)
    if not np.abs(time - grid).max() <= step / 2:
        raise InputError("The samples are unevenly spaced. Resample them with Waveform.at first.")
    return float(step)
