"""One channel's events: made whole, so that any slice decodes alone, and turned into samples."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from firmware_interface.model.arrays import Floats, Ints, Mask, Signs
from firmware_interface.model.encoders import Encoder
from firmware_interface.model.events import Events, Flag
from firmware_interface.model.profile import Profile
from firmware_interface.model.samples import Samples
from firmware_interface.support.errors import InputError

_BOUNCE = 4.0
_LONGEST_BOUNCE = 32  # edges


@dataclass
class ChannelCompleter:
    """Gives one channel's events what follows from all before them: polarity, level and trust.

    Events that have these already pass unchanged.

    Attributes:
        ambiguous: Whether a loss has made the sign or the level unknown.
    """

    encoder: Encoder
    ambiguous: bool = False
    _count: int = 0  # of the events, with those known to be lost
    _net: int = 0  # rising events less falling ones
    _first: int = 0  # the first event's polarity

    def push(self, events: Events) -> Events:
        """The next block, made whole."""
        if events.polarity is None and self.encoder.needs_polarity and len(events):
            raise InputError(
                f"A {self.encoder.kind} encoder's events need their polarity, and these have "
                "none. Add a polarity column of +1 and -1."
            )
        if events.polarity is None and self.encoder.alternates:
            return self._alternated(events)
        return self._levelled(events) if self.encoder.cumulative else events

    def _alternated(self, events: Events) -> Events:
        signs = np.full(len(events), -1 if self._count % 2 else 1, np.int8)
        signs[1::2] *= -1
        for gap in events.gaps:
            if (gap.lost or 0) % 2:
                signs[gap.index :] *= -1
        # Only the count of a loss tells which edge comes next.
        uncounted = [gap.index for gap in events.gaps if gap.lost is None]
        return self._flagged(replace(events, polarity=signs), uncounted)

    def _levelled(self, events: Events) -> Events:
        """A change of direction crosses the same level again."""
        if events.level is not None or (signs := events.polarity) is None:
            return events
        self._first = self._first or int(signs[:1].sum())
        level = self._net + np.cumsum(signs, dtype=np.int64) - (signs + self._first) // 2
        self._net += int(signs.sum())
        return self._flagged(replace(events, level=level), [gap.index for gap in events.gaps])

    def _flagged(self, events: Events, losses: list[int]) -> Events:
        """Ambiguous from the first of ``losses`` on, unless the record only begins after it."""
        places = [0] if self.ambiguous else [index for index in losses if index or self._count]
        self._count += len(events) + events.lost
        if not places:
            return events
        self.ambiguous = True
        flags = np.zeros(len(events), np.uint8)
        flags[min(places) :] = Flag.AMBIGUOUS
        return replace(events, flags=flags)


@dataclass(frozen=True, eq=False)
class Train:
    """One channel's whole events, in true seconds after ``origin``.

    Attributes:
        broken: For each event, whether events were lost just before it.
        doubted: For each event, whether the sample that it closes is to be left out.
        ambiguous: The time from which the sign or the level cannot be known.
    """

    encoder: Encoder
    time: Floats
    polarity: Signs
    broken: Mask
    doubted: Mask
    origin: Fraction = Fraction(0)
    ambiguous: float = math.inf

    @classmethod
    def of(cls, events: Events, encoder: Encoder, clock_scale: Fraction = Fraction(1)) -> "Train":
        """From any slice of a channel's whole events."""
        events = counting(events, encoder)
        first = int(events.ticks[0]) if len(events) else 0
        time = np.multiply(events.ticks - first, events.tick * float(clock_scale))
        if events.level is not None and len(events):
            encoder = encoder.at_level(int(events.level[0]))
        polarity = np.ones(len(time), np.int8) if events.polarity is None else events.polarity
        ambiguous = math.inf
        if events.flags is not None:
            for index in np.flatnonzero(events.flags & Flag.AMBIGUOUS)[:1]:
                ambiguous = float(time[index - 1]) if index else -math.inf
        origin = first * events.exact_tick * clock_scale
        doubted = np.zeros(len(time), bool)
        return cls(encoder, time, polarity, events.gap_before, doubted, origin, ambiguous)

    def __getitem__(self, part: slice | Mask | Ints) -> "Train":
        columns = ("time", "polarity", "broken", "doubted")
        return replace(self, **{name: getattr(self, name)[part] for name in columns})

    @property
    def repeats(self) -> Mask:
        """For each event, whether an edge is missing before it, as its polarity shows."""
        repeats = np.zeros(len(self.time), bool)
        if self.encoder.alternates:
            np.equal(self.polarity[1:], self.polarity[:-1], out=repeats[1:])
        return repeats

    def samples(self) -> tuple[Samples, Mask]:
        """The samples that span no loss, and for each event whether it closes one of them."""
        span, broken = self.encoder.span, self.broken | self.repeats
        samples, usable = self.encoder.equations(self.time, self.polarity)
        usable = usable & ~self.doubted[span:]
        for back in range(span):
            usable &= ~broken[span - back :][: len(usable)]
        if self.encoder.terms and len(usable):
            before = np.diff(self.time, prepend=self.time[0])
            known = ~(broken | self.doubted)[:-span] & (before[:-span] > 0)
            previous = np.where(known, before[:-span], before[span:])
            since = float(self.origin) + self.time[span:]
            samples = self.encoder.with_terms(samples, self.polarity[span:], previous, since)
        closes = np.concatenate([np.zeros(len(broken) - len(usable), bool), usable])
        return replace(samples if usable.all() else samples[usable], origin=self.origin), closes


