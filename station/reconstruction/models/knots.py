"""Where a smooth signal's spline has its knots: close where the events are, and further elsewhere.

Each knot depends only on the samples near it, so every route gets the same ones.
"""

from collections.abc import Sequence

import numpy as np

from firmware_interface.model import Floats, Samples

_LATTICE = 256  # places a cell to which knots are moved, so that no two are all but the same
_STEEPEST = 3.0  # times its neighbour, up to which a span between two knots is left whole
_MOST_HALVINGS = 40  # which bring a year down to the lattice of a megahertz


def knots_for(channels: Sequence[Samples]) -> Floats:
    """Return a knot at each sample's ends, one between each two, and more beside a long silence.

    With twice as many knots as samples the spline can hold what they miss, and so has an error bar
    for that.
    """
    ends = [each.stop for each in channels]
    for each in channels:  # a start counts only after a gap, and not after a short rest
        rest = each.start - np.append(-np.inf, each.stop[:-1])
        ends.append(each.start[rest > (each.stop - each.start) / 2])
    knots: Floats = np.unique(np.rint(np.concatenate(ends) * _LATTICE)) / _LATTICE
    if len(knots) < 2:
        knots = np.append(knots, 0)[0] + np.arange(2.0)
    halved = np.ones(len(knots) - 1, bool)
    for _ in range(_MOST_HALVINGS):
        places = np.flatnonzero(halved)
        knots = np.insert(knots, places + 1, (knots[places] + knots[places + 1]) / 2)
        spans = np.diff(knots, prepend=-np.inf, append=np.inf)
        if not (halved := spans[1:-1] > _STEEPEST * np.minimum(spans[:-2], spans[2:])).any():
            break
    return knots
