"""A `Plot` as a PDF for a paper, an SVG for the page, and a CSV of its numbers."""

import io
import math
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from firmware_interface.model import Floats, format_si
from firmware_interface.support.writing.rows import write_table
from station.datasheet.plots import Plot, PlotAxis
from station.files.output.figures import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    picture,
    plain,
)

_SIZE = (3.5, 2.5)  # inches: one column of a journal's page
# The same for every plot, so that they line up side by side.
_MARGINS = {"left": 0.18, "right": 0.965, "bottom": 0.16, "top": 0.935}
_LOOK: dict[Any, Any] = {
    "axes.spines.right": True,
    "axes.spines.top": True,
    "font.size": 8,
    "legend.fontsize": 7,
    "lines.markersize": 3.2,
    "pdf.fonttype": 42,  # publishers refuse Matplotlib's usual Type 3 fonts
    "xtick.direction": "in",
    "ytick.direction": "in",
}
_COLOURS = (RED, BLUE, GREEN, PURPLE, BLACK, SKY, ORANGE)
_MARKERS = "os^Dv<>"  # so that curves differ in print without colour too
_NAMED_CURVES = 8  # more do not fit a legend
_FEW_DECADES = 200  # a ratio of its ends, below which a logarithmic axis also labels 2 and 5
_LEAST_DECADES = 1.0  # of a logarithmic axis, so that it shows a labelled tick


def draw_plot(plot: Plot, pdf: Path, simulated: bool) -> bytes:
    """Write a plot's PDF, and return it as SVG."""
    svg = io.BytesIO()
    with picture(pdf, _SIZE, _LOOK) as figure:
        figure.set_layout_engine(None)
        axes = figure.subplots(gridspec_kw=_MARGINS)
        x_scale = _set_up(axes, axes.xaxis, plot.x, [own.x for own in plot.series])
        y_scale = _set_up(axes, axes.yaxis, plot.y, [own.y for own in plot.series])
        for series, colour, marker in zip(plot.series, cycle(_COLOURS), cycle(_MARKERS)):
            looks: dict[str, dict[str, Any]] = {
                "points": {"marker": marker, "linewidth": 0.9, "markerfacecolor": "white"},
                "dots": {"marker": marker, "linestyle": ""},
                "line": {"linewidth": 0.6},
                "floor": {"linewidth": 0.8, "linestyle": "--", "color": GREY},
            }
            look: dict[str, Any] = {"color": colour, **looks[series.style]}
            y = np.where(series.y > 0, series.y, np.nan) if plot.y.is_log else series.y
            axes.plot(series.x / x_scale, y / y_scale, **look)
        _widen(axes, plot.y, y_scale)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            if axis.get_scale() == "log" and high < _FEW_DECADES * low:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        labels = [plain(own.label) for own in plot.series]
        if labels != ["measured"] and len(labels) <= _NAMED_CURVES:
            axes.legend(axes.lines, labels, loc="best", ncols=2 if len(labels) > 4 else 1)
        if simulated:
            axes.set_title("simulated", loc="right", size=7, weight="normal", color=GREY, pad=2)
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return svg.getvalue()


def write_numbers(plot: Plot, path: Path, simulated: bool) -> None:
    """Write a plot's curves side by side, in SI units. A curve with no value at some x is blank."""
    x = np.unique(np.concatenate([series.x for series in plot.series]))
    columns: dict[str, list[float | None]] = {_titled(plot.x.name, plot.x.unit): x.tolist()}
    for series in plot.series:
        y = np.full(len(x), np.nan)
        y[np.searchsorted(x, series.x)] = series.y
        heading = _titled(f"{plot.y.name}, {series.label}", plot.y.unit)
        columns[heading] = [None if math.isnan(value) else value for value in y.tolist()]
    write_table(path, columns, simulated=simulated)


def _titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _set_up(axes: Axes, axis: Axis, wanted: PlotAxis, values: list[Floats]) -> float:
    """Give an axis its scale and its title. Return the factor of its unit's prefix."""
    scale, unit = 1.0, wanted.unit
    if wanted.is_log:
        (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
        axis.set_minor_formatter(NullFormatter())
        if unit:
            axis.set_major_formatter(EngFormatter(sep=""))
    elif unit and not unit.startswith("dB"):
        largest = float(np.nan_to_num(np.fmax.reduce(np.abs(np.concatenate(values)))))
        number, _, unit = format_si(largest or 1.0, unit, 15).partition(" ")
        scale = (largest or 1.0) / float(number)
    elif not unit:
        axis.set_major_locator(MaxNLocator(integer=True))
    if not wanted.is_log:
        axes.ticklabel_format(axis="x" if axis is axes.xaxis else "y", useOffset=False)
    axis.set_label_text(_titled(wanted.name, unit))
    return scale


def _widen(axes: Axes, wanted: PlotAxis, scale: float) -> None:
    low, high = axes.get_ylim()
    if wanted.is_log:
        factor = math.sqrt(max(10**_LEAST_DECADES * low / high, 1))
        axes.set_ylim(low / factor, high * factor)
    elif (lacking := wanted.least_span / scale - (high - low)) > 0:
        axes.set_ylim(low - lacking / 2, high + lacking / 2)
