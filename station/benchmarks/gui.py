"""The window's speed while it shows and records a fast board, and when it opens a long recording.

The board runs in another process. The benchmark needs no display.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from firmware_interface.model import Waveform, parse_si
from firmware_interface.simulator.address import bench_at
from firmware_interface.sources import Block
from firmware_interface.support.errors import StationError
from firmware_interface.support.progress import Progress
from station.acquisition import connect
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.wire import served
from station.gui.display import display_problem
from station.live.session import Session
from station.recording import Recording
from station.recording.writer import Recorder

_BOARD = "sim://asdm?bandwidth=25k"  # 207,000 events a second
_REFERENCE_RATE = "125k"  # Hz
# Each board's address, and the sample rate of its reference. Both send 207,000 events a second.
_LIVE_BOARDS = {
    "1 channel": (_BOARD, _REFERENCE_RATE),
    "64 channels": ("sim://asdm?bandwidth=390&channels=64", "2k"),
}
_CHUNK_SECONDS = 0.4  # a live recording puts this much into each chunk of its file
_SETTLING_SECONDS = 60  # the memory's growth counts from here; the history is full long before
_TIMEOUT = 300.0  # s until the window must show something; a first start has to compile


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Watch the window on each fast board, and then open a long recording in it.

    A full run watches the first board for ten minutes, and adds how much the memory grew. Its
    recording lasts an hour, and takes about 3 GB of disk for a while.
    """
    if problem := display_problem(may_hide=True):
        raise StationError(problem)
    return [
        *_measure_live("1 channel", 600.0 if request.full else 10.0, progress),
        *_measure_live("64 channels", 60.0 if request.full else 10.0, progress),
        *_measure_opening(3600 if request.full else 20, progress),
    ]


def _measure_opening(seconds: float, progress: Progress) -> list[Figure]:
    """Open a long recording, and time how soon its picture and then its notes appear."""
    from station.gui.app import opened
    from station.gui.watching import Watch

    with tempfile.TemporaryDirectory() as folder, Session() as session:
        path = Path(folder) / "long.mcap"
        _write_long_recording(path, seconds, progress)
        with opened(session) as window:
            watch = Watch(window)
            window.show()
            watch.run(0.5)
            began = time.monotonic()
            session.open(path)
            strip = window.page.overview.strip
            figures = []
            for name, is_there in (
                (
                    "picture and overview",
                    lambda: window.frame.limit_quality.snr and len(strip.rate),
                ),
                ("gaps and notes", lambda: strip.marks),
            ):
                while not is_there():
                    if time.monotonic() > began + _TIMEOUT:
                        raise StationError("The window showed nothing. Try 'station gui'.")
                    watch.run(0.02)
                name = f"Window, opening {seconds:g} s: {name}"
                figures.append(Figure(name, time.monotonic() - began, "s"))
            return figures


def _write_long_recording(path: Path, seconds: float, progress: Progress) -> None:
    """Write a recording that repeats one short stretch of the board, with a note at its end."""
    with connect(f"{_BOARD}&reference={_REFERENCE_RATE}&clock=virtual") as board:
        run = board.acquire(_CHUNK_SECONDS)
    assert run.reference is not None
    with Recorder(path, run.identity, profile=run.profile) as recorder:
        count = round(seconds / _CHUNK_SECONDS)
        for number in range(count):
            progress(number / count, "Writing a long recording")
            ticks = run.events.ticks + number * round(_CHUNK_SECONDS / run.events.tick)
            first = number * len(run.reference)
            times = (first + np.arange(len(run.reference))) / parse_si(_REFERENCE_RATE)
            reference = Waveform(times, run.reference.value)
            recorder.write(
                Block(replace(run.events, ticks=ticks), reference, (number + 1) * _CHUNK_SECONDS)
            )
            recorder.sync()
        recorder.note("The end")


def _measure_live(name: str, seconds: float, progress: Progress) -> list[Figure]:
    """Show and record one of the fast boards, in the window with its default layout."""
    simulated, reference = _LIVE_BOARDS[name]
    with (
        served(bench_at(simulated).nominal, "--reference", reference) as address,
        tempfile.TemporaryDirectory() as folder,
        Session() as session,
    ):
        session.bench.folder = Path(folder)
        session.connect(address)
        board = session.board
        assert board is not None
        path = session.desk.record()
        figures = _watch(session, f"Window, {name}", seconds, progress)
        session.disconnect()
        recording = Recording(path)
        count = sum(recording.counts.values())
        return [
            Figure(f"Window, {name}: the board", count / recording.duration, "events/s"),
            Figure(f"Window, {name}: lost", recording.lost + board.counters.uncounted, "events"),
            *figures,
        ]


def _watch(session: Session, title: str, seconds: float, progress: Progress) -> list[Figure]:
    """Open the window on a session, wait for its first picture, and measure it for a time."""
    from station.gui.app import opened
    from station.gui.watching import Watch

    process = psutil.Process()
    with opened(session) as window:
        watch = Watch(window)
        window.show()
        deadline = time.monotonic() + _TIMEOUT
        while not len(session.desk.analysis.sigma):
            if time.monotonic() > deadline:
                raise StationError("The window showed nothing. Try 'station gui'.")
            watch.run(0.5)
        watch.run(1.0)
        watch.reset()
        began = time.monotonic()
        processor_start = time.process_time()
        memory, delays = [], []  # each gets a reading every second
        while (elapsed := time.monotonic() - began) < seconds:
            progress(elapsed / seconds, "Watching the window")
            watch.run(min(1.0, seconds - elapsed))
            memory.append(process.memory_info().rss / 1e6)
            delays.append(session.desk.delay or 0.0)
    worked = time.process_time() - processor_start
    figures = [
        Figure(f"{title}: frames painted", watch.frames / elapsed, "1/s"),
        Figure(f"{title}: longest stall of its thread", 1e3 * watch.longest_stall, "ms"),
        Figure(f"{title}: median delay", 1e3 * float(np.median(delays)), "ms"),
        Figure(f"{title}: load", 100 * worked / elapsed, "% of a core"),
        Figure(f"{title}: CPU time a frame", 1e3 * worked / max(watch.frames, 1), "ms"),
        Figure(f"{title}: memory at the end", memory[-1], "MB"),
    ]
    settled = memory[_SETTLING_SECONDS:]
    if len(settled) >= _SETTLING_SECONDS // 2:
        count = max(len(settled) // 9, 10)  # readings at each end; a minute's in a full run
        growth = np.median(settled[-count:]) - np.median(settled[:count])
        figures.append(
            Figure(f"{title}: memory growth after its first minute", float(growth), "MB")
        )
    return figures
