"""Mends the samples of one stretch: suspect, leave out, recount, and check the result.

1. Bounce is taken out, and the samples that do not fit the others are left out.
2. Each run that was left out is recounted. A whole count is put in. A run that cannot be counted
   stays out, and is not valid. Any other was real signal, and gets its samples back.
3. A change after which the residual nearby is not back at the noise is undone.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from firmware_interface.model import Ints, Mask
from firmware_interface.model.sampler import Train
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE, Limit
from station.reconstruction.engine.stretch import Axis, Stretch
from station.reconstruction.repair import outliers, overload
from station.reconstruction.repair.bounce import bounces, may_bounce
from station.reconstruction.repair.glitches import Cause, Glitch, each_once
from station.reconstruction.repair.recount import recount
from station.reconstruction.repair.thresholds import (
    LONGEST_HOLE,
    MANY_FAULTS,
    OUTLIER,
    STALL,
    WINDOW,
)

Solver = Callable[[Stretch], Limit]

_PASSES = 3  # of all three steps, since each mended fault lets its neighbours be seen better
_ROUNDS = 8  # of leaving out, since a large fault hides the small ones next to it
_BUFFER = 8  # Nyquist periods left out where a sign or a level is lost, lest its jump ring back
_TOO_LONG = 16  # cells: an interval that the engine may be unable to hold


def mended(given: Stretch, solve: Solver) -> tuple[Limit, list[Glitch]]:
    """Return the limit of the mended samples, and the glitches. Channels count in the stretch."""
    for channel, track in enumerate(given.tracks):
        if track.train and np.isfinite(track.train.ambiguous):
            buffered = replace(track.train, doubted=_buffer(track.train, given.axis))
            given = given.with_train(channel, buffered)
    stretch, found = given, list[Glitch]()
    for channel, track in enumerate(given.tracks):
        if track.train and may_bounce(track) and (spurious := bounces(track.train)).any():
            stretch = stretch.with_train(channel, track.train[~spurious])
            found += _glitches(track.train, channel, *_runs(spurious), "bounce", mended=True)
    limit, done = solve(stretch), list[Glitch]()
    for remaining in reversed(range(_PASSES)):
        before, (limit, found) = limit, _mended_once(limit, given, found, solve)
        news = [glitch for glitch in found if glitch.mended]
        if limit is before or not (news and remaining):
            break
        given, done, found = limit.stretch, done + news, []
    return limit, each_once(done + found)


def _mended_once(
    limit: Limit, given: Stretch, found: list[Glitch], solve: Solver
) -> tuple[Limit, list[Glitch]]:
    """Make one pass. ``found`` has the changes from ``given`` to the limit's samples."""
    limit = _without_wrong_samples(limit, solve)
    stretch = limit.stretch
    for channel, track in enumerate(stretch.tracks):
        if track.train and (original := given.tracks[channel].train):
            train, glitches = _recounted(limit, channel, original)
            stretch = stretch if train is track.train else stretch.with_train(channel, train)
            found = [*found, *glitches]
    limit = limit if stretch is limit.stretch else solve(stretch)

    found = each_once(found)
    failed = [glitch for glitch in found if glitch.mended and not _is_at_noise(limit, glitch)]
    for channel in {glitch.channel for glitch in failed}:
        changed, original = stretch.tracks[channel].train, given.tracks[channel].train
        assert changed and original
        spans = [(each.start, each.stop) for each in failed if each.channel == channel]
        stretch = stretch.with_train(channel, _restored(changed, original, spans))
        found += _repeated_edges(original, channel, spans)
    limit = solve(stretch) if failed else limit
    return limit, [glitch for glitch in found if glitch not in failed]


def _buffer(train: Train, axis: Axis) -> Mask:
    """Mark the events that close the first samples after the sign or the level was lost."""
    since = (train.time - train.ambiguous) * axis.rate / float(CELLS_PER_PERIOD)
    return np.append(False, (since[1:] > 0) & (since[:-1] < _BUFFER))


def _without_wrong_samples(limit: Limit, solve: Solver) -> Limit:
    cleared: set[int] = set()
    for _ in range(_ROUNDS):
        stretch, marks = limit.stretch, outliers.wrong_samples(limit, cleared)
        for channel, (track, wrong) in enumerate(zip(stretch.tracks, marks, strict=True)):
            wrong[overload.beyond_range(limit, channel)] = True
            if track.train and wrong.any():
                doubted = track.train.doubted.copy()
                doubted[track.closing[wrong]] = True
                stretch = stretch.with_train(channel, replace(track.train, doubted=doubted))
        if stretch is limit.stretch:
            break
        # A peak near a change may look different now.
        pairs = zip(limit.rows, marks, strict=True)
        changed = np.concatenate([rows.samples.stop[wrong] for rows, wrong in pairs])
        cleared = {peak for peak in cleared if np.abs(changed - peak).min() > WINDOW}
        limit = solve(stretch)
    return limit


