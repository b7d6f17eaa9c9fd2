"""What a fit leaves within the band, and how much of that is no noise.

Timing noise lies mostly above the band, where it does no harm and would hide an error that does.
Within the band, three things are told apart: noise of the fitted physical form, a pattern that
follows the input or the time, and any other excess, such as hum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.signal import lfilter
from scipy.sparse import csr_array
from scipy.special import chdtri

from calibration.solver.problem import Local, Problem
from firmware_interface.model import Floats

_REACH = 5  # Nyquist periods of the low-pass, to each side
_CHANCE = 1e-4  # that pure noise is taken for something else
_ROWS_A_PATTERN = 6
_KNOTS = 13  # of a broken line over the input's range
_MEMORIES = (0.5, 0.8, 0.95)  # what is kept of the input from one interval to the next
_OWN_PATTERN = 0.25  # of its noise's power, that a reference's own rounding and clipping may leave
_DRAWS = 8
_PEAK = 4.0  # times the stated rms, that the error may reach in the worst hundredth of the time


class InBand:
    """Turns the errors of one linearisation into volts within the band, a Nyquist period apart."""

    def __init__(self, problem: Problem, local: Local) -> None:
        self._noise, rate = local.noise, 2 * problem.band
        # The measured lengths share their jitter with the errors, and would rectify it.
        rows, used = local.noise.equations.rows, local.noise.used
        # At a DC level the timer's rounding repeats, and is not the noise that a signal meets.
        if any(varies := [each.stimulus.top > 0 for each in problem.measurements]):
            used = used & (problem.of_each(varies)[:, 0] > 0)
        place, before = np.empty(len(rows)), 0.0
        for part in (part for part in problem.parts if part.stop > part.start):
            place[part] = before + _REACH + 1 + (rows.middle[part] - rows.middle[part][0]) * rate
            before = place[part][-1] + _REACH + 1
        cell = np.rint(place)[:, None].astype(np.int64) + np.arange(-_REACH, _REACH + 1)
        lag = cell - place[:, None]
        taps = np.sinc(lag) * np.cos(np.pi * np.clip(lag / (2 * _REACH), -0.5, 0.5)) ** 2
        taps *= (rows.length * rate * used)[:, None]
        cells, row = np.unique(cell, return_inverse=True)
        entries = row.ravel(), np.repeat(np.arange(len(cell)), cell.shape[1])
        low_pass = csr_array((taps.ravel(), entries), (len(cells), len(cell)))
        # Jitter cancels between neighbours only where none of them is missing.
        sums = low_pass.sum(axis=1)
        whole = np.abs(sums - 1) < 0.03
        if whole.sum() <= 0.3 * np.count_nonzero(sums > 0.5):
            whole = sums > min(0.5, sums.max() / 2)
        self._low_pass, self._sums = low_pass[whole], sums[whole]

    def volts(self, white: Floats) -> Floats:
        """Return the part within the band of errors that were scaled to unit noise."""
        error = self._noise.coloured(white) / self._noise.equations.gain
        return np.asarray(self._low_pass @ error / self._sums)

    def power(self, white: Floats) -> float:
        return float(np.mean(self.volts(white) ** 2)) + 1e-300


@dataclass(frozen=True)
class Leftover:
    """Sizes are rms volts within the band.

    Attributes:
        error: All that the fit leaves.
        pattern: The part that follows the input or the time; zero if chance explains it.
        unexplained: That pattern, or whatever else stands above the noise.
        peak: ``unexplained``, or more if it comes in rare bursts.
        widening: The factor on the variances of the fitted values.
    """

    error: float
    pattern: float
    unexplained: float
    peak: float
    widening: float

    @property
    def is_mostly_noise(self) -> bool:
        """Whether a perfect model would gain less than 3 dB."""
        return self.unexplained**2 < self.error**2 / 2

    @classmethod
    def of(cls, problem: Problem, local: Local, fitted: Floats) -> Leftover:
        """``fitted`` has the Jacobian's columns for the unknowns that were free."""
        in_band, white, noise = InBand(problem, local), local.error, local.noise
        volts = in_band.volts(white)
        power = in_band.power(white)

        patterns = noise.whiten(_patterns(problem, local) * noise.equations.gain[:, None])
        basis = _basis(np.column_stack([fitted, patterns]))
        rank = max(basis.shape[1] - _basis(fitted).shape[1], 1)
        weights = basis.T @ white
        explained = float(weights @ weights)
        variance = max((float(white @ white) - explained) / max(len(white) - len(weights), 1), 0.0)
        of_the_reference = problem.noise_density * problem.band
        if of_the_reference > 0.1 * power:
            variance = max(variance, 1.0)  # that noise is left just where the patterns are
        pattern, widening = 0.0, 1.0
        if explained > max(variance, 1e-2) * chdtri(rank, _CHANCE):
            share = 1 - rank * variance / explained
            pattern = min(in_band.power(basis @ weights) * share, power)
        if pattern < _OWN_PATTERN * of_the_reference:
            pattern = 0.0
        elif pattern:
            # A fault of the model does not average out: the values may be off by as much as
            # would change the equations by the whole pattern.
            widening += explained * share / max(fitted.shape[1], 1)

        draws = np.random.default_rng(0).standard_normal((_DRAWS, len(white)))
        drawn = np.array([in_band.power(draw) for draw in draws])
        expected = float(drawn.mean())
        # Noise that rises with frequency has about a third as many independent samples.
        by_chance = chdtri(len(volts) / 3, _CHANCE) / (len(volts) / 3)
        by_chance = max(by_chance, 1 + 5 * drawn.std() / expected)  # a few samples may rule
        is_excess = power > by_chance * expected + of_the_reference  # which is only roughly known
        excess = power - expected if is_excess else 0.0
        widening = max(widening, (1 + excess / expected) ** 2)
        unexplained = max(pattern, excess)
        bursts = np.quantile(volts**2, 0.995) / _PEAK**2 if unexplained else 0.0
        sizes = np.sqrt([power, pattern, unexplained, max(unexplained, bursts)]).tolist()
        return cls(sizes[0], sizes[1], sizes[2], sizes[3], widening)


