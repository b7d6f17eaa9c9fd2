"""The window's plots as pictures for print, which need no display."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from firmware_interface.model import format_si
from firmware_interface.support.storage import StrPath
from station.files.output import figures
from station.live.census import FIGURES, ChannelTable
from station.live.drawings import Drawing
from station.live.frame import Quality, ScreenFrame

_MOST_NAMED = 12  # curves in a legend
_STYLES = {"line": "-", "dots": ".", "joined dots": "o-", "crosses": "x"}


def write_snapshot(
    frame: ScreenFrame, path: StrPath, heading: str, cursors: Sequence[float] = ()
) -> None:
    """Draw the signals, the events and the error of one frame, as PNG, PDF or SVG."""
    events = 0.5 + 0.25 * len(frame.events) if frame.raster is None else 2.5
    heights = [3.5, events] + [1.6] * frame.reconstructs
    with figures.picture(path, size=(10, 1.2 + sum(heights) * 0.85)) as figure:
        rows = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        _signals(rows[0], frame)
        _events(rows[1], frame)
        if frame.reconstructs:
            _error(rows[-1], frame)
        readings = [
            f"{format_si(time, 's')}, {format_si(volts, 'V')}"
            if math.isfinite(volts)
            else format_si(time, "s")
            for time, volts in zip(cursors, map(frame.volts_at, cursors), strict=True)
        ]
        _cursors(rows, cursors, readings)
        for axes in rows:
            for start, stop in frame.gaps:
                axes.axvspan(start, stop, color=figures.RED, alpha=0.2, label="Events lost")
            for start, stop in frame.invalid:
                axes.axvspan(start, stop, fill=False, hatch="//", color="0.7", label="Not valid")
        figure.align_ylabels()
        legend = {line.get_label(): line for line in rows[0].get_legend_handles_labels()[0]}
        if 0 < len(legend) <= _MOST_NAMED:
            figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, fontsize=9)
        rows[-1].set_xlim(-frame.span / 2, frame.span / 2)
        rows[-1].set_xlabel(f"Time from {frame.centre_text}")
        figures.si_axis(rows[-1].xaxis, "s")
        figure.suptitle(figures.plain(heading))


def write_drawn(drawing: Drawing, path: StrPath, heading: str, cursors: Sequence[float]) -> None:
    """Draw one of the small plots."""
    with figures.picture(path, size=(8, 4.8)) as figure:
        axes = figure.subplots()
        for name, curve, style in drawing.series:
            colour = figures.RED if style == "crosses" else None
            axes.plot(curve.x, curve.y, _STYLES[style], color=colour, label=figures.plain(name))
        if drawing.logarithmic:
            axes.set_xscale("log")
        _cursors([axes], cursors, [drawing.reading(x) for x in cursors])
        for axis, (name, unit, _) in ((axes.xaxis, drawing.x), (axes.yaxis, drawing.y)):
            in_decibels = unit.startswith("dB")
            axis.set_label_text(figures.plain(f"{name} ({unit})" if in_decibels else name))
            if unit and not in_decibels:
                figures.si_axis(axis, unit)
        if 1 < len(drawing.series) + len(cursors) <= _MOST_NAMED:
            axes.legend()
        axes.set_title(figures.plain(drawing.caption), fontweight="normal", wrap=True)
        figure.suptitle(figures.plain(heading))


def write_map(table: ChannelTable, name: str, path: StrPath, heading: str) -> None:
    """Draw one figure of every channel as a map, with a cross on each that gives no signal."""
    count, columns = len(table.names), table.columns
    cells = np.full(math.ceil(count / columns) * columns, np.nan)
    cells[:count] = [
        math.nan if table.is_out(n) else own for n, own in enumerate(table.values(name))
    ]
    with figures.picture(path, size=(9, 2 + 6 * len(cells) / columns**2)) as figure:
        axes = figure.subplots()
        axes.imshow(cells.reshape(-1, columns), alpha=0.6)
        for number, called in enumerate(table.names):
            value = f"× {table.state(number)}" if table.is_out(number) else table.text(name, number)
            text = f"{figures.plain(called)}\n{value}"
            axes.text(
                *divmod(number, columns)[::-1],
                text,
                ha="center",
                va="center",
                size=64 / max(columns, 8),
            )
        axes.set_axis_off()
        axes.set_title(f"{FIGURES[name]} of each channel")
        figure.suptitle(figures.plain(heading))


def _cursors(rows: Sequence[Axes], places: Sequence[float], readings: Sequence[str]) -> None:
    for axes in rows:
        for name, place, reading, dashes in zip("AB", places, readings, ("--", ":"), strict=False):
            axes.axvline(place, color=figures.PURPLE, linestyle=dashes, label=f"{name}: {reading}")


def _signals(axes: Axes, frame: ScreenFrame) -> None:
    scene = frame.scene
    assert scene is not None
    if not frame.signals:
        axes.plot(frame.rate.x, frame.rate.y, color=figures.GREEN)
        axes.set_ylabel("Event rate")
        figures.si_axis(axes.yaxis, "/s")
        return
    known = f"Input ({figures.plain(scene.input_origin or '')})"
    for place, signal in enumerate(frame.signals):
        limit = "Limit" if scene.sources == 1 else figures.plain(signal.name)
        for curve, colour, width, name, layer in (
            (signal.input, "0.8", 6.5, known, 1),
            (
                signal.iterate,
                figures.ORANGE,
                2.6,
                _named(scene.view.iterate_name, frame.iterate),
                2,
            ),
            (
                signal.limit,
                _colour(place),
                0.9,
                limit if place else _named(limit, frame.limit),
                3,
            ),
        ):
            if len(curve):
                axes.plot(curve.x, curve.y, color=colour, linewidth=width, label=name, zorder=layer)
    low, high = frame.extremes
    if low < high:
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    axes.set_ylabel("Signal")
    figures.si_axis(axes.yaxis, "V")


def _colour(place: int) -> str:
    """Return the colour of one of the signals. Orange is the iterate's."""
    colours = [colour for colour in figures.COLOURS if colour != figures.ORANGE]
    return colours[place % len(colours)]


def _named(name: str, quality: Quality) -> str:
    return f"{name}: {quality}" if str(quality) else name


def _events(axes: Axes, frame: ScreenFrame) -> None:
    if frame.raster is not None:
        edges = (-frame.span / 2, frame.span / 2, len(frame.raster) - 0.5, -0.5)
        axes.imshow(
            frame.raster, cmap="Greys", aspect="auto", extent=edges, interpolation="nearest"
        )
        axes.set_ylabel("Channel")
        axes.grid(False)
        return
    places = [-3 * number for number in range(len(frame.events))]
    for curve, place in zip(frame.events, places, strict=True):
        axes.plot(curve.x, curve.y + place, color=figures.GREEN, linewidth=0.7)
    axes.set_yticks(places, [f"ch {number}" for number in frame.channels])
    axes.set_ylabel("Events")


def _error(axes: Axes, frame: ScreenFrame) -> None:
    for signal in frame.signals:
        axes.plot(
            signal.iterate_error.x, signal.iterate_error.y, color=figures.ORANGE, linewidth=2.2
        )
    for place, curve in enumerate(frame.residuals or [own.limit_error for own in frame.signals]):
        axes.plot(curve.x, curve.y, color=_colour(place))
    axes.set_ylabel("Residual" if frame.residuals else "Error")
    figures.si_axis(axes.yaxis, "V")
