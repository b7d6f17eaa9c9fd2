"""Turning blocks into chunks and back. Its header lets each chunk be read on its own.

The fields of `ChunkHeader`, `Extent`, `Note` and `Ending` are the keys of the stored JSON, so their
names belong to the file format.
"""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from enum import IntEnum
from typing import Any, Literal, get_args

import numpy as np

from firmware_interface.model import Events, Gap
from firmware_interface.sources import Block
from station.recording import packing

FORMAT = 1
MAKER = "tem-station"
MAX_TEXT = 10_000  # characters of a note or a reason
_MAX_CAUSE = 200  # characters of a gap's cause
_MAX_GAPS = 2048  # in a chunk

# The errors that reading can raise if a chunk passes its checksum but breaks the format.
MALFORMED = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
    struct.error,
)


Status = Literal["finished", "stopped", "failed"]


class Topic(IntEnum):
    """The MCAP channel ids. They are fixed, because the chunk that declares them can be damaged."""

    RUN = 1
    LEDGER = 2
    EVENTS = 3
    REFERENCE = 4


@dataclass(frozen=True)
class Ending:
    """How a run ended: its time was up, somebody stopped it, or the board failed."""

    status: Status = "finished"
    reason: str = ""


@dataclass(frozen=True)
class Note:
    """A remark, at the board's time in seconds."""

    time: float
    text: str


@dataclass(frozen=True)
class Loss:
    """A gap, at the board's time in seconds. ``lost`` is None where the count is not known."""

    time: float
    lost: int | None
    cause: str


@dataclass(frozen=True)
class Extent:
    """The number of events or of reference points, and the first and last time in seconds."""

    count: int
    first: float
    last: float

    def after(self, earlier: Extent | None) -> Extent:
        """Return the extent of ``earlier`` and this one together."""
        if earlier is None:
            return self
        return Extent(earlier.count + self.count, earlier.first, self.last)


@dataclass(frozen=True)
class ChunkHeader:
    """What one chunk holds: the message on the topic ``ledger``.

    Attributes:
        number: The chunk's number from 0, so that a missing one is noticed.
        start, stop: The span that the chunk covers, in seconds on the board's clock.
        before: The number of events in earlier chunks, kept or known to be lost. From it the next
            intact chunk tells exactly how many a damaged one held.
        channels: The extent of each channel that has events.
        reference, names: The reference's extent, if it has points here, and its signals' names.
        gaps: Pairs of a time and a gap.
        ending: How the run ended. Only the last chunk has it.
    """

    number: int
    start: float
    stop: float
    before: int
    channels: dict[int, Extent]
    reference: Extent | None
    names: tuple[str, ...]
    gaps: tuple[tuple[float, Gap], ...]
    notes: tuple[Note, ...]
    ending: Ending | None

    @property
    def count(self) -> int:
        """The number of events in the chunk."""
        return sum(extent.count for extent in self.channels.values())

    @property
    def next_before(self) -> int:
        """The next chunk's ``before``."""
        return self.before + self.count + sum(gap.lost or 0 for _, gap in self.gaps)

    @property
    def earliest(self) -> float:
        """The time of the chunk's first data. A reference that lags may begin before ``start``."""
        return min(self.start, self.reference.first if self.reference else math.inf)

    def to_bytes(self) -> bytes:
        gaps = [{"time": time, **asdict(gap)} for time, gap in self.gaps]
        return json.dumps(asdict(self) | {"gaps": gaps}, default=int).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> ChunkHeader:
        """Parse a header. Bytes that are no header raise one of `MALFORMED`."""
        keys = json.loads(data)
        ending = keys["ending"]
        header = cls(
            number=_parse_count(keys["number"]),
            start=_parse_time(keys["start"]),
            stop=_parse_time(keys["stop"]),
            before=_parse_count(keys["before"]),
            channels={
                int(number): _parse_extent(extent) for number, extent in keys["channels"].items()
            },
            reference=None if keys["reference"] is None else _parse_extent(keys["reference"]),
            names=tuple(map(str, keys["names"])),
            gaps=tuple((_parse_time(gap["time"]), _parse_gap(gap)) for gap in keys["gaps"]),
            notes=tuple(
                Note(_parse_time(note["time"]), str(note["text"])) for note in keys["notes"]
            ),
            ending=None if ending is None else Ending(ending["status"], str(ending["reason"])),
        )
        last_gap_index = max((gap.index for _, gap in header.gaps), default=0)
        if not last_gap_index <= header.count <= packing.MAX_ITEMS:
            raise ValueError(f"{header.count} events, or a gap beyond them")
        if header.ending and header.ending.status not in get_args(Status):
            raise ValueError("an unknown ending")
        return header


def _parse_count(value: Any) -> int:
    if not 0 <= value < 2**63:
        raise ValueError(f"a count of {value}")
    return int(value)


