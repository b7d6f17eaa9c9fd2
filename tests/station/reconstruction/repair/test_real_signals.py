"""A repair takes away no real signal, and a misfit that stays shows in the error bar."""

import numpy as np
import pytest

import station
from station import Events, Profile
from tests import random_records as records
from tests.boards import TONES, flat_iaf_times, profile
from tests.truth import Tones

T = records.grid(400)


def decoded(x, kind, density):
    times, signs, board = records.encode(x, kind, density)
    events = Events.from_times(times.round(5), None if kind == "asdm with no polarity" else signs)
    return records.whole(events, board).between(30, 370)


def in_band(x, times):
    lines = np.fft.rfft(x) * (np.fft.rfftfreq(len(x), 1 / records.FINE) <= 0.5)
    return np.interp(times, T, np.fft.irfft(lines))


@pytest.mark.parametrize("kind", ["iaf", "asdm", "asdm with no polarity"])
@pytest.mark.parametrize("height", [-0.66, -0.4, 0.5])
@pytest.mark.parametrize("width", [0.2, pytest.param(0.3, marks=pytest.mark.slow), 0.5])
def test_a_narrow_pulse_keeps_its_size(kind, height, width):
    x = 0.2 * TONES(T) + height * records.bump(T, 200.3, width)
    signal = decoded(x, kind, 10)
    assert signal.valid.mean() > 0.98
    assert np.abs(signal.value - in_band(x, signal.time))[signal.valid].max() < 0.03
    assert signal.between(198, 203).sigma.max() > 5 * np.median(signal.sigma)


def test_a_tenth_of_the_events_missed_leaves_no_wrong_value_valid():
    times = flat_iaf_times(TONES, 600, 5)
    kept = np.random.default_rng(0).random(len(times)) > 0.1
    board = profile("iaf", threshold=0.2, bias=1)
    signal = records.whole(Events.from_times(times[kept].round(5)), board).between(30, 570)
    assert signal.valid.mean() > 0.9
    assert np.abs(signal.value - TONES(signal.time))[signal.valid].max() < 0.01


def test_a_stray_event_is_found_with_few_samples_to_spare():
    times = flat_iaf_times(TONES, 800, 1.15)
    damaged = np.insert(times, 451, 0.6 * times[450] + 0.4 * times[451]).round(5)
    signal = records.whole(damaged, profile("iaf", threshold=1 / 1.15, bias=1))
    assert signal.diagnosis.glitch_counts == {"stray": 1}
    assert np.abs(signal.value - TONES(signal.time))[60:-60].max() < 1e-3


def test_nothing_is_valid_once_a_mixed_channel_has_lost_its_input():
    mixing, densities = [[1, 0], [0, 1], [0.6, 0.6]], (1.7, 1.9, 2.1)
    sources = np.array([TONES(T), Tones.random(0.5, seed=1)(T)])
    inputs = mixing @ sources
    inputs[1, T > 200] = 0
    times = [
        records.integrate(x, 1 / d, 0.0, False) for x, d in zip(inputs, densities, strict=True)
    ]
    channel = np.repeat(range(3), list(map(len, times)))
    channels = [{"kind": "iaf", "threshold": 1 / density, "bias": 1} for density in densities]
    board = Profile.from_dict({"bandwidth": 0.5, "mixing": mixing, "channel": channels})
    events = Events.from_times(np.concatenate(times), None, channel)
    signal = station.reconstruct(events, board, quiet=True)
    assert signal.between(20, 140).valid.all() and not signal.between(200, 400).valid.any()


@pytest.mark.parametrize("step_is_checked", [True, False])
def test_a_level_that_could_have_slipped_unseen_has_an_error_bar(step_is_checked):
    amplitude = 1.0 if step_is_checked else np.where(np.abs(T - 150) < 60, 0.12, 1.0)
    x = amplitude * 0.5 * np.sin(2.4 * T) + 0.013
    sigma = np.median(decoded(x, "levels", None).between(300, 370).sigma)
    assert sigma < 1e-4 if step_is_checked else 0.005 < sigma < 0.1


def test_noise_that_chatters_on_one_level_and_then_on_the_next_is_no_slip():
    times = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.5, 1200))
    signs = np.where(np.arange(1200) % 2, -1, 1)
    signs[601:] *= -1  # two rises in a row, as the input drifts up by one step
    board = Profile.from_dict({"kind": "levels", "step": 0.01, "bandwidth": 0.5})
    signal = records.whole(Events.from_times(times, signs), board)
    assert not any("lost or added" in warning for warning in signal.diagnosis.warnings)
    assert signal.between(200, 300).valid.all()
    assert signal.between(200, 300).sigma.min() > 0.005  # a missed crossing would look the same
