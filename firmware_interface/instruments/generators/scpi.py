"""A bench generator driven by SCPI.

The output is off while settings change, and goes on only after they have been read back. So the
board never sees a level that nobody asked for, such as the doubled one of a 50 Ω load setting.
"""

import math
import re
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from firmware_interface.instruments.conversation import (
    dialect_for,
    query_skipping_identity,
    queued_errors,
    says_unsupported,
)
from firmware_interface.instruments.generators.dialects import (
    DIALECTS,
    Mode,
    OutputSettings,
    Query,
    read_added_tone,
)
from firmware_interface.instruments.instrument import NoAnswer
from firmware_interface.instruments.output import OutputAddress, OutputSwitch
from firmware_interface.model import format_si, require_positive
from firmware_interface.support.errors import DeviceError, InputError


class _Tolerance(NamedTuple):
    """How far a generator may round one field of `OutputSettings`, and its name in a message."""

    field: str
    label: str
    unit: str
    relative: float
    absolute: float


_TOLERANCES = (
    _Tolerance("frequency", "frequency", "Hz", 2e-6, 1e-6),
    _Tolerance("second", "second frequency", "Hz", 2e-6, 1e-6),
    _Tolerance("vpp", "amplitude", "Vpp", 2e-3, 0.55e-3),
    _Tolerance("offset", "offset", "V", 2e-3, 1.1e-3),
)
# The absolute tolerance could hide a small signal, so it is at most this share of the signal.
_SMALL_SIGNAL_SHARE = 0.01
_MIN_TOLERANCE = 1e-5  # V, however small the signal
_HIGH_IMPEDANCE = 1e6  # ohms; "infinite" reads back as 9.9E37
_MAX_OUTPUT = 4
_Value = TypeVar("_Value")


