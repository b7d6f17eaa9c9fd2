"""Finds missed and stray edges in an ASDM's bare list, each of which turns the sign after it.

1. `roughness` shows quickly where a fault may lie. Only the edges around those places are checked.
2. Each interval gives the input's mean. `smoothness` finds the places where these means fit no
   signal within the band.
3. At each such place, `edge_hypothesis` puts in and takes out edges until they do. That hypothesis
   stands if none of the other parity comes near it. If one does, the sign is lost.
4. If no hypothesis fits, the misfit is a real pulse or step, and the count stands. But the sign is
   lost if no input could have made such edges, or if there are other faults nearby.

A lost sign is a `Miscount` that does not say how many edges are missing. Times are in Nyquist
periods.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.model.completion import Miscount
from station.reconstruction.repair.edge_hypothesis import (
    END_EDGES,
    INPUT_SWING,
    EdgeHypothesis,
    search_hypotheses,
)
from station.reconstruction.repair.roughness import rough_intervals
from station.reconstruction.repair.splicing import clusters
from station.reconstruction.repair.thresholds import (
    AGREEMENT_SIGMAS,
    BOUNCE_RATIO,
    MAX_HOLE,
    MIN_MISFIT_DROP,
    NEIGHBOURHOOD,
    OUTLIER_SIGMAS,
    SLOW_INTERVAL,
    STALLED_INTERVAL,
    WINDOW,
)

_SPARSE_IDLE = 0.6  # periods: a longer idle interval leaves under three means of a window spare
_IDLE_PAIRS = 2048  # pairs of intervals, whose median gives the idle interval to 0.2 %
_ROUGH_REACH = 6  # edges by which a rough interval may lie beside its fault
_CONTEXT = 4 * WINDOW  # edges to each side of a rough place, which show its noise


class ParityCheck:
    """Checks one channel's edges, and remembers whether its input has shown real steps."""

    def __init__(self) -> None:
        self._input_has_steps = False

    def miscounts(self, time: Floats, first: int, last: int, is_anchored: bool) -> list[Miscount]:
        """Return where the count goes wrong, from edge ``first`` up to edge ``last``.

        The other edges are context. ``is_anchored`` says that the sign of edge 0 is known, so that
        a fault just after it matters.
        """
        if len(time) <= WINDOW // 2:
            return []
        idle = _idle_interval(time)
        rough = rough_intervals(time, idle)
        rough = rough[(rough >= first - _ROUGH_REACH) & (rough < last + _ROUGH_REACH)]
        miscounts = []
        for cluster in clusters(rough, max_step=NEIGHBOURHOOD):
            start = max(int(cluster[0]) - _CONTEXT, 0)
            stop = cluster[-1] + _CONTEXT
            wanted = range(first - start, last - start)
            nearby = self._check_in_full(time[start:stop], idle, wanted, is_anchored and start == 0)
            miscounts += [replace(miscount, index=miscount.index + start) for miscount in nearby]
            if any(miscount.missing is None for miscount in nearby):
                break  # the sign is lost for good
        return miscounts

    def _check_in_full(
        self, time: Floats, idle: float, wanted: range, is_anchored: bool
    ) -> list[Miscount]:
        """Check a run of edges, and return the miscounts whose index is ``wanted``."""
        is_bounce = np.append(False, np.diff(time) < idle / BOUNCE_RATIO)
        counted = [Miscount(index, -1) for index in np.flatnonzero(is_bounce).tolist()]
        edges = EdgeHypothesis(time[~is_bounce], idle, anchor=time[0] if is_anchored else math.nan)
        measured = edges.observations.with_measured_noise()
        edges = replace(edges, noise=measured.noise, band_factor=measured.band_factor)

        # These two hold indices of `time`: where the sign is lost, and where a misfit stays.
        lost = time.searchsorted(
            edges.time[_unbridged_intervals(edges, STALLED_INTERVAL)], "right"
        ).tolist()
        unexplained = []
        for suspect_time in edges.time[measured.suspects()].tolist():
            index = int(time.searchsorted(suspect_time, "right"))
            if any(wanted.start <= earlier <= index for earlier in lost):
                continue
            explanation = self._explain(edges, suspect_time)
            if explanation is None:
                lost.append(index)
            elif explanation.fault_count:
                counted += _as_miscounts(explanation, time)
                kept = edges.time[~np.isin(edges.time, explanation.removed)]
                edges = replace(edges, time=np.union1d(kept, explanation.added))
            elif not explanation.fits:
                unexplained.append(index)

        # Among faults, a misfit that none explains is likelier to be more of them than signal.
        for index in unexplained:
            is_among_faults = any(abs(fault.index - index) < NEIGHBOURHOOD for fault in counted)
            if is_among_faults and not edges.window_around(time[index - 1], WINDOW).fits:
                earliest = wanted.start if index >= wanted.start else 0
                lost.append(max(index - WINDOW // 2, earliest))
        if idle > _SPARSE_IDLE:
            # A usual window has no means to spare. A wide one shows a fault, but not its kind.
            suspects = replace(edges.observations, window=4 * WINDOW).suspects()
            lost += time.searchsorted(edges.time[np.maximum(suspects - END_EDGES, 0)]).tolist()
        miscounts = counted + [Miscount(index) for index in lost]
        return [miscount for miscount in miscounts if miscount.index in wanted]

    def _explain(self, edges: EdgeHypothesis, time: float) -> EdgeHypothesis | None:
        """Return the hypothesis that holds around a suspect's time, or None if the sign is lost.

        A hypothesis with no faults means that the edges stand as they came.
        """
        window = edges.window_around(time, WINDOW)
        narrow = edges.window_around(time, WINDOW // 2)
        nearest = edges.window_around(time, 2 * END_EDGES + 2)
        worst_time = window.time[np.argmax(window.observations.surprises)]
        if window.fits or not nearest.time[0] <= worst_time < nearest.time[-1]:
            return window  # the misfit came from a neighbouring place
        looks_like_a_step = _looks_like_a_step(narrow)
        if looks_like_a_step and self._input_has_steps:
            return window

        # The narrow window leaves out a real pulse or step that lies near the fault.
        faults_explain_most = False
        for as_received in window, narrow:
            best, is_clear = search_hypotheses(as_received)
            if (
                best.fault_count > 1
                and best.observations.spare_count < AGREEMENT_SIGMAS + best.fault_count
            ):
                continue  # so many faults leave too few checks, and would fit a real pulse too
            if best.fault_count and best.fits:
                # A step from a large input to its opposite looks just like a turn of the sign.
                may_be_a_step = looks_like_a_step and best.fault_count % 2 == 1
                return best.with_inner_faults_only() if is_clear and not may_be_a_step else None
            if as_received.observations.chi_square > MIN_MISFIT_DROP * best.observations.chi_square:
                faults_explain_most = True

        if looks_like_a_step:
            self._input_has_steps = True
            return window
        if faults_explain_most or _no_input_explains(nearest):
            return None
        return window


def _as_miscounts(hypothesis: EdgeHypothesis, time: Floats) -> list[Miscount]:
    """Return a hypothesis's faults by their indices in ``time``, unless they cancel."""
    if len(hypothesis.added) == len(hypothesis.removed):
        return []
    missed = [Miscount(int(time.searchsorted(edge)), 1) for edge in hypothesis.added]
    stray = [Miscount(int(time.searchsorted(edge)), -1) for edge in hypothesis.removed]
    return missed + stray


def _idle_interval(time: Floats) -> float:
    """Estimate the idle interval. For a steady input, it is the harmonic mean of two neighbours."""
    # An odd stride begins the pairs in both of the pin's states.
    firsts = np.arange(0, len(time) - 2, len(time) // _IDLE_PAIRS | 1)
    first_length = np.maximum(time[firsts + 1] - time[firsts], 1e-9)
    second_length = np.maximum(time[firsts + 2] - time[firsts + 1], 1e-9)
    return 2 / float(np.median(1 / first_length + 1 / second_length))


def _looks_like_a_step(edges: EdgeHypothesis) -> bool:
    """Tell whether the means go from one level to a far one, and pass beyond neither."""
    before, after = edges.mean[:END_EDGES], edges.mean[-END_EDGES:]
    height = abs(after.mean() - before.mean())
    ripple = max(np.ptp(before), np.ptp(after))
    overshoot = np.ptp(edges.mean) - height
    return bool(height > max(2 * ripple, INPUT_SWING) and overshoot < ripple + 2 * edges.noise)


def _no_input_explains(edges: EdgeHypothesis) -> bool:
    """Tell whether some edges have a sudden long interval, or a mean beyond the feedback."""
    if len(_unbridged_intervals(edges, STALLED_INTERVAL / 2)):
        return True
    return bool(np.abs(edges.mean).max() > 1 + OUTLIER_SIGMAS * edges.noise)


def _unbridged_intervals(edges: EdgeHypothesis, max_idle_intervals: float) -> Ints:
    """Return the intervals that are too long to check, and that came suddenly.

    An input that slowly nears the rail makes long intervals too. But then the neighbouring
    intervals in the same state are long as well.
    """
    length = edges.length
    padded = np.pad(length, 2)
    neighbour_in_same_state = np.maximum(padded[:-4], padded[4:])
    is_long = (length > MAX_HOLE) | (length > max_idle_intervals * edges.idle)
    return np.flatnonzero(is_long & (length > SLOW_INTERVAL * neighbour_in_same_state))
