"""Hum that the recording of the input picked up, and that the circuit never saw.

It shows as a spectral line in the fit's errors. If the recorded input has that very line, the line
is the instrument's, and is taken out. If not, it is on the board, and stays in the error bars.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.fft import rfft
from scipy.optimize import minimize_scalar

from calibration.solver.problem import LocalProblem, Measurement, Problem
from calibration.solver.stimuli import Recorded
from firmware_interface.model import Floats
from firmware_interface.model.equations import front_end

_MAX_LINES = 6  # the mains and a few of its harmonics
_MIN_PROMINENCE = 40.0  # times the median power of the frequencies around a line
_NEARBY_BINS = 30  # to each side of a line, before padding, over which that median is taken
_MIN_CYCLES = 1.5  # in a measurement, below which a line cannot be told from a drift
_PADDING = 8  # times the record's length, to which it is padded for a finer spectrum
# The recorded input has the errors' line if the two differ by under this share of the larger.
_MAX_MISMATCH = 0.5


def without_hum(problem: Problem, local: LocalProblem) -> tuple[list[Measurement], list[float]]:
    """Return the measurements without the recording's own hum, and the frequencies taken out."""
    equations = local.noise.equations
    response = front_end(equations.encoder)
    measurements, frequencies = [], []
    for measurement, rows in zip(problem.measurements, problem.row_slices, strict=True):
        stimulus, used = measurement.stimulus, local.noise.used[rows]
        if not isinstance(stimulus, Recorded) or used.sum() < 4 * _NEARBY_BINS:
            measurements.append(measurement)
            continue
        shift = measurement.shift_in(local.values) + local.values.get("latency", 0.0)
        time = equations.rows.middle[rows][used] - shift
        length = equations.rows.length[rows][used]
        error_volts = (local.raw_error / equations.gain)[rows][used]
        grid, value = stimulus.times, stimulus.trace.value
        for hertz, line in _find_lines(time, error_volts, length, problem.bandwidth):
            line /= response(np.array([2j * np.pi * hertz]))[0]  # as it is before the filters
            recorded = _fit_line(grid, value - stimulus.level, np.hanning(len(grid)) ** 2, hertz)
            if abs(recorded - line) < _MAX_MISMATCH * max(abs(recorded), abs(line)):
                value = value - (line * np.exp(2j * np.pi * hertz * grid)).real
                frequencies.append(hertz)
        measurements.append(replace(measurement, stimulus=stimulus.with_value(value)))
    return measurements, frequencies


def _find_lines(
    time: Floats, volts: Floats, length: Floats, bandwidth: float
) -> Iterator[tuple[float, complex]]:
    """Yield the frequency and the complex amplitude of each line within the band, largest first."""
    duration = float(time[-1] - time[0])
    weights = length * np.sin(np.pi * (time - time[0]) / duration) ** 2  # a Hann window
    cell_edges = np.arange(time[0], time[-1], 1 / (4 * bandwidth))
    for _ in range(_MAX_LINES):
        # The rows are uneven, so the FFT takes their areas over even cells.
        areas = np.diff(np.interp(cell_edges, time + length / 2, np.cumsum(volts * weights)))
        power = np.abs(rfft(areas, _PADDING * len(areas))) ** 2
        first = round(_MIN_CYCLES * _PADDING)
        peak = first + int(np.argmax(power[first : len(power) // 2]))
        nearby = power[max(peak - _NEARBY_BINS * _PADDING, 0) : peak + _NEARBY_BINS * _PADDING]
        if not power[peak] > _MIN_PROMINENCE * np.median(nearby):
            return
        bin_hz = 4 * bandwidth / (_PADDING * len(areas))
        hertz = minimize_scalar(
            _variance_without_line,
            args=(time, volts, weights),
            bounds=((peak - 2) * bin_hz, (peak + 2) * bin_hz),
            options={"xatol": 1e-3 * bin_hz},
        ).x
        yield float(hertz), _fit_line(time, volts, weights, hertz)
        volts = _without_line(time, volts, weights, hertz)


def _variance_without_line(hertz: float, time: Floats, volts: Floats, weights: Floats) -> float:
    return float(np.cov(_without_line(time, volts, weights, hertz), aweights=weights))


def _without_line(time: Floats, volts: Floats, weights: Floats, hertz: float) -> Floats:
    line = _fit_line(time, volts, weights, hertz)
    return np.asarray(volts - (line * np.exp(2j * np.pi * hertz * time)).real)


def _fit_line(time: Floats, volts: Floats, weights: Floats, hertz: float) -> complex:
    """Return the complex amplitude of the sinusoid that, with a constant, fits best."""
    angle = 2 * np.pi * hertz * time
    columns = np.array([np.cos(angle), -np.sin(angle), np.ones(len(time))])
    normal_matrix = columns * weights @ columns.T
    real, imaginary, _ = np.linalg.lstsq(normal_matrix, columns @ (weights * volts))[0]
    return complex(real, imaginary)