def _recounted(limit: Limit, channel: int, original: Train) -> tuple[Train, list[Glitch]]:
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
    stays_out |= ~whole & (
        np.count_nonzero(whole) + np.count_nonzero(train.guessed) > MANY_FAULTS * len(train.time)
    )

    ends = (float(train.origin) + train.time[np.column_stack([first, last])]).tolist()
    found, real = list[Glitch](), list[list[float]]()
    for number, (since, until) in enumerate(ends):
        if whole[number] or stays_out[number]:
            cause: Cause = "stray" if stray[number] else "missed"
            cause = "overload" if overloaded[number] else cause
            found.append(Glitch(since, until, cause, channel, mended=bool(whole[number])))
        else:
            real.append([since, until])
    if real:
        better = _restored(better, original, real)
        found += _repeated_edges(original, channel, real)
    return better, found


def _runs_left_out(limit: Limit, channel: int) -> tuple[Ints, Ints]:
    """Return the events that open and close each run of intervals with no sample."""
    track, axis = limit.stretch.tracks[channel], limit.stretch.axis
    train = track.train
    assert train
    lacking = train.doubted | train.repeats
    if (idle_rate := train.encoder.idle_rate) and track.longest > _TOO_LONG:
        lacking[1:] |= np.diff(train.time) > max(STALL / idle_rate, _TOO_LONG / axis.rate)
    if not (train.encoder.span and lacking.any()):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    lacking &= ~train.broken & ~_buffer(train, axis)
    lacking[:1] = False
    first, last = _runs(lacking)
    return first - 1, last


def _crowded(train: Train, first: Ints, last: Ints) -> Mask:
    """Tell for each run whether its events come faster than those around it."""
    before, after = np.maximum(first - 2, 0), np.minimum(last + 2, len(train.time) - 1)
    inside, count = train.time[last] - train.time[first], last - first
    around = train.time[after] - train.time[before] - inside
    return np.asarray(inside * (after - before - count) < around * count)


def _is_at_noise(limit: Limit, glitch: Glitch) -> bool:
    """Tell whether the residual at a mended glitch is back at the noise."""
    axis, misfits = limit.stretch.axis, limit.misfits[glitch.channel]
    ends = np.array([glitch.start, glitch.stop]) * axis.rate - axis.base
    first, last = limit.rows[glitch.channel].samples.stop.searchsorted(ends).tolist()
    if not len(inside := misfits[max(first - 2, 0) : last + 3]):
        return True  # it lies beyond the stretch
    noise = max(limit.usual_misfits[glitch.channel], outliers.least_misfit(limit, glitch.channel))
    if glitch.cause == "bounce":  # its evidence is not the residual, so that may be rough nearby
        nearby = misfits[max(first - WINDOW, 0) : last + WINDOW]
        noise = max(noise, float(np.median(nearby)) / MEDIAN_OF_A_SQUARE)
    return bool(inside.max() < OUTLIER**2 * noise)


def _restored(changed: Train, original: Train, spans: Sequence[Sequence[float]]) -> Train:
    """Return the changed train with its original events within some spans of seconds."""
    old = original[_within(original, spans)]
    return changed[~_within(changed, spans)].merged(
        replace(old, doubted=np.zeros_like(old.doubted))
    )


def _repeated_edges(train: Train, channel: int, spans: Sequence[Sequence[float]]) -> list[Glitch]:
    """Return the places within some spans where two edges of one sign show that one is missing."""
    later = np.flatnonzero(train.repeats & ~train.broken & _within(train, spans))
    return _glitches(train, channel, later - 1, later, "missed", mended=False)


def _within(train: Train, spans: Sequence[Sequence[float]]) -> Mask:
    """Mark the events in spans of seconds that are in order, with their ends."""
    start, stop = np.transpose(spans)
    time = float(train.origin) + train.time
    return np.asarray(start.searchsorted(time, "right") > stop.searchsorted(time, "left"))


def _glitches(
    train: Train, channel: int, first: Ints, last: Ints, cause: Cause, mended: bool
) -> list[Glitch]:
    ends = float(train.origin) + train.time[np.column_stack([first, last])]
    return [Glitch(start, stop, cause, channel, mended) for start, stop in ends.tolist()]


def _runs(marked: Mask) -> tuple[Ints, Ints]:
    """Return the first and the last index of each run."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2] - 1
