"""Reconstruction from the signal's values, or its derivatives, at uneven times.

Each order of derivative of each signal becomes one channel of `Samples`. A mixing matrix says which
signal each channel samples, and from there the route is that of a board's events.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Ints, Mask, Samples, as_seconds, require_positive
from firmware_interface.model.samples import interpolation_matrix
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, long_job, quietly
from station.reconstruction.methods import Relaxation, Settings
from station.reconstruction.options import Initial, task_for
from station.reconstruction.result import CompletedRecord, Reconstruction

# In periods of the highest frequency. Averaging points this close changes the signal by 1e-11.
_SAME_TIME = 1e-6
_MIN_RELATIVE_ERROR = 1e-3  # of the median error: a smaller stated error counts as this
_MAX_ORDER = 4
_DERIVATIVE_NODES = 15  # over one Nyquist period, from which a derivative is taken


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
    initial: Initial | None = None,
    seed: int = 0,
    quiet: bool = False,
    errors: ArrayLike | None = None,
    derivative: ArrayLike = 0,
    progress: Progress = quietly,
) -> Reconstruction:
    """Reconstruct a bandlimited signal from its values at uneven times.

    With the method ``auto``, the result passes through exact points, and smooths noisy ones by as
    much noise as they show. ``pocs`` is Gröchenig's iteration. The options that are not listed
    here are those of `reconstruct`.

    Args:
        times: Seconds or dates, in any order. Values at the same time are averaged.
        values: One for each time, or a column for each of several signals. A value that is not
            finite counts as missing.
        bandwidth: The highest frequency, in Hz.
        errors: Each value's standard deviation, or one for all. ``auto`` weighs the values by them.
        derivative: The order of the derivative that each point samples, from 0 to 4, or one order
            for all. If no point has order 0, the signal's mean is taken to be zero.

    Returns:
        A `Waveform` from the first time to the last, which also has a ``diagnosis`` and ``sigma``.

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
    seconds, columns = _checked_points(times, values)
    if method == "pocs" and np.any(derivative):
        raise InputError("pocs needs orthogonal kernels, and derivatives have none. Use auto.")
    is_present = np.isfinite(columns)
    if not quiet and not is_present.all():
        missing_count = np.count_nonzero(~is_present)
        warn(f"{missing_count:,} of the values are missing or not finite, and were left out.")
    orders = _checked_orders(derivative, len(seconds))
    stated_errors = _checked_errors(errors, columns.shape)
    if min(len(np.unique(seconds[has_value])) for has_value in is_present.T) < 2:
        raise InputError("A signal has values at fewer than two times. Give more points.")
    bandwidth = require_positive("bandwidth", bandwidth)

    used_times = seconds[is_present.any(axis=1)]
    start = used_times.min()
    origin = Fraction(start)
    mean_spacing = float(np.minimum(np.diff(np.unique(used_times)), 1 / (2 * bandwidth)).mean())
    # Scaled so, each derivative of a tone at the band's edge is as large as the tone.
    scale = (2 * np.pi * bandwidth) ** -orders[:, None].astype(np.float64)
    scaled_values = columns * scale
    usual_error, variances = _relative_variances(stated_errors * scale, is_present)
    energies = variances / mean_spacing

    channels = []
    signal_of_channel = []
    valueless_signals = []
    for signal, has_value in enumerate(is_present.T):
        for order in np.unique(orders[has_value]):
            rows = has_value & (orders == order)
            points = _as_samples(
                seconds[rows] - start,
                scaled_values[rows, signal],
                energies[rows, signal],
                origin,
                bandwidth,
            )
            channels.append(_as_derivatives(points, order, bandwidth) if orders.any() else points)
            signal_of_channel.append(signal)
        if 0 not in orders[has_value]:
            valueless_signals.append(signal)
    # Derivatives leave a signal's constant open. It is pinned to zero at one point in the middle,
    # and its mean is taken out afterwards.
    for signal in valueless_signals:
        middle = np.array([np.ptp(used_times) / 2])
        pin = _as_samples(middle, np.zeros(1), np.ones(1) / mean_spacing, origin, bandwidth)
        channels.append(_as_derivatives(pin, 0, bandwidth))
        signal_of_channel.append(signal)

    mixing = np.eye(columns.shape[1])[signal_of_channel]
    task = task_for(mixing, bandwidth, rate, settings, initial)
    task = replace(task, has_points=not orders.any(), stated_noise=usual_error**2 * mean_spacing)
    record = CompletedRecord(task, channels, origin, Fraction(used_times.max()))
    result = record.result(quiet, progress)
    means = result.columns[:, valueless_signals].sum(axis=0) / max(len(result), 1)
    result.columns[:, valueless_signals] -= means
    return result