class ScpiGenerator:
    """A `Generator` of one of the families in `DIALECTS`, recognised by ``*IDN?``.

    `OutputAddress` describes the address. Any thread may call the methods.

    Attributes:
        two_tones: The method that puts out two sines, or None if the family cannot.
    """

    def __init__(self, address: str) -> None:
        parsed = OutputAddress.parse_for("generator", address, _MAX_OUTPUT)
        self._instrument = parsed.link
        self._lock = threading.RLock()
        self._modes_are_off = False
        try:
            self._identity, self._dialect = dialect_for(
                self._instrument, DIALECTS, parsed.dialect, "generator"
            )
            self._name = f"The {self._dialect.name} at {self._instrument.address}"
            if parsed.output != 1 and not self._dialect.numbers_outputs:
                raise InputError(f"{self._name} has one output. Leave out output={parsed.output}.")
        except BaseException:
            self.close()
            raise
        self._number = str(parsed.output) if self._dialect.numbers_outputs else ""
        self._switch = OutputSwitch(parsed, "generator", self._name, self._send_switch, self._is_on)
        self.two_tones = self._two_tones if self._dialect.add_tone else None

    def sine(self, frequency: float, amplitude: float, offset: float = 0.0) -> None:
        require_positive("frequency", frequency)
        if amplitude == 0:  # no generator goes down to zero
            self.dc(offset)
        else:
            vpp = 2 * require_positive("amplitude", amplitude)
            settings = OutputSettings("SIN", _require_finite_volts(offset), float(frequency), vpp)
            self._put_out(settings, self._dialect.sine)

    def dc(self, level: float) -> None:
        self._put_out(OutputSettings("DC", _require_finite_volts(level)), self._dialect.dc)

    def off(self) -> None:
        with self._lock:
            self._switch.switch_off()

    def close(self) -> None:
        self._instrument.close()

    def _two_tones(
        self, first: float, second: float, amplitude: float, offset: float = 0.0
    ) -> None:
        first, second = (require_positive("frequency", hertz) for hertz in (first, second))
        vpp = 2 * require_positive("amplitude", amplitude)
        settings = OutputSettings("SIN", _require_finite_volts(offset), first, vpp, second)
        with self._lock:
            try:
                self._put_out(settings, (*self._dialect.sine, *self._dialect.add_tone))
            finally:
                self._modes_are_off = False  # the next setting must end the sum

    def _put_out(self, settings: OutputSettings, commands: Sequence[str]) -> None:
        """Switch the output off, send ``commands``, check the ``settings``, and switch it on."""
        # These digits keep each command within one USB packet; see `dialects`.
        numbers = {
            "vpp": f"{settings.vpp:.7g}",
            "offset": f"{settings.offset:.7g}",
            "frequency": f"{settings.frequency:.12g}",
            "second": f"{settings.second:.12g}",
        }
        with self._lock:
            self._write(self._dialect.off)
            if self._dialect.has_error_queue:
                self._write("*CLS")
            if not self._modes_are_off:
                for mode in self._dialect.modes:
                    self._end_mode(mode)
                self._modes_are_off = True
            for command in (self._dialect.high_impedance, *commands):
                self._write(command, **numbers)
            if errors := self._take_errors():
                raise DeviceError(
                    f"{self._name} refused {_describe(settings)}: {errors[0]}. "
                    "Its output is off. Stay within its range."
                )
            self._check_settings(settings)
            self._switch.switch_on()

    def _end_mode(self, mode: Mode) -> None:
        """Switch a mode off and check that it is off, unless this model lacks the mode."""
        for command in (*mode.prepare, mode.off):
            self._write(command)
        if any(map(says_unsupported, self._take_errors())):
            return
        try:
            reply = self._query(mode.query)
        except NoAnswer:  # a model that lacks the mode, and does not say so
            self._take_errors()
            return
        if not re.fullmatch(mode.off_reply, reply, re.IGNORECASE):
            raise DeviceError(
                f"{self._name} still modulates, sweeps or bursts: it answers "
                f"{mode.query.format(n=self._number)} with {reply[:80]!r}. "
                "Its output is off. Reset it to its defaults."
            )

    def _take_errors(self) -> list[str]:
        return queued_errors(self._query) if self._dialect.has_error_queue else []

    def _check_settings(self, wanted: OutputSettings) -> None:
        """Raise `DeviceError` unless the load, the shape and the numbers read back as set."""
        load = self._read(self._dialect.read_load)
        if load < _HIGH_IMPEDANCE:
            raise DeviceError(
                f"{self._name} still expects a load of {load:g} Ω, so its levels would be too "
                "high. Its output is off. Set the load to high impedance by hand."
            )
        actual = self._read(self._dialect.read_settings)
        if wanted.second:
            actual = replace(actual, second=self._read(read_added_tone))
        if actual.shape != wanted.shape:
            raise DeviceError(
                f"{self._name} has the shape {actual.shape} in place of {wanted.shape}. "
                "Its output is off. Reset it to its defaults."
            )
        signal_size = max(wanted.vpp, abs(wanted.offset))
        max_absolute = max(_SMALL_SIGNAL_SHARE * signal_size, _MIN_TOLERANCE)
        for field, label, unit, relative, absolute in _TOLERANCES:
            asked = getattr(wanted, field)
            reported = getattr(actual, field)
            absolute = min(absolute, max_absolute)
            if not math.isclose(asked, reported, rel_tol=relative, abs_tol=absolute):
                raise DeviceError(
                    f"{self._name} set its {label} to {format_si(reported, unit, 7)} in place of "
                    f"{format_si(asked, unit, 7)}. Its output is off. "
                    "Stay within its range and its resolution."
                )

    def _send_switch(self, on: bool) -> None:
        self._write(self._dialect.on if on else self._dialect.off)

    def _is_on(self) -> bool:
        return self._read(self._dialect.read_output)

    def _write(self, command: str, **numbers: str) -> None:
        self._instrument.write(command.format(n=self._number, **numbers))

    def _query(self, command: str) -> str:
        return query_skipping_identity(
            self._instrument, command.format(n=self._number), self._identity
        )

    def _read(self, read_back: Callable[[Query], _Value]) -> _Value:
        """Call one of the dialect's ``read_`` functions. An unreadable reply is a `DeviceError`."""
        last_exchange = ""

        def query(command: str) -> str:
            nonlocal last_exchange
            reply = self._query(command)
            last_exchange = f"{command.format(n=self._number)} with {reply[:80]!r}"
            return reply

        try:
            return read_back(query)
        except (ValueError, LookupError) as error:
            raise DeviceError(
                f"{self._name} answered {last_exchange}, unlike others of its family. "
                "Drive it from a script, with an object of your own."
            ) from error


def _require_finite_volts(level: float) -> float:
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
