"""The picture of a plan's run: its figures against all that was swept, with their limits."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from firmware_interface.support.errors import InputError, suggestion
from firmware_interface.support.plots import given_or_new
from firmware_interface.support.storage import StrPath
from station.files.output.figures import COLOURS, GREY, RED, picture, plain, si_axis
from station.plans.curves import SweepCurve, curves, dynamic_range, stimulus_of
from station.plans.plan import Plan
from station.plans.rows import (
    QUANTITIES,
    SWEPT,
    Row,
    RunTable,
    quantity_of,
    raw,
    textbook_columns,
    uncertainty_of,
    versions_of,
    without_raw,
)
from station.plans.summary import findings

_CURVE_COLOURS = [colour for colour in COLOURS if colour not in (RED, GREY)]
_LEAST_SPAN = {"gain_db": 0.02, "sinad_db": 6.0, "sfdr_db": 6.0}  # dB: noise must not fill a plot
_WIDTH, _PANEL_HEIGHT, _LINE_HEIGHT = 11.0, 3.3, 0.19  # inches
_LINE_LENGTH = 150
_CROWDED = 100  # dots in a panel
_SMALL_DOT = 1.5  # points, the size of each beyond that many


@dataclass(frozen=True)
class _Panel:
    """One figure against one swept quantity."""

    figure: str
    curves: Sequence[SweepCurve]

    @property
    def along(self) -> str:
        return self.curves[0].along

    @property
    def rows(self) -> list[Row]:
        return [row for curve in self.curves for row in curve.rows]

    def places(self, rows: Sequence[Row], column: str) -> list[list[float]]:
        """Return the x and the y of these rows."""
        return [[row[self.along] for row in rows], [row[column] for row in rows]]


def write_report(results: RunTable, plan: Plan, path: StrPath) -> None:
    """Draw the findings, and under them the panels in two columns."""
    panels = _panels(results.rows, plan)
    lines = [textwrap.shorten(f"{name}: {text}", _LINE_LENGTH) for name, text in findings(results)]
    panel_rows = math.ceil(len(panels) / 2)
    heights = [_LINE_HEIGHT * len(lines), _PANEL_HEIGHT * panel_rows]
    with picture(path, (_WIDTH, sum(heights) + 0.4)) as figure:
        title = textwrap.shorten(plan.path.name, 80) if plan.path else "Sweep"
        figure.suptitle(plain(title), x=0.01, ha="left")
        if results.simulated:
            figure.text(0.99, 0.99, "SIMULATED", color=RED, size=13, ha="right", va="top")
        parts = figure.add_gridspec(2, height_ratios=heights)
        head, body = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
        head.text(0.01, 1, plain("\n".join(lines)), va="top", linespacing=1.45)
        for place, panel in enumerate(panels, 1):
            _draw(body.add_subplot(panel_rows, 2, place), panel, results, plan)


def draw_column(axes: Axes | None, results: RunTable, column: str) -> Axes:
    """Draw one figure as a panel of the report, without the plan's limits."""
    rows, figure = results.rows, without_raw(str(column))
    figures = [name for name in QUANTITIES if name not in SWEPT] + _fitted_columns(rows)
    if figure not in figures:
        raise InputError(f"{column!r} cannot be drawn. {suggestion(str(column), figures)}")
    measured = {row.sweep for row in rows if not math.isnan(row[figure])}
    rows = tuple(row for row in rows if row.sweep in measured) or rows
    panel = next(_against_each(figure, rows), None) or _against_the_point(figure, rows)
    _draw(axes := given_or_new(axes), panel, results, None)
    return axes


