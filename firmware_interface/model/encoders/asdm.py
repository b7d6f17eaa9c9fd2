"""The asynchronous sigma-delta modulator."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders import base, terms
from firmware_interface.model.encoders.key import BIAS, LEAK, OFFSET, THRESHOLD, Key
from firmware_interface.model.samples import Samples, leaky_length
from firmware_interface.support.errors import InputError

_DELAY = Key("s", "not negative", "From the threshold to the rising edge", from_events=True)


@dataclass(frozen=True, kw_only=True)
class Asdm(terms.Integrator):
    """An asynchronous sigma-delta modulator: ``v' = x + offset - bias z - leak v``.

    The output ``z`` = ±1 follows ``v`` with hysteresis. A sample runs from one threshold crossing
    to the next, because ``v`` is known there. Each crossing precedes its edge by that edge's delay,
    so ``z`` switches a little way into the sample.

    Without ``threshold`` a sample is a whole period, from one rising edge of the pin to the next,
    over which ``v`` returns to where it was. A leak then leaves a constant of ``leak * threshold``
    in the result.

    The further arguments are the terms beyond the textbook's circuit; see `terms.Integrator`.

    Args:
        threshold: In V·s.
        bias: The feedback's size in volts.
        offset: In volts.
        leak: In 1/s.
        delay: The delay of a rising edge of ``z``, in seconds.
        delay_fall: The delay of a falling edge; the same as ``delay`` if left out.
        inverted: Whether the pin carries ``-z``.

    Example:
        >>> import numpy as np
        >>> from firmware_interface import Asdm
        >>> rates, duty = Asdm(threshold=5e-5, bias=2.0).steady_rates(np.array([0.0, 1.0]))
        >>> rates.round().tolist(), duty.round(3).tolist()
        ([20000.0, 15000.0], [0.5, 0.75])
    """

    kind = "asdm"
    description = "an ideal ASDM"
    polarity = "alternating"
    fitted = ("threshold", "offset", "bias", "leak", "delay_fall", "delay")
    sign_key = "inverted"
    edge_delays = ("delay", "delay_fall")

    threshold: float | None = THRESHOLD.field(None, from_events=True)
    bias: float = BIAS.field(sign="positive", meaning="The size of the feedback")
    offset: float = OFFSET.field(0.0, from_one_level=True)
    leak: float = LEAK.field(0.0)
    delay: float = _DELAY.field(0.0)
    delay_fall: float | None = _DELAY.field(None, meaning="The falling edge's delay, if it differs")
    inverted: bool = Key("", "any", "The pin is low while the feedback is high").field(False)

    def __post_init__(self) -> None:
        if self.bias <= 0:
            raise InputError(
                f"bias is {self.bias:g}, but must be positive. "
                "For a pin of the opposite sign, set inverted = true."
            )
        super().__post_init__()

    @classmethod
    def from_interval(cls, interval: float) -> Self:
        return cls(bias=1.0).completed(interval)

    @property
    def falling_delay(self) -> float:
        """The delay of a falling edge of ``z``, also where the profile leaves it out."""
        return self.delay if self.delay_fall is None else self.delay_fall

    @property
    def intervals_per_sample(self) -> int:
        return 2 if self.threshold is None else 1

    @property
    def idle_rate(self) -> float | None:
        return None if self.threshold is None else self.bias / (2 * self.threshold)

    @property
    def input_range(self) -> tuple[float, float]:
        reach = self.bias - self.leak * (self.threshold or 0.0)
        return -reach - self.offset, reach - self.offset

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        z = polarity * (-1.0 if self.inverted else 1.0)  # after each edge
        has_delay = bool(self.delay or self.falling_delay)
        crossing = time - np.where(z > 0, self.delay, self.falling_delay) if has_delay else time
        opening = slice(None, -self.intervals_per_sample)  # each sample's first event
        start, stop = crossing[opening], crossing[self.intervals_per_sample :]
        unit = leaky_length(stop - start, self.leak)  # the integral of one volt
        alternates = polarity[1:] != polarity[:-1]

        # `feedback` is ∫ z dt, divided by z after the first edge. That ratio is -1 from the
        # crossing to the first edge, steps up by 2 there, and steps down by 2 at a second edge.
        feedback = unit
        if has_delay:
            feedback = 2 * leaky_length(stop - time[opening], self.leak) - unit
        if self.threshold is None:
            feedback = feedback - 2 * leaky_length(stop - time[1:-1], self.leak)
            value = z[opening] * self.bias * feedback
            usable = alternates[1:] & alternates[:-1] & (polarity[:-2] > 0)
        else:
            # v goes from one threshold to the other, and the leak takes part of where it started.
            swing = self.threshold * (2 - self.leak * unit if self.leak else 2)
            value = z[opening] * (self.bias * feedback - swing)
            usable = alternates
        if self.offset:
            value -= self.offset * unit
        return Samples(start, stop, value, self.leak), usable & (stop > start)

    def completed(self, interval: float) -> Self:
        threshold = self.threshold or self.bias * interval / 2
        return replace(self, threshold=threshold, delay_fall=self.falling_delay)

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        threshold = self.threshold
        if threshold is None:
            return super().steady_rates(inputs)
        x = self.apply_curve(inputs) + self.offset

        def state_duration(side: int, delay_before: float, delay_after: float) -> Floats:
            """Return how long ``z`` holds while ``v`` heads for the threshold on this side.

            During the delay before, ``v`` has overshot the other threshold.
            """
            toward, away = self.bias + side * x, self.bias - side * x
            unit = leaky_length(np.array(delay_before), self.leak)
            overshot = threshold * (1 - self.leak * unit) + away * unit
            stop = threshold + self._threshold_shift(inputs, side)
            return base.rise_time(-overshot, stop, toward, self.leak) + delay_after

        high = state_duration(-1, self.delay, self.falling_delay)
        low = state_duration(1, self.falling_delay, self.delay)
        rate = 2 / (high + low)
        with np.errstate(invalid="ignore"):
            duty = np.where(rate > 0, high * rate / 2, x > 0)
        return rate, 1 - duty if self.inverted else duty

    def guessed_from(self, table: base.DcTable, free: Collection[str]) -> Self:
        x, rates, duty = table
        bias, offset = self.bias, self.offset
        has_duty = np.isfinite(duty)
        if "bias" in free and len(np.unique(duty[has_duty])) > 1:
            # The feedback balances the input: x + offset = bias * mean(z).
            mean_z = (2 * duty[has_duty] - 1) * (-1 if self.inverted else 1)
            slope, at_zero = base.robust_line(mean_z, x[has_duty])
            bias, offset = abs(slope) or bias, -at_zero
        elif "bias" in free and np.ptp(rates) and np.ptp(x):
            # The rate is a parabola in x, which reaches zero at x = ±bias.
            slope, peak = base.robust_line(x**2, rates)
            if slope < 0 < peak:
                bias = (-peak / slope) ** 0.5
        threshold = base.threshold_for((bias - (x + offset) ** 2 / bias) / 2, rates, bias)
        return replace(self, threshold=threshold, bias=bias, offset=offset)
