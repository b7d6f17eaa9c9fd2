"""Finds and mends the faults in one stretch.

Take an integrate-and-fire circuit, which fires each time that its integrator has taken in one
charge ``q``. Each interval gives the sample ``∫ (x + bias) dt = q``. If the board misses an event,
two intervals look like one. Their integral is ``2 q``, but the sample says ``q``. It is mended so:

1. **Solve.** With more samples than Nyquist periods, no signal within the band fits a sample that
   is wrong by ``q``. The residual has a peak there. (Before this, `bounce` has removed events that
   are plainly doubled.)
2. **Leave out.** The peak is spread over several samples. `outliers` finds the few without which it
   is gone. They are left out, like those in `overload`, and the stretch is solved again. This is
   repeated, since a large fault hides the small ones next to it.
3. **Recount.** The other samples now give the signal ``u`` across the hole. `recount` works out
   ``n = ∫ (u + bias) dt / q`` over the hole. If ``n`` is a whole number to within the noise, here
   2, and differs from the number of intervals that came, it was a fault. Events are then put in
   where ``u`` would have fired them. A stray event is removed in the same way. A real pulse fails
   this test, since its area is almost never a whole number of charges.
4. **Decide.** `left_out` keeps such a count. A hole that is too long or too noisy to count stays
   out, and is not valid. Any other was a real pulse or step, and gets its samples back.
5. **Check.** The stretch is solved with the new events. A repair after which the residual nearby is
   not back at the noise is undone.

Steps 2 to 5 are one *pass*. A misfit that stays raises the error bar, in `engine.unexplained`.
"""

from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE, Limit, Solver
from station.reconstruction.engine.stretch import Stretch
from station.reconstruction.repair import outliers, overload
from station.reconstruction.repair.bounce import remove_bounce
from station.reconstruction.repair.glitches import Glitch, merge_overlapping
from station.reconstruction.repair.left_out import buffer_after_a_loss, decide_on_holes
from station.reconstruction.repair.splicing import repeated_edges, restore
from station.reconstruction.repair.thresholds import OUTLIER_SIGMAS, WINDOW

_MAX_PASSES = 3  # more than one, since each mended fault lets its neighbours be seen better
_MAX_ROUNDS = 8  # of leaving out, in one pass
_NOISY = 2.0  # times the least noise, from which a hole's count may be unsure with no prior
_CHECKED_BESIDE = 2  # samples to each side of a repair that must be back at the noise too


def mend(received: Stretch, solve: Solver) -> tuple[Limit, list[Glitch]]:
    """Mend a stretch's samples. Return their limit, and the glitches that were found.

    A glitch's channel is its index among the stretch's tracks.
    """
    received = _with_buffers_left_out(received)
    stretch, glitches = remove_bounce(received)
    limit = solve(stretch)
    settled: list[Glitch] = []  # the repairs of earlier passes, which are not undone any more
    for number in range(1, _MAX_PASSES + 1):
        previous = limit
        limit, glitches = _make_one_pass(previous, received, glitches, solve)
        repairs = [glitch for glitch in glitches if glitch.mended]
        if limit is previous or not repairs or number == _MAX_PASSES:
            break
        # The next pass starts from the mended events, and decides anew on the holes that are left.
        received = limit.stretch
        settled += repairs
        glitches = []
    return limit, merge_overlapping(settled + glitches)


def _with_buffers_left_out(stretch: Stretch) -> Stretch:
    """Leave out each channel's first samples after its sign or its level was lost."""
    for channel, track in enumerate(stretch.tracks):
        if track.train and np.isfinite(track.train.ambiguous):
            doubted = buffer_after_a_loss(track.train, stretch.axis)
            stretch = stretch.with_train(channel, replace(track.train, doubted=doubted))
    return stretch


def _make_one_pass(
    start: Limit, received: Stretch, glitches: list[Glitch], solve: Solver
) -> tuple[Limit, list[Glitch]]:
    """Leave out, recount, decide and check. Return the new limit, and all glitches.

    Args:
        start: The limit so far. The very same object is returned if nothing is changed.
        received: The events to go back to where a repair fails.
        glitches: The changes from ``received`` to the events of ``start``. They are checked too.
        solve: The stretch's solver.
    """
    limit = _leave_out_wrong_samples(start, solve)
    if limit.zones.dense_cells and _has_noisy_holes(limit):
        limit = solve.with_a_prior_throughout(limit)

    stretch = limit.stretch
    for channel, track in enumerate(stretch.tracks):
        received_train = received.tracks[channel].train
        if track.train and received_train:
            train, in_holes = decide_on_holes(limit, channel, received_train)
            if train is not track.train:
                stretch = stretch.with_train(channel, train)
            glitches = glitches + in_holes
    if stretch is not limit.stretch:
        limit = start if _have_the_same_samples(stretch, start.stretch) else solve(stretch)

    glitches = merge_overlapping(glitches)
    failed = _failed_repairs(limit, [glitch for glitch in glitches if glitch.mended])
    if not failed:
        return limit, glitches
    stretch, still_missing = _undo(stretch, received, failed)
    undone = set(failed)
    return solve(stretch), [glitch for glitch in glitches + still_missing if glitch not in undone]


