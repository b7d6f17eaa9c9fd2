"""What takes the legend's place while there is no profile: what is seen, and the ways on."""

from collections.abc import Callable
from functools import partial

from pyqtgraph.Qt import QtWidgets

from firmware_interface.model import format_si
from firmware_interface.model.encoders import KINDS
from station.gui.widgets import Paragraph, button, restyle
from station.live.analysis import Analysis
from station.live.calibrating import routines_for
from station.live.desk import Desk

_WAYS = {
    "input": ("Calibrate from the input", "Fit a profile to the input that is recorded beside it"),
    "stimulus": ("Calibrate with its stimulus…", "The board puts levels and tones on its input"),
    "generator": ("Calibrate with a generator…", "A signal generator puts them on the input"),
}


class Guide(QtWidgets.QFrame):
    def __init__(
        self,
        desk: Desk,
        calibrate: Callable[[str], object],
        type_values: Callable[[], object],
        load: Callable[[], object],
        add_input: Callable[[], object],
    ) -> None:
        super().__init__(objectName="guide", visible=False)
        self._desk, self.text = desk, Paragraph()
        self.ways = {
            routine: button(text, tip, partial(calibrate, routine))
            for routine, (text, tip) in _WAYS.items()
        }
        self.input = button("Add the input…", "Take the input from another file", add_input)
        self.values = button("Type in values", "Start from a guess, and correct it", type_values)
        self.load = button("Load a profile…", "Use a profile from a file", load)
        buttons = QtWidgets.QHBoxLayout(spacing=6)
        for widget in (*self.ways.values(), self.input, self.values, self.load):
            buttons.addWidget(widget)
        buttons.addStretch()
        layout = QtWidgets.QVBoxLayout(self, spacing=5)
        layout.setContentsMargins(12, 6, 8, 6)
        layout.addWidget(self.text)
        layout.addLayout(buttons)

    def refresh(self) -> None:
        desk, source = self._desk, self._desk.source
        self.setVisible(bool(source and source.profile is None))
        if self.isHidden():
            return
        calibration, possible = desk.calibration, routines_for(source)
        busy = desk.is_calibrating
        self.input.setVisible(bool(desk.playback and not desk.playback.knows_input))
        for routine, way in self.ways.items():
            way.setVisible(routine in possible)
            way.setEnabled(not busy)
            restyle(way, "main" if routine == possible[0] else "")
        restyle(self.values, "" if possible[0] in _WAYS else "main")
        if calibration and busy:
            self.text.say(f"Calibrating: {calibration.progress.activity}…")
        elif calibration and calibration.result:
            self.text.say(
                "The calibration is not applied. Read it under Calibrate, and press Apply."
            )
        else:
            self.text.say(f"There is no profile yet. {_described(desk.analysis)}")


def _described(analysis: Analysis) -> str:
    if not (analysis.rate and len(analysis.intervals)):
        return "No events have come. Check the wire from the encoder, and its power."
    low, high = (format_si(max(float(x), 0.0), "s", 3) for x in analysis.intervals.x[[0, -1]])
    seen = f"{format_si(analysis.rate, digits=3)} events/s, {low} to {high} apart"
    if analysis.kind is None:
        return f"There are {seen}."
    return f"It looks like {KINDS[analysis.kind].description} ({analysis.kind}): {seen}."
