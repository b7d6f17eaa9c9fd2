"""What every link provides: a pipe for bytes."""

from __future__ import annotations

import threading
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import TYPE_CHECKING

from firmware_interface.model import Profile
from firmware_interface.support.errors import DeviceError

if TYPE_CHECKING:
    from firmware_interface.simulator.bench import SimulatedBench

POLL = 0.002  # s; the smallest system buffer, 4 kB, lasts 3 ms at USB's full speed
MAX_READ = 1 << 20
_MAX_BACKLOG = 64 << 20
_GATHER = 0.02  # s between two reads, since each piece costs its caller the same whatever its size


class Transport(ABC):
    """A link to one board, used from one thread at a time.

    The constructor only checks the address. `open`, `write` and `read` raise `DeviceError` when
    the link is not there; the board then calls `close`, and tries `open` until the link is back.

    Attributes:
        bench: The simulated bench behind the link, if it is in this process.
        verbatim: Whether the board receives the very bytes that are written, junk included.
    """

    bench: SimulatedBench | None = None
    verbatim = True

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        self.address = address

    @abstractmethod
    def open(self) -> None:
        """Connect, also after `close`."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Send whole command frames."""

    @abstractmethod
    def read(self, timeout: float) -> bytes:
        """What has arrived, cut anywhere. Wait up to ``timeout`` seconds if nothing has."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the link. It never fails, and may be called twice."""

    def clock(self) -> float:
        """Seconds on the clock by which the board's silences are judged."""
        return time.monotonic()

    def wait(self, seconds: float) -> None:
        """Let time pass on `clock` while the link is down."""
        time.sleep(seconds)

    def advice(self, heard: bytes) -> str:
        """The next step when no board answered, and ``heard`` came instead."""
        return "Check its power and its firmware."


class BufferedTransport(Transport):
    """A thread empties the link's small buffer into a large one, so a busy caller loses nothing."""

    _thread: threading.Thread | None = None

    @property
    def is_open(self) -> bool:
        return self._thread is not None

    def open(self) -> None:
        self._connect()
        self._failure: Exception | None = None
        self._backlog, self._due = bytearray(), 0.0
        self._arrival, self._closing = threading.Condition(), threading.Event()
        self._thread = threading.Thread(target=self._keep_fetching, name="link", daemon=True)
        self._thread.start()

    def read(self, timeout: float) -> bytes:
        """The oldest bytes. A failure is raised once all that came before it has been read."""
        self._require_open()
        if len(self._backlog) < MAX_READ:
            time.sleep(pause := min(max(self._due - time.monotonic(), 0), timeout))
            timeout -= pause
        with self._arrival:
            self._arrival.wait_for(lambda: self._backlog or self._failure, timeout)
            self._due = time.monotonic() + _GATHER * bool(self._backlog)
            data = bytes(self._backlog[:MAX_READ])
            del self._backlog[:MAX_READ]
            if self._failure and not data:
                raise self._broken(self._failure) from self._failure
            return data

    def close(self) -> None:
        thread, self._thread = self._thread, None
        if thread is not None:
            self._closing.set()
            thread.join()
            with suppress(OSError):
                self._disconnect()

    @abstractmethod
    def _connect(self) -> None: ...

    @abstractmethod
    def _fetch(self) -> bytes:
        """What the link holds. The thread pauses when that is nothing."""

    @abstractmethod
    def _disconnect(self) -> None: ...

    def _require_open(self) -> None:
        if not self.is_open:
            raise DeviceError(f"{self.address} is closed. Open the board again.")

    def _broken(self, error: Exception) -> DeviceError:
        if isinstance(error, DeviceError):
            return DeviceError(str(error))
        return DeviceError(f"The link to {self.address} broke: {error}. Check the cable.")

    def _keep_fetching(self) -> None:
        try:
            while not self._closing.is_set():
                if not (data := self._fetch()):
                    self._closing.wait(POLL)
                    continue
                with self._arrival:
                    # What a stalled caller leaves no room for shows as a gap in the board's count.
                    if len(self._backlog) < _MAX_BACKLOG:
                        self._backlog += data
                    self._arrival.notify()
        # An unplug shows as SerialException, OSError, termios.error or ValueError.
        except Exception as error:
            with self._arrival:
                self._failure = error
                self._arrival.notify()
