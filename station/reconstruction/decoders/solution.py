"""A job's limit, read out at the output's times: values, error bars, validity and findings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats, Mask, Waveform
from firmware_interface.support.caching import cached_property
from station.reconstruction.decoders.base import Piece
from station.reconstruction.decoders.calibrated import CalibratedChannel, calibrated_channels
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.decoders.job import GroupLimit, Job
from station.reconstruction.engine import kernels, workers
from station.reconstruction.engine.basis import output_table
from station.reconstruction.engine.error_bar import (
    ErrorBar,
    error_bar,
    quick_excess,
    signal_size,
)
from station.reconstruction.engine.misfit import Misfit, measure
from station.reconstruction.engine.noise import Known
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import Span, Track, ramp, seen_by
from station.reconstruction.mixing import Group
from station.reconstruction.task import FADE


@dataclass(frozen=True, eq=False)
class SolvedJob:
    """A job with the limit of each group of its channels."""

    job: Job
    groups: Sequence[GroupLimit]

    @classmethod
    def of(cls, job: Job) -> SolvedJob:
        with workers.one_blas_thread():
            return cls(job, [job.solve(group) for group in job.task.groups])

    @cached_property
    def limit(self) -> Piece:
        """The limit's output, with error bars if the task asks for them."""
        value = self.value([each.limit.signal for each in self.groups])
        sigma = self.sigma if self.job.task.sigma else None
        findings = [self._findings(each) for each in self.groups]
        misfit = sum((each.misfit for each in findings), Misfit())
        return Piece(self._outputs.start, value, self._valid(), sigma, misfit, findings)

    def estimate(self, value: Floats, misfit: Misfit) -> Piece:
        """Return another method's output, whose error bar takes in its distance from the limit."""
        limit = self.limit
        distance = np.abs(value - limit.value)
        sizes = sum(self._size_of(each) for each in self.groups)
        valid = limit.valid & (distance <= np.asarray(sizes) / 2)
        sigma = None if limit.sigma is None else np.hypot(limit.sigma, distance)
        return replace(limit, value=value, valid=valid, sigma=sigma, misfit=misfit)

    @cached_property
    def sigma(self) -> Floats:
        """The limit's error bars, with a column for each source."""
        open_volts = self.job.task.unheard * max(signal_size(each.limit) for each in self.groups)
        variance = np.repeat(open_volts[:, None] ** 2, len(self._outputs), axis=1)
        for number, each in enumerate(self.groups):
            heard = each.group.heard
            sigma = self._at_outputs(self._error_bar(number).sigma)
            unknown = np.outer(self._size_of(each)[heard], self._unseen(each))
            variance[heard] += np.maximum(sigma, unknown) ** 2
            for channel in self._calibrated(each):
                error = self._at_outputs(channel.error[None])
                variance[heard] += (channel.to_sources[heard, None] * error) ** 2
        return self._faded(np.sqrt(variance))

    def value(self, coefficients: Sequence[Floats]) -> Floats:
        """Return the sources for each group's coefficients, with the input's pole undone."""
        sources: dict[int, Floats] = {}
        for group, components in zip(self.job.task.groups, coefficients, strict=True):
            for source in group.heard.tolist():
                value = self._evaluated(group, seen_by(group.to_sources[source], components))
                sources[source] = sources[source] + value if source in sources else value
        count, nothing = self.job.task.mixing.shape[1], np.zeros(len(self._outputs))
        rows = [sources.get(source, nothing) for source in range(count)]
        return self._faded(rows[0][None] if count == 1 else np.array(rows))

    def misfit(self, rows: Sequence[Rows], gains: Floats, coefficients: Floats) -> Misfit:
        """Return how well some coefficients explain the job's own samples."""
        total = Misfit()
        for channel, gain in zip(rows, gains, strict=True):
            signal = np.ascontiguousarray(seen_by(gain, coefficients))
            total += measure(channel, signal, self.job.owned(channel.samples))
        return total

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the mean volts over each sample that the limit leaves."""
        found, axis = {}, self.job.axis
        for each in self.groups:
            channels = zip(each.group.channels, each.limit.rows, each.group.gains, strict=True)
            for number, rows, gains in channels:
                part = self.job.owned(rows.samples)
                signal = np.ascontiguousarray(seen_by(gains, each.limit.signal))
                residual = rows.value[part] - rows.sample(signal, part)
                time = (axis.base + rows.samples.stop[part]) / axis.rate
                found[number] = Waveform(time, residual / rows.samples[part].unit)
        return found

    @property
    def times(self) -> Floats:
        """The seconds of the output samples."""
        return np.arange(self._outputs.start, self._outputs.stop) / self.job.task.rate

    def _valid(self) -> Mask:
        """Return a column for each source, which is valid where all the channels behind it are."""
        valid = np.repeat(self.job.task.unheard[:, None] == 0, len(self._outputs), axis=1)
        for number, each in enumerate(self.groups):
            valid[each.group.sources] &= ~self._doubted(number)
        return valid.T

    def _doubted(self, number: int) -> Mask:
        """Mark the output at which a group's signal is not valid."""
        solved = self.groups[number]
        doubted = self._unseen(solved)
        if doubted.all():
            return doubted
        excess = quick_excess(solved.limit, self._known(solved))
        if excess is None:
            bar = self._error_bar(number)
            excess = (bar.sigma / (bar.tolerance + 1e-300)).max(axis=0)
        if not excess.max() <= 1:
            doubted |= ~(self._at_outputs(excess[None])[0] <= 1)
        return doubted if (untried := self._untried(solved)) is None else doubted | untried

    def _untried(self, solved: GroupLimit) -> Mask | None:
        """Mark the output at which the calibration's own error is too large, if there is any."""
        channels = self._calibrated(solved)
        excesses = [excess for channel in channels if (excess := channel.excess) is not None]
        if not excesses:
            return None
        return np.asarray(self._at_outputs(np.array(excesses)).max(axis=0) > 1)

    def _calibrated(self, solved: GroupLimit) -> list[CalibratedChannel]:
        """Return those of a group's channels whose profile knows its own error."""
        if solved.group.channels not in self._calibrated_channels:
            found = calibrated_channels(self.job.task, solved)
            self._calibrated_channels[solved.group.channels] = found
        return self._calibrated_channels[solved.group.channels]

    @cached_property
    def _calibrated_channels(self) -> dict[tuple[int, ...], list[CalibratedChannel]]:
        return {}

    def _error_bar(self, number: int) -> ErrorBar:
        if number not in self._error_bars:
            solved = self.groups[number]
            group, known = solved.group, self._known(solved)
            to_sources = group.to_sources[group.heard]
            with workers.one_blas_thread():
                bar = error_bar(solved.limit, to_sources, self._table(group), known)
            self._error_bars[number] = bar
        return self._error_bars[number]

    @cached_property
    def _error_bars(self) -> dict[int, ErrorBar]:
        return {}

    def _known(self, solved: GroupLimit) -> list[Known]:
        job, faults = (
            self.job,
            [each for each in solved.glitches if each.cause in ("missed", "stray")],
        )
        return [
            Known(
                job.task.noise * job.axis.rate,
                job.tick_of(number),
                sum(each.channel == number for each in faults) / (len(track.samples) + 1),
            )
            for number, track in zip(solved.group.channels, solved.given.tracks, strict=True)
        ]

    def _size_of(self, solved: GroupLimit) -> Floats:
        """Return by how much each source may be off where a group's samples say nothing."""
        gains = np.linalg.norm(solved.group.to_sources, axis=1)
        # A silent channel's input may be as large as any other's.
        alike = self.groups if solved.is_silent else [solved]
        size = max(signal_size(each.limit) for each in alike)
        return np.asarray(size * gains)

    def _unseen(self, solved: GroupLimit) -> Mask:
        """Mark the output at whose time no trusted sample saw the input, which may be anything."""
        if solved.is_silent:
            return np.ones(len(self._outputs), bool)
        spans = [span for track in solved.given.tracks for span in _losses(track)]
        for track in solved.given.tracks:
            if track.train:
                spans.append((float(track.train.origin) + track.train.ambiguous, math.inf))
        task = self.job.task
        for glitch in solved.glitches:
            if not task.method.repairs:  # the method has kept the wrong samples
                spans.append((glitch.start - 1 / task.bandwidth, glitch.stop + 1 / task.bandwidth))
            elif not glitch.mended and len(solved.group.channels) == 1:
                spans.append((glitch.start, glitch.stop))
        unseen = np.zeros(len(self._outputs), bool)
        places = np.reshape(spans, (-1, 2)) * task.rate - self._outputs.start
        for start, stop in np.ceil(np.clip(places, 0, len(unseen))).astype(int).tolist():
            unseen[start:stop] = True
        return unseen

    def _findings(self, solved: GroupLimit) -> GroupFindings:
        job, best = self.job, solved.limit
        low, high = job.start / job.axis.rate, job.stop / job.axis.rate
        findings = GroupFindings(
            misfit=self.misfit(best.rows, best.stretch.gains, best.signal),
            glitches=[glitch for glitch in solved.glitches if low <= glitch.start < high],
            skipped=sum(_skipped(track, low, high) for track in best.stretch.tracks),
        )
        for number, track in zip(solved.group.channels, solved.given.tracks, strict=True):
            part = job.owned(track.around)
            findings.counts[number] = part.stop - part.start
            steps = track.steps[max(part.start - 1, 0) : max(part.stop - 1, 0)]
            findings.longest = max(findings.longest, steps.max(initial=0) / job.axis.rate)
            findings.losses += [loss for loss in _losses(track) if low <= loss[1] < high]
            if train := track.train:
                findings.ambiguous = min(findings.ambiguous, float(train.origin) + train.ambiguous)
                findings.assumed |= train.assumed
        if (untried := self._untried(solved)) is not None:
            findings.untried = Waveform(self.times, self.times, ~untried).invalid_spans()
        return findings

    @cached_property
    def _outputs(self) -> range:
        job, wanted = self.job, self.job.wanted
        start, stop = job.task.output_at(job.start - FADE), job.task.output_at(job.stop + FADE)
        return range(*(min(max(end, wanted.start), wanted.stop) for end in (start, stop)))

    @cached_property
    def _grid(self) -> tuple[float, float, int]:
        """The first output sample's position, the step, and their number."""
        step, outputs = self.job.task.step, self._outputs
        return float(outputs.start * step - self.job.axis.base), float(step), len(outputs)

    def _at_outputs(self, rows: Floats) -> Floats:
        """Interpolate positive values from the cells to the output's times."""
        first, step, count = self._grid
        positions, cells = first + step * np.arange(count), np.arange(rows.shape[1])
        return np.exp([np.interp(positions, cells, np.log(row + 1e-300)) for row in rows])

    def _table(self, group: Group) -> Floats:
        return output_table(self.job.task.front_end(group).lag * self.job.axis.rate)

    def _evaluated(self, group: Group, coefficients: Floats) -> Floats:
        """Return one signal at the output's times."""
        signal, middle = np.ascontiguousarray(coefficients), len(coefficients) // 2
        # The basis holds a constant only to 1e-8, so a large one among points is added apart.
        level = float(signal[middle])
        if self.job.task.points and abs(level) > 10 * np.ptp(signal[middle : middle + 32]):
            return kernels.evaluate(self._table(group), signal - level, *self._grid) + level
        return kernels.evaluate(self._table(group), signal, *self._grid)

    def _faded(self, rows: Floats) -> Floats:
        """Turn a row for each source into a column, with this job's share at both its borders."""
        (first, step, count), context = self._grid, self.job.task.layout.context
        edge = np.arange(min(int(2 * FADE / step) + 1, count))
        after_start = first + edge * step - context
        before_stop = self.job.axis.span - context - first - (count - len(edge) + edge) * step
        rows[:, : len(edge)] *= ramp((after_start + FADE) / (2 * FADE))
        rows[:, count - len(edge) :] *= ramp((before_stop + FADE) / (2 * FADE))
        return rows.T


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
