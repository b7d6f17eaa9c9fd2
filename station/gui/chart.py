"""A small plot of the side panel. It draws any `Drawing`, with cursors, and offers to export it."""

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtWidgets

from firmware_interface.model import format_si
from station.gui import theme
from station.gui.axes import CurveItem, Dots, hold_range, new_plot
from station.gui.widgets import ColourKey, Paragraph, button, set_tip
from station.live.curves import NO_CURVE, Polyline, envelope
from station.live.drawings import Drawing, DrawnCurve
from station.live.frame import CURSOR_NAMES
from station.live.view import ladder_step

_AXIS_WIDTHS = {"": 44, "V": 60, "dB": 60, "dBV": 64}  # pixels, by the unit
_DEFAULT_AXIS_WIDTH = 90
_MAX_DOTS = 1000  # of one curve that are drawn
_MANY_DOTS = 200  # more are drawn small
_DOT_SIZES = {"many": 2, "few": 7, "crosses": 12}  # pixels
_MAX_LOGARITHMIC_TICKS = 4
_FIRST_CURSOR_SHARES = (0.3, 0.7)  # of the width


class Chart(QtWidgets.QWidget):
    """A caption and an Export button over a plot.

    Args:
        name: The name that is suggested for its exported file.
        colours: The colours of the first curves. Further ones take the theme's.
    """

    exported = QtCore.Signal(object)  # the chart

    def __init__(self, name: str, tip: str, height: int = 190, colours: Sequence[str] = ()) -> None:
        super().__init__()
        self.name = name
        self.drawing: Drawing | None = None
        self._colours = [*colours, *(colour for colour in theme.SERIES if colour not in colours)]
        self.plot = new_plot("", "")
        self.plot.layout.setContentsMargins(0, 6, 16, 2)
        self.caption = Paragraph("muted")
        self.readings = Paragraph("cursors")
        self.key = ColourKey()
        self.export = button("Export…", "Save this plot as data or as a picture", self._export)
        self.export.setObjectName("small")
        self.view = pg.PlotWidget(plotItem=self.plot, background=theme.SCREEN)
        self.view.setFixedHeight(height)
        self.view.setSizePolicy(
            QtWidgets.QSizePolicy.Policy.Ignored, QtWidgets.QSizePolicy.Policy.Fixed
        )
        self.view.setFocusPolicy(QtCore.Qt.FocusPolicy.NoFocus)
        set_tip(self.view, tip)
        self.items: list[tuple[CurveItem, Dots]] = []  # for each series
        self._styles: list[str] = []
        self._cursor_lines = [self._cursor_line(letter) for letter in CURSOR_NAMES]
        self._cursor_shares = list(_FIRST_CURSOR_SHARES)
        self._cursors_on = False
        grid = QtWidgets.QGridLayout(self, spacing=3)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.addWidget(self.caption, 0, 0)
        grid.addWidget(self.export, 0, 1, QtCore.Qt.AlignmentFlag.AlignBottom)
        for grid_row, widget in enumerate((self.view, self.key, self.readings), 1):
            grid.addWidget(widget, grid_row, 0, 1, 2)
        grid.setColumnStretch(0, 1)

    @property
    def cursors(self) -> list[float]:
        """Where the cursors are on the horizontal axis; none while they are off."""
        if not (self._cursors_on and self.drawing and not self.drawing.is_empty):
            return []
        positions = [line.value() for line in self._cursor_lines]
        return [10**position for position in positions] if self.drawing.logarithmic else positions

    def show_cursors(self, on: bool) -> None:
        self._cursors_on = on
        self._place_cursors()

    def draw(
        self, drawing: Drawing, min_extent: float = 1e-12, bottom: float | None = None
    ) -> None:
        """Show a drawing.

        ``min_extent`` is the smallest range of values that is spread over the height. The plot ends
        at ``bottom``, if that is given.
        """
        self.drawing = drawing
        self.caption.show_text(drawing.caption)
        for widget in (self.view, self.export):
            widget.setVisible(not drawing.is_empty)
        curves = [] if drawing.is_empty else drawing.series
        self.key.show_entries(
            [
                (drawn.name, self._colour(index, drawn))
                for index, drawn in enumerate(curves)
                if drawn.name
            ]
        )
        if curves:
            self._draw_series(drawing)
            self._set_x_range(drawing)
            values = np.concatenate([drawn.curve.y for drawn in curves])
            values = values[np.isfinite(values)]
            hold_range(
                self.plot,
                values.min() if bottom is None else bottom,
                values.max(),
                min_extent=min_extent,
                min_relative_extent=1e-5,
                from_low=bottom is not None,
            )
        self._place_cursors()

    def _draw_series(self, drawing: Drawing) -> None:
        for side, dimension in (("bottom", drawing.x), ("left", drawing.y)):
            axis = self.plot.getAxis(side)
            axis.unit = dimension.unit
            axis.picture = None
        self.plot.getAxis("left").setWidth(_AXIS_WIDTHS.get(drawing.y.unit, _DEFAULT_AXIS_WIDTH))
        self._make_items(drawing.series)
        for (line, dots), (_, curve, style) in zip(self.items, drawing.series, strict=True):
            x = np.log10(curve.x) if drawing.logarithmic else curve.x
            line.draw(envelope(x, curve.y) if style in ("line", "joined dots") else NO_CURVE)
            # The dots are picked at random, since every n-th point can be of one polarity.
            picked = np.sort(np.random.default_rng(0).permutation(len(x))[:_MAX_DOTS])
            dots.draw(NO_CURVE if style == "line" else Polyline(x[picked], curve.y[picked]))
            if len(x) > _MANY_DOTS:
                dots.setSize(_DOT_SIZES["many"])
            else:
                dots.setSize(_DOT_SIZES["crosses" if style == "crosses" else "few"])

    def _set_x_range(self, drawing: Drawing) -> None:
        all_x = np.concatenate([drawn.curve.x for drawn in drawing.series])
        low, high = float(all_x.min()), float(all_x.max())
        ticks = None  # which leaves them to the axis
        if drawing.logarithmic:
            ticks = [
                [
                    (math.log10(x), format_si(x, drawing.x.unit))
                    for x in _logarithmic_ticks(low, high)
                ]
            ]
            low, high = math.log10(low), math.log10(high)
        self.plot.getAxis("bottom").setTicks(ticks)
        self.plot.setXRange(low, high, padding=0.01 if set(self._styles) == {"line"} else 0.05)

    def _make_items(self, series: Sequence[DrawnCurve]) -> None:
        """Make a line and dots for each curve, unless the last drawing's have the same styles."""
        styles = [drawn.style for drawn in series]
        if styles == self._styles:
            return
        for line, dots in self.items:
            self.plot.removeItem(line)
            self.plot.removeItem(dots)
        self._styles = styles
        self.items = []
        for index, drawn in enumerate(series):
            colour = self._colour(index, drawn)
            symbol = "x" if drawn.style == "crosses" else "o"
            line = CurveItem(self.plot, colour)
            self.items.append((line, Dots(self.plot, colour, _DOT_SIZES["few"], symbol)))

    def _colour(self, index: int, drawn: DrawnCurve) -> str:
        if drawn.style == "crosses":
            return theme.ALARM
        return self._colours[index % len(self._colours) if drawn.name else 0]

    def _cursor_line(self, letter: str) -> pg.InfiniteLine:
        pen = pg.mkPen(theme.CURSOR, style=QtCore.Qt.PenStyle.DashLine)
        line = pg.InfiniteLine(pen=pen, hoverPen=pg.mkPen(theme.CURSOR), movable=True)
        pg.InfLineLabel(line, letter, position=0.92, color=theme.CURSOR)
        line.sigDragged.connect(self._on_cursor_dragged)
        line.hide()
        self.plot.addItem(line, ignoreBounds=True)
        return line

    def _on_cursor_dragged(self, line: pg.InfiniteLine) -> None:
        low, high = self.plot.viewRange()[0]
        self._cursor_shares[self._cursor_lines.index(line)] = min(
            max((line.value() - low) / (high - low), 0), 1
        )
        self._place_cursors()

    def _place_cursors(self) -> None:
        low, high = self.plot.viewRange()[0]
        for line, share in zip(self._cursor_lines, self._cursor_shares, strict=True):
            line.setValue(low + share * (high - low))
            line.setVisible(self._cursors_on)
        readings = []
        if drawing := self.drawing:
            for letter, x in zip(CURSOR_NAMES, self.cursors, strict=False):
                readings.append(f"{letter}  {drawing.reading(x)}")
        self.readings.show_text("     ".join(readings).replace("-", "−"))

    def _export(self) -> None:
        self.exported.emit(self)


def _logarithmic_ticks(low: float, high: float) -> list[float]:
    """Return a few values of the ladder 1, 2, 5, 10 from ``low`` to ``high``."""
    rungs = [ladder_step(low * 0.99, 1)]
    while (rung := ladder_step(rungs[-1], 1)) <= high:
        rungs.append(rung)
    return rungs[:: math.ceil(len(rungs) / _MAX_LOGARITHMIC_TICKS)]
