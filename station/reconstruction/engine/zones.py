"""Which cells of a stretch need a prior, and which the low-pass.

Where the samples keep up with the cells, they determine every coefficient. The band is then as
narrow as a row, and a low-pass removes what lies above the signal's band. That is several times
quicker than a prior, and as good.

Where the samples fall behind the cells, a prior is laid on a zone around that place. Where they
fall behind the Nyquist rate too, or end, the signal itself is left open. The low-pass would spread
the error there, so the zone widens by its reach, and the prior does its work.

Ranges of cells are arrays with a row for each: the first cell, and the one after the last.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled
from station.reconstruction.engine.basis import CELLS_PER_PERIOD, LANES
from station.reconstruction.engine.stretch import Stretch, Track

CROSS_FADE = 16  # cells over which the low-passed coefficients give way to the prior's

_PACE = 0.95  # of a cell or of a period, within which one sample should follow another
_BEHIND_THE_CELLS = 0.55  # cells; up to this the result is within 0.1 dB of a prior's
_BEHIND_THE_PERIODS = 0.7  # cells; up to this the noise bounds the error
_MOSTLY_SPARSE = 0.8  # cells a sample; above this, too few are spare to show a fault with no prior
_MARGIN = 64  # cells to each side of a place, which is the widest prior's length
_NO_RANGES = np.zeros((0, 2), np.int64)


@dataclass(frozen=True, eq=False)
class Zones:
    """How the cells of one stretch are treated.

    Attributes:
        with_prior: The ranges that have a prior. Each is at least two of its widths long.
        left_open: The ranges in which the samples do not bound the error, the record's ends too.
        has_holes: Whether some of those lie between samples.
        unfiltered: The ranges that the low-pass leaves alone.
        reach: That of the low-pass, in cells. It is zero if there is none.
        free: The number of cells that the samples determine with no prior.
    """

    with_prior: Ints
    left_open: Ints
    has_holes: bool
    unfiltered: Ints
    reach: int
    free: int

    @classmethod
    def of(cls, stretch: Stretch, reach: int) -> Zones:
        """Divide a stretch for a low-pass of this reach. With none, the prior covers it all."""
        size, tracks = stretch.size, stretch.tracks
        holes = _behind(tracks, float(CELLS_PER_PERIOD), _BEHIND_THE_PERIODS, size)
        ends = [each for track in tracks for each in _beyond_the_samples(track, size)]
        left_open = merged(np.array([*holes.tolist(), *ends], np.int64), 0, size)
        whole = np.array([[0, size]])
        everywhere = cls(whole, left_open, bool(len(holes)), whole, reach=0, free=0)
        # With no prior the outermost coefficients are wild, and a channel's filter spreads them.
        if not reach or stretch.mismatch or not all(map(_is_mostly_dense, tracks)):
            return everywhere
        sparse = _behind(tracks, 1.0, _BEHIND_THE_CELLS, size)
        if len(sparse) and not stretch.full_scale:
            return everywhere  # here the prior also smooths, which should be alike throughout
        unfiltered = merged(left_open, reach + CROSS_FADE, size)
        with_prior = merged(np.concatenate([sparse, unfiltered]), _MARGIN, size)
        free = size - int(np.sum(with_prior[:, 1] - with_prior[:, 0]))
        if not free:
            return everywhere
        with_prior = _without_empty_context(with_prior, tracks, reach, size)
        return cls(with_prior, left_open, everywhere.has_holes, unfiltered, reach, free)


def merged(ranges: Ints, margin: int, size: int) -> Ints:
    """Widen ranges by a margin, and join those that then meet. Their ends become even.

    One that reaches an end of the stretch is still two margins long.
    """
    joined: list[list[int]] = []
    for low, high in sorted(ranges.tolist()):
        first = max(min(low - margin, size - 2 * margin), 0) // 2 * 2
        last = min(max(high + margin + 1, 2 * margin), size) // 2 * 2
        if joined and first <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], last)
        else:
            joined.append([first, last])
    return np.array(joined, np.int64).reshape(-1, 2)


def cells_in(ranges: Ints, size: int) -> Mask:
    """Mark the cells that lie in any of some ranges."""
    marked = np.zeros(size, bool)
    for first, last in ranges.tolist():
        marked[first:last] = True
    return marked


def _is_mostly_dense(track: Track) -> bool:
    stops = track.samples.stop
    is_plain = track.samples.shape is None and len(stops) > 1
    return is_plain and bool(stops[-1] - stops[0] < _MOSTLY_SPARSE * len(stops))


def _beyond_the_samples(track: Track, size: int) -> list[list[int]]:
    """Return the ranges before a record's first sample and after its last."""
    samples = track.samples
    if not len(samples) or samples.shape is not None:  # how well other kernels see is not known
        return [[0, size]]
    before = [] if track.inside.start else [[0, int(samples.start[0]) + 1]]
    after = [] if track.inside.stop < len(track.around) else [[int(samples.stop[-1]), size]]
    return before + after


def _without_empty_context(zones: Ints, tracks: tuple[Track, ...], reach: int, size: int) -> Ints:
    """Take the prior off the cells that no sample touches and no output needs."""
    if not len(zones):
        return zones
    first = min(int(track.samples.start[0]) for track in tracks) - _MARGIN
    last = max(int(track.samples.stop[-1]) for track in tracks) + _MARGIN + LANES
    zones[0, 0] = max(zones[0, 0], min(first, reach) // 2 * 2)
    zones[-1, 1] = min(zones[-1, 1], max(last, size - reach) // 2 * 2)
    return zones


def _behind(tracks: tuple[Track, ...], interval: float, limit: float, size: int) -> Ints:
    """Return the ranges in which some channel falls behind one sample an ``interval``."""
    pace = _PACE * interval
    found = [_lags(each.around.stop, pace, limit, size) for each in tracks if each.longest > pace]
    return np.concatenate([_NO_RANGES, *found])


@compiled
def _lags(stops: Floats, pace: float, limit: float, size: int) -> Ints:
    """Return each range from where the samples begin to lag, to where they last lag by ``limit``.

    Samples that lie close together make up for little.
    """
    ranges, count = np.empty((len(stops), 2), np.int64), 0
    lag, since = 0.0, 0.0
    for k in range(1, len(stops)):
        step = stops[k] - stops[k - 1]
        if lag <= 0:
            if step <= pace:
                continue
            lag, since = 0.0, stops[k - 1]
        lag += max(step - pace, -step)
        if lag > limit and stops[k] > 0 and since < size:
            first = int(max(since, 0.0))
            if not count or ranges[count - 1, 0] != first:
                count += 1
            ranges[count - 1, 0], ranges[count - 1, 1] = first, int(min(stops[k] + 1, size))
    return ranges[:count].copy()
