"""The caller's options, checked and turned into what the engine and the dense solvers take."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import (
    Events,
    Floats,
    Profile,
    Waveform,
    WaveformLike,
    as_waveform,
    format_si,
    require_positive,
    require_profile,
)
from firmware_interface.support.errors import InputError, suggestion
from station.reconstruction import dense
from station.reconstruction.dense.settings import Relaxation
from station.reconstruction.engine.task import PRECISE, SHORT_DELAY, SHORT_ITERATES, Task

METHODS = ("auto", *dense.METHODS)
STREAMING_METHODS = ("auto", "pocs")
CONTEXT = 120  # Nyquist periods of events that a span needs to each side, with ``short_delay``
MAX_VALUES = 250_000_000  # of an output that is held in memory, and of its Nyquist periods

# A first estimate: a waveform, or a function of seconds.
Initial = WaveformLike | Callable[[Floats], ArrayLike]

_LARGE, _SPARSEST = 2_000_000, 1000  # Nyquist periods: in all, and for each event
_SPLINE_CONTEXT = 40  # samples after which a spline has forgotten its ends


def settings_for(
    method: str,
    iterations: int | None,
    relaxation: Relaxation | None,
    tolerance: float | None = None,
    seed: int = 0,
) -> dense.Settings | None:
    """None stands for ``auto``."""
    if method not in METHODS:
        raise InputError(f"The method {method!r} is unknown. {suggestion(str(method), METHODS)}")
    if method != "auto":
        return dense.Settings(method, iterations, relaxation, tolerance, seed)
    if not (iterations is None and relaxation is None and tolerance is None):
        raise InputError(
            "The method auto gives the limit, and takes no iterations, relaxation or tolerance. "
            "Leave them out, or use the method pocs."
        )
    return None


def output_rate(bandwidth: float, rate: float | None) -> float:
    """``rate``, or else twice the Nyquist rate."""
    usual = 4 * require_positive("bandwidth", bandwidth)
    return usual if rate is None else require_positive("rate", rate)


def task_for(
    mixing: Floats,
    bandwidth: float,
    rate: float | None,
    settings: dense.Settings | None,
    initial: Initial | None,
) -> Task:
    """What the engine is to do, for channels that carry ``mixing`` times the sources."""
    iterating = settings is not None and settings.method == "pocs"
    return Task(
        mixing,
        require_positive("bandwidth", bandwidth),
        output_rate(bandwidth, rate),
        relaxations=tuple(settings.relaxations()) if settings and iterating else None,
        initial=None if initial is None else _signal(initial, mixing.shape[1]),
        auto=settings is None,
    )


def task_for_profile(
    profile: Profile,
    bandwidth: float | None,
    rate: float | None,
    settings: dense.Settings | None,
    initial: Initial | None,
    short_delay: bool,
) -> Task:
    """`task_for` a board."""
    band = require_profile(profile).require_bandwidth(bandwidth)
    task = task_for(profile.mixing_matrix, band, rate, settings, initial)
    points = any(encoder.span == 0 for encoder in profile.channels)
    short = SHORT_DELAY if settings is None else SHORT_ITERATES
    return replace(task, layout=short if short_delay else PRECISE, points=points, profile=profile)


def require_plausible(bandwidth: float, count: int, seconds: float, longest: float) -> None:
    """Refuse events that would leave nearly all of a large output undetermined.

    ``longest`` is the longest time between two of them.
    """
    periods = 2 * bandwidth * seconds
    if periods < max(_LARGE, _SPARSEST * count):
        return
    cause = f"The bandwidth of {format_si(bandwidth, 'Hz')} is far too high for them, or their"
    cause += " times are in another unit. Check both."
    if longest > seconds / 2:
        cause = f"Two of them lie {longest:.10g} s apart, so one is probably a stray timestamp or"
        cause += " a counter's wrap. Remove it, or reconstruct each part alone."
    raise InputError(f"{count:,} events span {periods:.2g} Nyquist periods. {cause}")


def as_events(given: Any) -> Events:
    """Events, their times in seconds, or the table of `Events.to_pandas`."""
    columns = set(getattr(given, "columns", ()))
    if "time_s" in columns:
        known = columns & {"polarity", "channel", "gap_before"}
        more = {name: np.asarray(given[name]) for name in known}
        return Events.from_times(given["time_s"], **more)
    if not isinstance(given, Events | Waveform) and np.ndim(given) == 1:
        return Events.from_times(given)
    require_events(given)
    return given  # type: ignore[no-any-return]


def require_events(events: object) -> None:
    if not isinstance(events, Events):
        raise InputError(
            f"The events are a {type(events).__name__}. Give Events, such as "
            "Events.from_times(times) or load(path).events."
        )


def require_room(task: Task, seconds: float) -> None:
    """Refuse an output too large for memory, which mostly means a wrong unit."""
    values = seconds * max(task.rate * task.mixing.shape[1], 2 * task.bandwidth)
    if values > MAX_VALUES:
        raise InputError(
            f"{seconds:.4g} s at this rate and bandwidth make {values:.2g} values, over the limit "
            f"of {MAX_VALUES:,}. Check the units, lower the rate, or use Reconstructor.stream."
        )


def _signal(initial: Initial, sources: int) -> Callable[[Floats], Floats]:
    known = initial if callable(initial) or np.isscalar(initial) else as_waveform(initial)
    if not (callable(known) or (isinstance(known, Waveform) and len(known) > 1)):
        raise InputError(
            "The first estimate is not a signal. Give a Waveform, or a function of seconds."
        )

    def signal(times: Floats) -> Floats:
        raw = _between_samples(known, times) if isinstance(known, Waveform) else known(times)
        values = np.asarray(raw, np.float64)
        values = np.full(len(times), values) if values.ndim == 0 else values
        values = values[:, None] if values.ndim == 1 else values
        if values.shape != (len(times), sources) or not np.isfinite(values).all():
            raise InputError(
                f"The first estimate gave values of shape {values.shape} for {len(times)} times "
                f"and {sources} sources, or ones that are not finite. Give a column a source."
            )
        return values

    return signal


def _between_samples(waveform: Waveform, times: Floats) -> Floats:
    """A waveform at any times. It keeps its first and last value beyond its ends."""
    times = np.clip(times, waveform.time[0], waveform.time[-1])
    first, last = np.searchsorted(waveform.time, [times.min(), times.max()])
    return waveform[max(int(first) - _SPLINE_CONTEXT, 0) : int(last) + _SPLINE_CONTEXT].at(times)
