"""The simulator, the frame decoder, and the two together across a port."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firmware_interface.model import Profile
from firmware_interface.protocol import FrameReader, FrameType, Identity, RunDecoder, command
from firmware_interface.simulator.address import bench_at
from firmware_interface.simulator.device import SimulatedDevice
from firmware_interface.sources import open_source
from firmware_interface.support.errors import DeviceError
from firmware_interface.support.progress import Progress
from station.benchmarks.figure import BenchOptions, Figure

# Each board gives about a million events a second.
_BOARDS = {
    "iaf": "sim://iaf?bandwidth=125k",
    "asdm": "sim://asdm?bandwidth=125k",
    "bipolar": "sim://bipolar?bandwidth=50k",
    "levels": "sim://levels?bandwidth=50k",
    "mixed": "sim://mixed?bandwidth=42k",
}
_PLAIN = "clock=virtual&reference=0"
_READ = 1 << 16  # bytes that a driver hands over at a time


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Rates are for one core: events a second of this process's processor time."""
    seconds = 10.0 if request.full else 0.5
    figures = []
    for number, (kind, address) in enumerate(_BOARDS.items()):
        progress(number / (len(_BOARDS) + 1), f"Simulating {kind}")
        identity, data, simulating = _simulate(f"{address}&{_PLAIN}", seconds)
        events, decoding = _decode(identity, data)
        figures.append(Figure(f"Simulator, {kind}", events / simulating, "events/s"))
        if kind in ("asdm", "mixed"):
            figures.append(Figure(f"Frame decoding, {kind}", events / decoding, "events/s"))
    for name, address in (
        ("1 M events/s, 1 ns tick", _BOARDS["asdm"]),
        ("33 k events/s, 62.5 ns tick", "sim://asdm?tick=62.5n"),
        ("33 k events/s, 1 ns tick", "sim://asdm?tick=1n"),
    ):
        identity, data, _ = _simulate(f"{address}&{_PLAIN}", 0.5)
        size = len(data) / _decode(identity, data)[0]
        figures.append(Figure(f"On the wire, {name}", size, "bytes/event"))
    progress(len(_BOARDS) / (len(_BOARDS) + 1), "Reading from another process")
    return figures + _across_a_port(seconds)


@contextmanager
def served(profile: Profile, *options: str) -> Iterator[str]:
    """Run ``station simulate --serve`` in another process, and give its board's address."""
    link = "pty" if hasattr(os, "openpty") else "tcp"
    with tempfile.TemporaryDirectory() as folder:
        profile.save(path := Path(folder) / "board.toml")
        words = ["-m", "station", "simulate", "--profile", str(path), "--serve", link, *options]
        pipe = subprocess.PIPE
        with subprocess.Popen(
            [sys.executable, *words], stdout=pipe, stderr=pipe, text=True
        ) as child:
            try:
                assert child.stdout is not None
                if not (address := child.stdout.readline().strip()):
                    raise DeviceError(f"The simulator did not start. {child.communicate()[1]}")
                yield address
            finally:
                child.terminate()


def _simulate(address: str, seconds: float) -> tuple[Identity, bytes, float]:
    device = SimulatedDevice(bench_at(address))
    device.write(command(FrameType.START, 1))
    pieces, began = [], time.process_time()
    while device.clock() < seconds:
        pieces.append(device.read(0))
    return device.bench.identity, b"".join(pieces), _since(began)


def _decode(identity: Identity, data: bytes) -> tuple[int, float]:
    reader, decoder = FrameReader(), RunDecoder(identity, 1)
    events, began = 0, time.process_time()
    for start in range(0, len(data), _READ):
        events += len(decoder.events(reader.feed(data[start : start + _READ])))
    return events, _since(began)


def _across_a_port(seconds: float) -> list[Figure]:
    with served(bench_at(_BOARDS["asdm"]).nominal) as address, open_source(address) as board:
        events = lost = 0
        board.start()
        began, working = time.perf_counter(), time.process_time()
        while (elapsed := time.perf_counter() - began) < max(seconds, 1):
            block = board.read()
            events, lost = events + len(block.events), lost + block.events.lost
        busy = _since(working) / elapsed
    return [
        Figure("Across a port, delivered", events / elapsed, "events/s"),
        Figure("Across a port, lost", lost, "events"),
        Figure("Across a port, the host's load", 100 * busy, "% of a core"),
    ]


def _since(began: float) -> float:
    # Windows counts processor time in steps of 16 ms.
    return max(time.process_time() - began, 1e-3)
