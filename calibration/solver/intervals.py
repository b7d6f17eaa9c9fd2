"""One channel's events as the intervals between neighbours, each of which gives one equation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from firmware_interface.model import Encoder, Events, Floats, Ints, Mask, Signs
from firmware_interface.model.completion import ChannelCompleter, Miscount
from firmware_interface.model.equations import EventRows
from firmware_interface.model.sampler import counting
from firmware_interface.support.errors import InputError

MIN_INTERVALS = 20
_NEIGHBOURS = 5
_USUAL = (0.62, 1.6)  # times the neighbours' length; a missed event doubles an interval


@dataclass(frozen=True, eq=False)
class Intervals:
    """Times are seconds of the board's clock, after an origin that the caller chose.

    Attributes:
        signs: The polarity at each interval's start and at its stop, in two columns.
        number: Counts on by one from an interval to the one that shares its last timestamp.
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
        """Return all that span no known loss, and whose edges the circuit could have made."""
        events = counting(ChannelCompleter(encoder).push(events, miscounts), encoder)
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
        """Separate records, which share no timestamp."""
        apart, first = [], 0
        for piece in pieces:
            apart.append(replace(piece, number=piece.number + first))
            first = int(apart[-1].number.max(initial=first)) + 2
        columns = ((p.start, p.length, p.signs, p.number) for p in apart)
        start, length, signs, number = map(np.concatenate, zip(*columns, strict=True))
        return cls(start, length, signs, number, max(piece.tick for piece in pieces))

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

    def rows(self, span: int, origin: float = 0.0) -> tuple[EventRows, Ints]:
        """Return the samples over ``span`` joined intervals, and the first interval of each."""
        opens = np.flatnonzero(np.append(True, ~self.joined))
        time = np.insert(self.stop, opens, self.start[opens])
        polarity = np.insert(self.signs[:, 1], opens, self.signs[opens, 0])
        closed = np.insert(np.arange(len(self)), opens, -1)[1:]  # by each event but the first
        rows = EventRows.of(time, polarity, closed >= 0, span, origin)
        return rows, closed[rows.number]

    def usual(self) -> Mask:
        """Those about as long as their neighbours. No model is needed to trust them."""
        ratio = np.ones(len(self))
        for sign in (1, -1):
            same_sign = self.signs[:, 1] == sign
            lengths = self.length[same_sign]
            ratio[same_sign] = lengths / median_filter(lengths, _NEIGHBOURS, mode="mirror")
        return (_USUAL[0] < ratio) & (ratio < _USUAL[1])

    def with_neighbours(self, marked: Mask) -> Mask:
        """``marked``, and each interval that shares a timestamp with a marked one."""
        wider, joined = marked.copy(), self.joined
        wider[1:] |= marked[:-1] & joined
        wider[:-1] |= marked[1:] & joined
        return wider

    def rough_input(self, encoder: Encoder) -> Floats:
        """The input up to a positive gain and an offset, from no key but that of the sign.

        For a kind that senses only changes, it is the input's slope.
        """
        sign, typical = self.signs[:, 1], float(np.median(self.length))
        rate = 1 / np.maximum(self.length, typical / 10)
        if encoder.alternates:
            usual = self.usual()
            means = [rate[side].mean() for s in (1, -1) if (side := usual & (sign == s)).any()]
            rate = rate - np.mean(means or [1 / typical])
        return np.asarray(rate * sign * encoder.sign)


def require_enough(count: int, where: str = "") -> None:
    if count < MIN_INTERVALS:
        raise InputError(
            f"There {'is 1 interval' if count == 1 else f'are {count} intervals'} between events"
            f"{where}, and a fit needs {MIN_INTERVALS}. "
            "Check the channel and the profile's kind, or record for longer."
        )
