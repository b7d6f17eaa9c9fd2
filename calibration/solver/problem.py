"""The equations of one channel whose input is known, as the least-squares routine takes them.

`firmware_interface.model.equations` gives each row's error for one circuit and one input. This
module joins several measurements, adds the unknowns of the set-up, leaves out faulty rows, and
whitens the rest. The set-up's unknowns are:

- ``clock_ppm``: how fast the board's timer runs;
- ``stretch_ppm``: how fast a reference's time axis runs against that timer;
- ``sine_gain``: the size of a generator's sines against its DC levels;
- a shift in time for each input that is not on the board's clock, named by `Measurement.shift`;
- ``charge 0``, ``charge 1`` ...: the volts on a coupling capacitor as each measurement began.

The equations are linearised about the times at which the events would have come without noise.
At the measured times the derivatives share that noise with the errors. It would bias the fit, and
would let the jitter on one tone pass for a rich input.
"""

from __future__ import annotations

import itertools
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
    MAX_LATENESS,
    MAX_NODES,
    Equations,
    front_end,
    nodes_for,
)
from firmware_interface.model.even_signal import steady_part

CHARGE_PREFIX = "charge"
_FILTER_KEYS = ("input_tau", "input_corner")  # they change the input, and not the samples

# The least noise that is assumed within the band, as a share of the swing.
_RECORDED_PRECISION = 2e-6  # for a recorded input; below it lies the error of interpolating
_SETTING_PRECISION = 1e-7  # for a generator's setting; below it lies the error of the quadrature
# Of a threshold. A missed event is off by all of it, and a doubled one by half or more.
_MIN_FAULT = 0.35
_OUTLIER_SIGMAS = 6.0
_INPUT_BINS = 24  # into which the input's range is cut, to see where the outliers lie
_MAX_OUTLIER_SHARE = 0.3  # of a bin's rows; more outliers than that are no accident
_SETTLING_TAUS = 12.0  # time constants for which a pole remembers input that was not recorded
# Points at each end of a recorded stretch, where the spline's slopes would pass for a richer input.
_EDGE_POINTS = 24


@dataclass(frozen=True)
class Measurement:
    """Some intervals, and the input that caused them.

    Attributes:
        shift: The name of the unknown that holds the seconds to add to the stimulus's times. It is
            None if the stimulus is on the board's clock.
    """

    intervals: Intervals
    stimulus: Stimulus
    shift: str | None = None

    def shift_in(self, values: Values) -> float:
        """Return the seconds to add to the stimulus's times, according to these values."""
        return values.get(self.shift, 0.0) if self.shift else 0.0


class LocalProblem(Linearised):
    """A `Problem` linearised near some values. Its errors are those of the used rows, whitened.

    Attributes:
        noise: The errors' noise. It also holds the equations, and marks the rows that are used.
        raw_error: Each row's error in volt-seconds, whether the row is used or not.
        faulty: Marks the rows that a missed or stray event has spoilt.
    """

    noise: Noise
    raw_error: Floats
    faulty: Mask


