"""Finds errors of a delta modulator's profile at the turns of its input.

If the steps up and down differ by more than the profile says, the counted level has a kink at each
turn. A wrong dead time leaves kinks too. A kink is slight. It shows only in a wide window, and
against a smoother input than the one from which a single step is predicted.
"""

from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats, Ints
from station.reconstruction.repair.delta.prediction import (
    WIDE_REACH,
    Predictions,
    StepNoise,
    Steps,
    predict,
)

_TURN_COUNT = 64  # about so many turns of a run are looked at
_SMOOTHNESS = 4.0  # the `Steps.smoothness` that is assumed there
_MIN_TURNS = 4  # that can show a dead time
_FITTED_TURNS = 8  # about so many are used to fit it
_NEWTON_STEPS = 4  # few, since χ² is roughly a parabola in the dead time
_SHORT_QUANTILE = 0.05  # of the intervals: a short one, which no error of the dead time can pass
_PROBE_SHARE = 0.05  # of that short interval, by which the dead time is varied


def measure_kinks(steps: Steps, noise: StepNoise) -> tuple[Floats, float]:
    """Return the mismatch of the steps at each spike, and the dead time's error in seconds.

    The mismatch is `Predictions.mismatch` at some turns, and NaN elsewhere. The error is zero,
    unless another dead time explains most turns and the profile's does not. The mismatch is then
    the one with that other dead time.
    """
    turns = np.flatnonzero(steps.size[1:] * steps.size[:-1] < 0) + 1
    turns = _thinned(turns, _TURN_COUNT)
    smoother = replace(steps, reach=WIDE_REACH, smoothness=_SMOOTHNESS)
    short_interval = float(np.quantile(steps.length[1:], _SHORT_QUANTILE))
    probe = _PROBE_SHARE * short_interval

    def predict_with(spikes: Ints, dead_time_error: float) -> Predictions:
        length = np.maximum(steps.length - dead_time_error, np.minimum(steps.length, probe))
        corrected = replace(smoother, length=length, dead_time=steps.dead_time + dead_time_error)
        return predict(corrected, spikes, noise)

    mismatch = np.full(len(steps.size), np.nan)
    mismatch[turns] = predict_with(turns, 0.0).mismatch
    if len(turns) < _MIN_TURNS or _explains_most(mismatch[turns]):
        return mismatch, 0.0

    # Each turn's χ² at three dead times gives a parabola. The median of their minima is taken.
    fitted_turns = _thinned(turns, _FITTED_TURNS)
    error = 0.0
    for _ in range(_NEWTON_STEPS):
        at_0, at_1, at_2 = (
            predict_with(fitted_turns, error + n * probe).chi_square_with_mismatch for n in range(3)
        )
        minima = 1 + (at_0 - at_2) / (2 * np.maximum(at_0 - 2 * at_1 + at_2, 1e-300))  # in probes
        error = float(np.clip(error + probe * np.median(minima), -steps.dead_time, short_interval))
    if not _explains_most(predict_with(fitted_turns, error).mismatch):
        return mismatch, 0.0
    mismatch[turns] = predict_with(turns, error).mismatch
    return mismatch, error


def _thinned(turns: Ints, count: int) -> Ints:
    """Return about ``count`` of the turns. An odd stride takes both peaks and troughs."""
    return turns[:: len(turns) // count | 1]


def _explains_most(mismatch: Floats) -> bool:
    return bool(np.isfinite(mismatch).mean() > 0.5)
