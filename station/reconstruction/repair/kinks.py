"""What the turns of a delta modulator's input say about its profile. Volts are counted in steps.

Unequal steps leave a kink at each turn, and so does a wrong dead time. A kink is slight, and shows
only in a wide window and against a smoother input than a single step is judged by.
"""

from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats, Ints
from station.reconstruction.repair.neighbours import WIDE_REACH, Steps, Verdicts

_TURNS, _SMOOTHER = 64, 4.0  # turns at which a kink is sought, and their `Steps.smoothness`
_FEWEST, _SEARCHED = 4, 8  # turns that can show a dead time, and about as many as it is fitted on
_NEWTON_STEPS = 4  # the misfit is roughly a parabola in the dead time
_PROBE = 0.05  # of a short interval, by which the dead time is varied
_SHORT = 0.05  # the quantile of the intervals that no error of the dead time can pass


def kinks(steps: Steps, white: float, jitter: float, free: Floats) -> tuple[Floats, float]:
    """Return `Verdicts.mismatch` at some turns and NaN elsewhere, and the dead time's error.

    That error is zero unless another dead time explains most turns and the profile's does not.
    The arguments are those of `Verdicts.on`.
    """
    turns = np.flatnonzero(steps.size[1:] * steps.size[:-1] < 0) + 1
    turns = turns[:: len(turns) // _TURNS | 1]  # an odd stride takes peaks and troughs
    smoother = replace(steps, reach=WIDE_REACH, smoothness=_SMOOTHER)
    short = float(np.quantile(steps.length[1:], _SHORT))

    def judged(spikes: Ints, longer: float) -> Verdicts:
        length = np.maximum(steps.length - longer, np.minimum(steps.length, _PROBE * short))
        other = replace(smoother, length=length, rest=steps.rest + longer)
        return Verdicts.on(other, spikes, white, jitter, free)

    def explains_most(mismatch: Floats) -> bool:
        return bool(np.isfinite(mismatch).mean() > 0.5)

    mismatch = np.full(len(steps.size), np.nan)
    mismatch[turns] = judged(turns, 0.0).mismatch
    if len(turns) < _FEWEST or explains_most(mismatch[turns]):
        return mismatch, 0.0
    some, probe, longer = turns[:: len(turns) // _SEARCHED | 1], _PROBE * short, 0.0
    for _ in range(_NEWTON_STEPS):
        here, near, far = (judged(some, longer + n * probe).beyond_a_kink for n in range(3))
        lowest = 1 + (here - far) / (2 * np.maximum(here - 2 * near + far, 1e-300))
        longer = float(np.clip(longer + probe * np.median(lowest), -steps.rest, short))
    if not explains_most(judged(some, longer).mismatch):
        return mismatch, 0.0
    mismatch[turns] = judged(turns, longer).mismatch
    return mismatch, longer
