"""A serial port behind which something prints, and listens to nothing."""

import os
import select
import threading
from collections import deque
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest


@contextmanager
def printing(idle=b""):
    """Gives a port with ``name``, a ``queue`` of bytes to print, and what it ``received``.

    With nothing queued it prints ``idle`` again and again.
    """
    tty = pytest.importorskip("tty", reason="this system has no pseudo-terminals")
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    port = SimpleNamespace(name=os.ttyname(theirs), queue=deque(), idle=idle, received=b"")
    finished = threading.Event()

    def serve():
        unsent = b""
        while not finished.wait(0.002):
            if select.select([ours], [], [], 0)[0]:
                port.received += os.read(ours, 4096)
            unsent = unsent or (port.queue.popleft() if port.queue else port.idle)
            with suppress(BlockingIOError):
                unsent = unsent[os.write(ours, unsent) :]

    os.set_blocking(ours, False)
    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield port
    finally:
        finished.set()
        thread.join()
        os.close(ours)
        os.close(theirs)
