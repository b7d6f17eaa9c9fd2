"""Turns one channel's completed events into samples, by way of a `Train`."""

from __future__ import annotations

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
from firmware_interface.support.display import counted
from firmware_interface.support.errors import InputError

_COLUMNS = ("time", "polarity", "broken", "doubted", "guessed", "level", "level_sigma")
_ZERO = bytes(8)  # one float, which a column of zeros repeats so that it takes no memory


@dataclass(frozen=True, eq=False)
class Train:
    """One channel's completed events in seconds, with the circuit that made them.

    Each array has one entry for each event. An event closes the sample that ends with it.

    Attributes:
        encoder: The circuit, adapted to these events.
        time: True seconds after ``origin``, with the timer's error corrected.
        polarity: +1 or -1.
        broken: Whether events were lost just before this one.
        doubted: Whether the sample that this event closes is to be left out.
        origin: The exact seconds from the record's zero to this train's time zero.
        ambiguous: The time from which the sign or the level cannot be known.
        assumed: Whether the polarities rest on the assumption that the record's first edge rose.
        guessed: For an event that a repair has inserted, the standard deviation of its time.
        level: For a kind that senses only changes, the input in volts.
        level_sigma: The volts by which a counted level may be off.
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
                zeros = np.ndarray(len(self.time), np.float64, buffer=_ZERO, strides=(0,))
                object.__setattr__(self, name, zeros)

    @classmethod
    def of(cls, events: Events, encoder: Encoder, clock_scale: Fraction = Fraction(1)) -> Train:
        """Make a train from any slice of one channel's completed events.

        Its time zero is its first event. ``clock_scale`` is `Profile.clock_scale`.
        """
        events = counted_edges(events, encoder)
        first_tick = int(events.ticks[0]) if len(events) else 0
        time = np.multiply(events.ticks - first_tick, events.tick * float(clock_scale))
        if events.level is not None and len(events):
            encoder = encoder.at_level(int(events.level[0]))
        polarity = np.ones(len(time), np.int8) if events.polarity is None else events.polarity
        encoder = encoder.suited_to(time, polarity)
        train = cls(
            encoder,
            time,
            polarity,
            broken=events.gap_before,
            doubted=np.zeros(len(time), bool),
            origin=first_tick * events.exact_tick * clock_scale,
            ambiguous=_ambiguous_from(events, time),
            assumed=events.flags is not None and bool((events.flags[-1:] & Flag.ASSUMED).any()),
        )
        if encoder.senses_change and events.level is not None:
            train = replace(train, level=encoder.input_centre + events.level * encoder.level_step)
        if events.level_sigma is not None:
            train = replace(train, level_sigma=events.level_sigma * encoder.level_step)
        return train

    def __getitem__(self, part: slice | Mask | Ints) -> Train:
        return replace(self, **{name: getattr(self, name)[part] for name in _COLUMNS})

    def merged(self, other: Train) -> Train:
        """Return these events and those of another train with the same origin, in time order."""
        other = other[np.argsort(other.time, kind="stable")]
        is_new = np.zeros(len(self.time) + len(other.time), bool)
        is_new[self.time.searchsorted(other.time, "right") + np.arange(len(other.time))] = True
        columns: dict[str, Any] = {}
        for name in _COLUMNS:
            column = np.empty(len(is_new), getattr(self, name).dtype)
            column[~is_new] = getattr(self, name)
            column[is_new] = getattr(other, name)
            columns[name] = column
        return replace(self, **columns)

    @property
    def repeats(self) -> Mask:
        """For each event, whether it repeats the polarity before it, so that an edge was missed."""
        repeats = np.zeros(len(self.time), bool)
        if self.encoder.alternates:
            np.equal(self.polarity[1:], self.polarity[:-1], out=repeats[1:])
        return repeats

    def samples(self, summed: bool = True) -> tuple[Samples, Mask]:
        """Return the usable samples, and for each event whether it closes one of them.

        A sample is left out if it contains a loss or a missed edge, or if it is doubted.

        Args:
            summed: Matters only for a kind that senses changes. If true, its samples are the
                summed levels, and otherwise the changes themselves.
        """
        encoder = self.encoder
        if summed and encoder.senses_change:
            return self._level_samples()
        # Sample k runs from event k to event k + interval_count.
        interval_count = encoder.intervals_per_sample
        broken = self.broken | self.repeats
        time = encoder.denoised_times(self.time, self.polarity)
        samples, usable = encoder.equations(time, self.polarity)
        keeps_pace = encoder.whole_periods(self.time, self.polarity)
        usable = usable & ~self.doubted[interval_count:] & keeps_pace
        for offset in range(1, interval_count + 1):
            usable &= ~broken[offset : offset + len(usable)]
        if encoder.terms and len(usable):
            samples = self._apply_terms(samples, broken)
        closes = np.concatenate([np.zeros(len(broken) - len(usable), bool), usable])
        if not usable.all():
            samples = samples[usable]
        return replace(samples, origin=self.origin), closes

    def _apply_terms(self, samples: Samples, broken: Mask) -> Samples:
        """Correct the textbook's samples for the encoder's terms."""
        opening = slice(None, -self.encoder.intervals_per_sample)  # each sample's first event
        closing = slice(self.encoder.intervals_per_sample, None)  # and its last
        interval_before = np.diff(self.time, prepend=self.time[0])
        # Where the interval before a sample is not known, the sample's last one stands in for it.
        is_known = ~(broken | self.doubted)[opening] & (interval_before[opening] > 0)
        previous = np.where(is_known, interval_before[opening], interval_before[closing])
        uptime = float(self.origin) + self.time[closing]
        return self.encoder.with_terms(samples, self.polarity[closing], previous, uptime)

    def _level_samples(self) -> tuple[Samples, Mask]:
        """Return the summed levels as point samples, and which events give one."""
        closes = (np.diff(self.time, prepend=-np.inf) > 0) & ~self.doubted
        time = self.time[closes]
        points = Samples(time, time, self.level[closes], origin=self.origin, points=True)
        # Such a kind has neither memory nor drift, so the last two arguments are not read.
        return self.encoder.with_terms(points, self.polarity[closes], time, time), closes


def _ambiguous_from(events: Events, time: Floats) -> float:
    """Return the time of the last event before the sign or the level becomes unknown."""
    if events.flags is None:
        return math.inf
    flagged = np.flatnonzero(events.flags & Flag.AMBIGUOUS)
    if not len(flagged):
        return math.inf
    return float(time[flagged[0] - 1]) if flagged[0] else -math.inf


def channel_events(events: Events, encoder: Encoder) -> Events:
    """Complete one channel's whole record, and return the edges that count for its encoder."""
    return counted_edges(ChannelCompleter(encoder).push(events), encoder)