def _patterns(problem: Problem, local: Local) -> Floats:
    """Return smooth functions of the input, its slopes, its past, the edge's sign and the time."""
    equations, used = local.noise.equations, local.noise.used

    def unit(column: Floats) -> Floats:
        return np.asarray(column / (np.abs(column[used]).max() or 1.0))

    x = unit(equations.mean() - (problem.low + problem.high) / 2)
    slope, bend, jerk = (unit(equations.mean(order)) for order in (1, 2, 3))
    columns = [np.abs(x - knot) for knot in np.linspace(-1, 1, _KNOTS)]
    columns += [slope * x**power for power in range(4)] + [bend * x**power for power in range(3)]
    columns += [slope**2, slope**2 * x, slope**3, jerk]
    for kept in _MEMORIES:
        past = lfilter([1 - kept], [1, -kept], x)
        columns += [past, past * x]
    if np.ptp(sign := problem.rows.polarity[:, -1]):
        columns += [sign * column for column in (*legvander(x, 4).T, slope, slope * x)]
    columns += list(legvander(np.linspace(-1, 1, len(x)), 4).T[1:])
    return np.column_stack(columns[: max(int(used.sum()) // _ROWS_A_PATTERN, 1)])


def _basis(columns: Floats) -> Floats:
    """Return orthonormal columns that span these, as far as they are clearly independent."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    powers, directions = np.linalg.eigh(columns.T @ columns)
    kept = powers > 1e-11 * powers.max(initial=0)
    return np.asarray(columns @ (directions[:, kept] / np.sqrt(powers[kept])))
