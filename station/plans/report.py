"""The picture of a plan's run: SINAD and gain against all that was swept."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from firmware_interface.support.errors import InputError, suggestion
from firmware_interface.support.plots import given_or_new
from firmware_interface.support.storage import StrPath
from station.files.output.figures import COLOURS, GREY, RED, picture, plain, si_axis
from station.plans.plan import Plan
from station.plans.results import Results, Row
from station.plans.summary import SWEPT, SweepCurve, curves, dynamic_range, findings

_NAMES = {
    "amplitude_v": "amplitude",
    "frequency_hz": "frequency",
    "offset_v": "offset",
    "point": "point",
    "channel": "channel",
    "sinad_db": "SINAD",
    "sfdr_db": "SFDR",
    "gain_db": "Gain",
}
_PANELS = (
    ("sinad_db", "amplitude_v"),
    ("sfdr_db", "amplitude_v"),
    ("gain_db", "frequency_hz"),
    ("sinad_db", "frequency_hz"),
    ("gain_db", "offset_v"),
    ("sinad_db", "offset_v"),
    ("gain_db", "channel"),
    ("sinad_db", "channel"),
)
_CURVE_COLOURS = [colour for colour in COLOURS if colour not in (RED, GREY)]
_LEAST_SPAN = {"gain_db": 0.02, "sinad_db": 6.0, "sfdr_db": 6.0}  # dB: noise must not fill a plot
_WIDTH, _PANEL_HEIGHT, _LINE_HEIGHT = 11.0, 3.3, 0.19  # inches
_LINE_LENGTH = 150
_CROWDED, _SMALL_DOT = 100, 1.5  # dots in a panel, and their size in points beyond that many


@dataclass(frozen=True)
class _Subplot:
    column: str
    curves: Sequence[SweepCurve]

    @property
    def along(self) -> str:
        return self.curves[0].along

    @property
    def rows(self) -> list[Row]:
        return [row for curve in self.curves for row in curve.rows]


def write_report(results: Results, plan: Plan, path: StrPath) -> None:
    panels = list(_panels(results.rows))
    lines = [textwrap.shorten(f"{name}: {text}", _LINE_LENGTH) for name, text in findings(results)]
    heights = [_LINE_HEIGHT * len(lines), _PANEL_HEIGHT * len(panels) / 2]
    with picture(path, (_WIDTH, sum(heights) + 0.4)) as figure:
        title = textwrap.shorten(plan.path.name, 80) if plan.path else "Sweep"
        figure.suptitle(plain(title), x=0.01, ha="left")
        if results.simulated:
            figure.text(0.99, 0.99, "SIMULATED", color=RED, size=13, ha="right", va="top")
        parts = figure.add_gridspec(2, height_ratios=heights)
        head, body = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
        head.text(0.01, 1, plain("\n".join(lines)), va="top", linespacing=1.45)
        grid = body.subplots(len(panels) // 2, 2, squeeze=False)
        for axes, panel in zip(grid.flat, panels, strict=True):
            _draw(axes, panel, results, plan)


def draw_column(axes: Axes | None, results: Results, column: str) -> Axes:
    """One panel of the report, without the plan's limits."""
    if column not in _LEAST_SPAN:
        raise InputError(f"{column!r} cannot be drawn. {suggestion(str(column), _LEAST_SPAN)}")
    panel = _Subplot(column, next(_panels(results.rows)).curves)
    _draw(axes := given_or_new(axes), panel, results, None)
    return axes


def _panels(rows: Sequence[Row]) -> Iterator[_Subplot]:
    """Two for each quantity that was swept, and two more if any row lies on no curve."""
    drawn = set()
    for column, along in _PANELS:
        if found := curves(rows, along):
            yield (panel := _Subplot(column, found))
            drawn |= {row.point for row in panel.rows}
    if rest := tuple(row for row in rows if row.point not in drawn):
        yield from (
            _Subplot(column, [SweepCurve("point", rest)]) for column in ("gain_db", "sinad_db")
        )


