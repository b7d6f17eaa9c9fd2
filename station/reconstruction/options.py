"""The checks on a caller's options and events, and the making of a `Task` from the options.

The docstring of `reconstruct` says what each option means. To add one, put it in the signature of
each entry that takes it, in `_TASK_OPTIONS`, and in `Task`.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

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
from firmware_interface.support.display import counted
from firmware_interface.support.errors import InputError
from station.reconstruction.methods import Relaxation, Settings
from station.reconstruction.model_options import (
    VALUES_PER_EVENT,
    allows_any_model,
    checked_model,
    usual_event_rate,
)
from station.reconstruction.task import BANDLIMITED, SMOOTH, Task

# The Nyquist periods of events that a span needs to each side, with ``short_delay``.
SHORT_CONTEXT_PERIODS = 120
MAX_VALUES = 250_000_000  # of an output that is held in memory, and also of its Nyquist periods

Initial = WaveformLike | Callable[[Floats], ArrayLike]  # a waveform, or a function of seconds
ModelName = Literal["bandlimited", "smooth"]
Edge = Literal["rising", "falling"]

# The arguments of the public entries that `task_for_profile` takes.
_TASK_OPTIONS = {
    *("rate", "bandwidth", "band", "model", "span", "first_edge", "short_delay", "sigma", "bounds"),
    *("method", "iterations", "relaxation", "tolerance", "initial", "seed"),
}

# A record that passes both of these is refused, as a stray timestamp or a wrong unit.
_MAX_UNCHECKED_PERIODS = 2_000_000
_MAX_PERIODS_PER_EVENT = 1000
# Of a band's top. A lower edge under this cannot keep a constant out, so it is taken to be zero.
_MIN_LOWER_EDGE = 0.02
_SPLINE_CONTEXT = 40  # points beyond which a spline's ends have no effect on it


def task_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options for `task_for_profile` out of an entry's ``locals()``.

    Each public entry spells its options out, so that ``help()`` and editors show them. This spares
    it from listing them a second time to pass them on.
    """
    return {name: value for name, value in arguments.items() if name in _TASK_OPTIONS}


def output_rate(bandwidth: float, rate: float | None) -> float:
    """Return ``rate`` once it is checked, or twice the Nyquist rate if it is None."""
    default = 4 * require_positive("bandwidth", bandwidth)
    return default if rate is None else require_positive("rate", rate)


def task_for(
    mixing: Floats, bandwidth: float, rate: float | None, method: Settings, initial: Initial | None
) -> Task:
    """Return the task for channels that carry ``mixing`` times the sources, with no profile."""
    bandwidth = require_positive("bandwidth", bandwidth)
    estimate = None if initial is None else _as_function(initial, mixing.shape[1])
    return Task(mixing, bandwidth, output_rate(bandwidth, rate), method, initial=estimate)


def task_for_profile(
    profile: Profile,
    *,
    bandwidth: float | str | None = None,
    band: tuple[float, float] | None = None,
    model: str | None = None,
    event_rate: float | None = None,
    rate: float | None = None,
    method: str = "auto",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    initial: Initial | None = None,
    **task_fields: Any,
) -> Task:
    """Return the task for a board, from the options of `reconstruct`.

    ``event_rate`` is the record's measured events a second for each source, if that is known. The
    options that are not named here go into the task as they are.
    """
    settings = Settings(method, iterations, relaxation, tolerance, seed)
    profile = require_profile(profile)
    model, band = checked_model(model, band, bandwidth)
    if band and band[0] < _MIN_LOWER_EDGE * band[1]:
        model = BANDLIMITED
        bandwidth = band[1]
        band = None
    if model != BANDLIMITED and not allows_any_model(method=method, initial=initial, **task_fields):
        raise InputError(
            f"The {model} model has no other method than auto, no first estimate and no bounds. "
            "Leave those out, or give a bandwidth for the bandlimited model."
        )
    if isinstance(bandwidth, str):  # only `task_for_record` has the events to resolve "auto"
        raise InputError(
            f"The bandwidth is {bandwidth!r}, and here it must be a number of hertz. Find it "
            "first, as reconstruct(events, profile, bandwidth='auto').diagnosis.bandwidth."
        )
    if band:
        low, high = band
        width = high - low
        rate = output_rate(high, rate)
    elif model == SMOOTH:
        if bandwidth is not None:
            profile = replace(profile, bandwidth=profile.require_bandwidth(bandwidth))
        rate = None if rate is None else require_positive("rate", rate)
        width = usual_event_rate(profile, event_rate, rate) / 2
        rate = rate or VALUES_PER_EVENT * 2 * width
    else:
        width = profile.require_bandwidth(bandwidth)
    task = task_for(profile.mixing_matrix, width, rate, settings, initial)
    has_points = any(
        encoder.intervals_per_sample == 0 or encoder.senses_change for encoder in profile.channels
    )
    return replace(
        task, has_points=has_points, profile=profile, model=model, band=band, **task_fields
    )


