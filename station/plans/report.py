"""Drawing a run's report: the findings in words, and under them a grid of panels.

A panel shows one figure against one swept quantity. The first half of this module chooses the
panels, and the second half draws them.
"""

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
    raw_column,
    textbook_columns,
    uncertainty_of,
    versions_of,
    without_raw,
)
from station.plans.summary import findings
from station.plans.sweeps import SpecLimit

_CURVE_COLOURS = [colour for colour in COLOURS if colour not in (RED, GREY)]
# A vertical axis covers at least this many dB, so that a flat curve's noise does not fill it.
_MIN_AXIS_RANGE = {"gain_db": 0.02, "sinad_db": 6.0, "sfdr_db": 6.0}
_WIDTH = 11.0  # inches
_PANEL_HEIGHT = 3.3  # inches
_LINE_HEIGHT = 0.19  # inches, of a line of the findings
_TITLE_HEIGHT = 0.4  # inches
_LINE_LENGTH = 150  # characters
_MAX_LARGE_DOTS = 100  # a panel with more rows has small dots
_SMALL_DOT = 1.5  # typographic points
_UNMEASURED_HEIGHT = 0.04  # of the marks for points with no figure, as a share of the panel's
_MIN_LOG_RATIO = 10  # an axis of amplitude or frequency is logarithmic from this ratio of its ends
_MAX_FINE_LOG_RATIO = 300  # up to this ratio, it also has ticks at 2 and 5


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

    def coordinates(self, rows: Sequence[Row], column: str) -> list[list[float]]:
        """Return the x and the y of these rows."""
        return [[row[self.along] for row in rows], [row[column] for row in rows]]


def write_report(results: RunTable, plan: Plan, path: StrPath) -> None:
    """Draw the findings, and under them the panels in two columns."""
    panels = _choose_panels(results.rows, plan)
    lines = [textwrap.shorten(f"{name}: {text}", _LINE_LENGTH) for name, text in findings(results)]
    panel_rows = math.ceil(len(panels) / 2)
    heights = [_LINE_HEIGHT * len(lines), _PANEL_HEIGHT * panel_rows]
    with picture(path, (_WIDTH, sum(heights) + _TITLE_HEIGHT)) as figure:
        title = textwrap.shorten(plan.path.name, 80) if plan.path else "Sweep"
        figure.suptitle(plain(title), x=0.01, ha="left")
        if results.simulated:
            figure.text(0.99, 0.99, "SIMULATED", color=RED, size=13, ha="right", va="top")
        parts = figure.add_gridspec(2, height_ratios=heights)
        head = figure.add_subfigure(parts[0])
        body = figure.add_subfigure(parts[1])
        head.text(0.01, 1, plain("\n".join(lines)), va="top", linespacing=1.45)
        for place, panel in enumerate(panels, 1):
            _draw_panel(body.add_subplot(panel_rows, 2, place), panel, results, plan)


def draw_column(axes: Axes | None, results: RunTable, column: str) -> Axes:
    """Draw one figure as a panel of the report, without the plan's limits."""
    figure = without_raw(str(column))
    drawable = [name for name in QUANTITIES if name not in SWEPT] + _fitted_columns(results.rows)
    if figure not in drawable:
        raise InputError(f"{column!r} cannot be drawn. {suggestion(str(column), drawable)}")
    sweeps_with_figure = {row.sweep for row in results.rows if not math.isnan(row[figure])}
    rows = tuple(row for row in results.rows if row.sweep in sweeps_with_figure) or results.rows
    panel = _first_panel(figure, rows) or _panel_against_point_number(figure, rows)
    axes = given_or_new(axes)
    _draw_panel(axes, panel, results, None)
    return axes


def _choose_panels(rows: Sequence[Row], plan: Plan) -> list[_Panel]:
    """Return the usual panels of each input and of the conditions, then those of missed limits."""
    tones = [row for row in rows if row.is_tone]
    panels = []
    for along in _swept_columns(rows):
        figures = ("sinad_db", "sfdr_db") if along == "amplitude_v" else ("gain_db", "sinad_db")
        if tone_curves := curves(tones, along):
            panels += [_Panel(figure, tone_curves) for figure in figures]
    panels += _panels_for_the_rest(panels, tones, "gain_db", "sinad_db")

    two_tones = [row for row in rows if row.second_frequency_hz]
    for figure in ("imd2_db", "imd3_db"):
        panels += _panels_to_cover(panels, two_tones, figure)
    levels = [row for row in rows if not row.amplitude_v]
    for figure in ("mean_v", "noise_v"):
        panels += _panels_to_cover(panels, levels, figure)
    panels += _condition_panels(rows)

    judged_rows: dict[str, list[Row]] = {}  # by the figure on which they have a spec limit
    for row in rows:
        for figure in {without_raw(spec.column) for spec in _spec_limits(plan, row)}:
            judged_rows.setdefault(figure, []).append(row)
    for figure, judged in sorted(judged_rows.items()):
        if any(row.misses(figure) or row.misses(raw_column(figure)) for row in judged):
            panels += _panels_to_cover(panels, judged, figure)
    return panels


