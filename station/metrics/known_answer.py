"""Judging a signal against the answer that it should have been."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Waveform, as_waveform
from firmware_interface.support.errors import InputError
from station.metrics.stretches import decibels


def snr_db(
    truth: ArrayLike | Callable[[Floats], ArrayLike], estimate: ArrayLike, *, count_dc: bool = True
) -> float:
    """Return the power of ``truth``, its DC level included, over that of the error.

    On a common mode that flatters the result, so give ``count_dc=False`` there. Every SNR that the
    station itself shows is without DC. No gain, offset or delay is removed from the error.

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
        truth, estimate = (truth if callable(truth) else truth.at)(signal.time), signal.value
    wanted, got = np.asarray(truth, np.float64), np.asarray(estimate, np.float64)
    if wanted.shape != got.shape or not wanted.size:
        raise InputError(
            f"The truth has shape {wanted.shape} and the estimate {got.shape}. "
            "Give both at the same times, and at least one."
        )
    level = 0.0 if count_dc else np.atleast_1d(wanted).mean(axis=0)
    return decibels(np.sum((wanted - level) ** 2), np.sum((wanted - got) ** 2))


def mostly_white(error: Floats) -> bool:
    """Whether half of an error's power or more changes freely from one sample to the next.

    An oversampled reconstruction cannot do that, so it is the noise of what it is compared with.
    """
    steps, finite = np.diff(error, axis=0), error[np.isfinite(error)]
    steps = steps[np.isfinite(steps)]
    return len(steps) > 16 and bool(np.mean(steps**2) > np.mean(finite**2))
