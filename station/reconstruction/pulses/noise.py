"""The noise of a channel's samples, estimated from the residual.

It has three causes. Jitter lengthens one interval and shortens the next. White noise, as of the
threshold, links no two samples. And a shape that is slightly wrong leaves a share of each pulse,
which is called the *mismatch*. The first two are measured where the pulses are weakest, and the
third at the pulses.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from firmware_interface.model import Floats, Mask
from station.reconstruction.pulses import loops
from station.reconstruction.pulses.channel import PulseChannel
from station.reconstruction.pulses.skyline import Columns, products
from station.reconstruction.repair.thresholds import AGREEMENT_SIGMAS

_MAX_MISMATCH = 0.05  # of a pulse: a larger misfit is taken for a further pulse, and not the shape

_QUIET_SHARE = 0.4  # of the samples, on which the noise is measured even if pulses are everywhere
_UPPER_QUARTILE_OF_A_SQUARE = 1.32  # of a normal variable, in units of its variance
_MAX_NOISE_SIGMAS = 4.5  # standard deviations, beyond which a residual is no noise
# White noise is at least this share of the jitter's variance. A few thousand samples cannot show
# less, and the noise's memory then ends within some ten samples.
_MIN_WHITE_SHARE = 0.02
_ARITHMETIC_ERROR = 1e-8  # of the largest sample, from the shape's table and from rounding
_LEFT_OUT_FACTOR = 1e30  # on the variance of a sample that is to have no say
_EVERYWHERE = 0.02  # of a pulse's largest square, that a wrong shape may leave anywhere along it
_ABSORBED = 4.0  # the fit hides all but about one part in so many of a wrong shape's power
# A wrong shape leaves its mark on every pulse, and hidden neighbours only on some. So the mismatch
# is at most so many times what the cleanest share of the pulses shows.
_CLEANEST_SHARE = 0.15
_MAX_OVER_CLEANEST = 10.0
_FAULTY_ONE_IN = 20  # one pulse in so many may be the work of a fault
_LARGE_SHARE = 0.8  # of the summed heights, in the pulses on which the shape is judged
_TAIL_CUT_OFF = 0.02  # of a whitened column, where it is cut off


@dataclass(frozen=True, eq=False)
class PulseNoise:
    """The covariance of the samples.

    Attributes:
        band: The covariance from jitter and white noise, as `loops.root_of` takes it. Its first row
            has the variances.
        mismatch: The share by which the shape is wrong.
        exposure: The variance that a mismatch of one would give each sample.
        tail: The number of samples over which whitening spreads a column.
        min_mismatch: The mismatch that is allowed for in any case.
        caution: A further factor on the mismatch that is allowed for.
    """

    band: Floats
    mismatch: float
    exposure: Floats
    tail: int
    min_mismatch: float = 0.0
    caution: float = 1.0

    @classmethod
    def of(
        cls,
        channel: PulseChannel,
        residual: Floats,
        pulses: Columns,
        heights: Floats,
        jitter: Floats,
        usable: Mask,
        min_mismatch: float,
    ) -> Self:
        """Estimate the noise from the residuals of the ``usable`` samples.

        ``pulses`` is from `loops.pulse_columns`, and ``jitter`` from
        `PulseChannel.jitter_covariance`.
        """
        exposure = _exposure(pulses, heights, len(residual))
        quiet = usable & (exposure <= np.quantile(exposure[usable], _QUIET_SHARE))
        jitter_variance, white = _jitter_and_white(residual, jitter, quiet)
        if exposure[quiet].any():  # the fit has then taken some of their noise
            share_left = max(1 - 2 * len(heights) / np.count_nonzero(usable), 0.1)
            jitter_variance, white = jitter_variance / share_left, white / share_left
        jitter_variance = max(jitter_variance, channel.tick**2 / 12)
        from_jitter = jitter_variance * float(np.median(jitter[0]))
        scale = max(float(np.abs(channel.values).max()), channel.charge, 1e-100)
        # So few samples could hide this much white noise, which matters most to a pulse.
        hidden_white = from_jitter / math.sqrt(np.count_nonzero(quiet))
        white = max(
            white, hidden_white, _MIN_WHITE_SHARE * from_jitter, (_ARITHMETIC_ERROR * scale) ** 2
        )
        band = jitter_variance * jitter
        band[0] += white

        mismatch = _estimate_mismatch(band, residual * usable, pulses, heights, exposure)
        # Whitening forgets at about this rate a sample.
        rate = math.sqrt(2 * white / from_jitter) if from_jitter and len(band) > 1 else math.inf
        tail = math.ceil(-math.log(_TAIL_CUT_OFF) / rate)
        return cls(band, mismatch, exposure, tail, min_mismatch)

    @property
    def usual_variance(self) -> float:
        """The median variance of a sample, from jitter and white noise."""
        return float(np.median(self.band[0]))

    @property
    def allowed_mismatch(self) -> float:
        """The share by which the fit takes the shape to be wrong."""
        return min(max(self.mismatch, self.min_mismatch), _MAX_MISMATCH)

    def covariance(self, left_out: Mask, rows: slice = slice(None)) -> Floats:
        """Return the banded covariance of some samples. Those ``left_out`` get a huge variance."""
        band = self.band[:, rows].copy()
        band[0] += (self.caution * self.allowed_mismatch) ** 2 * self.exposure[rows]
        band[0, left_out] *= _LEFT_OUT_FACTOR
        return band

    def root(self, left_out: Mask, rows: slice = slice(None)) -> Floats:
        """Return the root of that covariance, in the form that `loops` describes."""
        return loops.root_of(self.covariance(left_out, rows))


def mark_large(heights: Floats) -> Mask:
    """Mark the largest pulses, which together have most of the summed height."""
    sizes = np.sort(np.abs(heights))
    # Where a fit has gone astray, a few pulses may be far too large.
    counted = np.minimum(sizes, sizes[-1 - len(sizes) // _FAULTY_ONE_IN])
    threshold = sizes[np.cumsum(counted).searchsorted((1 - _LARGE_SHARE) * counted.sum())]
    return np.asarray(np.abs(heights) >= threshold)


def _exposure(pulses: Columns, heights: Floats, sample_count: int) -> Floats:
    """Return the variance that a mismatch of one would give each sample.

    A wrong shape errs alike in neighbouring samples, so that more of them do not average it away.
    Each sample therefore gets all of a pulse's error, less only as the pulse falls off.
    """
    lengths = np.diff(pulses.bounds)
    has_samples = lengths[::2] > 0
    if not has_samples.any():
        return np.zeros(sample_count)
    # One entry for each sample of each pulse: the squares of its value and of its slope.
    is_value = np.repeat(np.arange(len(lengths)) % 2 == 0, lengths)
    squares = pulses.data[is_value] ** 2 + pulses.data[~is_value] ** 2
    starts = pulses.bounds[:-1:2][has_samples] // 2  # of each pulse's entries
    lengths = lengths[::2][has_samples]
    largest = np.maximum.reduceat(squares, starts) + 1e-300
    energies = heights[has_samples] ** 2 * np.add.reduceat(squares, starts)
    variance = np.repeat(energies, lengths) * (squares / np.repeat(largest, lengths) + _EVERYWHERE)
    rows = np.arange(len(squares)) + np.repeat(pulses.first[::2][has_samples] - starts, lengths)
    exposure = np.asarray(np.bincount(rows, variance, sample_count), np.float64)
    exposure[:-1] += _EVERYWHERE * exposure[1:]  # a pulse may begin a little before its shape
    return exposure


def _estimate_mismatch(
    band: Floats, residual: Floats, pulses: Columns, heights: Floats, exposure: Floats
) -> float:
    """Return the mismatch that most of the larger pulses show, if that is more than chance."""
    if not len(heights):
        return 0.0
    root, is_large = loops.root_of(band), mark_large(heights)
    first, counts = pulses.first[::2][is_large], np.diff(pulses.bounds)[::2][is_large]
    footprints = pulses._replace(data=np.ones(len(pulses.data)))
    chi2 = products(footprints, loops.whitened(root, residual) ** 2)[::2][is_large]
    excess = chi2 - np.maximum(counts - 2, 0)  # each pulse has used up two samples
    chance = np.sqrt(2 * np.maximum(counts - 2, 1))
    if np.median(excess / chance) < AGREEMENT_SIGMAS / math.sqrt(len(first)):
        return 0.0
    # A mismatch of one would leave about as much as it gives the pulse's largest sample.
    ends = np.column_stack([first, first + counts]).ravel()
    exposed = np.maximum.reduceat(np.append(exposure * root[0] ** 2, 0), ends)[::2] + 1e-300
    usual = np.median(excess / exposed)
    cleanest = np.quantile((excess + chance) / exposed, _CLEANEST_SHARE)
    return math.sqrt(_ABSORBED * max(min(usual, _MAX_OVER_CLEANEST * cleanest), 0.0))


def _jitter_and_white(residual: Floats, jitter: Floats, quiet: Mask) -> tuple[float, float]:
    """Return the variances of jitter and of white noise that explain the quiet residuals."""
    # Samples that jitter moves more than usual count less, so that a few of them cannot rule.
    usual = float(np.median(jitter[0][quiet]))
    weight = usual / np.maximum(jitter[0], usual) if usual else np.ones(len(residual))
    squares = weight * residual**2
    upper_quartile = float(np.quantile(squares[quiet], 0.75))
    max_square = _MAX_NOISE_SIGMAS**2 * upper_quartile / _UPPER_QUARTILE_OF_A_SQUARE
    kept = quiet & (squares <= max_square)
    power = float(squares[kept].sum())
    jitter_weight = float((weight * jitter[0])[kept].sum())
    total_weight = float(weight[kept].sum())
    if not jitter_weight:
        return 0.0, power / total_weight
    if len(jitter) > 1:  # only jitter links neighbours
        pairs = np.sqrt(weight[1:] * weight[:-1]) * (kept[1:] & kept[:-1]) * np.sign(jitter[1, :-1])
        jitter_variance = pairs @ (residual[1:] * residual[:-1]) / (pairs @ jitter[1, :-1] + 1e-300)
    else:  # points share no event, but only jitter's effect grows with the input's slope
        extra_sensitivity = (jitter[0] - jitter_weight / total_weight)[kept]
        jitter_variance = (
            squares[kept] @ extra_sensitivity / (weight[kept] @ extra_sensitivity**2 + 1e-300)
        )
    jitter_variance = min(max(float(jitter_variance), 0.0), power / jitter_weight)
    return jitter_variance, (power - jitter_variance * jitter_weight) / total_weight
