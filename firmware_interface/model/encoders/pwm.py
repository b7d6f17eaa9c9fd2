"""Pulse-width modulation: a comparator between the input and a sawtooth or a triangle."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders import base, pwm_carrier, terms
from firmware_interface.model.encoders.key import Key
from firmware_interface.model.samples import Samples, interpolation_matrix
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError

# An edge is fixed if the spread of its period is at most this share of the other edge's. A triangle
# moves both edges alike, and so does jitter alone.
_FIXED_EDGE_SPREAD = 0.8

_LEVEL = Key("V", "any", "The input at 0 % duty", "several input levels that lie far apart")
_CARRIER = Key("", "any", "The carrier's shape", choices=("sawtooth", "triangle"))
_EDGE = Key("", "any", "The edge that a sawtooth's reset makes", choices=("rising", "falling"))


@dataclass(frozen=True, kw_only=True)
class Pwm(terms.Lagging):
    """A pulse-width modulator, whose carrier runs from ``low`` to ``high``.

    The pin is high while the input is beyond the carrier, so at each moving edge the two are equal.
    Three edges in a row make one period. A weighted mean of the input at those three edges equals
    ``low`` plus the duty times ``high - low``. So a sample needs neither the carrier's frequency
    nor its phase.

    Args:
        low: The input at 0 % duty, in volts. For an inverted pin it lies above ``high``.
        high: The input at 100 % duty, in volts.
        carrier: ``sawtooth`` or ``triangle``. If left out, it is found from the edges.
        fixed_edge: The edge that a sawtooth does not move, ``rising`` or ``falling``. If left out,
            it is found from the edges.
        frequency: The carrier's frequency in Hz. Only the simulated board needs it.

    Example:
        >>> import numpy as np
        >>> from firmware_interface import Pwm
        >>> rates, duty = Pwm(low=0.0, high=4.0).steady_rates(np.array([1.0]))
        >>> duty.tolist()
        [0.25]
    """

    kind = "pwm"
    description = "a pulse-width modulator"
    polarity = "alternating"
    clocked = True
    fitted = ("low", "high")
    first_format = 3

    low: float = _LEVEL.field()
    high: float = _LEVEL.field(meaning="The input at 100 % duty")
    carrier: str | None = _CARRIER.field(None)
    fixed_edge: str | None = _EDGE.field(None)
    frequency: float | None = Key("Hz", "positive", "The carrier's frequency").field(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low == self.high:
            raise InputError(
                f"low and high are both {self.low:g} V. Give the inputs at 0 and at 100 % duty."
            )

    @classmethod
    def from_interval(cls, interval: float) -> Self:
        return cls(low=-1.0, high=1.0, frequency=1 / (2 * interval))

    @property
    def intervals_per_sample(self) -> int:
        return 2

    @property
    def sign(self) -> int:
        return 1 if self.high > self.low else -1

    @property
    def idle_rate(self) -> float | None:
        return self.frequency and 2 * self.frequency

    @property
    def input_range(self) -> tuple[float, float]:
        return min(self.low, self.high), max(self.low, self.high)

    @property
    def full_scale(self) -> float:
        return abs(self.high - self.low) / 2

    @property
    def rising_share(self) -> float:
        """The share of a period in which the carrier runs from ``low`` to ``high``."""
        if self.carrier == "triangle":
            return 0.5
        return 0.0 if self.fixed_edge == "falling" else 1.0

    def drive(self, interval: float) -> float:
        return self.full_scale

    def with_inverted_input(self) -> Self:
        return replace(self, low=self.high, high=self.low)

    def unlikeness(self, time: Floats, polarity: Signs) -> float:
        return pwm_carrier.period_variation(time, polarity)

    def suited_to(self, time: Floats, polarity: Signs) -> Self:
        is_whole = self.whole_periods(time, polarity)
        period = time[2:] - time[:-2]
        rising_periods = period[is_whole & (polarity[:-2] == 1)]
        falling_periods = period[is_whole & (polarity[:-2] == -1)]
        if min(len(rising_periods), len(falling_periods)) < 2:
            return self
        rising = pwm_carrier.robust_spread(rising_periods)
        falling = pwm_carrier.robust_spread(falling_periods)
        has_fixed_edge = min(rising, falling) <= _FIXED_EDGE_SPREAD * max(rising, falling)
        carrier = self.carrier or ("sawtooth" if has_fixed_edge or self.fixed_edge else "triangle")
        edge = self.fixed_edge or ("rising" if rising <= falling else "falling")
        # A fast input puts some of a moving edge's periods out of bounds, and biases the rest.
        steadier_periods = rising_periods if rising <= falling else falling_periods
        return replace(
            self,
            carrier=carrier,
            fixed_edge=None if carrier == "triangle" else edge,
            frequency=round_to_digits(1 / steadier_periods.mean(), 6),
        )

    def whole_periods(self, time: Floats, polarity: Signs) -> Mask:
        return pwm_carrier.whole_periods(time, polarity)

    def weights_at_events(self, time: Floats, polarity: Signs) -> Floats | None:
        first, second = time[1:-1] - time[:-2], time[2:] - time[1:-1]
        # The middle edge lies on one of the carrier's two ramps, and the outer edges on the other.
        # Each ramp counts by its share of the period.
        share = np.where(polarity[1:-1] < 0, self.rising_share, 1 - self.rising_share)
        return np.column_stack(
            [(1 - share) * second, share * (first + second), (1 - share) * first]
        )

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        first = time[1:-1] - time[:-2]
        period = time[2:] - time[:-2]
        high_time = np.where(polarity[1:-1] < 0, first, period - first)
        value = self.low * period + (self.high - self.low) * high_time
        at_start, at_middle, at_stop = np.asarray(self.weights_at_events(time, polarity)).T
        divisor = np.where(period > 0, period, np.inf)
        middle_share = at_middle / divisor
        # The outer edges are nodes. The input at the middle edge is interpolated from all nodes.
        shape = at_middle[:, None] * interpolation_matrix(self.nodes, first / divisor)
        shape[:, 0] += at_start
        shape[:, -1] += at_stop
        # Samples overlap by half where both edges move, so each then counts half.
        energy = period / np.maximum(middle_share, 0.5)
        return Samples(time[:-2], time[2:], value, shape=shape, energy=energy), middle_share > 0

    def denoised_times(self, time: Floats, polarity: Signs) -> Floats:
        if self.carrier == "triangle":
            return time
        fixed_polarity = 1 if self.rising_share else -1
        return pwm_carrier.smooth_fixed_edges(time, polarity, fixed_polarity)

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        duty = np.clip((inputs - self.low) / (self.high - self.low), 0, 1)
        return np.where((duty > 0) & (duty < 1), self.idle_rate or np.nan, 0.0), duty

    def guessed_from(self, table: base.DcTable, free: Collection[str]) -> Self:
        switches = (table.duty > 0) & (table.duty < 1)
        if len(np.unique(table.duty[switches])) < 2 or not np.ptp(table.inputs[switches]):
            raise InputError(
                "A pwm encoder's rate says nothing of its input. Add a duty column, with at least "
                "two input levels."
            )
        swing, low = base.robust_line(table.duty[switches], table.inputs[switches])
        frequency = float(np.median(table.rates[switches])) / 2
        return replace(self, low=low, high=low + swing, frequency=frequency)
