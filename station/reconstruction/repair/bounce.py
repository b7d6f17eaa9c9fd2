"""A comparator's bounce, which needs no profile's values to be seen."""

import numpy as np

from firmware_interface.model import Mask
from firmware_interface.model.sampler import Train
from station.reconstruction.engine.stretch import Track
from station.reconstruction.repair.thresholds import BOUNCE, LONGEST_BOUNCE


def may_bounce(track: Track) -> bool:
    """Take a quick look, which spares most clean records the search."""
    if not track.train or track.train.encoder.needs_polarity:
        return False  # with no bias, the input alone sets the intervals
    has_every_interval = len(track.around) == len(track.train.time) - 1
    return not has_every_interval or BOUNCE * track.steps.min(initial=np.inf) <= track.longest


def bounces(train: Train) -> Mask:
    """Mark the events that end an interval far shorter than those before and after it.

    Of the edges that such intervals join, the first is the true one. If they leave the pin as they
    found it, none is.
    """
    length, spurious = np.diff(train.time), np.zeros(len(train.time), bool)
    # An ASDM's intervals are compared with the last of the same state. Within its range none of
    # them is under half the idle one, and a little room is left for jitter.
    lag, shortest = 1, np.inf
    if train.encoder.alternates:
        lag, shortest = 2, 0.4 / (train.encoder.idle_rate or 1e-300)
    for drop in (np.flatnonzero(length[lag:] * BOUNCE < length[:-lag]) + lag).tolist():
        recent = max(drop - LONGEST_BOUNCE, 0)
        before = length[recent:drop][~spurious[recent + 1 : drop + 1]][-2:]
        limit = min(before.min(initial=np.inf) / BOUNCE, shortest)
        last = drop + int(np.argmax(length[drop : drop + LONGEST_BOUNCE] >= limit))
        if last > drop and length[drop:last].max() * BOUNCE < length[last : last + 2].max():
            is_a_pulse = train.polarity[drop] != train.polarity[last]
            # Against a carrier, one narrow pulse is what an input near the end of its range gives.
            if not (is_a_pulse and train.encoder.clocked and last == drop + 1):
                spurious[drop + 1 : last + 1] = True
                spurious[drop] |= is_a_pulse
    return spurious & ~train.broken
