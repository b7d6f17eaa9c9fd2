"""Finds where a count of level crossings has *slipped*, since a crossing was missed or added.

All later levels are then off by whole steps. So where `smoothness` finds that the levels fit no
signal within the band, `jumps` tries them with such a jump. If that brings the misfit down to the
noise, which it does not for a real pulse or step, the level is lost from there on.

Where the crossings are sparse, or fit no such signal anyway, a slip would pass unseen. So every
later level gets an error bar, whose square in steps is

    unchecked crossings / (checked crossings + WINDOW)  +  1/2 once there has been a misfit

The first term is Laplace's rule: after ``n`` checked crossings with no slip, the next one slips
with a chance of about ``1 / n``. The second takes a misfit to be as likely to hide a slip as not.

Times are in Nyquist periods, and levels in steps.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Mask, Signs
from firmware_interface.model.completion import Miscount
from firmware_interface.model.tally import crossing_levels
from station.reconstruction.repair.jumps import JUMP_MARGIN, NO_JUMP, JumpWindow, first_jump
from station.reconstruction.repair.smoothness import Observations
from station.reconstruction.repair.thresholds import (
    AGREEMENT_SIGMAS,
    MIN_NOISE,
    NEIGHBOURHOOD,
    OUTLIER_SIGMAS,
    WINDOW,
)

# A silence says that the input stayed between two levels. A few observations of the middle between
# them stand for that, at these times from each end of the silence.
_SILENCE_STEP = 0.5  # periods
_SILENCE_OFFSETS = _SILENCE_STEP * np.arange(1, 4)
_SILENCE_SLACK = 12**-0.5  # steps: the standard deviation of an input between two levels


class SlipCheck:
    """Checks one channel's crossings, and counts how many of them it could check."""

    def __init__(self) -> None:
        self._checked_count = 0
        self._unchecked_count = 0
        self._has_had_a_misfit = False

    def check(
        self, time: Floats, polarity: Signs, first: int, last: int
    ) -> tuple[list[Miscount], Floats]:
        """Check the crossings from ``first`` up to ``last``. The others are context.

        Returns:
            A list with the first slip, if there is one, and the standard deviation of the level at
            each crossing that was checked.
        """
        unchecked = np.zeros(len(time) + 1, np.int64)  # the observations up to each crossing
        has_misfit = np.zeros(len(time) + 1, bool)
        slips = []
        if len(time) > WINDOW // 2:
            observations = _observe(time, polarity).with_measured_noise()
            suspects = np.sort(observations.suspects())
            np.add.at(unchecked, time.searchsorted(observations.start[observations.unchecked()]), 1)
            misfit_starts = observations.start[np.maximum(suspects - JUMP_MARGIN, 0)]
            has_misfit[time.searchsorted(misfit_starts)] = True
            slip_time = _first_slip(observations, suspects)
            if slip_time is not None:
                index = int(time.searchsorted(slip_time))
                if index < last:
                    slips.append(Miscount(max(index, first)))
                has_misfit[max(index - WINDOW, 0) :] = False  # the slip explains these
        return slips, self._level_sigma(unchecked[first:last], has_misfit[first:last])

    def _level_sigma(self, unchecked: Ints, has_misfit: Mask) -> Floats:
        """Add the next crossings to the counts, and return the error of each one's level."""
        unchecked_count = self._unchecked_count + np.cumsum(unchecked)
        checked_count = self._checked_count + np.cumsum(unchecked == 0)
        after_a_misfit = self._has_had_a_misfit | np.logical_or.accumulate(has_misfit)
        if len(unchecked):
            self._unchecked_count = int(unchecked_count[-1])
            self._checked_count = int(checked_count[-1])
            self._has_had_a_misfit = bool(after_a_misfit[-1])
        variance = unchecked_count / (checked_count + WINDOW) + np.where(after_a_misfit, 0.5, 0.0)
        return np.asarray(np.sqrt(variance))


def _first_slip(observations: Observations, suspects: Ints) -> float | None:
    """Return the time of the last observation before the first slip, or None if there is none."""

    def suspects_within(reach: int) -> Ints:
        first = suspects.searchsorted(suspects - reach)
        return suspects.searchsorted(suspects + reach, "right") - first

    is_exact = observations.noise < AGREEMENT_SIGMAS * MIN_NOISE
    other_misfits = suspects_within(NEIGHBOURHOOD - 1) - suspects_within(WINDOW)
    for suspect, other_count in zip(suspects.tolist(), other_misfits.tolist(), strict=True):
        # A narrow window leaves out a real pulse or another slip nearby. A wide one has
        # observations to spare where they are sparse.
        for size in WINDOW, WINDOW // 2, 2 * WINDOW:
            part = slice(max(suspect - size // 2, 0), suspect + size // 2 + 1)
            window = JumpWindow(
                observations.precision_of(part),
                observations.value[part],
                observations.variance[part],
                observations.slack[part],
                observations.swing,
            )
            after_the_jump = first_jump(window, is_exact, 1 + other_count)
            if after_the_jump != NO_JUMP:
                return float(observations.start[part][after_the_jump - 1])
    return None


def _observe(time: Floats, polarity: Signs) -> Observations:
    """Return an observation for each crossing, and a few near each end of each silence."""
    level = crossing_levels(polarity).astype(np.float64)
    silent_times, silent_levels = _observe_silences(time, level, polarity)
    times = np.append(time, silent_times)
    order = np.argsort(times, kind="stable")
    times = times[order]
    is_crossing = order < len(time)
    # An error in a crossing's time matters more where the input is steeper.
    spacing = np.maximum(np.gradient(times), 1e-9)
    return Observations(
        start=times,
        stop=times,
        value=np.append(level, silent_levels)[order] - level.mean(),
        fault_size=np.ones(len(times)),
        noise_scale=np.clip(np.median(spacing) / spacing, 1, OUTLIER_SIGMAS),
        slack=np.where(is_crossing, 0.0, _SILENCE_SLACK),
        patterns=np.zeros((0, len(times))),
        swing=max(float(level.std()), 1.0) * 2,
    )


def _observe_silences(time: Floats, level: Floats, polarity: Signs) -> tuple[Floats, Floats]:
    """Return the times and the levels of the observations that stand for the silences."""
    lengths = np.diff(time)
    silences = np.flatnonzero(lengths > 2 * _SILENCE_STEP)  # by the crossing that opens each
    after_the_start = time[silences, None] + _SILENCE_OFFSETS
    before_the_end = time[silences + 1, None] - _SILENCE_OFFSETS
    times = np.hstack([after_the_start, before_the_end])
    is_in_its_half = np.tile(_SILENCE_OFFSETS, 2) < lengths[silences, None] / 2
    levels = np.broadcast_to((level + polarity / 2)[silences, None], times.shape)
    return times[is_in_its_half], levels[is_in_its_half]
