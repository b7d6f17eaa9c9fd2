import numpy as np
import pytest

from firmware_interface.model.samples import Samples
from station.reconstruction import dense
from station.reconstruction.dense.crossings import stairs
from tests.plain import Band


@pytest.mark.parametrize(
    ("levels", "heights"),
    [
        ([0, 1, 2], [-0.5, 0.5, 1.5, 2.5]),
        ([0, 1, 1, 0], [-0.5, 0.5, 1.5, 0.5, -0.5]),
        ([1, 1, 1, 0], [1.5, 0.5, 1.5, 0.5, -0.5]),
        ([4, 2, 2, 2, 2, 4], [5, 3, 1, 3, 1, 3, 5]),
        ([3, 3], [3, 3, 3]),
    ],
)
def test_the_stairs_stay_midway_between_the_levels(levels, heights):
    np.testing.assert_array_equal(stairs(np.array(levels, float)), heights)


def test_the_first_estimate_is_the_bandlimited_staircase():
    crossings, times = np.array([3.0, 4.5, 9.0, 9.5]), np.linspace(3, 9.5, 50)
    samples = Samples(crossings / 2000, crossings / 2000, np.array([7.0, 8, 8, 7]), points=True)
    band = Band(20)
    pulses = band.kernels(crossings[:-1], crossings[1:])[0]
    expected = 6.5 + band.impulses(times) @ (np.array([1, 2, 1]) @ pulses)
    estimate = dense.staircase([samples], 1000.0)(times / 2000)
    np.testing.assert_allclose(estimate[:, 0], expected, atol=1e-3)
