"""A recording or a capture as a `ScopeSource` that can be played and scrubbed."""

import threading
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from firmware_interface.model import Events, Profile, Waveform
from firmware_interface.support.errors import InputError, warn
from station.acquisition import Counters
from station.calibrate import Origin
from station.calibrate.captures import input_of
from station.calibrate.store import name_of_file
from station.files import load
from station.live.curves import NO_CURVE, Polyline
from station.live.log import Log
from station.live.marks import Mark
from station.live.outline import RecordingOutline, rough_rate
from station.live.scene import REFERENCE
from station.live.stimulus import GeneratorSetting
from station.live.stores import EventStore, RecordingStore, StoreWithInput, store_of
from station.recording import Recording

_LISTED = 50  # gaps and notes in the log


class Playback:
    """``options`` are those of `station.load`.

    Attributes:
        own_profile: The one that it carries, or was opened with.
        channel: The capture's channel whose events are shown, of ``event_names``; None for all.
        input: Its trace that is shown as the input, of ``input_names``; None for none.
        second_input: The input that came from a file of its own, which takes that trace's place.
        outlined: Whether `outline` is whole. A recording's is read in the background.
        losses: None until the whole file has been checked, which happens in the background.
    """

    complete = True

    def __init__(
        self, path: Path, profile: Profile | None, options: Mapping[str, Any], log: Log
    ) -> None:
        self._capture = capture = load(path, **options)
        self.name, self.address, self.simulated = path.name, str(path), capture.simulated
        self.reference = capture.recording.identity.reference if capture.recording else None
        self.log = log
        self.second_input: Waveform | None = None
        self.stimulus: GeneratorSetting | None = None
        self.losses: Counters | None = None
        self.channel: str | None = options.get("channel")
        self.input: str | None = None
        self.event_names: list[str | None] = []
        self.input_names: list[str | None] = []
        self.recording, self.own_profile = capture.recording, profile or capture.profile
        self._file_name, self._input_picked = name_of_file(path), False
        self._outline: tuple[Polyline, list[Mark]] = NO_CURVE, []
        self.outlined = capture.recording is None
        self._clock, self._speed = (0.0, time.monotonic()), 1.0
        self.store: EventStore
        self.origin: Origin
        self.input_name: str | None
        self.profile: Profile | None
        if recording := capture.recording:
            self._open_recording(recording, profile, log)
        else:
            self._open_capture(profile)

    @property
    def owner(self) -> str:
        """Its name in the store of calibrations."""
        picked = self.channel and not self.recording
        return f"{self._file_name}, {self.channel}" if picked else self._file_name

    @property
    def knows_input(self) -> bool:
        """Whether the trace that is shown is another than that of the events."""
        if self.recording or self.second_input or self.input is None:
            return self.input_name is not None
        return self._input_picked or self.input == self._other_trace(self.channel)

    @property
    def speed(self) -> float:
        """The file's seconds in one of the clock's."""
        return self._speed

    @speed.setter
    def speed(self, speed: float) -> None:
        self.resume(self.head(0.0))
        self._speed = speed

    def head(self, context: float) -> float:
        position, since = self._clock
        return min(position + (time.monotonic() - since) * self._speed, self.store.extent[1])

    def resume(self, position: float) -> None:
        self._clock = (position, time.monotonic())

    def ended(self) -> bool:
        return self.head(0.0) >= self.store.extent[1]

    def outline(self) -> tuple[Polyline, list[Mark]]:
        """The event rate over the whole file, and its gaps and notes."""
        return self._outline

    def use(self, profile: Profile | None) -> None:
        """Which edges of a capture count depends on the profile, so they are taken anew."""
        if recording := self._capture.recording:
            recording.identity.warn_if_foreign(profile)
            self.profile = profile
        else:
            self._assemble(profile, self.channel)

    def pick(self, channel: str | None, input: str | None) -> None:
        if input != self.input:
            self.input, self._input_picked, self.second_input = input, True, None
        self._assemble(self._whole_profile, channel)

    def add_input(self, path: Path, name: str | None = None) -> None:
        """Take the input from another file: its waveform ``name``, or else all that it has."""
        waveform, origin = input_of(self._capture, path, name, several=self.channels > 1)
        self.origin = replace(self.origin, simulated=origin.simulated, source=origin.source)
        self.simulated, self.reference, self.input = origin.simulated, None, None
        self._input_picked, self.input_name = True, f"from {path.name}"
        self._use_input(waveform)
        first, last = self.store.extent
        if waveform.time[0] > last or waveform.time[-1] < first:
            warn(
                f"{path.name} covers other times than the events. If it has a time axis of its "
                "own, use --find-shift."
            )

    def shift_input(self, seconds: float) -> None:
        """Move the second input along the time axis, to where a calibration has placed it."""
        if (waveform := self.second_input) and seconds:
            moved = waveform.time + seconds, waveform.value, waveform.valid_by_signal
            self._use_input(Waveform(*moved, waveform.names))

    def _use_input(self, waveform: Waveform) -> None:
        events = self.store.events if isinstance(self.store, StoreWithInput) else self.store
        self.second_input, self.store = waveform, StoreWithInput(events, waveform)

    def _open_recording(self, recording: Recording, profile: Profile | None, log: Log) -> None:
        if self.channel is not None:
            warn("The window shows all channels of a recording. Pick one under Channels.")
        self.store = store = RecordingStore(recording)
        self.use(profile or recording.profile)
        self.channels, self.rate = recording.identity.channels, store.rate
        self.channel_names = tuple(map(str, range(self.channels)))
        self.input_name = REFERENCE if recording.identity.reference else None
        self.origin = Origin(recording.identity.label, self.simulated, self.name)

        def check() -> None:
            with log.catching():
                try:
                    # Checking a long file takes a while, so its headers come first.
                    self._outline = rough_rate(recording), []
                    outline = RecordingOutline(recording)
                    self._outline = outline.rate, outline.marks()
                finally:
                    self.outlined = True
                self._outline = outline.rate, outline.marks(recording.gaps, recording.notes)
                self._report(recording, log)

        threading.Thread(target=check, name="survey", daemon=True).start()

    def _report(self, recording: Recording, log: Log) -> None:
        gaps = recording.gaps
        lines = [f"{self.name} was recorded on {recording.started:%Y-%m-%d at %H:%M} UTC."]
        lines += [f"Note at {note.time:.6f} s: {note.text}" for note in recording.notes[:_LISTED]]
        lines += [f"Gap at {gap.time:.6f} s: {gap.cause}" for gap in gaps[:_LISTED]]
        log.add("info", "\n".join(lines))
        if recording.problem:
            log.add("warning", f"{self.name} is incomplete: {recording.problem}.")
        uncounted = sum(gap.lost is None for gap in gaps)
        self.losses = Counters(lost=recording.lost, gaps=len(gaps), uncounted=uncounted)

    def _open_capture(self, profile: Profile | None) -> None:
        channels = [entry for entry in self._capture.channels if entry.count]
        self.origin = Origin(simulated=self.simulated, source=self.name)
        self.input_names = [None, *(entry.name for entry in channels if entry.kind == "waveform")]
        pins = [entry.name for entry in channels if entry.kind == "events"]
        names = [] if len(channels) == len(pins) == 1 else [entry.name for entry in channels]
        self.event_names = list(dict.fromkeys([self.channel, *names]))
        try:
            self._assemble(profile, self.channel)
        except InputError:
            if self.channel is not None or not names:
                raise
            # The file does not say which channel is meant, but here the user can look and pick.
            self._assemble(profile, pins[0] if pins else None, with_events=bool(pins))
            if pins:
                self.event_names.remove(None)
                warn(f"{self.name} has several channels, and {pins[0]!r} is shown. Pick one below.")
            else:
                warn(f"It is not clear where {self.name} has events. Pick a trace below.")

    def _assemble(
        self, whole: Profile | None, channel: str | None, with_events: bool = True
    ) -> None:
        """Nothing changes if this fails."""
        capture = self._capture
        events = capture.events_for(whole, channel) if with_events else Events.from_times([])
        profile = whole and capture.profile_for(whole, channel)
        name = self.input if self._input_picked else self._likely_input(profile, channel)
        store = store_of(events, None if name is None else capture.waveform([name]))
        first, last = store.extent
        uncounted = sum(gap.lost is None for gap in events.gaps)
        rate, gaps = store.outline()
        self._whole_profile, self.profile, self.store = whole, profile, store
        self._outline = rate, list(map(Mark.of_gap, gaps))
        self.channel, self.input = channel, name
        if self.second_input:
            self._use_input(self.second_input)
        else:
            self.input_name = name and f"trace {name}"
        described = len(profile.channels) if profile else 0
        self.channels = max(int(events.channel_numbers.max(initial=0)) + 1, described)
        names = (profile.names if profile else ()) or events.names
        numbers = tuple(map(str, range(self.channels)))
        self.channel_names = names if len(names) == self.channels else numbers
        self.rate = len(events) / (last - first) if last > first else 0.0
        self.losses = Counters(lost=events.lost, gaps=len(events.gaps), uncounted=uncounted)

    def _likely_input(self, profile: Profile | None, channel: str | None) -> str | None:
        """With a profile it gives an SNR, so it must be the one trace that is not the events'."""
        names = [name for name in self.input_names if name is not None]
        if (other := self._other_trace(channel)) or profile:
            return other
        return channel if channel in names else next(iter(names), None)

    def _other_trace(self, channel: str | None) -> str | None:
        names = [name for name in self.input_names if name is not None]
        if channel is None:
            reference = self._capture.reference
            others = [name for name in names if reference and name in reference.names]
        else:
            others = [name for name in names if name != channel]
        return others[0] if len(others) == 1 else None
