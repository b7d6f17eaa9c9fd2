"""The UF2 file that users flash, run under rp2040js against the real serial driver."""

import os
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import station
from firmware_interface import check_board, open_generator
from firmware_interface.sources import Block, open_source
from tests.firmware_interface.reference.pico.bench import emulated
from tests.truth import Tones, asdm_edges

pytestmark = pytest.mark.slow

TICK = 16  # ns
DELAY = 24  # ns by which a stamp is late, give or take half a tick
WRAP = 2**32 * TICK
CODE = 3.3 / 4096
TONE = {"level": 1.65, "tones": [[1.6, 9973.0, 0.0]]}


def spaced(rate, seconds, seed=0, start=0.0):
    """Return random edge times in ns, at a mean ``rate``. The closest are 32 ns apart."""
    steps = 32 + np.random.default_rng(seed).uniform(0, 2e9 / rate - 64, round(rate * seconds))
    return start + np.cumsum(steps)


def acquire(port, seconds):
    with station.connect(port) as board:
        return board.acquire(seconds)


def record(port, seconds):
    """Return a run of ``seconds`` by the board's own clock, however long its silences are."""
    with open_source(port) as board:
        board.start()
        blocks, deadline = [board.read()], time.monotonic() + 400
        while not (blocks[-1].reference and blocks[-1].reference.time[-1] > seconds):
            assert time.monotonic() < deadline
            blocks.append(board.read())
        return Block.concatenate([*blocks, board.stop()])


def edge_indices(events, times, high=False):
    """Return the index of each event's edge. Assert its time to half a tick, and its direction."""
    stamps = events.ticks * TICK - DELAY
    index = np.searchsorted(times, stamps - TICK / 2 - 1e-3)
    assert np.abs(times[index] - stamps).max() <= TICK / 2 + 1e-3
    assert np.array_equal(events.polarity > 0, index % 2 == high)
    return index


def assert_all_arrived(events, times, high=False):
    assert np.array_equal(edge_indices(events, times, high), np.arange(len(times)))


def assert_losses_are_counted_in_place(events, channels):
    skipped = 0
    for number, times in enumerate(channels):
        channel_events = events.of_channel(number)
        missing = np.diff(edge_indices(channel_events, times), prepend=-1) - 1
        assert channel_events.gap_before[missing > 0].all()
        skipped += missing.sum()
    assert events.lost == skipped > 0
    assert {gap.cause for gap in events.gaps} == {"buffer overflow"}


def fit_cosine(waveform, frequency):
    """Fit a cosine. Return its amplitude, its delay in ns, its level, and the residual's rms."""
    angle = 2 * np.pi * frequency * waveform.time
    basis = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])
    even, odd, level = weights = np.linalg.lstsq(basis, waveform.value)[0]
    late = 1e9 * np.arctan2(odd, even) / (2 * np.pi * frequency)
    return np.hypot(even, odd), late, level, np.std(waveform.value - basis @ weights)


def test_it_passes_the_conformance_check_with_an_encoder_on_its_pins(image):
    circuit = {"kind": "asdm", "threshold": 3e-5, "bias": 2.0, "ground": 1.65}
    with emulated(image, circuit=circuit) as pico:
        findings = {finding.rule: finding for finding in check_board(pico.port, 1)}
    del findings["Timer rate"]  # the emulator is slower than real time
    assert [rule for rule, finding in findings.items() if finding.verdict != "ok"] == ["Wraps"]
    assert {"Stimulus", "Records", "Reference", "Next run"} <= findings.keys()


def test_it_describes_itself_as_a_serial_port_that_needs_no_driver(image):
    with emulated(image) as pico:
        answers = pico.descriptors
    _, _, version, *classes, _, vendor, product = struct.unpack_from(
        "<BBHBBBBHH", answers["device"]
    )
    assert (version, classes, vendor, product) == (0x200, [0xEF, 2, 1], 0x2E8A, 0x000A)
    assert answers["configuration"][2] == len(answers["configuration"])
    texts = [answers[name][2:].decode("utf-16-le") for name in ("maker", "product", "serial")]
    assert texts == ["tem-station", "Pico timestamper", "0" * 16]


