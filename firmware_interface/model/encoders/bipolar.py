"""The integrate-and-fire encoder with a threshold of each sign."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders import base, terms
from firmware_interface.model.encoders.key import LEAK, OFFSET, REFRACTORY, THRESHOLD
from firmware_interface.model.samples import Samples, leaky_length


@dataclass(frozen=True, kw_only=True)
class Bipolar(terms.Integrator):
    """An integrator with a threshold of each sign: ``v' = x + offset - leak v``.

    It fires +1 at ``threshold`` and -1 at ``-threshold_low``. The further arguments are the terms
    beyond the textbook's circuit; see `terms.Integrator`.

    Args:
        threshold: In V·s.
        threshold_low: In V·s; the same as ``threshold`` if left out.
        offset: In volts.
        leak: In 1/s.
        refractory: The seconds for which ``v`` rests at 0 after an event.
        inverted: Whether it integrates ``-x``.
    """

    kind = "bipolar"
    description = "a leaky integrator"
    polarity = "required"
    fitted = ("threshold", "threshold_low", "offset", "leak", "refractory")
    sign_key = "inverted"

    threshold: float = THRESHOLD.field()
    threshold_low: float | None = THRESHOLD.field(
        None,
        meaning="The size of the negative threshold, if it differs",
        revealed_by="negative inputs as well",
        from_events=True,
    )
    offset: float = OFFSET.field(0.0)
    leak: float = LEAK.field(0.0)
    refractory: float = REFRACTORY.field(0.0)
    inverted: bool = terms.NEGATIVE_GAIN.field(False)

    @property
    def lower_threshold(self) -> float:
        """The size of the negative threshold, also where the profile leaves it out."""
        return self.threshold if self.threshold_low is None else self.threshold_low

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        start, stop = time[:-1] + self.refractory, time[1:]
        length = stop - start
        reached = np.where(polarity[1:] > 0, self.threshold, -self.lower_threshold)
        value = reached - self.offset * leaky_length(length, self.leak)
        return Samples(start, stop, self.sign * value, self.leak), length > 0

    def completed(self, interval: float) -> Self:
        return replace(self, threshold_low=self.lower_threshold)

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        drive = self.sign * self.apply_curve(inputs) + self.offset
        threshold = np.where(drive < 0, self.lower_threshold, self.threshold)
        threshold = threshold + self._threshold_shift(inputs, self.sign * np.sign(drive))
        period = base.rise_time(0, threshold, np.abs(drive), self.leak) + self.refractory
        return 1 / period, np.full(len(inputs), np.nan)

    def guessed_from(self, table: base.DcTable, free: Collection[str]) -> Self:
        upper, lower = self.threshold, self.threshold_low
        drive = self.sign * table.inputs + self.offset
        if "threshold" in free and (drive > 0).any():
            upper = base.threshold_for(drive, table.rates, 0)
        if "threshold_low" in free and (drive < 0).any():
            lower = base.threshold_for(-drive, table.rates, 0)
        return replace(self, threshold=upper, threshold_low=lower)

    def hidden_at(self, inputs: Floats) -> Collection[str]:
        drive = self.sign * inputs + self.offset
        sides = {"threshold": drive > 0, "threshold_low": drive < 0}
        return [name for name, reached in sides.items() if not reached.any()]
