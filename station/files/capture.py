"""An opened file: its channels, and the events or the waveform that a job needs from them."""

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
from station.files.numbering import places_in
from station.files.options import Choice, Options, chosen, listing
from station.files.output.values import write_events

if TYPE_CHECKING:
    from station.recording import Recording

_TWO_PINS = " If they are the UP and DOWN pins of one encoder, name both, with UP first: A,B."
_BLOCK = 1 << 18  # events
_NOTES = 4


@dataclass(frozen=True)
class Channel:
    """How many edges or samples a channel has, and the first and the last one's time."""

    name: str
    kind: Literal["events", "waveform"]
    count: int = 0
    first_s: float | None = None
    last_s: float | None = None


class Capture:
    """What `load` returns. Where a method takes a ``channel``, that of `load` is the default.

    Attributes:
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
        self.time_base = _joined(contents.time_bases)
        self.scale = _joined(contents.scales)
        self.profile: Profile | None = None
        self.recording: Recording | None = None
        self._contents = contents
        self._options = options
        self._edges = contents.stamps | contents.pins
        self._trace_names = list(contents.traces)
        self._trace = cache(lambda name: Trace(contents.traces[name]))

    def __repr__(self) -> str:
        return f"<Capture of {self.path}: {self.format}>"

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """Every channel, idle ones too."""
        named = dict(self._edges)
        if (numbered := self._contents.numbered) is not None:
            named |= {name: numbered.of_channel(number) for name, number in self._numbers.items()}
        return (*map(_summary, named.items()), *map(_summary, self._contents.traces.items()))

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time in the file, in seconds."""
        firsts = [each.first_s for each in self.channels if each.first_s is not None]
        lasts = [each.last_s for each in self.channels if each.last_s is not None]
        return min(firsts, default=0.0), max(lasts, default=0.0)

    @cached_property
    def events(self) -> Events:
        """The events of the channel that was named, or of the only active one."""
        return self.events_for()

    @cached_property
    def reference(self) -> Waveform | None:
        """The encoder's input: the file's one trace that is not the source of the events."""
        traces = self._contents.traces
        try:
            source = self._sources(None) if traces else []
        except InputError:
            source = []
        others = [trace for name, trace in traces.items() if name not in source]
        return others[0].marked(self.simulated) if len(others) == 1 else None

    def waveform(self, name: Choice = None) -> Waveform:
        """One sampled signal or several, by name. With no name, the only one."""
        traces = self._contents.traces
        if not traces:
            raise InputError(f"{self.path} holds events and no waveform. Name a file of samples.")
        named = self._named(name)
        if wrong := [own for own in named if own not in traces]:
            if name is not None:
                raise InputError(f"{wrong[0]!r} holds events. Pick one of {listing(traces)}.")
            named = []
        if named or len(traces) == 1:
            picked = assembly.side_by_side([traces[own] for own in named or traces])
            return picked.marked(self.simulated)
        raise InputError(f"{self.path} has the waveforms {listing(traces)}. Pick one by its name.")

    def profile_for(self, profile: Profile | None = None, channel: Choice = None) -> Profile:
        """``profile`` or else the recording's, cut down to the channels that are picked."""
        whole = profile or self.profile
        if whole is None:
            raise InputError(f"{self.path} carries no profile. Give one with --profile P.toml.")
        named = self._named(channel)
        if named and set(named) <= set(self._numbers) and len(whole.channels) > 1:
            return assembly.part_of(whole, places_in(whole, self._numbers, named))
        return whole

    def events_for(self, profile: Profile | None = None, channel: Choice = None) -> Events:
        """The events as the encoders of `profile_for` count them; with no profile, every edge."""
        model = self.profile_for(profile, channel) if profile or self.profile else None
        signed = model is not None and model.channels[0].needs_polarity
        names = self._sources(channel, signed)
        numbered = self._contents.numbered
        if numbered is None or not set(names) <= set(self._numbers):
            events = self._from_named(names, model)
        elif model and signed and numbered.polarity is None and len(names) > len(model.channels):
            events = self._from_named(names, model)  # each sign has an address of its own
        else:
            if model and len(model.channels) > 1 and not names:
                numbered = self._as_profile_numbers(numbered, model)
            names = names or self._for_one_encoder(model)
            events = self._from_numbered(numbered, names, model)
            if self._contents.addresses and not (model and len(model.channels) > 1):
                events = replace(events, names=tuple(names or self._contents.addresses))
        if model is not None:
            assembly.require_plausible_rate(events, model, self._options.unit)
        return replace(events, simulated=self.simulated)

    def channel_names(self, channel: Choice = None) -> tuple[str, ...]:
        """The file's name or address for each channel number of `events_for` with no profile."""
        return tuple(self._sources(channel) or self._contents.addresses or self._numbers)

    def blocks_for(
        self, profile: Profile | None = None, channel: Choice = None, progress: Progress = quietly
    ) -> Iterator[Events]:
        """`events_for` a block at a time. A recording is never in memory whole."""
        events = self.events_for(profile, channel)
        for start in range(0, max(len(events), 1), _BLOCK):
            progress(start / max(len(events), 1), f"Reading {self.path.name}")
            yield events[start : start + _BLOCK]

    @long_job
    def export(
        self,
        path: StrPath,
        profile: Profile | None = None,
        channel: Choice = None,
        progress: Progress = quietly,
    ) -> int:
        """Write `events_for` as .csv, .npz or .mat, and return how many events there were."""
        progress(0.0, f"Writing {Path(path).name}")
        events, addresses = self.events_for(profile, channel), self._contents.addresses
        if addresses and events.channel is not None and not (profile or self._named(channel)):
            if all(name.isdecimal() for name in addresses):
                # The writer takes any whole numbers, so the channels keep their names.
                numbers: Any = np.array([int(name) for name in addresses])
                events = replace(events, channel=numbers[events.channel])
            else:
                warn(f"The channels {listing(addresses)} are written as numbers from 0.")
        return write_events(path, events, simulated=self.simulated)

    def as_saved(self, name: str) -> Events:
        """Every edge of one of `channels`, whatever the profile and the options say."""
        return self._events_of(name)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        """The channels that the events themselves number: each one's name, and its number."""
        numbered = self._contents.numbered
        if numbered is None or numbered.channel is None:
            return {} if numbered is None else {"0": 0}
        active, names = np.flatnonzero(np.bincount(numbered.channel)), self._contents.addresses
        return {names[number] if names else str(number): number for number in active.tolist()}

    def _as_profile_numbers(self, events: Events, profile: Profile) -> Events:
        """Give each event the number of its channel in the profile."""
        if events.channel is None:
            return events
        places = np.zeros(MAX_CHANNELS, np.uint8)
        places[list(self._numbers.values())] = places_in(profile, self._numbers, [*self._numbers])
        return replace(events, channel=places[events.channel])

    def _named(self, channel: Choice) -> list[str]:
        unread = self._contents.unread
        known = [*self._numbers, *self._edges, *self._trace_names, *unread]
        names = chosen(self._options.channel if channel is None else channel, known)
        for name in names:
            if name in unread:
                raise InputError(f"{self.path}: {unread[name]}")
        return names

    def _sources(self, channel: Choice, signed: bool = False) -> list[str]:
        """Where the events come from. No name stands for all numbered channels."""
        named = self._named(channel)
        if named or self._numbers:
            return named
        # A signal that a simulator lists in several scopes is one channel.
        active = list({id(own): name for name, own in self._edges.items() if len(own)}.values())
        traces = self._trace_names
        if not active and self._options.level is not None:
            active = traces
        active = active or [name for name in traces if self._trace(name).is_active(signed)]
        if len(active) == 1:
            return active
        if active:
            raise InputError(
                f"{self.path} has several active channels: {listing(active)}. "
                + (f"Pick up to {MAX_CHANNELS}" if len(active) > MAX_CHANNELS else "Pick one")
                + " with --channel."
                + _TWO_PINS * (len(active) == 2)
            )
        if traces:
            raise InputError(
                f"{self.path} holds no events, and no pulses or ramp in {listing(traces)}. "
                "To take a trace's crossings of a level as events, give --channel and --level."
                + " If a column holds events' times, keep only that one."
                * (self.format == "table")
            )
        raise InputError(f"{self.path} has no edges on {listing(self._edges)}. Check the probe.")

    def _for_one_encoder(self, model: Profile | None) -> list[str]:
        """The only active one of the numbered channels, if the profile has just one."""
        if model is None or len(model.channels) > 1 or list(self._numbers) == ["0"]:
            return []
        active = [own.name for own in self.channels if own.count and own.name in self._numbers]
        if len(active) > 1:
            raise InputError(
                f"{self.path} has events on the channels {listing(active)}, and the profile "
                "describes one. Pick one with --channel, or add a [[channel]] table for each."
                + _TWO_PINS
                * (len(active) == 2 and model.encoder.needs_polarity)
            )
        return active

    def _from_numbered(self, events: Events, names: list[str], model: Profile | None) -> Events:
        if names and len(self._numbers) > 1:
            # A loss is counted over all channels, so one channel's share of it is unknown.
            events = replace(events, gaps=tuple(replace(gap, lost=None) for gap in events.gaps))
        if names:
            events = merged([events.of_channel(self._numbers[name]) for name in names])
        return assembly.by_edge(events, self._options.edge, model)

    def _from_named(self, names: list[str], model: Profile | None) -> Events:
        edge = self._options.edge
        if model is None:
            return merged([assembly.by_edge(self._events_of(name), edge, None) for name in names])
        needs = [encoder.polarity for encoder in model.channels]
        if needs == ["required"] and len(names) == 2:
            up, down = (one_edge(self._events_of(name), edge or "rising") for name in names)
            return assembly.signed(up, down)
        if len(names) != len(needs):
            raise InputError(
                f"The profile has {len(needs)} channel{'s' * (len(needs) > 1)}, and the events "
                f"come from {listing(names)}. Name one for each with --channel, between commas."
            )
        parts = []
        for number, (name, need) in enumerate(zip(names, needs, strict=True)):
            events = (
                self._signed(name)
                if need == "required"
                else self._events_of(name, need != "rising")
            )
            own_edge = edge or ("rising" if need == "rising" else None)
            parts.append(assembly.by_edge(events, own_edge, model.of_channel(number)))
        return merged(parts)

    def _events_of(self, name: str, both_edges: bool = False) -> Events:
        if (numbered := self._contents.numbered) is not None and name in self._numbers:
            return numbered.of_channel(self._numbers[name])
        if name in self._edges:
            events = self._edges[name]
        else:
            trace, level = self._trace(name), self._options.level
            if trace.shape is None and level is None:
                warn(
                    f"{name!r} shows neither clean pulses nor a ramp. Its crossings of "
                    f"{format_si(trace.level, 'V', 3)} are taken as edges; --level sets another."
                )
            events = trace.events(level, self._options.hysteresis, both_edges)
            events = self._with_breaks(events, name)
        if not len(events):
            raise InputError(
                f"{name!r} of {self.path} has no edges. Pick another --channel"
                f"{', or another --level' * (name not in self._edges)}."
            )
        return events

    def _with_breaks(self, events: Events, name: str) -> Events:
        """Mark a gap wherever the trace ``name`` has no samples that could show an edge."""
        events = with_pauses(events, self._contents.pauses.get(name), "the instrument paused")
        return with_pauses(events, self._trace(name).holes, "samples are missing")

    def _signed(self, name: str) -> Events:
        """Events whose polarity is the signal's sign, which the edges of one pin cannot tell."""
        events = None
        if name in self._contents.traces:
            events = self._trace(name).signed_pulses(self._options.level, self._options.hysteresis)
            events = events and self._with_breaks(events, name)
        elif name not in self._contents.pins:
            events = self._events_of(name)
        if events is None:
            raise InputError(
                f"This encoder's events have a sign, which {name!r} does not show. "
                "Name the pins of the positive and the negative pulses: --channel UP,DOWN."
            )
        return events


def _joined(notes: list[str]) -> str:
    more = [f"and {len(notes) - _NOTES} more"] if len(notes) > _NOTES else []
    return "; ".join(notes[:_NOTES] + more)


def _summary(named: tuple[str, Events | Waveform]) -> Channel:
    name, data = named
    ends = [0, -1] if len(data) else []
    if isinstance(data, Waveform):
        return Channel(name, "waveform", len(data), *data.time[ends].tolist())
    return Channel(name, "events", len(data), *Events(data.ticks[ends], data.tick).times.tolist())
