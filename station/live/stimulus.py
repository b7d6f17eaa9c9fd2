"""What a generator was told to put out, and that signal on the board's clock."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from firmware_interface.instruments.generators import Generator
from firmware_interface.model import Waveform, format_si
from firmware_interface.support.errors import InputError
from station.metrics import Sine, fit_sine

_MIN_VALID_POINTS = 16  # to fit a phase to
_MIN_PERIODS_FOR_FREQUENCY = 2  # of the tone; with fewer, only its phase is fitted
_MAX_CLOCK_ERROR = 0.01  # relative; a ceramic resonator is off by half as much


@dataclass(frozen=True)
class GeneratorSetting:
    """A sine of peak ``amplitude`` around ``offset``, or a constant if the amplitude is zero.

    ``since`` is the board time from which it holds. The fields' names are keys in the user's saved
    settings.
    """

    frequency: float = 1000.0
    amplitude: float = 0.4
    offset: float = 0.0
    since: float = 0.0

    def __str__(self) -> str:
        level = format_si(self.offset, "V")
        if not self.amplitude:
            return f"{level} DC"
        size = format_si(self.amplitude, "V")
        return f"a sine of {format_si(self.frequency, 'Hz', 7)} and {size} peak around {level}"

    def put_out(self, generator: Generator) -> None:
        if self.amplitude:
            generator.sine(self.frequency, self.amplitude, self.offset)
        else:
            generator.dc(self.offset)

    def fitted_to(self, estimate: Waveform, clock_scale: float) -> Waveform | None:
        """Return this signal at the times of a reconstruction; None if too little of that is valid.

        The generator shares no clock with the board, so the phase and its drift are fitted.
        Amplitude and offset never are: their errors are the board's.
        """
        valid = estimate[estimate.valid]
        if len(valid) < _MIN_VALID_POINTS:
            return None
        sines = [
            self._fit_phase(Waveform(valid.time, column), self.frequency * clock_scale)
            for column in valid.columns.T
        ]
        return Waveform(estimate.time, np.column_stack([sine.at(estimate.time) for sine in sines]))

    def _fit_phase(self, signal: Waveform, frequency: float) -> Sine:
        """Return this sine with the signal's phase, and with its frequency if that is close."""
        origin = float(signal.time.mean())
        if self.amplitude and np.ptp(signal.time) * frequency >= _MIN_PERIODS_FOR_FREQUENCY:
            with suppress(InputError):  # there is no such tone, which the SNR will show
                fitted = fit_sine(signal, frequency).frequency
                frequency = fitted if abs(fitted / frequency - 1) < _MAX_CLOCK_ERROR else frequency
        angle = 2 * np.pi * frequency * (signal.time - origin)
        basis = np.column_stack([np.cos(angle), np.sin(angle)])
        cosine_part, sine_part = np.linalg.lstsq(basis, signal.value - self.offset)[0]
        return Sine(
            self.amplitude,
            frequency,
            float(np.arctan2(-sine_part, cosine_part)),
            self.offset,
            origin,
        )
