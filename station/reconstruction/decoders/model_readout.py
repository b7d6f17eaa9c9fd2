"""One group's fit of a model, read out at the output's times: values, validity and error bars."""

import math
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Mask, Waveform
from firmware_interface.model.trace import EvenSignal
from firmware_interface.support.caching import cached_property
from station.reconstruction.decoders.calibrated import CalibratedChannel
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.group_output import GroupOutput, findings_of, unseen
from station.reconstruction.engine.error_bar import level_variance
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.engine.stretch import Stretch
from station.reconstruction.mixing import Group
from station.reconstruction.models.noise_floor import energies, quantile
from station.reconstruction.models.sifting import Sifted

_EVEN = 0.4  # of two usual steps. A missed or stray event changes them by a half.
_RINGING = 5  # cells over which a step rings in a band
_ONE_LEVEL = 5  # crossings in a row. Two of one level are only a turn of the input.


@dataclass(frozen=True, eq=False)
class ModelReadout:
    """A group's samples as they were ``given``, and what was ``found``, on a job's output grid."""

    grid: OutputGrid
    group: Group
    given: Stretch
    found: Sifted

    def output(self, with_sigma: bool) -> GroupOutput:
        """Return the group's share of the job's output."""
        grid, group, fit = self.grid, self.group, self.found.fit
        to_sources = group.to_sources[group.heard]
        lag = grid.job.task.front_end(group).lag * grid.job.axis.rate
        values = [
            fit.values(gains, (grid.first, grid.step, len(grid)), lag) for gains in to_sources
        ]
        hidden = unseen(grid, self.given.tracks, self.found.glitches)
        if len(group.channels) == 1:
            hidden |= grid.within(self.found.doubtful)

        bars = fit.error_bars(to_sources, lag)
        of_levels = level_variance(fit.stretch)
        if grid.job.task.band:  # a level lies outside it, and only a change of its error counts
            of_levels = _swing(of_levels, _RINGING)
        of_levels = of_levels + self._between_levels
        counted = np.outer(np.sum(to_sources**2, axis=1), of_levels)
        sigma = np.sqrt(self._on_cells(bars.positions, bars.sigma) ** 2 + counted)
        # A doubt about the level is no lack of samples, so it counts only against the size.
        tolerance = np.sqrt(self._on_cells(bars.positions, bars.tolerance) ** 2 + counted)
        largest = np.maximum(
            bars.tolerance.max(axis=1), group.source_gains[group.heard] * fit.size / 2
        )
        excess = sigma / (np.minimum(tolerance, largest[:, None]) + 1e-300)
        doubted = hidden | grid.above_one(excess.max(axis=0)) | self._untried
        self._findings.has_folded_tone = bars.has_folded_tone
        is_silent = not any(len(track.around) for track in self.given.tracks)
        known = group, values, doubted, hidden, is_silent, fit.size, self._findings
        if not with_sigma:
            return GroupOutput(*known)
        added = sum(map(self._variance_from, self._calibrated), np.zeros(1))
        return GroupOutput(*known, grid.interpolated(sigma), added)

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the mean volts over each kept sample that the fit leaves."""
        found, job, fit = {}, self.grid.job, self.found.fit
        for number, track, check in zip(
            self.group.channels, fit.stretch.tracks, fit.checks, strict=True
        ):
            part = job.owned(track.samples)
            samples, kept = track.samples[part], check.kept[part]
            time = (job.axis.base + samples.stop) / job.axis.rate
            found[number] = Waveform(time[kept], (check.residual[part] / samples.unit)[kept])
        return found

    @property
    def _between_levels(self) -> Floats:
        """At each cell, the variance of an input that crosses only one level, of any size."""
        variances = []
        for track in self.given.tracks:
            step, samples = track.train.encoder.level_step if track.train else 0.0, track.around
            if not (step and len(samples)):
                return np.zeros(self.given.span)
            swing = _swing(samples.value, _ONE_LEVEL)
            variance = np.where(swing < step / 2, step**2 / 4, 0.0)
            variances.append(np.interp(np.arange(self.given.span), samples.stop, variance))
        return np.asarray(np.min(variances, axis=0))

    def _on_cells(self, positions: Floats, rows: Floats) -> Floats:
        """Return the largest of some values within a cell of each cell."""
        cells = np.arange(self.given.span)
        curves = np.array([np.interp(cells, positions, row) for row in rows])
        inside = (positions >= 0) & (positions < len(cells) - 1)
        before = positions[inside].astype(np.int64)
        for curve, row in zip(curves, rows, strict=True):
            np.maximum.at(curve, before, row[inside])
            np.maximum.at(curve, before + 1, row[inside])
        return curves

    @cached_property
    def _findings(self) -> GroupFindings:
        job, fit = self.grid.job, self.found.fit
        tracks = self.given.tracks, fit.stretch.tracks
        findings = findings_of(job, self.group, *tracks, self.found.glitches)
        for track, check in zip(fit.stretch.tracks, fit.checks, strict=True):
            part = job.owned(track.samples)
            samples = track.samples[part]
            if len(pairs := samples.stop[2:] - samples.stop[:-2]):
                even = pairs[np.abs(pairs / (quantile(pairs, 0.5) or 1.0) - 1) < _EVEN]
                findings.even_steps += 2 * len(even)
                findings.even_seconds += float(even.sum()) / job.axis.rate
            weight, unit = check.kept[part] / energies(samples), samples.unit
            error, signal, units = (
                float(weight @ each**2) for each in (check.residual[part], samples.value, unit)
            )
            swing = signal - float(weight @ (unit * samples.value)) ** 2 / (units or 1.0)
            findings.misfit += Misfit(error, signal, max(swing, 0.0), units)
        if self._untried.any():
            times = self.grid.times
            findings.untried = Waveform(times, times, ~self._untried).invalid_spans()
        return findings

    @cached_property
    def _untried(self) -> Mask:
        """The output at which the calibration's own error is too large."""
        untried = np.zeros(len(self.grid), bool)
        for channel in self._calibrated:
            if (excess := channel.excess) is not None:
                untried |= self.grid.above_one(self._per_cell(excess))
        return untried

    def _variance_from(self, channel: CalibratedChannel) -> Floats:
        error = self.grid.interpolated(self._per_cell(channel.error)[None])
        return np.asarray((channel.to_sources[self.group.heard, None] * error) ** 2)

    def _per_cell(self, values: Floats) -> Floats:
        return np.asarray(values.reshape(self.given.span, -1).max(axis=1))

    @cached_property
    def _calibrated(self) -> list[CalibratedChannel]:
        """Those of the channels whose profile knows its own error."""
        task, fit, axis, found = self.grid.job.task, self.found.fit, self.given.axis, []
        covariances = task.profile.covariances if task.profile else ()
        finer = math.ceil(task.highest / task.bandwidth)  # values a cell, which hold the carrier
        for index, (number, track) in enumerate(
            zip(self.group.channels, fit.stretch.tracks, strict=True)
        ):
            covariance = covariances[number] if number < len(covariances) else None
            if covariance and track.train and len(track.samples):
                volts = fit.input_of(index, np.arange(axis.span * finer) / finer)
                start = float(axis.base / axis.cell_rate - track.train.origin)
                seen = EvenSignal(start, 1 / (axis.rate * finer), volts)
                # A sample's error is counted in its mean, of which a fast carrier makes little.
                gain = (
                    max(np.pi * task.highest * track.typical_step / axis.rate, 1)
                    if task.band
                    else 1
                )
                to_sources = self.group.to_sources @ self.group.gains[index] * gain
                rest = task.highest, to_sources, fit.size / gain
                found.append(CalibratedChannel(covariance, track.train, seen, *rest))
        return found


def _swing(values: Floats, count: int) -> Floats:
    """Return the largest less the smallest of so many values around each."""
    return np.asarray(maximum_filter1d(values, count) + maximum_filter1d(-values, count))
