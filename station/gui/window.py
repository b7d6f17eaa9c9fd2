"""The main window. It polls the session, so no other thread ever touches a widget."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import whole_file
from station.gui import theme
from station.gui.actions import build_actions, build_menus
from station.gui.bars import Banner, Footer, Legend, Status
from station.gui.chooser import BoardChooser
from station.gui.dialogs import Dialogs, ask_reading_options, may_lose
from station.gui.docks import Docks
from station.gui.guide import Guide
from station.gui.icons import icon
from station.gui.overview import OverviewBar
from station.gui.panels.calibration import CalibrationPanel
from station.gui.panels.charts import ConvergencePanel, IntervalsPanel, SpectrumPanel
from station.gui.panels.generator import GeneratorPanel
from station.gui.panels.history import HistoryPanel
from station.gui.panels.log import LogPanel
from station.gui.panels.measure import MeasurePanel
from station.gui.panels.plan import PlanPanel
from station.gui.panels.recording import RecordingPanel
from station.gui.panels.simulator import SimulatorPanel
from station.gui.panels.trends import TrendsPanel
from station.gui.panels.values import ValuesPanel
from station.gui.panels.view import ViewPanel
from station.gui.playback import PlaybackBar
from station.gui.plots import Plots
from station.gui.widgets import label, row
from station.live import export
from station.live.frame import ScreenFrame
from station.live.measurements import trace_to_store
from station.live.session import Session
from station.live.view import DIVISIONS

SIZE = (1360, 700)  # leaves a title bar and a task bar their room on 1366×768
_DRAW_MS, _READ_MS = 8, 200


class Window(QtWidgets.QMainWindow):
    """Shows a session, which the caller closes after the window.

    Attributes:
        frame: What is plotted.
    """

    closing = QtCore.Signal()

    def __init__(self, session: Session) -> None:
        super().__init__(acceptDrops=True, windowIcon=icon("station", theme.ACCENT))
        self.session, self.dialogs = session, Dialogs(self, session)
        self.frame = session.scope.frame
        self.chooser = BoardChooser(session, self._may_leave)
        self.view = ViewPanel(session, self._load_profile)
        self.generator, self.simulator = GeneratorPanel(session), SimulatorPanel(session)
        self.recording = RecordingPanel(session)
        self.calibration = CalibrationPanel(session, self.dialogs, lambda: self.generator.chosen)
        self.spectrum, self.convergence = SpectrumPanel(session), ConvergencePanel(session)
        self.intervals, self.log = IntervalsPanel(session), LogPanel()
        self.plots, self.status = Plots(), Status(session)
        self.values, self.history = ValuesPanel(session), HistoryPanel(session, self.dialogs)
        self.measure, self.trends = (
            MeasurePanel(session, self.plots),
            TrendsPanel(session, self.dialogs),
        )
        self.plan = PlanPanel(session, self.dialogs, lambda: self.generator.chosen)
        self.guide = Guide(session, self._calibrate, self._type_values, self._load_profile)
        self.commands = build_actions(self, self._handlers())
        self.banner, self.legend, self.footer = Banner(), Legend(), Footer()
        self.playback = PlaybackBar(session, self.commands)
        self.overview = OverviewBar(session, self.commands)
        self._plotted: tuple[object, ...] = ()
        self._icons = {True: icon("pause"), False: icon("run")}
        self._record_icons = {
            True: icon("record", theme.SCREEN),
            False: icon("record", theme.ALARM),
        }

        self._build_toolbar()
        self._build_screen()
        self.setStatusBar(self.status)
        self.resize(*SIZE)
        if QtWidgets.QApplication.platformName() != "offscreen":
            self.resize(self.size().boundedTo(self.screen().availableSize()))
        self.docks = Docks(
            self,
            top={
                "View": self.view,
                "Values": self.values,
                "History": self.history,
                "Simulator": self.simulator,
            },
            side={
                "Generator": self.generator,
                "Record": self.recording,
                "Calibrate": self.calibration,
                "Plan": self.plan,
            },
            bottom=[
                {"Spectrum": self.spectrum, "Trends": self.trends},
                {"Measure": self.measure, "Convergence": self.convergence},
                {"Intervals": self.intervals, "Log": self.log},
            ],
        )
        build_menus(self, self.commands, self.docks.actions)
        self._timers = [self._every(_DRAW_MS, self._draw), self._every(_READ_MS, self.refresh)]
        self.plots.setFocus()
        self.refresh()

    def refresh(self) -> None:
        """Bring all up to date that is read rather than watched."""
        session, scope = self.session, self.session.scope
        for message in session.log.take():
            self.banner.tell(message)
            self.log.tell(message)
        source = session.source
        title = f"{'SIMULATED: ' * source.simulated}{source.name} – " if source else ""
        self.setWindowTitle(f"{title}tem-station".replace("[*]", "[*][*]"))
        self.legend.refresh(self.frame, session.analysis, session.overloaded)
        self.legend.setVisible(not source or source.profile is not None)
        self._refresh_footer()
        self._simulated.setVisible(bool(source and source.simulated))
        parts: list[Any] = [self.chooser, self.status, self.playback, self.guide, self.overview]
        parts += self.docks.in_sight()
        session.follows_convergence = self.convergence in parts
        if self.measure not in parts:
            session.measuring = None
        for part in parts:
            if part is not self.log:
                part.refresh()
        self._refresh_commands(scope.running)

    def refresh_soon(self) -> None:
        QtCore.QTimer.singleShot(0, self.refresh)

    def picture(self) -> QtGui.QImage:
        """The window as it is now."""
        self._draw()
        self.refresh()
        QtWidgets.QApplication.sendPostedEvents(None, QtCore.QEvent.Type.LayoutRequest)
        return self.grab().toImage()

    def dragEnterEvent(self, event: QtGui.QDragEnterEvent) -> None:
        if any(url.isLocalFile() for url in event.mimeData().urls()):
            event.acceptProposedAction()

    def dropEvent(self, event: QtGui.QDropEvent) -> None:
        paths = [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]
        profiles = [path for path in paths if path.suffix.lower() == ".toml"]
        profile = next(iter(profiles), None)
        if others := [path for path in paths if path not in profiles]:
            self.dialogs.read(others[0], lambda path: self.session.open(path, profile))
        elif profile:
            self.dialogs.read(profile, self.session.use_profile)

    def event(self, event: QtCore.QEvent) -> bool:
        """Space presses a button that has the focus, and only otherwise pauses."""
        override = event.type() == QtCore.QEvent.Type.ShortcutOverride
        if override and event.key() == QtCore.Qt.Key.Key_Space:
            event.setAccepted(isinstance(self.focusWidget(), QtWidgets.QAbstractButton))
            return True
        return bool(super().event(event))

    def closeEvent(self, event: QtGui.QCloseEvent) -> None:
        # Only the user's own click waits for an answer: a signal or a timer must end the program.
        if event.spontaneous() and not self._may_quit():
            event.ignore()
            return
        for timer in self._timers:
            timer.stop()
        self.closing.emit()
        event.accept()

    def _handlers(self) -> dict[str, Callable[[], object]]:
        session, scope, dialogs = self.session, self.session.scope, self.dialogs
        return {
            "connect": self.chooser.connect_board,
            "disconnect": self._disconnect,
            "open": lambda: dialogs.open("capture", session.open),
            "options": self._open_with_options,
            "close": session.close_file,
            "profile": self._load_profile,
            "save": lambda: dialogs.save("profile", "board.toml", session.save_profile),
            "trends": self.trends.save,
            "picture": lambda: self._export("picture", "screen.png", export.write_picture),
            "screenshot": self._save_screenshot,
            "signals": lambda: self._export("signals", "signals.csv", export.write_signals),
            "events": lambda: self._export("events", "events.csv", export.write_events),
            "quit": lambda: self._may_quit() and self.close(),
            "run": self._run_or_pause,
            "single": self._single,
            "record": self.recording.toggle,
            "calibrate": self._calibrate,
            "cursors": lambda: self.plots.show_cursors(self.commands["cursors"].isChecked()),
            "zoom_in": lambda: scope.zoom(-1),
            "zoom_out": lambda: scope.zoom(1),
            "taller": lambda: self.plots.zoom_volts(-1),
            "flatter": lambda: self.plots.zoom_volts(1),
            "up": lambda: self.plots.move_volts(1),
            "down": lambda: self.plots.move_volts(-1),
            "box": lambda: self._set_boxing(self.commands["box"].isChecked()),
            "fit": self._fit,
            "next": lambda: self.overview.jump(forward=True),
            "previous": lambda: self.overview.jump(forward=False),
            "store": self._store_trace,
            "earlier": lambda: scope.pan(-scope.span / DIVISIONS),
            "later": lambda: scope.pan(scope.span / DIVISIONS),
            "fewer": lambda: self.view.step_iterations(-1),
            "more": lambda: self.view.step_iterations(1),
            "layout": lambda: self.docks.reset(),
        }

    def _build_toolbar(self) -> None:
        self.toolbar = bar = self.addToolBar("Toolbar")
        bar.setObjectName("toolbar")
        bar.setMovable(False)
        bar.toggleViewAction().setVisible(False)
        bar.setIconSize(QtCore.QSize(16, 16))
        bar.setToolButtonStyle(QtCore.Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        bar.addWidget(self.chooser)
        for group in ("connect open", "run single", "cursors box fit", "record calibrate"):
            bar.addSeparator().setVisible("connect" not in group)
            bar.addActions([self.commands[name] for name in group.split()])
        self._simulated = label("SIMULATED: not a measurement", "simulated")
        corner = row(None, self._simulated)
        corner.setSizePolicy(
            QtWidgets.QSizePolicy.Policy.Expanding, corner.sizePolicy().verticalPolicy()
        )
        bar.addWidget(corner)
        bar.widgetForAction(self.commands["record"]).setObjectName("record")
        bar.widgetForAction(self.commands["run"]).setMinimumWidth(74)

    def _build_screen(self) -> None:
        screen = QtWidgets.QWidget(objectName="screen")
        layout = QtWidgets.QVBoxLayout(screen, spacing=0)
        layout.setContentsMargins(0, 0, 0, 0)
        for part in (
            self.banner,
            self.guide,
            self.legend,
            self.plots,
            self.footer,
            self.overview,
            self.playback,
        ):
            layout.addWidget(part, int(part is self.plots))
        self.setCentralWidget(screen)
        scope = self.session.scope
        self.plots.zoomed.connect(scope.zoom)
        self.plots.boxed.connect(self._zoom_to_box)
        self.plots.dragged.connect(scope.pan)
        self.plots.level_moved.connect(lambda level: scope.adjust(level=float(f"{level:.3g}")))
        self.plots.cursors_moved.connect(self._refresh_footer)

    def _every(self, milliseconds: int, step: Callable[[], None]) -> QtCore.QTimer:
        timer = QtCore.QTimer(self, timerType=QtCore.Qt.TimerType.PreciseTimer)
        timer.timeout.connect(step)
        timer.start(milliseconds)
        return timer

    def _draw(self) -> None:
        session, scope = self.session, self.session.scope
        frame, analysis = scope.frame, session.analysis
        # A moving picture takes up a new analysis with its next frame.
        wanted = frame, session.stored, analysis.frame is frame
        if wanted != self._plotted:
            if frame.scene is None:
                self.plots.fit_volts()
            self.frame, self._plotted = frame, wanted
            self.plots.draw(frame, scope.view.level, analysis, session.stored)

    def _refresh_footer(self) -> None:
        stored, activity = self.session.stored, self.session.scope.activity
        origin = "".join(stored.names) if stored else ""
        self.footer.refresh(self.frame, activity, self.plots.cursor_times, origin)

    def _refresh_commands(self, running: bool) -> None:
        session, commands = self.session, self.commands
        text = "Pause" if running else "Play" if session.playback else "Run"
        if commands["run"].text() != text or commands["run"].icon().isNull():
            commands["run"].setText(text)
            commands["run"].setIcon(self._icons[running])
        recording = bool(session.board and session.board.recording)
        if not session.controls.activity:
            commands["record"].setChecked(recording)
        if commands["record"].data() != commands["record"].isChecked():
            commands["record"].setData(commands["record"].isChecked())
            commands["record"].setIcon(self._record_icons[commands["record"].isChecked()])
        commands["store"].setChecked(session.stored is not None)
        for names, possible in (
            ("record disconnect", session.board and not session.lent),
            ("connect", not session.lent),
            ("close", session.playback),
            ("run single profile calibrate earlier later fit trends", session.source),
            ("save", session.source and session.source.profile),
            ("next previous", session.overview and session.overview.marks),
            ("picture signals events", self.frame.scene),
        ):
            for name in names.split():
                commands[name].setEnabled(bool(possible))

    def _run_or_pause(self) -> None:
        scope = self.session.scope
        if scope.running:
            scope.pause()
        else:
            if scope.view.mode == "single":
                scope.adjust(mode="auto")
            scope.run()
        self.refresh()

    def _single(self) -> None:
        self.session.scope.adjust(mode="single")
        self.session.scope.run()

    def _set_boxing(self, on: bool) -> None:
        self.commands["box"].setChecked(on)
        self.plots.boxing, shapes = on, QtCore.Qt.CursorShape
        self.plots.viewport().setCursor(shapes.CrossCursor if on else shapes.ArrowCursor)

    def _zoom_to_box(self, times: list[float] | None) -> None:
        self._set_boxing(False)
        if times:
            self.session.scope.frame_times(*(self.frame.centre + time for time in times))

    def _fit(self) -> None:
        self.plots.fit_volts()
        self.session.scope.fit()

    def _store_trace(self) -> None:
        with self.session.log.catching():
            self.session.stored = None if self.session.stored else trace_to_store(self.frame)

    def _calibrate(self, routine: str | None = None) -> None:
        self.docks.reveal("Calibrate")
        self.calibration.start_if_harmless(routine)

    def _type_values(self) -> None:
        self.docks.reveal("Values")
        self.values.begin()

    def _may_leave(self) -> bool:
        return may_lose(self, self.session.at_stake())

    def _may_quit(self) -> bool:
        return may_lose(self, self.session.at_stake(quitting=True) + self.recording.at_stake)

    def _disconnect(self) -> None:
        if self._may_leave():
            self.session.controls.do("Disconnecting", self.session.disconnect)

    def _open_with_options(self) -> None:
        if (options := ask_reading_options(self)) is not None:
            self.dialogs.open("capture", lambda path: self.session.open(path, None, options))

    def _load_profile(self) -> None:
        self.dialogs.open("profile", self.session.use_profile)

    def _export(self, kind: str, name: str, write: Callable[[ScreenFrame, Path], None]) -> None:
        frame = self.frame  # the one that was seen, however long the dialog stays open
        self.dialogs.save(kind, name, lambda path: write(frame, path))

    def _save_screenshot(self) -> None:
        image = self.picture()
        self.dialogs.save("screenshot", "window.png", lambda path: save_image(image, path))


def save_image(image: QtGui.QImage, path: Path) -> None:
    export.check_screenshot_name(path)
    with whole_file(path) as scratch:
        if not image.save(str(scratch), "PNG"):
            raise InputError(f"Cannot write {path}. Check the rights and the disk.")
