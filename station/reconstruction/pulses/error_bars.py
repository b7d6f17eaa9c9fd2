"""How well each pulse is known. Times are in widths of the shape.

The noise gives the Cramér-Rao bound of the fit. To that is added what a linear bound cannot see: a
misfit nearby, a shape that is slightly wrong, a rival hypothesis that fits about as well, and the
calibration's own error. Each array of errors has a row for the heights, and one for the times.
"""

from collections.abc import Sequence

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.equations import (
    FURTHER_DERIVATIVES,
    FURTHER_POWERS,
    Equations,
    EventRows,
)
from station.reconstruction.pulses.channel import NODES, PulseChannel, sample_pulses, sum_of_pulses
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.search import TrialTimes
from station.reconstruction.pulses.untangling import Doubt
from station.reconstruction.repair.thresholds import AGREEMENT_SIGMAS

# A wrong shape moves a pulse by more than it leaves in the residual. A width that is 2 % off
# shows as a mismatch of 2 %, and moves a simple pulse by 3 % of a width.
_ERROR_PER_MISMATCH = 2.0
_WIDTH_STEP = 1e-4  # of the width, for a derivative
_WIDTH_ERROR_SIGMAS = 3.3  # which chance passes in one record of 1,000
_RIVAL_SIGMAS = 2.0  # a rival hypothesis is taken to lie this many error bars away
_MISFIT_SIGMAS = 4  # of χ², by which a misfit must pass a pulse's price
_MAX_CHI2_PER_SAMPLE = 1e8  # a larger one would cost a running sum its digits


def error_bars(
    fit: PulseFit, trials: TrialTimes, doubts: Sequence[Doubt], covariance: Covariance | None
) -> Floats:
    """Return the standard deviations of the pulses' heights and times."""
    variance = fit.covariances[:2] * max(1.0, _reduced_chi2(fit, trials))
    # Of a misfit nearby, as much again may have gone into the pulse unseen.
    variance *= 1 + local_misfits(fit, trials)
    if not len(fit.times):
        return variance
    height_errors = _ERROR_PER_MISMATCH * fit.heights
    time_errors = np.full(len(fit.times), max(_ERROR_PER_MISMATCH, fit.channel.shape.leverage))
    variance += (fit.noise.mismatch * np.array([height_errors, time_errors])) ** 2
    variance += _errors_from_wrong_width(fit) ** 2
    for doubt in doubts:
        near = slice(*fit.times.searchsorted([doubt.time - trials.step, doubt.time + trials.step]))
        from_rival = (np.array([[doubt.height_change], [doubt.time_change]]) / _RIVAL_SIGMAS) ** 2
        variance[:, near] = np.maximum(variance[:, near], from_rival)
    if covariance:
        variance += _calibration_variance(fit, covariance)
    return np.sqrt(variance)


def local_misfits(fit: PulseFit, trials: TrialTimes) -> Floats:
    """Return the χ² near each pulse beyond that of noise, or zero if chance can explain it."""
    sampling = fit.channel.sampling
    peaks = fit.times + fit.channel.shape.peak
    first = sampling.stop.searchsorted(peaks - 2 * trials.reach)
    last = np.maximum(sampling.start.searchsorted(peaks + 2 * trials.reach), first)
    counts = last - first
    sums = np.append(0, np.cumsum(np.minimum(fit.white_residual**2, _MAX_CHI2_PER_SAMPLE)))
    excess = sums[last] - sums[first] - counts * max(1.0, _reduced_chi2(fit, trials))
    return np.where(excess > trials.price + _MISFIT_SIGMAS * np.sqrt(2 * counts), excess, 0.0)


def _reduced_chi2(fit: PulseFit, trials: TrialTimes) -> float:
    """Return χ² for each degree of freedom, leaving out the samples that fit grossly."""
    squares = fit.white_residual**2
    squares = squares[(squares < trials.price) & ~fit.left_out]
    unknown_count = 2 * len(fit.times) + len(fit.baseline_amounts)
    return float(squares.sum() / max(len(squares) - unknown_count, 1))


def _errors_from_wrong_width(fit: PulseFit) -> Floats:
    """Return the errors that a wrong width causes, if all the pulses together show one.

    That is the commonest mismatch, and shows in this way long before it does in any one pulse.
    """
    channel = fit.channel
    wider = PulseChannel.of(channel.train, channel.shape.stretched(1 + _WIDTH_STEP))
    with_wider = sample_pulses(wider.sampling, fit.times, fit.heights)
    with_given = sample_pulses(channel.sampling, fit.times, fit.heights)
    pulse_changes, residual_change = fit.response((with_wider - with_given) / _WIDTH_STEP)
    correlation = float(
        residual_change @ np.clip(fit.white_residual, -AGREEMENT_SIGMAS, AGREEMENT_SIGMAS)
    )
    energy = float(residual_change @ residual_change)
    is_shown = correlation**2 > _WIDTH_ERROR_SIGMAS**2 * energy
    return pulse_changes * (correlation / energy if is_shown else 0.0)


def _calibration_variance(fit: PulseFit, covariance: Covariance) -> Floats:
    """Return the variances that the profile's own error gives the heights and the times."""
    channel = fit.channel
    encoder = channel.train.encoder
    unexplained_height = covariance.unexplained / np.abs(channel.shape.values).max()
    variance = unexplained_height**2 * np.array([np.ones(len(fit.times)), 1 / fit.heights**2])
    if not encoder.intervals_per_sample:
        return np.asarray(variance)
    equations = _equations_at_fit(fit)
    known_keys = {*encoder.schema(), *FURTHER_POWERS, *FURTHER_DERIVATIVES} - {"input_corner"}
    derivatives = np.zeros((len(covariance.keys), len(channel)))  # of each sample, by each key
    for derivative, key in zip(derivatives, covariance.keys, strict=True):
        if key == "input_tau":  # to first order a pole is a delay
            derivative[:] = equations.by_delay
        elif key in known_keys and getattr(encoder, key, 0.0) is not None:
            derivative[:] = equations.by_key(key)
    # Each row of the covariance's factor is one independent way for the keys to be off.
    for sample_changes in covariance.rows @ derivatives * channel.scale:
        pulse_changes, _ = fit.response(sample_changes)
        variance += pulse_changes**2
    return np.asarray(variance)


def _equations_at_fit(fit: PulseFit) -> Equations:
    """Return the circuit's equation for each sample, with the fitted pulses as the input."""
    train, shape = fit.channel.train, fit.channel.shape
    events = fit.channel.closing[:, None] + np.arange(-train.encoder.intervals_per_sample, 1)
    opening = events[:, 0]
    interval_before = np.diff(train.time)[np.maximum(opening - 1, 0)]
    rows = EventRows(
        train.time[events], train.polarity[events], interval_before, opening, float(train.origin)
    )
    level = train.encoder.input_centre + float(np.median(fit.baseline_volts))

    def input_at(seconds: Floats) -> Floats:
        return level + sum_of_pulses(shape, seconds / shape.width, fit.times, fit.heights)

    return Equations(train.encoder, rows, input_at, NODES)
