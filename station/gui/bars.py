"""The strips around the plots: a message, the cursors and signs, and the status."""

from pyqtgraph.Qt import QtCore, QtWidgets

from firmware_interface.model import format_si
from station.gui.icons import icon
from station.gui.widgets import NOTHING, Line, Paragraph, label, restyle, row
from station.live.compiler_watch import is_compiling
from station.live.desk import Desk
from station.live.frame import ScreenFrame, reading_text
from station.live.session import Session

_LOW_DISK = 1e9  # bytes; less free space is shown even before a recording starts
_BANNER_CHARACTERS = 1200  # of a message, whose middle is left to the log if it is longer


class Banner(QtWidgets.QFrame):
    """The last warning or error, until it is dismissed. Unlike a dialog, it holds nothing up."""

    def __init__(self, session: Session) -> None:
        super().__init__(objectName="banner", visible=False)
        self._session = session
        self.text = Paragraph()
        self.text.setTextInteractionFlags(QtCore.Qt.TextInteractionFlag.TextSelectableByMouse)
        self.dismiss = QtWidgets.QToolButton(icon=icon("close"), toolTip="Dismiss (Esc)")
        self.dismiss.setShortcut("Esc")
        self.dismiss.clicked.connect(self._dismiss)
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(12, 4, 4, 4)
        layout.addWidget(self.text, 1)
        layout.addWidget(self.dismiss)

    def refresh(self) -> None:
        alert, half = self._session.alert, _BANNER_CHARACTERS // 2
        text = " ".join(alert.text.splitlines()) if alert else ""
        # The next step stands at a message's end.
        self.text.show_text(text if len(text) <= 2 * half else f"{text[:half]} … {text[-half:]}")
        self.setVisible(alert is not None)

    def _dismiss(self) -> None:
        self._session.dismiss_alert()
        self.refresh()


