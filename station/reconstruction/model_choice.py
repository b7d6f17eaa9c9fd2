"""The signal model for a record: the one that the caller names, or else the one that suits it.

``bandwidth="auto"`` always finds some band, even for a signal that has no band edge. So a few
pieces of the record are also fitted by the smooth model, with some samples held out. The record is
taken as smooth if that predicts them clearly better than the band does.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from firmware_interface.model import Events, Floats, Mask, Profile, Samples, require_profile
from firmware_interface.model.sampler import counting, split_channels
from station.reconstruction import options
from station.reconstruction.bandwidth import bandwidth_of
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.stretch import Stretch, seen_by
from station.reconstruction.model_options import allows_any_model
from station.reconstruction.result import CompletedRecord
from station.reconstruction.task import BANDLIMITED, SMOOTH, Task

HEAD = 1 << 19  # events at a record's start on which its model is chosen
_PIECES, _PIECE = 3, 1024  # of those are looked at, of so many events a channel
_MOST_GROUPS = 4  # of channels that are looked at, which are those that fit the band worst
_NEARBY = 16  # cells to each side, over which the share of spare samples is counted
_LEAST_SPARE = 0.05  # below which a residual says nothing of the miss
_SMALL = 0.3  # of the usual miss is added to each, so that a lucky hit does not count for much
_LARGE = 2.5  # times the usual miss, which noise seldom passes
_HELD_OUT = 5  # one sample in so many
_GOOD_ENOUGH = 3e-3  # of the samples' swing: a band that predicts them so well is not questioned
# The smooth model's misses, or their power, have to be so many times less, and by so many standard
# errors more.
_BETTER, _SURE = 1.15, 2.0


def task_for_record(
    head: Events,
    blocks: Callable[[], Iterable[Events]],
    profile: Profile,
    *,
    bandwidth: float | str | None = None,
    model: str | None = None,
    **others: Any,
) -> Task:
    """Return the task for a record, from the options of `reconstruct`.

    ``head`` has the record's first events, and ``blocks`` gives all of them if they are needed.
    """
    if isinstance(bandwidth, str) and not others.get("band"):
        if model == SMOOTH and bandwidth.lower() == "auto":
            bandwidth = None
        else:
            bandwidth = bandwidth_of(blocks(), profile, bandwidth)
            is_free = model is None and allows_any_model(**others)
            if is_free and is_smooth(head, profile, bandwidth):
                profile = replace(profile, bandwidth=None)
                return task_for_record(head, blocks, profile, model=SMOOTH, chosen=True, **others)
    event_rate = sample_rate(head, require_profile(profile)) if model == SMOOTH else None
    return options.task_for_profile(
        profile, bandwidth=bandwidth, model=model, event_rate=event_rate, **others
    )


def sample_rate(events: Events, profile: Profile) -> float | None:
    """Return the events a second for each source, to two digits. Long pauses do not count."""
    total = 0.0
    parts = split_channels(events[:HEAD], len(profile.channels))
    for part, encoder in zip(parts, profile.channels, strict=True):
        steps = np.diff(counting(part, encoder).ticks) * events.tick
        if len(steps) and steps.mean() > 0:
            total += 1 / (steps[steps <= 100 * steps.mean()].mean() or steps.mean())
    return float(f"{total / np.linalg.matrix_rank(profile.mixing_matrix):.2g}") or None


def is_smooth(events: Events, profile: Profile, bandwidth: float) -> bool:
    """Tell whether the smooth model predicts held-out samples better than a band does."""
    task = options.task_for_profile(profile, bandwidth=bandwidth, model=BANDLIMITED)
    count, size = min(len(events), HEAD), _PIECE * len(profile.channels)
    starts = np.linspace(0, max(count - size, 0), min(-(-count // size), _PIECES)).astype(int)
    pieces = (replace(events[first : first + size], past=None) for first in starts.tolist())
    records = (CompletedRecord.of_events(task, each) for each in pieces)
    of_the_band, of_the_spline = np.hstack([_both_misses(each) for each in records])
    if len(of_the_band) < 2 * _HELD_OUT:
        return False
    # Either it is better on the usual sample, or on the few large misses that set the SNR.
    usually = np.log(of_the_band / of_the_spline), math.log(_BETTER)
    large = np.maximum([of_the_band, of_the_spline], _LARGE) ** 2
    in_power = large[0] - large[1], (_BETTER - 1) * np.mean(of_the_spline**2)
    return any(
        gains.mean() - _SURE * gains.std() / len(gains) ** 0.5 > least
        for gains, least in (usually, in_power)
    )


def _both_misses(record: CompletedRecord) -> Floats:
    """Return the band's misses of some held-out samples, and in a second row the smooth model's."""
    found, solved = [np.zeros((2, 0))], record.solution
    misses = [_misses(each.limit) for each in solved.groups]
    worst = np.argsort([-share for _, share in misses])[:_MOST_GROUPS]
    for number in worst.tolist():
        if misses[number][1] > _GOOD_ENOUGH:
            group = solved.groups[number]
            ticks = [solved.job.tick_of(channel) for channel in group.group.channels]
            front_end = record.task.front_end(group.group)
            found += _compared(group.limit.stretch, ticks, front_end, misses[number][0])
    return np.hstack(found)


def _misses(limit: Limit) -> tuple[list[Floats], float]:
    """Return by how much the band would miss each sample without it, and that over their swing.

    A sample's residual is its miss, times the share of the samples nearby that are spare.
    """
    stretch, misses, error, swing = limit.stretch, [], 0.0, 1e-300
    ends = np.sort(np.concatenate([samples.stop for samples, _ in stretch]))
    for (samples, gains), rows in zip(stretch, limit.rows, strict=True):
        first, last = (ends.searchsorted(samples.stop + end) for end in (-_NEARBY, _NEARBY))
        needed = 2 * _NEARBY / float(CELLS_PER_PERIOD) * stretch.components
        spare = np.maximum(1 - needed / np.maximum(last - first, 1), _LEAST_SPARE)
        seen = rows.sample(np.ascontiguousarray(seen_by(gains, limit.signal)))
        misses.append((rows.value - seen) / spare)
        if len(samples):
            error += float(np.sum((misses[-1] / samples.unit) ** 2))
            swing += float(np.var(samples.value / samples.unit)) * len(samples)
    return misses, math.sqrt(error / swing)


def _compared(
    stretch: Stretch, ticks: list[float], front_end: FrontEnd, misses: list[Floats]
) -> list[Floats]:
    """Hold some of each channel's samples out, and pair these misses with the smooth fit's."""
    from station.reconstruction.models.smooth import SmoothModel

    model = SmoothModel(stretch, ticks, front_end)
    held = [_held_out(track.around) for track in stretch.tracks]
    fit = model.fit([model.usable(channel) & ~each for channel, each in enumerate(held)])
    pairs = []
    for channel, (theirs, check) in enumerate(zip(misses, fit.checks, strict=True)):
        inside = stretch.tracks[channel].inside
        judged = (held[channel] & model.usable(channel))[inside]
        both = np.abs([theirs[judged], check.miss[inside][judged]])
        # Neighbours share their jitter, so the smooth model foresees some of it. That is no gain.
        own = model.channels[channel]
        both = np.sqrt(both**2 + (own.white + own.jitter)[inside][judged])
        if both.any():
            usual = np.median(both) or both.max()  # which makes the channels' units alike
            pairs.append(both / usual + _SMALL)
    return pairs


def _held_out(samples: Samples) -> Mask:
    """Mark some samples, and with each the neighbours that overlap it and so give it away."""
    shared = samples.stop[:-1] - samples.start[1:]
    run = 3 if shared.clip(0).sum() > np.sum(samples.stop - samples.start) / 4 else 1
    return np.asarray(np.arange(len(samples)) // run % _HELD_OUT == _HELD_OUT // 2)
