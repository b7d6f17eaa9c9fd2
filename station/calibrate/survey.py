"""Where in a range of volts an encoder of unknown kind works, found by trying levels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from firmware_interface.model import Events
from station.calibrate.selection import Selection

_LEVELS, _PASSES = 11, 3
_OUTWARD = (0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1.0)  # of the way to each limit
_ENOUGH = 5  # levels that work; with fewer, their neighbourhood is tried more finely
_LEAST_EVENTS = 8
# Times the longest interval at the best level. An ASDM then stays within 0.7 of its bias.
_TOO_SLOW = 3.5
_LEAST_SPAN = 0.02  # V

DWELLS = (0.04, 1.0)  # s at each level with no bandwidth; the second if the first hears nothing
LONGEST_INTERVAL = 0.7  # Nyquist periods, where the bandwidth follows from the rates


@dataclass(frozen=True)
class WorkingRange:
    """Volts, and the longest interval between two events there in seconds."""

    low: float
    high: float
    interval: float

    @property
    def bandwidth(self) -> float:
        """The highest, in Hz, that the events allow all over the range."""
        return float(f"{LONGEST_INTERVAL / (2 * self.interval):.2g}")


def longest_interval(events: Events) -> float:
    """In seconds, leaving a glitch or a gap aside; infinite if the encoder is silent."""
    intervals = np.diff(events.times)[~events.gap_before[1:]]
    return float(np.quantile(intervals, 0.9)) if len(intervals) >= _LEAST_EVENTS else math.inf


class ChannelPoll:
    """Sums up the selected channels' events at a level, as if they were one channel's.

    It follows the slowest quarter, so that the range suits most channels and no odd one narrows it.
    Those that have never fired have no say.
    """

    def __init__(self, selection: Selection) -> None:
        self._selection, self._heard = selection, np.zeros(len(selection.numbers), bool)

    @property
    def has_heard(self) -> bool:
        return bool(self._heard.any())

    def count(self, events: Events) -> int:
        """Return how many events a slow channel sent."""
        counts = sorted(map(len, self._of_the_living(events)))
        return counts[len(counts) // 4]

    def longest_interval(self, events: Events) -> float:
        """Return a slow channel's `longest_interval`."""
        intervals = sorted(map(longest_interval, self._of_the_living(events)), reverse=True)
        return intervals[len(intervals) // 4]

    def _of_the_living(self, events: Events) -> list[Events]:
        parts = self._selection.split(events)
        self._heard |= [len(part) >= _LEAST_EVENTS for part in parts]
        return list(compress(parts, self._heard)) or parts


def probe(low: float, high: float, interval_at: Callable[[float], float]) -> WorkingRange | None:
    """`find_range`, gently: outward from zero in growing steps, and no further than it works."""
    middle = min(max(0.0, low), high)
    intervals = {middle: interval_at(middle)}
    ends = [low, high]
    for share in _OUTWARD:
        for end in ends.copy():
            level = round(middle + share * (end - middle), 3)
            if level not in intervals:
                intervals[level] = interval_at(level)
                # One that is silent in the middle may wake further out.
                if intervals[level] > _TOO_SLOW * intervals[middle]:
                    ends.remove(end)
    limit = _TOO_SLOW * min(intervals[middle], _TOO_SLOW * min(intervals.values()))
    working = {level: t for level, t in intervals.items() if t <= limit and t < math.inf}
    if len(working) < 2:
        return None
    return WorkingRange(min(working), max(working), max(working.values()))


def find_range(
    low: float, high: float, interval_at: Callable[[float], float], short_enough: float = 0.0
) -> WorkingRange | None:
    """None if it is silent everywhere. An interval up to ``short_enough`` is never too long."""
    found = None
    for _ in range(_PASSES):
        levels = np.linspace(low, high, _LEVELS).tolist()
        intervals = np.array([interval_at(level) for level in levels])
        if np.isinf(intervals).all():
            break
        working = np.flatnonzero(intervals <= max(_TOO_SLOW * intervals.min(), short_enough))
        first, last = working[[0, -1]].tolist()
        if max(intervals[[0, -1]]) < intervals[1:-1].max() / 2:
            first, last = 0, _LEVELS - 1  # a bipolar one: silent in between, and busy at both ends
        low, high = levels[max(first - 1, 0)], levels[min(last + 1, _LEVELS - 1)]
        if last > first:
            found = WorkingRange(levels[first], levels[last], float(intervals[working].max()))
        if last - first + 1 >= _ENOUGH or high - low < _LEAST_SPAN:
            break
    return found
