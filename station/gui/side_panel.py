"""The side panel: a tab for each task, and under it that task's panels, which fold away."""

from dataclasses import dataclass, field
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from station.gui.icons import icon
from station.gui.widgets import button, set_tip

# Each task's panels, from the top down.
TASKS = {
    "Watch": ["Channels", "View", "Measure", "Record", "Generator", "Simulator"],
    "Calibrate": ["Calibrate", "Channels", "Values", "History", "Generator", "Intervals"],
    "Characterise": ["Spectrum", "Generator", "Channels", "Trends", "Sweep", "Datasheet", "Supply"],
    "Learn": ["Iterations"],
}
PANELS = list(dict.fromkeys(name for names in TASKS.values() for name in names))
WIDTH = 380  # pixels, at first and at least


def _open_at_first() -> dict[str, list[str]]:
    return {
        "Watch": ["Channels", "View"],
        "Calibrate": ["Calibrate"],
        "Characterise": ["Spectrum"],
        "Learn": ["Iterations"],
    }


@dataclass
class Arrangement:
    """How the user has arranged the side panel, which holds for every board and file.

    ``opened`` lists the open panels of each task. The fields' names are keys in the saved settings.
    """

    task: str = "Watch"
    opened: dict[str, list[str]] = field(default_factory=_open_at_first)
    width: int = WIDTH

    def reveal(self, panel: str) -> None:
        """Open a panel, in the current task if that has it, and otherwise in its first."""
        if panel not in TASKS[self.task]:
            self.task = next(task for task, names in TASKS.items() if panel in names)
        if panel not in self.opened[self.task]:
            self.opened[self.task].append(panel)

    def reset(self) -> None:
        default = Arrangement()
        self.task = default.task
        self.opened = default.opened
        self.width = default.width

    def fold(self, panel: str) -> None:
        self.opened[self.task] = [name for name in self.opened[self.task] if name != panel]


class SidePanel(QtWidgets.QWidget):
    """Shows the panels that an `Arrangement` asks for. It scrolls, so that none is crushed."""

    changed = QtCore.Signal()

    def __init__(self, panels: dict[str, QtWidgets.QWidget]) -> None:
        super().__init__(minimumWidth=WIDTH)
        self.panels = panels
        self._arrangement = Arrangement()
        self._arranged_for: object = None
        self._icons = {True: icon("down"), False: icon("next")}
        self.tabs = QtWidgets.QTabBar(expanding=True, usesScrollButtons=False)
        set_tip(self.tabs, "What you are doing. Each task brings its own panels")
        for task in TASKS:
            self.tabs.addTab(task)
        self.tabs.currentChanged.connect(self._choose_task)
        content = QtWidgets.QWidget()
        self._column = QtWidgets.QVBoxLayout(content, spacing=0)
        self._column.setContentsMargins(0, 0, 0, 0)
        self.headings = {name: self._heading(name) for name in panels}
        for widget in (*self.headings.values(), *panels.values()):
            self._column.addWidget(widget)
            widget.hide()
        self._column.addStretch(1)
        self._scroll = QtWidgets.QScrollArea(widgetResizable=True)
        self._scroll.setWidget(content)
        self._scroll.setFocusPolicy(QtCore.Qt.FocusPolicy.NoFocus)
        outer = QtWidgets.QVBoxLayout(self, spacing=0)
        outer.setContentsMargins(0, 0, 0, 0)
        outer.addWidget(self.tabs)
        outer.addWidget(self._scroll)

    @property
    def open_panels(self) -> list[Any]:
        return [panel for panel in self.panels.values() if not panel.isHidden()]

    def arrange(self, arrangement: Arrangement, useful: list[str]) -> None:
        """Follow the arrangement, but leave out the panels whose names are not ``useful``."""
        self._arrangement = arrangement
        names = [name for name in TASKS[arrangement.task] if name in useful]
        opened = [name for name in names if name in arrangement.opened[arrangement.task]]
        if (arrangement.task, names, opened) == self._arranged_for:
            return
        self._arranged_for = arrangement.task, names, opened
        with QtCore.QSignalBlocker(self.tabs):
            self.tabs.setCurrentIndex(list(TASKS).index(arrangement.task))
        ordered = [part for name in names for part in (self.headings[name], self.panels[name])]
        for index, widget in enumerate(ordered):
            self._column.removeWidget(widget)
            self._column.insertWidget(index, widget)
        for name, heading in self.headings.items():
            heading.setVisible(name in names)
            heading.setIcon(self._icons[name in opened])
            self.panels[name].setVisible(name in opened)

    def scroll_to(self, name: str) -> None:
        """Bring as much of a panel into view as fits, from its heading on."""

        def scroll() -> None:
            bottom = self.panels[name].geometry().bottom()
            for height in (bottom, self.headings[name].y()):
                self._scroll.ensureVisible(0, height, 0, 0)

        timer = QtCore.QTimer(self, singleShot=True)  # once the layout has made room
        timer.timeout.connect(scroll)
        timer.timeout.connect(timer.deleteLater)
        timer.start(30)

    def _heading(self, name: str) -> QtWidgets.QPushButton:
        heading = button(name, f"Open or fold the panel {name}", lambda: self._toggle(name))
        heading.setObjectName("section")
        heading.setIconSize(QtCore.QSize(11, 11))
        return heading

    def _toggle(self, name: str) -> None:
        if self.panels[name].isHidden():
            self._arrangement.reveal(name)
            self.scroll_to(name)
        else:
            self._arrangement.fold(name)
        self.changed.emit()

    def _choose_task(self, index: int) -> None:
        self._arrangement.task = list(TASKS)[index]
        self._scroll.verticalScrollBar().setValue(0)
        self.changed.emit()
