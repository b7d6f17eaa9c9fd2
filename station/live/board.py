"""A board that is running: its recent past, its recording and its generator."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from firmware_interface.instruments.generators import Generator, open_generator
from firmware_interface.model import Profile, format_si
from firmware_interface.sources import Block
from firmware_interface.support.errors import InputError
from station.acquisition import Acquisition, Connection, Counters
from station.acquisition.records import with_averaged_reference
from station.calibrate import Origin
from station.calibrate.store import name_of
from station.live.curves import Polyline
from station.live.dataset import REFERENCE
from station.live.log import Log
from station.live.marks import Mark
from station.live.stimulus import GeneratorSetting
from station.live.stores import History
from station.live.threads import Pace, Repeater

_POLL_SECONDS = 0.02  # between two transfers of new events into the history
_RATE_SECONDS = 1.0  # over which the event rate is averaged
_MAX_NOTE_MARKS = 1000  # that the overview shows
_LOSS_MESSAGE_INTERVAL = 5.0  # s between two messages about losses
_SETTLING_SECONDS = 0.1  # s until a generator's change has reached the events that arrive


class RecordingStatus(NamedTuple):
    """The file that is being recorded, and its size so far in bytes."""

    path: Path
    size: int


class LiveBoard:
    """A running board as a `ScopeSource`. One thread at a time may call its commands.

    An `Acquisition` reads the board and records it. A second thread moves the new events into
    ``store`` and reports any trouble, so a slow picture never holds up the recording.

    Attributes:
        bench: The simulated bench behind the board; None for a real board.
        store_name: Its name in the store of calibrations.
        default_profile: The profile that it announces, or that was given with its address.
        stimulus: What the generator puts out; None while it is off.
        waiting_notes: Notes that were made between recordings. The next recording gets them.
    """

    complete = False

    def __init__(self, connection: Connection, log: Log) -> None:
        identity = connection.identity
        self.connection = connection
        self.log = log
        self.name = identity.label
        self.simulated = identity.simulated
        self.address = connection.board.address
        self.bench = connection.board.bench
        self.store_name = name_of(connection)
        self.origin = Origin(self.name, self.simulated)
        self.channels = identity.channels
        self.channel_names = tuple(map(str, range(self.channels)))
        self.profile = self.default_profile = connection.profile
        self.reference = identity.reference
        self.input_name = REFERENCE if self.reference else None
        self.stimulus: GeneratorSetting | None = None
        self.rate = 0.0
        self.waiting_notes: tuple[str, ...] = ()
        self._recorded_notes: list[str] = []
        self._generator: Generator | None = None
        self._generator_address = ""
        self._generator_stack = ExitStack()
        try:
            self._start()
        except BaseException:
            connection.close()
            raise

    @property
    def counters(self) -> Counters:
        return self._acquisition.counters

    @property
    def losses(self) -> Counters | None:
        """The counters, under the name that a `Playback` has for them too."""
        return self.counters

    @property
    def recording(self) -> RecordingStatus | None:
        """The recording under way, if there is one."""
        recorder = self._acquisition.recorder
        return RecordingStatus(recorder.path, recorder.size) if recorder else None

    @property
    def trouble(self) -> str | None:
        """Why nothing arrives just now; None if all is well."""
        return "stopped" if self._acquisition.error else self.counters.trouble

    def newest_time(self, context: float) -> float:
        return self.store.extent[1] - context

    def resume(self, position: float) -> None:
        """Do nothing, since a board can only go on from the present."""

    def has_ended(self) -> bool:
        return False

    def outline(self) -> tuple[Polyline, list[Mark]]:
        """Return the event rate over the history, and the gaps and notes in it."""
        rate, gaps = self.store.outline()
        return rate, [*map(Mark.of_gap, gaps), *self._note_marks]

    def use_profile(self, profile: Profile | None) -> None:
        """Reconstruct with another profile. A recording under way gets it as a note."""
        self.connection.identity.warn_if_foreign(profile)
        self.profile = profile
        if profile and self.recording:
            self._write_note(f"The profile was changed to:\n{profile.to_toml()}")

    @property
    def notes(self) -> list[str]:
        """The user's notes in the recording under way, or for the next."""
        return [*self._recorded_notes, *self.waiting_notes]

    def record(self, path: Path) -> None:
        """Start a recording, with the notes that have waited for it."""
        settings = {"generator": str(self.stimulus)} if self.stimulus else {}
        notes = list(self.waiting_notes)
        self._acquisition.record(path, profile=self.profile, settings=settings, notes=notes)
        self._recorded_notes = notes
        self.waiting_notes = ()
        self.log.add("info", f"Recording to {path}")

    def note(self, text: str) -> None:
        """Put the user's note into the recording under way, or keep it for the next."""
        if self.recording:
            self._write_note(text)
            self._recorded_notes.append(text)
        else:
            self.waiting_notes += (text,)

    def end_recording(self) -> None:
        recorder = self._acquisition.recorder
        self._acquisition.end_recording()
        self._recorded_notes = []
        if recorder and not self._acquisition.recording_error:
            self.log.add("info", f"Recorded {recorder.path} ({format_si(recorder.size, 'B', 3)})")

    def drive(self, address: str, stimulus: GeneratorSetting) -> None:
        """Switch a generator on, or change its output. If that fails it is switched off."""
        if self._generator is not None and self._generator_address != address:
            self.silence()
        try:
            if self._generator is None:
                opening = open_generator(address, self.connection.board)
                self._generator = self._generator_stack.enter_context(opening)
                self._generator_address = address
            stimulus.put_out(self._generator)
        except Exception:
            with self.log.catching():
                self.silence()
            raise
        self.stimulus = replace(stimulus, since=self.counters.now + _SETTLING_SECONDS)
        self._log_and_note(f"The generator puts out {stimulus}.")

    def silence(self) -> None:
        """Switch the generator off, and close its connection."""
        was_on = self.stimulus is not None
        self.stimulus = self._generator = None
        self._generator_stack.close()
        if was_on:
            self._log_and_note("The generator is off.")

    @contextmanager
    def lend(self) -> Iterator[Connection]:
        """Stop the board and the generator, and yield the connection for a routine to use.

        Afterwards the board is started again, with an empty history.
        """
        if self.recording:
            raise InputError("This restarts the board. End the recording first.")
        self.silence()
        self._stop()
        try:
            yield self.connection
        finally:
            self._start()

    def close(self) -> None:
        """End the recording with all that was still on its way, and switch the generator off."""
        with self.log.catching():
            self.silence()
        self._stop()
        self.connection.close()

    def _start(self) -> None:
        acquisition = Acquisition(self.connection.board)
        self._listener = acquisition.listen()
        acquisition.start()
        self._acquisition = acquisition
        self.store = History()
        self._recent_counters = deque([Counters()])
        self._note_marks: deque[Mark] = deque(maxlen=_MAX_NOTE_MARKS)
        self._reported_errors: set[object] = set()
        self._reported_trouble: str | None = None
        self._reported_gaps = 0
        self._next_loss_message = 0.0
        self._poller = Repeater("history", self.log, self._transfer, Pace(_POLL_SECONDS))

    def _stop(self) -> None:
        self._acquisition.stop()
        self._poller.stop()
        self._transfer()

    def _transfer(self) -> None:
        """Move the new events into the history, update the rate, and report any trouble."""
        counters = self.counters
        is_away = bool(counters.trouble)
        if block := self._listener.take():
            if self.connection.identity.segmented:
                block = with_averaged_reference(block)
                if not is_away:
                    block = self._without_trailing_pause(block)
            self.store.add(block, away=is_away)
        self._update_rate(counters)
        self._report(counters)

    def _update_rate(self, counters: Counters) -> None:
        recent = self._recent_counters
        if records := self.connection.board.records:  # an oscilloscope's rate is that within them
            self.rate = records.event_rate
        elif counters.now > recent[-1].now:
            recent.append(counters)
            while recent[1].now < counters.now - _RATE_SECONDS:
                recent.popleft()
            oldest = recent[0]
            self.rate = (counters.events - oldest.events) / (counters.now - oldest.now)

    def _without_trailing_pause(self, block: Block) -> Block:
        """End an oscilloscope's block at its last record, to keep that in view until the next."""
        ends = list(block.events[-1:].times)
        if block.reference:
            ends.append(block.reference.time[-1])
        return replace(block, now=max(ends, default=self.store.extent[1]))

    def _report(self, counters: Counters) -> None:
        """Log each new error, the board's going and coming back, and now and then its losses."""
        errors = {self._acquisition.error, self._acquisition.recording_error}
        for error in errors - self._reported_errors:
            self._reported_errors.add(error)
            if error:
                self.log.add_failure(error)
        if counters.trouble and not self._reported_trouble:
            self.log.add(
                "warning",
                f"The board is away ({counters.trouble}). Check its cable and power. "
                "The run and its recording go on when it is back.",
            )
        elif self._reported_trouble and not counters.trouble:
            self.log.add("relief", "The board is back.")
        self._reported_trouble = counters.trouble
        if counters.gaps > self._reported_gaps and time.monotonic() > self._next_loss_message:
            self._reported_gaps = counters.gaps
            self._next_loss_message = time.monotonic() + _LOSS_MESSAGE_INTERVAL
            so_far = f"By {counters.now:.1f} s: {counters.losses} ({counters.cause})."
            self.log.add("info", f"Events are missing. {so_far}")

    def _log_and_note(self, text: str) -> None:
        self.log.add("info", text)
        if self.recording:
            self._write_note(text)

    def _write_note(self, text: str) -> None:
        self._acquisition.note(text)
        self._note_marks.append(Mark(self.counters.now, self.counters.now, "note", text))
