"""The interface of a link, and a base class that reads a link on a thread."""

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

POLL = 0.002  # s; the smallest system buffer, 4 kB, fills in 3 ms at USB's full speed
MAX_READ = 1 << 20  # bytes that one `read` returns
_MAX_BACKLOG = 64 << 20  # bytes that are kept for a caller that does not read
# Seconds between two reads while data flows. A piece costs its caller the same whatever its size.
_GATHER_TIME = 0.02


class Transport(ABC):
    """A link to one board, used from one thread at a time.

    The constructor only checks the address. `open`, `write` and `read` raise `DeviceError` when
    the link is not there; the source then calls `close`, and tries `open` until it is back.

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
        """Return the bytes that have arrived, which may end in the middle of a frame.

        If none have, wait up to ``timeout`` seconds.
        """

    @abstractmethod
    def close(self) -> None:
        """Release the link. This never fails, and may be called twice."""

    def clock(self) -> float:
        """Return the host's time in seconds, by which the board's silences are judged.

        A simulated link may have a clock that runs faster than real time.
        """
        return time.monotonic()

    def wait(self, seconds: float) -> None:
        """Let time pass on `clock` while the link is down."""
        time.sleep(seconds)

    def advice(self, received: bytes) -> str:
        """Return the user's next step if no board answered, and ``received`` came instead."""
        return "Check its power and its firmware."


class BufferedTransport(Transport):
    """A link whose small system buffer is emptied into a large backlog by a thread.

    So a busy caller loses nothing. A subclass provides `_connect`, `_fetch`, `_disconnect` and
    `write`.
    """

    _thread: threading.Thread | None = None

    @property
    def is_open(self) -> bool:
        return self._thread is not None

    def open(self) -> None:
        self._connect()
        self._failure: Exception | None = None
        self._backlog = bytearray()
        self._next_read_at = 0.0
        self._arrival = threading.Condition()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_fetching, name="link", daemon=True)
        self._thread.start()

    def read(self, timeout: float) -> bytes:
        """Return the oldest bytes. A failure is raised once all that came before it is read."""
        self._require_open()
        if len(self._backlog) < MAX_READ:
            pause = min(max(self._next_read_at - time.monotonic(), 0), timeout)
            time.sleep(pause)
            timeout -= pause
        with self._arrival:
            self._arrival.wait_for(lambda: self._backlog or self._failure, timeout)
            self._next_read_at = time.monotonic()
            if self._backlog:
                self._next_read_at += _GATHER_TIME
            data = bytes(self._backlog[:MAX_READ])
            del self._backlog[:MAX_READ]
            if self._failure and not data:
                raise self._as_device_error(self._failure) from self._failure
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
        """Return the bytes that the link holds. If there are none, the thread pauses."""

    @abstractmethod
    def _disconnect(self) -> None: ...

    def _require_open(self) -> None:
        if not self.is_open:
            raise DeviceError(f"{self.address} is closed. Open the board again.")

    def _as_device_error(self, error: Exception) -> DeviceError:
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
                    # Bytes that find no room are dropped. The board's count then shows a gap.
                    if len(self._backlog) < _MAX_BACKLOG:
                        self._backlog += data
                    self._arrival.notify()
        # An unplug shows as SerialException, OSError, termios.error or ValueError.
        except Exception as error:
            with self._arrival:
                self._failure = error
                self._arrival.notify()
