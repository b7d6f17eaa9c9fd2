"""One output of a bench supply, driven by SCPI.

The output goes on only after its settings have been read back. Later voltages are set while it
stays on, so that the chip keeps its state. A supply that does not hold its voltage is an error,
since every figure would then be given for a voltage that the chip never had.
"""

import math
import re
import threading
import time
from dataclasses import dataclass

from firmware_interface.instruments import left_on, shutdown
from firmware_interface.instruments.conversation import (
    dialect_for,
    instrument_at,
    own_reply,
    queued_errors,
    says_unsupported,
    switch_off,
)
from firmware_interface.instruments.instrument import Instrument
from firmware_interface.instruments.supplies.dialects import DIALECTS, Volts
from firmware_interface.model import format_si, require_positive
from firmware_interface.model.address import parse_options
from firmware_interface.support.errors import DeviceError, InputError

_ROUNDING = 1e-3  # of a setting that is read back, or so many volts
_LIMIT_ROUNDING = 0.05  # of a current limit that is read back
_VOLTAGE_SHARE = 0.005  # of the setting, by which the output may be off besides the family's error
_AT_THE_LIMIT = 0.98  # of the current limit, from which the supply is taken to be limiting
_RISE_TIME, _POLL = 2.0, 0.05  # s for the output to reach a new voltage, and between two looks
_OVERFLOW = 9e37  # SCPI's number for a reading that there is not
_OUTPUT_STATES = {"1": True, "+1": True, "ON": True, "0": False, "+0": False, "OFF": False}

# One lock for all supplies, since two outputs of one share its link and its selection.
_turn = threading.RLock()


@dataclass(frozen=True)
class SupplyAddress:
    """A VISA resource, with the options ``dialect``, ``output``, ``timeout`` and ``delay``.

    Attributes:
        link: It is opened by the first exchange.
    """

    link: Instrument
    output: int
    dialect: str | None

    @classmethod
    def parse(cls, address: str) -> "SupplyAddress":
        """Check an address, and open nothing."""
        resource, _, query = address.strip().partition("?")
        options = parse_options(query, ("dialect", "output", "timeout", "delay"), "A supply")
        number = options.get("output", "1")
        if number not in ("1", "2", "3"):
            raise InputError(f"The supply's output is {number!r}. Give its number, such as 2.")
        return cls(instrument_at(resource, options), int(number), options.get("dialect"))


