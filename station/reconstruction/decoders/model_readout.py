"""The readout of a signal model's fit at the output's times: values, validity and error bars.

It does for the smooth and the band-pass model what `readout` does for the bandlimited one.
"""

import math
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Mask, Samples, Waveform
from firmware_interface.support.caching import cached_property
from station.reconstruction.decoders.calibrated import (
    CalibratedChannel,
    calibration_variance,
    covariance_of,
    on_time_axis_of,
)
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.group_output import GroupOutput, findings_of, mark_unseen
from station.reconstruction.engine.error_bar import level_variance
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.engine.stretch import Stretch
from station.reconstruction.mixing import Group
from station.reconstruction.models.noise_floor import energies, quantile
from station.reconstruction.models.sifting import Sifted

# Two intervals in a row count as even if their sum is within this share of the usual sum. A missed
# or stray event changes it by a half.
_EVEN_TOLERANCE = 0.4
_RINGING_CELLS = 5  # over which a step rings in a band
# So many crossings in a row of one level mean a small input. Two are only a turn of the input.
_ONE_LEVEL_RUN = 5


@dataclass(frozen=True, eq=False)
class ModelReadout:
    """A group's fitted model on a job's output grid.

    Attributes:
        grid: The job's output values.
        group: The channels.
        unrepaired: Their samples before any repair.
        sifted: The fit without the faulty samples, and the faults.
    """

    grid: OutputGrid
    group: Group
    unrepaired: Stretch
    sifted: Sifted

    def output(self, with_sigma: bool) -> GroupOutput:
        """Return the group's share of the job's output."""
        grid, group, fit = self.grid, self.group, self.sifted.fit
        to_sources = group.to_sources[group.fed_sources]
        lag = grid.job.task.front_end(group).lag * grid.job.axis.rate
        places = grid.first, grid.step, len(grid)
        values = [fit.values(gains, places, lag) for gains in to_sources]
        unseen = mark_unseen(grid, self.unrepaired.tracks, self.sifted.glitches)
        if len(group.channels) == 1:
            unseen |= grid.mark_spans(self.sifted.doubtful)

        bars = fit.error_bars(to_sources, lag)
        from_levels = np.outer(np.sum(to_sources**2, axis=1), self._level_variance())
        sigma = np.sqrt(self._peaks_on_cells(bars.positions, bars.sigma) ** 2 + from_levels)
        # A doubt about the level is no lack of samples. So it raises the tolerance too, and makes
        # a value invalid only when it passes the ceiling that the signal's size sets.
        tolerance = np.sqrt(self._peaks_on_cells(bars.positions, bars.tolerance) ** 2 + from_levels)
        half_size = group.source_gains[group.fed_sources] * fit.signal_size / 2
        ceiling = np.maximum(bars.tolerance.max(axis=1), half_size)
        error_ratio = sigma / (np.minimum(tolerance, ceiling[:, None]) + 1e-300)

        return GroupOutput(
            group,
            values,
            invalid=unseen | grid.mark_above_one(error_ratio.max(axis=0)) | self._uncovered,
            unseen=unseen,
            is_silent=not any(len(track.all_samples) for track in self.unrepaired.tracks),
            signal_size=fit.signal_size,
            findings=self._findings(bars.has_folded_tone),
            sigma=grid.interpolate(sigma) if with_sigma else None,
            calibration_variance=calibration_variance(self._calibrated, grid) if with_sigma else 0,
        )

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the residual of each kept sample, as mean volts."""
        job, fit = self.grid.job, self.sifted.fit
        residuals = {}
        for channel, track, check in zip(
            self.group.channels, fit.stretch.tracks, fit.checks, strict=True
        ):
            in_tiles = job.within_tiles(track.samples)
            samples, kept = track.samples[in_tiles], check.kept[in_tiles]
            time = (job.axis.base + samples.stop) / job.axis.rate
            volts = check.residual[in_tiles] / samples.unit
            residuals[channel] = Waveform(time[kept], volts[kept])
        return residuals

    def _level_variance(self) -> Floats:
        """Return the variance at each cell that comes from counting levels."""
        variance = level_variance(self.sifted.fit.stretch)
        if self.grid.job.task.band:  # a constant lies outside the band, so only its changes count
            variance = _local_swing(variance, _RINGING_CELLS)
        return variance + self._variance_at_one_level()

    def _variance_at_one_level(self) -> Floats:
        """Return the variance at each cell of an input that keeps crossing one and the same level.

        The crossings then say nothing of its size, except that it is under one step.
        """
        variances = []
        for track in self.unrepaired.tracks:
            samples = track.all_samples
            step = track.train.encoder.level_step if track.train else 0.0
            if not (step and len(samples)):
                return np.zeros(self.unrepaired.cell_count)
            at_one_level = _local_swing(samples.value, _ONE_LEVEL_RUN) < step / 2
            variance = np.where(at_one_level, step**2 / 4, 0.0)
            variances.append(
                np.interp(np.arange(self.unrepaired.cell_count), samples.stop, variance)
            )
        return np.asarray(np.min(variances, axis=0))

    def _peaks_on_cells(self, positions: Floats, rows: Floats) -> Floats:
        """Interpolate rows from any positions to the cells, keeping each peak at both its cells."""
        cells = np.arange(self.unrepaired.cell_count)
        curves = np.array([np.interp(cells, positions, row) for row in rows])
        inside = (positions >= 0) & (positions < len(cells) - 1)
        cell_before = positions[inside].astype(np.int64)
        for curve, row in zip(curves, rows, strict=True):
            np.maximum.at(curve, cell_before, row[inside])
            np.maximum.at(curve, cell_before + 1, row[inside])
        return curves

    def _findings(self, has_folded_tone: bool) -> GroupFindings:
        job, fit = self.grid.job, self.sifted.fit
        findings = findings_of(
            job, self.group, self.unrepaired.tracks, fit.stretch.tracks, self.sifted.glitches
        )
        findings.has_folded_tone = has_folded_tone
        for track, check in zip(fit.stretch.tracks, fit.checks, strict=True):
            in_tiles = job.within_tiles(track.samples)
            samples = track.samples[in_tiles]
            pair_lengths = samples.stop[2:] - samples.stop[:-2]
            if len(pair_lengths):
                usual = quantile(pair_lengths, 0.5) or 1.0
                even_pairs = pair_lengths[np.abs(pair_lengths / usual - 1) < _EVEN_TOLERANCE]
                findings.even_interval_count += 2 * len(even_pairs)
                findings.even_duration += float(even_pairs.sum()) / job.axis.rate
            findings.misfit += _misfit(samples, check.residual[in_tiles], check.kept[in_tiles])
        if self._uncovered.any():
            findings.uncovered = self.grid.spans_of(self._uncovered)
        return findings

    @cached_property
    def _uncovered(self) -> Mask:
        """The values at which the calibration's own error is too large."""
        uncovered = np.zeros(len(self.grid), bool)
        for channel in self._calibrated:
            ratios = channel.error_over_tolerance()
            if ratios is not None:
                uncovered |= self.grid.mark_above_one(ratios)
        return uncovered

    @cached_property
    def _calibrated(self) -> list[CalibratedChannel]:
        """The channels that have samples, and a covariance in their profile."""
        task, axis = self.grid.job.task, self.unrepaired.axis
        group, fit = self.group, self.sifted.fit
        # The decoded input needs enough points to hold the carrier.
        points_per_cell = math.ceil(task.highest_frequency / task.bandwidth)
        channels = []
        for index, track in enumerate(fit.stretch.tracks):
            covariance = covariance_of(task, group.channels[index])
            if not (covariance and track.train and len(track.samples)):
                continue
            volts = fit.input_of(
                index, np.arange(axis.cell_count * points_per_cell) / points_per_cell
            )
            # A sample's error is given as its mean volts. Most cycles of a fast carrier cancel in
            # that mean, so the same error stands for a larger one of the carrier.
            gain = 1.0
            if task.band:
                gain = max(np.pi * task.highest_frequency * track.typical_step / axis.rate, 1.0)
            channels.append(
                CalibratedChannel(
                    covariance,
                    track.train,
                    decoded=on_time_axis_of(track.train, volts, axis, points_per_cell),
                    bandwidth=task.highest_frequency,
                    to_sources=(group.to_sources @ group.gains[index] * gain)[group.fed_sources],
                    signal_size=fit.signal_size / gain,
                    points_per_cell=points_per_cell,
                )
            )
        return channels


def _misfit(samples: Samples, residual: Floats, kept: Mask) -> Misfit:
    """Return the sums of a `Misfit` over the kept samples, with the paper's weights."""
    weight = kept / energies(samples)
    error = float(weight @ residual**2)
    signal = float(weight @ samples.value**2)
    unit = float(weight @ samples.unit**2)
    of_the_mean = float(weight @ (samples.unit * samples.value)) ** 2 / (unit or 1.0)
    return Misfit(error, signal, max(signal - of_the_mean, 0.0), unit)


def _local_swing(values: Floats, count: int) -> Floats:
    """Return the largest less the smallest of the ``count`` values around each."""
    return np.asarray(maximum_filter1d(values, count) + maximum_filter1d(-values, count))
