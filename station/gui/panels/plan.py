"""Starting, watching and stopping a plan."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from firmware_interface.model import format_si
from station.gui import theme
from station.gui.axes import Chart, Dots, hold_range
from station.gui.dialogs import Dialogs
from station.gui.widgets import Choice, Form, Line, Number, ProgressBar, button, label, row, set_tip
from station.live.curves import Polyline
from station.live.planning import PlanRun, Sweep
from station.live.session import Session
from station.live.view import climb
from station.plans.rows import SWEPT, Row, versions_of

_USUAL = {
    "amplitude": Sweep("amplitude", 0.01, 0.5, 8, 997.0),
    "frequency": Sweep("frequency", 101.0, 1999.0, 8, 0.4),
}
_LOGARITHMIC, _TICKS = 5.0, 4  # the ratio of its ends from which an axis is
_COLUMNS = {"SINAD": "sinad_db", "THD": "thd_db", "SFDR": "sfdr_db", "Gain": "gain_db"}


class PlanPanel(Form):
    def __init__(self, session: Session, dialogs: Dialogs, generator: Callable[[], str]) -> None:
        super().__init__()
        self._session, self._dialogs = session, dialogs
        self._generator = generator
        self._drawn: object = None
        self.along = Choice((name.capitalize(), name) for name in _USUAL)
        self.first, self.last, self.held = (Number("V", (1e-6, 1e10)) for _ in range(3))
        self.points = Number("", (2, 1000), step=1)
        self.start = button("Start", "Run this sweep with the generator, or stop", self._toggle)
        self.start.setObjectName("main")
        self.file = button("Run a plan…", "Run a plan's file, as 'station run' does", self._open)
        self.bar, self.activity = ProgressBar(), Line("muted")
        self.column, self.sweep = Choice(_COLUMNS.items()), Choice()
        set_tip(self.column, "Which figure is plotted")
        set_tip(self.sweep, "Which of the plan's sweeps is plotted")
        self.chart = Chart(("V", "dB"), theme.LIMIT, "The points that have been measured")
        self.chart.setMinimumHeight(130)
        self.chart.caption.hide()
        self.dots = Dots(self.chart.plot, theme.LIMIT, 6)
        self._form = (
            row(self.along, label("at"), self.held),
            row(self.first, label("to"), self.last),
            self.points,
        )
        for line in self._form[:2]:
            line.layout().setStretch(0, 1)
            line.layout().setStretch(2, 1)
        self._choices = row(self.column, self.sweep)
        self.add("Sweep", self._form[0], "What is stepped, and the value of the other one")
        self.add("From", self._form[1], "The first and the last value; an amplitude is the peak")
        self.add("Points", self.points, "How many, in steps of one ratio")
        self.add_wide(row(self.start, self.file), self.bar, self.activity)
        self.add_wide(self.chart, self._choices)
        self.along.edited.connect(self._show_sweep)
        self._show_sweep("amplitude")

    @property
    def _running(self) -> PlanRun | None:
        run = self._session.plan
        return run if run and not run.done else None

    def refresh(self) -> None:
        session, run, running = self._session, self._session.plan, self._running
        self.start.setText("Stop" if running else "Start")
        self.start.setEnabled(bool(running or (session.board and not session.lent)))
        self.file.setEnabled(not session.lent)
        for line in self._form:
            self.show_row(line, not running)
        self.bar.show_progress(running.progress[0] if running else None)
        self.activity.say(run.outcome if run else "The sweep drives the board with the generator.")
        rows = run.rows if run else ()
        sweeps = list(dict.fromkeys(each.sweep for each in rows))
        self.sweep.offer([("Newest sweep", None), *((name, name) for name in sweeps)])
        self.sweep.setVisible(len(sweeps) > 1)
        self.column.offer(_columns(rows))
        for widget in (self.chart, self._choices):
            widget.setVisible(bool(rows))
        if run and rows and (wanted := (rows, self.column.value, self.sweep.value)) != self._drawn:
            self._drawn = wanted
            self._draw(run)

    def _draw(self, run: PlanRun) -> None:
        along, curve = run.curve(self.column.value, self.sweep.value)
        self.chart.set_units(SWEPT[along], "dB")
        low, high, ticks = curve.x.min(), curve.x.max(), None
        if 0 < _LOGARITHMIC * low < high:
            curve = Polyline(np.log10(curve.x), curve.y)
            ticks = [[(math.log10(x), format_si(x, SWEPT[along])) for x in _rungs(low, high)]]
        self.chart.plot.getAxis("bottom").setTicks(ticks)
        self.chart.trace.draw(curve)
        self.dots.draw(curve)
        self.chart.plot.setXRange(curve.x.min(), curve.x.max(), padding=0.08)
        hold_range(self.chart.plot, np.fmin.reduce(curve.y), np.fmax.reduce(curve.y), least=0.1)

    def _show_sweep(self, along: str) -> None:
        sweep, units = _USUAL[along], ("V", "Hz") if along == "amplitude" else ("Hz", "V")
        self.first.unit = self.last.unit = units[0]
        self.held.unit = units[1]
        for name in ("first", "last", "held", "points"):
            getattr(self, name).show_value(getattr(sweep, name))

    def _toggle(self) -> None:
        if running := self._running:
            running.cancel()
            return
        first, last, held, points = (
            field.value or 0.0 for field in (self.first, self.last, self.held, self.points)
        )
        self._begin(Sweep(self.along.value, first, last, round(points), held))

    def _open(self) -> None:
        if path := self._dialogs.ask("plan"):
            self._begin(path)

    def _begin(self, plan: Sweep | Path) -> None:
        with self._session.log.catching():
            self._session.run_plan(plan, self._generator())


def _columns(rows: Sequence[Row]) -> list[tuple[str, str]]:
    """Return the figures that can be plotted, raw and corrected if the profile corrects them."""
    return [
        (f"{name}, {version}" if version else name, column)
        for name, figure in _COLUMNS.items()
        for version, column in versions_of(figure, rows).items()
    ]


def _rungs(low: float, high: float) -> list[float]:
    """A few of the values 1, 2, 5, 10 between two."""
    rungs = [climb(low * 0.99, 1)]
    while (rung := climb(rungs[-1], 1)) <= high:
        rungs.append(rung)
    return rungs[:: math.ceil(len(rungs) / _TICKS)]