def _spec_limits(plan: Plan | None, row: Row) -> tuple[SpecLimit, ...]:
    return plan.points[row.point - 1].limits if plan else ()


def _swept_columns(rows: Sequence[Row]) -> list[str]:
    return [*SWEPT, *rows[0].conditions, "channel"] if rows else []


def _first_panel(figure: str, rows: Sequence[Row]) -> _Panel | None:
    """Return a panel against the first quantity that these rows sweep, if they sweep any."""
    for along in _swept_columns(rows):
        if panel_curves := curves(rows, along):
            return _Panel(figure, panel_curves)
    return None


def _panel_against_point_number(figure: str, rows: Sequence[Row]) -> _Panel:
    return _Panel(figure, [SweepCurve("point", tuple(rows))])


def _rows_not_drawn(panels: Sequence[_Panel], rows: Sequence[Row], figure: str) -> list[Row]:
    """Return the rows whose figure is in none of these panels."""
    drawn = {row.point for panel in panels if panel.figure == figure for row in panel.rows}
    return [row for row in rows if row.point not in drawn]


def _panels_for_the_rest(
    panels: Sequence[_Panel], rows: Sequence[Row], *figures: str
) -> list[_Panel]:
    """Return panels of these figures against the point's number, for the rows not drawn yet.

    A row counts as drawn if one of ``panels`` shows the last of the figures for it.
    """
    rest = _rows_not_drawn(panels, rows, figures[-1])
    return [_panel_against_point_number(figure, rest) for figure in figures] if rest else []


def _panels_to_cover(panels: Sequence[_Panel], rows: Sequence[Row], figure: str) -> list[_Panel]:
    """Return the panels that must be added to show a figure of every one of these rows."""
    added: list[_Panel] = []
    while panel := _first_panel(figure, _rows_not_drawn([*panels, *added], rows, figure)):
        added.append(panel)
    return added + _panels_for_the_rest([*panels, *added], rows, figure)


def _condition_panels(rows: Sequence[Row]) -> Iterator[_Panel]:
    """Yield the power and the calibrated values against each condition, at the first input."""
    # Going backwards leaves the first row of each channel and condition in the dictionary.
    first_of = {(row.channel, *row.conditions.values()): row for row in reversed(rows)}
    first_rows = list(reversed(first_of.values()))
    # The power is that of the whole chip, so one channel's rows are enough.
    one_channel = [row for row in first_rows if row.channel == rows[0].channel]
    for along in rows[0].conditions:
        if not math.isnan(rows[0].power_w) and (power_curves := curves(one_channel, along)):
            yield _Panel("power_w", power_curves)
        if fitted_curves := curves(first_rows, along):
            yield from (_Panel(figure, fitted_curves) for figure in _fitted_columns(rows))


def _fitted_columns(rows: Sequence[Row]) -> list[str]:
    return textbook_columns({column for row in rows for column in row.fitted})


def _draw_panel(axes: Axes, panel: _Panel, results: RunTable, plan: Plan | None) -> None:
    count = len(panel.curves)
    if count <= len(_CURVE_COLOURS):
        colours = _CURVE_COLOURS[:count]
        in_legend = list(range(count))
    else:  # too many to name: a ramp of colours, with its two ends in the legend
        colours = [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 0.9, count))]
        in_legend = [0, count - 1]
    for version, column in versions_of(panel.figure, panel.rows).items():
        if results.earlier:
            _draw_earlier(axes, panel, column, results.earlier)
        for number, (curve, colour) in enumerate(zip(panel.curves, colours, strict=True)):
            label = _legend_label(panel, curve, version) if number in in_legend else ""
            _draw_curve(axes, panel, curve, column, colour, plain(label))
    _draw_spec_limits(axes, panel, plan)
    if unmeasured := [row[panel.along] for row in panel.rows if math.isnan(row[panel.figure])]:
        heights = [_UNMEASURED_HEIGHT] * len(unmeasured)
        transform = axes.get_xaxis_transform()
        axes.plot(unmeasured, heights, "v", color=RED, transform=transform, label="not measured")
    _label_axes(axes, panel)


