"""Setting a run's conditions and reading its instruments, which go off however the run ends."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

from firmware_interface.instruments.shutdown import switched_off_on_exit
from firmware_interface.support.errors import DeviceError, InputError, StationError
from station.plans.conditions import Condition, Control

# The readings that give a power, under the names that a driver is likely to have for them.
_VOLTAGE_NAMES = ("voltage", "voltage_v", "volts")
_CURRENT_NAMES = ("current", "current_a", "amps")


@dataclass(frozen=True)
class InstrumentReadings:
    """What the instruments showed at one point. A point's recording stores these fields by name.

    Attributes:
        values: Each reading under its column's name, such as ``vdd_current``.
        power, power_error: In watts; None if no instrument reads both a voltage and a current.
    """

    values: dict[str, float | str]
    power: float | None = None
    power_error: float | None = None


class Instruments:
    """A plan's open instruments. Each control's ``source`` is an object, and never an address."""

    def __init__(self, controls: Sequence[Control]) -> None:
        self.controls = {control.name: control for control in controls}
        self._condition: dict[str, float] = {}

    def is_at(self, condition: Condition) -> bool:
        """Return whether this condition is the one that was set last."""
        return self._condition == condition

    def set(self, condition: Condition) -> float:
        """Set the values that have changed, in the plan's order. Return the seconds to wait."""
        wait = 0.0
        for name, value in condition.items():
            if self._condition.get(name) != value:
                with _add_note_on_error(f"The run was setting {name} = {value:g}."):
                    self.controls[name].source.set(value)
                self._condition[name] = value
                wait = max(wait, self.controls[name].settle)
        return wait

    def read(self) -> InstrumentReadings:
        """Read every instrument that can be read."""
        values: dict[str, float | str] = {}
        powers, errors = [], []
        for name, control in self.controls.items():
            readings = _readings_of(control)
            values |= {f"{name}_{key}": value for key, value in readings.items()}
            volts = _finite_reading(readings, _VOLTAGE_NAMES)
            amps = _finite_reading(readings, _CURRENT_NAMES)
            if control.counts_as_power and volts is not None and amps is not None:
                # A negative supply's current has one sign on some models and the other on others.
                powers.append(volts * amps if volts >= 0 else abs(volts * amps))
                errors.append(abs(volts) * (_finite_reading(readings, ["current_error"]) or 0.0))
        if not powers:
            return InstrumentReadings(values)
        return InstrumentReadings(values, sum(powers), sum(errors))


@contextmanager
def open_instruments(
    controls: Sequence[Control], conditions: Sequence[Condition]
) -> Iterator[Instruments]:
    """Connect to the instruments, and check every condition against their limits.

    Nothing is set yet. They are switched off in reverse order, however the block ends.
    """
    with ExitStack() as stack:
        links: dict[str, Any] = {}
        opened = [replace(control, source=_connect(control, links, stack)) for control in controls]
        for control in opened:
            _require_within_its_range(control, conditions)
        for control in opened:
            if callable(getattr(control.source, "off", None)):
                stack.enter_context(switched_off_on_exit(partial(_switch_off, control)))
        yield Instruments(opened)


def _require_within_its_range(control: Control, conditions: Sequence[Condition]) -> None:
    """Refuse a condition outside the ``limits`` of an open instrument, if it has any."""
    allowed = getattr(control.source, "limits", None)
    if not isinstance(allowed, tuple | list):
        return
    if len(allowed) != 2:
        raise InputError(
            f"The instrument {control.name} has limits of {allowed!r}. "
            "Give a pair of its lowest and its highest value."
        )
    for condition in conditions:
        if control.name in condition:
            control.require_within(condition[control.name], *allowed)


def _switch_off(control: Control) -> None:
    """Switch an instrument off. If a script's object fails at that, say which one may be on."""
    try:
        control.source.off()
    except StationError:
        raise  # a supply's own error says so already
    except Exception as error:
        raise DeviceError(
            f"The instrument {control.name} could not be switched off: {error!r}. "
            "It may still be on, so switch it off by hand."
        ) from error


@contextmanager
def _add_note_on_error(activity: str) -> Iterator[None]:
    """Add ``activity`` as a note to any error, so that a script's own error keeps its type."""
    try:
        yield
    except Exception as error:
        error.add_note(activity)
        raise


def _connect(control: Control, links: dict[str, Any], stack: ExitStack) -> Any:
    """Return the object that works a control's instrument.

    Several outputs of one supply share one link. ``links`` keeps the links by their addresses.
    """
    if control.source is None:
        raise InputError(
            f"Nothing sets {control.name}. Give its supply under [instruments], as "
            f'{control.name} = "ADDRESS", or pass an object to run_plan in instruments=.'
        )
    if not isinstance(control.source, str):
        return control.source
    from firmware_interface.instruments.supplies.scpi import ScpiSupply, SupplyAddress

    address = SupplyAddress.parse(control.source)
    link = links.setdefault(address.link.address.upper(), address.link)
    stack.enter_context(closing(link))
    return ScpiSupply(replace(address, link=link), control.current_limit)


def _readings_of(control: Control) -> dict[str, float | str]:
    read = getattr(control.source, "read", None)
    with _add_note_on_error(f"The run was reading {control.name}."):
        readings = read() if callable(read) else {}
    if not isinstance(readings, Mapping):
        raise DeviceError(
            f"read() of the instrument {control.name} gave {readings!r:.60}. "
            'Let it return named readings, such as {"current": 1e-3}.'
        )
    return {
        str(key): float(value) if isinstance(value, Real) else str(value)
        for key, value in readings.items()
        if value is not None
    }


def _finite_reading(readings: Mapping[str, float | str], names: Sequence[str]) -> float | None:
    """Return the first reading under one of these names that is a finite number."""
    for key, value in readings.items():
        if key.lower() in names and isinstance(value, float) and math.isfinite(value):
            return value
    return None
