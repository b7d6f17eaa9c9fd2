"""Tools for reading binary files without trusting the counts that a header claims."""

import errno
import io
import struct
import traceback
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, StationError
from station.files.contents import MAX_UNPACKED_BYTES, require_at_most

MAX_PACKING_RATIO = 1100  # of unpacked to packed bytes; zlib, LZ4 and FastLZ do no better
# Errors that say nothing about a file's bytes, even if a library raises them.
_NOT_DAMAGE = (StationError, Warning, MemoryError, ImportError, NameError)


class BoundedReader(io.BufferedReader):
    """A file whose reads take no more memory than it has bytes, whatever length is asked for."""

    def __init__(self, path: Path) -> None:
        self._size = path.stat().st_size
        super().__init__(io.FileIO(path))

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, self._size))


def read_bytes(path: Path, aligned_at: int = 0) -> memoryview:
    """Read a whole file, so that its byte ``aligned_at`` lies at a multiple of 8 in memory.

    Floats that start there can then be used in place.
    """
    size = path.stat().st_size
    require_at_most(size, MAX_UNPACKED_BYTES, "bytes")
    # NumPy gets a large block faster than Python does. Some processors copy slowly into the
    # first few bytes of a page, so those are left out.
    padding = 1024 + -aligned_at % 8
    data = np.empty(padding + size, np.uint8)[padding:].data
    with path.open("rb") as file:
        return data[: file.readinto(data)]


def damaged(symptom: str) -> InputError:
    """Return the error for a damaged file. ``symptom`` is the start of its message."""
    return InputError(f"{symptom}, so it is cut short or damaged. Copy or save it again.")


@contextmanager
def library_errors(file_kind: str, libraries: Collection[str]) -> Iterator[None]:
    """Turn what the packages ``libraries`` raise for a bad file into an `InputError`.

    ``file_kind`` is for the message, as in "a ZIP archive". Any other error passes unchanged.
    """
    try:
        yield
    except BaseException as error:
        if not _shows_damage(error, libraries):
            raise
        cause = ascii(" ".join(str(error).split()))[1:-1][:80] or type(error).__name__
        raise damaged(f"It starts like {file_kind} but cannot be read ({cause})") from error


def _shows_damage(error: BaseException, libraries: Collection[str]) -> bool:
    """Tell whether an error comes from the file's bytes, and not from the machine or our code.

    A parser that meets nonsense may raise nearly anything. So any error from within one of the
    ``libraries`` counts, except the few kinds that cannot come from a file's bytes.
    """
    if type(error).__name__ == "PanicException":  # a panic in Rust, which is not an Exception
        return True
    if not isinstance(error, Exception) or isinstance(error, _NOT_DAMAGE):
        return False
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # EINVAL: a bad seek
        return False
    # A library written in Rust leaves no frame of its own, but has its own classes of error.
    frames = traceback.walk_tb(error.__traceback__)
    modules = [
        type(error).__module__,
        *(frame.f_globals.get("__name__", "") for frame, _ in frames),
    ]
    return any(module.partition(".")[0] in libraries for module in modules)


def decode_name(data: bytes | memoryview) -> str:
    """Return the text in a field of fixed length, up to its first zero byte."""
    return bytes(data[:200]).partition(b"\0")[0].decode(errors="replace").strip()


class Cursor:
    """Bytes that are read from the front. Reading past their end raises an `InputError`.

    ``order`` is their byte order, "<" or ">".
    """

    def __init__(self, data: bytes | memoryview, order: str = "<") -> None:
        self.order = order
        self._data = memoryview(data)

    def __len__(self) -> int:
        return len(self._data)

    def take(self, size: int) -> memoryview:
        """Return the next ``size`` bytes, and move past them."""
        if not 0 <= size <= len(self._data):
            raise damaged(f"It claims {size:,} more bytes where it has {len(self._data):,}")
        taken, self._data = self._data[:size], self._data[size:]
        return taken

    def take_rest(self) -> memoryview:
        return self.take(len(self))

    def take_last(self, size: int) -> "Cursor":
        """Cut the last ``size`` bytes off, and return a cursor on them."""
        last = self.at(len(self) - size)
        self._data = self._data[: len(self) - size]
        return last

    def peek(self, size: int) -> memoryview:
        """Return the next ``size`` bytes, or as many as there are, without moving."""
        return self._data[:size]

    def at(self, offset: int) -> "Cursor":
        """Return a new cursor that is ``offset`` bytes further on. This one does not move."""
        cursor = Cursor(self._data, self.order)
        cursor.take(offset)
        return cursor

    def unpack(self, layout: str) -> tuple[Any, ...]:
        """Take the fields of a `struct` layout, which is given without its byte order."""
        return struct.unpack(self.order + layout, self.take(struct.calcsize(self.order + layout)))

    def array(self, kind: str, count: int) -> NDArray[Any]:
        """Take ``count`` numbers of a NumPy type such as "f4", without copying them."""
        dtype = np.dtype(self.order + kind)
        return np.frombuffer(self.take(count * dtype.itemsize), dtype)
