"""The delta modulator with reset, as on neuromorphic front ends and event-camera pixels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model.arrays import Floats, Mask, Signs
from firmware_interface.model.encoders import terms
from firmware_interface.model.encoders.key import REFRACTORY, Key
from firmware_interface.model.samples import Samples

# A sample weighs only its two ends. The nodes between them give calibration the slopes there.
_NODES = 12
_STEP = Key("V", "positive", "The rise at which it fires UP", "an input that swings by many steps")


@dataclass(frozen=True, kw_only=True)
class Delta(terms.Lagging):
    """A delta modulator with reset.

    It fires +1 once ``x`` has risen by ``step_up``, and -1 once it has fallen by ``step_down``.
    After each spike it is blind for ``refractory``, and then measures from the input's new value.
    So a sample is ``x(t[k]) - x(t[k-1] + refractory)``, and no sample shows the input's level.

    Args:
        step_up: In volts.
        step_down: In volts; the same as ``step_up`` if left out.
        refractory: In seconds.
        inverted: Whether it follows ``-x``, as when the two pins are swapped.

    Example:
        >>> import numpy as np
        >>> from firmware_interface import Delta
        >>> Delta(step_up=0.02, step_down=0.021).steps(np.array([1, -1])).tolist()
        [0.02, -0.021]
    """

    kind = "delta"
    description = "a delta modulator"
    polarity = "required"
    cumulative = True
    senses_change = True
    fitted = ("step_up", "step_down", "refractory")
    sign_key = "inverted"
    first_format = 3

    step_up: float = _STEP.field()
    step_down: float | None = _STEP.field(None, meaning="The fall for DOWN, if it differs")
    refractory: float = REFRACTORY.field(0.0, from_events=False)
    inverted: bool = terms.NEGATIVE_GAIN.field(False)

    @property
    def falling_step(self) -> float:
        """The size of a DOWN step, also where the profile leaves it out."""
        return self.step_up if self.step_down is None else self.step_down

    @property
    def level_step(self) -> float:
        return (self.step_up + self.falling_step) / 2

    def drive(self, interval: float) -> float:
        return self.level_step

    def steps(self, polarity: Signs) -> Floats:
        """Return the volts by which the input has moved when each of these spikes comes."""
        return self.sign * np.where(polarity > 0, self.step_up, -self.falling_step)

    def equations(self, time: Floats, polarity: Signs) -> tuple[Samples, Mask]:
        start, stop = time[:-1] + self.refractory, time[1:]
        shape = np.zeros((len(stop), _NODES))
        shape[:, 0] = -1
        shape[:, -1] = 1

        return Samples(start, stop, self.steps(polarity[1:]), shape=shape), stop > start

    def completed(self, interval: float) -> Self:
        return replace(self, step_down=self.falling_step)

    def steady_rates(self, inputs: Floats) -> tuple[Floats, Floats]:
        return np.zeros(len(inputs)), np.full(len(inputs), np.nan)
