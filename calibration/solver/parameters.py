"""A circuit's keys as plain numbers, by name, for a solver to move."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from firmware_interface.model import Encoder
from firmware_interface.model.encoders import KINDS

Values = dict[str, float]

LINEAR = ("V*s", "V")  # the samples' values are linear in keys of these units


# A key is undetermined when its uncertainty passes this share of its scale.
VAGUE = 0.1
_MOVED = 3.0  # standard uncertainties from its nominal value, where even a vague key is determined
# Prior widths, as shares of a key's scale. Thresholds and levels are left to the data. A leak may
# halve what an interval holds, and a rest may take a fifth of it.
_WIDTHS = {"V*s": 3.0, "V": 3.0, "1/s": 0.5, "s": 0.2}
_FIRST_TO_MOVE = 10.0  # times as wide, for the key that takes up what one level shows


@dataclass(frozen=True)
class Unknown:
    """What is believed of a number before the data are seen.

    Attributes:
        width: Its standard deviation about ``expected``.
        scale: A change that would alter the measurements by about their own size.
    """

    expected: float
    width: float
    scale: float
    lowest: float = -math.inf
    highest: float = math.inf

    def is_undetermined(self, value: float, uncertainty: float) -> bool:
        """Whether a fitted value says little more than was believed before."""
        vague = uncertainty > min(VAGUE * self.scale, 0.7 * self.width)
        return vague and abs(value - self.expected) < _MOVED * uncertainty


def values_of(encoder: Encoder, interval: float) -> Values:
    """A number for each fitted key. A missing one is guessed from a typical ``interval``."""
    values = encoder.completed(interval).parameters
    return {key: float(values[key]) for key in encoder.fitted_keys()}


def with_values(encoder: Encoder, values: Mapping[str, float]) -> Encoder:
    """The circuit with those of ``values`` that are its keys."""
    known: dict[str, Any] = {key: float(values[key]) for key in encoder.schema() if key in values}
    return replace(encoder, **known)


def as_kind(encoder: Encoder, kind: type[Encoder], interval: float) -> Encoder:
    """A circuit of another kind with the same keys. The others follow from ``interval``."""
    guess, values = kind.from_interval(interval), encoder.parameters
    return replace(guess, **{key: values[key] for key in guess.schema() if key in values})


def simplest(encoder: Encoder) -> Encoder:
    """The textbook's circuit that a fit of this one begins with."""
    encoder.fitted_keys()
    return as_kind(encoder, KINDS[encoder.extends], 1.0) if encoder.extends else encoder.textbook()


def may_turn(encoder: Encoder, model: str) -> bool:
    """Whether a fit may turn the input's sign round. Where that is a term, ``plain`` may not."""
    key = encoder.sign_key
    is_a_term = key is not None and bool(encoder.schema()[key].term)
    return encoder.turned() != encoder and not (model == "plain" and is_a_term)


def keys_in(encoder: Encoder, *units: str) -> list[str]:
    """The fitted keys that have one of these units."""
    return [key for key in encoder.fitted if encoder.schema()[key].unit in units]


def drive_of(encoder: Encoder, values: Values, interval: float) -> float:
    """Return the volts that take the integrator to its threshold in a typical ``interval``."""
    return with_values(encoder, values).drive(interval)


def textbook_priors(encoder: Encoder, values: Values, interval: float) -> dict[str, Unknown]:
    """Return what is believed of each fitted key, when ``values`` are expected."""
    volts, found = drive_of(encoder, values, interval), {}
    for name in encoder.fitted_keys():
        key = encoder.schema()[name]
        scale = key.scale(volts, interval)
        width = scale * (
            1.0 if key.required and key.unit not in LINEAR else _WIDTHS.get(key.unit, 1)
        )
        width *= _FIRST_TO_MOVE if key.from_one_level else 1
        width /= 2 if name in encoder.edge_delays else 1  # each interval has two of them
        lowest = {"positive": values[name] / 1000, "not negative": 0.0, "any": -math.inf}[key.sign]
        found[name] = Unknown(float(values[name]), width, scale, lowest)
    return found


def common_delay_held(
    encoder: Encoder, unknowns: Mapping[str, Unknown], fitted: Values
) -> tuple[dict[str, Unknown], list[str]]:
    """Return the priors and the keys to hold where no clock is shared with the input.

    A delay common to both edges cannot then be seen. So the delay that ``fitted`` shows to be the
    shorter is held at the shorter nominal one, and the other may not fall below that.
    """
    if not encoder.edge_delays:
        return dict(unknowns), []
    common = min(unknowns[key].expected for key in encoder.edge_delays)
    pinned = {k: replace(unknowns[k], expected=common, lowest=common) for k in encoder.edge_delays}
    return {**unknowns, **pinned}, [min(encoder.edge_delays, key=fitted.__getitem__)]


def common_delay_note(encoder: Encoder) -> list[str]:
    """What `common_delay_held` did, if anything."""
    note = (
        "Without a shared clock, a delay common to both edges cannot be told from the threshold. "
        "It keeps its nominal value, and only the difference between the edges is fitted."
    )
    return [note] if encoder.edge_delays else []


def undetermined_notes(encoder: Encoder, keys: Iterable[str]) -> list[str]:
    """Sentences that name the keys that were left alone, and what to measure for them."""
    groups: dict[str, list[str]] = {}
    for key in keys:
        groups.setdefault(encoder.schema()[key].revealed_by, []).append(key)
    return [
        f"These data do not determine {listed(names)}, so the nominal value"
        f"{'s are' if len(names) > 1 else ' is'} kept. Measure {remedy}."
        for remedy, names in groups.items()
    ]


def listed(names: Iterable[str]) -> str:
    """``a, b and c``."""
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last
