"""Events that can be read at any time: the protocol, and the stores that are held in memory.

A store keeps the events as they came, since the profile can change. But an event's sign or level
may depend on all earlier events: the edges of an unsigned pin alternate, and level crossings add
up. A `Completer` works these out. So that a read need not go back to the first event, a store saves
*checkpoints*, which are copies of the completer as it stood before a block of events.
"""

from __future__ import annotations

import copy
import math
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Protocol

import numpy as np

from firmware_interface.model import Events, Profile, Waveform
from firmware_interface.model.completion import depends_on_the_past
from firmware_interface.model.events import Past
from firmware_interface.sources import Block
from firmware_interface.support.errors import InputError
from station.live.curves import COLUMNS, Polyline, Span, rate_curve
from station.live.slicing import events_between, waveform_around
from station.reconstruction import Completer

CAPACITY = 3_000_000  # events and reference values that a board's history holds: at most 50 MB
MAX_EXCERPT = 4_000_000  # events and reference values on one screen
TOO_MUCH = "There are too many events or samples on the screen. Zoom in."

_BLOCK_OVERHEAD = 100  # events that take as much memory as a block's Python objects
_CAPTURE_BLOCK_EVENTS = 1 << 14  # a capture is cut into blocks, so that a read takes only a few
_RATE_POINTS = 4 * COLUMNS  # roughly how many event times the rate of a short history rests on

CheckpointKey = tuple[object, ...]


@dataclass(frozen=True)
class Excerpt:
    """The events and the reference of one span.

    Attributes:
        gaps: Each runs from the last event before a loss to the first event after it.
    """

    events: Events
    reference: Waveform | None = None
    gaps: list[Span] = field(default_factory=list)


class EventStore(Hashable, Protocol):
    """Events and their reference, of which any span can be read. Times are board time."""

    @property
    def extent(self) -> Span:
        """The first and the last time that can be read."""

    def between(self, start: float, stop: float, profile: Profile | None = None) -> Excerpt:
        """Read a span. Raises `InputError` if it holds too much.

        With a ``profile``, signs and levels are filled in, so that the events can be decoded
        without the earlier ones.
        """

    def snapshot(self) -> EventStore:
        """Return a snapshot that later appends do not change."""

    def for_reading_through(self) -> EventStore:
        """Return the same events, for another thread that reads them once from start to end."""


@dataclass(frozen=True)
class _StoredBlock:
    """A block's events, with the time of the newest event so far and the gaps that end in it."""

    events: Events
    stop: float
    gaps: list[Span]
    checkpoints: dict[CheckpointKey, Completer] = field(default_factory=dict)


