from dataclasses import replace

import numpy as np
import pytest

from firmware_interface.model.samples import Samples
from firmware_interface.support.errors import InputError
from station.reconstruction import dense
from station.reconstruction.dense.solvers import SOLVERS
from tests import plain
from tests.truth import Tones, iaf_times, snr_db

BANDWIDTH, LENGTH = 0.5, 60
BAND = plain.Band(LENGTH + 10)
TIMES = np.linspace(0.1 * LENGTH, 0.9 * LENGTH, 200)
X = Tones.random(BANDWIDTH, peak=0.3, top=0.9)


def uneven_times(density):
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, round(LENGTH * density)))
    return times * LENGTH / times[-1]


def intervals(density, leak=0.0):
    times = uneven_times(density)
    return Samples(times[:-1], times[1:], X.integral(times[:-1], times[1:], leak), leak)


def points(density):
    times = uneven_times(density)
    return Samples(times, times, X(times) + 2, points=True)


def solve(samples, **options):
    return dense.solve([samples], BANDWIDTH, **options).at(TIMES)[:, 0]


def rows_of(samples):
    if samples.points:
        return BAND.impulses(samples.stop)
    return BAND.kernels(samples.start, samples.stop, samples.leak)[0]


@pytest.mark.parametrize("samples", [intervals(2, leak=1.0), points(2)])
def test_the_frame_algorithm_steps_by_the_inverse_of_the_upper_bound(samples):
    rows = rows_of(samples)
    *_, u = plain.pocs(rows, np.linalg.norm(rows, 2) ** 2, samples.value, [1.4] * 5)
    actual = solve(samples, method="frame", iterations=5, relaxation=1.4)
    assert snr_db(BAND.impulses(TIMES) @ u, actual) > 180


@pytest.mark.parametrize("method", ["kaczmarz", "random-kaczmarz"])
@pytest.mark.parametrize("samples", [intervals(2, leak=1.0), points(2)])
def test_kaczmarz_projects_onto_one_hyperplane_after_another(samples, method):
    rows, rng = rows_of(samples), np.random.default_rng(5)
    u = np.zeros(rows.shape[1])
    for _ in range(3):
        order = range(len(rows)) if method == "kaczmarz" else rng.permutation(len(rows))
        for k in order:
            u += 1.2 * (samples.value[k] - rows[k] @ u) / (rows[k] @ rows[k]) * rows[k]
    actual = solve(samples, method=method, iterations=3, relaxation=1.2, seed=5)
    assert snr_db(BAND.impulses(TIMES) @ u, actual) > 180


def test_pocs_on_points_is_grochenigs_iteration_up_to_a_constant():
    """u += λ P L(x - u), where L joins the points by lines and is level beyond them."""
    samples = points(1.5)
    slopes, lengths = BAND.kernels(samples.stop[:-1], samples.stop[1:])
    *_, slope = plain.pocs(slopes, lengths, np.diff(samples.value), [1.3] * 4)
    rises = BAND.kernels(TIMES[:-1], TIMES[1:])[0] @ slope
    assert snr_db(rises, np.diff(solve(samples, method="pocs", iterations=4, relaxation=1.3))) > 180


@pytest.mark.parametrize("method", ["pinv", "cg"])
def test_sparse_points_get_the_interpolant_of_least_slope(method):
    samples = points(0.7)
    slopes, lengths = BAND.kernels(samples.stop[:-1], samples.stop[1:])
    slope = plain.pseudo_inverse(slopes, lengths) @ np.diff(samples.value)
    from_first = BAND.kernels(np.full_like(TIMES, samples.stop[0]), TIMES)[0]
    assert snr_db(samples.value[0] + from_first @ slope, solve(samples, method=method)) > 150


@pytest.mark.parametrize("method", ["pinv", "cg"])
@pytest.mark.parametrize("leak", [0.0, 3.0])
def test_the_limit_gives_back_endless_tones(method, leak):
    assert snr_db(X(TIMES), solve(intervals(3, leak), method=method)) > 140


