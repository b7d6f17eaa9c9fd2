"""Reading packed numbers without trusting the counts that a header claims."""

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
from station.files.contents import MAX_UNPACKED_BYTES, require_within

_NO_DAMAGE = (StationError, Warning, MemoryError, ImportError, NameError)


class BoundedReader(io.BufferedReader):
    """Takes no more memory for a read than the file has bytes, whatever length is asked for."""

    def __init__(self, path: Path) -> None:
        self._size = path.stat().st_size
        super().__init__(io.FileIO(path))

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, self._size))


def bytes_of(path: Path, aligned: int = 0) -> memoryview:
    """A whole file, placed so that floats can be used where they lie from byte ``aligned`` on."""
    require_within(size := path.stat().st_size, MAX_UNPACKED_BYTES, "bytes")
    # NumPy gets a large block faster than Python does. Some processors copy slowly into the
    # first few bytes of a page.
    skipped = 1024 + -aligned % 8
    data = np.empty(skipped + size, np.uint8)[skipped:].data
    with path.open("rb") as file:
        return data[: file.readinto(data)]


def damaged(sign: str) -> InputError:
    return InputError(f"{sign}, so it is cut short or damaged. Copy or save it again.")


@contextmanager
def library_errors(what: str, libraries: Collection[str]) -> Iterator[None]:
    """Turn what the packages ``libraries`` raise for a bad file into a refusal. All else passes."""
    try:
        yield
    except BaseException as error:
        if not _shows_damage(error, libraries):
            raise
        cause = ascii(" ".join(str(error).split()))[1:-1][:80] or type(error).__name__
        raise damaged(f"It starts like {what} but cannot be read ({cause})") from error


def _shows_damage(error: BaseException, libraries: Collection[str]) -> bool:
    """Tell whether an error comes from the file's bytes, and not from the machine or our code.

    A parser that meets nonsense may raise nearly anything, so what is no damage is listed.
    """
    if type(error).__name__ == "PanicException":  # Rust's, which is no Exception
        return True
    if not isinstance(error, Exception) or isinstance(error, _NO_DAMAGE):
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


def text_of(data: bytes | memoryview) -> str:
    """A name in a field of fixed length."""
    return bytes(data[:200]).partition(b"\0")[0].decode(errors="replace").strip()


class Cursor:
    """A place in bytes whose byte order is ``order``, "<" or ">"."""

    def __init__(self, data: bytes | memoryview, order: str = "<") -> None:
        self.order = order
        self._data = memoryview(data)

    def __len__(self) -> int:
        return len(self._data)

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self._data):
            raise damaged(f"It claims {size:,} more bytes where it has {len(self._data):,}")
        taken, self._data = self._data[:size], self._data[size:]
        return taken

    def take_last(self, size: int) -> "Cursor":
        last = self.at(len(self) - size)
        self._data = self._data[: len(self) - size]
        return last

    def peek(self, size: int) -> memoryview:
        """The next bytes, or as many as there are."""
        return self._data[:size]

    def at(self, offset: int) -> "Cursor":
        """Another cursor, so many bytes on."""
        cursor = Cursor(self._data, self.order)
        cursor.take(offset)
        return cursor

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(self.order + layout, self.take(struct.calcsize(self.order + layout)))

    def array(self, kind: str, count: int) -> NDArray[Any]:
        dtype = np.dtype(self.order + kind)
        return np.frombuffer(self.take(count * dtype.itemsize), dtype)
