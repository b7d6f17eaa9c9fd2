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

_AXIS_WIDTHS = {"": 44, "V": 60, "dB": 60, "dBV": 64}  # pixels
_WIDEST_AXIS = 90
_MOST_DOTS = 1000
_LOGARITHMIC_TICKS = 4
_CURSOR_PLACES = (0.3, 0.7)  # of the width, at first


class Chart(QtWidgets.QWidget):
    """A caption and an Export button over a plot.

    Args:
        name: What its exported file is called at first.
        colours: Those of the first curves. Further ones take the theme's.
    """

    exported = QtCore.Signal(object)  # the chart

    def __init__(self, name: str, tip: str, height: int = 190, colours: Sequence[str] = ()) -> None:
        super().__init__()
        self.name = name
        self.drawing: Drawing | None = None
        self._colours = [*colours, *(own for own in theme.SERIES if own not in colours)]
        self.plot = new_plot("", "")
        self.plot.layout.setContentsMargins(0, 6, 16, 2)
        self.caption, self.readings, self.key = (
            Paragraph("muted"),
            Paragraph("cursors"),
            ColourKey(),
        )
        self.export = button("Export…", "Save it as data or as a picture", self._export)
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
        self._lines = [self._cursor_line(letter) for letter in CURSOR_NAMES]
        self._places, self._cursors_on = list(_CURSOR_PLACES), False
        grid = QtWidgets.QGridLayout(self, spacing=3)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.addWidget(self.caption, 0, 0)
        grid.addWidget(self.export, 0, 1, QtCore.Qt.AlignmentFlag.AlignBottom)
        for place, widget in enumerate((self.view, self.key, self.readings), 1):
            grid.addWidget(widget, place, 0, 1, 2)
        grid.setColumnStretch(0, 1)

    @property
    def cursors(self) -> list[float]:
        """Where the cursors are on the horizontal axis; none while they are off."""
        if not (self._cursors_on and self.drawing and not self.drawing.is_empty):
            return []
        places = [line.value() for line in self._lines]
        return [10**place for place in places] if self.drawing.logarithmic else places

    def show_cursors(self, on: bool) -> None:
        self._cursors_on = on
        self._place_cursors()

    def draw(self, drawing: Drawing, least: float = 1e-12, lowest: float | None = None) -> None:
        """Show a drawing.

        ``least`` is the smallest range of values that is spread over the height. The plot ends at
        ``lowest``, if that is given.
        """
        self.drawing = drawing
        self.caption.say(drawing.caption)
        for widget in (self.view, self.export):
            widget.setVisible(not drawing.is_empty)
        series = [] if drawing.is_empty else drawing.series
        named = [(own.name, self._colour(place, own)) for place, own in enumerate(series)]
        self.key.name([entry for entry in named if entry[0]])
        if series:
            self._draw_series(drawing)
            values = np.concatenate([own.curve.y for own in series])
            values = values[np.isfinite(values)]
            low = values.min() if lowest is None else lowest
            hold_range(
                self.plot,
                low,
                values.max(),
                0.1,
                least=least,
                finest=1e-5,
                from_low=lowest is not None,
            )
        self._place_cursors()

    def _draw_series(self, drawing: Drawing) -> None:
        for side, dimension in (("bottom", drawing.x), ("left", drawing.y)):
            axis = self.plot.getAxis(side)
            axis.unit, axis.picture = dimension.unit, None
        self.plot.getAxis("left").setWidth(_AXIS_WIDTHS.get(drawing.y.unit, _WIDEST_AXIS))
        self._make_items(drawing.series)
        for (line, dots), (_, curve, style) in zip(self.items, drawing.series, strict=True):
            x = np.log10(curve.x) if drawing.logarithmic else curve.x
            line.draw(envelope(x, curve.y) if style in ("line", "joined dots") else NO_CURVE)
            # Drawn by lot, since every n-th point can be of one polarity.
            some = np.sort(np.random.default_rng(0).permutation(len(x))[:_MOST_DOTS])
            dots.draw(NO_CURVE if style == "line" else Polyline(x[some], curve.y[some]))
            dots.setSize(2 if len(x) > 200 else 12 if style == "crosses" else 7)
        swept = np.concatenate([own.curve.x for own in drawing.series])
        low, high, ticks = float(swept.min()), float(swept.max()), None
        if drawing.logarithmic:
            ticks = [[(math.log10(x), format_si(x, drawing.x.unit)) for x in _rungs(low, high)]]
            low, high = math.log10(low), math.log10(high)
        self.plot.getAxis("bottom").setTicks(ticks)
        self.plot.setXRange(low, high, padding=0.01 if set(self._styles) == {"line"} else 0.05)

    def _make_items(self, series: Sequence[DrawnCurve]) -> None:
        if (styles := [own.style for own in series]) == self._styles:
            return
        for item in (item for pair in self.items for item in pair):
            self.plot.removeItem(item)
        self._styles, self.items = styles, []
        for place, own in enumerate(series):
            colour, symbol = self._colour(place, own), "x" if own.style == "crosses" else "o"
            self.items.append((CurveItem(self.plot, colour), Dots(self.plot, colour, 7, symbol)))

    def _colour(self, place: int, series: DrawnCurve) -> str:
        if series.style == "crosses":
            return theme.ALARM
        return self._colours[place % len(self._colours) if series.name else 0]

    def _cursor_line(self, letter: str) -> pg.InfiniteLine:
        pen = pg.mkPen(theme.CURSOR, style=QtCore.Qt.PenStyle.DashLine)
        line = pg.InfiniteLine(pen=pen, hoverPen=pg.mkPen(theme.CURSOR), movable=True)
        pg.InfLineLabel(line, letter, position=0.92, color=theme.CURSOR)
        line.sigDragged.connect(self._drag)
        line.hide()
        self.plot.addItem(line, ignoreBounds=True)
        return line

    def _drag(self, line: pg.InfiniteLine) -> None:
        low, high = self.plot.viewRange()[0]
        self._places[self._lines.index(line)] = min(max((line.value() - low) / (high - low), 0), 1)
        self._place_cursors()

    def _place_cursors(self) -> None:
        low, high = self.plot.viewRange()[0]
        for line, place in zip(self._lines, self._places, strict=True):
            line.setValue(low + place * (high - low))
            line.setVisible(self._cursors_on)
        readings = []
        if drawing := self.drawing:
            for letter, x in zip(CURSOR_NAMES, self.cursors, strict=False):
                readings.append(f"{letter}  {drawing.reading(x)}")
        self.readings.say("     ".join(readings).replace("-", "−"))

    def _export(self) -> None:
        self.exported.emit(self)


def _rungs(low: float, high: float) -> list[float]:
    """Return a few of the values 1, 2, 5, 10 between two."""
    rungs = [ladder_step(low * 0.99, 1)]
    while (rung := ladder_step(rungs[-1], 1)) <= high:
        rungs.append(rung)
    return rungs[:: math.ceil(len(rungs) / _LOGARITHMIC_TICKS)]
