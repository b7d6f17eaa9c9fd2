"""Finds the limit of POCS: the bandlimited signal that explains a stretch's samples best.

The limit's coefficients ``c`` minimise

    Σ weight (value - sample(c))²  +  cᵀ P c

where ``P`` is the `prior`'s penalty on the `zones` that have one. That is one `banded` system.

The prior's damping should equal the noise over the signal, but the noise shows only in the
residual. So the system is solved with little damping first, and again with more for as long as the
residual asks for far more. Where the noise is large, the spectrum's corner matters too. The level
and the corner are then varied until the samples are likeliest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.caching import cached_property
from firmware_interface.support.errors import InputError
from station.reconstruction.engine.banded import System
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.low_pass import low_pass
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.engine.prior import (
    CORNERS,
    MAX_LEVEL,
    MIN_LEVEL,
    NOISY_LEVEL,
    PriorChoice,
    level_for,
)
from station.reconstruction.engine.problem import (
    LinearProblem,
    linearised_rows,
    pass_count,
    plain_rows,
)
from station.reconstruction.engine.rows import Rows, SampleFit
from station.reconstruction.engine.stretch import Stretch, Track, seen_by
from station.reconstruction.engine.zones import Zones, cells_in, merge_ranges

# The highest level of damping for a board with a bias and plenty of samples. It is 0.3 %, so that
# a small signal does not shrink for being near the noise.
MAX_UNBIASED_LEVEL = -5
MIN_SWING = 0.05  # of a board's full scale: a signal of this rms is always thought possible
MEDIAN_OF_A_SQUARE = 0.455  # the median of a normal variable's square, over its variance
QUARTILE_OF_A_SQUARE = 0.1015  # the same for the lower quartile

_PROBE_CELLS = 256  # at the start of a long stretch, on which the noise is first estimated
_MIN_CELLS_TO_PROBE = 64 * _PROBE_CELLS  # from which that costs less than a second solve
_SETTLING_CELLS = 64  # that the draws of `System.variance` take to reach their full size
_PLENTY = 1.1  # samples for each unknown coefficient, above which there are plenty
# The noise is at most so many times the usual misfit, if at least a fifth of each sample is spare.
_MAX_NOISE_OVER_MISFIT = 5
_MISFITS_FOR_A_MEDIAN = 1024  # about so many stand for all of a channel's misfits


@dataclass(frozen=True, eq=False)
class Limit:
    """The solution of a stretch.

    Attributes:
        problem: The equations, as they were last linearised.
        coefficients: The solution before the low-pass, with the shape (component, cell). The
            residuals belong to it. The result for the output is `signal`.
        system: The factored normal equations, which can be solved again for other values.
        fits: How well the solution explains each channel's samples.
        noise: The noise's spectral density by the whole residual, in volts squared times cells.
        prior_choice: The prior's level and corner, or None if no zone has a prior.
    """

    problem: LinearProblem
    coefficients: Floats
    system: System
    fits: Sequence[SampleFit]
    noise: float
    prior_choice: PriorChoice | None

    @property
    def stretch(self) -> Stretch:
        return self.problem.stretch

    @property
    def zones(self) -> Zones:
        return self.problem.zones

    @property
    def rows(self) -> Sequence[Rows]:
        """Each channel's equations."""
        return self.problem.rows

    @property
    def power(self) -> float:
        """The signal's variance, in volts squared."""
        return self.problem.power

    @cached_property
    def signal(self) -> Floats:
        """The coefficients of the result, which lies within the band."""
        return low_pass(self.coefficients, self.zones)

    @property
    def residuals(self) -> list[Floats]:
        """For each channel, its samples' values less those of the solution."""
        return [fit.residuals for fit in self.fits]

    @property
    def misfits(self) -> list[Floats]:
        """For each channel, the weighted square of each sample's residual."""
        return [fit.misfits for fit in self.fits]

    @cached_property
    def usual_misfits(self) -> list[float]:
        """For each channel, the mean misfit that its noise causes.

        It is estimated from the median, which faults do not raise.
        """
        return [_mean_from_median(misfits) for misfits in self.misfits]

    @cached_property
    def noise_gain(self) -> Floats:
        """The variance at each cell that noise of spectral density 1 would cause.

        To save time it is computed only near the undetermined ranges, and is zero elsewhere. If
        the prior covers the whole stretch, it is computed throughout.
        """
        size, zones = self.stretch.coefficient_count, self.zones
        ranges = zones.with_prior
        if zones.dense_cells:
            ranges = merge_ranges(zones.undetermined, _SETTLING_CELLS, size)
        return self.system.variance(cells_in(ranges, size))

    def noise_gain_at(self, positions: Floats) -> Floats:
        """Return the variance that noise of spectral density 1 would cause, at any positions."""
        if not len(positions):
            return np.zeros(0)
        size = self.stretch.coefficient_count
        cells = np.clip(positions.astype(np.int64), 0, size - 2)
        if self.zones.dense_cells:
            wanted = np.zeros(size, bool)
            wanted[cells] = True
            gain = self.system.variance(maximum_filter1d(wanted, _SETTLING_CELLS))
        else:
            gain = self.noise_gain
        fraction = np.clip(positions - cells, 0, 1)
        return np.asarray((1 - fraction) * gain[cells] + fraction * gain[cells + 1])

    @cached_property
    def deviance(self) -> float:
        """Minus twice the log of the samples' likelihood under the prior, up to a constant."""
        assert self.prior_choice
        prior = self.problem.prior_for(self.prior_choice)
        sizes = (stop - start for start, stop in self.zones.with_prior.tolist())
        prior_term = self.stretch.components * sum(map(prior.log_determinant_for, sizes))
        noise_term = self.problem.degrees_of_freedom * math.log(self.noise + 1e-300)
        return noise_term + self.system.log_determinant - prior_term

    def input_of(self, channel: int) -> Floats:
        """Return the coefficients of one channel's input, behind that channel's filter."""
        signal = seen_by(self.stretch.gains[channel], self.coefficients)
        filters = self.stretch.unequal_filters
        return signal + filters.added_by(channel, signal) if filters else signal

    def with_coefficients(self, coefficients: Floats) -> Limit:
        """Return the same equations with another solution, and with its residuals."""
        fits = [
            rows.compare(rows.value, seen_by(gains, coefficients))
            for rows, gains in zip(self.rows, self.stretch.gains, strict=True)
        ]
        return replace(self, coefficients=coefficients, fits=fits)


