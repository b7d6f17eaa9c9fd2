"""The noise of a channel's samples, learnt from what the pulses leave of them.

It has three causes. Jitter lengthens one interval and shortens the next. White noise, as of the
threshold, links no two samples. And a shape that is slightly wrong leaves a share of each pulse.
The first two are measured where the pulses are weakest, and the third at the pulses.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.pulses import loops
from station.reconstruction.pulses.readings import PulseSamples
from station.reconstruction.pulses.skyline import Columns, products
from station.reconstruction.repair.thresholds import AGREES

MOST_MISMATCH = 0.05  # of a pulse: a larger misfit is taken for a further pulse, and not the shape

_QUIETEST = 0.4  # of the samples, on which the noise is measured even if pulses are everywhere
_QUARTILE = 1.32  # the upper one of a normal variable's square, in units of its variance
_TRIMMED = 4.5  # standard deviations, beyond which a residual is no noise
# White noise is at least this share of the jitter's variance. A few thousand samples cannot show
# less, and the noise's memory then ends within some ten samples.
_LEAST_WHITE = 0.02
_EXACT = 1e-8  # of the largest sample: the error of the shape's table and of the arithmetic
_EVERYWHERE = 0.02  # of a pulse's largest square, that a wrong shape may leave anywhere along it
_ABSORBED = 4.0  # the fit hides all but about one part in so many of a wrong shape's power
# A wrong shape leaves its mark on every pulse, and hidden neighbours only on some. So the mismatch
# is at most so many times what the cleanest share of the pulses shows.
_CLEANEST, _UNEVEN = 0.15, 10.0
_ASTRAY = 20  # one pulse in so many may be the work of a fault
_MOST = 0.8  # of the summed heights, in the pulses on which the shape is judged
_TAIL = 0.02  # of a whitened column, where it is cut off


@dataclass(frozen=True, eq=False)
class PulseNoise:
    """The covariance of the samples.

    Attributes:
        band: That of jitter and white noise, as `loops.root_of` takes it.
        mismatch: The share by which the shape is wrong.
        exposure: The variance that a mismatch of one would give each sample.
        tail: The samples over which whitening spreads a column.
        least_mismatch: What is allowed for in any case.
        caution: A factor on the mismatch that is allowed for.
    """

    band: Floats
    mismatch: float
    exposure: Floats
    tail: int
    least_mismatch: float = 0.0
    caution: float = 1.0

    @classmethod
    def of(
        cls,
        readings: PulseSamples,
        residual: Floats,
        pulses: Columns,
        heights: Floats,
        jitter: Floats,
        usable: Mask,
        least_mismatch: float,
    ) -> Self:
        """Estimate it from the ``usable`` samples. ``jitter`` is from `PulseSamples.jitter`."""
        exposure = _exposure(pulses, heights, len(residual))
        quiet = usable & (exposure <= np.quantile(exposure[usable], _QUIETEST))
        by_jitter, white = _variances(residual, jitter, quiet)
        if exposure[quiet].any():  # the fit has then taken some of their noise
            share = max(1 - 2 * len(heights) / np.count_nonzero(usable), 0.1)
            by_jitter, white = by_jitter / share, white / share
        by_jitter = max(by_jitter, readings.tick**2 / 12)
        usual = by_jitter * float(np.median(jitter[0]))
        scale = max(float(np.abs(readings.values).max()), readings.charge, 1e-100)
        # So few samples could hide this much white noise, which matters most to a pulse.
        hidden = usual / math.sqrt(np.count_nonzero(quiet))
        white = max(white, hidden, _LEAST_WHITE * usual, (_EXACT * scale) ** 2)
        band = by_jitter * jitter
        band[0] += white

        mismatch = _mismatch(band, residual * usable, pulses, heights, exposure)
        # Whitening forgets at about this rate a sample.
        rate = math.sqrt(2 * white / usual) if usual and len(band) > 1 else math.inf
        return cls(band, mismatch, exposure, math.ceil(-math.log(_TAIL) / rate), least_mismatch)

    @property
    def allowed_mismatch(self) -> float:
        """The share by which the fit takes the shape to be wrong."""
        return min(max(self.mismatch, self.least_mismatch), MOST_MISMATCH)

    def covariance(self, left_out: Mask, rows: slice = slice(None)) -> Floats:
        """Return the band for some of the samples, of which those ``left_out`` say nothing."""
        band = self.band[:, rows].copy()
        band[0] += (self.caution * self.allowed_mismatch) ** 2 * self.exposure[rows]
        band[0, left_out] *= 1e30
        return band

    def root(self, left_out: Mask, rows: slice = slice(None)) -> Floats:
        return loops.root_of(self.covariance(left_out, rows))


def are_large(heights: Floats) -> Mask:
    """Mark the largest pulses, which together have most of the height."""
    sizes = np.sort(np.abs(heights))
    # Where a fit has gone astray, a few pulses may be far too large.
    counted = np.minimum(sizes, sizes[-1 - len(sizes) // _ASTRAY])
    least = sizes[np.cumsum(counted).searchsorted((1 - _MOST) * counted.sum())]
    return np.asarray(np.abs(heights) >= least)


def _exposure(pulses: Columns, heights: Floats, count: int) -> Floats:
    """Return the variance that a mismatch of one would give each sample.

    A wrong shape errs alike in neighbouring samples, so that more of them do not average it away.
    Each sample therefore gets all of a pulse's error, less only as the pulse falls off.
    """
    counts = np.diff(pulses.bounds)
    is_first, filled = np.repeat(np.arange(len(counts)) % 2 == 0, counts), counts[::2] > 0
    own = pulses.data[is_first] ** 2 + pulses.data[~is_first] ** 2
    if not filled.any():
        return np.zeros(count)
    starts, counts = pulses.bounds[:-1:2][filled] // 2, counts[::2][filled]
    largest = np.maximum.reduceat(own, starts) + 1e-300
    whole = heights[filled] ** 2 * np.add.reduceat(own, starts)
    variance = np.repeat(whole, counts) * (own / np.repeat(largest, counts) + _EVERYWHERE)
    rows = np.arange(len(own)) + np.repeat(pulses.first[::2][filled] - starts, counts)
    exposure = np.asarray(np.bincount(rows, variance, count), np.float64)
    exposure[:-1] += _EVERYWHERE * exposure[1:]  # a pulse may begin a little before its shape
    return exposure


def _mismatch(
    band: Floats, residual: Floats, pulses: Columns, heights: Floats, exposure: Floats
) -> float:
    """Return the mismatch that most of the larger pulses show, if that is more than chance."""
    if not len(heights):
        return 0.0
    root, is_large = loops.root_of(band), are_large(heights)
    first, counts = pulses.first[::2][is_large], np.diff(pulses.bounds)[::2][is_large]
    own = pulses._replace(data=np.ones(len(pulses.data)))
    misfit = products(own, loops.whitened(root, residual) ** 2)[::2][is_large]
    excess = misfit - np.maximum(counts - 2, 0)  # each pulse has used up two samples
    chance = np.sqrt(2 * np.maximum(counts - 2, 1))
    if np.median(excess / chance) < AGREES / math.sqrt(len(first)):
        return 0.0
    # A mismatch of one would leave about as much as it gives the pulse's largest sample.
    ends = np.column_stack([first, first + counts]).ravel()
    exposed = np.maximum.reduceat(np.append(exposure * root[0] ** 2, 0), ends)[::2] + 1e-300
    usual, least = np.median(excess / exposed), np.quantile((excess + chance) / exposed, _CLEANEST)
    return math.sqrt(_ABSORBED * max(min(usual, _UNEVEN * least), 0.0))


def _variances(residual: Floats, jitter: Floats, quiet: Mask) -> tuple[float, float]:
    """Return the variances of jitter and of white noise that explain the quiet residuals."""
    # Samples that jitter moves more than usual count less, so that a few of them cannot rule.
    usual = float(np.median(jitter[0][quiet]))
    weight = usual / np.maximum(jitter[0], usual) if usual else np.ones(len(residual))
    squares = weight * residual**2
    kept = quiet & (squares <= _TRIMMED**2 * float(np.quantile(squares[quiet], 0.75)) / _QUARTILE)
    power, exposed = float(squares[kept].sum()), float((weight * jitter[0])[kept].sum())
    total = float(weight[kept].sum())
    if not exposed:
        return 0.0, power / total
    if len(jitter) > 1:  # only jitter links neighbours
        pairs = np.sqrt(weight[1:] * weight[:-1]) * (kept[1:] & kept[:-1]) * np.sign(jitter[1, :-1])
        by_jitter = pairs @ (residual[1:] * residual[:-1]) / (pairs @ jitter[1, :-1] + 1e-300)
    else:  # and it grows with the slope
        cause = (jitter[0] - exposed / total)[kept]
        by_jitter = squares[kept] @ cause / (weight[kept] @ cause**2 + 1e-300)
    by_jitter = min(max(float(by_jitter), 0.0), power / exposed)
    return by_jitter, (power - by_jitter * exposed) / total