class History:
    """An `EventStore` that one thread adds to while others read. The oldest blocks fall out.

    Args:
        capacity: How many events and reference values it holds.
        reference_lag: The extent waits up to so many seconds for a reference that arrives late.

    Attributes:
        first_completer: Returns the completer as it stands before the oldest block.
    """

    def __init__(self, capacity: float = CAPACITY, reference_lag: float = 1.0) -> None:
        self.first_completer: Callable[[Profile], Completer] = Completer
        self._capacity = capacity
        self._reference_lag = reference_lag
        self._lock = threading.Lock()
        self._blocks: list[_StoredBlock] = []
        self._references: list[Waveform] = []
        self._size = 0
        self._start = math.inf
        self._stop = -math.inf
        self._newest_event = -math.inf
        self._ends_in_gap = False  # whether events were lost after the newest
        self._is_away = False

    @property
    def extent(self) -> Span:
        with self._lock:
            stop = self._stop
            if self._references and 0 < stop - self._references[-1].time[-1] < self._reference_lag:
                stop = float(self._references[-1].time[-1])
            return (self._start, stop) if self._start <= stop else (0.0, 0.0)

    @property
    def duration_when_full(self) -> float:
        """The seconds that it will hold, if blocks keep coming at the rate so far."""
        first, last = self.extent
        return (last - first) * self._capacity / self._size if last > first else math.inf

    def add(self, block: Block, away: bool = False) -> None:
        """Append a block. While the board is ``away``, the time after the newest event is a gap."""
        events, reference = block.events, block.reference
        start_times = [block.now]
        if reference:
            start_times.append(float(reference.time[0]))
        with self._lock:
            if len(events) or events.gaps:
                start_times.append(self._add_events(events))
            if reference:
                self._references.append(reference)
                self._size += reference.value.size + _BLOCK_OVERHEAD
            if self._start == math.inf:
                self._start = min(start_times)
            self._stop = max(self._stop, self._newest_event, block.now)
            self._is_away = away
            while self._size > self._capacity:
                self._forget_oldest()

    def snapshot(self) -> History:
        with self._lock:
            snapshot = copy.copy(self)
            snapshot._blocks = list(self._blocks)
            snapshot._references = list(self._references)
        snapshot._lock = threading.Lock()
        return snapshot

    def for_reading_through(self) -> History:
        return self

    def outline(self) -> tuple[Polyline, list[Span]]:
        """Return the event rate against time, and the gaps."""
        with self._lock:
            blocks = list(self._blocks)
        first, last = self.extent
        times, counts = [first], [0]  # how many events had come by each time
        total = 0
        for block in blocks:
            count = len(block.events)
            if len(blocks) < COLUMNS:  # the blocks' ends alone would give too coarse a curve
                step = count * len(blocks) // _RATE_POINTS + 1
                times += (block.events.ticks[::step] * block.events.tick).tolist()
                counts += range(total + 1, total + count + 1, step)
            total += count
            times.append(max(block.stop, first))
            counts.append(total)
        gaps = [gap for block in blocks for gap in block.gaps]
        return rate_curve(times, counts, first, last), gaps

    def between(self, start: float, stop: float, profile: Profile | None = None) -> Excerpt:
        with self._lock:
            first_block = self._block_index_at(start)
            up_to_first = self._blocks[: first_block + 1]
            blocks = self._blocks[first_block : self._block_index_at(stop) + 1]
            first = bisect_left(self._references, start, key=lambda piece: piece.time[-1])
            last = bisect_right(self._references, stop, key=lambda piece: piece.time[0])
            references = self._references[max(first - 1, 0) : last + 1]
            has_open_gap = self._ends_in_gap or self._is_away
            newest_event = self._newest_event
        pieces = [waveform_around(reference, start, stop) for reference in references]
        if sum(len(block.events) for block in blocks) + sum(map(len, pieces)) > MAX_EXCERPT:
            raise InputError(TOO_MUCH)
        events = Events.concatenate(block.events for block in blocks)
        if profile and blocks and _depends_on_the_past(events, profile):
            completer = self._completer_before_last(up_to_first, profile)
            events = Events.concatenate([completer.push(events), completer.flush()])
        events = events_between(events, start, stop)
        gaps = [gap for block in blocks for gap in block.gaps]
        if has_open_gap:
            gaps.append((newest_event, math.inf))
        return Excerpt(events, Waveform.concatenate(pieces) if pieces else None, gaps)

    def _completer_before_last(self, blocks: list[_StoredBlock], profile: Profile) -> Completer:
        """Return a completer that has seen all of these blocks but the last.

        It starts from the latest checkpoint, and leaves one at each block on its way.
        """
        key = checkpoint_key(profile)
        latest = len(blocks) - 1
        while latest > 0 and key not in blocks[latest].checkpoints:
            latest -= 1
        if key not in blocks[latest].checkpoints:
            blocks[latest].checkpoints[key] = self.first_completer(profile)
        for block, following in pairwise(blocks[latest:]):
            _carry_checkpoint(block, following, key)
        return copy.deepcopy(blocks[-1].checkpoints[key])

    def _add_events(self, events: Events) -> float:
        """Store the events as a block. Return the time of the first, or infinity with none."""
        # A gap's index is that of the event after it. With the newest earlier event put in front,
        # the gap at an index runs from times[index] to times[index + 1].
        times = np.append(self._newest_event, events.times)
        gap_indices = {gap.index for gap in events.gaps}
        if self._ends_in_gap:
            gap_indices.add(0)
        gaps = [
            (times[index], times[index + 1]) for index in sorted(gap_indices) if index < len(events)
        ]
        self._newest_event = float(times[-1])
        self._ends_in_gap = len(events) in gap_indices
        self._blocks.append(_StoredBlock(events, self._newest_event, gaps))
        self._size += len(events) + _BLOCK_OVERHEAD
        return float(times[1]) if len(events) else math.inf

    def _block_index_at(self, time: float) -> int:
        return bisect_left(self._blocks, time, key=lambda block: block.stop)

    def _forget_oldest(self) -> None:
        """Drop the oldest block of events or of the reference, whichever ends first."""
        events_end = self._blocks[0].stop if self._blocks else math.inf
        reference_end = float(self._references[0].time[-1]) if self._references else math.inf
        if events_end <= reference_end:
            oldest = self._blocks.pop(0)
            self.first_completer = _completer_with_unknown_past
            self._size -= len(oldest.events) + _BLOCK_OVERHEAD
            if self._blocks:
                for key in list(oldest.checkpoints):  # a copy, since a reader may add one
                    _carry_checkpoint(oldest, self._blocks[0], key)
        else:
            self._size -= self._references.pop(0).value.size + _BLOCK_OVERHEAD
        self._start = max(self._start, min(events_end, reference_end))


