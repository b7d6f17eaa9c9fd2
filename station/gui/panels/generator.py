"""The signal generator's controls."""

from dataclasses import replace
from functools import partial

from pyqtgraph.Qt import QtWidgets

from firmware_interface.support.errors import InputError
from station.gui.number_field import Number
from station.gui.widgets import Choice, Form, Paragraph, button, label, text_field
from station.live.desk import Desk
from station.live.stimulus import GeneratorSetting

MAX_VOLTS = 100.0  # that any field for a generator's voltage accepts


class GeneratorPanel(Form):
    """The generator's settings and its switch. The output comes on only by a click on that."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self._instruments = desk.bench.instruments
        self.address = text_field("", partial(setattr, self._instruments, "generator"))
        self.shape = Choice([("Sine", False), ("DC", True)])
        self.frequency = Number("Hz", (1e-6, 1e10))
        self.amplitude = Number("V", (1e-6, MAX_VOLTS), step=0.05)
        self.offset = Number("V", (-MAX_VOLTS, MAX_VOLTS), step=0.05)
        self.output = button("", "Switch the generator's output on or off", self._switch)
        self.output.setCheckable(True)
        self.add("Address", self.address, "A VISA resource, such as USB0::…::INSTR")
        self.add("Shape", self.shape, "What the generator puts out")
        self.add("Frequency", self.frequency, "The sine's frequency")
        self.add("Peak", self.amplitude, "The peak above the offset, on a high-impedance load")
        self.add("Offset", self.offset, "The middle of the sine, or the DC level")
        self.add_wide(self.output)
        self._hint = Paragraph("muted")
        self.add_wide(self._hint)
        for field in (self.shape, self.frequency, self.amplitude, self.offset):
            field.edited.connect(self._change)
        self.refresh()

    def refresh(self) -> None:
        board, instruments = self._desk.board, self._instruments
        is_on, simulated = bool(board and board.stimulus), bool(board and board.bench)
        if not self._desk.bench.board_jobs.activity:
            self.output.setChecked(is_on)
        self.output.setText("Output is on" if is_on else "Output is off")
        self.output.setEnabled(board is not None and not self._desk.is_lent)
        self.show_row(self.address, not simulated)
        self.address.setEnabled(not is_on)
        if not self.address.hasFocus():
            self.address.setText(instruments.generator)
        has_stimulus = board and board.connection.identity.stimulus
        self.address.setPlaceholderText(
            "The board's own stimulus" if has_stimulus else "USB0::…::INSTR"
        )
        self.shape.show_value(instruments.constant)
        self.frequency.show_value(instruments.tone.frequency)
        self.amplitude.show_value(instruments.tone.amplitude)
        self.offset.show_value(instruments.tone.offset)
        for field in (self.frequency, self.amplitude):
            field.setEnabled(not instruments.constant)
        hint = "While it is on, the simulated generator takes the place of the bench's own input."
        self._hint.show_text(hint if simulated else "")

    def _switch(self) -> None:
        if board := self._desk.board:
            if self.output.isChecked():
                self._drive(only_if_on=False)
            else:
                self._desk.submit_board_job("Switching the generator off", board.silence)

    def _change(self) -> None:
        frequency, amplitude, offset = self.frequency.value, self.amplitude.value, self.offset.value
        assert frequency is not None and amplitude is not None and offset is not None
        self._instruments.tone = GeneratorSetting(frequency, amplitude, offset)
        self._instruments.constant = self.shape.value
        if self.output.isChecked():
            self._drive(only_if_on=True)

    def _drive(self, only_if_on: bool) -> None:
        desk, address, tone = self._desk, self._desk.generator, self._instruments.tone
        stimulus = replace(tone, amplitude=0.0) if self._instruments.constant else tone

        def drive() -> None:
            if not address:
                raise InputError("No generator is named. Give its VISA resource as the address.")
            # An earlier change may have failed meanwhile, which switched the output off.
            if desk.board and not desk.is_closed and (desk.board.stimulus or not only_if_on):
                desk.board.drive(address, stimulus)

        desk.submit_board_job("Setting the generator", drive)


class RangeFields(QtWidgets.QWidget):
    """The lowest and the highest voltage that a routine may put on the board's input."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._instruments = instruments = desk.bench.instruments
        self.lowest = Number("V", (-MAX_VOLTS, MAX_VOLTS), step=0.1, optional=True)
        self.highest = Number("V", (1e-6, MAX_VOLTS), step=0.1)
        self.lowest.edited.connect(partial(setattr, instruments, "lowest"))
        self.highest.edited.connect(partial(setattr, instruments, "limit"))
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.lowest, label("to"), self.highest):
            layout.addWidget(widget, stretch=1 if isinstance(widget, Number) else 0)

    def refresh(self) -> None:
        self.highest.show_value(self._instruments.limit)
        self.lowest.show_value(self._instruments.lowest, -self._instruments.limit)
