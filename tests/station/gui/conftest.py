import os
from contextlib import contextmanager

import pytest

PATIENCE_MS = 120_000  # a first run compiles


def pytest_pycollect_makemodule():
    try:
        import pyqtgraph.Qt  # noqa: F401
    except ImportError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(f"Qt does not load here: {error}")


class User:
    """Works the window with the mouse and the keyboard."""

    def __init__(self, qtbot, window, monkeypatch):
        self.qtbot, self.window, self.session = qtbot, window, window.session
        self._monkeypatch = monkeypatch

    def wait(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)

    def settle(self):
        """Wait for the background jobs, and bring the window up to date."""
        self.wait(lambda: not self.session.bench.activity)
        self.window.refresh()

    def frame(self, condition=lambda frame: frame.limit_quality.snr):
        """Wait for a plotted frame that meets the condition, and return it."""
        self.wait(lambda: self.window.frame.scene and condition(self.window.frame))
        self.window.refresh()
        return self.window.frame

    def snr(self, condition):
        """Wait for a frame that meets the condition and has an SNR, and return that SNR."""
        snrs = []

        def look():
            frame = self.window.frame
            if frame.scene and condition(frame) and frame.limit_quality.snr is not None:
                snrs.append(frame.limit_quality.snr)
            return snrs

        self.wait(look)
        self.window.refresh()
        return snrs[0]

    def click(self, target, settle=True):
        from pyqtgraph.Qt import QtCore, QtGui

        self.window.refresh()
        if isinstance(target, str):
            target = self.window.toolbar.widgetForAction(self.window.commands[target])
            # Off the screen on Windows Qt has no font, and its boxes are twice as wide as letters.
            if not target.isVisible() and not QtGui.QFontInfo(target.font()).family():
                self.window.resize(2 * self.window.width(), self.window.height())
                self.wait(target.isVisible)
        assert target.isVisible() and target.isEnabled()
        self.qtbot.mouseClick(target, QtCore.Qt.MouseButton.LeftButton)
        if settle:
            self.settle()

    def type(self, field, text, enter=True):
        field.selectAll()
        self.qtbot.keyClicks(field, text + "\r" * enter)
        self.settle()

    def choose(self, choice, value):
        self.window.refresh()
        choice.show_value(value)
        assert choice.value == value
        choice.activated.emit(choice.currentIndex())
        self.settle()

    def panel(self, title):
        """Open a panel of the page on the screen, and return it."""
        self.window.page.reveal(title)
        panel = self.window.page.side.panels[title]
        self.wait(panel.isVisible)
        self.window.picture()  # this lays it out
        return panel

    def connect(self, address):
        self.type(self.window.chooser.lineEdit(), address, enter=False)
        self.click("connect")

    def with_file(self, path, act):
        """Answer the file dialog that ``act`` opens."""
        from pyqtgraph.Qt import QtWidgets

        for name in ("getOpenFileName", "getSaveFileName"):
            self._monkeypatch.setattr(QtWidgets.QFileDialog, name, lambda *_: (str(path), ""))
        self.window.refresh()
        act()
        self.settle()

    def drop(self, *paths):
        from pyqtgraph.Qt import QtCore, QtGui

        data, qt = QtCore.QMimeData(), QtCore.Qt
        data.setUrls([QtCore.QUrl.fromLocalFile(str(path)) for path in paths])
        details = (
            qt.DropAction.CopyAction,
            data,
            qt.MouseButton.LeftButton,
            qt.KeyboardModifier.NoModifier,
        )
        for event in (
            QtGui.QDragEnterEvent(QtCore.QPoint(9, 9), *details),
            QtGui.QDropEvent(QtCore.QPointF(9, 9), *details),
        ):
            QtCore.QCoreApplication.sendEvent(self.window, event)
        self.settle()

    def answer(self, button):
        """Answer each question from now on with this button, and return the list of them."""
        from pyqtgraph.Qt import QtWidgets

        asked, choice = [], getattr(QtWidgets.QMessageBox.StandardButton, button)
        self._monkeypatch.setattr(
            QtWidgets.QMessageBox, "exec", lambda box: asked.append(box.text()) or choice
        )
        return asked


@pytest.fixture(scope="session")
def qapp():
    """The product's own application, in the place of pytest-qt's."""
    from station.gui.app import application

    return application()


@pytest.fixture
def sitting(qtbot, tmp_path, monkeypatch):
    """Opens a window, and closes it as the command does."""
    from station.gui.app import opened
    from station.live import desk
    from station.live.session import Session

    monkeypatch.setattr(desk, "FRAME_RATE", 15)  # spares the processor

    @contextmanager
    def sit():
        with Session() as session, opened(session) as window:
            session.bench.folder = tmp_path
            window.show()
            yield User(qtbot, window, monkeypatch)
            assert session.log.fault is None, window.log.toPlainText()

    return sit


@pytest.fixture
def user(sitting):
    with sitting() as user:
        yield user


@pytest.fixture
def settings_file(tmp_path, monkeypatch):
    """Keeps the tests away from the user's own settings."""
    from pyqtgraph.Qt import QtCore

    path = tmp_path / "window.ini"
    kind = QtCore.QSettings
    monkeypatch.setattr(
        "station.gui.app.user_settings", lambda: kind(str(path), kind.Format.IniFormat)
    )
    return path
