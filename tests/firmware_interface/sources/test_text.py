"""Boards that print their stamps: the lines, the time axis, and both through a real port."""

import time
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_interface.protocol import Cause, Identity
from firmware_interface.sources import Block, open_source
from firmware_interface.sources.text.lines import LineReader, Stamp
from firmware_interface.sources.text.timeline import Arrival, Timeline
from firmware_interface.support.errors import DeviceError, InputError, StationWarning
from tests.printer import printing


def stamps(text, columns=None):
    return LineReader(columns).feed(b"\n" + text)


@pytest.mark.parametrize(
    ("line", "stamp"),
    [
        (b"123\r\n", (123, None, None)),
        (b" 123, -1\r", (123, -1, None)),
        (b"123\t0\t2 # late\n", (123, -1, 2)),
        (b"t:123\n", (123, None, None)),
        (b"Time = 123, ch: 2, v=7\n", (123, None, 2)),
        (b"t_us=123,1\n", (123, 1, None)),
        (b"123;R\n", (123, 1, None)),
        (b"99999.123456789012 chB\n", (Fraction("99999.123456789012"), None, 1)),
    ],
)
def test_the_usual_lines_need_no_options(line, stamp):
    assert stamps(line) == [Stamp(*stamp)]


def test_other_lines_are_read_by_naming_their_columns():
    assert stamps(b"edge 1 500\n", ["skip", "channel", "time"]) == [Stamp(500, None, 1)]


def test_chatter_is_passed_over_and_the_remains_of_a_stamp_are_a_loss():
    text = b"# TICC 2020\nready\n\nbaud=115200\n100\n1\xff0\n12x4\n300\n40"
    assert stamps(text) == [(100, None, None), None, None, (300, None, None)]


@pytest.mark.parametrize(
    ("line", "columns"),
    [
        (b"x:5\n", "time"),
        (b"x:5\n", "skip,time"),
        (b"x: 5\n", "skip,time"),
        (b"t=5 us\n", "skip,time,skip"),
    ],
)
def test_a_label_may_be_named_as_a_column_or_not(line, columns):
    assert stamps(line, columns.split(",")) == [Stamp(5, None, None)]


def test_the_remains_of_a_labelled_stamp_are_a_loss():
    text = b"t:1\nt:2\ntemp:25\n:3\nt:4t:5\nt:6x\n7\nt:8\n"
    assert [stamp and stamp.value for stamp in stamps(text)] == [1, 2, None, None, None, None, 8]


def test_a_labelled_remark_among_plain_stamps_is_none():
    assert [stamp.value for stamp in stamps(b"100\ntime: 5\n200\n")] == [100, 200]


def test_a_first_line_counts_only_if_it_is_whole():
    assert [stamp.value for stamp in LineReader().feed(b"345\n12400\n")] == [12400]
    assert [stamp.value for stamp in LineReader().feed(b"12345\n12400\n")] == [12345, 12400]


@given(st.lists(st.binary(max_size=400) | st.just(b"12\n"), max_size=6))
def test_any_bytes_read_the_same_however_they_are_cut(pieces):
    reader = LineReader()
    in_pieces = [stamp for piece in pieces for stamp in reader.feed(piece)]
    assert in_pieces == LineReader().feed(b"".join(pieces))


def placed(values, clocks=None, channels=None, wrap=2**32):
    """Microseconds since the first event, and causes, for stamps that come at these times."""
    timeline = Timeline(Identity(timer_hz=1e6, channels=2 if channels else 1), wrap, 0.0)
    for index, value in enumerate(values):
        clock = clocks[index] if clocks else 0.0
        timeline.push(Arrival(value, 1, channels[index] if channels else 0, clock, clock))
    timeline.flush()
    events = timeline.take(0.0)
    items = (events.ticks - events.ticks[0]).tolist()
    for gap in reversed(events.gaps):
        items.insert(gap.index, Cause(gap.cause))
    return items


def test_a_wrap_is_no_gap():
    assert placed([2**32 - 150, 2**32 - 50, 50, 150]) == [0, 100, 200, 300]


def test_a_reboot_is_not_taken_for_a_wrap():
    values, clocks = [9_000_000, 9_000_100, 50, 150], [0, 0, 2, 2]
    assert placed(values, clocks) == [0, 100, Cause.REBOOT, 2_000_100, 2_000_200]


@pytest.mark.parametrize("damaged", [1200, 912_200, 10_010_200])
def test_a_line_with_a_digit_lost_or_gained_is_a_gap_and_no_event(damaged):
    assert placed([10_000, 10_100, damaged, 10_300, 10_400]) == [0, 100, Cause.DAMAGE, 300, 400]


