"""A whole chip at a glance: a map or a table of its channels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from station.gui import theme
from station.gui.dialogs import Dialogs
from station.gui.legend import TRUST_COLOURS
from station.gui.widgets import (
    Choice,
    Form,
    Paragraph,
    button,
    check_box,
    even_row,
    set_tip,
    wide_first_row,
)
from station.live.census import FIGURES, ChannelTable
from station.live.desk import Desk
from station.live.export import write_channels

_Qt = QtCore.Qt
_MAP_TIP = "Click a channel to show it. With Ctrl, it is shown beside the others, or hidden"
_CELL_HEIGHT = 21  # pixels
_SHADES = ("#440154", "#31688E", "#35B779", "#FDE725")  # from low to high, for any colour vision
# The shades cover at least this range of SNR, so that a small scatter does not look like a fault.
_MIN_SHADED_DB = 6.0
_BRIGHT_GREY = 125  # of 255; a brighter cell gets dark text


class ChannelMap(QtWidgets.QWidget):
    """A cell for each channel, shaded by one figure. One that gives no signal is crossed out."""

    picked = QtCore.Signal(int, bool)  # a channel, and whether Ctrl was held

    def __init__(self) -> None:
        super().__init__(focusPolicy=_Qt.FocusPolicy.StrongFocus)
        self.table: ChannelTable | None = None
        self._figure = "snr"
        self._shown = [0]
        self._shades = pg.ColorMap(None, list(_SHADES))
        set_tip(self, _MAP_TIP)

    def show_table(self, table: ChannelTable, figure: str, shown: list[int]) -> None:
        if (table, figure, shown) != (self.table, self._figure, self._shown):
            self.table = table
            self._figure = figure
            self._shown = shown
            self.setFixedHeight(math.ceil(len(table.names) / table.columns) * _CELL_HEIGHT)
            self.update()

    def cell_of(self, number: int) -> QtCore.QRectF:
        assert self.table is not None
        line, column = divmod(number, self.table.columns)
        width = self.width() / self.table.columns
        return QtCore.QRectF(column * width, line * _CELL_HEIGHT, width, _CELL_HEIGHT)

    def mousePressEvent(self, event: QtGui.QMouseEvent) -> None:
        if (number := self._channel_at(event.pos())) is not None:
            self.picked.emit(number, bool(event.modifiers() & _Qt.KeyboardModifier.ControlModifier))

    def keyPressEvent(self, event: QtGui.QKeyEvent) -> None:
        """Choose a neighbouring channel with the arrows."""
        columns, count = (self.table.columns, len(self.table.names)) if self.table else (1, 1)
        steps = {
            _Qt.Key.Key_Left: -1,
            _Qt.Key.Key_Right: 1,
            _Qt.Key.Key_Up: -columns,
            _Qt.Key.Key_Down: columns,
        }
        if step := steps.get(event.key()):
            self.picked.emit((self._shown[0] + step) % count, False)
        else:
            event.ignore()

    def event(self, event: QtCore.QEvent) -> bool:
        if event.type() == QtCore.QEvent.Type.ToolTip and self.table:
            number = self._channel_at(event.pos())
            set_tip(
                self,
                _MAP_TIP
                if number is None
                else f"{_describe_channel(self.table, number)} {_MAP_TIP}",
            )
        return bool(super().event(event))

    def paintEvent(self, _: QtGui.QPaintEvent) -> None:
        if (table := self.table) is None:
            return
        painter, font = QtGui.QPainter(self), self.font()
        font.setPixelSize(11 if table.columns <= 8 else 9)
        painter.setFont(font)
        for number, fill in enumerate(self._fills(table)):
            self._paint_cell(painter, table, number, fill)

    def _paint_cell(
        self, painter: QtGui.QPainter, table: ChannelTable, number: int, fill: QtGui.QColor
    ) -> None:
        """Paint a shade and a name, with a cross for no signal and a frame if it is shown."""
        cell = self.cell_of(number).adjusted(1, 1, -1, -1)
        painter.fillRect(cell, fill)
        if table.gives_no_signal(number):
            painter.setPen(QtGui.QPen(QtGui.QColor(theme.ALARM), 2))
            painter.drawLine(cell.topLeft(), cell.bottomRight())
            painter.drawLine(cell.topRight(), cell.bottomLeft())
        name = table.names[number]
        if painter.fontMetrics().horizontalAdvance(name) <= cell.width():
            painter.setPen(
                QtGui.QColor(theme.SCREEN if QtGui.qGray(fill.rgb()) > _BRIGHT_GREY else theme.TEXT)
            )
            painter.drawText(cell, _Qt.AlignmentFlag.AlignCenter, name)
        if number in self._shown:
            colour = theme.STORED if number == self._shown[0] else theme.colour_of(number)
            # A dark lining sets the frame off from the bright shades.
            painter.setPen(QtGui.QPen(QtGui.QColor(theme.SCREEN), 1))
            painter.drawRect(cell.adjusted(1, 1, -2, -2))
            painter.setPen(QtGui.QPen(QtGui.QColor(colour), 2))
            painter.drawRect(cell)

    def _fills(self, table: ChannelTable) -> list[QtGui.QColor]:
        """Return the colour of each channel's cell."""
        low, high = _shaded_range(table, self._figure)
        fills = []
        for number, value in enumerate(table.values(self._figure)):
            if table.gives_no_signal(number):
                fills.append(QtGui.QColor(theme.SCREEN))
            elif not np.isfinite(value):
                fills.append(QtGui.QColor(theme.FIELD))
            elif self._figure == "state":
                fills.append(QtGui.QColor(TRUST_COLOURS[table.trusts[number].level]))
            else:
                fills.append(self._shades.mapToQColor((value - low) / (high - low or 1)))
        return fills

    def _channel_at(self, point: QtCore.QPoint) -> int | None:
        for number in range(len(self.table.names) if self.table else 0):
            if self.cell_of(number).contains(QtCore.QPointF(point)):
                return number
        return None


