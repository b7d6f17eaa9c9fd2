"""One output of a bench supply, driven by SCPI.

The output goes on only after its settings have been read back. Later voltages are set while it
stays on, so that the chip keeps its state. A supply that does not hold its voltage is an error,
since every figure would then be given for a voltage that the chip never had.
"""

import math
import re
import threading
import time
from typing import Self

from firmware_interface.instruments.conversation import (
    dialect_for,
    query_skipping_identity,
    queued_errors,
    says_unsupported,
)
from firmware_interface.instruments.output import OutputAddress, OutputSwitch
from firmware_interface.instruments.supplies.dialects import DIALECTS, VoltageRange
from firmware_interface.model import format_si, require_positive
from firmware_interface.support.errors import DeviceError, InputError

_MAX_OUTPUT = 3
_ROUNDING = 1e-3  # by which a voltage setting may read back off: as a share, or in volts
_CURRENT_ROUNDING = 0.05  # the share by which a current limit may read back off
_VOLTAGE_SHARE = 0.005  # of the setting, by which the output may be off besides the family's error
_LIMITING_SHARE = 0.98  # of the current limit, from which the supply is taken to be limiting
_RISE_TIME = 2.0  # s for the output to reach a new voltage
_POLL = 0.05  # s between two readings meanwhile
_OVERFLOW = 9e37  # SCPI reports a missing reading as a number above this
_OUTPUT_STATES = {"1": True, "+1": True, "ON": True, "0": False, "+0": False, "OFF": False}

# One lock for all supplies, since the outputs of one supply share its link and its selection.
_lock = threading.RLock()


class SupplyAddress(OutputAddress):
    """One output of a supply, as an address names it."""

    @classmethod
    def parse(cls, address: str) -> Self:
        """Check an address, and open nothing."""
        return cls.parse_for("supply", address, _MAX_OUTPUT)


