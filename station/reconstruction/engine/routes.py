"""The limit of POCS on a stretch: which route takes which tile."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from station.reconstruction.engine import banded, windows
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.layout import FADE, Layout
from station.reconstruction.engine.stretch import Part, Stretch


def limit(stretch: Stretch, layout: Layout, damping: float | None = None) -> Iterator[Part]:
    """Parts that cover the stretch, but for ``layout.context`` at each end."""
    borders = np.arange(layout.context, stretch.span - layout.context + 1, layout.tile)
    if stretch.initial is None and not any(len(samples) for samples in stretch.channels):
        nothing = np.zeros((stretch.components, stretch.size))
        yield Part(int(borders[0]), int(borders[-1]), 0, nothing, np.zeros(stretch.size, bool))
        return

    solution = banded.solve(stretch)
    reach = FADE + layout.reach
    weak_before = np.searchsorted(solution.weak, borders[:-1] - reach)
    dense = weak_before == np.searchsorted(solution.weak, borders[1:] + reach)
    changes = [0, *(np.flatnonzero(np.diff(dense)) + 1), len(dense)]
    for first, last in pairwise(changes):
        start, stop = int(borders[first]), int(borders[last])
        if dense[first]:
            needed = solution.coefficients[:, start - reach - 1 : stop + reach + LANES + 1]
            yield Part(start, stop, start - FADE - 1, banded.low_pass(needed, layout.reach))
        else:
            for tile in range(start, stop, layout.tile):
                yield windows.solve(stretch, tile, layout, damping)