def _panels(rows: Sequence[Row], plan: Plan) -> list[_Panel]:
    """Return the usual panels of each input and of the conditions, then those that limits need."""
    tones = [row for row in rows if row.is_tone]
    panels = []
    for along in _swept(rows):
        figures = ("sinad_db", "sfdr_db") if along == "amplitude_v" else ("gain_db", "sinad_db")
        if found := curves(tones, along):
            panels += [_Panel(figure, found) for figure in figures]
    panels += _for_the_rest(panels, tones, "gain_db", "sinad_db")
    for figures, own_rows in (
        (("imd2_db", "imd3_db"), [row for row in rows if row.second_frequency_hz]),
        (("mean_v", "noise_v"), [row for row in rows if not row.amplitude_v]),
    ):
        for figure in figures:
            panels += _covering(panels, own_rows, figure)
    panels += _against_conditions(rows)
    limited: dict[str, list[Row]] = {}
    for row in rows:
        for figure in {without_raw(limit.column) for limit in plan.points[row.point - 1].limits}:
            limited.setdefault(figure, []).append(row)
    for figure, own_rows in sorted(limited.items()):
        if any(row.misses(figure) or row.misses(raw(figure)) for row in own_rows):
            panels += _covering(panels, own_rows, figure)
    return panels


def _swept(rows: Sequence[Row]) -> list[str]:
    return [*SWEPT, *rows[0].conditions, "channel"] if rows else []


def _against_each(figure: str, rows: Sequence[Row]) -> Iterator[_Panel]:
    """Yield a panel for each quantity that these rows sweep."""
    for along in _swept(rows):
        if found := curves(rows, along):
            yield _Panel(figure, found)


def _against_the_point(figure: str, rows: Sequence[Row]) -> _Panel:
    return _Panel(figure, [SweepCurve("point", tuple(rows))])


def _missing_from(panels: Sequence[_Panel], rows: Sequence[Row], figure: str) -> list[Row]:
    """Return the rows whose figure is in none of these panels."""
    drawn = {row.point for panel in panels if panel.figure == figure for row in panel.rows}
    return [row for row in rows if row.point not in drawn]


def _for_the_rest(panels: Sequence[_Panel], rows: Sequence[Row], *figures: str) -> list[_Panel]:
    """Return panels of these figures for the rows whose last figure is not drawn yet."""
    rest = _missing_from(panels, rows, figures[-1])
    return [_against_the_point(figure, rest) for figure in figures] if rest else []


def _covering(panels: Sequence[_Panel], rows: Sequence[Row], figure: str) -> list[_Panel]:
    """Return the panels that must be added to show a figure of every one of these rows."""
    added: list[_Panel] = []
    while panel := next(
        _against_each(figure, _missing_from([*panels, *added], rows, figure)), None
    ):
        added.append(panel)
    return added + _for_the_rest([*panels, *added], rows, figure)


def _against_conditions(rows: Sequence[Row]) -> Iterator[_Panel]:
    """Yield the power and the calibrated values against each condition, at the first input."""
    first = {(row.channel, *row.conditions.values()): row for row in reversed(rows)}
    own_rows = list(reversed(first.values()))
    for along in rows[0].conditions:
        one_channel = [row for row in own_rows if row.channel == rows[0].channel]
        if not math.isnan(rows[0].power_w) and (found := curves(one_channel, along)):
            yield _Panel("power_w", [SweepCurve(along, curve.rows) for curve in found])
        if found := curves(own_rows, along):
            yield from (_Panel(figure, found) for figure in _fitted_columns(rows))


def _fitted_columns(rows: Sequence[Row]) -> list[str]:
    return textbook_columns({column for row in rows for column in row.fitted})


def _draw(axes: Axes, panel: _Panel, results: RunTable, plan: Plan | None) -> None:
    count = len(panel.curves)
    colours, named = _CURVE_COLOURS[:count], range(count)
    if len(colours) < count:  # too many to name: a ramp, with its two ends in the legend
        colours = [to_hex(own) for own in colormaps["viridis"](np.linspace(0, 0.9, count))]
        named = range(0, count, count - 1)
    versions = versions_of(panel.figure, panel.rows)
    for version, column in versions.items():
        if results.earlier:
            _draw_earlier(axes, panel, column, results.earlier)
        for number, (curve, colour) in enumerate(zip(panel.curves, colours, strict=True)):
            stimulus = curve.label if panel.along != "point" else ""
            if panel.figure.startswith("fitted_"):  # the input plays no part in it
                no_input = replace(curve.rows[0], amplitude_v=0, frequency_hz=0, offset_v=0)
                stimulus = replace(curve, rows=(replace(no_input, second_frequency_hz=0),)).label
            label = ", ".join(filter(None, [version, stimulus])) if number in named else ""
            _draw_curve(axes, panel, curve, column, colour, plain(label))
    _draw_limits(axes, panel, plan)
    if blank := [row for row in panel.rows if math.isnan(row[panel.figure])]:
        places = panel.places(blank, panel.figure)[0], [0.04] * len(blank)
        across = axes.get_xaxis_transform()
        axes.plot(*places, "v", color=RED, transform=across, label="not measured")
    _label(axes, panel)


