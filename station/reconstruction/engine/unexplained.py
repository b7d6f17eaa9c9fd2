"""Says how wrong each sample may be, beyond its noise. There are two causes.

**A misfit** is a fault that no repair explained, or signal above the band. Which of the samples
there are wrong is not known. So each is taken to be as far off as the others say, which is its
residual over its spare share.

**A fault that left no trace.** A board that has missed some events may also have missed one where
no sample is spare. So each sample is also wrong by one charge, with the probability ``p`` of that:

    log (p / (1 - p)) = log (the share of faulty events) + evidence of the neighbours
                        + evidence of the residual

A piece of evidence is the log of how much likelier the data are with a fault than with none.
"""

import math

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE, Limit
from station.reconstruction.engine.nearby import maximum_filter1d, median_filter, uniform_filter1d
from station.reconstruction.engine.rows import Rows

_MIN_SPARE = 1e-3  # a smaller spare share is lost in the error of the draws that measure it
_MEDIAN_SAMPLES = 9  # whose median is the input nearby, even if four of them are wrong
_MAX_EVIDENCE = 12.0  # from the neighbours alone, since real signals are not normally distributed


def variance_beyond_noise(
    limit: Limit, channel: int, stands_out: Mask, spare: Floats, noise: Floats, fault_share: float
) -> Floats:
    """Return the variance that each of a channel's weighted samples has, beyond its noise.

    Args:
        limit: The solution.
        channel: The channel's number within it.
        stands_out: For each sample, whether its residual is more than noise.
        spare: Each sample's spare share.
        noise: The variance of each weighted sample's noise, as if that were white.
        fault_share: The share of the channel's events that were found to be missed or stray.
    """
    if not (fault_share or stands_out.any()):
        return np.zeros(len(spare))
    track, rows = limit.stretch.tracks[channel], limit.rows[channel]
    misfits = limit.misfits[channel]
    near_a_misfit = maximum_filter1d(stands_out, 4 * track.samples_per_period + 1)
    squared_errors = _squared_errors(misfits, spare, window=2 * track.samples_per_period + 1)
    variance: Floats = near_a_misfit * squared_errors

    # Each place with a misfit counts as one more fault.
    misfit_count = np.count_nonzero(np.diff(near_a_misfit)) / 2
    suspected_share = fault_share + misfit_count / len(near_a_misfit)
    if not (suspected_share and track.train and track.train.encoder.thresholds):
        return variance

    charge = track.train.encoder.charge * limit.stretch.axis.rate
    fault_power = rows.weight * charge**2  # the weighted square of an error of one charge
    noise = noise + 1e-300
    by_neighbours = _evidence_of_neighbours(rows, charge, noise) + math.log(suspected_share)
    by_residual = (np.sqrt(fault_power * misfits) - fault_power * spare / 2) / noise
    # Next to a misfit the residual proves nothing, since two faults can hide each other.
    log_odds = by_neighbours + np.where(near_a_misfit, 0, by_residual)
    if fault_share:
        # Where little is spare they can do so entirely, so a pair of faults is considered too.
        partner = np.max([np.roll(by_neighbours, shift) for shift in (-2, -1, 1, 2)], axis=0)
        pair_log_odds = by_neighbours + partner - fault_power * spare**3 / 2 / noise
        log_odds = np.maximum(log_odds, pair_log_odds)
    probability = np.exp(-np.logaddexp(0, -log_odds))
    return np.asarray(np.maximum(variance, probability * fault_power))


def _squared_errors(misfits: Floats, spare: Floats, window: int) -> Floats:
    """Return the weighted square of the error that each sample has if it causes the misfit.

    An error ``e`` leaves the residual ``e spare`` in its own sample, and misfits that sum to
    ``e² spare`` in the window around it. The larger of the two estimates of ``e²`` is taken.
    """
    spare = np.maximum(spare, _MIN_SPARE)
    from_the_window = uniform_filter1d(misfits, window) * np.minimum(2 * window * spare, 1)
    return np.asarray(np.maximum(misfits, from_the_window) / spare**2)


def _evidence_of_neighbours(rows: Rows, charge: float, noise: Floats) -> Floats:
    """Return the evidence of a fault from how far each sample's mean lies from its neighbours'."""
    unit = rows.samples.unit
    mean_volts = rows.value / unit
    fault_volts = charge / unit
    distance = np.abs(mean_volts - median_filter(mean_volts, _MEDIAN_SAMPLES))
    variance = np.median(distance**2) / MEDIAN_OF_A_SQUARE + noise / unit
    evidence = fault_volts * (distance - fault_volts / 2) / variance
    return np.asarray(np.clip(evidence, -_MAX_EVIDENCE, _MAX_EVIDENCE))
