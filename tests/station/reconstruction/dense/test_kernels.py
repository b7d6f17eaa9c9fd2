import numpy as np
import pytest
from scipy.special import sici

from station.reconstruction.dense.kernels import Kernels, inner_products
from station.reconstruction.dense.synthesis import synthesise
from tests.plain import Band
from tests.truth import Tones

LEAKS = [0.0, 1e-9, 0.3, 5.0, 400.0]


def uneven(leak, seed=0):
    """Intervals from a millionth of a Nyquist period to several, some with a rest between."""
    rng = np.random.default_rng(seed)
    length = 10 ** rng.uniform(-2, 0.7, 70)
    length[::9] = 1e-6
    stop = np.cumsum(length + rng.choice([0, 0.05], len(length)))
    return Kernels(stop - length, stop, leak)


def plain_rows(band, kernels):
    rows, energy = band.kernels(kernels.start, kernels.stop, kernels.leak)
    return rows / np.sqrt(energy)[:, None]


def test_flat_kernels_follow_the_papers_formula():
    times = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.5, 60))
    lag = times[:, None] - times
    f = lag * sici(np.pi * lag)[0] / np.pi - (1 - np.cos(np.pi * lag)) / np.pi**2
    kernels = Kernels(times[:-1], times[1:])
    expected = -np.diff(np.diff(f, axis=0), axis=1)
    np.testing.assert_allclose(inner_products(kernels, kernels), expected, atol=1e-13)


@pytest.mark.parametrize("leak", LEAKS)
@pytest.mark.parametrize("other_leak", [0.0, 0.3, 400.0])
def test_inner_products_match_the_integral_over_the_band(leak, other_leak):
    first, second, band = uneven(leak), uneven(other_leak, seed=1), Band(120)
    actual = inner_products(first, second) / np.sqrt(np.outer(first.energy, second.energy))
    expected = plain_rows(band, first) @ plain_rows(band, second).T
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("leak", [0.0, 3.0])
def test_kernels_far_apart_keep_their_precision(leak):
    """Here the paper's second difference has lost all its digits, and exp(leak t) overflows."""
    stop = np.array([0.125, 900_000.375])
    kernels = Kernels(stop - 0.125, stop, leak)
    node, weight = np.polynomial.legendre.leggauss(12)
    age = (node + 1) / 16
    weight = weight / 16 * np.exp(-leak * age)
    lag = 0.25 + age[:, None] - age
    expected = weight @ (np.sin(np.pi * lag) / (np.pi * (900_000 + lag))) @ weight
    assert inner_products(kernels, kernels)[0, 1] == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("leak", LEAKS)
def test_samples_of_tones_match_their_closed_form(leak):
    kernels, x = uneven(leak), Tones.random(0.5)
    expected = x.integral(kernels.start, kernels.stop, leak)
    np.testing.assert_allclose(kernels.sample(x), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("leak", LEAKS)
def test_synthesis_is_the_sum_of_the_projected_kernels(leak):
    kernels, band, rng = uneven(leak), Band(150), np.random.default_rng(2)
    weights, times = rng.normal(size=len(kernels)), rng.uniform(-20, 110, 300)
    expected = band.impulses(times) @ (weights @ plain_rows(band, kernels))
    actual = synthesise(kernels, weights / np.sqrt(kernels.energy), times)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


def test_integrated_synthesis_rises_by_the_area_between_two_times():
    kernels, band, rng = uneven(0.0), Band(150), np.random.default_rng(3)
    weights, times = rng.normal(size=len(kernels)), np.sort(rng.uniform(-20, 110, 40))
    expected = band.kernels(times[:-1], times[1:])[0] @ (weights @ plain_rows(band, kernels))
    actual = synthesise(kernels, weights / np.sqrt(kernels.energy), times, integrated=True)
    np.testing.assert_allclose(np.diff(actual), expected, rtol=0, atol=1e-9)