class ChannelList(QtWidgets.QTableWidget):
    """A row for each channel, sorted by one figure with the lowest first. A tick shows it."""

    picked = QtCore.Signal(int, bool)  # a channel, and whether its tick was clicked

    def __init__(self) -> None:
        super().__init__(0, 1 + len(FIGURES), showGrid=False, wordWrap=False)
        self.order: list[int] = []  # the channel of each row
        self._listed: object = None
        font = self.font()
        font.setPixelSize(11)
        self.setFont(font)
        self.setFixedHeight(11 * _CELL_HEIGHT)
        self.setHorizontalHeaderLabels(["", *FIGURES.values()])
        self.setEditTriggers(self.EditTrigger.NoEditTriggers)
        self.setSelectionMode(self.SelectionMode.NoSelection)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(_CELL_HEIGHT)
        self.horizontalHeader().setStretchLastSection(True)
        self.cellClicked.connect(
            lambda line, column: self.picked.emit(self.order[line], column == 0)
        )
        set_tip(self, "Click a row to show that channel, or its tick to add or hide it")

    def show_table(self, table: ChannelTable, figure: str, shown: list[int]) -> None:
        if (table, figure, shown) == self._listed:
            return
        self._listed = (table, figure, shown)
        self.order = table.order_by(figure)
        self.setRowCount(len(self.order))
        for line, number in enumerate(self.order):
            texts = [table.names[number], *(table.text(name, number) for name in FIGURES)]
            for column, text in enumerate(texts):
                item = QtWidgets.QTableWidgetItem(text)
                item.setFlags(_Qt.ItemFlag.ItemIsEnabled)
                if table.gives_no_signal(number) or number in shown:
                    colour = (
                        theme.ALARM if table.gives_no_signal(number) else theme.colour_of(number)
                    )
                    item.setForeground(QtGui.QColor(colour))
                self.setItem(line, column, item)
            state = _Qt.CheckState.Checked if number in shown else _Qt.CheckState.Unchecked
            self.item(line, 0).setCheckState(state)
        self.resizeColumnsToContents()


