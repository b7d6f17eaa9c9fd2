"""The caller's options, checked and turned into a `Task`."""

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
from firmware_interface.support.errors import InputError
from station.reconstruction.methods import Relaxation, Settings
from station.reconstruction.model_options import (
    VALUES_AN_EVENT,
    allows_any_model,
    checked_model,
    usual_rate,
)
from station.reconstruction.task import BANDLIMITED, SMOOTH, Task

CONTEXT = 120  # Nyquist periods of events that a span needs to each side, with ``short_delay``
MAX_VALUES = 250_000_000  # of an output that is held in memory, and of its Nyquist periods

# A first estimate: a waveform, or a function of seconds.
Initial = WaveformLike | Callable[[Floats], ArrayLike]

_LARGE, _SPARSEST = 2_000_000, 1000  # Nyquist periods: in all, and for each event
_NEXT_TO_ZERO = 0.02  # of a band's top. A lower edge under that cannot keep a constant out.
_SPLINE_CONTEXT = 40  # samples after which a spline has forgotten its ends


def output_rate(bandwidth: float, rate: float | None) -> float:
    """``rate``, or else twice the Nyquist rate."""
    usual = 4 * require_positive("bandwidth", bandwidth)
    return usual if rate is None else require_positive("rate", rate)


def task_for(
    mixing: Floats, bandwidth: float, rate: float | None, method: Settings, initial: Initial | None
) -> Task:
    """Return the task for channels that carry ``mixing`` times the sources."""
    band, estimate = require_positive("bandwidth", bandwidth), None
    if initial is not None:
        estimate = _signal(initial, mixing.shape[1])
    return Task(mixing, band, output_rate(band, rate), method, initial=estimate)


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
    **fields: Any,
) -> Task:
    """Return the task for a board, from the options of `reconstruct`.

    ``event_rate`` is that of the record for each source, if it is known. The options that are not
    named here are ``fields`` of the task.
    """
    settings = Settings(method, iterations, relaxation, tolerance, seed)
    profile = require_profile(profile)
    model, band = checked_model(model, band, bandwidth)
    if band and band[0] < _NEXT_TO_ZERO * band[1]:
        model, bandwidth, band = BANDLIMITED, band[1], None
    if model != BANDLIMITED and not allows_any_model(method=method, initial=initial, **fields):
        raise InputError(
            f"The {model} model has no other method than auto, no first estimate and no bounds. "
            "Leave those out, or give a bandwidth for the bandlimited model."
        )
    assert not isinstance(bandwidth, str)
    if band:
        width, rate = band[1] - band[0], output_rate(band[1], rate)
    elif model == SMOOTH:
        if bandwidth is not None:
            profile = replace(profile, bandwidth=profile.require_bandwidth(bandwidth))
        rate = None if rate is None else require_positive("rate", rate)
        width = usual_rate(profile, event_rate, rate) / 2
        rate = rate or VALUES_AN_EVENT * 2 * width
    else:
        width = profile.require_bandwidth(bandwidth)
    task = task_for(profile.mixing_matrix, width, rate, settings, initial)
    points = any(encoder.span == 0 or encoder.senses_change for encoder in profile.channels)
    return replace(task, points=points, profile=profile, model=model, band=band, **fields)


def require_two_events(events: Events) -> None:
    """Refuse a record that has no interval."""
    if len(events) < 2:
        raise InputError(
            f"There {'is 1 event' if len(events) else 'are no events'}, too few to reconstruct. "
            "Check the channel, or record for longer."
        )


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
