"""The window's colours and style.

A widget picks a rule of the style sheet by its object name, such as "muted" or "caution". Two hex
digits appended to a colour give its opacity.
"""

from pyqtgraph.Qt import QtGui, QtWidgets

SCREEN = "#0E1116"
PANEL = "#171B22"
FIELD = "#232933"
LINE = "#323A47"
TEXT = "#E3E7ED"
MUTED = "#98A2B1"
DISABLED = "#5B6472"
INPUT = "#414956"

# After Okabe and Ito's colours, which people with any common colour blindness can tell apart.
ITERATE = "#E69F00"
LIMIT = ACCENT = "#56B4E9"
EVENTS = "#1FBF92"
ALARM = "#F0712C"
CAUTION = "#F0E442"
CURSOR = "#CC79A7"
STORED = "#FFFFFF"
# For channels and for a plot's several curves. The iterate's orange is not among them.
SERIES = (LIMIT, EVENTS, CAUTION, CURSOR, "#A99BFF", "#FF8F8F", "#9BE564", "#D9C7A3")
MARKS = {"gap": ALARM, "glitch": CAUTION, "overload": ALARM, "note": TEXT}  # each has a shape too

_SHEET = f"""
QSplitter::handle {{ background: {LINE}; }}
QMenuBar {{ background: {PANEL}; }}
QMenuBar::item {{ padding: 3px 9px; }}
QMenuBar::item:selected, QMenu::item:selected {{ background: {ACCENT}; color: {SCREEN}; }}
QMenu {{ background: {FIELD}; border: 1px solid {LINE}; padding: 4px; }}
QMenu::item:disabled {{ background: {FIELD}; color: {DISABLED}; }}
QToolTip {{ background: {FIELD}; color: {TEXT}; border: 1px solid {LINE}; padding: 4px; }}
QToolBar {{ border: 0; border-bottom: 1px solid {LINE}; padding: 4px 6px; spacing: 4px; }}
QToolBar::separator {{ background: {LINE}; width: 1px; margin: 4px 5px; }}
QToolButton {{ border: 1px solid transparent; border-radius: 4px; padding: 3px 5px; }}
QToolButton:focus {{ border-color: {ACCENT}; }}
QToolButton:hover {{ background: {FIELD}; border-color: {LINE}; }}
QToolButton:checked, QToolButton:pressed {{ background: {LINE}; }}
QToolButton#record:checked {{ background: {ALARM}; color: {SCREEN}; }}
QPushButton {{
    background: {FIELD}; border: 1px solid {LINE}; border-radius: 4px; padding: 4px 10px;
}}
QPushButton:hover, QPushButton:focus {{ border-color: {ACCENT}; }}
QPushButton:pressed {{ background: {LINE}; }}
QPushButton:checked, QPushButton#main {{ background: {ACCENT}; color: {SCREEN}; }}
QPushButton:checked:focus, QPushButton#main:focus {{ border-color: {TEXT}; }}
QPushButton:disabled, QPushButton#main:disabled {{ background: {PANEL}; color: {DISABLED}; }}
QPushButton#small {{ padding: 1px 7px; font-size: 11px; }}
QPushButton#section, QPushButton#section:checked {{
    background: {FIELD}; color: {TEXT}; border: 0; border-top: 1px solid {LINE}; border-radius: 0;
    padding: 5px 8px; text-align: left; font-weight: bold;
}}
QPushButton#section:hover, QPushButton#section:focus {{ color: {ACCENT}; }}
QTabBar {{ qproperty-drawBase: 0; }}
QTabBar::tab {{ color: {MUTED}; padding: 7px 9px; border-bottom: 2px solid transparent; }}
QTabBar::tab:selected {{ color: {TEXT}; border-bottom-color: {ACCENT}; }}
QAbstractSpinBox#guess {{ color: {CAUTION}; font-style: italic; }}
QScrollArea, QGraphicsView {{ border: 0; }}
QScrollBar:vertical {{ background: transparent; width: 8px; }}
QScrollBar::handle:vertical {{ background: {LINE}; border-radius: 4px; min-height: 24px; }}
QScrollBar::add-line, QScrollBar::sub-line {{ height: 0; }}
QScrollBar::add-page, QScrollBar::sub-page {{ background: transparent; }}
QSlider::groove:horizontal {{ background: {LINE}; height: 4px; border-radius: 2px; }}
QSlider::handle:horizontal {{
    background: {ACCENT}; width: 14px; margin: -5px 0; border-radius: 7px;
}}
QSlider::handle:horizontal:disabled {{ background: {DISABLED}; }}
QSlider::handle:horizontal:focus {{ background: {TEXT}; }}
QProgressBar {{ background: {FIELD}; border: 0; border-radius: 3px; max-height: 6px; }}
QProgressBar::chunk {{ background: {ACCENT}; border-radius: 3px; }}
QPlainTextEdit {{ background: {SCREEN}; border: 0; }}
QStatusBar {{ border-top: 1px solid {LINE}; }}
QStatusBar::item {{ border: 0; }}
QStatusBar QLabel {{ padding: 0 7px; }}
QWidget#screen {{ background: {SCREEN}; }}
QLabel#muted {{ color: {MUTED}; }}
QLabel#heading {{ color: {MUTED}; font-weight: bold; padding-top: 6px; }}
QLabel#figure {{ font-size: 15px; font-weight: bold; }}
QLabel#value {{ font-size: 13px; font-weight: bold; }}
QLabel#reading {{ font-size: 15px; font-weight: bold; }}
QLabel#cell {{ font-size: 11px; }}
QLabel#quiet_cell {{ font-size: 11px; color: {MUTED}; }}
QLabel#caution {{ color: {CAUTION}; }}
QLabel#guess {{ color: {CAUTION}; font-style: italic; }}
QLabel#guess_cell {{ font-size: 11px; color: {CAUTION}; font-style: italic; }}
QLabel#good {{ color: {EVENTS}; font-weight: bold; }}
QLabel#cursors {{ color: {CURSOR}; }}
QLabel#alarm {{ color: {ALARM}; font-weight: bold; }}
QLabel#simulated {{
    background: {CAUTION}; color: {SCREEN}; font-weight: bold; border-radius: 3px;
    padding: 2px 10px;
}}
QLabel#lamp {{
    background: {ALARM}; color: {SCREEN}; font-weight: bold; border-radius: 3px; padding: 0 6px;
}}
QFrame#guide {{ background: {PANEL}; border-left: 4px solid {ACCENT}; }}
QFrame#banner {{ background: #47240F; border-left: 4px solid {ALARM}; }}
"""


def colour_of(number: int) -> str:
    """Return the colour of a channel, a source or a curve."""
    return SERIES[number % len(SERIES)]


def apply_theme(application: QtWidgets.QApplication) -> None:
    """Give every window the same dark look on every system."""
    role, palette = QtGui.QPalette.ColorRole, QtGui.QPalette(QtGui.QColor(PANEL))
    for colour, roles in {
        PANEL: (role.Window, role.AlternateBase),
        FIELD: (role.Base, role.Button),
        TEXT: (role.WindowText, role.Text, role.ButtonText),
        MUTED: (role.PlaceholderText,),
        ACCENT: (role.Highlight, role.Link),
        SCREEN: (role.HighlightedText,),
    }.items():
        for colour_role in roles:
            palette.setColor(colour_role, QtGui.QColor(colour))
    for colour_role in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(QtGui.QPalette.ColorGroup.Disabled, colour_role, QtGui.QColor(DISABLED))
    font = application.font()
    font.setPixelSize(12)
    application.setStyle("Fusion")
    application.setFont(font)
    application.setPalette(palette)
    application.setStyleSheet(_SHEET)
