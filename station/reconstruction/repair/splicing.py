"""Helpers for runs of a train's events: finding them, and putting the original ones back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.model.sampler import Train
from station.reconstruction.engine.stretch import Span
from station.reconstruction.repair.glitches import Glitch


def runs(marked: Mask) -> tuple[Ints, Ints]:
    """Return the first indices, and the last indices, of the runs of true values."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2] - 1


def clusters(indices: Ints, max_step: int) -> list[Ints]:
    """Split some rising indices wherever one passes the last by more than ``max_step``."""
    if not len(indices):
        return []
    return np.split(indices, np.flatnonzero(np.diff(indices) > max_step) + 1)


def spans_of(train: Train, first: Ints, last: Ints) -> list[Span]:
    """Return the span of each run of events, from event ``first`` to event ``last``."""
    start, stop = float(train.origin) + train.time[np.array([first, last])]
    return list(zip(start.tolist(), stop.tolist(), strict=True))


def surroundings(train: Train, first: Ints, last: Ints) -> tuple[Floats, Ints]:
    """Return the total seconds, and the number, of the two intervals to each side of each run."""
    before = np.maximum(first - 2, 0)
    after = np.minimum(last + 2, len(train.time) - 1)
    seconds = train.time[after] - train.time[before] - (train.time[last] - train.time[first])
    return seconds, after - before - (last - first)


def restore(changed: Train, original: Train, spans: Sequence[Span]) -> Train:
    """Return the changed train with the original events in some spans, none of them left out."""
    restored = original[_events_within(original, spans)]
    restored = replace(restored, doubted=np.zeros_like(restored.doubted))
    return changed[~_events_within(changed, spans)].merged(restored)


def repeated_edges(train: Train, channel: int, spans: Sequence[Span]) -> list[Glitch]:
    """Return a glitch wherever, in some spans, two edges of one sign show that one was missed."""
    second = np.flatnonzero(train.repeats & ~train.broken & _events_within(train, spans))
    places = spans_of(train, second - 1, second)
    return [Glitch(start, stop, "missed", channel) for start, stop in places]


def _events_within(train: Train, spans: Sequence[Span]) -> Mask:
    """Mark the events in some spans, both ends included. The spans must be in time order."""
    starts, stops = np.transpose(spans)
    time = float(train.origin) + train.time
    return np.asarray(starts.searchsorted(time, "right") > stops.searchsorted(time, "left"))
