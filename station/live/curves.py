"""Signals and events as lines with a bounded number of points, ready to be drawn.

A plot is taken to be `COLUMNS` pixels wide. Where there are more points than that, each column
keeps only what the eye could see in it, so drawing takes the same time however much is shown.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Floats, Ints, Signs, Waveform, format_si
from firmware_interface.model.units import significant

COLUMNS = 800  # about the pixels across a plot
_SMOOTH_POINTS = 400  # across a plot, with which a curve shows no corners
_MAX_SPLINES = 32  # a signal that is broken more often is joined by straight lines, to save time
_MIN_EVENTS_A_POINT = 8  # that each point of a rate is averaged over
_MAX_GENTLE_SWINGS = 40  # from bottom to top or back, in a line that the eye can follow
_LONG_STEP = 1.5  # times the shortest step of a time axis; a longer one has points missing

Span = tuple[float, float]  # a start and a stop in seconds


class Dimension(NamedTuple):
    """What an axis shows: its name, its unit, and its column's heading in a table."""

    name: str
    unit: str
    column: str

    def text(self, value: float) -> str:
        """Return a value with the unit."""
        if not self.unit or self.unit.startswith("dB"):
            return f"{significant(value, 4)} {self.unit}".strip()
        return format_si(value, self.unit)


@dataclass(frozen=True, eq=False)
class Polyline:
    """A line through points. It is broken where ``y`` is NaN."""

    x: Floats
    y: Floats

    def __len__(self) -> int:
        return len(self.x)

    @property
    def is_gentle(self) -> bool:
        """Whether the line swings so seldom that the eye can follow it."""
        if len(self) > COLUMNS:
            return False
        height = np.fmax.reduce(self.y, initial=-np.inf) - np.fmin.reduce(self.y, initial=np.inf)
        return bool(np.nansum(abs(np.diff(self.y))) <= _MAX_GENTLE_SWINGS * height)

    def at(self, x: float) -> float:
        """Return the height of the line at ``x``; NaN where there is none."""
        return float(np.interp(x, self.x, self.y, np.nan, np.nan)) if len(self) else np.nan


NO_CURVE = Polyline(np.zeros(0), np.zeros(0))


def envelope(x: Floats, y: Floats) -> Polyline:
    """Return a short line as it is, and of a long one each column's lowest and highest point."""
    if len(x) <= 2 * COLUMNS:
        return Polyline(x, y)
    starts = np.linspace(0, len(x), COLUMNS, endpoint=False).astype(np.int64)
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return Polyline(np.repeat(x[starts], 2), extremes.ravel())


def smooth_curves(signals: Waveform, start: float, stop: float) -> list[Polyline]:
    """Return a curve for each signal of a waveform, from ``start`` to ``stop``.

    Few points are filled in with a spline, and many are thinned to an envelope. A curve is broken
    at each *hole*, where points of the waveform are missing.
    """
    first, last = np.searchsorted(signals.time, [start, stop]).tolist()
    if last - first < _SMOOTH_POINTS:
        x = np.linspace(start, stop, _SMOOTH_POINTS)
        return [Polyline(x, column) for column in resampled(signals, x).T]
    shown = signals[max(first - 1, 0) : last + 1]
    after_holes = _points_after_holes(shown.time)
    time = np.insert(shown.time, after_holes, shown.time[after_holes])
    values = np.insert(shown.columns, after_holes, np.nan, axis=0)
    curves = [envelope(time, column) for column in values.T]
    if len(time) <= 2 * COLUMNS:
        return curves
    # An envelope closes the holes, which is right only for those that are too narrow to see.
    holes = zip(shown.time[after_holes - 1].tolist(), shown.time[after_holes].tolist(), strict=True)
    two_columns = 2 * (stop - start) / COLUMNS
    wide_holes = [(left, right) for left, right in holes if right - left > two_columns]
    return [blanked(curve, wide_holes) for curve in curves]


def resampled(signals: Waveform, times: Floats) -> Floats:
    """Return a column for each signal, at these increasing times; NaN where points are missing.

    A spline would swing far out across missing points, so each unbroken run has its own.
    """
    values = np.full((len(times), signals.columns.shape[1]), np.nan)
    finite = np.asarray(np.isfinite(signals.columns).all(axis=1))
    borders = np.union1d(
        _points_after_holes(signals.time), np.flatnonzero(np.diff(finite)) + 1
    ).tolist()
    if len(borders) > _MAX_SPLINES or _is_uneven(signals.time):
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
    """Return a line along 0, with a stroke to each event's polarity."""
    times, polarity = _thin_events(times, polarity, screen)
    x = np.concatenate(([screen[0]], np.repeat(times, 3), [screen[1]]))
    y = np.zeros(len(x))
    y[2:-1:3] = polarity  # the middle one of each event's three points
    return Polyline(x, y)


