"""Estimates the errors of a limit's samples from its residual.

Noise is of two kinds: white noise on the input, and jitter on the events' times. They reach the
result very differently, since an integrate-and-fire circuit's jitter lies mostly above the band.
So the residual's size alone does not give the error. For each channel:

1. Each kind is drawn at unit size and solved, which shows the residual that it would leave.
2. The two variances are chosen so that their mixture matches the real residual in two figures: its
   power, and the power of its `slow_part`.
3. The noise may change along the record. Its *growth* is the residual's power nearby over that of
   the mixture, and multiplies both variances.
4. A residual that stands out of this noise is a misfit. `unexplained` says what it may cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints
from station.reconstruction.engine import draws
from station.reconstruction.engine.draws import ErrorTerm
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.nearby import maximum_filter1d, median_filter, uniform_filter1d
from station.reconstruction.engine.slow_part import SlowPart
from station.reconstruction.engine.stretch import Axis, Track
from station.reconstruction.engine.unexplained import variance_beyond_noise

# A squared residual of so many times the expected one is a misfit. Normal noise is that large once
# in 2 million samples.
_MISFIT_RATIO = 25.0
_SPARE_PER_BLOCK = 12  # spare samples in each block of the residual, whose power is good to 40 %
_MEDIAN_BLOCKS = 5  # whose median gives the noise nearby, so that two misfits do not raise it
_MIXTURE_SAMPLES = 8192  # in the middle of the stretch, on which the two kinds are told apart
_NUDGE = 1e-6  # cells by which events are moved, to see what jitter does


@dataclass(frozen=True)
class KnownErrors:
    """What is known of one channel's errors besides the residual.

    Attributes:
        white: The least spectral density of white noise, which the user has stated.
        tick: The timer's resolution in cells. Rounding to it is the least jitter.
        fault_share: The share of the channel's events that were found to be missed or stray.
    """

    white: float
    tick: float
    fault_share: float


@dataclass(frozen=True)
class ChannelErrors:
    """What one channel's samples may be off by. Each array has an entry for each sample.

    Attributes:
        noise: The terms whose sum is the noise.
        misfit: The error beyond the noise, whose sizes are zero if there is none.
        growth: The variance of the noise nearby, over that of the whole stretch.
        excess_slow_power: The power of the residual's slow part, less what noise leaves there.
    """

    noise: list[ErrorTerm]
    misfit: ErrorTerm
    growth: Floats
    excess_slow_power: Floats


class _UnitNoise(NamedTuple):
    """One kind of noise on one channel, at a variance of one.

    Attributes:
        terms: The terms whose sum it is.
        residuals: Draws of the residual that it leaves, with the shape (sample, draw).
    """

    terms: list[ErrorTerm]
    residuals: Floats


def estimate_sample_errors(limit: Limit, known: Sequence[KnownErrors]) -> list[ChannelErrors]:
    """Estimate each channel's errors from the limit's residual."""

    def with_residuals(terms: list[list[ErrorTerm]]) -> list[_UnitNoise]:
        return list(map(_UnitNoise, terms, draws.residuals(limit, terms)))

    channels = range(len(limit.rows))
    kinds = [with_residuals([[_white_term(limit, channel)] for channel in channels])]
    if all(track.train and not track.samples.points for track in limit.stretch.tracks):
        kinds.append(with_residuals([_jitter_terms(limit, channel) for channel in channels]))
    return [
        _channel_errors(limit, channel, [kind[channel] for kind in kinds], known[channel])
        for channel in channels
    ]


def _channel_errors(
    limit: Limit, channel: int, kinds: list[_UnitNoise], known: KnownErrors
) -> ChannelErrors:
    """Estimate one channel's errors. ``kinds`` has white noise, and then jitter if it applies."""
    rows, track = limit.rows[channel], limit.stretch.tracks[channel]
    residual = limit.residuals[channel]
    root_weight = np.sqrt(rows.weight)
    (white,) = kinds[0].terms
    unit_misfits = np.array(
        [draws.mean_square(kind.residuals, root_weight, np.ones(1), 1) for kind in kinds]
    )
    spare = unit_misfits[0]  # the misfit that white noise leaves is each sample's spare share
    if spare.sum() < _SPARE_PER_BLOCK / 3:  # too little is spare for the residual to say anything
        noise = [white.times(max(limit.noise, known.white) ** 0.5)]
        return ChannelErrors(noise, white.times(0.0), np.ones(len(spare)), np.zeros(len(spare)))

    # The size of the noise.
    blocks = _block_numbers(spare)
    slow_part = SlowPart.of(rows, track.samples_per_period)
    variances = _mixture_variances(residual, kinds, root_weight, slow_part, blocks)
    misfits = (residual * root_weight) ** 2
    mixture_misfits = variances @ unit_misfits
    growth = _growth(misfits, mixture_misfits, blocks)
    noise = []
    min_variances = known.white, known.tick**2 / 12
    for kind, variance, min_variance in zip(kinds, variances, min_variances, strict=False):
        size = np.sqrt(np.maximum(variance * growth, min_variance))
        noise += [term.times(size) for term in kind.terms]
    if track.train and track.train.guessed.any():  # the repair has put in events
        noise += _jitter_terms(limit, channel, track.train.guessed * limit.stretch.axis.rate)

    # What stands out of the noise, in single samples or in the slow part.
    expected = mixture_misfits * growth
    slow_power = slow_part.apply(residual) ** 2
    unit_slow_powers = np.array([slow_part.mean_square(kind.residuals) for kind in kinds])
    expected_slow = variances @ unit_slow_powers * growth
    slow_window = 2 * track.samples_per_period + 3
    stands_out = misfits > _MISFIT_RATIO * maximum_filter1d(expected, 3)
    stands_out |= slow_power > _MISFIT_RATIO * maximum_filter1d(expected_slow, slow_window)
    as_if_white = growth * expected.sum() / (growth @ spare + 1e-300)
    beyond_noise = variance_beyond_noise(
        limit, channel, stands_out, spare, as_if_white, known.fault_share
    )
    misfit = white.times(np.sqrt(beyond_noise))
    return ChannelErrors(noise, misfit, growth, slow_power - expected_slow)


