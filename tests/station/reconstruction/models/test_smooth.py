"""``model="smooth"``, and how ``bandwidth="auto"`` chooses it."""

import numpy as np
import pytest
from scipy import signal as filters
from scipy.interpolate import CubicSpline

import station
from station.benchmarks import prototypes
from tests import random_records as records
from tests import truth
from tests.boards import flat_iaf_times
from tests.random_records import FINE, RandomRecord


def heartbeats(seed=0):
    t = records.grid(640)
    return t, 0.7 * np.abs(records.beats(np.random.default_rng(seed), t))


def encode_iaf(x, density, leak=0.0):
    keys = {"kind": "iaf", "threshold": 1 / density, "bias": 1, "leak": leak}
    return records.integrate(x, 1 / density, leak, False), station.Profile.from_dict(keys)


def snr(t, x, signal):
    at = np.linspace(0.1, 0.9, 5003) * t[-1]
    wanted = np.interp(at, t, x)
    return 10 * np.log10(np.var(wanted) / np.mean((signal.at(at) - wanted) ** 2))


@pytest.mark.parametrize("density", [1, 3])
@pytest.mark.parametrize("name", ["beats", "tones", "steps", "square"])
def test_it_is_never_worse_than_a_spline_through_the_summed_samples(name, density):
    t = records.grid(400)
    x = 0.4 * records.INPUTS[name](np.random.default_rng(0), t)
    times, profile = encode_iaf(x, density)
    slope = CubicSpline(times, np.arange(len(times)) / density - times).derivative()
    plain = station.Waveform(t, slope(t))
    signal = station.reconstruct(times, profile, model="smooth", quiet=True)
    assert snr(t, x, signal) > snr(t, x, plain) - 0.5
    assert (signal.diagnosis.model, signal.diagnosis.bandwidth) == ("smooth", None)


def test_a_refractory_time_and_a_leak_cost_nothing():
    x, keys = (
        truth.Tones.random(50),
        {"threshold": 8e-4, "bias": 1, "leak": 200, "refractory": 2e-4},
    )
    profile = station.Profile.from_dict(keys | {"kind": "iaf"})
    signal = station.reconstruct(truth.iaf_times(x, 0.4, **keys), profile, model="smooth")[50:-50]
    assert truth.snr_db(x(signal.time), signal.value) > 75


@pytest.mark.parametrize("jitter", [1e-3, 1e-2])
def test_jitter_is_found_and_smoothed_away(jitter):
    t = records.grid(200)
    x = 0.4 * np.sin(0.7 * t)
    times, profile = encode_iaf(x, 10)
    times += np.random.default_rng(0).normal(0, jitter, len(times))
    signal = station.reconstruct(times, profile, model="smooth").between(20, 180)
    errors = signal.value - np.interp(signal.time, t, x)
    assert np.std(errors) < 0.25 * 10 * np.sqrt(2) * jitter  # a quarter of each sample's own
    assert 0.3 < np.std(errors / signal.sigma) < 1.5


def test_faults_are_told_from_a_pulse_of_their_size():
    t = records.grid(300)
    x = 0.3 * np.sin(0.2 * t) + 0.6 * records.bump(t, 50, 0.4)
    times, profile = encode_iaf(x, 3)
    faulty = np.sort(np.append(np.delete(times, 700), times[500:502].mean()))
    signal = station.reconstruct(faulty, profile, model="smooth", quiet=True)
    outcomes = [(glitch.cause, glitch.mended) for glitch in signal.diagnosis.glitches]
    assert outcomes == [("stray", True), ("missed", False)]
    assert signal.at(50.0) == pytest.approx(np.interp(50, t, x), abs=0.05)
    later = signal.between(60, 290)
    assert np.abs(later.value - np.interp(later.time, t, x)).max() < 1e-3


@pytest.mark.parametrize("count", [2, 3, 10, 40])
def test_a_few_events_of_a_constant(count):
    profile = station.Profile.from_dict({"kind": "iaf", "threshold": 1e-3, "bias": 1})
    signal = station.reconstruct(np.arange(count) / 1250, profile, model="smooth", quiet=True)
    np.testing.assert_allclose(signal.value, 0.25, atol=1e-6)


def test_a_stream_of_a_board_with_no_rate_of_its_own_needs_one():
    profile = station.Profile.from_dict({"kind": "levels", "step": 0.1})
    with pytest.raises(station.InputError, match="Give the output's rate"):
        station.Reconstructor(profile, model="smooth")


