"""The calibration's share of a job's error, for each channel whose profile has a covariance.

`calibration_error` has the method. This module gives it the decoded input, and carries its answer
to the sources on the output's grid.
"""

from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.even_signal import EvenSignal
from firmware_interface.model.sampler import Train
from firmware_interface.support.caching import cached_property
from station.reconstruction import calibration_error
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.job import GroupLimit
from station.reconstruction.engine import evaluation
from station.reconstruction.engine.basis import output_table
from station.reconstruction.engine.error_bar import signal_size
from station.reconstruction.engine.stretch import Axis, seen_by
from station.reconstruction.task import Task


@dataclass(frozen=True, eq=False)
class CalibratedChannel:
    """One channel of a solved job, with all that its calibration's error depends on.

    Attributes:
        covariance: That of the channel's calibrated keys.
        train: The channel's events.
        decoded: The channel's decoded input behind the circuit's filters. It has the same whole
            number of points in each of the job's cells.
        bandwidth: The input's highest frequency.
        to_sources: For each source that the group feeds, its error for one volt in ``decoded``.
        signal_size: The size of the input, in volts.
        points_per_cell: How many points of ``decoded`` lie in a cell.
    """

    covariance: Covariance
    train: Train
    decoded: EvenSignal
    bandwidth: float
    to_sources: Floats
    signal_size: float
    points_per_cell: int = 1

    @cached_property
    def error(self) -> Floats:
        """The calibration's error in volts at each cell, as one standard deviation."""
        at_points = calibration_error.calibration_error(
            self.covariance, self.train, self.decoded, self.bandwidth
        )
        return np.asarray(at_points.reshape(-1, self.points_per_cell).max(axis=1))

    def error_over_tolerance(self) -> Floats | None:
        """Return the error over its tolerance at each cell, or None if it is surely within."""
        tolerance = calibration_error.tolerance(self.covariance, self.signal_size)
        if calibration_error.is_surely_within(self.covariance, self.decoded.value, tolerance):
            return None
        return self.error / (tolerance + 1e-300)


def calibration_variance(channels: list[CalibratedChannel], grid: OutputGrid) -> Floats:
    """Return the variance that a group's calibrations add to each source that the group feeds.

    It has a row for each such source, and a column for each output value. With no calibrated
    channel it is a single zero. The channels' errors are taken to be independent.
    """
    variance = np.zeros(1)
    for channel in channels:
        error = grid.interpolate(channel.error[None])
        variance = variance + (channel.to_sources[:, None] * error) ** 2
    return variance


def calibrated_channels(task: Task, solved: GroupLimit) -> list[CalibratedChannel]:
    """Return those channels of a bandlimited solution that have samples and a covariance."""
    group, limit, stretch = solved.group, solved.limit, solved.limit.stretch
    channels = []
    for number, track, gains in zip(group.channels, stretch.tracks, group.gains, strict=True):
        covariance = covariance_of(task, number)
        if not (covariance and track.train and len(track.samples)):
            continue
        coefficients = np.ascontiguousarray(seen_by(gains, limit.signal))
        volts = evaluation.evaluate(output_table(0.0), coefficients, 0.0, 1.0, stretch.cell_count)
        channels.append(
            CalibratedChannel(
                covariance,
                track.train,
                decoded=on_time_axis_of(track.train, volts, stretch.axis),
                bandwidth=task.bandwidth,
                to_sources=(group.to_sources @ gains)[group.fed_sources],
                signal_size=signal_size(limit),
            )
        )
    return channels


def covariance_of(task: Task, channel: int) -> Covariance | None:
    """Return the covariance of a channel's calibration, if its profile has one."""
    covariances = task.profile.covariances if task.profile else ()
    return covariances[channel] if channel < len(covariances) else None


def on_time_axis_of(
    train: Train, volts: Floats, axis: Axis, points_per_cell: int = 1
) -> EvenSignal:
    """Return volts that are given along a job's cells as a signal on the events' time axis."""
    start = float(axis.base / axis.cell_rate - train.origin)
    return EvenSignal(start, 1 / (axis.rate * points_per_cell), volts)
