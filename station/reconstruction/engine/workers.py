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

# The number of threads. More than six would wait for the one thread that hands out the events.
COUNT = min(os.cpu_count() or 1, 6)

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # the built-in, or the pool's

_lock = threading.Lock()
_blas_setting = ExitStack()
_running_jobs = 0


@cache
def pool() -> ThreadPoolExecutor:
    """Return the pool of threads that all reconstructions share."""
    # Once glibc has seen a block this large freed, it keeps a job's memory for the next one.
    # Fresh pages would cost a third of the time.
    np.empty(30 << 20, np.uint8)
    return ThreadPoolExecutor(COUNT, "reconstruction")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread while any job runs. Its threads only slow matrices this small."""
    global _running_jobs
    with _lock:
        if not _running_jobs:
            _blas_setting.enter_context(_controller().limit(limits=1, user_api="blas"))
        _running_jobs += 1
    try:
        yield
    finally:
        with _lock:
            _running_jobs -= 1
            if not _running_jobs:
                _blas_setting.close()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.cache_clear)  # threads do not survive a fork
