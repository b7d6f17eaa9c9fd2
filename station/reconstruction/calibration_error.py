"""The error that a profile's calibration leaves in one channel's decoded input.

A calibration stores a `Covariance` in the profile. From it comes a variance for each decoded point,
which is the sum of three parts:

1. The uncertainty of the calibrated keys. Each sample's equation is differentiated by each key, at
   the decoded input, and the keys' covariance is carried through those derivatives
   (`sample_errors`). So the error is small for an input like the calibration's stimulus, and large
   for any that the stimulus did not test. Each point gets the largest such error nearby.
2. The error that the calibration's model left unexplained, which is a constant.
3. An error that grows as the input leaves the calibrated range (`beyond_range`).

Frequencies beyond those of the stimulus need no part of their own, since the covariance includes
the input filters that the stimulus could not rule out.

`decoders.calibrated` calls this module, and `decoders.group_output` adds the result to ``sigma``.
"""

import math
from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.equations import EventRows
from firmware_interface.model.even_signal import SAMPLES_A_CYCLE, EvenSignal
from firmware_interface.model.propagation import beyond_range, sample_errors
from firmware_interface.model.sampler import Train
from station.reconstruction.engine.nearby import maximum_filter1d

# A point gets the largest error within so many Nyquist periods to each side. A linearised error has
# zeros that the true one lacks, and the decoder spreads each sample's error about this far.
_NEARBY_PERIODS = 2.0
# The error of an input beyond the range may be large and sudden, so its ringing counts this far.
_RINGING_PERIODS = 8.0
# Of the signal's size. A wrong profile errs alike each time, so its error is no noise that a user
# could average away, and less of it is tolerated.
_TOLERATED_SHARE = 0.03
_TOLERATED_OVER_UNEXPLAINED = 3.0  # times the error that the calibration itself had, and reported
_MARGIN_OVER_WORST = 3.0  # by which another input within the range may pass `Covariance.worst`


def calibration_error(
    covariance: Covariance, train: Train, decoded: EvenSignal, bandwidth: float
) -> Floats:
    """Return the calibration's standard error in volts, at each point of ``decoded``.

    Args:
        covariance: That of the channel's calibration.
        train: The channel's events.
        decoded: The channel's input behind the circuit's filters, on the time axis of ``train``.
        bandwidth: The input's highest frequency.
    """
    points_per_cycle = 1 / (bandwidth * decoded.step)
    decoded = replace(decoded, finer=math.ceil(SAMPLES_A_CYCLE / points_per_cycle))
    time = decoded.start + decoded.step * np.arange(len(decoded.value))
    decoded = _flatten_gaps(decoded, time, train)

    def largest_within(periods: float, errors: Floats) -> Floats:
        half_width = math.ceil(periods * points_per_cycle / 2)
        return np.asarray(maximum_filter1d(errors, 2 * half_width + 1))

    if train.encoder.senses_change:  # the result's level is then not the input's
        range_error = np.zeros(len(time))
    else:
        range_error = beyond_range(covariance, decoded.value)
    variance = covariance.unexplained**2 + largest_within(_NEARBY_PERIODS, range_error) ** 2
    # Further away, the error is taken to have fallen as a sinc does by `_NEARBY_PERIODS`.
    variance += (largest_within(_RINGING_PERIODS, range_error) / (np.pi * _NEARBY_PERIODS)) ** 2

    rows = _sound_rows(train, time[0], time[-1])
    if len(rows) and train.encoder.intervals_per_sample and covariance.keys:
        row_errors = sample_errors(train.encoder, covariance, rows, decoded, bandwidth)
        key_error = np.interp(time, rows.middle, row_errors)
        # The samples may be denser than the points, and no sample's peak may be lost between two.
        np.maximum.at(key_error, np.searchsorted(time, rows.middle), row_errors)
        variance += largest_within(_NEARBY_PERIODS, key_error) ** 2
    return np.asarray(np.sqrt(variance))


def tolerance(covariance: Covariance, signal_size: float) -> float:
    """Return the largest `calibration_error` at which a value is valid."""
    tolerated = max(
        _TOLERATED_SHARE * signal_size, _TOLERATED_OVER_UNEXPLAINED * covariance.unexplained
    )
    return min(tolerated, signal_size / 2)


def is_surely_within(covariance: Covariance, decoded_volts: Floats, max_error: float) -> bool:
    """Tell by a quick bound whether `calibration_error` stays under ``max_error`` volts throughout.

    With a good calibration and an input within its range, a decoder that is not asked for ``sigma``
    then need not work the error out.
    """
    if covariance.worst is None:
        return False
    extremes = np.array([decoded_volts.min(), decoded_volts.max()])
    range_error = beyond_range(covariance, extremes).max()
    key_error = _MARGIN_OVER_WORST * covariance.worst
    return math.hypot(key_error, covariance.unexplained, 2 * range_error) < max_error


def _flatten_gaps(decoded: EvenSignal, time: Floats, train: Train) -> EvenSignal:
    """Replace the values within reported gaps by the mean of the others.

    What is decoded within a gap is not the input, and can be far larger. It would raise the error
    far to either side.
    """
    if not train.broken.any():
        return decoded
    in_a_gap = train.broken.take(np.searchsorted(train.time, time), mode="clip")
    if in_a_gap.all():
        return decoded
    mean = decoded.value[~in_a_gap].mean()
    return replace(decoded, value=np.where(in_a_gap, mean, decoded.value))


def _sound_rows(train: Train, start: float, stop: float) -> EventRows:
    """Return the events of each sample between two times that has no gap or fault in it."""
    is_sound = ~(train.broken | train.repeats | train.doubted)[1:] & (np.diff(train.time) > 0)
    rows = EventRows.of(
        train.time,
        train.polarity,
        is_sound,
        train.encoder.intervals_per_sample,
        float(train.origin),
    )
    return rows[(rows.time[:, 0] >= start) & (rows.time[:, -1] <= stop)]
