"""The window's plots as pictures for print, which need no display."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from firmware_interface.support.storage import StrPath
from station.files.output import figures
from station.live.census import FIGURES, ChannelTable
from station.live.curves import Polyline
from station.live.drawings import Drawing
from station.live.frame import CURSOR_NAMES, Quality, ScreenFrame, reading_text

_MAX_LEGEND_ENTRIES = 12  # a plot with more curves gets no legend
_EVENT_ROW = 3  # from one channel's events to the next, which each swing from -1 to 1
_STYLES = {"line": "-", "dots": ".", "joined dots": "o-", "crosses": "x"}


def write_screen(
    frame: ScreenFrame, path: StrPath, heading: str, cursors: Sequence[float] = ()
) -> None:
    """Draw the signals, the events and the error of one frame, as PNG, PDF or SVG."""
    events_height = 0.5 + 0.25 * len(frame.events) if frame.raster is None else 2.5
    heights = [3.5, events_height]
    if frame.reconstructs:
        heights.append(1.6)
    with figures.picture(path, size=(10, 1.2 + sum(heights) * 0.85)) as figure:
        rows = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        _draw_signals(rows[0], frame)
        _draw_events(rows[1], frame)
        if frame.reconstructs:
            _draw_errors(rows[-1], frame)
        readings = [reading_text(time, frame.volts_at(time)) for time in cursors]
        _draw_cursors(rows, cursors, readings)
        for axes in rows:
            for start, stop in frame.gaps:
                axes.axvspan(start, stop, color=figures.RED, alpha=0.2, label="Events lost")
            for start, stop in frame.invalid:
                axes.axvspan(start, stop, fill=False, hatch="//", color="0.7", label="Not valid")
        figure.align_ylabels()
        legend = {line.get_label(): line for line in rows[0].get_legend_handles_labels()[0]}
        if 0 < len(legend) <= _MAX_LEGEND_ENTRIES:
            figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, fontsize=9)
        rows[-1].set_xlim(*frame.screen)
        rows[-1].set_xlabel(f"Time from {frame.centre_text}")
        figures.si_axis(rows[-1].xaxis, "s")
        figure.suptitle(figures.plain(heading))


def write_plot(drawing: Drawing, path: StrPath, heading: str, cursors: Sequence[float]) -> None:
    """Draw one of the small plots."""
    with figures.picture(path, size=(8, 4.8)) as figure:
        axes = figure.subplots()
        for name, curve, style in drawing.series:
            colour = figures.RED if style == "crosses" else None
            axes.plot(curve.x, curve.y, _STYLES[style], color=colour, label=figures.plain(name))
        if drawing.logarithmic:
            axes.set_xscale("log")
        _draw_cursors([axes], cursors, [drawing.reading(x) for x in cursors])
        for axis, (name, unit, _) in ((axes.xaxis, drawing.x), (axes.yaxis, drawing.y)):
            in_decibels = unit.startswith("dB")
            axis.set_label_text(figures.plain(f"{name} ({unit})" if in_decibels else name))
            if unit and not in_decibels:
                figures.si_axis(axis, unit)
        if 1 < len(drawing.series) + len(cursors) <= _MAX_LEGEND_ENTRIES:
            axes.legend()
        axes.set_title(figures.plain(drawing.caption), fontweight="normal", wrap=True)
        figure.suptitle(figures.plain(heading))


def write_map(table: ChannelTable, name: str, path: StrPath, heading: str) -> None:
    """Draw one of `FIGURES` for every channel as a map, with a cross on each that has no signal."""
    count, columns = len(table.names), table.columns
    cells = np.full(math.ceil(count / columns) * columns, np.nan)
    for number, value in enumerate(table.values(name)):
        if not table.gives_no_signal(number):
            cells[number] = value
    with figures.picture(path, size=(9, 2 + 6 * len(cells) / columns**2)) as figure:
        axes = figure.subplots()
        axes.imshow(cells.reshape(-1, columns), alpha=0.6)
        for number, channel_name in enumerate(table.names):
            reading = table.text(name, number)
            if table.gives_no_signal(number):
                reading = f"× {table.state(number)}"
            text = f"{figures.plain(channel_name)}\n{reading}"
            row, column = divmod(number, columns)
            axes.text(column, row, text, ha="center", va="center", size=64 / max(columns, 8))
        axes.set_axis_off()
        axes.set_title(f"{FIGURES[name]} of each channel")
        figure.suptitle(figures.plain(heading))


def _draw_cursors(
    rows: Sequence[Axes], positions: Sequence[float], readings: Sequence[str]
) -> None:
    cursors = list(zip(CURSOR_NAMES, positions, readings, ("--", ":"), strict=False))
    for axes in rows:
        for name, x, reading, dashes in cursors:
            axes.axvline(x, color=figures.PURPLE, linestyle=dashes, label=f"{name}: {reading}")


def _draw_signals(axes: Axes, frame: ScreenFrame) -> None:
    scene = frame.scene
    assert scene is not None
    if not frame.signals:
        axes.plot(frame.rate.x, frame.rate.y, color=figures.GREEN)
        axes.set_ylabel("Event rate")
        figures.si_axis(axes.yaxis, "/s")
        return

    def draw(curve: Polyline, label: str, colour: str, width: float, layer: int) -> None:
        if len(curve):
            axes.plot(curve.x, curve.y, color=colour, linewidth=width, label=label, zorder=layer)

    input_label = f"Input ({figures.plain(scene.input_origin or '')})"
    iterate_label = _label(scene.view.iterate_name, frame.iterate_quality)
    for index, signal in enumerate(frame.signals):
        limit_label = "Limit" if scene.sources == 1 else figures.plain(signal.name)
        if index == 0:
            limit_label = _label(limit_label, frame.limit_quality)
        # Each line is thinner than the one below it, so that all show where they agree.
        draw(signal.input, input_label, "0.8", width=6.5, layer=1)
        draw(signal.iterate, iterate_label, figures.ORANGE, width=2.6, layer=2)
        draw(signal.limit, limit_label, _signal_colour(index), width=0.9, layer=3)
    low, high = frame.extremes
    if low < high:
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    axes.set_ylabel("Signal")
    figures.si_axis(axes.yaxis, "V")


def _signal_colour(index: int) -> str:
    """Return the colour of one of the signals. Orange is the iterate's."""
    colours = [colour for colour in figures.COLOURS if colour != figures.ORANGE]
    return colours[index % len(colours)]


