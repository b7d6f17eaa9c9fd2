"""Timestamped events, their gaps, and what a slice of them keeps of the events before it.

Times are kept as integer ticks, so that the twelfth hour of a run is as exact as the first.

`Events` and `Past` share this module because each is made of the other: a slice has a past, and a
past holds the events that the slice was cut from.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from firmware_interface.model.arrays import Floats, Ints, Mask, Signs, as_seconds
from firmware_interface.model.event_columns import MAX_CHANNELS as MAX_CHANNELS
from firmware_interface.model.event_columns import (
    checked_channels,
    checked_column,
    checked_polarity,
)
from firmware_interface.model.order import RESTART_ADVICE, starts_again
from firmware_interface.model.tally import Tally
from firmware_interface.model.units import require_positive
from firmware_interface.support import display
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from firmware_interface.support.writing.events import write_events

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_SHOWN_ROWS = 5  # rows of a notebook's table
_TICK_BITS = 61  # a tick count stays below 2**61, so that the difference of two fits an int64
_MIN_TICK_EXPONENT = -200  # no tick is under 2**-200 s, so that its inverse cannot overflow
_COLUMNS = ("polarity", "channel", "level", "level_sigma", "flags")  # optional, for each event


class Flag(IntEnum):
    """The bits of `Events.flags`."""

    AMBIGUOUS = 1  # since a loss, the sign or the level cannot be known
    ASSUMED = 2  # its polarity rests on taking the record's first edge to rise


@dataclass(frozen=True)
class Gap:
    """A reported loss: events were lost, on any channel, just before the event at ``index``.

    Attributes:
        index: The index of the next event. After the last event it equals the number of events.
        lost: How many events were lost, or None if that is not known.
        cause: The reason, in words.
    """

    index: int
    lost: int | None = None
    cause: str = "events lost"


@dataclass(frozen=True, eq=False)
class Events:
    """A block of events in time order.

    `len` counts them, a slice gives a run of them, and ``numpy.asarray`` gives their `times`.
    Make them with `from_times` or `from_ticks`, since the constructor does not check its arrays.

    Attributes:
        ticks: Each event's time, in whole ticks.
        tick: The length of a tick in seconds.
        polarity: +1 for a rising edge and -1 for a falling one; None if the board gave none.
        channel: Each event's channel number; None if there is only channel 0.
        gaps: The places where events were lost.
        level: For a board that counts levels or steps, the steps above the record's start at each
            event. It is None until the events have been completed.
        flags: The bits of `Flag` for each event; None if nothing is flagged.
        simulated: Whether the events are known to come from a simulation. `save` records that.
        past: The events before a slice, so that it decodes with the whole record's sign and level.
        level_sigma: The steps by which ``level`` may be off, where its count could not be checked.
        names: The file's address for each channel number, if it has any. They are matched to a
            profile's names.

    Example:
        >>> import station
        >>> events = station.Events.from_times([0.5, 1.0, 1.25])
        >>> events[1:].times.tolist()
        [1.0, 1.25]
    """

    ticks: Ints
    tick: float
    polarity: Signs | None = None
    channel: NDArray[np.uint8] | None = None
    gaps: tuple[Gap, ...] = ()
    level: Ints | Floats | None = None
    flags: NDArray[np.uint8] | None = None
    simulated: bool = False
    past: Past | None = None
    level_sigma: Floats | None = None
    names: tuple[str, ...] = ()

    @classmethod
    def from_times(
        cls,
        times: ArrayLike,
        polarity: ArrayLike | None = None,
        channel: ArrayLike | None = None,
        gap_before: ArrayLike | None = None,
    ) -> Events:
        """Make events from times in seconds, on a tick that is fine enough to keep their precision.

        Channels may be listed one after another. They are then interleaved in time order.

        Args:
            times: Seconds, durations, or dates, which count from the midnight before the first.
            polarity: +1 or -1 for each event, or one value for all.
            channel: A number from 0 to 255 for each event, or one for all.
            gap_before: True for each event before which events were lost.

        Raises:
            InputError: A column is malformed, or a channel's times are out of order.

        Example:
            >>> import station
            >>> station.Events.from_times([0, 1, 5], gap_before=[0, 0, 1]).gaps
            (Gap(index=2, lost=None, cause='events lost'),)
        """
        seconds = checked_column("times", as_seconds(times))
        seconds = seconds.astype(np.result_type(seconds, np.float64), copy=False)
        largest = float(max(seconds.max(initial=0), -seconds.min(initial=0)))
        if not math.isfinite(largest):
            index = np.flatnonzero(~np.isfinite(seconds))[0]
            raise InputError(f"The time of event {index + 1} is {seconds[index]}. Remove it.")
        _, exponent = math.frexp(largest)
        tick = 2.0 ** max(exponent - _TICK_BITS, _MIN_TICK_EXPONENT)
        ticks = np.rint(seconds / tick).astype(np.int64)
        return cls.from_ticks(ticks, tick, polarity, channel, gap_before)

    @classmethod
    def from_ticks(
        cls,
        ticks: ArrayLike,
        tick: float,
        polarity: ArrayLike | None = None,
        channel: ArrayLike | None = None,
        gap_before: ArrayLike | None = None,
    ) -> Events:
        """Make events from a timer's whole counts, each of which lasts ``tick`` seconds.

        The other arguments and the errors are those of `from_times`.

        Example:
            >>> import station
            >>> station.Events.from_ticks([100, 250], 1e-3).times.tolist()
            [0.1, 0.25]
        """
        counts = checked_column("ticks", ticks)
        if counts.size and counts.dtype.kind not in "iu":
            raise InputError("Ticks are whole numbers. Use Events.from_times for seconds.")
        size = len(counts)
        gaps: tuple[Gap, ...] = ()
        if gap_before is not None:
            flags = checked_column("gap_before", gap_before, size)
            gaps = tuple(Gap(int(index)) for index in np.flatnonzero(flags))
        events = cls(
            counts.astype(np.int64, copy=False),
            require_positive("tick", tick),
            None if polarity is None else checked_polarity(polarity, size),
            None if channel is None else checked_channels(channel, size),
            gaps,
        )
        return events._in_time_order()

    @classmethod
    def concatenate(cls, blocks: Iterable[Events]) -> Events:
        """Join blocks that follow each other in time, and keep their gaps. Their ticks may differ.

        Raises:
            InputError: Only some blocks have a polarity, or they name their channels differently.
        """
        pieces = list(blocks)
        if len(pieces) == 1:
            return pieces[0]
        starts = accumulate(map(len, pieces), initial=0)
        gaps = tuple(
            replace(gap, index=gap.index + start)
            for piece, start in zip(pieces, starts, strict=False)
            for gap in piece.gaps
        )
        filled = [piece for piece in pieces if len(piece)]
        if not pieces:
            return cls.from_times([])
        if len(filled) < 2:
            return replace(filled[0] if filled else pieces[0], gaps=gaps)
        if len({piece.polarity is None for piece in filled}) > 1:
            raise InputError("Some events have a polarity and some none. Give it for all or none.")
        ticks, tick = _on_common_tick(filled)
        columns: dict[str, Any] = {name: _joined_column(filled, name) for name in _COLUMNS}
        simulated = any(piece.simulated for piece in filled)
        past = filled[0].past and filled[0].past.summed()
        names = _common_names(filled)
        return cls(ticks, tick, gaps=gaps, simulated=simulated, past=past, names=names, **columns)

    def __len__(self) -> int:
        return len(self.ticks)

    def __getitem__(self, part: slice) -> Events:
        """Return a run of events with the gaps before them. The last run keeps a final gap."""
        start, stop, step = part.indices(len(self))
        if step != 1:
            raise InputError("Events are sliced without a step. Use select() with a mask.")
        is_last_run = stop == len(self) and (start < stop or not len(self))
        last_gap_index = stop if is_last_run else stop - 1
        gaps = tuple(
            replace(gap, index=gap.index - start)
            for gap in self.gaps
            if start <= gap.index <= last_gap_index
        )
        return self._take(part, gaps, self._past_at(start))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.times, dtype, copy=copy)

    def __repr__(self) -> str:
        facts = [display.counted(len(self), "event")]
        channels = 1 if self.channel is None else np.count_nonzero(np.bincount(self.channel))
        if channels > 1:
            facts[-1] += f" on {channels} channels"
        if len(self):
            first, last = Events(self.ticks[[0, -1]], self.tick).times
            facts.append(f"{first:.6g} to {last:.6g} s")
        if self.gaps:
            lost = f" ({self.lost:,} lost)" if self.lost else ""
            facts.append(display.counted(len(self.gaps), "gap") + lost)
        if self.simulated:
            facts.append("simulated")
        return display.one_line(self, facts)

    def _repr_html_(self) -> str:
        columns = self[:_SHOWN_ROWS]._table()
        rows: list[Sequence[object]] = [list(columns)]
        rows += zip(*(column.tolist() for column in columns.values()), strict=True)
        if len(self) > _SHOWN_ROWS:
            rows.append(["…"] * len(columns))
        causes = sorted({f"Gap: {gap.cause}." for gap in self.gaps})
        return display.html_table(repr(self)[1:-1], rows, causes[:_SHOWN_ROWS])

    def _table(self) -> dict[str, NDArray[Any]]:
        """Return the columns that these events have, named as in a CSV."""
        columns: dict[str, NDArray[Any] | None] = {
            "time_s": self.times,
            "polarity": self.polarity,
            "channel": self.channel,
            "gap_before": self.gap_before if self.gaps else None,
        }
        return {name: column for name, column in columns.items() if column is not None}

    def to_pandas(self) -> DataFrame:
        """Return the events as a DataFrame. This needs pandas.

        The columns are ``time_s``, and ``polarity``, ``channel`` and ``gap_before`` if they apply.
        """
        return display.require_pandas().DataFrame(self._table())

    def save(self, path: StrPath, **options: Any) -> None:
        """Write a .csv, .npz or .mat file, whole or not at all.

        The ending of ``path`` picks the format. The ``options`` are those of
        `station.write_events`.
        """
        write_events(path, [self] if len(self) else [], **options)

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw a mark for each event, or the rate of over 500 events, and return the axes.

        Gaps are shaded.

        Args:
            axes: The Matplotlib axes to draw on. By default a new figure is made.
        """
        from firmware_interface.support import plots

        gaps = sorted(gap.index for gap in self.gaps)
        return plots.events(axes, self.times, self.channel_numbers, self.polarity, gaps)

    def select(self, keep: Mask) -> Events:
        """Return the events where ``keep`` is true. Each gap moves to the next event kept.

        Example:
            >>> import station
            >>> events = station.Events.from_times([1, 2, 3], polarity=[1, -1, 1])
            >>> events.select(events.polarity > 0).times.tolist()
            [1.0, 3.0]
        """
        first = int(np.argmax(keep)) if len(self) else 0
        if first and keep[first : first + np.count_nonzero(keep)].all():
            past = self._past_at(first)  # an unbroken run has the same past as a slice
        else:
            past = self.past and self.past.summed()
        return self._take(keep, _gaps_after_selection(self.gaps, keep), past)

    def of_channel(self, number: int) -> Events:
        """Return the events of channel ``number`` alone. In the result they are on channel 0."""
        if self.channel is None and number == 0:
            return self
        return self._channel_at(number, np.flatnonzero(self.channel_numbers == number))

    def by_channel(self, count: int) -> list[Events]:
        """Return `of_channel` for channels 0 to ``count - 1``. One sort serves for them all."""
        numbers = self.channel_numbers
        order = np.argsort(numbers, kind="stable")
        ends = numbers.searchsorted(np.arange(count).astype(np.uint8), "right", order).tolist()
        parts = (order[first:last] for first, last in pairwise([0, *ends]))
        return [self._channel_at(number, indices) for number, indices in enumerate(parts)]

    @property
    def times(self) -> Floats:
        """Each event's time in seconds. Late in a long run, `since` is more exact."""
        exact = self.exact_tick
        if exact.numerator == 1:
            return self.ticks / float(exact.denominator)
        return np.multiply(self.ticks, self.tick, dtype=np.float64)

    def since(self, origin_ticks: int) -> Floats:
        """Return the seconds after tick ``origin_ticks``, which stay precise late in a long run.

        Example:
            >>> import station
            >>> station.Events.from_ticks([10**18, 10**18 + 1], 0.5).since(10**18).tolist()
            [0.0, 0.5]
        """
        return np.multiply(self.ticks - origin_ticks, self.tick, dtype=np.float64)

    @property
    def exact_tick(self) -> Fraction:
        """The tick as a fraction, which is exact for a timer of a whole number of hertz."""
        rate = round(1 / self.tick)
        return Fraction(1, rate) if rate and 1 / rate == self.tick else Fraction(self.tick)

    @property
    def channel_numbers(self) -> NDArray[np.uint8]:
        """Each event's channel, also where there is only one."""
        return np.zeros(len(self), np.uint8) if self.channel is None else self.channel

    @property
    def gap_before(self) -> Mask:
        """True for each event before which events were lost."""
        flags = np.zeros(len(self) + 1, bool)
        flags[[gap.index for gap in self.gaps]] = True
        return flags[:-1]

    @property
    def lost(self) -> int:
        """The number of events that were lost, counting only the gaps of known size."""
        return sum(gap.lost or 0 for gap in self.gaps)

    def _past_at(self, index: int) -> Past | None:
        """Return the past of a slice that begins at ``index``."""
        if not index:
            return self.past
        past = self.past or Past()
        if past.leads_up_to(self):
            return replace(past, start=past.start + index)
        return replace(past.summed(), record=replace(self, past=None), start=index)

    def _take(
        self, rows: slice | Mask | Ints, gaps: tuple[Gap, ...], past: Past | None = None
    ) -> Events:
        """Return these rows of every column, with other gaps and another past."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        taken = {name: column[rows] for name, column in columns.items() if column is not None}
        taken |= {"simulated": self.simulated, "names": self.names}
        return Events(self.ticks[rows], self.tick, gaps=gaps, past=past, **taken)

    def _channel_at(self, number: int, indices: Ints) -> Events:
        """Return channel ``number`` alone, given the indices of its events."""
        # A loss is counted over all channels, so each channel's share of it is unknown.
        has_all_events = len(indices) == len(self)
        gaps = tuple(
            Gap(
                int(indices.searchsorted(gap.index)),
                gap.lost if has_all_events else None,
                gap.cause,
            )
            for gap in self.gaps
        )
        single = replace(self, channel=None, names=self.names[number : number + 1])
        return single._take(indices, gaps, self.past and self.past.of_channel(number))

    def _in_time_order(self) -> Events:
        """Interleave channels that were listed one after another. Refuse any other disorder."""
        if not np.any(self.ticks[1:] < self.ticks[:-1]):
            return self
        for number in np.unique(self.channel_numbers):
            self._require_order(np.flatnonzero(self.channel_numbers == number))
        order = np.argsort(self.ticks, kind="stable")
        new_index = np.argsort(order)
        gaps = [replace(gap, index=int(new_index[gap.index])) for gap in self.gaps]
        return self._take(order, tuple(sorted(gaps, key=lambda gap: gap.index)))

    def _require_order(self, indices: Ints) -> None:
        """Raise `InputError` if the events at these indices are not in time order."""
        backward = np.flatnonzero(np.diff(self.ticks[indices]) < 0)
        if not backward.size:
            return
        position = int(backward[0]) + 1
        before, index = indices[position - 1], indices[position]
        advice = RESTART_ADVICE if starts_again(self.ticks[indices], position) else "Sort them."
        raise InputError(
            f"The times are out of order: event {index + 1} at {self.times[index]:.12g} s "
            f"follows one at {self.times[before]:.12g} s. {advice}"
        )


@dataclass(frozen=True, eq=False)
class Past:
    """The events before a slice: those that are still in memory, and a tally of any before them.

    Attributes:
        record: The events from which the slice was cut. The slice's arrays are views of the
            record's, so keeping the record costs no memory.
        start: The index in the record at which the slice begins.
        tallies: By channel number, the tally of the events before the record.
        known: False if there were events before the record, and nothing is known of them.
    """

    record: Events | None = None
    start: int = 0
    tallies: Mapping[int, Tally] = field(default_factory=dict)
    known: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the tallies, so that a slice does not take the whole record along."""
        return Past, (None, 0, self.summed().tallies, self.known)

    def tally(self, channel: int) -> Tally:
        """Return the tally of a channel's events before the record."""
        return self.tallies.get(channel, Tally(complete=self.known))

    def summed(self) -> Past:
        """Return the same past as tallies alone, which keep no events in memory."""
        if self.record is None:
            return self
        earlier = self.record[: self.start]
        tallies = dict(self.tallies)
        for channel in np.flatnonzero(np.bincount(earlier.channel_numbers)).tolist():
            tallies[channel] = tally_after(earlier.of_channel(channel), self.tally(channel))
        return Past(tallies=tallies, known=self.known)

    def of_channel(self, channel: int) -> Past:
        """Return one channel's past, as that of channel 0."""
        return Past(tallies={0: self.summed().tally(channel)})

    def leads_up_to(self, events: Events) -> bool:
        """Return whether the record is in memory, and ``events`` still begin at ``start`` in it."""
        record = self.record
        return (
            record is not None
            and record.tick == events.tick
            and (record.polarity is None) == (events.polarity is None)
            and np.array_equal(record.ticks[self.start :][:1], events.ticks[:1])
        )


