"""Figures of a converter, from a waveform or from events. Nothing here knows a board or a file.

A `Waveform` goes into `measure_tone`, `measure_two_tone`, `fit_sine`, `spectrum` and
`noise_density`, and with its right answer into `snr_db`. `Events` go into `interval_jitter` and
`allan_deviation`, and plain numbers into `linearity` and the figures of merit. Each gives a number,
or a small record whose fields are in SI units or in decibels.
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
