"""A circuit's keys as plain numbers that a solver can move, and the priors of the basic keys."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from firmware_interface.model import Encoder
from firmware_interface.model.encoders import KINDS

Values = dict[str, float]  # a number for each unknown, by name

LINEAR_UNITS = ("V*s", "V")  # the equations are linear in keys of these units

# A key is vague when its uncertainty passes either of these shares.
VAGUE_SHARE_OF_SCALE = 0.1
_VAGUE_SHARE_OF_WIDTH = 0.7  # of its prior's width, which the data have then hardly narrowed
# Standard uncertainties from its nominal value, at which even a vague key counts as determined.
_CLEARLY_MOVED = 3.0
# A prior's width as a share of the key's scale, by unit. Thresholds and levels are left to the
# data. A leak may halve what an interval holds, and a rest may take a fifth of an interval.
_WIDTH_SHARES = {"V*s": 3.0, "V": 3.0, "1/s": 0.5, "s": 0.2}
# One DC level determines one key. That key's prior is so many times as wide, so that it moves.
_ONE_LEVEL_WIDENING = 10.0


@dataclass(frozen=True)
class Unknown:
    """The prior of a number that a fit may move: what is believed before the data are seen.

    Attributes:
        expected: The prior's mean. An unknown that is not free has this value.
        width: The prior's standard deviation.
        scale: A change that would alter the measurements by about their own size.
        lowest: The least value that a fit may give it.
        highest: The greatest value that a fit may give it.
    """

    expected: float
    width: float
    scale: float
    lowest: float = -math.inf
    highest: float = math.inf

    def is_undetermined(self, value: float, uncertainty: float) -> bool:
        """Tell whether a fitted value says little more than the prior did."""
        max_uncertainty = min(VAGUE_SHARE_OF_SCALE * self.scale, _VAGUE_SHARE_OF_WIDTH * self.width)
        is_vague = uncertainty > max_uncertainty
        return is_vague and abs(value - self.expected) < _CLEARLY_MOVED * uncertainty


def values_of(encoder: Encoder, interval: float) -> Values:
    """Return the textbook's keys as numbers. A missing one is guessed from a usual ``interval``."""
    values = encoder.completed(interval).parameters
    return {key: float(values[key]) for key in encoder.fitted_keys()}


def with_values(encoder: Encoder, values: Mapping[str, float]) -> Encoder:
    """Return the circuit with these values. Those that are not its keys are ignored."""
    keys: dict[str, Any] = {key: float(values[key]) for key in encoder.schema() if key in values}
    return replace(encoder, **keys)


def as_kind(encoder: Encoder, kind: type[Encoder], interval: float) -> Encoder:
    """Return a circuit of another kind. The keys that it adds are guessed from ``interval``."""
    guess = kind.from_interval(interval)
    values = encoder.parameters
    return replace(guess, **{key: values[key] for key in guess.schema() if key in values})


def simplest_circuit(encoder: Encoder) -> Encoder:
    """Return the textbook circuit with which a fit of this one begins."""
    encoder.fitted_keys()  # raises InputError for a kind that cannot be calibrated
    if encoder.extends:
        return as_kind(encoder, KINDS[encoder.extends], 1.0)
    return encoder.textbook()


def may_invert(encoder: Encoder, model: str) -> bool:
    """Tell whether a fit may invert the input. The model ``plain`` may not where that is a term."""
    key = encoder.sign_key
    is_a_term = key is not None and bool(encoder.schema()[key].term)
    return encoder.with_inverted_input() != encoder and not (model == "plain" and is_a_term)


def keys_with_unit(encoder: Encoder, *units: str) -> list[str]:
    """Return the textbook's keys that have one of these units."""
    return [key for key in encoder.fitted if encoder.schema()[key].unit in units]


def drive_of(encoder: Encoder, values: Values, interval: float) -> float:
    """Return the volts that take the integrator to its threshold in a usual ``interval``."""
    return with_values(encoder, values).drive(interval)


def textbook_priors(encoder: Encoder, nominal: Values, interval: float) -> dict[str, Unknown]:
    """Return the prior of each of the textbook's keys, centred on its nominal value."""
    drive = drive_of(encoder, nominal, interval)
    priors = {}
    for name in encoder.fitted_keys():
        key = encoder.schema()[name]
        scale = width = key.scale(drive, interval)
        # A required time, such as a second integrator's, is no small correction.
        if not key.required or key.unit in LINEAR_UNITS:
            width *= _WIDTH_SHARES.get(key.unit, 1)
        if key.from_one_level:
            width *= _ONE_LEVEL_WIDENING
        if name in encoder.edge_delays:
            width /= 2  # each interval has two of them
        lowest_by_sign = {"positive": nominal[name] / 1000, "not negative": 0.0, "any": -math.inf}
        priors[name] = Unknown(float(nominal[name]), width, scale, lowest_by_sign[key.sign])
    return priors


def with_common_delay_fixed(
    encoder: Encoder, unknowns: Mapping[str, Unknown]
) -> dict[str, Unknown]:
    """Return the priors for a fit that shares no clock with the input.

    Such a fit cannot see a delay that is common to both edges. So both delays are expected at the
    shorter nominal one, and neither may fall below it. The caller then frees only the longer one.
    """
    priors = dict(unknowns)
    if encoder.edge_delays:
        common = min(unknowns[key].expected for key in encoder.edge_delays)
        for key in encoder.edge_delays:
            priors[key] = replace(unknowns[key], expected=common, lowest=common)
    return priors