def test_200_000_edges_a_second_arrive_within_a_tick_beside_the_reference(image):
    asdm = 1e9 * asdm_edges(Tones.random(4000), 0.5, threshold=1e-4, bias=2.0)[0]
    fast = spaced(191_000, 0.5)
    with emulated(image, [asdm, fast], high=[1], input=TONE) as pico:
        run = record(pico.port, 0.51)
    assert len(run.events) >= 100_000 and not run.events.gaps
    assert (np.diff(run.events.ticks) >= 0).all()
    assert_all_arrived(run.events.of_channel(0), asdm)
    assert_all_arrived(run.events.of_channel(1), fast, high=True)
    assert len(run.reference) >= 51_000
    assert np.diff(run.reference.time) == pytest.approx(1e-5)


@pytest.mark.parametrize(("lag", "probe"), [(60, True), (700, True), (1930, True), (700, False)])
def test_the_samples_lie_on_their_stated_times_wherever_the_adc_looks(image, lag, probe):
    with emulated(image, input=TONE, lag=lag, probe=probe) as pico:
        run = acquire(pico.port, 0.03)
    stated = run.identity.reference
    assert stated.delay_uncertainty == (50e-9 if probe else 600e-9)
    # On the events' clock, all is as late as their stamps are.
    error = fit_cosine(run.reference, 9973)[1] - DELAY - 1e9 * stated.delay
    assert abs(error) <= (TICK + 1 if probe else 600)


def test_the_adc_has_its_8_7_bits_and_the_host_mends_its_codes(image):
    with emulated(image, input=TONE) as pico, station.connect(pico.port) as board:
        mended = board.acquire(0.1).reference
    codes = np.arange(4096)
    table = codes + 4.5 * sum(np.sign(codes - wide) for wide in (511, 1535, 2559, 3583))
    raw = station.Waveform(mended.time, np.interp(mended.value / CODE, table, codes) * CODE)
    noise = [fit_cosine(waveform, 9973)[3] for waveform in (raw, mended)]
    bits = np.log2(3.3 / np.sqrt(12) / np.array(noise))
    assert bits[0] == pytest.approx(8.7, abs=0.1) and bits[1] > 9.5
    assert noise[1] < board.identity.reference.noise


def test_beyond_its_limit_each_lost_edge_is_counted(image):
    channels = [
        np.append(spaced(rate, 0.15, seed), spaced(10_000, 0.1, seed, start=0.16e9))
        for seed, rate in enumerate([600_000, 250_000])
    ]
    with emulated(image, channels) as pico:
        events = record(pico.port, 0.28).events
    assert_losses_are_counted_in_place(events, channels)
    assert len(events) + events.lost == sum(map(len, channels))


def test_a_host_that_stops_reading_is_told_the_count_and_the_time_holds_across_the_wrap(image):
    around = WRAP + np.arange(-40, 40) * 48.0
    channels = [
        np.sort(np.concatenate([spaced(3000, 69, seed), around + 16 * seed])) for seed in (0, 1)
    ]
    channels = [times[np.diff(times, prepend=0) >= 32] for times in channels]
    with emulated(image, channels, input=TONE, pauses=[(0.05, 68.6)]) as pico:
        run = record(pico.port, 68.8)
    assert_losses_are_counted_in_place(run.events, channels)
    late = run.events[int(np.searchsorted(run.events.times, 68.65)) :]
    assert not late.gaps and late.ticks[0] < 2**32 - 1e6 and late.ticks[-1] > 2**32 + 1e6
    for start, stop in (0, 0.04), (68.65, 68.8):
        part = run.reference.between(start, stop)
        assert len(part) == pytest.approx(1e5 * (stop - start), abs=1)
        assert abs(fit_cosine(part, 9973)[1] - DELAY) <= TICK + 1