def test_auto_takes_pulses_as_smooth_and_says_so():
    t, x = heartbeats()
    times, profile = encode_iaf(x, 0.8)
    with pytest.warns(UserWarning) as caught:
        chosen = station.reconstruct(times, profile, bandwidth="auto")
    assert any("the smooth model predicts" in str(warning.message) for warning in caught)
    named = station.reconstruct(times, profile, model="smooth", quiet=True)
    np.testing.assert_array_equal(chosen.value, named.value)
    kept = station.reconstruct(times, profile, bandwidth="auto", model="bandlimited", quiet=True)
    assert kept.diagnosis.model == "bandlimited" and snr(t, x, kept) < snr(t, x, chosen)


@pytest.mark.parametrize(
    ("density", "jitter"), [pytest.param(50, 2e-3, marks=pytest.mark.slow), (100, 5e-4)]
)
def test_auto_keeps_the_band_of_dense_jittered_tones(density, jitter):
    times = flat_iaf_times(truth.Tones.random(0.5, 0.85), 6000 / density, density)
    times = np.sort(times + np.random.default_rng(0).normal(0, jitter, len(times)))
    profile = station.Profile.from_dict({"kind": "iaf", "threshold": 1 / density, "bias": 1})
    signal = station.reconstruct(times, profile, bandwidth="auto", quiet=True)
    assert signal.diagnosis.model == "bandlimited"


@pytest.mark.parametrize("seed", range(8))
def test_auto_keeps_the_band_of_a_bandlimited_record(seed):
    choices = {"input": list(records.IN_THE_BAND)[seed], "kind": ["iaf", "asdm"][seed % 2]}
    record = RandomRecord.draw(seed, 400, fault="none", jitter=3e-3, **choices)
    signal = station.reconstruct(record.events, record.profile, bandwidth="auto", quiet=True)
    assert signal.diagnosis.model == "bandlimited", record.choices


@pytest.mark.parametrize("rate", [50, 80])
@pytest.mark.parametrize("lead", [1, 2])
def test_a_real_ecg_with_no_option_but_auto(shared_data, lead, rate):
    path = shared_data / "signals" / "ecg_mitbih100_60s.csv"
    volts = np.loadtxt(path, delimiter=",", skiprows=1)[:, lead]
    volts = filters.sosfiltfilt(filters.butter(2, 0.5, "high", fs=360, output="sos"), volts)
    volts = filters.resample_poly(volts / np.abs(volts).max(), 16, 1, window=("kaiser", 10))
    t, x = np.arange(40 * 5760) / FINE, volts[20 * 5760 :] / 1.2
    times, profile = encode_iaf(x, rate * FINE / 5760)
    signal = station.reconstruct(times, profile, bandwidth="auto", quiet=True)
    plain = prototypes.smooth(station.Events.from_times(times), profile)
    assert signal.diagnosis.model == "smooth" and signal.valid.mean() > 0.9
    assert snr(t, x, signal) > snr(t, x, plain) - 1 > 10
    if rate == 80:  # at 50, this jitter hides the beats
        jitter = np.random.default_rng(0).normal(0, 0.015 * np.diff(times).mean(), len(times))
        signal = station.reconstruct(times + jitter, profile, bandwidth="auto", quiet=True)
        assert signal.diagnosis.model == "smooth"


def test_two_missed_events_in_a_row_among_many_are_not_taken_for_a_pulse():
    choices = {"kind": "iaf", "input": "bursts", "density": 3, "jitter": 0, "fault": "many missed"}
    assert RandomRecord.draw(20032, model="smooth", route="span", **choices).verdict() == "right"


def test_two_missed_events_within_a_pulse_give_no_valid_spike():
    t = records.grid(300)
    x = 0.8 * sum(records.bump(t, centre, 1.0) for centre in range(30, 300, 30))
    times, profile = encode_iaf(x, 3)
    peak = times.searchsorted(150)
    faulty = np.delete(times, [peak - 1, peak + 1])
    signal = station.reconstruct(faulty, profile, model="smooth", quiet=True).between(140, 160)
    errors = np.abs(signal.value - np.interp(signal.time, t, x))
    assert errors.max() > 0.5 and (errors < 8 * signal.sigma + 0.02)[signal.valid].all()