def _leave_out_wrong_samples(limit: Limit, solve: Solver) -> Limit:
    """Leave out outliers and overloads and solve again, until no more of them are found."""
    searched_in_vain = np.zeros(limit.stretch.cell_count + 1, bool)  # for each cell
    for _ in range(_MAX_ROUNDS):
        stretch = limit.stretch
        marks = outliers.find_wrong_samples(limit, searched_in_vain)
        for channel, (track, is_wrong) in enumerate(zip(stretch.tracks, marks, strict=True)):
            is_wrong[overload.samples_beyond_range(limit, channel)] = True
            if track.train and is_wrong.any():
                doubted = track.train.doubted.copy()
                doubted[track.closing_events[is_wrong]] = True
                stretch = stretch.with_train(channel, replace(track.train, doubted=doubted))
        if stretch is limit.stretch:
            break
        _allow_a_new_search(searched_in_vain, limit, marks)
        limit = solve(stretch)
    return limit


def _allow_a_new_search(searched_in_vain: Mask, limit: Limit, marks: list[Mask]) -> None:
    """Unmark the cells near the samples that are left out, since a peak there will change."""
    for rows, is_wrong in zip(limit.rows, marks, strict=True):
        cells = rows.samples.stop[is_wrong].astype(np.int64)
        nearby = np.add.outer(cells, np.arange(-WINDOW, WINDOW + 1))
        searched_in_vain[np.clip(nearby, 0, len(searched_in_vain) - 1)] = False


def _has_noisy_holes(limit: Limit) -> bool:
    """Tell whether a noisy channel has holes, which only a prior bridges well enough to count."""
    return any(
        track.train
        and (track.train.doubted | track.train.repeats).any()
        and limit.usual_misfits[channel] > _NOISY**2 * outliers.misfit_floor(limit, channel)
        for channel, track in enumerate(limit.stretch.tracks)
    )


def _have_the_same_samples(first: Stretch, second: Stretch) -> bool:
    return all(
        np.array_equal(a.samples.stop, b.samples.stop)
        and np.array_equal(a.samples.value, b.samples.value)
        for a, b in zip(first.tracks, second.tracks, strict=True)
    )


def _failed_repairs(limit: Limit, repairs: list[Glitch]) -> list[Glitch]:
    """Return the repairs at which the residual is not back at the noise."""
    axis = limit.stretch.axis
    failed = []
    for channel in sorted({glitch.channel for glitch in repairs}):
        misfits = limit.misfits[channel]
        noise = max(limit.usual_misfits[channel], outliers.misfit_floor(limit, channel))
        outlying = np.flatnonzero(~(misfits < OUTLIER_SIGMAS**2 * noise))
        if not len(outlying):
            continue
        on_channel = [glitch for glitch in repairs if glitch.channel == channel]
        seconds = np.array([(glitch.start, glitch.stop) for glitch in on_channel])
        positions = seconds * axis.rate - axis.base
        firsts, lasts = limit.rows[channel].samples.stop.searchsorted(positions).T
        outliers_before = outlying.searchsorted(firsts - _CHECKED_BESIDE)
        outliers_up_to_the_end = outlying.searchsorted(lasts + _CHECKED_BESIDE, "right")
        for index in np.flatnonzero(outliers_up_to_the_end > outliers_before).tolist():
            glitch = on_channel[index]
            # Bounce is found by its intervals, so it stands even where the whole residual is large.
            if glitch.cause == "bounce" and _is_as_nearby(misfits, firsts[index], lasts[index]):
                continue
            failed.append(glitch)
    return failed


def _is_as_nearby(misfits: Floats, first: int, last: int) -> bool:
    """Tell whether the samples from ``first`` to ``last`` fit about as well as those around."""
    nearby = np.median(misfits[max(first - WINDOW, 0) : last + WINDOW])
    worst = misfits[max(first - _CHECKED_BESIDE, 0) : last + _CHECKED_BESIDE + 1].max()
    return bool(worst < OUTLIER_SIGMAS**2 * nearby / MEDIAN_OF_A_SQUARE)


def _undo(
    stretch: Stretch, received: Stretch, repairs: list[Glitch]
) -> tuple[Stretch, list[Glitch]]:
    """Put the received events back at some repairs.

    Returns:
        The stretch, and a glitch for each place where two equal edges still show a missed one.
    """
    still_missing = []
    for channel in {glitch.channel for glitch in repairs}:
        changed, received_train = stretch.tracks[channel].train, received.tracks[channel].train
        assert changed and received_train
        spans = [(glitch.start, glitch.stop) for glitch in repairs if glitch.channel == channel]
        stretch = stretch.with_train(channel, restore(changed, received_train, spans))
        still_missing += repeated_edges(received_train, channel, spans)
    return stretch, still_missing