def _draw_curve(
    axes: Axes, panel: _Panel, curve: SweepCurve, column: str, colour: str, label: str
) -> None:
    """Draw a line through the means and a dot for each row. A raw figure's are dashed and open."""
    is_raw = column != panel.figure
    x, y = curve.means(column)
    is_sinad = (panel.figure, panel.along) == ("sinad_db", "amplitude_v")
    if is_sinad and (found := dynamic_range(curve, column)):
        label = label and f"{label}: dynamic range {found.decibels:.1f} dB"
        if found.extrapolated:
            axes.plot([found.low, x[0]], [0, y[0]], ":", color=colour)
        axes.plot([found.low, found.high], [0, 0], "|-", color=colour, markersize=10)
    if uncertainty_of(column) in {name for row in curve.rows for name in row.fitted}:
        axes.errorbar(x, y, curve.means(uncertainty_of(column))[1], fmt="none", ecolor=colour)
    axes.plot(x, y, "--" if is_raw else "-", color=colour, label=label or None)
    axes.plot(
        *panel.places(curve.rows, column),
        "o",
        color=colour,
        fillstyle="none" if is_raw else "full",
        markersize=_SMALL_DOT if len(panel.rows) > _CROWDED else None,
    )


def _draw_earlier(axes: Axes, panel: _Panel, column: str, earlier: RunTable) -> None:
    shown = {(stimulus_of(row), row[panel.along]) for row in panel.rows}
    if rows := [row for row in earlier.rows if (stimulus_of(row), row[panel.along]) in shown]:
        label = "earlier run" if column == panel.figure else None
        places = panel.places(rows, column)
        axes.plot(*places, "o", color=GREY, fillstyle="none", markersize=8, label=label)


def _draw_limits(axes: Axes, panel: _Panel, plan: Plan | None) -> None:
    """Mark the limits on a figure, raw or corrected, and cross the points that miss them."""
    for column in (panel.figure, raw(panel.figure)):
        prefix = "" if column == panel.figure else "raw "
        marks = [
            (row[panel.along], end)
            for row in panel.rows
            for limit in (plan.points[row.point - 1].limits if plan else ())
            for end in (limit.least, limit.most)
            if limit.column == column and math.isfinite(end)
        ]
        if marks:
            axes.plot(*np.transpose(marks), "_", color=RED, markersize=14, label=f"{prefix}limit")
        if missed := [row for row in panel.rows if row.misses(column)]:
            label = f"misses a {prefix}limit"
            axes.plot(*panel.places(missed, column), "x", color=RED, markersize=9, label=label)


def _label(axes: Axes, panel: _Panel) -> None:
    figure, along = quantity_of(panel.figure), quantity_of(panel.along)
    axes.set_title(f"{figure.name} against {along.name}")
    peak = " (peak)" if panel.along == "amplitude_v" else ""
    axes.set_xlabel(along.name.capitalize() + peak if along.unit else along.name)
    axes.ticklabel_format(axis="y", useOffset=False)
    if figure.unit in ("dB", "bit", "") or "/" in figure.unit:
        axes.set_ylabel(figure.unit)
    else:
        si_axis(axes.yaxis, figure.unit)
    low, high = axes.get_ylim()
    if (lacking := _LEAST_SPAN.get(panel.figure, 0) - (high - low)) > 0:
        axes.set_ylim(low - lacking / 2, high + lacking / 2)
    first, last = axes.dataLim.intervalx
    if panel.along in ("amplitude_v", "frequency_hz") and last >= 10 * first > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1,) if last > 300 * first else (1, 2, 5)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        is_counted = panel.along in ("point", "channel")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=is_counted, min_n_ticks=1))
    if along.unit:
        si_axis(axes.xaxis, along.unit)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best", framealpha=0.6)
