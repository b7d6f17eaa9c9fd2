"""Finds the samples that no signal within the band explains.

A wrong sample leaves a peak in the residual, but it also pulls the fit and so spreads that peak
over its neighbours. So a window around each peak gets a `local_fit`, in which `culprits` looks for
the few samples without which the misfit is gone. A burst of signal above the band spoils more than
a few samples, so they are kept.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled
from station.reconstruction.engine.limit import Limit
from station.reconstruction.repair.culprits import find_culprits
from station.reconstruction.repair.local_fit import StackedRows, fit_window
from station.reconstruction.repair.thresholds import MIN_NOISE, OUTLIER_SIGMAS, WINDOW

# Cells at each end of a stretch in which a peak cannot be judged. No output needs their samples.
END_CELLS = 12

_PEAK_REACH = 4  # cells to each side within which only the highest misfit is a peak
_MIN_PEAK_REACH = 3  # the least such reach, in samples


def find_wrong_samples(limit: Limit, searched_in_vain: Mask) -> list[Mask]:
    """Mark each channel's wrong samples.

    Args:
        limit: The solution, whose residual is searched.
        searched_in_vain: Marks the cells at which an earlier call found a peak but no wrong sample.
            They are skipped, and this call marks more.
    """
    thresholds = [_suspect_misfit(limit, channel) for channel in range(len(limit.rows))]
    peaks = np.concatenate(
        [_peak_cells(limit, channel, threshold) for channel, threshold in enumerate(thresholds)]
    )
    if not len(peaks):
        return [np.zeros(len(rows.value), bool) for rows in limit.rows]
    equations = StackedRows.of(limit.rows, limit.stretch.gains, limit.stretch.cell_count)
    is_wrong = _search(
        equations, peaks, searched_in_vain, max(limit.usual_misfits), min(thresholds)
    )
    return np.split(is_wrong, equations.channel_starts[1:-1])


def misfit_floor(limit: Limit, channel: int) -> float:
    """Return the misfit of a typical sample whose residual is `MIN_NOISE` of a charge.

    A smaller misfit always counts as noise.
    """
    track = limit.stretch.tracks[channel]
    assert track.train
    charge = min(track.train.encoder.charge * limit.stretch.axis.rate, 1e30)  # it can be infinite
    return (MIN_NOISE * charge) ** 2 / track.typical_step


def _suspect_misfit(limit: Limit, channel: int) -> float:
    """Return the misfit from which a channel's sample is suspect, or infinity if none can be."""
    track = limit.stretch.tracks[channel]
    if not track.train or track.samples.points or len(track.samples) < WINDOW:
        return np.inf
    if track.train.encoder.clocked:  # against a carrier, a late edge looks just like a real pulse
        return np.inf
    outlier = OUTLIER_SIGMAS**2 * limit.usual_misfits[channel]
    if not track.train.encoder.thresholds:
        return outlier
    # Many faults raise the usual misfit, but a quarter of a charge is seldom noise.
    floor = misfit_floor(limit, channel)
    quarter_of_a_charge = floor / (4 * MIN_NOISE) ** 2
    return min(max(outlier, floor), quarter_of_a_charge)


def _peak_cells(limit: Limit, channel: int, threshold: float) -> Ints:
    """Return the cells at which a channel's misfit peaks above a threshold, the highest first."""
    track, fit = limit.stretch.tracks[channel], limit.fits[channel]
    if fit.worst <= threshold:
        return np.zeros(0, np.int64)
    reach = max(round(_PEAK_REACH / track.typical_step), _MIN_PEAK_REACH)
    peaks = _local_maxima(fit.misfits, threshold, reach)
    peaks = peaks[fit.misfits[peaks] > threshold * track.jitter_gains(peaks)]
    highest_first = peaks[np.argsort(-fit.misfits[peaks])]
    return np.rint(track.samples.stop[highest_first]).astype(np.int64)


@compiled
def _local_maxima(values: Floats, threshold: float, reach: int) -> Ints:
    """Return the indices of the values above a threshold that have no larger one within reach."""
    is_maximum = np.zeros(len(values), np.bool_)
    for k, value in enumerate(values):
        if value > threshold:
            is_maximum[k] = True
            for other in values[max(k - reach, 0) : k + reach + 1]:
                is_maximum[k] &= other <= value
    return np.flatnonzero(is_maximum)


@compiled
def _search(
    equations: StackedRows, peaks: Ints, searched_in_vain: Mask, noise: float, threshold: float
) -> Mask:
    """Mark the wrong samples around each peak in turn. Those found are left out for later peaks."""
    is_wrong = np.zeros(len(equations.value), np.bool_)
    explained = np.zeros_like(searched_in_vain)  # the cells near wrong samples that were found
    for peak in peaks:
        if searched_in_vain[peak] or explained[peak]:
            continue
        to_residual, values, indices, reach = fit_window(equations, peak, is_wrong)
        culprits = np.flatnonzero(find_culprits(to_residual, values, noise, threshold))
        for culprit in culprits:
            is_wrong[indices[culprit]] = True
        if len(culprits):
            explained[max(peak - reach // 2, 0) : peak + reach // 2] = True
        elif min(peak, equations.cell_count - peak) < END_CELLS:
            # The peak cannot be judged, so all samples near it are left out.
            for index, stop in enumerate(equations.stop):
                is_wrong[index] |= abs(stop - peak) < END_CELLS
        else:
            searched_in_vain[peak] = True
    return is_wrong
