"""Writing a recording.

The caller's `Recorder.write` only queues a block. A thread packs the queue into chunks and syncs
the file, so a slow disk does not delay the reading of the board.
"""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from mcap.writer import Writer

from firmware_interface.model import Profile
from firmware_interface.protocol import Identity
from firmware_interface.sources import EMPTY, Block
from firmware_interface.support.errors import Cancelled, InputError, StationError
from firmware_interface.support.replacing import NEXT_STEP
from firmware_interface.support.storage import MAX_SETTINGS_BYTES, StrPath, set_aside
from station import __version__
from station.recording.chunks import (
    FORMAT,
    MAKER,
    MAX_TEXT,
    Chunk,
    ChunkHeader,
    Ending,
    Note,
    Topic,
    split_for_chunks,
    to_json,
)
from station.recording.container import MAX_CHUNK_BYTES
from station.recording.packing import MAX_ITEMS
from station.recording.schemas import register

# Seconds between syncs. With the link's delay and the disk's, an event is safe within a second.
_SYNC_SECONDS = 0.4
_MAX_WAITING = 16 * MAX_ITEMS  # queued events and values, beyond which `write` waits for the disk
_NOTES_PER_CHUNK = 32


def require_new(path: StrPath) -> None:
    """Refuse a name that a recording cannot take, before any hardware is touched."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name a file to write, such as run.mcap.")
    if os.path.lexists(target):
        raise InputError(f"{target} exists, and a recording overwrites nothing. Use another name.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Create it first.")


@contextmanager
def new_recording(path: StrPath, force: bool) -> Iterator[Path]:
    """Yield a free name for a command's recording. Only ``force`` lets it replace a file.

    That holds for an earlier recording too, since a measurement cannot be worked out again.
    """
    target = Path(path)
    if target.is_file() and not force:
        raise InputError(f"{target} exists, and a recording overwrites nothing. {NEXT_STEP}")
    if target.is_symlink() and target.is_file():
        target = target.resolve()
    with set_aside(target):
        require_new(target)
        yield target


def ending_for(error: BaseException | None) -> Ending:
    """Return the ending for a run whose ``with`` block is left by ``error``, or by no error."""
    if error is None:
        return Ending()
    if isinstance(error, KeyboardInterrupt | SystemExit | Cancelled):
        return Ending("stopped", str(error) or "interrupted")
    return Ending("failed", str(error) or type(error).__name__)


class Recorder:
    """A new file to which blocks are written. It is synced more than twice a second.

    ``start`` is the board's time at which the recording begins. Any thread may call the methods.
    """

    def __init__(
        self,
        path: StrPath,
        identity: Identity,
        *,
        profile: Profile | None = None,
        settings: Mapping[str, Any] | None = None,
        notes: Iterable[str] = (),
        start: float = 0.0,
    ) -> None:
        self.path = Path(path)
        self.size = 0  # bytes on the disk
        self._start = self._now = float(start)
        self._run_description = _run_message(identity, profile, settings or {})
        self._epoch_ns = time.time_ns() - round(start * 1e9)  # the UTC time of the board's zero
        self._last_header: ChunkHeader | None = None
        self._changed = threading.Condition()
        self._blocks: list[Block] = []
        self._queued_size = 0  # the sum of `Block.size` over those blocks, plus one for each
        self._syncs_requested = 0  # calls of `sync` so far
        self._syncs_served = 0  # how many of them have been served
        self._notes = [Note(self._now, _require_short(text)) for text in notes]
        self._ending: Ending | None = None
        self._error: Exception | None = None
        self._create()
        self._thread = threading.Thread(target=self._keep_writing, name="recorder", daemon=True)
        self._thread.start()

    def write(self, block: Block) -> None:
        """Add a block. Raises `StationError` once the file cannot be written any more."""
        with self._changed:
            self._changed.wait_for(lambda: self._queued_size < _MAX_WAITING or self._error)
            self._require_open()
            self._blocks.append(block)
            self._queued_size += block.size + 1
            self._now = max(self._now, float(block.now))
            if self._queued_size >= MAX_ITEMS:
                self._changed.notify_all()

    def note(self, text: str) -> None:
        """Add a remark at the present time."""
        with self._changed:
            self._require_open()
            self._notes.append(Note(self._now, _require_short(text)))

    def sync(self) -> None:
        """Return once all that was written is on the disk."""
        with self._changed:
            self._require_open()
            self._syncs_requested += 1
            request_number = self._syncs_requested
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._syncs_served >= request_number or self._error)
            self._raise_failure()

    def close(self, ending: Ending | None = None) -> None:
        """Write what is left, and how the run ended."""
        ending = ending or Ending()
        with self._changed:
            self._ending = self._ending or Ending(ending.status, ending.reason[:MAX_TEXT])
            self._changed.notify_all()
        self._thread.join()
        self._raise_failure()

    def discard(self) -> None:
        """Close and remove the file, for a run that never started."""
        with suppress(StationError):
            self.close()
        self.path.unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close(ending_for(error))

    def _create(self) -> None:
        """Create the file, and write and sync a first chunk that describes the run."""
        require_new(self.path)
        try:
            self._file = self.path.open("xb")
        except OSError as error:
            raise InputError(
                f"Cannot create {self.path}: {error.strerror}. Check the name and the rights."
            ) from error
        try:
            # Chunks end only when flushed, so that each has its header.
            self._mcap = Writer(self._file, MAX_CHUNK_BYTES)
            self._mcap.start(f"{MAKER}/{FORMAT}", f"{MAKER} {__version__}")
            for topic in Topic:
                register(self._mcap, topic)
            self._add_chunk(EMPTY)
            self._sync()
        except OSError as error:
            with suppress(OSError):
                self._file.close()
            self.path.unlink()
            raise StationError(
                f"Cannot write {self.path}: {error.strerror}. Make room, or use another disk."
            ) from error
        _sync_folder(self.path.parent)

    def _require_open(self) -> None:
        self._raise_failure()
        if self._ending:
            raise InputError(f"The recording {self.path} is closed. Start another.")

    def _raise_failure(self) -> None:
        if isinstance(self._error, OSError):
            raise StationError(
                f"Cannot write {self.path} any more: {self._error.strerror}. It keeps what was "
                "recorded until then. Make room, or use another disk."
            ) from self._error
        if self._error:
            raise self._error

    def _keep_writing(self) -> None:
        try:
            with self._file:
                while not self._write_queue():
                    pass
        except Exception as error:
            with self._changed:
                self._error = error
                self._changed.notify_all()

    def _write_queue(self) -> bool:
        """Wait for a reason to write, and write the queue. Return whether the file is finished.

        The reasons are the close, a call of `sync`, a chunk's worth of data, and a sync being due.
        """
        with self._changed:
            self._changed.wait_for(
                lambda: (
                    self._ending
                    or self._syncs_requested > self._syncs_served
                    or self._queued_size >= MAX_ITEMS
                ),
                self._sync_due_at - time.monotonic(),
            )
            blocks, self._blocks = self._blocks, []
            notes, self._notes = self._notes, []
            self._queued_size = 0
            ending = self._ending
            request_number = self._syncs_requested
            self._changed.notify_all()
        is_sync_due = time.monotonic() >= self._sync_due_at
        self._add_chunks(blocks, notes)
        if ending:
            self._add_chunk(EMPTY, ending=ending)
            self._mcap.finish()  # type: ignore[no-untyped-call]
        if ending or is_sync_due or request_number > self._syncs_served:
            self._sync()
        with self._changed:
            self._syncs_served = request_number
            self._changed.notify_all()
        return ending is not None

    def _add_chunks(self, blocks: list[Block], notes: list[Note]) -> None:
        if blocks:
            for piece in split_for_chunks(Block.concatenate(blocks)):
                self._add_chunk(piece)
        for first in range(0, len(notes), _NOTES_PER_CHUNK):
            self._add_chunk(EMPTY, notes[first : first + _NOTES_PER_CHUNK])

    def _add_chunk(
        self, block: Block, notes: list[Note] | None = None, ending: Ending | None = None
    ) -> None:
        chunk = Chunk.pack(block, self._last_header, self._start, notes or (), ending)
        self._last_header = header = chunk.header
        messages = dict(chunk.messages)
        # The description is repeated ever more rarely, so that it outlives a damaged beginning.
        if ending or header.number.bit_count() <= 1:  # in chunks 0, 1, 2, 4, 8, ...
            messages = {Topic.RUN: self._run_description, **messages}
        stamp = max(self._epoch_ns + round(header.start * 1e9), 0)
        for topic, data in messages.items():
            self._mcap.add_message(topic, stamp, bytes(data), stamp, header.number % 2**32)
        self._mcap.flush()  # type: ignore[no-untyped-call]

    def _sync(self) -> None:
        self._sync_due_at = time.monotonic() + _SYNC_SECONDS
        self._file.flush()
        if self._file.tell() > self.size:
            os.fsync(self._file.fileno())
            self.size = self._file.tell()


def _require_short(note: str) -> str:
    if len(note) > MAX_TEXT:
        raise InputError(f"The note has {len(note):,} characters. Keep it to {MAX_TEXT:,}.")
    return note


def _run_message(identity: Identity, profile: Profile | None, settings: Mapping[str, Any]) -> bytes:
    message = to_json(
        {
            "format": FORMAT,
            "started": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "simulated": identity.simulated,
            "identity": identity.to_dict(),
            "profile": profile.to_toml() if profile else None,
            "settings": dict(settings),
        }
    )
    if len(message) > 2 * MAX_SETTINGS_BYTES:
        raise InputError("The settings and the profile take over 2 MB. Record fewer settings.")
    return message


def _sync_folder(folder: Path) -> None:
    """Make the new name survive a power cut. Windows and some file systems cannot do this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