class ScpiSupply:
    """A voltage source of one of the families in `DIALECTS`, recognised by ``*IDN?``.

    Args:
        address: The output. The caller closes its link.
        current_limit: In amperes. With None the supply keeps the one that it has.

    Attributes:
        identity: The supply's reply to ``*IDN?``.
        limits: The lowest and the highest voltage of this output.
    """

    def __init__(self, address: SupplyAddress, current_limit: float | None = None) -> None:
        self._link = address.link
        self._number = address.output
        self._current_limit = current_limit and require_positive("current limit", current_limit)
        self.identity, self._dialect = dialect_for(self._link, DIALECTS, address.dialect, "supply")
        self._name = f"The {self._dialect.name} at {self._link.address}"
        self._switch = OutputSwitch(address, "supply", self._name, self._send_switch, self._is_on)
        self.limits = self._find_voltage_range()
        self._is_powering = False
        if self._dialect.language_query and self._query(self._dialect.language_query) != "SCPI":
            raise DeviceError(
                f"{self._name} is not set to SCPI. Change its command set, and reboot it."
            )

    def set(self, value: float) -> None:
        """Set the output to ``value`` volts, and return once it has reached them."""
        low, high = self.limits
        if not low <= value <= high:
            raise InputError(f"{self._name} cannot put out {value:g} V. Give {low:g} to {high:g}.")
        with _lock:
            self._select()
            self._write("*CLS")
            if not self._is_powering:
                self._prepare(value)
            self._write(self._dialect.set_voltage, volts=value)
            self._require_no_error(format_si(value, "V"))
            self._require_setting(self._dialect.get_voltage, value, "V", _ROUNDING, _ROUNDING)
            if not self._is_powering:
                self._switch.switch_on()
            self._is_powering = True
        deadline = time.monotonic() + _RISE_TIME
        while True:
            _, trouble = self._measure()
            if not trouble or time.monotonic() >= deadline:
                break
            time.sleep(_POLL)
        self.read()  # raises if the output is still not at its voltage

    def read(self) -> dict[str, float]:
        """Return the ``voltage``, the ``current``, and the ``current_error`` that it may have."""
        readings, trouble = self._measure()
        if trouble:
            raise DeviceError(f"{self._name} {trouble}")
        current = abs(readings["current"])
        errors = (error for highest, error in self._dialect.current_errors if current <= highest)
        return readings | {"current_error": next(errors)}

    def off(self) -> None:
        with _lock:
            self._is_powering = False
            self._switch.switch_off()

    def _find_voltage_range(self) -> VoltageRange:
        models = self._dialect.ranges.items()
        outputs = next(ranges for model, ranges in models if re.search(model, self.identity))
        if self._number > len(outputs):
            raise InputError(f"{self._name} has no output {self._number}. Name another.")
        return outputs[self._number - 1]

    def _prepare(self, volts: float) -> None:
        """Make the output a plain voltage source with the wanted current limit.

        The output is off meanwhile, unless it is set to ``volts`` already: the user may have
        powered the chip to configure it.
        """
        if not math.isclose(
            self._query_numbers(self._dialect.get_voltage)[0], volts, abs_tol=_ROUNDING
        ):
            self._switch.send_and_check(on=False)
        for command in self._dialect.prepare:
            self._write(command)
        if errors := [text for text in queued_errors(self._query) if not says_unsupported(text)]:
            raise DeviceError(f"{self._name} reports {errors[0]}. Reset it to its defaults.")
        if current_limit := self._current_limit:
            self._write(self._dialect.set_current_limit, amps=current_limit)
            self._require_no_error(f"a limit of {format_si(current_limit, 'A')}")
            self._require_setting(
                self._dialect.get_current_limit, current_limit, "A", _CURRENT_ROUNDING
            )

    def _measure(self) -> tuple[dict[str, float], str]:
        """Return the readings and an empty string, or no readings and what is wrong.

        What is wrong is worded to follow the supply's name in a message.
        """
        with _lock:
            self._select()
            if not self._is_on():
                return {}, "has its output off. Look for a tripped protection on its panel."
            volts = self._query_numbers(self._dialect.get_voltage)[0]
            current_limit = self._query_numbers(self._dialect.get_current_limit)[0]
            numbers = [
                number for query in self._dialect.measure for number in self._query_numbers(query)
            ]
        readings = {"voltage": volts} | dict(zip(self._dialect.measured, numbers, strict=False))
        if not abs(readings.get("current", math.inf)) < _OVERFLOW:
            return {}, "gives no reading of its current. Reset it to its defaults."
        tolerance = self._dialect.voltage_error + _VOLTAGE_SHARE * abs(volts)
        if abs(readings["current"]) >= _LIMITING_SHARE * abs(current_limit):
            return {}, (
                f"is at its current limit of {format_si(current_limit, 'A')}, and does not hold "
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
        actual = self._query_numbers(query)[0]
        if not math.isclose(actual, wanted, rel_tol=relative, abs_tol=absolute):
            raise DeviceError(
                f"{self._name} is set to {format_si(actual, unit)} in place of "
                f"{format_si(wanted, unit)}. Stay within its range and its resolution."
            )

    def _send_switch(self, on: bool) -> None:
        self._select()
        self._write(self._dialect.on if on else self._dialect.off)

    def _is_on(self) -> bool:
        reply = self._query(self._dialect.get_output)
        if reply.upper() not in _OUTPUT_STATES:
            raise self._unreadable_reply(self._dialect.get_output, reply)
        return _OUTPUT_STATES[reply.upper()]

    def _select(self) -> None:
        if self._dialect.select:
            self._write(self._dialect.select)

    def _write(self, command: str, **numbers: float) -> None:
        texts = {name: f"{number:.9g}" for name, number in numbers.items()}
        self._link.write(command.format(n=self._number, **texts))

    def _query(self, command: str) -> str:
        return query_skipping_identity(self._link, command.format(n=self._number), self.identity)

    def _query_numbers(self, query: str) -> list[float]:
        reply = self._query(query)
        try:
            return [float(field) for field in reply.split(",")]
        except ValueError as error:
            raise self._unreadable_reply(query, reply) from error

    def _unreadable_reply(self, query: str, reply: str) -> DeviceError:
        return DeviceError(
            f"{self._name} answered {query.format(n=self._number)} with {reply[:80]!r}, unlike "
            "others of its family. Drive it from a script, with an object of your own."
        )
