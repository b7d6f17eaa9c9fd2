"""A figure against minutes and hours."""

from station.gui.chart import Chart
from station.gui.widgets import Choice, Form
from station.live.desk import Desk
from station.live.drawings import trend_drawing
from station.live.trends import QUANTITIES, Trend


class TrendsPanel(Form):
    """A plot of one trend. Until the user picks one, it is the first that could be measured."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self._is_picked = False
        self._drawn: object = None
        self.quantity = Choice((axis.name, name) for name, axis in QUANTITIES.items())
        self.quantity.edited.connect(self._pick)
        self.chart = Chart("trend", "The figure against the board's time")
        self.add("Figure", self.quantity, "A threshold that moves shows that the board drifts")
        self.add_wide(self.chart)

    def refresh(self) -> None:
        overview = self._desk.overview
        trend = overview.trend if overview else Trend.empty()
        if not self._is_picked:
            measured = (name for name in QUANTITIES if len(trend.measured(name)))
            self.quantity.show_value(next(measured, "rate"))
        name = self.quantity.value
        if (trend, name) != self._drawn:
            self._drawn = trend, name
            min_extent = 1.0 if QUANTITIES[name].unit == "dB" else 1e-18
            self.chart.draw(trend_drawing(trend, name), min_extent)

    def _pick(self) -> None:
        self._is_picked = True
        self.refresh()
