"""The plots and the side panel of one desk.

Each board and file gets a page of its own, which ends with it. So what a widget holds, such as a
zoom or half a number, never reaches another board or file.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from station.gui.bars import Footer
from station.gui.chart import Chart
from station.gui.dialogs import Dialogs
from station.gui.guide import Guide
from station.gui.legend import Legend
from station.gui.overview import OverviewBar
from station.gui.panels.calibration import CalibrationPanel, IntervalsPanel
from station.gui.panels.channels import ChannelsPanel
from station.gui.panels.datasheet import DatasheetPanel, SupplyPanel
from station.gui.panels.generator import GeneratorPanel
from station.gui.panels.history import HistoryPanel
from station.gui.panels.iterations import IterationsPanel
from station.gui.panels.measure import MeasurePanel
from station.gui.panels.plan import PlanPanel
from station.gui.panels.recording import RecordingPanel
from station.gui.panels.simulator import SimulatorPanel
from station.gui.panels.spectrum import SpectrumPanel
from station.gui.panels.trends import TrendsPanel
from station.gui.panels.values import ValuesPanel
from station.gui.panels.view import ViewPanel
from station.gui.playback import PlaybackBar
from station.gui.plots import Plots
from station.gui.sections import Arrangement, SidePanel
from station.gui.widgets import Number
from station.live import export
from station.live.analysis import analyse
from station.live.desk import CHANNELS, CONVERGENCE, SPECTRUM, Desk
from station.live.drawings import Drawing, error_drawing, rate_drawing, spectrum_drawing
from station.live.frame import ScreenFrame

_OF_A_BOARD = ("Record", "Generator", "Sweep", "Datasheet", "Supply")  # panels


class Page(QtWidgets.QSplitter):
    """Shows a desk.

    Attributes:
        frame: What is plotted.
    """

    def __init__(
        self,
        desk: Desk,
        layout: Arrangement,
        dialogs: Dialogs,
        commands: dict[str, QtGui.QAction],
    ) -> None:
        super().__init__(childrenCollapsible=False, handleWidth=2)
        self.desk, self.arrangement, self._dialogs = desk, layout, dialogs
        self.frame = ScreenFrame(0.0, desk.scope.duration)
        self._plotted: tuple[object, ...] = ()
        self.plots, self.footer = Plots(), Footer(desk)
        self.legend = Legend(partial(self.reveal, "Calibrate"))
        load, add_input = commands["profile"].trigger, commands["input"].trigger
        self.guide = Guide(desk, self.calibrate, self._type_values, load, add_input)
        self.overview, self.playback = OverviewBar(desk, commands), PlaybackBar(desk, commands)
        self.channels = ChannelsPanel(desk, dialogs, self.calibrate)
        self.view, self.measure = ViewPanel(desk), MeasurePanel(desk, self.plots)
        self.recording, self.generator = RecordingPanel(desk), GeneratorPanel(desk)
        self.calibration, self.values = CalibrationPanel(desk, dialogs), ValuesPanel(desk)
        self.history, self.intervals = HistoryPanel(desk, dialogs), IntervalsPanel(desk)
        self.spectrum, self.trends = SpectrumPanel(desk), TrendsPanel(desk)
        self.plan, self.datasheet = PlanPanel(desk, commands["plan"].trigger), DatasheetPanel(desk)
        self.supply, self.simulator = SupplyPanel(desk), SimulatorPanel(desk)
        self.iterations = IterationsPanel(desk)
        self.side = SidePanel(
            {
                "Channels": self.channels,
                "View": self.view,
                "Measure": self.measure,
                "Record": self.recording,
                "Generator": self.generator,
                "Simulator": self.simulator,
                "Calibrate": self.calibration,
                "Values": self.values,
                "History": self.history,
                "Intervals": self.intervals,
                "Spectrum": self.spectrum,
                "Trends": self.trends,
                "Sweep": self.plan,
                "Datasheet": self.datasheet,
                "Supply": self.supply,
                "Iterations": self.iterations,
            }
        )
        self._build()
        self._connect()

    @property
    def offered(self) -> list[str]:
        """The names of the panels that are of use on this desk."""
        desk = self.desk
        useless = [] if desk.board else list(_OF_A_BOARD)
        useless += [] if desk.board and desk.board.bench else ["Simulator"]
        useless += [] if desk.channels > 1 else ["Channels"]
        return [name for name in self.side.panels if desk.source and name not in useless]

    def draw(self) -> None:
        """Plot the newest frame, if there is one that has not been plotted."""
        desk = self.desk
        frame, analysis, stored = desk.scope.frame, desk.analysis, desk.bench.stored_trace
        # A moving picture takes up a new analysis with its next frame.
        wanted = frame, id(stored), analysis.frame is frame
        if wanted != self._plotted:
            self.frame, self._plotted = frame, wanted
            self.plots.draw(frame, desk.scope.view.level, analysis, stored)

    def refresh(self) -> None:
        """Bring all up to date that is read rather than watched."""
        desk = self.desk
        self.side.arrange(self.arrangement, self.offered)
        if self.side.width() != self.arrangement.width and self.isVisible():
            self.setSizes(
                [self.width() - self.arrangement.width - self.handleWidth(), self.arrangement.width]
            )
        in_sight = self.side.in_sight
        figures = {SPECTRUM: self.spectrum, CONVERGENCE: self.iterations, CHANNELS: self.channels}
        desk.visible_results = {name for name, panel in figures.items() if panel in in_sight}
        if desk.scope.view.raster != (self.channels in in_sight):
            desk.scope.adjust(raster=self.channels in in_sight)
        if self.measure not in in_sight:
            desk.measure_request = None
        self.legend.setVisible(desk.profile is not None)
        self.legend.refresh(self.frame, desk.analysis, desk.trust)
        self._refresh_footer()
        parts: list[Any] = [self.guide, self.overview, self.playback, *in_sight]
        for part in parts:
            part.refresh()

    def reveal(self, name: str) -> None:
        """Open a panel, and scroll to it."""
        self.arrangement.reveal(name)
        self.refresh()
        self.side.scroll_to(name)

    def enter(self, name: str) -> None:
        """Put the keyboard into a panel, or fold the panel if the keyboard is there already."""
        panel = self.side.panels[name]
        if panel in self.side.in_sight and panel.isAncestorOf(self.window().focusWidget()):
            self.arrangement.fold(name)
            self.plots.setFocus()
            self.refresh()
            return
        self.reveal(name)
        controls = (
            widget
            for widget in panel.findChildren(QtWidgets.QWidget)
            if widget.focusPolicy() != QtCore.Qt.FocusPolicy.NoFocus
            and widget.isVisibleTo(panel)
            and widget.isEnabled()
        )
        next(controls, panel).setFocus(QtCore.Qt.FocusReason.TabFocusReason)

    def calibrate(self, routine: str | None = None) -> None:
        """Calibrate every channel. A routine that puts out a voltage waits for Start."""
        self.reveal("Calibrate")
        self.calibration.start_if_harmless(routine)

    def show_cursors(self, on: bool) -> None:
        for plot in (self.plots, *self.findChildren(Chart)):
            plot.show_cursors(on)

    def set_boxing(self, on: bool) -> None:
        """Say whether the next drag on the plots draws a box."""
        self.plots.boxing, shapes = on, QtCore.Qt.CursorShape
        self.plots.viewport().setCursor(shapes.CrossCursor if on else shapes.ArrowCursor)

    def fit(self) -> None:
        self.plots.fit_volts()
        self.desk.scope.fit()

    def export(self, what: str) -> None:
        """Ask for a name, and save a plot as it was seen, however long the dialog stays open."""
        frame, overview = self.frame, self.desk.overview
        cursors = self.plots.cursor_times or []
        times = [frame.centre + time for time in cursors]
        if what == "picture":
            self._dialogs.save(
                what, "screen.png", partial(export.write_picture, frame, cursors=cursors)
            )
        elif what == "signals":
            self._dialogs.save(
                what, "signals.csv", partial(export.write_signals, frame, cursors=cursors)
            )
        elif what == "events":
            self._dialogs.save(what, "events.csv", partial(export.write_events, frame))
        elif what == "pulses":
            if shape := self._dialogs.ask("pulse's shape"):
                self._dialogs.save(what, "pulses.csv", partial(export.write_pulses, frame, shape))
        elif what == "error":
            self._export_drawing(what, lambda: error_drawing(frame), times)
        elif what == "overview" and overview:
            self._export_drawing(what, partial(rate_drawing, overview.rate), times)
        elif self.spectrum in self.side.in_sight and len(self.desk.analysis.spectrum):
            self._export_chart(self.spectrum.chart)
        else:
            self._export_drawing(what, lambda: spectrum_drawing(analyse(frame)), [])

    def _export_chart(self, chart: Chart) -> None:
        if drawing := chart.drawing:
            self._export_drawing(chart.name, lambda: drawing, chart.cursors)

    def _export_drawing(self, name: str, make: Callable[[], Drawing], cursors: list[float]) -> None:
        frame = self.frame

        def write(path: Path) -> None:
            export.write_drawing(make(), frame, path, cursors)

        self._dialogs.save("plot", f"{name}.csv", write)

    def _build(self) -> None:
        screen = QtWidgets.QWidget(objectName="screen")
        column = QtWidgets.QVBoxLayout(screen, spacing=0)
        column.setContentsMargins(0, 0, 0, 0)
        for part in (
            self.guide,
            self.legend,
            self.plots,
            self.footer,
            self.overview,
            self.playback,
        ):
            column.addWidget(part, int(part is self.plots))
        self.addWidget(screen)
        self.addWidget(self.side)
        self.setStretchFactor(0, 1)

    def _connect(self) -> None:
        scope = self.desk.scope
        self.plots.zoomed.connect(scope.zoom)
        self.plots.boxed.connect(self._zoom_to_box)
        self.plots.dragged.connect(scope.pan)
        self.plots.level_moved.connect(lambda level: scope.adjust(level=float(f"{level:.3g}")))
        self.plots.cursors_moved.connect(self._refresh_footer)
        self.plots.picked.connect(self.channels.pick)
        self.side.changed.connect(self.refresh)
        self.splitterMoved.connect(self._keep_width)
        for chart in self.findChildren(Chart):
            chart.exported.connect(self._export_chart)
        for number in self.findChildren(Number):
            number.refused.connect(partial(self.desk.log.add, "warning"))

    def _keep_width(self) -> None:
        self.arrangement.width = self.side.width()

    def _refresh_footer(self) -> None:
        self.footer.refresh(self.frame, self.plots.cursor_times)

    def _zoom_to_box(self, times: list[float] | None) -> None:
        self.set_boxing(False)
        if times:
            self.desk.scope.show_span(*(self.frame.centre + time for time in times))

    def _type_values(self) -> None:
        self.reveal("Values")
        self.values.begin()
