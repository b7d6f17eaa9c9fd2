"""Decides which cells of a stretch need a prior, and which are left to the low-pass.

- Where there is a sample for every cell, the samples determine every coefficient. The matrix is
  then only as wide as one row, and a low-pass removes what lies above the band. That is several
  times quicker than a prior, and as good.
- Where the samples fall behind the cells, a prior is laid on a zone around that place.
- Where they fall behind the Nyquist rate too, or the record ends, the signal itself is
  *undetermined*. The low-pass would spread the error there. So it is switched off within its reach
  of that place, and the prior does its work.

Ranges of cells are arrays with a row for each range: its first cell, and the one after its last.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled
from station.reconstruction.engine.basis import CELLS_PER_PERIOD, LANES
from station.reconstruction.engine.stretch import Stretch, Track

CROSS_FADE = 16  # cells over which the low-passed coefficients give way to the prior's

# To keep up, a sample should follow the last one within this share of a cell or of a period.
_PACE = 0.95
_MAX_LAG_BEHIND_CELLS = 0.55  # cells; up to this the result is within 0.1 dB of a prior's
_MAX_LAG_BEHIND_PERIODS = 0.7  # cells; up to this the noise bounds the error
# The mean step between samples, in cells. Above this, too few samples are spare to show a fault
# with no prior.
_MAX_MEAN_STEP = 0.8
_MARGIN = 64  # cells of prior to each side of a place that needs it: the widest prior's width
_NO_RANGES = np.zeros((0, 2), np.int64)


@dataclass(frozen=True, eq=False)
class Zones:
    """How the cells of one stretch are treated.

    Attributes:
        with_prior: The ranges that have a prior. Each is at least two of the prior's widths long.
        undetermined: The ranges in which the samples do not bound the error. Those beyond the
            record's ends are among them.
        has_holes: Whether an undetermined range lies between two samples.
        unfiltered: The ranges that the low-pass leaves alone.
        reach: The low-pass's taps to each side, in cells. It is zero if there is no low-pass.
        dense_cells: The number of cells that the samples determine with no prior. It is zero if
            the prior covers the whole stretch.
    """

    with_prior: Ints
    undetermined: Ints
    has_holes: bool
    unfiltered: Ints
    reach: int
    dense_cells: int

    @classmethod
    def of(cls, stretch: Stretch, reach: int) -> Zones:
        """Divide a stretch for a low-pass of this reach. With none, the prior covers it all."""
        size, tracks = stretch.coefficient_count, stretch.tracks
        holes = _lagging_ranges(tracks, float(CELLS_PER_PERIOD), _MAX_LAG_BEHIND_PERIODS, size)
        has_holes = bool(len(holes))
        ends = [end for track in tracks for end in _ranges_beyond_the_samples(track, size)]
        undetermined = merge_ranges(np.array([*holes.tolist(), *ends], np.int64), 0, size)
        whole = np.array([[0, size]])
        prior_throughout = cls(whole, undetermined, has_holes, whole, reach=0, dense_cells=0)
        # With no prior the outermost coefficients are wild, and unequal filters would spread them.
        if not reach or stretch.unequal_filters or not all(map(_is_mostly_dense, tracks)):
            return prior_throughout
        sparse = _lagging_ranges(tracks, 1.0, _MAX_LAG_BEHIND_CELLS, size)
        if len(sparse) and not stretch.full_scale:
            return prior_throughout  # with no bias the prior also smooths, and must do so evenly
        unfiltered = merge_ranges(undetermined, reach + CROSS_FADE, size)
        with_prior = merge_ranges(np.concatenate([sparse, unfiltered]), _MARGIN, size)
        dense_cells = size - int(np.sum(with_prior[:, 1] - with_prior[:, 0]))
        if not dense_cells:
            return prior_throughout
        _trim_empty_context(with_prior, tracks, reach, size)
        return cls(with_prior, undetermined, has_holes, unfiltered, reach, dense_cells)


def merge_ranges(ranges: Ints, margin: int, size: int) -> Ints:
    """Widen ranges by a margin, and join those that then meet. Their ends become even.

    They stay within 0 and ``size``. A range that is cut off there is still two margins long.
    """
    joined: list[list[int]] = []
    for low, high in sorted(ranges.tolist()):
        start = _even(max(min(low - margin, size - 2 * margin), 0))
        stop = _even(min(max(high + margin + 1, 2 * margin), size))
        if joined and start <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], stop)
        else:
            joined.append([start, stop])
    return np.array(joined, np.int64).reshape(-1, 2)


def cells_in(ranges: Ints, size: int) -> Mask:
    """Mark the cells that lie in any of some ranges."""
    marked = np.zeros(size, bool)
    for start, stop in ranges.tolist():
        marked[start:stop] = True
    return marked


def _even(cell: int) -> int:
    """Round down to an even cell, since `cholesky` works on two rows at a time."""
    return cell // 2 * 2


def _is_mostly_dense(track: Track) -> bool:
    stops = track.samples.stop
    if track.samples.shape is not None or len(stops) < 2:
        return False
    return bool(stops[-1] - stops[0] < _MAX_MEAN_STEP * len(stops))


def _ranges_beyond_the_samples(track: Track, size: int) -> list[list[int]]:
    """Return the ranges before the record's first sample and after its last, if on the axis."""
    samples = track.samples
    # How well kernels of another shape determine the signal is not known.
    if not len(samples) or samples.shape is not None:
        return [[0, size]]
    ranges = []
    if track.inside.start == 0:
        ranges.append([0, int(samples.start[0]) + 1])
    if track.inside.stop >= len(track.all_samples):
        ranges.append([int(samples.stop[-1]), size])
    return ranges


