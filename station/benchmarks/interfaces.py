"""What each function that users call costs, on a small record and on a large one."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import station
from firmware_interface.model import Floats
from firmware_interface.support.errors import collected_warnings
from firmware_interface.support.progress import Progress
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.records import BANDWIDTH, NYQUIST, random_tones
from station.benchmarks.timing import Timing, timed
from station.benchmarks.workload import Workload

SMALL = 3000  # events

_LARGE = 300_000  # events
_LARGE_CALIBRATION = 30_000  # events; a calibration gains nothing from more
_LEAK = 0.5 * NYQUIST  # of the kernel, a second
_BOARD_RATE = 33_000  # events a second, about, of the simulated boards that are calibrated
_MEASUREMENTS = 11  # that a calibration with a generator makes
_EVENTS_A_LEVEL = 100  # that one row of a table of rates stands for

Work = Callable[[], object]


@dataclass(frozen=True)
class Feature:
    """One way to call the station.

    Attributes:
        prepare: Makes the arguments, and returns the call that is timed.
        large: The number of events, points or samples in the large run.
    """

    prepare: Callable[[Workload], Work]
    large: int = _LARGE


def _reconstruct(load: Workload) -> Work:
    return partial(station.reconstruct, load.events, load.profile)


def _stream(block: int, short_delay: bool, load: Workload) -> Work:
    blocks = [load.events[at : at + block] for at in range(0, load.count, block)]

    def push_all() -> object:
        live = station.Reconstructor(load.profile, short_delay=short_delay)
        return [*map(live.push, blocks), live.flush()]

    return push_all


def _file_to_file(load: Workload) -> Work:
    return partial(station.reconstruct_file, load.file("run.mcap"), load.folder / "out.npz")


def _interpolate(load: Workload) -> Work:
    return partial(station.interpolate, load.points.time, load.points.value, BANDWIDTH)


def _samples(with_kernel: bool, load: Workload) -> Work:
    start, stop = load.events.times[:-1], load.events.times[1:]
    values = load.integrals(_LEAK if with_kernel else 0.0)
    kernel = (lambda t, k: np.exp(_LEAK * (t - stop[k]))) if with_kernel else None
    return partial(station.reconstruct_samples, start, stop, values, BANDWIDTH, kernel)


def _encode_samples(load: Workload) -> Work:
    return partial(station.encode, load.even, load.profile)


def _encode_function(load: Workload) -> Work:
    frequency, amplitude, _ = load.tones.rows[0]

    def sine(times: Floats) -> Floats:
        return np.asarray(amplitude * np.sin(2 * np.pi * frequency * times))

    return partial(station.encode, sine, load.profile, seconds=load.seconds)


def _load_events(name: str, load: Workload) -> Work:
    path = load.file(name)
    return lambda: station.load(path).events


def _load_waveform(name: str, load: Workload) -> Work:
    path = load.file(name)
    return lambda: station.load(path).waveform()


def _save_events(suffix: str, load: Workload) -> Work:
    return partial(station.write_events, load.folder / f"saved.{suffix}", load.events)


def _save_recording(load: Workload) -> Work:
    return partial(load.write_recording, load.folder / "saved.mcap")


def _save_waveform(suffix: str, load: Workload) -> Work:
    return partial(station.write_waveform, load.folder / f"signal.{suffix}", load.even)


def _from_input(load: Workload) -> Work:
    return partial(station.calibrate_from_input, load.events, load.profile, load.reference)


def _blind(load: Workload) -> Work:
    return partial(station.calibrate_blind, load.events, load.profile)


def _drift(load: Workload) -> Work:
    known = load.events, load.profile, load.reference
    return partial(station.track_drift, *known, seconds=load.seconds * 1000 / load.count)


def _from_table(load: Workload) -> Work:
    volts = np.linspace(-0.5, 0.5, load.count // _EVENTS_A_LEVEL)
    rates = np.round((1 + volts) * load.count / load.seconds)
    return partial(station.calibrate_from_table, volts, rates, load.profile)


def _with_generator(load: Workload, keep: Path | None = None) -> Work:
    def calibrate() -> object:
        with station.connect("sim://iaf?clock=virtual&mismatch=0.1") as board:
            seconds = load.count / _BOARD_RATE / _MEASUREMENTS
            return station.calibrate_with_generator(board, "sim://", seconds=seconds, keep=keep)

    return calibrate


def _with_board(load: Workload) -> Work:
    def calibrate() -> object:
        with station.connect("sim://pico?clock=virtual&mismatch=0.1") as board:
            seconds = load.count / _BOARD_RATE / _MEASUREMENTS
            return station.calibrate_with_board(board, seconds=seconds)

    return calibrate


def _from_measurements(load: Workload) -> Work:
    _with_generator(load, kept := load.folder / "measurements")()
    return partial(station.calibrate_from_measurements, kept)


FEATURES = {
    "reconstruct": Feature(_reconstruct),
    "stream": Feature(partial(_stream, 10_000, False)),
    "stream-by-10": Feature(partial(_stream, 10, True), 30_000),
    "reconstruct_file": Feature(_file_to_file),
    "interpolate": Feature(_interpolate),
    "samples": Feature(partial(_samples, False)),
    "samples-kernel": Feature(partial(_samples, True)),
    "encode-samples": Feature(_encode_samples),
    "encode-function": Feature(_encode_function),
    "load-csv": Feature(partial(_load_events, "events.csv")),
    "load-npz": Feature(partial(_load_events, "events.npz")),
    "load-mcap": Feature(partial(_load_events, "run.mcap")),
    "load-waveform-csv": Feature(partial(_load_waveform, "even.csv")),
    "load-rounded-csv": Feature(partial(_load_waveform, "rounded.csv")),
    "save-csv": Feature(partial(_save_events, "csv")),
    "save-npz": Feature(partial(_save_events, "npz")),
    "save-mcap": Feature(_save_recording),
    "save-waveform-csv": Feature(partial(_save_waveform, "csv")),
    "save-waveform-npz": Feature(partial(_save_waveform, "npz")),
    "calibrate-input": Feature(_from_input, _LARGE_CALIBRATION),
    "calibrate-blind": Feature(_blind, _LARGE_CALIBRATION),
    "calibrate-table": Feature(_from_table, _LARGE_CALIBRATION),
    "calibrate-generator": Feature(_with_generator, _LARGE_CALIBRATION),
    "calibrate-board": Feature(_with_board, _LARGE_CALIBRATION),
    "calibrate-kept": Feature(_from_measurements, _LARGE_CALIBRATION),
    "track_drift": Feature(_drift, _LARGE_CALIBRATION),
}


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Time each feature, and give its processor time an event as a multiple of `reconstruct`'s."""
    names, tones = request.chosen(FEATURES), random_tones(request.generator("interfaces"))
    repeats = 3 if request.full else 2

    def timing(feature: Feature, count: int) -> Timing[object]:
        with tempfile.TemporaryDirectory() as folder, collected_warnings():
            return timed(feature.prepare(Workload(tones, count, Path(folder))), repeats)

    usual = timing(FEATURES["reconstruct"], _LARGE).processor_seconds / _LARGE
    figures = []
    for number, name in enumerate(names):
        progress(number / len(names), f"Interfaces: {name}")
        feature = FEATURES[name]
        counts = SMALL, feature.large // 10, feature.large
        timings = {count: timing(feature, count) for count in dict.fromkeys(counts)}
        small, tenth, large = (timings[count] for count in counts)
        figures += [
            Figure(name, 1000 * small.seconds, "ms", "small"),
            Figure(name, feature.large, "events", "large"),
            Figure(name, feature.large / large.seconds, "events/s", "rate"),
            Figure(name, large.processor_seconds / feature.large / usual, "times", "cost"),
            Figure(name, large.seconds / tenth.seconds, "times", "tenfold"),
        ]
    return figures
