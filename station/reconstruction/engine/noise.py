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
from station.reconstruction.engine.draws import ErrorTerm
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.nearby import maximum_filter1d, median_filter, uniform_filter1d
from station.reconstruction.engine.slow_part import SlowPart
from station.reconstruction.engine.stretch import Axis, Track
from station.reconstruction.engine.unexplained import wrong_by

# A squared residual of so many times the expected one is a misfit. Normal noise is that large once
# in 2 million samples.
_MISFIT = 25.0
_BLOCK = 12  # spare samples in each block of the residual, whose power is then good to 40 %
_BLOCKS = 5  # whose median gives the noise nearby, so that two misfits do not raise it
_LOOKED_AT = 8192  # samples on which the two kinds of noise are told apart
_NUDGE = 1e-6  # cells by which events are moved, to see what jitter does


@dataclass(frozen=True)
class ChannelErrors:
    """What one channel's samples may be off by.

    Attributes:
        noise: The terms of the noise.
        misfit: That of the misfit, which is zero if there is none.
        growth: At each sample, the noise's variance over that of the whole stretch.
        unexplained: The weighted residual's power within the band, beyond what noise leaves there.
    """

    noise: list[ErrorTerm]
    misfit: ErrorTerm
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
    kinds = [[[_white(limit, channel)] for channel in channels]]
    if all(track.train and not track.samples.points for track in limit.stretch.tracks):
        kinds.append([_jitter(limit, channel) for channel in channels])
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
    limit: Limit, channel: int, kinds: list[list[ErrorTerm]], shown: list[Floats], known: Known
) -> ChannelErrors:
    """``kinds`` has each kind of noise at unit size, and ``shown`` draws of their residuals."""
    rows, track = limit.rows[channel], limit.stretch.tracks[channel]
    scale, (white,) = np.sqrt(rows.weight), kinds[0]
    residual = limit.residuals[channel] * scale
    powers = np.array([draws.mean_square(each, scale, np.ones(1), 1) for each in shown])
    spare = powers[0]  # the share of each sample that the others check
    if spare.sum() < _BLOCK / 3:  # the residual says nothing
        noise = [white.times(max(limit.noise, known.white) ** 0.5)]
        return ChannelErrors(noise, white.times(0.0), np.ones(len(spare)), np.zeros(len(spare)))

    period, blocks = track.per_period, _blocks(spare)
    slow_part = SlowPart.of(rows, period)
    slow = slow_part.of_values(limit.residuals[channel])
    sizes = _mixture([limit.residuals[channel][:, None], *shown], scale, slow_part, blocks)
    typical = sizes @ powers
    growth = _growth(residual, typical, blocks)
    noise = []
    for kind, size, least in zip(kinds, sizes, (known.white, known.tick**2 / 12), strict=False):
        factor = np.sqrt(np.maximum(size * growth, least))
        noise += [term.times(factor) for term in kind]
    if (train := track.train) and train.guessed.any():
        noise += _jitter(limit, channel, train.guessed * limit.stretch.axis.rate)

    expected = typical * growth
    expected_slow = sizes @ np.array([slow_part.mean_square(each) for each in shown]) * growth
    stands_out = residual**2 > _MISFIT * maximum_filter1d(expected, 3)
    stands_out |= slow**2 > _MISFIT * maximum_filter1d(expected_slow, 2 * period + 3)
    level = growth * expected.sum() / (growth @ spare + 1e-300)
    variance = wrong_by(limit, channel, stands_out, spare, level, known.fault_share)
    return ChannelErrors(noise, white.times(np.sqrt(variance)), growth, slow**2 - expected_slow)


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


def _mixture(residuals: list[Floats], scale: Floats, slow_part: SlowPart, blocks: Ints) -> Floats:
    """Return the variance of each kind of noise, from the residual's power and its slow part.

    ``residuals`` has the real one as a column, then draws of each kind. ``scale`` weights them.
    """
    some = slice(max(len(scale) - _LOOKED_AT, 0) // 2, (len(scale) + _LOOKED_AT) // 2)
    starts = np.flatnonzero(np.diff(blocks[some], prepend=-1))

    def typical(columns: Floats) -> tuple[float, float]:
        """Return a block's median power, and that times the median share of its slow part."""
        rows = columns[some].T
        parts = rows * scale[some], np.array([slow_part.of_values(row, some) for row in rows])
        power, in_slow_part = (np.add.reduceat(each**2, starts, axis=1) for each in parts)
        level = float(np.median(power)) + 1e-300
        return level, level * float(np.median(in_slow_part / (power + 1e-300))) + 1e-300

    seen, *made = np.array([typical(each) for each in residuals])
    if len(made) == 1:
        return np.asarray(seen[:1] / made[0][0])
    columns = np.transpose(made) / seen[:, None]
    scales = columns.max(axis=0)
    return np.asarray(_nonnegative_fit(columns / scales) / scales)


def _nonnegative_fit(columns: Floats) -> Floats:
    """Return the two weights, neither negative, with which two columns come nearest to ones."""
    both = np.linalg.lstsq(columns, np.ones(2))[0]
    if (both >= 0).all():
        return np.asarray(both)
    alone = np.diag(columns.sum(axis=0) / (columns**2).sum(axis=0))
    return np.asarray(min(alone, key=lambda weights: np.sum((columns @ weights - 1) ** 2)))


def _white(limit: Limit, channel: int) -> ErrorTerm:
    """Return white noise of unit density."""
    rows = limit.rows[channel]
    sizes = 1 / np.sqrt(np.where(rows.weight > 0, rows.weight, np.inf))
    return ErrorTerm(sizes, draws.keys_at(rows.samples.stop, limit.stretch.axis.base, 2 * channel))


def _jitter(limit: Limit, channel: int, sizes: Floats | None = None) -> list[ErrorTerm]:
    """Return what the events' jitter does to the samples. Its ``sizes`` default to one cell."""
    track, axis = limit.stretch.tracks[channel], limit.stretch.axis
    train = track.train
    assert train
    keys = draws.keys_at(axis.positions(train.time, train.origin), axis.base, 2 * channel + 1)
    terms, closing = [], track.closing
    for back, effect in enumerate(jitter_effects(track, axis).T[::-1]):
        events = closing - back
        terms.append(ErrorTerm(effect if sizes is None else effect * sizes[events], keys[events]))
    return terms


def jitter_effects(track: Track, axis: Axis) -> Floats:
    """Return what each sample gains if one of its events is a cell late: a column for each event.

    It is found from the circuit's own equations. The events are moved in groups, such that no
    sample has two of one group.
    """
    train = track.train
    assert train
    groups = train.encoder.span + 1
    still = train.encoder.equations(train.time, train.polarity)[0]
    level = np.divide(still.value, still.unit, np.zeros(len(still)), where=still.unit != 0)
    effects = np.empty((groups, len(still)))
    for group in range(groups):
        time = train.time.copy()
        time[group::groups] += _NUDGE / axis.rate
        moved = train.encoder.equations(time, train.polarity)[0]
        effect = (moved.value - level * moved.unit) * (axis.rate / _NUDGE)
        for event in range(groups):  # the samples in which the moved one is this event
            having = slice((group - event) % groups, None, groups)
            effects[event, having] = effect[having]
    return effects.take(track.closing - groups + 1, axis=1).T
