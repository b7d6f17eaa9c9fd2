"""The decoders of the signal `models`: a smooth signal, and a band that does not start at zero.

The models are imported only when they are used, since they need SciPy.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from firmware_interface.model import Samples, Waveform
from firmware_interface.model.sampler import Train
from firmware_interface.model.samples import interpolating_nodes
from station.reconstruction.decoders.base import Piece
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.group_output import GroupOutput, piece_of
from station.reconstruction.decoders.job import Job
from station.reconstruction.decoders.tiled import TiledDecoder
from station.reconstruction.engine import workers
from station.reconstruction.engine.stretch import Stretch, Track
from station.reconstruction.mixing import Group

if TYPE_CHECKING:
    from station.reconstruction.decoders.model_readout import ModelReadout
    from station.reconstruction.models.base import SignalModel

_LONGER = 1.3  # times most samples' length, for which there are to be enough nodes
_MOST_NODES = 400  # which follow a hundred cycles a sample


class ModelDecoder(TiledDecoder):
    """Fits a model to each group of channels in each job."""

    keeps_equations = False
    most_cells = 12_000  # a model's band is wider than the engine's, and has its inverse beside it

    @abstractmethod
    def model(self, group: Group, stretch: Stretch, ticks: Sequence[float]) -> "SignalModel":
        """Return a group's equations. ``ticks`` is the resolution of each channel's times."""

    def source(self, job: Job, channel: int) -> Train | Samples:
        """Return what a channel has on a job's axis."""
        return job.source(channel)

    def takes_whole(self) -> bool:
        return False

    def decode(self, job: Job, each: workers.Map) -> Piece:
        grid = OutputGrid.of(job)

        def output_of(group: Group) -> GroupOutput:
            return self._solved(grid, group).output(job.task.sigma)

        return piece_of(grid, list(each(output_of, job.task.groups)))

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the mean volts over each held sample that the model leaves."""
        parts = defaultdict[int, list[Waveform]](list)
        tiles = self._tiles_to_the_end()
        for size in self._sizes(tiles, self._most_tiles(tiles), last=True):
            grid = OutputGrid.of(self._cut(size))
            for group in self.task.groups:
                for channel, residual in self._solved(grid, group).residuals().items():
                    parts[channel].append(residual)
        return {channel: Waveform.concatenate(each) for channel, each in parts.items()}

    def _solved(self, grid: OutputGrid, group: Group) -> "ModelReadout":
        from station.reconstruction.decoders.model_readout import ModelReadout
        from station.reconstruction.models.sifting import sifted

        job = grid.job
        tracks = tuple(Track.of(self.source(job, channel), job.axis) for channel in group.channels)
        given = Stretch(tracks, group.gains, job.axis)
        ticks = [job.tick_of(channel) for channel in group.channels]
        found = sifted(given, lambda stretch: self.model(group, stretch, ticks))
        glitches = [replace(each, channel=group.channels[each.channel]) for each in found.glitches]
        return ModelReadout(grid, group, given, replace(found, glitches=sorted(glitches)))


class SmoothDecoder(ModelDecoder):
    """Gives a cubic spline whose roughness follows the signal's."""

    def model(self, group: Group, stretch: Stretch, ticks: Sequence[float]) -> "SignalModel":
        from station.reconstruction.models.smooth import SmoothModel

        return SmoothModel(stretch, ticks, self.task.front_end(group))


class BandPassDecoder(ModelDecoder):
    """Gives the signal within the task's ``band``."""

    def source(self, job: Job, channel: int) -> Train | Samples:
        """A sample that weighs the input at some nodes gets enough of them for the carrier."""
        train = job.source(channel)
        if not (
            isinstance(train, Train) and (span := train.encoder.span) > 1 and len(train.time) > span
        ):
            return train
        seconds = float(np.quantile(train.time[span:] - train.time[:-span], 0.9)) * _LONGER
        nodes = min(interpolating_nodes(2 * self.task.highest * seconds), _MOST_NODES)
        return replace(train, encoder=train.encoder.with_nodes(nodes))

    def model(self, group: Group, stretch: Stretch, ticks: Sequence[float]) -> "SignalModel":
        from station.reconstruction.models.band_pass import BandPassModel

        assert self.task.band
        return BandPassModel(stretch, ticks, self.task.band, self.task.front_end(group))
