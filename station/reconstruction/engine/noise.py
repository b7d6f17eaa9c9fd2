"""What a limit's residual says about the errors of its samples.

Noise is of two kinds: white noise on the input, and jitter on the events. They reach the result
very differently, since an integrate-and-fire circuit's jitter lies mostly above the band. Their
mixture is the one whose residual looks like the real one, and its size follows the residual nearby.

Whatever stands out of that noise is a misfit: a fault that no repair explained, or signal above the
band. Which of the samples there are wrong is not known, so each is taken to be as far off as the
others say.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.optimize import nnls
from scipy.special import expit

from firmware_interface.model import Floats, Mask
from station.reconstruction.engine import draws
from station.reconstruction.engine.basis import CELLS_PER_PERIOD, LANES
from station.reconstruction.engine.limit import MEDIAN_OF_A_SQUARE, Limit
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import Track

# A squared residual of so many times the expected one is a misfit. Normal noise is that large once
# in 2 million samples.
_MISFIT = 25.0
_BLOCK = 12  # spare samples in each block of the residual, whose power is then good to 40 %
_BLOCKS = 5  # whose median gives the noise nearby, so that two misfits do not raise it
_LOOKED_AT = 4096  # samples on which the two kinds of noise are told apart
_LEAST_SPARE = 1e-3  # of a sample that the others can check; less is lost in the draws' own error
_NEIGHBOURS = 9  # samples whose median is the local level, even if four of them are wrong
_MOST_EVIDENCE = 12.0  # from the neighbours alone, since real signals are not normal
_NUDGE = 1e-6  # cells by which events are moved, to see what jitter does


@dataclass(frozen=True)
class ChannelErrors:
    """What one channel's samples may be off by.

    Attributes:
        noise: Draws of the noise, with the shape (sample, draw).
        misfit: Draws of the misfit; None if there is none.
        growth: At each sample, the noise's variance over that of the whole stretch.
        unexplained: The weighted residual's power within the band, beyond what noise leaves there.
    """

    noise: Floats
    misfit: Floats | None
    growth: Floats
    unexplained: Floats


@dataclass(frozen=True)
class Known:
    """What is known of one channel's errors besides the residual.

    Attributes:
        white: The least density of white noise, which the user has stated.
        tick: The timer's, in cells. Its rounding is the least jitter.
        fault_share: The share of its events that were found to be missed or stray.
    """

    white: float
    tick: float
    fault_share: float


def sample_errors(limit: Limit, known: Sequence[Known]) -> list[ChannelErrors]:
    """Estimate each channel's errors from the limit's residual."""
    channels = range(len(limit.rows))
    kinds = [[_white(limit, channel) for channel in channels]]
    if all(track.train and not track.samples.points for track in limit.stretch.tracks):
        kinds.append([_jitter(limit, channel, 1.0) for channel in channels])
    shown = [draws.residuals(limit, kind) for kind in kinds]
    return [
        _channel_errors(
            limit,
            channel,
            [kind[channel] for kind in kinds],
            [kind[channel] for kind in shown],
            known[channel],
        )
        for channel in channels
    ]


def _channel_errors(
    limit: Limit, channel: int, kinds: list[Floats], shown: list[Floats], known: Known
) -> ChannelErrors:
    """``kinds`` has draws of each kind of noise at unit size, and ``shown`` their residuals."""
    rows, period = limit.rows[channel], _samples_a_period(limit.stretch.tracks[channel])
    residual = limit.residuals[channel] * np.sqrt(rows.weight)
    powers = np.array([_mean_square(each) for each in shown])
    if powers[0].sum() < _BLOCK / 3:  # with nothing to spare, the residual says nothing
        ones = np.ones(len(residual))
        return ChannelErrors(
            kinds[0] * np.sqrt(max(limit.noise, known.white)), None, ones, 0 * ones
        )

    blocks = (np.cumsum(powers[0]) / _BLOCK).astype(np.int64)
    blocks = np.minimum(blocks, max(blocks[-1] - 1, 0))  # the last one takes the remainder
    blocks = np.cumsum(np.diff(blocks, prepend=blocks[0]) > 0)
    slow = _slow_part(residual, period)
    sizes, slow_share = _mixture(residual, slow, shown, blocks, period)
    expected = sizes @ powers
    ratios = np.bincount(blocks, residual**2) / (np.bincount(blocks, expected) + 1e-300)
    growth = median_filter(ratios, _BLOCKS, mode="mirror")[blocks]
    growth = np.maximum(uniform_filter1d(growth, 2 * len(blocks) // len(ratios) + 1), 0)
    noise = sum(
        kind * np.sqrt(np.maximum(size * growth, floor))[:, None]
        for kind, size, floor in zip(kinds, sizes, (known.white, known.tick**2 / 12), strict=False)
    )
    if (train := limit.stretch.tracks[channel].train) and train.guessed.any():
        noise = noise + _jitter(limit, channel, train.guessed * limit.stretch.axis.rate)

    expected = maximum_filter1d(expected, 3) * growth
    expected_slow = slow_share * maximum_filter1d(expected, 2 * period + 1)
    stands_out: Mask = (residual**2 > _MISFIT * expected) | (slow**2 > _MISFIT * expected_slow)
    near = maximum_filter1d(stands_out, 4 * period + 1)
    power = np.maximum(residual**2, uniform_filter1d(residual**2, 2 * period + 1))
    off = near * power / np.maximum(powers[0], _LEAST_SPARE) ** 2
    fault_share = known.fault_share + np.count_nonzero(np.diff(near)) / 2 / len(near)
    if fault_share and train and train.encoder.thresholds:
        charge = train.encoder.charge * limit.stretch.axis.rate
        noise_level = growth * expected.sum() / (growth @ powers[0])
        by_residual, by_neighbours = _evidence(rows, charge, residual, powers[0], noise_level)
        # Next to a misfit the residual is no witness, since two faults can hide each other.
        by_residual[near] = 0
        # Where there are faults or misfits, there may be one more that the others cannot show.
        chance = expit(by_residual + by_neighbours + math.log(fault_share))
        if known.fault_share:  # so can two faults whose residual is not seen at all
            beside = np.max([np.roll(by_neighbours, shift) for shift in (-2, -1, 1, 2)], axis=0)
            chance = np.maximum(chance, expit(by_neighbours + beside + 2 * math.log(fault_share)))
        off = np.maximum(off, chance * rows.weight * charge**2)
    misfit = kinds[0] * np.sqrt(off)[:, None] if off.any() else None
    unexplained = slow**2 - slow_share * sizes @ powers * growth
    return ChannelErrors(np.asarray(noise), misfit, growth, unexplained)


def _evidence(
    rows: Rows, charge: float, residual: Floats, spare: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Return for each sample the log of how much likelier it is with an error of one charge.

    That is given twice: by its residual, and by how far its mean lies from its neighbours'.
    """
    fault = np.sqrt(rows.weight) * charge
    by_residual = fault * (np.abs(residual) - fault * spare / 2) / (noise + 1e-300)
    mean, shift = rows.value / rows.samples.unit, charge / rows.samples.unit
    distance = np.abs(mean - median_filter(mean, _NEIGHBOURS, mode="mirror"))
    spread = np.median(distance**2) / MEDIAN_OF_A_SQUARE + noise / rows.samples.unit
    by_neighbours = shift * (distance - shift / 2) / (spread + 1e-300)
    return by_residual, np.clip(by_neighbours, -_MOST_EVIDENCE, _MOST_EVIDENCE)


