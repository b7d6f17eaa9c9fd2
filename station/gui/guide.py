"""The strip that replaces the legend while there is no profile."""

from collections.abc import Callable
from functools import partial

from pyqtgraph.Qt import QtWidgets

from firmware_interface.model import format_si
from firmware_interface.model.encoders import KINDS
from station.gui.widgets import Paragraph, button, restyle
from station.live.analysis import Analysis
from station.live.calibrating import routines_for
from station.live.desk import Desk

_ROUTINE_BUTTONS = {
    "input": ("Calibrate from the input", "Fit a profile to the input that is recorded too"),
    "stimulus": ("Calibrate with its stimulus…", "The board puts levels and tones on its input"),
    "generator": ("Calibrate with a generator…", "A generator puts levels and tones on the input"),
}


class Guide(QtWidgets.QFrame):
    """Says what the events look like, and offers each way to get a profile, the best marked."""

    def __init__(
        self,
        desk: Desk,
        calibrate: Callable[[str], object],
        type_values: Callable[[], object],
        load: Callable[[], object],
        add_input: Callable[[], object],
    ) -> None:
        super().__init__(objectName="guide", visible=False)
        self._desk = desk
        self.text = Paragraph()
        self.routine_buttons = {
            routine: button(text, tip, partial(calibrate, routine))
            for routine, (text, tip) in _ROUTINE_BUTTONS.items()
        }
        self.input = button("Add the input…", "Take the input from another file", add_input)
        self.values = button("Type in values", "Start from a guess, and correct it", type_values)
        self.load = button("Load a profile…", "Use a profile from a file", load)
        buttons = QtWidgets.QHBoxLayout(spacing=6)
        for widget in (*self.routine_buttons.values(), self.input, self.values, self.load):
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
        for routine, routine_button in self.routine_buttons.items():
            routine_button.setVisible(routine in possible)
            routine_button.setEnabled(not busy)
            restyle(routine_button, "main" if routine == possible[0] else "")
        restyle(self.values, "" if possible[0] in _ROUTINE_BUTTONS else "main")
        if calibration and busy:
            self.text.show_text(f"Calibrating: {calibration.progress.activity}…")
        elif calibration and calibration.result:
            self.text.show_text(
                "The calibration is not applied. Read it under Calibrate, and press Apply."
            )
        else:
            self.text.show_text(f"There is no profile yet. {_describe_events(desk.analysis)}")


def _describe_events(analysis: Analysis) -> str:
    if not (analysis.rate and len(analysis.intervals)):
        return "No events have come. Check the wire from the encoder, and its power."
    low, high = (format_si(max(float(x), 0.0), "s", 3) for x in analysis.intervals.x[[0, -1]])
    seen = f"{format_si(analysis.rate, digits=3)} events/s, {low} to {high} apart"
    if analysis.kind is None:
        return f"There are {seen}."
    return f"It looks like {KINDS[analysis.kind].description} ({analysis.kind}): {seen}."
