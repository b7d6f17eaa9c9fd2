"""Completes events: gives each its sign or its level, which follow from all earlier events.

An ASDM's edges rise and fall in turn, so the number of earlier edges gives an edge's sign. A level
is the sum of all earlier crossings. Completed events carry these, so any slice of them can be
decoded alone. Where a loss makes them unknown, the events from there on are flagged as ambiguous.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model.arrays import Floats, Ints, Signs
from firmware_interface.model.encoders import Encoder
from firmware_interface.model.events import Events, Flag, losses_in, tally_after
from firmware_interface.model.tally import Tally, crossing_levels
from firmware_interface.support.errors import InputError


@dataclass(frozen=True)
class Miscount:
    """A place from which the count of events is wrong.

    Attributes:
        index: The first event whose count is wrong.
        missing: The number of events that are missing just before it, which is negative for stray
            events. None if that is not known.
    """

    index: int
    missing: int | None = None


def depends_on_the_past(events: Events, encoder: Encoder) -> bool:
    """Return whether these events still lack a sign or a level that earlier events decide."""
    if encoder.cumulative:
        return events.level is None
    return encoder.alternates and events.polarity is None


def require_polarity(events: Events, encoder: Encoder) -> None:
    """Raise `InputError` if the events have no polarity, and the encoder's cannot be inferred."""
    if events.polarity is None and encoder.needs_polarity and len(events):
        message = (
            f"A {encoder.kind} encoder's events need their polarity, and these have "
            "none. Add a polarity column of +1 and -1."
        )
        if events.channel is not None:
            message += " If UP and DOWN are two channels, make them one, with +1 for UP."
        raise InputError(message)


@dataclass
class ChannelCompleter:
    """Completes one channel's events, a block at a time. Completed events pass unchanged.

    Attributes:
        encoder: The channel's circuit.
        first_edge: The polarity of the first edge pushed, if the user has stated it. Otherwise
            the record's first edge is taken to rise, and the events are flagged as assumed.
        tally: The tally of the events so far. If left out, it is taken from the first block's past.
    """

    encoder: Encoder
    first_edge: int | None = None
    tally: Tally | None = None

    def push(self, events: Events, miscounts: Sequence[Miscount] = ()) -> Events:
        """Complete and return the next block.

        ``miscounts`` are unreported faults in the block, which a check of the signal has found.
        """
        require_polarity(events, self.encoder)
        if not depends_on_the_past(events, self.encoder):
            return events
        before = self.tally or self._tally_before(events)
        after = tally_after(events, before)
        reported = [Miscount(gap.index, gap.lost) for gap in losses_in(events, before)]
        faults = [*reported, *miscounts]
        flags = np.zeros(len(events), np.uint8)
        if self.encoder.cumulative:
            # Any fault loses the level, since the directions of the missing events are not known.
            if events.polarity is not None:
                events = replace(events, level=_levels(events.polarity, before, self.encoder))
            was_known = before.complete
            lost_at = [fault.index for fault in faults]
        else:
            # An alternating sign survives a fault whose size is known.
            events = replace(events, polarity=_alternating_signs(len(events), before.count, faults))
            if self.first_edge is None:
                flags[:] = Flag.ASSUMED
            was_known = before.counted
            lost_at = [fault.index for fault in faults if fault.missing is None]
        first_ambiguous = min(lost_at, default=len(events)) if was_known else 0
        flags[first_ambiguous:] |= np.uint8(Flag.AMBIGUOUS)
        count = before.count + len(events) + sum(fault.missing or 0 for fault in faults)
        is_known = was_known and not lost_at
        self.tally = replace(after, count=count, complete=is_known, counted=is_known)
        return replace(events, flags=flags if flags.any() else None, past=None)

    def _tally_before(self, events: Events) -> Tally:
        if self.first_edge is not None and self.encoder.alternates:
            # A falling edge is one that follows an odd number of edges.
            return Tally(count=0 if self.first_edge > 0 else 1)
        return events.past.summed().tally(0) if events.past else Tally()


def _levels(polarity: Signs, before: Tally, encoder: Encoder) -> Ints | Floats:
    """Return each event's level in steps, as far as counting tells it."""
    if not encoder.senses_change:
        return crossing_levels(polarity, before)
    up, down = encoder.steps(np.array([1, -1], np.int8))
    # There were (count + net) / 2 steps up before this block, and (count - net) / 2 steps down.
    earlier = (before.count * (up + down) + before.net * (up - down)) / 2
    return np.asarray((earlier + np.cumsum(encoder.steps(polarity))) / encoder.level_step)


def _alternating_signs(count: int, earlier: int, miscounts: Sequence[Miscount]) -> Signs:
    """Return the polarity of ``count`` edges that follow ``earlier`` edges, whose first rose."""
    signs = np.full(count, -1 if earlier % 2 else 1, np.int8)
    signs[1::2] *= -1
    for miscount in miscounts:
        if (miscount.missing or 0) % 2:
            signs[miscount.index :] *= -1
    return signs
