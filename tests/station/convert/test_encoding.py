import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import station
from station import InputError, Profile, Waveform, encode
from station.metrics import snr_db
from tests import truth

IAF = {"kind": "iaf", "threshold": 6e-5, "bias": 2.0}
BOARD = Profile.from_dict(IAF | {"bandwidth": 4000})
OMEGA = 2 * np.pi * 1234
TIME = np.arange(961) / 48_000


def tone(t):
    return 0.5 * np.cos(OMEGA * t)


def misfit(events, start=0.0):
    """Return the most seconds by which an event misses its time in the closed-form integral."""
    t = events.times
    charge = 2 * (t - start) + 0.5 * (np.sin(OMEGA * t) - np.sin(OMEGA * start)) / OMEGA
    assert len(t) == approx(0.02 * 2 / 6e-5, abs=2)
    return np.abs(charge - 6e-5 * np.arange(1, len(t) + 1)).max() / 2


def only_within(t):
    return np.where((t >= 0) & (t <= 0.02), tone(t), np.nan)


@pytest.mark.parametrize(
    ("signal", "options", "tolerance"),
    [
        (tone, {"seconds": 0.02}, 1e-13),
        (lambda t: 0.5 * math.cos(OMEGA * t), {"seconds": 0.02}, 1e-13),
        ("sine:1234:0.5:90", {"seconds": 0.02}, 1e-12),
        (only_within, {"seconds": 0.02}, 1e-8),
        (tone(TIME), {"rate": 48_000}, 1e-8),
        ((TIME, tone(TIME)), {}, 1e-8),
        (pd.Series(tone(TIME), pd.to_timedelta(TIME, "s")), {}, 1e-8),
    ],
)
def test_events_lie_where_the_integral_reaches_the_threshold(signal, options, tolerance):
    assert misfit(encode(signal, BOARD, **options)) < tolerance


@pytest.mark.parametrize("start", [-0.0137, 5000.25])
def test_events_are_on_the_signals_own_axis(start):
    assert misfit(encode(Waveform(TIME + start, tone(TIME + start)), BOARD), start) < 1e-8


def test_the_end_of_an_array_does_not_ring_into_the_record():
    signal = station.reconstruct(encode(tone(TIME), BOARD, rate=48_000), BOARD)
    assert snr_db(tone, signal.between(0.003, 0.017)) > 110


def test_samples_at_the_nyquist_rate_are_their_sinc_series():
    values = np.random.default_rng(0).uniform(-0.3, 0.3, 200)
    board = Profile.from_dict(IAF | {"bandwidth": 4100})
    signal = station.reconstruct(encode(values, board, rate=8000), board).between(0.005, 0.02)
    assert snr_db(lambda t: np.sinc(8000 * t[:, None] - np.arange(200)) @ values, signal) > 70


def test_a_tick_rounds_the_exact_times():
    wave = Waveform(TIME + 0.00123456, tone(TIME))
    exact, rounded = encode(wave, BOARD), encode(wave, BOARD, tick=1e-6)
    assert rounded.tick == 1e-6 and np.array_equal(rounded.ticks, np.rint(exact.times * 1e6))


def test_mixed_channels_with_a_fast_clock_give_back_their_sources():
    asdm = {"kind": "asdm", "threshold": 3e-5, "bias": 2.0}
    keys = {"channel": [IAF, asdm, IAF], "mixing": [[1, 0.3], [-0.4, 1], [0.5, 0.5]]}
    board = Profile.from_dict(keys | {"bandwidth": 4000, "clock_ppm": 500})

    def sources(t):
        return np.column_stack([tone(t), 0.3 * np.sin(9000 * t)])

    events = encode(sources, board, seconds=0.02)
    assert set(events.channel) == {0, 1, 2}
    assert snr_db(sources, station.reconstruct(events, board).between(0.004, 0.016)) > 100


@pytest.mark.parametrize(
    ("signal", "options", "words"),
    [
        (tone, {}, "seconds="),
        (tone(TIME), {}, "rate="),
        (tone(TIME), {"rate": 48_000, "seconds": 1}, "lasts 0.02 s"),
        ([0.1, math.nan, 0.2], {"rate": 10}, "no finite value"),
        (lambda t: t * math.nan, {"seconds": 1}, "not finite"),
        (lambda t: [t, t], {"seconds": 1}, "2 signals"),
        (tone, {"seconds": 1e6}, "over the limit"),
        (tone, {"seconds": 1, "tick": 0}, "tick"),
    ],
)
def test_bad_input_is_refused(signal, options, words):
    with pytest.raises(InputError, match=words):
        encode(signal, BOARD, **options)


@pytest.mark.parametrize("frequency", [15.9, 16.0, 64.0, 203.7])
def test_a_function_far_above_the_band_is_not_aliased(frequency):
    tone = truth.Tones([[0.3, frequency, 1.0]])
    board = Profile.from_dict({"kind": "iaf", "threshold": 0.25, "bias": 1, "bandwidth": 0.5})
    times = station.encode(tone, board, seconds=20).times
    np.testing.assert_allclose(tone.integral(times[:-1], times[1:], constant=1), 0.25, atol=1e-7)


def test_a_function_that_jumps_is_followed_closely():
    board = Profile.from_dict({"kind": "iaf", "threshold": 0.25, "bias": 1, "bandwidth": 0.5})
    times = station.encode(lambda t: 0.5 * (t > 10.0137), board, seconds=20).times
    charge = times + 0.5 * np.maximum(times - 10.0137, 0)
    np.testing.assert_allclose(np.diff(charge), 0.25, atol=1e-3)


def test_a_function_that_is_noise_is_refused(monkeypatch):
    monkeypatch.setattr("station.convert.function_input._MAX_REFINED_POINTS", 1 << 14)
    board = Profile.from_dict({"kind": "iaf", "threshold": 0.25, "bias": 1, "bandwidth": 0.5})
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="as noise does"):
        station.encode(lambda t: rng.normal(0, 0.1, len(t)), board, seconds=20)
