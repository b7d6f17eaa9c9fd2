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
from station.benchmarks.records import BANDWIDTH, NYQUIST_RATE, random_tones
from station.benchmarks.timing import Timing, timed
from station.benchmarks.workload import Workload

SMALL_EVENTS = 3000

_LARGE_EVENTS = 300_000
_LARGE_CALIBRATION_EVENTS = 30_000  # a calibration gains nothing from more events
_LEAK = 0.5 * NYQUIST_RATE  # 1/s, of the exponential kernel
_BOARD_RATE = 33_000  # events a second, roughly, of the simulated boards that are calibrated
_MEASUREMENTS = 11  # a calibration with a generator makes this many
_EVENTS_A_LEVEL = 100  # one row of a table of rates stands for this many events
_EVENTS_A_STRETCH = 1000  # in each stretch of `track_drift`

Work = Callable[[], object]  # a call that is ready to be timed


@dataclass(frozen=True)
class Feature:
    """One way to call the station.

    Attributes:
        prepare: Makes the arguments, and returns the call that is timed.
        large: The number of events, points or samples in the large run.
    """

    prepare: Callable[[Workload], Work]
    large: int = _LARGE_EVENTS


def _reconstruct(workload: Workload) -> Work:
    return partial(station.reconstruct, workload.events, workload.profile)


def _stream(workload: Workload, block_events: int, short_delay: bool) -> Work:
    starts = range(0, workload.count, block_events)
    blocks = [workload.events[start : start + block_events] for start in starts]

    def push_all() -> object:
        live = station.Reconstructor(workload.profile, short_delay=short_delay)
        return [*map(live.push, blocks), live.flush()]

    return push_all


def _file_to_file(workload: Workload) -> Work:
    return partial(station.reconstruct_file, workload.file("run.mcap"), workload.folder / "out.npz")


def _interpolate(workload: Workload) -> Work:
    return partial(station.interpolate, workload.points.time, workload.points.value, BANDWIDTH)


def _samples(workload: Workload, with_kernel: bool) -> Work:
    start, stop = workload.events.times[:-1], workload.events.times[1:]
    values = workload.integrals(_LEAK if with_kernel else 0.0)
    kernel = (lambda t, k: np.exp(_LEAK * (t - stop[k]))) if with_kernel else None
    return partial(station.reconstruct_samples, start, stop, values, BANDWIDTH, kernel)


def _encode_samples(workload: Workload) -> Work:
    return partial(station.encode, workload.even, workload.profile)


def _encode_function(workload: Workload) -> Work:
    frequency, amplitude, _ = workload.tones.rows[0]

    def sine(times: Floats) -> Floats:
        return np.asarray(amplitude * np.sin(2 * np.pi * frequency * times))

    return partial(station.encode, sine, workload.profile, seconds=workload.seconds)


def _load_events(name: str, workload: Workload) -> Work:
    path = workload.file(name)
    return lambda: station.load(path).events


def _load_waveform(name: str, workload: Workload) -> Work:
    path = workload.file(name)
    return lambda: station.load(path).waveform()


def _save_events(suffix: str, workload: Workload) -> Work:
    return partial(station.write_events, workload.folder / f"saved.{suffix}", workload.events)


def _save_recording(workload: Workload) -> Work:
    return partial(workload.write_recording, workload.folder / "saved.mcap")


def _save_waveform(suffix: str, workload: Workload) -> Work:
    return partial(station.write_waveform, workload.folder / f"signal.{suffix}", workload.even)


def _from_input(workload: Workload) -> Work:
    return partial(
        station.calibrate_from_input, workload.events, workload.profile, workload.reference
    )


def _blind(workload: Workload) -> Work:
    return partial(station.calibrate_blind, workload.events, workload.profile)


def _drift(workload: Workload) -> Work:
    seconds = workload.seconds * _EVENTS_A_STRETCH / workload.count
    return partial(
        station.track_drift, workload.events, workload.profile, workload.reference, seconds=seconds
    )


