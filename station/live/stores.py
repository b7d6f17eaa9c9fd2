"""Events that can be read at any time: a board's recent past, a capture, or a recording.

Stores keep the events as they came, since the profile can change. Where an event's meaning
depends on all earlier ones, they also keep checkpoints of the `Completer`.
"""

from __future__ import annotations

import copy
import math
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Protocol

import numpy as np

from firmware_interface.model import Events, Profile, Waveform
from firmware_interface.model.completion import depends_on_the_past
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.model.past import Past
from firmware_interface.sources import Block
from firmware_interface.support.errors import InputError
from station.live.curves import COLUMNS, Polyline, Span, rate_curve
from station.reconstruction import Completer
from station.recording import Recording

CAPACITY = 3_000_000  # events and reference samples together: at most about 50 MB
MAX_EXCERPT = 4_000_000  # the same, on one screen
TOO_MUCH = "There are too many events or samples on the screen. Zoom in."
SPLINE_MARGIN = 24  # samples
_BLOCK_COST = 100  # what a block's own objects weigh, in events
_BLOCK = 1 << 14  # events of a capture
_CACHED = 200_000  # events and samples to each side, so that playing seldom reads the disk
_LONGEST_MARGIN = 60.0  # s

# All of a profile that a checkpoint depends on, so that one outlives a change of the values.
_Traits = tuple[object, ...]


@dataclass(frozen=True)
class Excerpt:
    """The events and the reference of a stretch of the board's time."""

    events: Events
    reference: Waveform | None = None
    gaps: list[Span] = field(default_factory=list)  # from the last event before to the next


class EventStore(Hashable, Protocol):
    """Events that can be read at any time between two limits, in the board's seconds."""

    @property
    def extent(self) -> tuple[float, float]: ...

    def between(self, start: float, stop: float, profile: Profile | None = None) -> Excerpt:
        """Events that decode alone with ``profile``. Raises `InputError` if there are too many."""

    def frozen(self) -> EventStore:
        """The same events, which later ones leave alone."""

    def for_reading_through(self) -> EventStore:
        """The same events, for another thread that reads them once from start to end."""


@dataclass(frozen=True)
class _StoredBlock:
    events: Events
    stop: float
    gaps: list[Span]
    checkpoints: dict[_Traits, Completer] = field(default_factory=dict)  # before its events


