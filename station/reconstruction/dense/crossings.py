"""The first estimate for level crossings: a staircase that stays midway between two levels."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Samples
from station.reconstruction.dense.kernels import Kernels
from station.reconstruction.dense.record import Record
from station.reconstruction.dense.synthesis import synthesise
from station.reconstruction.mixing import unmixing

# The outer stairs run on for this many Nyquist periods, so that the record has no jump at its ends.
_OUTER_STAIR_PERIODS = 64.0


def staircase(
    channels: Sequence[Samples], bandwidth: float, mixing: ArrayLike | None = None
) -> Callable[[Floats], Floats]:
    """Return the bandlimited staircase, as a function from seconds to a column for each source."""
    record = Record.of(channels, bandwidth, mixing)

    def sources_at(seconds: Floats) -> Floats:
        times = record.to_periods(seconds)
        inputs = [
            _bandlimited_stairs(record.to_periods(samples.stop), samples.value, times)
            for samples in channels
        ]
        return np.column_stack(inputs) @ unmixing(record.mixing).T

    return sources_at


def stairs(levels: Floats) -> Floats:
    """Return the staircase's height before the first crossing, and after each crossing.

    It lies half a step beyond the level just crossed, in the direction of that crossing.
    """
    changes = np.diff(levels)
    moves = np.flatnonzero(changes)  # the crossings after which comes another level
    if not len(moves):
        return np.append(levels[0], levels)
    # A move shows the input's direction. Each crossing takes that of the last move before it, or of
    # the first move of all, and turns it round each time that a level is crossed twice running.
    crossings = np.arange(len(levels))
    move = moves[np.maximum(np.searchsorted(moves, crossings) - 1, 0)]
    turn_count = np.where(crossings > move, crossings - move - 1, move - crossings)
    direction = np.sign(changes[move]) * (-1.0) ** turn_count
    half_step = direction * np.abs(changes[moves]).min() / 2
    return np.asarray(np.append(levels[0] - half_step[0], levels + half_step))


def _bandlimited_stairs(crossings: Floats, levels: Floats, times: Floats) -> Floats:
    """Return one channel's staircase, projected onto the band. Times are in Nyquist periods."""
    if not len(levels):
        return np.zeros_like(times)
    edges = np.concatenate(
        [crossings[:1] - _OUTER_STAIR_PERIODS, crossings, crossings[-1:] + _OUTER_STAIR_PERIODS]
    )
    heights = stairs(levels)
    mean = float(np.average(heights, weights=np.diff(edges)))
    return mean + synthesise(Kernels(edges[:-1], edges[1:]), heights - mean, times)
