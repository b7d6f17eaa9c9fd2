"""Which of an ASDM's edges rise, when the board does not say and may miss one.

Edges alternate, so each missed or stray one turns the sign of all that follows. Each interval gives
the input's mean, in units of the feedback, with no need of a profile. Where one cannot be predicted
from those before it, a few are skipped, and those that follow are tried with both signs. A turn
needs two things: the signal goes on smoothly, and the time that was skipped holds a number of
intervals that differs from those seen by an odd one. A step in the input passes only the first.
"""

from dataclasses import replace

import numpy as np

from firmware_interface.model import Encoder, Floats, Ints, Signs
from firmware_interface.model.sampler import Train, bounces

REACH = 12  # Nyquist periods of edges that are needed to each side
_BEFORE, _AFTER, _MOST_SKIPPED = 6, 3, 7  # intervals
_SWING, _NOISE, _JUMP = 0.3, 0.01, 0.15  # of the feedback
_LEAST_DENSITY = 1.95  # with no input
_SURPRISE = 40.0  # in squared standard deviations, as are the costs below
_PRICE, _PRICE_OF_A_TURN = 5.0, 4.0
_TIME_ERROR, _TIME_LIMIT = 0.1, 0.4  # of the idle interval
_HOLE = 3.0  # Nyquist periods in which the count is lost
_RISING = 0.6  # of the feedback, where the signal is heading at an overload
_OVERSHOOT = 0.03  # of the feedback, in a step


def hidden(encoder: Encoder, bandwidth: float) -> bool:
    """Whether a circuit's edges are so sparse that a turn of the sign would pass unseen."""
    sparse = (encoder.idle_rate or np.inf) < _LEAST_DENSITY * 2 * bandwidth
    return encoder.alternates and sparse


def polarities(train: Train, bandwidth: float, first: int) -> tuple[Signs, int | None]:
    """The true polarity of edges that were taken to alternate. Those before ``first`` are known.

    Also gives the first edge from which that cannot be told, if there is one.
    """
    # A bounce counts as one edge, whatever it left the pin at.
    kept = ~bounces(replace(train, polarity=np.ones_like(train.polarity)))
    turns = np.where(kept | (np.arange(len(kept)) < first), 1, -1).astype(np.int8)
    edges = replace(train, polarity=train.polarity * np.cumprod(turns, dtype=np.int8))[kept]
    numbers, doubt = np.flatnonzero(kept), None
    if len(numbers) > _BEFORE + _AFTER + 2:
        means = _Means(edges, 2 * bandwidth)
        for closing, turned in means.turns(int(numbers.searchsorted(first))):
            if turned is None:
                doubt = int(numbers[closing])
                break
            turns[numbers[closing]] *= -1
    return train.polarity * np.cumprod(turns, dtype=np.int8), doubt


