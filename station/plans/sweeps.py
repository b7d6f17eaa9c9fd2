"""From a plan's sweep tables to its points and their limits."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from firmware_interface.model import format_si, require_positive
from firmware_interface.model.keys import as_number, as_table, refuse_unknown
from firmware_interface.support.errors import InputError
from station.plans import rows
from station.plans.conditions import Condition, describe
from station.plans.values import (
    MAX_POINTS,
    duration,
    listed_values,
    positive,
    require_plausible,
    waiting_time,
    whole,
)

END_PERIODS = 24  # Nyquist periods at each end of a reconstruction that are left unmeasured
_TONE_KEYS = ("amplitude", "frequency", "offset", "second_frequency")
# Those of a sweep, or of the plan for all its sweeps.
KEYS = (*_TONE_KEYS, "level", "repeats", "seconds", "settle", "limits")

_LIMITED = (
    *rows.DECODED_FIGURES,
    *map(rows.raw, rows.DECODED_FIGURES),
    *rows.COUNTED_FIGURES,
    "jitter_s",
)
_MAX_NAME = 60
_USUAL_SETTLE = 0.1  # s
# How long a point is recorded, in Nyquist periods.
_LEAST_NYQUIST = 2 * END_PERIODS + 64
_USUAL_NYQUIST = 2000
_MOST_NYQUIST = 2_000_000
# The same in periods of its slowest tone.
_LEAST_CYCLES = 3
_USUAL_CYCLES = 10


@dataclass(frozen=True)
class SpecLimit:
    """The range in which a column of the table must lie."""

    column: str
    least: float = -math.inf
    most: float = math.inf


@dataclass(frozen=True)
class Point:
    """One input under one condition: a tone, two tones, or with no amplitude a constant.

    Attributes:
        number, repeat, condition_number: Each counts from 1.
        second_frequency: That of a second tone of the same amplitude; zero for none.
    """

    number: int
    sweep: str
    amplitude: float
    frequency: float
    offset: float
    repeat: int
    seconds: float
    settle: float
    limits: tuple[SpecLimit, ...]
    second_frequency: float = 0.0
    condition: Condition = field(default_factory=dict, hash=False)
    condition_number: int = 1

    @property
    def stimulus(self) -> dict[str, Any]:
        """All that decides what is recorded. Run folders store it, so an unused key stays out."""
        always = ("amplitude", "frequency", "offset", "repeat", "seconds", "settle")
        optional = {"second_frequency": self.second_frequency, "condition": dict(self.condition)}
        used = {key: value for key, value in optional.items() if value}
        return {key: getattr(self, key) for key in always} | used

    @property
    def swing(self) -> float:
        """The volts by which the input passes its offset, to either side."""
        return self.amplitude * (2 if self.second_frequency else 1)

    @property
    def decoded_figures(self) -> tuple[str, ...]:
        """The figures that a reconstruction of this input gives."""
        if not self.amplitude:
            return rows.LEVEL_FIGURES
        return rows.TWO_TONE_FIGURES if self.second_frequency else rows.TONE_FIGURES

    def gives(self, column: str) -> bool:
        """Whether a figure can be measured with this input."""
        if column == "jitter_s":
            return not self.amplitude
        return rows.without_raw(column) in (*self.decoded_figures, *rows.COUNTED_FIGURES)

    def __str__(self) -> str:
        text = f"{format_si(self.offset, 'V')} DC"
        if self.amplitude:
            tones = (format_si(hz, "Hz") for hz in (self.frequency, self.second_frequency) if hz)
            text = f"{format_si(self.amplitude, 'V')} at {' and '.join(tones)}"
            if self.offset:
                text += f" around {format_si(self.offset, 'V')}"
        return f"{text}, {describe(self.condition)}" if self.condition else text


class _Input(NamedTuple):
    offset: float
    frequency: float = 0.0
    amplitude: float = 0.0
    second_frequency: float = 0.0


def points_of(
    tables: Sequence[Mapping[str, Any]],
    shared: Mapping[str, Any],
    bandwidth: float,
    conditions: Sequence[Condition],
) -> tuple[Point, ...]:
    """Return each sweep's points in turn, under one condition after the other.

    What a sweep leaves out it takes from ``shared``.
    """
    points: list[Point] = []
    names: set[str] = set()
    for number, table in enumerate(tables, 1):
        name = str(table.get("name", number)).strip()
        if name in names or not 0 < len(name) <= _MAX_NAME:
            raise InputError(
                f"Sweep {number} is named {name!r:.80}. "
                f"Give each sweep a name of its own, of 1 to {_MAX_NAME} characters."
            )
        names.add(name)
        try:
            refuse_unknown(table, ["name", *KEYS])
            sweep = list(_sweep(name, table, shared, bandwidth, len(points)))
            _require_measurable(_limits(table), sweep)
        except InputError as error:
            if "sweep" not in shared:
                raise
            raise InputError(f"Sweep {name!r}: {error}") from error
        points += sweep
    _require_measurable(_limits(shared), points)
    _require_few(len(points) * len(conditions))
    grid = itertools.product(enumerate(conditions, 1), points)
    return tuple(
        replace(point, number=number, condition=condition, condition_number=condition_number)
        for number, ((condition_number, condition), point) in enumerate(grid, 1)
    )


def _sweep(
    name: str, table: Mapping[str, Any], shared: Mapping[str, Any], bandwidth: float, before: int
) -> Iterator[Point]:
    """Yield a sweep's points, which follow so many others and are numbered later."""
    keys = {**shared, **table}
    # A sweep of levels ignores the plan's tone, and a sweep of tones the plan's levels.
    inputs_from = table if table.keys() & {"level", *_TONE_KEYS} else shared
    axes = _level_axes(inputs_from) if "level" in inputs_from else _tone_axes(keys)
    repeats = range(1, whole("repeats", keys.get("repeats", 1), 1, MAX_POINTS) + 1)
    _require_few(before + len(repeats) * math.prod(map(len, axes)))
    limits = (_limits(shared) | _limits(table)).values()
    settle = waiting_time("settle", keys.get("settle", _USUAL_SETTLE))
    given = positive("seconds", duration("seconds", keys["seconds"])) if "seconds" in keys else None
    for given_input in itertools.starmap(_Input, itertools.product(*axes)):
        point = Point(
            number=0,
            sweep=name,
            repeat=1,
            seconds=_seconds(given, given_input, bandwidth),
            settle=settle,
            limits=(),
            **given_input._asdict(),
        )
        require_plausible(abs(point.offset) + point.swing)
        own_limits = tuple(limit for limit in limits if point.gives(limit.column))
        yield from (replace(point, repeat=repeat, limits=own_limits) for repeat in repeats)


