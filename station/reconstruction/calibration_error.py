"""The error that a profile's own calibration leaves in a decoded stretch.

It has three parts: the covariance of the keys, carried through each sample's equation; what the
model left unexplained; and inputs beyond the calibrated range. Frequencies beyond those of the
stimulus need no rule, since the covariance holds the filters that it could not rule out.
"""

import math
from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.equations import EventRows
from firmware_interface.model.propagation import beyond_range, propagated
from firmware_interface.model.sampler import Train
from firmware_interface.model.trace import SAMPLES_A_CYCLE, EvenSignal
from station.reconstruction.engine.nearby import maximum_filter1d

# Nyquist periods to each side over which the largest error counts. A linearised error has zeros
# that the true one lacks, and the decoder spreads each sample's error about this far.
_NEARBY = 2.0
_RINGING = 8.0  # the same for an input beyond the range, whose error may be large and sudden
# Of the signal's size. An untried profile errs alike each time, so its error is no noise that a
# user could average away, and is tolerated less.
_TOLERATED = 0.03
_OVER_UNEXPLAINED = 3.0  # times the error that the calibration itself had, and reported
_OVER_WORST = 3.0  # by which another input within the range may pass the worst that was foreseen


def calibration_error(
    covariance: Covariance, train: Train, seen: EvenSignal, bandwidth: float
) -> Floats:
    """Return one standard deviation, in volts, for each sample of one channel's decoded input.

    ``seen`` is on the time axis of ``train``, and as the circuit's filters leave it.
    """
    cycle = 1 / (bandwidth * seen.step)  # samples
    seen = replace(seen, finer=math.ceil(SAMPLES_A_CYCLE / cycle))
    time = seen.start + seen.step * np.arange(len(seen.value))
    if train.broken.any():
        # What is decoded within a gap is not the input, and can be far larger. It would raise the
        # error far to either side.
        in_a_gap = train.broken.take(np.searchsorted(train.time, time), mode="clip")
        if not in_a_gap.all():
            seen = replace(seen, value=np.where(in_a_gap, seen.value[~in_a_gap].mean(), seen.value))

    def largest_within(periods: float, errors: Floats) -> Floats:
        return np.asarray(maximum_filter1d(errors, 2 * math.ceil(periods * cycle / 2) + 1))

    # Where only changes are sensed, the result's level is not the input's.
    beyond = beyond_range(covariance, seen.value) * (not train.encoder.senses_change)
    variance = covariance.unexplained**2 + largest_within(_NEARBY, beyond) ** 2
    variance += (largest_within(_RINGING, beyond) / (np.pi * _NEARBY)) ** 2

    sound = ~(train.broken | train.repeats | train.doubted)[1:] & (np.diff(train.time) > 0)
    span, origin = train.encoder.span, float(train.origin)
    rows = EventRows.of(train.time, train.polarity, sound, span, origin)
    rows = rows[(rows.time[:, 0] >= time[0]) & (rows.time[:, -1] <= time[-1])]
    if len(rows) and span and covariance.keys:
        errors = propagated(train.encoder, covariance, rows, seen, bandwidth)
        on_the_grid = np.interp(time, rows.middle, errors)
        np.maximum.at(on_the_grid, np.searchsorted(time, rows.middle), errors)
        variance += largest_within(_NEARBY, on_the_grid) ** 2
    return np.asarray(np.sqrt(variance))


def tolerance(covariance: Covariance, signal_size: float) -> float:
    """Return the largest `calibration_error` at which a value is valid."""
    usual = max(_TOLERATED * signal_size, _OVER_UNEXPLAINED * covariance.unexplained)
    return min(usual, signal_size / 2)


def is_surely_within(covariance: Covariance, seen: Floats, volts: float) -> bool:
    """Tell by a quick bound that `calibration_error` stays under so many volts.

    A good calibration on an input within its range then costs a decoder next to nothing.
    """
    if covariance.worst is None:
        return False
    beyond = beyond_range(covariance, np.array([seen.min(), seen.max()])).max()
    return math.hypot(_OVER_WORST * covariance.worst, covariance.unexplained, 2 * beyond) < volts
