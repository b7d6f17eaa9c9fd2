"""Tells when Numba is compiling, which stalls the picture at a computer's first start."""

import threading

from numba.core import event


class _Compilations(event.Listener):  # type: ignore[misc]
    """Counts the compilations under way in any thread. Loading from the cache is not one."""

    def __init__(self) -> None:
        self.count = 0
        self._lock = threading.Lock()

    def on_start(self, _: object) -> None:
        with self._lock:
            self.count += 1

    def on_end(self, _: object) -> None:
        with self._lock:
            self.count = max(self.count - 1, 0)  # it may have begun before this module was loaded


_COMPILATIONS = _Compilations()
event.register("numba:compile", _COMPILATIONS)


def is_compiling() -> bool:
    """Tell whether a function is being compiled just now."""
    return _COMPILATIONS.count > 0
