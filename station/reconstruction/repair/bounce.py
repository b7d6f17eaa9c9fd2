"""Finds and removes a comparator's bounce: a burst of intervals far shorter than those around.

This needs no solve, and none of the profile's values but an ASDM's idle interval.
"""

import numpy as np

from firmware_interface.model import Mask
from firmware_interface.model.sampler import Train
from station.reconstruction.engine.stretch import Stretch, Track
from station.reconstruction.repair.glitches import Glitch
from station.reconstruction.repair.splicing import runs, spans_of
from station.reconstruction.repair.thresholds import BOUNCE_RATIO, MAX_BOUNCE_EDGES

# In idle intervals. Within its range, an ASDM has no interval under half the idle one. A little
# room is left for jitter.
_SHORTEST_OF_AN_ASDM = 0.4


def remove_bounce(stretch: Stretch) -> tuple[Stretch, list[Glitch]]:
    """Return the stretch without the events that are bounce, and a glitch for each burst."""
    glitches = []
    for channel, track in enumerate(stretch.tracks):
        if not (track.train and may_bounce(track)):
            continue
        is_bounce = bounces(track.train)
        if is_bounce.any():
            stretch = stretch.with_train(channel, track.train[~is_bounce])
            for start, stop in spans_of(track.train, *runs(is_bounce)):
                glitches.append(Glitch(start, stop, "bounce", channel, mended=True))
    return stretch, glitches


def may_bounce(track: Track) -> bool:
    """Tell by a quick look whether a track needs `bounces`. Most clean records do not."""
    if not track.train or track.train.encoder.needs_polarity:
        return False  # with no bias, the input alone sets the intervals
    if len(track.all_samples) != len(track.train.time) - 1:
        return True  # the steps do not show the intervals that gave no sample
    return bool(BOUNCE_RATIO * track.steps.min(initial=np.inf) <= track.longest_step)


def bounces(train: Train) -> Mask:
    """Mark the events that are bounce.

    The first edge of a burst is the true one, and the others are marked. If the burst leaves the
    pin in the state that it had before, the first is marked too.
    """
    encoder = train.encoder
    lengths = np.diff(train.time)  # interval k lies between events k and k + 1
    is_bounce = np.zeros(len(train.time), bool)
    if encoder.alternates:  # an interval is compared with the last one in the same state
        lag, shortest_real = 2, _SHORTEST_OF_AN_ASDM / (encoder.idle_rate or 1e-300)
    else:
        lag, shortest_real = 1, np.inf
    sudden_drops = np.flatnonzero(lengths[lag:] * BOUNCE_RATIO < lengths[:-lag]) + lag
    for first in sudden_drops.tolist():
        # The burst goes on while its intervals are far shorter than the last two real ones.
        recent = max(first - MAX_BOUNCE_EDGES, 0)
        real_before = lengths[recent:first][~is_bounce[recent + 1 : first + 1]][-2:]
        max_length = min(real_before.min(initial=np.inf) / BOUNCE_RATIO, shortest_real)
        last = first + int(np.argmax(lengths[first : first + MAX_BOUNCE_EDGES] >= max_length))
        if last == first:
            continue
        if not lengths[first:last].max() * BOUNCE_RATIO < lengths[last : last + 2].max():
            continue  # the intervals after it are short too
        restores_the_state = train.polarity[first] != train.polarity[last]
        if restores_the_state and encoder.clocked and last == first + 1:
            continue  # against a carrier, an input near the end of its range gives a narrow pulse
        is_bounce[first + 1 : last + 1] = True
        if restores_the_state:
            is_bounce[first] = True
    return is_bounce & ~train.broken
