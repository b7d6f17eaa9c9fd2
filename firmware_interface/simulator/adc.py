"""Simulates the RP2040's ADC and its faults, for inputs within ±1.65 V: 8.7 good bits of 12."""

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.protocol import Reference

_CODES = 4096
_RANGE_VOLTS = 3.3
_STEP = _RANGE_VOLTS / _CODES  # volts
_WIDE_CODES = (511, 1535, 2559, 3583)
# By how many codes each of those is too wide. Chips differ, so these are not quite the
# `extra_width` that the Pico's firmware states.
_EXTRA_WIDTHS = (9.6, 8.2, 8.7, 9.4)
_NOISE = 1.2  # codes rms


def description(period: int, signals: int) -> Reference:
    """Return the description of its ADC that the Pico's firmware sends."""
    return Reference(
        period=period,
        signals=signals,
        scale=_STEP,
        offset=-_RANGE_VOLTS / 2,
        delay_uncertainty=50e-9,
        noise=2 * _STEP,
        wide_codes=_WIDE_CODES,
        extra_width=9,
        clipped_codes=(0, _CODES - 1),
    )


def converted(volts: Floats, rng: np.random.Generator) -> Floats:
    """Return the ADC's codes for these inputs, each as the volts that an ideal ADC means by it."""
    widths = np.ones(_CODES)
    widths[list(_WIDE_CODES)] += _EXTRA_WIDTHS
    upper_edges = np.cumsum(widths)
    upper_edges -= upper_edges[_CODES // 2] - 0.5
    noisy_codes = volts / _STEP + _NOISE * rng.standard_normal(volts.shape)
    return np.asarray((upper_edges[:-1].searchsorted(noisy_codes) - _CODES // 2) * _STEP)
