"""What every plot shares: SI axes, thin pens, steady ranges and shading."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from firmware_interface.model import Floats, Mask, format_si
from station.gui import theme
from station.live.curves import NO_CURVE, Polyline, Span
from station.live.view import ladder_step

_GRID_ALPHA = 70
_FAR = 20  # heights of a plot beyond it, where a line is cut off
_DASHES = (True, False, False)  # which of a curve's segments are drawn
_LABEL_HEIGHT = 22  # pixels from one label of an upright axis to the next, where there is room
_MOST_LABELS = 14  # of an upright axis
_LABEL_GAP = 10  # pixels between two labels of a level axis


class SiAxis(pg.AxisItem):
    """An axis whose ticks carry their unit with an SI prefix."""

    def __init__(self, side: str, unit: str) -> None:
        super().__init__(side, pen=theme.LINE, textPen=theme.MUTED)
        self.unit = unit
        self.step: float | None = None  # in place of the automatic one
        font = QtGui.QFont()
        font.setPixelSize(11)
        self._metrics = QtGui.QFontMetrics(font)
        self.setStyle(tickFont=font, maxTickLevel=0, tickAlpha=_GRID_ALPHA)
        self.setTickPen(pg.mkPen(theme.DISABLED))
        self.setGrid(_GRID_ALPHA)
        self.setZValue(-1000)
        self.enableAutoSIPrefix(False)

    def tickSpacing(self, low: float, high: float, pixels: float) -> list[tuple[float, float]]:
        """Return the finest round step that keeps the labels apart."""
        size, pixels = abs(high - low) or 1.0, max(pixels, 1)
        least = 0.0 if self.unit else 1.0
        if self.orientation == "left":
            # A low plot still gets a label to each side of its middle.
            share = max(_LABEL_HEIGHT / pixels, 1 / _MOST_LABELS)
            step = min(ladder_step(size * share, 1), ladder_step(size * 0.45, -1))
            return [(max(step, least), 0.0)]
        step = max(self.step or ladder_step(size * 2 * _LABEL_GAP / pixels, 1), least)
        while step < size and self._widest(low, high, step) + _LABEL_GAP > pixels * step / size:
            step = ladder_step(step, 1)
        if step > 0.4 * size >= least:  # it might leave one label, which tells no scale
            decade = 10 ** math.floor(math.log10(0.4 * size))
            step = math.floor(0.4 * size / decade) * decade
        return [(step, 0.0)]

    def _widest(self, low: float, high: float, step: float) -> int:
        """Return the pixels of the longest label, which is one of those near the ends."""
        first, last = math.ceil(low / step), math.floor(high / step)
        values = [step * number for number in (first, first + 1, last - 1, last)]
        return int(max(map(self._metrics.horizontalAdvance, self.tickStrings(values, 1, step))))

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        exact = [round(value / spacing, 3) * spacing + 0.0 for value in values]
        plain = not self.unit or self.unit.startswith("dB")
        texts = [f"{v:g} {self.unit}" if plain else format_si(v, self.unit, 8) for v in exact]
        return [
            text.strip().replace("-", "−") if v else "0"
            for text, v in zip(texts, exact, strict=True)
        ]


def new_plot(x_unit: str, y_unit: str, box: pg.ViewBox | None = None) -> pg.PlotItem:
    """A plot whose ranges only the program sets."""
    axes = {"bottom": SiAxis("bottom", x_unit), "left": SiAxis("left", y_unit)}
    plot = pg.PlotItem(viewBox=box, axisItems=axes, enableMenu=False)
    plot.hideButtons()
    plot.setMouseEnabled(False, False)
    plot.disableAutoRange()
    return plot


class Dots(pg.ScatterPlotItem):
    def __init__(self, plot: pg.PlotItem, colour: str, size: int, symbol: str = "o") -> None:
        super().__init__(size=size, pen=None, brush=colour, symbol=symbol)
        plot.addItem(self, ignoreBounds=True)

    def draw(self, points: Polyline) -> None:
        finite = np.isfinite(points.y)
        if finite.any() or len(self.data):
            self.setData(points.x[finite], points.y[finite])
        self.setVisible(bool(finite.any()))


class CurveItem(pg.PlotCurveItem):
    """A curve on a plot. A dashed one lets the curve that it lies on show through."""

    def __init__(
        self,
        plot: pg.PlotItem,
        colour: str,
        width: float = 1,
        round: bool = True,
        dashed: bool = False,
        thin_colour: str | None = None,
    ) -> None:
        super().__init__()
        width *= QtWidgets.QApplication.instance().devicePixelRatio()  # a pen counts true pixels
        # Wide or antialiased lines are slow, and pointless where the points crowd.
        self._crowded = {"pen": pg.mkPen(thin_colour or colour), "antialias": False}
        self._sparse = {"pen": pg.mkPen(colour, width=width), "antialias": round}
        self._dashed, self._wide = dashed, width > 1
        plot.addItem(self, ignoreBounds=True)

    def boundingRect(self) -> QtCore.QRectF:
        """The view's, which is quicker than searching the points at each frame."""
        box = self.getViewBox()
        return box.viewRect() if isinstance(box, pg.ViewBox) else QtCore.QRectF()

    def draw(self, curve: Polyline, thin: bool = False, zoomed: bool = False) -> None:
        if not len(curve) and self.xData is not None and not len(self.xData):
            return
        self.setVisible(bool(len(curve)))
        sparse = not thin and curve.is_gentle
        joined: Mask | str = "finite"
        if sparse and self._dashed:
            finite = np.isfinite(curve.y)
            joined = finite & np.roll(finite, -1) & np.resize(_DASHES, len(curve))
        # Qt strokes a wide path slowly, and a dashed one more so. Single segments are quick.
        self.setSegmentedLineMode("on" if sparse and self._wide else "off")
        y = _near_the_view(curve.y, self.getViewBox()) if zoomed else curve.y
        self.setData(curve.x, y, connect=joined, **self._sparse if sparse else self._crowded)


