"""Expanding a plan's sweep tables into its points, each with its duration and its spec limits."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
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
    positive_number,
    require_plausible,
    waiting_time,
    whole_number,
)

END_PERIODS = 24  # Nyquist periods at each end of a reconstruction that are left unmeasured
_TONE_KEYS = ("amplitude", "frequency", "offset", "second_frequency")
# These keys stand in a sweep, or at the top of the plan as the default for all its sweeps.
SWEEP_KEYS = (*_TONE_KEYS, "level", "repeats", "seconds", "settle", "limits")

_COLUMNS_WITH_LIMITS = (
    *rows.DECODED_FIGURES,
    *map(rows.raw_column, rows.DECODED_FIGURES),
    *rows.COUNTED_FIGURES,
    "jitter_s",
)
_MAX_NAME_LENGTH = 60
_DEFAULT_SETTLE = 0.1  # s
# How long a point is recorded, in Nyquist periods.
_MIN_NYQUIST_PERIODS = 2 * END_PERIODS + 64
_DEFAULT_NYQUIST_PERIODS = 2000
_MAX_NYQUIST_PERIODS = 2_000_000
# How long a point is recorded, in cycles of its slowest tone. The longer of the two rules holds.
_MIN_CYCLES = 3
_DEFAULT_CYCLES = 10


@dataclass(frozen=True)
class SpecLimit:
    """The range in which a column of the table must lie."""

    column: str
    minimum: float = -math.inf
    maximum: float = math.inf


@dataclass(frozen=True)
class Point:
    """One input under one condition: a tone, two tones, or with zero amplitude a constant.

    Attributes:
        number, repeat, condition_number: Each counts from 1.
        amplitude, offset: In volts. The amplitude is the peak of each tone.
        seconds: How long the point is recorded.
        settle: The seconds to wait between setting the generator and recording.
        limits: The spec limits on the figures that this input gives.
        second_frequency: The frequency of a second tone of the same amplitude; zero for none.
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
        """All the settings that decide what is recorded.

        A run is resumed only if these equal the ones that its folder stores. So an optional
        setting appears only where it is used, and folders that lack it still match.
        """
        always = ("amplitude", "frequency", "offset", "repeat", "seconds", "settle")
        stimulus = {key: getattr(self, key) for key in always}
        if self.second_frequency:
            stimulus["second_frequency"] = self.second_frequency
        if self.condition:
            stimulus["condition"] = dict(self.condition)
        return stimulus

    @property
    def swing(self) -> float:
        """The input's largest distance from its offset, in volts."""
        return self.amplitude * (2 if self.second_frequency else 1)

    @property
    def decoded_figures(self) -> tuple[str, ...]:
        """The figures that a reconstruction of this input gives."""
        if not self.amplitude:
            return rows.LEVEL_FIGURES
        return rows.TWO_TONE_FIGURES if self.second_frequency else rows.TONE_FIGURES

    def gives(self, column: str) -> bool:
        """Return whether a column's figure can be measured with this input."""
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
    """The generator's setting. A sweep varies the first field slowest and the last fastest."""

    offset: float
    frequency: float = 0.0
    amplitude: float = 0.0
    second_frequency: float = 0.0


def points_of(
    tables: Sequence[Mapping[str, Any]],
    plan_keys: Mapping[str, Any],
    bandwidth: float,
    conditions: Sequence[Condition],
) -> tuple[Point, ...]:
    """Return all of a plan's points: every sweep under the first condition, then the next.

    A key that a sweep's table leaves out is taken from ``plan_keys``, the plan's top level.
    """
    points: list[Point] = []
    names: set[str] = set()
    for number, table in enumerate(tables, 1):
        name = str(table.get("name", number)).strip()
        if name in names or not 0 < len(name) <= _MAX_NAME_LENGTH:
            raise InputError(
                f"Sweep {number} is named {name!r:.80}. "
                f"Give each sweep a name of its own, of 1 to {_MAX_NAME_LENGTH} characters."
            )
        names.add(name)
        try:
            refuse_unknown(table, ["name", *SWEEP_KEYS])
            sweep = list(_points_of_sweep(name, table, plan_keys, bandwidth, len(points)))
            _require_measurable(_read_spec_limits(table), sweep)
        except InputError as error:
            if "sweep" not in plan_keys:  # the plan is its own only sweep, so there is none to name
                raise
            raise InputError(f"Sweep {name!r}: {error}") from error
        points += sweep
    _require_measurable(_read_spec_limits(plan_keys), points)
    _require_within_max_points(len(points) * len(conditions))
    numbered: list[Point] = []
    for condition_number, condition in enumerate(conditions, 1):
        for point in points:
            placed = replace(point, condition=condition, condition_number=condition_number)
            numbered.append(replace(placed, number=len(numbered) + 1))
    return tuple(numbered)


def _points_of_sweep(
    name: str,
    table: Mapping[str, Any],
    plan_keys: Mapping[str, Any],
    bandwidth: float,
    earlier_count: int,
) -> Iterator[Point]:
    """Yield a sweep's points, not yet numbered. ``earlier_count`` points come before them."""
    keys = {**plan_keys, **table}
    # A sweep of levels ignores the plan's tone, and a sweep of tones ignores the plan's levels.
    input_keys = table if table.keys() & {"level", *_TONE_KEYS} else plan_keys
    axes = _level_axes(input_keys) if "level" in input_keys else _tone_axes(keys)
    repeats = whole_number("repeats", keys.get("repeats", 1), 1, MAX_POINTS)
    _require_within_max_points(earlier_count + repeats * math.prod(map(len, axes)))
    spec_limits = (_read_spec_limits(plan_keys) | _read_spec_limits(table)).values()
    settle = waiting_time("settle", keys.get("settle", _DEFAULT_SETTLE))
    requested_seconds = None
    if "seconds" in keys:
        requested_seconds = positive_number("seconds", duration("seconds", keys["seconds"]))
    for setting in itertools.starmap(_Input, itertools.product(*axes)):
        point = Point(
            number=0,
            sweep=name,
            repeat=1,
            seconds=_seconds_to_record(requested_seconds, setting, bandwidth),
            settle=settle,
            limits=(),
            **setting._asdict(),
        )
        require_plausible(abs(point.offset) + point.swing)
        applicable = tuple(spec for spec in spec_limits if point.gives(spec.column))
        for repeat in range(1, repeats + 1):
            yield replace(point, repeat=repeat, limits=applicable)


