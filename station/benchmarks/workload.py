"""The usual record in each form that an interface takes: arrays, files and measurements."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from firmware_interface.model import Events, Floats, Profile, Waveform
from firmware_interface.protocol import Identity
from firmware_interface.simulator.signals import Tones
from firmware_interface.sources import Block
from station.benchmarks import records
from station.benchmarks.records import NYQUIST_RATE
from station.recording import Recorder

_REFERENCE_RATE = 5 * NYQUIST_RATE  # as a simulated board's reference has


@dataclass
class Workload:
    """About ``count`` integrate-and-fire events of ``tones``, with their files in ``folder``.

    Each form is made when it is first asked for.
    """

    tones: Tones
    count: int
    folder: Path

    @cached_property
    def profile(self) -> Profile:
        return records.profile_of("iaf", self.tones)

    @cached_property
    def events(self) -> Events:
        return replace(records.encoded(self.profile, self.tones, self.count).events, polarity=None)

    @property
    def seconds(self) -> float:
        return float(self.events.times[-1])

    @cached_property
    def reference(self) -> Waveform:
        """The input, as an oscilloscope would give it."""
        return self._sampled(np.linspace(0, self.seconds, int(self.seconds * _REFERENCE_RATE)))

    @cached_property
    def points(self) -> Waveform:
        """The input at the events' times."""
        return self._sampled(self.events.times)

    @cached_property
    def even(self) -> Waveform:
        """The input at evenly spaced times, as many as there are events."""
        return self._sampled(np.linspace(0, self.seconds, self.count))

    def integrals(self, leak: float) -> Floats:
        """Return the input's integral over each interval between events, with a ``leak`` in 1/s."""
        times = self.events.times
        total = np.zeros(self.count - 1)
        for frequency, amplitude, phase in self.tones.rows:
            omega = 2 * np.pi * frequency
            wave = amplitude * np.exp(1j * (omega * times + phase))
            primitive = (wave / (leak + 1j * omega)).imag
            total += primitive[1:] - np.exp(-leak * np.diff(times)) * primitive[:-1]
        return total

    def file(self, name: str) -> str:
        """Return the path of one of `FILES`, and write it if it is not there yet."""
        path = self.folder / name
        if not path.exists():
            FILES[name](self, path)
        return str(path)

    def write_recording(self, path: Path) -> None:
        path.unlink(missing_ok=True)
        identity = Identity(timer_hz=1 / self.events.tick, simulated=True)
        with Recorder(path, identity, profile=self.profile) as recorder:
            recorder.write(Block(self.events, None, self.seconds))

    def write_rounded(self, path: Path) -> None:
        """Write samples as some oscilloscopes do, with so few digits that their times repeat."""
        decimals = len(str(self.count)) - 3  # two significant digits fewer than the count has
        rows = np.column_stack([self.even.time, self.even.value])
        np.savetxt(path, rows, f"%.{decimals}e,%.4e", header="time,volts", comments="")

    def _sampled(self, times: Floats) -> Waveform:
        return Waveform(times, self.tones.at(times), simulated=True)


# By a file's name, the function that writes it.
FILES: dict[str, Callable[[Workload, Path], object]] = {
    "board.toml": lambda workload, path: workload.profile.save(path),
    "events.csv": lambda workload, path: workload.events.save(path),
    "events.npz": lambda workload, path: workload.events.save(path),
    "rounded.csv": Workload.write_rounded,
    "run.mcap": Workload.write_recording,
    "input.csv": lambda workload, path: workload.reference.save(path),
    "points.csv": lambda workload, path: workload.points.save(path),
    "even.csv": lambda workload, path: workload.even.save(path),
}
