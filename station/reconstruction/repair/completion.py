"""Reads a record in order, and settles each event's sign or level once.

The count of earlier events decides both. `parity` and `slips` check that count against the signal,
for which they need to see a little ahead.
"""

import math
from bisect import bisect_left
from dataclasses import replace
from itertools import pairwise

import numpy as np

from firmware_interface.model import Encoder, Events, Floats, Profile
from firmware_interface.model.completion import ChannelCompleter, Miscount, depends_on_the_past
from firmware_interface.model.past import Past, Tally
from firmware_interface.model.sampler import split_channels
from firmware_interface.support.errors import InputError, suggestion
from station.reconstruction.repair.following import LevelFollower
from station.reconstruction.repair.parity import ParityCheck
from station.reconstruction.repair.slips import SlipCheck
from station.reconstruction.repair.spacing import SpacingCheck
from station.reconstruction.repair.thresholds import NEIGHBOURHOOD, WINDOW

FIRST_EDGES = {"rising": 1, "falling": -1}

_NONE = Events.from_times([])
_LOOK_AHEAD = WINDOW // 2  # Nyquist periods, which hold half a window at the least useful density
_BLOCK = 1 << 16  # events that are checked at a time


class Completer:
    """Settles the polarity, the level and the flags of a record's events, a block at a time.

    Events that are complete already pass unchanged. The others are held back for 12 Nyquist
    periods, in which a missed or stray one shows. `copy.deepcopy` gives a checkpoint.

    Args:
        profile: The board's model. Without a bandwidth the events are only counted.
        first_edge: ``rising`` or ``falling``, for an ASDM's edges that have no polarity.
        past: What came before the first block, in place of what that block says.
        by_spacing: Whether the input is too fast for an ASDM's edges to follow it.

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
        if first_edge is not None and first_edge not in FIRST_EDGES:
            hint = suggestion(str(first_edge), FIRST_EDGES)
            raise InputError(f"The first edge is {first_edge!r}. {hint}")
        sign = FIRST_EDGES.get(first_edge or "")
        nyquist = 2 * (profile.bandwidth or 0.0) * float(profile.clock_scale)
        self._channels = [
            _Channel(
                encoder,
                nyquist,
                sign,
                LevelFollower(profile.of_channel(number)) if encoder.senses_change else None,
                SpacingCheck() if by_spacing else ParityCheck(),
            )
            for number, encoder in enumerate(profile.channels)
        ]
        self._encoders, self._first_edge = profile.channels, first_edge
        self._look_ahead = _LOOK_AHEAD / (2 * profile.bandwidth) if profile.bandwidth else 0.0
        self._past, self._begun, self._held = past, False, _NONE

    def push(self, events: Events) -> Events:
        """Return the events that have become final. Raises `InputError` if they do not suit."""
        parts = split_channels(self.admit(events), len(self._channels))
        return self._merged(events, self.push_channels(parts, self.final_until(events)))

    def flush(self) -> Events:
        """End the record, and return the events that were held back."""
        return self._merged(_NONE, self.push_channels([_NONE] * len(self._channels), math.inf))

    def admit(self, events: Events) -> Events:
        """Return the next block without its past, which only the first block needs.

        If that is a slice, the events before it are checked too. So it gets the very signs and
        levels that it has in the whole record.
        """
        if len(events) and not self._begun:
            self._begun, past = True, self._past or events.past
            stated = self._first_edge and events.polarity is None
            if past and self._needs_work(events) and not stated:
                self._resume(past if past.leads_up_to(events) else past.summed())
        return replace(events, past=None) if events.past else events

    def final_until(self, events: Events) -> float:
        """Return the board's time up to which all is final, once these events have come."""
        if not (self._look_ahead and self._needs_work(events)):
            return math.inf
        if not len(events):
            return -math.inf
        return float(events.ticks[-1]) * events.tick - self._look_ahead

    def push_channels(self, parts: list[Events], until: float) -> list[Events]:
        """Like `push`, for admitted events that are sorted by channel already."""
        return [each.push(part, until) for each, part in zip(self._channels, parts, strict=True)]

    def _needs_work(self, events: Events) -> bool:
        return any(depends_on_the_past(events, encoder) for encoder in self._encoders)

    def _resume(self, past: Past) -> None:
        earlier = _NONE if past.record is None else past.record[: past.start]
        parts = split_channels(earlier, len(self._channels))
        for number, (channel, part) in enumerate(zip(self._channels, parts, strict=True)):
            channel.resume(past.tally(number), part)

    def _merged(self, events: Events, done: list[Events]) -> Events:
        """Put the channels' finished events back into the order in which they came."""
        if len(done) == 1:
            return done[0]
        events = Events.concatenate([self._held, replace(events, past=None)])
        count = sum(map(len, done))
        ready = events[:count]
        self._held = replace(events[count:], past=None) if count < len(events) else _NONE
        order = np.argsort(np.argsort(ready.channel_numbers, kind="stable"))
        return replace(Events.concatenate(done)._take(order, ready.gaps), channel=ready.channel)


