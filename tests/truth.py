"""Independent answers: endless tones, and exact events from closed forms and a root finder.

Nothing here calls the product.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq


@dataclass
class Tones:
    """Rows of amplitude, frequency and phase of cosines."""

    rows: np.ndarray

    @classmethod
    def random(cls, bandwidth, peak=0.5, count=6, seed=0, top=0.97):
        rng = np.random.default_rng(seed)
        frequency = bandwidth * np.append(rng.uniform(0.05, top, count - 1), top)
        amplitude = rng.uniform(0.4, 1, count)
        amplitude *= peak / amplitude.sum()
        return cls(np.column_stack([amplitude, frequency, rng.uniform(0, 2 * np.pi, count)]))

    def __call__(self, t):
        a, f, p = np.transpose(self.rows)
        return np.cos(2 * np.pi * np.multiply.outer(t, f) + p) @ a

    def integral(self, start, stop, leak=0.0, constant=0.0):
        """∫ exp(-leak (stop - t)) (x(t) + constant) dt."""
        a, f, p = np.transpose(self.rows)
        length = np.subtract(stop, start)
        pole = leak + 2j * np.pi * f
        at_stop = np.exp(1j * (2 * np.pi * np.multiply.outer(stop, f) + p))
        tones = (at_stop * -np.expm1(-np.multiply.outer(length, pole)) / pole).real @ a
        return tones + constant * (-np.expm1(-leak * length) / leak if leak else length)


def snr_db(truth, estimate):
    return 10 * np.log10(np.sum(np.square(truth)) / np.sum(np.square(truth - estimate)))


def _first_root(function, start, step):
    """Return the first time after ``start`` at which a negative function reaches zero."""
    while function(start + step) < 0:
        start += step
    return brentq(function, start, start + step, xtol=1e-15 * step, rtol=1e-15)


def iaf_times(x, seconds, threshold, bias, leak=0.0, refractory=0.0):
    times, start = [], 0.0
    while start < seconds:
        excess = lambda t, s=start: x.integral(s, t, leak, bias) - threshold  # noqa: E731
        times.append(_first_root(excess, start, threshold / bias))
        start = times[-1] + refractory
    return np.array(times)


def bipolar_events(x, seconds, threshold, threshold_low, offset=0.0, leak=0.0, refractory=0.0):
    times, signs, start = [], [], 0.0
    step = min(threshold, threshold_low) / (np.abs(x.rows[:, 0]).sum() + abs(offset)) / 4

    def excess(t):
        v = x.integral(start, t, leak, offset)
        return max(v - threshold, -v - threshold_low)

    while start < seconds:
        times.append(_first_root(excess, start, step))
        signs.append(np.sign(x.integral(start, times[-1], leak, offset)))
        start = times[-1] + refractory
    return np.array(times), np.array(signs)


def delta_events(x, seconds, step_up, step_down, refractory=0.0):
    """Return the times and signs of the spikes of a delta modulator that starts at x(0)."""
    times, signs, start = [], [], 0.0
    step = min(step_up, step_down) / (2 * np.pi * np.abs(x.rows[:, 0]) @ x.rows[:, 1]) / 2
    while start < seconds:
        held = x(start)
        excess = lambda t, h=held: max(x(t) - h - step_up, h - x(t) - step_down)  # noqa: E731
        times.append(_first_root(excess, start, step))
        signs.append(np.sign(x(times[-1]) - held))
        start = times[-1] + refractory
    return np.array(times), np.array(signs)


def pwm_edges(x, starts, carrier):
    """Return the times and directions of a comparator's edges, for a carrier from -1 to 1.

    Its periods begin at ``starts``: a sawtooth's at the bottom, and a triangle's at the top.
    """
    start, period = starts[:-1], np.diff(starts)
    rise = fall = start
    for _ in range(100):
        before, after = (np.clip((1 + x(t)) / 2, 0, 1) for t in (rise, fall))
        if carrier == "sawtooth":
            fall = start + period * after
        else:
            rise, fall = start + period * (1 - before) / 2, start + period * (1 + after) / 2
    times, signs = np.column_stack([rise, fall]).ravel(), np.tile([1, -1], len(start))
    empty = np.diff(times) < 1e-9 * period[0]  # at 0 or 100 % duty
    kept = ~(np.append(empty, False) | np.append(False, empty))
    return times[kept], signs[kept]


def asdm_edges(x, seconds, threshold, bias, offset=0.0, leak=0.0, delay=0.0, delay_fall=None):
    """Return the times and directions of an ASDM's edges. The first one rises."""
    delays = {1: delay, -1: delay if delay_fall is None else delay_fall}
    times, signs, start, v, z = [], [], 0.0, 0.0, -1

    def state(t):
        return v * np.exp(-leak * (t - start)) + x.integral(start, t, leak, offset - bias * z)

    while start < seconds:
        crossing = _first_root(lambda t: -z * state(t) - threshold, start, 2 * threshold / bias)  # noqa: B023
        edge = crossing + delays[-z]
        start, v, z = edge, state(edge), -z
        times.append(edge)
        signs.append(z)
    return np.array(times), np.array(signs)