class ScpiSupply:
    """A voltage source of one of the families in `DIALECTS`, recognised by ``*IDN?``.

    Args:
        address: Its link stays the caller's to close.
        current_limit: In amperes. With None the supply keeps the one that it has.

    Attributes:
        identity: Its reply to ``*IDN?``.
        limits: The lowest and the highest voltage of this output.
    """

    def __init__(self, address: SupplyAddress, current_limit: float | None = None) -> None:
        self._link, self._number = address.link, address.output
        self._wanted_limit = current_limit and require_positive("current limit", current_limit)
        self.identity, self._dialect = dialect_for(self._link, DIALECTS, address.dialect, "supply")
        self._name = f"The {self._dialect.name} at {self._link.address}"
        self._output = f"output {self._number} of the supply at {self._link.address}"
        self.limits = self._range()
        self._is_set = False
        if self._dialect.language_query and self._query(self._dialect.language_query) != "SCPI":
            raise DeviceError(
                f"{self._name} is not set to SCPI. Change its command set, and reboot it."
            )

    def set(self, value: float) -> None:
        """Put out so many volts, and return once they are there."""
        low, high = self.limits
        if not low <= value <= high:
            raise InputError(f"{self._name} cannot put out {value:g} V. Give {low:g} to {high:g}.")
        with _turn:
            self._select()
            self._write("*CLS")
            if not self._is_set:
                self._prepare(value)
            self._write(self._dialect.set_voltage, volts=value)
            self._require_no_error(format_si(value, "V"))
            self._require_setting(self._dialect.get_voltage, value, "V", _ROUNDING, _ROUNDING)
            if not self._is_set:
                self._switch_on()
            self._is_set = True
        deadline = time.monotonic() + _RISE_TIME
        while self._measure()[1] and time.monotonic() < deadline:
            time.sleep(_POLL)
        self.read()

    def read(self) -> dict[str, float]:
        """Return the ``voltage``, the ``current``, and the ``current_error`` that it may have."""
        readings, trouble = self._measure()
        if trouble:
            raise DeviceError(f"{self._name} {trouble}")
        current = abs(readings["current"])
        errors = (error for most, error in self._dialect.current_errors if current <= most)
        return readings | {"current_error": next(errors)}

    def off(self) -> None:
        with _turn:
            self._is_set = False
            switch_off(
                self._link,
                "supply",
                send=lambda: self._send_switch(on=False),
                send_and_check=lambda: self._switch(on=False),
            )
            left_on.note_off(self._output)

    def _range(self) -> Volts:
        models = self._dialect.ranges.items()
        outputs = next(ranges for model, ranges in models if re.search(model, self.identity))
        if self._number > len(outputs):
            raise InputError(f"{self._name} has no output {self._number}. Name another.")
        return outputs[self._number - 1]

    def _prepare(self, volts: float) -> None:
        """Make it a plain voltage source with the wanted current limit.

        The output is off meanwhile, unless it has these volts already: the user may have powered
        the chip to configure it.
        """
        if not math.isclose(self._numbers(self._dialect.get_voltage)[0], volts, abs_tol=_ROUNDING):
            self._switch(on=False)
        for command in self._dialect.prepare:
            self._write(command)
        if errors := [text for text in queued_errors(self._query) if not says_unsupported(text)]:
            raise DeviceError(f"{self._name} reports {errors[0]}. Reset it to its defaults.")
        if limit := self._wanted_limit:
            self._write(self._dialect.set_limit, amps=limit)
            self._require_no_error(f"a limit of {format_si(limit, 'A')}")
            self._require_setting(self._dialect.get_limit, limit, "A", _LIMIT_ROUNDING)

    def _switch_on(self) -> None:
        if shutdown.ending.is_set():
            raise DeviceError("The program is ending, so the supply's output stays off.")
        left_on.note_on(self._output)
        # Were it cut short, the "off" on a new connection could overtake this "on".
        with shutdown.uninterrupted():
            self._switch(on=True)

    def _measure(self) -> tuple[dict[str, float], str]:
        """Return the readings, and what is wrong if the output is not at its voltage."""
        with _turn:
            self._select()
            if not self._is_on():
                return {}, "has its output off. Look for a tripped protection on its panel."
            volts = self._numbers(self._dialect.get_voltage)[0]
            limit = self._numbers(self._dialect.get_limit)[0]
            numbers = [number for query in self._dialect.measure for number in self._numbers(query)]
        readings = {"voltage": volts} | dict(zip(self._dialect.measured, numbers, strict=False))
        if not abs(readings.get("current", math.inf)) < _OVERFLOW:
            return {}, "gives no reading of its current. Reset it to its defaults."
        tolerance = self._dialect.voltage_error + _VOLTAGE_SHARE * abs(volts)
        if abs(readings["current"]) >= _AT_THE_LIMIT * abs(limit):
            return {}, (
                f"is at its current limit of {format_si(limit, 'A')}, and does not hold "
                f"{format_si(volts, 'V')}. Look for a short circuit, or raise the limit."
            )
        if not abs(readings["voltage"] - volts) <= tolerance:
            return {}, (
                f"reads {format_si(readings['voltage'], 'V')} in place of {format_si(volts, 'V')}. "
                "Check the load, and the supply's current limit."
            )
        return readings, ""

    def _require_no_error(self, subject: str) -> None:
        if errors := queued_errors(self._query):
            raise DeviceError(
                f"{self._name} refused {subject}: {errors[0]}. Stay within its range."
            )

    def _require_setting(
        self, query: str, wanted: float, unit: str, relative: float, absolute: float = 0.0
    ) -> None:
        found = self._numbers(query)[0]
        if not math.isclose(found, wanted, rel_tol=relative, abs_tol=absolute):
            raise DeviceError(
                f"{self._name} is set to {format_si(found, unit)} in place of "
                f"{format_si(wanted, unit)}. Stay within its range and its resolution."
            )

    def _send_switch(self, *, on: bool) -> None:
        self._select()
        self._write(self._dialect.on if on else self._dialect.off)

    def _switch(self, *, on: bool) -> None:
        self._send_switch(on=on)
        if self._is_on() != on:
            raise DeviceError(
                f"{self._name} did not switch its output {'on' if on else 'off'}. "
                "Look for a message on its panel."
            )

    def _is_on(self) -> bool:
        reply = self._query(self._dialect.get_output)
        if reply.upper() not in _OUTPUT_STATES:
            raise self._strange(self._dialect.get_output, reply)
        return _OUTPUT_STATES[reply.upper()]

    def _select(self) -> None:
        if self._dialect.select:
            self._write(self._dialect.select)

    def _write(self, command: str, **numbers: float) -> None:
        texts = {name: f"{number:.9g}" for name, number in numbers.items()}
        self._link.write(command.format(n=self._number, **texts))

    def _query(self, command: str) -> str:
        return own_reply(self._link, command.format(n=self._number), self.identity)

    def _numbers(self, query: str) -> list[float]:
        reply = self._query(query)
        try:
            return [float(field) for field in reply.split(",")]
        except ValueError as error:
            raise self._strange(query, reply) from error

    def _strange(self, query: str, reply: str) -> DeviceError:
        return DeviceError(
            f"{self._name} answered {query.format(n=self._number)} with {reply[:80]!r}, unlike "
            "others of its family. Drive it from a script, with an object of your own."
        )
