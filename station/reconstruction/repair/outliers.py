"""The samples that no signal in the band explains, found by their residual.

A wrong sample leaves a peak in it. Around each peak, a `local_fit` is searched for the few
samples without which the misfit there is gone. A burst above the band is wider, and stays.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled
from station.reconstruction.engine.limit import Limit
from station.reconstruction.repair.culprits import culprits
from station.reconstruction.repair.local_fit import StackedRows, window_around
from station.reconstruction.repair.thresholds import LEAST_NOISE, OUTLIER, WINDOW

EDGE = 12  # cells from a stretch's end, where a peak cannot be judged, and no sample is needed


def wrong_samples(limit: Limit, cleared: Mask) -> list[Mask]:
    """Mark each channel's wrong samples.

    ``cleared`` marks the cells whose peaks were looked at in vain, and gains those that are now.
    """
    least = [_least_peak(limit, channel) for channel in range(len(limit.rows))]
    peaks = np.concatenate([_peaks(limit, channel, size) for channel, size in enumerate(least)])
    if not len(peaks):
        return [np.zeros(len(rows.value), bool) for rows in limit.rows]
    equations = StackedRows.of(limit.rows, limit.stretch.gains, limit.stretch.span)
    wrong = _search(equations, peaks, cleared, max(limit.usual_misfits), min(least))
    return np.split(wrong, equations.channel_starts[1:-1])


@compiled
def _search(equations: StackedRows, peaks: Ints, cleared: Mask, noise: float, least: float) -> Mask:
    """Look at each peak in turn, without the samples that earlier ones have shown to be wrong."""
    wrong, settled = np.zeros(len(equations.value), np.bool_), np.zeros_like(cleared)
    for peak in peaks:
        if cleared[peak] or settled[peak]:
            continue
        to_residual, values, numbers, reach = window_around(equations, peak, wrong)
        found = np.flatnonzero(culprits(to_residual, values, noise, least))
        for place in found:
            wrong[numbers[place]] = True
        if len(found):
            settled[max(peak - reach // 2, 0) : peak + reach // 2] = True
        elif min(peak, equations.span - peak) < EDGE:
            for number, stop in enumerate(equations.stop):
                wrong[number] |= abs(stop - peak) < EDGE
        else:
            cleared[peak] = True
    return wrong


def least_misfit(limit: Limit, channel: int) -> float:
    """Return the misfit of one of a channel's samples that counts as noise in any case."""
    track, axis = limit.stretch.tracks[channel], limit.stretch.axis
    assert track.train
    interval = track.typical_step
    return (LEAST_NOISE * min(track.train.encoder.charge * axis.rate, 1e30)) ** 2 / interval


def _least_peak(limit: Limit, channel: int) -> float:
    """Return the misfit from which one of a channel's samples is suspect, if any can be."""
    track = limit.stretch.tracks[channel]
    if not track.train or track.samples.points or len(track.samples) < WINDOW:
        return np.inf
    if track.train.encoder.clocked:  # a late edge looks just like a real pulse
        return np.inf
    least = OUTLIER**2 * limit.usual_misfits[channel]
    if not track.train.encoder.thresholds:
        return least
    # Many faults raise the usual misfit, but a quarter of a charge is seldom noise.
    floor = least_misfit(limit, channel)
    return min(max(least, floor), floor / (4 * LEAST_NOISE) ** 2)


def _peaks(limit: Limit, channel: int, least: float) -> Ints:
    """Return the cells at which a channel's misfit peaks above ``least``, the highest first."""
    track, fit = limit.stretch.tracks[channel], limit.fits[channel]
    if fit.worst <= least:
        return np.zeros(0, np.int64)
    top = _tops(fit.misfits, least, max(round(4 / track.typical_step), 3))
    top = top[fit.misfits[top] > least * track.jitter_gains(top)]
    return np.rint(track.samples.stop[top[np.argsort(-fit.misfits[top])]]).astype(np.int64)


@compiled
def _tops(values: Floats, least: float, reach: int) -> Ints:
    """Return where the values pass ``least``, and no larger one lies within reach."""
    is_top = np.zeros(len(values), np.bool_)
    for k, value in enumerate(values):
        if value > least:
            is_top[k] = True
            for other in values[max(k - reach, 0) : k + reach + 1]:
                is_top[k] &= other <= value
    return np.flatnonzero(is_top)
