"""Events from sampled signals: logic levels, a comparator's output, an integrator's resets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model.arrays import Floats, Ints, Mask
from firmware_interface.model.events import MAX_CHANNELS, Events, Gap
from firmware_interface.model.waveform import Waveform
from firmware_interface.support.errors import InputError

UNKNOWN = -1  # a logic level

_HYSTERESIS = 0.3  # of the swing
_NOISE_SWING = 8  # standard deviations; two samples of noise differ by more once in 10**8
_BETWEEN = 0.12  # of the time, at most, in the middle half of the swing; a sine spends 0.23 there
_FULL = 0.6  # of the excursions, at least, reach the other level
_SKEW = 4  # a ramp's reset is at least this many times as fast as its rise
_QUIET = 0.05  # volts; an idle input flickers between two codes by less than this
_FITTED = 4  # samples before a reset that give the ramp's slope
_AT_ONCE = 1 << 16  # samples, so that a deep record needs no further copies of its size


def logic_edges(ticks: Ints, tick: float, levels: NDArray[np.int8]) -> Events:
    """The changes of a pin after its first level. Where the level is `UNKNOWN` there is a gap."""
    changed = np.flatnonzero(levels[1:] != levels[:-1]) + 1
    before, after = levels[changed - 1], levels[changed]
    is_edge = (before != UNKNOWN) & (after != UNKNOWN)
    places = np.unique(np.cumsum(is_edge)[after == UNKNOWN])
    gaps = tuple(Gap(int(place), None, "the level is unknown") for place in places if place)
    polarity = (2 * after[is_edge] - 1).astype(np.int8)
    return Events(ticks[changed[is_edge]], tick, polarity, None, gaps)


def with_pauses(events: Events, pauses: Floats | None, cause: str) -> Events:
    """A gap for each of a trace's pauses, given by their ends, and no edge within one."""
    if pauses is None or not len(pauses):
        return events
    kept = events.select(np.searchsorted(pauses.ravel(), events.times) % 2 == 0)
    places = np.unique(np.searchsorted(kept.times, pauses[:, 1]))
    gaps = [*kept.gaps, *(Gap(int(place), None, cause) for place in places if place)]
    return replace(kept, gaps=tuple(sorted(gaps, key=lambda gap: gap.index)))


@dataclass(frozen=True)
class _Passages:
    """For each passage through a band: the last sample before it, the first after, its way."""

    before: Ints
    after: Ints
    sign: NDArray[np.int8]

    @classmethod
    def through(cls, value: Floats, low: float, high: float) -> "_Passages":
        side = (value > high).view(np.int8) - (value <= low).view(np.int8)
        # Of each stay outside the band, only the first and the last sample matter.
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
        turns = _turns(np.where(above[starts], peaks, troughs).tolist(), swing)
        sign = np.where(above[starts[turns[1:]]], 1, -1).astype(np.int8)
        return cls(crossings[turns[:-1]], starts[turns[1:]], sign)


def _turns(tips: list[float], swing: float) -> Ints:
    """Return the places of the peaks and troughs that lie at least ``swing`` from their neighbours.

    Peaks and troughs take turns in ``tips``, so places an even number apart are of one sort.
    """
    kept = [0]
    for place in range(1, len(tips)):
        tip, last = tips[place], tips[kept[-1]]
        if (place - kept[-1]) % 2:
            if abs(tip - last) >= swing:
                kept.append(place)
        elif (tip - last) * (tip - tips[place - 1]) > 0:
            kept[-1] = place  # it goes further the same way
    return np.array(kept)


def _finite_range(value: Floats) -> tuple[float, float]:
    """Return the lowest and the highest finite value, or zeros if there is none."""
    if not (finite := np.isfinite(value)).any():
        return 0.0, 0.0
    return value.min(where=finite, initial=np.inf), value.max(where=finite, initial=-np.inf)


def _median_where(value: Floats, chosen: Mask) -> float:
    return float(np.median(value[chosen], overwrite_input=True))


