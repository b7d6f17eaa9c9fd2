"""Presents one of our own recordings as a `Capture`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Literal

from firmware_interface.model import Events, Profile, Waveform
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.storage import StrPath
from station.files.capture import Capture, Channel
from station.files.contents import Contents
from station.files.options import Choice, Options
from station.files.output.values import write_events
from station.recording import Extent, Recording

_REFERENCE = "reference"


class RecordedCapture(Capture):
    """A capture that reads its events from disk when they are asked for.

    Its `Contents` stay empty. Its channels are the board's numbers, and the waveform "reference".
    """

    recording: Recording

    def __init__(self, path: Path, options: Options) -> None:
        options.refuse(
            "a recording", "unit", "sample_rate", "intervals", "level", "hysteresis", "address"
        )
        recording = Recording(path)
        contents = Contents("recording", simulated=recording.simulated)
        contents.note_source("the board's ticks")
        super().__init__(path, contents, options)
        self.recording, self.profile = recording, recording.profile
        self._channel_numbers = {
            str(number): number for number in range(recording.identity.channels)
        }
        self._trace_names = [_REFERENCE]

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        extents = self.recording.channels
        summaries = [
            _summary(str(number), "events", extents.get(number)) for number in self.recording.counts
        ]
        if reference := self.recording.reference_extent:
            summaries.append(_summary(_REFERENCE, "waveform", reference))
        return tuple(summaries)

    @property
    def span(self) -> tuple[float, float]:
        return self.recording.start, self.recording.stop

    @cached_property
    def reference(self) -> Waveform | None:
        pieces = [block.reference for block in self.recording.blocks() if block.reference]
        return Waveform.concatenate(pieces).marked(self.simulated) if pieces else None

    def waveform(self, name: Choice = None) -> Waveform:
        if self.reference is None:
            raise InputError(f"{self.path} has no reference channel. Name a file of samples.")
        if name is not None and self._picked_names(name) != [_REFERENCE]:
            raise InputError(f"{name!r} holds events. The recording's waveform is {_REFERENCE!r}.")
        return self.reference

    def events_for(self, profile: Profile | None = None, channel: Choice = None) -> Events:
        names, picked_profile = self._names_and_profile(profile, channel)
        events = self._pick_numbered(self.recording.between().events, names, picked_profile)
        self._warn_if_incomplete()
        return replace(events, simulated=self.simulated)

    def blocks_for(
        self, profile: Profile | None = None, channel: Choice = None, progress: Progress = quietly
    ) -> Iterator[Events]:
        names, picked_profile = self._names_and_profile(profile, channel)
        start, duration = self.recording.start, self.recording.duration or 1.0
        for block in self.recording.blocks():
            progress(min((block.now - start) / duration, 1.0), f"Reading {self.path.name}")
            yield self._pick_numbered(block.events, names, picked_profile)
        self._warn_if_incomplete()

    @long_job
    def export(
        self,
        path: StrPath,
        profile: Profile | None = None,
        channel: Choice = None,
        progress: Progress = quietly,
    ) -> int:
        names, _ = self._names_and_profile(profile, channel)
        gaps = len(self.recording.gaps)
        # The first block may show neither a second channel nor a gap, so the writer is told.
        columns = []
        if len(names or self._channel_numbers) > 1:
            columns.append("channel")
        if gaps:
            columns.append("gap_before")
        blocks = self.blocks_for(profile, channel, progress)
        count = write_events(path, blocks, simulated=self.simulated, columns=columns)
        if gaps:
            warn(
                f"Events are missing (gaps: {gaps:,}). The column gap_before marks the event after "
                f"each gap, and 'station info {self.path}' has the causes."
            )
        return count

    def as_saved(self, name: str) -> Events:
        blocks = self.recording.blocks()
        return Events.concatenate([block.events.of_channel(int(name)) for block in blocks])

    def _names_and_profile(
        self, profile: Profile | None, channel: Choice
    ) -> tuple[list[str], Profile | None]:
        """Return the channels to read, where none stands for all, and the profile for them."""
        names = self._picked_names(channel)
        if _REFERENCE in names:
            raise InputError(f"The {_REFERENCE} is a waveform. Pick a channel of events by number.")
        self.recording.identity.warn_if_foreign(profile)
        profile = self._profile_if_any(profile, channel)
        return names or self._only_active_channel(profile), profile

    def _warn_if_incomplete(self) -> None:
        if problem := self.recording.problem:
            warn(f"{self.path} is incomplete: {problem}. What is intact was read.")


def _summary(name: str, kind: Literal["events", "waveform"], extent: Extent | None) -> Channel:
    return (
        Channel(name, kind, extent.count, extent.first, extent.last)
        if extent
        else Channel(name, kind)
    )
