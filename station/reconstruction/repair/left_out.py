"""Decides what becomes of each hole, which is a run of intervals whose samples were left out.

- A hole that `recount` fills with a sure, whole count is mended.
- A hole stays out if it is an overload, lies at an end, or has an interval too long to count. So
  does a single interval that looks like a fault but is too noisy to count.
- Any other hole was real signal, and gets its samples back.
"""

import numpy as np

from firmware_interface.model import Ints, Mask
from firmware_interface.model.sampler import Train
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.stretch import Axis, Span
from station.reconstruction.repair import outliers, overload
from station.reconstruction.repair.glitches import Cause, Glitch
from station.reconstruction.repair.recount import recount
from station.reconstruction.repair.splicing import (
    repeated_edges,
    restore,
    runs,
    spans_of,
    surroundings,
)
from station.reconstruction.repair.thresholds import (
    MANY_FAULTS,
    MAX_HOLE,
    SKIPPED_PULSE,
    STALLED_INTERVAL,
)

# Nyquist periods that are left out after a sign or a level is lost. The signal may jump there, and
# that jump would otherwise ring back into the values before it.
_BUFFER_PERIODS = 8
_LONG_INTERVAL = 16  # cells, from which the engine may be unable to hold an interval
_MAX_HOLE_CELLS = MAX_HOLE * float(CELLS_PER_PERIOD)


def decide_on_holes(limit: Limit, channel: int, original: Train) -> tuple[Train, list[Glitch]]:
    """Mend, keep out or restore each of a channel's holes.

    Args:
        limit: The solution without the samples that were left out.
        channel: The channel's index within it.
        original: The channel's events as they came.

    Returns:
        The channel's new events, and a glitch for each hole that is mended or stays out.
    """
    train, axis = limit.stretch.tracks[channel].train, limit.stretch.axis
    assert train
    first, last = _find_holes(limit, channel)
    if not len(first):
        return train, []
    start = axis.positions(train.time[first], train.origin)
    stop = axis.positions(train.time[last], train.origin)
    is_overload = overload.are_overloads(limit, channel, first, last)
    is_at_an_end = (start < outliers.END_CELLS) | (stop > axis.cell_count - outliers.END_CELLS)
    stays_out = is_overload | is_at_an_end | _have_a_long_interval(train, axis, first, last)
    is_countable = (stop - start <= _MAX_HOLE_CELLS) & ~stays_out

    is_mended = np.zeros(len(first), bool)
    is_stray = _are_crowded(train, first, last)  # a guess, for the holes that are not counted
    new_train = train
    has_charges_to_count = train.encoder.intervals_per_sample == 1 and train.encoder.thresholds
    if not has_charges_to_count:
        stays_out |= is_countable
    elif is_countable.any():
        counted = recount(limit, channel, first[is_countable], last[is_countable], original.time)
        is_mended[is_countable] = counted.is_fault & counted.is_sure
        is_stray[is_countable] = counted.interval_counts <= counted.received + 1
        if train.encoder.idle_rate:  # with no bias, one long interval is nothing unusual
            is_one_interval = counted.last - counted.first == 1
            stays_out[is_countable] = counted.is_fault & ~counted.is_sure & is_one_interval
        if is_mended.any():
            new_train = counted.apply_to(train, is_mended[is_countable])

    # Among many faults, a misfit that none explains is likelier to be more of them than signal.
    fault_count = np.count_nonzero(is_mended) + np.count_nonzero(train.guessed)
    if fault_count > MANY_FAULTS * len(train.time):
        stays_out |= ~is_mended

    glitches: list[Glitch] = []
    real_signal: list[Span] = []
    for hole, span in enumerate(spans_of(train, first, last)):
        if is_mended[hole] or stays_out[hole]:
            cause = _cause(is_overload[hole], is_stray[hole])
            glitches.append(Glitch(*span, cause, channel, mended=bool(is_mended[hole])))
        else:
            real_signal.append(span)
    if real_signal:
        new_train = restore(new_train, original, real_signal)
        glitches += repeated_edges(original, channel, real_signal)
    return new_train, glitches


def buffer_after_a_loss(train: Train, axis: Axis) -> Mask:
    """Mark the events that close the first samples after the sign or the level was lost."""
    periods_since = (train.time - train.ambiguous) * axis.rate / float(CELLS_PER_PERIOD)
    return np.append(False, (periods_since[1:] > 0) & (periods_since[:-1] < _BUFFER_PERIODS))


def _find_holes(limit: Limit, channel: int) -> tuple[Ints, Ints]:
    """Return the indices of the events that open each hole, and of those that close it.

    Besides the intervals that were left out, those with a missing edge, a stall or a skipped pulse
    are holes. A gap that the board has reported is not.
    """
    track, axis = limit.stretch.tracks[channel], limit.stretch.axis
    train = track.train
    assert train
    idle_rate = train.encoder.idle_rate
    in_a_hole = train.doubted | train.repeats  # for the interval that each event closes
    if idle_rate and track.longest_step > _LONG_INTERVAL:
        stall_seconds = max(STALLED_INTERVAL / idle_rate, _LONG_INTERVAL / axis.rate)
        in_a_hole[1:] |= np.diff(train.time) > stall_seconds
    if idle_rate and train.encoder.clocked:
        in_a_hole[1:] |= np.diff(train.time) * idle_rate > SKIPPED_PULSE
    if not (train.encoder.intervals_per_sample and in_a_hole.any()):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    in_a_hole &= ~train.broken & ~buffer_after_a_loss(train, axis)
    in_a_hole[:1] = False  # the first event closes no interval
    first, last = runs(in_a_hole)
    return first - 1, last


def _have_a_long_interval(train: Train, axis: Axis, first: Ints, last: Ints) -> Mask:
    """Tell for each hole whether one of its intervals alone is too long to count."""
    is_long = np.diff(train.time) * axis.rate > _MAX_HOLE_CELLS
    long_before_event = np.append(0, np.cumsum(is_long))
    return np.asarray(long_before_event[last] > long_before_event[first])


def _are_crowded(train: Train, first: Ints, last: Ints) -> Mask:
    """Tell for each hole whether its events come faster than those beside it."""
    seconds, count = train.time[last] - train.time[first], last - first
    seconds_beside, count_beside = surroundings(train, first, last)
    return np.asarray(seconds * count_beside < seconds_beside * count)


def _cause(is_overload: bool, is_stray: bool) -> Cause:
    if is_overload:
        return "overload"
    return "stray" if is_stray else "missed"
