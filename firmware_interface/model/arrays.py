"""Short names for the array types that all parts use, and two conversions to arrays."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Signs = NDArray[np.int8]  # +1 or -1
Mask = NDArray[np.bool_]


def as_seconds(times: ArrayLike) -> NDArray[Any]:
    """Return an array in which durations and dates are seconds. Anything else is left as it is.

    Dates count from the midnight before the earliest, in UTC if they have a zone. Two records of
    one day then share their time axis, and keep their nanoseconds.
    """
    has_zone = getattr(getattr(times, "dtype", None), "tz", None) is not None
    array = np.asarray(times, "datetime64[ns]" if has_zone else None)
    if array.dtype == object and array.size:
        if isinstance(array.flat[0], datetime):
            array = array.astype("datetime64[ns]")
        elif isinstance(array.flat[0], timedelta):
            array = array.astype("timedelta64[ns]")
    if array.dtype.kind == "M":  # dates
        known = array[~np.isnat(array)]
        midnight = (known.min() if known.size else array).astype("datetime64[D]")
        array = array - midnight
    if array.dtype.kind == "m":  # durations
        return np.asarray(array / np.timedelta64(1, "s"))
    return array


def as_records(columns: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """Return named columns as one structured array."""
    dtype = [(name, column.dtype) for name, column in columns.items()]
    return np.array(list(zip(*columns.values(), strict=True)), dtype)
