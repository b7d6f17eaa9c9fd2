"""Serves the simulated board to other processes, on a pseudo-terminal or on a loopback port."""

import os
import select
import socket
import sys
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

from firmware_interface.protocol.frames import SYNC
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.device import SimulatedDevice
from firmware_interface.simulator.scpi import Interpreter, scpi_board
from firmware_interface.support.errors import InputError

BUFFER = 16 << 20  # bytes that the board holds for a slow host before it drops events
_CHUNK = 1 << 16  # bytes in one read or write
_PATIENCE = 0.02  # s that a host may pause between two reads of a backlog


class Server(ABC):
    """Carries bytes between one host and the board, and never blocks on the host.

    Attributes:
        address: What the host passes to `open_source`.
    """

    address: str

    def __init__(self, bench: SimulatedBench) -> None:
        self._device = SimulatedDevice(bench)
        self._backlog = bytearray()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def busy(self) -> bool:
        """Whether a host is in the middle of a run, as far as the board can tell."""
        return self._device.running and not self._device.congested

    def serve(self, until: Callable[[], bool]) -> None:
        """Run the board until ``until()`` is true."""
        device = self._device
        while not until():
            self._backlog += device.read(0)
            device.congested = len(self._backlog) > BUFFER
            if device.plugged:
                self._drain(device.next_step_in)
            else:
                self._unplug()
                self._backlog.clear()
                time.sleep(device.next_step_in)

    @abstractmethod
    def close(self) -> None:
        """Stop serving, and free the address."""

    def _drain(self, timeout: float) -> None:
        """Send the backlog for as long as the host keeps reading it.

        With only one exchange for each step, a board that is catching up would outrun its link.
        """
        while True:
            before = len(self._backlog)
            self._exchange(timeout)
            if not 0 < len(self._backlog) < before:
                return
            timeout = _PATIENCE

    @abstractmethod
    def _exchange(self, timeout: float) -> None:
        """Move what can be moved each way, after waiting up to ``timeout`` for anything."""

    @abstractmethod
    def _unplug(self) -> None:
        """Break the link, until the next `_exchange`."""


class PtyServer(Server):
    """Serves the board on a pseudo-terminal, which the host opens as a serial port.

    If the board is to be unplugged, its address is a symbolic link, as under /dev/serial/by-id. The
    address then stays the same when the port comes back.
    """

    def __init__(self, bench: SimulatedBench) -> None:
        if not hasattr(os, "openpty"):
            raise InputError("This system has no pseudo-terminals. Use --serve tcp.")
        super().__init__(bench)
        self._link: Path | None = None
        if bench.settings.unplug is not None:
            self._link = Path(tempfile.mkdtemp(prefix="station-")) / "tty"
        self._ends: list[int] = []
        self._plug()

    def close(self) -> None:
        self._unplug()
        if self._link and self._link.parent.exists():
            self._link.parent.rmdir()

    def _plug(self) -> None:
        assert sys.platform != "win32"
        import tty

        # The host's end stays open here too: otherwise the board's end fails with no host there.
        board_end, host_end = os.openpty()
        self._ends = [board_end, host_end]
        tty.setraw(host_end)
        os.set_blocking(board_end, False)
        if self._link:
            self._link.symlink_to(os.ttyname(host_end))
        self.address = str(self._link or os.ttyname(host_end))

    def _unplug(self) -> None:
        if self._link:
            self._link.unlink(missing_ok=True)
        while self._ends:
            os.close(self._ends.pop())

    def _exchange(self, timeout: float) -> None:
        if not self._ends:
            self._plug()
        board_end = self._ends[0]
        readable, _, _ = select.select(
            [board_end], [board_end] if self._backlog else [], [], timeout
        )
        with suppress(BlockingIOError):
            if readable:
                self._device.write(os.read(board_end, _CHUNK))
            while self._backlog:
                del self._backlog[: os.write(board_end, self._backlog[:_CHUNK])]


class TcpServer(Server):
    """Serves the board on a loopback port, to one host at a time.

    The host's first byte shows whether it speaks plain frames or SCPI.

    Attributes:
        resource: The same port as a VISA resource.
    """

    def __init__(self, bench: SimulatedBench) -> None:
        super().__init__(bench)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        host, port = self._listener.getsockname()
        self.address = f"socket://{host}:{port}"
        self.resource = f"TCPIP::{host}::{port}::SOCKET"
        self._client: socket.socket | None = None
        self._scpi: Interpreter | None = None
        # The bytes for the client: the backlog itself for plain frames, or else the SCPI replies.
        # It is None until the client has spoken.
        self._outgoing: bytearray | None = None

    @property
    def busy(self) -> bool:
        return super().busy and (self._client is not None or not self._device.plugged)

    def close(self) -> None:
        self._hang_up()
        self._listener.close()

    def _unplug(self) -> None:
        self._hang_up()
        with suppress(OSError):
            self._listener.accept()[0].close()

    def _exchange(self, timeout: float) -> None:
        peer = self._client or self._listener
        readable, _, _ = select.select([peer], [peer] if self._outgoing else [], [], timeout)
        try:
            if self._client is None:
                self._backlog.clear()
                self._accept()
            elif readable:
                self._receive(self._client.recv(_CHUNK))
            while self._client and self._outgoing:
                del self._outgoing[: self._client.send(self._outgoing[:_CHUNK])]
        except BlockingIOError:
            return
        except OSError:
            self._hang_up()

    def _accept(self) -> None:
        self._client = self._listener.accept()[0]
        self._client.setblocking(False)
        self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _receive(self, data: bytes) -> None:
        if not data:
            self._hang_up()
            return
        if self._outgoing is None and data[0] == SYNC[0]:
            self._outgoing = self._backlog
        elif self._outgoing is None:
            self._outgoing = bytearray()
            self._scpi = scpi_board(self._device.bench.identity, self._device.write, self._fetch)
        if self._scpi:
            self._outgoing += self._scpi.feed(data)
        else:
            self._device.write(data)

    def _fetch(self, max_bytes: int) -> bytes:
        data = bytes(self._backlog[:max_bytes])
        del self._backlog[:max_bytes]
        return data

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client = self._scpi = self._outgoing = None


SERVERS: dict[str, Callable[[SimulatedBench], Server]] = {"pty": PtyServer, "tcp": TcpServer}
