"""A serial port that notices when bytes may have gone missing, since text carries no count."""

import ctypes
import math
import os
import sys
import time
from contextlib import suppress

from firmware_interface.transports.serial import SerialTransport

# Inserted where another program took bytes. It makes the lines on both sides read as damaged.
_DAMAGE_MARK = b"\xff\n\xff"
_STALL = 0.1  # s without a fetch, after which the system's buffer may have filled
_LONG_STALL = 2.0  # s without a fetch, after which a loss is suspected however few bytes wait
_SMALLEST_BUFFER = 1000  # bytes that any system keeps for a port
_DOUBT_DURATION = 1.0  # s until all that had piled up has been read
_NOTICE_DELAY = 0.01  # s allowed for the notice of another program's read to arrive
_IN_ACCESS = 1  # inotify's flag for "the file was read"


class TextPort(SerialTransport):
    """A serial port that watches for the two ways in which it can lose bytes.

    The system's buffer may overflow while this process stands still, which sets ``doubtful_until``.
    Another program may read the same port, and the place where it did reads as a damaged line.

    Attributes:
        doubtful_until: The time on `clock` before which lines may be missing from what is read.
        is_shared: Whether another program has taken any bytes.
    """

    doubtful_until = 0.0
    is_shared = False

    def wall_clock(self) -> float:
        """Return seconds on a clock that, unlike `clock`, also runs while the computer sleeps."""
        return time.time()

    def _connect(self) -> None:
        super()._connect()
        self._read_watch = _ReadWatch(self._name)
        self._fetched_at = self.wall_clock()
        self._stall_ended_at = -math.inf
        self._bytes_since_stall = 0

    def _disconnect(self) -> None:
        self._read_watch.close()
        super()._disconnect()

    def _fetch(self) -> bytes:
        was_taken = self._read_watch.saw_a_read()
        try:
            data = super()._fetch()
        except OSError:
            # pyserial also reports an unplug if another program takes the bytes it was to read.
            self.wait(_NOTICE_DELAY)
            if not self._read_watch.saw_a_read():
                raise
            data = b""
            was_taken = True
        if data:
            # Clear the notice of this read. Another program's read may be cleared with it.
            self._read_watch.saw_a_read()
        if self._may_have_overflowed(len(data)) or was_taken:
            self.doubtful_until = self.clock() + _DOUBT_DURATION
        if was_taken:
            self.is_shared = True
            return _DAMAGE_MARK + data
        return data

    def _may_have_overflowed(self, byte_count: int) -> bool:
        """Note a fetch of ``byte_count`` bytes, and return whether a stall may have lost some."""
        now = self.clock()
        previous_fetch = self._fetched_at
        self._fetched_at = self.wall_clock()
        stall = self._fetched_at - previous_fetch
        if stall > _STALL:
            self._stall_ended_at = now
            self._bytes_since_stall = 0
        self._bytes_since_stall += byte_count
        is_just_after_stall = now < self._stall_ended_at + _STALL
        may_have_filled = is_just_after_stall and self._bytes_since_stall >= _SMALLEST_BUFFER
        return may_have_filled or stall > _LONG_STALL


class _ReadWatch:
    """A watch for reads from a device by any program, through Linux's inotify.

    It sees nothing on other systems. Windows needs none, since only one program can open a port.
    """

    def __init__(self, path: str) -> None:
        self._descriptor = -1
        if sys.platform == "linux":
            library = ctypes.CDLL(None)
            self._descriptor = library.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
            library.inotify_add_watch(self._descriptor, os.fsencode(path), _IN_ACCESS)

    def saw_a_read(self) -> bool:
        """Return whether the device has been read since the last call."""
        with suppress(OSError):
            if self._descriptor >= 0:
                mask = os.read(self._descriptor, 4096)[4:8]  # of the first inotify_event

                return bool(int.from_bytes(mask, sys.byteorder) & _IN_ACCESS)
        return False

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
