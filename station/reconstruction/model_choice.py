"""The signal model for a record: the one that the caller names, or else the one that suits it.

``bandwidth="auto"`` always finds some band, even for a signal that has no band edge. So a few
excerpts of the record are also fitted by the smooth model, with some samples held out. A *miss* is
the error with which a model predicts a sample that it has not seen. The record is taken to be
smooth if the smooth model's misses are clearly smaller than the band's.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from firmware_interface.model import Events, Floats, Mask, Profile, Samples, require_profile
from firmware_interface.model.units import round_to_digits
from station.reconstruction.bandwidth import PAUSE, bandwidth_of, channel_intervals
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.stretch import Stretch, seen_by
from station.reconstruction.model_options import allows_any_model
from station.reconstruction.options import task_for_profile
from station.reconstruction.result import CompletedRecord
from station.reconstruction.task import BANDLIMITED, SMOOTH, Task

_HEAD_EVENTS = 1 << 19  # at a record's start, on which its model is chosen
_MAX_EXCERPTS = 3  # of those events
_EXCERPT_EVENTS = 1024  # for each channel
_MAX_GROUPS = 4  # only the groups of channels that fit the band worst are compared
_HELD_OUT_ONE_IN = 5
_GOOD_ENOUGH = 3e-3  # of the samples' swing: a band that predicts them so well is not questioned

_NEARBY_CELLS = 16  # to each side, over which the share of spare samples is counted
_MIN_SPARE_SHARE = 0.05  # below which a residual says nothing of the miss

# Both are in units of the median miss.
_MISS_OFFSET = 0.3  # is added to each miss, so that a lucky hit does not count for much
_LARGE_MISS = 2.5  # noise seldom passes this
# The smooth model wins if its misses, or their power, are smaller by this factor, with so many
# standard errors to spare.
_MIN_ADVANTAGE = 1.15
_STANDARD_ERRORS = 2.0


class _BandMisses(NamedTuple):
    by_channel: list[Floats]  # for each sample
    relative_rms: float  # over the samples' swing


def task_for_record(
    head: Events,
    blocks: Callable[[], Iterable[Events]],
    profile: Profile,
    *,
    bandwidth: float | str | None = None,
    model: str | None = None,
    **options: Any,
) -> Task:
    """Return the task for a record, from the options of `reconstruct`.

    Unlike `task_for_profile`, this can look at the events, and so resolves ``bandwidth="auto"``.
    ``head`` has the record's first events. ``blocks`` is called only if all events are needed.
    """
    if isinstance(bandwidth, str) and not options.get("band"):
        if model == SMOOTH and bandwidth.lower() == "auto":
            bandwidth = None
        else:
            bandwidth = bandwidth_of(blocks(), profile, bandwidth)
            may_choose = model is None and allows_any_model(**options)
            if may_choose and _is_smooth(head, profile, bandwidth):
                model = SMOOTH
                bandwidth = None
                profile = replace(profile, bandwidth=None)
                options["model_is_guessed"] = True
    event_rate = _event_rate(head, require_profile(profile)) if model == SMOOTH else None
    return task_for_profile(
        profile, bandwidth=bandwidth, model=model, event_rate=event_rate, **options
    )


def _event_rate(events: Events, profile: Profile) -> float | None:
    """Return the events a second for each source to two digits, or None if there is no interval.

    Long pauses do not count. Every event does, even where two make only one independent sample,
    since the smooth model's knots and output follow the events.
    """
    total = 0.0
    for _, intervals in channel_intervals(events[:_HEAD_EVENTS], profile):
        if len(intervals) and intervals.mean() > 0:
            without_pauses = intervals[intervals <= PAUSE * intervals.mean()]
            total += 1 / (without_pauses.mean() or intervals.mean())
    return round_to_digits(total / np.linalg.matrix_rank(profile.mixing_matrix), 2) or None


def _is_smooth(events: Events, profile: Profile, bandwidth: float) -> bool:
    """Tell whether the smooth model predicts held-out samples clearly better than a band does."""
    task = task_for_profile(profile, bandwidth=bandwidth, model=BANDLIMITED)
    event_count = min(len(events), _HEAD_EVENTS)
    size = _EXCERPT_EVENTS * len(profile.channels)
    excerpt_count = min(math.ceil(event_count / size), _MAX_EXCERPTS)
    misses = []
    for first in np.linspace(0, max(event_count - size, 0), excerpt_count).astype(int).tolist():
        excerpt = replace(events[first : first + size], past=None)
        misses.append(_misses_of_both_models(CompletedRecord.of_events(task, excerpt)))
    band_misses, smooth_misses = np.hstack(misses)
    if len(band_misses) < 2 * _HELD_OUT_ONE_IN:
        return False
    # It may be better on the usual sample, or on the few large misses that set the SNR.
    if _mean_surely_exceeds(np.log(band_misses / smooth_misses), math.log(_MIN_ADVANTAGE)):
        return True
    power_saved = (
        np.maximum(band_misses, _LARGE_MISS) ** 2 - np.maximum(smooth_misses, _LARGE_MISS) ** 2
    )
    return _mean_surely_exceeds(power_saved, (_MIN_ADVANTAGE - 1) * np.mean(smooth_misses**2))


def _mean_surely_exceeds(values: Floats, threshold: float) -> bool:
    return bool(values.mean() - _STANDARD_ERRORS * values.std() / len(values) ** 0.5 > threshold)


def _misses_of_both_models(record: CompletedRecord) -> Floats:
    """Return the band's misses of some held-out samples, and in a second row the smooth model's."""
    solution = record.solution
    by_group = [_band_misses(solved.limit) for solved in solution.groups]
    worst_groups = np.argsort([-misses.relative_rms for misses in by_group])[:_MAX_GROUPS]
    pairs = [np.zeros((2, 0))]
    for index in worst_groups.tolist():
        solved, misses = solution.groups[index], by_group[index]
        if misses.relative_rms > _GOOD_ENOUGH:
            ticks = [solution.job.tick_in_cells(channel) for channel in solved.group.channels]
            front_end = record.task.front_end(solved.group)
            pairs += _pair_with_smooth(solved.limit.stretch, ticks, front_end, misses.by_channel)
    return np.hstack(pairs)


def _band_misses(limit: Limit) -> _BandMisses:
    """Estimate by how much the band would miss each sample, had that sample been left out.

    No new solve is needed: a sample's residual is its miss, times the share of the samples nearby
    that are spare.
    """
    stretch = limit.stretch
    all_stops = np.sort(np.concatenate([samples.stop for samples, _ in stretch]))
    needed_nearby = 2 * _NEARBY_CELLS / float(CELLS_PER_PERIOD) * stretch.components
    by_channel = []
    miss_energy = 0.0
    swing_energy = 1e-300
    for (samples, gains), rows in zip(stretch, limit.rows, strict=True):
        first = all_stops.searchsorted(samples.stop - _NEARBY_CELLS)
        last = all_stops.searchsorted(samples.stop + _NEARBY_CELLS)
        spare_share = np.maximum(1 - needed_nearby / np.maximum(last - first, 1), _MIN_SPARE_SHARE)
        fitted = rows.sample(np.ascontiguousarray(seen_by(gains, limit.signal)))
        misses = (rows.value - fitted) / spare_share
        by_channel.append(misses)
        if len(samples):
            miss_energy += float(np.sum((misses / samples.unit) ** 2))
            swing_energy += float(np.var(samples.value / samples.unit)) * len(samples)
    return _BandMisses(by_channel, math.sqrt(miss_energy / swing_energy))


def _pair_with_smooth(
    stretch: Stretch, ticks: list[float], front_end: FrontEnd, band_misses: list[Floats]
) -> list[Floats]:
    """Fit the smooth model with some samples held out, and return both models' misses of those.

    Each channel gives an array with the band's row and the smooth model's, in units of their
    median.
    """
    from station.reconstruction.models.smooth import SmoothModel  # it needs SciPy

    model = SmoothModel(stretch, ticks, front_end)
    held_out = [_mark_held_out(track.all_samples) for track in stretch.tracks]
    fit = model.fit([model.usable(channel) & ~held for channel, held in enumerate(held_out)])
    pairs = []
    for channel, (misses, check) in enumerate(zip(band_misses, fit.checks, strict=True)):
        inside = stretch.tracks[channel].inside
        judged = (held_out[channel] & model.usable(channel))[inside]
        pair = np.abs([misses[judged], check.miss[inside][judged]])
        # Neighbours share their jitter, so the smooth model foresees some of it. That is no gain,
        # so the noise is added to both.
        noise = model.channels[channel]
        pair = np.sqrt(pair**2 + (noise.white + noise.jitter)[inside][judged])
        if pair.any():
            usual = np.median(pair) or pair.max()
            pairs.append(pair / usual + _MISS_OFFSET)
    return pairs


def _mark_held_out(samples: Samples) -> Mask:
    """Mark a fifth of the samples. Where samples overlap, they are marked in runs of three.

    A neighbour that overlaps a held-out sample would give it away.
    """
    overlaps = (samples.stop[:-1] - samples.start[1:]).clip(0)
    run_length = 3 if overlaps.sum() > np.sum(samples.stop - samples.start) / 4 else 1
    runs = np.arange(len(samples)) // run_length
    return np.asarray(runs % _HELD_OUT_ONE_IN == _HELD_OUT_ONE_IN // 2)
