"""One suite for every link: the same simulated board behind each real client library."""

import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from firmware_interface.simulator.address import bench_at
from firmware_interface.simulator.device import SimulatedDevice
from firmware_interface.simulator.scpi import scpi_board
from firmware_interface.simulator.server import PtyServer, TcpServer
from firmware_interface.sources import Block, open_source
from firmware_interface.sources.addresses import transport_for
from firmware_interface.sources.board import Board
from firmware_interface.transports.sim import SimTransport
from tests.software_usb import TmcDevice, usb_bus

# The unplug that is never reached makes a pty come back under the same name.
BOARD = "sim://mixed?tick=10n&timer_bits=16&bandwidth=500&unplug=1e6"


@contextmanager
def in_process(bench):
    yield SimTransport("sim://", bench=bench)


@contextmanager
def served(server, address):
    finished = threading.Event()
    thread = threading.Thread(target=server.serve, args=(finished.is_set,))
    with server:
        thread.start()
        try:
            yield transport_for(address)
        finally:
            finished.set()
            thread.join()


def serial_port(bench):
    if sys.platform == "win32":
        pytest.skip("Windows has no pseudo-terminals")
    server = PtyServer(bench)
    return served(server, server.address)


def serial_url(bench):
    server = TcpServer(bench)
    return served(server, server.address)


def visa_socket(bench):
    server = TcpServer(bench)
    return served(server, server.resource)


class UsbBoard(TmcDevice):
    def __init__(self, bench):
        self._board, self._frames = SimulatedDevice(bench), bytearray()
        super().__init__(scpi_board(bench.identity, self._board.write, self._fetch).feed)

    def is_present(self):
        if not self._board.plugged:
            self._frames += self._board.read(0)  # its time passes only while it is called
        return self._board.plugged

    def _fetch(self, limit):
        if not self._frames:
            self._frames += self._board.read(0)
        data = bytes(self._frames[:limit])
        del self._frames[:limit]
        return data


@contextmanager
def usb_tmc(bench):
    device = UsbBoard(bench)
    with usb_bus(device):
        yield transport_for(device.address)
    assert device.handles == 0


@pytest.fixture(params=[in_process, serial_port, serial_url, visa_socket, usb_tmc])
def link(request):
    return request.param


@pytest.fixture
def bench():
    return bench_at(BOARD)


@pytest.fixture
def transport(link, bench):
    with link(bench) as transport:
        yield transport


@pytest.fixture
def board(transport):
    with Board(transport) as board:
        yield board


def read_until(board, done):
    blocks, deadline = [board.read()], time.monotonic() + 60
    while not done(blocks[-1]):
        assert time.monotonic() < deadline
        blocks.append(board.read())
    return blocks


def run_with(board, bench, fault, seconds=None):
    board.start()
    blocks = read_until(board, lambda block: len(block.events))
    bench.inject(fault, seconds)
    blocks += read_until(board, lambda block: block.events.gaps)
    blocks += read_until(board, lambda block: len(block.events))
    return Block.concatenate([*blocks, board.stop()]).events


def clean_run(until):
    """Return what the board measures up to ``until`` seconds, with no link in the way."""
    with open_source(f"{BOARD}&clock=virtual") as board:
        board.start()
        return Block.concatenate(read_until(board, lambda block: block.now > until + 0.01))


def rows(events):
    columns = events.ticks.tolist(), events.channel.tolist(), events.polarity.tolist()
    return list(zip(*columns, strict=True))


def assert_only_the_reported_are_missing(events):
    delivered, expected = iter(rows(events)), iter(rows(clean_run(events.times[-1]).events))
    for index, row in enumerate(delivered):
        for _ in range(sum(gap.lost for gap in events.gaps if gap.index == index)):
            next(expected)
        assert row == next(expected)


def test_identity_events_and_reference_arrive_exactly_in_each_run(board, bench):
    assert board.identity == bench.identity
    for _ in range(2):
        board.start()
        blocks = read_until(board, lambda block: block.now > 0.03 and len(block.events))
        run = Block.concatenate([*blocks, board.stop()])
        assert len(run.events) > 100 and not run.events.gaps
        assert_only_the_reported_are_missing(run.events)
        truth = clean_run(run.reference.time[-1]).reference[: len(run.reference)]
        assert np.array_equal(run.reference.value, truth.value)


def test_stop_brings_all_that_a_busy_caller_left_unread(board):
    board.start()
    time.sleep(0.2)
    events = board.stop().events
    assert events.times[-1] > 0.1 and not events.gaps
    assert_only_the_reported_are_missing(events)


@pytest.mark.parametrize(
    ("fault", "seconds", "causes"),
    [
        # The link plays no part in an overflow, which test_board.py covers quickly.
        pytest.param("overflow", 0.03, {"buffer overflow"}, marks=pytest.mark.slow),
        ("silence", 0.03, {"missing frames", "silence"}),
        # A loaded machine may sleep through a short unplug.
        ("unplug", 0.1, {"unplugged", "silence", "missing frames"}),
    ],
    ids=["overflow", "silence", "unplug"],
)
def test_an_outage_is_a_gap_with_the_exact_count(board, bench, fault, seconds, causes):
    events = run_with(board, bench, fault, seconds)
    assert events.lost > 0 and {gap.cause for gap in events.gaps} <= causes
    assert_only_the_reported_are_missing(events)


def test_a_damaged_byte_costs_a_frame_and_invents_nothing(link):
    with link(bench_at(f"{BOARD}&reference=0&flip=3000")) as transport, Board(transport) as board:
        board.start()
        blocks = read_until(board, lambda block: block.events.lost)
        events = Block.concatenate([*blocks, *read_until(board, lambda b: len(b.events))]).events
    assert {gap.cause for gap in events.gaps} == {"damaged data"}
    assert_only_the_reported_are_missing(events)


def test_a_reboot_is_a_gap_and_time_keeps_rising(board, bench):
    events = run_with(board, bench, "reboot")
    (gap,) = events.gaps
    assert (gap.cause, gap.lost) == ("reboot", None)
    assert 0 < gap.index < len(events) and np.all(np.diff(events.ticks) >= 0)


def test_a_board_left_running_by_one_host_serves_the_next(transport):
    with Board(transport) as first:
        first.start()
        transport.close()  # as if the host had died
        with Board(transport) as second:
            second.start()
            events = Block.concatenate(read_until(second, lambda block: len(block.events))).events
    assert not events.gaps
    assert_only_the_reported_are_missing(events)
