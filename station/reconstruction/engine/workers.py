"""The threads that run jobs. Compiled loops and NumPy release the GIL, so all cores work."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# Beyond this the one thread that turns events into samples is the limit.
COUNT = min(os.cpu_count() or 1, 6)

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # the built-in, or the pool's

_lock = threading.Lock()
_limits = ExitStack()
_users = 0


@cache
def pool() -> ThreadPoolExecutor:
    # Once glibc has seen a block this large freed, it keeps a job's memory for the next one.
    # Fresh pages would cost a third of the time.
    np.empty(30 << 20, np.uint8)
    return ThreadPoolExecutor(COUNT, "reconstruction")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS, whose own threads slow matrices this small, to one while any job runs."""
    global _users
    with _lock:
        if not _users:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.cache_clear)  # threads do not survive a fork
