"""Finds the silences of a delta modulator that may be a loss of spikes which nobody reported.

A *silence* is an interval so long that its neighbours cannot predict its step. A real one is
entered and left gently, since the input has to slow down for it. So a silence is suspect if it
begins or ends abruptly, or if it is far longer than any other nearby.
"""

import numpy as np

from firmware_interface.model import Floats, Ints
from station.reconstruction.repair.delta.prediction import Predictions, Steps
from station.reconstruction.repair.thresholds import NEIGHBOURHOOD

_SILENT_VARIANCE = 1.0  # of a step's excess, above which its interval is a silence
_RAMP_STEPS = 4  # beside a silence, which show how the input slowed
# A silence begins or ends abruptly if the input, slowing as it did, would have made so many more
# steps in it. At a turn of a smooth input that is at most three.
_ABRUPT_STEPS = 5.0
_LONG_STEPS = 30.0  # hidden steps from which one abrupt end is enough; a mere ledge has fewer
# A silence is out of place if it is so many times as long as any other nearby, while the spikes
# beside it come no more than so many times as slowly as usual.
_OUT_OF_PLACE_RATIO = 2.5


def steps_hidden_in_silences(steps: Steps, predictions: Predictions) -> Floats:
    """Return the steps that each interval may hide, which is zero unless it is suspect."""
    intervals = steps.length + steps.dead_time
    is_silence = predictions.variance > _SILENT_VARIANCE
    hidden = np.zeros(len(steps.size))

    first = _RAMP_STEPS + 1  # the first interval with a whole ramp before it
    silences = np.flatnonzero(is_silence[first:-_RAMP_STEPS]) + first
    by_start = _steps_if_abrupt(steps, intervals, silences, side=-1)
    by_end = _steps_if_abrupt(steps, intervals, silences, side=1)
    larger, smaller = np.maximum(by_start, by_end), np.minimum(by_start, by_end)
    hidden[silences] = np.where((larger > _LONG_STEPS) | (smaller > _ABRUPT_STEPS), larger, 0.0)

    # Only the longest interval of each neighbourhood can be out of place.
    for start in range(0, len(intervals), NEIGHBOURHOOD):
        longest = start + int(intervals[start : start + NEIGHBOURHOOD].argmax())
        before = intervals[1:longest][-NEIGHBOURHOOD:]
        after = intervals[longest + 1 :][:NEIGHBOURHOOD]
        if min(len(before), len(after)) >= _RAMP_STEPS and is_silence[longest]:
            others = np.append(before, after)
            interval_beside = min(before[-_RAMP_STEPS:].mean(), after[:_RAMP_STEPS].mean())
            stands_alone = intervals[longest] > _OUT_OF_PLACE_RATIO * others.max()
            if stands_alone and interval_beside < _OUT_OF_PLACE_RATIO * np.median(others):
                hidden[longest] = intervals[longest] / interval_beside
    return hidden


def _steps_if_abrupt(steps: Steps, intervals: Floats, silences: Ints, side: int) -> Floats:
    """Return the steps that each silence would hold at the pace of the ramp on one side of it.

    That is zero unless the ramp ends abruptly. ``side`` is -1 for the ramp before the silence, and
    1 for the one after it.
    """
    ramp = silences[:, None] + side * np.arange(1, _RAMP_STEPS + 1)
    speed = 1 / intervals[ramp]
    slowest, fastest = speed.min(axis=1), speed.max(axis=1)
    is_steady = (np.ptp(steps.size[ramp], axis=1) == 0) & (fastest < 2 * slowest)
    deceleration = (fastest - slowest) / intervals[ramp[:, 1:]].sum(axis=1)
    # The input would have made slowest² / (2 deceleration) more steps before it came to rest.
    is_abrupt = is_steady & (slowest**2 > 2 * _ABRUPT_STEPS * deceleration)
    return np.where(is_abrupt, slowest * intervals[silences], 0.0)
