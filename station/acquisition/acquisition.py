"""The background thread that carries a board's blocks to the recorder and the listeners."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from firmware_interface.instruments.shutdown import on_stop_signal
from firmware_interface.model import Gap, Profile, require_positive
from firmware_interface.protocol import Cause
from firmware_interface.sources import EMPTY, Block, Source
from firmware_interface.support.errors import InputError, StationError
from firmware_interface.support.progress import Progress, quietly
from firmware_interface.support.storage import StrPath
from station.acquisition.listener import Listener
from station.recording import Ending, Recorder
from station.recording.writer import ending_for

_POLL = 0.05  # s


@dataclass(frozen=True)
class Counters:
    """The totals of a run so far.

    Attributes:
        now: The board's time in seconds.
        events: The number of events delivered.
        lost: The number of events lost, as far as it is known.
        gaps: The number of gaps in which events were lost.
        uncounted: How many of those gaps are of unknown size.
        cause: The cause of the latest gap in which events were lost.
        trouble: Why the board is out of reach just now, or None.
        pauses: The number of gaps between an oscilloscope's records. They are no fault, and are
            not counted in ``gaps``.
    """

    now: float = 0.0
    events: int = 0
    lost: int = 0
    gaps: int = 0
    uncounted: int = 0
    cause: str | None = None
    trouble: str | None = None
    pauses: int = 0

    def after(self, block: Block, trouble: str | None) -> Counters:
        """Return the totals with ``block`` added. ``trouble`` is the board's present state."""
        gaps = [gap for gap in block.events.gaps if gap.cause != Cause.PAUSE]
        return Counters(
            now=max(self.now, block.now),
            events=self.events + len(block.events),
            lost=self.lost + block.events.lost,
            gaps=self.gaps + len(gaps),
            uncounted=self.uncounted + sum(gap.lost is None for gap in gaps),
            cause=gaps[-1].cause if gaps else self.cause,
            trouble=trouble,
            pauses=self.pauses + len(block.events.gaps) - len(gaps),
        )

    @property
    def losses(self) -> str:
        """The losses in words, such as ``12 lost in 2 gaps``."""
        if not self.gaps:
            return "none lost within records" if self.pauses else "none lost"
        count = f"{self.lost:,}"
        if self.uncounted:
            count = f"at least {count}" if self.lost else "an unknown number"
        return f"{count} lost in {self.gaps:,} {'gaps' if self.gaps > 1 else 'gap'}"


