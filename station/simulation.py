"""The simulated bench with files at either end: a waveform in, and events or a recording out."""

import math
import signal
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from firmware_interface.board import Board
from firmware_interface.errors import InputError, warn
from firmware_interface.profile import Profile
from firmware_interface.progress import Progress, quietly
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.generator_server import serve_generator
from firmware_interface.simulator.inputs import FORMS, Input
from firmware_interface.simulator.presets import PRESETS, USUAL
from firmware_interface.simulator.server import SERVERS
from firmware_interface.simulator.settings import Settings
from firmware_interface.storage import StrPath
from firmware_interface.transports.sim import SimTransport
from firmware_interface.units import require_positive
from firmware_interface.waveform import Waveform
from station import files
from station.acquisition import Acquisition, Connection
from station.acquisition.signals import on_stop_signal


def build_bench(
    profile: StrPath | None,
    input: str | None,
    options: Mapping[str, str | float],
    *,
    channel: str | None = None,
) -> SimulatedBench:
    """A bench from a profile's file, an input's file or description, and `Settings` as typed."""
    settings = Settings.parse(options)
    nominal = PRESETS[USUAL] if profile is None else Profile.load(profile)
    return SimulatedBench(nominal, None if input is None else _load(input, channel), settings)


def is_recording_name(path: StrPath) -> bool:
    return Path(path).suffix.lower() == ".mcap"


def write(
    bench: SimulatedBench, path: StrPath, seconds: float | None, progress: Progress = quietly
) -> str:
    """Write a recording or an events file, and say what it holds."""
    seconds = _length(bench.input) if seconds is None else seconds
    with Board(SimTransport("sim://", bench=bench)) as board:
        if is_recording_name(path):
            acquisition = Acquisition(board, seconds=seconds)
            acquisition.record(path)
            acquisition.run(progress)
            count, seconds = acquisition.counters.events, acquisition.counters.now
        else:
            events = Connection(board).acquire(seconds, progress=progress).events
            files.write_events(path, events)
            count = len(events)
    if not count:
        warn("The circuit never fired. Check the profile's threshold and bias against the input.")
    return f"{count:,} simulated events in {seconds:.6g} s"


def serve(
    bench: SimulatedBench,
    link: str,
    announce: Callable[[str, str], None],
    seconds: float | None = None,
) -> None:
    """Serve until Ctrl-C or SIGTERM, or until ``seconds`` have passed and no run is under way.

    ``announce`` is given the addresses of the board and its generator once both would answer.
    """
    duration = math.inf if seconds is None else require_positive("duration", seconds)
    caught: list[signal.Signals] = []
    with (
        SERVERS[link](bench) as server,
        serve_generator(bench.generator) as generator,
        on_stop_signal(caught.append),
    ):
        announce(server.address, generator)
        deadline = time.monotonic() + duration
        server.serve(lambda: bool(caught) or (time.monotonic() > deadline and not server.busy))


def _load(text: str, channel: str | None) -> Input:
    name, colon, _ = text.partition(":")
    # A single letter before the colon is a drive on Windows.
    described = name.strip().lower() in FORMS or (colon and len(name) > 1 and name.isalpha())
    if not described:
        return files.load(text).waveform(channel)
    if channel is not None:
        raise InputError("--channel picks a signal from a file. Leave it out with a description.")
    return text


def _length(given: Input) -> float:
    """A waveform's length, its last sample's interval included; a second for an endless input."""
    if not isinstance(given, Waveform):
        return 1.0
    return float(given.time[-1] - given.time[0]) * len(given) / (len(given) - 1)
