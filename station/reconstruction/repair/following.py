"""Follows a delta modulator's level through a record, and says how far it may have wandered.

The level is the sum of all earlier steps, and of what the input did in each dead time. So every
error stays for good. Its variance, in steps squared, is summed in the same way:

- the steps' own noise, but not the jitter of their times, which the next step takes back;
- the doubt about each dead time;
- spikes that may have been missed or added unseen, and misfits that no whole count explains;
- the error of the profile's steps and dead time, from its covariance or from `kinks`.

The `judgement` of each spike by its `neighbours` gives all but the last, and mends the count.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Events, Floats, Profile
from station.reconstruction.repair.judgement import (
    CHECKED,
    Judgement,
    noise_equations,
    noise_variances,
)
from station.reconstruction.repair.neighbours import REACH, Steps
from station.reconstruction.repair.silences import hidden_in_silences
from station.reconstruction.repair.thresholds import AGREES, NEIGHBOURHOOD

_BLOCK = 1 << 15  # spikes that are judged at a time
_SHORTEST = 1e-4  # of the usual interval, which stands for one of no length
_TRUSTED = 200  # spikes: until the record shows otherwise, one in so many is taken to be faulty
_FEWEST_TURNS, _MOST_TURNS = 4, 1000  # of each sort, on which a mismatch is judged
_HABIT = 3  # misfits in a neighbourhood, from which they are the signal's own, as of a square wave


@dataclass
class _Sums:
    """What is summed over the record so far.

    Attributes:
        correction: The level less the count.
        by_keys: The level's derivatives by the two steps and the dead time.
        noise: The normal equations for the two variances of `noise_equations`.
        kinks: The latest `Verdicts.mismatch` of the troughs (1) and of the peaks (-1).
        drift: The level's error that those show.
        rest_error: The latest `Judgement.rest_error` that was not zero.
        most_by_rest: The largest size that the derivative by the dead time has had.
        extent: The least and the greatest level.
    """

    correction: float
    variance: float
    by_keys: Floats
    noise: Floats
    kinks: dict[int, Floats]
    extent: tuple[float, float] = (0.0, 0.0)
    drift: float = 0.0
    rest_error: float = 0.0
    most_by_rest: float = 0.0
    checked: int = 0
    faults: int = 0


class LevelFollower:
    """Corrects the counted levels of one channel, a block at a time."""

    def __init__(self, profile: Profile) -> None:
        self._encoder, self._scale = profile.encoder, float(profile.clock_scale)
        self._covariance = profile.covariances[0] if profile.covariances else None
        self._period = 1 / (2 * profile.bandwidth) if profile.bandwidth else math.inf
        self._rest = self._encoder.parameters.get("refractory", 0.0)
        self._before = Events.from_times([])
        kinks = dict.fromkeys((1, -1), np.zeros(0))
        self._sums = _Sums(0.0, 0.0, np.zeros(3), np.zeros((2, 3)), kinks)

    def followed(self, counted: Events, ahead: Events) -> Events:
        """Return the next events with their level and its error. Those ``ahead`` are context."""
        assert counted.level is not None
        bare = Events.concatenate(
            Events(each.ticks, each.tick, each.polarity) for each in (self._before, counted, ahead)
        )
        level, sigma = np.array(counted.level, np.float64), np.zeros(len(counted))
        known = len(self._before)
        for first in range(0, len(counted), _BLOCK):
            part = slice(first, min(first + _BLOCK, len(counted)))
            start = max(known + first - NEIGHBOURHOOD, 0)
            seen = bare[start : known + part.stop + NEIGHBOURHOOD]
            if len(seen) > 1:
                own = slice(known + first - start, known + part.stop - start)
                correction, sigma[part] = self._block(seen, own, level[part])
                level[part] += correction
        end = known + len(counted)
        self._before = replace(bare[max(end - NEIGHBOURHOOD, 0) : end], past=None)
        return replace(counted, level=level, level_sigma=sigma)

    def _block(self, events: Events, own: slice, level: Floats) -> tuple[Floats, Floats]:
        """Return the correction of some of the events' levels, and each one's error."""
        assert events.polarity is not None
        sums, step = self._sums, self._encoder.level_step
        interval = np.diff(events.ticks, prepend=events.ticks[0]) * (events.tick * self._scale)
        # A spike within the dead time cannot be. It misfits, and takes its time from the next.
        length = interval - self._rest
        length[2:] += np.minimum(length[1:-1], 0)
        length = np.maximum(length, _SHORTEST * (np.median(interval) or interval.mean() or 1.0))
        steps = Steps(length, self._encoder.steps(events.polarity) / step, self._rest, self._period)
        judged = Judgement.of(steps)
        verdicts = judged.verdicts

        # What the input does in a dead time counts from the next spike on.
        slope = np.append(0.0, verdicts.slope[:-1])[own]
        slope_variance = np.append(0.0, verdicts.slope_variance[:-1])[own]
        correction = sums.correction + np.cumsum(slope * self._rest + judged.mended[own])
        sums.extent = min(sums.extent[0], level.min()), max(sums.extent[1], level.max())
        added = self._unseen(judged, own) + self._misfits(judged, own)
        added += self._step_noise(judged, own) + REACH * slope_variance * self._rest**2
        variance = sums.variance + np.cumsum(added)
        drift = sums.drift + self._mismatch(judged, own) * np.arange(1, len(level) + 1)
        rises = events.polarity[own] > 0
        signs = self._encoder.sign * np.array([rises, -1.0 * ~rises]) / step
        by_keys = sums.by_keys[:, None] + np.cumsum([*signs, slope], axis=1)
        sums.correction, sums.variance, sums.drift = correction[-1], variance[-1], drift[-1]
        sums.by_keys = by_keys[:, -1]
        sums.rest_error = judged.rest_error or sums.rest_error
        # That error is known only to first order, so it is not taken to cancel again.
        by_rest = np.maximum.accumulate(np.maximum(np.abs(by_keys[2]), sums.most_by_rest))
        sums.most_by_rest = by_rest[-1]
        of_the_profile = drift**2 + (sums.rest_error * by_rest) ** 2 + self._of_the_keys(by_keys)
        return correction, np.sqrt(variance + of_the_profile)

    def _step_noise(self, judged: Judgement, own: slice) -> float:
        """Return the variance of each step, from all the spikes so far."""
        sound = np.flatnonzero(judged.sound[own]) + own.start
        noise = judged.white, judged.jitter
        self._sums.noise = self._sums.noise + noise_equations(judged.verdicts, sound, *noise)
        return noise_variances(self._sums.noise)[0]

    def _unseen(self, judged: Judgement, own: slice) -> Floats:
        """Return the chance that each step is off by one, and that this was not found."""
        sums, verdicts = self._sums, judged.verdicts
        excess, variance = np.abs(verdicts.excess[own]), verdicts.variance[own]
        sums.checked += int(np.count_nonzero(variance < CHECKED))
        sums.faults += int(np.count_nonzero(judged.faults[own]))
        share = min((sums.faults + 1) / (sums.checked + _TRUSTED), 0.5)
        # What misfits by far more than a step is no such fault, and counts as a misfit if at all.
        odds = share * np.exp(np.clip((np.minimum(excess, 1) - 0.5) / variance, -50, 50))
        return np.where(judged.mended[own] != 0, judged.faults[own], odds / (1 + odds))

    def _misfits(self, judged: Judgement, own: slice) -> Floats:
        """Return the variance of the misfits and abrupt silences, unless they are a habit."""
        swing = self._sums.extent[1] - self._sums.extent[0]
        hidden = np.maximum(hidden_in_silences(judged.steps, judged.verdicts), judged.lost)
        size = np.maximum(judged.unexplained, np.minimum(hidden, swing))
        variance = np.zeros(len(size))
        for place in np.flatnonzero(size[own]) + own.start:
            nearby = slice(max(place - NEIGHBOURHOOD, 0), place + NEIGHBOURHOOD)
            alike = np.count_nonzero(size[nearby] > size[place] / 2)
            faults = np.count_nonzero(judged.faults[nearby]) + (alike < _HABIT)
            variance[place] = min(faults / (alike + 1), 1) * size[place] ** 2
        return variance[own]

    def _mismatch(self, judged: Judgement, own: slice) -> float:
        """Return by how much each count is too low, if peaks and troughs alike show that."""
        mismatch, size, shown = judged.mismatch[own], judged.steps.size[own], []
        for way in 1, -1:
            new = mismatch[np.isfinite(mismatch) & (way * size > 0)]
            self._sums.kinks[way] = kinks = np.append(self._sums.kinks[way], new)[-_MOST_TURNS:]
            if len(kinks) < _FEWEST_TURNS:
                return 0.0
            middle = float(np.median(kinks))
            # The median's standard error is about twice the median distance over the root.
            error = 2 * np.median(np.abs(kinks - middle)) / math.sqrt(len(kinks))
            shown.append(middle if abs(middle) > AGREES * error else 0.0)
        return min(shown, key=abs) if shown[0] * shown[1] > 0 else 0.0

    def _of_the_keys(self, by_keys: Floats) -> Floats | float:
        """Return the variance that the calibration's own error adds up to."""
        if self._covariance is None:
            return 0.0
        keys = np.array(self._covariance.keys)[:, None] == np.array(self._encoder.fitted)
        return np.asarray(np.sum((self._covariance.rows @ keys @ by_keys) ** 2, axis=0))