def _mixture(
    residual: Floats, slow: Floats, shown: list[Floats], blocks: Floats, period: int
) -> tuple[Floats, float]:
    """Find the variance of each kind of noise, from the residual's power and that of its slow part.

    Returns:
        The variances, and the share of such a noise's residual that lies in the slow part.
    """
    some = slice(max(len(residual) - _LOOKED_AT, 0) // 2, (len(residual) + _LOOKED_AT) // 2)
    blocks = blocks[some] - blocks[some][0]

    starts = np.flatnonzero(np.diff(blocks, prepend=-1))

    def typical(whole: Floats, slow_part: Floats) -> tuple[float, float]:
        """Return a block's median power, and that times the median share of its slow part."""
        power, in_slow_part = (np.add.reduceat(each**2, starts) for each in (whole, slow_part))
        level = float(np.median(power)) + 1e-300
        return level, level * float(np.median(in_slow_part / (power + 1e-300))) + 1e-300

    seen = np.array(typical(residual[some], slow[some]))
    made = np.transpose([typical(each[some], _slow_part(each[some], period)) for each in shown])
    if len(shown) == 1:
        sizes = seen[:1] / made[0]
    else:
        columns = made / seen[:, None]
        scales = columns.max(axis=0)  # SciPy 1.13 fails on columns far from 1
        sizes = nnls(columns / scales, np.ones(2))[0] / scales
    total, in_slow_part = made @ sizes + 1e-300
    return sizes, float(in_slow_part / total)


def _slow_part(residual: Floats, period: int) -> Floats:
    """Return the means over about two Nyquist periods: what lies in the band, or just above it."""
    once = uniform_filter1d(residual, period, axis=0)
    return np.asarray(uniform_filter1d(once, period, axis=0))


def _samples_a_period(track: Track) -> int:
    return max(round(float(CELLS_PER_PERIOD) / track.typical_step), 2)


def _mean_square(drawn: Floats) -> Floats:
    return np.asarray(np.vecdot(drawn, drawn) / LANES)


def _white(limit: Limit, channel: int) -> Floats:
    """Draw white noise of unit density."""
    rows = limit.rows[channel]
    size = np.where(rows.weight > 0, rows.weight, np.inf) ** -0.5
    return draws.signs(rows.samples.stop, limit.stretch.axis.base, 2 * channel) * size[:, None]


def _jitter(limit: Limit, channel: int, size: Floats | float) -> Floats:
    """Draw what a jitter of ``size`` cells does to the samples, by the circuit's own equations.

    The events are moved in groups, such that no sample has two of one group.
    """
    track, axis = limit.stretch.tracks[channel], limit.stretch.axis
    train = track.train
    assert train
    groups, closing = train.encoder.span + 1, track.closing
    late = draws.signs(axis.positions(train.time, train.origin), axis.base, 2 * channel + 1)
    late = late * np.reshape(size, (-1, 1))
    still = train.encoder.equations(train.time, train.polarity)[0][closing - groups + 1]
    level, noise = still.value / still.unit, np.zeros((len(closing), LANES))
    for group in range(groups):
        time = train.time.copy()
        time[group::groups] += _NUDGE / axis.rate
        moved = train.encoder.equations(time, train.polarity)[0][closing - groups + 1]
        effect = (moved.value - level * moved.unit) * axis.rate / _NUDGE
        noise += effect[:, None] * late[closing - (closing - group) % groups]
    return noise
