"""What a generator was told to put out, and that signal on the board's clock."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from firmware_interface.instruments.generators import Generator
from firmware_interface.model import Waveform, format_si
from firmware_interface.support.errors import InputError
from station.metrics import Sine, fit_sine

_FEWEST_SAMPLES = 16
_PERIODS_FOR_A_FREQUENCY = 2
_MOST_DRIFT = 0.01  # a ceramic resonator is off by half as much


@dataclass(frozen=True)
class GeneratorSetting:
    """A sine of peak ``amplitude``, or with none a constant, from the board's time ``since`` on."""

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
        """This signal at the times of a reconstruction; None if too little of that is valid.

        The generator shares no clock with the board, so the phase and its drift are fitted.
        Amplitude and offset never are: their errors are the board's.
        """
        valid = estimate[estimate.valid]
        if len(valid) < _FEWEST_SAMPLES:
            return None
        columns = [
            self._in_phase(Waveform(valid.time, column), self.frequency * clock_scale)
            for column in valid.columns.T
        ]
        return Waveform(
            estimate.time, np.column_stack([sine.at(estimate.time) for sine in columns])
        )

    def _in_phase(self, signal: Waveform, frequency: float) -> Sine:
        origin = float(signal.time.mean())
        if self.amplitude and np.ptp(signal.time) * frequency >= _PERIODS_FOR_A_FREQUENCY:
            with suppress(InputError):  # there is no such tone, which the SNR will show
                found = fit_sine(signal, frequency).frequency
                frequency = found if abs(found / frequency - 1) < _MOST_DRIFT else frequency
        angle = 2 * np.pi * frequency * (signal.time - origin)
        basis = np.column_stack([np.cos(angle), np.sin(angle)])
        even, odd = np.linalg.lstsq(basis, signal.value - self.offset)[0]
        return Sine(self.amplitude, frequency, float(np.arctan2(-odd, even)), self.offset, origin)