def _parse_time(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(f"a time of {value}")
    return float(value)


def _parse_extent(keys: Any) -> Extent:
    return Extent(
        _parse_count(keys["count"]), _parse_time(keys["first"]), _parse_time(keys["last"])
    )


def _parse_gap(keys: Any) -> Gap:
    lost = None if keys["lost"] is None else _parse_count(keys["lost"])
    return Gap(_parse_count(keys["index"]), lost, str(keys["cause"]))


@dataclass(frozen=True, eq=False)
class Chunk:
    """A header, and the packed ``messages`` that it describes, by their `Topic`."""

    header: ChunkHeader
    messages: Mapping[int, bytes | memoryview]

    @classmethod
    def pack(
        cls,
        block: Block,
        previous: ChunkHeader | None,
        start: float,
        notes: Sequence[Note] = (),
        ending: Ending | None = None,
    ) -> Chunk:
        """Pack a block as the chunk after ``previous``. A first chunk begins at ``start``."""
        events, reference = block.events, block.reference
        messages: dict[int, bytes] = {}
        if len(events):
            messages[Topic.EVENTS] = packing.pack_events(events)
        extent = None
        if reference:
            messages[Topic.REFERENCE] = packing.pack_reference(reference)
            extent = Extent(len(reference), float(reference.time[0]), float(reference.time[-1]))
        if previous:
            start = previous.stop
        stop = max(start, float(block.now))
        header = ChunkHeader(
            number=previous.number + 1 if previous else 0,
            start=start,
            stop=stop,
            before=previous.next_before if previous else 0,
            channels=_channel_extents(events),
            reference=extent,
            names=reference.names if reference else (),
            gaps=_timed_gaps(events, stop),
            notes=tuple(notes),
            ending=ending,
        )
        return cls(header, {Topic.LEDGER: header.to_bytes(), **messages})

    @classmethod
    def from_messages(cls, messages: Mapping[int, memoryview] | None) -> Chunk | None:
        """Return the chunk, or None if there are no messages or they hold no readable header."""
        if messages is None:
            return None
        try:
            return cls(ChunkHeader.from_bytes(bytes(messages[Topic.LEDGER])), messages)
        except MALFORMED:
            return None

    @property
    def unpacked_size(self) -> int:
        """About how many bytes the unpacked block takes."""
        # An event takes 10 bytes: its tick, polarity and channel. The rest grows about fourfold.
        packed = (len(self.messages.get(topic, b"")) for topic in (Topic.LEDGER, Topic.REFERENCE))
        return 10 * self.header.count + 4 * sum(packed)

    def unpack(self) -> Block:
        """Return the block. Data that differ from the header raise one of `MALFORMED`."""
        header = self.header
        events = Events.from_times([])
        reference = None
        if header.channels:
            events = packing.unpack_events(memoryview(self.messages[Topic.EVENTS]))
        if len(events) != header.count:
            raise ValueError(f"{len(events)} events where the header has {header.count}")
        if header.reference:
            data = memoryview(self.messages[Topic.REFERENCE])
            reference = packing.unpack_reference(data, header.names)
        gaps = tuple(gap for _, gap in header.gaps)
        return Block(replace(events, gaps=gaps), reference, header.stop)


def to_json(keys: Mapping[str, Any]) -> bytes:
    """Encode as JSON, with NumPy's values as plain ones, and paths, dates and the like as text."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    return json.dumps(keys, default=plain).encode()


def split_for_chunks(block: Block) -> Iterator[Block]:
    """Yield a block in pieces that each fit a chunk, by halving whatever it has too much of."""
    events, reference = block.events, block.reference
    if len(events.gaps) > _MAX_GAPS:
        gap_count = len(events.gaps) // 2
        cut = events.gaps[gap_count].index
        time = _time_of_event(events, cut) if cut < len(events) else block.now
    elif len(events) > packing.MAX_ITEMS:
        cut = len(events) // 2
        time = _time_of_event(events, cut)
        gap_count = sum(gap.index < cut for gap in events.gaps)
    elif reference and reference.value.size > packing.MAX_ITEMS:
        time = float(reference.time[len(reference) // 2])
        cut = int(np.searchsorted(events.times, time))
        gap_count = sum(gap.index < cut for gap in events.gaps)
    else:
        yield block
        return
    # The earlier half gets `cut` events, `gap_count` gaps, and the reference before `time`.
    rows = int(np.searchsorted(reference.time, time)) if reference else 0
    earlier = Block(events[:cut], reference[:rows] if reference else None, time)
    later = Block(events[cut:], reference[rows:] if reference else None, block.now)
    later_gaps = (replace(gap, index=gap.index - cut) for gap in events.gaps[gap_count:])
    yield from split_for_chunks(earlier.with_gaps(*events.gaps[:gap_count]))
    yield from split_for_chunks(later.with_gaps(*later_gaps))


def _time_of_event(events: Events, index: int) -> float:
    """Return one event's time in seconds, without converting all of the ticks."""
    return float(events[index : index + 1].times[0])


def _timed_gaps(events: Events, stop: float) -> tuple[tuple[float, Gap], ...]:
    """Pair each gap with the time of the event after it, or with ``stop`` if there is none."""
    if not events.gaps:
        return ()
    times = events.times
    pairs = []
    for gap in events.gaps:
        time = float(times[gap.index]) if gap.index < len(times) else stop
        pairs.append((time, replace(gap, cause=gap.cause[:_MAX_CAUSE])))
    return tuple(pairs)


def _channel_extents(events: Events) -> dict[int, Extent]:
    numbers = [0]
    if events.channel is not None:
        numbers = np.flatnonzero(np.bincount(events.channel)).tolist()
    extents = {}
    for number in numbers:
        channel = replace(events, gaps=()).of_channel(number)
        if count := len(channel):
            first = _time_of_event(channel, 0)
            extents[number] = Extent(count, first, _time_of_event(channel, count - 1))
    return extents
