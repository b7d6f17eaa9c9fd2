"""The one place where an event gets its sign or its level, which follow from all earlier events.

An ASDM's edges rise and fall in turn, so the count of those before an edge gives its sign. A level
is the sum of all earlier crossings. Completed events carry both, so any slice decodes alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model.arrays import Floats, Ints, Signs
from firmware_interface.model.encoders import Encoder
from firmware_interface.model.events import Events, Flag
from firmware_interface.model.past import Tally, climbed
from firmware_interface.support.errors import InputError


@dataclass(frozen=True)
class Miscount:
    """The count of events is wrong from the one at ``index`` on.

    Attributes:
        missing: How many it lacks, which is negative for stray ones. None if that cannot be told.
    """

    index: int
    missing: int | None = None


def depends_on_the_past(events: Events, encoder: Encoder) -> bool:
    """Tell whether these events still lack a sign or a level that earlier ones decide."""
    if encoder.cumulative:
        return events.level is None
    return encoder.alternates and events.polarity is None


def require_polarity(events: Events, encoder: Encoder) -> None:
    """Refuse events that lack a polarity which nothing else can tell."""
    if events.polarity is None and encoder.needs_polarity and len(events):
        raise InputError(
            f"A {encoder.kind} encoder's events need their polarity, and these have "
            "none. Add a polarity column of +1 and -1."
            + " If UP and DOWN are two channels, make them one, with +1 for UP."
            * (events.channel is not None)
        )


@dataclass
class ChannelCompleter:
    """Completes one channel's events, a block at a time. Completed ones pass unchanged.

    Attributes:
        first_edge: The polarity of the first edge pushed, if the user has stated it. Otherwise
            the record's first edge is taken to rise, and the events are flagged as assumed.
        tally: Of the events so far. If left out, it is that of the first block's past.
    """

    encoder: Encoder
    first_edge: int | None = None
    tally: Tally | None = None

    def push(self, events: Events, miscounts: Sequence[Miscount] = ()) -> Events:
        """Complete the next block, in which a check of the signal has found ``miscounts``."""
        require_polarity(events, self.encoder)
        if not depends_on_the_past(events, self.encoder):
            return events
        before = self.tally or self._tally_before(events)
        after = before.after(events)
        losses = [Miscount(gap.index, gap.lost) for gap in before.losses_in(events)]
        places = [*losses, *miscounts]
        flags = np.zeros(len(events), np.uint8)
        if not self.encoder.cumulative:
            events = replace(events, polarity=_alternating(len(events), before.count, places))
            flags[:] = Flag.ASSUMED if self.first_edge is None else 0
            known = before.counted
            doubts = [place.index for place in places if place.missing is None]
        else:
            if events.polarity is not None:
                events = replace(events, level=_levels(events.polarity, before, self.encoder))
            known, doubts = before.complete, [place.index for place in places]
        flags[min(doubts, default=len(events)) if known else 0 :] |= np.uint8(Flag.AMBIGUOUS)
        count = before.count + len(events) + sum(place.missing or 0 for place in places)
        known = known and not doubts
        self.tally = replace(after, count=count, complete=known, counted=known)
        return replace(events, flags=flags if flags.any() else None, past=None)

    def _tally_before(self, events: Events) -> Tally:
        if self.first_edge is not None and self.encoder.alternates:
            return Tally(count=0 if self.first_edge > 0 else 1)
        return events.past.summed().tally(0) if events.past else Tally()


def _levels(polarity: Signs, before: Tally, encoder: Encoder) -> Ints | Floats:
    """Return each event's level in steps, as far as counting tells it."""
    if not encoder.senses_change:
        return climbed(polarity, before)
    up, down = encoder.steps(np.array([1, -1], np.int8))
    earlier = (before.count * (up + down) + before.net * (up - down)) / 2
    return np.asarray((earlier + np.cumsum(encoder.steps(polarity))) / encoder.level_step)


def _alternating(count: int, earlier: int, miscounts: Sequence[Miscount]) -> Signs:
    """Return the polarity of edges that follow ``earlier`` ones, of which the first rose."""
    signs = np.full(count, -1 if earlier % 2 else 1, np.int8)
    signs[1::2] *= -1
    for miscount in miscounts:
        if (miscount.missing or 0) % 2:
            signs[miscount.index :] *= -1
    return signs
