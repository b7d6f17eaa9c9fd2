"""Pulse-width modulation: a comparator between the input and a sawtooth or a triangle."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders import base, terms
from firmware_interface.model.encoders.key import Key
from firmware_interface.model.samples import Samples, interpolating
from firmware_interface.support.errors import InputError

# In periods. A missed edge or a skipped pulse makes three edges in a row span at least 1.5, and a
# stray edge at most 2/3. A triangle's input would have to swing by 60 % of the range in a period.
_ONE_PERIOD = (0.7, 1.4)
_NEARBY = 31  # runs of three edges, whose median length is the carrier's period there
# One edge is fixed if its period varies less than this share of the other's. A triangle moves its
# edges alike, and jitter alone does too.
_FIXED = 0.8
# Periods that are summed, so that a triangle's own sway of the edges averages out. The fewer suit
# a carrier that drifts, and the more a small input.
_SUMMED = (4, 64)
_SMOOTHED = 33  # fixed edges through which a parabola is laid, which leaves 7 % of their noise
_WHITE = 1.5  # times the power that white noise would have, for the same steps between neighbours
_LATE = 4.0  # times a large one of the fixed edges' jumps, which noise never reaches
_JUDGED, _PREDICTORS = 2000, 12  # periods on which that smoothing is tried, and each one's past

_LEVEL = Key("V", "any", "The input at 0 % duty", "several input levels that lie far apart")
_CARRIER = Key("", "any", "The carrier's shape", choices=("sawtooth", "triangle"))
_EDGE = Key("", "any", "The edge that a sawtooth's reset makes", choices=("rising", "falling"))


@dataclass(frozen=True, kw_only=True)
class Pwm(terms.Lagging):
    """The pin is high while the input is beyond a carrier that runs from ``low`` to ``high``.

    At each moving edge the input equals the carrier. Three edges in a row span one period, whose
    length then drops out: a weighted mean of the input at those edges is ``low`` plus the duty
    times ``high - low``. So a sample needs neither the carrier's frequency nor its phase.

    Args:
        low: The input at 0 % duty, in volts. For an inverted pin it lies above ``high``.
        high: The input at 100 % duty.
        carrier: ``sawtooth`` or ``triangle``. If left out, the edges show it.
        fixed_edge: A sawtooth's edge that does not move, ``rising`` or ``falling``. Likewise.
        frequency: The carrier's, in Hz. Only the simulated board needs it.

    Raises:
        InputError: A value is not finite, or ``low`` equals ``high``.

    Example:
        >>> import numpy as np
        >>> from firmware_interface import Pwm
        >>> Pwm(low=0.0, high=4.0).steady_rates(np.array([1.0]))[1].tolist()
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
    frequency: float | None = Key("Hz", "positive", "The carrier's, to simulate it").field(None)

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
    def span(self) -> int:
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

    def turned(self) -> Self:
        return replace(self, low=self.high, high=self.low)

    def unlikeness(self, time: Floats, polarity: Signs) -> float:
        """Return how far the period varies, over how far an ASDM's or a neuron's would.

        Both of those keep ``period * duty * (1 - duty)`` constant.
        """
        whole = self.whole_periods(time, polarity)
        first, period = np.diff(time)[:-1], time[2:] - time[:-2]
        ratios = [math.inf]
        for sign, count in itertools.product((1, -1), _SUMMED):
            side = whole & (polarity[:-2] == sign)
            if np.count_nonzero(side) >= 2 * count:
                lengths = period[side], first[side] * (1 - first[side] / period[side])
                own, other = (sliding_window_view(each, count).sum(axis=1) for each in lengths)
                if spread := _sway(other) * np.median(own):
                    ratios.append(_sway(own) * np.median(other) / spread)
        return float(min(ratios))

    def suited_to(self, time: Floats, polarity: Signs) -> Self:
        whole, period = self.whole_periods(time, polarity), time[2:] - time[:-2]
        sides = [period[whole & (polarity[:-2] == sign)] for sign in (1, -1)]
        if min(map(len, sides)) < 2:
            return self
        rising, falling = (_sway(each) for each in sides)
        is_one_sided = min(rising, falling) <= _FIXED * max(rising, falling)
        carrier = self.carrier or ("sawtooth" if is_one_sided or self.fixed_edge else "triangle")
        edge = self.fixed_edge or ("rising" if rising <= falling else "falling")
        # A fast input puts some of a moving edge's periods out of bounds, and biases the rest.
        steadier = sides[0] if rising <= falling else sides[1]
        return replace(
            self,
            carrier=carrier,
            fixed_edge=None if carrier == "triangle" else edge,
            frequency=float(f"{1 / steadier.mean():.6g}"),
        )

    def whole_periods(self, time: Floats, polarity: Signs) -> Mask:
        from scipy.ndimage import median_filter

        period, turns = time[2:] - time[:-2], polarity[1:] != polarity[:-1]
        usual = median_filter(period, _NEARBY, mode="mirror") if len(period) else period
        fits = (period > _ONE_PERIOD[0] * usual) & (period < _ONE_PERIOD[1] * usual)
        return np.asarray(fits & turns[1:] & turns[:-1])

    def weights_at_events(self, time: Floats, polarity: Signs) -> Floats | None:
        first, second = time[1:-1] - time[:-2], time[2:] - time[1:-1]
        # Each edge counts by the share of the period that the ramp which it meets takes.
        share = np.where(polarity[1:-1] < 0, self.rising_share, 1 - self.rising_share)
        return np.column_stack(
            [(1 - share) * second, share * (first + second), (1 - share) * first]
        )

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        first, period = time[1:-1] - time[:-2], time[2:] - time[:-2]
        high_for = np.where(polarity[1:-1] < 0, first, period - first)
        value = self.low * period + (self.high - self.low) * high_for
        weights = np.asarray(self.weights_at_events(time, polarity))
        middle, share = np.divide([first, weights[:, 1]], np.where(period > 0, period, np.inf))
        shape = weights[:, 1:2] * interpolating(self.nodes, middle)
        shape[:, [0, -1]] += weights[:, ::2]
        # Samples overlap by half where both edges move, so each then counts half.
        energy = period / np.maximum(share, 0.5)
        return Samples(time[:-2], time[2:], value, shape=shape, energy=energy), share > 0

    def steadied(self, time: Floats, polarity: Signs) -> Floats:
        """Put a sawtooth's fixed edges on a smooth carrier, if only their own noise moves them.

        That halves the noise of the samples. A carrier that wanders, or whose jitter moves both
        edges alike, keeps its edges.
        """
        fixed = np.flatnonzero(polarity[:-2] == (1 if self.rising_share else -1))
        if self.carrier == "triangle" or len(fixed) < 2 * _SMOOTHED:
            return time
        whole = self.whole_periods(time, polarity)[fixed]
        jumps = np.abs(np.diff(time[fixed], 2))  # a late edge must not spread to its neighbours
        whole[1:-1] &= jumps <= _LATE * np.quantile(jumps, 0.9)
        inner = fixed[_SMOOTHED // 2 : -(_SMOOTHED // 2)]
        sound = sliding_window_view(whole, _SMOOTHED).all(axis=1)
        if np.count_nonzero(sound) < _SMOOTHED:
            return time
        # The parabola is laid through the steps between edges, which keeps all their digits.
        taps = -np.linalg.pinv(np.vander(np.linspace(-1, 1, _SMOOTHED), 3))[-1]
        taps[_SMOOTHED // 2] += 1
        noise = np.convolve(np.diff(time[fixed]), np.cumsum(taps)[:-1], "valid")[sound]
        inner = inner[sound]
        is_white = 2 * np.mean(noise**2) < _WHITE * np.mean(np.diff(noise) ** 2)
        steadied, some = time.copy(), inner[:_JUDGED]
        steadied[inner] -= noise
        before, after = (
            _surprise((each[some + 1] - each[some]) / (each[some + 2] - each[some]))
            for each in (time, steadied)
        )
        return steadied if is_white and after < before else time

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        duty = np.clip((inputs - self.low) / (self.high - self.low), 0, 1)
        return np.where((duty > 0) & (duty < 1), self.idle_rate or np.nan, 0.0), duty

    def guessed_from(self, table: base.DcTable, free: Collection[str]) -> Self:
        read = (table.duty > 0) & (table.duty < 1)
        if len(np.unique(table.duty[read])) < 2 or not np.ptp(table.inputs[read]):
            raise InputError(
                "A pwm encoder's rate says nothing of its input. Add a duty column, with at least "
                "two input levels."
            )
        swing, low = base.robust_line(table.duty[read], table.inputs[read])
        frequency = float(np.median(table.rates[read])) / 2
        return replace(self, low=low, high=low + swing, frequency=frequency)


def _surprise(duty: Floats) -> float:
    """Return the usual miss of each period's duty, when it is predicted from the earlier ones."""
    runs = sliding_window_view(duty - duty.mean(), _PREDICTORS + 1)
    weights = np.linalg.lstsq(runs[:, :-1], runs[:, -1])[0]
    return float(np.abs(runs[:, -1] - runs[:, :-1] @ weights).mean())


def _sway(lengths: Floats) -> float:
    """Return how far some lengths vary. The wildest hundredth are faults, and are left out."""
    distance = np.abs(lengths - np.median(lengths))
    return float(np.sqrt(np.mean(np.minimum(distance, np.quantile(distance, 0.99)) ** 2)))
