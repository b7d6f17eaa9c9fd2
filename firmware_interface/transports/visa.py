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

_DATA = "BOARD:DATA?"
_COMMANDS: dict[int, str] = {
    FrameType.IDENTIFY: "BOARD:IDENTIFY",
    FrameType.START: "BOARD:START {}",
    FrameType.STOP: "BOARD:STOP",
    FrameType.STIMULUS: "BOARD:STIMULUS {},{},{},{},{}",
}


class VisaTransport(BufferedTransport):
    """``USB0::0x1209::0x0001::SERIAL::INSTR``, ``TCPIP::host::port::SOCKET`` and the like."""

    verbatim = False

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        super().__init__(address, profile)
        self._instrument = Instrument(address)
        self._commands: deque[str] = deque()
        self._name: str | None = None

    def _connect(self) -> None:
        name = self._instrument.query("*IDN?")
        if self._name is None:
            self._require_board(name)
        self._name = name
        self._commands.clear()

    def write(self, data: bytes) -> None:
        for frame in FrameReader().feed(data):
            numbers = StimulusMessage.of(frame, FrameType.STIMULUS) or frame.payload
            self._commands.append(_COMMANDS[frame.type].format(*numbers))

    def _disconnect(self) -> None:
        with closing(self._instrument):
            if self._failure is None:
                self._send_commands()  # the last one stops the board

    def advice(self, heard: bytes) -> str:
        sent = "bytes that are not an identity" if heard else "only empty blocks"
        return f"It calls itself {self._name!r} and sent {sent}. Run 'station check' on it."

    def _require_board(self, name: str) -> None:
        try:
            self._instrument.query_block(_DATA)  # whatever this holds was meant for an earlier host
        except NoAnswer as error:
            raise DeviceError(
                f"{self.address} calls itself {name[:80]!r}, and does not answer {_DATA} with a "
                "whole block. Check that it is the board, and not the generator."
            ) from error

    def _fetch(self) -> bytes:
        self._send_commands()
        try:
            return self._instrument.query_block(_DATA)
        except NoAnswer:
            return b""  # a silence; if the reply is lost with it, the board's count will tell

    def _send_commands(self) -> None:
        while self._commands:
            self._instrument.write(self._commands.popleft())
