"""A thread that empties a link's small buffer into a large one, so a busy caller loses nothing."""

import threading
import time
from collections.abc import Callable

POLL = 0.002  # s; the smallest system buffer, 4 kB, lasts 3 ms at USB's full speed
MAX_TAKE = 1 << 20
_MAX_BACKLOG = 64 << 20
_GATHER = 0.02  # s between two takes, since each piece costs its taker the same whatever its size


class Reader(threading.Thread):
    """Calls ``fetch`` until it fails or `finish` is called, and pauses when it gives nothing.

    Attributes:
        failure: What ``fetch`` raised.
    """

    def __init__(self, fetch: Callable[[], bytes]) -> None:
        super().__init__(name="board reader", daemon=True)
        self.failure: Exception | None = None
        self._fetch = fetch
        self._backlog = bytearray()
        self._arrival = threading.Condition()
        self._finished = threading.Event()
        self._due = 0.0

    def run(self) -> None:
        try:
            while not self._finished.is_set():
                if data := self._fetch():
                    self._keep(data)
                else:
                    self._finished.wait(POLL)
        # An unplug shows as SerialException, OSError, termios.error or ValueError.
        except Exception as error:
            with self._arrival:
                self.failure = error
                self._arrival.notify()

    def take(self, timeout: float) -> bytes | None:
        """The oldest bytes; None once the link has failed and all have been taken."""
        if len(self._backlog) < MAX_TAKE:
            time.sleep(pause := min(max(self._due - time.monotonic(), 0), timeout))
            timeout -= pause
        with self._arrival:
            self._arrival.wait_for(lambda: self._backlog or self.failure, timeout)
            self._due = time.monotonic() + _GATHER * bool(self._backlog)
            data = bytes(self._backlog[:MAX_TAKE])
            del self._backlog[:MAX_TAKE]
            return None if self.failure and not data else data

    def finish(self) -> None:
        """Wait for the last ``fetch``. The link may then be closed."""
        self._finished.set()
        self.join()

    def _keep(self, data: bytes) -> None:
        with self._arrival:
            # What a stalled caller leaves no room for shows as a gap in the board's count.
            if len(self._backlog) < _MAX_BACKLOG:
                self._backlog += data
            self._arrival.notify()
