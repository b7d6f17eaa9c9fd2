"""Above the plots: how far the picture can be trusted, which curve is which, and how good it is."""

from collections.abc import Callable

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from firmware_interface.model import format_si
from station.gui import theme
from station.gui.widgets import NOTHING, ColourKey, Line, decibels, set_tip
from station.live.analysis import Analysis
from station.live.frame import SIGMAS, ScreenFrame
from station.live.trust import Trust, TrustLevel

TRUST_COLOURS = {
    TrustLevel.NO_VALUES: theme.ALARM,
    TrustLevel.GUESSED: theme.ALARM,
    TrustLevel.TYPED: theme.CAUTION,
    TrustLevel.DOUBTFUL: theme.CAUTION,
    TrustLevel.ONE_TONE: theme.CAUTION,
    TrustLevel.CALIBRATED: theme.EVENTS,
}


class TrustMark(QtWidgets.QFrame):
    """The badge that says how far the volts can be trusted. A click opens the panel Calibrate."""

    def __init__(self, clicked: Callable[[], object]) -> None:
        super().__init__(objectName="trust", cursor=QtCore.Qt.CursorShape.PointingHandCursor)
        self.title = Line("value")
        self.good_to = Line()
        self._clicked = clicked
        self._shown: Trust | None = None
        layout = QtWidgets.QVBoxLayout(self, spacing=0)
        layout.setContentsMargins(8, 1, 4, 1)
        layout.addWidget(self.title)
        layout.addWidget(self.good_to)

    def show_trust(self, trust: Trust) -> None:
        if trust == self._shown:
            return
        self._shown = trust
        colour = TRUST_COLOURS[trust.level]
        self.title.show_text(trust.title)
        self.good_to.show_text(trust.good_to)
        self.title.setStyleSheet(f"color: {colour}")
        self.setStyleSheet(f"#trust {{ border: 1px solid {colour}; border-radius: 4px; }}")
        for widget in (self, self.title, self.good_to):
            set_tip(widget, trust.detail)

    def mousePressEvent(self, _: QtGui.QMouseEvent) -> None:
        self._clicked()


class _Entry(QtWidgets.QWidget):
    """A curve's colour and name, over a reading."""

    def __init__(self, colour: str, tip: str) -> None:
        super().__init__()
        self.name = Line("muted")
        self.reading = Line("reading")
        self._swatch = QtWidgets.QFrame()
        self._colour = ""
        self._swatch.setFixedWidth(4)
        set_tip(self._swatch, tip)
        self.set_colour(colour)
        layout = QtWidgets.QGridLayout(self, spacing=0)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setHorizontalSpacing(7)
        layout.addWidget(self._swatch, 0, 0, 2, 1)
        layout.addWidget(self.name, 0, 1)
        layout.addWidget(self.reading, 1, 1)

    def set_colour(self, colour: str) -> None:
        if colour != self._colour:
            self._colour = colour
            self.reading.setStyleSheet(f"color: {colour}")
            self._swatch.setStyleSheet(f"background: {colour}; border-radius: 2px")

    def show_text(self, name: str, reading: str) -> None:
        self.name.show_text(name)
        self.reading.show_text(reading)


class Legend(QtWidgets.QWidget):
    """The trust, and entries for the first signal shown. A key names the colours of any others."""

    def __init__(self, explain_trust: Callable[[], object]) -> None:
        super().__init__()
        self.trust = TrustMark(explain_trust)
        self.key = ColourKey()
        self.input = _Entry(theme.MUTED, "What went into the board, and how that is known")
        self.iterate = _Entry(theme.ITERATE, "The iterate that is chosen under Learn")
        self.limit = _Entry(theme.LIMIT, "The reconstruction, and the width of its error band")
        self.input.reading.setStyleSheet(f"color: {theme.TEXT}; font-size: 12px")
        self.key.setContentsMargins(74, 0, 0, 0)
        layout = QtWidgets.QGridLayout(self, spacing=0)
        layout.setContentsMargins(8, 4, 4, 0)
        layout.setHorizontalSpacing(12)
        shares = {self.trust: 25, self.input: 18, self.iterate: 19, self.limit: 33}
        for column, (entry, share) in enumerate(shares.items()):
            layout.addWidget(entry, 0, column)
            layout.setColumnStretch(column, share)
        layout.addWidget(self.key, 1, 0, 1, len(shares))

    def refresh(self, frame: ScreenFrame, analysis: Analysis, trust: Trust) -> None:
        self.trust.show_trust(trust)
        scene = frame.scene
        origin = scene and scene.input_origin
        name = "Input; it limits the SNR" if frame.limit_quality.limited_by_reference else "Input"
        self.input.show_text(name, origin[0].upper() + origin[1:] if origin else "Not known")
        iterate = scene.view.iterate_name if scene else "Iterate"
        self.iterate.show_text(iterate, str(frame.iterate_quality) or NOTHING)
        self.key.show_entries(
            [(signal.name, theme.colour_of(signal.number)) for signal in frame.signals]
        )
        if scene is None:
            self.limit.show_text("Limit", NOTHING)
            return
        name = "Limit" if scene.sources == 1 else scene.source_name(scene.shown[0])
        reading, is_current = str(frame.limit_quality) or NOTHING, analysis.applies_to(frame)
        if scene.corrected_for:
            name += ", corrected"
            if frame.limit_quality.snr and analysis.raw_snr is not None and is_current:
                reading += f", raw {decibels(analysis.raw_snr)}"
        if len(analysis.sigma) and is_current and trust.level > TrustLevel.GUESSED:
            band = f"± {format_si(SIGMAS * analysis.median_sigma, 'V', 2)} ({SIGMAS}σ)"
            if not trust.is_measured:  # the band lacks the error of the values
                band = f"noise alone {band}"
            name += f", {band}"
        self.limit.set_colour(theme.colour_of(scene.shown[0]))
        self.limit.show_text(name, reading)
