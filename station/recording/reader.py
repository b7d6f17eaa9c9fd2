"""Reading a recording: whole, in blocks or by time, and whatever is left of a damaged one."""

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
from firmware_interface.model.past import Past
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
    channels: dict[int, Extent] = field(default_factory=dict)
    reference: Extent | None = None
    gaps: list[Loss] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    damaged: bool = False

    def add(self, header: ChunkHeader, damage: Gap | None) -> None:
        for number, extent in header.channels.items():
            self.channels[number] = extent.after(self.channels.get(number))
        if header.reference:
            self.reference = header.reference.after(self.reference)
        gaps = [(header.start, damage), *header.gaps] if damage else header.gaps
        self.gaps += [Loss(time, gap.lost, gap.cause) for time, gap in gaps]
        self.notes += header.notes


class Recording:
    """A recording as it was when opened. It keeps no file open, and threads may share it.

    Opening reads only each chunk's head, so the attributes, `blocks` and `between` are quick for
    any length. `complete`, `problem`, `lost`, `gaps`, `counts`, `channels`, `reference_extent`
    and `notes` tell what is intact, so the first use of one reads and checks the whole file.

    Args:
        path: A file that ``station acquire`` or an `Acquisition` wrote, or is still writing.

    Attributes:
        identity: The board.
        profile: Its profile, if one was known.
        settings: What the program that recorded added, such as the board's address.
        started: The date and time, in UTC.
        start, stop: The span of the board's time in seconds.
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
            self._spans = [] if foreign else container.find_chunks(file)
            self._describe(self._find_run(file))
            first = next(self._intact(file, self._spans), None)
            last = next(self._intact(file, reversed(self._spans)), None)
            self._closed = container.is_closed(file)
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
        """Seconds of the board's time."""
        return self.stop - self.start

    @property
    def complete(self) -> bool:
        """Whether the run ended in order and the whole file is intact. It can still have gaps."""
        return self.problem is None

    @property
    def problem(self) -> str | None:
        """Why the recording is incomplete, in words."""
        if self.ending is None:
            return f"it was cut off at {self.stop:.6g} s (by a crash or a full disk), or still runs"
        if self.ending.status == "failed":
            return f"the run failed: {self.ending.reason}"
        if self._totals.damaged:
            return _DAMAGE
        return None if self._closed else "the end of the file is cut or damaged"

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
        found = {number: extent.count for number, extent in self.channels.items()}
        return dict.fromkeys(range(self.identity.channels), 0) | found

    @property
    def reference_extent(self) -> Extent | None:
        """The count, first and last time of the reference's samples; None if it has none."""
        return self._totals.reference

    @property
    def notes(self) -> tuple[Note, ...]:
        """The remarks, each with its ``time`` and ``text``."""
        return tuple(self._totals.notes)

    def headers(self, most: int | None = None) -> Iterator[ChunkHeader]:
        """What each chunk says that it holds. This is quick, since no checksum is tested.

        Args:
            most: About how many to read, spread evenly; all if left out.

        Yields:
            The headers that can be read, each with its ``start``, ``stop``, ``count``, ``gaps``
            and ``notes``.
        """
        step = len(self._spans) // most + 1 if most else 1
        with self._open() as file:
            for data in container.peek_messages(file, self._spans[::-step][::-1], Topic.LEDGER):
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
            for chunk, damage in self._in_order(file, self._place_of(file, start)):
                try:
                    block = chunk.unpack()
                except MALFORMED as error:
                    raise self._malformed(error) from error
                if damage:
                    block = block.with_gaps(damage, *block.events.gaps)
                elif chunk.header.start >= stop:
                    block = block.with_gaps()
                block = block.between(start, stop)
                if start > self.start:  # the earlier chunks were not read, so a level is lost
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
            held = 0  # counted first, so that a refusal takes no memory
            for chunk, _ in self._in_order(file, self._place_of(file, start)):
                if chunk.header.earliest >= stop:
                    break
                held += chunk.memory
                if held > MAX_LOADED_BYTES:
                    raise InputError(
                        f"{self.path} would take over {MAX_LOADED_BYTES >> 30} GB of memory. "
                        "Read a shorter span, or go through it in blocks."
                    )
        whole = Block.concatenate([EMPTY, *self.blocks(start, stop)])
        return replace(whole, now=min(stop, self.stop))

    @cached_property
    def _totals(self) -> _Totals:
        totals, intact, number, listed = _Totals(), 0, -1, 0
        with self._open() as file:
            for chunk, damage in self._in_order(file, 0):
                if chunk.header.gaps or chunk.header.notes:
                    listed += len(chunk.messages[Topic.LEDGER])
                if listed > MAX_LISTED_BYTES:
                    raise InputError(
                        f"{self.path} has over {MAX_LISTED_BYTES >> 20} MB of gaps and notes, too "
                        "many to list. Go through it in blocks."
                    )
                totals.add(chunk.header, damage)
                intact, number = intact + 1, chunk.header.number
        totals.damaged = not intact == number + 1 == len(self._spans)
        return totals

    def _open(self) -> BinaryIO:
        try:
            return self.path.open("rb")
        except OSError as error:
            raise InputError(
                f"Cannot read {self.path}: {error.strerror}. Check the name."
            ) from error

    def _find_run(self, file: BinaryIO) -> bytes:
        for span in self._spans:
            messages = container.read_chunk(file, span) or {}
            if Topic.RUN in messages:
                return bytes(messages[Topic.RUN])
        raise InputError(
            f"{self.path} is no tem-station recording, or nothing of it is intact. "
            "Name a file that 'station acquire' wrote."
        )

    def _describe(self, run: bytes) -> None:
        try:
            keys = json.loads(run)
            found = keys["format"]
            if found == FORMAT:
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
            f"{self.path} has recording format {found!r:.20}, and this version reads {FORMAT}. "
            "Upgrade tem-station."
        )

    def _malformed(self, cause: object) -> InputError:
        return InputError(
            f"{self.path} passes its checksums but breaks the format ({cause!s:.200}). "
            "Check the program that wrote it."
        )

    @staticmethod
    def _intact(file: BinaryIO, spans: Iterable[container.Span]) -> Iterator[Chunk]:
        for span in spans:
            if chunk := Chunk.from_messages(container.read_chunk(file, span)):
                yield chunk

    def _place_of(self, file: BinaryIO, time: float) -> int:
        """An intact chunk that ends before ``time``, or the first one.

        The times in the chunks' heads have no checksum, so the search reads the headers.
        """

        def stop_of(place: int) -> float:
            later = (self._spans[own] for own in range(place, len(self._spans)))
            chunk = next(self._intact(file, later), None)
            return chunk.header.stop if chunk else math.inf

        if time <= self.start:
            return 0
        return max(bisect_left(range(len(self._spans)), time, key=stop_of) - 1, 0)

    def _in_order(self, file: BinaryIO, place: int) -> Iterator[tuple[Chunk, Gap | None]]:
        """The intact chunks from ``place`` on, each with the gap that damage left before it."""
        previous = None
        for chunk in self._intact(file, self._spans[place:]):
            header = chunk.header
            if previous and header.number <= previous.number:
                continue
            expected = previous.through if previous else header.before if place else 0
            missing = header.before - expected
            if missing > 0 or (previous and header.start > previous.stop):
                yield chunk, Gap(0, missing if missing > 0 else None, _DAMAGE)
            else:
                yield chunk, None
            previous = header
