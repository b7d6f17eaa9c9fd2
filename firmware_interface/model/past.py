"""What a slice of events remembers of those before it, on which its sign or its level depends."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from firmware_interface.model.arrays import Ints, Signs

if TYPE_CHECKING:
    from firmware_interface.model.events import Events, Gap


@dataclass(frozen=True)
class Tally:
    """The sums over one channel's earlier events.

    Attributes:
        count: How many there were, with those that are known to be lost.
        net: The rising ones less the falling ones.
        first: The polarity of the very first; zero until there is one.
        complete: Whether none was lost.
        counted: Whether the number of those that were lost is known.
    """

    count: int = 0
    net: int = 0
    first: int = 0
    complete: bool = True
    counted: bool = True

    def after(self, events: Events) -> Tally:
        """Return the tally once these events of the channel have passed."""
        signs = np.zeros(0, np.int8) if events.polarity is None else events.polarity
        losses = self.losses_in(events)
        return Tally(
            self.count + len(events) + events.lost,
            self.net + int(signs.sum()),
            self.first or int(signs[:1].sum()),
            self.complete and not losses,
            self.counted and all(gap.lost is not None for gap in losses),
        )

    def losses_in(self, events: Events) -> list[Gap]:
        """Return the gaps in the next events, but for one before the record's very first event."""
        return [gap for gap in events.gaps if gap.index or self.count]


def climbed(polarity: Signs, before: Tally | None = None) -> Ints:
    """Return the level of each crossing, in steps above the record's first.

    A change of direction crosses the same level again.
    """
    before = before or Tally()
    first = before.first or int(polarity[:1].sum())
    return np.asarray(before.net + np.cumsum(polarity, dtype=np.int64) - (polarity + first) // 2)


@dataclass(frozen=True, eq=False)
class Past:
    """The events before a slice: those still in memory, and a tally of any before them.

    Attributes:
        record: The events from which the slice was cut. Its arrays are views of theirs, so keeping
            them costs nothing.
        start: Where in the record the slice begins.
        tallies: For each channel that had events before the record.
        known: False if the record began earlier, and nothing is known of that part.
    """

    record: Events | None = None
    start: int = 0
    tallies: Mapping[int, Tally] = field(default_factory=dict)
    known: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return Past, (None, 0, self.summed().tallies, self.known)

    def tally(self, channel: int) -> Tally:
        """Return the tally of a channel's events before the record."""
        return self.tallies.get(channel, Tally(complete=self.known))

    def summed(self) -> Past:
        """Return the same past as tallies alone, which keep no events in memory."""
        if self.record is None:
            return self
        earlier, tallies = self.record[: self.start], dict(self.tallies)
        for channel in np.flatnonzero(np.bincount(earlier.channel_numbers)).tolist():
            tallies[channel] = self.tally(channel).after(earlier.of_channel(channel))
        return Past(tallies=tallies, known=self.known)

    def of_channel(self, channel: int) -> Past:
        """Return one channel's past, as that of channel 0."""
        return Past(tallies={0: self.summed().tally(channel)})

    def leads_up_to(self, events: Events) -> bool:
        """Tell whether the record is at hand, and the events are still a piece of it."""
        record = self.record
        return (
            record is not None
            and record.tick == events.tick
            and (record.polarity is None) == (events.polarity is None)
            and np.array_equal(record.ticks[self.start :][:1], events.ticks[:1])
        )
