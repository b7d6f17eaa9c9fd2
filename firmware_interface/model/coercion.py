"""Makes a `Waveform` from what a script has at hand: lists, arrays and pandas objects."""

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
    """Return a `Waveform` for a pair of times and values, a Series, a DataFrame or an array.

    Values that come without times are spaced ``1 / rate`` seconds apart, from zero. With no
    ``rate``, an array's first column is taken for the times if it rises.
    """
    if isinstance(signal, Waveform):
        return signal
    values: Any = signal
    time = valid = None
    names: list[str] = []
    simulated = False
    try:
        if hasattr(signal, "iloc"):  # recognises pandas without importing it
            time, values, valid, names = _split_pandas(signal)
            simulated = bool(values.attrs.get("simulated"))
        elif isinstance(signal, tuple) and len(signal) == 2 and np.ndim(signal[0]) == 1:
            time, values = signal
        is_events = hasattr(signal, "ticks")  # which would convert to an array of their times
        if np.iscomplexobj(values) or not np.ndim(values) or is_events:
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
        if not _begins_with_times(columns):
            raise InputError(
                "The values have no times. Give a pair (times, values), a Series with the times "
                "as its index, or rate= where the function takes one."
            )
        time, columns = columns[:, 0], columns[:, 1:]
    waveform = Waveform(as_seconds(time), columns, valid, names, simulated=simulated)
    if not np.all(np.diff(waveform.time) >= 0):
        raise InputError("The signal's times are missing or out of order. Sort or remove them.")
    return waveform


def _begins_with_times(table: Any) -> bool:
    """Return whether an array has several columns, more rows, and a first column that rises."""
    is_tall_table = table.ndim == 2 and 1 < table.shape[1] < len(table)
    return is_tall_table and bool(np.all(np.diff(table[:, 0]) > 0))


def _split_pandas(table: Any) -> tuple[Any, Any, Any, list[str]]:
    """Return the times or None, the values, the validity or None, and the signals' names.

    This reads back what `Waveform.to_pandas` gives. An index of whole numbers is not a time.
    """
    time = None if table.index.dtype.kind in "iu" else table.index
    if table.ndim == 1:
        return time, table, None, []
    labels = {str(label).lower(): label for label in table.columns}
    time_labels = [labels.pop(name) for name in _TIME_COLUMNS if name in labels]
    if time_labels:
        time = table[time_labels[0]]
    valid = table[labels.pop("valid")] if "valid" in labels else None
    stems = {label: name.rstrip("0123456789") for name, label in labels.items()}
    signals = [label for label, stem in stems.items() if stem not in ("sigma", "valid")]
    valid_by_signal = [label for label, stem in stems.items() if stem == "valid"]
    if len(valid_by_signal) == len(signals):
        valid = table[valid_by_signal]
    if not signals or any(table[label].dtype.kind in "mM" for label in signals):
        raise ValueError("it needs columns of volts, and times in its index or under time_s")
    return time, table[signals], valid, list(map(str, signals))
