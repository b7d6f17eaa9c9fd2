"""The window on a fast board in another process, while it records, and on a long recording.

It needs no display.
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
_REFERENCE = "125k"
# Each sends about 207,000 events a second. Beside it stands the rate of its reference.
_LIVE = {
    "1 channel": (_BOARD, _REFERENCE),
    "64 channels": ("sim://asdm?bandwidth=390&channels=64", "2k"),
}
_CHUNK = 0.4  # s; what a live recording puts into one
_SETTLING = 60  # s; the history is full long before
_PATIENCE = 300.0  # s; a first start compiles


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """A full run takes ten minutes, and tells how the memory grew once the history was full.

    It also writes an hour of that board, which takes about 3 GB for a while.
    """
    if problem := display_problem(may_hide=True):
        raise StationError(problem)
    return [
        *live("1 channel", 600.0 if request.full else 10.0, progress),
        *live("64 channels", 60.0 if request.full else 10.0, progress),
        *opening(3600 if request.full else 20, progress),
    ]


def opening(seconds: float, progress: Progress) -> list[Figure]:
    """From Open until the first picture and the overview's rate, gaps and notes are painted."""
    from station.gui.app import opened
    from station.gui.watching import Watch

    with tempfile.TemporaryDirectory() as folder, Session() as session:
        _write(path := Path(folder) / "long.mcap", seconds, progress)
        with opened(session) as window:
            watch = Watch(window)
            window.show()
            watch.run(0.5)
            began = time.monotonic()
            session.open(path)
            strip, figures = window.page.overview.strip, []
            for name, is_there in (
                ("picture and overview", lambda: window.frame.limit.snr and len(strip.rate)),
                ("gaps and notes", lambda: strip.marks),
            ):
                while not is_there():
                    if time.monotonic() > began + _PATIENCE:
                        raise StationError("The window showed nothing. Try 'station gui'.")
                    watch.run(0.02)
                name = f"Window, opening {seconds:g} s: {name}"
                figures.append(Figure(name, time.monotonic() - began, "s"))
            return figures


def _write(path: Path, seconds: float, progress: Progress) -> None:
    """One stretch of the board again and again, with a note at the end."""
    with connect(f"{_BOARD}&reference={_REFERENCE}&clock=virtual") as board:
        run = board.acquire(_CHUNK)
    assert run.reference is not None
    with Recorder(path, run.identity, profile=run.profile) as recorder:
        for number in range(count := round(seconds / _CHUNK)):
            progress(number / count, "Writing a long recording")
            ticks = run.events.ticks + number * round(_CHUNK / run.events.tick)
            first = number * len(run.reference)
            time = (first + np.arange(len(run.reference))) / parse_si(_REFERENCE)
            reference = Waveform(time, run.reference.value)
            recorder.write(
                Block(replace(run.events, ticks=ticks), reference, (number + 1) * _CHUNK)
            )
            recorder.sync()
        recorder.note("The end")


def live(name: str, seconds: float, progress: Progress) -> list[Figure]:
    """Show and record one of the fast boards, in the window as it is at first."""
    simulated, reference = _LIVE[name]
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
    from station.gui.app import opened
    from station.gui.watching import Watch

    process = psutil.Process()
    with opened(session) as window:
        watch = Watch(window)
        window.show()
        deadline = time.monotonic() + _PATIENCE
        while not len(session.desk.analysis.sigma):
            if time.monotonic() > deadline:
                raise StationError("The window showed nothing. Try 'station gui'.")
            watch.run(0.5)
        watch.run(1.0)
        watch.reset()
        began, working, memory, delays = time.monotonic(), time.process_time(), [], []
        while (elapsed := time.monotonic() - began) < seconds:
            progress(elapsed / seconds, "Watching the window")
            watch.run(min(1.0, seconds - elapsed))
            memory.append(process.memory_info().rss / 1e6)
            delays.append(session.desk.delay or 0.0)
    worked = time.process_time() - working
    figures = [
        Figure(f"{title}: frames painted", watch.frames / elapsed, "1/s"),
        Figure(f"{title}: longest stall of its thread", 1e3 * watch.longest_stall, "ms"),
        Figure(f"{title}: median delay", 1e3 * float(np.median(delays)), "ms"),
        Figure(f"{title}: load", 100 * worked / elapsed, "% of a core"),
        Figure(f"{title}: CPU time a frame", 1e3 * worked / max(watch.frames, 1), "ms"),
        Figure(f"{title}: memory at the end", memory[-1], "MB"),
    ]
    if len(settled := memory[_SETTLING:]) >= _SETTLING // 2:
        part = max(len(settled) // 9, 10)
        growth = np.median(settled[-part:]) - np.median(settled[:part])
        figures.append(
            Figure(f"{title}: memory growth after its first minute", float(growth), "MB")
        )
    return figures
