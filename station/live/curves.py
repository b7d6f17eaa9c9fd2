"""Signals and events as lines with a bounded number of points, ready to be drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Floats, Ints, Signs, Waveform

COLUMNS = 800  # about the pixels across a plot
_ROUND = 400  # points
_MOST_RUNS = 32
_EVENTS_A_COLUMN = 8  # of a rate
_GENTLE_SWINGS = 40

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Polyline:
    """A line through points. It is broken where ``y`` is NaN."""

    x: Floats
    y: Floats

    def __len__(self) -> int:
        return len(self.x)

    @property
    def gentle(self) -> bool:
        """Whether it swings so seldom that its line can be followed by eye."""
        if len(self) > COLUMNS:
            return False
        height = np.fmax.reduce(self.y, initial=-np.inf) - np.fmin.reduce(self.y, initial=np.inf)
        return bool(np.nansum(abs(np.diff(self.y))) <= _GENTLE_SWINGS * height)

    def at(self, x: float) -> float:
        """The height of the line at ``x``; NaN where there is none."""
        return float(np.interp(x, self.x, self.y, np.nan, np.nan)) if len(self) else np.nan


NO_CURVE = Polyline(np.zeros(0), np.zeros(0))


def envelope(x: Floats, y: Floats) -> Polyline:
    """The line itself if it is short, and otherwise each column's lowest and highest point."""
    if len(x) <= 2 * COLUMNS:
        return Polyline(x, y)
    starts = np.linspace(0, len(x), COLUMNS, endpoint=False).astype(np.int64)
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return Polyline(np.repeat(x[starts], 2), extremes.ravel())


def smooth(signals: Waveform, start: float, stop: float) -> list[Polyline]:
    """A curve for each column of a waveform, with enough points to look round."""
    first, last = np.searchsorted(signals.time, [start, stop]).tolist()
    if last - first < _ROUND:
        x = np.linspace(start, stop, _ROUND)
        return [Polyline(x, column) for column in resampled(signals, x).T]
    shown = signals[max(first - 1, 0) : last + 1]
    holes = _holes(shown.time)
    time = np.insert(shown.time, holes, shown.time[holes])
    curves = [envelope(time, column) for column in np.insert(shown.columns, holes, np.nan, 0).T]
    if len(time) <= 2 * COLUMNS:
        return curves
    # An envelope closes the holes, which is right only for those that are too narrow to see.
    spans = zip(shown.time[holes - 1].tolist(), shown.time[holes].tolist(), strict=True)
    wide = [span for span in spans if span[1] - span[0] > 2 * (stop - start) / COLUMNS]
    return [blanked(curve, wide) for curve in curves]


def resampled(signals: Waveform, times: Floats) -> Floats:
    """The columns at increasing times; NaN where samples are missing.

    A spline would swing far out across missing samples, so each unbroken run has its own.
    """
    values = np.full((len(times), signals.columns.shape[1]), np.nan)
    finite = np.asarray(np.isfinite(signals.columns).all(axis=1))
    borders = np.union1d(_holes(signals.time), np.flatnonzero(np.diff(finite)) + 1).tolist()
    if len(borders) > _MOST_RUNS or _is_uneven(signals.time):
        lines = [
            np.interp(times, signals.time, column, np.nan, np.nan) for column in signals.columns.T
        ]
        return np.column_stack(lines)
    for first, last in pairwise([0, *borders, len(signals)]):
        if last - first > 1 and finite[first]:
            run = signals[first:last]
            inside = (run.time[0] <= times) & (times <= run.time[-1])
            values[inside] = run.at(times[inside]).reshape(-1, values.shape[1])
    return values


def spikes(times: Floats, polarity: Signs, screen: Span) -> Polyline:
    """A stroke from 0 to each event's polarity."""
    times, polarity = _thinned(times, polarity, screen)
    x = np.concatenate(([screen[0]], np.repeat(times, 3), [screen[1]]))
    y = np.zeros(len(x))
    y[2:-1:3] = polarity
    return Polyline(x, y)


