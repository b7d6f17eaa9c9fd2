"""Checks the columns from which a user makes `Events`, and converts them to their stored types."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_interface.model.arrays import Signs
from firmware_interface.support.errors import InputError

MAX_CHANNELS = 256  # a channel's number is stored in one byte


def checked_column(name: str, values: ArrayLike, size: int | None = None) -> NDArray[Any]:
    """Return a flat array of numbers. With ``size``, one number is repeated for all events."""
    column = np.asarray(values)
    if column.ndim == 0 and size is not None:
        column = np.full(size, column)
    if column.ndim != 1 or column.dtype.kind not in "biuf":
        raise InputError(
            f"{name} has shape {column.shape} and type {column.dtype}. Give a flat list of numbers."
        )
    if size is not None and len(column) != size:
        raise InputError(f"{name} has {len(column)} values for {size} events. Give one for each.")
    return column


def checked_polarity(polarity: ArrayLike, size: int) -> Signs:
    column = checked_column("polarity", polarity, size)
    wrong = np.flatnonzero(np.abs(column) != 1)
    if wrong.size:
        raise InputError(
            f"The polarity of event {wrong[0] + 1} is {column[wrong[0]]}. "
            "Use +1 for a rising edge and -1 for a falling one."
        )
    return column.astype(np.int8)


def checked_channels(channel: ArrayLike, size: int) -> NDArray[np.uint8]:
    column = checked_column("channel", channel, size)
    wrong = np.flatnonzero((column < 0) | (column >= MAX_CHANNELS) | (column != np.round(column)))
    if wrong.size:
        raise InputError(
            f"The channel of event {wrong[0] + 1} is {column[wrong[0]]}. "
            f"Number the channels from 0 to {MAX_CHANNELS - 1}."
        )
    return column.astype(np.uint8)
