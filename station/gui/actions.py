"""Every command of the window, once: its name, shortcut, tooltip and icon."""

from collections.abc import Callable

from pyqtgraph.Qt import QtGui, QtWidgets

from station.gui import theme
from station.gui.icons import icon
from station.gui.sections import PANELS

# The text, the shortcut and the tooltip. "-" in a menu is a separator.
ACTIONS = {
    "connect": ("Connect", "Ctrl+K", "Run the board whose address is in the field"),
    "scope": ("Connect an oscilloscope…", "Ctrl+Shift+C", "Take the events from its records"),
    "disconnect": ("Disconnect", "Ctrl+Shift+K", "Let go of the board, and end its recording"),
    "open": ("Open…", "Ctrl+O", "Show a recording or a capture. You can also drop one here"),
    "options": ("Open with options…", "Ctrl+Shift+O", "For a file that leaves something unsaid"),
    "input": ("Add input…", "Ctrl+I", "Take the input of the file's events from another file"),
    "close": ("Close file", "Ctrl+W", "Close the file, and go back to the board"),
    "profile": ("Load profile…", "Ctrl+L", "Reconstruct with another profile"),
    "save": ("Save profile…", "Ctrl+S", "Write the profile that is in use to a file"),
    "picture": ("Export picture…", "Ctrl+P", "Save the plots for print, as PNG, PDF or SVG"),
    "screenshot": ("Save screenshot…", "Ctrl+Shift+P", "Save the whole window as PNG"),
    "signals": ("Export signals…", "Ctrl+E", "Save the curves on the screen, as CSV, NPZ or MAT"),
    "events": ("Export events…", "Ctrl+Shift+E", "Save the events on the screen as CSV"),
    "pulses": ("Find pulses…", "Ctrl+F", "List those of a known shape on the screen, as CSV"),
    "error": ("Export error…", "Ctrl+Shift+R", "Save the error plot, as data or as a picture"),
    "spectrum": ("Export spectrum…", "Ctrl+Shift+S", "Save the spectrum, as data or as a picture"),
    "overview": ("Export overview…", "Ctrl+Shift+V", "Save the whole record's event rate"),
    "trends": ("Export trends…", "Ctrl+T", "Save the trends as CSV"),
    "quit": ("Quit", "Ctrl+Q", "End the recording, switch the generator off, and close"),
    "run": ("Pause", "Space", "Hold the picture or let it run. A recording goes on"),
    "single": ("Single", "S", "Wait for one trigger, and hold that picture"),
    "record": ("Record", "Ctrl+R", "Start or end a recording of the board"),
    "calibrate": ("Calibrate", "Ctrl+B", "Fit the profile to every channel of the board"),
    "plan": ("Run a plan…", "Ctrl+U", "Run a plan's file, on the board that it names"),
    "cursors": ("Cursors", "C", "Show two cursors on each plot. Drag them, or use the arrows"),
    "zoom_in": ("Zoom in", "+", "A shorter time base; or turn the wheel"),
    "zoom_out": ("Zoom out", "-", "A longer time base; or turn the wheel"),
    "taller": ("Zoom in on volts", "Ctrl++", "Fewer volts a division; or Ctrl and the wheel"),
    "flatter": ("Zoom out of volts", "Ctrl+-", "More volts a division; or Ctrl and the wheel"),
    "up": ("Move up", "Ctrl+Up", "Move the signals up; or drag them"),
    "down": ("Move down", "Ctrl+Down", "Move the signals down; or drag them"),
    "box": ("Box zoom", "Z", "Drag a box, to fill the plot with it; or drag with the right button"),
    "fit": ("Fit all", "F", "Fit the volts to the signals, and the time to the file"),
    "next": ("Next mark", "N", "Go to the next gap, glitch, overload or note"),
    "previous": ("Previous mark", "P", "Go to the gap, glitch, overload or note before"),
    "store": ("Stored trace", "T", "Keep the signal on the screen to compare with, or drop it"),
    "earlier": ("Earlier", ",", "Hold the picture, and move it a division back; or drag it"),
    "later": ("Later", ".", "Hold the picture, and move it a division on; or drag it"),
    "fewer": ("Fewer iterations", "[", "Show the iterate before"),
    "more": ("More iterations", "]", "Show the next iterate"),
    "play": ("Play the iterations", "I", "Step from iteration 0 towards the limit, or stop"),
    "layout": ("Reset layout", "Ctrl+0", "Open and close the panels as they were at first"),
    "manual": ("Manual", "F1", "Read how the window is used"),
    "keys": ("Keys", "Shift+F1", "List every key and what the mouse does"),
    "log": ("Log", "Ctrl+G", "Read every message so far"),
}
_MENUS = {
    "&File": "open options input close - profile save - picture screenshot - signals events error "
    "spectrum overview trends - pulses - quit",
    "&Board": "connect scope disconnect - run single - record calibrate plan",
    "&View": "zoom_in zoom_out earlier later - taller flatter up down - box fit - next previous "
    "- cursors store - fewer more play",
    "&Panels": "layout -",
    "&Help": "manual keys log",
}
_ICONS = "connect open close single record calibrate cursors box fit next previous"


def build_actions(
    window: QtWidgets.QMainWindow, handlers: dict[str, Callable[[], object]]
) -> dict[str, QtGui.QAction]:
    actions = {}
    for name, (text, keys, tip) in ACTIONS.items():
        actions[name] = action = QtGui.QAction(text, window)
        unshifted = [f"{keys[:-1]}="] if keys.endswith("+") else []
        action.setShortcuts([QtGui.QKeySequence(key) for key in [keys, *unshifted]])
        action.setToolTip(f"{tip} ({action.shortcut().toString()})")
        action.setWhatsThis(f"{text.rstrip('…')}: {tip[0].lower()}{tip[1:]}")
        action.setIconVisibleInMenu(False)
        action.setCheckable(name in ("record", "cursors", "box", "store"))
        if name in _ICONS.split():
            action.setIcon(icon(name, theme.ALARM if name == "record" else theme.TEXT))
        action.triggered.connect(lambda _=False, handler=handlers[name]: handler())
    return actions


def build_panel_actions(
    window: QtWidgets.QMainWindow, enter: Callable[[str], object]
) -> dict[str, QtGui.QAction]:
    """Return an action for each panel, which has ``enter`` go to it."""
    actions = {}
    for place, name in enumerate(PANELS):
        actions[name] = action = QtGui.QAction(name, window)
        action.setShortcut(f"Ctrl+{place + 1}" if place < 9 else f"Alt+{place - 8}")
        action.setToolTip(f"Go to the panel {name}, or fold it if you are in it")
        action.setWhatsThis(action.toolTip())
        action.triggered.connect(lambda _=False, name=name: enter(name))
    return actions


def build_menus(
    window: QtWidgets.QMainWindow,
    actions: dict[str, QtGui.QAction],
    panels: list[QtGui.QAction],
) -> None:
    for title, names in _MENUS.items():
        menu = window.menuBar().addMenu(title)
        menu.setToolTipsVisible(True)
        for name in names.split():
            menu.addSeparator() if name == "-" else menu.addAction(actions[name])
        if title == "&Panels":
            menu.addActions(panels)