@pytest.mark.parametrize("method", ["pinv", "cg"])
@pytest.mark.parametrize("density", [1.3, 2, 4])
@pytest.mark.parametrize("jitter", [1e-7, 1e-5, 1e-3])
def test_timing_noise_is_not_blown_up(method, density, jitter):
    times = iaf_times(X, LENGTH, 1 / density, 1.0)
    times += np.random.default_rng(1).normal(0, jitter, len(times))
    samples = Samples(times[:-1], times[1:], 1 / density - np.diff(times))
    estimate = dense.solve([samples], BANDWIDTH, method=method)
    # The noise is the jitter's derivative, and so much of it lies within the band.
    noise = jitter * np.pi / np.sqrt(3 * density)
    assert np.std(estimate.at(TIMES)[:, 0] - X(TIMES)) < 3 * noise
    to_the_ends = np.linspace(times[0], times[-1], 300)
    assert np.abs(estimate.at(to_the_ends)[:, 0] - X(to_the_ends)).max() < 0.02 + 30 * noise


def test_iteration_stops_at_the_first_residual_within_the_tolerance():
    samples = intervals(2)
    rows, energy = BAND.kernels(samples.start, samples.stop)
    estimates = list(dense.iterate([samples], BANDWIDTH, tolerance=1e-3))
    iterates = plain.pocs(rows, energy, samples.value, [1.0] * len(estimates))
    misfits = np.linalg.norm([(samples.value - rows @ u) / energy**0.5 for u in iterates], axis=1)
    expected = misfits / np.linalg.norm(samples.value / energy**0.5)
    np.testing.assert_allclose([estimate.residual for estimate in estimates], expected)
    assert expected[-1] <= 1e-3 < expected[-2]


@pytest.mark.parametrize("method", SOLVERS)
def test_samples_of_nothing_give_nothing(method):
    samples = intervals(2)
    assert not solve(replace(samples, value=0 * samples.value), method=method).any()


@pytest.mark.parametrize("method", ["pinv", "cg", "pocs"])
def test_a_channel_without_samples_leaves_its_source_at_the_first_estimate(method):
    samples = intervals(2)

    def first(times):
        return np.outer(X(times), [1, -2])

    both = dense.solve([samples, samples[:0]], BANDWIDTH, method=method, initial=first)
    np.testing.assert_allclose(both.at(TIMES), first(TIMES), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "kazmarz"}, "Did you mean 'kaczmarz'"),
        ({"method": "pinv", "iterations": 3}, "takes no iterations"),
        ({"method": "cg", "relaxation": 1.3}, "takes no relaxation"),
        ({"method": "pocs", "iterations": 0}, "whole number"),
        ({"method": "pocs", "iterations": 2.5}, "whole number"),
        ({"method": "pocs", "relaxation": 2}, "between 0 and 2"),
        ({"method": "pocs", "relaxation": [1, np.nan]}, "between 0 and 2"),
        ({"method": "pocs", "relaxation": "fast"}, "not a number"),
        ({"method": "pocs", "relaxation": [1, 1], "iterations": 3}, "2 relaxations for 3"),
        ({"method": "pocs", "tolerance": -1}, "relative residual"),
        ({"method": "random-kaczmarz", "seed": -1}, "seed"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        solve(intervals(1), **options)


@pytest.mark.parametrize(
    ("count", "spacing", "words"),
    [(dense.MAX_SAMPLES + 1, 0.3, "6,001 samples"), (10, 2e5, "Nyquist periods"), (0, 1, "few")],
)
def test_a_record_of_the_wrong_size_is_refused(count, spacing, words):
    times = spacing * np.arange(count + 1)
    with pytest.raises(InputError, match=words):
        solve(Samples(times[:-1], times[1:], np.ones(count)))
