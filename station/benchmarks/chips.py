"""``station calibrate`` on a whole chip's address events: its time, its memory and its result."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from firmware_interface.model import Events, Profile, Waveform
from firmware_interface.model.edges import merged
from firmware_interface.model.encoders import IntegrateAndFire
from firmware_interface.support.errors import collected_warnings
from firmware_interface.support.progress import Progress
from station import calibrate, encode, metrics
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.memory import run_command
from station.benchmarks.records import BANDWIDTH
from station.reconstruction import reconstruct

_SECONDS = 0.05  # of each record
_TICK = 1e-8  # s
_COMMON_MODE = 0.9  # V
_MISMATCH = 0.1  # the relative standard deviation of each parameter among the channels
_DEAD_CHANNEL = 5  # it never fires
_TONE_COUNT = 9


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Calibrate chips of several sizes, whose channels are mismatched, curved and leaky.

    The result is judged on an input that the calibration has not seen.
    """
    few, many = (64, 256) if request.full else (16, 64)
    circuits = [_circuit(number) for number in range(many)]
    known = _input(seed=1, peak=0.3)
    unseen = _input(seed=2, peak=0.25)
    progress(0.0, f"Simulating {many} channels")
    trains = [_events(known, circuit) for circuit in circuits]
    trains[_DEAD_CHANNEL] = trains[_DEAD_CHANNEL][:0]
    seconds, peaks = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        reference = Path(folder, "input.csv")
        known.save(reference, simulated=True)
        for step, count in enumerate((1, 1, few, many), 1):  # the first run may compile
            progress(step / 6, f"Calibrating a chip of {count}")
            table = Path(folder, f"{count}.csv")
            merged(trains[:count]).save(table)
            seconds[count], peaks[count] = run_command(
                *("calibrate", str(table), "--input", str(reference)),
                *("--bandwidth", str(BANDWIDTH), "-o", str(table.with_suffix(".toml"))),
            )
        chip = Profile.load(Path(folder, f"{few}.toml"))
    losses = []
    for number in sorted(set(range(few)) - {_DEAD_CHANNEL}):
        progress(5 / 6, "Calibrating each channel alone")
        with collected_warnings():
            alone = calibrate.calibrate_from_input(trains[number], None, known, bandwidth=BANDWIDTH)
        events = _events(unseen, circuits[number])
        together_db = _snr_db(events, chip.of_channel(number), unseen)
        losses.append(_snr_db(events, alone.profile, unseen) - together_db)
    return [
        Figure("One channel, start-up included", seconds[1], "s"),
        Figure(f"{few} channels against one", seconds[few] / seconds[1], "times"),
        Figure(f"{many} channels against {few}", seconds[many] / seconds[few], "times"),
        Figure(f"{many} channels, peak memory of all processes", peaks[many] / 1e6, "MB"),
        Figure(
            "SNR lost against a channel calibrated alone, median", float(np.median(losses)), "dB"
        ),
        Figure("SNR lost against a channel calibrated alone, worst", max(losses), "dB"),
    ]


def _circuit(seed: int) -> Profile:
    factors = (1 + _MISMATCH * np.random.default_rng(seed).standard_normal(6)).tolist()
    circuit = IntegrateAndFire(
        threshold=1e-5 * factors[0],
        bias=0.4 * factors[1] - _COMMON_MODE,
        leak=2e3 * factors[2],
        refractory=1e-6 * factors[3],
        input_centre=_COMMON_MODE,
        curve2=0.2 * factors[4],
        curve3=-1.0 * factors[5],
    )
    return Profile((circuit,), BANDWIDTH)


def _input(seed: int, peak: float) -> Waveform:
    rng = np.random.default_rng(seed)
    hertz = BANDWIDTH * rng.uniform(0.05, 0.9, _TONE_COUNT)
    phases = rng.uniform(0, 7, _TONE_COUNT)
    time = np.arange(0, _SECONDS, 1 / (50 * BANDWIDTH))
    tones = np.sin(2 * np.pi * np.outer(time, hertz) + phases)
    return Waveform(time, _COMMON_MODE + peak * tones.mean(axis=1))


def _events(waveform: Waveform, circuit: Profile) -> Events:
    times = encode(waveform, circuit).times
    return replace(
        Events.from_ticks(np.rint(times / _TICK).astype(np.int64), _TICK), simulated=True
    )


def _snr_db(events: Events, profile: Profile, truth: Waveform) -> float:
    signal = reconstruct(events, profile, quiet=True).between(0.1 * _SECONDS, 0.9 * _SECONDS)
    return metrics.snr_db(truth.at(signal.time), signal.value, count_dc=False)