def square_wave(times: Floats, polarity: Signs, screen: Span) -> Polyline:
    """Return the level of a pin, ±1, that takes each event's polarity."""
    if not len(times):
        return NO_CURVE
    events_before = int(np.searchsorted(times, screen[0]))
    first_level = polarity[events_before - 1] if events_before else -polarity[0]
    times, polarity = _thin_events(times, polarity, screen)
    x = np.concatenate(([screen[0]], np.repeat(times, 2), [screen[1]]))
    return Polyline(x, np.repeat(np.append(first_level, polarity), 2).astype(np.float64))


def rate_curve(
    times: Sequence[float], counts: Sequence[int], first: float, last: float
) -> Polyline:
    """Return the event rate from ``first`` to ``last``, given the count of events by each time."""
    if not (last > first and counts[-1]):
        return NO_CURVE
    point_count = min(max(counts[-1] // _MIN_EVENTS_A_POINT, 2), _SMOOTH_POINTS)
    edges = np.linspace(first, last, point_count + 1)
    rates = np.diff(np.interp(edges, times, counts)) / np.diff(edges)
    return Polyline((edges[:-1] + edges[1:]) / 2, rates)


def raster(
    times: Floats, channels: NDArray[np.uint8], count: int, screen: Span
) -> NDArray[np.uint8]:
    """Return an image with a row for each of ``count`` channels: 1 in each column with an event."""
    first, last = np.searchsorted(times, screen)
    columns = (times[first:last] - screen[0]) * (COLUMNS / (screen[1] - screen[0]))
    image = np.zeros((count, COLUMNS), np.uint8)
    image[channels[first:last], np.minimum(columns.astype(np.int64), COLUMNS - 1)] = 1
    return image


def band_around(curve: Polyline, half_width: Floats | float) -> tuple[Polyline, Polyline]:
    """Return the lower and the upper edge of a band around a curve, or around its envelope."""
    x, starts = np.unique(curve.x, return_index=True)
    if not len(x):
        return NO_CURVE, NO_CURVE
    low, high = (
        np.fmin.reduceat(curve.y - half_width, starts),
        np.fmax.reduceat(curve.y + half_width, starts),
    )
    return Polyline(x, low), Polyline(x, high)


def blanked(curve: Polyline, spans: Sequence[Span]) -> Polyline:
    """Return the curve with a break over each span."""
    if not len(curve):
        return curve
    x, y = curve.x, curve.y
    for start, stop in spans:
        first, last = np.searchsorted(x, start, "left"), np.searchsorted(x, stop, "right")
        x = np.concatenate((x[:first], [start], x[last:]))
        y = np.concatenate((y[:first], [np.nan], y[last:]))
    return Polyline(x, y)


def _thin_events(times: Floats, polarity: Signs, screen: Span) -> tuple[Floats, Signs]:
    """Return the times and polarities on the screen; of many, the last of each sign in a column."""
    first, last = np.searchsorted(times, screen)
    times, polarity = times[first:last], polarity[first:last]
    if len(times) <= COLUMNS:
        return times, polarity
    column = ((times - screen[0]) * (COLUMNS / (screen[1] - screen[0]))).astype(np.int64)
    keep = np.zeros(len(times), bool)
    for indices in (np.flatnonzero(polarity > 0), np.flatnonzero(polarity < 0)):
        is_last_in_column = np.diff(column[indices], append=COLUMNS + 1) > 0
        keep[indices[is_last_in_column]] = True
    return times[keep], polarity[keep]


def _points_after_holes(time: Floats) -> Ints:
    """Return the indices before which points are missing. An uneven time axis has none."""
    steps = np.diff(time)
    if not len(steps) or _is_uneven(time):
        return np.zeros(0, np.int64)
    return np.flatnonzero(steps > _LONG_STEP * steps.min()) + 1


def _is_uneven(time: Floats) -> bool:
    """Tell whether over a quarter of the steps are long.

    That is so for a circuit simulator's output, and for times that were rounded in a file.
    """
    steps = np.diff(time)
    return bool(np.sum(steps > _LONG_STEP * steps.min(initial=np.inf)) > len(steps) / 4)
