"""Judging a signal against the answer that it should have been."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Waveform, as_waveform
from firmware_interface.support.errors import InputError
from station.metrics.stretches import decibels

_MIN_STEPS = 17  # fewer differences between neighbours say too little about an error's spectrum


def snr_db(
    truth: ArrayLike | Callable[[Floats], ArrayLike], estimate: ArrayLike, *, count_dc: bool = True
) -> float:
    """Return the power of ``truth``, its DC level included, over that of the error.

    A common mode then counts as signal and raises the result, so give ``count_dc=False`` if there
    is one. Every SNR that the station itself shows is without DC. No gain, offset or delay is
    removed from the error.

    If the estimate is a `Waveform` and the truth is one too, or a function of seconds, they are
    compared at the estimate's valid times.

    Args:
        truth: The right values.
        estimate: The values to be judged, at the same times.
        count_dc: Whether the truth's mean counts as signal. An error in the mean always counts.

    Returns:
        The ratio in decibels, which is infinite if there is no error.

    Raises:
        InputError: The two differ in shape, or are empty.

    Example:
        >>> from station.metrics import snr_db
        >>> round(snr_db([1, -1], [1.01, -1.01]))
        40
        >>> [round(snr_db([11, 9], [11.01, 8.99], count_dc=dc)) for dc in (True, False)]
        [60, 40]
    """
    if callable(truth) or (isinstance(truth, Waveform) and isinstance(estimate, Waveform)):
        signal = as_waveform(estimate)
        signal = signal[signal.valid]
        if isinstance(truth, Waveform) and len(truth):
            signal = signal[(signal.time >= truth.time[0]) & (signal.time <= truth.time[-1])]
        truth = truth(signal.time) if callable(truth) else truth.at(signal.time)
        estimate = signal.value
    true_values = np.asarray(truth, np.float64)
    estimated_values = np.asarray(estimate, np.float64)
    if true_values.shape != estimated_values.shape or not true_values.size:
        raise InputError(
            f"The truth has shape {true_values.shape} and the estimate {estimated_values.shape}. "
            "Give both at the same times, and at least one."
        )
    dc_level = 0.0 if count_dc else np.atleast_1d(true_values).mean(axis=0)
    return decibels(
        np.sum((true_values - dc_level) ** 2), np.sum((true_values - estimated_values) ** 2)
    )


def mostly_white(error: Floats) -> bool:
    """Return whether white noise makes up over half of an error's power.

    The differences between neighbouring values of white noise have twice its power, and those of a
    smooth error almost none. An oversampled reconstruction is smooth, so a white error is the noise
    of the signal that it was compared with.
    """
    steps = np.diff(error, axis=0)
    steps = steps[np.isfinite(steps)]
    finite = error[np.isfinite(error)]
    return len(steps) >= _MIN_STEPS and bool(np.mean(steps**2) > np.mean(finite**2))
