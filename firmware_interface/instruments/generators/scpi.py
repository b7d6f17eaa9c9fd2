"""A bench generator driven by SCPI.

The output is off while settings change, and goes on only after they have been read back. So the
board never sees a level that nobody asked for, such as the doubled one of a 50 Ω load setting.
"""

import math
import re
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from firmware_interface.instruments import left_on, shutdown
from firmware_interface.instruments.conversation import (
    dialect_for,
    instrument_at,
    own_reply,
    queued_errors,
    says_unsupported,
    switch_off,
)
from firmware_interface.instruments.generators.dialects import (
    DIALECTS,
    Mode,
    OutputSettings,
    Query,
    read_added_tone,
)
from firmware_interface.instruments.instrument import NoAnswer
from firmware_interface.model import format_si, require_positive
from firmware_interface.model.address import parse_options
from firmware_interface.support.errors import DeviceError, InputError

_HIGH_IMPEDANCE = 1e6  # ohms; "infinite" reads back as 9.9E37
# A field of `OutputSettings`, its name and unit, and how far the generator may round it: relative,
# and absolute. Small signals are held to a share of their size in place of the absolute bound.
_ROUNDING = (
    ("frequency", "frequency", "Hz", 2e-6, 1e-6),
    ("second", "second frequency", "Hz", 2e-6, 1e-6),
    ("vpp", "amplitude", "Vpp", 2e-3, 0.55e-3),
    ("offset", "offset", "V", 2e-3, 1.1e-3),
)
_SMALL_SHARE, _SMALLEST = 0.01, 1e-5
_Value = TypeVar("_Value")