def bounces(train: Train) -> Mask:
    """The events that are a comparator's bounce, which needs no profile's values to be seen.

    An interval under a quarter of those before and after it is no signal's doing, where a bias
    keeps the circuit firing. Of the edges that such intervals join, the first is the true one. If
    they leave the pin as they found it, none is.
    """
    length, spurious = np.diff(train.time), np.zeros(len(train.time), bool)
    if train.encoder.needs_polarity:
        return spurious
    # An ASDM's intervals are compared with the last of the same state.
    lag = 2 if train.encoder.alternates else 1
    # Within its range, none of them is under half the idle one.
    shortest = 0.5 / (train.encoder.idle_rate or 1e-300) if lag == 2 else np.inf
    for drop in np.flatnonzero(length[lag:] * _BOUNCE < length[:-lag]) + lag:
        before = length[max(drop - 12, 0) : drop][~spurious[max(drop - 11, 1) : drop + 1]][-2:]
        limit = min(before.min(initial=np.inf) / _BOUNCE, 0.8 * shortest)
        last = drop + int(np.argmax(length[drop : drop + _LONGEST_BOUNCE] >= limit))
        after = length[last : last + 2]
        if last > drop and length[drop:last].max() * _BOUNCE < after.max():
            spurious[drop + 1 : last + 1] = True
            spurious[drop] |= train.polarity[drop] != train.polarity[last]
    return spurious & ~train.broken


def channel_events(events: Events, encoder: Encoder) -> Events:
    """One channel's whole record, made whole, with only the edges that count for its encoder."""
    return counting(ChannelCompleter(encoder).push(events), encoder)


def counting(events: Events, encoder: Encoder) -> Events:
    """Only the edges that count for this encoder."""
    if not encoder.rising_only or events.polarity is None:
        return events
    rising = events.polarity > 0
    return events if rising.all() else events.select(rising)


def split_channels(events: Events, count: int) -> list[Events]:
    """Each channel's events, for a profile of ``count`` channels."""
    highest = 0 if events.channel is None else int(events.channel.max(initial=0))
    if highest >= count:
        raise InputError(
            f"There are events on channel {highest}, but the profile describes {count} "
            f"channel{'s' if count > 1 else ''}. Add a [[channel]] table for each, or pick one "
            "with --channel."
        )
    if count == 1:
        return [events if events.channel is None else replace(events, channel=None)]
    if events.channel is None and len(events):
        raise InputError(
            f"The profile describes {count} channels, but the events have no channel numbers. "
            "Add a channel column, or use a profile of one channel."
        )
    # A loss is counted over all channels, so each channel's share of it is unknown.
    shared = replace(events, gaps=tuple(replace(gap, lost=None) for gap in events.gaps))
    return [shared.of_channel(number) for number in range(count)]


def samples_of(events: Events, profile: Profile) -> list[Samples]:
    """A whole record's samples, one block for each channel, with a common origin."""
    origin = (int(events.ticks[0]) if len(events) else 0) * events.exact_tick * profile.clock_scale
    channels = split_channels(events, len(profile.channels))
    trains = (
        Train.of(ChannelCompleter(encoder).push(part), encoder, profile.clock_scale)
        for encoder, part in zip(profile.channels, channels, strict=True)
    )
    return [train.samples()[0].with_origin(origin) for train in trains]
