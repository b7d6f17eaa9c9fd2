"""The compiled parts of the repair, each against plain algebra."""

import numpy as np
import pytest

from station.reconstruction.repair.culprits import find_culprits
from station.reconstruction.repair.inverse import inverse
from station.reconstruction.repair.roughness import rough_intervals
from station.reconstruction.repair.thresholds import ROUGH_JUMP
from tests import truth
from tests.boards import TONES, encoded


@pytest.mark.parametrize("size", [1, 2, 15, 16, 17, 24, 49, 96])
def test_the_inverse_is_numpys(size):
    root = np.random.default_rng(size).normal(size=(size, size + 3))
    matrix = root @ root.T
    np.testing.assert_allclose(inverse(np.triu(matrix)), np.linalg.inv(matrix), atol=1e-9)


@pytest.mark.parametrize("wrong", [[], [20], [8, 31], [14, 15, 16]])
def test_the_culprits_are_the_samples_that_were_spoiled(wrong):
    rng = np.random.default_rng(3)
    design = np.polynomial.legendre.legvander(np.linspace(-1, 1, 48), 11)
    values = design @ rng.normal(size=12) + rng.normal(0, 1e-4, 48)
    values[wrong] += 0.3
    to_residual = np.eye(48) - design @ np.linalg.pinv(design)
    assert np.flatnonzero(find_culprits(to_residual, values, 1e-8, 49e-8)).tolist() == wrong


def jump_by_least_squares(time, idle, interval):
    integral = np.append(0, np.cumsum((np.diff(time) - idle) * np.resize([1, -1], len(time) - 1)))
    near = np.arange(interval - 4, interval + 6)
    columns = np.column_stack([np.vander(time[near] - time[interval], 9), near > interval])
    return np.linalg.solve(columns, integral[near])[-1]


def test_an_interval_is_rough_where_a_fitted_jump_is_large():
    time = encoded("asdm", 300, 3)[0].times
    idle = 2 / np.median(1 / np.diff(time)[1:] + 1 / np.diff(time)[:-1])
    time = time + np.random.default_rng(4).normal(0, 0.005, len(time))
    inner = np.arange(4, len(time) - 5)
    expected = [k for k in inner if abs(jump_by_least_squares(time, idle, k)) > ROUGH_JUMP * idle]
    assert 20 < len(expected) < len(inner) / 2
    assert np.intersect1d(rough_intervals(time, idle), inner).tolist() == expected


def test_a_long_block_is_judged_as_its_pieces_are():
    time = np.cumsum(np.random.default_rng(6).normal(1, 0.02, 150_000)) / 3
    pieces = [rough_intervals(time[k : k + 20_009], 1 / 3) for k in range(0, 150_000, 20_000)]
    inner = np.concatenate([piece[4:-4] + 20_000 * n for n, piece in enumerate(pieces)])
    assert len(inner) > 1000 and rough_intervals(time, 1 / 3)[4:-4].tolist() == inner.tolist()


@pytest.mark.parametrize("density", [2, 3, pytest.param(6, marks=pytest.mark.slow)])
def test_only_the_ends_of_clean_edges_are_rough_and_every_fault_is(density):
    time = truth.asdm_edges(TONES, 300, threshold=0.5 / density, bias=1)[0]
    idle = 2 / np.median(1 / np.diff(time)[1:] + 1 / np.diff(time)[:-1])
    assert len(rough_intervals(time, idle)) == 8
    shares = np.random.default_rng(5).random(len(time))
    for edge in range(20, len(time) - 20):
        stray = time[edge - 1] + shares[edge] * (time[edge] - time[edge - 1])
        for damaged in np.delete(time, edge), np.insert(time, edge, stray):
            assert np.abs(rough_intervals(damaged, idle) - edge).min() <= 5
