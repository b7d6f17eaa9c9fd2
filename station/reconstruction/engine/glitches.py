"""Events that a comparator missed or added, and overload: found, and mended or left out.

`outliers` says which samples are wrong. The signal that the others give then shows what happened:
an overload, or which events to take out or put in.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.model.sampler import Train, bounces
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.outliers import OVER_USUAL, worth_of, wrong_samples
from station.reconstruction.engine.rows import Rows, values_at
from station.reconstruction.engine.stretch import Stretch, Track, seen_by

Cause = Literal["bounce", "stray", "missed", "overload"]

_ROUNDS = 6
_LONG, _STALL = 2.5, 10.0  # times the idle interval
_NEAR_THE_RAIL, _TOWARDS_THE_RAIL = 0.85, 0.55
_MOST_MISSED = 8  # events in a row that are put back
_LONGEST_MENDED = 3.0  # cells


@dataclass(frozen=True, order=True)
class Glitch:
    """A place where a channel's events are not those of its circuit.

    Attributes:
        start: In seconds. For a missed or stray event, that of the sound event before it.
        stop: In seconds.
        cause: ``bounce``, ``stray``, ``missed`` or ``overload``.
        channel: The channel's number.
        mended: Whether the events were set right. If not, their samples were left out.
    """

    start: float
    stop: float
    cause: Cause
    channel: int = 0
    mended: bool = False


def debounced(train: Train, channel: int) -> tuple[Train, list[Glitch]]:
    """The train without its bounce, and where that was."""
    if not (spurious := bounces(train)).any():
        return train, []
    time = float(train.origin) + train.time
    runs = zip(*_runs(spurious), strict=True)
    found = [Glitch(time[first], time[last], "bounce", channel, True) for first, last in runs]
    return train[~spurious], found


def mended(
    limit: Limit, solve: Callable[[Stretch], Limit], bounce: list[Glitch]
) -> tuple[Limit, list[Glitch]]:
    """The limit without wrong samples, and all glitches. Channels count within the stretch."""
    found, unchecked = bounce.copy(), bounce
    cleared: set[int] = set()
    for attempt in range(_ROUNDS):
        stretch, marks = limit.stretch, wrong_samples(limit, cleared)
        for channel, track in enumerate(stretch.tracks):
            if track.train and track.train.encoder.idle_rate:
                marks[channel][_beyond_range(limit, channel)] = True
        if not any(wrong.any() for wrong in marks):
            # Once the residual is clean, it shows where the wrong edge of a bounce was kept.
            for glitch in unchecked:
                marks[glitch.channel][_misplaced(limit, glitch)] = True
            unchecked = []
        for channel, (track, wrong) in enumerate(zip(stretch.tracks, marks, strict=True)):
            if track.train and wrong.any():
                doubted = track.train.doubted.copy()
                doubted[track.closing[wrong]] = True
                stretch = stretch.with_train(channel, replace(track.train, doubted=doubted))
        if stretch is limit.stretch:
            break
        changed = np.concatenate(
            [r.samples.stop[m] for r, m in zip(limit.rows, marks, strict=True)]
        )
        cleared = {peak for peak in cleared if np.abs(changed - peak).min() > 32}
        limit = solve(stretch)
        if attempt < _ROUNDS - 1:
            for channel, track in enumerate(stretch.tracks):
                if track.train and (better := _repaired(limit, channel, found)):
                    stretch = stretch.with_train(channel, better)
            limit = limit if stretch is limit.stretch else solve(stretch)
    for channel in range(len(limit.rows)):
        found += _left_out(limit, channel)
    return limit, each_once(found)


def each_once(found: list[Glitch]) -> list[Glitch]:
    """Glitches that overlap on one channel are one, which the longest names."""
    kept: list[Glitch] = []
    for glitch in sorted(found, key=lambda each: (each.channel, each.start)):
        if kept and (last := kept[-1]).channel == glitch.channel and glitch.start < last.stop:
            longer = max(last, glitch, key=lambda each: each.stop - each.start)
            stop, whole = max(last.stop, glitch.stop), last.mended and glitch.mended
            kept[-1] = replace(longer, start=last.start, stop=stop, mended=whole)
        else:
            kept.append(glitch)
    return kept


def _misplaced(limit: Limit, bounce: Glitch) -> slice:
    """The two samples around the edge that was kept of a bounce, if they do not fit."""
    residual, axis = limit.residuals[bounce.channel], limit.stretch.axis
    position = bounce.start * axis.rate - axis.base
    stops = limit.rows[bounce.channel].samples.stop
    if not (len(stops) > 2 and stops[0] < position < stops[-1]):
        return slice(0)
    k = int(stops.searchsorted(position))
    k -= position - stops[k - 1] < stops[k] - position
    nearby = residual[max(k - 32, 0) : k + 32] ** 2
    return slice(
        k, k + 2 * (residual[k : k + 2] @ residual[k : k + 2] > OVER_USUAL * np.median(nearby))
    )


def _beyond_range(limit: Limit, channel: int) -> Ints:
    """The long samples in which the integrator ran the wrong way, and so may have met a rail."""
    track = limit.stretch.tracks[channel]
    assert track.train and track.train.encoder.idle_rate
    encoder, start, stop = track.train.encoder, track.samples.start, track.samples.stop
    least = _LONG * encoder.span * limit.stretch.axis.rate / track.train.encoder.idle_rate
    long = np.flatnonzero(stop - start > least if track.longest * encoder.span > least else [])
    return long[_load(limit, channel, start[long], stop[long]) > 1] if len(long) else long


def _load(
    limit: Limit, channel: int, start: Floats, stop: Floats, only_known: bool = False
) -> Floats:
    """How near the signal comes in each span to the input that cancels the bias, which is 1."""
    train = limit.stretch.tracks[channel].train
    assert train
    encoder, span = train.encoder, limit.stretch.span
    places = np.linspace(0, 1, 9) ** 2
    reach = np.minimum((stop - start) / 2, 4)[:, None] * places  # the ends are what is known
    positions = np.hstack([start[:, None] + reach, stop[:, None] - reach[:, ::-1]])
    positions = np.maximum.accumulate(np.clip(positions.ravel(), 0, span - 1e-6))
    volts = values_at(positions, seen_by(limit.stretch.gains[channel], limit.coefficients))
    # A slow input stops a leaky circuit before it reaches the rail.
    lost = encoder.parameters.get("leak", 0.0) * max(encoder.thresholds, default=0.0)
    lost *= not only_known
    low, high = encoder.input_range
    volts = encoder.bent(volts)
    load = np.maximum(volts / min(low - lost, -1e-12), volts / max(high + lost, 1e-12))
    if only_known and limit.model:
        variance = np.interp(positions, np.arange(len(limit.variance)), limit.variance)
        load *= variance * limit.noise < (0.2 * encoder.full_scale) ** 2
    return np.asarray(load.reshape(len(start), -1).max(axis=1))


def _left_out(limit: Limit, channel: int) -> Iterator[Glitch]:
    """The intervals that gave no sample, though no loss was reported in them."""
    track, axis = limit.stretch.tracks[channel], limit.stretch.axis
    if not (train := track.train) or not train.encoder.span:
        return
    lacking = (train.doubted | train.repeats) & ~train.broken
    if (idle := train.encoder.idle_rate) and track.longest > 16:
        longest = max(_STALL / idle, 16 / axis.rate)
        lacking[1:] |= (np.diff(train.time) > longest) & ~train.broken[1:]
    lacking[:1] = False
    if not lacking.any():
        return
    first, last = _runs(lacking)
    start, stop = (axis.positions(train.time[ends], train.origin) for ends in (first - 1, last))
    load = _load(limit, channel, start, stop, True) if idle else np.zeros(len(first))
    # A run holds too many events if they come faster than those around it.
    before, after = np.maximum(first - 3, 0), np.minimum(last + 2, len(train.time) - 1)
    inside, count = train.time[last] - train.time[first - 1], last - first + 1
    around = train.time[after] - train.time[before] - inside
    crowded = inside * (after - before - count) < around * count
    if idle:  # a circuit that slows down before it stops is overloaded
        load[around * idle > _LONG * (after - before - count)] = 1
        # A steep input is seen no nearer to the rail than this before a long silence.
        load[(inside * idle > _STALL * count) & (load > _TOWARDS_THE_RAIL)] = 1
    for low, high, near, stray in zip(start, stop, load, crowded, strict=True):
        cause: Cause = "stray" if stray else "missed"
        cause = "overload" if near > _NEAR_THE_RAIL else cause
        yield Glitch(axis.seconds(low), axis.seconds(high), cause, channel)


def _repaired(limit: Limit, channel: int, found: list[Glitch]) -> Train | None:
    """The train with the events that the signal calls for, in each doubted run where some fit.

    Timing noise cancels from one interval to the next only while none is left out.
    """
    train, axis = limit.stretch.tracks[channel].train, limit.stretch.axis
    if not train or train.encoder.span != 1 or not train.doubted.any():
        return None
    first, last = _runs(train.doubted)
    first -= 1
    start, stop = (axis.positions(train.time[ends], train.origin) for ends in (first, last))
    hopeful = (stop - start < _LONGEST_MENDED) & (start > 1) & (stop < axis.span - 1)
    if train.encoder.idle_rate:
        hopeful &= _load(limit, channel, start, stop) < _NEAR_THE_RAIL
    first, last = first[hopeful], last[hopeful]
    if not len(first):
        return None

    # Each run becomes `counts` intervals, whose ends move until each holds one threshold.
    counts, ends = np.ones(len(first), np.int64), train.time[np.column_stack([first, last])]
    time, usual = ends.ravel(), float(np.median(np.abs(limit.residuals[channel])))
    for step in range(12):
        run = np.repeat(np.arange(len(first)), counts + 1)
        opens = np.diff(run, prepend=-1) > 0
        excess = _excess(limit, channel, time, np.where(opens, first[run], last[run]), opens)
        totals = np.add.reduceat(excess, np.flatnonzero(opens))
        if step < 3 and not train.encoder.alternates:
            counts = np.clip(counts + np.rint(totals), 1, _MOST_MISSED + 1).astype(np.int64)
        held = np.cumsum(np.maximum(1 + excess, 0.05))
        low, high = held[opens], held[np.append(opens[1:], True)]
        run = np.repeat(np.arange(len(first)), counts + 1)
        number = np.arange(len(run)) - np.searchsorted(run, run)
        time = np.interp(low[run] + (high - low)[run] * number / counts[run], held, time)
    fits = np.abs(totals) < min(0.1, 100 * usual / worth_of(train.encoder, axis) + 1e-6)
    if not fits.any():
        return None

    kept, doubted = np.ones(len(train.time), bool), train.doubted.copy()
    origin = float(train.origin)
    for low, high, count in zip(first[fits], last[fits], counts[fits], strict=True):
        kept[low + 1 : high], doubted[high] = False, False
        cause: Cause = "missed" if count > high - low else "stray"
        found.append(Glitch(*(origin + train.time[[low, high]]), cause, channel, True))  # type: ignore[call-arg]
    added = fits[run] & (number > 0) & (number < counts[run])
    numbers = np.append(np.flatnonzero(kept), last[run[added]])
    times = np.append(train.time[kept], time[added])
    order = np.argsort(times, kind="stable")
    return replace(replace(train, doubted=doubted)[numbers[order]], time=times[order])


def _excess(limit: Limit, channel: int, time: Floats, like: Ints, opens: Mask) -> Floats:
    """By how many thresholds the signal overfills the interval that ends at each of these events.

    They have the polarity of the events ``like``. Where a run ``opens`` it is zero.
    """
    train, axis = limit.stretch.tracks[channel].train, limit.stretch.axis
    assert train
    trial = replace(train[like], time=time, broken=opens, doubted=np.zeros(len(time), bool))
    track = Track.of(trial, axis)
    coefficients = seen_by(limit.stretch.gains[channel], limit.coefficients)
    rows = Rows.of(track.samples).bent(coefficients)
    excess = np.where(opens, 0.0, -1.0)  # an interval too short for a sample holds nothing
    side = trial.polarity[track.closing] * train.encoder.sign
    excess[track.closing] = side * (rows.sample(coefficients) - rows.value)
    excess[track.closing] /= worth_of(train.encoder, axis)
    return excess


def _runs(marked: Mask) -> tuple[Ints, Ints]:
    """The first and the last index of each run."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2] - 1
