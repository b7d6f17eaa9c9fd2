"""The bandwidth that suits a board's event rate, where neither the user nor a profile gives one."""

import numpy as np

from firmware_interface.model import Encoder, Floats
from firmware_interface.model.units import round_to_digits

_DEFAULT_DENSITY = 4  # events a Nyquist period
_MIN_DENSITY = 1.5  # samples a Nyquist period, for a band that the input widens
_PERIOD_OVER_SILENCE = 1.3  # a delta modulator's Nyquist period, in times its longest silences


def default_bandwidth(lengths: Floats, encoder: Encoder) -> float:
    """Return the bandwidth, in Hz, that suits a board whose intervals have these lengths."""
    if encoder.senses_change:  # it falls silent at each turn of the input
        nyquist_period = _PERIOD_OVER_SILENCE * float(np.quantile(lengths, 0.995))
    else:
        nyquist_period = _DEFAULT_DENSITY * float(np.mean(lengths))
    return round_to_digits(1 / (2 * nyquist_period), 2)


def max_bandwidth(lengths: Floats, encoder: Encoder) -> float:
    """Return the widest band, in Hz, that a board with such intervals can still follow."""
    seconds_per_sample = float(np.mean(lengths)) * (2 if encoder.clocked else 1)
    widest = 1 / (2 * _MIN_DENSITY * seconds_per_sample)
    if encoder.senses_change:
        return min(widest, 2 * default_bandwidth(lengths, encoder))
    return widest