def solve(stretch: Stretch, noise: float = 0.0, level: int | None = None) -> Limit:
    """Return the limit of a stretch, with a prior on all of its cells.

    Args:
        stretch: The samples.
        noise: The least spectral density that their noise is taken to have.
        level: A fixed level of damping, in place of one that follows the residual. The limit is
            then linear in the samples' values.
    """
    if level is None:
        return Solver(noise, reach=0)(stretch)
    rows = linearised_rows(plain_rows(stretch), stretch, None)
    return _solve_with(_problem(stretch, Zones.of(stretch, 0), rows), PriorChoice(level))


class Solver:
    """Solves one stretch again and again, while its samples are being mended.

    Faults raise the residual, and would ask for more damping and a second solve each time. So where
    the samples are dense, the damping follows the usual misfit, which ignores faults. Call
    `finished` at the end, to allow for the faults that could not be mended.

    Args:
        noise: The least spectral density that the noise is taken to have.
        reach: The reach in cells of the low-pass that may stand in for the prior, or zero for none.
    """

    def __init__(self, noise: float, reach: int) -> None:
        self._min_noise = noise
        self._reach = reach
        self._has_probed = False

    def __call__(self, stretch: Stretch) -> Limit:
        return self._solve(stretch, ignore_faults=True)

    def with_a_prior_throughout(self, limit: Limit) -> Limit:
        """Give up the low-pass for this and all later solves, and solve the stretch again."""
        self._reach = 0
        return self(limit.stretch)

    def finished(self, limit: Limit) -> Limit:
        """Return the last limit, solved again if its whole residual asks for far more damping."""
        if limit.prior_choice and _may_ignore_faults(limit.stretch, limit.zones):
            wanted = min(level_for(limit.noise, limit.power), MAX_UNBIASED_LEVEL)
            if _is_far_too_low(limit.prior_choice.level, wanted):
                self._min_noise = limit.noise
                return self._solve(limit.stretch, ignore_faults=False)
        return limit

    def _solve(self, stretch: Stretch, ignore_faults: bool) -> Limit:
        zones = Zones.of(stretch, self._reach)
        plain = plain_rows(stretch)
        ignore_faults = ignore_faults and _may_ignore_faults(stretch, zones)
        if (
            len(zones.with_prior)
            and stretch.cell_count > _MIN_CELLS_TO_PROBE
            and not self._has_probed
        ):
            self._min_noise = max(self._min_noise, _probe_noise(stretch, self._min_noise))
            self._has_probed = True
        estimate = None
        for _ in range(pass_count(stretch)):
            problem = _problem(stretch, zones, linearised_rows(plain, stretch, estimate))
            limit = _solve_with_best_prior(problem, self._min_noise, ignore_faults)
            estimate = limit.coefficients
        return limit


