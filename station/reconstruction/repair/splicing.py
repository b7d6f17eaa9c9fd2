"""Finds runs of a train's events, and puts the original ones back into a changed train."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from firmware_interface.model import Ints, Mask
from firmware_interface.model.sampler import Train
from station.reconstruction.engine.stretch import Span
from station.reconstruction.repair.glitches import Glitch


def runs(marked: Mask) -> tuple[Ints, Ints]:
    """Return the first and the last index of each run of marks."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2] - 1


def seconds_of(train: Train, first: Ints, last: Ints) -> list[Span]:
    """Return the times of each run's first and last event."""
    start, stop = float(train.origin) + train.time[np.array([first, last])]
    return list(zip(start.tolist(), stop.tolist(), strict=True))


def restored(changed: Train, original: Train, spans: Sequence[Span]) -> Train:
    """Return the changed train with its original events and samples within some spans."""
    old = original[_within(original, spans)]
    old = replace(old, doubted=np.zeros_like(old.doubted))
    return changed[~_within(changed, spans)].merged(old)


def repeated_edges(train: Train, channel: int, spans: Sequence[Span]) -> list[Glitch]:
    """Return the places within some spans where two edges of one sign show that one is missing."""
    later = np.flatnonzero(train.repeats & ~train.broken & _within(train, spans))
    ends = seconds_of(train, later - 1, later)
    return [Glitch(start, stop, "missed", channel) for start, stop in ends]


def _within(train: Train, spans: Sequence[Span]) -> Mask:
    """Mark the events in spans that are in order, with their ends."""
    start, stop = np.transpose(spans)
    time = float(train.origin) + train.time
    return np.asarray(start.searchsorted(time, "right") > stop.searchsorted(time, "left"))
