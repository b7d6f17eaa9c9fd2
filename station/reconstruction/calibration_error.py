"""The error that a profile's own calibration leaves in a decoded stretch.

It has three parts: the covariance of the keys, carried through each sample's equation; what the
model left unexplained; and inputs beyond the calibrated range. Frequencies beyond those of the
stimulus need no rule, since the covariance holds the filters that it could not rule out.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from firmware_interface.model import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.equations import EventRows
from firmware_interface.model.propagation import beyond_range, propagated
from firmware_interface.model.sampler import Train
from firmware_interface.model.trace import SAMPLES_A_CYCLE, EvenSignal

# Nyquist periods to each side over which the largest error counts. A linearised error has zeros
# that the true one lacks, and the decoder spreads each sample's error about this far.
_NEARBY = 2.0
_RINGING = 8.0  # the same for an input beyond the range, whose error may be large and sudden


def calibration_error(
    covariance: Covariance, train: Train, signal: EvenSignal, bandwidth: float, exact: bool = True
) -> Floats:
    """Return one standard deviation, in volts, for each sample of one channel's decoded input.

    ``signal`` is on the time axis of ``train``, with the pole undone but not yet the capacitor.
    Unless ``exact``, the covariance's worst case within the calibrated range stands for it.
    """
    cycle = 1 / (bandwidth * signal.step)  # samples
    signal = replace(signal, finer=math.ceil(SAMPLES_A_CYCLE / cycle))
    time = signal.start + signal.step * np.arange(len(signal.value))

    def largest_within(periods: float, errors: Floats) -> Floats:
        return np.asarray(maximum_filter1d(errors, 2 * math.ceil(periods * cycle / 2) + 1))

    seen = signal.value
    if tau := train.encoder.input_lag:
        seen = signal.level + signal.filtered(lambda s: 1 / (1 + s * tau))(time)
    beyond = beyond_range(covariance, seen)
    variance = np.full(len(time), covariance.unexplained**2)
    if beyond.any():
        variance += largest_within(_NEARBY, beyond) ** 2
        variance += (largest_within(_RINGING, beyond) / (np.pi * _NEARBY)) ** 2
    if not exact and covariance.worst is not None:
        return np.asarray(np.sqrt(variance + covariance.worst**2))

    sound = ~(train.broken | train.repeats | train.doubted)[1:] & (np.diff(train.time) > 0)
    span, origin = train.encoder.span, float(train.origin)
    rows = EventRows.of(train.time, train.polarity, sound, span, origin)
    rows = rows[(rows.time[:, 0] >= time[0]) & (rows.time[:, -1] <= time[-1])]
    if len(rows) and covariance.keys:
        errors = propagated(train.encoder, covariance, rows, signal, bandwidth)
        on_the_grid = np.interp(time, rows.middle, errors)
        np.maximum.at(on_the_grid, np.searchsorted(time, rows.middle), errors)
        variance += largest_within(_NEARBY, on_the_grid) ** 2
    return np.asarray(np.sqrt(variance))
