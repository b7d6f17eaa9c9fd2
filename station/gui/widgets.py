"""Small widgets that several panels share. All of them show text as it is, never as markup."""

import html
import math
import re
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import suppress
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from firmware_interface.model import format_si, parse_si
from firmware_interface.model.encoders import Key
from firmware_interface.support.errors import InputError
from station.live.view import ladder_step

_Policy = QtWidgets.QSizePolicy.Policy
_Steps = QtWidgets.QAbstractSpinBox.StepEnabledFlag

NOTHING = "–"
_UNPREFIXED = ("", "ppm")
_BAR_STEPS = 1000
_LONG_WORD = re.compile(r"\S{28,}")  # such as a path, which Qt would not break
_WORD_PART = re.compile(r"[^/\\]{0,27}[/\\]|.{28}")
_PAUSE_MS = 150  # in the typing, after which a number counts
# A click leaves the focus where it was, so that Space goes on pausing the picture.
_BY_TAB = QtCore.Qt.FocusPolicy.TabFocus


def label(text: str = "", style: str = "", tip: str = "") -> QtWidgets.QLabel:
    """A label of plain text. ``style`` names a rule of the theme."""
    widget = QtWidgets.QLabel(text, objectName=style)
    widget.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    set_tip(widget, tip)
    return widget


def set_tip(widget: QtWidgets.QWidget, text: str) -> None:
    """Give a tooltip of plain text. Qt would take some text for markup."""
    widget.setToolTip(f"<p>{html.escape(text)}</p>" if text else "")


def restyle(widget: QtWidgets.QWidget, style: str) -> None:
    """Move a widget to another rule of the theme."""
    if widget.objectName() != style:
        widget.setObjectName(style)
        widget.style().polish(widget)


def button(text: str, tip: str, clicked: Callable[[], object]) -> QtWidgets.QPushButton:
    widget = QtWidgets.QPushButton(text, autoDefault=False, focusPolicy=_BY_TAB)
    set_tip(widget, tip)
    widget.clicked.connect(lambda: clicked())
    return widget


def check_box(text: str, tip: str, checked: bool = False) -> QtWidgets.QCheckBox:
    widget = QtWidgets.QCheckBox(text, checked=checked, focusPolicy=_BY_TAB)
    set_tip(widget, tip)
    return widget


