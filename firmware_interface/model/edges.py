"""Finds events in sampled signals: logic levels, a comparator's output or an integrator's ramp.

`logic_edges` reads a logic analyser's levels. `Trace` reads an analog signal: it decides whether
the signal is pulses or a ramp, finds its passages from one side to the other, and interpolates
their times. The other functions trim and combine the resulting `Events`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model.arrays import Floats, Ints, Mask
from firmware_interface.model.events import MAX_CHANNELS, Events, Gap
from firmware_interface.model.waveform import Waveform
from firmware_interface.support.errors import InputError

UNKNOWN = -1  # the logic level of a pin that is neither 0 nor 1

_HYSTERESIS = 0.3  # the default, as a share of the swing
_NOISE_SWING = 8  # standard deviations; two points of noise differ by more only once in 10**8
_MEDIAN_SECOND_DIFFERENCE = 1.65  # of white noise, in standard deviations
# Pulses spend at most this share of the time in the middle half of their swing. A sine spends 0.23.
_MAX_SHARE_BETWEEN = 0.12
_MIN_SHARE_COMPLETED = 0.6  # of the excursions from one level must reach the other
_MIN_RESET_SPEED = 4  # a ramp's reset is at least this many times as fast as its rise
_MIN_ACTIVE_VOLTS = 0.05  # an idle input flickers between two codes by less than this
_SLOPE_POINTS = 4  # the points before a reset from which the ramp's slope is fitted
# Resets are placed by the ramp's slope only if this share of them then falls within their step
# between two points, give or take the margin, which is a share of that step.
_MIN_SHARE_PLACED = 0.95
_PLACING_MARGIN = 0.15
# So many points are taken at a time, so that a deep record needs no further copies of its size.
_CHUNK_POINTS = 1 << 16


def logic_edges(ticks: Ints, tick: float, levels: NDArray[np.int8]) -> Events:
    """Return an event for each change of a pin between 0 and 1. An `UNKNOWN` level gives a gap."""
    changed = np.flatnonzero(levels[1:] != levels[:-1]) + 1
    before, after = levels[changed - 1], levels[changed]
    is_edge = (before != UNKNOWN) & (after != UNKNOWN)
    gap_indices = np.unique(np.cumsum(is_edge)[after == UNKNOWN])
    gaps = tuple(Gap(int(index), None, "the level is unknown") for index in gap_indices if index)
    polarity = (2 * after[is_edge] - 1).astype(np.int8)
    return Events(ticks[changed[is_edge]], tick, polarity, None, gaps)


def with_pauses(events: Events, pauses: Floats | None, cause: str) -> Events:
    """Remove the events within a recording's pauses, and put a gap with this ``cause`` at each.

    ``pauses`` has one row for each pause, with its start and its stop in seconds.
    """
    if pauses is None or not len(pauses):
        return events
    boundaries_passed = np.searchsorted(pauses.ravel(), events.times)  # odd within a pause
    kept = events.select(boundaries_passed % 2 == 0)
    gap_indices = np.unique(np.searchsorted(kept.times, pauses[:, 1]))
    gaps = [*kept.gaps, *(Gap(int(index), None, cause) for index in gap_indices if index)]
    return replace(kept, gaps=tuple(sorted(gaps, key=lambda gap: gap.index)))


@dataclass(frozen=True)
class _Passages:
    """The passages of a signal from one side of a band of voltages to the other.

    Attributes:
        before: The index of the last point before each passage.
        after: The index of the first point after it.
        sign: +1 for a rise and -1 for a fall.
    """

    before: Ints
    after: Ints
    sign: NDArray[np.int8]

    @classmethod
    def through(cls, value: Floats, low: float, high: float) -> "_Passages":
        """Find the passages between ``low`` and ``high``, as a Schmitt trigger does."""
        # This is +1 above the band, -1 below it and 0 within it, in one byte for each point.
        side = (value > high).view(np.int8) - (value <= low).view(np.int8)
        # Of each stay outside the band, only the first and the last point matter.
        changes = side[1:] != side[:-1]
        is_an_end = np.zeros(len(side), bool)
        is_an_end[1:] = changes
        is_an_end[:-1] |= changes
        outside = np.flatnonzero(is_an_end & (side != 0))
        sides = side[outside]
        turns = np.flatnonzero(sides[1:] != sides[:-1])
        return cls(outside[turns], outside[turns + 1], sides[turns + 1])

    @classmethod
    def across(cls, value: Floats, level: float, swing: float) -> "_Passages":
        """Find the crossings of ``level`` by every rise and fall of at least ``swing``.

        Unlike a band around the level, this keeps a spike whose tip only just passes it.
        """
        above = value > level
        crossings = np.flatnonzero(above[1:] != above[:-1])
        starts = np.append(0, crossings + 1)
        peaks, troughs = np.maximum.reduceat(value, starts), np.minimum.reduceat(value, starts)
        turns = _turning_points(np.where(above[starts], peaks, troughs).tolist(), swing)
        sign = np.where(above[starts[turns[1:]]], 1, -1).astype(np.int8)
        return cls(crossings[turns[:-1]], starts[turns[1:]], sign)


def _turning_points(tips: list[float], swing: float) -> Ints:
    """Return the indices of the peaks and troughs that lie at least ``swing`` from those kept.

    Peaks and troughs alternate in ``tips``, so two indices an odd number apart are one of each.
    """
    kept = [0]
    for index in range(1, len(tips)):
        tip, last_kept = tips[index], tips[kept[-1]]
        is_opposite = (index - kept[-1]) % 2 == 1
        if is_opposite:
            if abs(tip - last_kept) >= swing:
                kept.append(index)
        elif (tip - last_kept) * (tip - tips[index - 1]) > 0:
            kept[-1] = index  # a higher peak or a lower trough replaces the one that was kept
    return np.array(kept)


def _finite_range(value: Floats) -> tuple[float, float]:
    """Return the lowest and the highest finite value, or zeros if there is none."""
    if not (finite := np.isfinite(value)).any():
        return 0.0, 0.0
    return value.min(where=finite, initial=np.inf), value.max(where=finite, initial=-np.inf)


def _median_where(value: Floats, chosen: Mask) -> float:
    return float(np.median(value[chosen], overwrite_input=True))


class Trace:
    """An analog signal, such as an oscilloscope's, from which events are to be read.

    Attributes:
        shape: "pulses" if the signal keeps to two levels, "ramp" if it goes slowly one way and
            jumps back, and otherwise None.
        extent: The volts from its lowest value to its highest. Pulses of both signs are judged by
            this, since the two levels that `swing` finds can be those of its flicker at rest.
        level: The volts halfway between its two levels, or else between its extremes.
        holes: For each run of missing values, the times of the points before and after it.
    """

    def __init__(self, waveform: Waveform) -> None:
        self.holes = np.empty((0, 2))
        if (missing := np.isnan(waveform.value)).any():
            waveform = waveform[~missing]
            before = np.flatnonzero(np.diff(np.flatnonzero(~missing)) > 1)
            self.holes = np.column_stack([waveform.time[before], waveform.time[before + 1]])
        self._time, self._value = waveform.time, waveform.value
        bottom, top = _finite_range(self._value)
        if np.isinf(self._value).any():
            self._value = np.clip(self._value, bottom, top)
        self.extent = float(top - bottom)
        self.shape: Literal["pulses", "ramp"] | None = None
        self._low, self._high = float(bottom), float(top)
        self._reset_sign = 0  # of a ramp: -1 if it jumps down, and +1 if it jumps up
        if top > bottom and self._time[-1] > self._time[0]:
            self._classify()
        self.level = (self._low + self._high) / 2

    @property
    def swing(self) -> float:
        """The volts between the signal's two levels, or else between its extremes."""
        return self._high - self._low

    def is_active(self, signed: bool) -> bool:
        """Return whether the signal looks like an encoder's output, so that it need not be named.

        With ``signed``, pulses to both sides of a resting level count too.
        """
        if self.shape and self.swing >= _MIN_ACTIVE_VOLTS:
            return True
        return signed and self.extent >= _MIN_ACTIVE_VOLTS and bool(self.signed_pulses())

    def events(self, level: float | None, hysteresis: float | None, both: bool = False) -> Events:
        """Return an event with its polarity for each edge, or one without for each reset of a ramp.

        Args:
            level: The volts at which an edge is timed; by default the attribute ``level``.
            hysteresis: The width in volts of the band around the level that an edge must cross.
                By default it is chosen from the signal.
            both: Whether to return the rises and falls of a ramp too, like those of pulses.
        """
        threshold = self.level if level is None else level
        if level is not None and hysteresis is None and len(self._value):
            passages = _Passages.across(self._value, level, self._min_swing(level))
        else:
            width = _HYSTERESIS * self.swing if hysteresis is None else hysteresis
            passages = _Passages.through(self._value, threshold - width / 2, threshold + width / 2)
        times = self._crossing_times(passages, threshold)
        if self.shape != "ramp" or both:
            return Events.from_times(times, passages.sign)
        is_reset = passages.sign == self._reset_sign
        resets = self._refined_reset_times(times[is_reset], passages.before[is_reset])
        return Events.from_times(resets)

    def signed_pulses(
        self, level: float | None = None, hysteresis: float | None = None
    ) -> Events | None:
        """Return the start and the sign of each pulse to either side of a resting level.

        Return None if the signal is not such pulses. The arguments are those of `events`, and
        ``level`` is mirrored about the resting level for pulses of the other sign.
        """
        if self._low == self._high:
            return None
        rest = float(np.median(self._value))
        reach = float(max(self._value.max() - rest, rest - self._value.min()))
        times, signs = [], []
        away = np.empty_like(self._value)  # from the rest, to one side; reused to spare memory
        for sign in (1, -1):
            np.subtract(self._value, rest, out=away)
            away *= sign
            np.maximum(away, 0, out=away)
            if away.max() > reach / 4:  # anything smaller is taken for noise or overshoot
                side = Trace(Waveform(self._time, away))
                if side.shape != "pulses" and level is None:
                    return None
                edges = side.events(None if level is None else abs(level - rest), hysteresis)
                starts = edges.times if edges.polarity is None else edges.times[edges.polarity > 0]
                times.append(starts)
                signs.append(np.full(len(starts), sign))
        if not times:
            return None
        order = np.argsort(np.concatenate(times), kind="stable")
        return Events.from_times(np.concatenate(times)[order], np.concatenate(signs)[order])

    def _min_swing(self, level: float) -> float:
        """Return the smallest swing, in volts, that is a crossing of ``level`` and not noise."""
        above = self._value > level
        if above.all() or not above.any() or len(above) < 3:
            return 0.0
        # Medians, so that a few tall spikes do not hide the low ones.
        low, high = (_median_where(self._value, side) for side in (~above, above))
        room = 2 * min(level - low, high - level)
        noise = float(np.median(np.abs(np.diff(self._value, 2)))) / _MEDIAN_SECOND_DIFFERENCE
        return min(max(_NOISE_SWING * noise, _HYSTERESIS * room), _HYSTERESIS * (high - low))

    def _classify(self) -> None:
        """Set ``shape``. For pulses also set their two levels, and for a ramp its reset's sign."""
        value = self._value
        middle = (self._low + self._high) / 2
        if not self._low < middle < self._high:
            return
        low, high = (_median_where(value, half) for half in (value <= middle, value > middle))
        if self._share_between(low, high) <= _MAX_SHARE_BETWEEN and self._swings_fully(low, high):
            # Find the levels again without the slopes, which are a large part of a narrow pulse.
            margin = (high - low) / 8
            self._low = _median_where(value, value <= low + margin)
            self._high = _median_where(value, value >= high - margin)
            self.shape = "pulses"
            return
        quarter = self.swing / 4
        passages = _Passages.through(value, middle - quarter, middle + quarter)
        durations = self._time[passages.after] - self._time[passages.before]
        if len(durations) <= 2:
            return
        rises, falls = durations[passages.sign == 1], durations[passages.sign == -1]
        rises_faster = np.median(rises) < np.median(falls)
        fast, slow = (rises, falls) if rises_faster else (falls, rises)
        # Nearly every reset must be fast. Speech is lopsided too, but not every time.
        is_lopsided = np.median(slow) > _MIN_RESET_SPEED * np.quantile(fast, 0.9)
        if is_lopsided and self._swings_fully(self._low, self._high):
            self.shape = "ramp"
            self._reset_sign = 1 if rises_faster else -1

    def _share_between(self, low: float, high: float) -> float:
        """Return the share of the time spent in the middle half between these two levels.

        Time is counted and not points, because a circuit simulator crowds its points into the
        edges.
        """
        half, seconds = (high - low) / 2, 0.0
        for first in range(0, len(self._value), _CHUNK_POINTS):
            value, time = (x[first : first + _CHUNK_POINTS + 1] for x in (self._value, self._time))
            # A step counts if its midpoint is in the middle half, and it is not itself an edge.
            between = np.abs(value[1:] + value[:-1] - (low + high)) < half
            between &= np.abs(np.diff(value)) < half
            seconds += np.diff(time)[between].sum()
        return float(seconds / (self._time[-1] - self._time[0]))

    def _swings_fully(self, low: float, high: float) -> bool:
        """Return whether most excursions go from one level to the other and no further.

        Those of speech and noise do not.
        """
        value, half = self._value, (high - low) / 2
        above = np.count_nonzero(value > low + half)
        beyond = np.count_nonzero((value < low - half) | (value > high + half))
        if 2 * beyond > min(above, len(value) - above):
            return False
        # Count the passages through three bands: near the low level, midway and near the high one.
        near_low, midway, near_high = (
            len(_Passages.through(self._value, *np.interp(band, [0, 1], [low, high])).sign)
            for band in ((0.15, 0.4), (0.25, 0.7), (0.6, 0.85))
        )
        return midway >= _MIN_SHARE_COMPLETED * max(near_low, near_high)

    def _crossing_times(self, passages: _Passages, level: float) -> Floats:
        """Return the time halfway between each passage's first and last crossing of ``level``.

        Noise may cross the level several times, and either crossing alone would be biased.
        """
        above = self._value > level
        steps = np.flatnonzero(above[1:] != above[:-1])
        first = steps[np.searchsorted(steps, passages.before)]
        last = steps[np.searchsorted(steps, passages.after) - 1]
        return (self._interpolated(first, level) + self._interpolated(last, level)) / 2

    def _interpolated(self, index: NDArray[Any], level: float) -> Floats:
        """Return when the line from each of these points to the next crosses ``level``."""
        time, value = self._time, self._value
        fraction = (level - value[index]) / (value[index + 1] - value[index])
        return np.asarray(time[index] + fraction * (time[index + 1] - time[index]))

    def _refined_reset_times(self, times: Floats, last: Ints) -> Floats:
        """Place each reset between two points, by extending the ramp up to its threshold.

        ``last`` is the index of the last point before each reset. If noise or a slow reset hides
        the threshold, ``times`` are returned as they are.
        """
        has_ramp = last >= _SLOPE_POINTS - 1
        if np.count_nonzero(has_ramp) < _SLOPE_POINTS:
            return times
        window = last[has_ramp, None] + np.arange(1 - _SLOPE_POINTS, 1)
        start = self._time[last[has_ramp]]
        step = self._time[last[has_ramp] + 1] - start
        time = self._time[window] - start[:, None]
        value = -self._reset_sign * self._value[window]  # so that the ramp rises
        centred = time - time.mean(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            slope = (centred * value).sum(axis=1) / (centred**2).sum(axis=1)
            reached = value.mean(axis=1) - slope * time.mean(axis=1)
            rise = slope * step
            # The threshold lies above what each ramp has reached at its last point, and below what
            # it would have reached at the next. The quantiles allow for a few outliers.
            threshold = (np.quantile(reached, 0.98) + np.quantile(reached + rise, 0.02)) / 2
            fraction = (threshold - reached) / rise
        is_within_step = np.abs(fraction - 0.5) < 0.5 + _PLACING_MARGIN
        if not (np.all(rise > 0) and np.mean(is_within_step) > _MIN_SHARE_PLACED):
            return times
        refined = times.copy()
        refined[has_ramp] = start + np.clip(fraction, 0, 1) * step
        return refined


def one_edge(events: Events, edge: str) -> Events:
    """Return only the ``"rising"`` or only the ``"falling"`` edges, without their polarity."""
    if events.polarity is None:
        return events
    return replace(events.select((events.polarity > 0) == (edge == "rising")), polarity=None)


def merged(parts: Sequence[Events]) -> Events:
    """Interleave the events of several channels in time order, numbered as they are listed."""
    if len(parts) == 1:
        return parts[0]
    if len(parts) > MAX_CHANNELS:
        raise InputError(f"{len(parts)} channels are named. Pick at most {MAX_CHANNELS}.")
    filled = [part for part in parts if len(part)]
    only_some_have_polarity = len({part.polarity is None for part in filled}) > 1
    numbered = []
    for number, part in enumerate(parts):
        polarity = part.polarity
        if polarity is None and only_some_have_polarity:
            polarity = np.ones(len(part), np.int8)
        channel = np.full(len(part), number, np.uint8)
        numbered.append(replace(part, channel=channel, polarity=polarity, gaps=()))
    if len({part.tick for part in filled}) > 1:
        channels = np.concatenate([part.channel_numbers for part in numbered])
        signs = [part.polarity for part in numbered if part.polarity is not None]
        times = np.concatenate([part.times for part in parts])
        events = Events.from_times(times, np.concatenate(signs) if signs else None, channels)
    else:
        joined = Events.concatenate(numbered)
        events = Events.from_ticks(joined.ticks, joined.tick, joined.polarity, joined.channel)
    gaps = []
    for number, part in enumerate(parts):
        if part.gaps:
            new_index = np.append(np.flatnonzero(events.channel_numbers == number), len(events))
            gaps += [replace(gap, index=int(new_index[gap.index])) for gap in part.gaps]
    return replace(events, gaps=tuple(sorted(gaps, key=lambda gap: gap.index)))
