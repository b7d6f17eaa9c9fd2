"""Follows a delta modulator's level through a record, and says how far it may have wandered.

The counted level is corrected by two sums over all earlier spikes: what the input did in each dead
time, and the faults that were mended. Its variance, in steps squared, is such a sum too, of:

- the steps' noise, but not the jitter of their times, which the next step takes back;
- the variance of what the input did in each dead time;
- spikes that may have been missed or added unseen;
- misfits that no whole count explains, and silences that may hide spikes.

An error of the profile is the same at every spike, so it is summed first and then squared. It comes
from the calibration's covariance, and from what `kinks` sees at the input's turns.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from firmware_interface.model import Events, Floats, Profile, Signs
from station.reconstruction.repair.delta.faults import (
    MAX_CHECKED_VARIANCE,
    Judgement,
    judge,
    noise_equations,
    solve_noise_equations,
)
from station.reconstruction.repair.delta.prediction import REACH, Steps
from station.reconstruction.repair.delta.silences import steps_hidden_in_silences
from station.reconstruction.repair.thresholds import AGREEMENT_SIGMAS, NEIGHBOURHOOD

_SPIKES_PER_BLOCK = 1 << 15  # that are judged at a time
_MIN_LENGTH = 1e-4  # of the usual interval, which stands for an interval of no length
_SPIKES_PER_FAULT = 200  # one fault in so many spikes is assumed, until the record shows otherwise
_MIN_TURNS = 4  # peaks, and as many troughs, from which a mismatch is judged
_MAX_TURNS = 1000  # of each sort, which are remembered
_HABITUAL = 3  # like misfits in a neighbourhood, from which they are signal, as of a square wave


@dataclass
class _Totals:
    """What has been summed or gathered over the record so far.

    Attributes:
        correction: The level less the count.
        variance: The level's variance, without the profile's share.
        drift: The level's error by the mismatch that the turns show.
        derivatives: The level's derivatives by the step up, the step down and the dead time.
        max_by_dead_time: The largest size that the last of those has had.
        dead_time_error: The latest `Judgement.dead_time_error` that was not zero.
        noise_equations: The sum of the `noise_equations` of all clean steps.
        mismatches: The latest values of `Judgement.mismatch`, at troughs (1) and at peaks (-1).
        min_level: The lowest counted level.
        max_level: The highest counted level.
        checked_count: The steps at which a fault would have shown.
        fault_count: The faults that were mended.
    """

    correction: float = 0.0
    variance: float = 0.0
    drift: float = 0.0
    derivatives: Floats = field(default_factory=lambda: np.zeros(3))
    max_by_dead_time: float = 0.0
    dead_time_error: float = 0.0
    noise_equations: Floats = field(default_factory=lambda: np.zeros((2, 3)))
    mismatches: dict[int, Floats] = field(default_factory=lambda: {1: np.zeros(0), -1: np.zeros(0)})
    min_level: float = 0.0
    max_level: float = 0.0
    checked_count: int = 0
    fault_count: int = 0


class LevelFollower:
    """Corrects the counted levels of one channel, a block at a time.

    The private methods get a judgement of a block with its context. Their argument ``new`` is the
    slice of it that is the block itself, and they add that part to the totals.
    """

    def __init__(self, profile: Profile) -> None:
        self._encoder = profile.encoder
        self._clock_scale = float(profile.clock_scale)
        self._covariance = profile.covariances[0] if profile.covariances else None
        self._period = 1 / (2 * profile.bandwidth) if profile.bandwidth else math.inf
        self._dead_time = self._encoder.parameters.get("refractory", 0.0)
        self._context = Events.from_times([])  # the latest spikes that were followed
        self._totals = _Totals()

    def follow(self, counted: Events, ahead: Events) -> Events:
        """Return the next events with corrected levels and a ``level_sigma``.

        The events ``ahead`` come after them, and serve only as context.
        """
        assert counted.level is not None
        spikes = Events.concatenate(
            Events(part.ticks, part.tick, part.polarity) for part in (self._context, counted, ahead)
        )
        offset = len(self._context)  # from an index of `counted` to one of `spikes`
        level = np.array(counted.level, np.float64)
        sigma = np.zeros(len(counted))
        for start in range(0, len(counted), _SPIKES_PER_BLOCK):
            stop = min(start + _SPIKES_PER_BLOCK, len(counted))
            context_start = max(offset + start - NEIGHBOURHOOD, 0)
            with_context = spikes[context_start : offset + stop + NEIGHBOURHOOD]
            if len(with_context) > 1:
                new = slice(offset + start - context_start, offset + stop - context_start)
                correction, block_sigma = self._follow_block(with_context, new, level[start:stop])
                level[start:stop] += correction
                sigma[start:stop] = block_sigma
        end = offset + len(counted)
        self._context = replace(spikes[max(end - NEIGHBOURHOOD, 0) : end], past=None)
        return replace(counted, level=level, level_sigma=sigma)

    def _follow_block(self, spikes: Events, new: slice, level: Floats) -> tuple[Floats, Floats]:
        """Return the correction of each new spike's counted level, and its standard deviation."""
        assert spikes.polarity is not None
        totals = self._totals
        judgement = judge(self._steps_of(spikes))
        totals.min_level = min(totals.min_level, level.min())
        totals.max_level = max(totals.max_level, level.max())

        # What the input does in a dead time counts from the next spike on.
        slope = np.append(0.0, judgement.predictions.slope[:-1])[new]
        slope_variance = np.append(0.0, judgement.predictions.slope_variance[:-1])[new]
        changes = slope * self._dead_time + judgement.corrections[new]
        correction = totals.correction + np.cumsum(changes)
        totals.correction = correction[-1]

        of_faults = self._variance_of_faults(judgement, new)
        of_misfits = self._variance_of_misfits(judgement, new)
        of_noise = self._variance_of_a_step(judgement, new)
        # Neighbouring slopes come from the same steps and err together, hence the factor `REACH`.
        of_dead_times = REACH * slope_variance * self._dead_time**2
        variance = totals.variance + np.cumsum(of_faults + of_misfits + (of_noise + of_dead_times))
        totals.variance = variance[-1]

        of_the_profile = self._variance_of_the_profile(judgement, new, spikes.polarity[new], slope)
        return correction, np.sqrt(variance + of_the_profile)

    def _steps_of(self, spikes: Events) -> Steps:
        assert spikes.polarity is not None
        seconds_per_tick = spikes.tick * self._clock_scale
        intervals = np.diff(spikes.ticks, prepend=spikes.ticks[0]) * seconds_per_tick
        length = intervals - self._dead_time
        # A spike within the dead time cannot be real. It will misfit, and the time that it lacks is
        # taken from the next interval.
        length[2:] += np.minimum(length[1:-1], 0)
        usual_interval = np.median(intervals) or intervals.mean() or 1.0
        length = np.maximum(length, _MIN_LENGTH * usual_interval)
        size = self._encoder.steps(spikes.polarity) / self._encoder.level_step
        return Steps(length, size, self._dead_time, self._period)

    def _variance_of_a_step(self, judgement: Judgement, new: slice) -> float:
        """Return the variance of each step's noise, estimated from all clean steps so far."""
        clean = np.flatnonzero(judgement.is_clean[new]) + new.start
        self._totals.noise_equations += noise_equations(
            judgement.predictions, clean, judgement.noise
        )
        white, _ = solve_noise_equations(self._totals.noise_equations)
        return white

    def _variance_of_faults(self, judgement: Judgement, new: slice) -> Floats:
        """Return for each step the chance that it is off by one spike unseen.

        For a step that was mended, return the variance that the repair leaves.
        """
        totals, predictions = self._totals, judgement.predictions
        excess, variance = np.abs(predictions.excess[new]), predictions.variance[new]
        totals.checked_count += int(np.count_nonzero(variance < MAX_CHECKED_VARIANCE))
        totals.fault_count += int(np.count_nonzero(judgement.fault_variance[new]))
        fault_share = min(
            (totals.fault_count + 1) / (totals.checked_count + _SPIKES_PER_FAULT), 0.5
        )
        # The log of how much likelier the excess is with a fault than with none. An excess of far
        # more than a step is no such fault, and counts as a misfit if at all.
        evidence = (np.minimum(excess, 1) - 0.5) / variance
        odds = fault_share * np.exp(np.clip(evidence, -50, 50))
        is_mended = judgement.corrections[new] != 0
        return np.where(is_mended, judgement.fault_variance[new], odds / (1 + odds))

    def _variance_of_misfits(self, judgement: Judgement, new: slice) -> Floats:
        """Return for each step the variance that an unexplained misfit or a suspect silence adds.

        That is its squared size, times the chance that it is a fault. The chance falls with the
        number of like misfits nearby, and rises with that of mended faults.
        """
        swing = self._totals.max_level - self._totals.min_level
        hidden = steps_hidden_in_silences(judgement.steps, judgement.predictions)
        hidden = np.minimum(np.maximum(hidden, judgement.lost_steps), swing)
        size = np.maximum(judgement.unexplained, hidden)
        variance = np.zeros(len(size))
        for spike in np.flatnonzero(size[new]) + new.start:
            nearby = slice(max(spike - NEIGHBOURHOOD, 0), spike + NEIGHBOURHOOD)
            like_count = np.count_nonzero(size[nearby] > size[spike] / 2)
            fault_count = np.count_nonzero(judgement.fault_variance[nearby])
            if like_count < _HABITUAL:
                fault_count += 1
            variance[spike] = min(fault_count / (like_count + 1), 1) * size[spike] ** 2
        return variance[new]

    def _variance_of_the_profile(
        self, judgement: Judgement, new: slice, polarity: Signs, slope: Floats
    ) -> Floats:
        """Return the variance of each new level that comes of errors in the profile."""
        totals = self._totals
        drift = totals.drift + self._mismatch(judgement, new) * np.arange(1, len(slope) + 1)
        totals.drift = drift[-1]

        per_volt = self._encoder.sign / self._encoder.level_step
        by_step_up = np.where(polarity > 0, per_volt, 0.0)
        by_step_down = np.where(polarity > 0, 0.0, -per_volt)
        sums = np.cumsum([by_step_up, by_step_down, slope], axis=1)
        derivatives = totals.derivatives[:, None] + sums
        totals.derivatives = derivatives[:, -1]

        # The dead time's error is known only to first order, so it is not taken to cancel again.
        by_dead_time = np.maximum(np.abs(derivatives[-1]), totals.max_by_dead_time)
        by_dead_time = np.maximum.accumulate(by_dead_time)
        totals.max_by_dead_time = by_dead_time[-1]
        totals.dead_time_error = judgement.dead_time_error or totals.dead_time_error
        seen_at_turns = drift**2 + (totals.dead_time_error * by_dead_time) ** 2
        return np.asarray(seen_at_turns + self._variance_of_the_calibration(derivatives))

    def _mismatch(self, judgement: Judgement, new: slice) -> float:
        """Return by how much each step's count is too low, if peaks and troughs both show that."""
        mismatch, size = judgement.mismatch[new], judgement.steps.size[new]
        estimates = []
        for direction in 1, -1:
            latest = mismatch[np.isfinite(mismatch) & (direction * size > 0)]
            values = np.append(self._totals.mismatches[direction], latest)[-_MAX_TURNS:]
            self._totals.mismatches[direction] = values
            if len(values) < _MIN_TURNS:
                return 0.0
            median = float(np.median(values))
            # The standard error of a median is about twice the median deviation over √count.
            error = 2 * np.median(np.abs(values - median)) / math.sqrt(len(values))
            estimates.append(median if abs(median) > AGREEMENT_SIGMAS * error else 0.0)
        at_troughs, at_peaks = estimates
        return min(at_troughs, at_peaks, key=abs) if at_troughs * at_peaks > 0 else 0.0

    def _variance_of_the_calibration(self, derivatives: Floats) -> Floats | float:
        """Carry the covariance of the steps and the dead time through the level's derivatives."""
        if self._covariance is None:
            return 0.0
        # The encoder's fitted keys are in the order of the derivatives.
        selection = np.array(self._covariance.keys)[:, None] == np.array(self._encoder.fitted)
        return np.asarray(np.sum((self._covariance.rows @ selection @ derivatives) ** 2, axis=0))
