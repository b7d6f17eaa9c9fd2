"""Running the window until it is closed."""

import gc
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyqtgraph.Qt import QtCore, QtWidgets

from firmware_interface.instruments.shutdown import on_stop_signal
from station.gui.display import new_application
from station.gui.memory import recall, remember, user_settings
from station.gui.theme import apply_theme
from station.gui.window import Window, save_image
from station.live.log import Log
from station.live.session import Session

_application: QtWidgets.QApplication | None = None  # PyQt destroys one that nobody holds
_CLOSE_CHECK_MS = 50
# Qt releases the interpreter's lock at each call, and by default would wait 5 ms to get it back.
_THREAD_SWITCH_SECONDS = 0.0005


def application() -> QtWidgets.QApplication:
    """Return the one application of this process, with the window's theme."""
    global _application
    instance = QtWidgets.QApplication.instance()
    if instance is None:
        instance = _application = new_application()
    if not instance.styleSheet():
        apply_theme(instance)
    return instance


@contextmanager
def opened(session: Session) -> Iterator[Window]:
    """Yield a window on the session, not yet shown. Meanwhile exceptions become its messages."""
    application()
    interval = sys.getswitchinterval()
    with _errors_logged_to(session.log):
        window = Window(session)
        sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
        gc.freeze()  # a full collection of the libraries' objects would stall the window
        try:
            yield window
        finally:
            window.close()
            gc.unfreeze()
            sys.setswitchinterval(interval)


def show(
    session: Session,
    *,
    seconds: float | None = None,
    screenshot: Path | None = None,
    recalls: bool = True,
    remembers: bool = True,
) -> None:
    """Show a session until the user closes the window.

    Args:
        seconds: Close it after so long. Time spent compiling does not count.
        screenshot: Where to save a picture of the window, taken at the end.
        recalls: Whether the user's saved settings are restored at the start.
        remembers: Whether they are saved at the end.
    """
    with opened(session) as window:
        loop, images = QtCore.QEventLoop(), []
        if recalls:
            recall(window, user_settings())

        def finish() -> None:
            loop.quit()
            if screenshot:
                images.append(window.picture())
            if remembers:
                remember(window, user_settings())

        window.closing.connect(finish)
        if seconds is not None:
            _close_after(window, seconds)
        window.show()
        with on_stop_signal(lambda _: QtCore.QTimer.singleShot(0, lambda: _close(window))):
            loop.exec()
        window.closing.disconnect(finish)
    if screenshot:
        save_image(images[0], screenshot)
    if seconds is not None and session.log.fault:  # nobody was there to read the message
        raise session.log.fault


def _close(window: Window) -> None:
    """Close the window, and first any open menu or dialog, whose event loop would outlive it."""
    application = QtWidgets.QApplication
    for active_widget in (application.activePopupWidget, application.activeModalWidget):
        while (widget := active_widget()) and widget.close():
            pass
    window.close()


def _close_after(window: Window, seconds: float) -> None:
    """Close the window after so many seconds, counted from the end of any first compiling."""
    timer, end = QtCore.QTimer(window), time.monotonic() + seconds

    def watch() -> None:
        nonlocal end
        if window.session.desk.scope.warming_up:
            end = time.monotonic() + seconds
        elif time.monotonic() >= end:
            timer.stop()
            _close(window)

    timer.timeout.connect(watch)
    timer.start(_CLOSE_CHECK_MS)


@contextmanager
def _errors_logged_to(log: Log) -> Iterator[None]:
    """Send uncaught exceptions, and the warnings that the drivers log, to the window's log."""

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            log.add("info", record.getMessage())

    logger, handler = logging.getLogger("firmware_interface"), Handler(logging.WARNING)
    logger.addHandler(handler)
    # PyQt aborts the process on an exception in a slot, unless there is a hook.
    hook = sys.excepthook
    sys.excepthook = lambda _, error, __: log.add_failure(error)
    try:
        yield
    finally:
        sys.excepthook = hook
        logger.removeHandler(handler)
