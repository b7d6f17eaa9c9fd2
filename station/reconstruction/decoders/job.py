"""One job: a run of tiles, whose samples are mended and solved. It shares no state."""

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
from station.reconstruction.engine.limit import UNBIASED, Limit, Solver
from station.reconstruction.engine.standing_out import unshrunk
from station.reconstruction.engine.stretch import Axis, Stretch, Track
from station.reconstruction.mixing import Group
from station.reconstruction.repair.glitches import Glitch, in_order
from station.reconstruction.repair.mending import mended
from station.reconstruction.repair.thresholds import STALL
from station.reconstruction.task import Task

Blocks = Sequence[Events] | Sequence[Samples]  # one channel's, in time order

BEYOND = 8  # events or samples that are taken from beyond each end of a stretch


@dataclass(frozen=True)
class GroupLimit:
    """A group of channels: its samples as they were given, its limit, and its glitches."""

    group: Group
    given: Stretch
    limit: Limit
    glitches: list[Glitch]

    @property
    def is_silent(self) -> bool:
        return not any(len(track.around) for track in self.given.tracks)


@dataclass(frozen=True)
class Job:
    """The tiles from cell ``start`` to ``stop``, faded in and out around those two.

    ``blocks`` has, for each channel, blocks that cover them and their context. Only the output
    samples in ``wanted`` are made.
    """

    task: Task
    blocks: tuple[Blocks, ...]
    start: int
    stop: int
    wanted: range

    @cached_property
    def axis(self) -> Axis:
        context = self.task.layout.context
        return Axis(self.start - context, self.stop - self.start + 2 * context, self.task.cell_rate)

    def solve(self, group: Group) -> GroupLimit:
        """Mend a group's samples, and find their limit."""
        tracks = tuple(Track.of(self.source(number), self.axis) for number in group.channels)
        given = stretch = Stretch(tracks, group.gains, self.axis, self._initial(group, tracks))
        if self.task.staircase and self.task.initial is None:
            # The input stays between two levels, so within half a step of the staircase.
            step = max(track.train.encoder.level_step for track in tracks if track.train)
            given = stretch = replace(given, initial_error=(step / 2) ** 2 or math.inf)
        if given.initial is None and all(map(_falls_silent, tracks)):
            stretch = replace(given, initial=partial(_joined_dots, given))
        reach, noise = self.task.layout.reach, self._least_noise(group, given)

        solver = Solver(noise, reach)
        best, glitches = mended(stretch, solver)
        best = solver.finished(best)
        # With a first estimate, the prior shrinks only the difference from that.
        if best.model and best.model[0] > UNBIASED and stretch.initial is None:
            best = unshrunk(best)
        if group.channels != (0,):
            glitches = [replace(each, channel=group.channels[each.channel]) for each in glitches]
        return GroupLimit(group, given, best, in_order(glitches))

    def owned(self, samples: Samples) -> slice:
        """Return the samples that end between the job's own borders."""
        context = self.task.layout.context
        first, last = samples.stop.searchsorted([context, self.axis.span - context]).tolist()
        return slice(first, last)

    def tick_of(self, channel: int) -> float:
        """Return the resolution of a channel's times in cells, which is zero for samples."""
        ticks = (getattr(block, "tick", 0.0) for block in self.blocks[channel] if len(block))
        return max(ticks, default=0.0) * self.axis.rate

    def source(self, channel: int) -> Train | Samples:
        """Return what a channel has on the axis, and a little beyond."""
        blocks, profile = self.blocks[channel], self.task.profile
        ends = self.axis.seconds(0), self.axis.seconds(self.axis.span)
        places = [[count_before(block, end, self.task) for end in ends] for block in blocks]
        first, last = map(sum, zip((-BEYOND, BEYOND), *places, strict=True))
        taken: list[Any] = []
        for block in blocks:
            if first <= len(block) and last > 0:
                taken.append(block[max(first, 0) : last])
            first, last = first - len(block), last - len(block)
        if profile is None:
            samples: Samples = taken[0]
            return samples
        events = Events.concatenate(taken if len(taken) == 1 else map(_without_past, taken))
        return Train.of(events, profile.channels[channel], profile.clock_scale)

    def _least_noise(self, group: Group, stretch: Stretch) -> float:
        """Return the density of noise that was stated, or that the timer's tick must add."""
        noise = self.task.noise * self.axis.rate
        for number, track in zip(group.channels, stretch.tracks, strict=True):
            if track.train and len(track.samples) > 1:
                density = len(track.samples) / (track.samples.stop[-1] - track.samples.start[0])
                rounding = track.train.encoder.full_scale * self.tick_of(number)
                noise = max(noise, rounding**2 / 6 * density)
        return noise

    def _initial(self, group: Group, tracks: Sequence[Track]) -> Callable[[Floats], Floats] | None:
        given, axis = self.task.initial, self.axis
        if given is not None:
            to_components = self.task.mixing[list(group.channels)].T @ group.gains
            return lambda at: given((axis.base + at) / axis.rate) @ to_components
        channels = [track.around for track in tracks]
        if not (self.task.staircase and all(map(len, channels))):
            return None
        return lambda at: np.transpose([_held(at, c.stop, c.value) for c in channels]) @ group.gains


def count_before(block: Events | Samples, seconds: float, task: Task) -> int:
    """Return how many of a block's events or samples lie before a time."""
    if isinstance(block, Samples):
        return int(block.stop.searchsorted(seconds - float(block.origin)))
    ticks = seconds / block.tick * (1 + (task.profile.clock_ppm if task.profile else 0) * 1e-6)
    return int(block.ticks.searchsorted(int(min(max(ticks, -(2.0**62)), 2.0**62))))


def _without_past(events: Events) -> Events:
    return replace(events, past=None)


def _falls_silent(track: Track) -> bool:
    """Tell whether a long interval says where the input is: near zero, or beyond a carrier."""
    if not (track.train and len(track.around)):
        return False
    return not track.train.encoder.full_scale or bool(len(_at_a_rail(track.train)[0]))


def _at_a_rail(train: Train) -> tuple[Floats, Floats]:
    """Return both ends of each stall of a clocked pin, and the input that holds it so."""
    encoder = train.encoder
    if not (encoder.clocked and encoder.idle_rate):
        return np.zeros(0), np.zeros(0)
    stalls = np.flatnonzero(np.diff(train.time) * encoder.idle_rate > STALL)
    volts = np.array(encoder.input_range)[(train.polarity[stalls] == encoder.sign).astype(int)]
    return train.time[np.add.outer(stalls, [0, 1])].ravel(), np.repeat(volts, 2)


def _joined_dots(stretch: Stretch, at: Floats) -> Floats:
    dots = []
    for track in stretch.tracks:
        assert track.train
        samples, (ends, rails) = track.around, _at_a_rail(track.train)
        middles = (samples.start + samples.stop) / 2
        times = np.append(middles, stretch.axis.positions(ends, track.train.origin))
        order = np.argsort(times, kind="stable")
        volts = np.append(samples.value / samples.unit, rails)
        dots.append(np.interp(at, times[order], volts[order]))
    return np.asarray(np.transpose(dots) @ stretch.gains)


def _held(at: Floats, times: Floats, values: Floats) -> Floats:
    return stairs(values)[np.searchsorted(times, at, "right")]
