"""A pseudo-terminal that stands for a board which prints lines and takes no commands."""

import os
import select
import threading
from collections import deque
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest


@contextmanager
def printing(idle=b""):
    """Yield a port with its ``name``, a ``queue`` of bytes to print, and what it ``received``.

    With nothing queued it prints ``idle`` again and again.
    """
    tty = pytest.importorskip("tty", reason="this system has no pseudo-terminals")
    board_end, host_end = os.openpty()
    tty.setraw(host_end)
    port = SimpleNamespace(name=os.ttyname(host_end), queue=deque(), idle=idle, received=b"")
    finished = threading.Event()

    def serve():
        unsent = b""
        while not finished.wait(0.002):
            if select.select([board_end], [], [], 0)[0]:
                port.received += os.read(board_end, 4096)
            unsent = unsent or (port.queue.popleft() if port.queue else port.idle)
            with suppress(BlockingIOError):
                unsent = unsent[os.write(board_end, unsent) :]

    os.set_blocking(board_end, False)
    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield port
    finally:
        finished.set()
        thread.join()
        os.close(board_end)
        os.close(host_end)
