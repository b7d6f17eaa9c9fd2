"""One equation an interval: the known input's integral less what the circuit model says it is.

    error = ∫ exp(-leak (stop - t)) x(t) dt - value(parameters)

Beside the circuit's keys the unknowns are ``clock_ppm``, ``sine_gain`` and the inputs' shifts in
time. The model is the encoder's own, so a fit and a reconstruction cannot disagree about it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.solver.intervals import Intervals
from calibration.solver.parameters import Values, scales_of, threshold_of, with_values
from calibration.solver.stimuli import KnownInput
from firmware_interface.model import Encoder, Floats, Samples, leaky_length

_STEP = 1e-6  # of a key's scale, for its derivative


@dataclass(frozen=True)
class Measurement:
    """Intervals whose input was ``level + sine_gain * wave(t - shift)``.

    ``shift`` names the unknown that holds it, and is None if the wave is on the board's clock.
    """

    intervals: Intervals
    level: float = 0.0
    wave: KnownInput | None = None
    shift: str | None = None


@dataclass(frozen=True, eq=False)
class Linearised:
    """The errors in volt-seconds, and their derivatives.

    Attributes:
        input: The mean input over each interval, and ``slope`` its change across it.
        kept: What one volt adds to each error.
        by_start, by_stop: The derivatives by the two timestamps.
        by_level: The derivative by the threshold that the interval starts from.
    """

    error: Floats
    input: Floats
    slope: Floats
    kept: Floats
    by_start: Floats
    by_stop: Floats
    by_level: Floats
    by_key: dict[str, Floats]

    def jacobian(self, keys: Sequence[str], scales: Values) -> Floats:
        """A column a key, for changes in units of its scale."""
        return np.column_stack([self.by_key[key] * scales[key] for key in keys])


class Equations:
    """The equations of several measurements of one circuit.

    Attributes:
        parts: Each measurement's place among the intervals.
        typical: The median interval.
    """

    def __init__(self, encoder: Encoder, measurements: Sequence[Measurement]) -> None:
        self.encoder = encoder
        self.measurements = measurements
        self.intervals = Intervals.concatenate([m.intervals for m in measurements])
        ends = np.cumsum([len(m.intervals) for m in measurements]).tolist()
        self.parts = [slice(*span) for span in zip([0, *ends], ends, strict=False)]
        self.typical = float(np.median(self.intervals.length))

    def __iter__(self) -> Iterator[tuple[Measurement, slice]]:
        return zip(self.measurements, self.parts, strict=True)

    def threshold(self, values: Values) -> float:
        return threshold_of(self.encoder, values)

    def scales(self, values: Values) -> Values:
        """`scales_of`, with the unknowns of the set-up as well."""
        span = max(float(np.abs(self.intervals.start).max()), self.typical)
        shifts = {m.shift: self.typical for m in self.measurements if m.shift}
        set_up = {"clock_ppm": 1e6 * self.typical / span, "sine_gain": 1.0}
        return scales_of(self.encoder, values, self.typical) | set_up | shifts

    def at(self, values: Values, intervals: Intervals | None = None) -> Linearised:
        """Linearised about ``values``, and about other timestamps if ``intervals`` are given."""
        intervals = self.intervals if intervals is None else intervals
        clock = 1 / (1 + values["clock_ppm"] * 1e-6)
        origin, length = intervals.start * clock, intervals.length * clock
        scales = self.scales(values)
        samples = self._samples(values, length)
        span, leak = samples.stop - samples.start, samples.leak
        kept = leaky_length(span, leak)

        leak_step = _STEP / self.typical
        ends = origin + samples.start, origin + samples.stop
        level, wave = self._input(values, *ends, (leak, leak + leak_step))
        gain = values["sine_gain"]
        first, last = level + gain * wave[:2]
        integral = level * kept + gain * wave[2]
        leakier = level * leaky_length(span, leak + leak_step) + gain * wave[3]
        by_leak = (leakier - integral) / leak_step
        decay = np.exp(-leak * np.maximum(span, 0))
        by_from, by_to = -first * decay, last - leak * integral

        def change(moved: Samples) -> Floats:
            ends = by_from * (moved.start - samples.start) + by_to * (moved.stop - samples.stop)
            return np.asarray(ends + by_leak * (moved.leak - leak) - (moved.value - samples.value))

        by_key = {}
        for key in self.encoder.fitted_keys():
            step = _STEP * scales[key]
            by_key[key] = change(self._samples(values | {key: values[key] + step}, length)) / step
        step = _STEP * self.typical
        by_stop, by_both = change(self._samples(values, length + step)) / step, by_from + by_to
        by_key["clock_ppm"] = -1e-6 * clock * (by_both * origin + by_stop * length)
        by_key["sine_gain"] = wave[2]
        for measurement, part in self:
            if measurement.shift:
                column = by_key.setdefault(measurement.shift, np.zeros(len(length)))
                column[part] = -by_both[part]

        # With no reset, an interval starts from the threshold that ended the last one.
        by_level = -decay * (self.encoder.alternates)
        kept = np.maximum(kept, 1e-3 * self.typical)
        return Linearised(
            error=integral - samples.value,
            input=level + gain * wave[2] / kept,
            slope=last - first,
            kept=kept,
            by_start=by_both - by_stop,
            by_stop=by_stop,
            by_level=by_level,
            by_key=by_key,
        )

    def _samples(self, values: Values, length: Floats) -> Samples:
        return replace(self.intervals, length=length).samples(with_values(self.encoder, values))

    def _input(
        self, values: Values, start: Floats, stop: Floats, leaks: tuple[float, float]
    ) -> tuple[Floats, Floats]:
        """The levels; and of the waves, both ends and the integrals for two leaks."""
        level, wave = np.zeros(len(start)), np.zeros((4, len(start)))
        for measurement, part in self:
            level[part] = measurement.level
            if (stimulus := measurement.wave) is not None:
                shift = values[measurement.shift] if measurement.shift else 0.0
                ends = start[part] - shift, stop[part] - shift
                integrals = stimulus.over(*ends)
                wave[:2, part] = stimulus.at(ends[0]), stimulus.at(ends[1])
                wave[2:, part] = [integrals(leak) for leak in leaks]
        return level, wave
