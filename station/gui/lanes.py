"""One plot of the main stack, and what the mouse does on it."""

import math
import weakref
from typing import Any

import pyqtgraph as pg
from pyqtgraph.Qt import QtCore

from station.gui import theme
from station.gui.axes import (
    Band,
    CurveItem,
    Shade,
    gap_brush,
    hold_about_zero,
    hold_range,
    invalid_brush,
    new_plot,
    provisional_brush,
)
from station.live.curves import Polyline

VOLTS_STEP = 1.5  # the zoom of one notch of the wheel

_VOLTS = (1e-9, 1e6)  # the narrowest and the widest plot
_LEAST_BOX = 8  # pixels; a thinner box leaves that axis alone
_AXIS_WIDTH = 80  # pixels
_WHEEL_NOTCH = 120
_CONTROL = QtCore.Qt.KeyboardModifier.ControlModifier


class _Box(pg.ViewBox):
    """Passes on what is done to the time axis, since there it is the data that must move."""

    def __init__(self, plots: Any, lane: "Lane") -> None:
        super().__init__(enableMenu=False)
        # Qt owns all three, and a cycle in Python would let the collector free them on any thread.
        self._plots, self._lane = weakref.proxy(plots), weakref.proxy(lane)
        self._turned, self._gesture = 0, ""

    def wheelEvent(self, event: Any, axis: int | None = None) -> None:
        event.accept()
        self._turned += event.delta()
        if notches := int(self._turned / _WHEEL_NOTCH):
            self._turned, point = 0, self.mapSceneToView(event.scenePos())
            if axis == 1 or event.modifiers() & _CONTROL:
                self._lane.zoom(VOLTS_STEP**-notches, point.y())
                self._plots.redraw()
            else:
                self._plots.zoomed.emit(-notches, point.x())

    def mouseClickEvent(self, event: Any) -> None:
        event.accept()
        height = self.mapSceneToView(event.scenePos()).y()
        self._plots.click(self._lane.plot, height, bool(event.modifiers() & _CONTROL))

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        event.accept()
        places = event.buttonDownScenePos(), event.lastScenePos(), event.scenePos()
        first, before, now = map(self.mapSceneToView, places)
        if event.isStart():
            self._gesture = self._gesture_of(event, axis)
        if self._gesture == "time":
            self._plots.dragged.emit(before.x() - now.x())
        elif self._gesture == "volts":
            self._lane.move(before.y() - now.y())
            self._plots.redraw()
        elif not event.isFinish():
            self.updateScaleBox(*map(self.mapFromView, (first, now)))
        else:
            self.rbScaleBox.hide()
            if abs(places[2].y() - places[0].y()) > _LEAST_BOX:
                self._lane.hold(*sorted((first.y(), now.y())))
                self._plots.redraw()
            wide = abs(places[2].x() - places[0].x()) > _LEAST_BOX
            self._plots.boxed.emit(sorted((first.x(), now.x())) if wide else None)

    def _gesture_of(self, event: Any, axis: int | None) -> str:
        right = event.button() == QtCore.Qt.MouseButton.RightButton
        if axis is None and (right or self._plots.boxing):
            return "box"
        moved = event.scenePos() - event.buttonDownScenePos()
        return "volts" if axis == 1 or abs(moved.y()) > abs(moved.x()) else "time"


class Lane:
    """One plot of the stack. ``plots`` is that stack, which is told what the mouse does.

    Attributes:
        zoomed: Whether the user has set its volts, which otherwise follow the curves.
    """

    def __init__(self, plots: Any, name: str, unit: str) -> None:
        self.plot = new_plot("s", unit, _Box(plots, self))
        self.plot.getAxis("left").setWidth(_AXIS_WIDTH)
        self.plot.setYRange(-1, 1)
        self.name, self.zoomed, self._has_volts = "", False, bool(unit)
        self._is_fresh = True
        self.rename(name)
        self.invalid, self.gaps = Shade(self.plot, invalid_brush()), Shade(self.plot, gap_brush())
        self.provisional = Shade(self.plot, provisional_brush())
        self.band = Band(self.plot, theme.LIMIT + "48")
        self.cursors = [self.add_line(90, theme.CURSOR) for _ in "AB"]
        self.traces: list[CurveItem] = []

    def refill(self, traces: list[CurveItem]) -> None:
        """Take other curves in place of those that it has."""
        for trace in self.traces:
            self.plot.removeItem(trace)
        self.traces = traces

    def set_unit(self, unit: str) -> None:
        axis = self.plot.getAxis("left")
        if unit != axis.unit:
            axis.unit, axis.picture = unit, None
            self.fit()

    def fit(self) -> None:
        """Let the volts follow the curves again."""
        self.zoomed = False
        self.plot.setYRange(-1, 1)
        self._is_fresh = True

    @property
    def volts(self) -> list[float]:
        """At the bottom and at the top."""
        return list(self.plot.viewRange()[1])

    def rename(self, name: str) -> None:
        if name != self.name:
            self.name = name
            self.plot.getAxis("left").setLabel(name, color=theme.TEXT)

    def add_line(self, angle: int, colour: str) -> pg.InfiniteLine:
        pen = pg.mkPen(colour, style=QtCore.Qt.PenStyle.DashLine)
        line = pg.InfiniteLine(angle=angle, pen=pen, hoverPen=pg.mkPen(colour), movable=True)
        line.setZValue(10)
        self.plot.addItem(line, ignoreBounds=True)
        return line

    def draw(self, curves: list[Polyline]) -> None:
        for trace, curve in zip(self.traces, curves, strict=True):
            trace.draw(curve, zoomed=self.zoomed)

    def follow(self, low: float, high: float) -> None:
        """Keep these volts in view, unless the user has zoomed."""
        if self.zoomed or not math.isfinite(high - low):
            return
        if self._is_fresh:
            self._is_fresh = False
            self.plot.setYRange(-_VOLTS[1], _VOLTS[1])  # so far off that they are fitted anew
        if low == -high != 0:
            hold_about_zero(self.plot, high)
        else:
            hold_range(self.plot, low, high, headroom=0.1)

    def hold(self, low: float, high: float) -> None:
        if self._has_volts and _VOLTS[0] < high - low < _VOLTS[1]:
            self.zoomed = True
            self.plot.setYRange(low, high, padding=0)

    def zoom(self, factor: float, about: float | None = None) -> None:
        about = sum(self.volts) / 2 if about is None else about
        self.hold(*(about + (edge - about) * factor for edge in self.volts))

    def move(self, volts: float) -> None:
        self.hold(*(edge + volts for edge in self.volts))