@dataclass(frozen=True, eq=False)
class StoreWithInput:
    """An `EventStore` with another store's events, and an input from a file of its own."""

    events: EventStore
    input: Waveform

    @property
    def extent(self) -> Span:
        return self.events.extent

    def between(self, start: float, stop: float, profile: Profile | None = None) -> Excerpt:
        excerpt = self.events.between(start, stop, profile)
        return replace(excerpt, reference=waveform_around(self.input, start, stop) or None)

    def snapshot(self) -> StoreWithInput:
        return self

    def for_reading_through(self) -> StoreWithInput:
        return replace(self, events=self.events.for_reading_through())


def store_of(events: Events, input: Waveform | None) -> History:
    """Return a store of a capture's events, with ``input`` as its reference."""
    ends = [*events[:1].times, *events[-1:].times]
    if input:
        ends += [input.time[0], input.time[-1]]
    first, last = float(min(ends, default=0.0)), float(max(ends, default=0.0))
    history = History(math.inf, reference_lag=0.0)
    history.add(Block(Events.from_times([]), None, first))  # the first block sets the start
    history.add(Block(Events.from_times([]), input, last))
    for index in range(0, len(events), _CAPTURE_BLOCK_EVENTS):
        history.add(Block(events[index : index + _CAPTURE_BLOCK_EVENTS], None, last))
    return history


def checkpoint_key(profile: Profile) -> CheckpointKey:
    """Return all that a `Completer` takes from a profile.

    Profiles with the same key share their checkpoints, so most changes of a value keep them.
    """
    if any(encoder.senses_change for encoder in profile.channels):  # its values decide each level
        return profile.channels, profile.covariances, profile.bandwidth, profile.clock_ppm
    return tuple(
        (encoder.alternates, encoder.cumulative, profile.bandwidth) for encoder in profile.channels
    )


def _depends_on_the_past(events: Events, profile: Profile) -> bool:
    return any(depends_on_the_past(events, encoder) for encoder in profile.channels)


def _carry_checkpoint(block: _StoredBlock, following: _StoredBlock, key: CheckpointKey) -> None:
    """Give the following block a checkpoint: a copy of this block's, fed this block's events."""
    if key not in following.checkpoints:
        completer = copy.deepcopy(block.checkpoints[key])
        completer.push(block.events)
        following.checkpoints[key] = completer


def _completer_with_unknown_past(profile: Profile) -> Completer:
    """Return a completer for events whose beginning has been forgotten.

    It assumes which unsigned edge rises, as at any start. A level is lost for good.
    """
    return Completer(profile, past=Past(known=False))
