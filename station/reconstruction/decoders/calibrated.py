"""The calibration's own error on a job's cells, for each channel whose profile has a covariance."""

from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.sampler import Train
from firmware_interface.model.trace import EvenSignal
from firmware_interface.support.caching import cached_property
from station.reconstruction import calibration_error
from station.reconstruction.decoders.job import GroupLimit
from station.reconstruction.engine import kernels
from station.reconstruction.engine.basis import output_table
from station.reconstruction.engine.error_bar import signal_size
from station.reconstruction.engine.stretch import seen_by
from station.reconstruction.task import Task


@dataclass(frozen=True, eq=False)
class CalibratedChannel:
    """One channel of a solved job.

    Attributes:
        seen: Its decoded input at the cells, as the circuit's filters leave it.
        to_sources: What a volt of error in that adds to each source.
        size: The signal's, in volts.
    """

    covariance: Covariance
    train: Train
    seen: EvenSignal
    bandwidth: float
    to_sources: Floats
    size: float

    @cached_property
    def error(self) -> Floats:
        """One standard deviation at each cell."""
        known = self.covariance, self.train, self.seen, self.bandwidth
        return calibration_error.calibration_error(*known)

    @property
    def excess(self) -> Floats | None:
        """The error over its tolerance at each cell, or None if it is surely within."""
        volts = calibration_error.tolerance(self.covariance, self.size)
        if calibration_error.is_surely_within(self.covariance, self.seen.value, volts):
            return None
        return self.error / (volts + 1e-300)


def calibrated_channels(task: Task, solved: GroupLimit) -> list[CalibratedChannel]:
    """Return those of a group's channels whose profile knows its own error."""
    covariances = task.profile.covariances if task.profile else ()
    group, stretch, found = solved.group, solved.limit.stretch, []
    for number, track, gains in zip(group.channels, stretch.tracks, group.gains, strict=True):
        covariance = covariances[number] if number < len(covariances) else None
        if covariance and track.train and len(track.samples):
            signal = np.ascontiguousarray(seen_by(gains, solved.limit.signal))
            volts = kernels.evaluate(output_table(0.0), signal, 0.0, 1.0, stretch.span)
            start = float(stretch.axis.base / stretch.axis.cell_rate - track.train.origin)
            seen = EvenSignal(start, 1 / stretch.axis.rate, volts)
            rest = task.bandwidth, group.to_sources @ gains, signal_size(solved.limit)
            found.append(CalibratedChannel(covariance, track.train, seen, *rest))
    return found
