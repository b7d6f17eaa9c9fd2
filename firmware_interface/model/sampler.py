"""One channel's completed events, turned into samples."""

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from firmware_interface.model.arrays import Floats, Ints, Mask, Signs
from firmware_interface.model.completion import ChannelCompleter
from firmware_interface.model.encoders import Encoder
from firmware_interface.model.events import Events, Flag
from firmware_interface.model.profile import Profile
from firmware_interface.model.samples import Samples
from firmware_interface.support.errors import InputError

_COLUMNS = ("time", "polarity", "broken", "doubted", "guessed", "level", "level_sigma")
_ZERO = bytes(8)  # which a column of zeros repeats, and so takes no memory


@dataclass(frozen=True, eq=False)
class Train:
    """One channel's whole events, in true seconds after ``origin``.

    Attributes:
        broken: For each event, whether events were lost just before it.
        doubted: For each event, whether the sample that it closes is to be left out.
        guessed: For each event that a repair has put in, the standard deviation of its time.
        level: For each event of a kind that senses only changes, the volts of the input.
        level_sigma: For each event, the volts by which a counted level may be off.
        ambiguous: The time from which the sign or the level cannot be known.
        assumed: Whether the polarities rest on taking the record's first edge to rise.
    """

    encoder: Encoder
    time: Floats
    polarity: Signs
    broken: Mask
    doubted: Mask
    origin: Fraction = Fraction(0)
    ambiguous: float = math.inf
    assumed: bool = False
    guessed: Floats = field(default_factory=lambda: np.zeros(0))
    level: Floats = field(default_factory=lambda: np.zeros(0))
    level_sigma: Floats = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        for name in "guessed", "level", "level_sigma":  # they are zero unless given
            if len(getattr(self, name)) != len(self.time):
                zeros = np.ndarray(len(self.time), np.float64, _ZERO, 0, (0,))
                object.__setattr__(self, name, zeros)

    @classmethod
    def of(cls, events: Events, encoder: Encoder, clock_scale: Fraction = Fraction(1)) -> "Train":
        """From any slice of a channel's whole events."""
        events = counting(events, encoder)
        first = int(events.ticks[0]) if len(events) else 0
        time = np.multiply(events.ticks - first, events.tick * float(clock_scale))
        if events.level is not None and len(events):
            encoder = encoder.at_level(int(events.level[0]))
        polarity = np.ones(len(time), np.int8) if events.polarity is None else events.polarity
        encoder, ambiguous, assumed = encoder.suited_to(time, polarity), math.inf, False
        if events.flags is not None:
            assumed = bool((events.flags[-1:] & Flag.ASSUMED).any())
            for index in np.flatnonzero(events.flags & Flag.AMBIGUOUS)[:1]:
                ambiguous = float(time[index - 1]) if index else -math.inf
        origin = first * events.exact_tick * clock_scale
        doubted = np.zeros(len(time), bool)
        train = cls(encoder, time, polarity, events.gap_before, doubted, origin, ambiguous, assumed)
        if encoder.senses_change and events.level is not None:
            train = replace(train, level=encoder.input_centre + events.level * encoder.level_step)
        if events.level_sigma is None:
            return train
        return replace(train, level_sigma=events.level_sigma * encoder.level_step)

    def __getitem__(self, part: slice | Mask | Ints) -> "Train":
        return replace(self, **{name: getattr(self, name)[part] for name in _COLUMNS})

    def merged(self, other: "Train") -> "Train":
        """Return these events and those of another train with the same origin, in time order."""
        other = other[np.argsort(other.time, kind="stable")]
        is_new = np.zeros(len(self.time) + len(other.time), bool)
        is_new[self.time.searchsorted(other.time, "right") + np.arange(len(other.time))] = True
        columns: dict[str, Any] = {}
        for name in _COLUMNS:
            column = columns[name] = np.empty(len(is_new), getattr(self, name).dtype)
            column[~is_new], column[is_new] = getattr(self, name), getattr(other, name)
        return replace(self, **columns)

    @property
    def repeats(self) -> Mask:
        """For each event, whether an edge is missing before it, as its polarity shows."""
        repeats = np.zeros(len(self.time), bool)
        if self.encoder.alternates:
            np.equal(self.polarity[1:], self.polarity[:-1], out=repeats[1:])
        return repeats

    def samples(self, summed: bool = True) -> tuple[Samples, Mask]:
        """The samples that span no loss, and for each event whether it closes one of them.

        Where only changes are sensed they are the levels, or unless ``summed``, the changes.
        """
        if summed and self.encoder.senses_change:
            return self._points()
        encoder, span, broken = self.encoder, self.encoder.span, self.broken | self.repeats
        time = encoder.steadied(self.time, self.polarity)
        samples, usable = encoder.equations(time, self.polarity)
        usable = usable & ~self.doubted[span:] & encoder.whole_periods(self.time, self.polarity)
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

    def _points(self) -> tuple[Samples, Mask]:
        """Return the summed levels as point samples, and which events give one."""
        closes = (np.diff(self.time, prepend=-np.inf) > 0) & ~self.doubted
        time = self.time[closes]
        points = Samples(time, time, self.level[closes], origin=self.origin, points=True)
        return self.encoder.with_terms(points, self.polarity[closes], time, time), closes


def channel_events(events: Events, encoder: Encoder) -> Events:
    """One channel's whole record, made whole, with only the edges that count for its encoder."""
    return counting(ChannelCompleter(encoder).push(events), encoder)


def counting(events: Events, encoder: Encoder) -> Events:
    """Only the edges that count for this encoder."""
    if not encoder.rising_only or events.polarity is None:
        return events
    rising = events.polarity > 0
    return events if rising.all() else events.select(rising)


def longest_unbroken(events: Events) -> Events:
    """Return the stretch without a gap that lasts longest."""
    whole = replace(events, gaps=())
    cuts = [0, *(gap.index for gap in events.gaps), len(events)]
    stretches = (whole[start:stop] for start, stop in pairwise(cuts))
    return max(stretches, key=lambda part: int(np.ptp(part.ticks)) if len(part) else 0)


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
    events = replace(events, past=events.past and events.past.summed())
    return events.by_channel(count)


def samples_of(events: Events, profile: Profile) -> list[Samples]:
    """A whole record's samples, one block for each channel, with a common origin."""
    origin = (int(events.ticks[0]) if len(events) else 0) * events.exact_tick * profile.clock_scale
    channels = split_channels(events, len(profile.channels))
    trains = (
        Train.of(ChannelCompleter(encoder).push(part), encoder, profile.clock_scale)
        for encoder, part in zip(profile.channels, channels, strict=True)
    )
    return [train.samples()[0].with_origin(origin) for train in trains]