class ScpiGenerator:
    """A `Generator` of one of the families in `DIALECTS`, recognised by ``*IDN?``.

    The address is a VISA resource, with the options ``dialect``, ``output``, ``timeout`` and
    ``delay`` after a question mark. Its methods may be called from any thread.
    """

    def __init__(self, address: str) -> None:
        resource, _, query = address.partition("?")
        options = parse_options(query, ("dialect", "output", "timeout", "delay"), "A generator")
        number = options.get("output", "1")
        if number not in ("1", "2", "3", "4"):
            raise InputError(f"The generator's output is {number!r}. Give its number, such as 2.")
        self._instrument = instrument_at(resource, options)
        self._lock = threading.RLock()
        self._is_plain = False
        try:
            self._identity, self._dialect = dialect_for(
                self._instrument, DIALECTS, options.get("dialect"), "generator"
            )
            self._name = f"The {self._dialect.name} at {resource}"
            if number != "1" and not self._dialect.numbers_outputs:
                raise InputError(f"{self._name} has one output. Leave out output={number}.")
        except BaseException:
            self.close()
            raise
        self._number = number if self._dialect.numbers_outputs else ""
        self._output = f"output {number} of the generator at {resource}"
        self.two_tones = self._two_tones if self._dialect.add_tone else None

    def sine(self, frequency: float, amplitude: float, offset: float = 0.0) -> None:
        require_positive("frequency", frequency)
        if amplitude == 0:  # no generator goes down to zero
            self.dc(offset)
        else:
            vpp = 2 * require_positive("amplitude", amplitude)
            settings = OutputSettings("SIN", _volts(offset), float(frequency), vpp)
            self._put_out(settings, self._dialect.sine)

    def dc(self, level: float) -> None:
        self._put_out(OutputSettings("DC", _volts(level)), self._dialect.dc)

    def off(self) -> None:
        with self._lock:
            switch_off(
                self._instrument,
                "generator",
                send=lambda: self._write(self._dialect.off),
                send_and_check=lambda: self._switch(on=False),
            )
            left_on.note_off(self._output)

    def close(self) -> None:
        self._instrument.close()

    def _two_tones(
        self, first: float, second: float, amplitude: float, offset: float = 0.0
    ) -> None:
        first, second = (require_positive("frequency", hertz) for hertz in (first, second))
        vpp = 2 * require_positive("amplitude", amplitude)
        settings = OutputSettings("SIN", _volts(offset), first, vpp, second)
        with self._lock:
            try:
                self._put_out(settings, (*self._dialect.sine, *self._dialect.add_tone))
            finally:
                self._is_plain = False  # the next setting must end the sum

    def _put_out(self, settings: OutputSettings, commands: Sequence[str]) -> None:
        # These digits keep each command within one USB packet; see `dialects`.
        numbers = {"vpp": f"{settings.vpp:.7g}", "offset": f"{settings.offset:.7g}"}
        numbers |= {"frequency": f"{settings.frequency:.12g}", "second": f"{settings.second:.12g}"}
        with self._lock:
            self._write(self._dialect.off)
            if self._dialect.has_error_queue:
                self._write("*CLS")
            if not self._is_plain:
                for mode in self._dialect.modes:
                    self._end_mode(mode)
                self._is_plain = True
            for command in (self._dialect.high_impedance, *commands):
                self._write(command, **numbers)
            if errors := self._errors():
                raise DeviceError(
                    f"{self._name} refused {_describe(settings)}: {errors[0]}. "
                    "Its output is off. Stay within its range."
                )
            self._check_settings(settings)
            if shutdown.ending.is_set():
                raise DeviceError("The program is ending, so the generator's output stays off.")
            left_on.note_on(self._output)
            # Were it cut short, the "off" on a new connection could overtake this "on".
            with shutdown.uninterrupted():
                self._switch(on=True)

    def _end_mode(self, mode: Mode) -> None:
        for command in (*mode.first, mode.off):
            self._write(command)
        if any(map(says_unsupported, self._errors())):
            return
        try:
            reply = self._query(mode.query)
        except NoAnswer:  # a model that lacks the mode, and does not say so
            self._errors()
            return
        if not re.fullmatch(mode.is_off, reply, re.IGNORECASE):
            raise DeviceError(
                f"{self._name} still modulates, sweeps or bursts: it answers "
                f"{mode.query.format(n=self._number)} with {reply[:80]!r}. "
                "Its output is off. Reset it to its defaults."
            )

    def _errors(self) -> list[str]:
        return queued_errors(self._query) if self._dialect.has_error_queue else []

    def _check_settings(self, wanted: OutputSettings) -> None:
        load = self._read(self._dialect.read_load)
        if load < _HIGH_IMPEDANCE:
            raise DeviceError(
                f"{self._name} still expects a load of {load:g} Ω, so its levels would be too "
                "high. Its output is off. Set the load to high impedance by hand."
            )
        found = self._read(self._dialect.read_settings)
        if wanted.second:
            found = replace(found, second=self._read(read_added_tone))
        if found.shape != wanted.shape:
            raise DeviceError(
                f"{self._name} has the shape {found.shape} in place of {wanted.shape}. "
                "Its output is off. Reset it to its defaults."
            )
        small = max(_SMALL_SHARE * max(wanted.vpp, abs(wanted.offset)), _SMALLEST)
        for field, name, unit, relative, absolute in _ROUNDING:
            asked, has = getattr(wanted, field), getattr(found, field)
            if not math.isclose(asked, has, rel_tol=relative, abs_tol=min(absolute, small)):
                raise DeviceError(
                    f"{self._name} set its {name} to {format_si(has, unit, 7)} in place of "
                    f"{format_si(asked, unit, 7)}. Its output is off. "
                    "Stay within its range and its resolution."
                )

    def _switch(self, *, on: bool) -> None:
        self._write(self._dialect.on if on else self._dialect.off)
        if self._read(self._dialect.read_output) != on:
            raise DeviceError(
                f"{self._name} did not switch its output {'on' if on else 'off'}. "
                "Look for an overload message on its panel."
            )

    def _write(self, command: str, **numbers: str) -> None:
        self._instrument.write(command.format(n=self._number, **numbers))

    def _query(self, command: str) -> str:
        return own_reply(self._instrument, command.format(n=self._number), self._identity)

    def _read(self, read_back: Callable[[Query], _Value]) -> _Value:
        last = ""

        def query(command: str) -> str:
            nonlocal last
            reply = self._query(command)
            last = f"{command.format(n=self._number)} with {reply[:80]!r}"
            return reply

        try:
            return read_back(query)
        except (ValueError, LookupError) as error:
            raise DeviceError(
                f"{self._name} answered {last}, unlike others of its family. "
                "Drive it from a script, with an object of your own."
            ) from error


def _volts(level: float) -> float:
    if not math.isfinite(level):
        raise InputError(f"The level is {level}. Give a number of volts.")
    return float(level)


def _describe(settings: OutputSettings) -> str:
    level = format_si(settings.offset, "V")
    if settings.shape == "DC":
        return f"a level of {level}"
    return (
        f"{format_si(settings.vpp, 'Vpp')} at {format_si(settings.frequency, 'Hz')} around {level}"
    )
