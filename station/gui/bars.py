"""The strips around the plots: a message, the legend, the cursors and the status."""

import math

from pyqtgraph.Qt import QtCore, QtWidgets

from firmware_interface.model import format_si
from station.gui import theme
from station.gui.icons import icon
from station.gui.plots import SIGMAS
from station.gui.widgets import (
    NOTHING,
    Line,
    decibels,
    label,
    restyle,
    row,
    set_tip,
)
from station.live.analysis import Analysis
from station.live.frame import ScreenFrame
from station.live.log import LogMessage
from station.live.session import Session

_LOW_DISK = 1e9  # bytes
_BANNER_CHARACTERS = 400


class Banner(QtWidgets.QFrame):
    """The last warning or error, until it is dismissed. Unlike a dialog, it holds nothing up."""

    def __init__(self) -> None:
        super().__init__(objectName="banner", visible=False)
        self.text, self._level = label(wrap=True), ""
        self.text.setSizePolicy(
            QtWidgets.QSizePolicy.Policy.Ignored, self.sizePolicy().verticalPolicy()
        )
        self.text.setTextInteractionFlags(QtCore.Qt.TextInteractionFlag.TextSelectableByMouse)
        self.dismiss = QtWidgets.QToolButton(icon=icon("close"), toolTip="Dismiss (Esc)")
        self.dismiss.setShortcut("Esc")
        self.dismiss.clicked.connect(self.hide)
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(12, 4, 4, 4)
        layout.addWidget(self.text, 1)
        layout.addWidget(self.dismiss)

    def tell(self, message: LogMessage) -> None:
        if message.level == "relief" and self._level == "warning":
            self.hide()
        elif message.level in ("warning", "error"):
            self._level, text = message.level, "\n".join(message.text.splitlines()[:3])
            self.text.setText(text[:_BANNER_CHARACTERS] + "…" * (len(text) > _BANNER_CHARACTERS))
            self.show()


class _LegendEntry(QtWidgets.QWidget):
    """A curve's colour and name, over a large reading."""

    def __init__(self, colour: str, tip: str) -> None:
        super().__init__()
        self.name, self.reading = Line("muted"), Line("reading")
        self.reading.setStyleSheet(f"color: {colour}")
        swatch = QtWidgets.QFrame(styleSheet=f"background: {colour}; border-radius: 2px")
        swatch.setFixedWidth(4)
        set_tip(swatch, tip)
        layout = QtWidgets.QGridLayout(self, spacing=0)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setHorizontalSpacing(8)
        layout.addWidget(swatch, 0, 0, 2, 1)
        layout.addWidget(self.name, 0, 1)
        layout.addWidget(self.reading, 1, 1)

    def say(self, name: str, reading: str) -> None:
        self.name.say(name)
        self.reading.say(reading)


class Legend(QtWidgets.QWidget):
    """Which curve is which, and how good each is."""

    def __init__(self) -> None:
        super().__init__()
        self.input = _LegendEntry(theme.MUTED, "What went into the board, and how that is known")
        self.iterate = _LegendEntry(theme.ITERATE, "The iterate that the View panel asks for")
        self.limit = _LegendEntry(theme.LIMIT, "Where the iteration ends up, and the error band")
        tip = "Lit while the input is beyond what the encoder takes, and for a moment after"
        self.lamp = label("Overload", "lamp", tip)
        self.input.reading.setStyleSheet(f"color: {theme.TEXT}; font-size: 14px")
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(78, 8, 14, 0)
        for entry in (self.input, self.iterate, self.limit):
            layout.addWidget(entry, 1)
        layout.addWidget(self.lamp, 0, QtCore.Qt.AlignmentFlag.AlignVCenter)

    def refresh(self, frame: ScreenFrame, analysis: Analysis, overloaded: bool) -> None:
        restyle(self.lamp, "lit" if overloaded else "lamp")
        scene = frame.scene
        origin = scene and scene.input_origin
        name = "Input, whose noise limits the SNR" if frame.limit.limited_by_reference else "Input"
        self.input.say(name, origin[0].upper() + origin[1:] if origin else "Not known")
        self.iterate.say(
            scene.view.iterate_name if scene else "Iterate", str(frame.iterate) or NOTHING
        )
        name = "Limit"
        if scene and scene.corrected_for:
            name += ", corrected"
            if frame.limit.snr and analysis.raw_snr is not None and analysis.is_like(frame):
                name += f" (raw {decibels(analysis.raw_snr)})"
        if analysis.sigma and analysis.is_like(frame):
            name += f", ± {format_si(SIGMAS * analysis.usual_sigma[0], 'V', 2)} ({SIGMAS}σ)"
        self.limit.say(name, str(frame.limit) or NOTHING)


