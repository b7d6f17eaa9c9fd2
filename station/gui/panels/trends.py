"""A figure against minutes and hours."""

from pyqtgraph.Qt import QtWidgets

from station.gui import theme
from station.gui.axes import Chart, hold_range
from station.gui.dialogs import Dialogs
from station.gui.widgets import Choice, button, row, set_tip
from station.live.curves import envelope
from station.live.session import Session
from station.live.trends import QUANTITIES, Trend

_ABSENT = {
    "threshold": "The threshold needs a profile and a recorded input.",
    "leak": "The leak needs a profile and a recorded input.",
    "sinad": "SINAD needs a profile and a single tone.",
    "raw_sinad": "It needs a single tone, and a profile that corrects something.",
    "residual": "The residual needs a profile.",
}


class TrendsPanel(Chart):
    """Until the user picks one, it shows the first quantity that could be measured."""

    def __init__(self, session: Session, dialogs: Dialogs) -> None:
        super().__init__(("s", ""), theme.LIMIT, "The figure against the board's time")
        self._session, self._dialogs = session, dialogs
        self._drawn: object = None
        self._picked = False
        self.quantity = Choice((title, name) for name, (title, *_) in QUANTITIES.items())
        self.quantity.setMinimumContentsLength(8)
        self.quantity.edited.connect(self._pick)
        set_tip(
            self.quantity, "What is plotted. A threshold that moves shows that the board drifts"
        )
        self.export = button("Export…", "Save all trends as CSV", self.save)
        side = row(self.quantity, self.export, None, margins=(6, 4))
        side.layout().setDirection(QtWidgets.QBoxLayout.Direction.TopToBottom)
        self.grid.addWidget(side, 1, 1)

    def refresh(self) -> None:
        overview = self._session.overview
        trend = overview.trend if overview else Trend.empty()
        self.export.setEnabled(bool(len(trend)))
        if not self._picked:
            measured = (name for name in QUANTITIES if len(trend.known(name)[0]))
            self.quantity.show_value(next(measured, "rate"))
        if (trend, name := self.quantity.value) == self._drawn:
            return
        self._drawn, (time, values) = (trend, name), trend.known(name)
        self.set_units("s", QUANTITIES[name][1])
        self.trace.draw(envelope(time, values), thin=True)
        self.plot.setVisible(len(time) > 1)
        absent = _ABSENT.get(name, "") if len(trend) else "There is no trend yet."
        self.caption.say(trend.verdict(name) or absent)
        if len(time) > 1:
            self.plot.setXRange(time[0], time[-1], padding=0.01)
            least = 1.0 if QUANTITIES[name][1] == "dB" else 1e-18
            hold_range(self.plot, values.min(), values.max(), least=least, finest=1e-5)

    def save(self) -> None:
        self._dialogs.save("trends", "trends.csv", self._session.export_trend)

    def _pick(self) -> None:
        self._picked = True
        self.refresh()
