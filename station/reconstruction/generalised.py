"""Reconstruction from integrals of the signal against any kernels: the paper's general case.

On one interval, a bandlimited signal is close to the polynomial through its values at a few nodes.
So each kernel is integrated against those polynomials once, and its sample becomes a weighted sum
of the signal at the nodes.
"""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Ints, Samples, as_seconds, require_positive
from firmware_interface.model.samples import interpolating_nodes, interpolation_matrix
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from station.reconstruction.kernel_calls import Kernel, kernel_values
from station.reconstruction.methods import Relaxation, Settings
from station.reconstruction.options import Initial, task_for
from station.reconstruction.result import CompletedRecord, Reconstruction

MAX_PERIODS = 36  # the longest interval, in Nyquist periods, if there is a kernel
_GAUSS_POINTS = 24  # on each panel over which a kernel is integrated
_MAX_PANELS = 256  # into which the interval of a kernel that is not smooth is cut
_CONVERGED = 1e-9  # of a kernel's rms: the size of the last terms of a series that has died out
_CHUNK_VALUES = 1 << 15  # of the kernel at a time, which stay in the processor's cache
_MAX_OVERLAP = 1e-9  # of an interval's length: less is only rounding


@long_job
def reconstruct_samples(
    start: ArrayLike,
    stop: ArrayLike,
    values: ArrayLike,
    bandwidth: float,
    kernel: Kernel | None = None,
    *,
    rate: float | None = None,
    method: str = "auto",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    initial: Initial | None = None,
    seed: int = 0,
    bounds: bool = False,
    quiet: bool = False,
    progress: Progress = quietly,
) -> Reconstruction:
    """Reconstruct the bandlimited signal ``x`` from integrals ``values[k] = ∫ f_k(t) x(t) dt``.

    The options that are not listed here are those of `reconstruct`.

    Args:
        start: The time at which each interval begins, in seconds.
        stop: The time at which each ends. No interval may lie inside another. They may overlap,
            except for the method ``pocs``.
        values: The integral over each interval.
        bandwidth: The highest frequency, in Hz.
        kernel: ``kernel(t, k)`` gives the paper's ``f_k`` at an array of times within interval
            ``k``. The default is 1. A formula of NumPy's functions is called for many intervals at
            once, which is several times quicker.

    Returns:
        A `Waveform` from the first start to the last stop, with a ``diagnosis`` and ``sigma``.

    Raises:
        InputError: The arrays do not match, an interval is empty or lies inside another, the
            kernel gives no numbers, or the method needs intervals that do not overlap.

    Example:
        >>> import numpy as np, station
        >>> t = np.arange(301) / 300
        >>> areas = np.diff(-np.cos(40 * t) / 40)
        >>> signal = station.reconstruct_samples(t[:-1], t[1:], areas, bandwidth=50)
        >>> print(f"{signal.at(0.5):.4f} {np.sin(20):.4f}")
        0.9129 0.9129
    """
    settings = Settings(method, iterations, relaxation, tolerance, seed)
    bandwidth = require_positive("bandwidth", bandwidth)
    starts, stops, integrals = _checked_intervals(start, stop, values)
    order = np.argsort(starts, kind="stable")
    starts, stops, integrals = starts[order], stops[order], integrals[order]
    inside = np.flatnonzero(np.diff(stops) <= 0)
    if len(inside):
        raise InputError(
            f"Interval {order[inside[0] + 1]} lies inside interval {order[inside[0]]}. "
            "Remove one, or widen it with a kernel that is zero on the added part."
        )
    overlapping = np.flatnonzero(stops[:-1] - starts[1:] > _MAX_OVERLAP * (stops - starts)[1:])
    if method == "pocs" and len(overlapping):
        raise InputError(
            f"Intervals {order[overlapping[0]]} and {order[overlapping[0] + 1]} overlap, and pocs "
            "needs orthogonal kernels. Use auto or pinv."
        )
    shape = energy = None  # which stands for a flat kernel
    if kernel:
        shape, energy = _integrate_kernels(kernel, starts, stops, order, bandwidth)
    origin = Fraction(starts[0])
    samples = Samples(
        starts - starts[0], stops - starts[0], integrals, origin=origin, shape=shape, energy=energy
    )
    task = replace(task_for(np.eye(1), bandwidth, rate, settings, initial), bounds=bounds)
    record = CompletedRecord(task, [samples], origin, Fraction(stops[-1]))
    return record.result(quiet, progress)