def _from_table(workload: Workload) -> Work:
    volts = np.linspace(-0.5, 0.5, workload.count // _EVENTS_A_LEVEL)
    rates = np.round((1 + volts) * workload.count / workload.seconds)
    return partial(station.calibrate_from_table, volts, rates, workload.profile)


def _with_generator(workload: Workload, keep: Path | None = None) -> Work:
    def calibrate() -> object:
        with station.connect("sim://iaf?clock=virtual&mismatch=0.1") as board:
            seconds = workload.count / _BOARD_RATE / _MEASUREMENTS
            return station.calibrate_with_generator(board, "sim://", seconds=seconds, keep=keep)

    return calibrate


def _with_board(workload: Workload) -> Work:
    def calibrate() -> object:
        with station.connect("sim://pico?clock=virtual&mismatch=0.1") as board:
            seconds = workload.count / _BOARD_RATE / _MEASUREMENTS
            return station.calibrate_with_board(board, seconds=seconds)

    return calibrate


def _from_measurements(workload: Workload) -> Work:
    kept = workload.folder / "measurements"
    make_measurements = _with_generator(workload, kept)
    make_measurements()
    return partial(station.calibrate_from_measurements, kept)


FEATURES = {
    "reconstruct": Feature(_reconstruct),
    "stream": Feature(partial(_stream, block_events=10_000, short_delay=False)),
    "stream-by-10": Feature(partial(_stream, block_events=10, short_delay=True), 30_000),
    "reconstruct_file": Feature(_file_to_file),
    "interpolate": Feature(_interpolate),
    "samples": Feature(partial(_samples, with_kernel=False)),
    "samples-kernel": Feature(partial(_samples, with_kernel=True)),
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
    "calibrate-input": Feature(_from_input, _LARGE_CALIBRATION_EVENTS),
    "calibrate-blind": Feature(_blind, _LARGE_CALIBRATION_EVENTS),
    "calibrate-table": Feature(_from_table, _LARGE_CALIBRATION_EVENTS),
    "calibrate-generator": Feature(_with_generator, _LARGE_CALIBRATION_EVENTS),
    "calibrate-board": Feature(_with_board, _LARGE_CALIBRATION_EVENTS),
    "calibrate-kept": Feature(_from_measurements, _LARGE_CALIBRATION_EVENTS),
    "track_drift": Feature(_drift, _LARGE_CALIBRATION_EVENTS),
}


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Time each feature, and give its processor time an event as a multiple of `reconstruct`'s."""
    names = request.chosen(FEATURES)
    tones = random_tones(request.generator("interfaces"))
    repeats = 3 if request.full else 2

    def timing(feature: Feature, count: int) -> Timing[object]:
        with tempfile.TemporaryDirectory() as folder, collected_warnings():
            return timed(feature.prepare(Workload(tones, count, Path(folder))), repeats)

    reconstruct_cost = (
        timing(FEATURES["reconstruct"], _LARGE_EVENTS).processor_seconds / _LARGE_EVENTS
    )
    figures = []
    for number, name in enumerate(names):
        progress(number / len(names), f"Interfaces: {name}")
        feature = FEATURES[name]
        counts = SMALL_EVENTS, feature.large // 10, feature.large
        timings = {count: timing(feature, count) for count in dict.fromkeys(counts)}
        small, tenth, large = (timings[count] for count in counts)
        figures += [
            Figure(name, 1000 * small.seconds, "ms", "small"),
            Figure(name, feature.large, "events", "large"),
            Figure(name, feature.large / large.seconds, "events/s", "rate"),
            Figure(
                name, large.processor_seconds / feature.large / reconstruct_cost, "times", "cost"
            ),
            Figure(name, large.seconds / tenth.seconds, "times", "tenfold"),
        ]
    return figures
