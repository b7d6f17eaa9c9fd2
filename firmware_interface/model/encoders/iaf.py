"""The integrate-and-fire encoder."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders import base, terms
from firmware_interface.model.encoders.key import BIAS, LEAK, REFRACTORY, THRESHOLD
from firmware_interface.model.samples import Samples, leaky_length
from firmware_interface.support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class IntegrateAndFire(terms.Integrator):
    """An integrate-and-fire neuron: ``v' = x + bias - leak v``.

    It fires when ``v`` reaches ``threshold``, and ``v`` then rests at 0 for ``refractory``. The
    further arguments are the terms beyond the textbook's circuit; see `terms.Integrator`.

    Args:
        threshold: In V·s.
        bias: In volts.
        leak: In 1/s.
        refractory: In seconds.
        inverted: Whether it integrates ``-x``, so that the rate falls as the input rises.

    Example:
        >>> from firmware_interface import IntegrateAndFire
        >>> IntegrateAndFire(threshold=1e-4, bias=2.5).idle_rate
        25000.0
    """

    kind = "iaf"
    description = "a leaky integrator"
    polarity = "rising"
    fitted = ("threshold", "bias", "leak", "refractory")
    sign_key = "inverted"

    threshold: float = THRESHOLD.field()
    bias: float = BIAS.field()
    leak: float = LEAK.field(0.0)
    refractory: float = REFRACTORY.field(0.0)
    inverted: bool = terms.NEGATIVE_GAIN.field(False)

    @property
    def idle_rate(self) -> float | None:
        return self.full_scale / self.threshold if self.full_scale > 0 else None

    @property
    def full_scale(self) -> float:
        return self.bias + self.sign * self.input_centre

    @property
    def input_range(self) -> tuple[float, float]:
        lowest = self.leak * self.threshold - self.bias
        return (-math.inf, -lowest) if self.inverted else (lowest, math.inf)

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        start, stop = time[:-1], time[1:]
        if self.refractory:
            start = start + self.refractory
        length = stop - start
        # From start to stop, the input and the bias together take v from 0 to the threshold.
        value = self.threshold - self.bias * leaky_length(length, self.leak)
        return Samples(start, stop, -value if self.inverted else value, self.leak), length > 0

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        drive = self.sign * self.apply_curve(inputs) + self.bias
        threshold = self.threshold + self._threshold_shift(inputs, self.sign)
        period = base.rise_time(0, threshold, drive, self.leak) + self.refractory
        return 1 / period, np.full(len(inputs), np.nan)

    def guessed_from(self, table: base.DcTable, free: Collection[str]) -> Self:
        bias = self.bias
        table = table._replace(inputs=self.sign * table.inputs)
        if "bias" in free and np.ptp(table.inputs):
            slope, at_zero = base.robust_line(table.inputs, table.rates)
            if slope <= 0:
                raise InputError(
                    "The rate does not rise with the input, as an iaf encoder's does. "
                    "Check the columns and the profile's kind, or change the inputs' sign."
                )
            bias = at_zero / slope
        threshold = base.threshold_for(table.inputs + bias, table.rates, bias)
        if "bias" in free and "leak" in free:
            bias += self.leak * threshold / 2  # the mean loss to the leak
        return replace(self, threshold=threshold, bias=bias)
