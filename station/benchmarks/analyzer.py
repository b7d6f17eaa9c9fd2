"""The speed of recording from a logic analyzer, with sigrok-cli's demo device.

That device never overruns, and catches up when it is held back, so it loses no events. The figure
that matters is how much of the analyzer's time is recorded in each second of the host's.
"""

import tempfile
from pathlib import Path

from firmware_interface.support.progress import Progress
from station.acquisition import Acquisition, connect
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.timing import timed

_CASES = {
    "24 MS/s": "sigrok://demo?events=D0&rate=24M",
    "500 kS/s with an input": "sigrok://demo?events=D0&input=A1&rate=500k",
}


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    figures = []
    for number, (name, address) in enumerate(_CASES.items()):
        progress(number / len(_CASES), f"Recording {name}")
        with tempfile.TemporaryDirectory() as folder, connect(address) as connection:
            acquisition = Acquisition(connection.board, seconds=60 if request.full else 5)
            acquisition.record(Path(folder) / "run.mcap")
            elapsed, busy, _ = timed(acquisition.run, 1)
        counters = acquisition.counters
        figures += [
            Figure(f"{name}, pace", 100 * counters.now / elapsed, "% of real time"),
            Figure(f"{name}, recorded", counters.events / elapsed, "events/s"),
            Figure(f"{name}, gaps", counters.gaps, ""),
            Figure(f"{name}, the host's load", 100 * busy / elapsed, "% of a core"),
        ]
    return figures
