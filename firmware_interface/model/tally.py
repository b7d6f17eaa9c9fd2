"""The counts of a channel's earlier events, on which a later event's sign or level depends."""

from dataclasses import dataclass

import numpy as np

from firmware_interface.model.arrays import Ints, Signs


@dataclass(frozen=True)
class Tally:
    """The sums over one channel's earlier events.

    Attributes:
        count: The number of events, including those that are known to be lost.
        net: The number of rising events, less the number of falling ones.
        first: The polarity of the very first event; zero until there is one.
        complete: Whether no event was lost. A level is known only while this holds.
        counted: Whether every loss had a known size. An alternating sign is known only while
            this holds.
    """

    count: int = 0
    net: int = 0
    first: int = 0
    complete: bool = True
    counted: bool = True


def crossing_levels(polarity: Signs, before: Tally | None = None) -> Ints:
    """Return the level of each crossing, in steps above the record's first crossing.

    ``before`` is the tally of the record's earlier crossings, if there are any.
    """
    before = before or Tally()
    first = before.first or int(polarity[:1].sum())
    # The running sum counts the bands between levels. A band is entered through its lower level on
    # the way up and its upper level on the way down, so a turn crosses the same level again.
    band = before.net + np.cumsum(polarity, dtype=np.int64)
    return np.asarray(band - (polarity + first) // 2)
