"""The paper's general case: any kernel, and samples of derivatives."""

import numpy as np
import pytest

import station
from station import InputError
from tests.boards import TONES, inner_snr
from tests.truth import snr_db

EDGES = np.cumsum(np.random.default_rng(0).uniform(0.2, 0.46, 601))
START, STOP = EDGES[:-1], EDGES[1:]
KERNELS = {
    "flat": lambda t, k: 1.0,
    "the paper's leak": lambda t, k: np.exp(-1.5 * (t - START[k])),
    "cosine": lambda t, k: np.cos(2.1 * t),
    "changing": lambda t, k: (t - START[k]) ** (k % 3) * (-1) ** k,
    "triangle": lambda t, k: np.minimum(t - START[k], STOP[k] - t),
}
PLACES, WEIGHTS = np.polynomial.legendre.leggauss(16)


def nodes(kernel):
    """Gauss's rule on both halves of each interval: times, the rule's weights, and the kernel."""
    places = np.append(PLACES + 1, PLACES + 3) / 4
    times = START[:, None] + np.outer(STOP - START, places)
    f = np.array([kernel(row, k) + 0 * row for k, row in enumerate(times)])
    return times, np.outer(STOP - START, np.tile(WEIGHTS, 2) / 4), f


def samples(kernel):
    times, weights, f = nodes(kernel)
    return np.sum(weights * f * TONES(times), axis=1)


@pytest.mark.parametrize("name", KERNELS)
def test_any_kernel_comes_back_at_100_db(name):
    result = station.reconstruct_samples(START, STOP, samples(KERNELS[name]), 0.5, KERNELS[name])
    assert inner_snr(result) > 100 and result.valid[10:-10].all()
    assert np.median(result.sigma) < 1e-5


@pytest.mark.parametrize("name", ["the paper's leak", "cosine", "changing"])
def test_pocs_is_the_papers(name):
    kernel, count = KERNELS[name], 60
    times, weights, f = (array[:count] for array in nodes(kernel))
    s, energy = samples(kernel)[:count], np.sum(weights * f**2, axis=1)
    result = station.reconstruct_samples(
        START[:count], STOP[:count], s, 0.5, kernel, method="pocs", iterations=4, relaxation=1.3
    )

    def projected(at):
        return np.einsum("tkp,kp->tk", np.sinc(np.subtract.outer(at, times)), weights * f)

    gram = np.einsum("kpl,kp->kl", projected(times.ravel()).reshape(count, -1, count), weights * f)
    amplitudes = np.zeros(count)
    for _ in range(4):
        amplitudes += 1.3 * (s - gram @ amplitudes) / energy
    assert snr_db(projected(result.time) @ amplitudes, result.value) > 100


@pytest.mark.parametrize("method", ["pinv", "cg", "frame", "kaczmarz", "random-kaczmarz"])
def test_the_dense_methods_take_a_kernel(method):
    kernel = KERNELS["the paper's leak"]
    shortened = START[:240], STOP[:240], samples(kernel)[:240]
    result = station.reconstruct_samples(*shortened, 0.5, kernel, method=method)
    assert inner_snr(result) > (100 if method in ("pinv", "cg") else 35)


def test_overlapping_intervals_are_refused_only_by_pocs():
    values = TONES.integral(START, STOP + 0.5)
    assert inner_snr(station.reconstruct_samples(START, STOP + 0.5, values, 0.5)) > 100
    with pytest.raises(InputError, match="overlap, and pocs needs orthogonal"):
        station.reconstruct_samples(START, STOP + 0.5, values, 0.5, method="pocs")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 1], [1, 2], [1], 1), "shapes"),
        (([0, 1], [1, 1], [1, 1], 1), "Interval 1 runs from"),
        (([0, 1], [1, 2], [1, 1], 1, lambda t, k: t[:2]), "one real number for each"),
        (([0, 1], [1, 2], [1, 1], 1, lambda t, k: 1 - k), "zero or not finite on interval 1"),
    ],
)
def test_bad_samples_are_refused_with_their_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        station.reconstruct_samples(*arguments)


def derivative(times, order):
    size, frequency, phase = TONES.rows.T
    angle = 2 * np.pi * np.outer(times, frequency) + phase + np.pi / 2 * order[:, None]
    return (np.cos(angle) * (2 * np.pi * frequency) ** order[:, None]) @ size


@pytest.mark.parametrize(("orders", "rate"), [((0, 1), 0.7), ((0, 1, 2), 0.5)])
@pytest.mark.parametrize("method", ["auto", "pinv"])
def test_values_and_slopes_determine_the_signal_below_the_nyquist_rate(orders, rate, method):
    at = (np.arange(150) + np.random.default_rng(0).uniform(-0.2, 0.2, 150)) / rate
    times, order = np.repeat(at, len(orders)), np.tile(orders, len(at))
    result = station.interpolate(
        times, derivative(times, order), 0.5, derivative=order, method=method
    )
    assert inner_snr(result) > 100


def test_slopes_alone_give_the_signal_without_its_mean():
    times = np.sort(np.random.default_rng(0).uniform(0, 200, 1600))
    result = station.interpolate(times, derivative(times, np.ones(1600)), 0.5, derivative=1)
    error = (result.value - TONES(result.time))[50:-50]
    assert result.valid[50:-50].all() and error.std() < 1e-6 and abs(result.value.mean()) < 1e-12
