"""What the measurements share: a stretch of valid values, its time step, and decibels."""

import numpy as np

from firmware_interface.model import Floats, Waveform
from firmware_interface.support.errors import InputError

_MIN_VALUES = 16


def decibels(power: float, base_power: float) -> float:
    """Return the ratio of two powers in dB. It is infinite or NaN where one of them is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(np.float64(power) / base_power))


def longest_valid(signal: Waveform) -> Waveform:
    """Return the longest stretch of valid values of a single signal."""
    if signal.value.ndim != 1:
        raise InputError(
            f"The waveform has {signal.value.shape[1]} signals. Measure one at a time."
        )
    usable = signal.valid & np.isfinite(signal.value)
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2]
    start = stop = 0
    if len(edges):
        longest = np.argmax(stops - starts)
        start, stop = starts[longest], stops[longest]
    if stop - start < _MIN_VALUES:
        raise InputError(
            f"The signal has {stop - start} valid samples in a row. Measure at least {_MIN_VALUES}."
        )
    if not signal.time[stop - 1] > signal.time[start]:
        raise InputError("The signal's times do not increase. Check its time column.")
    return signal[int(start) : int(stop)]


def even_step(time: Floats) -> float:
    """Return the seconds between values, and refuse times that are not evenly spaced."""
    grid, step = np.linspace(time[0], time[-1], len(time), retstep=True)
    if not np.abs(time - grid).max() <= step / 2:
        raise InputError("The samples are unevenly spaced. Resample them with Waveform.at first.")
    return float(step)
