"""What every source provides, and the blocks that it gives."""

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
        """Join blocks that follow each other.

        Args:
            blocks: One or more, in time order.

        Returns:
            One block, with the last one's ``now``.

        Example:
            >>> from firmware_interface import Block, Events
            >>> blocks = [Block(Events.from_times([t]), None, t) for t in (1.0, 2.0)]
            >>> len(Block.concatenate(blocks).events)
            2
        """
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
        """Cut out a span of time.

        Args:
            start: Seconds; an event at this time is kept.
            stop: Seconds; an event at this time is left out.

        Returns:
            That part, with every gap that may reach into it.

        Example:
            >>> from firmware_interface import Block, Events
            >>> Block(Events.from_times([1.0, 2.0]), None, 3.0).between(0, 2).events.times.tolist()
            [1.0]
        """
        events = self.events
        if len(events) and not start <= events[:1].times[0] <= events[-1:].times[0] < stop:
            first, last = np.searchsorted(events.times, [start, stop]).tolist()
            gaps = [gap for gap in events.gaps if first <= gap.index <= last]
            moved = tuple(replace(gap, index=gap.index - first) for gap in gaps)
            events = replace(events[first:last], gaps=moved)
        reference = self.reference.between(start, stop) if self.reference else None
        return Block(events, reference or None, min(self.now, stop))

    def with_gaps(self, *gaps: Gap) -> Block:
        """Replace the gaps.

        Args:
            gaps: The new ones, in order.

        Returns:
            The same block with those gaps and no others.

        Example:
            >>> from firmware_interface import Block, Events, Gap
            >>> Block(Events.from_times([1.0]), None, 1.0).with_gaps(Gap(0, 5)).events.lost
            5
        """
        return replace(self, events=replace(self.events, gaps=gaps))

    @property
    def size(self) -> int:
        """How many events, gaps and reference values it holds: a measure of its memory."""
        values = self.reference.value.size if self.reference else 0
        return len(self.events) + len(self.events.gaps) + values


EMPTY = Block(Events.from_times([]), None, 0.0)


@dataclass(frozen=True)
class RecordsTaken:
    """What a ``segmented`` source has captured in its latest run.

    Attributes:
        count: How many records.
        seconds: The length of the last one.
        sample_rate: Its samples a second.
        event_rate: Its events a second.
        resolution: The tick, in seconds, of a timer that would place them as well as it did.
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
        profile: What the user says is on the board, or None. Most sources have no use for it.

    Attributes:
        identity: The timer's rate, the number of channels, and the reference if there is one.
        trouble: Why the board is away just now, or None. The gap follows when its size is known.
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
        """Fetch what has arrived.

        Args:
            timeout: The most seconds to wait if nothing has.

        Returns:
            The next block, which may be empty. Its ``now`` moves on also while no events come.

        Raises:
            DeviceError: The run cannot go on. A fault that it can outlive is a gap instead.
        """

    @abstractmethod
    def stop(self) -> Block:
        """End the run.

        Returns:
            All that was still on its way.
        """

    def close(self) -> None:  # noqa: B027 (a source may have nothing to let go of)
        """Let go of the board. What `stop` has not fetched is discarded."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_running(self, wanted: bool) -> None:
        if self._running != wanted:
            state = "not running. Start" if wanted else "already running. Stop"
            raise InputError(f"The board is {state} it first.")