class Footer(QtWidgets.QWidget):
    """Under the plots: what is wrong with the picture, what the cursors read, and its time."""

    def __init__(self) -> None:
        super().__init__()
        self.notice, self.cursors, self.time = Line("caution"), Line("cursors"), label("", "muted")
        set_tip(self.time, "The board's time at 0 on the axis")
        layout = QtWidgets.QGridLayout(self, spacing=2)
        layout.setContentsMargins(78, 0, 14, 4)
        layout.addWidget(self.cursors, 0, 0, 1, 2)
        layout.addWidget(self.notice, 1, 0)
        layout.addWidget(self.time, 1, 1)
        layout.setColumnStretch(0, 1)

    def refresh(
        self, frame: ScreenFrame, activity: str, cursors: list[float] | None, stored: str
    ) -> None:
        glitches = [mark.mended for mark in frame.marks if mark.kind == "glitch"]
        signs = {
            "Filled: events lost.": frame.gaps,
            "Hatched: not valid.": frame.invalid,
            "Dotted: provisional.": frame.provisional,
            "Triangle: a glitch, mended in the limit.": any(glitches),
            "Cross: a glitch that was not mended.": not all(glitches),
        }
        shades = [text for text, shown in signs.items() if shown]
        self.notice.say(
            " ".join(filter(None, [*shades, frame.notice, stored and f"White: {stored}."]))
        )
        self.time.setText(f"{activity} at {frame.centre_text}" if frame.scene else activity)
        self.cursors.setVisible(cursors is not None)
        if cursors is not None:
            self.cursors.say(_cursor_text(frame, *cursors))


def _cursor_text(frame: ScreenFrame, first: float, second: float) -> str:
    volts = frame.volts_at(first), frame.volts_at(second)
    parts = [
        f"{name}  {format_si(time, 's')}" + (f", {format_si(level, 'V')}" * math.isfinite(level))
        for name, time, level in zip(
            ("A", "B", "B − A"),
            (first, second, second - first),
            (*volts, volts[1] - volts[0]),
            strict=True,
        )
    ]
    if second != first:
        parts.append(f"1 / (B − A)  {format_si(1 / abs(second - first), 'Hz')}")
    return "       ".join(parts).replace("-", "−")


class Status(QtWidgets.QStatusBar):
    """What the bench is doing, in figures."""

    def __init__(self, session: Session) -> None:
        super().__init__(sizeGripEnabled=False)
        self._session = session
        self.simulated = label("SIMULATED", "simulated", "These events come from a simulation")
        self.source = Line()
        self.rate = label(tip="Events a second, of all channels")
        self.density = label(tip="Samples a Nyquist period. It has to be above 1")
        self.lost = label(tip="Events that the board or the link lost")
        self.delay = label(tip="From the right edge of the plots to the newest event")
        self.recording = label(tip="The size of the recording")
        self.disk = label(tip="Free space where the recordings go")
        self.addWidget(row(self.simulated, margins=(4, 0)))
        self.addWidget(self.source, 1)
        for field, widest in (
            (self.rate, "888.8 k events/s"),
            (self.density, "density 88.8"),
            (self.lost, "none lost"),
            (self.delay, "delay 888 ms"),
            (self.recording, "recording 888 MB"),
            (self.disk, "888 GB free"),
        ):
            field.setMinimumWidth(field.fontMetrics().horizontalAdvance(widest) + 22)
            self.addPermanentWidget(field)

    def refresh(self) -> None:
        session = self._session
        source, board, analysis = session.source, session.board, session.analysis
        self.simulated.setVisible(bool(source and source.simulated))
        busy = session.controls.activity or session.jobs.activity
        away = board and board.trouble and f"The board is away ({board.trouble})"
        kept = source and session.keeper.entry_of(source)
        name = f"{source.name}, {kept}" if source and kept else source and source.name
        self.source.say(f"{busy}…" if busy else away or name or "No board")
        restyle(self.source, "alarm" if away and not busy else "")
        rate = board.rate if board and source is board else analysis.rate
        self.rate.setText(f"{NOTHING if rate is None else format_si(rate)} events/s")
        density, delay, free = analysis.density, session.delay, session.free
        self.density.setText(f"density {NOTHING if density is None else f'{density:#.3g}'}")
        restyle(self.density, "alarm" if density is not None and density < 1 else "")
        losses = source and source.losses
        lost = losses and ("losing events" if losses.trouble else losses.losses)
        self.lost.setText(lost or f"{NOTHING} lost")
        restyle(self.lost, "alarm" if losses and (losses.gaps or losses.trouble) else "")
        self.delay.setText(f"delay {NOTHING if delay is None else format_si(delay, 's', 2)}")
        recording = board and board.recording
        size = recording and f"recording {format_si(recording[1], 'B', 3)}"
        self.recording.setText(size or "not recording")
        restyle(self.recording, "alarm" if recording else "muted")
        self.disk.setText(f"{NOTHING if free is None else format_si(free, 'B', 3)} free")
        restyle(self.disk, "alarm" if free is not None and free < _LOW_DISK else "")