def _block_numbers(spare: Floats) -> Ints:
    """Divide the samples into blocks with equally many spare, and return each sample's block.

    What is left over at the end joins the last block.
    """
    blocks = (np.cumsum(spare) / _SPARE_PER_BLOCK).astype(np.int64)
    blocks = np.minimum(blocks, max(blocks[-1] - 1, 0))
    return np.cumsum(np.diff(blocks, prepend=blocks[0]) > 0)  # so that no number is skipped


def _growth(misfits: Floats, expected: Floats, blocks: Ints) -> Floats:
    """Return at each sample the ratio of the misfits nearby to the expected ones."""
    ratios = np.bincount(blocks, misfits) / (np.bincount(blocks, expected) + 1e-300)
    staircase = median_filter(ratios, _MEDIAN_BLOCKS)[blocks]
    two_blocks = 2 * len(blocks) // len(ratios) + 1
    return np.asarray(np.maximum(uniform_filter1d(staircase, two_blocks), 0))


def _mixture_variances(
    residual: Floats,
    kinds: list[_UnitNoise],
    root_weight: Floats,
    slow_part: SlowPart,
    blocks: Ints,
) -> Floats:
    """Return the variance of each kind of noise, such that their sum leaves a residual like this.

    Both the residual's power and that of its slow part are matched. Medians over the blocks are
    used, which faults do not raise.
    """
    count = len(residual)
    middle = slice(max(count - _MIXTURE_SAMPLES, 0) // 2, (count + _MIXTURE_SAMPLES) // 2)
    block_starts = np.flatnonzero(np.diff(blocks[middle], prepend=-1))

    def typical_powers(columns: Floats) -> tuple[float, float]:
        """Return a typical block's power and slow power, for residuals that are columns."""
        residuals = columns[middle].T
        slow = np.array([slow_part.apply(row, middle) for row in residuals])
        power = np.add.reduceat((residuals * root_weight[middle]) ** 2, block_starts, axis=1)
        slow_power = np.add.reduceat(slow**2, block_starts, axis=1)
        median_power = float(np.median(power)) + 1e-300
        slow_share = float(np.median(slow_power / (power + 1e-300)))
        return median_power, median_power * slow_share + 1e-300

    measured = np.array(typical_powers(residual[:, None]))
    by_kind = np.array([typical_powers(kind.residuals) for kind in kinds])
    if len(kinds) == 1:  # the power alone decides
        return np.asarray(measured[:1] / by_kind[0, 0])
    shares = by_kind.T / measured[:, None]  # a row for each figure, and a column for each kind
    column_scales = shares.max(axis=0)
    return np.asarray(_nonnegative_fit(shares / column_scales) / column_scales)


def _nonnegative_fit(columns: Floats) -> Floats:
    """Return the two weights, neither negative, with which two columns come nearest to ones."""
    both = np.linalg.lstsq(columns, np.ones(2))[0]
    if (both >= 0).all():
        return np.asarray(both)
    either_alone = np.diag(columns.sum(axis=0) / (columns**2).sum(axis=0))
    return np.asarray(min(either_alone, key=lambda weights: np.sum((columns @ weights - 1) ** 2)))


def _white_term(limit: Limit, channel: int) -> ErrorTerm:
    """Return the samples' error from white noise of spectral density 1."""
    rows = limit.rows[channel]
    sizes = 1 / np.sqrt(np.where(rows.weight > 0, rows.weight, np.inf))
    keys = draws.keys_at(rows.samples.stop, limit.stretch.axis.base, stream=2 * channel)
    return ErrorTerm(sizes, keys)


def _jitter_terms(limit: Limit, channel: int, jitter: Floats | None = None) -> list[ErrorTerm]:
    """Return the samples' errors from jitter, with one term for each event of a sample.

    ``jitter`` is the standard deviation of each event's time in cells, and defaults to one. An
    event has the same key in both samples that share it, so their errors are correlated.
    """
    track, axis = limit.stretch.tracks[channel], limit.stretch.axis
    train = track.train
    assert train
    positions = axis.positions(train.time, train.origin)
    keys = draws.keys_at(positions, axis.base, stream=2 * channel + 1)
    terms = []
    last_event_first = jitter_effects(track, axis).T[::-1]
    for events_back, effect in enumerate(last_event_first):
        events = track.closing_events - events_back
        sizes = effect if jitter is None else effect * jitter[events]
        terms.append(ErrorTerm(sizes, keys[events]))
    return terms


def jitter_effects(track: Track, axis: Axis) -> Floats:
    """Return the derivative of each sample's error by the time in cells of each of its events.

    The result has a row for each sample, and a column for each of its events in time order. It is
    found by moving events a little in the circuit's own equations. They are moved in groups, such
    that no sample has two events of one group.
    """
    train = track.train
    assert train
    group_count = train.encoder.intervals_per_sample + 1  # the events of one sample
    unmoved, _ = train.encoder.equations(train.time, train.polarity)
    mean_volts = np.divide(
        unmoved.value, unmoved.unit, np.zeros(len(unmoved)), where=unmoved.unit != 0
    )
    effects = np.empty((group_count, len(unmoved)))
    for group in range(group_count):
        time = train.time.copy()
        time[group::group_count] += _NUDGE / axis.rate
        moved, _ = train.encoder.equations(time, train.polarity)
        effect = (moved.value - mean_volts * moved.unit) * (axis.rate / _NUDGE)
        for event in range(group_count):
            # These are the samples whose event of this number was moved.
            samples = slice((group - event) % group_count, None, group_count)
            effects[event, samples] = effect[samples]
    opening_events = track.closing_events - group_count + 1
    return effects.take(opening_events, axis=1).T