class ChannelsPanel(Form):
    """A map or a table of one figure of each channel, with a summary.

    Until the user picks a figure, it shows the SNR where that is known, and else the event rate.
    """

    def __init__(self, desk: Desk, dialogs: Dialogs, calibrate: Callable[[], object]) -> None:
        super().__init__()
        self._desk = desk
        self._dialogs = dialogs
        self._picked_figure: str | None = None
        self._drawn: object = None
        self.figure = Choice((name, key) for key, name in FIGURES.items())
        self.as_table = check_box("Table", "List the channels, the lowest first")
        self.export = button(
            "Export…", "Save the table as CSV, or the map as a picture", self._export
        )
        self.map = ChannelMap()
        self.list = ChannelList()
        self.scale = Paragraph("muted")
        self.summary = Paragraph()
        self.chosen = Paragraph("muted")
        self.worst = button(
            "Show worst", "Show the working channel with the lowest SNR", self._show_worst
        )
        self.all = button("Show all", "Show every channel, or only the chosen one", self._show_all)
        self.calibrate = button("Calibrate all", "Fit every channel's values", calibrate)
        set_tip(self.figure, "What the map is shaded by, and the table sorted by")
        head = wide_first_row(self.figure, self.as_table, self.export)
        self.add_wide(head, self.map, self.list, self.scale, self.summary, self.chosen)
        self.add_wide(even_row(self.worst, self.all, self.calibrate))
        self.list.hide()
        self.figure.edited.connect(self._pick_figure)
        self.as_table.clicked.connect(lambda: self.refresh())
        for view in (self.map, self.list):
            view.picked.connect(self.pick)

    def pick(self, number: int, beside: bool) -> None:
        """Show a channel, or with ``beside`` add it to those that are shown or take it away."""
        if beside:
            self._desk.toggle_channel(number)
        else:
            self._desk.choose_channel(number)
        self.refresh()

    def refresh(self) -> None:
        desk, table, shown = self._desk, self._desk.census.table, self._desk.shown_channels
        self.all.setText("Show one" if len(shown) == desk.channels else "Show all")
        self.calibrate.setEnabled(not (desk.is_calibrating or desk.is_lent))
        self.worst.setEnabled(bool(table and table.worst is not None))
        self.export.setEnabled(table is not None)
        if table is None or len(table.names) != desk.channels:
            return
        figure = self._picked_figure or ("rate" if table.worst is None else "snr")
        inputs = (table, figure, shown, self.as_table.isChecked())
        if inputs == self._drawn:
            return
        self._drawn = inputs
        self.figure.show_value(figure)
        self.map.setVisible(not self.as_table.isChecked())
        self.list.setVisible(self.as_table.isChecked())
        view: Any = self.list if self.as_table.isChecked() else self.map
        view.show_table(table, figure, shown)
        self.scale.show_text("" if self.as_table.isChecked() else _describe_shades(table, figure))
        self.summary.show_text(table.summary)
        self.chosen.show_text(_describe_channel(table, shown[0]))

    def _pick_figure(self, figure: str) -> None:
        self._picked_figure = figure
        self.refresh()

    def _show_worst(self) -> None:
        if (table := self._desk.census.table) and table.worst is not None:
            self.pick(table.worst, beside=False)

    def _show_all(self) -> None:
        self._desk.show_all_channels(len(self._desk.shown_channels) < self._desk.channels)
        self.refresh()

    def _export(self) -> None:
        if table := self._desk.census.table:
            write = partial(write_channels, table, self.figure.value, self._desk.scope.frame)
            self._dialogs.save("plot", "channels.csv", write)


def _describe_channel(table: ChannelTable, number: int) -> str:
    texts = (table.text(figure, number) for figure in FIGURES)
    return f"Channel {table.names[number]}: {', '.join(text for text in texts if text != '–')}."


def _shaded_range(table: ChannelTable, figure: str) -> tuple[float, float]:
    """Return the values of the darkest and of the brightest shade."""
    low, high = table.range_of(figure)
    if figure == "snr":
        low = min(low, high - _MIN_SHADED_DB)
    return low, high


def _describe_shades(table: ChannelTable, figure: str) -> str:
    """Say what the map's shades mean."""
    if figure == "state":
        return "Green is calibrated, yellow is less sure, and orange is guessed or has no values."
    low, high = _shaded_range(table, figure)
    if math.isnan(high):
        return (
            "The SNR needs a profile and a known input."
            if figure == "snr"
            else "This figure is not known."
        )
    darkest, brightest = (table.value_text(figure, value) for value in (low, high))
    return f"From {darkest} (dark) to {brightest} (yellow)."
