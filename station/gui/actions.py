"""Every command of the window, once: its name, shortcut, tooltip and icon."""

from collections.abc import Callable

from pyqtgraph.Qt import QtGui, QtWidgets

from station.gui import theme
from station.gui.icons import icon
from station.gui.side_panel import PANELS

# Each command's text, shortcut and tooltip, by the name under which `Window` handles it.
ACTIONS = {
    "connect": ("Connect", "Ctrl+K", "Run the board whose address is in the field"),
    "scope": ("Connect an oscilloscope…", "Ctrl+Shift+C", "Use an oscilloscope as the board"),
    "disconnect": ("Disconnect", "Ctrl+Shift+K", "Close the board, and end its recording"),
    "open": ("Open…", "Ctrl+O", "Show a recording or a capture. You can also drop one here"),
    "options": ("Open with options…", "Ctrl+Shift+O", "Open a file, and say how to read it"),
    "input": ("Add input…", "Ctrl+I", "Take the input of the file's events from another file"),
    "close": ("Close file", "Ctrl+W", "Close the file, and go back to the board"),
    "profile": ("Load profile…", "Ctrl+L", "Reconstruct with another profile"),
    "save": ("Save profile…", "Ctrl+S", "Write the profile that is in use to a file"),
    "picture": ("Export picture…", "Ctrl+P", "Save the plots for print, as PNG, PDF or SVG"),
    "screenshot": ("Save screenshot…", "Ctrl+Shift+P", "Save the whole window as PNG"),
    "signals": ("Export signals…", "Ctrl+E", "Save the curves on the screen, as CSV, NPZ or MAT"),
    "events": ("Export events…", "Ctrl+Shift+E", "Save the events on the screen as CSV"),
    "pulses": ("Find pulses…", "Ctrl+F", "Save the screen's pulses of a known shape as CSV"),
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
    "zoom_in": ("Zoom in", "+", "Shorten the time base. The wheel does so too"),
    "zoom_out": ("Zoom out", "-", "Lengthen the time base. The wheel does so too"),
    "taller": ("Zoom in on volts", "Ctrl++", "Show fewer volts; or use Ctrl and the wheel"),
    "flatter": ("Zoom out of volts", "Ctrl+-", "Show more volts; or use Ctrl and the wheel"),
    "up": ("Move up", "Ctrl+Up", "Move the signals up; or drag them"),
    "down": ("Move down", "Ctrl+Down", "Move the signals down; or drag them"),
    "box": ("Box zoom", "Z", "Drag a box, to fill the plot with it; or drag with the right button"),
    "fit": ("Fit all", "F", "Fit the volts to the signals, and the time to the file"),
    "next": ("Next mark", "N", "Go to the next gap, glitch, overload or note"),
    "previous": ("Previous mark", "P", "Go to the previous gap, glitch, overload or note"),
    "store": ("Stored trace", "T", "Keep the signal on the screen to compare with, or drop it"),
    "earlier": ("Earlier", ",", "Hold the picture, and move it a division back; or drag it"),
    "later": ("Later", ".", "Hold the picture, and move it a division on; or drag it"),
    "fewer": ("Fewer iterations", "[", "Show the previous iterate"),
    "more": ("More iterations", "]", "Show the next iterate"),
    "play": ("Play the iterations", "I", "Step from iteration 0 towards the limit, or stop"),
    "layout": ("Reset layout", "Ctrl+0", "Open and close the panels as they were at first"),
    "manual": ("Manual", "F1", "Read how the window is used"),
    "keys": ("Keys", "Shift+F1", "List every key and what the mouse does"),
    "log": ("Log", "Ctrl+G", "Read every message so far"),
}
# The names of each menu's commands. "-" is a separator.
_MENUS = {
    "&File": "open options input close - profile save - picture screenshot - signals events error "
    "spectrum overview trends - pulses - quit",
    "&Board": "connect scope disconnect - run single - record calibrate plan",
    "&View": "zoom_in zoom_out earlier later - taller flatter up down - box fit - next previous "
    "- cursors store - fewer more play",
    "&Panels": "layout -",
    "&Help": "manual keys log",
}
_WITH_ICON = "connect open close single record calibrate cursors box fit next previous"
_CHECKABLE = ("record", "cursors", "box", "store")


def build_actions(
    window: QtWidgets.QMainWindow, handlers: dict[str, Callable[[], object]]
) -> dict[str, QtGui.QAction]:
    """Return a Qt action for each of `ACTIONS`, which calls the handler of the same name."""
    actions = {}
    for name, (text, keys, tip) in ACTIONS.items():
        actions[name] = action = QtGui.QAction(text, window)
        shortcuts = [keys]
        if keys.endswith("+"):  # "=" is the same key without Shift
            shortcuts.append(f"{keys[:-1]}=")
        action.setShortcuts([QtGui.QKeySequence(shortcut) for shortcut in shortcuts])
        action.setToolTip(f"{tip} ({action.shortcut().toString()})")
        action.setWhatsThis(f"{text.rstrip('…')}: {tip[0].lower()}{tip[1:]}")
        action.setIconVisibleInMenu(False)
        action.setCheckable(name in _CHECKABLE)
        if name in _WITH_ICON.split():
            action.setIcon(icon(name, theme.ALARM if name == "record" else theme.TEXT))
        action.triggered.connect(lambda _=False, handler=handlers[name]: handler())
    return actions


def build_panel_actions(
    window: QtWidgets.QMainWindow, enter: Callable[[str], object]
) -> dict[str, QtGui.QAction]:
    """Return an action for each panel, which calls ``enter`` with the panel's name."""
    actions = {}
    for number, name in enumerate(PANELS, start=1):
        actions[name] = action = QtGui.QAction(name, window)
        action.setShortcut(f"Ctrl+{number}" if number <= 9 else f"Alt+{number - 9}")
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
            if name == "-":
                menu.addSeparator()
            else:
                menu.addAction(actions[name])
        if title == "&Panels":
            menu.addActions(panels)
