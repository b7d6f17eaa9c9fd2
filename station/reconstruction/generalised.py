"""The paper's general case: any kernel on each interval."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Ints, Samples, as_seconds, require_positive
from firmware_interface.model.samples import interpolating, interpolating_nodes
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from station.reconstruction import options
from station.reconstruction.kernel_calls import Kernel, kernel_values
from station.reconstruction.methods import Relaxation, Settings
from station.reconstruction.result import CompletedRecord, Reconstruction

MAX_PERIODS = 36  # the longest interval, in Nyquist periods, if there is a kernel
_GAUSS, _MOST_PANELS = 24, 256  # a kernel is integrated on panels of so many nodes
_SETTLED = 1e-9  # of a kernel's RMS: the last terms of a series that has died out
_CHUNK = 1 << 15  # values of the kernel at a time, which stay in the processor's cache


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
    initial: options.Initial | None = None,
    seed: int = 0,
    bounds: bool = False,
    quiet: bool = False,
    progress: Progress = quietly,
) -> Reconstruction:
    """The bandlimited signal ``x`` with ``values[k] = ∫ f_k(t) x(t) dt`` on each interval.

    Args:
        start: Each interval's first time, in seconds.
        stop: Its last. Intervals may overlap, but not for ``pocs``. None may lie inside another.
        values: One for each interval.
        bandwidth: The highest frequency, in Hz.
        kernel: ``kernel(t, k)`` is the paper's ``f_k`` at an array of times within interval ``k``.
            It is 1 if left out. A formula of NumPy's functions is called for many intervals at
            once, which is several times quicker.
        rate: Output samples a second; four times the bandwidth if left out.
        method: As for `reconstruct`, like all that follow.
        iterations: How many steps an iterative method makes.
        relaxation: A number in (0, 2), or one for each iteration.
        tolerance: The relative residual at which to stop.
        initial: The first estimate.
        seed: For ``random-kaczmarz``.
        bounds: Add ``γ(S)``, ``‖S‖`` and the best relaxation to the diagnosis of a short record.
        quiet: Keep the warnings in the diagnosis, and do not issue them.
        progress: Told how far the work is. It may raise `Cancelled`.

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
    band = require_positive("bandwidth", bandwidth)
    low, high, value = _checked(start, stop, values)
    order = np.argsort(low, kind="stable")
    low, high, value = low[order], high[order], value[order]
    if len(inside := np.flatnonzero(np.diff(high) <= 0)):
        raise InputError(
            f"Interval {order[inside[0] + 1]} lies inside interval {order[inside[0]]}. "
            "Remove one, or widen it with a kernel that is zero on the added part."
        )
    shared = np.flatnonzero(high[:-1] - low[1:] > 1e-9 * (high - low)[1:])
    if method == "pocs" and len(shared):
        raise InputError(
            f"Intervals {order[shared[0]]} and {order[shared[0] + 1]} overlap, and pocs needs "
            "orthogonal kernels. Use auto or pinv."
        )
    shape, energy = _weights(kernel, low, high, order, band) if kernel else (None, None)
    first = Fraction(low[0])
    samples = Samples(low - low[0], high - low[0], value, origin=first, shape=shape, energy=energy)
    task = replace(options.task_for(np.eye(1), band, rate, settings, initial), bounds=bounds)
    record = CompletedRecord(task, [samples], first, Fraction(high[-1]))
    return record.result(quiet, progress)


def _checked(start: ArrayLike, stop: ArrayLike, values: ArrayLike) -> list[Floats]:
    try:
        # Together, so that dates count from one midnight.
        ends = as_seconds(np.append(start, stop))
        count = np.size(start)
        arrays = ends[:count].reshape(np.shape(start)), ends[count:].reshape(np.shape(stop)), values
        low, high, value = columns = [np.asarray(each, np.float64) for each in arrays]
    except (TypeError, ValueError) as error:
        raise InputError(f"The samples are not numbers: {error}. Give three arrays.") from error
    if not (low.ndim == 1 and low.shape == high.shape == value.shape and len(low)):
        raise InputError(
            f"start, stop and values have the shapes {low.shape}, {high.shape} and {value.shape}. "
            "Give one of each for every interval."
        )
    if len(wrong := np.flatnonzero(~(np.isfinite(columns).all(axis=0) & (high > low)))):
        k = wrong[0]
        raise InputError(
            f"Interval {k} runs from {low[k]} to {high[k]} s, with the value {value[k]}. Give "
            "finite numbers and a later stop; for values at points, use interpolate."
        )
    return columns


def _weights(
    kernel: Kernel, low: Floats, high: Floats, numbers: Ints, band: float
) -> tuple[Floats, Floats]:
    """Return each kernel's integrals against the signal's polynomials, and its energy."""
    length = high - low
    periods = float(length.max()) * 2 * band
    if periods > MAX_PERIODS:
        raise InputError(
            f"An interval lasts {periods:.3g} Nyquist periods, and one with a kernel may last "
            f"{MAX_PERIODS}. Check the bandwidth and the unit of the times."
        )
    nodes = interpolating_nodes(periods)
    shape, energy = np.empty((len(low), nodes)), np.empty(len(low))
    pending, panels = np.arange(len(low)), 1
    while len(pending) and panels <= _MOST_PANELS:
        rule, rough = _Rule(nodes, panels), []
        for rows in np.array_split(pending, math.ceil(len(pending) * len(rule.places) / _CHUNK)):
            times = low[rows, None] + length[rows, None] * rule.places
            values = kernel_values(kernel, times, numbers[rows])
            mean_square = values**2 @ rule.weights
            if not (sound := np.isfinite(mean_square) & (mean_square > 0)).all():
                k = numbers[rows[np.argmin(sound)]]
                raise InputError(
                    f"The kernel is zero or not finite on interval {k}. Mend it there."
                )
            shape[rows] = values @ rule.against_polynomials * length[rows, None]
            energy[rows] = mean_square * length[rows]
            rough.append(rows[rule.remainder(values) >= _SETTLED * np.sqrt(mean_square)])
        pending, panels = np.concatenate(rough), 4 * panels
    return shape, energy


class _Rule:
    """Gauss's rule on equal panels from 0 to 1, for a signal that is a polynomial on ``nodes``."""

    def __init__(self, nodes: int, panels: int) -> None:
        count = max(_GAUSS, nodes + 8 if panels == 1 else 0)
        places, weights = leggauss(count)
        self.places = ((np.arange(panels)[:, None] + (places + 1) / 2) / panels).ravel()
        self.weights = np.tile(weights, panels) / (2 * panels)
        self.against_polynomials = self.weights[:, None] * interpolating(nodes, self.places)
        self._last_terms = legvander(places, count - 1)[:, -2:] * weights[:, None]

    def remainder(self, values: Floats) -> Floats:
        """Return, for each row, the mean size of the last two terms of its panels' series."""
        terms = values.reshape(-1, len(self._last_terms)) @ self._last_terms
        return np.asarray(np.abs(terms).reshape(len(values), -1).mean(axis=1))
