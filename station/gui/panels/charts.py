"""The panels that plot an `Analysis`: spectrum, convergence and intervals."""

import math

import numpy as np
from pyqtgraph.Qt import QtCore, QtWidgets

from firmware_interface.model import format_si
from station.gui import theme
from station.gui.axes import Chart, CurveItem, Dots, hold_range
from station.gui.widgets import NOTHING, decibels, label
from station.live.analysis import Analysis
from station.live.curves import NO_CURVE, Polyline
from station.live.session import Session
from station.metrics import ToneFigures

_NO_SIGNAL = "There is no valid reconstruction to measure."
_RAW = "The chip as it is, decoded with its threshold, bias and leak alone"
_CORRECTED = "With all that the profile undoes in software"
_FIGURES = {
    "SINAD": "The tone against all else in the band",
    "ENOB": "The bits of an ideal converter with this SINAD at the tone's amplitude",
    "SNR": "The tone against all else but its harmonics",
    "THD": "Harmonics 2 to 10 in the band, against the tone",
    "SFDR": "The tone against the strongest other line",
}


class _AnalysisChart(Chart):
    def __init__(self, session: Session, units: tuple[str, str], colour: str, tip: str) -> None:
        super().__init__(units, colour, tip)
        self._session = session
        self._drawn: Analysis | None = None

    def refresh(self) -> None:
        if (analysis := self._session.analysis) is not self._drawn:
            self._drawn = analysis
            self.draw(analysis)
            self.plot.setVisible(bool(self.trace.xData.size))

    def draw(self, analysis: Analysis) -> None:
        raise NotImplementedError


class SpectrumPanel(_AnalysisChart):
    def __init__(self, session: Session) -> None:
        super().__init__(session, ("Hz", "dBV"), theme.LIMIT, "Peak amplitudes in the limit")
        self.figures = {name: label(NOTHING, "figure", tip) for name, tip in _FIGURES.items()}
        self.raw_figures = {name: label(NOTHING, "figure", tip) for name, tip in _FIGURES.items()}
        self.headings = [label("Raw", "muted", _RAW), label("Corrected", "muted", _CORRECTED)]
        table = QtWidgets.QGridLayout(spacing=2)
        table.setContentsMargins(0, 0, 10, 6)
        table.setHorizontalSpacing(8)
        for place, (name, tip) in enumerate(_FIGURES.items(), 1):
            table.addWidget(label(name, "muted", tip), place, 0)
        for column, figures in enumerate((self.raw_figures, self.figures), 1):
            for place, cell in enumerate([self.headings[column - 1], *figures.values()]):
                cell.setAlignment(
                    QtCore.Qt.AlignmentFlag.AlignRight | QtCore.Qt.AlignmentFlag.AlignVCenter
                )
                cell.setMinimumWidth(84)
                table.addWidget(cell, place, column)
        self._show_raw(False)
        self.grid.addLayout(table, 1, 1)

    def draw(self, analysis: Analysis) -> None:
        curve, tone = analysis.spectrum, analysis.tone
        self.trace.draw(curve)
        caption = _NO_SIGNAL
        if len(curve):
            self.plot.setXRange(0, curve.x[-1], padding=0)
            hold_range(self.plot, float(np.quantile(curve.y, 0.1)), float(curve.y.max()), 0.08)
            hint = "" if self._session.playback else ": switch the generator on"
            caption = f"The figures need a single tone{hint}."
        if tone:
            peak, rms = (format_si(tone.sine.amplitude / k, "V") for k in (1, math.sqrt(2)))
            over = format_si(analysis.stretch[1] - analysis.stretch[0], "s", 3)
            frequency = format_si(tone.sine.frequency, "Hz", 6)
            caption = f"A tone of {frequency}, {peak} peak, {rms} rms, over {over}"
        if analysis.corrected_for:
            caption = f"Corrected for {analysis.corrected_for}. {caption}"
        self.caption.say(caption)
        for figures, shown in ((self.figures, tone), (self.raw_figures, analysis.raw_tone)):
            for figure, text in zip(figures.values(), _tone_texts(shown), strict=True):
                figure.setText(text)
        self._show_raw(bool(analysis.corrected_for))

    def _show_raw(self, is_shown: bool) -> None:
        """With nothing to correct, one column with no heading is enough."""
        for cell in (*self.headings, *self.raw_figures.values()):
            cell.setVisible(is_shown)


def _tone_texts(tone: ToneFigures | None) -> list[str]:
    if tone is None:
        return [NOTHING] * len(_FIGURES)
    ratios = map(decibels, (tone.snr_db, tone.thd_db, tone.sfdr_db))
    return [decibels(tone.sinad_db), f"{tone.enob:.1f} bit", *ratios]


class ConvergencePanel(_AnalysisChart):
    def __init__(self, session: Session) -> None:
        tip = "Each iterate, in the middle of the screen. The dot is the one that is shown"
        super().__init__(session, ("", "dB"), theme.ITERATE, tip)
        self.floor = CurveItem(self.plot, theme.LIMIT)
        self.dot = Dots(self.plot, theme.ITERATE, 8)

    def draw(self, analysis: Analysis) -> None:
        curve, floor = analysis.convergence, analysis.floor
        self.trace.draw(curve)
        self.floor.draw(Polyline(curve.x, np.full(len(curve), floor)) if len(curve) else NO_CURVE)
        shown = self._session.scope.view.iterations
        self.dot.draw(Polyline(np.array([shown], np.float64), np.array([curve.at(shown)])))
        name = "Error" if analysis.against_input else "Residual"
        self.caption.say(f"{name} against iteration" if len(curve) else "There are no iterates.")
        if len(curve):
            levels = np.append(curve.y, floor)
            self.plot.setXRange(0, len(curve), padding=0)
            hold_range(self.plot, np.fmin.reduce(levels), np.fmax.reduce(levels), least=6.0)


class IntervalsPanel(_AnalysisChart):
    def __init__(self, session: Session) -> None:
        tip = "How often each time between two events of a channel occurs"
        super().__init__(session, ("s", ""), theme.EVENTS, tip)
        self.trace.setFillLevel(0)
        self.trace.setBrush(theme.EVENTS + "50")

    def draw(self, analysis: Analysis) -> None:
        curve = analysis.intervals
        self.trace.draw(curve)
        self.caption.say(
            f"{curve.y.sum() / 2:,.0f} intervals" if len(curve) else "There are no intervals."
        )
        if len(curve):
            hold_range(self.plot, curve.x[0], curve.x[-1], 0.1, axis=0)
            hold_range(self.plot, 0, curve.y.max(), from_low=True)
