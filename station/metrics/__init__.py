"""A converter's figures, from a waveform or from events. Nothing here knows a board or a file.

Each function returns a number, or a small record whose fields are in SI units or in decibels. A
waveform is measured over its longest stretch of valid values, which must hold at least 16.

- `fit_sine` fits a `Sine` to a waveform (module ``fitting``).
- `measure_tone` gives SINAD, ENOB, SNR, THD and SFDR, and `measure_two_tone` gives the
  intermodulation (``tones``).
- `spectrum` and `noise_density` give amplitude and noise against frequency (``spectra``).
- `snr_db` compares a signal with its known right answer (``known_answer``).
- `interval_jitter` and `allan_deviation` take the events of a constant input (``timing``).
- `linearity` gives gain, offset and INL from readings at constant inputs (``transfer``).
- `walden_fom` and `schreier_fom` are the figures of merit for power (``merit``).

The module ``stretches`` has the helpers that these share.

A *line* is a sinusoid in a signal, such as a tone or one of its harmonics. A *bin* is a frequency
step of one over the signal's duration.
"""

from station.metrics.fitting import Sine, fit_sine
from station.metrics.known_answer import snr_db
from station.metrics.merit import schreier_fom, walden_fom
from station.metrics.spectra import NoiseDensity, Spectrum, noise_density, spectrum
from station.metrics.timing import AllanDeviation, Jitter, allan_deviation, interval_jitter
from station.metrics.tones import ToneFigures, TwoToneFigures, measure_tone, measure_two_tone
from station.metrics.transfer import Linearity, linearity

__all__ = [
    "AllanDeviation",
    "Jitter",
    "Linearity",
    "NoiseDensity",
    "Sine",
    "Spectrum",
    "ToneFigures",
    "TwoToneFigures",
    "allan_deviation",
    "fit_sine",
    "interval_jitter",
    "linearity",
    "measure_tone",
    "measure_two_tone",
    "noise_density",
    "schreier_fom",
    "snr_db",
    "spectrum",
    "walden_fom",
]
