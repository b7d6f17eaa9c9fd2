"""Finding out whether a window can open here, without letting Qt abort this process."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

_NAME = "tem-station"
_PROBE = "from station.gui.display import try_window; try_window()"
_PROBE_SECONDS = 60
_LIBRARIES = (
    "On Debian or Ubuntu: sudo apt install libgl1 libglib2.0-0 libfontconfig1 libdbus-1-3 "
    "libxkbcommon-x11-0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-render-util0 "
    "libxcb-shape0 libxcb-xinerama0 libxcb-cursor0 libegl1"
)
_REINSTALL = "Install Qt anew: pip install --force-reinstall PyQt5==5.15.11 (on ARM Linux, PyQt6)"


def new_application() -> Any:
    """Make Qt's application object. This aborts the process if `display_problem` reports one."""
    from pyqtgraph.Qt import QT_LIB, QtCore, QtWidgets

    # PyQt5 tells Qt its folder in Latin-1, and so loses its plugins under any other name.
    plugins = Path(*sys.modules[QT_LIB].__path__[:1], "Qt5", "plugins")
    if plugins.is_dir():
        QtCore.QCoreApplication.addLibraryPath(str(plugins))
    for name in ("AA_EnableHighDpiScaling", "AA_UseHighDpiPixmaps"):  # always on in Qt 6
        if attribute := getattr(QtCore.Qt.ApplicationAttribute, name, None):
            QtWidgets.QApplication.setAttribute(attribute)
    if sys.platform == "win32":  # Qt 5 would round 150 % up, and the window would not fit a laptop
        policy = QtCore.Qt.HighDpiScaleFactorRoundingPolicy.PassThrough
        QtWidgets.QApplication.setHighDpiScaleFactorRoundingPolicy(policy)
    # PyQt5 5.15.13 leaves Qt a dangling count of the arguments. On X11, Qt reads them to name the
    # first window, and crashes, unless it has been given that name.
    return QtWidgets.QApplication([_NAME, "-name", _NAME])


def try_window() -> None:
    """Make and paint a window of the system's, but leave it off the screen."""
    from pyqtgraph.Qt import QtWidgets

    application = new_application()
    window = QtWidgets.QLabel(_NAME)
    window.winId()
    window.grab()
    application.processEvents()


def display_problem(may_hide: bool = False) -> str | None:
    """Return why no window can open, and the next step; None if one can.

    Qt ends the process when it cannot make a window, so another process tries first.
    With ``may_hide``, the lack of a display makes Qt draw in memory.
    """
    needs_display_server = sys.platform not in ("win32", "darwin")
    if needs_display_server and not any(
        map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))
    ):
        if not may_hide:
            return "There is no display. Run this on a desktop, or over 'ssh -X'."
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    # The probe imports what this process would, and not what lies in the current folder. Only with
    # QT_DEBUG_PLUGINS does Qt name a library that is missing.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "QT_DEBUG_PLUGINS": "1"}
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE],
            capture_output=True,
            timeout=_PROBE_SECONDS,
            env=environment,
        )
    except subprocess.TimeoutExpired:
        return f"The display did not answer in {_PROBE_SECONDS} s. Check DISPLAY."
    if probe.returncode == 0:
        return None
    cause, next_step = _diagnose(probe.stderr.decode(errors="replace"), probe.returncode)
    return f"Qt did not start ({cause.strip().rstrip('.')}).\n{next_step}"


def _diagnose(stderr: str, status: int) -> tuple[str, str]:
    """Return the cause and the next step, from what a failed probe printed and how it ended."""
    if match := re.search(r"could not connect to display.*|Failed to create wl_display.*", stderr):
        return match[0], "Check DISPLAY or WAYLAND_DISPLAY, or set QT_QPA_PLATFORM=offscreen."
    if match := re.search(r"([\w.+-]+): cannot open shared object file", stderr):
        return f"the library {match[1]} is missing", _LIBRARIES
    if "Traceback (most recent call last)" in stderr:
        return stderr.strip().splitlines()[-1], _REINSTALL
    if match := re.search(r'Could not (find|load) the Qt platform plugin "[^"]*"', stderr):
        variables = "QT_QPA_PLATFORM, QT_QPA_PLATFORM_PLUGIN_PATH and QT_PLUGIN_PATH"
        return match[0], f"Unset {variables}, if they are set. {_REINSTALL}"
    ending = signal.strsignal(-status) if status < 0 else f"status {status:#x}"
    return f"it crashed on making a window: {ending}", _REINSTALL
