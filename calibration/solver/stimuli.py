"""The two kinds of known input: a generator's setting, and a stretch of a recorded waveform.

Each has a constant ``level`` in volts, a highest frequency ``top_hz``, a ``noise_density`` in
V²/Hz, and a varying part that `filtered` gives as a function of time.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.even_signal import EvenSignal, Response, Signal


@dataclass(frozen=True)
class Cosine:
    """The input ``level + amplitude cos(2π top_hz t)``, which is known exactly."""

    level: float
    amplitude: float = 0.0
    top_hz: float = 0.0
    noise_density: float = 0.0

    def filtered(self, response: Response) -> Signal:
        """Return the varying part behind a filter."""
        if not self.amplitude:
            return np.zeros_like
        omega = 2 * np.pi * self.top_hz
        gain = self.amplitude * response(np.array([1j * omega]))[0]
        return lambda times: abs(gain) * np.cos(omega * times + np.angle(gain))


@dataclass(frozen=True, eq=False)
class Recorded:
    """A stretch of a recorded waveform that has no hole, on an even grid and cleaned.

    Attributes:
        top_hz: The highest frequency that matters in it.
        noise_density: The noise of the instrument that recorded it, in V²/Hz.
        noise_left: The rms volts of that noise that cleaning could not tell from the signal.
        filled: How many clipped or missing points were filled in.
    """

    trace: EvenSignal
    top_hz: float
    noise_density: float
    noise_left: float
    filled: int

    @property
    def level(self) -> float:
        return self.trace.level

    @property
    def times(self) -> Floats:
        """The time of each point of the trace."""
        return self.trace.start + self.trace.step * np.arange(len(self.trace.value))

    def with_value(self, value: Floats) -> Self:
        """Return the same stretch with other volts at its points."""
        return replace(self, trace=replace(self.trace, value=value))

    def filtered(self, response: Response) -> Signal:
        """Return the varying part behind a filter."""
        return self.trace.filtered(response)


Stimulus = Cosine | Recorded