class Footer(QtWidgets.QWidget):
    """Under the plots: what is wrong with the picture, what the cursors read, and its time."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self.notice = Paragraph("caution")
        self.cursors = Paragraph("cursors")
        self.time = label("", "muted", "The board's time at 0 on the axis")
        tip = "The input is outside the encoder's range, or was a moment ago"
        self.lamp = label("Overload", "lamp", tip)
        layout = QtWidgets.QGridLayout(self, spacing=2)
        layout.setContentsMargins(82, 0, 14, 2)
        layout.setHorizontalSpacing(10)
        layout.addWidget(self.cursors, 0, 0, 1, 3)
        layout.addWidget(self.notice, 1, 0)
        for column, widget in enumerate((self.lamp, self.time), 1):
            layout.addWidget(widget, 1, column, QtCore.Qt.AlignmentFlag.AlignTop)
        layout.setColumnStretch(0, 1)

    def refresh(self, frame: ScreenFrame, cursors: list[float] | None) -> None:
        desk = self._desk
        are_mended = [mark.mended for mark in frame.marks if mark.kind == "glitch"]
        key = {
            "Filled: events lost.": frame.gaps,
            "Hatched: not valid.": frame.invalid,
            "Dotted: provisional.": frame.provisional,
            "Triangle: a glitch, mended in the limit.": any(are_mended),
            "Cross: a glitch that was not mended.": not all(are_mended),
        }
        sentences = [text for text, shown in key.items() if shown]
        if desk.profile:  # without one, the guide says so
            sentences.append(frame.notice)
        if stored := desk.bench.stored_trace:
            sentences.append(f"White: {''.join(stored.names)}.")
        self.notice.show_text(" ".join(filter(None, sentences)))
        self.lamp.setVisible(desk.overloaded)
        activity = "Held" if desk.is_lent else desk.scope.activity
        self.time.setText(f"{activity} at {frame.centre_text}" if frame.scene else activity)
        self.cursors.show_text(_cursor_text(frame, *cursors) if cursors else "")


def _cursor_text(frame: ScreenFrame, time_a: float, time_b: float) -> str:
    volts_a, volts_b = frame.volts_at(time_a), frame.volts_at(time_b)
    parts = [
        f"A  {reading_text(time_a, volts_a)}",
        f"B  {reading_text(time_b, volts_b)}",
        f"B − A  {reading_text(time_b - time_a, volts_b - volts_a)}",
    ]
    if time_b != time_a:
        parts.append(f"1 / (B − A)  {format_si(1 / abs(time_b - time_a), 'Hz')}")
    return "       ".join(parts).replace("-", "−")


def _density_text(density: float | None) -> str:
    """Return a density to three digits, or from 100 on as a whole number."""
    if density is None:
        return NOTHING
    return f"{density:#.3g}" if round(density, 1) < 100 else f"{density:,.0f}"


class Status(QtWidgets.QStatusBar):
    """The bottom line: what is going on, the event rate, the density, the losses and the delay."""

    def __init__(self, session: Session) -> None:
        super().__init__(sizeGripEnabled=False)
        self._session = session
        self.simulated = label(
            "SIMULATED: not a measurement", "simulated", "These events come from a simulation"
        )
        self.source = Line()
        self.rate = label(tip="Events a second, of all channels")
        self.density = label(tip="Samples a Nyquist period. It has to be above 1")
        self.lost = label(tip="Events that the board or the link lost")
        self.delay = label(tip="From the right edge of the plots to the newest event")
        self.recording = label(
            "", "alarm", "The size of the recording, and the free space on its disk"
        )
        self.addWidget(row(self.simulated, margins=(4, 0)))
        self.addWidget(self.source, 1)
        for field, widest in (
            (self.rate, "888.8 k events/s"),
            (self.density, "density 88.8"),
            (self.lost, "none lost"),
            (self.delay, "delay 888 ms"),
            (self.recording, ""),
        ):
            field.setMinimumWidth(field.fontMetrics().horizontalAdvance(widest) + 22)
            self.addPermanentWidget(field)

    def refresh(self) -> None:
        desk = self._session.desk
        self.simulated.setVisible(bool(desk.source and desk.source.simulated))
        self._show_activity(desk)
        self._show_figures(desk)
        self._show_losses(desk)
        self._show_recording()

    def _show_activity(self, desk: Desk) -> None:
        """Show the background job, or else any trouble, or else the source's name."""
        activity, trouble = self._session.bench.activity, self._trouble()
        if is_compiling() and not trouble:
            activity = "Compiling for this computer, the first time only"
        name = desk.source.name if desk.source else "No board"
        self.source.show_text(f"{activity}…" if activity else trouble or name)
        restyle(self.source, "alarm" if trouble and not activity else "")

    def _show_figures(self, desk: Desk) -> None:
        rate = desk.board.rate if desk.board else desk.analysis.rate
        density, delay = desk.analysis.density, desk.delay
        self.rate.setText(f"{NOTHING if rate is None else format_si(rate)} events/s")
        self.density.setText(f"density {_density_text(density)}")
        restyle(self.density, "alarm" if density is not None and density < 1 else "")
        self.delay.setVisible(desk.board is not None)
        self.delay.setText(f"delay {NOTHING if delay is None else format_si(delay, 's', 2)}")

    def _show_losses(self, desk: Desk) -> None:
        counters = desk.source.losses if desk.source else None
        if counters is None:
            self.lost.setText(f"{NOTHING} lost")
        else:
            self.lost.setText("losing events" if counters.trouble else counters.losses)
        restyle(self.lost, "alarm" if counters and (counters.gaps or counters.trouble) else "")

    def _show_recording(self) -> None:
        board, free = self._session.board, self._session.bench.free_bytes
        recording = board.recording if board else None
        parts = []
        if recording:
            parts.append(f"recording {format_si(recording.size, 'B', 3)}")
        if free is not None and (recording or (board and free < _LOW_DISK)):
            parts.append(f"{format_si(free, 'B', 3)} free")
        self.recording.setText(", ".join(parts))
        self.recording.setVisible(bool(parts))

    def _trouble(self) -> str:
        """Say what is wrong with the board, even while a file hides it."""
        board, desk = self._session.board, self._session.board_desk
        if board and board.trouble:
            return f"The board is away ({board.trouble})"
        if desk and not desk.is_shown and desk.log.alert and desk.log.alert.level == "error":
            return "The board behind this file has an error. Close the file to read it"
        return ""
