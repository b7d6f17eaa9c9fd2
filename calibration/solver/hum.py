"""Hum that the recording of the input picked up, and that the circuit never saw.

It shows as a line in the fit's errors. If the recorded input has that very line, the line is the
instrument's, and is taken out. If not, it is on the board, and stays in the error bars.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.fft import rfft
from scipy.optimize import minimize_scalar

from calibration.solver.problem import Local, Measurement, Problem
from calibration.solver.stimuli import Recorded
from firmware_interface.model import Floats
from firmware_interface.model.equations import front_end

_MOST_LINES = 6  # the mains and a few of its harmonics
_STANDS_OUT = 40.0  # times the power of the frequencies around it
_AROUND = 30  # frequency bins to each side
_FEWEST_CYCLES = 1.5  # in a measurement, below which a line cannot be told from a drift
_PADDING = 8
_MOST_LEFT = 0.5  # of the recorded input's own line, once the errors' line is taken from it


def without_hum(problem: Problem, local: Local) -> tuple[list[Measurement], list[float]]:
    """Return the measurements without the recording's own lines, and their frequencies."""
    equations, measurements, found = local.noise.equations, [], []
    for measurement, part in zip(problem.measurements, problem.parts, strict=True):
        stimulus, used = measurement.stimulus, local.noise.used[part]
        if not isinstance(stimulus, Recorded) or used.sum() < 4 * _AROUND:
            measurements.append(measurement)
            continue
        trace = stimulus.trace
        grid = trace.start + trace.step * np.arange(len(trace.value))
        shift = local.values.get(measurement.shift or "", 0.0) + local.values.get("latency", 0.0)
        time = equations.rows.middle[part][used] - shift
        volts = (local.unweighted / equations.gain)[part][used]
        value = trace.value
        for hertz, line in _lines(time, volts, equations.rows.length[part][used], problem.band):
            line /= front_end(equations.encoder)(np.array([2j * np.pi * hertz]))[0]
            recorded = _line(grid, value - trace.level, np.hanning(len(grid)) ** 2, hertz)
            if abs(recorded - line) < _MOST_LEFT * max(abs(recorded), abs(line)):
                value = value - (line * np.exp(2j * np.pi * hertz * grid)).real
                found.append(hertz)
        cleaned = replace(stimulus, trace=replace(trace, value=value))
        measurements.append(replace(measurement, stimulus=cleaned))
    return measurements, found


def _lines(
    time: Floats, volts: Floats, length: Floats, band: float
) -> Iterator[tuple[float, complex]]:
    """Yield the frequency and the complex amplitude of each line within the band, largest first."""
    lasts = float(time[-1] - time[0])
    weights = length * np.sin(np.pi * (time - time[0]) / lasts) ** 2
    edges = np.arange(time[0], time[-1], 1 / (4 * band))
    for _ in range(_MOST_LINES):
        areas = np.diff(np.interp(edges, time + length / 2, np.cumsum(volts * weights)))
        power = np.abs(rfft(areas, _PADDING * len(areas))) ** 2
        first = round(_FEWEST_CYCLES * _PADDING)
        peak = first + int(np.argmax(power[first : len(power) // 2]))
        around = power[max(peak - _AROUND * _PADDING, 0) : peak + _AROUND * _PADDING]
        if not power[peak] > _STANDS_OUT * np.median(around):
            return
        step = 4 * band / (_PADDING * len(areas))

        def left(hertz: float, volts: Floats = volts) -> Floats:
            line = _line(time, volts, weights, hertz)
            return np.asarray(volts - (line * np.exp(2j * np.pi * hertz * time)).real)

        hertz = minimize_scalar(
            lambda hertz: float(np.cov(left(hertz), aweights=weights)),
            bounds=((peak - 2) * step, (peak + 2) * step),
            options={"xatol": 1e-3 * step},
        ).x
        yield float(hertz), _line(time, volts, weights, hertz)
        volts = left(hertz)


def _line(time: Floats, volts: Floats, weights: Floats, hertz: float) -> complex:
    """Return the complex amplitude of the sinusoid that, with a constant, fits best."""
    angle = 2 * np.pi * hertz * time
    columns = np.array([np.cos(angle), -np.sin(angle), np.ones(len(time))])
    real, imaginary, _ = np.linalg.lstsq(
        columns * weights @ columns.T, columns @ (weights * volts)
    )[0]
    return complex(real, imaginary)
