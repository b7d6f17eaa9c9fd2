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

_REPEATS = 2
_SIGROK_CHUNK = 4 << 20  # logic samples in each part of a session, as sigrok writes them
_WRITTEN_PIECE = 1 << 16  # values that are appended to a waveform's file at a time
_MIN_SECONDS = 1e-3  # the clock of some systems ticks only 64 times a second, and may give zero
_TIME_STEP = 1e-9  # s, between the values of the binary files


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    count = 10_000_000 if request.full else 500_000
    jobs = {
        "Reading tables": _read_tables,
        "Reading a session": _read_sigrok_session,
        "Reading binary files": _read_binaries,
        "Writing": _write_waveforms,
    }
    figures = []
    for number, (activity, job) in enumerate(jobs.items()):
        progress(number / len(jobs), activity)
        with tempfile.TemporaryDirectory() as folder:
            figures += job(Path(folder), count)
    return figures


def _read_tables(folder: Path, count: int) -> list[Figure]:
    ticks = np.cumsum(np.random.default_rng(0).integers(5_000, 15_000, count))
    polarity = np.resize(np.array([1, -1], np.int8), count)
    path = folder / "events.csv"
    figures = []
    for name, signs in (("times", None), ("times and polarity", polarity)):
        files.write_events(path, Events(ticks, 1e-9, signs))
        product_seconds, numpy_seconds = _best_seconds(
            lambda: files.load(path).events, lambda: np.loadtxt(path, delimiter=",", skiprows=1)
        )
        figures += [
            Figure(f"CSV of {name}, read", count / product_seconds, "events/s"),
            Figure(
                f"CSV of {name}, time against numpy.loadtxt", product_seconds / numpy_seconds, "x"
            ),
        ]
    return figures


def _read_sigrok_session(folder: Path, count: int) -> list[Figure]:
    path = folder / "capture.sr"
    chunks = math.ceil(100 * count / _SIGROK_CHUNK)
    square_wave = np.arange(_SIGROK_CHUNK) // 2048 % 2
    samples = square_wave.astype(np.uint8).tobytes()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("metadata", "[device 1]\nsamplerate=24 MHz\nprobe1=D0\nunitsize=1\n")
        for number in range(chunks):
            archive.writestr(f"logic-1-{number + 1}", samples)
    read = partial(files.load, path)
    name = f"sigrok session of {chunks * _SIGROK_CHUNK / 1e6:.0f} M samples"
    return [
        Figure(f"{name}, read", chunks * _SIGROK_CHUNK / _best_seconds(read)[0], "samples/s"),
        Figure(f"{name}, peak memory", _peak_bytes(read) / 1e6, "MB"),
    ]


def _read_binaries(folder: Path, count: int) -> list[Figure]:
    codes = np.random.default_rng(0).integers(-100, 100, count)
    path = folder / "capture"

    def by_numpy(offset: int, dtype: str) -> object:
        return np.fromfile(path, dtype, offset=offset).astype(float, copy=False) * 0.02 + 0.5

    figures = []
    for name, (header, dtype) in _binary_headers(count).items():
        data = codes
        if name == "SPICE raw":  # it alone stores each value's time
            data = np.column_stack([_TIME_STEP * np.arange(count), codes])
        path.write_bytes(header + data.astype(dtype).tobytes())
        plain = partial(by_numpy, len(header), dtype)
        files.load(path)  # imports its reader
        product_seconds, numpy_seconds = _best_seconds(
            lambda: files.load(path).waveform(), plain, repeats=5
        )
        figures.append(
            Figure(
                f"{name}, time against NumPy's reading and scaling",
                product_seconds / numpy_seconds,
                "x",
            )
        )
    return figures


def _binary_headers(count: int) -> dict[str, tuple[bytes, str]]:
    """Return, by format, a minimal header for ``count`` values and the values' NumPy type.

    Each format's reader in `station.files` says what the header's fields mean.
    """
    step = _TIME_STEP
    isf = f":WFMPRE:BYT_NR 2;XINCR {step};YMULT 0.02;YZERO 0.5;:CURVE #9{2 * count:09}".encode()
    trc = struct.pack(
        "<16s16sHHI20xI52xI36xff12xf166x",
        *(b"WAVEDESC", b"LECROY_2_3", 1, 1, 346, 2 * count, count, 0.02, -0.5, step),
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
    return {
        "Tektronix ISF": (isf, ">i2"),
        "LeCroy TRC": (trc, "<i2"),
        "Keysight BIN": (keysight, "<f4"),
        "Rigol WFM": (rigol, "u1"),
        "SPICE raw": (spice, "<f8"),
    }


def _write_waveforms(folder: Path, count: int) -> list[Figure]:
    value = np.random.default_rng(0).uniform(-1, 1, _WRITTEN_PIECE)

    def write(suffix: str, pieces: int) -> None:
        with files.waveform_writer(folder / f"signal.{suffix}", rate=48_000) as append:
            for number in range(pieces):
                append(
                    Waveform((number * _WRITTEN_PIECE + np.arange(_WRITTEN_PIECE)) / 48_000, value)
                )

    figures = []
    for suffix in ("csv", "npz", "mat", "wav"):
        pieces = 4 if suffix == "csv" else count // _WRITTEN_PIECE  # CSV is far slower to write
        (seconds,) = _best_seconds(partial(write, suffix, pieces))
        figures.append(
            Figure(f"{suffix.upper()}, written", pieces * _WRITTEN_PIECE / seconds, "samples/s")
        )
    return figures


def _best_seconds(*jobs: Callable[[], object], repeats: int = _REPEATS) -> list[float]:
    """Return each job's least processor time. They take turns, so a busy machine slows all."""
    best = [math.inf] * len(jobs)
    for _ in range(repeats):
        for number, job in enumerate(jobs):
            start = time.process_time()
            job()

            best[number] = min(best[number], max(time.process_time() - start, _MIN_SECONDS))
    return best


def _peak_bytes(job: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
