"""Known inputs: a generator's setting, or a stretch of a recorded waveform."""

from dataclasses import dataclass

import numpy as np

from firmware_interface.model.trace import EvenSignal, Response, Signal


@dataclass(frozen=True)
class Cosine:
    """``level + amplitude cos(2π top t)``, which is known exactly."""

    level: float
    amplitude: float = 0.0
    top: float = 0.0
    noise_density: float = 0.0

    def filtered(self, response: Response) -> Signal:
        """Return the varying part behind a filter."""
        if not self.amplitude:
            return np.zeros_like
        omega = 2 * np.pi * self.top
        gain = self.amplitude * response(np.array([1j * omega]))[0]
        return lambda times: abs(gain) * np.cos(omega * times + np.angle(gain))


@dataclass(frozen=True, eq=False)
class Recorded:
    """A stretch of a waveform with no gap, on an even grid and cleaned.

    Attributes:
        top: The highest frequency that matters in it, in Hz.
        noise_density: Of the instrument that recorded it, in V²/Hz.
        noise_left: The rms volts of that noise that cleaning could not tell from the signal.
        filled: How many clipped or missing samples were filled in.
    """

    trace: EvenSignal
    top: float
    noise_density: float
    noise_left: float
    filled: int

    @property
    def level(self) -> float:
        return self.trace.level

    def filtered(self, response: Response) -> Signal:
        """Return the varying part behind a filter."""
        return self.trace.filtered(response)


Stimulus = Cosine | Recorded
