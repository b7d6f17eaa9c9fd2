"""Waiting for another thread or process, with a timeout that a loaded machine does not reach."""

import time


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.005)