def counted_edges(events: Events, encoder: Encoder) -> Events:
    """Return the edges that count as events: for some kinds, only the rising ones."""
    if not encoder.rising_only or events.polarity is None:
        return events
    rising = events.polarity > 0
    return events if rising.all() else events.select(rising)


def longest_unbroken(events: Events) -> Events:
    """Return the stretch without a gap that lasts longest."""
    without_gaps = replace(events, gaps=())
    cuts = [0, *(gap.index for gap in events.gaps), len(events)]
    stretches = (without_gaps[start:stop] for start, stop in pairwise(cuts))
    return max(stretches, key=lambda part: int(np.ptp(part.ticks)) if len(part) else 0)


def split_channels(events: Events, count: int) -> list[Events]:
    """Return each channel's events, or raise `InputError` if they do not fit ``count`` channels."""
    highest = 0 if events.channel is None else int(events.channel.max(initial=0))
    if highest >= count:
        raise InputError(
            f"There are events on channel {highest}, but the profile describes "
            f"{counted(count, 'channel')}. Add a [[channel]] table for each, or pick one "
            "with --channel."
        )
    if count == 1:
        return [events if events.channel is None else replace(events, channel=None)]
    if events.channel is None and len(events):
        raise InputError(
            f"The profile describes {count} channels, but the events have no channel numbers. "
            "Add a channel column, or use a profile of one channel."
        )
    # The past is summed once here, and not again for each channel.
    events = replace(events, past=events.past and events.past.summed())
    return events.by_channel(count)


def samples_of(events: Events, profile: Profile) -> list[Samples]:
    """Return the samples of each channel of a whole record, all with the same origin."""
    origin = (int(events.ticks[0]) if len(events) else 0) * events.exact_tick * profile.clock_scale
    channels = split_channels(events, len(profile.channels))
    trains = (
        Train.of(ChannelCompleter(encoder).push(part), encoder, profile.clock_scale)
        for encoder, part in zip(profile.channels, channels, strict=True)
    )
    return [train.samples()[0].with_origin(origin) for train in trains]
