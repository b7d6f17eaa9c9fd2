"""Starting, watching and stopping a sweep or a plan."""

from collections.abc import Callable, Sequence

from station.gui.chart import Chart
from station.gui.number_field import Number
from station.gui.panels.generator import MAX_VOLTS
from station.gui.widgets import (
    Choice,
    Form,
    Paragraph,
    ProgressBar,
    button,
    even_row,
    label,
    restyle,
    set_tip,
)
from station.live.desk import Desk
from station.live.planning import Sweep
from station.plans.rows import Row, versions_of

_DEFAULT_SWEEPS = {
    "amplitude": Sweep("amplitude", 0.01, 0.5, 8, 997.0),
    "frequency": Sweep("frequency", 101.0, 1999.0, 8, 0.4),
}
_COLUMNS = {"SINAD": "sinad_db", "THD": "thd_db", "SFDR": "sfdr_db", "Gain": "gain_db"}
_VERDICT_STYLES = {
    "running": "muted",
    "passed": "good",
    "measured": "",
    "failed": "alarm",
    "stopped": "caution",
}


class PlanPanel(Form):
    """The settings of a sweep, and the progress and plot of a sweep or a plan."""

    def __init__(self, desk: Desk, open_plan: Callable[[], object]) -> None:
        super().__init__()
        self._desk = desk
        self._drawn: object = None
        self.along = Choice((name.capitalize(), name) for name in _DEFAULT_SWEEPS)
        self.first, self.last, self.held = (Number("V", (1e-6, 1e10)) for _ in range(3))
        self.offset = Number("V", (-MAX_VOLTS, MAX_VOLTS), step=0.05)
        self.offset.show_value(0.0)
        self.points = Number("", (2, 1000), step=1)
        self.start = button("Start", "Run this sweep with the generator, or stop", self._toggle)
        self.start.setObjectName("main")
        self.file = button(
            "Run a plan…", "Run a plan's file, on the board that it names", open_plan
        )
        self.bar = ProgressBar()
        self.activity = Paragraph("muted")
        self.folder = Paragraph("muted")
        self.column = Choice(_COLUMNS.items())
        self.sweep = Choice()
        set_tip(self.column, "Which figure is plotted")
        set_tip(self.sweep, "Which of the plan's sweeps is plotted")
        self.chart = Chart("sweep", "The points that have been measured")
        along_row = even_row(self.along, label("at"), self.held)
        range_row = even_row(self.first, label("to"), self.last)
        self._setting_rows = (along_row, range_row, self.offset, self.points)
        self._choices = even_row(self.column, self.sweep)
        self.add("Sweep", along_row, "What is stepped, and the value of the other one")
        self.add("From", range_row, "The first and the last value; an amplitude is the peak")
        self.add("Offset", self.offset, "The middle of the sine")
        self.add("Points", self.points, "How many points are measured, spaced logarithmically")
        self.add_wide(even_row(self.start, self.file), self.bar, self.activity)
        self.add_wide(self._choices, self.chart, self.folder)
        self.along.edited.connect(self._show_sweep)
        self._show_sweep("amplitude")

    def refresh(self) -> None:
        desk, run = self._desk, self._desk.plan
        running = run if run and not run.done else None
        self.start.setText("Stop" if running else "Start")
        self.start.setEnabled(bool(running) or not desk.is_lent)
        self.file.setEnabled(not desk.is_lent)
        for line in self._setting_rows:
            self.show_row(line, not running)
        self.bar.show_progress(running.progress.fraction if running else None)
        self.activity.show_text(run.outcome if run else self._describe_sweep())
        restyle(self.activity, _VERDICT_STYLES[run.verdict] if run else "muted")
        self.folder.show_text(
            f"The results are in {run.results.folder}" if run and run.results else ""
        )
        rows = run.rows if run else ()
        sweeps = list(dict.fromkeys(row.sweep for row in rows))
        self.sweep.offer([("Newest sweep", None), *((name, name) for name in sweeps)])
        self.sweep.setVisible(len(sweeps) > 1)
        self.column.offer(_plottable_columns(rows))
        for widget in (self.chart, self._choices):
            widget.setVisible(bool(rows))
        column, sweep = self.column.value, self.sweep.value
        if run and rows and (rows, column, sweep) != self._drawn:
            self._drawn = rows, column, sweep
            min_extent = 1e-9 if column == "power_w" else 0.1  # in watts, or else in dB
            self.chart.draw(run.drawing(column, sweep), min_extent)

    def _describe_sweep(self) -> str:
        desk = self._desk
        measured = "the channels that are shown" if desk.channels > 1 else "the board"
        supply = ", at each voltage under Supply" if desk.bench.instruments.supply else ""
        return f"The sweep drives the generator and measures {measured}{supply}."

    def _show_sweep(self, along: str) -> None:
        """Fill the fields with the default sweep along "amplitude" or "frequency"."""
        sweep = _DEFAULT_SWEEPS[along]
        swept_unit, held_unit = ("V", "Hz") if along == "amplitude" else ("Hz", "V")
        self.first.unit = self.last.unit = swept_unit
        self.held.unit = held_unit
        self.first.show_value(sweep.first)
        self.last.show_value(sweep.last)
        self.held.show_value(sweep.held)
        self.points.show_value(sweep.points)

    def _toggle(self) -> None:
        desk = self._desk
        if desk.plan and not desk.plan.done:
            desk.plan.cancel()
            return
        fields = self.first, self.last, self.points, self.held, self.offset
        first, last, points, held, offset = (field.value or 0.0 for field in fields)
        with desk.log.catching():
            desk.run_sweep(Sweep(self.along.value, first, last, round(points), held, offset))


def _plottable_columns(rows: Sequence[Row]) -> list[tuple[str, str]]:
    """Return the figures that can be plotted, raw and corrected if the profile corrects them."""
    figures = _COLUMNS | ({"Power": "power_w"} if any(row.power_w > 0 for row in rows) else {})
    return [
        (f"{name}, {version}" if version else name, column)
        for name, figure in figures.items()
        for version, column in versions_of(figure, rows).items()
    ]
