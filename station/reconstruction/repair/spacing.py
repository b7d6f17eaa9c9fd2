"""Finds missed and stray edges in an ASDM's bare list, if its input is faster than the edges.

Most of such an input cancels within each interval, so the edges come nearly evenly, and no smooth
signal joins their means for `parity` to check. An interval that is far from the usual one is then a
fault. It is counted if the intervals around it are even enough. Otherwise the sign is lost.

Lengths are counted in usual intervals.
"""

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.model.completion import Miscount
from station.reconstruction.repair.splicing import clusters
from station.reconstruction.repair.thresholds import BOUNCE_RATIO, STALLED_INTERVAL, WINDOW

_MIN_LENGTH = 0.6  # a stray edge leaves an interval of a half or less
_MAX_LENGTH = 1.6  # a missed edge makes one of about two
_TOLERANCE = 0.15  # within which a count is whole, and the intervals around it are even


class SpacingCheck:
    """Checks one channel's edges. It can stand in for a `ParityCheck`."""

    def miscounts(self, time: Floats, first: int, last: int, is_anchored: bool) -> list[Miscount]:
        """Return where the count goes wrong, from edge ``first`` up to edge ``last``."""
        if len(time) <= WINDOW // 2:
            return []
        usual_interval = np.median(time[2:] - time[:-2]) / 2
        is_bounce = np.append(False, np.diff(time) < usual_interval / BOUNCE_RATIO)
        miscounts = [Miscount(index, -1) for index in np.flatnonzero(is_bounce).tolist()]
        edges = np.flatnonzero(~is_bounce)
        lengths = np.diff(time[edges]) / usual_interval
        unusual = np.flatnonzero((lengths < _MIN_LENGTH) | (lengths > _MAX_LENGTH))
        for intervals in clusters(unusual, max_step=2):
            miscounts += _count_fault(edges, lengths, intervals)
        return [miscount for miscount in miscounts if first <= miscount.index < last]


def _count_fault(edges: Ints, lengths: Floats, unusual: Ints) -> list[Miscount]:
    """Return the miscounts that explain a cluster of unusual intervals.

    Interval ``k`` has the length ``lengths[k]``, and begins at the edge of index ``edges[k]``.
    """
    # One more interval is taken at each side. The other part of a split interval may be long enough
    # to pass for a whole one.
    start = max(int(unusual[0]) - 1, 0)
    stop = min(int(unusual[-1]) + 2, len(lengths))
    around = np.append(lengths[max(start - WINDOW, 0) : start], lengths[stop : stop + WINDOW])
    unevenness = np.quantile(np.abs(around - 1), 0.9) if len(around) else 1.0
    count = float(lengths[start:stop].sum())
    missing = round(count) - (stop - start)
    if max(abs(count - round(count)), 2 * unevenness) > _TOLERANCE or missing > STALLED_INTERVAL:
        return [Miscount(int(edges[start + 1]))]  # the sign is lost
    if missing > 0:
        return [Miscount(int(edges[unusual[0] + 1]), missing)]
    stray_count = -missing
    return [Miscount(edge, -1) for edge in edges[start + 2 : start + 2 + stray_count].tolist()]