def square_wave(times: Floats, polarity: Signs, screen: Span) -> Polyline:
    """The level of a pin, ±1, that takes each event's polarity."""
    if not len(times):
        return NO_CURVE
    before = int(np.searchsorted(times, screen[0]))
    level = polarity[before - 1] if before else -polarity[0]
    times, polarity = _thinned(times, polarity, screen)
    x = np.concatenate(([screen[0]], np.repeat(times, 2), [screen[1]]))
    return Polyline(x, np.repeat(np.append(level, polarity), 2).astype(np.float64))


def rate_curve(
    times: Sequence[float], counts: Sequence[int], first: float, last: float
) -> Polyline:
    """Events a second from ``first`` to ``last``, given how many had come by each time."""
    if not (last > first and counts[-1]):
        return NO_CURVE
    columns = min(max(counts[-1] // _EVENTS_A_COLUMN, 2), _ROUND)
    edges = np.linspace(first, last, columns + 1)
    rates = np.diff(np.interp(edges, times, counts)) / np.diff(edges)
    return Polyline((edges[:-1] + edges[1:]) / 2, rates)


def raster(
    times: Floats, channels: NDArray[np.uint8], count: int, screen: Span
) -> NDArray[np.uint8]:
    """Return a row for each of so many channels, which is 1 in each column that has an event."""
    first, last = np.searchsorted(times, screen)
    columns = (times[first:last] - screen[0]) * (COLUMNS / (screen[1] - screen[0]))
    image = np.zeros((count, COLUMNS), np.uint8)
    image[channels[first:last], np.minimum(columns.astype(np.int64), COLUMNS - 1)] = 1
    return image


def band_around(curve: Polyline, reach: Floats | float) -> tuple[Polyline, Polyline]:
    """The lower and the upper edge of all that lies within ``reach`` of a curve."""
    x, starts = np.unique(curve.x, return_index=True)
    if not len(x):
        return NO_CURVE, NO_CURVE
    low, high = np.fmin.reduceat(curve.y - reach, starts), np.fmax.reduceat(curve.y + reach, starts)
    return Polyline(x, low), Polyline(x, high)


def blanked(curve: Polyline, spans: Sequence[Span]) -> Polyline:
    """The curve with a break over each span."""
    x, y = curve.x, curve.y
    for start, stop in spans if len(curve) else []:
        first, last = np.searchsorted(x, start, "left"), np.searchsorted(x, stop, "right")
        x = np.concatenate((x[:first], [start], x[last:]))
        y = np.concatenate((y[:first], [np.nan], y[last:]))
    return Polyline(x, y)


def _thinned(times: Floats, polarity: Signs, screen: Span) -> tuple[Floats, Signs]:
    """The events on the screen; of a crowd, the last of each sign in each column."""
    first, last = np.searchsorted(times, screen)
    times, polarity = times[first:last], polarity[first:last]
    if len(times) <= COLUMNS:
        return times, polarity
    column = ((times - screen[0]) * (COLUMNS / (screen[1] - screen[0]))).astype(np.int64)
    keep = np.zeros(len(times), bool)
    for places in (np.flatnonzero(polarity > 0), np.flatnonzero(polarity < 0)):
        keep[places[np.diff(column[places], append=COLUMNS + 1) > 0]] = True
    return times[keep], polarity[keep]


def _holes(time: Floats) -> Ints:
    """The samples of an evenly sampled signal before which some are missing."""
    steps = np.diff(time)
    if not len(steps) or _is_uneven(time):
        return np.zeros(0, np.int64)
    return np.flatnonzero(steps > 1.5 * steps.min()) + 1


def _is_uneven(time: Floats) -> bool:
    """As a circuit simulator's steps are, or times that were rounded when they were saved."""
    steps = np.diff(time)
    return bool(np.sum(steps > 1.5 * steps.min(initial=np.inf)) > len(steps) / 4)
