"""The image that users flash, run under simavr against the real serial driver through a pty."""

import os
import subprocess
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from firmware_interface.conformance import check_board
from firmware_interface.model.profile import Profile
from firmware_interface.sources import Block, open_source
from tests.truth import Tones, asdm_edges, snr_db

HZ = 16_000_000
WRAP = 2**16


@pytest.fixture(scope="module")
def emulate(require, sources, tmp_path_factory):
    """Return ``emulate(cycles)``, which yields the port of a chip with edges at those ticks."""
    require("make", "make", "--version")
    require("gcc-avr avr-libc", "avr-gcc", "-mmcu=atmega328p", "-include", "avr/io.h", "-E", "-")
    require("gcc", "cc", "--version")
    require("pkg-config libsimavr-dev libelf-dev", "pkg-config", "--cflags", "simavr")
    folder = tmp_path_factory.mktemp("firmware")
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", "simavr"], text=True)
    emulator = folder / "emulator"
    source = Path(__file__).with_name("emulator.c")
    subprocess.run(["cc", "-O2", source, "-o", emulator, *flags.split()], check=True)

    @cache
    def image(edges):
        options = [f"EDGES={edges}", "SERIAL=7", f"BUILD={folder / edges}"]
        subprocess.run(["make", "-s", "-C", sources, *options], check=True)
        return folder / edges / "timestamper.elf"

    @contextmanager
    def run(cycles, edges="BOTH"):
        import tty

        np.asarray(cycles, np.uint64).tofile(folder / "edges")
        chip_end, host_end = os.openpty()
        tty.setraw(host_end)
        command = [emulator, image(edges), folder / "edges", str(chip_end)]
        with subprocess.Popen(command, pass_fds=[chip_end]) as chip:
            try:
                yield os.ttyname(host_end)
            finally:
                chip.kill()
                os.close(chip_end)
                os.close(host_end)

    return run


def acquire(board, cycles):
    """Return the events of a run that lasts, by the board's clock, until after the last edge."""
    board.start()
    blocks, deadline = [board.read()], time.monotonic() + 60
    while board.trouble or blocks[-1].now < cycles[-1] / HZ + 0.01:
        assert time.monotonic() < deadline
        blocks.append(board.read())
    return Block.concatenate([*blocks, board.stop()]).events


def stamps_of(emulate, cycles, edges="BOTH"):
    with emulate(cycles, edges) as port, open_source(port) as board:
        return acquire(board, cycles)


def edge_indices(events, cycles):
    """Return the index of each event's edge. Assert its time to 2 ticks, and its direction."""
    index = np.searchsorted(cycles, events.ticks - 2)
    assert np.abs(cycles[index] - events.ticks).max() <= 2
    assert np.array_equal(events.polarity, 1 - 2 * (index % 2))
    return index


def test_an_asdms_edges_arrive_within_two_ticks_and_give_back_the_tone(emulate):
    from station.reconstruction import reconstruct

    tone = Tones(np.array([[0.5, 440.0, 1.0]]))
    times, signs = asdm_edges(tone, 0.5, threshold=1e-4, bias=2.0)
    events = stamps_of(emulate, np.rint(times * HZ))
    assert times[-1] * HZ > 120 * WRAP
    assert (len(events), events.gaps) == (len(times), ())
    assert np.abs(events.ticks - times * HZ).max() <= 2
    assert np.array_equal(events.polarity, signs)

    keys = {"kind": "asdm", "threshold": 1e-4, "bias": 2.0, "bandwidth": 1000.0}
    signal = reconstruct(events, Profile.from_dict(keys), rate=8000).between(0.05, 0.45)
    assert snr_db(tone(signal.time), signal.value) > 58


def test_an_edge_at_any_tick_around_the_timers_overflow_is_stamped_rightly(emulate):
    cycles = np.arange(1, 141) * WRAP + np.arange(-70, 70)
    events = stamps_of(emulate, cycles)
    assert (events.ticks.tolist(), events.gaps) == (cycles.tolist(), ())


def test_twenty_thousand_edges_a_second_lose_nothing(emulate):
    cycles = np.cumsum(np.random.default_rng(0).integers(200, 1400, 5000))
    events = stamps_of(emulate, cycles)
    assert (events.ticks.tolist(), events.gaps) == (cycles.tolist(), ())


@pytest.mark.parametrize(("edges", "first"), [("RISING", 0), ("FALLING", 1)])
def test_one_edge_of_each_short_pulse_is_a_spike(emulate, edges, first):
    cycles = np.add.outer(np.arange(1, 500) * 3001, [0, 8]).ravel()
    events = stamps_of(emulate, cycles, edges)
    assert (events.ticks.tolist(), events.gaps) == (cycles[first::2].tolist(), ())
    assert set(events.polarity) == {1}


def test_an_overflow_is_reported_where_it_happened_with_its_exact_count(emulate):
    cycles = np.cumsum(np.repeat([2000, 300, 2000], [100, 3000, 300]))
    events = stamps_of(emulate, cycles)
    missing = np.diff(edge_indices(events, cycles), prepend=-1) - 1
    assert events.lost == len(cycles) - len(events) > 0
    assert [(gap.index, gap.lost, gap.cause) for gap in events.gaps] == [
        (index, missing[index], "buffer overflow") for index in np.flatnonzero(missing)
    ]


@pytest.mark.parametrize("spacing", [12, 60, 100, 160])
def test_edges_too_fast_to_count_leave_gaps_and_the_clock_right(emulate, spacing):
    cycles = np.cumsum(np.repeat([2000, spacing, 2000], [100, 3 * WRAP // spacing, 300]))
    events = stamps_of(emulate, cycles)
    skipped = np.diff(edge_indices(events, cycles), prepend=-1) > 1
    assert skipped.any() and events.gap_before[skipped].all()
    assert events.ticks[-200:].tolist() == cycles[-200:].tolist()


def test_it_passes_the_conformance_check(emulate):
    with emulate(np.arange(1, 9000) * 3001) as port:
        findings = {finding.rule: finding for finding in check_board(port, 1)}
    # On a loaded machine the emulator falls behind real time.
    del findings["Timer rate"]
    assert [finding for finding in findings.values() if finding.verdict == "wrong"] == []
    assert findings["Records"].verdict == findings["Next run"].verdict == "ok"


def test_each_run_begins_at_zero(emulate):
    cycles = np.arange(1, 40) * 9000
    with emulate(cycles) as port, open_source(port) as board:
        assert (board.identity.label, board.identity.timer_hz) == ("ATmega328P #7", HZ)
        for _ in range(2):
            assert acquire(board, cycles).ticks.tolist() == cycles.tolist()
