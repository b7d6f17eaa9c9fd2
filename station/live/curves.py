"""Signals and events as lines with a bounded number of points, ready to be drawn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.arrays import Floats, Signs
from firmware_interface.waveform import Waveform

COLUMNS = 800  # about the pixels across a plot

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Curve:
    """A line through points. It is broken where ``y`` is NaN."""

    x: Floats
    y: Floats

    def __len__(self) -> int:
        return len(self.x)

    def at(self, x: float) -> float:
        """The height of the line at ``x``; NaN where there is none."""
        return float(np.interp(x, self.x, self.y, np.nan, np.nan)) if len(self) else np.nan


NO_CURVE = Curve(np.zeros(0), np.zeros(0))


def envelope(x: Floats, y: Floats) -> Curve:
    """The line itself if it is short, and otherwise each column's lowest and highest point."""
    if len(x) <= 2 * COLUMNS:
        return Curve(x, y)
    starts = np.linspace(0, len(x), COLUMNS, endpoint=False).astype(np.int64)
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return Curve(np.repeat(x[starts], 2), extremes.ravel())


def smooth(signals: Waveform, start: float, stop: float) -> list[Curve]:
    """A curve for each column of a waveform, with enough points to look round."""
    shown = signals.between(start, stop)
    if not len(signals) or len(shown) >= COLUMNS:
        return [envelope(shown.time, column) for column in shown.columns.T]
    x = np.linspace(start, stop, COLUMNS)
    values = signals.at(x).reshape(COLUMNS, -1)
    values[np.interp(x, signals.time, np.isfinite(signals.columns).all(axis=1)) < 1] = np.nan
    return [Curve(x, column) for column in values.T]


def spikes(times: Floats, polarity: Signs, screen: Span) -> Curve:
    """A stroke from 0 to each event's polarity."""
    times, polarity = _thinned(times, polarity, screen)
    x = np.concatenate(([screen[0]], np.repeat(times, 3), [screen[1]]))
    y = np.zeros(len(x))
    y[2:-1:3] = polarity
    return Curve(x, y)


def square_wave(times: Floats, polarity: Signs, screen: Span) -> Curve:
    """The level of a pin, ±1, that takes each event's polarity."""
    if not len(times):
        return NO_CURVE
    before = int(np.searchsorted(times, screen[0]))
    level = polarity[before - 1] if before else -polarity[0]
    times, polarity = _thinned(times, polarity, screen)
    x = np.concatenate(([screen[0]], np.repeat(times, 2), [screen[1]]))
    return Curve(x, np.repeat(np.append(level, polarity), 2).astype(np.float64))


def blanked(curve: Curve, spans: Sequence[Span]) -> Curve:
    """The curve with a break over each span."""
    x, y = curve.x, curve.y
    for start, stop in spans if len(curve) else []:
        first, last = np.searchsorted(x, start, "left"), np.searchsorted(x, stop, "right")
        x = np.concatenate((x[:first], [start], x[last:]))
        y = np.concatenate((y[:first], [np.nan], y[last:]))
    return Curve(x, y)


def _thinned(times: Floats, polarity: Signs, screen: Span) -> tuple[Floats, Signs]:
    """The events on the screen; of a crowd, the last of each sign in each column."""
    first, last = np.searchsorted(times, screen)
    times, polarity = times[first:last], polarity[first:last]
    if len(times) <= COLUMNS:
        return times, polarity
    column = ((times - screen[0]) * (COLUMNS / (screen[1] - screen[0]))).astype(np.int64)
    keep = np.zeros(len(times), bool)
    for own in (np.flatnonzero(polarity > 0), np.flatnonzero(polarity < 0)):
        keep[own[np.diff(column[own], append=COLUMNS + 1) > 0]] = True
    return times[keep], polarity[keep]
