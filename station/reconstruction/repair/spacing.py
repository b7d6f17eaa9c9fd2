"""Where an ASDM's bare list of edges has one too few or too many, if its input is faster than they.

Most of such an input cancels within each interval, so the edges come nearly evenly, and no smooth
signal joins their means for `parity` to check. An interval that is far from the usual one is then a
fault. It is counted if the others are even enough, and otherwise the sign is lost.
"""

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.completion import Miscount
from station.reconstruction.repair.thresholds import BOUNCE, STALL, WINDOW

# In usual intervals. A missed edge makes one of about two, and a stray one leaves a half or less.
_SHORTEST, _LONGEST = 0.6, 1.6
_WHOLE = 0.15  # of an interval, within which a count is whole, and its neighbours are even


class SpacingCheck:
    """Checks one channel's edges, as `ParityCheck` does for a slower input."""

    def miscounts(self, time: Floats, first: int, last: int, anchored: bool) -> list[Miscount]:
        """Return where the count goes wrong, from edge ``first`` up to edge ``last``."""
        if len(time) <= WINDOW // 2:
            return []
        usual = np.median(time[2:] - time[:-2]) / 2
        bounced = np.append(False, np.diff(time) < usual / BOUNCE)
        found = [Miscount(index, -1) for index in np.flatnonzero(bounced).tolist()]
        edges = np.flatnonzero(~bounced)
        lengths = np.diff(time[edges]) / usual
        odd = np.flatnonzero((lengths < _SHORTEST) | (lengths > _LONGEST))
        for run in np.split(odd, np.flatnonzero(np.diff(odd) > 2) + 1) if len(odd) else ():
            # The other part of a split interval may be long enough to pass for a whole one.
            low, high = max(int(run[0]) - 1, 0), min(int(run[-1]) + 2, len(lengths))
            around = np.append(lengths[max(low - WINDOW, 0) : low], lengths[high : high + WINDOW])
            spread = np.quantile(np.abs(around - 1), 0.9) if len(around) else 1.0
            count = float(lengths[low:high].sum())
            missing, index = round(count) - (high - low), int(edges[run[0] + 1])
            if max(abs(count - round(count)), 2 * spread) > _WHOLE or missing > STALL:
                found.append(Miscount(int(edges[low + 1])))
            elif missing > 0:
                found.append(Miscount(index, missing))
            elif missing < 0:
                found += [
                    Miscount(each, -1) for each in edges[low + 2 : low + 2 - missing].tolist()
                ]
        return [each for each in found if first <= each.index < last]
