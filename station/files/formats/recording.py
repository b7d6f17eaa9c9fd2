"""A recording as a `Capture`, read only as far as it is asked for."""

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
    recording: Recording

    def __init__(self, path: Path, options: Options) -> None:
        options.refuse(
            "a recording", "unit", "sample_rate", "intervals", "level", "hysteresis", "address"
        )
        recording = Recording(path)
        contents = Contents("recording", simulated=recording.simulated)
        contents.explain("the board's ticks")
        super().__init__(path, contents, options)
        self.recording, self.profile = recording, recording.profile
        self._numbers = {str(number): number for number in range(recording.identity.channels)}
        self._trace_names = [_REFERENCE]

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        found, reference = self.recording.channels, self.recording.reference_extent
        events = [_summary(str(n), "events", found.get(n)) for n in self.recording.counts]
        return (*events, _summary(_REFERENCE, "waveform", reference)) if reference else (*events,)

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
        if name is not None and self._named(name) != [_REFERENCE]:
            raise InputError(f"{name!r} holds events. The recording's waveform is {_REFERENCE!r}.")
        return self.reference

    def events_for(self, profile: Profile | None = None, channel: Choice = None) -> Events:
        names, model = self._request(profile, channel)
        events = self._from_numbered(self.recording.between().events, names, model)
        self._warn_if_incomplete()
        return replace(events, simulated=self.simulated)

    def blocks_for(
        self, profile: Profile | None = None, channel: Choice = None, progress: Progress = quietly
    ) -> Iterator[Events]:
        names, model = self._request(profile, channel)
        start, duration = self.recording.start, self.recording.duration or 1.0
        for block in self.recording.blocks():
            progress(min((block.now - start) / duration, 1.0), f"Reading {self.path.name}")
            yield self._from_numbered(block.events, names, model)
        self._warn_if_incomplete()

    @long_job
    def export(
        self,
        path: StrPath,
        profile: Profile | None = None,
        channel: Choice = None,
        progress: Progress = quietly,
    ) -> int:
        names, _ = self._request(profile, channel)
        gaps = len(self.recording.gaps)
        columns = ["channel"] * (len(names or self._numbers) > 1) + ["gap_before"] * bool(gaps)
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

    def _request(
        self, profile: Profile | None, channel: Choice
    ) -> tuple[list[str], Profile | None]:
        names = self._named(channel)
        if _REFERENCE in names:
            raise InputError(f"The {_REFERENCE} is a waveform. Pick a channel of events by number.")
        self.recording.identity.warn_if_foreign(profile)
        model = self.profile_for(profile, channel) if profile or self.profile else None
        return names or self._for_one_encoder(model), model

    def _warn_if_incomplete(self) -> None:
        if problem := self.recording.problem:
            warn(f"{self.path} is incomplete: {problem}. What is intact was read.")


def _summary(name: str, kind: Literal["events", "waveform"], span: Extent | None) -> Channel:
    return Channel(name, kind, span.count, span.first, span.last) if span else Channel(name, kind)
