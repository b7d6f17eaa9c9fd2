"""A connected board for scripts: ``with connect(address) as board: board.acquire(seconds=1)``."""

from __future__ import annotations

import math
import signal
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import psutil

from firmware_interface.model import Events, Profile, Waveform, format_si, require_positive
from firmware_interface.protocol import Identity
from firmware_interface.sources import EMPTY, Source, open_source
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import LateBar, Progress, long_job, quietly
from firmware_interface.support.storage import StrPath
from station.acquisition.acquisition import Acquisition

# The memory that a run takes at its end, when the blocks and their joined copy exist side by side.
_BYTES_PER_EVENT = 18
_BYTES_PER_VALUE = 34  # of the reference
_BYTES_PER_SECOND = 10_000  # for the block objects themselves
_YEAR = 3.2e7  # s; the memory for a longer run is checked in advance, even if it may be cancelled
_RATE_SECONDS = 0.5  # after which the event rate is known


@dataclass(frozen=True, eq=False)
class Run:
    """The data that a board delivered, on its own clock from zero up to ``seconds``.

    Attributes:
        events: The events, with a gap wherever some were lost.
        profile: The connection's profile, or None if none is known.
        reference: The board's samples of its input, or None if it has no such channel.
        identity: What the board says about itself.
        seconds: The duration on the board's clock.
    """

    events: Events
    profile: Profile | None
    reference: Waveform | None
    identity: Identity
    seconds: float

    @property
    def simulated(self) -> bool:
        """Whether the events come from no real circuit."""
        return self.identity.simulated


class Connection:
    """A board with its profile, as `connect` gives it. A ``with`` closes it.

    Attributes:
        board: The `Source`, for an `Acquisition` or a generator.
        identity: What the board says about itself: ``label``, ``channels``, ``timer_hz``.
        profile: The user's, or else the one that the board announces, or None.

    Example:
        >>> import station
        >>> with station.connect("sim://iaf") as board:
        ...     board.identity.label, board.profile.encoder.kind
        ('simulated iaf #0', 'iaf')
    """

    def __init__(self, board: Source, profile: Profile | None = None) -> None:
        self.board = board
        self.identity = board.identity
        self.profile = profile or board.identity.profile

    @long_job
    def acquire(
        self,
        seconds: float,
        output: StrPath | None = None,
        *,
        settings: Mapping[str, Any] | None = None,
        progress: Progress = quietly,
    ) -> Run:
        """Acquire into memory. It can be called any number of times, and losses give a warning.

        Ctrl-C and SIGTERM take their usual effect once the recording is drained and closed.
        An exception that cuts the run short has what was acquired as its attribute ``run``.

        Args:
            seconds: The duration on the board's clock. The run holds exactly that much.
            output: A new file in which to record the run as well.
            settings: Values of your own to keep in that recording, such as a temperature.
            progress: Called with the fraction done and the activity. It may raise `Cancelled`.

        Returns:
            The run, with ``events``, ``profile``, ``reference`` and ``simulated``.

        Raises:
            InputError: The duration is not above zero, the run would not fit in memory, or
                ``output`` exists.
            DeviceError: The board did not start, or another one took its place.
            StationError: The recording cannot be written.

        Example:
            >>> import station
            >>> with station.connect("sim://asdm") as board:
            ...     run = board.acquire(0.02, "run.mcap", settings={"oven_c": 40})
            >>> run.seconds, run.events.lost
            (0.02, 0)
        """
        seconds = require_positive("duration", seconds)
        # A caller that gives `progress` may mean to cancel a long run. Then the memory is checked
        # for what has been acquired so far, and not for the whole duration.
        unattended = progress is quietly or isinstance(progress, LateBar)
        checked_seconds = seconds if unattended or seconds > _YEAR else 0.0
        self._require_memory(checked_seconds, event_rate=0.0, value_rate=0.0)
        acquisition = Acquisition(self.board, profile=self.profile, seconds=seconds)
        listener = acquisition.listen(math.inf)
        if output is not None:
            acquisition.record(output, settings=settings)

        def check_memory_and_report(fraction: float, activity: str) -> None:
            if (counters := acquisition.counters).now > _RATE_SECONDS:
                records = self.board.records
                values = records.count * records.seconds * records.sample_rate if records else 0
                self._require_memory(
                    max(checked_seconds, counters.now),
                    event_rate=counters.events / counters.now,
                    value_rate=values / counters.now,
                )
            progress(fraction, activity)

        def collect_run() -> Run:
            block = listener.take() or EMPTY
            now = acquisition.counters.now
            events = replace(block.events, simulated=self.identity.simulated)
            reference = block.reference and block.reference.marked(events.simulated)
            return Run(events, self.profile, reference, self.identity, now)

        try:
            if caught := acquisition.run(check_memory_and_report):
                signal.raise_signal(caught)
        except BaseException as error:
            error.run = collect_run()  # type: ignore[attr-defined]
            raise
        if (counters := acquisition.counters).gaps:
            warn(f"Events are missing: {counters.losses} ({counters.cause}). See run.events.gaps.")
        return collect_run()

    def close(self) -> None:
        """Release the board. This may be called twice."""
        self.board.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_memory(self, seconds: float, event_rate: float, value_rate: float) -> None:
        """Raise `InputError` if a run of ``seconds`` would not fit in this computer's memory.

        ``value_rate`` is the reference's mean rate so far. It is used for a source whose identity
        states no rate, such as an oscilloscope.
        """
        size = seconds * (_BYTES_PER_SECOND + _BYTES_PER_EVENT * event_rate)
        if reference := self.identity.reference:
            if reference.period:
                value_rate = self.identity.timer_hz / reference.period
            size += _BYTES_PER_VALUE * seconds * value_rate * reference.signals
        if size > (memory := psutil.virtual_memory().total):
            raise InputError(
                f"A run of {seconds:g} s would take at least {format_si(size, 'B', 2)} of memory, "
                f"and this computer has {format_si(memory, 'B', 2)}. Acquire less, or record to "
                "disk with 'station acquire' or station.Acquisition."
            )


def connect(address: str, *, profile: Profile | StrPath | None = None) -> Connection:
    """Connect to a board.

    Args:
        address: A serial port (``COM3``), a VISA resource, ``text://PORT`` for a board that
            prints its stamps, ``scope://RESOURCE?events=CH2&input=CH1`` for an oscilloscope, or
            ``sim://asdm`` for the simulated one.
        profile: A profile or its file, in the place of the one that the board announces. One of
            another kind, or calibrated on another board, gives a warning.

    Returns:
        The connection. Call its ``acquire``, and close it with a ``with``.

    Raises:
        InputError: The address or the profile is not valid.
        DeviceError: No board answered. The message says what came instead.

    Example:
        >>> import station
        >>> with station.connect("sim://asdm") as board:
        ...     run = board.acquire(seconds=0.02)
        >>> len(run.events) > 500, run.simulated
        (True, True)
    """
    if profile is not None and not isinstance(profile, Profile):
        profile = Profile.load(profile)
    board = open_source(address, profile=profile)
    try:
        board.identity.warn_if_foreign(profile)
    except BaseException:  # warnings can be errors
        board.close()
        raise
    return Connection(board, profile)
