"""The asynchronous sigma-delta modulator."""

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
    """``v' = x + offset - bias z - leak v``, where ``z`` = ±1 follows ``v`` with hysteresis.

    A sample runs between threshold crossings, where ``v`` is known. Each crossing precedes its
    edge by that edge's delay, so ``z`` switches a little way into the sample.

    Without ``threshold`` a sample is a whole period, from one rising edge of the pin to the next,
    over which ``v`` returns to where it was. A leak then leaves a constant of ``leak * threshold``
    in the result.

    Args:
        threshold: In V·s.
        bias: The feedback's size in volts.
        offset: In volts.
        leak: In 1/s.
        delay: Of a rising edge of ``z``, in seconds.
        delay_fall: Of a falling one; the same as ``delay`` if left out.
        inverted: Whether the pin carries ``-z``.

    Raises:
        InputError: A value is not finite, or has the wrong sign.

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
    def span(self) -> int:
        return 2 if self.threshold is None else 1

    @property
    def idle_rate(self) -> float | None:
        return None if self.threshold is None else self.bias / (2 * self.threshold)

    @property
    def input_range(self) -> tuple[float, float]:
        reach = self.bias - self.leak * (self.threshold or 0.0)
        return -reach - self.offset, reach - self.offset

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        z = polarity * (-1.0 if self.inverted else 1.0)
        crossing = time
        if self.delay or self.falling_delay:
            crossing = time - np.where(z > 0, self.delay, self.falling_delay)
        start, stop, first = crossing[: -self.span], crossing[self.span :], z[: -self.span]
        kept = leaky_length(stop - start, self.leak)
        alternates = polarity[1:] != polarity[:-1]

        # ∫ z dt, in units of the first edge's z: -1 throughout, and a step of 2 at each edge.
        feedback = kept
        if crossing is not time:
            feedback = 2 * leaky_length(stop - time[: -self.span], self.leak) - kept
        if self.threshold is None:
            feedback = feedback - 2 * leaky_length(stop - time[1:-1], self.leak)
            value = first * self.bias * feedback
            usable = alternates[1:] & alternates[:-1] & (polarity[:-2] > 0)
        else:
            swing = self.threshold * (2 - self.leak * kept if self.leak else 2)
            value = first * (self.bias * feedback - swing)
            usable = alternates
        if self.offset:
            value -= self.offset * kept
        return Samples(start, stop, value, self.leak), usable & (stop > start)

    def completed(self, interval: float) -> Self:
        threshold = self.threshold or self.bias * interval / 2
        return replace(self, threshold=threshold, delay_fall=self.falling_delay)

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        if (threshold := self.threshold) is None:
            return super().steady_rates(inputs)
        x, leak = self.bent(inputs) + self.offset, self.leak

        def lasts(side: int, delay_before: float, delay_after: float) -> Floats:
            """One state of the pin, which begins with ``v`` past the threshold by one delay."""
            toward, away = self.bias + side * x, self.bias - side * x
            kept = leaky_length(np.array(delay_before), leak)
            beyond = threshold * (1 - leak * kept) + away * kept
            stop = threshold + self._raised(inputs, side)
            return base.rise_time(-beyond, stop, toward, leak) + delay_after

        high = lasts(-1, self.delay, self.falling_delay)
        low = lasts(1, self.falling_delay, self.delay)
        rate = 2 / (high + low)
        with np.errstate(invalid="ignore"):
            duty = np.where(rate > 0, high * rate / 2, x > 0)
        return rate, 1 - duty if self.inverted else duty

    def guessed_from(self, table: base.DcTable, free: Collection[str]) -> Self:
        (x, rates, duty), bias, offset = table, self.bias, self.offset
        read = np.isfinite(duty)
        if "bias" in free and len(np.unique(duty[read])) > 1:
            z = (2 * duty[read] - 1) * (-1 if self.inverted else 1)
            slope, at_zero = base.robust_line(z, x[read])
            bias, offset = abs(slope) or bias, -at_zero
        elif "bias" in free and np.ptp(rates) and np.ptp(x):
            slope, peak = base.robust_line(x**2, rates)
            bias = (-peak / slope) ** 0.5 if slope < 0 < peak else bias
        threshold = base.threshold_for((bias - (x + offset) ** 2 / bias) / 2, rates, bias)
        return replace(self, threshold=threshold, bias=bias, offset=offset)