class Band(QtWidgets.QGraphicsPathItem):
    """The area between two curves."""

    def __init__(self, plot: pg.PlotItem, colour: str) -> None:
        super().__init__()
        self.edges, self._box = (NO_CURVE, NO_CURVE), plot.getViewBox()
        self.setPen(pg.mkPen(None))
        self.setBrush(pg.mkBrush(colour))
        self.setZValue(-50)
        plot.addItem(self, ignoreBounds=True)

    def draw(self, low: Polyline = NO_CURVE, high: Polyline = NO_CURVE) -> None:
        if not (len(low) or len(self.edges[0])):
            return
        self.edges, path = (low, high), QtGui.QPainterPath()
        known = np.isfinite(low.y + high.y)
        borders = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
        for part in (slice(*pair) for pair in borders):
            x, y = np.r_[low.x[part], high.x[part][::-1]], np.r_[low.y[part], high.y[part][::-1]]
            path.addPath(pg.arrayToQPath(x, _near_the_view(y, self._box)))
        self.setPath(path)


def _near_the_view(y: Floats, box: pg.ViewBox) -> Floats:
    """Qt takes long over a line that runs millions of pixels off the screen."""
    low, high = box.viewRange()[1]
    return np.asarray(np.clip(y, low - _FAR * (high - low), high + _FAR * (high - low)))


class Shade(pg.GraphicsObject):
    """Bands over stretches of time."""

    def __init__(self, plot: pg.PlotItem, brush: QtGui.QBrush) -> None:
        super().__init__()
        self.spans: Sequence[Span] = ()
        self._brush = brush
        self.setZValue(-100)
        plot.addItem(self, ignoreBounds=True)
        self.hide()

    def cover(self, spans: Sequence[Span]) -> None:
        if spans or self.spans:
            self.spans = spans
            self.setVisible(bool(spans))
            self.update()

    def viewTransformChanged(self) -> None:
        super().viewTransformChanged()
        self.prepareGeometryChange()

    def boundingRect(self) -> QtCore.QRectF:
        return self.viewRect() or QtCore.QRectF()

    def paint(self, painter: QtGui.QPainter, *_: Any) -> None:
        # In pixels, so that hatching is not stretched and the shortest gap still shows.
        view, to_pixels = self.boundingRect(), painter.transform()
        painter.resetTransform()
        for start, stop in self.spans:
            band = to_pixels.mapRect(QtCore.QRectF(start, view.top(), stop - start, view.height()))
            painter.fillRect(band.adjusted(-1, 0, 1, 0), self._brush)


def gap_brush() -> QtGui.QBrush:
    return pg.mkBrush(theme.ALARM + "48")


def invalid_brush() -> QtGui.QBrush:
    return QtGui.QBrush(pg.mkColor(theme.MUTED + "60"), QtCore.Qt.BrushStyle.BDiagPattern)


def provisional_brush() -> QtGui.QBrush:
    return QtGui.QBrush(pg.mkColor(theme.MUTED + "90"), QtCore.Qt.BrushStyle.Dense7Pattern)


def hold_about_zero(plot: pg.PlotItem, largest: float) -> None:
    """Keep plus and minus ``largest`` in view, with a round value labelled near each edge."""
    top = plot.viewRange()[1][1]
    if 0 < largest < math.inf and not 0.2 * top < largest <= top:
        reach = 1.45 * ladder_step(largest * 0.8, 1)
        plot.setYRange(-reach, reach, padding=0)


def hold_range(
    plot: pg.PlotItem,
    low: float,
    high: float,
    headroom: float = 0.18,
    *,
    axis: int = 1,
    least: float = 1e-12,
    finest: float = 1e-3,
    from_low: bool = False,
) -> None:
    """Keep ``low`` to ``high`` in view, moving the scale only when it is well off.

    ``least`` is the smallest range that is spread out, and ``finest`` the same as a share of the
    values. ``from_low`` leaves no room below.
    """
    if not (math.isfinite(low) and math.isfinite(high)):
        return
    size = max(high - low, finest * max(abs(low), abs(high)), least) if low or high else 1.0
    bottom, top = plot.viewRange()[axis]
    if low < bottom or high > top or size < 0.4 * (top - bottom):
        room = (0.5 + headroom) * size
        wanted = low if from_low else (low + high) / 2 - room, (low + high) / 2 + room
        (plot.setYRange if axis else plot.setXRange)(*wanted, padding=0)
