"""Boards behind VISA (USB-TMC, sockets): commands go as SCPI, and frames come back in blocks.

Such a board speaks only when asked, so a thread asks all the time. It also sends the commands,
since one conversation cannot be shared, and so a board that hangs never holds up the caller.
"""

from collections import deque
from contextlib import closing

from firmware_interface.instruments.instrument import Instrument, NoAnswer
from firmware_interface.model import Profile
from firmware_interface.protocol import FrameReader, FrameType, StimulusMessage
from firmware_interface.support.errors import DeviceError
from firmware_interface.transports.base import BufferedTransport

_DATA_QUERY = "BOARD:DATA?"
_COMMANDS: dict[int, str] = {
    FrameType.IDENTIFY: "BOARD:IDENTIFY",
    FrameType.START: "BOARD:START {}",
    FrameType.STOP: "BOARD:STOP",
    FrameType.STIMULUS: "BOARD:STIMULUS {},{},{},{},{}",
}


class VisaTransport(BufferedTransport):
    """A link to a resource such as ``TCPIP::host::port::SOCKET`` or ``USB0::...::INSTR``."""

    verbatim = False

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        super().__init__(address, profile)
        self._instrument = Instrument(address)
        self._commands: deque[str] = deque()
        self._idn: str | None = None

    def _connect(self) -> None:
        name = self._instrument.query("*IDN?")
        if self._idn is None:
            self._require_board(name)
        self._idn = name
        self._commands.clear()

    def write(self, data: bytes) -> None:
        for frame in FrameReader().feed(data):
            numbers = StimulusMessage.of(frame, FrameType.STIMULUS) or frame.payload
            self._commands.append(_COMMANDS[frame.type].format(*numbers))

    def _disconnect(self) -> None:
        with closing(self._instrument):
            if self._failure is None:
                self._send_commands()  # the last one stops the board

    def advice(self, received: bytes) -> str:
        sent = "bytes that are not an identity" if received else "only empty blocks"
        return f"It calls itself {self._idn!r} and sent {sent}. Run 'station check' on it."

    def _require_board(self, name: str) -> None:
        try:
            self._instrument.query_block(_DATA_QUERY)  # its content was meant for an earlier host
        except NoAnswer as error:
            raise DeviceError(
                f"{self.address} calls itself {name[:80]!r}, and does not answer {_DATA_QUERY} "
                "with a whole block. Check that it is the board, and not the generator."
            ) from error

    def _fetch(self) -> bytes:
        self._send_commands()
        try:
            return self._instrument.query_block(_DATA_QUERY)
        except NoAnswer:
            return b""  # if a reply was lost, the board's count will show a gap

    def _send_commands(self) -> None:
        while self._commands:
            self._instrument.write(self._commands.popleft())
