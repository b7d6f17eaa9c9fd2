"""One job: a run of tiles whose samples are mended and solved, apart from all other jobs.

`Job.solve` is where events become a signal. Each channel's events near the tiles make a `Train`.
The channel's encoder turns the train's intervals into `Samples`, which a `Track` holds in units of
cells. A group's tracks are a `Stretch`, which the repair mends and the engine solves for its
`Limit`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from firmware_interface.model import Events, Floats, Samples
from firmware_interface.model.sampler import Train
from firmware_interface.support.caching import cached_property
from station.reconstruction.dense.crossings import stairs
from station.reconstruction.engine.limit import MAX_UNBIASED_LEVEL, Limit, Solver
from station.reconstruction.engine.standing_out import restore_peaks
from station.reconstruction.engine.stretch import Axis, Stretch, Track
from station.reconstruction.mixing import Group
from station.reconstruction.repair.glitches import Glitch, in_order
from station.reconstruction.repair.mending import mend
from station.reconstruction.repair.thresholds import STALLED_INTERVAL
from station.reconstruction.task import Task

Blocks = Sequence[Events] | Sequence[Samples]  # one channel's, in time order

EXTRA_EVENTS = 8  # events or samples that a job takes from beyond each end of its context
_MAX_TICKS = 2.0**62  # keeps a time far outside the record within a 64-bit integer


@dataclass(frozen=True)
class GroupLimit:
    """A solved group of channels.

    Attributes:
        group: The channels.
        unrepaired: Their samples before any repair.
        limit: The solution for the mended samples.
        glitches: What the repair found, in time order.
    """

    group: Group
    unrepaired: Stretch
    limit: Limit
    glitches: list[Glitch]

    @property
    def is_silent(self) -> bool:
        """Whether none of the channels has a sample."""
        return not any(len(track.all_samples) for track in self.unrepaired.tracks)


@dataclass(frozen=True)
class Job:
    """A part of the record that is decoded in one go.

    Attributes:
        task: What is asked for.
        blocks: For each channel, blocks of events or samples that cover the tiles and their
            context.
        start: The cell at which the first tile begins. The output fades in around it.
        stop: The cell at which the last tile ends. The output fades out around it.
        wanted_outputs: The numbers of the record's output values. No others are made.
    """

    task: Task
    blocks: tuple[Blocks, ...]
    start: int
    stop: int
    wanted_outputs: range

    @cached_property
    def axis(self) -> Axis:
        """The cells of the tiles, and of the context to each side."""
        context = self.task.tiling.context
        return Axis(self.start - context, self.stop - self.start + 2 * context, self.task.cell_rate)

    def solve(self, group: Group) -> GroupLimit:
        """Mend a group's samples, and find their limit."""
        unrepaired = stretch = self._stretch_of(group)
        if unrepaired.initial is None and all(map(_silence_is_informative, unrepaired.tracks)):
            stretch = replace(unrepaired, initial=partial(_joined_dots, unrepaired))

        solver = Solver(self._min_noise(group, unrepaired), self.task.tiling.low_pass_reach)
        limit, glitches = mend(stretch, solver)
        limit = solver.finished(limit)
        # A strong prior shrinks the signal, so lines and pulses that stand out get their size back.
        # With a first estimate there is no need, since only the difference from that is shrunk.
        has_strong_prior = limit.prior_choice and limit.prior_choice.level > MAX_UNBIASED_LEVEL
        if has_strong_prior and stretch.initial is None:
            limit = restore_peaks(limit)
        return GroupLimit(group, unrepaired, limit, in_order(with_board_channels(glitches, group)))

    def within_tiles(self, samples: Samples) -> slice:
        """Return the slice of those samples that end within the tiles, and not in the context."""
        context = self.task.tiling.context
        first, last = samples.stop.searchsorted([context, self.axis.cell_count - context]).tolist()
        return slice(first, last)

    def tick_in_cells(self, channel: int) -> float:
        """Return the resolution of a channel's timer in cells, or zero if it has no events."""
        ticks = (getattr(block, "tick", 0.0) for block in self.blocks[channel] if len(block))
        return max(ticks, default=0.0) * self.axis.rate

    def channel_data(self, channel: int) -> Train | Samples:
        """Return a channel's events or samples on the axis, with `EXTRA_EVENTS` to each side."""
        blocks, profile = self.blocks[channel], self.task.profile
        start, stop = self.axis.seconds(0), self.axis.seconds(self.axis.cell_count)
        first = sum(count_before(block, start, self.task) for block in blocks) - EXTRA_EVENTS
        last = sum(count_before(block, stop, self.task) for block in blocks) + EXTRA_EVENTS
        parts: list[Any] = []
        for block in blocks:  # `first` and `last` count from the beginning of this block
            if first <= len(block) and last > 0:
                parts.append(block[max(first, 0) : last])
            first -= len(block)
            last -= len(block)
        if profile is None:  # samples with no board come as one block
            samples: Samples = parts[0]
            return samples
        if len(parts) > 1:
            parts = [replace(part, past=None) for part in parts]
        return Train.of(Events.concatenate(parts), profile.channels[channel], profile.clock_scale)

    def _stretch_of(self, group: Group) -> Stretch:
        """Return a group's samples, with the caller's first estimate or the staircase, if any."""
        tracks = tuple(
            Track.of(self.channel_data(channel), self.axis) for channel in group.channels
        )
        stretch = Stretch(tracks, group.gains, self.axis, self._first_estimate(group, tracks))
        if self.task.has_staircase and self.task.initial is None:
            # The input stays between two levels, so within half a step of the staircase.
            step = max(track.train.encoder.level_step for track in tracks if track.train)
            return replace(stretch, initial_error=(step / 2) ** 2 or math.inf)
        return stretch

    def _first_estimate(
        self, group: Group, tracks: Sequence[Track]
    ) -> Callable[[Floats], Floats] | None:
        """Return a function from positions on the axis to the group's components, or None."""
        initial, axis = self.task.initial, self.axis
        if initial is not None:
            to_components = self.task.mixing[list(group.channels)].T @ group.gains
            return lambda positions: initial((axis.base + positions) / axis.rate) @ to_components
        crossings = [track.all_samples for track in tracks]
        if self.task.has_staircase and all(map(len, crossings)):
            return partial(_staircase, crossings, group.gains)
        return None

    def _min_noise(self, group: Group, stretch: Stretch) -> float:
        """Return the noise that was stated, or that of the timer's rounding if that is larger.

        The unit is volts squared times cells.
        """
        noise = self.task.stated_noise * self.axis.rate
        for channel, track in zip(group.channels, stretch.tracks, strict=True):
            samples = track.samples
            if track.train and len(samples) > 1:
                samples_per_cell = len(samples) / (samples.stop[-1] - samples.start[0])
                error_of_a_tick = track.train.encoder.full_scale * self.tick_in_cells(channel)
                # Both ends of an interval are rounded, each with a variance of 1/12 tick squared.
                noise = max(noise, error_of_a_tick**2 / 6 * samples_per_cell)
        return noise


