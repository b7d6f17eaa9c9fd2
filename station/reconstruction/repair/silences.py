"""Which of a delta modulator's silences may be a loss of spikes that nobody reported.

A real silence is entered and left gently, since the input has to slow down for it.
"""

import numpy as np

from firmware_interface.model import Floats, Ints
from station.reconstruction.repair.neighbours import Steps, Verdicts
from station.reconstruction.repair.thresholds import NEIGHBOURHOOD

_RAMP = 4  # steps beside a silence that show how the input slowed
# A silence begins or ends abruptly if the input, slowing as it did, would have made so many more
# steps in it. At a turn of a smooth input that is at most three.
_ABRUPT = 5.0
_LONG = 30.0  # such steps, from which one abrupt end is enough; a mere ledge is shorter
# A silence is out of place if it is so many times as long as any other nearby, while the spikes
# beside it come no more than so many times as slowly as usual.
_OUT_OF_PLACE = 2.5


def hidden_in_silences(steps: Steps, verdicts: Verdicts) -> Floats:
    """Return the steps that each interval may hide. That is zero unless it is suspect."""
    length, hidden = steps.length + steps.rest, np.zeros(len(steps.size))
    silences = np.flatnonzero(verdicts.variance[_RAMP + 1 : -_RAMP] > 1) + _RAMP + 1
    ends = [_cut_off(steps, length, silences, way) for way in (-1, 1)]
    size = np.max(ends, axis=0)
    hidden[silences] = size * ((size > _LONG) | (np.min(ends, axis=0) > _ABRUPT))

    # Only the longest of each stretch can be out of place.
    for first in range(0, len(length), NEIGHBOURHOOD):
        place = first + int(length[first : first + NEIGHBOURHOOD].argmax())
        before, after = length[1:place][-NEIGHBOURHOOD:], length[place + 1 :][:NEIGHBOURHOOD]
        if min(len(before), len(after)) >= _RAMP and verdicts.variance[place] > 1:
            others = np.append(before, after)
            beside = min(before[-_RAMP:].mean(), after[:_RAMP].mean())
            is_lone = length[place] > _OUT_OF_PLACE * others.max()
            if is_lone and beside < _OUT_OF_PLACE * np.median(others):
                hidden[place] = length[place] / beside
    return hidden


def _cut_off(steps: Steps, length: Floats, silences: Ints, way: int) -> Floats:
    """Return the steps that each silence would hold, if the ramp on one side ends abruptly."""
    ramp = silences[:, None] + way * np.arange(1, _RAMP + 1)
    speed = 1 / length[ramp]
    slowest, fastest = speed.min(axis=1), speed.max(axis=1)
    is_a_ramp = (np.ptp(steps.size[ramp], axis=1) == 0) & (fastest < 2 * slowest)
    slowing = (fastest - slowest) / length[ramp[:, 1:]].sum(axis=1)
    # It would have made slowest² / (2 slowing) more steps before it came to rest.
    is_abrupt = is_a_ramp & (slowest**2 > 2 * _ABRUPT * slowing)
    return np.asarray(is_abrupt * slowest * length[silences])
