"""How long the everyday commands take from start to end, as multiples of importing NumPy."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from firmware_interface.support.errors import StationError
from firmware_interface.support.progress import Progress
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.interfaces import SMALL_EVENTS
from station.benchmarks.records import BANDWIDTH, random_tones
from station.benchmarks.timing import timed
from station.benchmarks.workload import FILES, Workload

_LARGE_EVENTS = 300_000

_SCRIPT = """
import station
events, profile = station.load("events.csv").events, station.Profile.load("board.toml")
station.reconstruct(events, profile)
"""
_COMMAND_LINES = {
    "help": "--help",
    "reconstruct": "reconstruct events.csv --profile board.toml -o out.csv",
    "reconstruct-mcap": "reconstruct run.mcap -o out.npz",
    "info": "info run.mcap",
    "export": "export run.mcap -o exported.csv",
    "interpolate": f"interpolate points.csv --bandwidth {BANDWIDTH} -o interpolated.csv",
    "simulate": "simulate --profile board.toml --input input.csv -o simulated.csv",
    "acquire": "acquire sim://iaf?clock=virtual -o acquired.mcap --seconds {seconds} --force",
    "calibrate": "calibrate events.csv --profile board.toml --input input.csv -o fitted.toml",
}
# Python's arguments for each row. A word that is one of a workload's `FILES` names that file.
COMMANDS = {name: ["-m", "station", *line.split()] for name, line in _COMMAND_LINES.items()}
# The script ignores its two arguments. They are there so that the files get written.
COMMANDS["script"] = ["-c", _SCRIPT, "events.csv", "board.toml"]


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Time each command in a process of its own. Only a full run also takes a large record."""
    names = request.chosen(COMMANDS)
    tones = random_tones(request.generator("commands"))
    repeats = 5 if request.full else 2
    figures = []
    with (
        tempfile.TemporaryDirectory() as small_folder,
        tempfile.TemporaryDirectory() as large_folder,
    ):
        small = Workload(tones, SMALL_EVENTS, Path(small_folder))
        large = Workload(tones, _LARGE_EVENTS, Path(large_folder))
        for number, name in enumerate(names):
            progress(number / len(names), f"Commands: {name}")
            seconds = _time_process(COMMANDS[name], small, repeats)
            numpy_seconds = _time_process(["-c", "import numpy"], small, repeats)
            figures.append(Figure(name, seconds, "s", "small"))
            figures.append(Figure(name, seconds / numpy_seconds, "times", "over NumPy"))
            if request.full:
                figures.append(Figure(name, _time_process(COMMANDS[name], large, 2), "s", "large"))
    return figures


def prepared(arguments: list[str], workload: Workload) -> list[str]:
    """Write the files that the arguments name, and return the arguments for this workload."""
    for name in FILES.keys() & arguments:
        workload.file(name)
    return [word.format(seconds=workload.seconds) for word in arguments]


def _time_process(arguments: list[str], workload: Workload, repeats: int) -> float:
    words = [sys.executable, *prepared(arguments, workload)]
    run = partial(subprocess.run, words, cwd=workload.folder, capture_output=True, text=True)
    timing = timed(run, repeats)
    if timing.result.returncode:
        raise StationError(f"A command of the benchmark failed. {timing.result.stderr}")
    return timing.seconds