def _may_ignore_faults(stretch: Stretch, zones: Zones) -> bool:
    """Tell whether the board has a bias and dense samples, so that a prior matters only locally."""
    return bool(zones.dense_cells and stretch.full_scale)


def _problem(stretch: Stretch, zones: Zones, rows: Sequence[Rows]) -> LinearProblem:
    return LinearProblem.of(stretch, zones, rows, min_power=(MIN_SWING * stretch.full_scale) ** 2)


def _solve_with(problem: LinearProblem, choice: PriorChoice) -> Limit:
    """Solve with one prior. If rounding outweighs its damping, raise the damping."""
    stretch, ranges = problem.stretch, problem.zones.with_prior
    prior = problem.prior_for(choice)
    system = System.of(
        problem.rows, problem.values, stretch.gains, stretch.coefficient_count, prior, ranges
    )
    if not math.isfinite(system.inverse_pivots[-1]):
        if choice.level > MAX_LEVEL:
            raise InputError("The samples or their weights are not finite. Check their size.")
        return _solve_with(problem, PriorChoice(choice.level + 2, choice.corner))
    fits = [
        rows.compare(values, seen_by(gains, system.solution))
        for rows, values, gains in zip(problem.rows, problem.values, stretch.gains, strict=True)
    ]
    cost = sum(fit.total for fit in fits)
    for start, stop in ranges.tolist():
        cost += sum(map(prior.cost, system.solution[:, start:stop]))
    noise = cost / problem.degrees_of_freedom
    if problem.expected is None:
        return Limit(problem, system.solution, system, fits, noise, prior_choice=None)
    return Limit(problem, problem.expected + system.solution, system, fits, noise, choice)


def _solve_with_best_prior(problem: LinearProblem, min_noise: float, ignore_faults: bool) -> Limit:
    """Solve with the damping that the residual asks for. If that is large, vary the corner too."""
    if not len(problem.zones.with_prior):
        return _solve_with(problem, PriorChoice(MIN_LEVEL))
    has_plenty = _has_plenty_of_samples(problem)
    must_not_shrink = bool(problem.stretch.full_scale) and has_plenty
    max_level = MAX_UNBIASED_LEVEL if must_not_shrink else MAX_LEVEL
    variance = min(problem.power, problem.stretch.initial_error)  # of what is solved for

    level = min(level_for(min_noise, variance), max_level)
    if level < NOISY_LEVEL - 2 and not (level == MIN_LEVEL and has_plenty):
        level += 2  # more damping costs nothing here, and gives a sharper edge
    while True:
        limit = _solve_with(problem, PriorChoice(level))
        noise = min(limit.noise, _noise_without_faults(limit)) if ignore_faults else limit.noise
        wanted = min(level_for(noise, variance), max_level)
        if not _is_far_too_low(level, wanted):
            break
        # A residual shows only a part of the noise, so a little more damping is tried.
        level = wanted + 1 if wanted < NOISY_LEVEL else wanted
    if must_not_shrink:
        return limit
    return _climb_to_likeliest_prior(limit, PriorChoice(level), max_level)