def tool(action: QtGui.QAction, text: bool = False) -> QtWidgets.QToolButton:
    widget = QtWidgets.QToolButton()
    widget.setDefaultAction(action)
    if text:
        widget.setToolButtonStyle(QtCore.Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
    return widget


def text_field(example: str, text: str, changed: Callable[[str], object]) -> QtWidgets.QLineEdit:
    """Return a field that tells ``changed`` of each edit, without the spaces at its ends."""
    widget = QtWidgets.QLineEdit(text, placeholderText=example)
    widget.textEdited.connect(lambda typed: changed(typed.strip()))
    return widget


def row(*widgets: QtWidgets.QWidget | None, margins: tuple[int, int] = (0, 0)) -> Any:
    """Widgets side by side; None takes up the room that is left."""
    holder = QtWidgets.QWidget()
    layout = QtWidgets.QHBoxLayout(holder)
    layout.setContentsMargins(*margins, *margins)
    for widget in widgets:
        layout.addStretch() if widget is None else layout.addWidget(widget)
    return holder


def even_row(*widgets: QtWidgets.QWidget) -> Any:
    """Widgets side by side, of which all but the labels share the room evenly."""
    holder = row(*widgets)
    for place, widget in enumerate(widgets):
        holder.layout().setStretch(place, int(not isinstance(widget, QtWidgets.QLabel)))
    return holder


def decibels(value: float | None) -> str:
    return NOTHING if value is None or math.isnan(value) else f"{value:.1f} dB".replace("-", "−")


class Form(QtWidgets.QWidget):
    """Rows of a name and a field."""

    def __init__(self) -> None:
        super().__init__()
        # Not a form layout: in Qt 5 its hidden rows keep their spacing.
        self._grid = QtWidgets.QGridLayout()
        self._grid.setVerticalSpacing(4)
        self._grid.setColumnMinimumWidth(0, 72)
        self._grid.setColumnStretch(1, 1)
        self._names: dict[QtWidgets.QWidget, QtWidgets.QLabel] = {}
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(10, 6, 10, 8)
        layout.addLayout(self._grid)

    def add(self, name: str, field: QtWidgets.QWidget, tip: str) -> None:
        set_tip(field, tip)
        self._names[field], place = label(name, tip=tip), self._grid.rowCount()
        self._grid.addWidget(self._names[field], place, 0)
        self._grid.addWidget(field, place, 1)

    def add_wide(self, *widgets: QtWidgets.QWidget) -> None:
        for widget in widgets:
            self._grid.addWidget(widget, self._grid.rowCount(), 0, 1, 2)

    def show_row(self, field: QtWidgets.QWidget, shown: bool) -> None:
        field.setVisible(shown)
        self._names[field].setVisible(shown)


class TextTable(QtWidgets.QWidget):
    """Rows of a name, two values and a remark, under a row of headings."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: Sequence[Sequence[str]] = ()
        self._cells = QtWidgets.QGridLayout(self, spacing=2)
        self._cells.setHorizontalSpacing(6)
        self._cells.setContentsMargins(0, 0, 0, 2)

    def fill(self, rows: Sequence[Sequence[str]], doubted: Container[str] = ()) -> None:
        """Show these rows. Those whose names are ``doubted`` look like a guess."""
        self.rows = rows
        while item := self._cells.takeAt(0):
            item.widget().hide()
            item.widget().deleteLater()
        for place, cells in enumerate(rows):
            for column, text in enumerate(cells):
                style = "cell" if place and 0 < column < 3 else "quiet_cell"
                cell = label(text, "guess_cell" if column and cells[0] in doubted else style)
                cell.setWordWrap(not column)
                if column:
                    cell.setAlignment(QtCore.Qt.AlignmentFlag.AlignRight)
                self._cells.addWidget(cell, place, column)


class ProgressBar(QtWidgets.QProgressBar):
    def __init__(self) -> None:
        super().__init__(maximum=_BAR_STEPS, textVisible=False, visible=False)

    def show_progress(self, fraction: float | None) -> None:
        """None hides it."""
        self.setVisible(fraction is not None)
        self.setValue(round(_BAR_STEPS * (fraction or 0)))


class Paragraph(QtWidgets.QLabel):
    """Plain text that takes as many lines as it needs, and no room at all while it is empty."""

    def __init__(self, style: str = "") -> None:
        super().__init__(objectName=style, wordWrap=True, visible=False)
        self.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        policy = QtWidgets.QSizePolicy(_Policy.Ignored, _Policy.Preferred)
        policy.setHeightForWidth(True)
        self.setSizePolicy(policy)
        self.said = ""

    def say(self, text: str) -> None:
        if text != self.said:
            self.said = text
            self.setText(_LONG_WORD.sub(_breakable, text))
            self.setVisible(bool(text))


def _breakable(word: re.Match[str]) -> str:
    """Let a line end after each slash of a long word, and within a long run without one."""
    return _WORD_PART.sub("\\g<0>\N{ZERO WIDTH SPACE}", word[0])


class ColourKey(QtWidgets.QWidget):
    """One line that names the colours of several curves. Those that do not fit are counted."""

    def __init__(self) -> None:
        super().__init__(visible=False)
        self.entries: list[tuple[str, str]] = []
        self.setFixedHeight(self.fontMetrics().height() + 1)

    def name(self, entries: list[tuple[str, str]]) -> None:
        """Show each name with its colour, unless there is only one."""
        if entries != self.entries:
            self.entries = entries
            self.setVisible(len(entries) > 1)
            self.update()

    def paintEvent(self, _: QtGui.QPaintEvent) -> None:
        painter, metrics, x = QtGui.QPainter(self), self.fontMetrics(), self.contentsRect().left()
        for place, (name, colour) in enumerate(self.entries):
            left = len(self.entries) - place
            needed = metrics.horizontalAdvance(f"{name}  " + f"and {left} more" * (left > 1))
            if x + needed > self.width():
                painter.setPen(self.palette().text().color())
                painter.drawText(x, metrics.ascent(), f"and {left} more")
                return
            painter.setPen(QtGui.QColor(colour))
            painter.drawText(x, metrics.ascent(), name)
            x += metrics.horizontalAdvance(f"{name}   ")


class Line(QtWidgets.QLabel):
    """One line for a name of any length, whose end gives way to an ellipsis. Advice never does."""

    def __init__(self, style: str = "") -> None:
        super().__init__(objectName=style)
        self.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.setSizePolicy(_Policy.Ignored, _Policy.Preferred)

    def say(self, text: str) -> None:
        if text != self.text():
            self.setText(text)
            set_tip(self, text)

    def paintEvent(self, _: QtGui.QPaintEvent) -> None:
        room = self.contentsRect().adjusted(max(self.indent(), 0), 0, 0, 0)
        text = " ".join(self.text().splitlines())
        shown = self.fontMetrics().elidedText(
            text, QtCore.Qt.TextElideMode.ElideRight, room.width()
        )
        QtGui.QPainter(self).drawText(room, self.alignment(), shown)


class Choice(QtWidgets.QComboBox):
    """A list of values with names. `edited` is sent only for the user's own changes."""

    edited = QtCore.Signal(object)

    def __init__(self, entries: Iterable[tuple[str, Any]] = ()) -> None:
        super().__init__()
        self.setSizeAdjustPolicy(self.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(4)
        self._entries: list[tuple[str, Any]] = []
        self.offer(entries)
        self.activated.connect(lambda _: self.edited.emit(self.value))

    def offer(self, entries: Iterable[tuple[str, Any]]) -> None:
        offered = list(entries)
        if offered != self._entries:
            chosen, self._entries = self.value, offered
            self.clear()
            self.addItems([name for name, _ in offered])
            self.show_value(chosen)

    @property
    def value(self) -> Any:
        return self._entries[self.currentIndex()][1] if self._entries else None

    def show_value(self, value: Any) -> None:
        values = [entry for _, entry in self._entries]
        if not self.view().isVisible():
            self.setCurrentIndex(values.index(value) if value in values else 0)

    def wheelEvent(self, event: QtGui.QWheelEvent) -> None:
        event.ignore()  # it scrolls the panel, and must not change a generator's output


class Number(QtWidgets.QAbstractSpinBox):
    """A quantity with an SI prefix. `edited` is sent only for the user's own changes.

    `typed` is sent then too, and also at each pause in the typing. Text that is no number within
    the limits changes nothing, and `refused` is sent with the reason.

    Args:
        limits: The lowest and the highest value, at which the arrows stop.
        step: What an arrow adds; without it the arrows climb 1, 2, 5, 10.
        relative: Or the share of the value that an arrow adds.
        automatic: Whether the field may be emptied, which gives None.
        empty: The word for that.
    """

    edited, typed = QtCore.Signal(object), QtCore.Signal(object)
    refused = QtCore.Signal(str)

    def __init__(
        self,
        unit: str,
        limits: tuple[float, float],
        step: float | None = None,
        relative: float = 0.0,
        automatic: bool = False,
        digits: int = 6,
        empty: str = "auto",
    ) -> None:
        super().__init__()
        self.unit, self._limits, self._step, self._automatic = unit, limits, step, automatic
        self._relative, self._digits, self.empty = relative, digits, empty
        self.value: float | None = None
        self._implied: float | None = None
        self.setMinimumWidth(70)
        self.setFocusPolicy(QtCore.Qt.FocusPolicy.StrongFocus)
        self._typing = self.said_auto = False
        self._pause = QtCore.QTimer(self, singleShot=True, interval=_PAUSE_MS)
        self._pause.timeout.connect(self._tell_typed)
        self.lineEdit().textEdited.connect(self._type)
        self.editingFinished.connect(self._read)

    @property
    def typed_value(self) -> float | None:
        """What the field holds, even while it is being typed in; None if that is no number."""
        with suppress(InputError):
            return self._parsed() if self._typing else self.value
        return None

    def show_value(self, value: float | None, implied: float | None = None) -> None:
        """Show ``value``; if it is None, the value that is used instead shows in grey."""
        text = "" if value is None else self._written(value)
        if not self._typing and text != self.text():
            self.lineEdit().setText(text)
        self.value, self._implied = value, implied
        automatic = self.empty if implied is None else f"{self.empty} ({self._written(implied)})"
        self.lineEdit().setPlaceholderText(automatic if self._automatic else "")

    def stepBy(self, steps: int) -> None:
        self._read()
        value = next((v for v in (self.value, self._implied) if v is not None), 1.0)
        step = abs(value) * self._relative if self._step is None else self._step
        stepped = (
            value + steps * step if step or self._relative else ladder_step(value or 1.0, steps)
        )
        stepped = round(stepped, 18 if self._step is None else 12)
        self._choose(min(max(stepped, self._limits[0]), self._limits[1]))

    def stepEnabled(self) -> Any:
        return _Steps.StepUpEnabled | _Steps.StepDownEnabled

    def wheelEvent(self, event: QtGui.QWheelEvent) -> None:
        # Scrolling past a field must not change a generator's output.
        super().wheelEvent(event) if self.hasFocus() else event.ignore()

    def _written(self, value: float) -> str:
        if self.unit in _UNPREFIXED or self.unit.startswith("/"):
            return f"{value:.{self._digits}g} {self.unit}".rstrip()
        return format_si(value, self.unit, self._digits)

    def _type(self) -> None:
        self._typing = True
        self._pause.start()

    def _tell_typed(self) -> None:
        if self._typing and (value := self.typed_value) is not None:
            self.typed.emit(value)

    def _parsed(self) -> float | None:
        text = self.text().strip().replace("−", "-")
        for unit in (self.unit, self.unit.replace("·", "*"), self.unit.replace("·", "")):
            text = text.removesuffix(unit)
        if self._automatic and text in ("", "auto"):
            return None
        value, (low, high) = parse_si(text.strip()), self._limits
        if not low <= value <= high:
            raise InputError(
                f"{self._written(value)} is out of range. "
                f"Give a value from {self._written(low)} to {self._written(high)}."
            )
        return value

    def _read(self) -> None:
        if not self._typing:
            return
        self._typing, self.said_auto = False, self.text().strip() == "auto"
        try:
            self._choose(self._parsed())
        except InputError as error:
            self.show_value(self.value, self._implied)
            self.refused.emit(str(error))

    def _choose(self, value: float | None) -> None:
        self.show_value(value, self._implied)
        self.edited.emit(value)
        self.typed.emit(value)


def key_field(key: Key, automatic: bool = False) -> Number:
    """A field for one key of a profile."""
    unit = key.unit.replace("*", "·").removeprefix("1")
    return Number(unit, (-1e15, 1e15), relative=0.01, automatic=automatic, empty="")
