"""Events from analog traces, against the times from which the traces were drawn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import station
from station import InputError, Profile, StationWarning
from tests.captures import by

STEP = 1e-6
TIME = np.arange(20_000) * STEP
EDGES = np.cumsum(np.random.default_rng(2).uniform(60, 140, 180)) * STEP
IAF = Profile.from_dict({"kind": "iaf", "threshold": 1e-4, "bias": 1, "bandwidth": 1000})
BIPOLAR = Profile.from_dict({"kind": "bipolar", "threshold": 1e-4})


def scope(**traces):
    return by(np.savez, time_s=TIME, **traces)


def square(edges, rise):
    """Return a trace that goes from 0 to 1 and back, with smooth edges."""
    nearest = np.abs(TIME[:, None] - edges).argmin(axis=1)
    return 0.5 + 0.5 * (-1) ** nearest * np.tanh((TIME - edges[nearest]) / rise)


def noise(size):
    return np.random.default_rng(3).normal(0, size, len(TIME))


def test_edges_fall_between_samples(opened):
    events = opened(scope(out=3.3 * square(EDGES, 2 * STEP) - 0.2)).events
    assert_allclose(events.times, EDGES, atol=0.01 * STEP)
    assert events.polarity.tolist() == [1, -1] * 90


def test_hysteresis_keeps_noise_from_making_edges(opened):
    data = scope(out=square(EDGES, 6 * STEP) + noise(0.05))
    events = opened(data).events
    assert_allclose(events.times, EDGES, atol=2.5 * STEP)
    assert abs(np.mean(events.times - EDGES)) < 0.15 * STEP
    assert len(opened(data, hysteresis=0).events) > len(EDGES)


def test_narrow_spikes_count_once_by_the_edge_that_is_picked(opened):
    data = scope(spikes=-5 * square(np.sort(np.r_[EDGES, EDGES + 5 * STEP]), STEP) + noise(0.02))
    assert_allclose(opened(data, edge="falling").events_for(IAF).times, EDGES, atol=0.1 * STEP)
    assert_allclose(opened(data).events_for(IAF).times, EDGES + 5 * STEP, atol=0.1 * STEP)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("size", "within"), [(0, 0.05), (0.01, 0.55)])
def test_a_ramps_resets(opened, sign, size, within):
    phase = np.interp(TIME, [0, *EDGES, EDGES[-1] + 1], np.arange(len(EDGES) + 2))
    events = opened(scope(vmem=sign * (phase % 1) + noise(size))).events
    assert events.polarity is None
    assert_allclose(events.times, EDGES, atol=within * STEP)


def test_a_strongly_leaky_ramp_is_no_square_wave(opened):
    since = TIME - np.r_[0, EDGES][np.searchsorted(EDGES, TIME)]
    events = opened(scope(vmem=1 - np.exp(-since / (20 * STEP)))).events_for(IAF)
    assert_allclose(events.times, EDGES, atol=0.55 * STEP)


def test_pulses_to_either_side_carry_their_sign(opened):
    pulses = square(np.sort(np.r_[EDGES, EDGES + 5 * STEP]), STEP)
    signs = np.where(np.sin(np.arange(len(EDGES))) > 0, 1, -1)
    sides = signs[np.abs(TIME[:, None] - EDGES).argmin(axis=1)]
    events = opened(scope(out=2.5 + 2 * pulses * sides + noise(0.01))).events_for(BIPOLAR)
    assert_allclose(events.times, EDGES, atol=0.1 * STEP)
    assert events.polarity.tolist() == signs.tolist()


def test_a_smooth_signal_is_no_events_unless_the_user_says_so(opened):
    data = scope(sine=np.sin(2e3 * np.pi * (TIME - 2.5e-4)))
    with pytest.raises(InputError, match="--level"):
        opened(data).events_for()
    with pytest.warns(StationWarning, match="neither"):
        assert len(opened(data, channel="sine").events) == 40
    rising = opened(data, level=0.5, edge="rising").events
    assert_allclose(rising.times, 2.5e-4 + (np.arange(20) + 1 / 12) / 1e3, atol=1e-9)


def test_noise_and_an_idle_input_are_no_active_channels(opened):
    bursts = noise(0.3) * (np.sin(300 * TIME) > 0.8) + 0.8 * (np.arange(len(TIME)) == 77)
    idle = 0.008 * (noise(1) > 1)
    capture = opened(scope(bursts=bursts, idle=idle, hiss=noise(1), out=square(EDGES, STEP)))
    assert len(capture.events) == len(EDGES)


def test_one_file_with_the_input_and_the_spikes_is_enough(opened):
    omega = 2 * np.pi * 700
    x, charge = 0.4 * np.sin(omega * TIME), TIME + 0.4 * (1 - np.cos(omega * TIME)) / omega
    spikes = np.interp(np.arange(1, 199) * 1e-4, charge, TIME)
    pin = square(np.sort(np.r_[spikes, spikes + 8 * STEP]), 1.5 * STEP)
    capture = opened(scope(CH1=x, CH2=5 * pin + noise(0.02)))
    signal = station.reconstruct(capture.events_for(IAF), IAF).between(0.003, 0.017)
    error = signal.value - capture.reference.at(signal.time)
    assert 10 * np.log10(np.var(x) / np.mean(error**2)) > 60