def _level_axes(keys: Mapping[str, Any]) -> list[list[float]]:
    for key in sorted(keys.keys() & _TONE_KEYS):
        raise InputError(f"level is a constant input, so it takes no {key}. Remove one of them.")
    return [listed_values("level", keys["level"])]


def _tone_axes(keys: Mapping[str, Any]) -> list[list[float]]:
    """Return the values of each field of `_Input`, in its order."""
    for key, unit in (("amplitude", "V"), ("frequency", "Hz")):
        if key not in keys:
            raise InputError(f"There is no {key}. Give one in {unit}, or a list of them.")
    axes = [listed_values("offset", keys.get("offset", 0))]
    for key in ("frequency", "amplitude", "second_frequency"):
        if key in keys:
            axes.append([require_positive(key, value) for value in listed_values(key, keys[key])])
    return axes


def _require_few(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(f"The plan comes to {count:,} points. Keep it to {MAX_POINTS:,}.")


def least_seconds(bandwidth: float, frequency: float, second_frequency: float = 0.0) -> float:
    """Return the shortest stretch in which these tones can be measured. Zero stands for none."""
    nyquist, cycles = 1 / (2 * bandwidth), _LEAST_CYCLES / _slowest(frequency, second_frequency)
    return max(_LEAST_NYQUIST * nyquist, cycles + 2 * END_PERIODS * nyquist)


def _slowest(frequency: float, second_frequency: float) -> float:
    """Return the lowest frequency among the tones and their beat, which is infinite with none."""
    beat = abs(second_frequency - frequency)
    return min(filter(None, (frequency, second_frequency, beat)), default=math.inf)


def _seconds(given: float | None, tones: _Input, bandwidth: float) -> float:
    """Return how long to record, and refuse tones that cannot be measured in that time."""
    if (highest := max(tones.frequency, tones.second_frequency)) > bandwidth:
        raise InputError(
            f"{format_si(highest, 'Hz', 7)} is above the bandwidth of "
            f"{format_si(bandwidth, 'Hz', 7)}. Lower the frequency, or raise the bandwidth."
        )
    subject = format_si(tones.frequency, "Hz", 7) if tones.amplitude else "a constant"
    if tones.second_frequency:
        if tones.second_frequency == tones.frequency:
            raise InputError(f"Both tones are at {subject}. Give another second_frequency.")
        subject += f" with {format_si(tones.second_frequency, 'Hz', 7)}"
    nyquist = 1 / (2 * bandwidth)
    slowest = _slowest(tones.frequency, tones.second_frequency)
    least = least_seconds(bandwidth, tones.frequency, tones.second_frequency)
    most = _MOST_NYQUIST * nyquist
    if least > most:
        raise InputError(
            f"{subject} is too slow for a bandwidth of {format_si(bandwidth, 'Hz')}. "
            "Raise the frequency, or give this sweep a plan with a lower bandwidth."
        )
    if given is None:
        return min(max(_USUAL_NYQUIST * nyquist, _USUAL_CYCLES / slowest), most)
    if not least <= given <= most:
        raise InputError(
            f"seconds is {given:g}, but {subject} needs {1.01 * least:.3g} to {most:.4g} s at this "
            "bandwidth. Change it, or leave it out."
        )
    return given


def _require_measurable(limits: Mapping[str, SpecLimit], points: Sequence[Point]) -> None:
    """Refuse a limit that none of its points could miss."""
    for column in limits:
        if not any(point.gives(column) for point in points):
            raise InputError(
                f"There is a limit on {column}, which this input does not give. "
                "Remove it, or add a sweep that measures it."
            )


def _limits(keys: Mapping[str, Any]) -> dict[str, SpecLimit]:
    """Return the limits that a sweep's table, or the plan's, gives itself."""
    table = as_table("limits", keys.get("limits", {}))
    for key in table.keys() & KEYS:
        raise InputError(f"{key} stands among the limits. Move it above their heading.")
    refuse_unknown(table, _LIMITED, " in limits")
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
