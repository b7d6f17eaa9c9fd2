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
_CLIP_HEIGHTS = 20  # a line is cut off so many heights of its plot above or below it
_DASHES = (True, False, False)  # which of a curve's segments are drawn
_LABEL_HEIGHT = 22  # pixels from one label of an upright axis to the next, where there is room
_MAX_LABELS = 14  # of an upright axis
_LABEL_GAP = 10  # pixels between two labels of a horizontal axis
_HEADROOM = 0.1  # of the curves' extent, left free above and below them
_MIN_FILL = 0.4  # of a plot's height; curves that fill less get a new range
_MIN_FILL_ABOUT_ZERO = 0.2  # the same for an error, whose size changes more from frame to frame


class SiAxis(pg.AxisItem):
    """An axis whose ticks carry their unit with an SI prefix."""

    def __init__(self, side: str, unit: str) -> None:
        super().__init__(side, pen=theme.LINE, textPen=theme.MUTED)
        self.unit = unit
        self.step: float | None = None  # the finest step of a horizontal axis, if it is given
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
        extent, pixels = abs(high - low) or 1.0, max(pixels, 1)
        min_step = 0.0 if self.unit else 1.0  # an axis with no unit counts whole things
        if self.orientation == "left":
            # A low plot still gets a label to each side of its middle.
            share = max(_LABEL_HEIGHT / pixels, 1 / _MAX_LABELS)
            step = min(ladder_step(extent * share, 1), ladder_step(extent * 0.45, -1))
            return [(max(step, min_step), 0.0)]
        step = max(self.step or ladder_step(extent * 2 * _LABEL_GAP / pixels, 1), min_step)
        while (
            step < extent
            and self._widest_label(low, high, step) + _LABEL_GAP > pixels * step / extent
        ):
            step = ladder_step(step, 1)
        if step > 0.4 * extent >= min_step:  # it might leave one label, which tells no scale
            decade = 10 ** math.floor(math.log10(0.4 * extent))
            step = math.floor(0.4 * extent / decade) * decade
        return [(step, 0.0)]

    def _widest_label(self, low: float, high: float, step: float) -> int:
        """Return the pixels of the longest label, which is one of those near the ends."""
        first, last = math.ceil(low / step), math.floor(high / step)
        values = [step * number for number in (first, first + 1, last - 1, last)]
        return int(max(map(self._metrics.horizontalAdvance, self.tickStrings(values, 1, step))))

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        # The rounding removes a float's noise, which eight digits would show.
        return [self._tick_text(round(value / spacing, 3) * spacing) for value in values]

    def _tick_text(self, value: float) -> str:
        if not value:
            return "0"
        has_prefix = self.unit and not self.unit.startswith("dB")
        text = format_si(value, self.unit, 8) if has_prefix else f"{value:g} {self.unit}"
        return text.strip().replace("-", "−")


def new_plot(x_unit: str, y_unit: str, box: pg.ViewBox | None = None) -> pg.PlotItem:
    """Return a plot with SI axes, whose ranges only the program sets."""
    axes = {"bottom": SiAxis("bottom", x_unit), "left": SiAxis("left", y_unit)}
    plot = pg.PlotItem(viewBox=box, axisItems=axes, enableMenu=False)
    plot.hideButtons()
    plot.setMouseEnabled(False, False)
    plot.disableAutoRange()
    return plot


class Dots(pg.ScatterPlotItem):
    """A symbol at each point of a curve."""

    def __init__(self, plot: pg.PlotItem, colour: str, size: int, symbol: str = "o") -> None:
        super().__init__(size=size, pen=None, brush=colour, symbol=symbol)
        plot.addItem(self, ignoreBounds=True)

    def draw(self, points: Polyline) -> None:
        finite = np.isfinite(points.y)
        if finite.any() or len(self.data):
            self.setData(points.x[finite], points.y[finite])
        self.setVisible(bool(finite.any()))