def _checked_points(times: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
    """Return the times in seconds, and the values with a column for each signal."""
    try:
        seconds = np.asarray(as_seconds(times), np.float64)
        columns = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The points are not numbers: {error}. Give two arrays.") from error
    if columns.ndim == 1:
        columns = columns[:, None]
    if seconds.ndim != 1 or columns.ndim != 2 or len(columns) != len(seconds) or not columns.size:
        raise InputError(
            f"There are times of shape {seconds.shape} and values of shape {np.shape(values)}. "
            "Give one row of values for each time."
        )
    if not np.isfinite(seconds).all():
        index = np.flatnonzero(~np.isfinite(seconds))[0]
        raise InputError(f"The time of point {index + 1} is {seconds[index]}. Remove it.")
    return seconds, columns


def _checked_orders(derivative: ArrayLike, count: int) -> Ints:
    """Return the order of derivative of each of ``count`` points."""
    orders = np.asarray(derivative)
    if orders.shape not in ((), (count,)) or not np.isin(orders, range(_MAX_ORDER + 1)).all():
        raise InputError(
            f"derivative has shape {orders.shape} for {count} points, or a value other than 0 to "
            f"{_MAX_ORDER}. Give one whole number, or one for each point."
        )
    return np.broadcast_to(orders, count).astype(np.int64)


def _checked_errors(errors: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    """Return each value's standard deviation, which is zero if none is given."""
    try:
        stated = np.asarray(0.0 if errors is None else errors, np.float64)
        deviations = np.broadcast_to(stated[:, None] if stated.ndim == 1 else stated, shape)
    except (TypeError, ValueError) as error:
        raise InputError("The errors do not match the values. Give one for each.") from error
    is_sound = ((deviations >= 0) & (deviations < np.inf)).all(axis=1)
    if not is_sound.all():
        index = np.argmin(is_sound)
        raise InputError(
            f"The error of point {index + 1} is {deviations[index].min()}. Give zero or more."
        )
    return deviations


def _relative_variances(errors: Floats, is_present: Mask) -> tuple[float, Floats]:
    """Return the median of the errors above zero, and each value's variance in that unit."""
    if not errors[is_present].any():
        return 0.0, np.ones_like(errors)
    usual_error = float(np.median(errors[is_present & (errors > 0)]))
    return usual_error, np.maximum(errors / usual_error, _MIN_RELATIVE_ERROR) ** 2


def _as_samples(
    times: Floats, values: Floats, energies: Floats, origin: Fraction, bandwidth: float
) -> Samples:
    """Return points as `Samples` in time order. Those at one time become their weighted mean."""
    order = np.argsort(times, kind="stable")
    times, values, weights = times[order], values[order], 1 / energies[order]
    cluster = np.cumsum(np.diff(times, prepend=times[:1]) > _SAME_TIME / bandwidth)
    total_weights = np.bincount(cluster, weights)
    mean_times = np.bincount(cluster, weights * times) / total_weights
    means = np.bincount(cluster, weights * values) / total_weights
    return Samples(
        mean_times, mean_times, means, origin=origin, points=True, energy=1 / total_weights
    )


def _as_derivatives(points: Samples, order: int, bandwidth: float) -> Samples:
    """Return points of a derivative as samples of the signal itself.

    Each is a weighted sum of the signal at some nodes around the point. The weights give the
    derivative of the polynomial through those nodes.
    """
    assert points.energy is not None
    half_width = 1 / (4 * bandwidth)
    weights = interpolation_matrix(_DERIVATIVE_NODES, np.array([0.5]), order)[0]
    weights = weights / (4 * np.pi * bandwidth * half_width) ** order
    # The paper weighs a sample by 1 / energy, which needs a kernel of the size of an integral's.
    durations = 1 / points.energy
    return Samples(
        points.start - half_width,
        points.stop + half_width,
        durations * points.value,
        origin=points.origin,
        shape=np.outer(durations, weights),
        energy=durations,
    )
