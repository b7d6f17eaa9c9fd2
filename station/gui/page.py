"""The plots and the side panel of one desk.

Each board and file gets a page of its own, which ends with it. So what a widget holds, such as a
zoom or half a number, never reaches another board or file.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from firmware_interface.model.units import round_to_digits
from station.gui.bars import Footer
from station.gui.chart import Chart
from station.gui.dialogs import Dialogs
from station.gui.guide import Guide
from station.gui.legend import Legend
from station.gui.number_field import Number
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
from station.gui.side_panel import Arrangement, SidePanel
from station.live import export
from station.live.analysis import analyse
from station.live.desk import CHANNELS, CONVERGENCE, SPECTRUM, Desk
from station.live.drawings import Drawing, error_drawing, rate_drawing, spectrum_drawing
from station.live.frame import ScreenFrame

_BOARD_PANELS = ("Record", "Generator", "Sweep", "Datasheet", "Supply")  # of no use for a file


class Page(QtWidgets.QSplitter):
    """The widgets of one desk: the plots and their strips on the left, the panels on the right.

    Attributes:
        frame: The frame that is plotted.
        arrangement: Which panels are open. All pages share it.
    """

    def __init__(
        self,
        desk: Desk,
        arrangement: Arrangement,
        dialogs: Dialogs,
        commands: dict[str, QtGui.QAction],
    ) -> None:
        super().__init__(childrenCollapsible=False, handleWidth=2)
        self.desk = desk
        self.arrangement = arrangement
        self._dialogs = dialogs
        self.frame = ScreenFrame(0.0, desk.scope.duration)
        self._plotted: tuple[object, ...] = ()
        self.plots = Plots()
        self.footer = Footer(desk)
        self.legend = Legend(partial(self.reveal, "Calibrate"))
        load, add_input = commands["profile"].trigger, commands["input"].trigger
        self.guide = Guide(desk, self.calibrate, self._type_values, load, add_input)
        self.overview = OverviewBar(desk, commands)
        self.playback = PlaybackBar(desk, commands)

        self.channels = ChannelsPanel(desk, dialogs, self.calibrate)
        self.view = ViewPanel(desk)
        self.measure = MeasurePanel(desk, self.plots)
        self.recording = RecordingPanel(desk)
        self.generator = GeneratorPanel(desk)
        self.calibration = CalibrationPanel(desk, dialogs)
        self.values = ValuesPanel(desk)
        self.history = HistoryPanel(desk, dialogs)
        self.intervals = IntervalsPanel(desk)
        self.spectrum = SpectrumPanel(desk)
        self.trends = TrendsPanel(desk)
        self.plan = PlanPanel(desk, commands["plan"].trigger)
        self.datasheet = DatasheetPanel(desk)
        self.supply = SupplyPanel(desk)
        self.simulator = SimulatorPanel(desk)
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
        self._lay_out()
        self._connect_signals()

    @property
    def useful_panels(self) -> list[str]:
        """The names of the panels that are of use on this desk."""
        desk = self.desk
        if desk.source is None:
            return []
        useless: set[str] = set()
        if not desk.board:
            useless.update(_BOARD_PANELS)
        if not (desk.board and desk.board.bench):
            useless.add("Simulator")
        if desk.channels == 1:
            useless.add("Channels")
        return [name for name in self.side.panels if name not in useless]

    def draw(self) -> None:
        """Plot the newest frame, if there is one that has not been plotted."""
        desk = self.desk
        frame, analysis, stored = desk.scope.frame, desk.analysis, desk.bench.stored_trace
        # A moving picture takes up a new analysis with its next frame.
        inputs = frame, id(stored), analysis.frame is frame
        if inputs != self._plotted:
            self.frame = frame
            self._plotted = inputs
            self.plots.draw(frame, desk.scope.view.level, analysis, stored)

    def refresh(self) -> None:
        """Update all but the plots, and tell the desk which of its results are being looked at."""
        desk, side_width = self.desk, self.arrangement.width
        self.side.arrange(self.arrangement, self.useful_panels)
        if self.side.width() != side_width and self.isVisible():
            self.setSizes([self.width() - side_width - self.handleWidth(), side_width])
        open_panels = self.side.open_panels
        panels = {SPECTRUM: self.spectrum, CONVERGENCE: self.iterations, CHANNELS: self.channels}
        desk.visible_results = {result for result, panel in panels.items() if panel in open_panels}
        wants_raster = self.channels in open_panels
        if desk.scope.view.raster != wants_raster:
            desk.scope.adjust(raster=wants_raster)
        if self.measure not in open_panels:
            desk.measure_request = None
        self.legend.setVisible(desk.profile is not None)
        self.legend.refresh(self.frame, desk.analysis, desk.trust)
        self._refresh_footer()
        parts: list[Any] = [self.guide, self.overview, self.playback, *open_panels]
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
        if panel in self.side.open_panels and panel.isAncestorOf(self.window().focusWidget()):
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
        """Set whether the next drag on the plots draws a box."""
        self.plots.boxing = on
        shapes = QtCore.Qt.CursorShape
        self.plots.viewport().setCursor(shapes.CrossCursor if on else shapes.ArrowCursor)

    def fit(self) -> None:
        self.plots.fit_volts()
        self.desk.scope.fit()

    def export(self, kind: str) -> None:
        """Ask for a name, and save a plot as it was seen, however long the dialog stays open.

        ``kind`` is the name of an export command. The spectrum is measured afresh, unless its panel
        shows it.
        """
        frame, overview = self.frame, self.desk.overview
        cursors = self.plots.cursor_times or []
        cursors_in_board_time = [frame.centre + time for time in cursors]
        if kind == "picture":
            self._dialogs.save(
                kind, "screen.png", partial(export.write_picture, frame, cursors=cursors)
            )
        elif kind == "signals":
            self._dialogs.save(
                kind, "signals.csv", partial(export.write_signals, frame, cursors=cursors)
            )
        elif kind == "events":
            self._dialogs.save(kind, "events.csv", partial(export.write_events, frame))
        elif kind == "pulses":
            if shape := self._dialogs.ask("pulse's shape"):
                self._dialogs.save(kind, "pulses.csv", partial(export.write_pulses, frame, shape))
        elif kind == "error":
            self._export_drawing(kind, lambda: error_drawing(frame), cursors_in_board_time)
        elif kind == "overview" and overview:
            self._export_drawing(kind, partial(rate_drawing, overview.rate), cursors_in_board_time)
        elif self.spectrum in self.side.open_panels and len(self.desk.analysis.spectrum):
            self._export_chart(self.spectrum.chart)
        else:
            self._export_drawing(kind, lambda: spectrum_drawing(analyse(frame)), [])

    def _export_chart(self, chart: Chart) -> None:
        if drawing := chart.drawing:
            self._export_drawing(chart.name, lambda: drawing, chart.cursors)

    def _export_drawing(self, name: str, make: Callable[[], Drawing], cursors: list[float]) -> None:
        frame = self.frame

        def write(path: Path) -> None:
            export.write_drawing(make(), frame, path, cursors)

        self._dialogs.save("plot", f"{name}.csv", write)

    def _lay_out(self) -> None:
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
            column.addWidget(part, stretch=1 if part is self.plots else 0)
        self.addWidget(screen)
        self.addWidget(self.side)
        self.setStretchFactor(0, 1)

    def _connect_signals(self) -> None:
        scope = self.desk.scope
        self.plots.zoomed.connect(scope.zoom)
        self.plots.boxed.connect(self._zoom_to_box)
        self.plots.dragged.connect(scope.pan)
        self.plots.level_moved.connect(lambda level: scope.adjust(level=round_to_digits(level, 3)))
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