def _legend_label(panel: _Panel, curve: SweepCurve, version: str) -> str:
    if panel.figure.startswith("fitted_"):
        # A calibrated value does not depend on the input. A label omits settings that are zero.
        without_input = replace(
            curve.rows[0], amplitude_v=0, frequency_hz=0, offset_v=0, second_frequency_hz=0
        )
        settings = replace(curve, rows=(without_input,)).label
    else:
        settings = "" if panel.along == "point" else curve.label
    return ", ".join(filter(None, [version, settings]))


def _draw_curve(
    axes: Axes, panel: _Panel, curve: SweepCurve, column: str, colour: str, label: str
) -> None:
    """Draw a line through the means and a dot for each row. A raw figure's are dashed and open."""
    is_raw = column != panel.figure
    x, y = curve.means(column)
    is_sinad = (panel.figure, panel.along) == ("sinad_db", "amplitude_v")
    if is_sinad and (ends := dynamic_range(curve, column)):
        if label:
            label += f": dynamic range {ends.decibels:.1f} dB"
        if ends.extrapolated:
            axes.plot([ends.low, x[0]], [0, y[0]], ":", color=colour)
        axes.plot([ends.low, ends.high], [0, 0], "|-", color=colour, markersize=10)
    if uncertainty_of(column) in {name for row in curve.rows for name in row.fitted}:
        axes.errorbar(x, y, curve.means(uncertainty_of(column)).y, fmt="none", ecolor=colour)
    axes.plot(x, y, "--" if is_raw else "-", color=colour, label=label or None)
    axes.plot(
        *panel.coordinates(curve.rows, column),
        "o",
        color=colour,
        fillstyle="none" if is_raw else "full",
        markersize=_SMALL_DOT if len(panel.rows) > _MAX_LARGE_DOTS else None,
    )


def _draw_earlier(axes: Axes, panel: _Panel, column: str, earlier: RunTable) -> None:
    """Draw grey rings for the points of an earlier run that have the same settings."""
    shown = {(stimulus_of(row), row[panel.along]) for row in panel.rows}
    if rows := [row for row in earlier.rows if (stimulus_of(row), row[panel.along]) in shown]:
        label = "earlier run" if column == panel.figure else None
        coordinates = panel.coordinates(rows, column)
        axes.plot(*coordinates, "o", color=GREY, fillstyle="none", markersize=8, label=label)


def _draw_spec_limits(axes: Axes, panel: _Panel, plan: Plan | None) -> None:
    """Mark the limits on a figure, raw or corrected, and cross the points that miss them."""
    for column in (panel.figure, raw_column(panel.figure)):
        prefix = "" if column == panel.figure else "raw "
        marks = [
            (row[panel.along], end)
            for row in panel.rows
            for spec in _spec_limits(plan, row)
            for end in (spec.minimum, spec.maximum)
            if spec.column == column and math.isfinite(end)
        ]
        if marks:
            axes.plot(*np.transpose(marks), "_", color=RED, markersize=14, label=f"{prefix}limit")
        if missed := [row for row in panel.rows if row.misses(column)]:
            label = f"misses a {prefix}limit"
            axes.plot(*panel.coordinates(missed, column), "x", color=RED, markersize=9, label=label)


def _label_axes(axes: Axes, panel: _Panel) -> None:
    """Give a drawn panel its title and legend, and each axis its unit, range and ticks."""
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
    lacking = _MIN_AXIS_RANGE.get(panel.figure, 0) - (high - low)
    if lacking > 0:
        axes.set_ylim(low - lacking / 2, high + lacking / 2)
    first, last = axes.dataLim.intervalx
    if panel.along in ("amplitude_v", "frequency_hz") and last >= _MIN_LOG_RATIO * first > 0:
        axes.set_xscale("log")
        ticks_per_decade = (1,) if last > _MAX_FINE_LOG_RATIO * first else (1, 2, 5)
        axes.xaxis.set_major_locator(LogLocator(subs=ticks_per_decade))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        is_counted = panel.along in ("point", "channel")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=is_counted, min_n_ticks=1))
    if along.unit:
        si_axis(axes.xaxis, along.unit)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best", framealpha=0.6)
