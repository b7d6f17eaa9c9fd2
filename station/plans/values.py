"""Parsing a plan's values: a number, a list or a range, with or without SI prefixes.

Each function takes the key's name, which it uses only in its error messages.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from firmware_interface.model import format_si, parse_duration, require_positive
from firmware_interface.model.keys import as_number, as_table, refuse_unknown
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError, suggestion

MAX_POINTS = 10_000  # in one plan

_MAX_VOLTS = 1000.0  # a larger input is taken for a mistyped prefix
_MAX_WAIT = 86_400.0  # s, which is one day
_SPACINGS = ("linear", "log")
_ROUNDING_OF_ZERO = 1e-12  # as a share of a linear range's width; a smaller value is set to zero


def positive_number(key: str, value: object) -> float:
    """Return a key's number, which must be above zero."""
    return require_positive(key, as_number(key, value))


def whole_number(key: str, value: object, minimum: int, maximum: int) -> int:
    """Return a key's whole number, which must lie from ``minimum`` to ``maximum``."""
    number = as_number(key, value)
    if not (minimum <= number <= maximum and number.is_integer()):
        raise InputError(
            f"{key} is {number:.12g}. Give a whole number from {minimum} to {maximum:,}."
        )
    return int(number)


def require_plausible(peak: float) -> None:
    """Refuse an absurd voltage, such as ``"500M"`` for ``"500m"``, before a generator gets it."""
    if peak > _MAX_VOLTS:
        raise InputError(f"The input would reach {format_si(peak, 'V')}. Check the units.")


def duration(key: str, value: object) -> float:
    """Return a key's seconds, which may also be written like ``"10min"``."""
    if isinstance(value, str):
        with suppress(InputError):  # the error below names the key
            return parse_duration(value)
    return as_number(key, value)


def waiting_time(key: str, value: object) -> float:
    """Return the seconds of a wait, which may be zero."""
    seconds = duration(key, value)
    if not 0 <= seconds <= _MAX_WAIT:
        raise InputError(f"{key} is {seconds:.12g}. Give 0 to {_MAX_WAIT:,.0f} seconds.")
    return seconds


def listed_values(key: str, entry: object) -> list[float]:
    """Return the values of a key that is a number, a list of them or a range."""
    if isinstance(entry, Mapping):
        return _expand_range(key, as_table(key, entry))
    if isinstance(entry, np.ndarray):
        entry = entry.tolist()
    listed = entry if isinstance(entry, list | tuple | range) else [entry]
    if not 0 < len(listed) <= MAX_POINTS:
        raise InputError(f"{key} has {len(listed):,} values. Give 1 to {MAX_POINTS:,}.")
    return [as_number(key, value) for value in listed]


def _expand_range(key: str, table: dict[str, Any]) -> list[float]:
    """Return the values of a table ``{ from, to, points, spacing }``, with both ends exact."""
    refuse_unknown(table, ["from", "to", "points", "spacing"], f" in {key}")
    if not table.keys() >= {"from", "to", "points"}:
        raise InputError(
            f"The range of {key} is incomplete. "
            'Write it like { from = 0.01, to = 1, points = 5, spacing = "log" }.'
        )
    first, last = (as_number(f"{key}.{end}", table[end]) for end in ("from", "to"))
    count = whole_number(f"{key}.points", table["points"], 2, MAX_POINTS)
    spacing = str(table.get("spacing", "linear")).lower()
    if spacing not in _SPACINGS:
        raise InputError(
            f"The spacing {spacing!r:.40} is unknown. {suggestion(spacing, _SPACINGS)}"
        )
    if not math.isfinite(last - first) or (spacing == "log" and min(first, last) <= 0):
        raise InputError(
            f"{key} cannot run from {first:g} to {last:g} in {spacing} steps. "
            "Both ends must be finite, and for log steps above zero."
        )
    if spacing == "log":
        inner = np.geomspace(first, last, count)[1:-1]
    else:
        inner = np.linspace(first, last, count)[1:-1]
        inner[np.abs(inner) < _ROUNDING_OF_ZERO * abs(last - first)] = 0
    # A run is resumed only if its points are equal, and the last digits differ between machines.
    return [first, *(round_to_digits(value, 10) for value in inner), last]