def test_the_hosts_clock_counts_the_wraps_of_a_silence_or_says_that_it_cannot():
    late = 3 * 2**24 + 500
    assert placed([0, 100, 500], [0, 0, late / 1e6], wrap=2**24) == [0, 100, late]
    assert placed([0, 100, 500], [0, 0, 5], wrap=2**16)[2] is Cause.SILENCE


def test_channels_printed_out_of_order_are_sorted():
    assert placed([100, 300, 250, 500, 450], channels=[0, 0, 1, 0, 1]) == [0, 150, 200, 350, 400]


def acquire(options, sample, text, count):
    """Connect while the board prints ``sample``, then run until ``text`` has given its events."""
    with printing(idle=sample) as port, open_source(f"text://{port.name}?{options}") as board:
        port.idle = b""
        time.sleep(0.35)  # what was printed so long before a run is no part of it
        board.start()
        port.queue.append(b"\n" + text)
        blocks, deadline = [], time.monotonic() + 60
        while sum(len(block.events) for block in blocks) < count:
            assert time.monotonic() < deadline
            blocks.append(board.read())
        events = Block.concatenate([*blocks, board.stop()]).events
    assert port.received == b""
    return events


def test_an_arduinos_micros_cross_a_port_and_a_wrap_and_nothing_is_sent_to_it():
    ticks = 2**32 - 300_000 + np.cumsum(np.random.default_rng(0).integers(100, 900, 2000))
    lines = [b"%d,%d\r\n" % (tick % 2**32, index % 2) for index, tick in enumerate(ticks)]
    lines[500] += b"still here\r\n"
    lines[900] = lines[900][:2]
    events = acquire("unit=us&bits=32", b"5,1\r\n", b"".join(lines), 1998)
    assert np.array_equal(np.diff(events.ticks), np.diff(np.delete(ticks, [900, 901])))
    assert (events.tick, events.polarity[:2].tolist()) == (1e-6, [-1, 1])
    assert [(gap.index, gap.lost, gap.cause) for gap in events.gaps] == [(900, None, Cause.DAMAGE)]


def test_a_real_ticcs_picoseconds_are_all_kept(shared_data):
    text = (shared_data / "captures" / "ticc" / "loopback_chA_debug.txt").read_bytes()
    printed = [int(line.split()[-2].replace(b".", b"")) for line in text.splitlines()]
    events = acquire("", b"1.000000000000 chA\r\n", text + b"\n", 1000)
    assert np.diff(events.ticks).tolist() == [b - a for a, b in pairwise(printed)]
    assert (events.tick, events.polarity, events.gaps) == (1e-12, None, ())


def test_an_unplug_is_a_gap_and_the_run_goes_on(tmp_path):
    link, blocks, deadline = tmp_path / "tty", [], time.monotonic() + 60

    def read_until(done):
        while not done(events := Block.concatenate([*blocks, block := board.read()]).events):
            assert time.monotonic() < deadline
            blocks.append(block)
        blocks.append(block)
        return events

    with printing(idle=b"5000\n") as port:
        link.symlink_to(port.name)
        board = open_source(f"text://{link}?unit=us")
        board.start()
        read_until(len)
        link.unlink()
    with board, printing(idle=b"70\n") as port:
        link.symlink_to(port.name)
        events = read_until(lambda events: events.gap_before.any())
    assert [(gap.lost, gap.cause) for gap in events.gaps] == [(None, "unplugged")]
    assert np.all(np.diff(events.ticks) >= 0)


def test_a_unit_that_had_to_be_guessed_is_said():
    with printing(idle=b"5\n") as port, pytest.warns(StationWarning, match="microseconds"):
        open_source(f"text://{port.name}").close()


@pytest.mark.parametrize(
    ("printed_line", "advice"), [(b"t=5 us\n", "columns="), (b"\xf8\x80\n", "baud=")]
)
def test_a_board_that_prints_no_stamps_gets_advice(printed_line, advice):
    with printing(idle=printed_line) as port, pytest.raises(DeviceError, match=advice):
        open_source(f"text://{port.name}?wait=0.4")


@pytest.mark.parametrize(
    ("options", "message"),
    [("units=us", "'unit'"), ("unit=hours", "ms, us"), ("bits=3", "8 to 64"), ("columns=a", "no")],
)
def test_a_bad_option_is_refused_before_the_port_is_opened(options, message):
    with pytest.raises(InputError, match=message):
        open_source(f"text://COM3?{options}")