def _draw(axes: Axes, panel: _Subplot, results: Results, plan: Plan | None) -> None:
    column, along = panel.column, panel.along
    count = len(panel.curves)
    colours, named = _CURVE_COLOURS[:count], range(0 if along == "point" else count)
    if len(colours) < count:  # too many to name: a ramp, with its two ends in the legend
        colours = [to_hex(own) for own in colormaps["viridis"](np.linspace(0, 0.9, count))]
        named = range(0, count, count - 1)
    if results.earlier:
        _draw_earlier(axes, panel, results.earlier)
    for number, (curve, colour) in enumerate(zip(panel.curves, colours, strict=True)):
        label = curve.label if number in named else None
        if (column, along) == ("sinad_db", "amplitude_v") and (found := dynamic_range(curve)):
            label = label and f"{label}: dynamic range {found.decibels:.1f} dB"
            amplitude, sinad = curve.means(column)
            if found.extrapolated:
                axes.plot([found.low, amplitude[0]], [0, sinad[0]], ":", color=colour)
            axes.plot([found.low, found.high], [0, 0], "|-", color=colour, markersize=10)
        axes.plot(*curve.means(column), color=colour, label=label)
        size = _SMALL_DOT if len(panel.rows) > _CROWDED else None
        axes.plot(*_places(curve.rows, panel), "o", color=colour, markersize=size)
    _draw_limits(axes, panel, plan)
    _label(axes, panel)


def _places(rows: Sequence[Row], panel: _Subplot) -> list[list[float]]:
    return [[getattr(row, key) for row in rows] for key in (panel.along, panel.column)]


def _draw_earlier(axes: Axes, panel: _Subplot, earlier: Results) -> None:
    def stimulus(row: Row) -> tuple[float, ...]:
        return tuple(getattr(row, key) for key in (*SWEPT, panel.along))

    shown = set(map(stimulus, panel.rows))
    if rows := [row for row in earlier.rows if stimulus(row) in shown]:
        places = _places(rows, panel)
        axes.plot(*places, "o", color=GREY, fillstyle="none", markersize=8, label="earlier run")


def _draw_limits(axes: Axes, panel: _Subplot, plan: Plan | None) -> None:
    marks = [
        (getattr(row, panel.along), end)
        for row in panel.rows
        for limit in (plan.points[row.point - 1].limits if plan else ())
        for end in (limit.least, limit.most)
        if limit.column == panel.column and math.isfinite(end)
    ]
    if marks:
        axes.plot(*np.transpose(marks), "_", color=RED, markersize=14, label="limit")
    if missed := [row for row in panel.rows if row.missed]:
        axes.plot(*_places(missed, panel), "x", color=RED, markersize=9, label="misses a limit")
    if blank := [row for row in panel.rows if math.isnan(getattr(row, panel.column))]:
        places = _places(blank, panel)[0], [0.04] * len(blank)
        across = axes.get_xaxis_transform()
        axes.plot(*places, "v", color=RED, transform=across, label="not measured")


def _label(axes: Axes, panel: _Subplot) -> None:
    column, along = panel.column, panel.along
    axes.set_title(f"{_NAMES[column]} against {_NAMES[along]}")
    axes.set_xlabel(_NAMES[along].capitalize() + (" (peak)" if along == "amplitude_v" else ""))
    axes.set_ylabel("dB")
    axes.ticklabel_format(axis="y", useOffset=False)
    low, high = axes.get_ylim()
    if (lacking := _LEAST_SPAN[column] - (high - low)) > 0:
        axes.set_ylim(low - lacking / 2, high + lacking / 2)
    first, last = axes.dataLim.intervalx
    if along in ("amplitude_v", "frequency_hz") and last >= 10 * first > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1,) if last > 300 * first else (1, 2, 5)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=along not in SWEPT, min_n_ticks=1))
    if along in SWEPT:
        si_axis(axes.xaxis, SWEPT[along])
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best", framealpha=0.6)
