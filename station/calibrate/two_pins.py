"""Telling the UP and DOWN pins of one encoder from the pins of two encoders."""

import numpy as np

from firmware_interface.model import Events
from station.files.assembly import signed

# Spikes in a row, on average, from which two pins take turns. Two circuits of their own interleave,
# and one of them then has runs of about one.
_MIN_MEAN_RUN = 3.0


def take_turns(events: Events) -> bool:
    """Tell whether the spikes of each sign are silent while those of the other fire."""
    assert events.polarity is not None
    turns = np.count_nonzero(np.diff(events.polarity))
    rarer_count = min(np.count_nonzero(events.polarity == sign) for sign in (1, -1))
    return bool(turns > 1 and rarer_count > _MIN_MEAN_RUN * turns / 2)


def as_one_encoder(events: Events) -> Events | None:
    """Return two channels of bare spikes as one, with +1 for the first, if they take turns."""
    if events.polarity is not None or events.channel is None or events.channel.max(initial=0) != 1:
        return None
    both = signed(events.of_channel(0), events.of_channel(1))
    return both if take_turns(both) else None
