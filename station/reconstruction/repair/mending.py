"""Mends the samples of one stretch: suspect, leave out, recount, and check the result.

1. Bounce is taken out, and the samples that do not fit the others are left out.
2. Each run that was left out is recounted. A whole count is put in. A run that cannot be counted
   stays out, and is not valid. Any other was real signal, and gets its samples back.
3. A change after which the residual nearby is not back at the noise is undone.
"""

from dataclasses import replace

import numpy as np

from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE, Limit, Solver
from station.reconstruction.engine.stretch import Stretch
from station.reconstruction.repair import outliers, overload
from station.reconstruction.repair.bounce import bounces, may_bounce
from station.reconstruction.repair.glitches import Glitch, each_once
from station.reconstruction.repair.left_out import buffer_after_a_loss, recounted
from station.reconstruction.repair.splicing import repeated_edges, restored, runs, seconds_of
from station.reconstruction.repair.thresholds import (
    OUTLIER,
    WINDOW,
)

_PASSES = 3  # of all three steps, since each mended fault lets its neighbours be seen better
_NOISY = 2.0  # times the least noise, from which a hole's count may be unsure with no prior
_ROUNDS = 8  # of leaving out, since a large fault hides the small ones next to it


def mended(given: Stretch, solve: Solver) -> tuple[Limit, list[Glitch]]:
    """Return the limit of the mended samples, and the glitches. Channels count in the stretch."""
    for channel, track in enumerate(given.tracks):
        if track.train and np.isfinite(track.train.ambiguous):
            buffered = replace(track.train, doubted=buffer_after_a_loss(track.train, given.axis))
            given = given.with_train(channel, buffered)
    stretch, found = given, list[Glitch]()
    for channel, track in enumerate(given.tracks):
        if track.train and may_bounce(track) and (spurious := bounces(track.train)).any():
            stretch = stretch.with_train(channel, track.train[~spurious])
            ends = seconds_of(track.train, *runs(spurious))
            found += [Glitch(start, stop, "bounce", channel, mended=True) for start, stop in ends]
    limit, done = solve(stretch), list[Glitch]()
    for remaining in reversed(range(_PASSES)):
        before = limit
        limit, found = _mended_once(before, given, found, solve)
        news = [glitch for glitch in found if glitch.mended]
        if limit is before or not (news and remaining):
            break
        given, done, found = limit.stretch, done + news, []
    return limit, each_once(done + found)


def _mended_once(
    limit: Limit, given: Stretch, found: list[Glitch], solve: Solver
) -> tuple[Limit, list[Glitch]]:
    """Make one pass. ``found`` has the changes from ``given`` to the limit's samples."""
    before, limit = limit, _without_wrong_samples(limit, solve)
    if limit.zones.free and _has_noisy_holes(limit):
        limit = solve.with_a_prior_throughout(limit)
    stretch = limit.stretch
    for channel, track in enumerate(stretch.tracks):
        if track.train and (original := given.tracks[channel].train):
            train, glitches = recounted(limit, channel, original)
            stretch = stretch if train is track.train else stretch.with_train(channel, train)
            found = [*found, *glitches]
    if stretch is not limit.stretch:
        is_as_before = _have_the_same_samples(stretch, before.stretch)
        limit = before if is_as_before else solve(stretch)

    found = each_once(found)
    failed = _not_at_noise(limit, [glitch for glitch in found if glitch.mended])
    for channel in {glitch.channel for glitch in failed}:
        changed, original = stretch.tracks[channel].train, given.tracks[channel].train
        assert changed and original
        spans = [(each.start, each.stop) for each in failed if each.channel == channel]
        stretch = stretch.with_train(channel, restored(changed, original, spans))
        found += repeated_edges(original, channel, spans)
    limit = solve(stretch) if failed else limit
    undone = set(failed)
    return limit, [glitch for glitch in found if glitch not in undone] if undone else found


def _has_noisy_holes(limit: Limit) -> bool:
    """Tell whether samples were left out among noise, which only a prior bridges well enough."""
    return any(
        track.train
        and (track.train.doubted | track.train.repeats).any()
        and limit.usual_misfits[channel] > _NOISY**2 * outliers.least_misfit(limit, channel)
        for channel, track in enumerate(limit.stretch.tracks)
    )


def _have_the_same_samples(one: Stretch, other: Stretch) -> bool:
    return all(
        np.array_equal(a.stop, b.stop) and np.array_equal(a.value, b.value)
        for (a, _), (b, _) in zip(one, other, strict=True)
    )


def _without_wrong_samples(limit: Limit, solve: Solver) -> Limit:
    cleared = np.zeros(limit.stretch.span + 1, bool)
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
        near = np.add.outer(changed.astype(np.int64), np.arange(-WINDOW, WINDOW + 1))
        cleared[np.clip(near, 0, len(cleared) - 1)] = False
        limit = solve(stretch)
    return limit


def _not_at_noise(limit: Limit, glitches: list[Glitch]) -> list[Glitch]:
    """Return those of some mended glitches at which the residual is not back at the noise."""
    axis, failed = limit.stretch.axis, []
    for channel in sorted({glitch.channel for glitch in glitches}):
        misfits = limit.misfits[channel]
        noise = max(limit.usual_misfits[channel], outliers.least_misfit(limit, channel))
        outlying = np.flatnonzero(~(misfits < OUTLIER**2 * noise))
        if not len(outlying):
            continue
        of_channel = [glitch for glitch in glitches if glitch.channel == channel]
        ends = np.array([(each.start, each.stop) for each in of_channel]) * axis.rate - axis.base
        firsts, lasts = limit.rows[channel].samples.stop.searchsorted(ends).T
        touched = outlying.searchsorted(firsts - 2) < outlying.searchsorted(lasts + 3)
        for number in np.flatnonzero(touched).tolist():
            glitch, first, last = of_channel[number], firsts[number], lasts[number]
            if glitch.cause == "bounce":  # its evidence is not the residual, which may be rough
                nearby = np.median(misfits[max(first - WINDOW, 0) : last + WINDOW])
                worst = misfits[max(first - 2, 0) : last + 3].max()
                if worst < OUTLIER**2 * nearby / MEDIAN_OF_A_SQUARE:
                    continue
            failed.append(glitch)
    return failed
