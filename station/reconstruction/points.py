"""Reconstruction from the signal's values at uneven times."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Ints, Samples, as_seconds, require_positive
from firmware_interface.model.samples import interpolating
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, long_job, quietly
from station.reconstruction import options
from station.reconstruction.methods import Relaxation, Settings
from station.reconstruction.result import CompletedRecord, Reconstruction

# In periods of the highest frequency. Averaging times this close changes the signal by 1e-11.
_SAME_TIME = 1e-6
_MOST_EXACT = 1e-3  # of the usual error
_HIGHEST_ORDER = 4
_NODES = 15  # over one Nyquist period, from which a derivative is taken


@long_job
def interpolate(
    times: ArrayLike,
    values: ArrayLike,
    bandwidth: float,
    *,
    rate: float | None = None,
    method: str = "auto",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    initial: options.Initial | None = None,
    seed: int = 0,
    quiet: bool = False,
    errors: ArrayLike | None = None,
    derivative: ArrayLike = 0,
    progress: Progress = quietly,
) -> Reconstruction:
    """The bandlimited signal through point samples, its constant included.

    With ``auto``, exact points are passed through, and noisy ones are smoothed by as much noise as
    they show.

    Args:
        times: Seconds or dates, in any order. Values at the same time are averaged.
        values: Of shape ``(n,)``, or a column for each signal. One that is not finite is missing.
        bandwidth: The highest frequency, in Hz.
        rate: Output samples a second; four times the bandwidth if left out.
        method: As for `reconstruct`, like all that follow. ``pocs`` is Gröchenig's iteration.
        iterations: How many steps an iterative method makes.
        relaxation: A number in (0, 2), or one for each iteration.
        tolerance: The relative residual at which to stop.
        initial: The first estimate.
        seed: For ``random-kaczmarz``.
        quiet: Keep the warnings in the diagnosis, and do not issue them.
        errors: Each value's standard deviation, or one for all. ``auto`` trusts each accordingly.
        derivative: The order of the derivative that each point samples, from 0 to 4, or one for
            all. With no value among them, the signal's mean is taken to be zero.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        A `Waveform` from the first time to the last, with a ``diagnosis``.

    Raises:
        InputError: The arrays do not match, or a signal has values at fewer than two times.

    Example:
        >>> import station
        >>> import numpy as np
        >>> times = np.random.default_rng(0).uniform(0, 1, 400)
        >>> signal = station.interpolate(times, np.sin(20 * times), bandwidth=20)
        >>> print(f"{signal.at(0.5):.4f} {np.sin(10):.4f}")
        -0.5440 -0.5440
    """
    settings = Settings(method, iterations, relaxation, tolerance, seed)
    seconds, columns = _checked(times, values)
    if method == "pocs" and np.any(derivative):
        raise InputError("pocs needs orthogonal kernels, and derivatives have none. Use auto.")
    if not quiet and (missing := np.count_nonzero(~np.isfinite(columns))):
        warn(f"{missing:,} of the values are missing or not finite, and were left out.")
    orders, spread = _orders(derivative, len(seconds)), _errors(errors, columns.shape)
    present, signals = np.isfinite(columns), columns.shape[1]
    used = seconds[present.any(axis=1)]
    if min(len(np.unique(seconds[own])) for own in present.T) < 2:
        raise InputError("A signal has values at fewer than two times. Give more points.")
    # Each order of each signal is a channel, in units that make their sizes alike.
    first, band = used.min(), require_positive("bandwidth", bandwidth)
    size = (2 * np.pi * band) ** -orders[:, None].astype(np.float64)
    stated = spread * size
    usual = float(np.median(stated[present & (stated > 0)])) if stated[present].any() else 0.0
    variance = np.maximum(stated / usual, _MOST_EXACT) ** 2 if usual else np.ones_like(stated)
    steps = np.diff(np.unique(used))
    spacing = float(np.minimum(steps, 1 / (2 * band)).mean())
    pairs = [(k, order) for k in range(signals) for order in np.unique(orders[present[:, k]])]
    channels = []
    for k, order in pairs:
        own = present[:, k] & (orders == order)
        point = seconds[own] - first, (columns * size)[own, k], variance[own, k] / spacing
        samples = _points(*point, Fraction(first), band)
        channels.append(_derivatives(samples, order, band) if orders.any() else samples)

    # With no value, a signal is pinned at one point, and its mean is taken out afterwards.
    floating = [k for k in range(signals) if (k, 0) not in pairs]
    pin = _points(
        np.array([np.ptp(used) / 2]), np.zeros(1), np.ones(1) / spacing, Fraction(first), band
    )
    channels += [_derivatives(pin, 0, band)] * len(floating)
    mixing = np.eye(signals)[[k for k, _ in pairs] + floating]

    task = options.task_for(mixing, band, rate, settings, initial)
    task = replace(task, points=not orders.any(), noise=usual**2 * spacing)
    record = CompletedRecord(task, channels, Fraction(first), Fraction(used.max()))
    result = record.result(quiet, progress)
    result.columns[:, floating] -= result.columns[:, floating].sum(axis=0) / max(len(result), 1)
    return result


def _orders(derivative: ArrayLike, count: int) -> Ints:
    orders = np.asarray(derivative)
    if orders.shape not in ((), (count,)) or not np.isin(orders, range(_HIGHEST_ORDER + 1)).all():
        raise InputError(
            f"derivative has shape {orders.shape} for {count} points, or another value than 0 to "
            f"{_HIGHEST_ORDER}. Give one whole number, or one for each point."
        )
    return np.broadcast_to(orders, count).astype(np.int64)


def _errors(errors: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    try:
        given = np.asarray(0.0 if errors is None else errors, np.float64)
        spread = np.broadcast_to(given[:, None] if given.ndim == 1 else given, shape)
    except (TypeError, ValueError) as error:
        raise InputError("The errors do not match the values. Give one for each.") from error
    if len(wrong := np.flatnonzero(~((spread >= 0) & (spread < np.inf)).all(axis=1))):
        raise InputError(
            f"The error of point {wrong[0] + 1} is {spread[wrong[0]].min()}. Give zero or more."
        )
    return spread


def _checked(times: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
    try:
        seconds, columns = np.asarray(as_seconds(times), np.float64), np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The points are not numbers: {error}. Give two arrays.") from error
    columns = columns[:, None] if columns.ndim == 1 else columns
    if seconds.ndim != 1 or columns.ndim != 2 or len(columns) != len(seconds) or not columns.size:
        raise InputError(
            f"There are times of shape {seconds.shape} and values of shape {np.shape(values)}. "
            "Give one row of values for each time."
        )
    if not np.isfinite(seconds).all():
        index = np.flatnonzero(~np.isfinite(seconds))[0]
        raise InputError(f"The time of point {index + 1} is {seconds[index]}. Remove it.")
    return seconds, columns


def _points(
    times: Floats, values: Floats, energy: Floats, origin: Fraction, band: float
) -> Samples:
    """In time order, with those at one time averaged."""
    order = np.argsort(times, kind="stable")
    times, values, weight = times[order], values[order], 1 / energy[order]
    which = np.cumsum(np.diff(times, prepend=times[:1]) > _SAME_TIME / band)
    total = np.bincount(which, weight)
    times, means = (np.bincount(which, weight * each) / total for each in (times, values))
    return Samples(times, times, means, origin=origin, points=True, energy=1 / total)


def _derivatives(points: Samples, order: int, band: float) -> Samples:
    """Each point as the derivative of the polynomial through the signal around it."""
    assert points.energy is not None
    reach = 1 / (4 * band)
    weights = interpolating(_NODES, np.array([0.5]), order)[0] / (4 * np.pi * band * reach) ** order
    # The paper's weight 1 / energy needs a kernel of the size of an integral's.
    time = 1 / points.energy
    shape, value = np.outer(time, weights), time * points.value
    start, stop = points.start - reach, points.stop + reach
    return Samples(start, stop, value, origin=points.origin, shape=shape, energy=time)
