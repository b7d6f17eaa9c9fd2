"""The speed of the simulator, of the frame decoder, and of the two together across a port."""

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
_EVENTS_ONLY = "clock=virtual&reference=0"  # options for no waiting and no reference channel
_READ_BYTES = 1 << 16  # a driver hands over this many at a time


def measure(request: BenchOptions, progress: Progress) -> list[Figure]:
    """Measure the rates for one core, in events a second of this process's processor time."""
    seconds = 10.0 if request.full else 0.5
    figures = []
    for number, (kind, address) in enumerate(_BOARDS.items()):
        progress(number / (len(_BOARDS) + 1), f"Simulating {kind}")
        identity, data, simulating = _simulate(f"{address}&{_EVENTS_ONLY}", seconds)
        events, decoding = _decode(identity, data)
        figures.append(Figure(f"Simulator, {kind}", events / simulating, "events/s"))
        if kind in ("asdm", "mixed"):
            figures.append(Figure(f"Frame decoding, {kind}", events / decoding, "events/s"))
    for name, address in (
        ("1 M events/s, 1 ns tick", _BOARDS["asdm"]),
        ("33 k events/s, 62.5 ns tick", "sim://asdm?tick=62.5n"),
        ("33 k events/s, 1 ns tick", "sim://asdm?tick=1n"),
    ):
        identity, data, _ = _simulate(f"{address}&{_EVENTS_ONLY}", 0.5)
        events, _ = _decode(identity, data)
        figures.append(Figure(f"On the wire, {name}", len(data) / events, "bytes/event"))
    progress(len(_BOARDS) / (len(_BOARDS) + 1), "Reading from another process")
    return figures + _across_a_port(seconds)


@contextmanager
def served(profile: Profile, *options: str) -> Iterator[str]:
    """Run ``station simulate --serve`` in another process, and yield its board's address."""
    link = "pty" if hasattr(os, "openpty") else "tcp"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "board.toml"
        profile.save(path)
        words = ["-m", "station", "simulate", "--profile", str(path), "--serve", link, *options]
        pipe = subprocess.PIPE
        with subprocess.Popen(
            [sys.executable, *words], stdout=pipe, stderr=pipe, text=True
        ) as child:
            try:
                assert child.stdout is not None
                address = child.stdout.readline().strip()
                if not address:
                    raise DeviceError(f"The simulator did not start. {child.communicate()[1]}")
                yield address
            finally:
                child.terminate()


def _simulate(address: str, seconds: float) -> tuple[Identity, bytes, float]:
    """Simulate a board. Return its identity, the bytes that it sent, and the processor time."""
    device = SimulatedDevice(bench_at(address))
    device.write(command(FrameType.START, 1))
    pieces = []
    began = time.process_time()
    while device.clock() < seconds:
        pieces.append(device.read(0))
    return device.bench.identity, b"".join(pieces), _processor_seconds_since(began)


def _decode(identity: Identity, data: bytes) -> tuple[int, float]:
    """Decode a board's bytes. Return the number of events, and the processor time."""
    reader = FrameReader()
    decoder = RunDecoder(identity, 1)
    events = 0
    began = time.process_time()
    for start in range(0, len(data), _READ_BYTES):
        events += len(decoder.events(reader.feed(data[start : start + _READ_BYTES])))
    return events, _processor_seconds_since(began)


def _across_a_port(seconds: float) -> list[Figure]:
    with served(bench_at(_BOARDS["asdm"]).nominal) as address, open_source(address) as board:
        events = lost = 0
        board.start()
        began, processor_start = time.perf_counter(), time.process_time()
        while (elapsed := time.perf_counter() - began) < max(seconds, 1):
            block = board.read()
            events += len(block.events)
            lost += block.events.lost
        busy = _processor_seconds_since(processor_start) / elapsed
    return [
        Figure("Across a port, delivered", events / elapsed, "events/s"),
        Figure("Across a port, lost", lost, "events"),
        Figure("Across a port, the host's load", 100 * busy, "% of a core"),
    ]


def _processor_seconds_since(began: float) -> float:
    # Windows counts processor time in steps of 16 ms.
    return max(time.process_time() - began, 1e-3)
