"""Small widgets that several panels share. All of them show text as it is, never as markup."""

import html
import math
import re
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

_Policy = QtWidgets.QSizePolicy.Policy


NOTHING = "–"  # stands for a figure that is not known
_BAR_STEPS = 1000
_LONG_WORD = re.compile(r"\S{28,}")  # such as a path, which Qt would not break
_WORD_PART = re.compile(r"[^/\\]{0,27}[/\\]|.{28}")
# A click leaves the focus where it was, so that Space goes on pausing the picture.
_FOCUS_BY_TAB_ONLY = QtCore.Qt.FocusPolicy.TabFocus


def label(text: str = "", style: str = "", tip: str = "") -> QtWidgets.QLabel:
    """Return a label of plain text. ``style`` names a rule of the theme."""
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
    widget = QtWidgets.QPushButton(text, autoDefault=False, focusPolicy=_FOCUS_BY_TAB_ONLY)
    set_tip(widget, tip)
    widget.clicked.connect(lambda: clicked())
    return widget


def check_box(text: str, tip: str) -> QtWidgets.QCheckBox:
    widget = QtWidgets.QCheckBox(text, focusPolicy=_FOCUS_BY_TAB_ONLY)
    set_tip(widget, tip)
    return widget


def tool(action: QtGui.QAction, with_text: bool = False) -> QtWidgets.QToolButton:
    """Return a small button for a command, with its icon and perhaps its text."""
    widget = QtWidgets.QToolButton()
    widget.setDefaultAction(action)
    if with_text:
        widget.setToolButtonStyle(QtCore.Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
    return widget


def text_field(placeholder: str, changed: Callable[[str], object]) -> QtWidgets.QLineEdit:
    """Return an empty field that calls ``changed`` with its stripped text after each edit."""
    widget = QtWidgets.QLineEdit(placeholderText=placeholder)
    widget.textEdited.connect(lambda typed: changed(typed.strip()))
    return widget


def row(*widgets: QtWidgets.QWidget, margins: tuple[int, int] = (0, 0)) -> Any:
    """Return a widget that holds these side by side."""
    holder = QtWidgets.QWidget()
    layout = QtWidgets.QHBoxLayout(holder)
    layout.setContentsMargins(*margins, *margins)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def even_row(*widgets: QtWidgets.QWidget) -> Any:
    """Return a `row` in which all but the labels share the room evenly."""
    holder = row(*widgets)
    for index, widget in enumerate(widgets):
        holder.layout().setStretch(index, 0 if isinstance(widget, QtWidgets.QLabel) else 1)
    return holder


def wide_first_row(*widgets: QtWidgets.QWidget) -> Any:
    """Return a `row` in which the first widget takes all the spare room."""
    holder = row(*widgets)
    holder.layout().setStretch(0, 1)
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
        """Add a row with a name and its field, which share the tooltip."""
        set_tip(field, tip)
        self._names[field] = label(name, tip=tip)
        new_row = self._grid.rowCount()
        self._grid.addWidget(self._names[field], new_row, 0)
        self._grid.addWidget(field, new_row, 1)

    def add_wide(self, *widgets: QtWidgets.QWidget) -> None:
        """Add a row of the full width for each widget."""
        for widget in widgets:
            self._grid.addWidget(widget, self._grid.rowCount(), 0, 1, 2)

    def show_row(self, field: QtWidgets.QWidget, shown: bool) -> None:
        """Show or hide a field together with its name."""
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
        """Show these rows, the headings first. Rows with a ``doubted`` name look like a guess."""
        self.rows = rows
        while item := self._cells.takeAt(0):
            item.widget().hide()
            item.widget().deleteLater()
        for row_index, texts in enumerate(rows):
            for column, text in enumerate(texts):
                if column > 0 and texts[0] in doubted:
                    style = "guess_cell"
                elif row_index > 0 and column in (1, 2):
                    style = "cell"
                else:
                    style = "quiet_cell"
                cell = label(text, style)
                cell.setWordWrap(column == 0)
                if column > 0:
                    cell.setAlignment(QtCore.Qt.AlignmentFlag.AlignRight)
                self._cells.addWidget(cell, row_index, column)


class ProgressBar(QtWidgets.QProgressBar):
    def __init__(self) -> None:
        super().__init__(maximum=_BAR_STEPS, textVisible=False, visible=False)

    def show_progress(self, fraction: float | None) -> None:
        """Show the fraction that is done. None hides the bar."""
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
        self.plain_text = ""  # without the break points that `text` has

    def show_text(self, text: str) -> None:
        if text != self.plain_text:
            self.plain_text = text
            self.setText(_LONG_WORD.sub(_with_break_points, text))
            self.setVisible(bool(text))


def _with_break_points(word: re.Match[str]) -> str:
    """Let a line end after each slash of a long word, and within a long run without one."""
    return _WORD_PART.sub("\\g<0>\N{ZERO WIDTH SPACE}", word[0])


class ColourKey(QtWidgets.QWidget):
    """One line that names the colours of several curves. Those that do not fit are counted."""

    def __init__(self) -> None:
        super().__init__(visible=False)
        self.entries: list[tuple[str, str]] = []
        self.setFixedHeight(self.fontMetrics().height() + 1)

    def show_entries(self, entries: list[tuple[str, str]]) -> None:
        """Show each name with its colour, unless there is only one."""
        if entries != self.entries:
            self.entries = entries
            self.setVisible(len(entries) > 1)
            self.update()

    def paintEvent(self, _: QtGui.QPaintEvent) -> None:
        painter, metrics, x = QtGui.QPainter(self), self.fontMetrics(), self.contentsRect().left()
        for index, (name, colour) in enumerate(self.entries):
            remaining = len(self.entries) - index
            rest = f"and {remaining} more"
            needed = metrics.horizontalAdvance(f"{name}  {rest}" if remaining > 1 else f"{name}  ")
            if x + needed > self.width():
                painter.setPen(self.palette().text().color())
                painter.drawText(x, metrics.ascent(), rest)
                return
            painter.setPen(QtGui.QColor(colour))
            painter.drawText(x, metrics.ascent(), name)
            x += metrics.horizontalAdvance(f"{name}   ")


class Line(QtWidgets.QLabel):
    """One line of text, cut short with an ellipsis if it is too long. The tooltip has all of it.

    It is for names. Advice goes into a `Paragraph`, which is never cut.
    """

    def __init__(self, style: str = "") -> None:
        super().__init__(objectName=style)
        self.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.setSizePolicy(_Policy.Ignored, _Policy.Preferred)

    def show_text(self, text: str) -> None:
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
        """Set the names and their values. The chosen value stays if it is still among them."""
        offered = list(entries)
        if offered != self._entries:
            chosen = self.value
            self._entries = offered
            self.clear()
            self.addItems([name for name, _ in offered])
            self.show_value(chosen)

    @property
    def value(self) -> Any:
        return self._entries[self.currentIndex()][1] if self._entries else None

    def show_value(self, value: Any) -> None:
        """Select a value, or the first if it is not offered. An open list is left alone."""
        values = [entry for _, entry in self._entries]
        if not self.view().isVisible():
            self.setCurrentIndex(values.index(value) if value in values else 0)

    def wheelEvent(self, event: QtGui.QWheelEvent) -> None:
        event.ignore()  # it scrolls the panel, and must not change a generator's output
