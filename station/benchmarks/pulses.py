"""The benchmark's record of pulses, and the prototype that `find_pulses` is measured against.

The prototype is the plain way with SciPy's sparse matrices. It knows only an ideal
integrate-and-fire circuit, and is told the noise and the least height.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from firmware_interface.model import Events, Floats, Profile, Waveform
from firmware_interface.model.encoders import IntegrateAndFire
from firmware_interface.simulator.signals import PulseTrain
from station.benchmarks import records
from station.benchmarks.records import EXACT_TICK, NYQUIST, DrawnRecord
from station.reconstruction.pulses import find_pulses

_PULSE_RATE, _EVENT_RATE = 1e3, 12e3  # a second
_WIDTH, _JITTER = 40e-6, 1e-8  # seconds
_LEAST_HEIGHT = 0.08  # volts, a third of the smallest pulse
_TIMES = np.linspace(0, 12 * _WIDTH, 481)
_SHAPE = Waveform(_TIMES, np.exp(-((_TIMES / _WIDTH - 6) ** 2) / 2))
_ROUNDS, _STEPS = 6, 12  # of adding pulses, and of Gauss-Newton in each


def draw(rng: Generator, count: int) -> DrawnRecord:
    """Draw Gaussian pulses that are each about three events long."""
    train = PulseTrain(_PULSE_RATE, _WIDTH, 0.8, int(rng.integers(1 << 32)))
    profile = Profile((IntegrateAndFire(threshold=1 / _EVENT_RATE, bias=1),))
    exact = records.encoded(profile, train, count, EXACT_TICK)
    return records.jittered(exact, rng, _JITTER * NYQUIST, 1e-9)


def decode(events: Events, profile: Profile) -> Waveform:
    """Return the pulses that the product finds, summed at the events' times."""
    return Waveform(events.times, find_pulses(events, profile, _SHAPE, quiet=True).at(events.times))


def prototype(events: Events, profile: Profile) -> Waveform:
    """Return the same by a matched filter, sparse Gauss-Newton, and generalised least squares."""
    from scipy import sparse
    from scipy.interpolate import make_interp_spline
    from scipy.ndimage import maximum_filter1d
    from scipy.sparse.linalg import splu

    keys, times = profile.encoder.parameters, events.times
    samples = keys["threshold"] - keys["bias"] * np.diff(times)
    shape = make_interp_spline(_SHAPE.time, _SHAPE.value, k=7)
    area, interval = shape.antiderivative(), np.median(np.diff(times))

    def jacobian(starts: Floats, heights: Floats) -> Any:
        by_time = _placed(shape, times, starts) @ sparse.diags_array(-heights)
        return sparse.hstack([_placed(area, times, starts), by_time], "csc")

    def summed(starts: Floats, heights: Floats) -> Floats:
        return np.append(0, np.cumsum(_placed(shape, times, starts) @ heights))

    grid = np.arange(times[0], times[-1] - _TIMES[-1], interval / 6)
    atoms = _placed(area, times, grid)
    norms = np.sqrt((atoms * atoms).sum(axis=0))
    starts, heights, residual = np.zeros(0), np.zeros(0), samples
    for _ in range(_ROUNDS):
        match = atoms.T @ residual / norms
        new = (match == maximum_filter1d(match, 25)) & (match / norms > _LEAST_HEIGHT)
        if not new.any():
            break
        starts, heights = np.append(starts, grid[new]), np.append(heights, (match / norms)[new])
        for _ in range(_STEPS):
            starts, heights = _merged(starts, heights, interval / 3)
            columns, count = jacobian(starts, heights), len(starts)
            normal = columns.T @ columns
            damped = (normal + sparse.diags_array(1e-6 * normal.diagonal())).tocsc()
            step = splu(damped).solve(columns.T @ (samples - columns[:, :count] @ heights))
            starts = starts + np.clip(step[count:], -interval / 4, interval / 4)
            heights = heights + step[:count]
            starts, heights = starts[heights > _LEAST_HEIGHT], heights[heights > _LEAST_HEIGHT]
        residual = samples - _placed(area, times, starts) @ heights
    for _ in range(2):  # neighbouring samples share an event's jitter
        columns, count = jacobian(starts, heights), len(starts)
        moved = (keys["bias"] + summed(starts, heights)) ** 2 * interval
        noise = sparse.diags_array(
            [moved[:-1] + moved[1:], -moved[1:-1], -moved[1:-1]], offsets=[0, 1, -1]
        )
        system = sparse.block_array([[noise, columns], [columns.T, None]], format="csc")
        right = np.append(samples - columns[:, :count] @ heights, np.zeros(2 * count))
        step = splu(system).solve(right)[len(samples) :]
        starts, heights = starts + step[count:], heights + step[:count]
    return Waveform(times, summed(starts, heights))


def _placed(curve: Any, times: Floats, starts: Floats) -> Any:
    """Return a column for each start: the curve's rise from each of the times to the next."""
    from scipy import sparse

    first, last = times.searchsorted(starts) - 1, times.searchsorted(starts + _TIMES[-1])
    events = np.clip(first[:, None] + np.arange((last - first).max() + 2), 0, len(times) - 1)
    rises = np.diff(curve(np.clip(times[events] - starts[:, None], 0, _TIMES[-1])))
    rows = events[:, :-1].clip(0, len(times) - 2)
    places = rows.ravel(), np.repeat(np.arange(len(starts)), rows.shape[1])
    return sparse.csc_array((rises.ravel(), places), (len(times) - 1, len(starts)))


def _merged(starts: Floats, heights: Floats, nearest: float) -> tuple[Floats, Floats]:
    """Return the pulses in order, with those that lie nearer than this made one."""
    starts, heights = np.sort(starts), heights[np.argsort(starts)]
    group = np.cumsum(np.diff(starts, prepend=-np.inf) > nearest) - 1
    total = np.asarray(np.bincount(group, heights), np.float64)
    return np.bincount(group, heights * starts) / total, total
