"""What a fit leaves within the band, and how much of that is not noise.

Timing noise lies mostly above the band. There it does no harm, but it would hide an error that
does. So the errors are turned into volts and low-passed, and two tests are made:

- A *pattern* is the part that smooth functions of the input and of the time explain, if that is
  more than chance allows. It means that the model lacks something.
- An *excess* is power beyond what the fitted noise would put within the band, such as hum.

The larger of the two is *unexplained*. It widens the covariance, and goes into every ``sigma``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.signal import lfilter
from scipy.sparse import csr_array
from scipy.special import chdtri

from calibration.solver.problem import LocalProblem, Problem
from firmware_interface.model import Floats

_FILTER_REACH = 5  # Nyquist periods of the low-pass, to each side
_FALSE_ALARM = 1e-4  # the chance that pure noise is taken for a pattern, or for an excess
_ROWS_PER_PATTERN = 6  # at least, so that a short record is tested with fewer functions
_KNOTS = 13  # of a broken line over the input's range
_MEMORY_SHARES = (0.5, 0.8, 0.95)  # what is kept of the input from one interval to the next
# Of a reference's noise power: the pattern that its own rounding and clipping may leave.
_REFERENCE_PATTERN_SHARE = 0.25
_NOISE_DRAWS = 8  # random records from which the noise's power within the band is found
# The stated error is raised until the real one exceeds so many times it for only 0.5 % of the time.
_MAX_CREST = 4.0


class InBand:
    """A low-pass from one linearisation's whitened errors to volts, a Nyquist period apart."""

    def __init__(self, problem: Problem, local: LocalProblem) -> None:
        self._noise = local.noise
        nyquist_rate = 2 * problem.bandwidth
        # These rows are free of jitter. The measured lengths share theirs with the errors, and
        # would rectify it.
        rows, used = local.noise.equations.rows, local.noise.used
        # At a DC level the timer's rounding repeats, and is not the noise that a signal meets.
        varies = [measurement.stimulus.top_hz > 0 for measurement in problem.measurements]
        if any(varies):
            used = used & (problem.per_row(varies)[:, 0] > 0)

        # Lay the measurements end to end, in Nyquist periods, too far apart for the filter to join.
        position = np.empty(len(rows))
        end = 0.0
        for part in problem.filled_slices:
            periods = (rows.middle[part] - rows.middle[part][0]) * nyquist_rate
            position[part] = end + _FILTER_REACH + 1 + periods
            end = position[part][-1] + _FILTER_REACH + 1

        # Each row adds to the output points around it, through a sinc with a Hann window.
        offsets = np.arange(-_FILTER_REACH, _FILTER_REACH + 1)
        points = np.rint(position)[:, None].astype(np.int64) + offsets
        lag = points - position[:, None]
        taps = np.sinc(lag) * np.cos(np.pi * np.clip(lag / (2 * _FILTER_REACH), -0.5, 0.5)) ** 2
        taps *= (rows.length * nyquist_rate * used)[:, None]
        distinct_points, point_index = np.unique(points, return_inverse=True)
        row_index = np.repeat(np.arange(len(rows)), len(offsets))
        shape = len(distinct_points), len(rows)
        low_pass = csr_array((taps.ravel(), (point_index.ravel(), row_index)), shape)

        # Jitter cancels between neighbours only where none is missing, which a DC gain of 1 shows.
        dc_gain = low_pass.sum(axis=1)
        kept = np.abs(dc_gain - 1) < 0.03
        if kept.sum() <= 0.3 * np.count_nonzero(dc_gain > 0.5):  # too few, so take the partial too
            kept = dc_gain > min(0.5, dc_gain.max() / 2)
        self._low_pass = low_pass[kept]
        self._dc_gain = dc_gain[kept]

    def volts(self, whitened: Floats) -> Floats:
        """Return the part of these errors that lies within the band, in volts at the input."""
        error = self._noise.unwhiten(whitened) / self._noise.equations.gain
        return np.asarray(self._low_pass @ error / self._dc_gain)

    def power(self, whitened: Floats) -> float:
        """Return the mean square of `volts`. It is never zero, so it can be a divisor."""
        return float(np.mean(self.volts(whitened) ** 2)) + 1e-300


