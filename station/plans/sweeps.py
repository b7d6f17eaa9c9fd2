"""From a plan's sweep tables to its points and their limits."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_interface.model import format_si, parse_duration, require_positive
from firmware_interface.model.keys import as_number, as_table, refuse_unknown
from firmware_interface.support.errors import InputError, suggestion
from station.plans.results import FIGURES

END_PERIODS = 24  # Nyquist periods at each end of a reconstruction that are left unmeasured
UNITS = {"amplitude": "V", "frequency": "Hz", "offset": "V"}  # of what can be swept
KEYS = (*UNITS, "repeats", "seconds", "settle", "limits")  # of a sweep, or of the plan for all
MAX_POINTS = 10_000

_MAX_VOLTS = 1000.0
_MAX_SETTLE = 86_400.0  # s
_MAX_NAME = 60
_USUAL_SETTLE = 0.1  # s
# How long a point is recorded, in Nyquist periods and in periods of its tone.
_LEAST_NYQUIST, _USUAL_NYQUIST, _MOST_NYQUIST = 2 * END_PERIODS + 64, 2000, 2_000_000
_LEAST_TONE, _USUAL_TONE = 3, 10
_SPACINGS = ("linear", "log")


@dataclass(frozen=True)
class SpecLimit:
    """The range in which a column of the table must lie."""

    column: str
    least: float = -math.inf
    most: float = math.inf


@dataclass(frozen=True)
class Point:
    """One sine on the board's input. ``number`` and ``repeat`` count from 1."""

    number: int
    sweep: str
    amplitude: float
    frequency: float
    offset: float
    repeat: int
    seconds: float
    settle: float
    limits: tuple[SpecLimit, ...]

    @property
    def stimulus(self) -> dict[str, float]:
        """All that decides what is recorded."""
        return {key: getattr(self, key) for key in (*UNITS, "repeat", "seconds", "settle")}

    def __str__(self) -> str:
        around = f" around {format_si(self.offset, 'V')}" if self.offset else ""
        return f"{format_si(self.amplitude, 'V')} at {format_si(self.frequency, 'Hz')}{around}"


def points_of(
    tables: Sequence[Mapping[str, Any]], shared: Mapping[str, Any], bandwidth: float
) -> tuple[Point, ...]:
    """Each sweep's points in turn. What a sweep leaves out it takes from ``shared``."""
    points: list[Point] = []
    names: set[str] = set()
    for number, own in enumerate(tables, 1):
        name = str(own.get("name", number)).strip()
        if name in names or not 0 < len(name) <= _MAX_NAME:
            raise InputError(
                f"Sweep {number} is named {name!r:.80}. "
                f"Give each sweep a name of its own, of 1 to {_MAX_NAME} characters."
            )
        names.add(name)
        try:
            refuse_unknown(own, ["name", *KEYS])
            limits = tuple((_limits(shared) | _limits(own)).values())
            points += _sweep(name, {**shared, **own}, limits, bandwidth, len(points))
        except InputError as error:
            if "sweep" not in shared:
                raise
            raise InputError(f"Sweep {name!r}: {error}") from error
    return tuple(points)


def positive(key: str, value: object) -> float:
    return require_positive(key, as_number(key, value))


def whole(key: str, value: object, least: int, most: int) -> int:
    number = as_number(key, value)
    if not (least <= number <= most and number.is_integer()):
        raise InputError(f"{key} is {number:g}. Give a whole number from {least} to {most:,}.")
    return int(number)


def require_plausible(peak: float) -> None:
    """Catch ``"500M"`` for ``"500m"`` before a generator does."""
    if peak > _MAX_VOLTS:
        raise InputError(f"The input would reach {format_si(peak, 'V')}. Check the units.")


