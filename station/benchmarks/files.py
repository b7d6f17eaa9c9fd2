"""How fast files are read and written, and in how much memory."""

import math
import struct
import tempfile
import time
import tracemalloc
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from firmware_interface.model import Events, Waveform
from firmware_interface.support.progress import Progress
from station import files
from station.benchmarks.figure import BenchOptions, Figure

_REPEATS = 2  # the best counts, and rivals take turns, so that a busy machine slows both
_CHUNK = 4 << 20  # samples, as sigrok writes them
_PIECE = 1 << 16  # samples


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    count = 10_000_000 if request.full else 500_000
    jobs = {
        "Reading tables": _tables,
        "Reading a session": _session,
        "Reading binary files": _binaries,
        "Writing": _waveforms,
    }
    figures = []
    for number, (activity, job) in enumerate(jobs.items()):
        progress(number / len(jobs), activity)
        with tempfile.TemporaryDirectory() as folder:
            figures += job(Path(folder), count)
    return figures


def _tables(folder: Path, count: int) -> list[Figure]:
    ticks = np.cumsum(np.random.default_rng(0).integers(5_000, 15_000, count))
    polarity = np.resize(np.array([1, -1], np.int8), count)
    path, figures = folder / "events.csv", []
    for name, signs in (("times", None), ("times and polarity", polarity)):
        files.write_events(path, Events(ticks, 1e-9, signs))
        ours, plain = _best(
            lambda: files.load(path).events, lambda: np.loadtxt(path, delimiter=",", skiprows=1)
        )
        figures += [
            Figure(f"CSV of {name}, read", count / ours, "events/s"),
            Figure(f"CSV of {name}, time against numpy.loadtxt", ours / plain, "x"),
        ]
    return figures


def _session(folder: Path, count: int) -> list[Figure]:
    path, chunks = folder / "capture.sr", math.ceil(100 * count / _CHUNK)
    samples = (np.arange(_CHUNK) >> 11 & 1).astype(np.uint8).tobytes()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("metadata", "[device 1]\nsamplerate=24 MHz\nprobe1=D0\nunitsize=1\n")
        for number in range(chunks):
            archive.writestr(f"logic-1-{number + 1}", samples)
    read = partial(files.load, path)
    name = f"sigrok session of {chunks * _CHUNK / 1e6:.0f} M samples"
    return [
        Figure(f"{name}, read", chunks * _CHUNK / _best(read)[0], "samples/s"),
        Figure(f"{name}, peak memory", _peak(read) / 1e6, "MB"),
    ]


def _binaries(folder: Path, count: int) -> list[Figure]:
    codes = np.random.default_rng(0).integers(-100, 100, count)
    step, path = 1e-9, folder / "capture"
    isf = f":WFMPRE:BYT_NR 2;XINCR {step};YMULT 0.02;YZERO 0.5;:CURVE #9{2 * count:09}".encode()
    trc = struct.pack(
        "<16s16sHHI20xI52xI36xff12xf166x",
        b"WAVEDESC",
        b"LECROY_2_3",
        1,
        1,
        346,
        2 * count,
        count,
        0.02,
        -0.5,
        step,
    )
    keysight = struct.pack(
        "<4s6I16xddII84xIHHI", b"AG10", 0, 1, 140, 1, 1, count, step, 0, 2, 1, 12, 1, 4, 4 * count
    )
    rigol = struct.pack(
        "<H26xI4xi4xfxBxxi44xf172x", 0xA5A5, count, 500_000, 1, 1, 500_000, 1 / step
    )
    spice = (
        f"Title: a\nPlotname: Transient\nNo. Points: {count}\nVariables:\n\t0\ttime\ttime\n"
        "\t1\tv(out)\tvoltage\nBinary:\n"
    ).encode()
    cases: dict[str, tuple[bytes, str]] = {
        "Tektronix ISF": (isf, ">i2"),
        "LeCroy TRC": (trc, "<i2"),
        "Keysight BIN": (keysight, "<f4"),
        "Rigol WFM": (rigol, "u1"),
        "SPICE raw": (spice, "<f8"),
    }

    def by_numpy(offset: int, kind: str) -> object:
        return np.fromfile(path, kind, offset=offset).astype(float, copy=False) * 0.02 + 0.5

    figures = []
    for name, (header, kind) in cases.items():
        data = np.column_stack([step * np.arange(count), codes]) if header is spice else codes
        path.write_bytes(header + data.astype(kind).tobytes())
        plain = partial(by_numpy, len(header), kind)
        files.load(path)  # imports its reader
        ours, theirs = _best(lambda: files.load(path).waveform(), plain, repeats=5)
        figures.append(
            Figure(f"{name}, time against NumPy's reading and scaling", ours / theirs, "x")
        )
    return figures


def _waveforms(folder: Path, count: int) -> list[Figure]:
    value = np.random.default_rng(0).uniform(-1, 1, _PIECE)

    def write(suffix: str, pieces: int) -> None:
        with files.waveform_writer(folder / f"signal.{suffix}", rate=48_000) as append:
            for number in range(pieces):
                append(Waveform((number * _PIECE + np.arange(_PIECE)) / 48_000, value))

    figures = []
    for suffix, pieces in (("csv", 4), *((own, count // _PIECE) for own in ("npz", "mat", "wav"))):
        (seconds,) = _best(partial(write, suffix, pieces))
        figures.append(Figure(f"{suffix.upper()}, written", pieces * _PIECE / seconds, "samples/s"))
    return figures


def _best(*jobs: Callable[[], object], repeats: int = _REPEATS) -> list[float]:
    best = [math.inf] * len(jobs)
    for _ in range(repeats):
        for number, job in enumerate(jobs):
            start = time.process_time()
            job()
            # The clock of some systems ticks only 64 times a second.
            best[number] = min(best[number], max(time.process_time() - start, 1e-3))
    return best


def _peak(job: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
