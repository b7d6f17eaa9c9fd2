"""What a plan sets besides the input, such as a supply or an oven, and with which instruments."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from firmware_interface.model.keys import as_flag, as_number, as_table, refuse_unknown
from firmware_interface.support.errors import InputError
from station.plans.rows import Row
from station.plans.values import MAX_POINTS, listed_values, positive_number, waiting_time

_INSTRUMENT_KEYS = ("address", "min", "max", "current_limit", "settle", "power")
_VALID_NAME = re.compile(r"[^\W\d]\w{0,29}")  # up to 30 letters, digits or _, with no digit first
_DEFAULT_SETTLE = 0.2  # s

Condition = Mapping[str, float]  # a value for each instrument that is set


@dataclass(frozen=True)
class Control:
    """What a plan says about one of its instruments.

    Attributes:
        source: A supply's address or a script's object; None if the plan gives neither.
        minimum, maximum: No condition may lie outside these.
        current_limit: A supply's current limit in amperes; None to leave it as it is.
        settle: The seconds to wait after each change.
        counts_as_power: Whether its voltage times its current is part of the chip's power.
    """

    name: str
    source: Any = None
    minimum: float = -math.inf
    maximum: float = math.inf
    current_limit: float | None = None
    settle: float = _DEFAULT_SETTLE
    counts_as_power: bool = True

    def require_within(self, value: float, minimum: float, maximum: float) -> None:
        """Refuse a value outside a range, which is the plan's or the instrument's own."""
        if not (minimum <= value <= maximum and math.isfinite(value)):
            raise InputError(
                f"The condition {self.name} = {value:g} is outside its instrument's limits of "
                f"{minimum:g} to {maximum:g}. Nothing was set. Check the value and its unit."
            )


def read_conditions(
    table: Mapping[str, Any], objects: Mapping[str, Any]
) -> tuple[tuple[Condition, ...], tuple[Control, ...]]:
    """Return every combination of the conditions' values, and a `Control` for each instrument.

    The first condition changes slowest. A plan with no conditions has one combination, which is
    empty. A script's ``objects`` take the place of the addresses of the same names.
    """
    entries = as_table("conditions", table.get("conditions", {}))
    values = {name: listed_values(name, entry) for name, entry in entries.items()}
    if math.prod(map(len, values.values())) > MAX_POINTS:
        raise InputError(f"The conditions come to over {MAX_POINTS:,} points. Give fewer.")
    described = as_table("instruments", table.get("instruments", {}))
    objects = as_table("instruments", objects)
    names = dict.fromkeys([*values, *described, *objects])
    controls = tuple(_read_control(name, described.get(name), objects.get(name)) for name in names)
    for control in controls:
        _require_usable(control, is_set=control.name in values)
        for value in values.get(control.name, ()):
            control.require_within(value, control.minimum, control.maximum)
    conditions = tuple(
        dict(zip(values, combination, strict=True))
        for combination in itertools.product(*values.values())
    )
    return conditions, controls


def describe(condition: Condition) -> str:
    """Return a condition in words, such as ``vdd = 1.8, oven = 85``."""
    return ", ".join(f"{name} = {value:g}" for name, value in condition.items())


def _read_control(name: str, entry: object, script_object: object) -> Control:
    """Return the control for an entry of ``[instruments]``: an address, a table or None."""
    if not _VALID_NAME.fullmatch(name) or name in {field.name for field in fields(Row)}:
        raise InputError(
            f"{name!r:.40} cannot name a condition or an instrument, since it names a column. "
            "Use a word of letters, digits and _ that the table does not use, such as vdd."
        )
    if not isinstance(entry, Mapping):
        return Control(name, entry if script_object is None else script_object)
    keys = as_table(name, entry)
    refuse_unknown(keys, _INSTRUMENT_KEYS, f" in the instrument {name}")
    current = keys.get("current_limit")
    return Control(
        name,
        source=keys.get("address") if script_object is None else script_object,
        minimum=as_number(f"{name}.min", keys.get("min", -math.inf)),
        maximum=as_number(f"{name}.max", keys.get("max", math.inf)),
        current_limit=None if current is None else _amperes(f"{name}.current_limit", current),
        settle=waiting_time(f"{name}.settle", keys.get("settle", _DEFAULT_SETTLE)),
        counts_as_power=as_flag(f"{name}.power", keys.get("power", True)),
    )


def _amperes(key: str, value: object) -> float:
    if isinstance(value, str):
        value = value.strip().removesuffix("A")
    return positive_number(key, value)


def _require_usable(control: Control, is_set: bool) -> None:
    """Refuse an instrument that cannot do its job. ``is_set`` says that a condition names it."""
    if isinstance(control.source, str):
        from firmware_interface.instruments.supplies.scpi import SupplyAddress

        SupplyAddress.parse(control.source)  # this checks the address, and opens nothing
        return
    if control.source is None:
        return  # a finished run can be judged again without it
    if not is_set and not callable(getattr(control.source, "read", None)):
        raise InputError(
            f"No condition is called {control.name}, and that instrument has no method read, so "
            "it would do nothing. Give it the name that it has under [conditions]."
        )
    for method in ("set", "off"):
        if is_set and not callable(getattr(control.source, method, None)):
            raise InputError(
                f"The instrument {control.name} is a {type(control.source).__name__} with no "
                f"method {method}. Give a supply's address, or an object with set(value) and off()."
            )
    if control.current_limit is not None:
        raise InputError(
            f"The instrument {control.name} is a script's object, which takes no current_limit. "
            "Remove the key, and set the limit in the script."
        )