def _sweep(
    name: str, keys: Mapping[str, Any], limits: tuple[SpecLimit, ...], bandwidth: float, before: int
) -> Iterator[Point]:
    for key in ("amplitude", "frequency"):
        if key not in keys:
            raise InputError(f"There is no {key}. Give one in {UNITS[key]}, or a list of them.")
    amplitudes = [require_positive("amplitude", a) for a in _values("amplitude", keys["amplitude"])]
    frequencies = _values("frequency", keys["frequency"])
    offsets = _values("offset", keys.get("offset", 0))
    repeats = range(1, whole("repeats", keys.get("repeats", 1), 1, MAX_POINTS) + 1)
    count = before + math.prod(map(len, (amplitudes, frequencies, offsets, repeats)))
    if count > MAX_POINTS:
        raise InputError(f"The plan comes to {count:,} points. Keep it to {MAX_POINTS:,}.")
    require_plausible(max(amplitudes) + max(map(abs, offsets)))
    settle = as_number("settle", _duration(keys.get("settle", _USUAL_SETTLE)))
    if not 0 <= settle <= _MAX_SETTLE:
        raise InputError(f"settle is {settle:g}. Give 0 to {_MAX_SETTLE:,.0f} seconds.")
    given = positive("seconds", _duration(keys["seconds"])) if "seconds" in keys else None
    seconds = {frequency: _seconds(given, frequency, bandwidth) for frequency in frequencies}
    grid = itertools.product(offsets, frequencies, amplitudes, repeats)
    for number, (offset, hz, amplitude, repeat) in enumerate(grid, before + 1):
        yield Point(number, name, amplitude, hz, offset, repeat, seconds[hz], settle, limits)


def _values(key: str, given: object) -> list[float]:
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


def _duration(value: object) -> object:
    """``"10min"`` in seconds. What is no duration is left for the error that names its key."""
    with suppress(InputError):
        return parse_duration(value) if isinstance(value, str) else value
    return value


def _seconds(given: float | None, frequency: float, bandwidth: float) -> float:
    tone = format_si(require_positive("frequency", frequency), "Hz", 7)
    if frequency > bandwidth:
        raise InputError(
            f"{tone} is above the bandwidth of {format_si(bandwidth, 'Hz', 7)}. "
            "Lower the frequency, or raise the bandwidth."
        )
    nyquist = 1 / (2 * bandwidth)
    least = max(_LEAST_NYQUIST * nyquist, _LEAST_TONE / frequency + 2 * END_PERIODS * nyquist)
    most = _MOST_NYQUIST * nyquist
    if least > most:
        raise InputError(
            f"{tone} is too slow for a bandwidth of {format_si(bandwidth, 'Hz')}. "
            "Raise the frequency, or give this sweep a plan with a lower bandwidth."
        )
    if given is None:
        return min(max(_USUAL_NYQUIST * nyquist, _USUAL_TONE / frequency), most)
    if not least <= given <= most:
        raise InputError(
            f"seconds is {given:g}, but {tone} needs {1.01 * least:.3g} to {most:.4g} s at this "
            "bandwidth. Change it, or leave it out."
        )
    return given


def _limits(keys: Mapping[str, Any]) -> dict[str, SpecLimit]:
    table = as_table("limits", keys.get("limits", {}))
    for key in table.keys() & KEYS:
        raise InputError(f"{key} stands among the limits. Move it above their heading.")
    refuse_unknown(table, FIGURES, " in limits")
    limits = {}
    for column, given in table.items():
        if not (isinstance(given, Mapping) and given):
            raise InputError(
                f"The limit on {column} does not say which side is good. "
                f"Write {column} = {{ min = ... }} or {{ max = ... }}."
            )
        ends = as_table(column, given)
        refuse_unknown(ends, ["min", "max"], f" in the limit on {column}")
        least = as_number(f"{column}.min", ends.get("min", -math.inf))
        most = as_number(f"{column}.max", ends.get("max", math.inf))
        if least > most:
            raise InputError(f"The limit on {column} has its min above its max. Swap them.")
        limits[column] = SpecLimit(column, least, most)
    return limits
