"""A recording or a capture as a `ScopeSource` that can be played and scrubbed.

A recording is the station's own file. It is read piece by piece, and names its own channels. A
capture is another program's file, which is read whole. It may hold several pins and traces, and
the user can pick which of them are the events and which is the input.
"""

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
from station.live.dataset import REFERENCE
from station.live.log import Log
from station.live.marks import Mark
from station.live.recording_outline import RecordingOutline, rough_rate
from station.live.recording_store import RecordingStore
from station.live.stimulus import GeneratorSetting
from station.live.stores import EventStore, StoreWithInput, store_of
from station.recording import Recording

_MAX_LISTED = 50  # gaps in the log, and as many notes


class Playback:
    """An open file. ``options`` are those of `station.load`.

    Attributes:
        default_profile: The profile that it was opened with, or else the one that it carries.
        channel: The capture's channel whose events are shown, of ``event_names``. None leaves the
            choice to the file.
        input: The capture's trace that is shown as the input, of ``input_names``; None for none.
        second_input: An input that came from a file of its own, which replaces that trace.
        outlined: Whether `outline` has been read. A recording's is read in the background.
        losses: None until the whole file has been checked, which happens in the background.
    """

    complete = True

    def __init__(
        self, path: Path, profile: Profile | None, options: Mapping[str, Any], log: Log
    ) -> None:
        capture = load(path, **options)
        self.name = path.name
        self.address = str(path)
        self.log = log
        self.simulated = capture.simulated
        self.recording = capture.recording
        self.reference = capture.recording.identity.reference if capture.recording else None
        self.default_profile = profile or capture.profile
        self.stimulus: GeneratorSetting | None = None
        self.losses: Counters | None = None
        self.outlined = capture.recording is None
        self.channel: str | None = options.get("channel")
        self.event_names: list[str | None] = []
        self.input: str | None = None
        self.input_names: list[str | None] = []
        self.second_input: Waveform | None = None
        self._capture = capture
        self._file_store_name = name_of_file(path)
        self._input_picked = False  # whether the user has chosen the input
        self._outline: tuple[Polyline, list[Mark]] = NO_CURVE, []
        self._resumed = (0.0, time.monotonic())  # the position, and the clock's time then
        self._speed = 1.0
        self.store: EventStore
        self.origin: Origin
        self.input_name: str | None
        self.profile: Profile | None
        if self.recording:
            self._open_recording(self.recording, profile)
        else:
            self._open_capture(profile)

    @property
    def store_name(self) -> str:
        """Its name in the store of calibrations. Each channel of a capture has its own."""
        if self.channel and not self.recording:
            return f"{self._file_store_name}, {self.channel}"
        return self._file_store_name

    @property
    def knows_input(self) -> bool:
        """Whether it has a true input, and not merely the trace that the events were taken from."""
        if self.recording or self.second_input or self.input is None:
            return self.input_name is not None
        return self._input_picked or self.input == self._only_other_trace(self.channel)

    @property
    def speed(self) -> float:
        """How many of the file's seconds are played in one second."""
        return self._speed

    @speed.setter
    def speed(self, speed: float) -> None:
        self.resume(self.newest_time(0.0))
        self._speed = speed

    def newest_time(self, context: float) -> float:
        position, since = self._resumed
        return min(position + (time.monotonic() - since) * self._speed, self.store.extent[1])

    def resume(self, position: float) -> None:
        self._resumed = (position, time.monotonic())

    def has_ended(self) -> bool:
        return self.newest_time(0.0) >= self.store.extent[1]

    def outline(self) -> tuple[Polyline, list[Mark]]:
        """Return the event rate over the whole file, and its gaps and notes."""
        return self._outline

    def use_profile(self, profile: Profile | None) -> None:
        """Reconstruct with another profile.

        Which edges of a capture count depends on the profile, so its events are taken anew.
        """
        if recording := self._capture.recording:
            recording.identity.warn_if_foreign(profile)
            self.profile = profile
        else:
            self._load_channel(profile, self.channel)

    def pick(self, channel: str | None, input: str | None) -> None:
        """Choose a capture's events from `event_names`, and its input from `input_names`."""
        if input != self.input:
            self.input = input
            self._input_picked = True
            self.second_input = None
        self._load_channel(self._given_profile, channel)

    def add_input(self, path: Path, name: str | None = None) -> None:
        """Take the input from another file: its waveform ``name``, or else all that it has."""
        waveform, origin = input_of(self._capture, path, name, several=self.channels > 1)
        self.origin = replace(self.origin, simulated=origin.simulated, source=origin.source)
        self.simulated = origin.simulated
        self.reference = self.input = None
        self._input_picked = True
        self.input_name = f"from {path.name}"
        self._use_second_input(waveform)
        first, last = self.store.extent
        if waveform.time[0] > last or waveform.time[-1] < first:
            warn(
                f"{path.name} covers other times than the events. If it has a time axis of its "
                "own, use --find-shift."
            )

    def shift_input(self, seconds: float) -> None:
        """Move the second input along the time axis, to where a calibration has placed it."""
        waveform = self.second_input
        if waveform and seconds:
            times = waveform.time + seconds
            self._use_second_input(
                Waveform(times, waveform.value, waveform.valid_by_signal, waveform.names)
            )

    def _use_second_input(self, waveform: Waveform) -> None:
        events = self.store.events if isinstance(self.store, StoreWithInput) else self.store
        self.second_input = waveform
        self.store = StoreWithInput(events, waveform)

    def _open_recording(self, recording: Recording, profile: Profile | None) -> None:
        if self.channel is not None:
            warn("The window shows all channels of a recording. Pick one under Channels.")
        self.store = store = RecordingStore(recording)
        self.use_profile(profile or recording.profile)
        self.rate = store.rate
        self.channels = recording.identity.channels
        self.channel_names = tuple(map(str, range(self.channels)))
        self.input_name = REFERENCE if recording.identity.reference else None
        self.origin = Origin(recording.identity.label, self.simulated, self.name)
        threading.Thread(target=self._survey, args=[recording], name="survey", daemon=True).start()

    def _survey(self, recording: Recording) -> None:
        """Read the outline three times, each slower and more exact than the last."""
        with self.log.catching():
            try:
                self._outline = rough_rate(recording), []
                outline = RecordingOutline(recording)
                self._outline = outline.rate, outline.marks()
            finally:
                self.outlined = True
            # Asking for the recording's own gaps checks the whole file, which takes a while.
            self._outline = outline.rate, outline.marks(recording.gaps, recording.notes)
            self._report_recording(recording)

    def _report_recording(self, recording: Recording) -> None:
        gaps, notes = recording.gaps, recording.notes
        lines = [f"{self.name} was recorded on {recording.started:%Y-%m-%d at %H:%M} UTC."]
        lines += [f"Note at {note.time:.6f} s: {note.text}" for note in notes[:_MAX_LISTED]]
        lines += [f"Gap at {gap.time:.6f} s: {gap.cause}" for gap in gaps[:_MAX_LISTED]]
        self.log.add("info", "\n".join(lines))
        if recording.problem:
            self.log.add("warning", f"{self.name} is incomplete: {recording.problem}.")
        uncounted = sum(gap.lost is None for gap in gaps)
        self.losses = Counters(lost=recording.lost, gaps=len(gaps), uncounted=uncounted)

    def _open_capture(self, profile: Profile | None) -> None:
        channels = [entry for entry in self._capture.channels if entry.count]
        self.origin = Origin(simulated=self.simulated, source=self.name)
        self.input_names = [None, *(entry.name for entry in channels if entry.kind == "waveform")]
        pins = [entry.name for entry in channels if entry.kind == "events"]
        is_only_one_pin = len(channels) == len(pins) == 1  # so there is nothing to pick
        names = [] if is_only_one_pin else [entry.name for entry in channels]
        self.event_names = list(dict.fromkeys([self.channel, *names]))
        try:
            self._load_channel(profile, self.channel)
        except InputError:
            if self.channel is not None or not names:
                raise
            # The file does not say which channel is meant, but here the user can look and pick.
            self._load_channel(profile, pins[0] if pins else None, with_events=bool(pins))
            if pins:
                self.event_names.remove(None)
                warn(f"{self.name} has several channels, and {pins[0]!r} is shown. Pick one below.")
            else:
                warn(f"It is not clear where {self.name} has events. Pick a trace below.")

    def _load_channel(
        self, given_profile: Profile | None, channel: str | None, with_events: bool = True
    ) -> None:
        """Take a capture's events from one of its channels. Nothing changes if this fails."""
        capture = self._capture
        events = (
            capture.events_for(given_profile, channel) if with_events else Events.from_times([])
        )
        profile = capture.profile_for(given_profile, channel) if given_profile else None
        trace = self.input if self._input_picked else self._likely_input(profile, channel)
        store = store_of(events, None if trace is None else capture.waveform([trace]))
        first, last = store.extent
        rate, gaps = store.outline()

        self._given_profile = given_profile
        self.profile = profile
        self.store = store
        self._outline = rate, list(map(Mark.of_gap, gaps))
        self.channel = channel
        self.input = trace
        if self.second_input:
            self._use_second_input(self.second_input)
        else:
            self.input_name = trace and f"trace {trace}"
        in_profile = len(profile.channels) if profile else 0
        self.channels = max(int(events.channel_numbers.max(initial=0)) + 1, in_profile)
        names = (profile.names if profile else ()) or events.names
        numbers = tuple(map(str, range(self.channels)))
        self.channel_names = names if len(names) == self.channels else numbers
        self.rate = len(events) / (last - first) if last > first else 0.0
        uncounted = sum(gap.lost is None for gap in events.gaps)
        self.losses = Counters(lost=events.lost, gaps=len(events.gaps), uncounted=uncounted)

    def _likely_input(self, profile: Profile | None, channel: str | None) -> str | None:
        """Return the trace to show as the input, until the user picks one.

        With a profile that trace gives an SNR, so it must be the true input. Without one, any trace
        is worth a look.
        """
        other = self._only_other_trace(channel)
        if other or profile:
            return other
        names = [name for name in self.input_names if name is not None]
        return channel if channel in names else next(iter(names), None)

    def _only_other_trace(self, channel: str | None) -> str | None:
        """Return the one trace that does not hold the events; None if there are more, or none."""
        names = [name for name in self.input_names if name is not None]
        if channel is None:
            reference = self._capture.reference
            others = [name for name in names if reference and name in reference.names]
        else:
            others = [name for name in names if name != channel]
        return others[0] if len(others) == 1 else None
