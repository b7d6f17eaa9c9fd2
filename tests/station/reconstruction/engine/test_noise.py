"""Error bars, the band, and inputs that are not quite bandlimited."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import filtfilt, firwin

import station
from station import Events, Reconstructor, Waveform
from tests import random_records as records
from tests import truth
from tests.boards import TONES, encoded, flat_iaf_times, inner_snr, profile, rounded


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("kind", "density"),
    [
        ("iaf", 1.4),
        ("iaf", 3),
        ("iaf", 12),
        ("asdm", 1.4),
        ("asdm", 3),
        pytest.param("asdm", 12, marks=pytest.mark.slow),
    ],
)
def test_sigma_follows_a_jitter_that_grows_fivefold(kind, density):
    events, board = encoded(kind, 600, density)
    jitter = np.where(events.times < 300, 1e-4, 5e-4)
    times = events.times + jitter * np.random.default_rng(1).normal(size=len(events))
    result = station.reconstruct(Events.from_times(times, events.polarity), board, quiet=True)
    for half in result.between(0, 290), result.between(310, 600):
        assert 0.5 < rms((half.value - TONES(half.time)) / half.sigma) < 2


def test_sigma_grows_to_the_signals_size_in_a_gap_and_valid_agrees():
    events, board = encoded("iaf", 600)
    kept = np.abs(events.times - 300) > 10
    result = station.reconstruct(rounded(events, 1e-4).select(kept), board, quiet=True)
    assert 0.5 < np.median(result.between(297, 303).sigma) / rms(TONES(result.time)) < 2
    assert result.sigma[result.valid].max() < 40 * np.median(result.sigma)


def test_a_stream_has_the_same_sigma():
    events, board = encoded("iaf", 1500)
    events = rounded(events, 1e-4)
    pieces = Reconstructor(board, sigma=True).stream([events[:3000], events[3000:]])
    ratio = rms(Waveform.concatenate(pieces).sigma) / rms(station.reconstruct(events, board).sigma)
    assert ratio == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("kind", "density"),
    [("iaf", 1.5), ("iaf", 30), ("asdm", 5), pytest.param("asdm", 20, marks=pytest.mark.slow)],
)
def test_the_band_is_found_from_the_events(kind, density):
    events, board = encoded(kind, 300, density)
    events = rounded(events, 1e-4)
    with_auto_band = station.reconstruct(events, replace(board, bandwidth=None), bandwidth="auto")
    assert 0.485 < with_auto_band.diagnosis.bandwidth < 0.55
    assert inner_snr(with_auto_band) > inner_snr(station.reconstruct(events, board)) - 1.5


def test_a_spiky_input_through_a_silent_board_is_as_good_as_its_joined_dots():
    t = np.arange(0, 600, 1 / 64)
    x = 0.02 * np.sin(t / 7) + 0.7 * np.exp(-(((t % 50 - 25) / 0.6) ** 2))
    level = np.floor(np.cumsum(x) / 64 / 0.01)
    at = np.flatnonzero(np.diff(level))
    at = at[np.append(True, np.diff(np.maximum(level[at], level[at + 1])) != 0)]
    signs = np.sign(np.diff(level)[at])
    board = profile("bipolar", threshold=0.01)
    result = station.reconstruct(Events.from_times(t[at], signs), board, rate=8, quiet=True)
    dots = np.interp(result.time, (t[at][1:] + t[at][:-1]) / 2, 0.01 * signs[1:] / np.diff(t[at]))
    true, of_the_result, of_the_dots = (
        filtfilt(firwin(201, 0.45, fs=8), 1, signal)[400:-400]
        for signal in (np.interp(result.time, t, x), result.value, dots)
    )
    assert truth.snr_db(true, of_the_result) > truth.snr_db(true, of_the_dots) - 1
    assert "above the band" in result.diagnosis.warnings[-1]


def test_a_bent_input_stage_is_said_to_be_a_wrong_profile():
    t = np.arange(0, 600, 1 / 256)
    total = np.cumsum(1 + TONES(t) + 0.1 * TONES(t) ** 2) / 256
    events = Events.from_times(np.interp(np.arange(0.2, total[-1], 0.2), total, t))
    with pytest.warns(station.StationWarning, match="wrong profile"):
        station.reconstruct(events, profile("iaf", threshold=0.2, bias=1))


def test_jitter_that_lies_far_above_the_band_gets_no_warning():
    times = flat_iaf_times(TONES, 600, 12)
    times += 5e-4 * np.random.default_rng(0).normal(size=len(times))
    result = station.reconstruct(Events.from_times(times), profile("iaf", threshold=1 / 12, bias=1))
    assert inner_snr(result) > 45 and not result.diagnosis.warnings


def test_noisy_points_are_smoothed_and_stated_errors_are_weighed():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 300, 3000)
    errors = np.where(rng.random(3000) < 0.5, 0.01, 0.1)
    values = TONES(times) + errors * rng.normal(size=3000)
    plain = station.interpolate(times, values, 0.5, quiet=True)
    weighed = station.interpolate(times, values, 0.5, errors=errors)
    assert rms(plain.value - TONES(plain.time)) < 0.4 * rms(errors)
    assert inner_snr(weighed) > inner_snr(plain) + 8
    assert 0.5 < rms((weighed.value - TONES(weighed.time)) / weighed.sigma) < 2


def test_exact_points_among_noisy_ones_are_passed_through():
    rng = np.random.default_rng(0)
    times, errors = np.arange(800) / 4, np.where(np.arange(800) % 40, 0.05, 0)
    values = TONES(times) + errors * rng.normal(size=800)
    result = station.interpolate(times, values, 0.5, errors=errors, rate=4)
    np.testing.assert_allclose(result.value[::40], values[::40], atol=1e-5)


def test_real_radial_velocities_are_predicted_on_held_out_nights(shared_data):
    path = shared_data / "signals" / "radial_velocity_hd164922.txt"
    days, speeds = np.genfromtxt(path, skip_header=1, usecols=(0, 1)).T
    night, errors = np.unique(np.floor(days), return_inverse=True)[1], []
    for fold in range(5):
        held = (night % 5 == fold) & (night > 0) & (night < night.max())
        result = station.interpolate(days[~held], speeds[~held], 1 / 50, rate=1, quiet=True)
        errors += list(result.at(days[held]) - speeds[held])
    assert rms(errors) < 4.2


@pytest.mark.parametrize("place", [pytest.param(40, marks=pytest.mark.slow), 1500, 2900])
def test_the_band_takes_in_a_short_burst_wherever_it_lies(place):
    t = records.grid(3000)
    x = 0.5 * np.sin(0.2 * t) + 0.2 * records.bump(t, place, 10) * np.sin(2.5 * t)
    times = records.integrate(x, 0.25, 0.0, False).round(4)
    board = profile("iaf", threshold=0.25, bias=1)
    with_auto_band = station.reconstruct(times, board, bandwidth="auto", rate=2)
    assert np.abs(with_auto_band.value - np.interp(with_auto_band.time, t, x))[40:-40].max() < 0.005


@pytest.mark.parametrize(
    "weak",
    [lambda t: 0.03 * np.sin(2.8 * t), lambda t: 0.35 * np.sinc(t - 400.2)],
    ids=["line", "pulse"],
)
def test_what_stands_out_of_the_noise_keeps_its_size(weak):
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 1000, 3000)
    values = 0.5 * np.sin(0.05 * times) + weak(times) + rng.normal(0, 0.05, len(times))
    result = station.interpolate(times, values, 0.5, quiet=True)
    rest, wanted = result.value - 0.5 * np.sin(0.05 * result.time), weak(result.time)
    assert rest @ wanted / (wanted @ wanted) == pytest.approx(1, abs=0.2)
    assert rms(rest - wanted) < 0.025  # still smoothed: a flat prior leaves 0.03


def test_the_band_takes_in_one_pulse_that_the_events_can_barely_carry():
    t = records.grid(500)
    x = 0.1 * np.sin(0.15 * t) - 0.2 * np.sinc(0.95 * (t - 250)) * records.bump(t, 250, 30)
    times = records.integrate(x, 1 / 1.4, 0.0, False).round(3)
    board = profile("iaf", threshold=1 / 1.4, bias=1)
    with_auto_band = station.reconstruct(times, board, bandwidth="auto", rate=2, quiet=True)
    assert np.abs(with_auto_band.value - np.interp(with_auto_band.time, t, x))[40:-40].max() < 0.03
