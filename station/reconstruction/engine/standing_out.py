"""Restores tones and pulses that the prior has shrunk, although the samples show them clearly.

A prior that falls with frequency smooths noisy samples well, but takes a weak fast tone or a short
pulse for noise. The residual then holds that tone or pulse. So the residual is spread back onto the
cells, and searched for frequencies and for cells at which it stands out of the noise. The part of
the signal that lies there is fitted again, with no damping.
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
_PEAK_WIDTH = 9  # bins or cells around a peak, which hold 95 % of a tone's or a pulse's energy
_KRYLOV_STEPS = 3  # the first is exact if the samples are equally dense everywhere


def restore_peaks(limit: Limit) -> Limit:
    """Return the limit with the full size of each tone and pulse that stands out of its noise."""
    size = limit.stretch.coefficient_count
    frequency = fft.rfftfreq(size).astype(np.float64)
    # This filter takes inner products with the basis to the signal within the band. Applied once
    # more, it takes that signal to its coefficients.
    undo_basis = (frequency <= BAND_EDGE) / spectrum(frequency)

    def spectrum_of(residual: Floats) -> NDArray[np.complex128]:
        return np.asarray(fft.rfft(_spread_back(limit, residual)) * undo_basis)

    first_residual = np.concatenate(limit.residuals)
    tones, pulses = _find_peaks(limit, spectrum_of(first_residual))
    if any(track.train for track in limit.stretch.tracks):
        pulses[:] = False  # among events a pulse may be a fault, so it is left to the error bar
    if not (tones.any() or pulses.any()):
        return limit

    # Each step takes the tones and the pulses of the present residual as trial signals. The amounts
    # of all changes so far are then chosen so that the residual holds none of the trial signals.
    weights = np.concatenate([rows.weight for rows in limit.rows])
    trial_samples, changes, change_samples = [], [], []
    residual = first_residual
    for _ in range(_KRYLOV_STEPS):
        whole = spectrum_of(residual)
        for part in whole * tones, fft.rfft(fft.irfft(whole, size) * pulses):
            if (part * undo_basis).any():
                trial = fft.irfft(part * undo_basis / np.abs(part).max(), size)
                samples = _sample_all(limit, trial)
                # The system's fit of the trial is taken off, which leaves what the prior shrinks.
                change = trial - limit.system.solve(_spread_back(limit, samples))
                trial_samples.append(samples)
                changes.append(change)
                change_samples.append(_sample_all(limit, change))
        weighted = np.array(trial_samples) * weights
        matrix = weighted @ np.transpose(change_samples)
        amounts = np.linalg.lstsq(matrix, weighted @ first_residual, rcond=1e-9)[0]
        residual = first_residual - amounts @ np.array(change_samples)
    return limit.with_coefficients(limit.coefficients + np.tensordot(amounts, changes, 1))


def _find_peaks(limit: Limit, residual_spectrum: NDArray[np.complex128]) -> tuple[Mask, Mask]:
    """Return masks of the frequencies, and of the cells, at which a residual passes the noise."""
    size = limit.stretch.coefficient_count
    coverage = np.zeros(size)  # the samples' weight in each cell
    for rows in limit.rows:
        cells = rows.samples.stop.astype(np.int64)
        coverage += np.bincount(cells, rows.weight * rows.samples.unit**2, size)
    threshold = math.log(size / _FALSE_ALARM)  # times the mean power of noise in one bin
    tones = np.abs(residual_spectrum) ** 2 > threshold * limit.noise * coverage.sum()
    # The prior has taken a share of the noise too, so a pulse is judged against what is left.
    coverage_nearby = np.maximum(uniform_filter1d(coverage, _PEAK_WIDTH), coverage.mean())
    power = fft.irfft(residual_spectrum, size) ** 2 / coverage_nearby
    usual = np.median(power[:, coverage > 0], axis=1, keepdims=True) / MEDIAN_OF_A_SQUARE
    pulses = power > 2 * threshold * usual
    return maximum_filter1d(tones, _PEAK_WIDTH), maximum_filter1d(pulses, _PEAK_WIDTH)


def _sample_all(limit: Limit, coefficients: Floats) -> Floats:
    """Return all channels' samples of a signal, one channel after another."""
    channels = zip(limit.rows, limit.stretch.gains, strict=True)
    return np.concatenate([rows.sample(seen_by(gains, coefficients)) for rows, gains in channels])


def _spread_back(limit: Limit, values: Floats) -> Floats:
    """Weight the values of all channels' samples, and apply the transpose of `_sample_all`."""
    size = limit.stretch.coefficient_count
    by_channel = np.split(values, np.cumsum([len(rows.value) for rows in limit.rows])[:-1])
    total = np.zeros((limit.stretch.components, size))
    for rows, gains, part in zip(limit.rows, limit.stretch.gains, by_channel, strict=True):
        total += np.outer(gains, rows.apply_transpose(rows.weight * part, size))
    return total
