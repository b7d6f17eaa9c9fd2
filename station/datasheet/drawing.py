"""Drawing a `Plot` as a PDF for a paper and an SVG for the page, and writing its numbers as CSV."""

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
_STYLE: dict[Any, Any] = {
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
_MAX_LEGEND_ENTRIES = 8  # with more curves there is no legend, since it would not fit
_MAX_LEGEND_ROWS = 4  # more entries take two columns
_MAX_FINE_LOG_RATIO = 200  # a logarithmic axis whose ends are closer also labels 2 and 5
_MIN_DECADES = 1.0  # of a vertical logarithmic axis, so that it shows a labelled tick


def draw_plot(plot: Plot, pdf: Path, simulated: bool) -> bytes:
    """Write a plot's PDF, and return it as SVG."""
    svg = io.BytesIO()
    with picture(pdf, _SIZE, _STYLE) as figure:
        figure.set_layout_engine(None)
        axes = figure.subplots(gridspec_kw=_MARGINS)
        x_scale = _set_up_axis(axes, axes.xaxis, plot.x, [series.x for series in plot.series])
        y_scale = _set_up_axis(axes, axes.yaxis, plot.y, [series.y for series in plot.series])
        for series, colour, marker in zip(plot.series, cycle(_COLOURS), cycle(_MARKERS)):
            y = np.where(series.y > 0, series.y, np.nan) if plot.y.is_log else series.y
            axes.plot(series.x / x_scale, y / y_scale, **_line_style(series.style, colour, marker))
        _widen_y_axis(axes, plot.y, y_scale)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            if axis.get_scale() == "log" and high < _MAX_FINE_LOG_RATIO * low:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        labels = [plain(series.label) for series in plot.series]
        if labels != ["measured"] and len(labels) <= _MAX_LEGEND_ENTRIES:
            columns = 2 if len(labels) > _MAX_LEGEND_ROWS else 1
            axes.legend(axes.lines, labels, loc="best", ncols=columns)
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


def _line_style(style: str, colour: str, marker: str) -> dict[str, Any]:
    """Return Matplotlib's arguments for a `Series.style`."""
    by_style: dict[str, dict[str, Any]] = {
        "points": {"marker": marker, "linewidth": 0.9, "markerfacecolor": "white"},
        "dots": {"marker": marker, "linestyle": ""},
        "line": {"linewidth": 0.6},
        "floor": {"linewidth": 0.8, "linestyle": "--", "color": GREY},
    }
    return {"color": colour, **by_style[style]}


def _titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _set_up_axis(axes: Axes, axis: Axis, description: PlotAxis, values: list[Floats]) -> float:
    """Give an axis its scale and its title. Return the factor of its unit's prefix."""
    scale, unit = 1.0, description.unit
    if description.is_log:
        set_scale = axes.set_xscale if axis is axes.xaxis else axes.set_yscale
        set_scale("log")
        axis.set_minor_formatter(NullFormatter())
        if unit:
            axis.set_major_formatter(EngFormatter(sep=""))
    elif unit and not unit.startswith("dB"):
        # The axis takes the SI prefix with which its largest value would be written.
        largest = float(np.nan_to_num(np.fmax.reduce(np.abs(np.concatenate(values))))) or 1.0
        number, _, unit = format_si(largest, unit, 15).partition(" ")
        scale = largest / float(number)
    elif not unit:
        axis.set_major_locator(MaxNLocator(integer=True))
    if not description.is_log:
        axes.ticklabel_format(axis="x" if axis is axes.xaxis else "y", useOffset=False)
    axis.set_label_text(_titled(description.name, unit))
    return scale


def _widen_y_axis(axes: Axes, description: PlotAxis, scale: float) -> None:
    """Stretch the vertical axis evenly to both sides, if it covers too little."""
    low, high = axes.get_ylim()
    if description.is_log:
        factor = math.sqrt(max(10**_MIN_DECADES * low / high, 1))
        axes.set_ylim(low / factor, high * factor)
    elif (lacking := description.min_range / scale - (high - low)) > 0:
        axes.set_ylim(low - lacking / 2, high + lacking / 2)
