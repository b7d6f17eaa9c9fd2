"""A prior only where samples are lacking, against a prior throughout and against dense algebra."""

import numpy as np
import pytest

import station
from station import Events
from station.reconstruction.engine import cholesky, row_loops
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.zones import merge_ranges
from tests import truth
from tests.boards import flat_iaf_times, inner_snr, profile, rounded

LARGE = truth.Tones(np.array([[0.3, 0.47, 0.3], [0.3, 0.21, 1.0], [0.2, 0.053, 2.0]]))


def iaf(x, periods, density):
    board = profile("iaf", threshold=1 / density, bias=1)
    return Events.from_times(flat_iaf_times(x, periods, density)), board


@pytest.mark.parametrize("runs", [[], [(0, 200)], [(0, 70)], [(40, 110), (130, 200)]])
@pytest.mark.parametrize("wide", [32, 64])
def test_a_band_of_varying_width_is_solved_as_the_full_matrix_is(runs, wide):
    rng, size = np.random.default_rng(1), 200
    lag = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    filled, widths = lag < LANES, np.full(size, LANES)
    for first, last in runs:
        filled[first:last, first:last], widths[first:last] = (
            lag[first:last, first:last] < wide,
            wide,
        )
    matrix = rng.normal(size=(size, size))
    matrix = (matrix + matrix.T) * filled + 60 * np.eye(size)
    band = np.zeros((size + wide, wide + LANES))
    for j in range(size):
        band[j, widths[j] + LANES :] = np.nan  # which may never be read
        band[j, : min(widths[j], size - j)] = matrix[j, j : j + widths[j]]
    right, inverses = np.append(rng.normal(size=size), np.zeros(wide + LANES)), np.empty(size)
    expected = np.linalg.solve(matrix, right[:size])
    cholesky.factor(band, widths, LANES, inverses, right)
    cholesky.backward(band, widths, inverses, right)
    np.testing.assert_allclose(right[:size], expected, atol=1e-12)


@pytest.mark.parametrize("leak", [1e-9, 0.1, 3.0])
def test_what_an_interval_keeps_is_the_exponentials(leak):
    stop = np.geomspace(1e-6, 50, 400)
    _, _, kept = row_loops.intervals_in_cells(0 * stop, stop, 2.0, 0.0, leak)
    np.testing.assert_allclose(kept, -np.expm1(-2 * leak * stop) / leak, rtol=1e-13)


def test_ranges_are_widened_joined_and_kept_long_enough_at_the_ends():
    ranges = np.array([[500, 503], [3, 4], [601, 602], [995, 1000]])
    assert merge_ranges(ranges, 64, 1000).tolist() == [[0, 128], [436, 666], [872, 1000]]


@pytest.mark.parametrize("density", [1.7, 2.2, 3])
def test_long_intervals_cost_no_more_than_with_a_prior_throughout(density):
    events, board = iaf(LARGE, 6000, density)
    assert np.diff(events.times).max() > 0.8
    noisy = rounded(events, 1e-4)
    throughout = station.reconstruct(noisy, board, short_delay=True, quiet=True)
    result = station.reconstruct(noisy, board, quiet=True)
    assert inner_snr(result, LARGE) > inner_snr(throughout, LARGE) - 0.3
    assert inner_snr(station.reconstruct(events, board, quiet=True), LARGE) > 120


def test_a_gap_among_dense_samples_leaves_no_ringing_and_no_seam():
    events, board = iaf(LARGE, 4000, 3)
    kept = np.abs(events.times - 2000) > 15
    lost_before = np.append(False, np.diff(events.times[kept]) > 20)
    result = station.reconstruct(
        Events.from_times(events.times[kept], gap_before=lost_before), board, quiet=True
    )[60:-60]
    away = np.abs(result.time - 2000) > 45
    assert np.abs(result.value - LARGE(result.time))[away].max() < 1e-6
    assert result.valid[away].all() and not result.valid[np.abs(result.time - 2000) < 15].any()


@pytest.mark.parametrize("jitter", [1e-3, 1e-2])
def test_the_error_bar_of_jittered_dense_events_is_their_error(jitter):
    events, board = iaf(truth.Tones(LARGE.rows * [0.5, 1, 1]), 12_000, 3)
    x, rng = truth.Tones(LARGE.rows * [0.5, 1, 1]), np.random.default_rng(2)
    result = station.reconstruct(
        events.times + rng.normal(0, jitter, len(events)), board, quiet=True
    )
    error = np.std((result.value - x(result.time))[60:-60])
    assert 0.8 < np.median(result.sigma) / error < 1.45
    assert result.valid[60:-60].all() and not result.diagnosis.glitches
