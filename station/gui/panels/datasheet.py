"""A chip's datasheet at one click, and the supply that it and the sweeps use."""

from functools import partial

from pyqtgraph.Qt import QtCore, QtGui

from station.datasheet import Datasheet
from station.gui.number_field import Number
from station.gui.panels.generator import RangeFields
from station.gui.widgets import (
    Form,
    Paragraph,
    ProgressBar,
    TextTable,
    button,
    even_row,
    restyle,
    text_field,
)
from station.live.desk import Desk

_HINT = "Start calibrates, sweeps the generator within these volts, and writes a page of figures."


class DatasheetPanel(Form):
    """The input range of a datasheet, its progress, and then its table of figures."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self._shown: Datasheet | None = None
        self.range = RangeFields(desk)
        self.start = button("Start", "Measure the datasheet, or stop", self._toggle)
        self.start.setObjectName("main")
        self.page = button("Open the page", "Show the datasheet in the browser", self._open)
        self.bar = ProgressBar()
        self.activity = Paragraph("muted")
        self.table = TextTable()
        self.footnotes = Paragraph("muted")
        self.add("Input", self.range, "The lowest and the highest voltage that the chip may get")
        self.add_wide(even_row(self.start, self.page), self.bar, self.activity)
        self.add_wide(self.table, self.footnotes)

    def refresh(self) -> None:
        desk, run = self._desk, self._desk.datasheet
        running = run if run and not run.done else None
        sheet = run.sheet if run else None
        self.range.refresh()
        self.start.setText("Stop" if running else "Start")
        self.start.setEnabled(bool(running) or not desk.is_lent)
        self.page.setEnabled(sheet is not None)
        self.bar.show_progress(running.progress.fraction if running else None)
        has_failed = bool(run and not (running or sheet))
        if running:
            self.activity.show_text(running.progress.activity)
        elif sheet:
            self.activity.show_text(f"The page is {sheet.page}")
        else:
            self.activity.show_text(
                "It ended early, so there is no datasheet." if has_failed else _HINT
            )
        restyle(self.activity, "alarm" if has_failed else "muted")
        if sheet is not self._shown:
            self._shown = sheet
            self._show_figures(sheet)

    def _show_figures(self, sheet: Datasheet | None) -> None:
        if sheet is None:
            self.table.fill([])
            self.footnotes.show_text("")
            return
        headings = sheet.table.headings
        columns = [column for column, heading in enumerate(headings) if heading != "Input"]
        rows = [[headings[column] for column in columns]]
        for line in sheet.table.lines:
            rows.append([line[column].marked_text for column in columns])
        self.table.fill(rows)
        notes = sheet.table.footnotes.items()
        self.footnotes.show_text("\n".join(f"({letter}) {text}" for text, letter in notes))

    def _toggle(self) -> None:
        desk = self._desk
        if desk.datasheet and not desk.datasheet.done:
            desk.datasheet.cancel()
            return
        with desk.log.catching():
            desk.make_datasheet()

    def _open(self) -> None:
        if self._shown:
            QtGui.QDesktopServices.openUrl(
                QtCore.QUrl.fromLocalFile(str(self._shown.page.resolve()))
            )


class SupplyPanel(Form):
    """The settings of the chip's supply, which is on only during a sweep or a datasheet."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._instruments = instruments = desk.bench.instruments
        self.address = text_field("None", partial(setattr, instruments, "supply"))
        self.volts = text_field("1.6, 1.8, 2.0", partial(setattr, instruments, "supply_volts"))
        self.current_limit = Number("A", (1e-9, 100), optional=True, empty_text="its own")
        self.current_limit.edited.connect(partial(setattr, instruments, "current_limit"))
        hint = Paragraph("muted")
        self.add("Address", self.address, "The supply's VISA resource. Empty: there is none")
        self.add("Volts", self.volts, "A sweep is repeated at each voltage. A datasheet takes one")
        self.add("Limit", self.current_limit, "A supply that reaches this current ends the run")
        self.add_wide(hint)
        hint.show_text(
            "Sweep and Datasheet switch it on, read the chip's power, and switch it off."
        )

    def refresh(self) -> None:
        instruments = self._instruments
        for field, text in (
            (self.address, instruments.supply),
            (self.volts, instruments.supply_volts),
        ):
            if not field.hasFocus():
                field.setText(text)
        self.current_limit.show_value(instruments.current_limit)
