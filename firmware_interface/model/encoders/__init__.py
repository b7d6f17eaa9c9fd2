"""Circuit models, one file a kind.

A kind holds all that is particular to it: its keys, its equations, its DC rate and a first guess.
Other code reads those, and never asks which kind it has. `register_kind` adds one.
"""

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
    """Let profiles name a new kind of encoder. It can be used as a class decorator.

    Args:
        model: A frozen dataclass that derives from `Encoder`.

    Returns:
        ``model`` itself.

    Raises:
        InputError: Its name is not lower case or is taken, or a field was not made by `Key.field`.

    Example:
        >>> from firmware_interface import Asdm, register_kind
        >>> class Mine(Asdm):
        ...     kind = "iaf"
        >>> register_kind(Mine)
        Traceback (most recent call last):
        firmware_interface.support.errors.InputError: The kind 'iaf' exists. Give Mine another name.
    """
    if model.kind != model.kind.strip().lower():
        raise InputError(f"The kind {model.kind!r} cannot be read back. Name it in lower case.")
    model.schema()
    if KINDS.setdefault(model.kind, model) is not model:
        raise InputError(f"The kind {model.kind!r} exists. Give {model.__name__} another name.")
    return model


def all_keys() -> dict[str, Key]:
    """The keys of all kinds that hold one value, by name."""
    keys = (pair for model in KINDS.values() for pair in model.schema().items())
    return {name: key for name, key in keys if key.default != ()}
