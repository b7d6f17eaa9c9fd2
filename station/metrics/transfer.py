"""The static transfer curve: gain, offset and integral nonlinearity from DC levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Floats
from firmware_interface.support.errors import InputError

_MIN_LEVELS = 3  # a line passes through any two


@dataclass(frozen=True, eq=False)
class Linearity:
    """The line ``gain * volts + offset`` that fits the readings best, and their distances from it.

    Attributes:
        gain: The line's slope, in the readings' unit per volt.
        offset: The line's reading at 0 V.
        inl: For each level, the reading's distance from the line, in volts at the input.

    Example:
        >>> from station.metrics import linearity
        >>> linearity([-1, 0, 1], [-2, 0.6, 2]).inl.round(3).tolist()
        [-0.1, 0.2, -0.1]
    """

    gain: float
    offset: float
    inl: Floats


def linearity(volts: ArrayLike, readings: ArrayLike) -> Linearity:
    """Fit a line by least squares, which IEEE 1241 calls the independently based definition.

    Args:
        volts: The constant inputs.
        readings: What each gave, in any unit, such as volts or events a second. One that is NaN is
            left out of the fit, and its INL is NaN.

    Returns:
        The gain, the offset and each level's integral nonlinearity.

    Raises:
        InputError: The two differ in length, there are under three levels, or the readings do not
            follow the input.

    Example:
        >>> from station.metrics import linearity
        >>> line = linearity([0.5, 1.0, 1.5], [10e3, 20e3, 30e3])
        >>> round(line.gain), round(line.offset)
        (20000, 0)
    """
    inputs, outputs = np.asarray(volts, np.float64), np.asarray(readings, np.float64)
    if inputs.ndim != 1 or inputs.shape != outputs.shape:
        raise InputError(
            f"The volts have shape {inputs.shape} and the readings {outputs.shape}. "
            "Give one reading for each level."
        )
    known = np.isfinite(inputs) & np.isfinite(outputs)
    levels = len(np.unique(inputs[known]))
    if levels < _MIN_LEVELS:
        raise InputError(f"There are readings at {levels} levels. Give {_MIN_LEVELS} or more.")
    centred = inputs[known] - inputs[known].mean()
    gain = float(centred @ (outputs[known] - outputs[known].mean()) / (centred @ centred))
    offset = float(outputs[known].mean() - gain * inputs[known].mean())
    residual = outputs - (gain * inputs + offset)
    # A line that rises by less than its largest residual is due to chance, and its INL would
    # exceed the whole range of the input.
    rise = abs(gain) * np.ptp(centred)
    if not np.ptp(outputs[known]) or rise <= np.abs(residual[known]).max():
        raise InputError("The readings do not follow the input. Check the wire to it.")
    return Linearity(gain, offset, residual / gain)
