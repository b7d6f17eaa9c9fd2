"""Measurements of one signal and one channel's events."""

import math

from pyqtgraph.Qt import QtWidgets

from firmware_interface.model import format_si
from station.gui.plots import Plots
from station.gui.widgets import NOTHING, Choice, label, restyle, set_tip
from station.live.desk import Desk
from station.live.measurements import MeasureRequest
from station.live.trust import TrustLevel

_FIGURES = {
    "Mean": "The signal's average",
    "RMS": "The signal's root mean square, the mean included",
    "AC RMS": "The signal's root mean square around its mean",
    "Peak to peak": "From the signal's lowest value to its highest",
    "Tone RMS": "The RMS of the strongest tone alone. Unlike AC RMS, it needs no whole periods",
    "Frequency": "The frequency of the strongest tone",
    "Event rate": "The channel's events a second, without its gaps",
    "Duty": "The share of the time that the channel's pin is high",
}
_ROWS = 4


class MeasurePanel(QtWidgets.QWidget):
    """The figures of one signal. Volts that rest on guessed values get a question mark."""

    def __init__(self, desk: Desk, plots: Plots) -> None:
        super().__init__()
        self._desk = desk
        self._plots = plots
        self.signal = Choice()
        self.where = label("", "muted")
        self.signal.setMinimumContentsLength(10)
        self._picked: str | None = None
        self.signal.edited.connect(lambda name: setattr(self, "_picked", name))
        set_tip(self.signal, "Which signal is measured")
        self.figures = {name: label(NOTHING, "value", tip) for name, tip in _FIGURES.items()}
        head, grid = QtWidgets.QHBoxLayout(), QtWidgets.QGridLayout(spacing=3)
        head.addWidget(self.signal, 1)
        head.addWidget(self.where)
        grid.setHorizontalSpacing(6)
        for index, (name, figure) in enumerate(self.figures.items()):
            column, line = divmod(index, _ROWS)
            figure.setMinimumWidth(72 if column else 80)
            grid.addWidget(label(name, "muted", _FIGURES[name]), line, 2 * column)
            grid.addWidget(figure, line, 2 * column + 1)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(10, 6, 10, 8)
        layout.addLayout(head)
        layout.addLayout(grid)

    def refresh(self) -> None:
        desk, times = self._desk, self._plots.cursor_times
        measurements = desk.measurements
        self.signal.offer([(name, name) for name in measurements.names] or [("No signal", None)])
        self.signal.show_value(self._picked)
        self.where.setText("between the cursors" if times else "on the screen")
        cursors = (times[0], times[1]) if times else None
        desk.measure_request = MeasureRequest(self._picked, cursors)
        signal, events = measurements.signal, measurements.events
        volts = (signal.mean, signal.rms, signal.ac_rms, signal.peak_to_peak, signal.tone_rms)
        texts = [_figure_text(value, "V") for value in volts]  # in the order of _FIGURES
        texts += [_figure_text(signal.frequency, "Hz"), _figure_text(events.rate, "/s")]
        texts.append(NOTHING if math.isnan(events.duty) else f"{100 * events.duty:.2f} %")
        rests_on_a_guess = (
            desk.trust.level == TrustLevel.GUESSED and "Input" not in measurements.name
        )
        for index, (figure, text) in enumerate(zip(self.figures.values(), texts, strict=True)):
            is_guess = rests_on_a_guess and index < len(volts)
            figure.setText(f"{text} ?" if is_guess else text)
            restyle(figure, "guess" if is_guess else "value")


def _figure_text(value: float, unit: str) -> str:
    return NOTHING if math.isnan(value) else format_si(value, unit, 4).replace("-", "−")
