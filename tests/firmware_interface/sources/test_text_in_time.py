"""Text boards whose lines come at set times, behind a port that drops what it has no room for.

Time is virtual. It passes only while the source reads or waits, so nothing here sleeps.
"""

import math
import sys
from pathlib import Path

import numpy as np
import pytest

from firmware_interface.sources.text import TextBoard
from firmware_interface.sources.text.port import TextPort
from firmware_interface.transports.base import POLL
from station import DeviceError, StationWarning
from station.acquisition import Connection

BUFFER_BYTES = 2000  # that the system keeps for the port
FIRST_BYTES_AT = 0.03  # s after the opening


class Sketch:
    """A board that prints a stamp at even steps, in the place of pyserial's port.

    Opening the port resets it, and it is silent for ``boot`` seconds. The bytes ``stale`` were on
    their way at that time. Its counter makes ``counts_per_us`` counts in a microsecond.
    """

    def __init__(self, step_us=1000, form=b"%d\r\n", counts_per_us=1, boot=0.0, stale=b""):
        self.step_us = step_us
        self.form = form
        self.counts_per_us = counts_per_us
        self.boot = boot
        self.stale = stale
        self.now = 0.0
        self.line_count = 0
        self.buffer = b""

    def advance(self, seconds):
        self.now += seconds
        if self.now >= FIRST_BYTES_AT:
            self.buffer += self.stale
            self.stale = b""
        while self.line_count * self.step_us < (self.now - FIRST_BYTES_AT - self.boot) * 1e6:
            self.line_count += 1
            if len(self.buffer) < BUFFER_BYTES:  # whole lines are dropped
                count = 100_000 + self.line_count * self.step_us * self.counts_per_us
                self.buffer += self.form % count

    def read(self, size):
        data, self.buffer = self.buffer[:size], self.buffer[size:]
        return data

    def open(self):
        pass

    def close(self):
        pass


class SharedSketch(Sketch):
    """A sketch from which another program takes lines during the span ``shared``.

    Each read also reads the file ``device``, so that Linux reports it as it would for a port.
    With ``in_mid_read``, the lines vanish during the source's own read, and pyserial raises.
    """

    def __init__(self, device: Path, shared, in_mid_read):
        super().__init__()
        self.device = device
        self.shared = shared
        self.in_mid_read = in_mid_read
        device.write_bytes(b"x")

    def other_program_reads(self):
        start, stop = self.shared
        is_due = start < self.now < stop and self.line_count % 20 < 2
        if is_due:
            self.device.read_bytes()
            self.buffer = b""
        return is_due

    def advance(self, seconds):
        super().advance(seconds)
        if not self.in_mid_read:
            self.other_program_reads()

    def read(self, size):
        if self.in_mid_read and self.other_program_reads():
            raise OSError("device reports readiness to read but returned no data")
        if self.buffer:
            self.device.read_bytes()
        return super().read(size)


class VirtualPort(TextPort):
    """The real port on the sketch's clock. `read` fetches, as the port's thread would.

    At ``stall_at`` seconds the whole process stands still for ``stall`` seconds.
    """

    is_open = False

    def __init__(self, address, sketch, stall_at=math.inf, stall=0.0):
        super().__init__(address)
        self.sketch = sketch
        self.stall_at = stall_at
        self.stall = stall

    def clock(self):
        return self.sketch.now

    wall_clock = clock

    def wait(self, seconds):
        self.sketch.advance(seconds)
        if self.clock() >= self.stall_at:
            self.stall_at = math.inf
            self.sketch.advance(self.stall)

    def open(self):
        self._connect()
        self.is_open = True

    def read(self, timeout):
        deadline = self.clock() + timeout
        data = self._fetch()
        while self.clock() < deadline:
            self.wait(POLL)
            data += self._fetch()
        return data

    def close(self):
        if self.is_open:
            self._disconnect()
        self.is_open = False


@pytest.fixture
def connect(monkeypatch):
    def connect_to(sketch, unit="us", port_name="COM3", **stall):
        monkeypatch.setattr("serial.serial_for_url", lambda *_, **__: sketch)
        board = TextBoard(
            f"text://{port_name}?unit={unit}",
            make_port=lambda address: VirtualPort(address, sketch, **stall),
        )
        return Connection(board)

    return connect_to


def count_unmarked_losses(events, step_us=1000):
    """Count the steps across missing lines that no gap marks."""
    return np.count_nonzero((np.diff(events.ticks) != step_us) & ~events.gap_before[1:])


@pytest.mark.parametrize("boot", [0.5, 4.0])
@pytest.mark.parametrize("stale", [b"", b"t:9000000\nt:9000007\nt:9000014\n"])
def test_a_run_holds_only_what_came_after_the_boards_reset(connect, boot, stale):
    with connect(Sketch(form=b"t:%d\n", boot=boot, stale=stale)) as board:
        events = board.acquire(0.2).events
    assert (set(np.diff(events.ticks)), events.gaps) == ({1000}, ())


@pytest.mark.parametrize(("unit", "counts_per_us", "right"), [("ms", 1, "us"), ("us", 1e-3, "ms")])
def test_a_unit_that_the_hosts_clock_contradicts_is_refused(connect, unit, counts_per_us, right):
    with pytest.raises(DeviceError, match=rf"\?unit={right}\."):
        connect(Sketch(counts_per_us=counts_per_us), unit)


@pytest.mark.parametrize(
    ("settings", "unit", "seconds", "right"),
    [
        ({"step_us": 600_000}, "ms", 3000, "1 µs"),
        ({"counts_per_us": 2}, "us", 13, "(49|50|51)0 ns"),
    ],
)
def test_a_wrong_unit_that_shows_only_later_gives_a_warning(
    connect, settings, unit, seconds, right
):
    with (
        connect(Sketch(**settings), unit) as board,
        pytest.warns(StationWarning, match=f"counts in about {right}"),
    ):
        board.acquire(seconds)


@pytest.mark.parametrize(("stall", "seconds"), [(0.6, 1.5), (10, 12), (3, 2)])
def test_lines_lost_while_the_process_stood_still_are_a_gap(connect, stall, seconds):
    with (
        connect(Sketch(), stall_at=0.6, stall=stall) as board,
        pytest.warns(StationWarning, match="Events are missing"),
    ):
        events = board.acquire(seconds).events
    assert count_unmarked_losses(events) == 0
    assert [gap.cause for gap in events.gaps] == ["buffer overflow"]


def test_a_stall_that_the_buffer_outlasts_is_no_gap(connect):
    with connect(Sketch(step_us=50_000), stall_at=0.6, stall=3) as board:
        events = board.acquire(5).events
    assert (set(np.diff(events.ticks)), events.gaps) == ({50_000}, ())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of another reader")
@pytest.mark.parametrize("in_mid_read", [False, True])
def test_lines_that_a_second_program_took_are_a_gap(connect, tmp_path, in_mid_read):
    sketch = SharedSketch(tmp_path / "tty", (0.5, 0.9), in_mid_read)
    with connect(sketch, port_name=sketch.device) as board, pytest.warns(StationWarning) as caught:
        events = board.acquire(1.0).events
    assert "Another program reads" in str(caught[0].message)
    assert {gap.cause for gap in events.gaps} == {"damaged data"}
    assert count_unmarked_losses(events) == 0
