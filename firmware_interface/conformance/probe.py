"""A host that forgives nothing: unlike `Board` it repeats no command and reconnects no link."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress

from firmware_interface.protocol import Frame, FrameReader, FrameType, command
from firmware_interface.protocol.frames import CRC_BYTES, HEAD, MAX_PAYLOAD, SYNC
from firmware_interface.sources.board import PATIENCE
from firmware_interface.support.errors import DeviceError
from firmware_interface.transports.base import Transport

_POLL = 0.01  # s
_KEPT = 4096


class Probe:
    """An open link.

    Attributes:
        recent: The last bytes that came, frames or not.
    """

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.recent = b""
        self._reader = FrameReader()
        transport.open()

    @property
    def junk(self) -> int:
        """How many bytes so far belonged to no frame."""
        return self._reader.skipped

    def send(self, request: FrameType, run: int = 0) -> None:
        self.transport.write(command(request, run))

    def batches(self, seconds: float) -> Iterator[list[Frame]]:
        """The frames of the next ``seconds``, as they arrive."""
        deadline, late = self.transport.clock() + seconds, False
        while not late:
            # One more look after the deadline: it may be this computer that was slow.
            late = self.transport.clock() >= deadline
            data = self.transport.read(0 if late else _POLL)
            self.recent = (self.recent + data)[-_KEPT:]
            yield self._reader.feed(data)

    def listen(self, seconds: float) -> list[Frame]:
        return [frame for batch in self.batches(seconds) for frame in batch]

    def await_frame(self, wanted: Callable[[Frame], object]) -> Frame | None:
        """The first such frame to come in good time. Others are passed over."""
        frames = (frame for batch in self.batches(PATIENCE) for frame in batch)
        return next(filter(wanted, frames), None)

    def close(self) -> None:
        with suppress(DeviceError):
            self.send(FrameType.STOP)
        self.transport.close()


def framing_mistake(data: bytes) -> str | None:
    """Why bytes that hold a sync are no frame. The usual slips are recognised."""
    start = data.find(SYNC)
    if start < 0 or len(data) < start + HEAD.size:
        swapped = SYNC[::-1] + bytes([FrameType.IDENTITY]) in data
        return "The sync is sent as C3 A5. Send A5 first." if swapped else None
    length = HEAD.unpack_from(data, start)[2]
    if length > MAX_PAYLOAD:
        return f"A frame states a length of {length}. Send at most {MAX_PAYLOAD}, low byte first."
    end = start + HEAD.size + length
    stated, right = data[end : end + CRC_BYTES], zlib.crc32(data[start + len(SYNC) : end])
    slips = (
        (int.from_bytes(right.to_bytes(CRC_BYTES), "little"), "is sent high byte first"),
        (right ^ 0xFFFFFFFF, "lacks the final inversion"),
        (zlib.crc32(data[start:end]), "includes the sync"),
        (zlib.crc32(data[start + HEAD.size : end]), "covers only the payload"),
    )
    value = int.from_bytes(stated, "little")
    slip = next((words for wrong, words in slips if wrong == value), "or its length is wrong")
    return (
        f"A frame's CRC {slip}: it ends in {stated.hex(' ').upper() or 'nothing'}, and should "
        f"end in {right.to_bytes(CRC_BYTES, 'little').hex(' ').upper()}."
    )
