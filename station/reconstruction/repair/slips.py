"""Where a count of level crossings has slipped, since a crossing was missed or added.

All later levels are then off by whole steps. So where the levels fit no signal within the band,
they are tried with such a jump. The level is lost if that brings the misfit down to the noise,
which a real pulse or step does not.

Where crossings are sparse or fit no such signal, a slip would pass unseen. The level's error bar
allows for that from there on. Times are in Nyquist periods, and levels in steps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints, Signs
from firmware_interface.model.completion import Miscount
from firmware_interface.model.past import climbed
from station.reconstruction.repair.smoothness import Readings
from station.reconstruction.repair.thresholds import (
    AGREES,
    FALL,
    FALL_A_SAMPLE,
    LEAST_NOISE,
    MOST_FAULTS,
    NEIGHBOURHOOD,
    OUTLIER,
    WINDOW,
)

_SILENCE = 0.5  # periods between the readings that stand for a time with no crossing
_BETWEEN_LEVELS = 12**-0.5  # steps: the spread of an input that stays between two levels
_LEFT_OUT = (0, 1, 2, 4, 6)  # readings at a jump, which may be strays or the silence of a hole
_MARGIN = 3  # readings that are needed to each side of a jump


class _Jump(NamedTuple):
    """A jump of the level before reading ``place``, measured to ``spread`` steps."""

    place: int
    spread: float
    left_out: int
    in_silence: bool
    without: Readings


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
            misfits[time.searchsorted(readings.start[np.maximum(suspects - _MARGIN, 0)])] = 1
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
    for place in suspects.tolist():
        distance = np.abs(suspects - place)
        others = np.count_nonzero((distance > WINDOW) & (distance < NEIGHBOURHOOD))
        # A narrow window leaves out a real pulse or another slip nearby, and a wide one has
        # readings to spare where they are sparse.
        for size in WINDOW, WINDOW // 2, 2 * WINDOW:
            window = readings[max(place - size // 2, 0) : place + size // 2 + 1]
            if (cut := _first_jump(window, 1 + int(others))) is not None:
                return float(window.start[cut - 1])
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


def _first_jump(window: Readings, chances: int) -> int | None:
    """Return the first reading after a jump of the level, if jumps explain the window's misfit.

    ``chances`` counts the misfits nearby, each of which could pass for a jump by accident.
    """
    # Where the input is otherwise exactly within the band, a real signal hardly fits by chance.
    # Elsewhere it may, unless the jump is known closely to be whole, and explains nearly all.
    is_exact = window.noise < AGREES * LEAST_NOISE
    given, jumps = window.misfit, list[_Jump]()
    if not is_exact and given < chances * FALL * FALL_A_SAMPLE * AGREES:
        return None
    widest = 1 / (2 * AGREES) if is_exact else 1 / OUTLIER**2
    while not window.fit:
        if len(jumps) == MOST_FAULTS:
            return None
        options = []
        for count in _LEFT_OUT:
            jump = _best_jump(window, count)
            if jump and (jump.spread < widest or (jump.in_silence and is_exact)):
                options.append(jump)
                if jump.without.fit:
                    break
        if not options:
            return None
        jump = options[-1] if options[-1].without.fit else options[0]
        if jump.without.misfit > (1 - 1 / MOST_FAULTS) * window.misfit:
            return None
        window, jumps = jump.without, [*jumps, jump]
    checks = window.spare - np.count_nonzero(window.slack) - len(jumps)
    if not jumps or checks < 1 or any(_is_chatter(window, jump.place) for jump in jumps):
        return None
    freedoms = len(jumps) - is_exact + sum(jump.left_out for jump in jumps)
    needed = (
        1.0
        if is_exact and jumps[0].in_silence and len(jumps) == 1
        else FALL * FALL_A_SAMPLE**freedoms
    )
    return (
        min(jump.place for jump in jumps)
        if given > chances * needed * max(window.misfit, checks)
        else None
    )


def _is_chatter(mended: Readings, place: int) -> bool:
    """Tell whether the crossings around a jump that was taken out are all of one level.

    Those fit a constant exactly, but come of noise. The input may as well have moved by a step.
    """
    crossings = np.flatnonzero(mended.slack == 0)
    middle = int(crossings.searchsorted(place))
    near = mended.value[crossings[max(middle - _MARGIN, 0) : middle + _MARGIN]]
    return len(near) == 2 * _MARGIN and bool(np.ptp(near) < 0.5)


def _best_jump(window: Readings, left_out: int) -> _Jump | None:
    """Return the jump by whole steps that explains most, with so many readings left out at it."""
    size, margin = len(window), _MARGIN + left_out // 2
    if not len(cuts := np.arange(margin, size - margin - left_out + 1)):
        return None
    # For each cut, the columns are the jump and then the readings that are left out.
    columns = np.zeros((len(cuts), size, 1 + left_out))
    columns[:, :, 0] = np.arange(size) >= cuts[:, None]
    for number in range(left_out):
        columns[np.arange(len(cuts)), cuts + number, 1 + number] = 1
    seen = (window.precision @ columns).transpose(0, 2, 1)
    covariance, pulls = np.linalg.inv(seen @ columns), seen @ window.value
    sizes = (covariance @ pulls[:, :, None])[:, :, 0]
    jumps, spread = sizes[:, 0], np.sqrt(np.abs(covariance[:, 0, 0]))
    steps = np.where(np.abs(jumps) < 1, np.sign(jumps), np.rint(jumps))
    gains = np.vecdot(sizes, pulls) - ((jumps - steps) / spread) ** 2
    best = int(np.argmax(gains))
    if gains[best] < AGREES**2:
        return None
    cut, slack = int(cuts[best]), window.slack.copy()
    in_silence = bool(left_out and slack[cut : cut + left_out].all())
    slack[cut : cut + left_out] = window.swing
    value = window.value - steps[best] * columns[best, :, 0]
    return _Jump(
        cut, float(spread[best]), left_out, in_silence, replace(window, value=value, slack=slack)
    )
