"""The interface of a source, and the blocks that a source gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from firmware_interface.model import Events, Gap, Profile, Waveform
from firmware_interface.protocol import Identity
from firmware_interface.support.errors import InputError

if TYPE_CHECKING:
    from firmware_interface.instruments.generators import Generator
    from firmware_interface.simulator.bench import SimulatedBench


@dataclass(frozen=True)
class Block:
    """A stretch of a run: what a source delivered, or what a recording holds.

    Attributes:
        events: The events, with a gap wherever some were lost.
        reference: The reference channel's samples, or None if there are none.
        now: The board's time in seconds, up to which all events have been given or reported
            lost. While the board is away, the host's clock carries it on.

    Example:
        >>> from firmware_interface import Block, Events
        >>> block = Block(Events.from_ticks([10, 20, 30], 1e-3), None, now=0.04)
        >>> block.between(0.015, 1).events.ticks.tolist()
        [20, 30]
    """

    events: Events
    reference: Waveform | None
    now: float

    @classmethod
    def concatenate(cls, blocks: Iterable[Block]) -> Block:
        """Join one or more blocks that are in time order. The result has the last one's ``now``."""
        pieces = list(blocks)
        references = [piece.reference for piece in pieces if piece.reference is not None]
        if len(references) > 1:  # one alone is not copied, since it may be a deep record
            references = [Waveform.concatenate(references)]
        return cls(
            Events.concatenate(piece.events for piece in pieces),
            references[0] if references else None,
            pieces[-1].now,
        )

    def between(self, start: float, stop: float) -> Block:
        """Return the part from ``start`` up to ``stop`` seconds, with each gap that may reach in.

        An event at ``start`` is kept, and one at ``stop`` is left out.
        """
        events = self.events
        # Slicing first converts only two ticks to seconds. Most blocks need no cut.
        if len(events) and not start <= events[:1].times[0] <= events[-1:].times[0] < stop:
            first, last = np.searchsorted(events.times, [start, stop]).tolist()
            gaps = [gap for gap in events.gaps if first <= gap.index <= last]
            moved = tuple(replace(gap, index=gap.index - first) for gap in gaps)
            events = replace(events[first:last], gaps=moved)
        reference = self.reference.between(start, stop) if self.reference else None
        return Block(events, reference or None, min(self.now, stop))

    def with_gaps(self, *gaps: Gap) -> Block:
        """Return the same block with ``gaps``, which must be in order, in place of its own."""
        return replace(self, events=replace(self.events, gaps=gaps))

    @property
    def size(self) -> int:
        """The number of events, gaps and reference values, as a measure of the memory taken."""
        values = self.reference.value.size if self.reference else 0
        return len(self.events) + len(self.events.gaps) + values


EMPTY = Block(Events.from_times([]), None, 0.0)


def empty_block(identity: Identity, now: float) -> Block:
    """Return a block with no events, but with the tick and the columns of this board's events."""
    channel = np.zeros(0, np.uint8) if identity.channels > 1 else None
    events = Events(np.zeros(0, np.int64), identity.tick, np.zeros(0, np.int8), channel)
    return Block(events, None, now)


@dataclass(frozen=True)
class RecordsTaken:
    """The records that a segmented source has captured in its latest run.

    A source is *segmented* if it captures in pieces, as an oscilloscope does. Each is a *record*.

    Attributes:
        count: The number of records.
        seconds: The duration of the last record.
        sample_rate: That record's points a second.
        event_rate: That record's events a second.
        resolution: The tick, in seconds, of a timer that would place those events equally well.
    """

    count: int
    seconds: float
    sample_rate: float
    event_rate: float
    resolution: float


class Source(ABC):
    """A connected board, or anything else that gives events. One thread uses it at a time.

    For a source of your own, set ``identity``, write `start`, `read` and `stop`, and pass the
    class to `register_source`, which has an example. A ``with`` closes it.

    Args:
        address: As the user wrote it.
        profile: The profile that the user gave, or None. Most sources have no use for it.

    Attributes:
        identity: The timer's rate, the number of channels, and the reference if there is one.
        trouble: Why the board is out of reach just now, or None. The gap is reported later, when
            its size is known.
        bench: The simulated bench, if the board is simulated in this process.
        generator: The board's own stimulus, if it has one. It is the generator ``board``.
        records: For a ``segmented`` source that has run, the ``count`` of its records, and the
            last one's ``seconds``, ``sample_rate`` and ``event_rate``.

    Example:
        >>> import station
        >>> with station.connect("sim://asdm") as connection:
        ...     source = connection.board
        ...     source.start()
        ...     first, last = source.read(), source.stop()
        >>> last.now >= first.now
        True
    """

    identity: Identity
    trouble: str | None = None
    bench: SimulatedBench | None = None
    generator: Generator | None = None
    records: RecordsTaken | None = None
    _running = False

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        self.address = address

    @abstractmethod
    def start(self) -> None:
        """Begin a run, with the clock at zero. A source can run any number of times.

        Raises:
            DeviceError: The board did not start.
        """

    @abstractmethod
    def read(self, timeout: float = 0.1) -> Block:
        """Return the next block, which may be empty. Its ``now`` advances even without events.

        Args:
            timeout: The most seconds to wait if nothing has arrived.

        Raises:
            DeviceError: The run cannot go on. A fault that the run can outlive is a gap instead.
        """

    @abstractmethod
    def stop(self) -> Block:
        """End the run, and return all that was still on its way."""

    def close(self) -> None:  # noqa: B027 (a source may have nothing to let go of)
        """Release the board. Data that `stop` has not fetched is discarded."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_running(self, wanted: bool) -> None:
        if wanted and not self._running:
            raise InputError("The board is not running. Start it first.")
        if self._running and not wanted:
            raise InputError("The board is already running. Stop it first.")