def _level_axes(keys: Mapping[str, Any]) -> list[list[float]]:
    """Return the values of the only field of `_Input` that a constant has, its offset."""
    if tone_keys := keys.keys() & _TONE_KEYS:
        raise InputError(
            f"level is a constant input, so it takes no {min(tone_keys)}. Remove one of them."
        )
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


def _require_within_max_points(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(f"The plan comes to {count:,} points. Keep it to {MAX_POINTS:,}.")


def min_duration(bandwidth: float, frequency: float, second_frequency: float = 0.0) -> float:
    """Return the fewest seconds in which these tones can be measured. 0 Hz stands for no tone."""
    nyquist_period = 1 / (2 * bandwidth)
    for_cycles = _MIN_CYCLES / _slowest_frequency(frequency, second_frequency)
    return max(_MIN_NYQUIST_PERIODS * nyquist_period, for_cycles + 2 * END_PERIODS * nyquist_period)


def _slowest_frequency(frequency: float, second_frequency: float) -> float:
    """Return the lowest frequency among the tones and their beat; infinity if there is no tone."""
    beat = abs(second_frequency - frequency)
    return min(filter(None, (frequency, second_frequency, beat)), default=math.inf)


def _seconds_to_record(requested: float | None, setting: _Input, bandwidth: float) -> float:
    """Return how long to record, and refuse tones that cannot be measured in that time."""
    highest = max(setting.frequency, setting.second_frequency)
    if highest > bandwidth:
        raise InputError(
            f"{format_si(highest, 'Hz', 7)} is above the bandwidth of "
            f"{format_si(bandwidth, 'Hz', 7)}. Lower the frequency, or raise the bandwidth."
        )
    subject = format_si(setting.frequency, "Hz", 7) if setting.amplitude else "a constant"
    if setting.second_frequency:
        if setting.second_frequency == setting.frequency:
            raise InputError(f"Both tones are at {subject}. Give another second_frequency.")
        subject += f" with {format_si(setting.second_frequency, 'Hz', 7)}"
    nyquist_period = 1 / (2 * bandwidth)
    shortest = min_duration(bandwidth, setting.frequency, setting.second_frequency)
    longest = _MAX_NYQUIST_PERIODS * nyquist_period
    if shortest > longest:
        raise InputError(
            f"{subject} is too slow for a bandwidth of {format_si(bandwidth, 'Hz')}. "
            "Raise the frequency, or give this sweep a plan with a lower bandwidth."
        )
    if requested is None:
        slowest = _slowest_frequency(setting.frequency, setting.second_frequency)
        default = max(_DEFAULT_NYQUIST_PERIODS * nyquist_period, _DEFAULT_CYCLES / slowest)
        return min(default, longest)
    if not shortest <= requested <= longest:
        advised = 1.01 * shortest  # so that it is still long enough when rounded to three digits
        raise InputError(
            f"seconds is {requested:g}, but {subject} needs "
            f"{_decimal_text(advised, 3)} to {_decimal_text(longest, 4)} s at this bandwidth. "
            "Change it, or leave it out."
        )
    return requested


def _decimal_text(value: float, digits: int) -> str:
    """Return a number to so many significant digits, as 10000 and not as 1e+04."""
    return f"{Decimal(f'{value:.{digits}g}'):f}"


def _require_measurable(spec_limits: Mapping[str, SpecLimit], points: Sequence[Point]) -> None:
    """Refuse a spec limit on a figure that none of these points gives."""
    for column in spec_limits:
        if not any(point.gives(column) for point in points):
            raise InputError(
                f"There is a limit on {column}, which this input does not give. "
                "Remove it, or add a sweep that measures it."
            )


def _read_spec_limits(keys: Mapping[str, Any]) -> dict[str, SpecLimit]:
    """Return the spec limits under the key ``limits`` of a sweep or of the plan, by column."""
    table = as_table("limits", keys.get("limits", {}))
    if misplaced := table.keys() & SWEEP_KEYS:
        raise InputError(f"{min(misplaced)} stands among the limits. Move it above their heading.")
    refuse_unknown(table, _COLUMNS_WITH_LIMITS, " in limits")
    spec_limits = {}
    for column, entry in table.items():
        if not (isinstance(entry, Mapping) and entry):
            raise InputError(
                f"The limit on {column} does not say which side is good. "
                f"Write {column} = {{ min = ... }} or {{ max = ... }}."
            )
        ends = as_table(column, entry)
        refuse_unknown(ends, ["min", "max"], f" in the limit on {column}")
        minimum = as_number(f"{column}.min", ends.get("min", -math.inf))
        maximum = as_number(f"{column}.max", ends.get("max", math.inf))
        if minimum > maximum:
            raise InputError(f"The limit on {column} has its min above its max. Swap them.")
        spec_limits[column] = SpecLimit(column, minimum, maximum)
    return spec_limits