def require_two_events(events: Events) -> None:
    """Refuse a record that has no interval."""
    if len(events) < 2:
        raise InputError(
            f"There {'is 1 event' if len(events) else 'are no events'}, too few to reconstruct. "
            "Check the channel, or record for longer."
        )


def require_plausible(
    bandwidth: float, event_count: int, duration: float, longest_interval: float
) -> None:
    """Refuse events that would leave nearly all of a large output undetermined."""
    periods = 2 * bandwidth * duration
    if periods < max(_MAX_UNCHECKED_PERIODS, _MAX_PERIODS_PER_EVENT * event_count):
        return
    if longest_interval > duration / 2:
        cause = (
            f"Two of them lie {longest_interval:.10g} s apart, so one is probably a stray "
            "timestamp or a counter's wrap. Remove it, or reconstruct each part alone."
        )
    else:
        cause = (
            f"The bandwidth of {format_si(bandwidth, 'Hz')} is far too high for them, or their "
            "times are in another unit. Check both."
        )
    raise InputError(f"{event_count:,} events span {periods:,.0f} Nyquist periods. {cause}")


def as_events(events: Any) -> Events:
    """Return `Events` for events, for their times in seconds, or for a table of `to_pandas`."""
    columns = set(getattr(events, "columns", ()))
    if "time_s" in columns:
        names = columns & {"polarity", "channel", "gap_before"}
        other_columns = {name: np.asarray(events[name]) for name in names}
        return Events.from_times(events["time_s"], **other_columns)
    if not isinstance(events, Events | Waveform) and np.ndim(events) == 1:
        return Events.from_times(events)
    require_events(events)
    return events  # type: ignore[no-any-return]


def require_events(events: object) -> None:
    if not isinstance(events, Events):
        raise InputError(
            f"The events are a {type(events).__name__}. Give Events, such as "
            "Events.from_times(times) or load(path).events."
        )


def require_room(task: Task, duration: float) -> None:
    """Refuse an output that is too large for memory. The usual cause is a wrong unit."""
    value_count = duration * max(task.rate * task.source_count, 2 * task.bandwidth)
    if value_count > MAX_VALUES:
        raise InputError(
            f"{format_si(duration, 's', 4)} at this rate and bandwidth make {value_count:,.0f} "
            f"values, over the limit of {MAX_VALUES:,}. Check the units, lower the rate, or use "
            "Reconstructor.stream."
        )


def _as_function(initial: Initial, source_count: int) -> Callable[[Floats], Floats]:
    """Return a first estimate as a function from seconds to a checked column for each source."""
    estimate = initial if callable(initial) or np.isscalar(initial) else as_waveform(initial)
    if not (callable(estimate) or (isinstance(estimate, Waveform) and len(estimate) > 1)):
        raise InputError(
            "The first estimate is not a signal. Give a Waveform, or a function of seconds."
        )

    def values_at(times: Floats) -> Floats:
        raw = _interpolate(estimate, times) if isinstance(estimate, Waveform) else estimate(times)
        values = np.asarray(raw, np.float64)
        if values.ndim == 0:
            values = np.full(len(times), values)
        if values.ndim == 1:
            values = values[:, None]
        if values.shape != (len(times), source_count) or not np.isfinite(values).all():
            raise InputError(
                f"The first estimate gave values of shape {values.shape} for {len(times)} times "
                f"and {counted(source_count, 'source')}, or values that are not finite. Give a row "
                "for each time and a column for each source."
            )
        return values

    return values_at


def _interpolate(waveform: Waveform, times: Floats) -> Floats:
    """Return a waveform's values at any times. Beyond its ends it keeps its first or last value."""
    times = np.clip(times, waveform.time[0], waveform.time[-1])
    first, last = np.searchsorted(waveform.time, [times.min(), times.max()])
    return waveform[max(int(first) - _SPLINE_CONTEXT, 0) : int(last) + _SPLINE_CONTEXT].at(times)
