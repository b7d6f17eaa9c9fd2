"""Reads a record in order, and settles each event's sign or level once.

An ASDM's edges that come with no polarity alternate, and a level is the sum of all earlier steps.
So the count of earlier events decides both, and one fault would spoil all that follows.

The model's `ChannelCompleter` does the counting. This module first has the count checked against
the signal, and hands on each `Miscount` that is found. A check needs to see the events after a
fault too, so events are held back for a short time.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import replace
from itertools import pairwise

import numpy as np

from firmware_interface.model import Encoder, Events, Floats, Profile
from firmware_interface.model.completion import ChannelCompleter, Miscount, depends_on_the_past
from firmware_interface.model.events import Past
from firmware_interface.model.sampler import split_channels
from firmware_interface.model.tally import Tally
from firmware_interface.support.errors import InputError, suggestion
from station.reconstruction.repair.delta.level import LevelFollower
from station.reconstruction.repair.parity import ParityCheck
from station.reconstruction.repair.slips import SlipCheck
from station.reconstruction.repair.spacing import SpacingCheck
from station.reconstruction.repair.thresholds import NEIGHBOURHOOD, WINDOW

_FIRST_EDGES = {"rising": 1, "falling": -1}
_NO_EVENTS = Events.from_times([])
_LOOK_AHEAD = WINDOW // 2  # Nyquist periods, which hold half a window at the least useful density
_EVENTS_PER_CHECK = 1 << 16


class Completer:
    """Settles the polarity, the level and the flags of a record's events, a block at a time.

    Events that are complete already pass unchanged. The others are held back for 12 Nyquist
    periods, in which a missed or stray one shows. `copy.deepcopy` gives a checkpoint.

    Args:
        profile: The board's profile. If it has no bandwidth, the events are counted unchecked.
        first_edge: ``rising`` or ``falling``, for an ASDM's edges that have no polarity.
        past: What came before the first block, in place of the past that this block carries.
        by_spacing: Whether to check an ASDM's edges only by how evenly they come. Set it for an
            input that is faster than the edges.

    Example:
        >>> import station
        >>> from station.reconstruction import Completer
        >>> completer = Completer(station.Profile.from_dict({"kind": "asdm", "bias": 1}))
        >>> completer.push(station.Events.from_times([1, 2, 3])).polarity.tolist()
        [1, -1, 1]
    """

    def __init__(
        self,
        profile: Profile,
        *,
        first_edge: str | None = None,
        past: Past | None = None,
        by_spacing: bool = False,
    ) -> None:
        if first_edge is not None and first_edge not in _FIRST_EDGES:
            hint = suggestion(str(first_edge), _FIRST_EDGES)
            raise InputError(f"The first edge is {first_edge!r}. {hint}")
        self._first_polarity = None if first_edge is None else _FIRST_EDGES[first_edge]
        self._encoders = profile.channels
        self._channels = [
            _CheckedChannel(profile, number, self._first_polarity, by_spacing)
            for number in range(len(profile.channels))
        ]
        self._look_ahead = _LOOK_AHEAD / (2 * profile.bandwidth) if profile.bandwidth else 0.0
        self._past = past
        self._has_begun = False
        self._held = _NO_EVENTS  # of all channels, to remember the order in which they came

    def push(self, events: Events) -> Events:
        """Take the next block, and return the events that have become final.

        Raises:
            InputError: If the events lack a polarity or a channel that the profile needs.
        """
        by_channel = split_channels(self.admit(events), len(self._channels))
        completed = self.push_channels(by_channel, self.final_until(events))
        return self._in_original_order(events, completed)

    def flush(self) -> Events:
        """End the record, and return the events that were held back."""
        completed = self.push_channels([_NO_EVENTS] * len(self._channels), math.inf)
        return self._in_original_order(_NO_EVENTS, completed)

    def admit(self, events: Events) -> Events:
        """Take note of the first block's past, and return any block without its past.

        If the first block is a slice of a record, the events before it are checked too. So it gets
        the very signs and levels that it has in the whole record.

        This, `final_until` and `push_channels` are the steps of `push`, for a caller that keeps the
        channels apart.
        """
        if len(events) and not self._has_begun:
            self._has_begun = True
            past = self._past or events.past
            is_stated = self._first_polarity is not None and events.polarity is None
            if past and self._are_incomplete(events) and not is_stated:
                self._resume(past if past.leads_up_to(events) else past.summed())
        return _without_past(events) if events.past else events

    def final_until(self, events: Events) -> float:
        """Return the time on the board's clock up to which events are final, after this block."""
        if not (self._look_ahead and self._are_incomplete(events)):
            return math.inf
        if not len(events):
            return -math.inf
        return float(events.ticks[-1]) * events.tick - self._look_ahead

    def push_channels(self, parts: list[Events], until: float) -> list[Events]:
        """Take each channel's admitted events, and return each one's events before ``until``."""
        channels = zip(self._channels, parts, strict=True)
        return [channel.push(events, until) for channel, events in channels]

    def _are_incomplete(self, events: Events) -> bool:
        return any(depends_on_the_past(events, encoder) for encoder in self._encoders)

    def _resume(self, past: Past) -> None:
        earlier = _NO_EVENTS if past.record is None else past.record[: past.start]
        by_channel = split_channels(earlier, len(self._channels))
        for number, (channel, events) in enumerate(zip(self._channels, by_channel, strict=True)):
            channel.resume(past.tally(number), events)

    def _in_original_order(self, block: Events, completed: list[Events]) -> Events:
        """Merge each channel's completed events into the order in which they were pushed."""
        if len(completed) == 1:
            return completed[0]
        waiting = Events.concatenate([self._held, _without_past(block)])
        count = sum(map(len, completed))
        ready = waiting[:count]
        self._held = _events_from(waiting, count)
        by_channel = np.argsort(ready.channel_numbers, kind="stable")
        merged = Events.concatenate(completed)._take(np.argsort(by_channel), ready.gaps)
        return replace(merged, channel=ready.channel)


