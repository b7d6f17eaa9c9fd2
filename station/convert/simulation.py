"""The work of ``station simulate``: building a bench, and writing or serving its events."""

import math
import shutil
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from firmware_interface.instruments.shutdown import on_stop_signal
from firmware_interface.model import Events, Profile, Waveform, require_positive
from firmware_interface.model.units import round_to_digits
from firmware_interface.simulator.array import as_array
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.generator_server import serve_generator
from firmware_interface.simulator.inputs import FORMS, Input
from firmware_interface.simulator.oscilloscope_server import address_of, serve_oscilloscope
from firmware_interface.simulator.presets import PRESETS, USUAL
from firmware_interface.simulator.server import SERVERS
from firmware_interface.simulator.settings import FAULTS, SimulatorSettings
from firmware_interface.sources import Block
from firmware_interface.sources.board import Board
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, quietly
from firmware_interface.support.replacing import new_result
from firmware_interface.support.storage import StrPath
from firmware_interface.support.writing.rows import suffix_of
from firmware_interface.transports.sim import SimTransport
from station import files
from station.acquisition import Acquisition, Counters
from station.recording.writer import new_recording


def build_bench(
    profile: StrPath | None,
    input: str | None,
    options: Mapping[str, str | float],
    **reading: Any,
) -> SimulatedBench:
    """Build a simulated bench from the command line's words.

    Args:
        profile: The profile's file, or None for the usual preset.
        input: A waveform's file, a description such as ``sine:1k:0.5``, or None for the default.
        options: The simulator's settings, as typed.
        **reading: The keywords of `station.load`, for an input that is a file.
    """
    settings = SimulatorSettings.parse(options)
    circuit = PRESETS[USUAL] if profile is None else Profile.load(profile)
    nominal = as_array(circuit, settings.channels)
    reading = {name: value for name, value in reading.items() if value is not None}
    if input is not None and not _is_description(input):
        waveform = _load_input(input, nominal.mixing_matrix.shape[1], reading)
        return SimulatedBench(nominal, waveform, settings)
    if reading:
        option = min(reading).replace("_", "-")
        raise InputError(f"--{option} is for an input that is a file. Leave it out.")
    return SimulatedBench(nominal, input, settings)


def is_recording_name(path: StrPath) -> bool:
    """Return whether an output's name ends in .mcap. An unknown suffix raises `InputError`."""
    return suffix_of(path, [".csv", ".npz", ".mat", ".mcap"]) == ".mcap"


def write(
    bench: SimulatedBench,
    path: StrPath,
    seconds: float | None,
    progress: Progress = quietly,
    force: bool = False,
) -> Counters:
    """Write a recording or an events file, of ``seconds`` or else of the input's length."""
    seconds = (
        _default_duration(bench.input) if seconds is None else require_positive("duration", seconds)
    )
    if is_recording_name(path):
        with (
            new_recording(path, force) as free_path,
            _open_board_if_disk_has_room(bench, path, seconds) as board,
        ):
            acquisition = Acquisition(board, seconds=seconds)
            acquisition.record(free_path)
            acquisition.run(progress)
            counters = acquisition.counters
    else:
        has_faults = any(getattr(bench.settings, fault) is not None for fault in FAULTS)
        with (
            new_result(path, "simulation", force),
            _open_board_if_disk_has_room(bench, path, seconds) as board,
        ):
            counters = _write_events(board, path, seconds, has_faults, progress)
    if counters.gaps:
        warn(f"Events are missing, because of the simulated faults: {counters.losses}.")
    elif not counters.events:
        warn("The circuit never fired. Check the profile's values against the input.")
    return counters


def serve(
    bench: SimulatedBench,
    link: str,
    announce: Callable[[str, str, str], None],
    seconds: float | None = None,
) -> None:
    """Serve until Ctrl-C or SIGTERM, or until ``seconds`` have passed and no run is under way.

    ``announce`` is given the addresses of the board, its generator and its oscilloscope, once all
    would answer.
    """
    duration = math.inf if seconds is None else require_positive("duration", seconds)
    caught: list[signal.Signals] = []
    with (
        SERVERS[link](bench) as server,
        serve_generator(bench.generator) as generator,
        serve_oscilloscope(bench) as oscilloscope,
        on_stop_signal(caught.append),
    ):
        announce(server.address, generator, address_of(oscilloscope, bench))
        deadline = time.monotonic() + duration
        server.serve(lambda: bool(caught) or (time.monotonic() > deadline and not server.busy))


def _open_board_if_disk_has_room(bench: SimulatedBench, path: StrPath, seconds: float) -> Board:
    """Return the bench as a board, unless its events would fill the disk of ``path``."""
    events = seconds * sum(encoder.idle_rate or 0 for encoder in bench.true.channels)
    if events > shutil.disk_usage(Path(path).parent).free:  # at a byte each, at least
        rounded = round_to_digits(events, 2)
        raise InputError(
            f"{seconds:g} s are about {rounded:,.0f} events, more than the disk has room for. "
            "Simulate less."
        )
    return Board(SimTransport("sim://", bench=bench))


def _write_events(
    board: Board, path: StrPath, seconds: float, has_faults: bool, progress: Progress
) -> Counters:
    """Write a run to an events file, and return its totals.

    Each block is simulated when the file is ready for it, so the memory does not grow.
    """
    counters = Counters()

    def blocks() -> Iterator[Events]:
        nonlocal counters
        board.start()
        running = True
        while running:
            block = board.read()
            running = block.now < seconds
            if not running and board.trouble:  # only `stop` reports a gap that is still open
                block = Block.concatenate([block, board.stop()])
            block = block.between(-math.inf, seconds)
            counters = counters.after(block, None)
            progress(counters.now / seconds, f"{counters.events:,} events")
            yield block.events

    columns = ["gap_before"] if has_faults else []
    files.write_events(path, blocks(), simulated=True, columns=columns)
    return counters


def _is_description(text: str) -> bool:
    """Return whether an input is a description such as ``sine:1k:0.5``, and not a file's name."""
    name, colon, _ = (word.strip() for word in text.partition(":"))
    # A single letter before the colon is a drive on Windows.
    return name.lower() in FORMS or (bool(colon) and len(name) > 1 and name.isalpha())


def _load_input(path: str, source_count: int, reading: Mapping[str, Any]) -> Waveform:
    """Load a file's input: all its waveforms if it has one for each source, or else one."""
    capture = files.load(path, **reading)
    names = [channel.name for channel in capture.channels if channel.kind == "waveform"]
    return capture.waveform(
        names if len(names) == source_count and "channel" not in reading else None
    )


def _default_duration(waveform: Input) -> float:
    """Return a waveform's seconds, its last point's interval included, or 1 for another input."""
    if not isinstance(waveform, Waveform):
        return 1.0
    return float(waveform.time[-1] - waveform.time[0]) * len(waveform) / (len(waveform) - 1)