def losses_in(events: Events, before: Tally) -> list[Gap]:
    """Return the gaps that upset a count. A gap before the record's very first event does not."""
    return [gap for gap in events.gaps if gap.index or before.count]


def tally_after(events: Events, before: Tally) -> Tally:
    """Return a channel's tally after these events, given its tally before them."""
    signs = np.zeros(0, np.int8) if events.polarity is None else events.polarity
    losses = losses_in(events, before)
    return Tally(
        count=before.count + len(events) + events.lost,
        net=before.net + int(signs.sum()),
        first=before.first or int(signs[:1].sum()),
        complete=before.complete and not losses,
        counted=before.counted and all(gap.lost is not None for gap in losses),
    )


def _gaps_after_selection(gaps: Sequence[Gap], keep: Mask) -> tuple[Gap, ...]:
    """Move each gap to the next event that is kept."""
    if not gaps:
        return ()
    kept_before = np.concatenate(([0], np.cumsum(keep)))
    return tuple(replace(gap, index=int(kept_before[gap.index])) for gap in gaps)


def _common_names(pieces: Sequence[Events]) -> tuple[str, ...]:
    """Return the longest list of channel names, of which each block's list must be the start."""
    names = max((piece.names for piece in pieces), key=len)
    if any(piece.names != names[: len(piece.names)] for piece in pieces):
        raise InputError(
            "The blocks give one channel number to different addresses. "
            "Load each with events_for(profile), which numbers them alike."
        )
    return names


