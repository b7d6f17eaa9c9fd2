"""The strip that shows all of a record at once, and the buttons that go to its marks."""

from typing import Any

import numpy as np
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from station.gui import theme
from station.gui.widgets import Choice, Line, set_tip, tool
from station.live.curves import NO_CURVE, Span
from station.live.desk import Desk
from station.live.marks import PLURALS, Mark, MarkKind

_STEPS = 100_000  # of the slider
_HEIGHT = 24  # pixels
_INSET = 6  # pixels from each end of the strip to the record's end
_SYMBOL_RADIUS = 4  # pixels
_TIP = (
    "The whole record, with its event rate. A bar is a gap, a triangle a glitch, a square an "
    "overload and a dot a note. Click or drag to go there"
)


class OverviewStrip(QtWidgets.QAbstractSlider):
    """A slider that shows the event rate, the marks, and a box around what is on the screen.

    Each kind of mark has its own shape, so that colour is never all that tells them apart.
    """

    picked = QtCore.Signal(object)  # a mark

    def __init__(self) -> None:
        super().__init__(maximum=_STEPS, pageStep=_STEPS // 20, singleStep=_STEPS // 1000)
        self.setOrientation(QtCore.Qt.Orientation.Horizontal)
        self.setFocusPolicy(QtCore.Qt.FocusPolicy.StrongFocus)
        self.setFixedHeight(_HEIGHT)
        self.setMinimumWidth(120)
        set_tip(self, _TIP)
        self.extent: Span = (0.0, 0.0)
        self.marks: tuple[Mark, ...] = ()
        self.rate = NO_CURVE
        self._screen = (0.0, 0.0)

    def show_record(self, desk: Desk) -> None:
        overview, scope = desk.overview, desk.scope
        self.extent = first, last = scope.extent
        self.rate, self.marks = (overview.rate, overview.marks) if overview else (NO_CURVE, ())
        self._screen = (scope.centre - scope.duration / 2, scope.centre + scope.duration / 2)
        if not self.isSliderDown():
            share = (scope.centre - first) / (last - first or 1)
            self.setValue(round(_STEPS * min(max(share, 0), 1)))
        self.update()

    @property
    def time(self) -> float:
        """The board time at the slider's position."""
        first, last = self.extent
        return float(first + (last - first) * self.sliderPosition() / _STEPS)

    def x_of(self, time: Any) -> Any:
        """Return the pixel of a board time, or of an array of them."""
        first, last = self.extent
        return _INSET + (self.width() - 2 * _INSET) * (time - first) / (last - first or 1)

    def mousePressEvent(self, event: QtGui.QMouseEvent) -> None:
        if mark := self._mark_near(event.pos().x()):
            self.picked.emit(mark)
        else:
            self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QtGui.QMouseEvent) -> None:
        self.setSliderDown(True)
        share = (event.pos().x() - _INSET) / (self.width() - 2 * _INSET)
        self.setSliderPosition(round(_STEPS * share))

    def mouseReleaseEvent(self, _: QtGui.QMouseEvent) -> None:
        self.setSliderDown(False)

    def event(self, event: QtCore.QEvent) -> bool:
        if event.type() == QtCore.QEvent.Type.ToolTip:
            set_tip(self, str(self._mark_near(event.pos().x()) or _TIP))
        return bool(super().event(event))

    def paintEvent(self, _: QtGui.QPaintEvent) -> None:
        painter, height = QtGui.QPainter(self), self.height()
        painter.setRenderHint(QtGui.QPainter.RenderHint.Antialiasing)
        painter.setPen(QtGui.QColor(theme.ACCENT if self.hasFocus() else theme.LINE))
        painter.setBrush(QtGui.QColor(theme.PANEL))
        painter.drawRect(QtCore.QRectF(self.rect()).adjusted(0.5, 0.5, -0.5, -0.5))
        if len(self.rate) and (top := self.rate.y.max()) > 0:
            y = height - 2 - (height - 14) * self.rate.y / top
            points = map(QtCore.QPointF, self.x_of(self.rate.x).tolist(), y.tolist())
            painter.setPen(QtGui.QColor(theme.EVENTS))
            painter.drawPolyline(QtGui.QPolygonF(list(points)))
        painter.setPen(QtCore.Qt.PenStyle.NoPen)
        # Marks that fall on the same pixels are painted once.
        symbols = {
            (mark.kind, int(self.x_of(mark.start)), int(self.x_of(mark.stop)))
            for mark in self.marks
        }
        for kind, left, right in sorted(symbols):
            self._paint_mark(painter, kind, left, right)
        left, right = np.clip(self.x_of(np.array(self._screen)), 2, self.width() - 2).tolist()
        painter.setPen(QtGui.QColor(theme.LIMIT))
        painter.setBrush(QtGui.QColor(255, 255, 255, 30))
        painter.drawRect(QtCore.QRectF(left - 1.5, 0.5, right - left + 3, height - 1))

    def _paint_mark(self, painter: QtGui.QPainter, kind: MarkKind, left: int, right: int) -> None:
        painter.setBrush(QtGui.QColor(theme.MARKS[kind]))
        size, point = _SYMBOL_RADIUS, QtCore.QPointF
        if kind == "gap":
            painter.drawRect(QtCore.QRectF(left - 1, 1, right - left + 3, self.height() - 2))
        elif kind == "overload":
            painter.drawRect(QtCore.QRectF(left - size, 2, right - left + 2 * size, 2 * size))
        elif kind == "glitch":
            corners = [point(left - size - 1, 2), point(left + size + 1, 2), point(left, 11)]
            painter.drawPolygon(QtGui.QPolygonF(corners))
        else:
            painter.drawEllipse(point(left, self.height() - size - 2), size, size)

    def _mark_near(self, x: int) -> Mark | None:
        nearest = min(self.marks, key=lambda mark: abs(self.x_of(mark.start) - x), default=None)
        return (
            nearest if nearest and abs(self.x_of(nearest.start) - x) <= _SYMBOL_RADIUS + 1 else None
        )


