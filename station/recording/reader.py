"""Reading a recording: whole, in blocks or by time, and whatever is left of a damaged one."""

from __future__ import annotations

import json
import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from firmware_interface.model import Gap, Profile
from firmware_interface.model.events import Past
from firmware_interface.protocol import Identity
from firmware_interface.sources import EMPTY, Block
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from station.recording import container
from station.recording.chunks import (
    FORMAT,
    MAKER,
    MALFORMED,
    Chunk,
    ChunkHeader,
    Ending,
    Extent,
    Loss,
    Note,
    Topic,
)

MAX_LOADED_BYTES = 2 << 30  # by `between`: about 200 million events
MAX_LISTED_BYTES = 128 << 20  # of headers with gaps or notes: about 1.5 million gaps

_DAMAGE = "the file is damaged"


@dataclass
class _Totals:
    """The sums over the headers of all intact chunks."""

    channels: dict[int, Extent] = field(default_factory=dict)
    reference: Extent | None = None
    gaps: list[Loss] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    damaged: bool = False

    def add(self, header: ChunkHeader, damage: Gap | None) -> None:
        """Add a chunk's header, and the gap that ``damage`` to the file left before it."""
        for number, extent in header.channels.items():
            self.channels[number] = extent.after(self.channels.get(number))
        if header.reference:
            self.reference = header.reference.after(self.reference)
        if damage:
            self.gaps.append(Loss(header.start, damage.lost, damage.cause))
        self.gaps += [Loss(time, gap.lost, gap.cause) for time, gap in header.gaps]
        self.notes += header.notes