class Acquisition:
    """One run of a board, of any length, on a thread of its own. A ``with`` starts and stops it.

    Any thread may read the attributes and call the methods. Nothing else may use the board
    meanwhile. The end of the ``with`` raises ``error`` or ``recording_error``, if there is one.

    Args:
        board: A connection's ``board``.
        profile: The profile to record; by default the one that the board announces.
        seconds: The duration, on the board's clock, after which the run ends by itself. Nothing
            later is passed on. Without it, the run goes on until `stop`.

    Attributes:
        counters: The totals so far: ``now``, ``events``, ``lost``, ``gaps`` and ``trouble``.
        recorder: The recording under way, or None.
        recording_error: Why the last recording broke off, as on a full disk. The run goes on.
        error: Why the run broke off.
        ending: How the run ended; None until then.

    Example:
        >>> import station
        >>> with station.connect("sim://asdm") as board:
        ...     acquisition = station.Acquisition(board.board, seconds=0.02)
        ...     acquisition.run()
        >>> acquisition.counters.now, acquisition.ending.status
        (0.02, 'finished')
    """

    def __init__(
        self, board: Source, *, profile: Profile | None = None, seconds: float | None = None
    ) -> None:
        self.board = board
        self.profile = profile or board.identity.profile
        self.counters = Counters()
        self.recorder: Recorder | None = None
        self.recording_error: Exception | None = None
        self.error: Exception | None = None
        self.ending: Ending | None = None
        self._seconds = math.inf if seconds is None else require_positive("duration", seconds)
        self._listeners: list[Listener] = []
        self._lock = threading.RLock()
        self._requested_ending: Ending | None = None
        self._past_the_end = False  # whether all events before ``seconds`` have been passed on
        self._thread = threading.Thread(target=self._keep_reading, name="acquisition", daemon=True)

    @property
    def running(self) -> bool:
        """Whether the run has started and not yet ended."""
        return self._thread.is_alive()

    def listen(self, capacity: float = 1 << 20) -> Listener:
        """Follow the blocks from now on. A slow listener never holds up the recording.

        Args:
            capacity: How many events and reference values the listener holds. Older ones are
                dropped, and become a gap.

        Returns:
            A listener, whose ``take(timeout)`` gives what has arrived.

        Example:
            >>> import station
            >>> with station.connect("sim://asdm") as board:
            ...     acquisition = station.Acquisition(board.board, seconds=0.02)
            ...     listener = acquisition.listen()
            ...     acquisition.run()
            >>> len(listener.take().events) == acquisition.counters.events
            True
        """
        listener = Listener(capacity)
        with self._lock:
            self._listeners.append(listener)
            if self.ending:
                listener.end()
        return listener

    def record(
        self,
        path: StrPath,
        *,
        profile: Profile | None = None,
        settings: Mapping[str, Any] | None = None,
        notes: Iterable[str] = (),
    ) -> Recorder:
        """Record from now on, or from the beginning if called before `start`.

        Args:
            path: A new file.
            profile: The profile to keep in it; by default the acquisition's.
            settings: Values of your own to keep in it.
            notes: Remarks to keep at its beginning.

        Returns:
            The recorder, with its ``path`` and its ``size`` in bytes.

        Raises:
            InputError: The file exists, another is being recorded, or the run has ended.
            StationError: The disk is full.

        Example:
            >>> import station
            >>> with station.connect("sim://asdm") as board:
            ...     acquisition = station.Acquisition(board.board, seconds=0.02)
            ...     recorder = acquisition.record("run.mcap")
            ...     acquisition.run()
            >>> station.Recording(recorder.path).complete
            True
        """
        run_settings: dict[str, Any] = {"address": self.board.address}
        if math.isfinite(self._seconds):
            run_settings["seconds"] = self._seconds
        with self._lock:
            if self.ending:
                raise InputError("The run has ended. Start another one to record.")
            if self.recorder:
                raise InputError(f"{self.recorder.path} is being recorded. End that first.")
            self.recorder = Recorder(
                path,
                self.board.identity,
                profile=profile or self.profile,
                settings={**run_settings, **(settings or {})},
                notes=notes,
                start=self.counters.now,
            )
            self.recording_error = None
            return self.recorder

    def note(self, text: str) -> None:
        """Add a remark of up to 10,000 characters to the recording, at the board's present time.

        Raises:
            InputError: Nothing is being recorded, or the text is too long.
        """
        if (recorder := self.recorder) is None:
            raise InputError("Nothing is being recorded. Start a recording to keep a note.")
        recorder.note(text)

    def end_recording(self, ending: Ending | None = None) -> None:
        """Close the recording, if there is one. The run goes on.

        A failure to close the file is kept in ``recording_error``, and not raised.

        Args:
            ending: How the file says that it ended; by default as finished.
        """
        with self._lock:
            recorder, self.recorder = self.recorder, None
        if recorder is None:
            return
        try:
            if (trouble := self.board.trouble) and not self.ending:
                # The board reports this gap when it is back, which is too late for this file.
                recorder.write(EMPTY.with_gaps(Gap(0, None, str(trouble))))
            recorder.close(ending)
        except Exception as error:
            self.recording_error = error

    def start(self) -> None:
        """Start the board. If that fails, a recording that was waiting for it is removed.

        Raises:
            InputError: This acquisition has been started before.
            DeviceError: The board did not start.
        """
        if self._thread.ident is not None:
            raise InputError("An acquisition runs once. Make another one.")
        try:
            self.board.start()
        except BaseException:
            if self.recorder:
                self.recorder.discard()
                self.recorder = None
            raise
        self._thread.start()

    def stop(self, ending: Ending | None = None) -> None:
        """Stop the board, pass on what was still on its way, and close the recording.

        This raises nothing. Look at ``error`` and ``recording_error`` afterwards.

        Args:
            ending: How the run is said to have ended; by default as stopped.
        """
        self._requested_ending = self._requested_ending or ending or Ending("stopped")
        if self._thread.ident is None:
            self.end_recording(self._requested_ending)
        else:
            self._thread.join()

    def run(self, progress: Progress = quietly) -> signal.Signals | None:
        """Start, and wait for the end. Ctrl-C or SIGTERM ends the run in order.

        Args:
            progress: Called with the fraction done and the activity. It may raise `Cancelled`.

        Returns:
            The signal that ended the run, or None.

        Raises:
            DeviceError: The board did not start, or another one took its place.
            StationError: The recording broke off, as on a full disk.
        """
        caught: list[signal.Signals] = []
        with on_stop_signal(caught.append), self:
            while self.running and not caught and not self.recording_error:
                counters = self.counters
                state = counters.trouble or f"{counters.events:,} events, {counters.losses}"
                progress(counters.now / self._seconds, f"{counters.now:.1f} s: {state}")
                self._thread.join(_POLL)
            if caught:
                self.stop(Ending("stopped", caught[0].name))
        return caught[0] if caught else None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.stop(ending_for(error) if error else None)
        if error is None and (failure := self.error or self.recording_error):
            raise failure

    def _keep_reading(self) -> None:
        """Read the board until the run ends, and then close the recording and the listeners."""
        try:
            while not self._requested_ending and self.counters.now < self._seconds:
                self._pass_on(self.board.read(_POLL))
            self._pass_on(self.board.stop())
            ending = self._ending_without_error()
        except Exception as error:
            self.error = error
            ending = ending_for(error)
            with suppress(Exception):  # the first error is the one to report
                self._pass_on(self.board.stop())
        with self._lock:
            self.ending = ending
        self.end_recording(ending)
        for listener in self._listeners:
            listener.end()

    def _ending_without_error(self) -> Ending:
        """Return how a run ended that raised no exception."""
        if self._past_the_end:
            return Ending()
        if self._requested_ending:
            return self._requested_ending
        return Ending("failed", f"the board did not come back ({self.counters.cause})")

    def _pass_on(self, block: Block) -> None:
        """Cut a block at the run's end, and give it to the recorder and the listeners."""
        trouble = self.board.trouble
        if self._past_the_end:
            # Only the reference can still lag behind; a loss from here on lies after the run.
            block = block.with_gaps()
        # While the board is away, the host's clock moves `now`, and events may yet come.
        if block.now >= self._seconds and not trouble:
            self._past_the_end = True
        block = block.between(-math.inf, self._seconds)
        with self._lock:
            if self.recorder:
                try:
                    self.recorder.write(block)
                except StationError as error:
                    self.recorder = None
                    self.recording_error = error
            self.counters = self.counters.after(block, trouble)
            for listener in self._listeners:
                listener.put(block)
