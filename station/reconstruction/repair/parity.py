"""Where an ASDM's bare list of edges has one too few or too many, which turns the sign after it.

Each interval gives the input's mean, in units of the feedback, with no profile needed. Where these
means fit no signal within the band, edges are put in and taken out until they do. That reading
stands if none of the other parity comes near it. If no reading fits, the misfit is a real pulse or
step, unless no input could have made such edges. Times are in Nyquist periods.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.model.completion import Miscount
from firmware_interface.support.caching import cached_property
from station.reconstruction.repair import thresholds
from station.reconstruction.repair.roughness import rough_intervals
from station.reconstruction.repair.smoothness import Readings
from station.reconstruction.repair.thresholds import (
    CLEAR,
    FALL,
    MOST_FAULTS,
    NEIGHBOURHOOD,
    OUTLIER,
    WINDOW,
)

_SWING = 0.5  # of the feedback: the input's standard deviation, if it may fill the whole range
_IDLE_ERROR = 0.2  # a leak, a delay or a fast input moves the idle interval by up to this share
_SPARSE = 0.6  # periods: an idle interval above this leaves under three means of a window spare
_IDLE_PAIRS = 2048  # of intervals, whose median gives the idle one to 0.2 %
_NEXT_TO = 6  # edges by which a rough interval may lie beside its fault
_AROUND = 4 * WINDOW  # edges to each side of a rough place, which show its noise
_BEAM = 3  # readings that are followed, since the first of two close faults may be misjudged
_MARGIN = 3  # edges at each end of a window, where too few samples lie to judge a fault


@dataclass(frozen=True, eq=False)
class _Edges:
    """One reading of a run of edges.

    Attributes:
        added: The times of those that were put in, which are among ``time``.
        removed: The times of those that were taken out.
        anchor: The time of an edge whose sign is known, although none before it is in sight.
    """

    time: Floats
    idle: float
    noise: float = thresholds.LEAST_NOISE
    band: float = 1.0
    added: tuple[float, ...] = ()
    removed: tuple[float, ...] = ()
    anchor: float = math.nan

    @cached_property
    def length(self) -> Floats:
        return np.diff(self.time)

    @cached_property
    def state(self) -> Floats:
        """The pin's state in each interval. Which one comes first does not change the fit."""
        return 1.0 - 2.0 * (np.arange(len(self.length)) % 2)

    @cached_property
    def mean(self) -> Floats:
        return self.state * (1 - self.idle / self.length)

    @cached_property
    def readings(self) -> Readings:
        """The means. The time of an added edge is a guess, so each may move freely."""
        fault, places = self.idle / self.length, self.time.searchsorted(self.added)
        patterns = np.zeros((1 + len(places), len(fault)))
        patterns[0] = _IDLE_ERROR * self.state * fault
        for pattern, place in zip(patterns[1:], places, strict=True):
            pattern[place - 1 : place + 1] = (
                self.state[place - 1] * fault[place - 1 : place + 1] ** 2
            )
        columns = self.time[:-1], self.time[1:], self.mean, fault, fault, 0 * fault
        return Readings(*columns, patterns, _SWING, self.noise, self.band)

    @property
    def faults(self) -> int:
        return len(self.added) + len(self.removed)

    @property
    def is_mixed(self) -> bool:
        """Whether an edge was put in next to one that was taken out, which only moves that."""
        gaps = np.subtract.outer(self.added, self.removed)
        return bool((np.abs(gaps) < _MARGIN * self.idle).any())

    @cached_property
    def cost(self) -> float:
        """Minus twice the log of the probability of the edges that came, under this reading."""
        slopes = 4 * np.log(self.readings.fault).sum()  # of the means against the intervals
        guesses = len(self.added) * np.log(2 * np.pi)
        return float(self.readings.deviance - slopes - guesses + CLEAR / 2 * self.faults)

    def around(self, time: float, size: int) -> _Edges:
        """Return the window of about ``size`` intervals that has this time in its middle."""
        middle = int(self.time.searchsorted(time))
        first = max(middle - size // 2, 0)
        return replace(self, time=self.time[first : middle + size // 2 + 1])

    def without(self, edge: int, count: int) -> _Edges:
        gone = self.time[edge : edge + count].tolist()
        if any(time in self.added for time in gone):
            return self
        kept = np.delete(self.time, slice(edge, edge + count))
        return replace(self, time=kept, removed=(*self.removed, *gone))

    def with_more(self, interval: int, count: int) -> _Edges:
        """Return the reading with ``count`` more edges in an interval, placed where they fit."""
        x = np.clip(self.mean[max(interval - 1, 0)], -0.8, 0.8) if interval else 0.0
        shares = np.cumsum(1 / (1 - x * self.state[interval] * (-1.0) ** np.arange(count + 1)))
        new = self.time[interval] + self.length[interval] * shares[:-1] / shares[-1]
        time = np.insert(self.time, interval + 1, new)
        edges = replace(self, time=time, added=(*self.added, *new.tolist()))
        for _ in range(2 + count):
            edges = edges._settled()
        return edges

    def _settled(self) -> _Edges:
        """Move the added edges by one step of Gauss-Newton, but not past their neighbours."""
        readings, places = self.readings, self.time.searchsorted(self.added)
        steps = -self.idle * readings.patterns[1:] @ readings.precision @ readings.value
        time = self.time.copy()
        time[places] += np.clip(steps, -self.length[places - 1] / 3, self.length[places] / 3)
        return replace(self, time=time, added=tuple(time[places].tolist()))

    def edits(self) -> Iterator[_Edges]:
        """Yield each reading with one more fault, next to the mean that fits worst."""
        worst, least = int(np.argmax(self.readings.surprises)), self.idle / 2
        for interval in range(max(worst - 2, 0), min(worst + 3, len(self.length))):
            # Two neighbouring intervals last at least two idle ones, whatever the input.
            most = int(min(self.length[interval] / self.idle - 0.5, thresholds.STALL))
            for count in range(max(most - 3, 1), most + 1):
                yield self.with_more(interval, count)
            for count in (1, 2):
                ends = self.time[interval : interval + count + 2]
                if len(ends) == count + 2 and ends[-1] - ends[0] > least:
                    yield self.without(interval + 1, count)
            if interval + 2 < len(self.time) and not self.faults:
                yield self.without(interval + 1, 1).with_more(interval, 1)  # it came late


class ParityCheck:
    """Checks one channel's edges, and remembers whether its input has shown real steps."""

    def __init__(self) -> None:
        self._has_steps = False

    def miscounts(self, time: Floats, first: int, last: int, anchored: bool) -> list[Miscount]:
        """Return where the count goes wrong, from edge ``first`` up to edge ``last``.

        The other edges are context. If the very first is ``anchored``, its sign is known, so a
        fault just after it matters.
        """
        if len(time) <= WINDOW // 2:
            return []
        idle, found = _idle_interval(time), []
        rough = rough_intervals(time, idle)
        rough = rough[(rough >= first - _NEXT_TO) & (rough < last + _NEXT_TO)]
        for near in np.split(rough, np.flatnonzero(np.diff(rough) > NEIGHBOURHOOD) + 1):
            if len(near):
                start, stop = max(int(near[0]) - _AROUND, 0), near[-1] + _AROUND
                wanted, is_anchored = range(first - start, last - start), anchored and not start
                news = self._checked(time[start:stop], idle, wanted, is_anchored)
                found += [replace(each, index=each.index + start) for each in news]
                if any(each.missing is None for each in news):
                    break  # the sign is lost for good
        return found

    def _checked(self, time: Floats, idle: float, wanted: range, anchored: bool) -> list[Miscount]:
        """Check some edges in full, and return the miscounts among the ``wanted`` ones."""
        first = wanted.start
        bounced = np.append(False, np.diff(time) < idle / thresholds.BOUNCE)
        found = [Miscount(index, -1) for index in np.flatnonzero(bounced).tolist()]
        edges = _Edges(time[~bounced], idle, anchor=time[0] if anchored else math.nan)
        readings = edges.readings.as_measured()
        edges = replace(edges, noise=readings.noise, band=readings.band)
        lost = time.searchsorted(edges.time[_holes(edges, thresholds.STALL)], "right").tolist()
        unexplained = []
        for place in edges.time[readings.suspects()].tolist():
            index = int(time.searchsorted(place, "right"))
            if any(first <= each <= index for each in lost):
                continue
            if (mended := self._explained(edges, place)) is None:
                lost.append(index)
            elif mended.faults:
                if len(mended.added) != len(mended.removed):
                    found += [Miscount(int(time.searchsorted(t)), 1) for t in mended.added]
                    found += [Miscount(int(time.searchsorted(t)), -1) for t in mended.removed]
                kept = edges.time[~np.isin(edges.time, mended.removed)]
                edges = replace(edges, time=np.union1d(kept, mended.added))
            elif not mended.readings.fit:
                unexplained.append(index)
        # Among faults, a misfit that none explains is likelier to be more of them than signal.
        for index in unexplained:
            near = edges.around(time[index - 1], WINDOW).readings
            if any(abs(each.index - index) < NEIGHBOURHOOD for each in found) and not near.fit:
                lost.append(max(index - WINDOW // 2, first if index >= first else 0))
        if idle > _SPARSE:
            # A usual window has no means to spare. A wide one shows a fault, but not its kind.
            suspects = replace(edges.readings, window=4 * WINDOW).suspects()
            lost += time.searchsorted(edges.time[np.maximum(suspects - _MARGIN, 0)]).tolist()
        return [each for each in (*found, *map(Miscount, lost)) if each.index in wanted]

    def _explained(self, edges: _Edges, place: float) -> _Edges | None:
        """Return the reading that holds around a place, or None if the sign is lost there."""
        window = edges.around(place, WINDOW)
        near = edges.around(place, 2 * _MARGIN + 2)
        worst = window.time[np.argmax(window.readings.surprises)]
        if window.readings.fit or not near.time[0] <= worst < near.time[-1]:
            return window  # the misfit came from a neighbouring place
        is_step = _is_step(edges.around(place, WINDOW // 2))
        if is_step and self._has_steps:
            return window
        # A narrow window leaves out a real pulse or step that lies near the fault.
        doubtful = False
        for given in window, edges.around(place, WINDOW // 2):
            best, clear = _search(given)
            if best.faults > 1 and best.readings.spare < thresholds.AGREES + best.faults:
                continue  # so many faults leave too few checks, and would fit a real pulse too
            if best.faults and best.readings.fit:
                return _inner(best) if clear and not (is_step and best.faults % 2) else None
            doubtful |= given.readings.misfit > FALL * best.readings.misfit
        if is_step:
            self._has_steps = True
        elif (
            doubtful
            or len(_holes(near, thresholds.STALL / 2))
            or np.abs(near.mean).max() > 1 + OUTLIER * edges.noise
        ):
            return None
        return window


def _idle_interval(time: Floats) -> float:
    """Return an interval's length with no input, from the rates of two neighbouring ones."""
    firsts = np.arange(0, len(time) - 2, len(time) // _IDLE_PAIRS | 1)
    lengths = np.maximum(np.diff(time[firsts + np.arange(3)[:, None]], axis=0), 1e-9)
    return 2 / float(np.median(1 / lengths[0] + 1 / lengths[1]))


def _search(edges: _Edges) -> tuple[_Edges, bool]:
    """Add one fault after another to the likeliest few readings, until one of them fits.

    Returns:
        The best reading, and whether it is clearly better than all of the other parity.
    """
    tried, beam = [edges], [edges]
    for step in range(MOST_FAULTS):
        if beam[0].readings.fit:
            break
        options = sorted((edit for each in beam for edit in each.edits()), key=_cost)
        tried += options
        # A true fault explains about as much as leaving out the sample that fits worst.
        if (
            not options
            or beam[0].cost - options[0].cost < beam[0].readings.surprises.max() ** 2 / 4
        ):
            break
        # Events that are moved freely would fit any pulse, so a late one has to be the only fault.
        beam = [each for each in options if not each.is_mixed or (not step and each.readings.fit)]
        beam = beam[:_BEAM] or [edges]
    parity = _inner(best := beam[0]).faults % 2
    rivals = (each.cost for each in tried if _inner(each).faults % 2 != parity)
    return best, min(rivals, default=np.inf) - best.cost > CLEAR


def _cost(edges: _Edges) -> float:
    return edges.cost


def _inner(edges: _Edges) -> _Edges:
    """Return a window's reading with only the faults that lie far enough from its ends."""
    low, high = edges.time[min(_MARGIN, len(edges.time) - 1)], edges.time[-_MARGIN - 1 :][0]
    low = edges.anchor if edges.time[0] == edges.anchor else low
    added, removed = (
        tuple(time for time in times if low < time < high) for times in (edges.added, edges.removed)
    )
    return replace(edges, added=added, removed=removed)


def _is_step(edges: _Edges) -> bool:
    """Tell whether the means go from one level to a far one, and pass beyond neither."""
    before, after = edges.mean[:_MARGIN], edges.mean[-_MARGIN:]
    rise, wobble = abs(after.mean() - before.mean()), max(np.ptp(before), np.ptp(after))
    overshoot = np.ptp(edges.mean) - rise
    return bool(rise > max(2 * wobble, _SWING) and overshoot < wobble + 2 * edges.noise)


def _holes(edges: _Edges, idle_intervals: float) -> Ints:
    """Return the intervals too long to check, which no slow approach to the rail explains."""
    length = edges.length
    padded = np.pad(length, 2)
    same_state = np.maximum(padded[:-4], padded[4:])
    long = (length > thresholds.LONGEST_HOLE) | (length > idle_intervals * edges.idle)
    return np.flatnonzero(long & (length > thresholds.SLOW * same_state))
