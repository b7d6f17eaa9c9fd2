"""How wrong a sample may be, beyond its noise.

A misfit is a fault that no repair explained, or signal above the band. Which of the samples there
are wrong is not known, so each is taken to be as far off as the others say.

A board that has missed some events may also have missed one where no sample is spare, which leaves
no misfit at all. So each sample is also wrong by one charge, with the probability of that.
"""

import math

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE, Limit
from station.reconstruction.engine.nearby import maximum_filter1d, median_filter, uniform_filter1d
from station.reconstruction.engine.rows import Rows

_LEAST_SPARE = 1e-3  # of a sample that the others can check; less is lost in the draws' own error
_NEIGHBOURS = 9  # samples whose median is the local level, even if four of them are wrong
_MOST_EVIDENCE = 12.0  # from the neighbours alone, since real signals are not normal


def wrong_by(
    limit: Limit, channel: int, stands_out: Mask, spare: Floats, noise: Floats, fault_share: float
) -> Floats:
    """Return the variance that each of a channel's weighted samples has, beyond its noise.

    Args:
        limit: The solution.
        channel: The channel's number within it.
        stands_out: Where the residual is more than noise.
        spare: The share of each sample that the others check.
        noise: The variance of the noise at each sample, as if that were white.
        fault_share: The share of the channel's events that were found to be missed or stray.
    """
    if not (fault_share or stands_out.any()):
        return np.zeros(len(spare))
    track, rows = limit.stretch.tracks[channel], limit.rows[channel]
    near, misfits = maximum_filter1d(stands_out, 4 * track.per_period + 1), limit.misfits[channel]
    window, checked = 2 * track.per_period + 1, np.maximum(spare, _LEAST_SPARE)
    # An error e leaves e × spare in its own sample, and e² × spare in all the squares around it.
    around = uniform_filter1d(misfits, window) * np.minimum(2 * window * checked, 1)
    variance: Floats = near * np.maximum(misfits, around) / checked**2
    share = fault_share + np.count_nonzero(np.diff(near)) / 2 / len(near)
    if not (share and track.train and track.train.encoder.thresholds):
        return variance

    # All that follows is in logs of the odds for a fault.
    charge = track.train.encoder.charge * limit.stretch.axis.rate
    fault, noise = rows.weight * charge**2, noise + 1e-300
    by_neighbours = _evidence_of_neighbours(rows, charge, noise) + math.log(share)
    by_residual = (np.sqrt(fault * misfits) - fault * spare / 2) / noise
    # Next to a misfit the residual is no witness, since two faults can hide each other.
    odds = by_neighbours + np.where(near, 0, by_residual)
    if fault_share:  # and where little is spare, they can do so entirely
        beside = np.max([np.roll(by_neighbours, shift) for shift in (-2, -1, 1, 2)], axis=0)
        odds = np.maximum(odds, by_neighbours + beside - fault * spare**3 / 2 / noise)
    chance = np.exp(-np.logaddexp(0, -odds))
    return np.asarray(np.maximum(variance, chance * fault))


def _evidence_of_neighbours(rows: Rows, charge: float, noise: Floats) -> Floats:
    """Return the log of how much likelier each sample's mean is with an error of one charge."""
    unit = rows.samples.unit
    mean, shift = rows.value / unit, charge / unit
    distance = np.abs(mean - median_filter(mean, _NEIGHBOURS))
    spread = np.median(distance**2) / MEDIAN_OF_A_SQUARE + noise / unit
    evidence = shift * (distance - shift / 2) / spread
    return np.asarray(np.clip(evidence, -_MOST_EVIDENCE, _MOST_EVIDENCE))