def _climb_to_likeliest_prior(best: Limit, choice: PriorChoice, max_level: int) -> Limit:
    """Step from one prior to a neighbouring one, for as long as the samples become likelier.

    ``best`` is the limit for the first ``choice``. The search ends at a level that is not noisy,
    after the neighbours of that level have had one try.
    """
    tried = {choice}
    level = choice.level
    while level >= NOISY_LEVEL:
        level, corner = choice
        neighbours = (
            PriorChoice(level + 1, corner),
            PriorChoice(level - 1, corner),
            PriorChoice(level + 1, corner + 1),
            PriorChoice(level, corner + 1),
        )
        for neighbour in neighbours:
            exists = MIN_LEVEL <= neighbour.level <= max_level and neighbour.corner < len(CORNERS)
            if exists and neighbour not in tried:
                tried.add(neighbour)
                candidate = _solve_with(best.problem, neighbour)
                if candidate.deviance < best.deviance:
                    best, choice = candidate, neighbour
                    break
        else:
            break  # no neighbour is likelier
    return best


def _has_plenty_of_samples(problem: LinearProblem) -> bool:
    stops = [rows.samples.stop for rows in problem.rows if len(rows.value)]
    covered_cells = max((channel[-1] - channel[0] for channel in stops), default=0)
    sample_count = sum(rows.count for rows in problem.rows)
    return bool(sample_count > _PLENTY * covered_cells * problem.stretch.components)


def _is_far_too_low(level: int, wanted: int) -> bool:
    """Tell whether a level of damping is so far under the wanted one that a new solve pays."""
    samples_are_exact = wanted <= MIN_LEVEL + 4 and level <= MIN_LEVEL + 2
    return wanted >= level + 2 and not samples_are_exact


def _noise_without_faults(limit: Limit) -> float:
    """Return the largest spectral density of noise that the usual misfit allows."""
    return _MAX_NOISE_OVER_MISFIT * max(limit.usual_misfits)


def _mean_from_median(misfits: Floats) -> float:
    """Estimate the mean of squared normal noise from the median of some of the squares."""
    if not len(misfits):
        return 0.0
    # An odd stride takes both of an ASDM's states.
    subset = np.sort(misfits[:: len(misfits) // _MISFITS_FOR_A_MEDIAN | 1])
    median: float = subset[len(subset) // 2]
    return median / MEDIAN_OF_A_SQUARE


def _probe_noise(stretch: Stretch, min_noise: float) -> float:
    """Return the noise in the stretch's first cells, or zero if that is no guide to the rest.

    Starting from this noise usually saves the whole stretch a second solve.
    """
    axis = replace(stretch.axis, cell_count=_PROBE_CELLS + 4 * LANES)
    tracks = []
    for track in stretch.tracks:
        samples = track.samples[: int(track.samples.stop.searchsorted(axis.cell_count))]
        tracks.append(Track(samples, slice(0, len(samples)), samples, track.train))
    probe = solve(Stretch(tuple(tracks), stretch.gains, axis), min_noise)
    assert probe.prior_choice
    has_faults = probe.noise > _noise_without_faults(probe)
    # The search for the likeliest prior has to begin from below.
    needs_a_search = probe.prior_choice.level >= NOISY_LEVEL and not stretch.full_scale
    is_exact = probe.prior_choice.level == MIN_LEVEL
    return 0.0 if has_faults or needs_a_search or is_exact else probe.noise