def count_before(block: Events | Samples, time: float, task: Task) -> int:
    """Return how many of a block's events or samples lie before a time in true seconds."""
    if isinstance(block, Samples):
        return int(block.stop.searchsorted(time - float(block.origin)))
    clock_ppm = task.profile.clock_ppm if task.profile else 0
    ticks = time / block.tick * (1 + clock_ppm * 1e-6)
    return int(block.ticks.searchsorted(int(min(max(ticks, -_MAX_TICKS), _MAX_TICKS))))


def with_board_channels(glitches: list[Glitch], group: Group) -> list[Glitch]:
    """Change the glitches' channel numbers from those within a group to those of the board."""
    if group.channels == (0,):
        return glitches
    return [replace(glitch, channel=group.channels[glitch.channel]) for glitch in glitches]


def _staircase(crossings: Sequence[Samples], gains: Floats, positions: Floats) -> Floats:
    """Return the components of the signal that stays midway between the two nearest levels."""
    inputs = [
        stairs(samples.value)[np.searchsorted(samples.stop, positions, "right")]
        for samples in crossings
    ]
    return np.asarray(np.transpose(inputs) @ gains)


def _silence_is_informative(track: Track) -> bool:
    """Tell whether a long interval of this channel says where the input is.

    A circuit with no bias is silent while its input is near zero. A clocked pin stalls while its
    input lies beyond the carrier's range.
    """
    if not (track.train and len(track.all_samples)):
        return False
    if not track.train.encoder.full_scale:
        return True
    stall_ends, _ = _stalls(track.train)
    return len(stall_ends) > 0


def _stalls(train: Train) -> tuple[Floats, Floats]:
    """Return the times at which a clocked pin's stalls begin and end, and the input at each.

    That input is the end of the encoder's range that holds the pin in its state.
    """
    encoder = train.encoder
    if not (encoder.clocked and encoder.idle_rate):
        return np.zeros(0), np.zeros(0)
    stalls = np.flatnonzero(np.diff(train.time) * encoder.idle_rate > STALLED_INTERVAL)
    low, high = encoder.input_range
    volts = np.where(train.polarity[stalls] == encoder.sign, high, low)
    ends = np.column_stack([train.time[stalls], train.time[stalls + 1]])
    return ends.ravel(), np.repeat(volts, 2)


def _joined_dots(stretch: Stretch, positions: Floats) -> Floats:
    """Return a first estimate of the components: straight lines through the samples' means."""
    inputs = []
    for track in stretch.tracks:
        assert track.train
        samples = track.all_samples
        stall_ends, stall_volts = _stalls(track.train)
        middles = (samples.start + samples.stop) / 2
        dots = np.append(middles, stretch.axis.positions(stall_ends, track.train.origin))
        volts = np.append(samples.value / samples.unit, stall_volts)
        order = np.argsort(dots, kind="stable")
        inputs.append(np.interp(positions, dots[order], volts[order]))
    return np.asarray(np.transpose(inputs) @ stretch.gains)
