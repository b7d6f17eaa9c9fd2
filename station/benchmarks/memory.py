"""``station reconstruct`` from disk to disk in another process: its peak memory and its speed."""

import itertools
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from firmware_interface.protocol import Identity
from firmware_interface.simulator.signals import Tones
from firmware_interface.sources import Block
from firmware_interface.support.errors import StationError
from firmware_interface.support.progress import Progress
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.records import NYQUIST_RATE, blocks, profile_of, random_tones
from station.recording import Recorder

_TICK = 1e-9  # s
_POLL_INTERVAL = 0.005  # s between two readings of the memory
# Looking for new workers goes through all of the computer's processes, so it is done only rarely.
_POLLS_A_SEARCH = 50


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    figures = []
    counts = (10_000_000, 100_000_000) if request.full else (1_000_000, 10_000_000)
    with tempfile.TemporaryDirectory() as folder:
        for number, count in enumerate(counts):
            progress(number / len(counts), f"Reconstructing {count:,} events from disk")
            path = Path(folder, f"{count}.mcap")
            _write_recording(path, count, random_tones(request.generator("memory")))
            seconds, peak = run_command(
                "reconstruct", str(path), "-o", str(path.with_suffix(".wav"))
            )
            name = f"Disk to disk, {count:,} events"
            figures.append(Figure(f"{name}, peak memory", peak / 1e6, "MB"))
            figures.append(Figure(f"{name}, start-up included", count / seconds, "events/s"))
    return figures


def _write_recording(path: Path, count: int, tones: Tones) -> None:
    profile = profile_of("asdm", tones)
    with Recorder(path, Identity(timer_hz=1e9, simulated=True), profile=profile) as recorder:
        for events in blocks(profile, tones, count, _TICK * NYQUIST_RATE):
            recorder.write(Block(events, None, events.ticks[-1] * _TICK))


def run_command(*words: str) -> tuple[float, int]:
    """Run ``station`` with these words. Return its seconds, and its peak bytes with its workers."""
    began = time.perf_counter()
    peak = 0
    with psutil.Popen(
        [sys.executable, "-m", "station", *words], stdout=subprocess.DEVNULL
    ) as child:
        processes: list[psutil.Process] = [child]
        polls = itertools.count()
        while child.poll() is None:
            with suppress(psutil.Error):
                if next(polls) % _POLLS_A_SEARCH == 0:
                    processes = [child, *child.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in processes))
            time.sleep(_POLL_INTERVAL)
    if child.returncode:
        raise StationError(f"'station {words[0]}' failed. Check the room for temporary files.")
    return time.perf_counter() - began, peak
