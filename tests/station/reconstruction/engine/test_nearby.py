"""The running filters, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from station.reconstruction.engine import nearby


@pytest.mark.parametrize("count", [1, 2, 7, 100])
@pytest.mark.parametrize("size", [1, 2, 3, 8, 13, 48])
def test_the_running_maximum_and_mean_are_scipys(count, size):
    values = np.random.default_rng(size).normal(size=(3, count))
    for array, axis in (values[0], -1), (values, 1), (values.T, 0):
        for name in "maximum_filter1d", "uniform_filter1d":
            expected = getattr(ndimage, name)(array, size, axis)
            assert getattr(nearby, name)(array, size, axis) == pytest.approx(expected)


@pytest.mark.parametrize("count", [1, 6, 100])
def test_the_running_median_is_scipys(count):
    values = np.random.default_rng(count).normal(size=count)
    expected = ndimage.median_filter(values[None], (1, 9), mode="mirror")[0]
    assert nearby.median_filter(values, 9) == pytest.approx(expected)