class _Channel:
    """Holds one channel's events until their count has been checked."""

    def __init__(
        self,
        encoder: Encoder,
        nyquist: float,
        first_edge: int | None,
        follower: LevelFollower | None,
        parity: ParityCheck | SpacingCheck,
    ) -> None:
        self._completer = ChannelCompleter(encoder, first_edge)
        self._nyquist = nyquist  # periods in one of the board's seconds; zero if not known
        self._parity, self._slips = parity, SlipCheck()
        self._follower = follower
        self._checked = self._held = _NONE
        self._unwanted = 0  # held events from before a slice, which are checked and not returned

    def resume(self, tally: Tally, earlier: Events) -> None:
        self._completer.tally, self._held, self._unwanted = tally, earlier, len(earlier)

    def push(self, events: Events, until: float) -> Events:
        held, found = Events.concatenate([self._held, events]), list[Miscount]()
        count, level_sigma = len(held), None
        is_open = depends_on_the_past(held, self._completer.encoder)
        if is_open and self._follower:
            count = _count_before(held, until)
        elif is_open and self._nyquist:
            count = _count_before(held, until)
            level_sigma = np.zeros(count)
            for first, last in pairwise([*range(0, count, _BLOCK), count]):
                if self._is_known(found):
                    ahead = replace(held[first : last + WINDOW], past=None)
                    news = self._miscounts(ahead, level_sigma[first:last])
                    found += [replace(each, index=each.index + first) for each in news]
        self._held = replace(held[count:], past=None) if count < len(held) else _NONE
        done = self._completer.push(held[:count] if count < len(held) else held, found)
        if level_sigma is not None and level_sigma.any():
            done = replace(done, level_sigma=level_sigma)
        if is_open and self._follower and count:
            done = self._follower.followed(done, ahead=held[count:])
        unwanted, self._unwanted = self._unwanted, max(self._unwanted - count, 0)
        return replace(done[unwanted:], past=None) if unwanted else done

    def _is_known(self, found: list[Miscount]) -> bool:
        tally = self._completer.tally
        return (not tally or tally.counted) and all(each.missing is not None for each in found)

    def _miscounts(self, events: Events, level_sigma: Floats) -> list[Miscount]:
        """Check as many of the next events as ``level_sigma`` is long, and fill that in.

        Each run of events between two reported losses is checked alone.
        """
        count = len(level_sigma)
        seen, first = Events.concatenate([self._checked, events]), len(self._checked)
        self._checked = replace(
            seen[max(first + count - NEIGHBOURHOOD, 0) : first + count], past=None
        )
        time, found = (seen.ticks - seen.ticks[0]) * (seen.tick * self._nyquist), list[Miscount]()
        for start, stop in pairwise(sorted({0, len(seen), *(gap.index for gap in seen.gaps)})):
            low, high = (min(max(end, start), stop) for end in (first, first + count))
            if low == high:
                continue
            if self._completer.encoder.clocked:
                news = _off_the_carrier(
                    self._completer.encoder, time[start:stop], low - start, high - start
                )
            elif seen.polarity is None:
                anchored = start > 0 or self._completer.first_edge is not None
                news = self._parity.miscounts(time[start:stop], low - start, high - start, anchored)
            else:
                run = time[start:stop], seen.polarity[start:stop]
                news, sigma = self._slips.check(*run, low - start, high - start)
                level_sigma[low - first : high - first] = sigma
            found += [replace(each, index=each.index + start - first) for each in news]
        return found


def _count_before(events: Events, seconds: float) -> int:
    """Count the events before a time on the board's clock."""
    return bisect_left(events.ticks, seconds, key=lambda ticks: int(ticks) * events.tick)


def _off_the_carrier(encoder: Encoder, time: Floats, first: int, last: int) -> list[Miscount]:
    """Return the first edge, from ``first`` up to ``last``, that does not keep a carrier's pace."""
    turns = np.resize(np.array([1, -1], np.int8), len(time))
    places = np.flatnonzero(~encoder.whole_periods(time, turns)) + 1
    return [Miscount(int(place)) for place in places[(places >= first) & (places < last)][:1]]


def complete(events: Events, profile: Profile, first_edge: str | None = None) -> Events:
    """Return a whole record's events, as a `Completer` gives them."""
    completer = Completer(profile, first_edge=first_edge)
    return Events.concatenate([completer.push(events), completer.flush()])
