"""The main window: the commands, and a page for each desk.

It polls the session, so no other thread ever touches a widget.
"""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import whole_file
from station.gui import theme
from station.gui.actions import build_actions, build_menus, build_panel_actions
from station.gui.bars import Banner, Status
from station.gui.chooser import BoardChooser
from station.gui.dialogs import Dialogs, ask_oscilloscope, ask_reading_options, goes_on, may_lose
from station.gui.help import HelpWindow
from station.gui.icons import icon
from station.gui.log import LogWindow
from station.gui.page import Page
from station.gui.sections import Arrangement
from station.live import export
from station.live.desk import Desk
from station.live.frame import ScreenFrame
from station.live.measurements import trace_to_store
from station.live.session import Session
from station.live.view import DIVISIONS

SIZE = (1360, 700)  # leaves a title bar and a task bar their room on 1366×768
_DRAW_MS, _READ_MS = 8, 250
_EXPORTS = ("picture", "signals", "events", "pulses", "error", "spectrum", "overview")


class Window(QtWidgets.QMainWindow):
    """Shows a session, which the caller closes after the window."""

    closing = QtCore.Signal()

    def __init__(self, session: Session) -> None:
        super().__init__(acceptDrops=True, windowIcon=icon("station", theme.ACCENT))
        self.session, self.dialogs = session, Dialogs(self, session)
        self.arrangement = Arrangement()
        self.chooser = BoardChooser(session, self._may_leave)
        self.banner, self.status = Banner(session), Status(session)
        self.log, self.help = LogWindow(self), HelpWindow(self)
        self.commands = build_actions(self, self._handlers())
        self.panel_actions = build_panel_actions(self, lambda name: self.page.enter(name))
        self._pages: dict[Desk, Page] = {}
        self._stack = QtWidgets.QStackedWidget()
        self._icons = {True: icon("pause"), False: icon("run")}
        self._record_icons = {
            True: icon("record", theme.SCREEN),
            False: icon("record", theme.ALARM),
        }
        self._build()
        self.resize(*SIZE)
        if QtWidgets.QApplication.platformName() != "offscreen":
            self.resize(self.size().boundedTo(self.screen().availableSize()))
        self._timers = [self._every(_DRAW_MS, self._draw), self._every(_READ_MS, self.refresh)]
        self.refresh()

    @property
    def page(self) -> Page:
        """That of the desk on the screen. It is made when it is first needed."""
        desk = self.session.desk
        page = self._pages.get(desk)
        if page is None:
            page = self._pages[desk] = Page(desk, self.arrangement, self.dialogs, self.commands)
            self._stack.addWidget(page)
        if (
            page is not self._stack.currentWidget()
            or len(self._pages) > len(self.session.open_desks) > 0
        ):
            self._turn_to(page)
        return page

    @property
    def frame(self) -> ScreenFrame:
        """What is plotted."""
        return self.page.frame

    def refresh(self) -> None:
        """Bring all up to date that is read rather than watched."""
        page = self.page
        for message in self.session.log.take():
            self.log.tell(message)
        source = page.desk.source
        title = f"{'SIMULATED: ' * source.simulated}{source.name} – " if source else ""
        self.setWindowTitle(f"{title}tem-station".replace("[*]", "[*][*]"))
        for part in (self.banner, self.chooser, self.status, page):
            part.refresh()
        self._refresh_commands(page)

    def picture(self) -> QtGui.QImage:
        """Return the window as it is now."""
        self._draw()
        self.refresh()
        QtWidgets.QApplication.sendPostedEvents(None, QtCore.QEvent.Type.LayoutRequest)
        return self.grab().toImage()

    def dragEnterEvent(self, event: QtGui.QDragEnterEvent) -> None:
        if any(url.isLocalFile() for url in event.mimeData().urls()):
            event.acceptProposedAction()

    def dropEvent(self, event: QtGui.QDropEvent) -> None:
        paths = [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]
        if paths:
            self.dialogs.read(paths[0], lambda _: self.session.open_together(paths))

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
        self.log.close()
        self.help.close()
        self.closing.emit()
        event.accept()

    def _handlers(self) -> dict[str, Callable[[], object]]:
        """Return what each command does. It finds its desk at the moment when it is given."""
        session, dialogs = self.session, self.dialogs
        return {
            "connect": self.chooser.connect_board,
            "scope": self._connect_oscilloscope,
            "disconnect": self._disconnect,
            "open": lambda: dialogs.open("capture", session.open),
            "options": self._open_with_options,
            "input": lambda: dialogs.open("known input", session.desk.add_input),
            "close": lambda: session.bench.jobs.submit("Closing the file", session.close_file),
            "profile": lambda: dialogs.open("profile", session.desk.use_profile),
            "save": lambda: dialogs.save("profile", "board.toml", session.desk.save_profile),
            "trends": lambda: dialogs.save("trends", "trends.csv", session.desk.export_trend),
            **{what: partial(self._export, what) for what in _EXPORTS},
            "screenshot": self._save_screenshot,
            "quit": lambda: self._may_quit() and self.close(),
            "run": self._run_or_pause,
            "single": self._single,
            "record": self._record,
            "calibrate": lambda: self.page.calibrate(),
            "plan": self._run_plan,
            "cursors": lambda: self.page.show_cursors(self.commands["cursors"].isChecked()),
            "zoom_in": lambda: session.desk.scope.zoom(-1),
            "zoom_out": lambda: session.desk.scope.zoom(1),
            "taller": lambda: self.page.plots.zoom_volts(-1),
            "flatter": lambda: self.page.plots.zoom_volts(1),
            "up": lambda: self.page.plots.move_volts(1),
            "down": lambda: self.page.plots.move_volts(-1),
            "box": lambda: self.page.set_boxing(self.commands["box"].isChecked()),
            "fit": lambda: self.page.fit(),
            "next": lambda: self.page.overview.jump(forward=True),
            "previous": lambda: self.page.overview.jump(forward=False),
            "store": self._store_trace,
            "earlier": partial(self._pan, -1),
            "later": partial(self._pan, 1),
            "fewer": lambda: self.page.iterations.step(-1),
            "more": lambda: self.page.iterations.step(1),
            "play": self._play_iterations,
            "layout": lambda: vars(self.arrangement).update(asdict(Arrangement())),
            "manual": self.help.show_manual,
            "keys": lambda: self.help.show_keys(
                [*self.commands.values(), *self.panel_actions.values()]
            ),
            "log": self.log.show,
        }

    def _build(self) -> None:
        self.toolbar = bar = self.addToolBar("Toolbar")
        bar.setMovable(False)
        bar.toggleViewAction().setVisible(False)
        bar.setIconSize(QtCore.QSize(16, 16))
        bar.setToolButtonStyle(QtCore.Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        bar.addWidget(self.chooser)
        for group in ("connect open", "run single", "cursors box fit", "record calibrate"):
            bar.addSeparator().setVisible("connect" not in group)
            bar.addActions([self.commands[name] for name in group.split()])
        bar.widgetForAction(self.commands["record"]).setObjectName("record")
        bar.widgetForAction(self.commands["run"]).setMinimumWidth(74)
        build_menus(self, self.commands, list(self.panel_actions.values()))
        centre = QtWidgets.QWidget()
        column = QtWidgets.QVBoxLayout(centre, spacing=0)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.banner)
        column.addWidget(self._stack, 1)
        self.setCentralWidget(centre)
        self.setStatusBar(self.status)

    def _turn_to(self, page: Page) -> None:
        """Show a page, and drop those whose desks are closed."""
        self._stack.setCurrentWidget(page)
        for desk in set(self._pages) - {page.desk, *self.session.open_desks}:
            closed = self._pages.pop(desk)
            self._stack.removeWidget(closed)
            closed.deleteLater()
        page.refresh()
        page.plots.setFocus()

    def _every(self, milliseconds: int, step: Callable[[], None]) -> QtCore.QTimer:
        timer = QtCore.QTimer(self, timerType=QtCore.Qt.TimerType.PreciseTimer)
        timer.timeout.connect(step)
        timer.start(milliseconds)
        return timer

    def _draw(self) -> None:
        self.page.draw()

    def _refresh_commands(self, page: Page) -> None:
        session, desk, commands = self.session, page.desk, self.commands
        running, board = desk.scope.running, session.board
        text = "Pause" if running else "Play" if desk.playback else "Run"
        if commands["run"].text() != text or commands["run"].icon().isNull():
            commands["run"].setText(text)
            commands["run"].setIcon(self._icons[running])
        recording = bool(board and board.recording)
        if not session.bench.board_jobs.activity:
            commands["record"].setChecked(recording)
        if commands["record"].data() != commands["record"].isChecked():
            commands["record"].setData(commands["record"].isChecked())
            commands["record"].setIcon(self._record_icons[commands["record"].isChecked()])
        commands["store"].setChecked(session.bench.stored_trace is not None)
        commands["cursors"].setChecked(page.plots.cursor_times is not None)
        commands["box"].setChecked(page.plots.boxing)
        for names, possible in (
            # Behind a file, a recording can be ended but not begun.
            ("record", (desk.board or recording) and not session.is_lent),
            ("disconnect", board and not session.is_lent),
            ("connect scope plan", not session.is_lent),
            ("close input", desk.playback),
            ("run single profile calibrate earlier later fit trends", desk.source),
            ("save play fewer more", desk.profile),
            ("next previous", desk.overview and desk.overview.marks),
            (" ".join(_EXPORTS), page.frame.scene),
        ):
            for name in names.split():
                commands[name].setEnabled(bool(possible))
        offered = page.offered
        for name, action in self.panel_actions.items():
            action.setEnabled(name in offered)

    def _run_or_pause(self) -> None:
        scope = self.session.desk.scope
        if scope.running:
            scope.pause()
        else:
            if scope.view.mode == "single":
                scope.adjust(mode="auto")
            scope.run()
        self.refresh()

    def _single(self) -> None:
        scope = self.session.desk.scope
        scope.adjust(mode="single")
        scope.run()

    def _pan(self, divisions: int) -> None:
        scope = self.session.desk.scope
        scope.pan(divisions * scope.duration / DIVISIONS)

    def _play_iterations(self) -> None:
        self.page.reveal("Iterations")
        self.page.iterations.play.click()

    def _record(self) -> None:
        if (desk := self.session.board_desk) in self._pages:
            self._pages[desk].recording.toggle()

    def _store_trace(self) -> None:
        bench = self.session.bench
        with self.page.desk.log.catching():
            bench.stored_trace = None if bench.stored_trace else trace_to_store(self.frame)

    def _half_typed_notes(self) -> list[str]:
        notes = (page.recording.note.text().strip() for page in self._pages.values())
        return [f"The note for the next recording: {note[:80]}" for note in notes if note]

    def _may_leave(self) -> bool:
        return may_lose(self, self.session.unsaved_work() + self._half_typed_notes())

    def _may_quit(self) -> bool:
        return may_lose(self, self.session.unsaved_work(quitting=True) + self._half_typed_notes())

    def _disconnect(self) -> None:
        if self._may_leave():
            self.session.bench.board_jobs.submit("Disconnecting", self.session.disconnect)

    def _connect_oscilloscope(self) -> None:
        if address := ask_oscilloscope(self):
            self.chooser.setEditText(address)
            self.chooser.connect_board()

    def _open_with_options(self) -> None:
        if (options := ask_reading_options(self)) is not None:
            self.dialogs.open("capture", lambda path: self.session.open(path, None, options))

    def _run_plan(self) -> None:
        """A plan runs only on the board that is shown, so it may have to bring its own."""
        session = self.session
        if not (path := self.dialogs.ask("plan")):
            return
        with session.log.catching():
            if session.board and (other := session.other_board_of(path)):
                question = f"This plan is for the board {other}, which takes this one's place."
                if not (goes_on(self, question) and self._may_leave()):
                    return
            self.arrangement.reveal("Sweep")
            session.bench.board_jobs.submit("Starting the plan", lambda: session.run_plan(path))

    def _export(self, what: str) -> None:
        self.page.export(what)

    def _save_screenshot(self) -> None:
        image = self.picture()
        self.dialogs.save("screenshot", "window.png", lambda path: save_image(image, path))


def save_image(image: QtGui.QImage, path: Path) -> None:
    export.check_screenshot_name(path)
    with whole_file(path) as scratch:
        if not image.save(str(scratch), "PNG"):
            raise InputError(f"Cannot write {path}. Check the rights and the disk.")
