"""How long a piece of work takes."""

import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

_T = TypeVar("_T")
_SHORTEST = 1e-6  # seconds; Windows counts processor time in steps of 16 ms, and may give zero


class Timing(NamedTuple, Generic[_T]):
    """Seconds by the wall clock, seconds of processor time on all cores, and what came out."""

    seconds: float
    processor_seconds: float
    result: _T


def timed(work: Callable[[], _T], repeats: int) -> Timing[_T]:
    """Return the shortest of some runs, which leaves out compiling and other programs' bursts."""
    wall, processor = [], []
    for _ in range(repeats):
        began, used = time.perf_counter(), time.process_time()
        result = work()
        wall.append(time.perf_counter() - began)
        processor.append(time.process_time() - used)
    return Timing(min(wall), max(min(processor), _SHORTEST), result)
