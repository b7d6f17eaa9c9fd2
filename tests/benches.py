"""An integrate-and-fire board behind a front end, with no help from the product.

Inputs are periodic, so that a filter is exact. The circuit has no leak and no rest.
"""

import numpy as np
from scipy.interpolate import CubicSpline

import station
from tests import truth

BANDWIDTH = 4000.0  # Hz
SECONDS = 0.06  # of a record, and the period of every input
THRESHOLD = 1.5e-5  # V s
BIAS = 0.5  # V


def tones(seed, count=9, peak=0.3, top=3800, low=200, seconds=SECONDS):
    """Return `count` random tones from `low` to `top` Hz, whose sum reaches `peak` volts."""
    rng = np.random.default_rng(seed)
    cycles = np.arange(round(low * seconds), round(top * seconds))
    hertz = np.append(rng.choice(cycles, count - 1, replace=False), cycles[-1]) / seconds
    rows = np.column_stack([rng.uniform(0.4, 1, count), hertz, rng.uniform(0, 7, count)])
    rows[:, 0] *= peak / np.abs(truth.Tones(rows)(np.arange(0, seconds, 1e-5))).max()
    return truth.Tones(rows)


def filtered(x, response):
    """Return tones behind a filter, whose complex gain `response` gives for frequencies in Hz."""
    size, hertz, phase = x.rows.T
    gain = response(hertz) + 0j
    return truth.Tones(np.column_stack([size * np.abs(gain), hertz, phase + np.angle(gain)]))


def high_pass(corner):
    return lambda hertz: 1j * hertz / (corner + 1j * hertz)


def tanh(volts):
    return 0.6 * np.tanh(volts / 0.6)


def fire(x, curve=None, tick=1e-8, count=np.rint, noise=0.0, seconds=SECONDS, seed=0):
    """Return the events of `curve(x)`, with `noise` as a share of each threshold.

    `count` turns times into ticks: `np.floor` is a counter that truncates.
    """
    grid = np.arange(0, seconds, 4e-6)
    area = CubicSpline(grid, (curve or np.array)(x(grid)) + BIAS).antiderivative()
    draws = np.random.default_rng(seed).standard_normal(int(area(grid[-1]) / THRESHOLD) - 2)
    goals = np.cumsum(THRESHOLD * (1 + noise * draws))
    times = np.interp(goals, area(grid), grid)
    for _ in range(3):
        times -= (area(times) - goals) / area(times, 1)
    return station.Events.from_ticks(count(times / tick).astype(np.int64), tick)


def recorded(x, step=4e-6, seconds=SECONDS):
    """Return the times and the volts of an input, as a perfect instrument records it."""
    time = np.arange(0, seconds, step)
    return time, x(time)


def calibrated(events, reference, **options):
    return station.calibrate_from_input(
        events, None, reference, **{"bandwidth": BANDWIDTH} | options
    )


def decoded(events, profile, **options):
    """Return the reconstruction without its first and last 6 ms."""
    signal = station.reconstruct(events, profile, quiet=True, **options)
    return signal.between(signal.time[0] + 6e-3, signal.time[-1] - 6e-3)


def snr_db(x, signal, level=0.0):
    return truth.snr_db(x(signal.time), signal.value - level)


def worst_in_sigmas(x, signal):
    """Return the error, in its own error bars, that only one valid value in a hundred passes."""
    errors = (np.abs(signal.value - x(signal.time)) / signal.sigma)[signal.valid]
    return np.quantile(errors, 0.99) if len(errors) else 0.0
