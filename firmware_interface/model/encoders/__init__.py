"""The circuit models, with one file for each kind of circuit.

Event times go into an `Encoder`, and `Samples` come out. A kind holds all that is particular to
it: its keys, its equations, its event rate at DC, and a first guess for calibration. Other code
asks an encoder what it can do, and never which kind it is. `register_kind` adds a kind.

The modules, in reading order:

- `key` describes one parameter: its unit, its sign and its meaning.
- `base` has `Encoder`, the interface that each kind fills in, and the DC arithmetic they share.

- `iaf` is the simplest kind. The others are `bipolar`, `asdm`, `second_order`, `levels`, `delta`
  and `pwm`, whose carrier is measured by `pwm_carrier`.
- `terms` has the ways in which a real circuit departs from the textbook's, and says how to add one.
"""

from __future__ import annotations

from typing import TypeVar

from firmware_interface.model.encoders.asdm import Asdm
from firmware_interface.model.encoders.base import DcTable, Encoder
from firmware_interface.model.encoders.bipolar import Bipolar
from firmware_interface.model.encoders.delta import Delta
from firmware_interface.model.encoders.iaf import IntegrateAndFire
from firmware_interface.model.encoders.key import Key
from firmware_interface.model.encoders.levels import Levels
from firmware_interface.model.encoders.pwm import Pwm
from firmware_interface.model.encoders.second_order import SecondOrderAsdm
from firmware_interface.support.errors import InputError

__all__ = [
    "KINDS",
    "Asdm",
    "Bipolar",
    "DcTable",
    "Delta",
    "Encoder",
    "IntegrateAndFire",
    "Key",
    "Levels",
    "Pwm",
    "SecondOrderAsdm",
    "all_keys",
    "register_kind",
]

_Kind = TypeVar("_Kind", bound=Encoder)

KINDS: dict[str, type[Encoder]] = {
    model.kind: model
    for model in (IntegrateAndFire, Bipolar, Asdm, SecondOrderAsdm, Levels, Delta, Pwm)
}


def register_kind(model: type[_Kind]) -> type[_Kind]:
    """Let profiles name a new kind of encoder, and return its class. Use it as a class decorator.

    Args:
        model: A frozen, keyword-only dataclass that derives from `Encoder`.

    Raises:
        InputError: Its ``kind`` is not in lower case or is taken, or one of its fields was not made
            by `Key.field`.
    """
    if model.kind != model.kind.strip().lower():
        raise InputError(f"The kind {model.kind!r} cannot be read back. Name it in lower case.")
    model.schema()  # refuses a field that has no key
    if KINDS.setdefault(model.kind, model) is not model:
        raise InputError(f"The kind {model.kind!r} exists. Give {model.__name__} another name.")
    return model


def all_keys() -> dict[str, Key]:
    """Return the keys of all kinds by name, except for those that hold a list."""
    keys = (pair for model in KINDS.values() for pair in model.schema().items())
    return {name: key for name, key in keys if not key.is_list}
