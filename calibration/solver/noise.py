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

# Logarithms of a cause's variance over the jitter's: from none to speak of, to all there is.
_LOG_RATIOS = range(-16, 13, 4)


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of the ``used`` equations.

    Attributes:
        variances: Of a timestamp in s², of the threshold in (V s)², and of the input in V² s.
        factor: The covariance's lower Cholesky factor, in LAPACK's banded form.
    """

    equations: Equations
    used: Mask
    variances: Floats
    factor: Floats

    @classmethod
    def likeliest(cls, equations: Equations, error: Floats, used: Mask, floor: float) -> Noise:
        """Return the likeliest mixture of the causes. The input's is at least ``floor`` V²/Hz."""
        bands, error = _bands(equations, used), error[used]
        sizes = bands[:, 0].mean(axis=1)

        @cache
        def mixture(*log_ratios: int) -> tuple[float, Floats]:
            shares = np.exp([0, *log_ratios]) / sizes
            factor = _cholesky(bands, shares)
            variance = float(np.mean(_solve(factor, error) ** 2)) + 1e-300
            return len(error) * np.log(variance) + 2 * np.log(factor[0]).sum(), shares * variance

        least = _LOG_RATIOS[0]
        best = min(((r, r) for r in _LOG_RATIOS), key=lambda pair: mixture(*pair)[0])
        for step in (2, 1):
            one, two = best
            near = [(one + step, least), (least, two + step), (one, least), (least, two)]
            near += [(one + step, two), (one - step, two), (one, two + step), (one, two - step)]
            best = min([best, *near], key=lambda pair: mixture(*pair)[0])
        variances = np.maximum(mixture(*best)[1], [0, 0, floor / 2])
        return cls(equations, used, variances, _cholesky(bands, variances))

    def of(self, equations: Equations) -> Noise:
        """Return the same causes in other equations. A factor suits only its own slopes."""
        factor = _cholesky(_bands(equations, self.used), self.variances)
        return Noise(equations, self.used, self.variances, factor)

    def whiten(self, columns: Floats) -> Floats:
        """Return the used rows, mixed so that their noise is independent and of unit variance."""
        return _solve(self.factor, columns[self.used])

    def coloured(self, white: Floats) -> Floats:
        """Undo `whiten` for one column. Rows that are not used are zero."""
        mixed, error = self.factor * white, np.zeros(len(self.used))
        for lag in range(1, len(mixed)):
            mixed[0, lag:] += mixed[lag, :-lag]
        error[self.used] = mixed[0]
        return error

    @property
    def log_volume(self) -> float:
        """The logarithm of the determinant, for the events' times. It compares unlike models."""
        speed = np.abs(self.equations.by_events[self.used, -1])
        speed = np.maximum(speed, 0.01 * speed.mean())
        return 2 * float(np.log(self.factor[0] / speed).sum())

    def lateness(self, error: Floats) -> Floats:
        """Return how late each row's events are, so that the row would have no error without that.

        Neighbours share their jitter. What else is in an error made its last event late.
        """
        rows, slopes = self.equations.rows, self.equations.by_events
        weighted = dpbtrs(self.factor, error[self.used], lower=1)[0]
        events = rows.number[:, None] + np.arange(slopes.shape[1])
        pulls = (weighted[:, None] * slopes[self.used]).ravel()
        jitter = np.bincount(events[self.used].ravel(), pulls, events.max() + 1)
        late = self.variances[0] * jitter[events]
        late[:, -1] += self.equations.lateness(error - np.sum(slopes * late, axis=1))
        return np.asarray(late * self.used[:, None])


def _bands(equations: Equations, used: Mask) -> Floats:
    """Return the covariance that each cause gives at unit variance, in banded form."""
    timing, number = equations.by_events[used], equations.rows.number[used]
    threshold, white = np.zeros(timing.shape), np.zeros(timing.T.shape)
    threshold[:, -1], threshold[:, -2] = 1.0, equations.by_last_threshold[used]
    white[0] = (equations.gain**2 / equations.rows.length)[used]
    return np.array([shared_noise(timing, number), shared_noise(threshold, number), white])


def _cholesky(bands: Floats, variances: Floats) -> Floats:
    return np.asarray(dpbtrf(np.tensordot(variances, bands, 1), lower=1)[0])


def _solve(factor: Floats, columns: Floats) -> Floats:
    return np.asarray(dtbtrs(factor, columns, uplo="L")[0]).reshape(columns.shape)
