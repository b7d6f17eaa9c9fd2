"""A plan's numbers as people write them: one, a list or a range, with SI prefixes."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from firmware_interface.model import format_si, parse_duration, require_positive
from firmware_interface.model.keys import as_number, as_table, refuse_unknown
from firmware_interface.support.errors import InputError, suggestion

MAX_POINTS = 10_000  # of a plan

_MAX_VOLTS = 1000.0
_MAX_WAIT = 86_400.0  # s
_SPACINGS = ("linear", "log")


def positive(key: str, value: object) -> float:
    """Return a key's number, which must be above zero."""
    return require_positive(key, as_number(key, value))


def whole(key: str, value: object, least: int, most: int) -> int:
    """Return a key's whole number, which must lie within these two."""
    number = as_number(key, value)
    if not (least <= number <= most and number.is_integer()):
        raise InputError(f"{key} is {number:g}. Give a whole number from {least} to {most:,}.")
    return int(number)


def require_plausible(peak: float) -> None:
    """Catch ``"500M"`` for ``"500m"`` before a generator does."""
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
        raise InputError(f"{key} is {seconds:g}. Give 0 to {_MAX_WAIT:,.0f} seconds.")
    return seconds


def listed_values(key: str, given: object) -> list[float]:
    """Return the values of a key that is a number, a list of them or a range."""
    if isinstance(given, Mapping):
        return _range(key, as_table(key, given))
    if isinstance(given, np.ndarray):
        given = given.tolist()
    listed = given if isinstance(given, list | tuple | range) else [given]
    if not 0 < len(listed) <= MAX_POINTS:
        raise InputError(f"{key} has {len(listed):,} values. Give 1 to {MAX_POINTS:,}.")
    return [as_number(key, value) for value in listed]


def _range(key: str, table: dict[str, Any]) -> list[float]:
    refuse_unknown(table, ["from", "to", "points", "spacing"], f" in {key}")
    if not table.keys() >= {"from", "to", "points"}:
        raise InputError(
            f"The range of {key} is incomplete. "
            'Write it like { from = 0.01, to = 1, points = 5, spacing = "log" }.'
        )
    first, last = (as_number(f"{key}.{end}", table[end]) for end in ("from", "to"))
    count = whole(f"{key}.points", table["points"], 2, MAX_POINTS)
    spacing = str(table.get("spacing", "linear")).lower()
    if spacing not in _SPACINGS:
        raise InputError(
            f"The spacing {spacing!r:.40} is unknown. {suggestion(spacing, _SPACINGS)}"
        )
    if not math.isfinite(last - first) or (spacing == "log" and min(first, last) <= 0):
        raise InputError(
            f"{key} cannot run from {first:g} to {last:g} in {spacing} steps. "
            "Give finite ends, and for log steps ones above zero."
        )
    inner = np.linspace(first, last, count)[1:-1]
    if spacing == "log":
        inner = np.geomspace(first, last, count)[1:-1]
    else:  # so that zero is zero
        inner[np.abs(inner) < 1e-12 * abs(last - first)] = 0
    # Rounded, so that another machine's last digit does not make it another plan.
    return [first, *(float(f"{value:.10g}") for value in inner), last]