class History:
    """A `EventStore` that one thread adds to while others read. The oldest blocks fall out."""

    def __init__(self, capacity: float = CAPACITY, reference_lag: float = 1.0) -> None:
        """The extent waits up to ``reference_lag`` seconds for a reference that arrives late."""
        self._capacity, self._reference_lag = capacity, reference_lag
        self._lock = threading.Lock()
        self._entries: list[_StoredBlock] = []
        self._references: list[Waveform] = []
        self.resumed: Callable[[Profile], Completer] = Completer  # gives the first checkpoint
        self._size = 0
        self._start, self._stop = math.inf, -math.inf
        self._newest = -math.inf  # event
        self._lost = self._away = False  # since that event

    @property
    def extent(self) -> tuple[float, float]:
        with self._lock:
            stop = self._stop
            if self._references and 0 < stop - self._references[-1].time[-1] < self._reference_lag:
                stop = float(self._references[-1].time[-1])
            return (self._start, stop) if self._start <= stop else (0.0, 0.0)

    @property
    def reach(self) -> float:
        """The seconds that it holds once it is full, if blocks keep coming as they have."""
        first, last = self.extent
        return (last - first) * self._capacity / self._size if last > first else math.inf

    def add(self, block: Block, away: bool = False) -> None:
        """Keep a block. While the board is ``away``, all after the newest event is a gap."""
        events, reference, ends = block.events, block.reference, [block.now]
        if reference:
            ends.append(float(reference.time[0]))
        with self._lock:
            if len(events) or events.gaps:
                ends.append(self._add_events(events))
            if reference:
                self._references.append(reference)
                self._size += reference.value.size + _BLOCK_COST
            self._start = min(ends) if self._start == math.inf else self._start
            self._stop, self._away = max(self._stop, self._newest, block.now), away
            while self._size > self._capacity:
                self._forget_oldest()

    def frozen(self) -> History:
        with self._lock:
            twin = copy.copy(self)
            twin._entries, twin._references = list(self._entries), list(self._references)
        twin._lock = threading.Lock()
        return twin

    def for_reading_through(self) -> History:
        return self

    def outline(self) -> tuple[Polyline, list[Span]]:
        """The event rate against time, and the gaps."""
        with self._lock:
            entries = list(self._entries)
        first, last = self.extent
        times, counts, total = [first], [0], 0
        for entry in entries:
            count = len(entry.events)
            if len(entries) < COLUMNS:
                step = count * len(entries) // (4 * COLUMNS) + 1
                times += (entry.events.ticks[::step] * entry.events.tick).tolist()
                counts += range(total + 1, total + count + 1, step)
            total += count
            times.append(max(entry.stop, first))
            counts.append(total)
        gaps = [gap for entry in entries for gap in entry.gaps]
        return rate_curve(times, counts, first, last), gaps

    def between(self, start: float, stop: float, profile: Profile | None = None) -> Excerpt:
        with self._lock:
            place = self._entry_at(start)
            earlier, entries = (
                self._entries[: place + 1],
                self._entries[place : self._entry_at(stop) + 1],
            )
            first = bisect_left(self._references, start, key=lambda block: block.time[-1])
            last = bisect_right(self._references, stop, key=lambda block: block.time[0])
            references = self._references[max(first - 1, 0) : last + 1]
            unended = [(self._newest, math.inf)] if self._lost or self._away else []
        pieces = [around(block, start, stop) for block in references]
        if sum(len(entry.events) for entry in entries) + sum(map(len, pieces)) > MAX_EXCERPT:
            raise InputError(TOO_MUCH)
        events = Events.concatenate(entry.events for entry in entries)
        if profile and entries and _depends_on_the_past(events, profile):
            completer = self._completer_before_last(earlier, profile)
            events = Events.concatenate([completer.push(events), completer.flush()])
        events = events_between(events, start, stop)
        gaps = [*(gap for entry in entries for gap in entry.gaps), *unended]
        return Excerpt(events, Waveform.concatenate(pieces) if pieces else None, gaps)

    def _completer_before_last(self, entries: list[_StoredBlock], profile: Profile) -> Completer:
        traits, known = _traits(profile), len(entries) - 1
        while known and traits not in entries[known].checkpoints:
            known -= 1
        if traits not in entries[known].checkpoints:
            entries[known].checkpoints[traits] = self.resumed(profile)
        for entry, following in pairwise(entries[known:]):
            _carry(entry, following, traits)
        return copy.deepcopy(entries[-1].checkpoints[traits])

    def _add_events(self, events: Events) -> float:
        """Returns the time of the first."""
        times = np.append(self._newest, events.times)
        places = sorted({gap.index for gap in events.gaps} | ({0} if self._lost else set()))
        gaps = [(times[place], times[place + 1]) for place in places if place < len(events)]
        self._newest, self._lost = float(times[-1]), len(events) in places
        self._entries.append(_StoredBlock(events, self._newest, gaps))
        self._size += len(events) + _BLOCK_COST
        return float(times[1:2].min(initial=math.inf))

    def _entry_at(self, time: float) -> int:
        return bisect_left(self._entries, time, key=lambda entry: entry.stop)

    def _forget_oldest(self) -> None:
        events_end = self._entries[0].stop if self._entries else math.inf
        reference_end = float(self._references[0].time[-1]) if self._references else math.inf
        if events_end <= reference_end:
            oldest, self.resumed = self._entries.pop(0), _without_a_past
            self._size -= len(oldest.events) + _BLOCK_COST
            for traits in list(oldest.checkpoints) if self._entries else []:
                _carry(oldest, self._entries[0], traits)
        else:
            self._size -= self._references.pop(0).value.size + _BLOCK_COST
        self._start = max(self._start, min(events_end, reference_end))


class RecordingStore:
    """An `EventStore` that reads a recording only where it is looked at."""

    def __init__(self, recording: Recording, caches: bool = True) -> None:
        self.extent = (recording.start, recording.stop)
        self._recording, self._caches = recording, caches
        self._lock = threading.Lock()
        self._cache, self._cached = History(), (math.inf, -math.inf)
        self._checkpoints: dict[_Traits, list[tuple[float, Completer]]] = {}
        first = next(recording.blocks(), None)
        seconds = first.now - recording.start if first else 0.0
        self.rate = len(first.events) / seconds if first and seconds > 0 else 0.0
        density = first.size / seconds if first and seconds > 0 else 0.0
        self._margin = min(_CACHED / (density or 1), _LONGEST_MARGIN)

    def frozen(self) -> RecordingStore:
        return self

    def for_reading_through(self) -> RecordingStore:
        return RecordingStore(self._recording, caches=False)

    def between(self, start: float, stop: float, profile: Profile | None = None) -> Excerpt:
        with self._lock:
            if not self._cached[0] <= start <= stop <= self._cached[1]:
                margin = self._margin if self._caches else 0.0
                span = (start - margin, stop + margin)
                self._cache, self._cached = self._read(*span), span
            return self._cache.between(start, stop, profile)

    def _completer_at(self, time: float, profile: Profile) -> Completer:
        """The first call for a late time has to read all that came before it."""
        saved = self._checkpoints.setdefault(_traits(profile), [(-math.inf, Completer(profile))])
        since, completer = saved[bisect_right(saved, time, key=lambda entry: entry[0]) - 1]
        while since < time:
            until = min(max(since, self.extent[0]) + self._margin, time)
            completer = copy.deepcopy(completer)
            for block in self._recording.blocks(since, until):
                # A gap at the end of this step is told again at the start of the next.
                last = block.now >= until
                completer.push(_without_final_gap(block.events) if last else block.events)
            since = until
            if saved[-1][0] < since < time:
                saved.append((since, completer))
        return completer

    def _read(self, start: float, stop: float) -> History:
        history, size = History(math.inf), 0
        history.resumed = lambda profile: self._completer_at(start, profile)
        for block in self._recording.blocks(start, stop):
            size += block.size
            if size > MAX_EXCERPT:
                raise InputError(TOO_MUCH)
            history.add(block)
        return history


