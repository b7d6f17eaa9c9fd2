"""Draws every channel of a file, so that a user sees at once if it was read wrongly."""

import math

import numpy as np
from matplotlib.axes import Axes

from firmware_interface.model import Events, Floats, Waveform
from firmware_interface.support.errors import warn
from firmware_interface.support.storage import StrPath
from station.files.capture import Capture
from station.files.output.figures import BLUE, RED, picture, plain, si_axis

_BINS = 1_000  # across a panel, which is about as many pixels wide
_MIN_EVENTS_PER_BIN = 20  # on average; with fewer, a rate would show mostly rounding
_PANELS_PER_COLUMN = 16
_MAX_PANELS = 96


def write_overview(capture: Capture, path: StrPath) -> None:
    """Draw each channel in a panel of its own, over the file's whole time."""
    channels = list(capture.channels)
    if len(channels) > _MAX_PANELS:
        warn(f"The picture shows {_MAX_PANELS} of {len(channels):,} channels, active ones first.")
        channels = sorted(channels, key=lambda channel: not channel.count)[:_MAX_PANELS]
    columns = max(math.ceil(len(channels) / _PANELS_PER_COLUMN), 1)
    rows = max(math.ceil(len(channels) / columns), 1)
    start, stop = capture.span
    with picture(path, size=(4 + 5 * columns, 1.6 + 1.1 * rows)) as figure:
        kind = f"{capture.format}, simulated" if capture.simulated else capture.format
        figure.suptitle(plain(f"{capture.path.name} ({kind})"))
        panels = figure.subplots(rows, columns, squeeze=False).T.ravel()
        for axes, channel in zip(panels, channels, strict=False):
            if channel.kind == "waveform":
                _draw_trace(axes, capture.waveform([channel.name]))
            elif channel.count:
                _draw_events(axes, capture.as_saved(channel.name))
            else:
                axes.set_yticks([])
            noun = "samples" if channel.kind == "waveform" else "events"
            axes.set_title(plain(f"{channel.name[-70:]}: {channel.count:,} {noun}"))
            if stop > start:
                axes.set_xlim(start - (stop - start) / 100, stop + (stop - start) / 100)
            si_axis(axes.xaxis, "s")
        for axes in panels[len(channels) :]:
            axes.set_visible(False)


def _draw_trace(axes: Axes, trace: Waveform) -> None:
    for column in trace.columns.T:
        axes.plot(
            *_envelope(trace.time, column), color=BLUE, marker="." if len(trace) < 100 else ""
        )
        if not trace.valid.all():
            doubtful = _envelope(trace.time, np.where(trace.valid, np.nan, column))
            axes.plot(*doubtful, ".", color=RED, label="not valid")
            axes.legend(loc="upper right")


def _draw_events(axes: Axes, events: Events) -> None:
    """Draw a few events as a line each, and many as their rate."""
    times = events.times
    if len(times) > _BINS / 2 and times[-1] > times[0]:
        bins = min(len(times) // _MIN_EVENTS_PER_BIN, _BINS)
        bounds = np.linspace(times[0], times[-1], bins + 1)
        counts = np.diff(np.searchsorted(times, bounds))
        axes.stairs(counts / ((times[-1] - times[0]) / bins), bounds, color=BLUE)
        si_axis(axes.yaxis, "Hz")
    else:
        signs = 1 if events.polarity is None else events.polarity[:_BINS]
        axes.vlines(times[:_BINS], 0, signs, color=BLUE)
        axes.set_yticks([] if events.polarity is None else [-1, 1])


def _envelope(time: Floats, value: Floats) -> tuple[Floats, Floats]:
    """Return (times, values) that keep only the extremes of each bin, so that no spike is lost."""
    value = np.where(np.isfinite(value), value, np.nan)
    if len(time) <= 4 * _BINS:
        return time, value
    starts = np.unique(np.searchsorted(time, np.linspace(time[0], time[-1], 2 * _BINS)))
    ends = [np.fmin.reduceat(value, starts), np.fmax.reduceat(value, starts)]
    return np.repeat(time[starts], 2), np.column_stack(ends).ravel()
