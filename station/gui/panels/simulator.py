"""The simulated bench's input, its true values and its faults."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtWidgets

from firmware_interface.model.encoders import all_keys
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.inputs import FORMS
from firmware_interface.simulator.settings import FAULTS
from station.gui.number_field import Number, key_field
from station.gui.widgets import Choice, Form, button, label, row
from station.live.desk import Desk

_FAULT_NAMES = {
    "flip": "Flip a bit",
    "drop": "Drop a byte",
    "insert": "Insert a byte",
    "overflow": "Overflow",
    "silence": "Fall silent",
    "unplug": "Unplug",
    "reboot": "Reboot",
}


class SimulatorPanel(Form):
    """Changes the simulated board while it runs. The profile does not follow, as on a real one."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk = desk
        self._shown: object = None
        self.input = QtWidgets.QLineEdit()
        self._heading = label("", "heading")
        self.fault = Choice((_FAULT_NAMES.get(fault, fault), fault) for fault in FAULTS)
        self.fault.show_value("unplug")
        self.inject = button("Inject", "Make this fault happen once", self._inject)
        self.jitter = Number("s", (0, 1e-2), step=1e-8)
        self.clock = Number("ppm", (-2e5, 2e5), step=100)
        self.values = {
            name: key_field(key)
            for name, key in all_keys().items()
            if key.unit and not isinstance(key.default, tuple)
        }
        usages = ", ".join(form.usage for form in FORMS.values())
        self.add("Input", self.input, f"One of {usages}; or several joined by +")
        self.add("Fault", row(self.fault, self.inject), "What can go wrong with a board or a cable")
        self.add("Jitter", self.jitter, "RMS noise on each timestamp")
        self.add("Clock", self.clock, "How fast the board's timer runs")
        self.add_wide(self._heading)
        for key, field in self.values.items():
            self.add(key, field, "What the circuit really has. The profile does not follow it")
            field.edited.connect(partial(self._set_value, key))
        self.input.editingFinished.connect(self._set_input)
        self.jitter.edited.connect(self._set_jitter)
        self.clock.edited.connect(self._set_clock)

    def refresh(self) -> None:
        bench = self._desk.board.bench if self._desk.board else None
        channels = bench.true.channels if bench else ()
        chosen = self._desk.shown_channels[0]
        of_channel = f" of channel {chosen}" if len(channels) > 1 else ""
        self._heading.setText(f"True values{of_channel}")
        values = channels[chosen].parameters if chosen < len(channels) else {}
        for key, field in self.values.items():
            self.show_row(field, key in values)
            field.show_value(values.get(key))
        if bench:
            self.jitter.show_value(bench.settings.jitter)
            self.clock.show_value(bench.true.clock_ppm)
            if self._shown != (bench, bench.input):
                self._shown = (bench, bench.input)
                self.input.setText(bench.input if isinstance(bench.input, str) else "")

    def _change(self, change: Callable[[SimulatedBench], object]) -> None:
        """Call ``change`` with the simulated bench, on the thread that may touch the board."""
        if (board := self._desk.board) and (bench := board.bench):
            self._desk.submit_board_job("Changing the simulation", lambda: change(bench))

    def _set(self, name: str, value: Callable[[SimulatedBench], object]) -> None:
        """Set an attribute of the bench to what ``value`` returns, once the job's turn has come."""
        self._change(lambda bench: setattr(bench, name, value(bench)))

    def _inject(self) -> None:
        fault = self.fault.value
        self._change(lambda bench: bench.inject(fault))

    def _set_input(self) -> None:
        if self.input.isModified():
            self.input.setModified(False)
            text = self.input.text()
            self._set("input", lambda _: text)

    def _set_jitter(self, seconds: float) -> None:
        self._set("settings", lambda bench: replace(bench.settings, jitter=seconds))

    def _set_clock(self, ppm: float) -> None:
        self._set("true", lambda bench: replace(bench.true, clock_ppm=ppm))

    def _set_value(self, key: str, value: Any) -> None:
        number = self._desk.shown_channels[0]

        def changed(bench: SimulatedBench) -> object:
            channels = list(bench.true.channels)
            channels[number] = replace(channels[number], **{key: value})
            return replace(bench.true, channels=tuple(channels))

        self._set("true", changed)
