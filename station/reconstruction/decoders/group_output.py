"""What each group of channels adds to a job's output, and the piece that they make together.

Nothing here depends on how a group was solved.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.decoders.base import Piece
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.job import Job
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.engine.stretch import Span, Track
from station.reconstruction.mixing import Group
from station.reconstruction.repair.glitches import Glitch


@dataclass(frozen=True, eq=False)
class GroupOutput:
    """One group's share of a job's output. Arrays have a row for each source that it has heard.

    Attributes:
        doubted: The output samples at which it is not valid.
        unseen: Those of them at which no trusted sample saw the input.
        is_silent: Whether it has no samples at all.
        size: The volts by which its signal may be off where it is unseen.
        sigma: Its error bar elsewhere, if that was asked for.
        added_variance: What the calibration's own error adds to that.
    """

    group: Group
    value: Sequence[Floats]
    doubted: Mask
    unseen: Mask
    is_silent: bool
    size: float
    findings: GroupFindings
    sigma: Floats | None = None
    added_variance: Floats | float = 0.0


def piece_of(grid: OutputGrid, outputs: Sequence[GroupOutput]) -> Piece:
    """Add up the groups' shares."""
    task = grid.job.task
    valid = np.repeat(task.unheard[:, None] == 0, len(grid), axis=1)
    for each in outputs:
        valid[each.group.sources] &= ~each.doubted
    value = summed(grid, [each.value for each in outputs])
    sigma = None if outputs[0].sigma is None else _sigma(grid, outputs)
    findings = [each.findings for each in outputs]
    misfit = sum((each.misfit for each in findings), Misfit())
    return Piece(grid.numbers.start, value, valid.T, sigma, misfit, findings)


def summed(grid: OutputGrid, shares: Sequence[Sequence[Floats]]) -> Floats:
    """Return a column for each source, from each group's rows for the sources that it has heard."""
    task, sources = grid.job.task, dict[int, Floats]()
    for group, rows in zip(task.groups, shares, strict=True):
        for source, row in zip(group.heard.tolist(), rows, strict=True):
            sources[source] = sources[source] + row if source in sources else row
    count, nothing = task.mixing.shape[1], np.zeros(len(grid))
    rows = [sources.get(source, nothing) for source in range(count)]
    return grid.faded(rows[0][None] if count == 1 else np.array(rows))


def source_sizes(outputs: Sequence[GroupOutput]) -> list[Floats]:
    """Return for each group by how much each source may be off where its samples say nothing."""
    largest = _largest_size(outputs)  # a silent channel's input may be as large as any other's
    return [
        (largest if each.is_silent else each.size) * each.group.source_gains for each in outputs
    ]


def _largest_size(outputs: Sequence[GroupOutput]) -> float:
    return max(each.size for each in outputs)


def _sigma(grid: OutputGrid, outputs: Sequence[GroupOutput]) -> Floats:
    open_volts = grid.job.task.unheard * _largest_size(outputs)
    variance = np.repeat(open_volts[:, None] ** 2, len(grid), axis=1)
    for each, sizes in zip(outputs, source_sizes(outputs), strict=True):
        assert each.sigma is not None
        heard = each.group.heard
        unknown = np.outer(sizes[heard], each.unseen)
        variance[heard] += np.maximum(each.sigma, unknown) ** 2 + each.added_variance
    return grid.faded(np.sqrt(variance))


def unseen(grid: OutputGrid, given: Sequence[Track], glitches: Sequence[Glitch]) -> Mask:
    """Mark the output at whose time no trusted sample saw the input, which may be anything."""
    if not any(len(track.around) for track in given):
        return np.ones(len(grid), bool)
    spans = [span for track in given for span in _losses(track)]
    for track in given:
        if track.train and track.train.ambiguous < math.inf:
            spans.append((float(track.train.origin) + track.train.ambiguous, math.inf))
    task = grid.job.task
    for glitch in glitches:
        if not task.method.repairs:  # the method has kept the wrong samples
            spans.append((glitch.start - 1 / task.bandwidth, glitch.stop + 1 / task.bandwidth))
        elif not glitch.mended and len(given) == 1:
            spans.append((glitch.start, glitch.stop))
    return grid.within(spans)


def findings_of(
    job: Job,
    group: Group,
    given: Sequence[Track],
    mended: Sequence[Track],
    glitches: Sequence[Glitch],
) -> GroupFindings:
    """Return what a group's events show between the job's own borders. The misfit is left out."""
    low, high = job.start / job.axis.rate, job.stop / job.axis.rate
    findings = GroupFindings(
        glitches=[glitch for glitch in glitches if low <= glitch.start < high],
        skipped=sum(_skipped(track, low, high) for track in mended),
    )
    for number, track in zip(group.channels, given, strict=True):
        part = job.owned(track.around)
        findings.counts[number] = part.stop - part.start
        steps = track.steps[max(part.start - 1, 0) : max(part.stop - 1, 0)]
        findings.longest = max(findings.longest, steps.max(initial=0) / job.axis.rate)
        findings.losses += [loss for loss in _losses(track) if low <= loss[1] < high]
        if train := track.train:
            findings.ambiguous = min(findings.ambiguous, float(train.origin) + train.ambiguous)
            findings.assumed |= train.assumed
    return findings


def _losses(track: Track) -> Iterator[Span]:
    """Yield the seconds of the events on either side of each reported loss."""
    if train := track.train:
        for index in np.flatnonzero(train.broken[1:]):
            start, stop = float(train.origin) + train.time[index : index + 2]
            yield float(start), float(stop)


def _skipped(track: Track, start: float, stop: float) -> int:
    """Count the intervals between two times that are too short for the model to have made."""
    train = track.train
    if not train or track.closes is None or train.encoder.span != 1 or track.closes[1:].all():
        return 0
    time = float(train.origin) + train.time[1:]
    sound = ~(train.broken | train.doubted | train.repeats | track.closes)[1:]
    return int(np.count_nonzero(sound & (start <= time) & (time < stop)))
