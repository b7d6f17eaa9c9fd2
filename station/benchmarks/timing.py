"""How long a piece of work takes."""

import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

_T = TypeVar("_T")
_MIN_PROCESSOR_SECONDS = 1e-6  # Windows counts processor time in steps of 16 ms, and may give zero


class Timing(NamedTuple, Generic[_T]):
    """A call's seconds by the wall clock, its processor time on all cores, and its result."""

    seconds: float
    processor_seconds: float
    result: _T


def timed(work: Callable[[], _T], repeats: int) -> Timing[_T]:
    """Call ``work`` several times, and return the shortest times.

    Taking the shortest leaves out compiling, and bursts of work by other programs.
    """
    wall, processor = [], []
    for _ in range(repeats):
        wall_start, processor_start = time.perf_counter(), time.process_time()
        result = work()
        wall.append(time.perf_counter() - wall_start)
        processor.append(time.process_time() - processor_start)
    return Timing(min(wall), max(min(processor), _MIN_PROCESSOR_SECONDS), result)
