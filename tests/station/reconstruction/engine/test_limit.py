"""``method="auto"`` on endless tones, whose events come from closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import station
from station import Events, Profile
from tests import truth
from tests.boards import TONES, encoded, flat_iaf_times, inner_snr, profile, rounded

pytestmark = pytest.mark.filterwarnings("error::firmware_interface.StationWarning")


@pytest.mark.parametrize(
    ("kind", "periods"),
    [
        ("iaf", 1100),
        ("asdm", 1100),
        ("leaky iaf", 300),
        ("bipolar", 300),
        pytest.param("leaky iaf", 1100, marks=pytest.mark.slow),
        pytest.param("bipolar", 1100, marks=pytest.mark.slow),
    ],
)
def test_each_encoder_comes_back_at_140_db(kind, periods):
    result = station.reconstruct(*encoded(kind, periods))
    assert inner_snr(result) > 140
    assert result.valid.all()
    assert result.diagnosis.residual < 1e-6


@pytest.mark.parametrize("periods", [30, 100, 400])
@pytest.mark.parametrize("density", [2, 20])
def test_short_records_are_as_good(periods, density):
    assert inner_snr(station.reconstruct(*encoded("iaf", periods, density)), ends=5) > 130


@pytest.mark.parametrize("short_delay", [False, True])
@pytest.mark.parametrize("density", [1.1, 1.3, 1.5, 2])
def test_sparse_events(density, short_delay):
    result = station.reconstruct(*encoded("iaf", 1500, density), short_delay=short_delay)
    assert inner_snr(result) > 120


@pytest.mark.parametrize("periods", [9000, pytest.param(60_000, marks=pytest.mark.slow)])
def test_there_is_no_seam_where_the_density_drifts_between_the_routes(periods):
    x = truth.Tones(np.vstack([TONES.rows * [0.3, 1, 1], [0.45, 1 / 3000, 0]]))
    events = Events.from_times(flat_iaf_times(x, periods, 2.2))
    result = station.reconstruct(events, profile("iaf", threshold=1 / 2.2, bias=1))
    assert np.abs(result.value - x(result.time))[40:-40].max() < 1e-7


def test_timing_noise_costs_no_more_than_in_the_dense_pseudo_inverse():
    events, board = encoded("iaf", 400, 2)
    noisy = rounded(events, 1e-4)
    dense = inner_snr(station.reconstruct(noisy, board, method="pinv"))
    assert 60 < dense < 90
    assert inner_snr(station.reconstruct(noisy, board)) > dense - 0.5


@pytest.mark.parametrize("rate", [1.0, 1.1025, np.pi, 50])
def test_output_lies_on_whole_multiples_of_any_rate(rate):
    events, board = encoded("iaf")
    result = station.reconstruct(events, board, rate=rate)
    first, last = np.ceil(events.times[0] * rate), np.floor(events.times[-1] * rate)
    np.testing.assert_array_equal(result.time, np.arange(first, last + 1) / rate)
    assert inner_snr(result) > 140


def test_the_twelfth_hour_is_as_exact_as_the_first():
    events, board = encoded("iaf")
    early = replace(rounded(events, 1e-7), tick=1e-13)  # a million times as fast
    fast = profile("iaf", threshold=board.encoder.threshold / 1e6, bias=1, bandwidth=5e5)
    late = replace(early, ticks=early.ticks + 12 * 3600 * 10**13)
    first, twelfth = station.reconstruct(early, fast), station.reconstruct(late, fast)
    np.testing.assert_allclose(twelfth.time, first.time + 12 * 3600, rtol=1e-15)
    np.testing.assert_allclose(twelfth.value, first.value, atol=1e-10)


def test_a_timer_that_runs_fast_is_corrected():
    events, board = encoded("iaf")
    stamped = Events.from_times(events.times * 1.005)
    assert inner_snr(station.reconstruct(stamped, replace(board, clock_ppm=5000))) > 140


@pytest.mark.parametrize(
    ("mixing", "density"),
    [
        ([[1, 0], [0, 1]], 2.0),
        ([[1.0], [-0.7], [0.4]], 0.6),
        ([[1, 0], [0.5, 0.5], [-0.3, 0.7], [0, -1]], 0.9),
        ([[1, 0], [0.5, 0.5], [-0.3, 0.7]], 2.5),
    ],
)
def test_mixed_channels_give_their_sources(mixing, density):
    sources = [truth.Tones.random(0.5, seed=seed) for seed in range(len(mixing[0]))]
    times, channels = [], []
    for number, gains in enumerate(mixing):
        rows = [source.rows * [gain, 1, 1] for source, gain in zip(sources, gains, strict=True)]
        channel_density = density * (1 + 0.07 * number)
        times.append(flat_iaf_times(truth.Tones(np.vstack(rows)), 1200, channel_density))
        channels.append({"kind": "iaf", "threshold": 1 / channel_density, "bias": 1})
    board = Profile.from_dict({"bandwidth": 0.5, "mixing": mixing, "channel": channels})
    numbers = np.repeat(np.arange(len(times)), list(map(len, times)))
    result = station.reconstruct(Events.from_times(np.concatenate(times), None, numbers), board)
    for column, source in zip(result.columns.T, sources, strict=True):
        assert inner_snr(station.Waveform(result.time, column), source) > 100


def test_many_point_samples_keep_their_constant():
    times = np.cumsum(np.random.default_rng(0).uniform(0.3, 1, 70_000))
    result = station.interpolate(times, TONES(times) + 1e6, 0.5)
    assert inner_snr(station.Waveform(result.time, result.value - 1e6)) > 120
