"""A million events a second from another process to the disk, and back from it."""

import tempfile
import time
from pathlib import Path
from statistics import median

import psutil

from firmware_interface.simulator.address import bench_at
from firmware_interface.support.progress import Progress
from station.acquisition import Acquisition, connect
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.wire import served
from station.recording import Recording

_BOARD = "sim://asdm?bandwidth=125k"  # a little over a million events a second
_LONGER = 10


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """A run of 60 s and one ten times as long; or for a quick look, 0.7 s and 7 s."""
    seconds = 60.0 if request.full else 0.7
    share = 1 / (1 + _LONGER)
    with served(bench_at(_BOARD).nominal) as address:
        short = _run(address, seconds, lambda done, what: progress(done * share, what))
        long = _run(
            address,
            _LONGER * seconds,
            lambda done, what: progress(share + done * (1 - share), what),
        )
    return short + long


def _run(address: str, seconds: float, progress: Progress) -> list[Figure]:
    process = psutil.Process()
    memory: list[float] = []  # MB

    def watch(fraction: float, activity: str) -> None:
        memory.append(process.memory_info().rss / 1e6)
        progress(fraction, f"Recording, {activity}")

    with tempfile.TemporaryDirectory() as folder, connect(address) as connection:
        path = Path(folder) / "run.mcap"
        acquisition = Acquisition(connection.board, seconds=seconds)
        acquisition.record(path)
        began, working = time.perf_counter(), time.process_time()
        acquisition.run(watch)
        elapsed, busy = time.perf_counter() - began, time.process_time() - working

        began = time.perf_counter()
        recording = Recording(path)
        kept = sum(len(block.events) for block in recording.blocks())
        reading = time.perf_counter() - began
        lost = recording.lost + acquisition.counters.events - kept
        gaps, size = len(recording.gaps), path.stat().st_size
    half = len(memory) // 2
    figures = (
        # By the host's clock, so that a simulator that falls behind cannot flatter the rate.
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
