"""What each group of channels adds to a job's output, and how the groups add up to a `Piece`.

This is where ``valid`` and ``sigma`` take their final form. Nothing here depends on how a group was
solved, so the bandlimited readout and the models' readout share it.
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
    """One group's share of a job's output.

    ``value``, ``sigma`` and ``calibration_variance`` have a row for each of the group's
    ``fed_sources``. Each row, and each mask, has an entry for each output value.

    Attributes:
        group: The group of channels.
        value: The volts that the group adds to the sources.
        invalid: Where the group's signal is not valid, for any reason.
        unseen: Where no trusted sample saw the input. These values are all ``invalid``.
        is_silent: Whether the group has no samples at all.
        signal_size: The volts by which the group's signal may be off where it is unseen.
        findings: The facts for the diagnosis.
        sigma: The error bar from the samples themselves, if error bars were asked for.
        calibration_variance: The variance that the calibration's own error adds to that.
    """

    group: Group
    value: Sequence[Floats]
    invalid: Mask
    unseen: Mask
    is_silent: bool
    signal_size: float
    findings: GroupFindings
    sigma: Floats | None = None
    calibration_variance: Floats | float = 0.0


def combine_groups(grid: OutputGrid, outputs: Sequence[GroupOutput]) -> Piece:
    """Add the groups' outputs up to the job's piece, faded in and out at the job's borders."""
    is_determined = grid.job.task.undetermined_shares == 0
    valid = np.repeat(is_determined[:, None], len(grid), axis=1)
    for output in outputs:
        valid[output.group.dependent_sources] &= ~output.invalid
    value = sum_values(grid, [output.value for output in outputs])
    sigma = None if outputs[0].sigma is None else _total_sigma(grid, outputs)
    findings = [output.findings for output in outputs]
    misfit = sum((output.findings.misfit for output in outputs), Misfit())
    return Piece(grid.numbers.start, value, valid.T, sigma, misfit, findings)


def sum_values(grid: OutputGrid, values_by_group: Sequence[Sequence[Floats]]) -> Floats:
    """Add up the groups' rows for their fed sources. Return a faded column for each source."""
    task = grid.job.task
    sums: dict[int, Floats] = {}
    for group, rows in zip(task.groups, values_by_group, strict=True):
        for source, row in zip(group.fed_sources.tolist(), rows, strict=True):
            sums[source] = sums[source] + row if source in sums else row
    zeros = np.zeros(len(grid))
    rows = [sums.get(source, zeros) for source in range(task.source_count)]
    # A lone row is not copied.
    return grid.fade_to_columns(rows[0][None] if len(rows) == 1 else np.array(rows))


def errors_where_unseen(outputs: Sequence[GroupOutput]) -> list[Floats]:
    """Return for each group the volts by which each source may be off where the group is unseen."""
    errors = []
    for output in outputs:
        # A silent channel's input may be as large as any other channel's.
        size = _largest_signal_size(outputs) if output.is_silent else output.signal_size
        errors.append(size * output.group.source_gains)
    return errors


def _largest_signal_size(outputs: Sequence[GroupOutput]) -> float:
    return max(output.signal_size for output in outputs)


def _total_sigma(grid: OutputGrid, outputs: Sequence[GroupOutput]) -> Floats:
    """Return the error bars, with a column for each source. All parts add as variances."""
    undetermined_volts = grid.job.task.undetermined_shares * _largest_signal_size(outputs)
    variance = np.repeat(undetermined_volts[:, None] ** 2, len(grid), axis=1)
    for output, unseen_errors in zip(outputs, errors_where_unseen(outputs), strict=True):
        assert output.sigma is not None
        sources = output.group.fed_sources
        sigma = np.maximum(output.sigma, np.outer(unseen_errors[sources], output.unseen))
        variance[sources] += sigma**2 + output.calibration_variance
    return grid.fade_to_columns(np.sqrt(variance))


def mark_unseen(grid: OutputGrid, unrepaired: Sequence[Track], glitches: Sequence[Glitch]) -> Mask:
    """Mark the values at whose time no trusted sample saw the input, so that it may be anything.

    That is so in a reported gap, after a lost sign or level, and at a glitch that was not mended.
    Such a glitch counts only in a group of one channel. For a named method, which mends nothing,
    all glitches count. ``unrepaired`` has the group's channels as they were before any repair.
    """
    if not any(len(track.all_samples) for track in unrepaired):
        return np.ones(len(grid), bool)
    spans = [gap for track in unrepaired for gap in _gaps(track)]
    for track in unrepaired:
        if track.train and track.train.ambiguous < math.inf:
            spans.append((float(track.train.origin) + track.train.ambiguous, math.inf))
    task = grid.job.task
    margin = 1 / task.bandwidth  # two Nyquist periods
    for glitch in glitches:
        if not task.method.repairs:  # a named method keeps the wrong samples, whose error spreads
            spans.append((glitch.start - margin, glitch.stop + margin))
        elif not glitch.mended and len(unrepaired) == 1:
            spans.append((glitch.start, glitch.stop))
    return grid.mark_spans(spans)


def findings_of(
    job: Job,
    group: Group,
    unrepaired: Sequence[Track],
    mended: Sequence[Track],
    glitches: Sequence[Glitch],
) -> GroupFindings:
    """Return the findings that follow from a group's events alone. The caller adds the misfit.

    ``unrepaired`` and ``mended`` are the channels before and after the repair. Only what lies
    within the job's tiles is counted, so that no other job counts it too.
    """
    start, stop = job.start / job.axis.rate, job.stop / job.axis.rate
    findings = GroupFindings(
        glitches=[glitch for glitch in glitches if start <= glitch.start < stop],
        too_short_count=sum(_count_too_short(track, start, stop) for track in mended),
    )
    for channel, track in zip(group.channels, unrepaired, strict=True):
        in_tiles = job.within_tiles(track.all_samples)
        findings.sample_counts[channel] = in_tiles.stop - in_tiles.start
        steps = track.steps[max(in_tiles.start - 1, 0) : max(in_tiles.stop - 1, 0)]
        longest = steps.max(initial=0) / job.axis.rate
        findings.longest_interval = max(findings.longest_interval, longest)
        for gap_start, gap_stop in _gaps(track):
            if start <= gap_stop < stop:
                findings.gaps.append((gap_start, gap_stop))
        if track.train:
            ambiguous_from = float(track.train.origin) + track.train.ambiguous
            findings.ambiguous_from = min(findings.ambiguous_from, ambiguous_from)
            findings.sign_is_assumed |= track.train.assumed
    return findings


def _gaps(track: Track) -> Iterator[Span]:
    """Yield the times of the events on either side of each reported gap."""
    if train := track.train:
        for index in np.flatnonzero(train.broken[1:]):
            start, stop = float(train.origin) + train.time[index : index + 2]
            yield float(start), float(stop)


def _count_too_short(track: Track, start: float, stop: float) -> int:
    """Count the intervals between two times that are too short for the profile to have made.

    They are those that gave no sample, although nothing else is wrong with them.
    """
    train = track.train
    if (
        not train
        or track.closes is None
        or train.encoder.intervals_per_sample != 1
        or track.closes[1:].all()
    ):
        return 0
    time = float(train.origin) + train.time[1:]
    is_too_short = ~(train.broken | train.doubted | train.repeats | track.closes)[1:]
    return int(np.count_nonzero(is_too_short & (start <= time) & (time < stop)))