def _joined_column(pieces: Sequence[Events], name: str) -> NDArray[Any] | None:
    """Join one optional column of several blocks. It is zero for a block that lacks it."""
    if all(getattr(piece, name) is None for piece in pieces):
        return None
    columns = ((getattr(piece, name), len(piece)) for piece in pieces)
    return np.concatenate([np.zeros(n, np.uint8) if part is None else part for part, n in columns])


def _on_common_tick(pieces: Sequence[Events]) -> tuple[Ints, float]:
    """Return the ticks of all blocks, and the tick in which they are counted.

    The counts stay exact if every tick is a whole multiple of the finest, and none overflows.
    Otherwise they are rounded by way of seconds.
    """
    finest = min(pieces, key=lambda piece: piece.tick)
    if all(piece.tick == finest.tick for piece in pieces):
        return np.concatenate([piece.ticks for piece in pieces]), finest.tick
    ratios = [piece.exact_tick / finest.exact_tick for piece in pieces]
    if all(
        ratio.denominator == 1 and ratio * (int(np.abs(piece.ticks).max()) + 1) < 2**_TICK_BITS
        for piece, ratio in zip(pieces, ratios, strict=True)
    ):
        scaled = [piece.ticks * int(ratio) for piece, ratio in zip(pieces, ratios, strict=True)]
        return np.concatenate(scaled), finest.tick
    channels = np.concatenate([piece.channel_numbers for piece in pieces])
    joined = Events.from_times(np.concatenate([piece.times for piece in pieces]), None, channels)
    return joined.ticks, joined.tick
