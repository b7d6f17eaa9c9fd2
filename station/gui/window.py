"""The main window: the commands, and a page for each desk.

It polls the session, so no other thread ever touches a widget.
"""

from collections.abc import Callable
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
from station.gui.side_panel import Arrangement
from station.live import export
from station.live.desk import Desk, unsaved_note_text
from station.live.frame import ScreenFrame
from station.live.measurements import trace_to_store
from station.live.session import Session
from station.live.view import DIVISIONS

SIZE = (1360, 700)  # leaves a title bar and a task bar their room on 1366×768
_DRAW_MS = 8  # between two looks for a new frame; much less than a frame, so that few are missed
_REFRESH_MS = 250  # between two updates of the text, which has to stay readable
_EXPORTS = ("picture", "signals", "events", "pulses", "error", "spectrum", "overview")


class Window(QtWidgets.QMainWindow):
    """The main window. It shows a session, which the caller closes after the window.

    Attributes:
        commands: The Qt action of each command, by its name in `station.gui.actions`.
        panel_actions: The action that goes to each panel, by the panel's name.
    """

    closing = QtCore.Signal()

    def __init__(self, session: Session) -> None:
        super().__init__(acceptDrops=True, windowIcon=icon("station", theme.ACCENT))
        self.session = session
        self.dialogs = Dialogs(self, session)
        self.arrangement = Arrangement()
        self.chooser = BoardChooser(session, self._may_leave)
        self.banner = Banner(session)
        self.status = Status(session)
        self.log = LogWindow(self)
        self.help = HelpWindow(self)
        self.commands = build_actions(self, self._handlers())
        self.panel_actions = build_panel_actions(self, lambda name: self.page.enter(name))
        self._pages: dict[Desk, Page] = {}
        self._stack = QtWidgets.QStackedWidget()
        self._run_icons = {True: icon("pause"), False: icon("run")}
        self._record_icons = {
            True: icon("record", theme.SCREEN),
            False: icon("record", theme.ALARM),
        }
        self._lay_out()
        self.resize(*SIZE)
        if QtWidgets.QApplication.platformName() != "offscreen":
            self.resize(self.size().boundedTo(self.screen().availableSize()))
        self._timers = [
            self._start_timer(_DRAW_MS, self._draw),
            self._start_timer(_REFRESH_MS, self.refresh),
        ]
        self.refresh()

    @property
    def page(self) -> Page:
        """The page of the desk on the screen. Reading this makes and shows it, if need be."""
        desk = self.session.desk
        page = self._pages.get(desk)
        if page is None:
            page = self._pages[desk] = Page(desk, self.arrangement, self.dialogs, self.commands)
            self._stack.addWidget(page)
        has_closed_pages = len(self._pages) > len(self.session.open_desks) > 0
        if page is not self._stack.currentWidget() or has_closed_pages:
            self._turn_to(page)
        return page

    @property
    def frame(self) -> ScreenFrame:
        """The frame that is plotted."""
        return self.page.frame

    def refresh(self) -> None:
        """Update all but the plots: the messages, the title, the bars, panels and commands."""
        page = self.page
        for message in self.session.log.take():
            self.log.append_message(message)
        source = page.desk.source
        title = f"{source.name} – tem-station" if source else "tem-station"
        if source and source.simulated:
            title = f"SIMULATED: {title}"
        self.setWindowTitle(title.replace("[*]", "[*][*]"))  # Qt takes one [*] for a placeholder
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
        """Let Space press a button that has the focus, and only otherwise pause the picture."""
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
        """Return what each command does. A handler looks up the desk and the page at each call."""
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
            **{kind: partial(self._export, kind) for kind in _EXPORTS},
            "screenshot": self._save_screenshot,
            "quit": self._quit,
            "run": self._run_or_pause,
            "single": self._arm_single,
            "record": self._toggle_recording,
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
            "layout": self.arrangement.reset,
            "manual": self.help.show_manual,
            "keys": lambda: self.help.show_keys(
                [*self.commands.values(), *self.panel_actions.values()]
            ),
            "log": self.log.show,
        }

    def _lay_out(self) -> None:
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

    def _start_timer(self, milliseconds: int, step: Callable[[], None]) -> QtCore.QTimer:
        timer = QtCore.QTimer(self, timerType=QtCore.Qt.TimerType.PreciseTimer)
        timer.timeout.connect(step)
        timer.start(milliseconds)
        return timer

    def _draw(self) -> None:
        self.page.draw()

    def _refresh_commands(self, page: Page) -> None:
        session, desk, commands = self.session, page.desk, self.commands
        running, board = desk.scope.running, session.board
        start_text = "Play" if desk.playback else "Run"
        text = "Pause" if running else start_text
        if commands["run"].text() != text or commands["run"].icon().isNull():
            commands["run"].setText(text)
            commands["run"].setIcon(self._run_icons[running])
        recording = bool(board and board.recording)
        if not session.bench.board_jobs.activity:  # or a click would be undone before its job ran
            commands["record"].setChecked(recording)
        is_checked = commands["record"].isChecked()
        if commands["record"].data() != is_checked:  # its data say which icon it has
            commands["record"].setData(is_checked)
            commands["record"].setIcon(self._record_icons[is_checked])
        commands["store"].setChecked(session.bench.stored_trace is not None)
        commands["cursors"].setChecked(page.plots.cursor_times is not None)
        commands["box"].setChecked(page.plots.boxing)
        self._enable_commands(page)

    def _enable_commands(self, page: Page) -> None:
        session, desk, board = self.session, page.desk, self.session.board
        recording = board and board.recording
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
                self.commands[name].setEnabled(bool(possible))
        useful = page.useful_panels
        for name, action in self.panel_actions.items():
            action.setEnabled(name in useful)

    def _run_or_pause(self) -> None:
        scope = self.session.desk.scope
        if scope.running:
            scope.pause()
        else:
            if scope.view.mode == "single":
                scope.adjust(mode="auto")
            scope.run()
        self.refresh()

    def _arm_single(self) -> None:
        scope = self.session.desk.scope
        scope.adjust(mode="single")
        scope.run()

    def _pan(self, divisions: int) -> None:
        scope = self.session.desk.scope
        scope.pan(divisions * scope.duration / DIVISIONS)

    def _play_iterations(self) -> None:
        self.page.reveal("Iterations")
        self.page.iterations.play.click()

    def _toggle_recording(self) -> None:
        if (desk := self.session.board_desk) in self._pages:
            self._pages[desk].recording.toggle()

    def _store_trace(self) -> None:
        bench = self.session.bench
        with self.page.desk.log.catching():
            bench.stored_trace = None if bench.stored_trace else trace_to_store(self.frame)

    def _half_typed_notes(self) -> list[str]:
        notes = (page.recording.note.text().strip() for page in self._pages.values())
        return [unsaved_note_text(note) for note in notes if note]

    def _may_leave(self) -> bool:
        return may_lose(self, self.session.unsaved_work() + self._half_typed_notes())

    def _may_quit(self) -> bool:
        return may_lose(self, self.session.unsaved_work(quitting=True) + self._half_typed_notes())

    def _quit(self) -> None:
        if self._may_quit():
            self.close()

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
        """Ask for a plan and run it. If it names another board, ask before replacing this one."""
        session = self.session
        if not (path := self.dialogs.ask("plan")):
            return
        with session.log.catching():
            if session.board and (other := session.other_board_of(path)):
                question = f"This plan is for the board {other}, which will replace this one."
                if not (goes_on(self, question) and self._may_leave()):
                    return
            self.arrangement.reveal("Sweep")
            session.bench.board_jobs.submit("Starting the plan", lambda: session.run_plan(path))

    def _export(self, kind: str) -> None:
        self.page.export(kind)

    def _save_screenshot(self) -> None:
        image = self.picture()
        self.dialogs.save("screenshot", "window.png", lambda path: save_image(image, path))


def save_image(image: QtGui.QImage, path: Path) -> None:
    """Save a screenshot as PNG."""
    export.check_screenshot_name(path)
    with whole_file(path) as scratch:
        if not image.save(str(scratch), "PNG"):
            raise InputError(f"Cannot write {path}. Check the rights and the disk.")
