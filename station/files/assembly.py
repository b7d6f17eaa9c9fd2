"""Putting a file's channels together as a profile expects them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from firmware_interface.model import Events, Profile, Waveform, format_si
from firmware_interface.model.edges import merged, one_edge
from firmware_interface.support.errors import InputError

_ABSURD = 100  # times the expected event rate; the nearest wrong unit is a factor of 1,000
_JUDGED = 100_000  # events


def signed(up: Events, down: Events) -> Events:
    """One channel from the pulses of two pins."""
    both = merged([up, down])
    return replace(
        both, polarity=np.where(both.channel_numbers, -1, 1).astype(np.int8), channel=None
    )


def by_edge(events: Events, edge: str | None, profile: Profile | None) -> Events:
    """Count each pulse by ``edge``, if the encoder allows it."""
    if edge is None:
        return events
    if profile and any(not encoder.rising_only for encoder in profile.channels):
        raise InputError("This encoder's events of both polarities count. Leave out --edge.")
    return one_edge(events, edge)


def part_of(profile: Profile, numbers: list[int]) -> Profile:
    """The profile of some of its channels."""
    return profile.of_channel(numbers[0]) if len(numbers) == 1 else profile.of_channels(numbers)


def side_by_side(traces: Sequence[Waveform]) -> Waveform:
    """Several traces as one waveform."""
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
    """Refuse events that come absurdly faster or slower than the profile's circuit fires.

    ``unit`` is the one that the user gave, if any.
    """
    intervals = np.diff(events.ticks[:_JUDGED]) * events.tick
    intervals = intervals[intervals > 0]
    if len(intervals) < 2:
        return
    # Bursts and pauses are no fault, so each side is judged by the intervals most in its favour.
    short, usual, long = np.quantile(intervals, [0.25, 0.5, 0.9])
    idle = sum(encoder.idle_rate or 0 for encoder in profile.channels)
    nyquist = 2 * (profile.bandwidth or 0)
    too_fast = idle > 0 and 1 / long > _ABSURD * max(idle, nyquist)
    if too_fast or 1 / short < (idle if idle > 0 else nyquist) / _ABSURD:
        expected = "fires at about" if idle > 0 else "needs at least"
        remedy = (
            f"Check that the times are in {unit}"
            if unit
            else "Give the unit of the times with --unit (s, ms, us, ns)"
        )
        raise InputError(
            f"The events come at about {format_si(1 / usual, 'Hz', 3)}, but the profile's encoder "
            f"{expected} {format_si(idle if idle > 0 else nyquist, 'Hz', 3)}. {remedy}, "
            "or check the profile and --channel."
        )