class Trace:
    """An analog signal, as a source of events.

    Attributes:
        shape: "pulses" if it keeps to two levels, "ramp" if it goes slowly one way and jumps
            back, and otherwise None.
        extent: The volts from its lowest value to its highest. Pulses of both signs are judged by
            this, since the two levels that `swing` finds can be those of its flicker at rest.
        level: Halfway between its two levels, or between its ends.
        holes: For each run of missing values, the times of the samples before and after it.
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
        self._low, self._high, self._reset = float(bottom), float(top), 0
        if top > bottom and self._time[-1] > self._time[0]:
            self._classify()
        self.level = (self._low + self._high) / 2

    @property
    def swing(self) -> float:
        """The volts between its two levels, or between its ends."""
        return self._high - self._low

    def is_active(self, signed: bool) -> bool:
        """Whether it can be taken for an encoder's output without being named."""
        if self.shape and self.swing >= _QUIET:
            return True
        return signed and self.extent >= _QUIET and bool(self.signed_pulses())

    def events(self, level: float | None, hysteresis: float | None, both: bool = False) -> Events:
        """Each edge with its polarity; of a ramp only the resets, unless ``both`` edges count."""
        resets = self.shape == "ramp" and not both
        at = self.level if level is None else level
        if level is not None and hysteresis is None and len(self._value):
            passages = _Passages.across(self._value, level, self._least_swing(level))
        else:
            width = _HYSTERESIS * (self._high - self._low) if hysteresis is None else hysteresis
            passages = _Passages.through(self._value, at - width / 2, at + width / 2)
        times = self._crossings(passages, at)
        if not resets:
            return Events.from_times(times, passages.sign)
        own = passages.sign == self._reset
        return Events.from_times(self._at_threshold(times[own], passages.before[own]))

    def signed_pulses(
        self, level: float | None = None, hysteresis: float | None = None
    ) -> Events | None:
        """The starts of pulses to either side of a resting level, if that is what it shows."""
        if self._low == self._high:
            return None
        rest = float(np.median(self._value))
        reach = float(max(self._value.max() - rest, rest - self._value.min()))
        times, signs, away = [], [], np.empty_like(self._value)
        for sign in (1, -1):
            np.subtract(self._value, rest, out=away)
            away *= sign
            np.maximum(away, 0, out=away)
            if away.max() > reach / 4:
                side = Trace(Waveform(self._time, away))
                if side.shape != "pulses" and level is None:
                    return None
                edges = side.events(None if level is None else abs(level - rest), hysteresis)
                times.append(
                    edges.times if edges.polarity is None else edges.times[edges.polarity > 0]
                )
                signs.append(np.full(len(times[-1]), sign))
        if not times:
            return None
        order = np.argsort(np.concatenate(times), kind="stable")
        return Events.from_times(np.concatenate(times)[order], np.concatenate(signs)[order])

    def _least_swing(self, level: float) -> float:
        """Return the volts that tell a crossing of ``level`` from noise and ringing."""
        above = self._value > level
        if above.all() or not above.any() or len(above) < 3:
            return 0.0
        # Medians, so that a few tall spikes do not hide the low ones.
        low, high = (_median_where(self._value, side) for side in (~above, above))
        room = 2 * min(level - low, high - level)
        # The median second difference of white noise is 1.65 standard deviations.
        noise = float(np.median(np.abs(np.diff(self._value, 2)))) / 1.65
        return min(max(_NOISE_SWING * noise, _HYSTERESIS * room), _HYSTERESIS * (high - low))

    def _classify(self) -> None:
        value, middle = self._value, (self._low + self._high) / 2
        if not self._low < middle < self._high:
            return
        low, high = (_median_where(value, half) for half in (value <= middle, value > middle))
        quarter = (high - low) / 4
        if self._share_between(low, high) <= _BETWEEN and self._swings_fully(low, high):
            # Again without the samples on the slopes, which are a large part of a narrow pulse.
            self._low = _median_where(value, value <= low + quarter / 2)
            self._high = _median_where(value, value >= high - quarter / 2)
            self.shape = "pulses"
            return
        quarter = (self._high - self._low) / 4
        passages = _Passages.through(value, middle - quarter, middle + quarter)
        taken = self._time[passages.after] - self._time[passages.before]
        if len(taken) > 2:
            rise, fall = (taken[passages.sign == sign] for sign in (1, -1))
            fast, slow = sorted((fall, rise), key=lambda own: float(np.median(own)))
            # Speech is lopsided too, but not every time.
            lopsided = np.median(slow) > _SKEW * np.quantile(fast, 0.9)
            if lopsided and self._swings_fully(self._low, self._high):
                self.shape, self._reset = "ramp", -1 if fast is fall else 1

    def _share_between(self, low: float, high: float) -> float:
        """Return the share of the time that it lingers in the middle half between two levels.

        That is by time and not by samples, which a circuit simulator crowds into the edges.
        """
        half, seconds = (high - low) / 2, 0.0
        for first in range(0, len(self._value), _AT_ONCE):
            value, time = (x[first : first + _AT_ONCE + 1] for x in (self._value, self._time))
            between = np.abs(value[1:] + value[:-1] - (low + high)) < half
            between &= np.abs(np.diff(value)) < half
            seconds += np.diff(time)[between].sum()
        return float(seconds / (self._time[-1] - self._time[0]))

    def _swings_fully(self, low: float, high: float) -> bool:
        """Whether most excursions go all the way and no further, unlike speech and noise."""
        value, half = self._value, (high - low) / 2
        above = np.count_nonzero(value > low + half)
        beyond = np.count_nonzero((value < low - half) | (value > high + half))
        if 2 * beyond > min(above, len(value) - above):
            return False
        started, finished, returned = (
            len(_Passages.through(self._value, *np.interp(band, [0, 1], [low, high])).sign)
            for band in ((0.15, 0.4), (0.25, 0.7), (0.6, 0.85))
        )
        return finished >= _FULL * max(started, returned)

    def _crossings(self, passages: _Passages, level: float) -> Floats:
        """Halfway between the first and last crossing of a passage, so that noise adds no lag."""
        above = self._value > level
        steps = np.flatnonzero(above[1:] != above[:-1])
        first = steps[np.searchsorted(steps, passages.before)]
        last = steps[np.searchsorted(steps, passages.after) - 1]
        return (self._interpolated(first, level) + self._interpolated(last, level)) / 2

    def _interpolated(self, index: NDArray[Any], level: float) -> Floats:
        time, value = self._time, self._value
        fraction = (level - value[index]) / (value[index + 1] - value[index])
        return np.asarray(time[index] + fraction * (time[index + 1] - time[index]))

    def _at_threshold(self, times: Floats, last: Ints) -> Floats:
        """Place resets that fall between two samples by carrying the ramp on to its threshold.

        If noise or a slow reset hides the threshold, ``times`` stay as they are.
        """
        own = last >= _FITTED - 1
        if np.count_nonzero(own) < _FITTED:
            return times
        window = last[own, None] + np.arange(1 - _FITTED, 1)
        start = self._time[last[own]]
        step = self._time[last[own] + 1] - start
        time, value = self._time[window] - start[:, None], -self._reset * self._value[window]
        centred = time - time.mean(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            slope = (centred * value).sum(axis=1) / (centred**2).sum(axis=1)
            reached = value.mean(axis=1) - slope * time.mean(axis=1)
            gain = slope * step
            threshold = (np.quantile(reached, 0.98) + np.quantile(reached + gain, 0.02)) / 2
            fraction = (threshold - reached) / gain
        if not (np.all(gain > 0) and np.mean(np.abs(fraction - 0.5) < 0.65) > 0.95):
            return times
        placed = times.copy()
        placed[own] = start + np.clip(fraction, 0, 1) * step
        return placed


def one_edge(events: Events, edge: str) -> Events:
    """Each pulse once, by its rising or its falling edge."""
    if events.polarity is None:
        return events
    return replace(events.select((events.polarity > 0) == (edge == "rising")), polarity=None)


def merged(parts: Sequence[Events]) -> Events:
    """The events of several channels in time order, numbered as they are listed."""
    if len(parts) == 1:
        return parts[0]
    if len(parts) > MAX_CHANNELS:
        raise InputError(f"{len(parts)} channels are named. Pick at most {MAX_CHANNELS}.")
    filled = [part for part in parts if len(part)]
    mixed = len({part.polarity is None for part in filled}) > 1
    numbered = [
        replace(
            part,
            channel=np.full(len(part), number, np.uint8),
            polarity=np.ones(len(part), np.int8)
            if mixed and part.polarity is None
            else part.polarity,
            gaps=(),
        )
        for number, part in enumerate(parts)
    ]
    if len({part.tick for part in filled}) > 1:
        channel = np.concatenate([part.channel_numbers for part in numbered])
        signs = [part.polarity for part in numbered if part.polarity is not None]
        times = np.concatenate([part.times for part in parts])
        events = Events.from_times(times, np.concatenate(signs) if signs else None, channel)
    else:
        joined = Events.concatenate(numbered)
        events = Events.from_ticks(joined.ticks, joined.tick, joined.polarity, joined.channel)
    gaps = []
    for number, part in enumerate(parts):
        if part.gaps:
            places = np.append(np.flatnonzero(events.channel_numbers == number), len(events))
            gaps += [replace(gap, index=int(places[gap.index])) for gap in part.gaps]
    return replace(events, gaps=tuple(sorted(gaps, key=lambda gap: gap.index)))
