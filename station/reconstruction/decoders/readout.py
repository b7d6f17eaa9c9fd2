"""One group's limit, read out at the output's times: values, validity, error bars and findings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Mask, Waveform
from firmware_interface.support.caching import cached_property
from station.reconstruction.decoders.calibrated import CalibratedChannel, calibrated_channels
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.group_output import GroupOutput, findings_of, unseen
from station.reconstruction.decoders.job import GroupLimit, Job
from station.reconstruction.engine import kernels
from station.reconstruction.engine.basis import output_table
from station.reconstruction.engine.error_bar import ErrorBar, error_bar, quick_excess, signal_size
from station.reconstruction.engine.misfit import Misfit, measure
from station.reconstruction.engine.noise import Known
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import seen_by


@dataclass(frozen=True, eq=False)
class Readout:
    """A solved group on a job's output grid."""

    grid: OutputGrid
    solved: GroupLimit

    def output(self, with_sigma: bool) -> GroupOutput:
        """Return the group's share of the job's output."""
        solved, sigma, added = self.solved, None, np.zeros(1)
        if with_sigma:
            sigma = self.grid.interpolated(self._error_bar.sigma)
            added = sum(map(self._variance_from, self._calibrated), added)
        return GroupOutput(
            solved.group,
            self.values(solved.limit.signal),
            self._doubted,
            self._unseen,
            solved.is_silent,
            signal_size(solved.limit),
            self._findings,
            sigma,
            added,
        )

    def values(self, components: Floats) -> list[Floats]:
        """Return each source that the group has heard, with the input's pole undone."""
        group = self.solved.group
        return [self._evaluated(seen_by(group.to_sources[n], components)) for n in group.heard]

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the mean volts over each sample that the limit leaves."""
        found, job, group, limit = {}, self.grid.job, self.solved.group, self.solved.limit
        for number, rows, gains in zip(group.channels, limit.rows, group.gains, strict=True):
            part = job.owned(rows.samples)
            signal = np.ascontiguousarray(seen_by(gains, limit.signal))
            residual = rows.value[part] - rows.sample(signal, part)
            time = (job.axis.base + rows.samples.stop[part]) / job.axis.rate
            found[number] = Waveform(time, residual / rows.samples.unit[part])
        return found

    @cached_property
    def _unseen(self) -> Mask:
        return unseen(self.grid, self.solved.given.tracks, self.solved.glitches)

    @cached_property
    def _doubted(self) -> Mask:
        """The output at which the group's signal is not valid."""
        if self._unseen.all():
            return self._unseen
        excess = quick_excess(self.solved.limit, self._known)
        if excess is None:
            excess = (self._error_bar.sigma / (self._error_bar.tolerance + 1e-300)).max(axis=0)
        doubted = self._unseen | self.grid.above_one(excess)
        return doubted if self._untried is None else doubted | self._untried

    @cached_property
    def _untried(self) -> Mask | None:
        """The output at which the calibration's own error is too large, if there is any."""
        excesses = [excess for each in self._calibrated if (excess := each.excess) is not None]
        return self.grid.above_one(np.max(excesses, axis=0)) if excesses else None

    @cached_property
    def _calibrated(self) -> list[CalibratedChannel]:
        """Those of the channels whose profile knows its own error."""
        return calibrated_channels(self.grid.job.task, self.solved)

    def _variance_from(self, channel: CalibratedChannel) -> Floats:
        error = self.grid.interpolated(channel.error[None])
        return np.asarray((channel.to_sources[self.solved.group.heard, None] * error) ** 2)

    @cached_property
    def _error_bar(self) -> ErrorBar:
        group = self.solved.group
        return error_bar(self.solved.limit, group.to_sources[group.heard], self._table, self._known)

    @cached_property
    def _known(self) -> list[Known]:
        job, solved = self.grid.job, self.solved
        faults = [each.channel for each in solved.glitches if each.cause in ("missed", "stray")]
        return [
            Known(
                job.task.noise * job.axis.rate,
                job.tick_of(number),
                faults.count(number) / (len(track.samples) + 1),
            )
            for number, track in zip(solved.group.channels, solved.given.tracks, strict=True)
        ]

    @cached_property
    def _findings(self) -> GroupFindings:
        job, solved, limit = self.grid.job, self.solved, self.solved.limit
        tracks = solved.given.tracks, limit.stretch.tracks
        findings = findings_of(job, solved.group, *tracks, solved.glitches)
        findings.misfit = misfit_of(job, limit.rows, limit.stretch.gains, limit.signal)
        if self._untried is not None:
            times = self.grid.times
            is_covered = ~self._untried | self._unseen  # no input is known in a gap
            findings.untried = Waveform(times, times, is_covered).invalid_spans()
        return findings

    @cached_property
    def _table(self) -> Floats:
        job = self.grid.job
        return output_table(job.task.front_end(self.solved.group).lag * job.axis.rate)

    def _evaluated(self, coefficients: Floats) -> Floats:
        """Return one signal at the output's times."""
        signal, middle = np.ascontiguousarray(coefficients), len(coefficients) // 2
        places = self.grid.first, self.grid.step, len(self.grid)
        # The basis holds a constant only to 1e-8, so a large one among points is added apart.
        level = float(signal[middle])
        if self.grid.job.task.points and abs(level) > 10 * np.ptp(signal[middle : middle + 32]):
            return kernels.evaluate(self._table, signal - level, *places) + level
        return kernels.evaluate(self._table, signal, *places)


def misfit_of(job: Job, rows: Sequence[Rows], gains: Floats, coefficients: Floats) -> Misfit:
    """Return how well some coefficients explain a job's own samples."""
    total = Misfit()
    for channel, gain in zip(rows, gains, strict=True):
        signal = np.ascontiguousarray(seen_by(gain, coefficients))
        total += measure(channel, signal, job.owned(channel.samples))
    return total