def complete(events: Events, profile: Profile, first_edge: str | None = None) -> Events:
    """Return a whole record's events with their signs and levels, as a `Completer` gives them."""
    completer = Completer(profile, first_edge=first_edge)
    return Events.concatenate([completer.push(events), completer.flush()])


class _CheckedChannel:
    """Holds one channel's events until their count has been checked, and then completes them."""

    def __init__(
        self, profile: Profile, number: int, first_polarity: int | None, by_spacing: bool
    ) -> None:
        self._encoder = profile.channels[number]
        self._counter = ChannelCompleter(self._encoder, first_polarity)
        # Nyquist periods in a second of the board's clock, or zero if the band is not known.
        self._nyquist_rate = 2 * (profile.bandwidth or 0.0) * float(profile.clock_scale)
        self._edge_check = SpacingCheck() if by_spacing else ParityCheck()
        self._slip_check = SlipCheck()
        self._follower = None
        if self._encoder.senses_change:
            self._follower = LevelFollower(profile.of_channel(number))
        self._context = _NO_EVENTS  # the latest events that were checked
        self._held = _NO_EVENTS
        self._skip_count = 0  # held events from before a slice, which are checked but not returned

    def resume(self, tally: Tally, earlier: Events) -> None:
        """Start from a tally of a record's oldest events, and from those that came after them."""
        self._counter.tally = tally
        self._held = earlier
        self._skip_count = len(earlier)

    def push(self, events: Events, until: float) -> Events:
        """Take more events, and return the completed ones up to a time on the board's clock."""
        held = Events.concatenate([self._held, events])
        is_incomplete = depends_on_the_past(held, self._encoder)
        must_wait = is_incomplete and (self._follower or self._nyquist_rate)
        count = _count_before(held, until) if must_wait else len(held)
        ready = held[:count] if count < len(held) else held
        self._held = _events_from(held, count)

        if not must_wait:
            completed = self._counter.push(ready)
        elif self._follower:
            completed = self._counter.push(ready)
            if count:
                completed = self._follower.follow(completed, ahead=held[count:])
        else:
            miscounts, level_sigma = self._check(held, count)
            completed = self._counter.push(ready, miscounts)
            if level_sigma.any():
                completed = replace(completed, level_sigma=level_sigma)

        skipped = self._skip_count
        self._skip_count = max(skipped - count, 0)
        return _without_past(completed[skipped:]) if skipped else completed

    def _check(self, events: Events, count: int) -> tuple[list[Miscount], Floats]:
        """Check the first ``count`` events. Return the miscounts, and each level's error."""
        miscounts: list[Miscount] = []
        level_sigma = np.zeros(count)
        for start in range(0, count, _EVENTS_PER_CHECK):
            if self._is_count_lost(miscounts):
                break
            stop = min(start + _EVENTS_PER_CHECK, count)
            with_look_ahead = _without_past(events[start : stop + WINDOW])
            in_block = self._check_block(with_look_ahead, level_sigma[start:stop])
            miscounts += _shifted(in_block, start)
        return miscounts, level_sigma

    def _is_count_lost(self, miscounts: list[Miscount]) -> bool:
        """Tell whether the count cannot be known any more, so that no check could help."""
        tally = self._counter.tally
        if tally and not tally.counted:
            return True
        return any(miscount.missing is None for miscount in miscounts)

    def _check_block(self, block: Events, level_sigma: Floats) -> list[Miscount]:
        """Check as many of a block's events as ``level_sigma`` is long, and fill that array in.

        The events before and after them are context. Each run between two gaps is checked alone.
        """
        events = Events.concatenate([self._context, block])
        first = len(self._context)
        last = first + len(level_sigma)
        self._context = _without_past(events[max(last - NEIGHBOURHOOD, 0) : last])
        periods = (events.ticks - events.ticks[0]) * (events.tick * self._nyquist_rate)
        miscounts = []
        for start, stop in pairwise(sorted({0, len(events), *(gap.index for gap in events.gaps)})):
            # The events from `low` up to `high`, counted within this run, are to be checked.
            low = min(max(first, start), stop) - start
            high = min(max(last, start), stop) - start
            if low == high:
                continue
            time = periods[start:stop]
            shift = start - first  # from an index in the run to one in the block
            if self._encoder.clocked:
                in_run = _first_off_the_carrier(self._encoder, time, low, high)
            elif events.polarity is None:
                is_anchored = start > 0 or self._counter.first_edge is not None
                in_run = self._edge_check.miscounts(time, low, high, is_anchored)
            else:
                in_run, sigma = self._slip_check.check(time, events.polarity[start:stop], low, high)
                level_sigma[low + shift : high + shift] = sigma
            miscounts += _shifted(in_run, shift)
        return miscounts


def _first_off_the_carrier(encoder: Encoder, time: Floats, first: int, last: int) -> list[Miscount]:
    """Return the first edge, from ``first`` up to ``last``, that does not keep a carrier's pace."""
    alternating = np.resize(np.array([1, -1], np.int8), len(time))
    edges = np.flatnonzero(~encoder.whole_periods(time, alternating)) + 1
    edges = edges[(edges >= first) & (edges < last)]
    return [Miscount(int(edges[0]))] if len(edges) else []


def _shifted(miscounts: list[Miscount], shift: int) -> list[Miscount]:
    return [replace(miscount, index=miscount.index + shift) for miscount in miscounts]


def _count_before(events: Events, seconds: float) -> int:
    """Count the events before a time on the board's clock."""
    return bisect_left(events.ticks, seconds, key=lambda ticks: int(ticks) * events.tick)


def _events_from(events: Events, index: int) -> Events:
    return _without_past(events[index:]) if index < len(events) else _NO_EVENTS


def _without_past(events: Events) -> Events:
    """Drop the reference to earlier events that a slice carries, and that keeps them in memory."""
    return replace(events, past=None)
