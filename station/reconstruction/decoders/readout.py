"""The readout of one group's limit at the output's times.

It gives the values, decides where they are valid, and works out the error bars and the findings for
the diagnosis. A value is not valid for any of three reasons: no trusted sample saw the input, the
engine's error bar passes its tolerance, or the calibration's own error passes its tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Mask, Waveform
from firmware_interface.support.caching import cached_property
from station.reconstruction.decoders.calibrated import (
    CalibratedChannel,
    calibrated_channels,
    calibration_variance,
)
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.group_output import GroupOutput, findings_of, mark_unseen
from station.reconstruction.decoders.job import GroupLimit, Job
from station.reconstruction.engine import evaluation
from station.reconstruction.engine.basis import output_table
from station.reconstruction.engine.error_bar import ErrorBar, error_bar, quick_excess, signal_size
from station.reconstruction.engine.misfit import Misfit, measure_misfit
from station.reconstruction.engine.noise import KnownErrors
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import seen_by

# A constant counts as large if it is `_LARGE_CONSTANT` times the swing within `_SWING_CELLS`.
_LARGE_CONSTANT = 10
_SWING_CELLS = 32


@dataclass(frozen=True, eq=False)
class Readout:
    """A solved group on a job's output grid. Each costly part is worked out once, when needed."""

    grid: OutputGrid
    solved: GroupLimit

    def output(self, with_sigma: bool) -> GroupOutput:
        """Return the group's share of the job's output."""
        grid, solved = self.grid, self.solved
        return GroupOutput(
            solved.group,
            sigma=grid.interpolate(self._error_bar.sigma) if with_sigma else None,
            calibration_variance=calibration_variance(self._calibrated, grid) if with_sigma else 0,
            value=self.values(solved.limit.signal),
            invalid=self._invalid,
            unseen=self._unseen,
            is_silent=solved.is_silent,
            signal_size=signal_size(solved.limit),
            findings=self._findings,
        )

    def values(self, coefficients: Floats) -> list[Floats]:
        """Return the volts that coefficients of the components add to each of the fed sources."""
        group = self.solved.group
        return [
            self._evaluate(seen_by(group.to_sources[source], coefficients))
            for source in group.fed_sources
        ]

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the residual of each sample, as mean volts over its interval."""
        job, group, limit = self.grid.job, self.solved.group, self.solved.limit
        residuals = {}
        for channel, rows, gains in zip(group.channels, limit.rows, group.gains, strict=True):
            in_tiles = job.within_tiles(rows.samples)
            coefficients = np.ascontiguousarray(seen_by(gains, limit.signal))
            residual = rows.value[in_tiles] - rows.sample(coefficients, in_tiles)
            time = (job.axis.base + rows.samples.stop[in_tiles]) / job.axis.rate
            residuals[channel] = Waveform(time, residual / rows.samples.unit[in_tiles])
        return residuals

    @cached_property
    def _invalid(self) -> Mask:
        """The values at which the group's signal is not valid."""
        if self._unseen.all():
            return self._unseen
        # A cheap bound settles a clean record. Only otherwise is the full error bar needed.
        error_ratio = quick_excess(self.solved.limit, self._known_errors)
        if error_ratio is None:
            error_ratio = (self._error_bar.sigma / (self._error_bar.tolerance + 1e-300)).max(axis=0)
        invalid = self._unseen | self.grid.mark_above_one(error_ratio)
        return invalid if self._uncovered is None else invalid | self._uncovered

    @cached_property
    def _unseen(self) -> Mask:
        return mark_unseen(self.grid, self.solved.unrepaired.tracks, self.solved.glitches)

    @cached_property
    def _uncovered(self) -> Mask | None:
        """The values at which the calibration's own error is too large, or None if surely none."""
        by_channel = [channel.error_over_tolerance() for channel in self._calibrated]
        ratios = [ratio for ratio in by_channel if ratio is not None]
        return self.grid.mark_above_one(np.max(ratios, axis=0)) if ratios else None

    @cached_property
    def _calibrated(self) -> list[CalibratedChannel]:
        return calibrated_channels(self.grid.job.task, self.solved)

    @cached_property
    def _error_bar(self) -> ErrorBar:
        group = self.solved.group
        to_sources = group.to_sources[group.fed_sources]
        return error_bar(self.solved.limit, to_sources, self._output_table, self._known_errors)

    @cached_property
    def _known_errors(self) -> list[KnownErrors]:
        """For each channel: the stated noise, the timer's tick, and the share of faulty events."""
        job, solved = self.grid.job, self.solved
        fault_channels = [
            glitch.channel for glitch in solved.glitches if glitch.cause in ("missed", "stray")
        ]
        return [
            KnownErrors(
                job.task.stated_noise * job.axis.rate,
                job.tick_in_cells(channel),
                fault_channels.count(channel) / (len(track.samples) + 1),
            )
            for channel, track in zip(solved.group.channels, solved.unrepaired.tracks, strict=True)
        ]

    @cached_property
    def _findings(self) -> GroupFindings:
        job, solved, limit = self.grid.job, self.solved, self.solved.limit
        findings = findings_of(
            job, solved.group, solved.unrepaired.tracks, limit.stretch.tracks, solved.glitches
        )
        findings.misfit = misfit_of(job, limit.rows, limit.stretch.gains, limit.signal)
        if self._uncovered is not None:
            # Where the input is unknown anyway, the calibration is not to blame.
            findings.uncovered = self.grid.spans_of(self._uncovered & ~self._unseen)
        return findings

    @cached_property
    def _output_table(self) -> Floats:
        """The table that evaluates the basis, and undoes the input's pole in the same step."""
        job = self.grid.job
        return output_table(job.task.front_end(self.solved.group).lag * job.axis.rate)

    def _evaluate(self, coefficients: Floats) -> Floats:
        """Return one signal's values at the output's times."""
        coefficients = np.ascontiguousarray(coefficients)
        places = self.grid.first, self.grid.step, len(self.grid)
        if self.grid.job.task.has_points:
            # The basis holds a constant only to 1e-8, so a large one is added apart from it.
            middle = len(coefficients) // 2
            level = float(coefficients[middle])
            if abs(level) > _LARGE_CONSTANT * np.ptp(coefficients[middle : middle + _SWING_CELLS]):
                return (
                    evaluation.evaluate(self._output_table, coefficients - level, *places) + level
                )
        return evaluation.evaluate(self._output_table, coefficients, *places)


def misfit_of(job: Job, rows: Sequence[Rows], gains: Floats, coefficients: Floats) -> Misfit:
    """Return how well a group's coefficients explain its samples within the job's tiles.

    ``rows`` and ``gains`` have an entry for each of the group's channels.
    """
    total = Misfit()
    for channel_rows, channel_gains in zip(rows, gains, strict=True):
        signal = np.ascontiguousarray(seen_by(channel_gains, coefficients))
        total += measure_misfit(channel_rows, signal, job.within_tiles(channel_rows.samples))
    return total