def test_the_stimulus_plays_levels_and_tones_and_ends_with_the_port(image):
    circuit = {"kind": "asdm", "threshold": 3e-5, "bias": 2.0, "ground": 1.65}
    with emulated(image, circuit=circuit) as pico, station.connect(pico.port) as board:
        with open_generator("board", board.board) as generator:
            generator.dc(0.8)
            level = board.acquire(0.01).reference[100:]
            generator.sine(1000, 1.2, 1.5)
            tone = board.acquire(0.02).reference[100:]
            assert pico.drives_stimulus()
        assert not pico.drives_stimulus()
        board.board.generator.dc(1.0)
        assert not pico.drives_stimulus(after="close")
    assert level.value.mean() == pytest.approx(0.8, abs=0.005)
    amplitude, _, middle, noise = fit_cosine(tone, 1000)
    filtered = 1.2 / np.hypot(1, 2 * np.pi * 1000 * 33e-6)
    assert (amplitude, middle) == pytest.approx((filtered, 1.5), abs=0.005)
    # One bit moves the capacitor by 6.4 mV, and the bits are rounded within and between words.
    assert noise < np.hypot(3.3 * 64e-9 / 33e-6 * np.sqrt(2 / 12), 2 * CODE)


def test_three_channels_of_spikes_with_a_name_and_a_shifted_input(build):
    shifted = {"INPUT_LOW": -3300000, "STIMULUS_LOW": 0}
    image = build(CHANNELS=3, EDGES="FALLING", SERIAL='"bench1"', **shifted)
    channels = [spaced(40_000, 0.25, seed) for seed in range(3)]
    with emulated(image, channels, high=[2], input={"level": 1.1, "tones": []}) as pico:
        run = acquire(pico.port, 0.26)
    assert run.identity.label == "Pico #bench1" and set(run.events.polarity) == {1}
    for number, first in enumerate([1, 1, 0]):
        stamps = run.events.of_channel(number).ticks * TICK - DELAY
        assert stamps == pytest.approx(channels[number][first::2], abs=TICK / 2 + 1e-3)
    assert run.reference.value.mean() == pytest.approx(-1.1, abs=0.01)
    assert (run.identity.stimulus.lowest, run.identity.stimulus.highest) == (0, 3.1)


def test_the_first_release_records_it(image, require, tmp_path):
    root = str(Path(station.__file__).parents[1])
    require("the project's history", "git", "-C", root, "cat-file", "-e", "54795cc")
    archive = subprocess.check_output(["git", "-C", root, "archive", "54795cc"])
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive, check=True)
    times = spaced(30_000, 0.05)
    with emulated(image, [times], input=TONE) as pico:
        words = ["acquire", pico.port, "--seconds", "0.06", "-o", "run.mcap"]
        old = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
        subprocess.run([sys.executable, "-m", "station", *words], check=True, **old)
    run = station.Recording(tmp_path / "run.mcap").between()
    assert_all_arrived(run.events, times)
    amplitude, late, _, noise = fit_cosine(run.reference, 9973)
    assert amplitude == pytest.approx(1.6, rel=0.01) and abs(late - DELAY) <= TICK + 1
    assert noise > 2.5 * CODE  # that release mends no codes


def test_a_conversion_that_the_adc_flags_is_not_valid(image):
    with emulated(image, input=TONE, bad=97) as pico:
        run = acquire(pico.port, 0.03)
    time, valid = run.reference.time, run.reference.valid
    error = run.reference.value - 1.65 - 1.6 * np.cos(2 * np.pi * 9973.0 * time)
    assert np.abs(error[valid]).max() < 0.05 and set(np.diff(np.flatnonzero(~valid))) == {97}
    assert run.identity.reference.delay_uncertainty == 50e-9


@pytest.mark.parametrize(("radio", "name"), [(False, "Pico"), (True, "Pico W")])
def test_a_pico_w_is_named_and_its_radio_left_alone(image, radio, name):
    with emulated(image, [spaced(1e4, 0.01)], radio=radio) as pico:
        run = acquire(pico.port, 0.02)
        assert (run.identity.name, pico.has_driven_gp23_or_gp25()) == (name, not radio)
    assert len(run.events) == 100