class _Means:
    """The input's mean over each interval. Times are in Nyquist periods."""

    def __init__(self, edges: Train, nyquist: float) -> None:
        self.time, self.state = edges.time * nyquist, edges.polarity[:-1].astype(np.float64)
        self.length = np.maximum(np.diff(self.time), 1e-9)
        self.middle = self.time[:-1] + self.length / 2
        self.idle = 2 / float(np.median(1 / self.length[1:] + 1 / self.length[:-1]))
        self.x = self.state * (1 - self.idle / self.length)
        self.lost, self.good = edges.broken[1:], ~(edges.broken | edges.repeats)[1:]
        self.noise = _NOISE

    def turns(self, first: int) -> list[tuple[int, bool | None]]:
        """Each edge from ``first`` on at which the sign turns, with None if that cannot be told."""
        found: list[tuple[int, bool | None]] = []
        x, count, done = self.x, len(self.x), first - 1
        sample = np.arange(_BEFORE, count, max(count // 64, 1))[:, None] + np.arange(-_BEFORE, 1)
        self.noise *= max(3 * float(np.median(self._costs(sample, 1.0, 1)[0])) ** 0.5, 1)
        bends = np.abs(x[2:] - 2 * x[1:-1] + x[:-2]) > _JUMP
        jumps = np.flatnonzero(bends | (self.length[2:] > _HOLE)) + 2
        jumps = jumps[(jumps >= _BEFORE) & (jumps < count - _AFTER)]
        windows = jumps[:, None] + np.arange(-_BEFORE, 1)
        surprising = self._costs(windows, 1.0, 1)[0] > _SURPRISE / 4
        for k in jumps[surprising | (self.length[jumps] > _HOLE)].tolist():
            if k <= done or self.lost[k]:
                continue
            if self.length[k] > max(_HOLE, 4 * self.idle):
                self.good[k] = False
                heading = 3 * x[[k - 1, k + 1]] - 2 * x[[k - 2, k + 2]]
                if (heading * np.sign(x[k])).max() < _RISING:  # no overload explains it
                    return [*found, (k, None)]
            elif guess := self._likeliest(k):
                start, stop, turned = guess
                self.good[start:stop], done = False, stop - 1
                if turned and stop >= first:
                    found.append((stop, True))
                    self.x[stop:] *= -1
                    self.state[stop:] *= -1
        return found

    def _likeliest(self, k: int) -> tuple[int, int, bool] | None:
        """The intervals to skip at a surprising one, and whether the sign turns after them."""
        good = np.flatnonzero(self.good[max(k - 4 * _BEFORE, 0) : k]) + max(k - 4 * _BEFORE, 0)
        if len(good) <= _BEFORE:
            return None
        runs = [(k, k)] + [
            (start, stop)
            for start in {k, max(int(good[-1]), k - 1)}
            for stop in range(k + (start == k), start + _MOST_SKIPPED + 1)
            if stop + _AFTER <= len(self.x) and not self.lost[start : stop + _AFTER].any()
        ]
        start, stop = np.array([*runs, *runs[1:]]).T
        sign = np.where(np.arange(len(start)) < len(runs), 1.0, -1.0)
        past = np.where(start[:, None] > good[-1], good[-_BEFORE:], good[-_BEFORE - 1 : -1])
        windows = np.hstack([past, stop[:, None] + np.arange(_AFTER)])
        span = self.time[stop] - self.time[start]
        places = self.time[start, None] + span[:, None] * (np.arange(3) + 0.5) / 3
        surprise, spread, x = self._costs(windows, sign[:, None], _AFTER, places)
        if surprise[0] < _SURPRISE:
            return None
        # The intervals that such a signal makes in that time, from the state that the pin was in.
        x, state = np.clip(x, -0.9, 0.9), self.state[start]
        period, opening = (2 / (1 - x**2)).mean(axis=1), (1 / (1 - state[:, None] * x)).mean(axis=1)
        odd = (stop - start + (sign < 0)) % 2
        periods = np.maximum(np.rint((span / self.idle - odd * opening) / period), 1 - odd)
        off = np.abs(span / self.idle - odd * opening - periods * period) * (span > 0)
        cost = surprise + spread + _PRICE * (stop - start)
        cost += np.minimum(off / _TIME_ERROR, _TIME_LIMIT / _TIME_ERROR) ** 2
        limit = _TIME_LIMIT * np.maximum(span / self.idle / 3, 1) ** 0.5
        # Means that lie between their neighbours may be a step, unless the time fits very well.
        ends = self.x[past[:, -1]], self.x[stop]
        skipped = self.x[np.minimum(start[:, None] + np.arange(_MOST_SKIPPED), stop[:, None])]
        beyond = (
            np.abs(skipped - np.mean(ends, axis=0)[:, None]).max(axis=1) - np.ptp(ends, axis=0) / 2
        )
        flat = np.minimum(*np.abs(np.subtract(ends, (self.x[past[:, -3]], self.x[stop + 2]))))
        limit = np.where(beyond < _OVERSHOOT, _TIME_ERROR * (flat > _OVERSHOOT), limit)
        cost[sign < 0] += np.where(off < limit, _PRICE_OF_A_TURN, np.inf)[sign < 0]
        best = int(np.argmin(cost))
        return (
            int(start[best]),
            int(stop[best]),
            bool(sign[best] < 0 and surprise[best] < surprise[0] / 4),
        )

    def _costs(
        self, windows: Ints, sign: Floats | float, last: int, places: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """How surprising the ``last`` means of each window are with this sign, given the others.

        Also gives the log of their spread, and the likeliest signal at some ``places``.
        """
        middle, length, x = self.middle[windows], self.length[windows], self.x[windows]
        x[:, -last:] *= sign
        # Each mean is that of two points, by Gauss's rule.
        points = middle[..., None] + length[..., None] * [-0.2887, 0.2887]
        lags = points[:, :, None, :, None] - points[:, None, :, None, :]
        covariance = _SWING**2 * (np.sinc(lags).mean(axis=(3, 4)) + 1)
        covariance += self.noise**2 * np.eye(windows.shape[1])
        root = np.linalg.cholesky(covariance)
        white = np.linalg.solve(root, x[..., None])[:, -last:, 0]
        spread = 2 * np.log(np.diagonal(root, axis1=1, axis2=2)[:, -last:]).sum(axis=1)
        signal = np.zeros(0)
        if places is not None:
            shared = np.sinc(places[:, :, None, None] - points[:, None]).mean(axis=3) + 1
            signal = (_SWING**2 * shared @ np.linalg.solve(covariance, x[..., None]))[..., 0]
        return np.sum(white**2, axis=1), spread, signal
