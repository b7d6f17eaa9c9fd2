"""A failed calibration writes nothing, and a profile that is replaced can be got back."""

from dataclasses import replace

import numpy as np
import pytest

import station

NOMINAL = station.Profile.from_dict(
    {"kind": "iaf", "threshold": 1e-4, "bias": 2.0, "bandwidth": 2e3}
)
TIME = np.arange(0, 0.04, 2e-5)


def tones(t):
    return 0.4 * np.sin(2 * np.pi * 320 * t) + 0.24 * np.sin(2 * np.pi * 740 * t + 1)


def other_tones(t):
    return 0.4 * np.sin(2 * np.pi * 510 * t) + 0.24 * np.sin(2 * np.pi * 1130 * t)


def test_another_input_leaves_the_good_profile_in_its_file_and_in_use(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NOMINAL.save("nominal.toml")
    station.encode(tones, NOMINAL, seconds=0.04).save("events.csv")
    station.Waveform(TIME, tones(TIME)).save("right.csv")
    station.Waveform(TIME, other_tones(TIME)).save("wrong.csv")
    words = ["calibrate", "events.csv", "--profile", "nominal.toml", "--model", "plain", "--keep"]
    assert cli(*words, "-o", "board.toml", "--input", "right.csv").status == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    failed = cli(*words, "-o", "board.toml", "--input", "wrong.csv", "--report", "report.png")
    assert failed.status == 1 and "10 dB are needed" in failed.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    store = station.CalibrationStore()
    (kept,) = store.history(*store.boards())
    assert kept.current and kept.profile == station.Profile.load("board.toml")


@pytest.mark.parametrize(("level", "noise"), [(0.0, 0.0), (0.7, 0.0), (0.7, 1e-3)])
def test_a_constant_input_fails_even_with_a_scopes_noise_on_it(level, noise):
    events = station.encode(lambda t: level + 0 * t, NOMINAL, seconds=0.04)
    seen = level + noise * np.random.default_rng(0).normal(size=len(TIME))
    with pytest.raises(station.InputError, match="varies"):
        station.calibrate_from_input(events, NOMINAL, (TIME, seen), model="plain")


def test_a_table_whose_rates_do_not_follow_the_input_fails():
    rates = [20e3, 31e3, 18e3, 29e3, 22e3, 33e3, 21e3, 30e3]
    with pytest.raises(station.InputError, match="10 dB are needed"):
        station.calibrate_from_table(np.linspace(-1, 1, 8), rates, NOMINAL)


def test_each_profile_that_a_calibration_replaces_is_kept_beside_it(tmp_path, caplog):
    path = tmp_path / "board.toml"
    path.write_text("# from the schematic\n" + NOMINAL.to_toml())
    earlier = []
    for source in "monday", "tuesday":
        earlier.append(path.read_bytes())
        calibrated = replace(NOMINAL, calibration={"method": "input", "source": source})
        calibrated.save(path)
        calibrated.save(path)  # the same again loses nothing
    assert [copy.read_bytes() for copy in sorted(tmp_path.glob("*.bak"))] == earlier
    assert "board.toml.2.bak" in caplog.text


@pytest.mark.parametrize("gaps", [(), (station.Gap(100, None),)])
def test_a_wrong_kind_fails_although_its_own_equations_agree_with_the_input(gaps):
    events = replace(station.encode(tones, NOMINAL, seconds=0.04), gaps=gaps)
    delta = station.Profile.from_dict({"kind": "delta", "step_up": 0.02, "bandwidth": 2e3})
    with pytest.raises(station.InputError, match="10 dB are needed"):
        station.calibrate_from_input(events, delta, (TIME, tones(TIME)), model="plain")
