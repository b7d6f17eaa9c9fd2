"""What a limit's residual says about the errors of its samples.

Noise is of two kinds: white noise on the input, and jitter on the events. They reach the result
very differently, since an integrate-and-fire circuit's jitter lies mostly above the band. Their
mixture is the one whose residual looks like the real one, and its size follows the residual nearby.
Whatever stands out of that noise is a misfit, and `wrong_by` says what it may cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Ints
from station.reconstruction.engine import draws
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.nearby import maximum_filter1d, median_filter, uniform_filter1d
from station.reconstruction.engine.unexplained import wrong_by

# A squared residual of so many times the expected one is a misfit. Normal noise is that large once
# in 2 million samples.
_MISFIT = 25.0
_BLOCK = 12  # spare samples in each block of the residual, whose power is then good to 40 %
_BLOCKS = 5  # whose median gives the noise nearby, so that two misfits do not raise it
_LOOKED_AT = 4096  # samples on which the two kinds of noise are told apart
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
    rows, period = limit.rows[channel], limit.stretch.tracks[channel].per_period
    residual = limit.residuals[channel] * np.sqrt(rows.weight)
    powers = np.array([_mean_square(each) for each in shown])
    spare = powers[0]  # the share of each sample that the others check
    if spare.sum() < _BLOCK / 3:  # the residual says nothing
        noise = kinds[0] * np.sqrt(max(limit.noise, known.white))
        return ChannelErrors(noise, None, np.ones(len(spare)), np.zeros(len(spare)))

    blocks, slow = _blocks(spare), _slow_part(residual, period)
    sizes, slow_share = _mixture(residual, slow, shown, blocks, period)
    growth = _growth(residual, sizes @ powers, blocks)
    noise = np.zeros_like(kinds[0])
    for kind, size, least in zip(kinds, sizes, (known.white, known.tick**2 / 12), strict=False):
        noise += kind * np.sqrt(np.maximum(size * growth, least))[:, None]
    if (train := limit.stretch.tracks[channel].train) and train.guessed.any():
        noise += _jitter(limit, channel, train.guessed * limit.stretch.axis.rate)

    expected = sizes @ powers * growth
    stands_out = residual**2 > _MISFIT * maximum_filter1d(expected, 3)
    stands_out |= slow**2 > _MISFIT * slow_share * maximum_filter1d(expected, 2 * period + 3)
    level = growth * expected.sum() / (growth @ spare + 1e-300)
    variance = wrong_by(limit, channel, stands_out, spare, level, known.fault_share)
    misfit = kinds[0] * np.sqrt(variance)[:, None] if variance.any() else None
    return ChannelErrors(noise, misfit, growth, slow**2 - slow_share * expected)


def _blocks(spare: Floats) -> Ints:
    """Number each sample's block. Each block has `_BLOCK` spare samples, and the last one more."""
    blocks = (np.cumsum(spare) / _BLOCK).astype(np.int64)
    blocks = np.minimum(blocks, max(blocks[-1] - 1, 0))
    return np.cumsum(np.diff(blocks, prepend=blocks[0]) > 0)


def _growth(residual: Floats, expected: Floats, blocks: Ints) -> Floats:
    """Return at each sample how many times the residual's power nearby passes the expected one."""
    ratios = np.bincount(blocks, residual**2) / (np.bincount(blocks, expected) + 1e-300)
    steps = median_filter(ratios, _BLOCKS)[blocks]
    return np.asarray(np.maximum(uniform_filter1d(steps, 2 * len(blocks) // len(ratios) + 1), 0))


def _mixture(
    residual: Floats, slow: Floats, shown: list[Floats], blocks: Ints, period: int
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
        scales = columns.max(axis=0)
        sizes = _nonnegative_fit(columns / scales) / scales
    total, in_slow_part = made @ sizes + 1e-300
    return sizes, float(in_slow_part / total)


def _nonnegative_fit(columns: Floats) -> Floats:
    """Return the two weights, neither negative, with which two columns come nearest to ones."""
    both = np.linalg.lstsq(columns, np.ones(2))[0]
    if (both >= 0).all():
        return np.asarray(both)
    alone = np.diag(columns.sum(axis=0) / (columns**2).sum(axis=0))
    return np.asarray(min(alone, key=lambda weights: np.sum((columns @ weights - 1) ** 2)))


def _slow_part(residual: Floats, period: int) -> Floats:
    """Return the means over about two Nyquist periods: what lies in the band, or just above it."""
    once = uniform_filter1d(residual, period, axis=0)
    return np.asarray(uniform_filter1d(once, period, axis=0))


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
