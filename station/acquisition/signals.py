"""Ctrl-C and SIGTERM as requests to stop, so that they cannot cut a drain or a close short."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def on_stop_signal(handler: Callable[[signal.Signals], object]) -> Iterator[None]:
    """Call ``handler`` in place of the usual action. Only the main thread gets signals."""
    previous = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in _stop_signals():
                previous[number] = signal.signal(number, lambda n, _: handler(signal.Signals(n)))
        yield
    finally:
        for number, action in previous.items():
            signal.signal(number, action)


def _stop_signals() -> Iterator[signal.Signals]:
    for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
        if number := getattr(signal, name, None):
            action = signal.getsignal(number)
            # Under nohup a closed terminal must not end the run. None cannot be put back.
            if action is not None and not (name == "SIGHUP" and action == signal.SIG_IGN):
                yield number
