"""Handshakes, runs and faults, on the virtual clock so that each has one right answer."""

from dataclasses import replace

import numpy as np
import pytest

from firmware_interface.protocol import FrameType, command
from firmware_interface.sources import Block, open_source
from firmware_interface.sources.board import Board
from firmware_interface.support.errors import DeviceError, InputError
from firmware_interface.transports.sim import SimTransport

BOARD = "sim://asdm?clock=virtual&reference=0&timer_bits=16&bandwidth=1k"


def run(board, seconds):
    board.start()
    blocks = [board.read()]
    while blocks[-1].now < seconds:
        blocks.append(board.read())
    assert np.all(np.diff([block.now for block in blocks]) >= 0)
    return Block.concatenate([*blocks, board.stop()]).events


def events_of(address, seconds=1.5):
    with open_source(address) as board:
        return run(board, seconds)


def assert_gaps_are_what_is_missing(events, clean):
    places = np.searchsorted(clean.ticks, events.ticks)
    assert np.array_equal(clean.ticks[places], events.ticks)
    assert np.array_equal(clean.polarity[places], events.polarity)
    missing = np.diff(places, prepend=-1, append=len(clean)) - 1
    indices, counts = zip(*((gap.index, gap.lost) for gap in events.gaps), strict=True)
    assert all(counts) and np.array_equal(np.bincount(indices, counts, len(missing)), missing)


@pytest.fixture(scope="module")
def clean():
    return events_of(BOARD)


@pytest.mark.parametrize("fault", ["flip", "drop", "insert"])
def test_with_a_bad_byte_every_40_kb_the_events_are_a_subset_and_lost_is_the_rest(fault):
    fast = "sim://asdm?clock=virtual&bandwidth=20k"
    clean, events = events_of(fast, 1), events_of(f"{fast}&{fault}=40k", 1)
    assert len(events.gaps) > 5 and {gap.cause for gap in events.gaps} == {"damaged data"}
    assert events.lost == len(clean) - len(events) < 0.03 * len(clean)
    assert_gaps_are_what_is_missing(events, clean)


def test_a_cable_that_spoils_most_frames_still_invents_nothing():
    events = events_of(f"{BOARD}&flip=700&drop=1100&insert=1300")
    assert 0 < len(events) < events.lost
    assert_gaps_are_what_is_missing(events, events_of(BOARD, 2)[: len(events) + events.lost])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("overflow", "buffer overflow"), ("silence", "silence"), ("unplug", "unplugged")],
)
def test_an_outage_is_one_gap_with_its_cause_and_count(clean, fault, cause):
    events = events_of(f"{BOARD}&{fault}=0.2&outage=0.8")
    (gap,) = events.gaps
    assert gap.cause == cause and gap.lost > 0.8 * 8000
    assert_gaps_are_what_is_missing(events, clean)


def test_trouble_is_named_while_the_board_is_away():
    with open_source(f"{BOARD}&unplug=0.1&outage=0.3") as board:
        board.start()
        seen = [(board.read(), board.trouble)[1] for _ in range(20)]
    assert (seen[0], seen[5], seen[-1]) == (None, "unplugged", None)


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ("", "reboot"),
        ("&silence=0.3&outage=0.6", "reboot"),
        ("&unplug=0.3&outage=0.6", "unplugged"),
    ],
    ids=["announced", "unheard", "while unplugged"],
)
def test_after_a_reboot_the_run_goes_on_behind_a_gap_of_unknown_size(clean, faults, cause):
    events = events_of(f"{BOARD}&reboot=0.5{faults}")
    (gap,) = events.gaps
    before, after = events.ticks[: gap.index], events.ticks[gap.index :]
    assert (gap.cause, gap.lost) == (cause, None)
    assert np.array_equal(before, clean.ticks[: len(before)])
    assert np.array_equal(np.diff(after), np.diff(clean.ticks[: len(after)]))
    assert after[0] * events.tick >= (0.9 if faults else 0.5) and len(after) > 1000


@pytest.mark.parametrize(("fault", "cause"), [("silence", "silence"), ("unplug", "unplugged")])
def test_a_board_that_never_returns_ends_the_run_with_a_gap(fault, cause):
    events = events_of(f"{BOARD}&{fault}=0.2&outage=1000", 1)
    assert [(gap.index, gap.lost, gap.cause) for gap in events.gaps] == [(len(events), None, cause)]


def test_a_loss_at_the_very_end_is_counted():
    events = events_of(f"{BOARD}&overflow=0.2&outage=1000", 1)
    (gap,) = events.gaps
    assert (gap.index, gap.cause) == (len(events), "buffer overflow") and gap.lost > 6000


def test_a_trial_is_the_same_whatever_came_before_it():
    def trial(number):
        board.bench.reseed(number)
        board.bench.generator.sine(300, 0.4)
        return run(board, 0.05).ticks.tolist()

    with open_source(f"{BOARD}&jitter=1u&threshold_noise=0.01") as board:
        assert trial(1) != trial(2) == trial(2)


class Booting(SimTransport):
    """Deaf for two seconds, as under a bootloader, and then to each command's first try."""

    tried = ()

    def write(self, data):
        if self.clock() > 2:
            super().write(data * (data in self.tried))
            self.tried += (data,)

    def read(self, timeout):
        return super().read(timeout) or b"\x00Optiboot\xa5\xc3\r\n"


def test_commands_are_repeated_until_they_are_heard(clean):
    with Board(Booting(BOARD)) as board:
        events = run(board, 0.2)
    assert not events.gaps and np.array_equal(events.ticks, clean.ticks[: len(events)])


class Distant(SimTransport):
    """All that the board sends takes 0.4 s to arrive, so the host asks twice."""

    on_the_way = (b"",) * 8

    def read(self, timeout):
        data, *self.on_the_way = *self.on_the_way, super().read(timeout)
        return data


def test_the_end_of_an_earlier_hosts_run_is_not_taken_for_this_ones(clean):
    transport = Distant(BOARD)
    for _ in range(2):
        with Board(transport) as board:
            events = run(board, 0.2)
        assert not events.gaps and len(events) > 1000
        assert np.array_equal(events.ticks, clean.ticks[: len(events)])


def test_a_board_that_does_not_start_is_an_error():
    transport = SimTransport(BOARD)
    with Board(transport) as board, pytest.raises(DeviceError, match="did not start"):
        transport.bench.inject("silence", 100)
        transport.wait(0)
        board.start()


def test_another_board_on_the_same_port_is_an_error():
    transport = SimTransport(BOARD)
    with Board(transport) as board:
        board.start()
        board.identity = replace(board.identity, serial="the first")
        transport.write(command(FrameType.IDENTIFY))
        with pytest.raises(DeviceError, match="is now simulated asdm #0"):
            [board.read() for _ in range(3)]


def test_runs_are_told_apart_after_their_numbers_come_round():
    with open_source("sim://iaf?clock=virtual&reference=0&bandwidth=10") as board:
        runs = {tuple(run(board, 0.05).ticks) for _ in range(260)}
        with pytest.raises(InputError, match="not running"):
            board.read()
    assert len(runs) == 1 and runs != {()}
