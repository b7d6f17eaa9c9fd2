"""The equations of one channel whose input is known, as the least-squares routine takes them.

Beside the circuit's keys, the unknowns are those of the set-up:

- ``clock_ppm``, and ``stretch_ppm`` for a reference whose time axis runs at another rate;
- ``sine_gain``, the size of a generator's sines against its levels;
- a shift in time for each input that is not on the board's clock;
- for each input, the charge that a coupling capacitor held when it began.

The equations are linearised about the times at which the events would have come without noise.
At the measured times the slopes share that noise with the errors. It would bias the fit, and would
let the jitter on one tone pass for a rich input.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.solver.intervals import MIN_INTERVALS, Intervals, require_enough
from calibration.solver.least_squares import Linearised
from calibration.solver.noise import Noise
from calibration.solver.parameters import Unknown, Values, with_values
from calibration.solver.stimuli import Recorded, Stimulus
from firmware_interface.model import Encoder, Floats, Mask
from firmware_interface.model.equations import (
    FURTHER_DERIVATIVES,
    MOST_LATE,
    MOST_NODES,
    Equations,
    front_end,
    nodes_for,
)
from firmware_interface.model.trace import steady_part

# Of the input's swing, within the band. What lies below is a recording's own interpolation, or for
# a generator's setting, the quadrature's error.
_EXACT, _EXACT_SETTING = 2e-6, 1e-7
_GROSS = 0.35  # of a threshold; a missed event is off by all of it, a doubled one by half or more
_OUTLIER = 6.0  # standard deviations
_INPUT_BINS, _HABIT = 24, 0.3  # where such a share of a bin's errors is large, they are no accident
_SETTLING = 12.0  # time constants of a pole, before which it remembers what was not recorded
_EDGE = 24  # samples at a stretch's ends, where the spline's slopes would pass for a richer input
_FILTERS = ("input_tau", "input_corner")


@dataclass(frozen=True)
class Measurement:
    """Intervals and their input. ``shift`` names the unknown by which that input is early."""

    intervals: Intervals
    stimulus: Stimulus
    shift: str | None = None


def charge_of(number: int) -> str:
    """Return the name of the unknown that holds the capacitor's charge in one measurement."""
    return f"charge {number}"


class Local(Linearised):
    """A `Problem` near some values.

    Attributes:
        noise: It also has the equations, and which of them are used.
        unweighted: Each row's error in volt-seconds, whether it is used or not.
        faulty: The rows that a missed or doubled event has spoilt.
    """

    noise: Noise
    unweighted: Floats
    faulty: Mask


