"""Frames, each of a sync word, a type, a length, a payload and a CRC-32, and how to find them."""

import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

from firmware_interface.support.errors import DeviceError

SYNC = b"\xa5\xc3"
MAX_FRAME = 1000  # bytes
MAX_BLOCK = 16_000  # bytes in one SCPI answer; with its header a block fits one read of PyVISA's
HEAD = struct.Struct("<2sBH")  # sync, type, length of the payload
CRC_BYTES = 4
MAX_PAYLOAD = MAX_FRAME - HEAD.size - CRC_BYTES

# How the payloads begin.
IDENTITY_HEAD = struct.Struct("<BBHH")  # version, run, offset, total
EVENTS_HEAD = struct.Struct("<BIIIBB")  # run, wraps, timer, count, overflows, misses
REFERENCE_HEAD = struct.Struct("<BII")  # run, wraps, timer


class ProtocolError(DeviceError):
    """A board sent a whole frame that the protocol does not allow."""


class FrameType(IntEnum):
    """The types of frame. The host sends those below 0x80, and the board the others."""

    IDENTIFY = 0x01
    START = 0x02
    STOP = 0x03
    STIMULUS = 0x04
    IDENTITY = 0x81
    EVENTS = 0x82
    REFERENCE = 0x83
    END = 0x84
    PLAYING = 0x85


class Frame(NamedTuple):
    """A frame whose checksum was right. ``skipped`` bytes of junk came just before it."""

    type: int
    payload: bytes
    skipped: int = 0

    def encode(self) -> bytes:
        """Return the frame's bytes on the wire."""
        body = HEAD.pack(SYNC, self.type, len(self.payload)) + self.payload
        return body + zlib.crc32(body[len(SYNC) :]).to_bytes(CRC_BYTES, "little")


def command(frame_type: FrameType, run: int = 0) -> bytes:
    """Return the bytes of an IDENTIFY, START or STOP frame. Only START uses ``run``."""
    return Frame(frame_type, bytes([run])).encode()


class FrameReader:
    """Cuts a stream of bytes into frames. It accepts any bytes, and holds less than a frame.

    Attributes:
        skipped: The number of bytes so far that belonged to no frame.
    """

    def __init__(self) -> None:
        self.skipped = 0
        self._skipped_at_last_frame = 0
        self._held = b""

    @property
    def held(self) -> int:
        """How many bytes wait for the rest of their frame."""
        return len(self._held)

    def feed(self, data: bytes) -> list[Frame]:
        """Return the frames that ``data`` completes."""
        data = self._held + data
        frames = []
        used = 0  # the end of the last good frame
        unfinished = None  # the start of the first frame after that which more bytes may complete
        start = data.find(SYNC)
        while start >= 0:
            end = _claimed_end(data, start)
            if end is not None and end > len(data):
                # The search goes on. This may be a frame that was cut off, and an idle board would
                # never send enough bytes to show that.
                if unfinished is None:
                    unfinished = start
            elif end is not None and _is_intact(data, start, end):
                self.skipped += start - used
                junk = self.skipped - self._skipped_at_last_frame
                payload = data[start + HEAD.size : end - CRC_BYTES]
                frames.append(Frame(data[start + len(SYNC)], payload, junk))
                self._skipped_at_last_frame = self.skipped
                used = end
                unfinished = None
            start = data.find(SYNC, max(start + 1, used))
        if unfinished is None:
            may_begin_sync = len(data) > used and data.endswith(SYNC[:1])
            unfinished = len(data) - 1 if may_begin_sync else len(data)
        self.skipped += unfinished - used
        self._held = data[unfinished:]
        return frames


def _claimed_end(data: bytes, start: int) -> int | None:
    """Return where the frame at ``start`` says that it ends, or None if that is too far.

    If its head is not all there yet, return the end of the head.
    """
    if len(data) < start + HEAD.size:
        return start + HEAD.size
    _, _, length = HEAD.unpack_from(data, start)
    return start + HEAD.size + length + CRC_BYTES if length <= MAX_PAYLOAD else None


def _is_intact(data: bytes, start: int, end: int) -> bool:
    stated = int.from_bytes(data[end - CRC_BYTES : end], "little")
    return zlib.crc32(data[start + len(SYNC) : end - CRC_BYTES]) == stated
