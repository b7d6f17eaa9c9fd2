"""The level-crossing sampler."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders.base import Encoder
from firmware_interface.model.encoders.key import Key
from firmware_interface.model.past import climbed
from firmware_interface.model.samples import Samples


@dataclass(frozen=True, kw_only=True)
class Levels(Encoder):
    """An event each time ``x`` crosses a multiple of ``step``, the first at ``first_level``.

    Args:
        step: In volts.
        first_level: In volts.

    Raises:
        InputError: A value is not finite, or has the wrong sign.

    Example:
        >>> from firmware_interface import Levels
        >>> Levels(step=0.1).parameters
        {'step': 0.1, 'first_level': 0.0}
    """

    kind = "levels"
    polarity = "required"
    cumulative = True

    step: float = Key("V", "positive", "The distance between two levels").field()
    first_level: float = Key("V", "any", "The level of the first crossing").field(0.0)

    @property
    def span(self) -> int:
        return 0

    @property
    def level_step(self) -> float:
        return self.step

    def levels(self, polarity: Signs) -> Floats:
        """The level of each crossing. A change of direction crosses the same level again."""
        return np.asarray(self.first_level + self.step * climbed(polarity), np.float64)

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        distinct = np.diff(time, prepend=-np.inf) > 0
        return Samples(time, time, self.levels(polarity), points=True), distinct

    def at_level(self, level: int) -> Self:
        return replace(self, first_level=self.first_level + self.step * level)

    def resumed(self, polarity: Signs) -> Self:
        return replace(self, first_level=float(self.levels(polarity)[-1]))