def _trim_empty_context(ranges: Ints, tracks: tuple[Track, ...], reach: int, size: int) -> None:
    """Shorten the outermost ranges by the cells that no sample touches and no output needs."""
    if not len(ranges):
        return
    start = min(int(track.samples.start[0]) for track in tracks) - _MARGIN
    stop = max(int(track.samples.stop[-1]) for track in tracks) + _MARGIN + LANES
    ranges[0, 0] = max(ranges[0, 0], _even(min(start, reach)))
    ranges[-1, 1] = min(ranges[-1, 1], _even(max(stop, size - reach)))


def _lagging_ranges(tracks: tuple[Track, ...], interval: float, max_lag: float, size: int) -> Ints:
    """Return the ranges in which a channel falls behind one sample every ``interval`` cells."""
    pace = _PACE * interval
    ranges = [
        _lagging_ranges_of(track.all_samples.stop, pace, max_lag, size)
        for track in tracks
        if track.longest_step > pace
    ]
    return np.concatenate([_NO_RANGES, *ranges])


@compiled
def _lagging_ranges_of(stops: Floats, pace: float, max_lag: float, size: int) -> Ints:
    """Return each range from where samples begin to lag, to where they last lag by ``max_lag``.

    The lag sums by how much each step is longer than ``pace``. A shorter step lowers the lag by at
    most its own length, since samples that lie close together tell little more than one.
    """
    ranges = np.empty((len(stops), 2), np.int64)
    count = 0
    lag = lagging_since = 0.0
    for k in range(1, len(stops)):
        step = stops[k] - stops[k - 1]
        if lag <= 0:
            if step <= pace:
                continue
            lag, lagging_since = 0.0, stops[k - 1]
        lag += max(step - pace, -step)
        if lag > max_lag and stops[k] > 0 and lagging_since < size:
            start = int(max(lagging_since, 0.0))
            if not count or ranges[count - 1, 0] != start:
                count += 1
            ranges[count - 1, 0] = start
            ranges[count - 1, 1] = int(min(stops[k] + 1, size))
    return ranges[:count].copy()
