"""A board that is running: its recent past, its recording and its generator."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from firmware_interface.instruments.generators import Generator, open_generator
from firmware_interface.model import Profile, format_si
from firmware_interface.sources import Block
from firmware_interface.support.errors import InputError
from station.acquisition import Acquisition, Connection, Counters
from station.acquisition.records import with_averaged_reference
from station.calibrate import Origin
from station.calibrate.store import name_of
from station.live.curves import Polyline
from station.live.log import Log
from station.live.marks import Mark
from station.live.scene import REFERENCE
from station.live.stimulus import GeneratorSetting
from station.live.stores import History
from station.live.threads import Repeater

_POLL = 0.02  # s
_RATE_SECONDS = 1.0
_NOTES = 1000  # that the overview shows
_QUIET = 5.0  # s between two messages about losses
_SETTLING = 0.1  # s until a generator's change has reached the events that arrive


class LiveBoard:
    """A `ScopeSource`. One thread at a time may call the methods that change something.

    Attributes:
        owner: Its name in the store of calibrations.
        own_profile: The one that it announces, or that came with its address.
        stimulus: What the generator puts out; None while it is off.
        waiting_notes: Those that were made while it was not recorded. Its next recording gets them.
    """

    complete = False

    def __init__(self, connection: Connection, log: Log) -> None:
        self.connection, self.log = connection, log
        self.name, self.simulated = connection.identity.label, connection.identity.simulated
        self.address, self.bench = connection.board.address, connection.board.bench
        self.channels, self.profile = connection.identity.channels, connection.profile
        self.owner, self.own_profile = name_of(connection), connection.profile
        self.stimulus: GeneratorSetting | None = None
        self.reference = connection.identity.reference
        self.input_name = REFERENCE if self.reference else None
        self.rate = 0.0
        self.waiting_notes: tuple[str, ...] = ()
        self.origin = Origin(self.name, self.simulated)
        self.channel_names = tuple(map(str, range(self.channels)))
        self._recorded_notes: list[str] = []
        self._generator: tuple[str, Generator] | None = None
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
        return self.counters

    @property
    def recording(self) -> tuple[Path, int] | None:
        """The file that is being recorded and its bytes."""
        recorder = self._acquisition.recorder
        return (recorder.path, recorder.size) if recorder else None

    @property
    def trouble(self) -> str | None:
        """Why nothing arrives just now."""
        return "stopped" if self._acquisition.error else self.counters.trouble

    def head(self, context: float) -> float:
        return self.store.extent[1] - context

    def resume(self, position: float) -> None:
        """A board goes on from the present."""

    def ended(self) -> bool:
        return False

    def outline(self) -> tuple[Polyline, list[Mark]]:
        """The event rate over its recent past, and its gaps and notes."""
        rate, gaps = self.store.outline()
        return rate, [*map(Mark.of_gap, gaps), *self._notes]

    def use(self, profile: Profile | None) -> None:
        self.connection.identity.warn_if_foreign(profile)
        self.profile = profile
        if profile and self.recording:
            self._mark(f"The profile was changed to:\n{profile.to_toml()}")

    @property
    def notes(self) -> list[str]:
        """Those of the recording under way, or of the next."""
        return [*self._recorded_notes, *self.waiting_notes]

    def record(self, path: Path) -> None:
        settings = {"generator": str(self.stimulus)} if self.stimulus else {}
        notes = list(self.waiting_notes)
        self._acquisition.record(path, profile=self.profile, settings=settings, notes=notes)
        self._recorded_notes, self.waiting_notes = notes, ()
        self.log.add("info", f"Recording to {path}")

    def note(self, text: str) -> None:
        """Put the user's note into the recording under way, or keep it for the next."""
        if self.recording:
            self._mark(text)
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
        if self._generator and self._generator[0] != address:
            self.silence()
        try:
            if self._generator is None:
                opening = open_generator(address, self.connection.board)
                self._generator = address, self._generator_stack.enter_context(opening)
            stimulus.put_out(self._generator[1])
        except Exception:
            with self.log.catching():
                self.silence()
            raise
        self.stimulus = replace(stimulus, since=self.counters.now + _SETTLING)
        self._remark(f"The generator puts out {stimulus}.")

    def silence(self) -> None:
        """Switch the generator off, and let go of it."""
        was_on, self.stimulus, self._generator = self.stimulus, None, None
        self._generator_stack.close()
        if was_on:
            self._remark("The generator is off.")

    @contextmanager
    def lent(self) -> Iterator[Connection]:
        """Stop the board and the generator for a routine, and start the board again after it."""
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
        self._acquisition, self.store = acquisition, History()
        self._recent = deque([Counters()])
        self._notes: deque[Mark] = deque(maxlen=_NOTES)
        self._told: set[object] = set()
        self._away: str | None = None
        self._gaps_told, self._quiet_until = 0, 0.0
        self._feeder = Repeater("history", self.log, self._feed, _POLL)

    def _stop(self) -> None:
        self._acquisition.stop()
        self._feeder.stop()
        self._feed()

    def _feed(self) -> None:
        counters = self.counters
        if block := self._listener.take():
            if self.connection.identity.segmented:
                block = self._for_the_screen(block, bool(counters.trouble))
            self.store.add(block, away=bool(counters.trouble))
        if records := self.connection.board.records:
            self.rate = records.event_rate
        elif counters.now > self._recent[-1].now:
            self._recent.append(counters)
            while self._recent[1].now < counters.now - _RATE_SECONDS:
                self._recent.popleft()
            oldest = self._recent[0]
            self.rate = (counters.events - oldest.events) / (counters.now - oldest.now)
        self._report(counters)

    def _for_the_screen(self, block: Block, away: bool) -> Block:
        """Return an oscilloscope's block so that its last record stays in view until the next."""
        block = with_averaged_reference(block)
        ends = [*block.events[-1:].times, *(block.reference.time[-1:] if block.reference else ())]
        return block if away else replace(block, now=max(ends, default=self.store.extent[1]))

    def _report(self, counters: Counters) -> None:
        for error in {self._acquisition.error, self._acquisition.recording_error} - self._told:
            self._told.add(error)
            if error:
                self.log.add_failure(error)
        if counters.trouble and not self._away:
            self.log.add(
                "warning",
                f"The board is away ({counters.trouble}). Check its cable and power. "
                "The run and its recording go on when it is back.",
            )
        elif self._away and not counters.trouble:
            self.log.add("relief", "The board is back.")
        self._away = counters.trouble
        if counters.gaps > self._gaps_told and time.monotonic() > self._quiet_until:
            self._gaps_told, self._quiet_until = counters.gaps, time.monotonic() + _QUIET
            where = f"By {counters.now:.1f} s: {counters.losses} ({counters.cause})."
            self.log.add("info", f"Events are missing. {where}")

    def _remark(self, text: str) -> None:
        self.log.add("info", text)
        if self.recording:
            self._mark(text)

    def _mark(self, text: str) -> None:
        self._acquisition.note(text)
        self._notes.append(Mark(self.counters.now, self.counters.now, "note", text))
