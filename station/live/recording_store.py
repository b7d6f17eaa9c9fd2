"""The `EventStore` of a recording, which may be far larger than the memory."""

from __future__ import annotations

import copy
import math
import threading
from bisect import bisect_right
from dataclasses import replace
from typing import NamedTuple

from firmware_interface.model import Events, Profile
from firmware_interface.support.errors import InputError
from station.live.stores import (
    MAX_EXCERPT,
    TOO_MUCH,
    CheckpointKey,
    Excerpt,
    History,
    checkpoint_key,
)
from station.reconstruction import Completer
from station.recording import Recording

_MARGIN_SIZE = 200_000  # events and reference values read to each side, so playing seldom reads
_MAX_MARGIN_SECONDS = 60.0


class _Checkpoint(NamedTuple):
    """A completer that has seen all events before ``time``."""

    time: float
    completer: Completer


class RecordingStore:
    """Reads a recording only where it is looked at, and keeps the last span that it read.

    Args:
        reads_ahead: Whether a margin is read to each side, for the reads that are likely to follow.

    Attributes:
        rate: Events a second, in the first block.
    """

    def __init__(self, recording: Recording, reads_ahead: bool = True) -> None:
        self.extent = (recording.start, recording.stop)
        self._recording = recording
        self._reads_ahead = reads_ahead
        self._lock = threading.Lock()
        self._cache = History()
        self._cached_span = (math.inf, -math.inf)
        self._checkpoints: dict[CheckpointKey, list[_Checkpoint]] = {}
        self.rate = 0.0
        size_per_second = 0.0
        first_block = next(recording.blocks(), None)
        if first_block and first_block.now > recording.start:
            seconds = first_block.now - recording.start
            self.rate = len(first_block.events) / seconds
            size_per_second = first_block.size / seconds
        self._margin_seconds = min(_MARGIN_SIZE / (size_per_second or 1), _MAX_MARGIN_SECONDS)

    def snapshot(self) -> RecordingStore:
        return self

    def for_reading_through(self) -> RecordingStore:
        return RecordingStore(self._recording, reads_ahead=False)

    def between(self, start: float, stop: float, profile: Profile | None = None) -> Excerpt:
        with self._lock:
            cached_start, cached_stop = self._cached_span
            if not cached_start <= start <= stop <= cached_stop:
                margin = self._margin_seconds if self._reads_ahead else 0.0
                span = (start - margin, stop + margin)
                self._cache = self._read(*span)
                self._cached_span = span
            return self._cache.between(start, stop, profile)

    def _read(self, start: float, stop: float) -> History:
        history = History(math.inf)
        history.first_completer = lambda profile: self._completer_at(start, profile)
        size = 0
        for block in self._recording.blocks(start, stop):
            size += block.size
            if size > MAX_EXCERPT:
                raise InputError(TOO_MUCH)
            history.add(block)
        return history

    def _completer_at(self, time: float, profile: Profile) -> Completer:
        """Return a completer that has seen all events before ``time``.

        The first call for a late time has to read all that came before it. It does so in steps,
        and saves a checkpoint after each.
        """
        at_the_start = _Checkpoint(-math.inf, Completer(profile))
        checkpoints = self._checkpoints.setdefault(checkpoint_key(profile), [at_the_start])
        latest = bisect_right(checkpoints, time, key=lambda checkpoint: checkpoint.time) - 1
        since, completer = checkpoints[latest]
        while since < time:
            until = min(max(since, self.extent[0]) + self._margin_seconds, time)
            completer = copy.deepcopy(completer)
            for block in self._recording.blocks(since, until):
                # A gap at the end of this step is reported again at the start of the next.
                is_last = block.now >= until
                completer.push(_without_final_gap(block.events) if is_last else block.events)
            since = until
            if checkpoints[-1].time < since < time:
                checkpoints.append(_Checkpoint(since, completer))
        return completer


def _without_final_gap(events: Events) -> Events:
    return replace(events, gaps=tuple(gap for gap in events.gaps if gap.index < len(events)))
