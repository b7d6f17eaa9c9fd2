"""`Capture`: an opened file, from which a caller takes events or a waveform.

Getting events takes three steps. The user's choice, or else the one active channel, names their
source (`Capture._source_names`). The source gives its edges, which for a trace are first detected.
Then the profile, if there is one, decides which edges count and which channel each event is on.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from firmware_interface.model import Events, Profile, Waveform, format_si
from firmware_interface.model.edges import Trace, merged, one_edge, with_pauses
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.storage import StrPath
from station.files import assembly
from station.files.contents import Contents
from station.files.numbering import profile_channels_for
from station.files.options import Choice, Options, pick_channels, quoted_list
from station.files.output.values import write_events

if TYPE_CHECKING:
    from station.recording import Recording

_TWO_PINS_ADVICE = (
    " If they are the UP and DOWN pins of one encoder, name both, with UP first: A,B."
)
_BLOCK_EVENTS = 1 << 18  # in each block of `Capture.blocks_for`
_MAX_NOTES = 4  # notes that are shown on where the times, or the scale, came from


@dataclass(frozen=True)
class Channel:
    """A summary of one channel: its number of events or samples, and its first and last time."""

    name: str
    kind: Literal["events", "waveform"]
    count: int = 0
    first_s: float | None = None
    last_s: float | None = None


class Capture:
    """An opened file, as `load` returns it.

    Where a method takes a ``channel``, the default is the one that was given to `load`.

    Attributes:
        path: The file.
        format: The file's format, in words.
        simulated: Whether the file says that it came from a simulation.
        time_base: Where the times came from, in words.
        scale: Where the scale and the unit of the values came from, in words.
        profile: The profile that a recording carries, or None.
        recording: The file as a `Recording`, if it is one.
    """

    def __init__(self, path: Path, contents: Contents, options: Options) -> None:
        self.path = path
        self.format = contents.format
        self.simulated = contents.simulated
        self.time_base = _join_notes(contents.time_bases)
        self.scale = _join_notes(contents.scales)
        self.profile: Profile | None = None
        self.recording: Recording | None = None
        self._contents = contents
        self._options = options
        self._named_edges = contents.named_events | contents.pins
        self._trace_names = list(contents.traces)
        self._trace = cache(lambda name: Trace(contents.traces[name]))

    def __repr__(self) -> str:
        return f"<Capture of {self.path}: {self.format}>"

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """A summary of every channel, idle ones too."""
        events_by_name = dict(self._named_edges)
        if (numbered := self._contents.numbered) is not None:
            for name, number in self._channel_numbers.items():
                events_by_name[name] = numbered.of_channel(number)
        summaries = [_summary(name, events) for name, events in events_by_name.items()]
        summaries += [_summary(name, trace) for name, trace in self._contents.traces.items()]
        return tuple(summaries)

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time in the file, in seconds."""
        firsts = [channel.first_s for channel in self.channels if channel.first_s is not None]
        lasts = [channel.last_s for channel in self.channels if channel.last_s is not None]
        return min(firsts, default=0.0), max(lasts, default=0.0)

    @cached_property
    def events(self) -> Events:
        """The events of the channel that was named, or of the only active one."""
        return self.events_for()

    @cached_property
    def reference(self) -> Waveform | None:
        """The encoder's input: the file's one trace that is not the source of the events.

        It is None if there is no such trace, or more than one.
        """
        traces = self._contents.traces
        try:
            source = self._source_names(None) if traces else []
        except InputError:
            source = []
        others = [trace for name, trace in traces.items() if name not in source]
        return others[0].marked(self.simulated) if len(others) == 1 else None

    def waveform(self, name: Choice = None) -> Waveform:
        """Return the sampled signal, or signals, of this name. A file's only one needs no name."""
        traces = self._contents.traces
        if not traces:
            raise InputError(f"{self.path} holds events and no waveform. Name a file of samples.")
        names = self._picked_names(name)
        if not_traces := [picked for picked in names if picked not in traces]:
            if name is not None:
                raise InputError(
                    f"{not_traces[0]!r} holds events. Pick one of {quoted_list(traces)}."
                )
            names = []  # the channel given to `load` picked the events, and not a waveform
        if not names and len(traces) > 1:
            raise InputError(
                f"{self.path} has the waveforms {quoted_list(traces)}. Pick one by its name."
            )
        waveform = assembly.stack_traces([traces[picked] for picked in names or traces])
        return waveform.marked(self.simulated)

    def profile_for(self, profile: Profile | None = None, channel: Choice = None) -> Profile:
        """Return ``profile``, or else the recording's, with only the channels that are picked."""
        full_profile = profile or self.profile
        if full_profile is None:
            raise InputError(f"{self.path} carries no profile. Give one with --profile P.toml.")
        names = self._picked_names(channel)
        if names and set(names) <= set(self._channel_numbers) and len(full_profile.channels) > 1:
            return assembly.profile_of_channels(
                full_profile, profile_channels_for(full_profile, self._channel_numbers, names)
            )
        return full_profile

    def events_for(self, profile: Profile | None = None, channel: Choice = None) -> Events:
        """Return the events as the encoders of `profile_for` count them.

        With no profile, given or recorded, every edge is an event.
        """
        profile = self._profile_if_any(profile, channel)
        needs_sign = profile is not None and profile.channels[0].needs_polarity
        names = self._source_names(channel, needs_sign)
        numbered = self._contents.numbered
        if numbered is None or not set(names) <= set(self._channel_numbers):
            events = self._merge_named(names, profile)
        elif (
            profile
            and needs_sign
            and numbered.polarity is None
            and len(names) > len(profile.channels)
        ):
            events = self._merge_named(names, profile)  # each sign has an address of its own
        else:
            events = self._numbered_events_for(numbered, names, profile)
        if profile is not None:
            assembly.require_plausible_rate(events, profile, self._options.unit)
        return replace(events, simulated=self.simulated)

    def channel_names(self, channel: Choice = None) -> tuple[str, ...]:
        """Return the file's name or address for each channel of `events_for` with no profile."""
        return tuple(
            self._source_names(channel) or self._contents.addresses or self._channel_numbers
        )

    def blocks_for(
        self, profile: Profile | None = None, channel: Choice = None, progress: Progress = quietly
    ) -> Iterator[Events]:
        """Yield the events of `events_for` in blocks. A recording is never in memory whole."""
        events = self.events_for(profile, channel)
        for start in range(0, max(len(events), 1), _BLOCK_EVENTS):
            progress(start / max(len(events), 1), f"Reading {self.path.name}")
            yield events[start : start + _BLOCK_EVENTS]

    @long_job
    def export(
        self,
        path: StrPath,
        profile: Profile | None = None,
        channel: Choice = None,
        progress: Progress = quietly,
    ) -> int:
        """Write the events of `events_for` as .csv, .npz or .mat, and return their number."""
        progress(0.0, f"Writing {Path(path).name}")
        events, addresses = self.events_for(profile, channel), self._contents.addresses
        if (
            addresses
            and events.channel is not None
            and not (profile or self._picked_names(channel))
        ):
            if all(name.isdecimal() for name in addresses):
                # The writer takes any whole numbers, so the channels keep their names.
                numbers: Any = np.array([int(name) for name in addresses])
                events = replace(events, channel=numbers[events.channel])
            else:
                warn(f"The channels {quoted_list(addresses)} are written as numbers from 0.")
        return write_events(path, events, simulated=self.simulated)

    def as_saved(self, name: str) -> Events:
        """Return every edge of a channel of events, whatever the profile and ``edge`` say."""
        return self._events_of(name)

    @cached_property
    def _channel_numbers(self) -> dict[str, int]:
        """The number of each active channel of `Contents.numbered`, by the channel's name."""
        numbered, addresses = self._contents.numbered, self._contents.addresses
        if numbered is None:
            return {}
        if numbered.channel is None:
            return {"0": 0}
        active = np.flatnonzero(np.bincount(numbered.channel)).tolist()
        return {addresses[number] if addresses else str(number): number for number in active}

    def _profile_if_any(self, profile: Profile | None, channel: Choice) -> Profile | None:
        return self.profile_for(profile, channel) if profile or self.profile else None

    def _numbered_events_for(
        self, numbered: Events, names: list[str], profile: Profile | None
    ) -> Events:
        """Return the numbered channels ``names``, or all, under the profile's channel numbers."""
        has_several_encoders = profile is not None and len(profile.channels) > 1
        if profile and has_several_encoders and not names:
            numbered = self._renumber_for(profile, numbered)
        names = names or self._only_active_channel(profile)
        events = self._pick_numbered(numbered, names, profile)
        if self._contents.addresses and not has_several_encoders:
            events = replace(events, names=tuple(names or self._contents.addresses))
        return events

    def _renumber_for(self, profile: Profile, events: Events) -> Events:
        """Give each event the number that its channel has in the profile."""
        if events.channel is None:
            return events
        names, old_numbers = list(self._channel_numbers), list(self._channel_numbers.values())
        new_numbers = np.zeros(MAX_CHANNELS, np.uint8)
        new_numbers[old_numbers] = profile_channels_for(profile, names, names)
        return replace(events, channel=new_numbers[events.channel])

    def _picked_names(self, channel: Choice) -> list[str]:
        """Return the full names of the channels that the user picked, which may be none."""
        unread = self._contents.unread
        known = [*self._channel_numbers, *self._named_edges, *self._trace_names, *unread]
        names = pick_channels(self._options.channel if channel is None else channel, known)
        for name in names:
            if name in unread:
                raise InputError(f"{self.path}: {unread[name]}")
        return names

    def _source_names(self, channel: Choice, needs_sign: bool = False) -> list[str]:
        """Return the channels that give the events: those picked, or else the only active one.

        An empty list stands for all numbered channels.
        """
        picked = self._picked_names(channel)
        if picked or self._channel_numbers:
            return picked
        active = self._active_names(needs_sign)
        if len(active) == 1:
            return active
        if active:
            how_many = f"up to {MAX_CHANNELS}" if len(active) > MAX_CHANNELS else "one"
            advice = _TWO_PINS_ADVICE if len(active) == 2 else ""
            raise InputError(
                f"{self.path} has several active channels: {quoted_list(active)}. "
                f"Pick {how_many} with --channel.{advice}"
            )
        if self._trace_names:
            message = (
                f"{self.path} holds no events, and no pulses or ramp in "
                f"{quoted_list(self._trace_names)}. "
                "To take a trace's crossings of a level as events, give --channel and --level."
            )
            if self.format == "table":
                message += " If a column holds events' times, keep only that one."
            raise InputError(message)
        raise InputError(
            f"{self.path} has no edges on {quoted_list(self._named_edges)}. Check the probe."
        )

    def _active_names(self, needs_sign: bool) -> list[str]:
        """Return the named channels that have edges, or else the traces that could give some."""
        # A simulator may list one signal in several scopes. Its names then share one object.
        by_identity = {
            id(events): name for name, events in self._named_edges.items() if len(events)
        }
        if by_identity:
            return list(by_identity.values())
        if self._options.level is not None:
            return self._trace_names
        return [name for name in self._trace_names if self._trace(name).is_active(needs_sign)]

    def _only_active_channel(self, profile: Profile | None) -> list[str]:
        """Return the name of the one active numbered channel, if the profile has one encoder.

        The list is empty if there is nothing to choose.
        """
        if profile is None or len(profile.channels) > 1 or list(self._channel_numbers) == ["0"]:
            return []
        active = [
            channel.name
            for channel in self.channels
            if channel.count and channel.name in self._channel_numbers
        ]
        if len(active) > 1:
            may_be_two_pins = len(active) == 2 and profile.encoder.needs_polarity
            raise InputError(
                f"{self.path} has events on the channels {quoted_list(active)}, and the profile "
                "describes one. Pick one with --channel, or add a [[channel]] table for each."
                + (_TWO_PINS_ADVICE if may_be_two_pins else "")
            )
        return active

    def _pick_numbered(self, events: Events, names: list[str], profile: Profile | None) -> Events:
        """Return the numbered channels ``names``, renumbered from 0. With no names, return all."""
        if names and len(self._channel_numbers) > 1:
            # A loss is counted over all channels, so one channel's share of it is unknown.
            events = replace(events, gaps=tuple(replace(gap, lost=None) for gap in events.gaps))
        if names:
            events = merged([events.of_channel(self._channel_numbers[name]) for name in names])
        return assembly.keep_edge(events, self._options.edge, profile)

    def _merge_named(self, names: list[str], profile: Profile | None) -> Events:
        """Return the channels ``names`` as the profile's channels, in order.

        For one encoder whose events have a sign, two names are its UP and DOWN pins.
        """
        edge = self._options.edge
        if profile is None:
            return merged([assembly.keep_edge(self._events_of(name), edge, None) for name in names])
        encoder_count = len(profile.channels)
        if encoder_count == 1 and profile.encoder.needs_polarity and len(names) == 2:
            up, down = (one_edge(self._events_of(name), edge or "rising") for name in names)
            return assembly.signed(up, down)
        if len(names) != encoder_count:
            noun = "channels" if encoder_count > 1 else "channel"
            raise InputError(
                f"The profile has {encoder_count} {noun}, and the events come from "
                f"{quoted_list(names)}. Name one for each with --channel, between commas."
            )
        parts = []
        for number, (name, encoder) in enumerate(zip(names, profile.channels, strict=True)):
            if encoder.needs_polarity:
                events = self._signed_events(name)
            else:
                events = self._events_of(name, both_edges=not encoder.rising_only)
            usual_edge = "rising" if encoder.rising_only else None
            parts.append(assembly.keep_edge(events, edge or usual_edge, profile.of_channel(number)))
        return merged(parts)

    def _events_of(self, name: str, both_edges: bool = False) -> Events:
        """Return one channel's edges. For a trace, they are detected by `Trace.events`."""
        if (numbered := self._contents.numbered) is not None and name in self._channel_numbers:
            return numbered.of_channel(self._channel_numbers[name])
        if name in self._named_edges:
            events = self._named_edges[name]
        else:
            trace, level = self._trace(name), self._options.level
            if trace.shape is None and level is None:
                warn(
                    f"{name!r} shows neither clean pulses nor a ramp. Its crossings of "
                    f"{format_si(trace.level, 'V', 3)} are taken as edges; --level sets another."
                )
            events = trace.events(level, self._options.hysteresis, both_edges)
            events = self._with_trace_gaps(events, name)
        if not len(events):
            remedy = "--channel" if name in self._named_edges else "--channel, or another --level"
            raise InputError(f"{name!r} of {self.path} has no edges. Pick another {remedy}.")
        return events

    def _with_trace_gaps(self, events: Events, name: str) -> Events:
        """Mark a gap wherever the trace ``name`` lacks samples, since edges may be missed there."""
        events = with_pauses(events, self._contents.pauses.get(name), "the instrument paused")
        return with_pauses(events, self._trace(name).holes, "samples are missing")

    def _signed_events(self, name: str) -> Events:
        """Return events whose polarity is the input's sign. One pin's edges cannot give that."""
        events = None
        if name in self._contents.traces:
            events = self._trace(name).signed_pulses(self._options.level, self._options.hysteresis)
            events = events and self._with_trace_gaps(events, name)
        elif name not in self._contents.pins:
            events = self._events_of(name)
        if events is None:
            raise InputError(
                f"This encoder's events have a sign, which {name!r} does not show. "
                "Name the pins of the positive and the negative pulses: --channel UP,DOWN."
            )
        return events


def _join_notes(notes: list[str]) -> str:
    text = "; ".join(notes[:_MAX_NOTES])
    if len(notes) > _MAX_NOTES:
        text += f"; and {len(notes) - _MAX_NOTES} more"
    return text


def _summary(name: str, data: Events | Waveform) -> Channel:
    ends = [0, -1] if len(data) else []
    if isinstance(data, Waveform):
        return Channel(name, "waveform", len(data), *data.time[ends].tolist())
    return Channel(name, "events", len(data), *Events(data.ticks[ends], data.tick).times.tolist())
