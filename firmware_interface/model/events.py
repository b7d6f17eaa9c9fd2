"""Timestamped events, kept as integer ticks so that the twelfth hour is as exact as the first."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from firmware_interface.model.arrays import Floats, Ints, Mask, Signs, as_seconds
from firmware_interface.model.order import RESTART_ADVICE, starts_again
from firmware_interface.model.past import Past
from firmware_interface.model.units import require_positive
from firmware_interface.support import display
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from firmware_interface.support.writing.events import write_events

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

MAX_CHANNELS = 256
_SHOWN = 5  # rows of a notebook's table
_TICK_BITS = 61  # differences of two ticks still fit an int64
_COLUMNS = ("polarity", "channel", "level", "level_sigma", "flags")  # optional, for each event


class Flag(IntEnum):
    """The bits of `Events.flags`."""

    AMBIGUOUS = 1  # since a loss, the sign or the level cannot be known
    ASSUMED = 2  # its polarity rests on taking the record's first edge to rise


@dataclass(frozen=True)
class Gap:
    """Events were lost, on any channel, just before the event at ``index``.

    Attributes:
        index: It equals the number of events when the loss follows the last one.
        lost: How many; None when that is not known.
        cause: Why, in words.

    Example:
        >>> import station
        >>> station.Events.from_times([0, 1, 5], gap_before=[0, 0, 1]).gaps
        (Gap(index=2, lost=None, cause='events lost'),)
    """

    index: int
    lost: int | None = None
    cause: str = "events lost"


@dataclass(frozen=True, eq=False)
class Events:
    """A block of events in time order. `len` counts them, and a slice gives a run of them.

    The constructor trusts its arrays. `from_times` and `from_ticks` check theirs.
    ``numpy.asarray`` of it is its `times`.

    Attributes:
        ticks: Each event's time, in whole ticks.
        tick: Seconds.
        polarity: +1 for a rising edge and -1 for a falling one; None if the board gave none.
        channel: None when there is only channel 0.
        gaps: Where events were lost.
        level: For a board that counts levels or steps, how many it has climbed, once settled.
        flags: The bits of `Flag` for each event; None when nothing is flagged.
        simulated: Whether they are known to come from a simulation. `save` then says so.
        past: What came before a slice, so that it decodes with the whole record's sign and level.
        level_sigma: The steps by which ``level`` may be off, where its count could not be checked.
        names: Its file's address for each channel number, if it has any. A profile with names is
            matched by them.

    Example:
        >>> import station
        >>> events = station.Events.from_times([0.5, 1.0, 1.25])
        >>> events[1:].times.tolist()
        [1.0, 1.25]
    """

    ticks: Ints
    tick: float  # seconds
    polarity: Signs | None = None  # +1 rising, -1 falling
    channel: NDArray[np.uint8] | None = None  # None when there is only channel 0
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
        """Events at times in seconds, on a tick fine enough to keep their precision.

        Args:
            times: Seconds, durations, or dates, which count from the midnight before the first.
            polarity: +1 or -1 for each event, or one for all.
            channel: From 0 to 255 for each event, or one for all.
            gap_before: True for each event before which events were lost.

        Returns:
            The events, with the channels interleaved in time order.

        Raises:
            InputError: A column is malformed, or a channel's times are out of order.

        Example:
            >>> import station
            >>> station.Events.from_times([0.1, 0.3], polarity=[1, -1]).polarity.tolist()
            [1, -1]
        """
        seconds = _column("times", as_seconds(times))
        seconds = seconds.astype(np.result_type(seconds, np.float64), copy=False)
        largest = float(max(seconds.max(initial=0), -seconds.min(initial=0)))
        if not math.isfinite(largest):
            index = np.flatnonzero(~np.isfinite(seconds))[0]
            raise InputError(f"The time of event {index + 1} is {seconds[index]}. Remove it.")
        tick = 2.0 ** max(math.frexp(largest)[1] - _TICK_BITS, -200)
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
        """Events at a timer's counts.

        Args:
            ticks: Whole numbers.
            tick: Seconds a count.
            polarity: +1 or -1 for each event, or one for all.
            channel: From 0 to 255 for each event, or one for all.
            gap_before: True for each event before which events were lost.

        Returns:
            The events, with the channels interleaved in time order.

        Raises:
            InputError: A column is malformed, or a channel's times are out of order.

        Example:
            >>> import station
            >>> station.Events.from_ticks([100, 250], 1e-3).times.tolist()
            [0.1, 0.25]
        """
        counts = _column("ticks", ticks)
        if counts.size and counts.dtype.kind not in "iu":
            raise InputError("Ticks are whole numbers. Use Events.from_times for seconds.")
        size = len(counts)
        gaps: tuple[Gap, ...] = ()
        if gap_before is not None:
            flags = _column("gap_before", gap_before, size)
            gaps = tuple(Gap(int(index)) for index in np.flatnonzero(flags))
        events = cls(
            counts.astype(np.int64, copy=False),
            require_positive("tick", tick),
            None if polarity is None else _signs(polarity, size),
            None if channel is None else _channels(channel, size),
            gaps,
        )
        return events._in_time_order()

    @classmethod
    def concatenate(cls, blocks: Iterable[Events]) -> Events:
        """Join blocks that follow each other in time.

        Args:
            blocks: Their ticks may differ.

        Returns:
            One block, with the gaps of all.

        Raises:
            InputError: Only some of the blocks have a polarity.

        Example:
            >>> import station
            >>> blocks = station.Events.from_times([1, 2]), station.Events.from_times([3])
            >>> len(station.Events.concatenate(blocks))
            3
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
        if len(filled) < 2:
            return replace((filled or pieces or [cls.from_times([])])[0], gaps=gaps)
        if len({piece.polarity is None for piece in filled}) > 1:
            raise InputError("Some events have a polarity and some none. Give it for all or none.")
        ticks, tick = _on_one_tick(filled)
        columns: dict[str, Any] = {name: _joined(filled, name) for name in _COLUMNS}
        simulated = any(piece.simulated for piece in filled)
        past = filled[0].past and filled[0].past.summed()
        names = _common_names(filled)
        return cls(ticks, tick, gaps=gaps, simulated=simulated, past=past, names=names, **columns)

    def __len__(self) -> int:
        return len(self.ticks)

    def __getitem__(self, part: slice) -> Events:
        """A run of events, with the gaps before each of them; the last run keeps a final gap."""
        start, stop, step = part.indices(len(self))
        if step != 1:
            raise InputError("Events are sliced without a step. Use select() with a mask.")
        ends_here = stop == len(self) and (start < stop or not len(self))
        gaps = tuple(
            replace(gap, index=gap.index - start)
            for gap in self.gaps
            if start <= gap.index < stop + ends_here
        )
        return self._take(part, gaps, self._past_at(start))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.times, dtype, copy=copy)

    def __repr__(self) -> str:
        channels = 1 if self.channel is None else np.count_nonzero(np.bincount(self.channel))
        ends = Events(self.ticks[[0, -1] if len(self) else []], self.tick).times
        lost = f" ({self.lost:,} lost)" if self.lost else ""
        facts = [
            display.counted(len(self), "event") + f" on {channels} channels" * int(channels > 1),
            f"{ends[0]:.6g} to {ends[1]:.6g} s" if len(self) else "",
            display.counted(len(self.gaps), "gap") + lost if self.gaps else "",
            "simulated" if self.simulated else "",
        ]
        return display.one_line(self, facts)

    def _repr_html_(self) -> str:
        columns = self[:_SHOWN]._table()
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        more = [["…"] * len(columns)] * (len(self) > _SHOWN)
        causes = sorted({f"Gap: {gap.cause}." for gap in self.gaps})
        return display.html_table(repr(self)[1:-1], [list(columns), *rows, *more], causes[:_SHOWN])

    def _table(self) -> dict[str, NDArray[Any]]:
        """The columns that apply, named as in a CSV."""
        columns: dict[str, NDArray[Any] | None] = {
            "time_s": self.times,
            "polarity": self.polarity,
            "channel": self.channel,
            "gap_before": self.gap_before if self.gaps else None,
        }
        return {name: column for name, column in columns.items() if column is not None}

    def to_pandas(self) -> DataFrame:
        """The events as a table.

        Returns:
            The column ``time_s``, and ``polarity``, ``channel`` and ``gap_before`` where they
            apply.

        Raises:
            StationError: pandas is not installed.
        """
        return display.require_pandas().DataFrame(self._table())

    def save(self, path: StrPath, **options: Any) -> None:
        """Write a .csv, .npz or .mat, whole or not at all.

        Args:
            path: The file. Its ending picks the format.
            options: Those of `station.write_events`.

        Raises:
            InputError: As `station.write_events` does.
        """
        write_events(path, [self] if len(self) else [], **options)

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw a mark for each event, or for over 500 their rate. Gaps are shaded.

        Args:
            axes: Matplotlib's; those of a new figure if left out.

        Returns:
            The axes.
        """
        from firmware_interface.support import plots

        gaps = sorted(gap.index for gap in self.gaps)
        return plots.events(axes, self.times, self.channel_numbers, self.polarity, gaps)

    def select(self, keep: Mask) -> Events:
        """Some of the events.

        Args:
            keep: True for each event to keep.

        Returns:
            Those events. Each gap moves to the next one that is kept.

        Example:
            >>> import station
            >>> events = station.Events.from_times([1, 2, 3], polarity=[1, -1, 1])
            >>> events.select(events.polarity > 0).times.tolist()
            [1.0, 3.0]
        """
        first = int(np.argmax(keep)) if len(self) else 0
        if first and keep[first : first + np.count_nonzero(keep)].all():
            past = self._past_at(first)  # one run of events is as good as a slice
        else:
            past = self.past and self.past.summed()
        return self._take(keep, _moved(self.gaps, keep), past)

    def of_channel(self, number: int) -> Events:
        """One channel's events.

        Args:
            number: The channel.

        Returns:
            Its events, as channel 0.

        Example:
            >>> import station
            >>> station.Events.from_times([1, 2, 3], channel=[0, 1, 0]).of_channel(1).times.tolist()
            [2.0]
        """
        if self.channel is None and number == 0:
            return self
        return self._channel_at(number, np.flatnonzero(self.channel_numbers == number))

    def by_channel(self, count: int) -> list[Events]:
        """Each channel's events, as `of_channel` gives them, for the price of one sort.

        Args:
            count: The number of channels.

        Returns:
            The events of channel 0, 1 and so on.

        Example:
            >>> import station
            >>> events = station.Events.from_times([1, 2, 3], channel=[0, 1, 0])
            >>> [len(each) for each in events.by_channel(2)]
            [2, 1]
        """
        numbers = self.channel_numbers
        order = np.argsort(numbers, kind="stable")
        ends = numbers.searchsorted(np.arange(count).astype(np.uint8), "right", order).tolist()
        parts = (order[first:last] for first, last in pairwise([0, *ends]))
        return [self._channel_at(number, places) for number, places in enumerate(parts)]

    @property
    def times(self) -> Floats:
        """Seconds. For differences late in a long run, `since` is more exact."""
        exact = self.exact_tick
        if exact.numerator == 1:
            return self.ticks / float(exact.denominator)
        return np.multiply(self.ticks, self.tick, dtype=np.float64)

    def since(self, origin_ticks: int) -> Floats:
        """Times from an origin, with no loss of precision late in a long run.

        Args:
            origin_ticks: The origin, in ticks.

        Returns:
            Seconds after it.

        Example:
            >>> import station
            >>> station.Events.from_ticks([10**18, 10**18 + 1], 0.5).since(10**18).tolist()
            [0.0, 0.5]
        """
        return np.multiply(self.ticks - origin_ticks, self.tick, dtype=np.float64)

    @property
    def exact_tick(self) -> Fraction:
        """The tick without rounding, where it is the period of a whole number of hertz."""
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
        """How many events were lost, as far as known."""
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
        self, which: slice | Mask | Ints, gaps: tuple[Gap, ...], past: Past | None = None
    ) -> Events:
        columns = {name: getattr(self, name) for name in _COLUMNS}
        taken = {name: column[which] for name, column in columns.items() if column is not None}
        taken |= {"simulated": self.simulated, "names": self.names}
        return Events(self.ticks[which], self.tick, gaps=gaps, past=past, **taken)

    def _channel_at(self, number: int, places: Ints) -> Events:
        """Return one channel, whose events lie at these places."""
        # A loss is counted over all channels, so each channel's share of it is unknown.
        is_all = len(places) == len(self)
        gaps = tuple(
            Gap(int(places.searchsorted(gap.index)), gap.lost if is_all else None, gap.cause)
            for gap in self.gaps
        )
        single = replace(self, channel=None, names=self.names[number : number + 1])
        return single._take(places, gaps, self.past and self.past.of_channel(number))

    def _in_time_order(self) -> Events:
        """Interleave channels that were listed one after another; refuse any other disorder."""
        if not np.any(self.ticks[1:] < self.ticks[:-1]):
            return self
        for number in np.unique(self.channel_numbers):
            places = np.flatnonzero(self.channel_numbers == number)
            backward = np.flatnonzero(np.diff(self.ticks[places]) < 0)
            if backward.size:
                before, index = places[backward[0]], places[backward[0] + 1]
                restarts = starts_again(self.ticks[places], int(backward[0]) + 1)
                raise InputError(
                    f"The times are out of order: event {index + 1} at {self.times[index]:.12g} s "
                    f"follows one at {self.times[before]:.12g} s. "
                    + (RESTART_ADVICE if restarts else "Sort them.")
                )
        order = np.argsort(self.ticks, kind="stable")
        place = np.argsort(order)
        gaps = [replace(gap, index=int(place[gap.index])) for gap in self.gaps]
        return self._take(order, tuple(sorted(gaps, key=lambda gap: gap.index)))


def _moved(gaps: Sequence[Gap], keep: Mask) -> tuple[Gap, ...]:
    """Move each gap to the next event that is kept."""
    if not gaps:
        return ()
    kept_before = np.concatenate(([0], np.cumsum(keep)))
    return tuple(replace(gap, index=int(kept_before[gap.index])) for gap in gaps)


def _common_names(pieces: Sequence[Events]) -> tuple[str, ...]:
    names = max((piece.names for piece in pieces), key=len)
    if any(piece.names != names[: len(piece.names)] for piece in pieces):
        raise InputError(
            "The blocks give one channel number to different addresses. "
            "Load each with events_for(profile), which numbers them alike."
        )
    return names


def _joined(pieces: Sequence[Events], name: str) -> NDArray[Any] | None:
    """One column of several blocks. It is zero in those that lack it."""
    if all(getattr(piece, name) is None for piece in pieces):
        return None
    columns = ((getattr(piece, name), len(piece)) for piece in pieces)
    return np.concatenate([np.zeros(n, np.uint8) if part is None else part for part, n in columns])


def _on_one_tick(pieces: Sequence[Events]) -> tuple[Ints, float]:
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


def _column(name: str, values: ArrayLike, size: int | None = None) -> NDArray[Any]:
    column = np.asarray(values)
    if column.ndim == 0 and size is not None:
        column = np.full(size, column)
    if column.ndim != 1 or column.dtype.kind not in "biuf":
        raise InputError(
            f"{name} has shape {column.shape} and type {column.dtype}. Give a flat list of numbers."
        )
    if size is not None and len(column) != size:
        raise InputError(f"{name} has {len(column)} values for {size} events. Give one an event.")
    return column


def _signs(polarity: ArrayLike, size: int) -> Signs:
    column = _column("polarity", polarity, size)
    wrong = np.flatnonzero(np.abs(column) != 1)
    if wrong.size:
        raise InputError(
            f"The polarity of event {wrong[0] + 1} is {column[wrong[0]]}. "
            "Use +1 for a rising edge and -1 for a falling one."
        )
    return column.astype(np.int8)


def _channels(channel: ArrayLike, size: int) -> NDArray[np.uint8]:
    column = _column("channel", channel, size)
    wrong = np.flatnonzero((column < 0) | (column >= MAX_CHANNELS) | (column != np.round(column)))
    if wrong.size:
        raise InputError(
            f"The channel of event {wrong[0] + 1} is {column[wrong[0]]}. "
            f"Number the channels from 0 to {MAX_CHANNELS - 1}."
        )
    return column.astype(np.uint8)
