"""Supplies in software, on a loopback socket, each with a resistor on every output.

Each model knows only its own commands, and wakes as another user left it: the Keithleys as current
sources that report five fields, and the Rigol with its last output selected.
"""

import re
from contextlib import contextmanager
from dataclasses import dataclass

from firmware_interface.simulator.scpi import serve_commands

IDENTITIES = {
    "2400": "KEITHLEY INSTRUMENTS INC.,MODEL 2400,1234,C32",
    "2450": "KEITHLEY INSTRUMENTS,MODEL 2450,04096,1.7.12b",
    "E36312A": "Keysight Technologies,E36312A,MY5,2.1.0",
    "DP832": "RIGOL TECHNOLOGIES,DP832,DP8C1,00.01.16",
}


@dataclass
class Output:
    volts: float = 12.0
    limit: float = 0.1
    on: int = 0


class SoftwareSupply:
    def __init__(self, model, ohms=1000.0, on_change=lambda volts: None):
        self.model, self.ohms, self.on_change = model, ohms, on_change
        self.outputs = {number: Output() for number in (1, 2, 3)}
        self.selected = 3 if model == "DP832" else 1
        self.source, self.fields, self.language = "CURR", "VOLT,CURR,RES,TIME,STAT", "SCPI"
        self.stuck = False  # whether it ignores a new voltage
        self.seen = []  # each (output, volts) that a load has had

    @property
    def is_on(self):
        return any(output.on for output in self.outputs.values())

    @contextmanager
    def serving(self):
        with serve_commands(IDENTITIES[self.model], self._commands()) as address:
            yield address

    def _number(self, text):
        return int(re.search(r"\(@(\d)\)", text)[1]) if self.model == "E36312A" else self.selected

    def _measured(self, text=""):
        output = self.outputs[self._number(text)]
        amps = min(output.volts / self.ohms, output.limit) * output.on
        return {"VOLT": amps * self.ohms, "CURR": amps}

    def _setting(self, name, field):
        def write(text):
            number, word = self._number(text), text.split(",")[0]
            output, value = self.outputs[number], float({"ON": 1, "OFF": 0}.get(word, word))
            if not (self.stuck and field == "volts"):
                setattr(output, field, int(value) if field == "on" else value)
            if output.on:
                assert self.source == "VOLT" or not self.model.startswith("24")
                self.seen.append((number, output.volts))
                self.on_change(output.volts)

        def read(text):
            value = getattr(self.outputs[self._number(text)], field)
            return ("OFF", "ON")[value] if (field, self.model) == ("on", "DP832") else str(value)

        return {name: write, f"{name}?": read}

    def _commands(self):
        names = {
            "2400": ("SOUR:VOLT", "SENS:CURR:PROT", "OUTP"),
            "2450": ("SOUR:VOLT", "SOUR:VOLT:ILIM", "OUTP"),
            "E36312A": ("VOLT", "CURR", "OUTP"),
            "DP832": ("SOUR:VOLT", "SOUR:CURR", "OUTP:STAT"),
        }[self.model]
        commands = {}
        for name, field in zip(names, ("volts", "limit", "on"), strict=True):
            commands |= self._setting(name, field)
        if self.model.startswith("24"):
            commands["SOUR:FUNC"] = lambda text: setattr(self, "source", text)
            commands["READ?"] = self._read
        else:
            commands["MEAS:VOLT[:DC]?"] = lambda text: str(self._measured(text)["VOLT"])
            commands["MEAS:CURR[:DC]?"] = lambda text: str(self._measured(text)["CURR"])
        extra = {
            "2400": {"FORM:ELEM": lambda text: setattr(self, "fields", text)},
            "2450": {"*LANG?": lambda _: self.language},
            "DP832": {"INST:NSEL": lambda text: setattr(self, "selected", int(text))},
        }
        return commands | extra.get(self.model, {})

    def _read(self, _):
        if not self.is_on:
            raise ValueError("the output is off")
        fields = self.fields.split(",") if self.model == "2400" else ["CURR"]
        return ",".join(f"{self._measured().get(field, 9.91e37):+.6E}" for field in fields)
