"""Circuits that people build, integrated from their own equations, come near their floors."""

import json

import numpy as np
import pytest

import station
from station import Events, Waveform
from tests import zoo
from tests.truth import snr_db

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::station.StationWarning")]


def snr(folder, name, profile, events=None):
    case = json.loads((folder / f"{name}-test.json").read_text())
    events = events or station.load(folder / f"{name}-test.csv").events
    result = station.reconstruct(events, profile).between(0.008, 0.072)
    return snr_db(zoo.evaluate(np.array(case["tones"]), result.time), result.value)


@pytest.mark.parametrize("name", zoo.CIRCUITS)
def test_each_circuit_reaches_its_floor(name, cli, tmp_path):
    floor = zoo.write(tmp_path, 7, zoo.CIRCUITS[name])["floor_db"]
    cal, known, out = (tmp_path / f"{name}-{end}" for end in ("cal.csv", "cal-input.csv", "p.toml"))
    for start in ("--profile", tmp_path / f"{name}-nominal.toml"), ("--bandwidth", 4000):
        assert cli("calibrate", cal, "--input", known, *start, "-o", out).status == 0
        clean = station.Profile.load(out)
        assert snr(tmp_path, name, clean) > floor - 1.5

    rng = np.random.default_rng(0)

    def jittered(path):
        events = station.load(path).events
        return Events.from_times(events.times + rng.normal(0, 3e-8, len(events)), events.polarity)

    x = station.load(known).waveform()
    noisy = Waveform(x.time, x.value + rng.normal(0, 1e-3, len(x)))
    from_noisy = station.calibrate_from_input(jittered(cal), None, noisy, bandwidth=4000).profile
    events = jittered(tmp_path / f"{name}-test.csv")
    assert snr(tmp_path, name, from_noisy, events) > snr(tmp_path, name, clean, events) - 3


def calibrate(folder, name, model="auto"):
    events = station.load(folder / f"{name}-cal.csv").events
    known = station.load(folder / f"{name}-cal-input.csv").waveform()
    return station.calibrate_from_input(events, None, known, bandwidth=4000, model=model)


def test_a_pole_before_a_curve_reaches_its_floor(tmp_path):
    floor = zoo.write(tmp_path, 7, zoo.filtered_square)["floor_db"]
    result = calibrate(tmp_path, "filtered_square")
    assert result.warnings == ()
    assert snr(tmp_path, "filtered_square", result.profile) > floor - 1.5


@pytest.mark.parametrize(("make", "min_db"), [(zoo.adapting, 31), (zoo.crossover, 36)])
def test_a_circuit_that_the_model_lacks_is_called_so_and_stays_within_its_error_bars(
    make, min_db, tmp_path
):
    name = make.__name__
    tones = np.array(zoo.write(tmp_path, 7, make)["tones"])
    result = calibrate(tmp_path, name)
    (warning,) = result.warnings
    assert "The circuit does something that the model lacks" in warning
    plain_db = snr(tmp_path, name, calibrate(tmp_path, name, "plain").profile)
    assert snr(tmp_path, name, result.profile) > max(min_db, plain_db - 0.1)
    events = station.load(tmp_path / f"{name}-test.csv").events
    signal = station.reconstruct(events, result.profile).between(0.008, 0.072)
    error = np.abs(signal.value - zoo.evaluate(tones, signal.time))
    assert signal.valid.all() and np.quantile(error / signal.sigma, 0.99) < 3


@pytest.mark.parametrize("seed", [107, 109])
def test_no_term_at_the_ends_passes_for_an_exponential_input(seed, tmp_path):
    floor = zoo.write(tmp_path, seed, zoo.axon)["floor_db"]
    assert snr(tmp_path, "axon", calibrate(tmp_path, "axon").profile) > floor - 1.5
