"""Combines a file's channels into the events or the waveform that a caller asked for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from firmware_interface.model import Events, Profile, Waveform, format_si
from firmware_interface.model.edges import merged, one_edge
from firmware_interface.support.errors import InputError

# The factor by which an event rate may be off the expected one. A wrong unit is off by 1,000.
_MAX_RATE_FACTOR = 100
# The rate is judged on the first events only, so that a long file costs no more.
_JUDGED_EVENTS = 100_000


def signed(up: Events, down: Events) -> Events:
    """Merge two pins' pulses into one channel, with polarity +1 for ``up`` and -1 for ``down``."""
    both = merged([up, down])
    return replace(
        both, polarity=np.where(both.channel_numbers, -1, 1).astype(np.int8), channel=None
    )


def keep_edge(events: Events, edge: str | None, profile: Profile | None) -> Events:
    """Return only the "rising" or "falling" events, or all of them if ``edge`` is None.

    The choice is refused if an encoder of ``profile`` needs both polarities.
    """
    if edge is None:
        return events
    if profile and any(not encoder.rising_only for encoder in profile.channels):
        raise InputError("This encoder uses the events of both polarities. Leave out --edge.")
    return one_edge(events, edge)


def profile_of_channels(profile: Profile, numbers: list[int]) -> Profile:
    """Return a profile that has only the channels ``numbers``, in that order."""
    return profile.of_channel(numbers[0]) if len(numbers) == 1 else profile.of_channels(numbers)


def stack_traces(traces: Sequence[Waveform]) -> Waveform:
    """Return one waveform with a column for each trace. The traces must have the same times."""
    if len(traces) == 1:
        return traces[0]
    if not all(np.array_equal(trace.time, traces[0].time) for trace in traces):
        raise InputError("These channels are not sampled at the same times. Pick one of them.")
    sigmas = [trace.sigma for trace in traces if trace.sigma is not None]
    return Waveform(
        traces[0].time,
        np.column_stack([trace.value for trace in traces]),
        np.column_stack([trace.valid for trace in traces]),
        [name for trace in traces for name in trace.names],
        np.column_stack(sigmas) if len(sigmas) == len(traces) else None,
    )


def require_plausible_rate(events: Events, profile: Profile, unit: str | float | None) -> None:
    """Refuse events that come far faster or slower than the profile's circuit fires.

    The usual cause is a wrong unit of time. ``unit`` is the one that the user gave, if any.
    """
    intervals = np.diff(events.ticks[:_JUDGED_EVENTS]) * events.tick
    intervals = intervals[intervals > 0]
    if len(intervals) < 2:
        return
    idle_rate = sum(encoder.idle_rate or 0 for encoder in profile.channels)
    nyquist_rate = 2 * (profile.bandwidth or 0)
    expected_rate = idle_rate if idle_rate > 0 else nyquist_rate
    # Bursts and pauses are normal, so "too fast" goes by long intervals and "too slow" by short.
    short, median, long = np.quantile(intervals, [0.25, 0.5, 0.9])
    too_fast = idle_rate > 0 and 1 / long > _MAX_RATE_FACTOR * max(idle_rate, nyquist_rate)
    too_slow = 1 / short < expected_rate / _MAX_RATE_FACTOR
    if too_fast or too_slow:
        expectation = "fires at about" if idle_rate > 0 else "needs at least"
        remedy = (
            f"Check that the times are in {unit}"
            if unit
            else "Give the unit of the times with --unit (s, ms, us, ns)"
        )
        raise InputError(
            f"The events come at about {format_si(1 / median, 'Hz', 3)}, but the profile's encoder "
            f"{expectation} {format_si(expected_rate, 'Hz', 3)}. {remedy}, "
            "or check the profile and --channel."
        )