@dataclass(frozen=True)
class Leftover:
    """What a fit leaves within the band. All sizes are rms volts.

    Attributes:
        total: All that the fit leaves, noise included.
        pattern: The part that follows the input or the time; zero if chance explains it.
        unexplained: The pattern or the excess over the noise, whichever is larger.
        unexplained_with_bursts: The same, or more if it comes in rare bursts.
        variance_factor: What the variances of the fitted values must be multiplied by.
    """

    total: float
    pattern: float
    unexplained: float
    unexplained_with_bursts: float
    variance_factor: float

    @property
    def is_mostly_noise(self) -> bool:
        """Whether a perfect model would gain less than 3 dB."""
        return self.unexplained**2 < self.total**2 / 2

    @classmethod
    def of(cls, problem: Problem, local: LocalProblem, free_columns: Floats) -> Leftover:
        """Judge a fit's errors. ``free_columns`` are the Jacobian's for its free unknowns."""
        in_band = InBand(problem, local)
        volts = in_band.volts(local.error)
        power = in_band.power(local.error)
        pattern, pattern_factor = _test_for_pattern(problem, local, free_columns, in_band, power)
        excess, excess_factor = _test_for_excess(problem, local, in_band, power, len(volts))
        unexplained = max(pattern, excess)
        bursts = np.quantile(volts**2, 0.995) / _MAX_CREST**2 if unexplained else 0.0
        return cls(
            total=float(np.sqrt(power)),
            pattern=float(np.sqrt(pattern)),
            unexplained=float(np.sqrt(unexplained)),
            unexplained_with_bursts=float(np.sqrt(max(unexplained, bursts))),
            variance_factor=max(pattern_factor, excess_factor),
        )


def _test_for_pattern(
    problem: Problem, local: LocalProblem, free_columns: Floats, in_band: InBand, power: float
) -> tuple[float, float]:
    """Return the pattern's power within the band, and the factor that it puts on the variances."""
    error, noise = local.error, local.noise
    patterns = noise.whiten(_candidate_patterns(problem, local) * noise.equations.gain[:, None])
    basis = _orthonormal_basis(np.column_stack([free_columns, patterns]))
    degrees = max(basis.shape[1] - _orthonormal_basis(free_columns).shape[1], 1)
    weights = basis.T @ error
    explained = float(weights @ weights)
    variance = max((float(error @ error) - explained) / max(len(error) - len(weights), 1), 0.0)
    reference_power = problem.noise_density * problem.bandwidth
    if reference_power > 0.1 * power:
        variance = max(variance, 1.0)  # the reference's noise is left just where the patterns are
    is_significant = explained > max(variance, 1e-2) * chdtri(degrees, _FALSE_ALARM)
    if not is_significant:
        return 0.0, 1.0
    share_beyond_chance = 1 - degrees * variance / explained
    pattern = min(in_band.power(basis @ weights) * share_beyond_chance, power)
    if pattern < _REFERENCE_PATTERN_SHARE * reference_power or not pattern:
        return 0.0, 1.0
    # A fault of the model does not average out: the values may be off by as much as would change
    # the equations by the whole pattern.
    return pattern, 1.0 + explained * share_beyond_chance / max(free_columns.shape[1], 1)


def _test_for_excess(
    problem: Problem, local: LocalProblem, in_band: InBand, power: float, point_count: int
) -> tuple[float, float]:
    """Return the power beyond the noise's, and the factor that it puts on the variances."""
    draws = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, len(local.error)))
    drawn_powers = np.array([in_band.power(draw) for draw in draws])
    expected = float(drawn_powers.mean())
    # Noise that rises with frequency has about a third as many independent points.
    degrees = point_count / 3
    max_ratio = chdtri(degrees, _FALSE_ALARM) / degrees
    max_ratio = max(max_ratio, 1 + 5 * drawn_powers.std() / expected)  # a few points may dominate
    reference_power = problem.noise_density * problem.bandwidth  # which is only roughly known
    excess = power - expected if power > max_ratio * expected + reference_power else 0.0
    return excess, (1 + excess / expected) ** 2


def _candidate_patterns(problem: Problem, local: LocalProblem) -> Floats:
    """Return smooth functions of the input, its slopes, its past, the edge's sign and the time."""
    equations, used = local.noise.equations, local.noise.used

    def normalised(column: Floats) -> Floats:
        return np.asarray(column / (np.abs(column[used]).max() or 1.0))

    x = normalised(equations.mean() - (problem.low + problem.high) / 2)
    slope, bend, jerk = (normalised(equations.mean(order)) for order in (1, 2, 3))
    columns = [np.abs(x - knot) for knot in np.linspace(-1, 1, _KNOTS)]
    columns += [slope * x**power for power in range(4)]
    columns += [bend * x**power for power in range(3)]
    columns += [slope**2, slope**2 * x, slope**3, jerk]
    for share in _MEMORY_SHARES:
        past = lfilter([1 - share], [1, -share], x)
        columns += [past, past * x]
    sign = problem.rows.polarity[:, -1]
    if np.ptp(sign):
        columns += [sign * column for column in (*legvander(x, 4).T, slope, slope * x)]
    columns += list(legvander(np.linspace(-1, 1, len(x)), 4).T[1:])
    return np.column_stack(columns[: max(int(used.sum()) // _ROWS_PER_PATTERN, 1)])


def _orthonormal_basis(columns: Floats) -> Floats:
    """Return orthonormal columns for the same space, as far as these are clearly independent."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    powers, directions = np.linalg.eigh(columns.T @ columns)
    kept = powers > 1e-11 * powers.max(initial=0)
    return np.asarray(columns @ (directions[:, kept] / np.sqrt(powers[kept])))