class Problem:
    """Several measurements of one circuit.

    Attributes:
        parts: Each measurement's place among the rows.
        interval: The usual seconds between two events.
        mean: The input's, in volts.
        low, high: Its least and its greatest, glitches aside.
    """

    def __init__(
        self,
        encoder: Encoder,
        measurements: Sequence[Measurement],
        band: float,
        origin: float,
        expected: Values,
        report_step: Callable[[], None],
    ) -> None:
        """``origin`` is the intervals' zero in seconds from switching on, and ``expected`` has
        the set-up's unknowns."""
        self.encoder, self.measurements, self.band = encoder, measurements, band
        self._report_step = report_step
        intervals = Intervals.concatenate([each.intervals for each in measurements])
        owners = np.repeat(range(len(measurements)), [len(m.intervals) for m in measurements])
        rows, first = intervals.rows(encoder.span, origin)
        periods = rows.length * 2 * np.array([m.stimulus.top for m in measurements])[owners[first]]
        self._nodes = nodes_for(float(np.quantile(periods, 0.99)))
        followed = periods <= (MOST_NODES if self._nodes == MOST_NODES else 2 * self._nodes - 7) / 4
        self.rows, owners = rows[followed], owners[first][followed]
        require_enough(len(self.rows), " that are short enough to follow the input")
        ends = np.searchsorted(owners, np.arange(len(measurements) + 1)).tolist()
        self.parts = list(map(slice, ends, ends[1:]))
        self._charged = {charge_of(number): part for number, part in enumerate(self.parts)}
        self._begins = np.array([m.intervals.start[0] for m in measurements])[owners]
        self.interval = float(np.median(self.rows.length))
        self._late = np.zeros(self.rows.time.shape)

        lasts = [each.intervals.length.sum() for each in measurements]
        self.mean = float(np.average([each.stimulus.level for each in measurements], weights=lasts))
        self.low, self.high = np.quantile(self.inputs(expected), [0.001, 0.999]).tolist()
        densities = [each.stimulus.noise_density for each in measurements]
        self.noise_density = float(np.median(self.of_each(densities)))

    @property
    def swing(self) -> float:
        """Half of the input's range."""
        return float(self.high - self.low) / 2

    def inputs(self, values: Values) -> Floats:
        """Return the input in the middle of each row, before the circuit's filters."""
        middles = self.rows.middle[:, None] * _clock(values)
        return self._seen(self.encoder.textbook(), values, middles)[:, 0]

    def equations(self, values: Values, late: Floats | None = None) -> Equations:
        """Return the equations for these values, had the events been sooner by ``late``."""
        encoder = with_values(self.encoder, values)
        rows = self.rows if late is None else self.rows.sooner_by(late)
        rows = replace(rows, time=rows.time * _clock(values))
        return Equations(encoder, rows, lambda at: self._seen(encoder, values, at), self._nodes)

    def linearised(self, unknowns: Mapping[str, Unknown], values: Values) -> Local:
        """Return the problem near these values, with the noise and the faults that they leave."""
        self._report_step()
        equations = self.equations(values, self._late)
        error = equations.error + np.sum(equations.by_events * self._late, axis=1)
        used, faulty = self._sound(equations, error, values)
        is_recorded = isinstance(self.measurements[0].stimulus, Recorded)
        exact = (_EXACT if is_recorded else _EXACT_SETTING) * self.swing
        floor = self.noise_density + exact**2 / self.band
        noise = Noise.likeliest(equations, error, used, floor)

        most = MOST_LATE * np.diff(self.rows.time).min(axis=1, keepdims=True)
        self._late = late = np.clip(noise.lateness(error), -most, most)
        equations = self.equations(values, late)
        noise, of_lateness = noise.of(equations), np.sum(equations.by_events * late, axis=1)

        def errors(other: Values) -> Floats:
            with np.errstate(all="ignore"):  # a step that goes too far is seen by its result
                return noise.whiten(self.equations(other, late).error + of_lateness)

        by_charge = equations.through(self._decay(equations.encoder, equations.nodes))
        columns = np.zeros((len(self.rows), len(unknowns)), order="F")
        for column, name in zip(columns.T, unknowns, strict=True):
            if part := self._charged.get(name):
                column[part] = by_charge[part]
            else:
                column[:] = self._column(equations, values, name)
        error = equations.error + of_lateness
        local = Local(unknowns, values, errors, noise.whiten(columns), noise.whiten(error))
        local.noise, local.unweighted, local.faulty = noise, error, faulty
        return local

    def by_further_filters(self, local: Local) -> dict[str, Floats]:
        """Return the columns of the input's derivatives, as exactly as the input is known.

        For one tone they equal the gain's. An error of a ten-thousandth would tell them apart.
        """
        equations = local.noise.equations
        seen = equations.encoder, local.values, equations.nodes
        changes = {name: self._varying(*seen, by=name) for name in FURTHER_DERIVATIVES}
        return {name: local.noise.whiten(equations.through(c)) for name, c in changes.items()}

    def by_unseen_corner(self, local: Local) -> Floats:
        """Return the column of a capacitor that was not found, and whose charge is not fitted.

        It is the input's integral without its constant, which says nothing about a capacitor.
        """
        equations = local.noise.equations
        change = self._varying(equations.encoder, local.values, equations.nodes, "input_corner")
        for part in (part for part in self.parts if part.stop > part.start):
            length = equations.rows.length[part]
            change[part] -= steady_part(change[part].mean(axis=1) * length) / steady_part(length)
        return local.noise.whiten(equations.through(change))

    def by_added_input(self, local: Local, stimuli: Sequence[Stimulus]) -> Floats:
        """Return the column of the gain of a further input, which has a stimulus a measurement."""
        equations = local.noise.equations
        change = self._varying(equations.encoder, local.values, equations.nodes, stimuli=stimuli)
        if not equations.encoder.input_corner:
            change += self.of_each([stimulus.level - stimuli[0].level for stimulus in stimuli])
        return local.noise.whiten(equations.through(change))

    def _varying(
        self,
        encoder: Encoder,
        values: Values,
        times: Floats,
        by: str = "",
        stimuli: Sequence[Stimulus] = (),
    ) -> Floats:
        """Return the input's varying part behind the filters, or its derivative by one's key.

        ``stimuli`` take the place of the measurements' own.
        """
        stimuli = stimuli or [each.stimulus for each in self.measurements]
        varying, response = np.empty(times.shape), front_end(encoder, by)
        stretched = times + (times + self.rows.origin) * values.get("stretch_ppm", 0.0) * 1e-6
        for each, stimulus, part in zip(self.measurements, stimuli, self.parts, strict=True):
            shift = values.get(each.shift or "", 0.0)
            varying[part] = stimulus.filtered(response)(stretched[part] - shift)
        return varying * values.get("sine_gain", 1.0)

    def _seen(self, encoder: Encoder, values: Values, times: Floats) -> Floats:
        level = self.of_each([each.stimulus.level for each in self.measurements])
        if encoder.input_corner or charge_of(0) in values:
            level = self.mean + self._charge(values) * self._decay(encoder, times)
        return np.asarray(level + self._varying(encoder, values, times))

    def _charge(self, values: Values) -> Floats:
        """Return how far from the mean each measurement's level begins, behind the capacitor."""
        levels = enumerate(each.stimulus.level - self.mean for each in self.measurements)
        return self.of_each([level + values.get(charge_of(n), 0.0) for n, level in levels])

    def _decay(self, encoder: Encoder, times: Floats) -> Floats:
        age = times - self._begins[:, None]
        return np.asarray(np.exp(-2 * np.pi * encoder.input_corner * age))

    def of_each(self, numbers: Sequence[float]) -> Floats:
        """Return a column with each measurement's number in all its rows."""
        return np.repeat(numbers, [part.stop - part.start for part in self.parts])[:, None]

    def _column(self, equations: Equations, values: Values, name: str) -> Floats:
        encoder, nodes = equations.encoder, equations.nodes
        if name in _FILTERS:
            change = self._varying(encoder, values, nodes, by=name)
            if name == "input_corner":
                age = nodes - self._begins[:, None]
                change -= 2 * np.pi * age * self._charge(values) * self._decay(encoder, nodes)
            return equations.through(change)
        if name == "sine_gain":
            return equations.through(self._varying(encoder, values | {name: 1.0}, nodes))
        if name == "clock_ppm":
            by_scale = np.sum(equations.by_events * equations.rows.time, axis=1)
            return np.asarray(-1e-6 * _clock(values) * by_scale)
        if name == "stretch_ppm":
            return -1e-6 * equations.by_delay * (equations.rows.middle + self.rows.origin)
        if any(shifted := [each.shift == name for each in self.measurements]):
            return equations.by_delay * self.of_each(shifted)[:, 0]
        return equations.by_key(name)

    def _sound(self, equations: Equations, error: Floats, values: Values) -> tuple[Mask, Mask]:
        """Return the rows to use, and those that a missed or doubled event has spoilt."""
        size, speed = np.abs(error), np.linalg.norm(equations.by_events, axis=1)
        threshold = float(np.median(np.abs(equations.by_events[:, -1]) * self.rows.length))
        faulty = size > max(_GROSS * threshold, 4 * float(np.median(size)))
        beside = np.concatenate([self.rows.number[faulty] + step for step in (-1, 0, 1)])
        faulty = np.isin(self.rows.number, beside)
        if np.count_nonzero(~faulty) < MIN_INTERVALS:
            return np.ones(len(size), bool), np.zeros(len(size), bool)

        # Jitter makes larger errors where the integrator moves faster.
        seconds = size / np.maximum(speed, np.median(speed))
        deviation = float(np.quantile(seconds[~faulty], 0.9)) / 1.645
        least = max(self.tick / 2, _EXACT * self.interval)
        far = ~faulty & (seconds > _OUTLIER * max(deviation, least))
        # Errors that come whenever the input is at some level are the model's, and must be seen.
        place = (equations.mean() - self.low) / (2 * self.swing or 1.0) * _INPUT_BINS
        bins = np.clip(place, 0, _INPUT_BINS - 1).astype(np.int64)
        count = np.bincount(bins, far)
        far &= ~((count > _HABIT * np.bincount(bins)) & (count > 3))[bins]

        return ~(faulty | far | self._at_the_edges(equations, values)), faulty

    def _at_the_edges(self, equations: Equations, values: Values) -> Mask:
        """Mark the rows for which the recorded input, or its past, is not known well enough."""
        marked = np.zeros(len(self.rows), bool)
        for each, part in zip(self.measurements, self.parts, strict=True):
            if isinstance(each.stimulus, Recorded):
                trace = each.stimulus.trace
                times = equations.nodes[part] - values.get(each.shift or "", 0.0)
                most = (trace.stop - trace.start) / 10
                edge = min(_EDGE * trace.step, most)
                settled = trace.start + edge + min(_SETTLING * equations.encoder.input_lag, most)
                marked[part] = (times[:, 0] < settled) | (times[:, -1] > trace.stop - edge)
        return marked if np.count_nonzero(~marked) >= MIN_INTERVALS else np.zeros(len(marked), bool)

    @property
    def tick(self) -> float:
        return max(each.intervals.tick for each in self.measurements)


def _clock(values: Values) -> float:
    """Return the true seconds in one second of the board's timer."""
    return 1 / (1 + values.get("clock_ppm", 0.0) * 1e-6)
