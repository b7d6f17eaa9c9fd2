"""The chosen channel's spectrum, and the figures of its tone."""

import numpy as np
from pyqtgraph.Qt import QtCore, QtWidgets

from station.gui.chart import Chart
from station.gui.widgets import NOTHING, Form, decibels, label
from station.live.analysis import Analysis
from station.live.desk import Desk
from station.live.drawings import spectrum_drawing
from station.metrics import ToneFigures

_RAW_TIP = "The chip as it is, decoded with its threshold, bias and leak alone"
_CORRECTED_TIP = "The chip with all of the profile's corrections applied in software"
_FIGURES = {
    "SINAD": "The tone against all else in the band",
    "ENOB": "The bits of an ideal converter with this SINAD at the tone's amplitude",
    "SNR": "The tone against all else but its harmonics",
    "THD": "Harmonics 2 to 10 in the band, against the tone",
    "SFDR": "The tone against the strongest other line",
}
_BOTTOM_QUANTILE = 0.05  # of the spectrum's levels; the few deepest points may lie below the plot
_ROOM_BELOW_DB = 5  # from that quantile down to the bottom of the plot


class SpectrumPanel(Form):
    """The spectrum, and under it a tone's figures: raw and corrected, if the two differ."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self._drawn: Analysis | None = None
        self.chart = Chart("spectrum", "Peak amplitudes in the limit", height=240)
        self.figures = {name: label(NOTHING, "figure", tip) for name, tip in _FIGURES.items()}
        self.raw_figures = {name: label(NOTHING, "figure", tip) for name, tip in _FIGURES.items()}
        self.headings = [
            label("Raw", "muted", _RAW_TIP),
            label("Corrected", "muted", _CORRECTED_TIP),
        ]
        self._table = QtWidgets.QWidget()
        grid = QtWidgets.QGridLayout(self._table, spacing=2)
        grid.setContentsMargins(0, 2, 0, 0)
        for grid_row, (name, tip) in enumerate(_FIGURES.items(), 1):
            grid.addWidget(label(name, "muted", tip), grid_row, 0)
        for column, figures in enumerate((self.raw_figures, self.figures), 1):
            for grid_row, cell in enumerate([self.headings[column - 1], *figures.values()]):
                grid.addWidget(cell, grid_row, column, QtCore.Qt.AlignmentFlag.AlignRight)
        self.add_wide(self.chart, self._table)

    def refresh(self) -> None:
        if (analysis := self._desk.analysis) is self._drawn:
            return
        self._drawn = analysis
        levels = analysis.spectrum.y
        bottom = None
        if len(levels):
            bottom = float(np.quantile(levels, _BOTTOM_QUANTILE)) - _ROOM_BELOW_DB
        self.chart.draw(spectrum_drawing(analysis), bottom=bottom)
        self._table.setVisible(analysis.tone is not None)
        for figures, tone in ((self.figures, analysis.tone), (self.raw_figures, analysis.raw_tone)):
            for figure, text in zip(figures.values(), _tone_texts(tone), strict=True):
                figure.setText(text)
        # With nothing to correct, one column with no heading is enough.
        for cell in (*self.headings, *self.raw_figures.values()):
            cell.setVisible(bool(analysis.corrected_for))


def _tone_texts(tone: ToneFigures | None) -> list[str]:
    if tone is None:
        return [NOTHING] * len(_FIGURES)
    ratios = map(decibels, (tone.snr_db, tone.thd_db, tone.sfdr_db))
    return [decibels(tone.sinad_db), f"{tone.enob:.1f} bit", *ratios]
