"""Calibration from a board's own stimulus, on the simulated board with a Pico's ADC."""

import math
from dataclasses import replace

import numpy as np
import pytest

import station
from calibration.schedule import Range
from firmware_interface import Block
from station import DeviceError, InputError
from station.calibrate.survey import scan_range
from station.recording import Recorder
from tests.truth import snr_db

PICO = "sim://pico?clock=virtual&mismatch=0.2&input=sine:1234:0.6"


def snr_on_the_benchs_input(profile, address=PICO):
    with station.connect(address) as board:
        signal = station.reconstruct(board.acquire(0.03).events, profile).between(0.005, 0.025)
    return snr_db(0.6 * np.sin(2 * np.pi * 1234 * signal.time), signal.value)


def test_the_command_calibrates_and_its_measurements_give_the_same_again(cli, tmp_path):
    first, again = tmp_path / "board.toml", tmp_path / "again.toml"
    plain = ["--model", "plain", "-o"]
    outcome = cli("calibrate", PICO, "--generator", "board", "--seconds", "20ms", *plain, first)
    assert (outcome.status, outcome.err) == (0, "") and "limits the SNR" in outcome.out
    profile = station.Profile.load(first)
    assert profile.calibration["method"] == "board" and snr_on_the_benchs_input(profile) > 55
    assert cli("calibrate", tmp_path / "board-measurements", *plain, again).status == 0
    assert station.Profile.load(again).channels == profile.channels


@pytest.mark.slow
def test_a_plan_calibrates_and_sweeps_with_it(tmp_path):
    plan = {"board": PICO, "generator": "board", "calibrate": True, "settle": 0, "seconds": 0.03}
    results = station.run_plan(plan | {"amplitude": 0.7, "frequency": 1000}, tmp_path / "run")
    assert station.Profile.load(tmp_path / "run/profile.toml").calibration["method"] == "board"
    assert abs(results.rows[0].gain_db) < 0.02 and results.rows[0].sinad_db > 55


def test_a_recordings_stated_delay_mends_the_threshold_and_widens_its_error(cli, tmp_path):
    with station.connect("sim://asdm?clock=virtual") as board:
        run = board.acquire(0.02)
    late = station.Waveform(run.reference.time + 2e-6, run.reference.value)
    stated = replace(run.identity.reference, delay=2e-6, delay_uncertainty=1e-7)
    recorder = Recorder(path := tmp_path / "run.mcap", replace(run.identity, reference=stated))
    recorder.write(Block(run.events, late, run.seconds))
    recorder.close()
    words = ["--model", "plain", "--bandwidth", "4k", "-o", tmp_path / "board.toml"]
    assert cli("calibrate", path, *words).status == 0
    profile = station.Profile.load(tmp_path / "board.toml")
    assert profile.encoder.threshold == pytest.approx(3e-5, rel=1e-3)
    # A delay moves the threshold by the bias times as much, on one side at least.
    assert 0.5e-7 < profile.uncertainties[0]["threshold"] < 4e-7


def test_the_limits_hold_and_a_cancelled_run_leaves_the_stimulus_off():
    levels = []

    def watch(fraction, _):
        levels.append(bench.generator.output.evenly(0, 1e-5, 400))
        if fraction > 0.4:
            raise station.Cancelled("enough")

    with station.connect(PICO) as board, pytest.raises(station.Cancelled):
        bench = board.board.bench
        try:
            station.calibrate_with_generator(board, "board", limit=0.5, lowest=0.1, progress=watch)
        finally:
            assert bench.generator.output is None
    assert (np.min(levels), np.max(levels)) == pytest.approx((0.1, 0.5))


@pytest.mark.parametrize(
    ("address", "options", "words"),
    [
        ("sim://asdm?reference=0", {}, "does not sample its input"),
        (PICO, {"lowest": 2}, "no room"),
        (PICO, {"limit": math.nan}, "no room"),
        (PICO, {"channel": 1}, "no channel 1"),
        (PICO, {"bandwidth": 0}, "bandwidth"),
        (PICO, {"settle": -1}, "settling"),
    ],
)
def test_what_cannot_work_is_refused(address, options, words):
    with station.connect(address) as board, pytest.raises(InputError, match=words):
        station.calibrate_with_board(board, **options)


def test_a_loose_wire_and_a_silent_encoder_are_told_apart(monkeypatch):
    with station.connect(PICO) as board:
        bench = board.board.bench
        bench.true = replace(bench.true, channels=(replace(bench.true.encoder, threshold=1.0),))
        with pytest.raises(DeviceError, match="too few events"):
            station.calibrate_with_board(board)
        monkeypatch.setattr(bench.generator, "dc", lambda level: None)
        with pytest.raises(DeviceError, match="Check the wires"):
            station.calibrate_with_board(board)


@pytest.mark.parametrize(("ground", "bias"), [(1.65, 3), (1.65, 1), (2.4, 0.25), (0.0, 1.5)])
def test_the_survey_finds_most_of_an_asdms_range_and_none_of_its_overload(ground, bias):
    def interval_at(level):
        return 1e-4 / room if (room := bias - abs(level - ground)) > 0 else math.inf

    working = scan_range(Range(0.1, 3.2), interval_at)
    assert ground - 0.8 * bias < working.low < max(ground - 0.35 * bias, 0.11)
    assert min(ground + 0.35 * bias, 3.19) < working.high < ground + 0.8 * bias
    assert working.interval == max(map(interval_at, (working.low, working.high)))
