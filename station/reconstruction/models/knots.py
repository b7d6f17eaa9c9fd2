"""The placing of a smooth signal's knots: close where the events are, and further apart elsewhere.

Each knot depends only on the samples near it, so a stream and a whole record get the same ones.
"""

from collections.abc import Sequence

import numpy as np

from firmware_interface.model import Floats, Samples

_PLACES_PER_CELL = 256  # to which knots are rounded, so that no two are nearly the same
_MAX_WIDTH_RATIO = 3.0  # a space between two knots is halved if it is this much wider than the next
_MAX_HALVINGS = 40  # which bring a year's silence down to the spacing of knots at a megahertz


def knots_for(channels: Sequence[Samples]) -> Floats:
    """Return a knot at each sample's ends, one between each two, and more beside a long silence.

    With twice as many knots as samples, the spline can hold detail that the samples miss, and so
    its error bar covers that detail.
    """
    ends = [samples.stop for samples in channels]
    for samples in channels:  # a start counts only after a gap, and not after a short rest
        rests = samples.start - np.append(-np.inf, samples.stop[:-1])
        ends.append(samples.start[rests > (samples.stop - samples.start) / 2])
    knots: Floats = np.unique(np.rint(np.concatenate(ends) * _PLACES_PER_CELL)) / _PLACES_PER_CELL
    if len(knots) < 2:  # a spline needs two
        first = knots[0] if len(knots) else 0.0
        knots = first + np.arange(2.0)
    to_halve = np.ones(len(knots) - 1, bool)
    for _ in range(_MAX_HALVINGS):
        before = np.flatnonzero(to_halve)
        knots = np.insert(knots, before + 1, (knots[before] + knots[before + 1]) / 2)
        widths = np.diff(knots, prepend=-np.inf, append=np.inf)
        to_halve = widths[1:-1] > _MAX_WIDTH_RATIO * np.minimum(widths[:-2], widths[2:])
        if not to_halve.any():
            break
    return knots
