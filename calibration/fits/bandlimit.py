"""How far a record's samples are from those of any bandlimited signal, for trial values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter, periodogram

from calibration.solver.intervals import Intervals, require_enough
from calibration.solver.least_squares import Linearised, freely, minimise
from calibration.solver.parameters import Unknown, Values, keys_in, textbook_priors, with_values
from firmware_interface.model import Encoder, Floats, Mask, Samples, leaky_length

# ``s - S u`` for the bandlimited ``u`` that explains the samples best.
Unexplained = Callable[[Samples], Floats]

_STEPS = 10
_OUTLIER = 6.0
_FEW = 0.08
_FLOOR = 1e-7


@dataclass(frozen=True)
class BlindProblem:
    """Intervals in true seconds. ``report_step`` is called before each reconstruction."""

    encoder: Encoder
    intervals: Intervals
    nominal: Values
    bandwidth: float
    unexplained: Unexplained
    report_step: Callable[[], None]

    def unknowns(self, keys: Sequence[str]) -> dict[str, Unknown]:
        """Return what is believed of these keys. No time may outlast an interval."""
        lengths = self.intervals.length
        priors = textbook_priors(self.encoder, self.nominal, float(np.median(lengths)))
        for key in keys_in(self.encoder, "s"):
            priors[key] = replace(priors[key], highest=0.95 * float(lengths.min()))
        return {key: priors[key] for key in keys}

    @property
    def density(self) -> float:
        """Samples a Nyquist period."""
        return 1 / (2 * self.bandwidth * float(np.mean(self.intervals.length)))

    def samples(self, values: Values) -> Samples:
        local = self.intervals.rows(1)[0].samples(with_values(self.encoder, values))
        start = self.intervals.start
        return replace(local, start=local.start + start, stop=local.stop + start)

    def errors(self, values: Values) -> Floats:
        """The unexplained part, as a share of the signal's swing.

        An integrate-and-fire circuit's jitter lies mostly far above the band, and its distortion
        just above it. So what lies higher counts less.
        """
        samples, rest = self._split(values)
        if not self.encoder.alternates:
            memory = float(np.exp(-np.pi / self.density))
            rest = lfilter([1 - memory], [1, -memory], rest)
        return np.asarray(rest / np.sqrt(samples.kernel_energy) / np.linalg.norm(_varying(samples)))

    def size(self, values: Values) -> float:
        return float(np.linalg.norm(self.errors(values))) + _FLOOR

    def signal(self, values: Values) -> Floats:
        """The part of the samples within the band, with no gain and no offset."""
        samples, rest = self._split(values)
        varying = _varying(replace(samples, value=samples.value - rest))
        return varying / float(np.linalg.norm(varying))

    def is_one_tone(self, values: Values) -> bool:
        samples, rest = self._split(values)
        volts = (samples.value - rest) / leaky_length(samples.stop - samples.start, samples.leak)
        time = self.intervals.middle
        even = np.interp(np.linspace(time[0], time[-1], len(time)), time, volts)
        _, power = periodogram(even, window="hann")
        peak = int(np.argmax(power))
        return bool(power[max(peak - 3, 0) : peak + 4].sum() > 0.95 * power.sum())

    def fit(self, free: Sequence[str]) -> Values:
        """Return the nominal values, with the ``free`` ones at the least `errors`."""
        if not free:
            return self.nominal
        unknowns = self.unknowns(free)

        def linearise(values: Values) -> Linearised:
            local = Linearised.by_differences(unknowns, values, self.errors)
            noise = (np.linalg.norm(local.error) + _FLOOR) / np.sqrt(len(local.error))
            return local.weighted(1 / noise)

        start = self.nominal | {key: min(self.nominal[key], unknowns[key].highest) for key in free}
        return minimise(linearise, start, lambda near: near.estimate(freely(free)), _STEPS)[
            0
        ].values

    def without_unusual(self) -> BlindProblem:
        """Without the intervals that are suspect before anything is reconstructed."""
        longest = max((self.nominal[key] for key in keys_in(self.encoder, "s")), default=0)
        odd = self.intervals.length <= 1.1 * longest
        unusual = ~self.intervals.usual()
        # A bipolar encoder's rate swings by nature, and so does any at a large, fast signal.
        if not self.encoder.needs_polarity and unusual.mean() < _FEW:
            odd |= unusual
        return self._without(odd)

    def without_outliers(self, values: Values) -> BlindProblem:
        """Without those at missed and doubled events, which stand out of the residual."""
        record, smallest = self, 0.01 * with_values(self.encoder, values).thresholds[0]
        for _ in range(4):
            size = np.abs(record._split(values)[1])
            # A fault spreads to its neighbours, so only the peaks are taken for faults.
            peaks = (size >= np.roll(size, 1)) & (size >= np.roll(size, -1))
            least = max(_OUTLIER * float(np.quantile(size, 0.68)), smallest)
            if not (odd := peaks & (size > least)).any():
                break
            record = record._without(odd)
        return record

    def _without(self, odd: Mask) -> BlindProblem:
        kept = self.intervals[~self.intervals.with_neighbours(odd)]
        require_enough(len(kept), " that suit the nominal profile")
        return replace(self, intervals=kept)

    def _split(self, values: Values) -> tuple[Samples, Floats]:
        self.report_step()
        samples = self.samples(values)
        return samples, self.unexplained(samples)


def _varying(samples: Samples) -> Floats:
    """The samples with the paper's weights, less those of the nearest constant."""
    weight = 1 / np.sqrt(samples.kernel_energy)
    value = weight * samples.value
    volt = weight * leaky_length(samples.stop - samples.start, samples.leak)
    return np.asarray(value - volt * (volt @ value) / (volt @ volt) + 1e-30)
