"""The manual and the list of keys, in a window of their own."""

import html
from collections.abc import Iterable
from pathlib import Path

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

import station
from firmware_interface.support.errors import StationError

_FOLDERS = ("docs", "tem_station_manual")  # beside the packages: in a clone, and once installed
_FIRST_PAGE = "gui.md"
_PICTURE_WIDTH = 860  # pixels
_MOUSE = {
    "Wheel": "Zoom the time; with Ctrl, the volts",
    "Drag": "Move along the time or the volts; with the right button, zoom to a box",
    "Left, Right": "Move cursor A; with Shift, cursor B",
    "Click on a channel": "Show it. With Ctrl, show or hide it beside the others",
    "Esc": "Dismiss a message",
}


def manual_folder() -> Path:
    """Return where the manual's pages are, or raise `StationError`."""
    for name in _FOLDERS:
        folder = Path(station.__file__).parents[1] / name
        if (folder / _FIRST_PAGE).is_file():
            return folder
    raise StationError("The manual is missing. Install tem-station again.")


class HelpWindow(QtWidgets.QTextBrowser):
    """A browser that follows the links between the manual's pages. Alt+Left goes back."""

    def __init__(self, parent: QtWidgets.QWidget) -> None:
        super().__init__(parent, openExternalLinks=True)
        self.setWindowFlag(QtCore.Qt.WindowType.Window)
        self.resize(_PICTURE_WIDTH + 60, 680)
        self.document().setDocumentMargin(18)

    def show_manual(self) -> None:
        self.setSource(QtCore.QUrl.fromLocalFile(str(manual_folder() / _FIRST_PAGE)))
        self.reload()  # the list of keys may have taken the same page's place
        self._open("Manual")

    def show_keys(self, actions: Iterable[QtGui.QAction]) -> None:
        keys = [(action.shortcut().toString(), action.whatsThis()) for action in actions]
        rows = (
            f"<tr><td><b>{html.escape(key)}</b></td><td>{html.escape(meaning)}</td></tr>"
            for key, meaning in (*_MOUSE.items(), *keys)
        )
        self.setHtml(f"<table cellpadding='3'>{''.join(rows)}</table>")
        self._open("Keys")

    def loadResource(self, kind: int, name: QtCore.QUrl) -> object:
        """Shrink the manual's pictures to the width of its text."""
        resource = super().loadResource(kind, name)
        if name.path().endswith(".png") and isinstance(resource, QtCore.QByteArray):
            smoothly = QtCore.Qt.TransformationMode.SmoothTransformation
            return QtGui.QImage.fromData(resource).scaledToWidth(_PICTURE_WIDTH, smoothly)
        return resource

    def _open(self, title: str) -> None:
        self.setWindowTitle(title)
        self.show()
        self.raise_()