class Problem:
    """The equations of several measurements of one circuit.

    Args:
        encoder: The circuit. It supplies the kind, and every key that is not an unknown.
        measurements: The intervals and their inputs.
        bandwidth: The highest frequency that the profile is for, in Hz.
        origin: The intervals' time zero, in seconds from switching on.
        expected: The expected values of the set-up's unknowns.
        report_step: Called before each linearisation, to show progress.

    Attributes:
        rows: The events of each equation, for one measurement after another.
        row_slices: The rows that belong to each measurement. A slice may be empty.
        charge_names: The name of each measurement's unknown charge.
        interval: The usual seconds between two events.
        mean_input: The input's mean in volts.
        low, high: The input's least and greatest volts, glitches aside.
        noise_density: The noise of the instrument that recorded the input, in V²/Hz.
    """

    def __init__(
        self,
        encoder: Encoder,
        measurements: Sequence[Measurement],
        bandwidth: float,
        origin: float,
        expected: Values,
        report_step: Callable[[], None],
    ) -> None:
        self.encoder = encoder
        self.measurements = measurements
        self.bandwidth = bandwidth
        self._report_step = report_step
        self._stimuli = [measurement.stimulus for measurement in measurements]
        runs = [measurement.intervals for measurement in measurements]

        rows, first_interval = Intervals.concatenate(runs).rows(
            encoder.intervals_per_sample, origin
        )
        measurement_of_row = np.repeat(range(len(runs)), list(map(len, runs)))[first_interval]
        top_hz = np.array([stimulus.top_hz for stimulus in self._stimuli])
        nyquist_periods = rows.length * 2 * top_hz[measurement_of_row]
        self._node_count = nodes_for(float(np.quantile(nyquist_periods, 0.99)))
        is_short = nyquist_periods <= _max_periods(self._node_count)
        self.rows = rows[is_short]
        measurement_of_row = measurement_of_row[is_short]
        require_enough(len(self.rows), " that are short enough to follow the input")

        bounds = np.searchsorted(measurement_of_row, np.arange(len(runs) + 1)).tolist()
        self.row_slices = [slice(first, stop) for first, stop in itertools.pairwise(bounds)]
        self.charge_names = [f"{CHARGE_PREFIX} {number}" for number in range(len(runs))]
        self._measurement_start = np.array([run.start[0] for run in runs])[measurement_of_row]
        self.interval = float(np.median(self.rows.length))
        # How late noise made each event, as the last linearisation estimated it.
        self._lateness = np.zeros(self.rows.time.shape)

        levels = [stimulus.level for stimulus in self._stimuli]
        self.mean_input = float(np.average(levels, weights=[run.length.sum() for run in runs]))
        self.low, self.high = np.quantile(self.inputs(expected), [0.001, 0.999]).tolist()
        noise_densities = [stimulus.noise_density for stimulus in self._stimuli]
        self.noise_density = float(np.median(self.per_row(noise_densities)))

    @property
    def swing(self) -> float:
        """Half of the input's range, in volts."""
        return float(self.high - self.low) / 2

    @property
    def tick(self) -> float:
        """The resolution of the coarsest measurement's timestamps, in seconds."""
        return max(measurement.intervals.tick for measurement in self.measurements)

    @property
    def filled_slices(self) -> list[slice]:
        """Those of `row_slices` that are not empty."""
        return [rows for rows in self.row_slices if rows.stop > rows.start]

    def per_row(self, numbers: Sequence[float]) -> Floats:
        """Return a column that repeats each measurement's number for all of its rows."""
        return np.repeat(numbers, [rows.stop - rows.start for rows in self.row_slices])[:, None]

    def inputs(self, values: Values) -> Floats:
        """Return the input in the middle of each row, before the circuit's filters."""
        middles = self.rows.middle[:, None] * _clock_scale(values)
        return self._filtered_input(self.encoder.textbook(), values, middles)[:, 0]

    def equations(self, values: Values, lateness: Floats | None = None) -> Equations:
        """Return the equations for these values, with each event sooner by its ``lateness``."""
        encoder = with_values(self.encoder, values)
        rows = self.rows if lateness is None else self.rows.sooner_by(lateness)
        rows = replace(rows, time=rows.time * _clock_scale(values))

        def input_at(times: Floats) -> Floats:
            return self._filtered_input(encoder, values, times)

        return Equations(encoder, rows, input_at, self._node_count)

    def linearised(self, unknowns: Mapping[str, Unknown], values: Values) -> LocalProblem:
        """Return the problem near these values. The faults and the noise are estimated anew."""
        self._report_step()
        equations = self.equations(values, self._lateness)
        error = equations.error + np.sum(equations.by_events * self._lateness, axis=1)
        used, faulty = self._classify_rows(equations, error, values)
        noise = Noise.likeliest(equations, error, used, self._min_noise_density())

        # Move the events to where they would be without noise. The errors stay those of the
        # measured times, since what the move takes from them is added back to first order.
        max_lateness = MAX_LATENESS * np.diff(self.rows.time).min(axis=1, keepdims=True)
        self._lateness = lateness = np.clip(noise.lateness(error), -max_lateness, max_lateness)
        equations = self.equations(values, lateness)
        noise = noise.for_equations(equations)
        error_of_lateness = np.sum(equations.by_events * lateness, axis=1)

        def errors_at(trial: Values) -> Floats:
            with np.errstate(all="ignore"):  # a step that goes too far is seen by its result
                return noise.whiten(self.equations(trial, lateness).error + error_of_lateness)

        jacobian = noise.whiten(self._jacobian(equations, values, list(unknowns)))
        error = equations.error + error_of_lateness
        local = LocalProblem(unknowns, values, errors_at, jacobian, noise.whiten(error))
        local.noise = noise
        local.raw_error = error
        local.faulty = faulty
        return local

    def further_filter_columns(self, local: LocalProblem) -> dict[str, Floats]:
        """Return exact Jacobian columns for the input's second and third derivative.

        The usual columns differentiate the input numerically. For one tone the true ones repeat
        other columns, such as the gain's, and an error of a ten-thousandth would tell them apart.
        """
        equations = local.noise.equations
        columns = {}
        for name in FURTHER_DERIVATIVES:
            change = self._varying_input(equations.encoder, local.values, equations.nodes, by=name)
            columns[name] = local.noise.whiten(equations.through(change))
        return columns

    def absent_capacitor_column(self, local: LocalProblem) -> Floats:
        """Return the Jacobian column for the corner of a capacitor that the fit did not find.

        The column is the input's integral. No charge was fitted, so the integral's constant says
        nothing about a capacitor, and is taken out.
        """
        equations = local.noise.equations
        change = self._varying_input(
            equations.encoder, local.values, equations.nodes, by="input_corner"
        )
        for rows in self.filled_slices:
            length = equations.rows.length[rows]
            change[rows] -= steady_part(change[rows].mean(axis=1) * length) / steady_part(length)
        return local.noise.whiten(equations.through(change))

    def added_input_column(self, local: LocalProblem, stimuli: Sequence[Stimulus]) -> Floats:
        """Return the Jacobian column for the gain of a further input, given as its stimuli."""
        equations = local.noise.equations
        change = self._varying_input(
            equations.encoder, local.values, equations.nodes, stimuli=stimuli
        )
        if not equations.encoder.input_corner:
            change += self.per_row([stimulus.level - stimuli[0].level for stimulus in stimuli])
        return local.noise.whiten(equations.through(change))

    def _filtered_input(self, encoder: Encoder, values: Values, times: Floats) -> Floats:
        """Return the input behind the circuit's filters. ``times`` has a row for each equation."""
        if encoder.input_corner or self.charge_names[0] in values:
            level = self.mean_input + self._first_offset(values) * self._decay(encoder, times)
        else:
            level = self.per_row([stimulus.level for stimulus in self._stimuli])
        return np.asarray(level + self._varying_input(encoder, values, times))

    def _varying_input(
        self,
        encoder: Encoder,
        values: Values,
        times: Floats,
        by: str = "",
        stimuli: Sequence[Stimulus] = (),
    ) -> Floats:
        """Return the input's varying part behind the filters, or its derivative ``by`` their key.

        ``stimuli``, if given, take the place of those of the measurements.
        """
        response = front_end(encoder, by)
        stretched = times + (times + self.rows.origin) * values.get("stretch_ppm", 0.0) * 1e-6
        varying = np.empty(times.shape)
        for measurement, stimulus, rows in zip(
            self.measurements, stimuli or self._stimuli, self.row_slices, strict=True
        ):
            shift = measurement.shift_in(values)
            varying[rows] = stimulus.filtered(response)(stretched[rows] - shift)
        return varying * values.get("sine_gain", 1.0)

    def _first_offset(self, values: Values) -> Floats:
        """Return how far from the mean each measurement's level begins, behind the capacitor."""
        offsets = [
            stimulus.level - self.mean_input + values.get(charge, 0.0)
            for stimulus, charge in zip(self._stimuli, self.charge_names, strict=True)
        ]
        return self.per_row(offsets)

    def _decay(self, encoder: Encoder, times: Floats) -> Floats:
        """Return the share of that first offset which the capacitor has left at these times."""
        age = times - self._measurement_start[:, None]
        return np.asarray(np.exp(-2 * np.pi * encoder.input_corner * age))

    def _min_noise_density(self) -> float:
        is_recorded = isinstance(self._stimuli[0], Recorded)
        precision = (_RECORDED_PRECISION if is_recorded else _SETTING_PRECISION) * self.swing
        return self.noise_density + precision**2 / self.bandwidth

    def _jacobian(self, equations: Equations, values: Values, names: Sequence[str]) -> Floats:
        """Return the derivative of each row's error by each of these unknowns, not whitened."""
        rows_of_charge = dict(zip(self.charge_names, self.row_slices, strict=True))
        by_charge = equations.through(self._decay(equations.encoder, equations.nodes))
        jacobian = np.zeros((len(self.rows), len(names)), order="F")
        for column, name in zip(jacobian.T, names, strict=True):
            if name in rows_of_charge:
                rows = rows_of_charge[name]
                column[rows] = by_charge[rows]
            else:
                column[:] = self._derivative(equations, values, name)
        return jacobian

    def _derivative(self, equations: Equations, values: Values, name: str) -> Floats:
        """Return the derivative of each row's error by one unknown that is not a charge."""
        encoder, nodes = equations.encoder, equations.nodes
        if name in _FILTER_KEYS:
            change = self._varying_input(encoder, values, nodes, by=name)
            if name == "input_corner":
                age = nodes - self._measurement_start[:, None]
                change -= 2 * np.pi * age * self._first_offset(values) * self._decay(encoder, nodes)
            return equations.through(change)
        if name == "sine_gain":
            return equations.through(self._varying_input(encoder, values | {name: 1.0}, nodes))
        if name == "clock_ppm":
            by_scale = np.sum(equations.by_events * equations.rows.time, axis=1)
            return np.asarray(-1e-6 * _clock_scale(values) * by_scale)
        if name == "stretch_ppm":
            return -1e-6 * equations.by_delay * (equations.rows.middle + self.rows.origin)
        is_shifted = [measurement.shift == name for measurement in self.measurements]
        if any(is_shifted):
            return equations.by_delay * self.per_row(is_shifted)[:, 0]
        return equations.by_key(name)  # a key of the circuit, be it the textbook's or a term's

    def _classify_rows(
        self, equations: Equations, error: Floats, values: Values
    ) -> tuple[Mask, Mask]:
        """Return the rows to use, and the rows that a missed or stray event has spoilt."""
        size = np.abs(error)
        # The integrator's speed times the interval is about one threshold, whatever the kind.
        threshold = float(np.median(np.abs(equations.by_events[:, -1]) * self.rows.length))
        is_gross = size > max(_MIN_FAULT * threshold, 4 * float(np.median(size)))
        with_neighbours = np.concatenate([self.rows.number[is_gross] + step for step in (-1, 0, 1)])
        faulty = np.isin(self.rows.number, with_neighbours)
        if np.count_nonzero(~faulty) < MIN_INTERVALS:  # then the values are wrong, not the events
            return np.ones(len(size), bool), np.zeros(len(size), bool)
        outliers = self._outliers(equations, size, faulty)
        return ~(faulty | outliers | self._near_stretch_ends(equations, values)), faulty

    def _outliers(self, equations: Equations, error_size: Floats, faulty: Mask) -> Mask:
        """Mark the rows that are not faulty, but whose errors are too large to be noise."""
        # Jitter makes larger errors where the integrator moves faster, so compare them in seconds.
        speed = np.linalg.norm(equations.by_events, axis=1)
        seconds = error_size / np.maximum(speed, np.median(speed))
        # Nine in ten normal errors lie within 1.645 standard deviations.
        deviation = float(np.quantile(seconds[~faulty], 0.9)) / 1.645
        min_deviation = max(self.tick / 2, _RECORDED_PRECISION * self.interval)
        outliers = ~faulty & (seconds > _OUTLIER_SIGMAS * max(deviation, min_deviation))
        # Errors that come whenever the input is at some level are the model's, and must be seen.
        position = (equations.mean() - self.low) / (2 * self.swing or 1.0) * _INPUT_BINS
        bins = np.clip(position, 0, _INPUT_BINS - 1).astype(np.int64)
        count = np.bincount(bins, outliers)
        is_systematic = (count > _MAX_OUTLIER_SHARE * np.bincount(bins)) & (count > 3)
        return np.asarray(outliers & ~is_systematic[bins])

    def _near_stretch_ends(self, equations: Equations, values: Values) -> Mask:
        """Mark the rows for which the recorded input, or its past, is not known well enough."""
        marked = np.zeros(len(self.rows), bool)
        for measurement, rows in zip(self.measurements, self.row_slices, strict=True):
            if isinstance(measurement.stimulus, Recorded):
                trace = measurement.stimulus.trace
                times = equations.nodes[rows] - measurement.shift_in(values)
                max_margin = (trace.stop - trace.start) / 10
                edge = min(_EDGE_POINTS * trace.step, max_margin)
                settling = min(_SETTLING_TAUS * equations.encoder.input_lag, max_margin)
                too_early = times[:, 0] < trace.start + edge + settling
                marked[rows] = too_early | (times[:, -1] > trace.stop - edge)
        if np.count_nonzero(~marked) < MIN_INTERVALS:
            return np.zeros(len(marked), bool)
        return marked


def _max_periods(node_count: int) -> float:
    """Return the longest row, in Nyquist periods of its input, that so many nodes integrate."""
    return (MAX_NODES if node_count == MAX_NODES else 2 * node_count - 7) / 4


def _clock_scale(values: Values) -> float:
    """Return the true seconds in one second of the board's timer."""
    return 1 / (1 + values.get("clock_ppm", 0.0) * 1e-6)