def _checked_intervals(
    start: ArrayLike, stop: ArrayLike, values: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """Return the starts and the stops in seconds, and the values, as arrays of one length."""
    try:
        # Both ends are converted together, so that dates count from one midnight.
        ends = np.asarray(as_seconds(np.append(start, stop)), np.float64)
        starts = ends[: np.size(start)].reshape(np.shape(start))
        stops = ends[np.size(start) :].reshape(np.shape(stop))
        integrals = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The samples are not numbers: {error}. Give three arrays.") from error
    if not (starts.ndim == 1 and starts.shape == stops.shape == integrals.shape and len(starts)):
        raise InputError(
            f"start, stop and values have the shapes {starts.shape}, {stops.shape} and "
            f"{integrals.shape}. Give one of each for every interval."
        )
    is_sound = np.isfinite([starts, stops, integrals]).all(axis=0) & (stops > starts)
    if not is_sound.all():
        k = np.argmin(is_sound)
        raise InputError(
            f"Interval {k} runs from {starts[k]} to {stops[k]} s, with the value {integrals[k]}. "
            "Give finite numbers and a later stop; for values at points, use interpolate."
        )
    return starts, stops, integrals


def _integrate_kernels(
    kernel: Kernel, starts: Floats, stops: Floats, numbers: Ints, bandwidth: float
) -> tuple[Floats, Floats]:
    """Return each kernel's weights on the signal's nodes, and each kernel's energy.

    ``numbers`` has the caller's number for each interval. A kernel that one panel does not resolve
    is integrated again on four times as many, and so on.
    """
    lengths = stops - starts
    periods = float(lengths.max()) * 2 * bandwidth
    if periods > MAX_PERIODS:
        raise InputError(
            f"An interval lasts {periods:,.1f} Nyquist periods, and one with a kernel may last "
            f"{MAX_PERIODS}. Check the bandwidth and the unit of the times."
        )
    node_count = interpolating_nodes(periods)
    weights = np.empty((len(starts), node_count))
    energy = np.empty(len(starts))
    pending = np.arange(len(starts))
    panel_count = 1
    while len(pending) and panel_count <= _MAX_PANELS:
        rule = _GaussRule(node_count, panel_count)
        unresolved = []
        chunk_count = math.ceil(len(pending) * len(rule.places) / _CHUNK_VALUES)
        for rows in np.array_split(pending, chunk_count):
            times = starts[rows, None] + lengths[rows, None] * rule.places
            values = kernel_values(kernel, times, numbers[rows])
            mean_square = values**2 @ rule.weights
            is_sound = np.isfinite(mean_square) & (mean_square > 0)
            if not is_sound.all():
                k = numbers[rows[np.argmin(is_sound)]]
                raise InputError(
                    f"The kernel is zero or not finite on interval {k}. Mend it there."
                )
            weights[rows] = values @ rule.against_polynomials * lengths[rows, None]
            energy[rows] = mean_square * lengths[rows]
            unresolved.append(rows[rule.remainder(values) >= _CONVERGED * np.sqrt(mean_square)])
        pending = np.concatenate(unresolved)
        panel_count *= 4
    return weights, energy


class _GaussRule:
    """Gauss's rule of integration on equal panels from 0 to 1.

    Attributes:
        places: Where the kernel is evaluated.
        weights: The weights that give its integral.
        against_polynomials: A column for each of the signal's nodes, with the weights that give the
            kernel's integral against that node's interpolating polynomial.
    """

    def __init__(self, node_count: int, panel_count: int) -> None:
        count = max(_GAUSS_POINTS, node_count + 8 if panel_count == 1 else 0)
        places, weights = leggauss(count)
        self.places = ((np.arange(panel_count)[:, None] + (places + 1) / 2) / panel_count).ravel()
        self.weights = np.tile(weights, panel_count) / (2 * panel_count)
        self.against_polynomials = self.weights[:, None] * interpolation_matrix(
            node_count, self.places
        )
        self._last_terms = legvander(places, count - 1)[:, -2:] * weights[:, None]

    def remainder(self, values: Floats) -> Floats:
        """Return for each row the mean size of the last two terms of its panels' Legendre series.

        It is small if the panels resolve the kernel.
        """
        terms = values.reshape(-1, len(self._last_terms)) @ self._last_terms
        return np.asarray(np.abs(terms).reshape(len(values), -1).mean(axis=1))
