"""The samples that no signal in the band explains, found by their residual.

A wrong sample leaves a peak in it. Around each peak, a `LocalFit` seeks the few samples without
which the misfit there is gone. A burst above the band is wider than that, and stays.
"""

import numpy as np

from firmware_interface.model import Mask
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.repair.local_fit import LocalFit
from station.reconstruction.repair.thresholds import LEAST_NOISE, OUTLIER, WINDOW

EDGE = 12  # cells from a stretch's end, where a peak cannot be judged, and no sample is needed


def wrong_samples(limit: Limit, cleared: set[int]) -> list[Mask]:
    """Mark each channel's wrong samples.

    ``cleared`` has the peaks that were looked at in vain, and gains those that are now.
    """
    wrong = [np.zeros(len(rows.value), bool) for rows in limit.rows]
    settled = np.zeros(limit.stretch.span + 1, bool)
    noise = max(limit.usual_misfits)
    least = [_least_peak(limit, channel) for channel in range(len(wrong))]
    for peak in (peak for n, size in enumerate(least) for peak in _peaks(limit, n, size)):
        if peak in cleared or settled[peak]:
            continue
        window = LocalFit.around(limit.stretch, limit.rows, peak, wrong)
        culprits = window.culprits(noise, min(least)) if window else []
        for channel, number in culprits:
            wrong[channel][number] = True
        if window and culprits:
            settled[max(peak - window.reach // 2, 0) : peak + window.reach // 2] = True
        elif min(peak, limit.stretch.span - peak) < EDGE:
            for rows, marks in zip(limit.rows, wrong, strict=True):
                marks |= np.abs(rows.samples.stop - peak) < EDGE
        else:
            cleared.add(peak)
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
    least = OUTLIER**2 * limit.usual_misfits[channel]
    if not track.train.encoder.thresholds:
        return least
    # Many faults raise the usual misfit, but a quarter of a charge is seldom noise.
    floor = least_misfit(limit, channel)
    return min(max(least, floor), floor / (4 * LEAST_NOISE) ** 2)


def _peaks(limit: Limit, channel: int, least: float) -> list[int]:
    """Return the cells at which a channel's misfit peaks above ``least``, the highest first."""
    track, misfits = limit.stretch.tracks[channel], limit.misfits[channel]
    if limit.worst_misfits[channel] <= least:
        return []
    reach = max(round(4 / track.typical_step), 3)
    top = np.flatnonzero((misfits > least) & (misfits == maximum_filter1d(misfits, 2 * reach + 1)))
    return list(map(round, track.samples.stop[top[np.argsort(-misfits[top])]].tolist()))
