"""Reading packed numbers without trusting the counts that a header claims."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError
from station.files.contents import MAX_UNPACKED_BYTES, require_within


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
def library_errors(what: str) -> Iterator[None]:
    """Turn whatever a library raises for a bad file into a refusal."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        cause = ascii(" ".join(str(error).split()))[1:-1][:80] or type(error).__name__
        raise damaged(f"It starts like {what} but cannot be read ({cause})") from error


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
