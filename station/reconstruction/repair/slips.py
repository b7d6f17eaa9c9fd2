"""Where a count of level crossings has slipped, since a crossing was missed or added.

All later levels are then off by whole steps. So where the levels fit no signal within the band,
they are tried with such a jump. The level is lost if that brings the misfit down to the noise,
which a real pulse or step does not.

Where crossings are sparse or fit no such signal, a slip would pass unseen. The level's error bar
allows for that from there on. Times are in Nyquist periods, and levels in steps.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Signs
from firmware_interface.model.completion import Miscount
from firmware_interface.model.past import climbed
from station.reconstruction.repair.jumps import MARGIN, NO_JUMP, JumpWindow, first_jump
from station.reconstruction.repair.smoothness import Readings
from station.reconstruction.repair.thresholds import (
    AGREES,
    LEAST_NOISE,
    NEIGHBOURHOOD,
    OUTLIER,
    WINDOW,
)

_SILENCE = 0.5  # periods between the readings that stand for a time with no crossing
_BETWEEN_LEVELS = 12**-0.5  # steps: the spread of an input that stays between two levels


class SlipCheck:
    """Checks one channel's crossings, and counts how many of them it could check."""

    def __init__(self) -> None:
        self._checked = self._unchecked = 0
        self._has_misfits = False

    def check(
        self, time: Floats, polarity: Signs, first: int, last: int
    ) -> tuple[list[Miscount], Floats]:
        """Check the crossings from ``first`` up to ``last``. The others are context.

        Returns:
            The first slip, if there is one, and the standard deviation of each one's level.
        """
        unchecked, misfits = np.zeros((2, len(time) + 1), np.int64)
        slips = []
        if len(time) > WINDOW // 2:
            readings = _readings(time, polarity).as_measured()
            suspects, blind = np.sort(readings.suspects()), readings.unchecked()
            np.add.at(unchecked, time.searchsorted(readings.start[blind]), 1)
            misfits[time.searchsorted(readings.start[np.maximum(suspects - MARGIN, 0)])] = 1
            if (slip := _first_slip(readings, suspects)) is not None:
                index = int(time.searchsorted(slip))
                slips = [Miscount(max(index, first))] if index < last else []
                misfits[max(index - WINDOW, 0) :] = 0
        return slips, self._level_sigma(unchecked[first:last], misfits[first:last])

    def _level_sigma(self, unchecked: Ints, misfits: Ints) -> Floats:
        """Return the error of the level, in steps, from the slips that may have passed unseen.

        After so many checked crossings with no slip, one more slips with the inverse of that
        chance (Laplace's rule). A misfit that nothing explains is as likely to hide one as not.
        """
        blind = self._unchecked + np.cumsum(unchecked)
        checked = self._checked + np.cumsum(unchecked == 0)
        doubted = self._has_misfits | (np.cumsum(misfits) > 0)
        if len(blind):
            self._unchecked, self._checked = int(blind[-1]), int(checked[-1])
            self._has_misfits = bool(doubted[-1])
        variance = blind / (checked + WINDOW) + doubted / 2
        return np.asarray(np.sqrt(variance))


def _first_slip(readings: Readings, suspects: Ints) -> float | None:
    """Return the time of the first slip, if there is one."""
    is_exact = readings.noise < AGREES * LEAST_NOISE
    within = [
        suspects.searchsorted(suspects + reach, "right") - suspects.searchsorted(suspects - reach)
        for reach in (NEIGHBOURHOOD - 1, WINDOW)
    ]
    for place, others in zip(suspects.tolist(), (within[0] - within[1]).tolist(), strict=True):
        # A narrow window leaves out a real pulse or another slip nearby, and a wide one has
        # readings to spare where they are sparse.
        for size in WINDOW, WINDOW // 2, 2 * WINDOW:
            part = slice(max(place - size // 2, 0), place + size // 2 + 1)
            columns = readings.value[part], readings.variance[part], readings.slack[part]
            window = JumpWindow(readings.precision_of(part), *columns, readings.swing)
            if (cut := first_jump(window, is_exact, 1 + others)) != NO_JUMP:
                return float(readings.start[part][cut - 1])
    return None


def _readings(time: Floats, polarity: Signs) -> Readings:
    """Return the crossings, and near each end of a silence that the input stayed between levels."""
    level = climbed(polarity).astype(np.float64)
    after = np.flatnonzero(np.diff(time) > 2 * _SILENCE)
    steps = _SILENCE * np.arange(1, 4)
    quiet = np.hstack([time[after, None] + steps, time[after + 1, None] - steps])
    inside = np.tile(steps, 2) < np.diff(time)[after, None] / 2
    between = np.broadcast_to((level + polarity / 2)[after, None], quiet.shape)[inside]
    times, values = np.append(time, quiet[inside]), np.append(level, between)
    order = np.argsort(times, kind="stable")
    slack = np.where(order < len(time), 0.0, _BETWEEN_LEVELS)
    swing, ones = max(float(level.std()), 1.0) * 2, np.ones(len(order))
    times, values = times[order], values[order] - level.mean()
    # An error of its time moves a crossing by as much more as the input is steeper.
    apart = np.maximum(np.gradient(times), 1e-9)
    exposure = np.clip(np.median(apart) / apart, 1, OUTLIER)
    return Readings(times, times, values, ones, exposure, slack, np.zeros((0, len(order))), swing)
