"""One channel's events as the intervals between neighbours, each of which gives one equation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from firmware_interface.model import Encoder, Events, Floats, Ints, Mask, Signs
from firmware_interface.model.completion import ChannelCompleter, Miscount
from firmware_interface.model.equations import EventRows
from firmware_interface.model.sampler import counted_edges
from firmware_interface.support.errors import InputError

MIN_INTERVALS = 20
_NEIGHBOURHOOD = 5  # intervals, with whose median the middle one is compared
# The bounds of a usual interval, in times that median. A missed event doubles an interval, and a
# stray one leaves a part of at most a half.
_MIN_USUAL_RATIO = 0.62
MAX_USUAL_RATIO = 1.6


@dataclass(frozen=True, eq=False)
class Intervals:
    """The intervals between one channel's events, in order. Some may have been left out.

    Attributes:
        start: Each one's start, in seconds of the board's clock after an origin of the caller's.
        length: Each one's length, in the same seconds.
        signs: The polarity at each interval's start and at its stop, in two columns.
        number: It rises by one from an interval to the next only if they share a timestamp.
        tick: The seconds of which all lengths are whole multiples.
    """

    start: Floats
    length: Floats
    signs: Signs
    number: Ints
    tick: float

    @classmethod
    def of(
        cls,
        events: Events,
        encoder: Encoder,
        origin_ticks: int = 0,
        miscounts: Sequence[Miscount] = (),
    ) -> Intervals:
        """Return the intervals that hold no gap, and whose edges the circuit could have made.

        ``miscounts`` say where edges with no polarity are known to have lost their count.
        """
        events = counted_edges(ChannelCompleter(encoder).push(events, miscounts), encoder)
        signs = np.ones(len(events), np.int8) if events.polarity is None else events.polarity
        length = np.diff(events.ticks) * events.tick
        usable = (length > 0) & ~events.gap_before[1:]
        if encoder.alternates:
            usable &= signs[1:] != signs[:-1]
        pairs = np.column_stack([signs[:-1], signs[1:]])
        tick = float(np.gcd.reduce(np.diff(events.ticks), initial=0) or 1) * events.tick
        starts = events.since(origin_ticks)[:-1]
        return cls(starts, length, pairs, np.arange(len(length)), tick)[usable]

    @classmethod
    def concatenate(cls, pieces: Sequence[Intervals]) -> Intervals:
        """Join separate records, numbered so that no two of them seem to share a timestamp."""
        numbers = []
        first_number = 0
        for piece in pieces:
            numbers.append(piece.number + first_number)
            first_number = int(numbers[-1].max(initial=first_number)) + 2
        return cls(
            np.concatenate([piece.start for piece in pieces]),
            np.concatenate([piece.length for piece in pieces]),
            np.concatenate([piece.signs for piece in pieces]),
            np.concatenate(numbers),
            max(piece.tick for piece in pieces),
        )

    def __len__(self) -> int:
        return len(self.length)

    def __getitem__(self, part: slice | Mask) -> Intervals:
        columns = self.start[part], self.length[part], self.signs[part], self.number[part]
        return Intervals(*columns, self.tick)

    @property
    def stop(self) -> Floats:
        return self.start + self.length

    @property
    def middle(self) -> Floats:
        return self.start + self.length / 2

    @property
    def joined(self) -> Mask:
        """For each interval but the last, whether the next one starts where it stops."""
        return np.asarray(np.diff(self.number) == 1)

    def rows(self, intervals_per_sample: int, origin: float = 0.0) -> tuple[EventRows, Ints]:
        """Return the events of each sample, and the index of each sample's first interval."""
        # Turn the intervals back into events: every stop, and the start of each joined run.
        run_starts = np.flatnonzero(np.append(True, ~self.joined))
        time = np.insert(self.stop, run_starts, self.start[run_starts])
        polarity = np.insert(self.signs[:, 1], run_starts, self.signs[run_starts, 0])
        # The interval that follows each event but the last, or -1 between two runs.
        next_interval = np.insert(np.arange(len(self)), run_starts, -1)[1:]
        rows = EventRows.of(time, polarity, next_interval >= 0, intervals_per_sample, origin)
        return rows, next_interval[rows.number]

    def usual(self) -> Mask:
        """Mark the intervals that are about as long as their neighbours. That needs no model."""
        ratio = np.ones(len(self))
        for sign in (1, -1):
            same_sign = self.signs[:, 1] == sign
            lengths = self.length[same_sign]
            ratio[same_sign] = lengths / median_filter(lengths, _NEIGHBOURHOOD, mode="mirror")
        return (ratio > _MIN_USUAL_RATIO) & (ratio < MAX_USUAL_RATIO)

    def with_neighbours(self, marked: Mask) -> Mask:
        """Return ``marked``, widened to each interval that shares a timestamp with a marked one."""
        wider, joined = marked.copy(), self.joined
        wider[1:] |= marked[:-1] & joined
        wider[:-1] |= marked[1:] & joined
        return wider

    def rough_input(self, encoder: Encoder) -> Floats:
        """Estimate the input over each interval from its rate, up to a positive gain and an offset.

        Of the encoder's keys only the sign is used. For a kind that senses only changes, this
        is the input's slope.
        """
        sign = self.signs[:, 1]
        typical = float(np.median(self.length))
        rate = 1 / np.maximum(self.length, typical / 10)
        if encoder.alternates:  # the input speeds up one edge by as much as it slows the other
            usual = self.usual()
            sides = [usual & (sign == side) for side in (1, -1)]
            mean_rates = [rate[side].mean() for side in sides if side.any()]
            rate = rate - np.mean(mean_rates or [1 / typical])
        return np.asarray(rate * sign * encoder.sign)


def require_enough(count: int, where: str = "") -> None:
    """Raise `InputError` for too few intervals. ``where`` tells the user which were counted."""
    if count < MIN_INTERVALS:
        raise InputError(
            f"There {'is 1 interval' if count == 1 else f'are {count} intervals'} between events"
            f"{where}, and a fit needs {MIN_INTERVALS}. "
            "Check the channel and the profile's kind, or record for longer."
        )