class OverviewBar(QtWidgets.QWidget):
    """The strip, what it holds in words, and the buttons that go from mark to mark."""

    def __init__(self, desk: Desk, actions: dict[str, QtGui.QAction]) -> None:
        super().__init__()
        self._desk = desk
        self._visited: Mark | None = None
        self.strip = OverviewStrip()
        self.summary = Line("muted")
        kinds = [(plural.capitalize(), kind) for kind, plural in PLURALS.items()]
        self.kind = Choice([("Any mark", None), *kinds])
        self.kind.setMinimumContentsLength(9)
        set_tip(self.kind, "Which marks the buttons go to")
        self.previous = tool(actions["previous"])
        self.next = tool(actions["next"])
        self.strip.actionTriggered.connect(self._scrub)
        self.strip.picked.connect(self._visit)
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(82, 0, 8, 3)
        layout.addWidget(self.strip, 4)
        layout.addWidget(self.summary, 3)
        for widget in (self.kind, self.previous, self.next):
            layout.addWidget(widget)

    def jump(self, forward: bool) -> None:
        if mark := self._desk.next_mark(forward, self.kind.value):
            self._visit(mark)

    def refresh(self) -> None:
        desk, overview, mark = self._desk, self._desk.overview, self._visited
        self.setVisible(desk.source is not None)
        self.strip.show_record(desk)
        for widget in (self.kind, self.previous, self.next):
            widget.setVisible(bool(overview and overview.marks))
        if mark and not desk.scope.running and desk.scope.centre == mark.focus_time:
            self.summary.show_text(mark.text)
        else:
            self.summary.show_text(overview.summary if overview else "")

    def _visit(self, mark: Mark) -> None:
        self._visited = mark
        self._desk.scope.visit(mark.focus_time, mark.stop)
        self.refresh()

    def _scrub(self) -> None:
        if not self._desk.playback:
            self._desk.scope.pause()
        self._desk.scope.seek(self.strip.time)