class CurveItem(pg.PlotCurveItem):
    """A curve on a plot. A dashed one lets the curve that it lies on show through.

    Wide or antialiased lines are slow, and pointless where the points crowd. So ``width``,
    ``antialias`` and ``dashed`` hold only while the curve is gentle. Otherwise it is drawn one
    pixel wide, in ``thin_colour`` if that is given.
    """

    def __init__(
        self,
        plot: pg.PlotItem,
        colour: str,
        width: float = 1,
        antialias: bool = True,
        dashed: bool = False,
        thin_colour: str | None = None,
    ) -> None:
        super().__init__()
        width *= QtWidgets.QApplication.instance().devicePixelRatio()  # a pen counts true pixels
        self._thin_style = {"pen": pg.mkPen(thin_colour or colour), "antialias": False}
        self._full_style = {"pen": pg.mkPen(colour, width=width), "antialias": antialias}
        self._dashed = dashed
        self._wide = width > 1
        plot.addItem(self, ignoreBounds=True)

    def boundingRect(self) -> QtCore.QRectF:
        """Return the view's rectangle, which is quicker than searching the points at each frame."""
        box = self.getViewBox()
        return box.viewRect() if isinstance(box, pg.ViewBox) else QtCore.QRectF()

    def draw(self, curve: Polyline, thin: bool = False, zoomed: bool = False) -> None:
        """Show a curve. ``zoomed`` says that it may run far outside the plot's range."""
        if not len(curve) and self.xData is not None and not len(self.xData):
            return
        self.setVisible(bool(len(curve)))
        has_full_style = not thin and curve.is_gentle
        joined: Mask | str = "finite"
        if has_full_style and self._dashed:
            finite = np.isfinite(curve.y)
            joined = finite & np.roll(finite, -1) & np.resize(_DASHES, len(curve))
        # Qt strokes a wide path slowly, and a dashed one more so. Single segments are quick.
        self.setSegmentedLineMode("on" if has_full_style and self._wide else "off")
        y = _clip_near_view(curve.y, self.getViewBox()) if zoomed else curve.y
        style = self._full_style if has_full_style else self._thin_style
        self.setData(curve.x, y, connect=joined, **style)


class Band(QtWidgets.QGraphicsPathItem):
    """The area between two curves."""

    def __init__(self, plot: pg.PlotItem, colour: str) -> None:
        super().__init__()
        self.edges = (NO_CURVE, NO_CURVE)
        self._box = plot.getViewBox()
        self.setPen(pg.mkPen(None))
        self.setBrush(pg.mkBrush(colour))
        self.setZValue(-50)
        plot.addItem(self, ignoreBounds=True)

    def draw(self, low: Polyline, high: Polyline) -> None:
        """Fill between two curves at the same times, wherever both are known."""
        if not (len(low) or len(self.edges[0])):
            return
        self.edges = (low, high)
        path = QtGui.QPainterPath()
        is_known = np.isfinite(low.y + high.y)
        runs = np.flatnonzero(np.diff(is_known, prepend=False, append=False)).reshape(-1, 2)
        for first, last in runs:
            # The outline goes along the lower edge, and back along the upper.
            x = np.concatenate((low.x[first:last], high.x[first:last][::-1]))
            y = np.concatenate((low.y[first:last], high.y[first:last][::-1]))
            path.addPath(pg.arrayToQPath(x, _clip_near_view(y, self._box)))
        self.setPath(path)

    def clear(self) -> None:
        self.draw(NO_CURVE, NO_CURVE)


def _clip_near_view(y: Floats, box: pg.ViewBox) -> Floats:
    """Clip heights to near the view. Qt takes long over a line that runs far off the screen."""
    low, high = box.viewRange()[1]
    return np.asarray(
        np.clip(y, low - _CLIP_HEIGHTS * (high - low), high + _CLIP_HEIGHTS * (high - low))
    )


class Shade(pg.GraphicsObject):
    """Shading over spans of time, at the plot's full height."""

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
    if 0 < largest < math.inf and not _MIN_FILL_ABOUT_ZERO * top < largest <= top:
        new_top = 1.45 * ladder_step(largest * 0.8, 1)
        plot.setYRange(-new_top, new_top, padding=0)


def hold_range(
    plot: pg.PlotItem,
    low: float,
    high: float,
    *,
    min_extent: float = 1e-12,
    min_relative_extent: float = 1e-3,
    from_low: bool = False,
) -> None:
    """Keep the heights ``low`` to ``high`` in view, changing the range only when it is well off.

    Args:
        min_extent: The smallest difference that is spread over the plot's height.
        min_relative_extent: The same, as a share of the values.
        from_low: Whether the plot starts at ``low``, with no room below.
    """
    if not (math.isfinite(low) and math.isfinite(high)):
        return
    extent = 1.0
    if low or high:
        extent = max(high - low, min_relative_extent * max(abs(low), abs(high)), min_extent)
    bottom, top = plot.viewRange()[1]
    if low < bottom or high > top or extent < _MIN_FILL * (top - bottom):
        middle, half_height = (low + high) / 2, (0.5 + _HEADROOM) * extent
        plot.setYRange(low if from_low else middle - half_height, middle + half_height, padding=0)
