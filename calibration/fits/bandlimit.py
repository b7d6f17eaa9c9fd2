"""How far a record's samples are from those of any bandlimited signal, for trial values.

With more than one sample a Nyquist period, not every set of samples can come from a signal within
the band. Wrong values of the keys leave a residual that no such signal explains, and a blind fit
makes that residual small.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter, periodogram

from calibration.solver.intervals import Intervals, require_enough
from calibration.solver.least_squares import Linearised, all_free, minimise
from calibration.solver.parameters import (
    Unknown,
    Values,
    keys_with_unit,
    textbook_priors,
    with_values,
)
from firmware_interface.model import Encoder, Floats, Mask, Samples, leaky_length

# A function that returns each sample's value, less that of the bandlimited signal which fits best.
Unexplained = Callable[[Samples], Floats]

_MAX_STEPS = 10
_OUTLIER_SIGMAS = 6.0
_MIN_OUTLIER = 0.01  # of a threshold; a smaller residual is no missed or stray event
_MAX_OUTLIER_ROUNDS = 4
_MAX_UNUSUAL_SHARE = 0.08  # of the intervals; more unusual ones are the signal's doing
_RESIDUAL_FLOOR = 1e-7  # of the signal; it keeps exact data from giving a noise of zero
_ONE_TONE_SHARE = 0.95  # of the power, within one line


@dataclass(frozen=True)
class BlindProblem:
    """One record of an unknown signal, whose residual can be found for any trial values.

    Attributes:
        intervals: The record, in true seconds.
        nominal: The values to start from, on which the priors are centred.
        unexplained: Reconstructs from samples, and returns their residual.
        report_step: Called before each reconstruction, to show progress.
    """

    encoder: Encoder
    intervals: Intervals
    nominal: Values
    bandwidth: float
    unexplained: Unexplained
    report_step: Callable[[], None]

    def unknowns(self, keys: Sequence[str]) -> dict[str, Unknown]:
        """Return the priors of these keys. No rest or delay may outlast the shortest interval."""
        lengths = self.intervals.length
        priors = textbook_priors(self.encoder, self.nominal, float(np.median(lengths)))
        for key in keys_with_unit(self.encoder, "s"):
            priors[key] = replace(priors[key], highest=0.95 * float(lengths.min()))
        return {key: priors[key] for key in keys}

    @property
    def density(self) -> float:
        """Samples a Nyquist period."""
        return 1 / (2 * self.bandwidth * float(np.mean(self.intervals.length)))

    def samples(self, values: Values) -> Samples:
        """Return the samples that a circuit with these values makes of the intervals."""
        rows, _ = self.intervals.rows(1)
        relative = rows.samples(with_values(self.encoder, values))
        start = self.intervals.start
        return replace(relative, start=relative.start + start, stop=relative.stop + start)

    def errors(self, values: Values) -> Floats:
        """Return the residual, scaled so that its norm is a share of the signal's.

        An integrate-and-fire circuit's jitter lies mostly far above the band, and its distortion
        just above it. So what lies higher counts less.
        """
        samples, residual = self._samples_and_residual(values)
        if not self.encoder.alternates:
            memory = float(np.exp(-np.pi / self.density))
            residual = lfilter([1 - memory], [1, -memory], residual)
        return np.asarray(
            residual / np.sqrt(samples.kernel_energy) / np.linalg.norm(_without_constant(samples))
        )

    def residual_share(self, values: Values) -> float:
        """Return the residual's rms as a share of the signal's."""
        return float(np.linalg.norm(self.errors(values))) + _RESIDUAL_FLOOR

    def signal(self, values: Values) -> Floats:
        """Return the part of the samples within the band, with no offset and a norm of one."""
        samples, residual = self._samples_and_residual(values)
        varying = _without_constant(replace(samples, value=samples.value - residual))
        return varying / float(np.linalg.norm(varying))

    def is_one_tone(self, values: Values) -> bool:
        """Tell whether one spectral line holds nearly all of the signal's power."""
        samples, residual = self._samples_and_residual(values)
        volts = (samples.value - residual) / leaky_length(
            samples.stop - samples.start, samples.leak
        )
        time = self.intervals.middle
        even = np.interp(np.linspace(time[0], time[-1], len(time)), time, volts)
        _, power = periodogram(even, window="hann")
        peak = int(np.argmax(power))
        return bool(power[max(peak - 3, 0) : peak + 4].sum() > _ONE_TONE_SHARE * power.sum())

    def fit(self, free: Sequence[str]) -> Values:
        """Return the nominal values, with the ``free`` ones at the least `errors`."""
        if not free:
            return self.nominal
        unknowns = self.unknowns(free)

        def linearise(values: Values) -> Linearised:
            local = Linearised.by_differences(unknowns, values, self.errors)
            noise = (np.linalg.norm(local.error) + _RESIDUAL_FLOOR) / np.sqrt(len(local.error))
            return local.weighted(1 / noise)

        start = self.nominal | {key: min(self.nominal[key], unknowns[key].highest) for key in free}
        local, _ = minimise(
            linearise, start, lambda near: near.estimate(all_free(free)), _MAX_STEPS
        )
        return local.values

    def without_unusual(self) -> BlindProblem:
        """Drop the intervals that are suspect before anything is reconstructed."""
        times = [self.nominal[key] for key in keys_with_unit(self.encoder, "s")]
        suspect = self.intervals.length <= 1.1 * max(times, default=0)
        unusual = ~self.intervals.usual()
        # A bipolar encoder's rate swings by nature, and so does any at a large, fast signal.
        if not self.encoder.needs_polarity and unusual.mean() < _MAX_UNUSUAL_SHARE:
            suspect |= unusual
        return self._without_intervals(suspect)

    def without_outliers(self, values: Values) -> BlindProblem:
        """Drop the intervals at missed and stray events, which stand out of the residual."""
        min_outlier = _MIN_OUTLIER * with_values(self.encoder, values).thresholds[0]
        problem = self
        for _ in range(_MAX_OUTLIER_ROUNDS):
            _, residual = problem._samples_and_residual(values)
            size = np.abs(residual)
            # A fault spreads to its neighbours, so only the peaks are taken for faults.
            is_peak = (size >= np.roll(size, 1)) & (size >= np.roll(size, -1))
            deviation = float(np.quantile(size, 0.68))
            outliers = is_peak & (size > max(_OUTLIER_SIGMAS * deviation, min_outlier))
            if not outliers.any():
                break
            problem = problem._without_intervals(outliers)
        return problem

    def _without_intervals(self, marked: Mask) -> BlindProblem:
        kept = self.intervals[~self.intervals.with_neighbours(marked)]
        require_enough(len(kept), " that suit the nominal profile")
        return replace(self, intervals=kept)

    def _samples_and_residual(self, values: Values) -> tuple[Samples, Floats]:
        self.report_step()
        samples = self.samples(values)
        return samples, self.unexplained(samples)


def _without_constant(samples: Samples) -> Floats:
    """Return the samples' values less the nearest constant's, each divided by its kernel's norm."""
    weight = 1 / np.sqrt(samples.kernel_energy)
    value = weight * samples.value
    of_one_volt = weight * leaky_length(samples.stop - samples.start, samples.leak)
    return np.asarray(
        value - of_one_volt * (of_one_volt @ value) / (of_one_volt @ of_one_volt) + 1e-30
    )
