"""The signal generator's controls."""

from pyqtgraph.Qt import QtWidgets

from firmware_interface.support.errors import InputError
from station.gui.widgets import Choice, Form, Number, button, label
from station.live.session import Session
from station.live.stimulus import GeneratorSetting

_MOST_VOLTS = 100.0


class GeneratorPanel(Form):
    """The output is on only after a click in this run of the program."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.address = QtWidgets.QLineEdit(placeholderText="USB0::…::INSTR")
        self.shape = Choice([("Sine", "sine"), ("DC", "dc")])
        self.frequency = Number("Hz", (1e-6, 1e10))
        self.amplitude = Number("V", (1e-6, _MOST_VOLTS), step=0.05)
        self.offset = Number("V", (-_MOST_VOLTS, _MOST_VOLTS), step=0.05)
        self.output = button("", "Switch the generator's output on or off", self._switch)
        self.output.setCheckable(True)
        self.add("Address", self.address, "A VISA resource, such as USB0::…::INSTR")
        self.add("Shape", self.shape, "What the generator puts out")
        self.add("Frequency", self.frequency, "Of the sine")
        self.add("Peak", self.amplitude, "Above the offset, on a high-impedance load")
        self.add("Offset", self.offset, "The middle of the sine, or the DC level")
        self.add_wide(self.output)
        self._hint = label("", "muted", wrap=True)
        self.add_wide(self._hint)
        for name in ("frequency", "amplitude", "offset"):
            getattr(self, name).show_value(getattr(GeneratorSetting(), name))
        for field in (self.shape, self.frequency, self.amplitude, self.offset):
            field.edited.connect(self._change)

    @property
    def chosen(self) -> str:
        """The generator's address; empty if there is none."""
        board = self._session.board
        if board and board.bench:
            return "sim://"
        own = board and board.connection.identity.stimulus
        return str(self.address.text().strip()) or ("board" if own else "")

    def refresh(self) -> None:
        board = self._session.board
        on, simulated = bool(board and board.stimulus), bool(board and board.bench)
        if not self._session.controls.activity:
            self.output.setChecked(on)
        self.output.setText("Output is on" if on else "Output is off")
        self.output.setEnabled(board is not None and not self._session.lent)
        self.show_row(self.address, not simulated)
        self.address.setEnabled(not on)
        own = board and board.connection.identity.stimulus
        self.address.setPlaceholderText("The board's own stimulus" if own else "USB0::…::INSTR")
        for field in (self.frequency, self.amplitude):
            field.setEnabled(self.shape.value == "sine")
        hint = "While it is on, the simulated generator takes the place of the bench's own input."
        self._hint.setText(hint * simulated)

    def _switch(self) -> None:
        if board := self._session.board:
            if self.output.isChecked():
                self._drive(only_if_on=False)
            else:
                self._session.controls.do("Switching the generator off", board.silence)

    def _change(self) -> None:
        if self.output.isChecked():
            self._drive(only_if_on=True)

    def _drive(self, only_if_on: bool) -> None:
        board, address = self._session.board, self.chosen
        peak = self.amplitude.value if self.shape.value == "sine" else 0.0
        stimulus = GeneratorSetting(
            self.frequency.value or 0.0, peak or 0.0, self.offset.value or 0.0
        )

        def drive() -> None:
            if not address:
                raise InputError("No generator is named. Give its VISA resource as the address.")
            # An earlier change may have failed meanwhile, which switched the output off.
            if board and board is self._session.board and (board.stimulus or not only_if_on):
                board.drive(address, stimulus)

        self._session.controls.do("Setting the generator", drive)
