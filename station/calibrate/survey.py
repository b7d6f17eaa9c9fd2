"""Finding the range of volts in which an encoder works, by trying DC levels.

There are three ways, since what is known and what is safe differ:

- `narrow_range` has a nominal profile, whose range is nearly right. It tries only the ends, and
  moves them inward.
- `probe_outward` knows nothing, and drives an outside generator that could overload the board. It
  starts at zero, and goes no further than the board keeps working.
- `scan_range` knows nothing either, but drives the board's own stimulus. Its whole range is safe,
  and the encoder may work in any small part of it, so it tries all of it and then looks closer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from calibration.schedule import MIN_RANGE_WIDTH, Range, Setting
from firmware_interface.model import Encoder, Events
from firmware_interface.model.units import round_to_digits
from station.calibrate.selection import Selection

# The seconds at each level if no bandwidth is known. The second is tried if the first gets nothing.
DWELLS = (0.04, 1.0)
MAX_INTERVAL_PERIODS = 0.7  # the longest interval that is wanted, in Nyquist periods

_MIN_EVENTS = 8  # at a level; with fewer the encoder counts as silent there
# A level works up to so many times the longest interval at the best level. An ASDM then stays
# within 0.7 of its bias.
_MAX_SLOWDOWN = 3.5

_MIN_RATE_SHARE = 0.22  # of the fastest rate; an end of the range that fires less is too slow
_NARROWING = 0.4  # of the half-width, by which such an end moves inward
_MAX_NARROWINGS = 8

_OUTWARD_SHARES = (0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1.0)  # of the way to each end

_SCAN_LEVELS = 11
_MAX_SCANS = 3
_MIN_WORKING_LEVELS = 5  # of a scan; with fewer, their neighbourhood is scanned more finely


@dataclass(frozen=True)
class WorkingRange:
    """The volts between which an encoder works, and its longest interval there in seconds."""

    low: float
    high: float
    interval: float

    @property
    def volts(self) -> Range:
        return Range(self.low, self.high)

    @property
    def bandwidth(self) -> float:
        """The highest bandwidth, in Hz, that the events allow all over the range."""
        return round_to_digits(MAX_INTERVAL_PERIODS / (2 * self.interval), 2)


def longest_interval(events: Events) -> float:
    """Return the seconds that nine in ten intervals stay under, or infinity for a silent encoder.

    That leaves glitches aside. Intervals with a gap in them do not count.
    """
    intervals = np.diff(events.times)[~events.gap_before[1:]]
    return float(np.quantile(intervals, 0.9)) if len(intervals) >= _MIN_EVENTS else math.inf


class ChannelPoll:
    """Sums up the selected channels' events at a level, as if they were one channel's.

    It reports the channel at the edge of the slowest quarter, so that the range suits most channels
    and no odd one narrows it. Channels that have never fired are left out.
    """

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._has_fired = np.zeros(len(selection.numbers), bool)

    @property
    def any_has_fired(self) -> bool:
        return bool(self._has_fired.any())

    def count(self, events: Events) -> int:
        """Return how many events a slow channel sent."""
        counts = sorted(map(len, self._live_channels(events)))
        return counts[len(counts) // 4]

    def longest_interval(self, events: Events) -> float:
        """Return a slow channel's `longest_interval`."""
        intervals = sorted(map(longest_interval, self._live_channels(events)), reverse=True)
        return intervals[len(intervals) // 4]

    def _live_channels(self, events: Events) -> list[Events]:
        """Return the events of each channel that has ever fired, or of all if none has."""
        channels = self._selection.split(events)
        self._has_fired |= [len(channel) >= _MIN_EVENTS for channel in channels]
        return list(compress(channels, self._has_fired)) or channels


def narrow_range(volts: Range, encoder: Encoder, rate_at: Callable[[Setting], float]) -> Range:
    """Return the part of a nominal circuit's range in which the real circuit keeps firing.

    ``rate_at`` puts out a setting and returns the event rate. A fit can use those measurements.
    """
    if encoder.needs_polarity:  # it is silent in the middle, and fires at both ends
        rate_at(volts.level(1))
        rate_at(volts.level(-1))
        return volts
    rates = {volts.level(0): rate_at(volts.level(0))}
    for _ in range(_MAX_NARROWINGS):
        low_end, high_end = volts.level(-1), volts.level(1)
        for end in low_end, high_end:
            if end not in rates:
                rates[end] = rate_at(end)
        min_rate = _MIN_RATE_SHARE * max(rates.values())
        low_position = -1 + _NARROWING if rates[low_end] <= min_rate else -1
        high_position = 1 - _NARROWING if rates[high_end] <= min_rate else 1
        inner = Range(volts.level(low_position).level, volts.level(high_position).level)
        if not min_rate or inner == volts or inner.high - inner.low < MIN_RANGE_WIDTH:
            break
        volts = inner
    return volts


def probe_outward(volts: Range, interval_at: Callable[[float], float]) -> WorkingRange | None:
    """Try levels outward from zero in growing steps. Return None unless two of them work.

    ``interval_at`` puts out a level and returns the `longest_interval` there.
    """
    middle = min(max(0.0, volts.low), volts.high)
    intervals = {middle: interval_at(middle)}
    open_ends = [volts.low, volts.high]
    for share in _OUTWARD_SHARES:
        for end in open_ends.copy():
            level = round(middle + share * (end - middle), 3)
            if level not in intervals:
                intervals[level] = interval_at(level)
                # An encoder that is silent in the middle may fire further out, and is not stopped.
                if intervals[level] > _MAX_SLOWDOWN * intervals[middle]:
                    open_ends.remove(end)
    max_interval = _MAX_SLOWDOWN * min(intervals[middle], _MAX_SLOWDOWN * min(intervals.values()))
    working = {
        level: interval
        for level, interval in intervals.items()
        if interval <= max_interval and interval < math.inf
    }
    if len(working) < 2:
        return None
    return WorkingRange(min(working), max(working), max(working.values()))


def scan_range(
    volts: Range, interval_at: Callable[[float], float], short_enough: float = 0.0
) -> WorkingRange | None:
    """Try even levels over the range, then closer where few work. Return None if none are found.

    ``interval_at`` is as for `probe_outward`. An interval of up to ``short_enough`` seconds always
    counts as working.
    """
    low, high = volts.low, volts.high
    working_range = None
    for _ in range(_MAX_SCANS):
        levels = np.linspace(low, high, _SCAN_LEVELS).tolist()
        intervals = np.array([interval_at(level) for level in levels])
        if np.isinf(intervals).all():
            break
        working = np.flatnonzero(intervals <= max(_MAX_SLOWDOWN * intervals.min(), short_enough))
        first, last = working[[0, -1]].tolist()
        # A bipolar encoder is busy at both ends and silent in between, and works all over.
        if max(intervals[[0, -1]]) < intervals[1:-1].max() / 2:
            first, last = 0, _SCAN_LEVELS - 1
        if last > first:
            longest = float(intervals[working].max())
            working_range = WorkingRange(levels[first], levels[last], longest)
        low, high = levels[max(first - 1, 0)], levels[min(last + 1, _SCAN_LEVELS - 1)]
        if last - first + 1 >= _MIN_WORKING_LEVELS or high - low < MIN_RANGE_WIDTH:
            break
    return working_range
