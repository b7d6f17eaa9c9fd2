"""Decides what becomes of each run of intervals that was left out.

A run with a whole count is mended. An overload, or a hole too long to count, stays out. Any other
run was real signal, and gets its samples back.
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
from station.reconstruction.repair.splicing import repeated_edges, restored, runs, seconds_of
from station.reconstruction.repair.thresholds import LONGEST_HOLE, MANY_FAULTS, SKIPPED, STALL

_BUFFER = 8  # Nyquist periods left out where a sign or a level is lost, lest its jump ring back
_TOO_LONG = 16  # cells: an interval that the engine may be unable to hold


def recounted(limit: Limit, channel: int, original: Train) -> tuple[Train, list[Glitch]]:
    """Decide on each run of a channel's intervals that gave no sample, with no loss reported."""
    train, axis = limit.stretch.tracks[channel].train, limit.stretch.axis
    assert train
    first, last = _runs_left_out(limit, channel)
    if not len(first):
        return train, []
    start, stop = (axis.positions(train.time[ends], train.origin) for ends in (first, last))
    longest_hole = LONGEST_HOLE * float(CELLS_PER_PERIOD)
    holes = np.append(0, np.cumsum(np.diff(train.time) * axis.rate > longest_hole))
    overloaded = overload.overloaded(limit, channel, first, last)
    at_an_end = (start < outliers.EDGE) | (stop > axis.span - outliers.EDGE)
    stays_out = overloaded | at_an_end | (holes[last] > holes[first])
    short = (stop - start <= longest_hole) & ~stays_out
    whole, stray, better = np.zeros(len(first), bool), _crowded(train, first, last), train
    if train.encoder.span != 1 or not train.encoder.thresholds:  # it has no charge to count
        stays_out |= short
    elif short.any():
        counted = recount(limit, channel, first[short], last[short], original.time)
        whole[short] = counted.is_fault & counted.is_sure
        if train.encoder.idle_rate:  # with no bias, one long interval is nothing unusual
            stays_out[short] = counted.is_fault & ~counted.is_sure & (last - first == 1)[short]
        stray[short] = counted.counts <= counted.came + 1
        better = counted.applied(train, whole[short]) if whole.any() else train

    # Among many faults, a misfit that none explains is likelier to be more of them than signal.
    faults = np.count_nonzero(whole) + np.count_nonzero(train.guessed)
    if faults > MANY_FAULTS * len(train.time):
        stays_out |= ~whole

    ends = seconds_of(train, first, last)
    found, real = list[Glitch](), list[Span]()
    verdicts = (each.tolist() for each in (whole, stays_out, stray, overloaded))
    for (since, until), is_whole, is_out, is_stray, is_overload in zip(
        ends, *verdicts, strict=True
    ):
        if is_whole or is_out:
            cause: Cause = "stray" if is_stray else "missed"
            cause = "overload" if is_overload else cause
            found.append(Glitch(since, until, cause, channel, mended=is_whole))
        else:
            real.append((since, until))
    if real:
        better = restored(better, original, real)
        found += repeated_edges(original, channel, real)
    return better, found


def _runs_left_out(limit: Limit, channel: int) -> tuple[Ints, Ints]:
    """Return the events that open and close each run of intervals with no sample."""
    track, axis = limit.stretch.tracks[channel], limit.stretch.axis
    train = track.train
    assert train
    lacking = train.doubted | train.repeats
    if (idle_rate := train.encoder.idle_rate) and track.longest > _TOO_LONG:
        lacking[1:] |= np.diff(train.time) > max(STALL / idle_rate, _TOO_LONG / axis.rate)
    if idle_rate and train.encoder.clocked:
        lacking[1:] |= np.diff(train.time) * idle_rate > SKIPPED
    if not (train.encoder.span and lacking.any()):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    lacking &= ~train.broken & ~buffer_after_a_loss(train, axis)
    lacking[:1] = False
    first, last = runs(lacking)
    return first - 1, last


def _crowded(train: Train, first: Ints, last: Ints) -> Mask:
    """Tell for each run whether its events come faster than those around it."""
    before, after = np.maximum(first - 2, 0), np.minimum(last + 2, len(train.time) - 1)
    inside, count = train.time[last] - train.time[first], last - first
    around = train.time[after] - train.time[before] - inside
    return np.asarray(inside * (after - before - count) < around * count)


def buffer_after_a_loss(train: Train, axis: Axis) -> Mask:
    """Mark the events that close the first samples after the sign or the level was lost."""
    since = (train.time - train.ambiguous) * axis.rate / float(CELLS_PER_PERIOD)
    return np.append(False, (since[1:] > 0) & (since[:-1] < _BUFFER))