@dataclass(frozen=True, eq=False)
class StoreWithInput:
    """An `EventStore` whose events are another's, and whose input came from a file of its own."""

    events: EventStore
    input: Waveform

    @property
    def extent(self) -> tuple[float, float]:
        return self.events.extent

    def between(self, start: float, stop: float, profile: Profile | None = None) -> Excerpt:
        excerpt = self.events.between(start, stop, profile)
        return replace(excerpt, reference=around(self.input, start, stop) or None)

    def frozen(self) -> StoreWithInput:
        return self

    def for_reading_through(self) -> StoreWithInput:
        return replace(self, events=self.events.for_reading_through())


def store_of(events: Events, input: Waveform | None) -> History:
    """A capture's events, and the trace that is shown as its input."""
    ends = [*events[:1].times, *events[-1:].times]
    if input:
        ends += [input.time[0], input.time[-1]]
    history = History(math.inf, reference_lag=0.0)
    history.add(Block(Events.from_times([]), None, float(min(ends, default=0.0))))
    last = float(max(ends, default=0.0))
    history.add(Block(Events.from_times([]), input, last))
    for start in range(0, len(events), _BLOCK):
        history.add(Block(events[start : start + _BLOCK], None, last))
    return history


def around(waveform: Waveform, start: float, stop: float, step: int = 1) -> Waveform:
    """Every ``step``-th sample from ``start`` to ``stop``, and a few more for a spline's sake."""
    first, last = np.searchsorted(waveform.time, [start, stop]).tolist()
    return waveform[max(first - SPLINE_MARGIN * step, 0) : last + SPLINE_MARGIN * step : step]


def events_between(events: Events, start: float, stop: float) -> Events:
    """The events from ``start`` up to ``stop``, in seconds."""
    first, last = np.searchsorted(events.times, [start, stop])
    return events[int(first) : int(last)]


def events_of_channels(events: Events, channels: Sequence[int]) -> Events:
    """Return some channels of a store's events, numbered from 0 in the order given."""
    events = replace(events, past=None, names=())  # the store has settled all that needs the past
    if len(channels) == 1:
        return events.of_channel(channels[0])
    places = np.zeros(MAX_CHANNELS, np.uint8)
    places[list(channels)] = np.arange(len(channels))
    kept = events.select(np.isin(events.channel_numbers, channels))
    return replace(kept, channel=places[kept.channel_numbers])


def _depends_on_the_past(events: Events, profile: Profile) -> bool:
    return any(depends_on_the_past(events, encoder) for encoder in profile.channels)


def _traits(profile: Profile) -> _Traits:
    """Return what a `Completer` takes from a profile. Profiles that agree share checkpoints."""
    if any(each.senses_change for each in profile.channels):  # its values decide each level
        return profile.channels, profile.covariances, profile.bandwidth, profile.clock_ppm
    return tuple((each.alternates, each.cumulative, profile.bandwidth) for each in profile.channels)


def _carry(entry: _StoredBlock, following: _StoredBlock, traits: _Traits) -> None:
    if traits not in following.checkpoints:
        completer = copy.deepcopy(entry.checkpoints[traits])
        completer.push(entry.events)
        following.checkpoints[traits] = completer


def _without_a_past(profile: Profile) -> Completer:
    """Which unsigned edge rises is assumed at any start, but a level is lost for good."""
    return Completer(profile, past=Past(known=False))


def _without_final_gap(events: Events) -> Events:
    return replace(events, gaps=tuple(gap for gap in events.gaps if gap.index < len(events)))
