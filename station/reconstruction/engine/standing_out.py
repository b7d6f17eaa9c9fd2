"""Gives back what a prior has shrunk, although the samples show it clearly.

A prior that falls with frequency smooths noisy samples well, but takes a weak fast tone or a short
pulse for noise. Its residual then holds that line or pulse. Whatever stands out there is fitted
again, with no damping.
"""

import math

import numpy as np
from numpy import fft
from numpy.typing import NDArray

from firmware_interface.model import Floats, Mask
from station.reconstruction.engine.basis import BAND_EDGE, spectrum
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE, Limit
from station.reconstruction.engine.nearby import maximum_filter1d, uniform_filter1d
from station.reconstruction.engine.stretch import seen_by

_FALSE_ALARM = 1e-3  # the chance that noise alone stands out somewhere in a stretch
_SKIRT = 4  # bins or cells to each side of a peak, which hold 95 % of a line's or a pulse's energy
_STEPS = 3  # of a Krylov iteration, whose first step is exact for evenly dense samples


def unshrunk(limit: Limit) -> Limit:
    """Return the limit with the full size of each line and pulse that stands out of its noise."""
    size, weights = limit.stretch.size, np.concatenate([rows.weight for rows in limit.rows])
    frequency = fft.rfftfreq(size).astype(np.float64)
    # From inner products with the basis to the signal within the band, and on to its coefficients.
    undone = (frequency <= BAND_EDGE) / spectrum(frequency)
    first = residual = np.concatenate(limit.residuals)
    lines, pulses = _peaks(limit, fft.rfft(_spread(limit, residual)) * undone)
    if any(track.train for track in limit.stretch.tracks):
        pulses[:] = False  # among events it may be a fault, so it stays in the error bar instead
    if not (lines.any() or pulses.any()):
        return limit
    changes, effects, samples = [], [], []
    for _ in range(_STEPS):
        pull = fft.rfft(_spread(limit, residual)) * undone
        for part in pull * lines, fft.rfft(fft.irfft(pull, size) * pulses):
            if (part * undone).any():
                # The limit's own fit of this signal is taken off, which leaves what it shrinks.
                signal = fft.irfft(part * undone / np.abs(part).max(), size)
                samples.append(_sampled(limit, signal))
                changes.append(signal - limit.system.solve(_spread(limit, samples[-1])))
                effects.append(_sampled(limit, changes[-1]))
        weighted = np.array(samples) * weights
        amounts = np.linalg.lstsq(weighted @ np.transpose(effects), weighted @ first, 1e-9)[0]
        residual = first - amounts @ np.array(effects)
    return limit.with_coefficients(limit.coefficients + np.tensordot(amounts, changes, 1))


def _peaks(limit: Limit, pull: NDArray[np.complex128]) -> tuple[Mask, Mask]:
    """Mark the frequencies and the cells at which a residual's spectrum passes the noise."""
    size, density = limit.stretch.size, np.zeros(limit.stretch.size)
    for rows in limit.rows:
        cells = rows.samples.stop.astype(np.int64)
        density += np.bincount(cells, rows.weight * rows.samples.unit**2, size)
    chances = math.log(size / _FALSE_ALARM)
    lines = np.abs(pull) ** 2 > chances * limit.noise * density.sum()
    # The prior has taken a share of the noise too, so a pulse is judged against what it has left.
    nearby = uniform_filter1d(density, 2 * _SKIRT + 1)
    power = fft.irfft(pull, size) ** 2 / np.maximum(nearby, density.mean())
    usual = np.median(power[:, density > 0], axis=1, keepdims=True) / MEDIAN_OF_A_SQUARE
    pulses = power > 2 * chances * usual
    lines, pulses = (maximum_filter1d(each, 2 * _SKIRT + 1, axis=1) for each in (lines, pulses))
    return lines, pulses


def _sampled(limit: Limit, coefficients: Floats) -> Floats:
    """Return all channels' samples of a signal, one channel after another."""
    pairs = zip(limit.rows, limit.stretch.gains, strict=True)
    return np.concatenate([rows.sample(seen_by(gains, coefficients)) for rows, gains in pairs])


def _spread(limit: Limit, values: Floats) -> Floats:
    """Apply the transpose of `_sampled` to the weighted values."""
    parts = np.split(values, np.cumsum([len(rows.value) for rows in limit.rows])[:-1])
    total = np.zeros((limit.stretch.components, limit.stretch.size))
    for rows, gains, part in zip(limit.rows, limit.stretch.gains, parts, strict=True):
        total += np.outer(gains, rows.spread(rows.weight * part, limit.stretch.size))
    return total
