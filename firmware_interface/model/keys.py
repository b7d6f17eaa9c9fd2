"""Reads TOML keys and values as people write them: in any letter case, and with SI prefixes.

Each function raises `InputError` with a message that names the key.
"""

import math
import tomllib
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from firmware_interface.model.units import parse_si
from firmware_interface.support.errors import InputError, suggestion


def parse_toml(text: str, example: str) -> dict[str, Any]:
    """Parse TOML text. ``example`` is a line or two of a good file, for the error message."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"This is not TOML: {error}. Write one key a line, such as {example}."
        ) from error


def as_table(name: str, value: object) -> dict[str, Any]:
    """Return ``value`` as a table whose keys are in lower case."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} is {value!r:.80}, not a table. Give it keys and values.")
    table = {str(key).strip().lower(): entry for key, entry in value.items()}
    if len(table) < len(value):
        raise InputError(f"{name} has a key twice, in different letter case. Remove one.")
    return table


def refuse_unknown(table: Iterable[str], known: Iterable[str], where: str = "") -> None:
    """Raise `InputError` for a key that is not ``known``. ``where`` goes into the message."""
    choices = list(known)
    for key in table:
        if key not in choices:
            raise InputError(f"The key {key!r:.80} is unknown{where}. {suggestion(key, choices)}")


def as_number(key: str, value: object) -> float:
    """Return a number, or text such as ``"62.5n"``, as a float."""
    try:
        if isinstance(value, str):
            return parse_si(value)
        if isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value):
            return float(value)
    except (InputError, OverflowError):
        pass
    raise InputError(f"{key} is {value!r:.80}, not a number. Write it like 0.5 or 1e-4.")


def as_numbers(key: str, entries: object) -> tuple[float, ...]:
    if not isinstance(entries, list | tuple):
        raise InputError(f"{key} is not a list. Write it like [1.0, 2.0].")
    return tuple(as_number(key, entry) for entry in entries)


def as_flag(key: str, value: object) -> bool:
    word = str(value).lower()
    if word not in ("true", "false", "1", "0"):
        raise InputError(f"{key} is {value!r:.80}. Write true or false.")
    return word in ("true", "1")
