"""The decoders of the signal `models`: a smooth signal, and a band that does not start at zero.

The models are imported only when they are used, since they need SciPy, which is slow to load.
"""

from __future__ import annotations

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
from station.reconstruction.decoders.group_output import GroupOutput, combine_groups
from station.reconstruction.decoders.job import Job, with_board_channels
from station.reconstruction.decoders.tiled import TiledDecoder
from station.reconstruction.engine import workers
from station.reconstruction.engine.stretch import Stretch, Track
from station.reconstruction.mixing import Group

if TYPE_CHECKING:
    from station.reconstruction.decoders.model_readout import ModelReadout
    from station.reconstruction.models.base import SignalModel

# The nodes suffice for a sample that is `_LENGTH_MARGIN` times as long as the `_LENGTH_QUANTILE` of
# the samples' lengths.
_LENGTH_MARGIN = 1.3
_LENGTH_QUANTILE = 0.9
_MAX_NODES = 400  # which follow a hundred cycles a sample


class ModelDecoder(TiledDecoder):
    """A decoder that fits a signal model to each group of channels in each job."""

    keeps_equations = False
    # A model's banded system is wider than the engine's, and its inverse is kept beside it.
    max_job_cells = 12_000

    @abstractmethod
    def model(self, group: Group, stretch: Stretch, ticks: Sequence[float]) -> SignalModel:
        """Return the model for a group's samples. ``ticks`` has each channel's tick, in cells."""

    def channel_data(self, job: Job, channel: int) -> Train | Samples:
        """Return a channel's events for a job, in the form that the model needs."""
        return job.channel_data(channel)

    def wants_one_job(self) -> bool:
        return False

    def decode(self, job: Job, map_groups: workers.Map) -> Piece:
        grid = OutputGrid.of(job)

        def decode_group(group: Group) -> GroupOutput:
            return self._fit_group(grid, group).output(job.task.sigma)

        return combine_groups(grid, list(map_groups(decode_group, job.task.groups)))

    def residuals(self) -> dict[int, Waveform]:
        """Fit all that is held, and return each channel's residuals as mean volts."""
        parts_by_channel = defaultdict[int, list[Waveform]](list)
        for tiles in self._plan_remaining_jobs():
            grid = OutputGrid.of(self._cut_job(tiles))
            for group in self.task.groups:
                for channel, residuals in self._fit_group(grid, group).residuals().items():
                    parts_by_channel[channel].append(residuals)
        return {channel: Waveform.concatenate(parts) for channel, parts in parts_by_channel.items()}

    def _fit_group(self, grid: OutputGrid, group: Group) -> ModelReadout:
        """Fit the model to a group's samples, leaving out the faulty ones."""
        from station.reconstruction.decoders.model_readout import ModelReadout
        from station.reconstruction.models.sifting import sift

        job = grid.job
        tracks = tuple(
            Track.of(self.channel_data(job, channel), job.axis) for channel in group.channels
        )
        unrepaired = Stretch(tracks, group.gains, job.axis)
        ticks = [job.tick_in_cells(channel) for channel in group.channels]
        sifted = sift(unrepaired, lambda stretch: self.model(group, stretch, ticks))
        glitches = sorted(with_board_channels(sifted.glitches, group))
        return ModelReadout(grid, group, unrepaired, replace(sifted, glitches=glitches))


class SmoothDecoder(ModelDecoder):
    """The decoder that gives a cubic spline whose roughness follows the signal's."""

    def model(self, group: Group, stretch: Stretch, ticks: Sequence[float]) -> SignalModel:
        from station.reconstruction.models.smooth import SmoothModel

        return SmoothModel(stretch, ticks, self.task.front_end(group))


class BandPassDecoder(ModelDecoder):
    """The decoder that gives the signal within the task's ``band``."""

    def channel_data(self, job: Job, channel: int) -> Train | Samples:
        """Return a channel's events, with enough nodes in each sample to follow the carrier.

        That concerns only a kind whose sample covers several intervals. Such a sample is a weighted
        sum of the input at some nodes, and the usual number of them suits only a slow input.
        """
        train = job.channel_data(channel)
        if not isinstance(train, Train):
            return train
        intervals_per_sample = train.encoder.intervals_per_sample
        if not 1 < intervals_per_sample < len(train.time):
            return train
        durations = train.time[intervals_per_sample:] - train.time[:-intervals_per_sample]
        duration = float(np.quantile(durations, _LENGTH_QUANTILE)) * _LENGTH_MARGIN
        nodes = min(interpolating_nodes(2 * self.task.highest_frequency * duration), _MAX_NODES)
        return replace(train, encoder=train.encoder.with_nodes(nodes))

    def model(self, group: Group, stretch: Stretch, ticks: Sequence[float]) -> SignalModel:
        from station.reconstruction.models.band_pass import BandPassModel

        assert self.task.band
        return BandPassModel(stretch, ticks, self.task.band, self.task.front_end(group))
