"""The covariance of the equations' errors, learnt from the errors themselves.

It has a physical form, since a free one would explain away any error within the band. Three causes
are told apart, by how each links an error with its neighbours':

- jitter: a late timestamp lengthens one interval and shortens the next;
- threshold noise: in an ASDM it also ends one interval and starts the next;
- noise on the input or its reference, which links nothing and grows with the interval.

So the covariance is banded, and its Cholesky factor makes the errors independent.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs, dtbtrs

from firmware_interface.model import Floats, Mask
from firmware_interface.model.equations import Equations, shared_noise

# The natural logarithms of a cause's share of the errors' variance over the jitter's share, at
# which the search begins: from none to speak of, to all there is.
_LOG_RATIOS = range(-16, 13, 4)
_NEGLIGIBLE = _LOG_RATIOS[0]


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of some equations.

    Attributes:
        used: Marks the rows that count. The covariance is that of these alone.
        variances: The sizes of the three causes: a timestamp's in s², the threshold's in (V s)²,
            and the input's in V² s.
        factor: The covariance's lower Cholesky factor, in LAPACK's banded form.
    """

    equations: Equations
    used: Mask
    variances: Floats
    factor: Floats

    @classmethod
    def likeliest(
        cls, equations: Equations, error: Floats, used: Mask, min_input_density: float
    ) -> Noise:
        """Return the mixture of the three causes under which these errors are likeliest.

        The input's noise is taken to be at least ``min_input_density``, in V²/Hz.
        """
        bands = _unit_covariances(equations, used)
        error = error[used]
        mean_diagonals = bands[:, 0].mean(axis=1)

        @cache
        def fit_scale(log_ratios: tuple[int, int]) -> tuple[float, Floats]:
            """Return minus twice the log likelihood of a mixture, and its three variances."""
            shares = np.exp([0, *log_ratios]) / mean_diagonals
            factor = _cholesky(bands, shares)
            scale = float(np.mean(_solve_lower(factor, error) ** 2)) + 1e-300
            return len(error) * np.log(scale) + 2 * np.log(factor[0]).sum(), shares * scale

        def cost(log_ratios: tuple[int, int]) -> float:
            return fit_scale(log_ratios)[0]

        # Begin with the threshold's and the input's noise alike, then try each without the other.
        best = min(((ratio, ratio) for ratio in _LOG_RATIOS), key=cost)
        for step in (2, 1):
            of_threshold, of_input = best
            candidates = [
                best,
                (of_threshold + step, _NEGLIGIBLE),
                (_NEGLIGIBLE, of_input + step),
                (of_threshold, _NEGLIGIBLE),
                (_NEGLIGIBLE, of_input),
                (of_threshold + step, of_input),
                (of_threshold - step, of_input),
                (of_threshold, of_input + step),
                (of_threshold, of_input - step),
            ]
            best = min(candidates, key=cost)
        _, variances = fit_scale(best)
        variances = np.maximum(variances, [0, 0, min_input_density / 2])
        return cls(equations, used, variances, _cholesky(bands, variances))

    def for_equations(self, equations: Equations) -> Noise:
        """Return the same variances in other equations, whose derivatives need a new factor."""
        factor = _cholesky(_unit_covariances(equations, self.used), self.variances)
        return Noise(equations, self.used, self.variances, factor)

    def whiten(self, columns: Floats) -> Floats:
        """Return the used rows, mixed so that their noise is independent and of unit variance."""
        return _solve_lower(self.factor, columns[self.used])

    def unwhiten(self, whitened: Floats) -> Floats:
        """Undo `whiten` for one column. Rows that are not used are zero."""
        diagonals = self.factor * whitened
        for lag in range(1, len(diagonals)):
            diagonals[0, lag:] += diagonals[lag, :-lag]
        error = np.zeros(len(self.used))
        error[self.used] = diagonals[0]
        return error

    @property
    def log_determinant(self) -> float:
        """The logarithm of the covariance's determinant, with the errors taken as times.

        Added to χ², it lets fits with different noise be compared. In volt-seconds a fit could gain
        merely by shrinking the circuit's gain.
        """
        speed = np.abs(self.equations.by_events[self.used, -1])
        speed = np.maximum(speed, 0.01 * speed.mean())
        return 2 * float(np.log(self.factor[0] / speed).sum())

    def lateness(self, error: Floats) -> Floats:
        """Return how late noise has made each event of each row, to judge by these errors.

        The jitter's part is its conditional mean, which neighbouring rows share. What else is in a
        row's error is put down to its last event.
        """
        rows, slopes = self.equations.rows, self.equations.by_events
        weighted_error = dpbtrs(self.factor, error[self.used], lower=1)[0]
        event_numbers = rows.number[:, None] + np.arange(slopes.shape[1])
        pulls = (weighted_error[:, None] * slopes[self.used]).ravel()
        pull_on_event = np.bincount(
            event_numbers[self.used].ravel(), pulls, event_numbers.max() + 1
        )
        jitter_variance = self.variances[0]
        lateness = jitter_variance * pull_on_event[event_numbers]
        lateness[:, -1] += self.equations.lateness(error - np.sum(slopes * lateness, axis=1))
        return np.asarray(lateness * self.used[:, None])


def _unit_covariances(equations: Equations, used: Mask) -> Floats:
    """Return the covariance that each of the three causes gives at unit variance, as bands."""
    by_time, number = equations.by_events[used], equations.rows.number[used]
    by_threshold = np.zeros(by_time.shape)
    by_threshold[:, -1] = 1.0
    by_threshold[:, -2] = equations.by_last_threshold[used]
    of_input = np.zeros(by_time.T.shape)
    of_input[0] = (equations.gain**2 / equations.rows.length)[used]
    return np.array([shared_noise(by_time, number), shared_noise(by_threshold, number), of_input])


def _cholesky(bands: Floats, variances: Floats) -> Floats:
    return np.asarray(dpbtrf(np.tensordot(variances, bands, 1), lower=1)[0])


def _solve_lower(factor: Floats, columns: Floats) -> Floats:
    return np.asarray(dtbtrs(factor, columns, uplo="L")[0]).reshape(columns.shape)
