"""The window that lists every message, as plain text."""

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from station.gui import theme
from station.live.log import MAX_MESSAGES, LogMessage

_COLOURS = {"warning": theme.CAUTION, "error": theme.ALARM}
_MAX_CHARACTERS = 5000  # characters of one message


class LogWindow(QtWidgets.QPlainTextEdit):
    """A window of its own, since it holds the messages of every board and file."""

    def __init__(self, parent: QtWidgets.QWidget) -> None:
        super().__init__(
            parent, readOnly=True, maximumBlockCount=MAX_MESSAGES, undoRedoEnabled=False
        )
        self.setWindowFlag(QtCore.Qt.WindowType.Window)
        self.setWindowTitle("Log")
        self.resize(860, 480)
        font = QtGui.QFontDatabase.systemFont(QtGui.QFontDatabase.SystemFont.FixedFont)
        font.setPixelSize(11)
        self.setFont(font)

    def append_message(self, message: LogMessage) -> None:
        text_format = QtGui.QTextCharFormat()
        text_format.setForeground(QtGui.QColor(_COLOURS.get(message.level, theme.TEXT)))
        if not self.textCursor().hasSelection():  # it would take the colour
            self.setCurrentCharFormat(text_format)
        text = f"{message.time:%H:%M:%S}  {message.text}\n{message.detail}".rstrip()
        self.appendPlainText(text[:_MAX_CHARACTERS])
