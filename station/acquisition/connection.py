"""A connected board for scripts: ``with connect(address) as board: board.acquire(seconds=1)``."""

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

# In memory, where the blocks and the whole run exist side by side at the end.
_BYTES_AN_EVENT, _BYTES_A_SAMPLE = 18, 34
_BYTES_A_SECOND = 10_000  # of the blocks themselves
_YEAR = 3.2e7  # s
_RATE_SECONDS = 0.5  # after which the event rate is known


@dataclass(frozen=True, eq=False)
class Run:
    """What a board delivered, on its own clock from zero up to ``seconds``.

    Attributes:
        events: The events, with a gap wherever some were lost.
        profile: The connection's profile, or None if none is known.
        reference: The board's samples of its input, or None if it has no such channel.
        identity: What the board says about itself.
        seconds: The span of the board's time.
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
            seconds: The span of the board's time. The run holds exactly that.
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
        # A caller with a `progress` may mean to cancel a long run, so only what it holds counts.
        unattended = progress is quietly or isinstance(progress, LateBar)
        planned = seconds if unattended or seconds > _YEAR else 0.0
        self._require_memory(planned, 0.0, 0.0)
        acquisition = Acquisition(self.board, profile=self.profile, seconds=seconds)
        listener = acquisition.listen(math.inf)
        if output is not None:
            acquisition.record(output, settings=settings)

        def watch(fraction: float, activity: str) -> None:
            if (counters := acquisition.counters).now > _RATE_SECONDS:
                records = self.board.records
                samples = records.count * records.seconds * records.sample_rate if records else 0
                rates = counters.events / counters.now, samples / counters.now
                self._require_memory(max(planned, counters.now), *rates)
            progress(fraction, activity)

        def so_far() -> Run:
            block, now = listener.take() or EMPTY, acquisition.counters.now
            events = replace(block.events, simulated=self.identity.simulated)
            reference = block.reference and block.reference.marked(events.simulated)
            return Run(events, self.profile, reference, self.identity, now)

        try:
            if caught := acquisition.run(watch):
                signal.raise_signal(caught)
        except BaseException as error:
            vars(error)["run"] = so_far()
            raise
        if (counters := acquisition.counters).gaps:
            warn(f"Events are missing: {counters.losses} ({counters.cause}). See run.events.gaps.")
        return so_far()

    def close(self) -> None:
        """Let go of the board. It may be called twice."""
        self.board.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_memory(self, seconds: float, event_rate: float, sample_rate: float) -> None:
        """``sample_rate`` is the mean so far, of a source that states none ahead."""
        size = seconds * (_BYTES_A_SECOND + _BYTES_AN_EVENT * event_rate)
        if reference := self.identity.reference:
            if reference.period:
                sample_rate = self.identity.timer_hz / reference.period
            size += _BYTES_A_SAMPLE * seconds * sample_rate * reference.signals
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
