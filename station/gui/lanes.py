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
from station.live.frame import CURSOR_NAMES

VOLTS_STEP = 1.5  # the zoom of one notch of the wheel

_MIN_VOLTS = 1e-9  # from the bottom of a plot to its top
_MAX_VOLTS = 1e6
_MIN_BOX = 8  # pixels; a thinner box leaves that axis alone
_Y_AXIS = 1  # pyqtgraph's number for it, in an event that happens on the axis itself
_AXIS_WIDTH = 80  # pixels
_WHEEL_NOTCH = 120  # Qt's units of turning; a touchpad sends fractions of it
_CONTROL = QtCore.Qt.KeyboardModifier.ControlModifier


class _LaneBox(pg.ViewBox):
    """Handles the mouse on a lane. It changes the volts itself, and passes on changes of time."""

    def __init__(self, plots: Any, lane: "Lane") -> None:
        super().__init__(enableMenu=False)
        # Qt owns all three, and a cycle in Python would let the collector free them on any thread.
        self._plots = weakref.proxy(plots)
        self._lane = weakref.proxy(lane)
        self._wheel_turn = 0
        self._gesture = ""

    def wheelEvent(self, event: Any, axis: int | None = None) -> None:
        event.accept()
        self._wheel_turn += event.delta()
        if notches := int(self._wheel_turn / _WHEEL_NOTCH):
            self._wheel_turn = 0
            point = self.mapSceneToView(event.scenePos())
            if axis == _Y_AXIS or event.modifiers() & _CONTROL:
                self._lane.zoom(VOLTS_STEP**-notches, point.y())
                self._plots.redraw()
            else:
                self._plots.zoomed.emit(-notches, point.x())

    def mouseClickEvent(self, event: Any) -> None:
        event.accept()
        height = self.mapSceneToView(event.scenePos()).y()
        self._plots.handle_click(self._lane.plot, height, bool(event.modifiers() & _CONTROL))

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        event.accept()
        first = self.mapSceneToView(event.buttonDownScenePos())
        previous = self.mapSceneToView(event.lastScenePos())
        current = self.mapSceneToView(event.scenePos())
        if event.isStart():
            self._gesture = self._gesture_of(event, axis)
        if self._gesture == "time":
            self._plots.dragged.emit(previous.x() - current.x())
        elif self._gesture == "volts":
            self._lane.move(previous.y() - current.y())
            self._plots.redraw()
        elif not event.isFinish():
            self.updateScaleBox(self.mapFromView(first), self.mapFromView(current))
        else:
            self.rbScaleBox.hide()
            pixels = event.scenePos() - event.buttonDownScenePos()
            if abs(pixels.y()) > _MIN_BOX:
                self._lane.hold(*sorted((first.y(), current.y())))
                self._plots.redraw()
            is_wide = abs(pixels.x()) > _MIN_BOX
            self._plots.boxed.emit(sorted((first.x(), current.x())) if is_wide else None)

    def _gesture_of(self, event: Any, axis: int | None) -> str:
        """Return what a drag that has just begun does: "box", "volts" or "time"."""
        right = event.button() == QtCore.Qt.MouseButton.RightButton
        if axis is None and (right or self._plots.boxing):
            return "box"
        moved = event.scenePos() - event.buttonDownScenePos()
        return "volts" if axis == _Y_AXIS or abs(moved.y()) > abs(moved.x()) else "time"


class Lane:
    """One plot of the stack. ``plots`` is that stack, which is told what the mouse does.

    Attributes:
        zoomed: Whether the user has set its range of volts, which otherwise follows the curves.
        traces: An item for each curve that depends on which channels are shown.
    """

    def __init__(self, plots: Any, name: str, unit: str) -> None:
        self.plot = new_plot("s", unit, _LaneBox(plots, self))
        self.plot.getAxis("left").setWidth(_AXIS_WIDTH)
        self.plot.setYRange(-1, 1)
        self.name = ""
        self.zoomed = False
        self._has_volts = bool(unit)
        self._needs_first_fit = True
        self.rename(name)
        self.invalid = Shade(self.plot, invalid_brush())
        self.gaps = Shade(self.plot, gap_brush())
        self.provisional = Shade(self.plot, provisional_brush())
        self.band = Band(self.plot, theme.LIMIT + "48")
        self.cursors = [self.add_line(90, theme.CURSOR) for _ in CURSOR_NAMES]
        self.traces: list[CurveItem] = []

    def replace_traces(self, traces: list[CurveItem]) -> None:
        for trace in self.traces:
            self.plot.removeItem(trace)
        self.traces = traces

    def set_unit(self, unit: str) -> None:
        axis = self.plot.getAxis("left")
        if unit != axis.unit:
            axis.unit = unit
            axis.picture = None  # so that its labels are drawn again
            self.fit()

    def fit(self) -> None:
        """Let the volts follow the curves again."""
        self.zoomed = False
        self.plot.setYRange(-1, 1)
        self._needs_first_fit = True

    @property
    def y_range(self) -> list[float]:
        """The values at the bottom and at the top."""
        return list(self.plot.viewRange()[1])

    def rename(self, name: str) -> None:
        if name != self.name:
            self.name = name
            self.plot.getAxis("left").setLabel(name, color=theme.TEXT)

    def add_line(self, angle: int, colour: str) -> pg.InfiniteLine:
        """Add a dashed line that can be dragged. An angle of 0 is horizontal, and 90 upright."""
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
        if self._needs_first_fit:
            self._needs_first_fit = False
            self.plot.setYRange(-_MAX_VOLTS, _MAX_VOLTS)  # so far off that they are fitted anew
        if low == -high != 0:
            hold_about_zero(self.plot, high)
        else:
            hold_range(self.plot, low, high)

    def hold(self, low: float, high: float) -> None:
        """Fix the range of volts, as the user has asked."""
        if self._has_volts and _MIN_VOLTS < high - low < _MAX_VOLTS:
            self.zoomed = True
            self.plot.setYRange(low, high, padding=0)

    def zoom(self, factor: float, about: float | None = None) -> None:
        """Widen the range by a factor. The height ``about``, or else the middle, stays in place."""
        low, high = self.y_range
        if about is None:
            about = (low + high) / 2
        self.hold(about + (low - about) * factor, about + (high - about) * factor)

    def move(self, volts: float) -> None:
        low, high = self.y_range
        self.hold(low + volts, high + volts)
