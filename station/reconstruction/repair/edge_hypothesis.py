"""A hypothesis on what an ASDM's edges really were, and the search for the best one.

In an interval of length ``T``, in which the pin has the state ``s = ±1``, the input's mean is

    x = s (1 - idle / T)

in units of the feedback, where ``idle`` is the idle interval. A missed or stray edge turns the sign
of all later means, which no signal within the band explains. A hypothesis puts in or takes out some
edges, and is judged by the `smoothness` of its means. Times are in Nyquist periods.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.caching import cached_property
from station.reconstruction.repair.smoothness import Observations
from station.reconstruction.repair.thresholds import (
    CLEAR_LEAD,
    MAX_FAULTS,
    MIN_NOISE,
    STALLED_INTERVAL,
)

INPUT_SWING = 0.5  # of the feedback: the input's standard deviation, if it may fill the whole range
END_EDGES = 3  # at each end of a window, where too few means lie to judge a fault

_IDLE_ERROR = 0.2  # a leak, a delay or a fast input moves the idle interval by up to this share
# So many hypotheses are followed at once, since the first of two close faults may be misjudged.
_BEAM_WIDTH = 3
_MAX_GUESSED_INPUT = 0.8  # of the feedback, for the first guess of where missed edges lay


@dataclass(frozen=True, eq=False)
class EdgeHypothesis:
    """A run of edges, of which some may have been put in or taken out.

    Attributes:
        time: The edges under this hypothesis.
        idle: The idle interval.
        noise: As in `Observations`.
        band_factor: As in `Observations`.
        added: The times of the edges that were put in, which are among ``time``.
        removed: The times of the edges that were taken out.
        anchor: The time of an edge whose sign is known, although no edge before it is in sight.
    """

    time: Floats
    idle: float
    noise: float = MIN_NOISE
    band_factor: float = 1.0
    added: tuple[float, ...] = ()
    removed: tuple[float, ...] = ()
    anchor: float = math.nan

    @cached_property
    def length(self) -> Floats:
        """The length of each interval."""
        return np.diff(self.time)

    @cached_property
    def state(self) -> Floats:
        """The pin's state in each interval. Which state comes first does not change the fit."""
        return 1.0 - 2.0 * (np.arange(len(self.length)) % 2)

    @cached_property
    def mean(self) -> Floats:
        """The input's mean in each interval."""
        return self.state * (1 - self.idle / self.length)

    @cached_property
    def observations(self) -> Observations:
        """The means, with the errors that they may have.

        The first pattern is an error of the idle interval. Each further one is a shift of an added
        edge by one idle interval, since its time is only a guess.
        """
        rate = self.idle / self.length  # as a multiple of the idle rate
        added_edges = self.time.searchsorted(self.added)
        patterns = np.zeros((1 + len(added_edges), len(rate)))
        patterns[0] = _IDLE_ERROR * self.state * rate
        for pattern, edge in zip(patterns[1:], added_edges, strict=True):
            both_sides = slice(edge - 1, edge + 1)
            pattern[both_sides] = self.state[edge - 1] * rate[both_sides] ** 2
        return Observations(
            start=self.time[:-1],
            stop=self.time[1:],
            value=self.mean,
            fault_size=rate,
            noise_scale=rate,
            slack=np.zeros(len(rate)),
            patterns=patterns,
            swing=INPUT_SWING,
            noise=self.noise,
            band_factor=self.band_factor,
        )

    @property
    def fits(self) -> bool:
        """Whether the means fit a signal within the band, to within their noise."""
        return self.observations.fit_within_noise

    @property
    def fault_count(self) -> int:
        return len(self.added) + len(self.removed)

    @property
    def moves_an_edge(self) -> bool:
        """Whether an edge was put in next to one that was taken out."""
        distances = np.abs(np.subtract.outer(self.added, self.removed))
        return bool((distances < END_EDGES * self.idle).any())

    @cached_property
    def cost(self) -> float:
        """Minus twice the log of the probability of the edges that came, under this hypothesis."""
        # The deviance is that of the means. Their derivatives take it to that of the intervals.
        jacobian = 4 * np.log(self.observations.fault_size).sum()
        free_times = len(self.added) * np.log(2 * np.pi)
        for_faults = CLEAR_LEAD / 2 * self.fault_count
        return float(self.observations.deviance - jacobian - free_times + for_faults)

    def window_around(self, time: float, size: int) -> EdgeHypothesis:
        """Return the window of about ``size`` intervals that has this time in its middle."""
        middle = int(self.time.searchsorted(time))
        first = max(middle - size // 2, 0)
        return replace(self, time=self.time[first : middle + size // 2 + 1])

    def with_inner_faults_only(self) -> EdgeHypothesis:
        """Return the hypothesis without its record of the faults near the window's ends.

        A fault just after the anchor is kept, since it turns a sign that is known.
        """
        if self.time[0] == self.anchor:
            start = self.anchor
        else:
            start = self.time[min(END_EDGES, len(self.time) - 1)]
        stop = self.time[max(len(self.time) - END_EDGES - 1, 0)]
        return replace(
            self,
            added=tuple(time for time in self.added if start < time < stop),
            removed=tuple(time for time in self.removed if start < time < stop),
        )

    def with_one_more_fault(self) -> Iterator[EdgeHypothesis]:
        """Yield the hypotheses that have one more fault, near the mean that fits worst."""
        worst = int(np.argmax(self.observations.surprises))
        for interval in range(max(worst - 2, 0), min(worst + 3, len(self.length))):
            # Missed edges. Two neighbouring intervals last at least two idle ones, for any input.
            max_count = int(min(self.length[interval] / self.idle - 0.5, STALLED_INTERVAL))
            for count in range(max(max_count - 3, 1), max_count + 1):
                yield self._with_edges_added(interval, count)
            # Stray edges, if the interval that they leave is long enough to be real.
            for count in (1, 2):
                edges = self.time[interval : interval + count + 2]
                if len(edges) == count + 2 and edges[-1] - edges[0] > self.idle / 2:
                    yield self._with_edges_removed(interval + 1, count)
            # An edge that came late.
            if interval + 2 < len(self.time) and not self.fault_count:
                yield self._with_edges_removed(interval + 1, 1)._with_edges_added(interval, 1)

    def _with_edges_removed(self, first: int, count: int) -> EdgeHypothesis:
        """Take out ``count`` edges from ``first`` on, unless one of them was put in."""
        removed = self.time[first : first + count].tolist()
        if any(time in self.added for time in removed):
            return self
        kept = np.delete(self.time, slice(first, first + count))
        return replace(self, time=kept, removed=(*self.removed, *removed))

    def _with_edges_added(self, interval: int, count: int) -> EdgeHypothesis:
        """Put ``count`` edges into an interval, at the times where they fit best."""
        # The first guess is that the input stays at its mean in the interval before.
        x = 0.0
        if interval:
            x = np.clip(self.mean[interval - 1], -_MAX_GUESSED_INPUT, _MAX_GUESSED_INPUT)
        alternation = (-1.0) ** np.arange(count + 1)
        ends = np.cumsum(1 / (1 - x * self.state[interval] * alternation))
        added = self.time[interval] + self.length[interval] * ends[:-1] / ends[-1]
        time = np.insert(self.time, interval + 1, added)
        hypothesis = replace(self, time=time, added=(*self.added, *added.tolist()))
        for _ in range(2 + count):
            hypothesis = hypothesis._with_added_edges_moved()
        return hypothesis

    def _with_added_edges_moved(self) -> EdgeHypothesis:
        """Move the added edges by one step of Gauss-Newton, but not past their neighbours."""
        observations = self.observations
        edges = self.time.searchsorted(self.added)
        shifts = (
            -self.idle * observations.patterns[1:] @ observations.precision @ observations.value
        )
        time = self.time.copy()
        time[edges] += np.clip(shifts, -self.length[edges - 1] / 3, self.length[edges] / 3)
        return replace(self, time=time, added=tuple(time[edges].tolist()))


def search_hypotheses(as_received: EdgeHypothesis) -> tuple[EdgeHypothesis, bool]:
    """Add one fault after another to the likeliest few hypotheses, until one of them fits.

    Returns:
        The best hypothesis, and whether it is clearly better than all that were tried with the
        other parity. An odd number of faults turns the sign after them, and an even one does not.
    """
    tried = [as_received]
    beam = [as_received]
    for step in range(MAX_FAULTS):
        best = beam[0]
        if best.fits:
            break
        candidates = [child for parent in beam for child in parent.with_one_more_fault()]
        candidates.sort(key=attrgetter("cost"))
        tried += candidates
        # A true fault explains about as much as leaving out the mean that fits worst.
        min_gain = best.observations.surprises.max() ** 2 / 4
        if not candidates or best.cost - candidates[0].cost < min_gain:
            break
        # Edges that are moved freely would fit any pulse, so a late edge has to be the only fault.
        allowed = [
            candidate
            for candidate in candidates
            if not candidate.moves_an_edge or (step == 0 and candidate.fits)
        ]
        beam = allowed[:_BEAM_WIDTH] or [as_received]
    best = beam[0]
    parity = _parity(best)
    rival_cost = min((rival.cost for rival in tried if _parity(rival) != parity), default=np.inf)
    return best, rival_cost - best.cost > CLEAR_LEAD


def _parity(hypothesis: EdgeHypothesis) -> int:
    return hypothesis.with_inner_faults_only().fault_count % 2