class Recording:
    """A recording as it was when opened. It keeps no file open, and threads may share it.

    Opening reads only each chunk's head, so the attributes, `blocks` and `between` are quick for
    any length. `complete`, `problem`, `lost`, `gaps`, `counts`, `channels`, `reference_extent`
    and `notes` tell what is intact, so the first use of one reads and checks the whole file.

    Args:
        path: A file that ``station acquire`` or an `Acquisition` wrote, or is still writing.

    Attributes:
        identity: What the board said about itself.
        profile: The board's profile, if one was known.
        settings: What the program that recorded added, such as the board's address.
        started: The date and time, in UTC.
        start, stop: The span that was recorded, in seconds on the board's clock.
        ending: How the run ended; None if the recording was not closed.

    Raises:
        InputError: The file is missing, is no recording, or is of a later format.

    Example:
        >>> import station
        >>> with station.connect("sim://asdm") as board:
        ...     run = board.acquire(0.02, "run.mcap")
        >>> recording = station.Recording("run.mcap")
        >>> recording.duration, recording.complete, recording.lost
        (0.02, True, 0)
    """

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path)
        with self._open() as file:
            foreign = container.is_foreign(file, MAKER)
            self._chunk_ranges = [] if foreign else container.find_chunks(file)
            self._read_run_message(self._find_run_message(file))
            first = next(self._intact_chunks(file, self._chunk_ranges), None)
            last = next(self._intact_chunks(file, reversed(self._chunk_ranges)), None)
            self._has_footer = container.is_closed(file)
        if first is None or last is None:
            raise self._malformed("no header")
        self.start: float = first.header.start
        self.stop: float = max(last.header.stop, self.start)
        self.ending: Ending | None = last.header.ending

    @property
    def simulated(self) -> bool:
        """Whether the events come from no real circuit."""
        return self.identity.simulated

    @property
    def duration(self) -> float:
        """The seconds that were recorded, on the board's clock."""
        return self.stop - self.start

    @property
    def complete(self) -> bool:
        """Whether the run ended in order and the whole file is intact. It can still have gaps."""
        return self.problem is None

    @property
    def problem(self) -> str | None:
        """Why the recording is incomplete, in words, or None if it is complete."""
        if self.ending is None:
            return f"it was cut off at {self.stop:.6g} s (by a crash or a full disk), or still runs"
        if self.ending.status == "failed":
            return f"the run failed: {self.ending.reason}"
        if self._totals.damaged:
            return _DAMAGE
        return None if self._has_footer else "the end of the file is cut or damaged"

    @property
    def gaps(self) -> tuple[Loss, ...]:
        """The board's gaps, and one for each damaged stretch of the file that held data."""
        return tuple(self._totals.gaps)

    @property
    def lost(self) -> int:
        """How many events were lost, as far as known."""
        return sum(gap.lost or 0 for gap in self._totals.gaps)

    @property
    def channels(self) -> dict[int, Extent]:
        """Count, first and last time for each channel that has events."""
        return dict(sorted(self._totals.channels.items()))

    @property
    def counts(self) -> dict[int, int]:
        """The number of events of each of the board's channels, silent ones too."""
        counts = {number: extent.count for number, extent in self.channels.items()}
        return dict.fromkeys(range(self.identity.channels), 0) | counts

    @property
    def reference_extent(self) -> Extent | None:
        """The count, first and last time of the reference's samples; None if it has none."""
        return self._totals.reference

    @property
    def notes(self) -> tuple[Note, ...]:
        """The remarks, each with its ``time`` and ``text``."""
        return tuple(self._totals.notes)

    def headers(self, most: int | None = None) -> Iterator[ChunkHeader]:
        """Yield the chunks' headers. This is quick, since no checksum is tested.

        Args:
            most: About how many to read, spread evenly; all if left out.

        Yields:
            The headers that can be read, each with its ``start``, ``stop``, ``count``, ``gaps``
            and ``notes``.
        """
        step = len(self._chunk_ranges) // most + 1 if most else 1
        with self._open() as file:
            # Counting from the end keeps the last chunk among those that are read.
            ranges = self._chunk_ranges[::-step][::-1]
            for data in container.peek_messages(file, ranges, Topic.LEDGER):
                with suppress(*MALFORMED):
                    yield ChunkHeader.from_bytes(data)

    def blocks(self, start: float = -math.inf, stop: float = math.inf) -> Iterator[Block]:
        """Read a span piece by piece, in constant memory.

        Args:
            start: Seconds on the board's clock; by default the beginning.
            stop: Seconds up to which to read; by default the end.

        Yields:
            Blocks in time order. A block's ``now`` tells how far the reading has come. A damaged
            stretch of the file is a gap.

        Raises:
            InputError: The span runs backward, or the file breaks the format.

        Example:
            >>> import station
            >>> with station.connect("sim://asdm") as board:
            ...     run = board.acquire(0.02, "run.mcap")
            >>> blocks = station.Recording("run.mcap").blocks()
            >>> sum(len(block.events) for block in blocks) == len(run.events)
            True
        """
        if not start <= stop:
            raise InputError(f"The span from {start:g} to {stop:g} s runs backward. Swap its ends.")
        with self._open() as file:
            for chunk, damage in self._chunks_with_damage(file, self._first_chunk_for(file, start)):
                try:
                    block = chunk.unpack()
                except MALFORMED as error:
                    raise self._malformed(error) from error
                if damage:
                    block = block.with_gaps(damage, *block.events.gaps)
                elif chunk.header.start >= stop:  # it is read only for its lagging reference
                    block = block.with_gaps()
                block = block.between(start, stop)
                if start > self.start:  # earlier chunks were not read, so the level is unknown
                    block = replace(block, events=replace(block.events, past=Past(known=False)))
                if block.size and chunk.header.stop >= start:
                    yield block
                if chunk.header.earliest >= stop:
                    return

    def between(self, start: float = -math.inf, stop: float = math.inf) -> Block:
        """Read a span at once.

        Args:
            start: Seconds on the board's clock; by default the beginning.
            stop: Seconds up to which to read; by default the end.

        Returns:
            One block, with ``events`` and ``reference``.

        Raises:
            InputError: The span runs backward, or would take over 2 GB of memory.

        Example:
            >>> import station
            >>> with station.connect("sim://asdm") as board:
            ...     run = board.acquire(0.02, "run.mcap")
            >>> block = station.Recording("run.mcap").between(0.01, 0.02)
            >>> bool(block.events.times[0] >= 0.01)
            True
        """
        with self._open() as file:
            size = 0  # bytes, added up before any loading so that a refusal takes no memory
            for chunk, _ in self._chunks_with_damage(file, self._first_chunk_for(file, start)):
                if chunk.header.earliest >= stop:
                    break
                size += chunk.unpacked_size
                if size > MAX_LOADED_BYTES:
                    raise InputError(
                        f"{self.path} would take over {MAX_LOADED_BYTES >> 30} GB of memory. "
                        "Read a shorter span, or go through it in blocks."
                    )
        whole = Block.concatenate([EMPTY, *self.blocks(start, stop)])
        return replace(whole, now=min(stop, self.stop))

    @cached_property
    def _totals(self) -> _Totals:
        totals = _Totals()
        intact_count = 0
        last_number = -1
        listed_bytes = 0
        with self._open() as file:
            for chunk, damage in self._chunks_with_damage(file, 0):
                if chunk.header.gaps or chunk.header.notes:
                    listed_bytes += len(chunk.messages[Topic.LEDGER])
                if listed_bytes > MAX_LISTED_BYTES:
                    raise InputError(
                        f"{self.path} has over {MAX_LISTED_BYTES >> 20} MB of gaps and notes, too "
                        "many to list. Go through it in blocks."
                    )
                totals.add(chunk.header, damage)
                intact_count += 1
                last_number = chunk.header.number
        # A chunk is missing if the numbers skip one, and damaged if only its head was found.
        totals.damaged = intact_count != last_number + 1 or intact_count != len(self._chunk_ranges)
        return totals

    def _open(self) -> BinaryIO:
        try:
            return self.path.open("rb")
        except OSError as error:
            raise InputError(
                f"Cannot read {self.path}: {error.strerror}. Check the name."
            ) from error

    def _find_run_message(self, file: BinaryIO) -> bytes:
        """Return the first intact copy of the message that describes the run."""
        for byte_range in self._chunk_ranges:
            messages = container.read_chunk(file, byte_range) or {}
            if Topic.RUN in messages:
                return bytes(messages[Topic.RUN])
        raise InputError(
            f"{self.path} is no tem-station recording, or nothing of it is intact. "
            "Name a file that 'station acquire' wrote."
        )

    def _read_run_message(self, run: bytes) -> None:
        """Set the attributes that the ``run`` message holds, unless its format is another."""
        try:
            keys = json.loads(run)
            stated_format = keys["format"]
            if stated_format == FORMAT:
                self.identity: Identity = Identity.from_dict(keys["identity"])
                self.profile = (
                    None if keys["profile"] is None else Profile.from_toml(keys["profile"])
                )
                self.settings: dict[str, Any] = dict(keys["settings"])
                self.started = datetime.fromisoformat(keys["started"])
                return
        except MALFORMED as error:
            raise self._malformed(error) from error
        raise InputError(
            f"{self.path} has recording format {stated_format!r:.20}, and this version reads "
            f"{FORMAT}. Upgrade tem-station."
        )

    def _malformed(self, cause: object) -> InputError:
        return InputError(
            f"{self.path} passes its checksums but breaks the format ({cause!s:.200}). "
            "Check the program that wrote it."
        )

    @staticmethod
    def _intact_chunks(file: BinaryIO, ranges: Iterable[container.ByteRange]) -> Iterator[Chunk]:
        for byte_range in ranges:
            if chunk := Chunk.from_messages(container.read_chunk(file, byte_range)):
                yield chunk

    def _first_chunk_for(self, file: BinaryIO, time: float) -> int:
        """Return the index of a chunk from which reading reaches all data from ``time`` on.

        That is the last intact chunk that ends before ``time``, or else the first chunk. The times
        in the chunks' heads have no checksum, so the search reads the headers.
        """

        def stop_of(index: int) -> float:
            ranges = (
                self._chunk_ranges[later_index]
                for later_index in range(index, len(self._chunk_ranges))
            )
            chunk = next(self._intact_chunks(file, ranges), None)
            return chunk.header.stop if chunk else math.inf

        if time <= self.start:
            return 0
        return max(bisect_left(range(len(self._chunk_ranges)), time, key=stop_of) - 1, 0)

    def _chunks_with_damage(self, file: BinaryIO, first: int) -> Iterator[tuple[Chunk, Gap | None]]:
        """Yield the intact chunks from the index ``first`` on, leaving out repeated ones.

        Each comes with the gap that damage to the file left before it, or with None.
        """
        previous = None
        for chunk in self._intact_chunks(file, self._chunk_ranges[first:]):
            header = chunk.header
            if previous and header.number <= previous.number:
                continue
            if previous:
                missing = header.before - previous.next_before
            elif first == 0:
                missing = header.before
            else:  # the earlier chunks were skipped on purpose
                missing = 0
            if missing > 0:
                yield chunk, Gap(0, missing, _DAMAGE)
            elif previous and header.start > previous.stop:
                yield chunk, Gap(0, None, _DAMAGE)
            else:
                yield chunk, None
            previous = header
