"""Events made whole once, so that any slice of them decodes alone."""

import math
from dataclasses import replace

import numpy as np

from firmware_interface.model import Events, Profile
from firmware_interface.model.events import Flag
from firmware_interface.model.sampler import ChannelCompleter, Train, split_channels
from station.reconstruction import parity

_NONE = Events.from_times([])
_BLOCK = 1 << 15  # edges whose parity is checked at a time


class Completer:
    """Settles the polarity, the level and the flags of a record's events, a block at a time.

    Events that are whole already pass unchanged. An ASDM's edges that come with no polarity are
    held back for 12 Nyquist periods, in which a missed one shows. `copy.deepcopy` gives a
    checkpoint.

    Args:
        profile: The board's model.
        ambiguous: The record's beginning is missing, so what follows from it cannot be known.
        mend: Turn the sign back after a missed edge, and not only flag all that follows.

    Example:
        >>> import station
        >>> from station.reconstruction import Completer
        >>> completer = Completer(station.Profile.from_dict({"kind": "asdm", "bias": 1}))
        >>> completer.push(station.Events.from_times([1, 2, 3])).polarity.tolist()
        [1, -1, 1]
    """

    def __init__(self, profile: Profile, *, ambiguous: bool = False, mend: bool = True) -> None:
        self._channels = [
            _Channel(profile.of_channel(number), ambiguous, mend)
            for number in range(len(profile.channels))
        ]
        self._held = _NONE
        self._reach = parity.REACH / (2 * profile.bandwidth) if profile.bandwidth else 0.0
        self._alternates = any(each.alternates for each in profile.channels)

    def push(self, events: Events) -> Events:
        """The next block, made whole. Raises `InputError` if it does not suit the profile."""
        parts = split_channels(events, len(self._channels))
        return self._merged(events, self.push_channels(parts, self.until(events)))

    def flush(self) -> Events:
        """End the record, and return the events that were held back."""
        return self._merged(_NONE, self.push_channels([_NONE] * len(self._channels), math.inf))

    def until(self, events: Events) -> float:
        """The board's time up to which all is final, once these events have come."""
        if events.polarity is not None or not (self._alternates and self._reach):
            return math.inf
        return float(events.ticks[-1]) * events.tick - self._reach if len(events) else -math.inf

    def push_channels(self, parts: list[Events], until: float) -> list[Events]:
        """`push` for events that are sorted by channel already."""
        return [each.push(part, until) for each, part in zip(self._channels, parts, strict=True)]

    def _merged(self, events: Events, done: list[Events]) -> Events:
        if len(done) == 1:
            return done[0]
        events, count = Events.concatenate([self._held, events]), sum(map(len, done))
        ready, self._held = events[:count], events[count:] if count < len(events) else _NONE
        order = np.argsort(np.argsort(ready.channel_numbers, kind="stable"))
        return replace(Events.concatenate(done)._take(order, ready.gaps), channel=ready.channel)


class _Channel:
    """One channel's completer, with the check of an unsigned ASDM's parity after it."""

    def __init__(self, profile: Profile, ambiguous: bool, mend: bool) -> None:
        self._profile, self._mend = profile, mend
        self._completer = ChannelCompleter(profile.encoder, ambiguous)
        self._past = self._held = _NONE
        self._sign, self._lost_sign = 1, False

    def push(self, events: Events, until: float) -> Events:
        alternates = self._profile.encoder.alternates
        unsigned = alternates and len(events) and events.polarity is None
        whole = self._completer.push(events)
        if until == math.inf and not (unsigned or len(self._held) or self._held.gaps):
            return whole
        if whole.polarity is not None:
            whole = replace(whole, polarity=whole.polarity * np.int8(self._sign))
        self._held = Events.concatenate([self._held, whole])
        done: list[Events] = []
        count = int(np.searchsorted(self._held.times, until))
        for size in [*[_BLOCK] * (count // _BLOCK), count % _BLOCK]:
            if size and alternates:
                self._check(size)
            if size == len(self._held):
                done, self._held = [*done, self._held], _NONE
            elif size:
                done, self._held = [*done, self._held[:size]], self._held[size:]
        return Events.concatenate(done)

    def _check(self, count: int) -> None:
        """Settle the first ``count`` of the held edges."""
        profile, held = self._profile, self._held
        if not profile.bandwidth or held.polarity is None or profile.encoder.extends:
            return
        reach = parity.REACH / (2 * profile.bandwidth) / held.tick
        ahead = int(held.ticks.searchsorted(held.ticks[count - 1] + int(min(reach, 2**61))))
        seen, first = Events.concatenate([self._past, held[: ahead + 1]]), len(self._past)
        train = Train.of(seen, profile.encoder, profile.clock_scale)
        polarity, doubt = parity.polarities(train, profile.bandwidth, first)
        turns = (polarity * train.polarity)[first : first + count]
        lost = 0 if self._lost_sign else count if doubt is None else doubt - first
        if not self._mend:
            lost = min(lost, int(np.argmin(np.append(turns, -1))))
        elif (turns < 0).any():
            signs = held.polarity * np.append(turns, np.full(len(held) - count, turns[-1]))
            held, self._sign = replace(held, polarity=signs), self._sign * int(turns[-1])
        if lost < count:
            flags = np.zeros(len(held), np.uint8) if held.flags is None else held.flags.copy()
            flags[lost:] |= np.uint8(Flag.AMBIGUOUS)
            held, self._lost_sign = replace(held, flags=flags), True
        self._held, past = held, Events.concatenate([self._past, held[:count]])
        since = past.ticks[-1] - int(min(reach * held.tick / past.tick, 2**61))
        self._past = past[int(past.ticks.searchsorted(since)) :]


def complete(events: Events, profile: Profile) -> Events:
    """A whole record's events, as a `Completer` gives them."""
    completer = Completer(profile)
    return Events.concatenate([completer.push(events), completer.flush()])
