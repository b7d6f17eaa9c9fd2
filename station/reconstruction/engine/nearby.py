"""Running filters: the maximum, the mean and the median of the ``size`` values around each value.

They give what `scipy.ndimage`'s filters of the same names give. Importing any part of SciPy takes
far longer than decoding a short record, so the usual route does without it.
"""

from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from firmware_interface.model import Floats


def maximum_filter1d(values: NDArray[Any], size: int, axis: int = -1) -> NDArray[Any]:
    """Return the largest value in each window. Beyond an end the values are reflected."""
    return _over_windows(np.maximum, values, size, axis)


def uniform_filter1d(values: NDArray[Any], size: int, axis: int = -1) -> Floats:
    """Return the mean of each window. Beyond an end the values are reflected."""
    return np.asarray(_over_windows(np.add, values, size, axis) / size)


def median_filter(values: Floats, size: int) -> Floats:
    """Return the median of each short window of odd size.

    Beyond an end the values are mirrored, and the end value itself is not repeated.
    """
    windows = sliding_window_view(np.pad(values, size // 2, "reflect"), size)
    return np.sort(windows, axis=1)[:, size // 2]


def _over_windows(combine: np.ufunc, values: NDArray[Any], size: int, axis: int) -> NDArray[Any]:
    """Combine the values in each window, in a number of passes that grows with ``log(size)``.

    Each pass doubles the length of the runs that have been combined. A window is made of one such
    run for each bit that is set in its size.
    """
    along = values.swapaxes(axis, 0)
    count = len(along)
    if not count:
        return values.copy()
    before = size // 2
    outside = np.r_[-before:0, count : count + size - 1 - before] % (2 * count)
    reflected = along[np.minimum(outside, 2 * count - 1 - outside)]
    runs = np.concatenate([reflected[:before], along, reflected[before:]])
    parts = []
    covered = 0
    for bit in range(int(size).bit_length()):
        run_length = 1 << bit
        if run_length > 1:
            half = run_length // 2
            runs = combine(runs[:-half], runs[half:])
        if size & run_length:
            parts.append(runs[covered : covered + count])
            covered += run_length
    return np.ascontiguousarray(reduce(combine, parts).swapaxes(0, axis))
