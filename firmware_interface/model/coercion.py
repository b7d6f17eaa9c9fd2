"""Times and waveforms from what a script has at hand: lists, arrays and pandas objects."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model.arrays import as_seconds
from firmware_interface.model.units import require_positive
from firmware_interface.model.waveform import Waveform
from firmware_interface.support.errors import InputError

WaveformLike: TypeAlias = Waveform | tuple[ArrayLike, ArrayLike] | ArrayLike

_TIME_COLUMNS = ("time_s", "time", "t")


def as_waveform(signal: WaveformLike, rate: float | None = None) -> Waveform:
    """A `Waveform` from a pair of times and values, a Series, a DataFrame or an array.

    Values with no times of their own are ``rate`` a second from zero. With no ``rate``, an array's
    first column may hold the times.
    """
    if isinstance(signal, Waveform):
        return signal
    values: Any = signal
    time, valid, names = None, None, list[str]()
    try:
        if hasattr(signal, "iloc"):
            time, values, valid, names = _of_pandas(signal)
        elif isinstance(signal, tuple) and len(signal) == 2 and np.ndim(signal[0]) == 1:
            time, values = signal
        if np.iscomplexobj(values) or not np.ndim(values) or hasattr(signal, "ticks"):
            raise TypeError("it is no array of real values")
        columns = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {type(signal).__name__} is not a signal: {error}. "
            "Give a Waveform, a pair of times and values, or a pandas Series."
        ) from error
    if time is None and rate is not None:
        time = np.arange(len(columns)) / require_positive("rate", rate)
    elif time is None:
        if columns.ndim != 2 or not 1 < columns.shape[1] < len(columns) or not _rises(columns):
            raise InputError(
                "The values have no times. Give a pair (times, values), a Series with the times "
                "as its index, or rate= where the function takes one."
            )
        time, columns = columns[:, 0], columns[:, 1:]
    waveform = Waveform(as_seconds(time), columns, valid, names)
    if not np.all(np.diff(waveform.time) >= 0):
        raise InputError("The signal's times are missing or out of order. Sort or remove them.")
    return waveform


def _rises(table: Any) -> bool:
    return bool(np.all(np.diff(table[:, 0]) > 0))


def _of_pandas(table: Any) -> tuple[Any, Any, Any, list[str]]:
    """Times, values, validity and names. An index of whole numbers only counts the rows."""
    time = None if table.index.dtype.kind in "iu" else table.index
    if table.ndim == 1:
        return time, table, None, []
    labels = {str(label).lower(): label for label in table.columns}
    if named := [labels.pop(name) for name in _TIME_COLUMNS if name in labels]:
        time = table[named[0]]
    valid = table[labels.pop("valid")] if "valid" in labels else None
    stems = {label: name.rstrip("0123456789") for name, label in labels.items()}
    kept = [label for label, stem in stems.items() if stem not in ("sigma", "valid")]
    if len(own := [label for label, stem in stems.items() if stem == "valid"]) == len(kept):
        valid = table[own]
    if not kept or any(table[label].dtype.kind in "mM" for label in kept):
        raise ValueError("it needs columns of volts, and times in its index or under time_s")
    return time, table[kept], valid, list(map(str, kept))