def _label(name: str, quality: Quality) -> str:
    return f"{name}: {quality}" if str(quality) else name


def _draw_events(axes: Axes, frame: ScreenFrame) -> None:
    if frame.raster is not None:
        edges = (*frame.screen, len(frame.raster) - 0.5, -0.5)
        axes.imshow(
            frame.raster, cmap="Greys", aspect="auto", extent=edges, interpolation="nearest"
        )
        axes.set_ylabel("Channel")
        axes.grid(False)
        return
    heights = [-_EVENT_ROW * number for number in range(len(frame.events))]
    for curve, height in zip(frame.events, heights, strict=True):
        axes.plot(curve.x, curve.y + height, color=figures.GREEN, linewidth=0.7)
    axes.set_yticks(heights, [f"ch {number}" for number in frame.channels])
    axes.set_ylabel("Events")


def _draw_errors(axes: Axes, frame: ScreenFrame) -> None:
    for signal in frame.signals:
        error = signal.iterate_error
        axes.plot(error.x, error.y, color=figures.ORANGE, linewidth=2.2)
    curves = frame.residuals or [signal.limit_error for signal in frame.signals]
    for index, curve in enumerate(curves):
        axes.plot(curve.x, curve.y, color=_signal_colour(index))
    axes.set_ylabel("Residual" if frame.residuals else "Error")
    figures.si_axis(axes.yaxis, "V")
