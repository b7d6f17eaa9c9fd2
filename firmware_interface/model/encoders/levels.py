"""The level-crossing sampler."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders.base import Encoder
from firmware_interface.model.encoders.key import Key
from firmware_interface.model.samples import Samples
from firmware_interface.model.tally import crossing_levels


@dataclass(frozen=True, kw_only=True)
class Levels(Encoder):
    """A level-crossing sampler, which fires each time ``x`` crosses one of its levels.

    Args:
        step: The volts from one level to the next.
        first_level: The level of the record's first crossing, in volts.
    """

    kind = "levels"
    polarity = "required"
    cumulative = True

    step: float = Key("V", "positive", "The distance between two levels").field()
    first_level: float = Key("V", "any", "The level of the first crossing").field(0.0)

    @property
    def intervals_per_sample(self) -> int:
        return 0

    @property
    def level_step(self) -> float:
        return self.step

    def levels(self, polarity: Signs) -> Floats:
        """Return the volts of each crossing. A change of direction crosses the same level again."""
        return np.asarray(self.first_level + self.step * crossing_levels(polarity), np.float64)

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        distinct = np.diff(time, prepend=-np.inf) > 0
        return Samples(time, time, self.levels(polarity), points=True), distinct

    def at_level(self, level: int) -> Self:
        return replace(self, first_level=self.first_level + self.step * level)
