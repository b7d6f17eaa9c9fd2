"""How well each pulse is known. Times are in widths of the shape.

The noise gives the Cramér-Rao bound of the fit. To that come what a linear bound cannot see: a
misfit nearby, a shape that is slightly wrong, another reading of the place that fits about as well,
and the calibration's own error.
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
from station.reconstruction.pulses.fit import PulseFit
from station.reconstruction.pulses.readings import NODES, PulseSamples, added_up, sampled
from station.reconstruction.pulses.search import TrialTimes
from station.reconstruction.pulses.untangling import Doubt
from station.reconstruction.repair.thresholds import AGREES

# A wrong shape moves a pulse by more than it leaves in the residual. A width that is 2 % off
# shows as a mismatch of 2 %, and moves a simple pulse by 3 % of a width.
_UNSEEN = 2.0
_STRETCH = 1e-4  # of the width, for a derivative
_SHOWN = 3.3  # standard deviations of a stretch, which chance passes in one record of 1,000
_RIVAL_AT = 2.0  # error bars, at which another reading that fits as well is taken to lie


def error_bars(
    fit: PulseFit, grid: TrialTimes, doubts: Sequence[Doubt], covariance: Covariance | None
) -> Floats:
    """Return a row of the heights' standard deviations, and one of the times'."""
    variance = fit.covariances[:2] * max(1.0, _usual_misfit(fit, grid))
    # Of a misfit nearby, as much again may have gone into the pulse unseen.
    variance *= 1 + misfits(fit, grid)
    if not len(fit.times):
        return variance
    by_time = np.full(len(fit.times), max(_UNSEEN, fit.readings.shape.leverage))
    variance += (fit.noise.mismatch * np.array([_UNSEEN * fit.heights, by_time])) ** 2
    variance += _of_a_stretch(fit) ** 2
    for doubt in doubts:
        near = slice(*fit.times.searchsorted([doubt.time - grid.step, doubt.time + grid.step]))
        rival = (np.array([[doubt.by_height], [doubt.by_time]]) / _RIVAL_AT) ** 2
        variance[:, near] = np.maximum(variance[:, near], rival)
    if covariance:
        variance += _of_the_calibration(fit, covariance)
    return np.sqrt(variance)


def misfits(fit: PulseFit, grid: TrialTimes) -> Floats:
    """Return the χ² at each pulse beyond that of noise, where chance cannot explain it."""
    sampling, peaks = fit.readings.sampling, fit.times + fit.readings.shape.peak
    first = sampling.stop.searchsorted(peaks - 2 * grid.reach)
    last = np.maximum(sampling.start.searchsorted(peaks + 2 * grid.reach), first)
    sums = np.append(0, np.cumsum(np.minimum(fit.white**2, 1e8)))
    excess = sums[last] - sums[first] - (last - first) * max(1.0, _usual_misfit(fit, grid))
    return np.asarray(excess * (excess > grid.price + 4 * np.sqrt(2 * (last - first))))


def _usual_misfit(fit: PulseFit, grid: TrialTimes) -> float:
    """Return χ² for each sample that the fit has not used up, misfits aside."""
    squares = fit.white[(fit.white**2 < grid.price) & ~fit.left_out] ** 2
    return float(squares.sum() / max(len(squares) - 2 * len(fit.times) - len(fit.amounts), 1))


def _of_a_stretch(fit: PulseFit) -> Floats:
    """Return the errors that come of a wrong width, if all the pulses together show one.

    That is the commonest mismatch, and shows in this way long before it does in any one pulse.
    """
    readings = fit.readings
    wider = PulseSamples.of(readings.train, readings.shape.stretched(1 + _STRETCH))
    after, before = (sampled(each.sampling, fit.times, fit.heights) for each in (wider, readings))
    moved, left = fit.response((after - before) / _STRETCH)
    pull, energy = float(left @ np.clip(fit.white, -AGREES, AGREES)), float(left @ left)
    return moved * (pull / energy if pull**2 > _SHOWN**2 * energy else 0.0)


def _of_the_calibration(fit: PulseFit, covariance: Covariance) -> Floats:
    """Return the variances that the profile's own error gives the heights and the times."""
    readings = fit.readings
    train, shape, encoder = readings.train, readings.shape, readings.train.encoder
    variance = np.zeros((2, len(fit.times)))
    share = covariance.unexplained / np.abs(shape.values).max()
    variance += share**2 * np.array([np.ones(len(fit.times)), 1 / fit.heights**2])
    if not encoder.span:
        return variance
    events = readings.closing[:, None] + np.arange(-encoder.span, 1)
    before = np.diff(train.time)[np.maximum(events[:, 0] - 1, 0)]
    columns_of_rows = train.time[events], train.polarity[events], before, events[:, 0]
    level = encoder.input_centre + float(np.median(fit.level))

    def seen(seconds: Floats) -> Floats:
        return level + added_up(shape, seconds / shape.width, fit.times, fit.heights)

    equations = Equations(encoder, EventRows(*columns_of_rows, float(train.origin)), seen, NODES)
    known = {*encoder.schema(), *FURTHER_POWERS, *FURTHER_DERIVATIVES} - {"input_corner"}
    changes = np.zeros((len(covariance.keys), len(readings)))
    for change, key in zip(changes, covariance.keys, strict=True):
        if key == "input_tau":  # to first order a pole is a delay
            change[:] = equations.by_delay
        elif key in known and getattr(encoder, key, 0.0) is not None:
            change[:] = equations.by_key(key)
    for change in covariance.rows @ changes * readings.scale:
        variance += fit.response(change)[0] ** 2
    return variance
