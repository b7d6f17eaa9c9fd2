"""The speed and memory of recording a million events a second, and of reading them back."""

import tempfile
import time
from pathlib import Path
from statistics import median

import psutil

from firmware_interface.simulator.address import bench_at
from firmware_interface.support.progress import Progress, progress_between
from station.acquisition import Acquisition, connect
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.timing import timed
from station.benchmarks.wire import served
from station.recording import Recording

_BOARD = "sim://asdm?bandwidth=125k"  # a little over a million events a second
_LONG_RUN_FACTOR = 10  # the second run lasts this many times as long as the first


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Record a board in another process for 0.7 s and 7 s, or in a full run for 60 s and 600 s."""
    seconds = 60.0 if request.full else 0.7
    short_share = 1 / (1 + _LONG_RUN_FACTOR)
    with served(bench_at(_BOARD).nominal) as address:
        short = _record_and_read(address, seconds, progress_between(progress, 0, short_share))
        long = _record_and_read(
            address, _LONG_RUN_FACTOR * seconds, progress_between(progress, short_share, 1)
        )
    return short + long


def _record_and_read(address: str, seconds: float, progress: Progress) -> list[Figure]:
    """Record a board for some seconds, read the file back, and return the figures of both."""
    process = psutil.Process()
    memory: list[float] = []  # MB

    def watch(fraction: float, activity: str) -> None:
        memory.append(process.memory_info().rss / 1e6)
        progress(fraction, f"Recording, {activity}")

    with tempfile.TemporaryDirectory() as folder, connect(address) as connection:
        path = Path(folder) / "run.mcap"
        acquisition = Acquisition(connection.board, seconds=seconds)
        acquisition.record(path)
        elapsed, busy, _ = timed(lambda: acquisition.run(watch), 1)

        began = time.perf_counter()
        recording = Recording(path)
        kept = sum(len(block.events) for block in recording.blocks())
        reading = time.perf_counter() - began
        lost = recording.lost + acquisition.counters.events - kept
        gaps, size = len(recording.gaps), path.stat().st_size
    half = len(memory) // 2
    figures = (
        # By the host's clock, so that a simulator that falls behind cannot raise the rate.
        ("acquired and recorded", kept / elapsed, "events/s"),
        ("lost", lost, "events"),
        ("gaps", gaps, ""),
        ("the host's load", 100 * busy / elapsed, "% of a core"),
        # The medians show a leak, and the peak a backlog.
        ("memory in its first half", median(memory[: half + 1]), "MB"),
        ("memory in its second half", median(memory[half:]), "MB"),
        ("memory at its peak", max(memory), "MB"),
        ("on the disk", size / max(kept, 1), "bytes/event"),
        ("read back", kept / reading, "events/s"),
    )
    return [Figure(f"{seconds:g} s run, {name}", value, unit) for name, value, unit in figures]
