"""The host's end of a link during a check.

Unlike `Board`, it repeats no command and reopens no link, so that every fault shows.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress

from firmware_interface.protocol import Frame, FrameReader, FrameType, command
from firmware_interface.protocol.frames import CRC_BYTES, HEAD, MAX_PAYLOAD, SYNC
from firmware_interface.sources.board import ANSWER_TIMEOUT
from firmware_interface.support.errors import DeviceError
from firmware_interface.transports.base import Transport

_POLL = 0.01  # s
_RECENT_BYTES = 4096  # that are kept, to be examined if no frame comes


class Probe:
    """A link that sends commands and collects frames. The constructor opens it.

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
        """Yield the frames of the next ``seconds``, in one list, possibly empty, for each read."""
        deadline = self.transport.clock() + seconds
        late = False
        while not late:
            # One more look after the deadline: it may be this computer that was slow.
            late = self.transport.clock() >= deadline
            data = self.transport.read(0 if late else _POLL)
            self.recent = (self.recent + data)[-_RECENT_BYTES:]
            yield self._reader.feed(data)

    def listen(self, seconds: float) -> list[Frame]:
        """Return all frames of the next ``seconds``."""
        return [frame for batch in self.batches(seconds) for frame in batch]

    def await_frame(self, wanted: Callable[[Frame], object]) -> Frame | None:
        """Return the first frame that is ``wanted``, or None if none comes in time."""
        frames = (frame for batch in self.batches(ANSWER_TIMEOUT) for frame in batch)
        return next(filter(wanted, frames), None)

    def close(self) -> None:
        with suppress(DeviceError):
            self.send(FrameType.STOP)
        self.transport.close()


def framing_mistake(data: bytes) -> str | None:
    """Return why the first frame in ``data`` is not valid, or None if nothing looks like one."""
    start = data.find(SYNC)
    if start < 0 or len(data) < start + HEAD.size:
        is_sync_swapped = SYNC[::-1] + bytes([FrameType.IDENTITY]) in data
        return "The sync is sent as C3 A5. Send A5 first." if is_sync_swapped else None
    _, _, length = HEAD.unpack_from(data, start)
    if length > MAX_PAYLOAD:
        return f"A frame states a length of {length}. Send at most {MAX_PAYLOAD}, low byte first."
    end = start + HEAD.size + length
    stated_bytes = data[end : end + CRC_BYTES]
    stated_crc = int.from_bytes(stated_bytes, "little")
    right_crc = zlib.crc32(data[start + len(SYNC) : end])
    usual_mistakes = (
        (int.from_bytes(right_crc.to_bytes(CRC_BYTES), "little"), "is sent high byte first"),
        (right_crc ^ 0xFFFFFFFF, "lacks the final inversion"),
        (zlib.crc32(data[start:end]), "includes the sync"),
        (zlib.crc32(data[start + HEAD.size : end]), "covers only the payload"),
    )
    mistake = next(
        (words for crc, words in usual_mistakes if crc == stated_crc), "or its length is wrong"
    )
    return (
        f"A frame's CRC {mistake}: it ends in {stated_bytes.hex(' ').upper() or 'nothing'}, and "
        f"should end in {right_crc.to_bytes(CRC_BYTES, 'little').hex(' ').upper()}."
    )
