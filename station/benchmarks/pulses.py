"""The benchmark's record of pulses, and the prototype that `find_pulses` is measured against.

The prototype is the plain way with SciPy's sparse matrices. It knows only an ideal
integrate-and-fire circuit, and is told the noise and the smallest height.
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter1d
from scipy.sparse.linalg import splu

from firmware_interface.model import Events, Floats, Profile, Waveform
from firmware_interface.model.encoders import IntegrateAndFire
from firmware_interface.simulator.signals import PulseTrain
from station.benchmarks import records
from station.benchmarks.records import EXACT_TICK, NYQUIST_RATE, DrawnRecord
from station.reconstruction.pulses import find_pulses

_PULSE_RATE = 1e3  # a second
_EVENT_RATE = 12e3  # a second
_WIDTH = 40e-6  # s, the standard deviation of a Gaussian pulse
_JITTER = 1e-8  # s rms
_MIN_HEIGHT = 0.08  # V, a third of the smallest pulse
_DURATION = 12 * _WIDTH  # of the shape, whose peak lies in the middle
_TIMES = np.linspace(0, _DURATION, 481)
_SHAPE = Waveform(_TIMES, np.exp(-((_TIMES / _WIDTH - 6) ** 2) / 2))

_ROUNDS = 6  # of adding the pulses that the residual still shows
_STEPS = 12  # of Gauss-Newton in each round
_WEIGHTED_STEPS = 2  # of Gauss-Newton at the end, under the jitter's covariance
_CANDIDATES_AN_INTERVAL = 6  # start times that the matched filter tries
_PEAK_WINDOW = 25  # candidates; a new pulse must match best among this many neighbours


def draw(rng: Generator, count: int) -> DrawnRecord:
    """Draw Gaussian pulses that are each about three events long."""
    train = PulseTrain(_PULSE_RATE, _WIDTH, 0.8, int(rng.integers(1 << 32)))
    profile = Profile((IntegrateAndFire(threshold=1 / _EVENT_RATE, bias=1),))
    exact = records.encoded(profile, train, count, EXACT_TICK)
    return records.jittered(exact, rng, jitter=_JITTER * NYQUIST_RATE, tick=1e-9)


def decode(events: Events, profile: Profile) -> Waveform:
    """Return the pulses that the product finds, summed at the events' times."""
    return Waveform(events.times, find_pulses(events, profile, _SHAPE, quiet=True).at(events.times))


def prototype(events: Events, profile: Profile) -> Waveform:
    """Return the pulses that the prototype finds, summed at the events' times."""
    fit = _PulseFit(events, profile)
    fit.search()
    for _ in range(_WEIGHTED_STEPS):
        fit.weighted_step()
    return Waveform(events.times, fit.signal())


class _PulseFit:
    """The prototype's pulses so far, as their ``starts`` and ``heights``, and the steps on them."""

    def __init__(self, events: Events, profile: Profile) -> None:
        keys = profile.encoder.parameters
        self.times = events.times
        self.bias = keys["bias"]
        self.samples = keys["threshold"] - self.bias * np.diff(self.times)
        self.interval = np.median(np.diff(self.times))
        self.shape = make_interp_spline(_SHAPE.time, _SHAPE.value, k=7)
        self.area = self.shape.antiderivative()
        self.starts = np.zeros(0)
        self.heights = np.zeros(0)

    def signal(self) -> Floats:
        """Return the sum of the pulses at the events' times."""
        return np.append(0, np.cumsum(_rises(self.shape, self.times, self.starts) @ self.heights))

    def search(self) -> None:
        """Add the pulses that a matched filter finds in the residual, fit all, and repeat."""
        spacing = self.interval / _CANDIDATES_AN_INTERVAL
        candidates = np.arange(self.times[0], self.times[-1] - _DURATION, spacing)
        templates = _rises(self.area, self.times, candidates)
        norms = np.sqrt((templates * templates).sum(axis=0))
        residual = self.samples
        for _ in range(_ROUNDS):
            match = templates.T @ residual / norms
            heights = match / norms
            is_new = (match == maximum_filter1d(match, _PEAK_WINDOW)) & (heights > _MIN_HEIGHT)
            if not is_new.any():
                break
            self.starts = np.append(self.starts, candidates[is_new])
            self.heights = np.append(self.heights, heights[is_new])
            for _ in range(_STEPS):
                self._damped_step()
            residual = self.samples - _rises(self.area, self.times, self.starts) @ self.heights

    def weighted_step(self) -> None:
        """Take a step of generalised least squares, since neighbouring samples share jitter."""
        jacobian, residual = self._linearised()
        count = len(self.starts)
        # An event's jitter moves a sample in proportion to the integrator's input at that event.
        variance = (self.bias + self.signal()) ** 2 * self.interval
        covariance = sparse.diags_array(
            [variance[:-1] + variance[1:], -variance[1:-1], -variance[1:-1]], offsets=[0, 1, -1]
        )
        system = sparse.block_array([[covariance, jacobian], [jacobian.T, None]], format="csc")
        step = splu(system).solve(np.append(residual, np.zeros(2 * count)))[len(residual) :]
        self.heights = self.heights + step[:count]
        self.starts = self.starts + step[count:]

    def _damped_step(self) -> None:
        """Merge close pulses, take a Gauss-Newton step, and drop pulses that become too small."""
        self.starts, self.heights = _merge_close_pulses(
            self.starts, self.heights, self.interval / 3
        )
        jacobian, residual = self._linearised()
        count = len(self.starts)
        normal = jacobian.T @ jacobian
        damped = (normal + sparse.diags_array(1e-6 * normal.diagonal())).tocsc()
        step = splu(damped).solve(jacobian.T @ residual)
        heights = self.heights + step[:count]
        starts = self.starts + np.clip(step[count:], -self.interval / 4, self.interval / 4)
        is_kept = heights > _MIN_HEIGHT
        self.starts, self.heights = starts[is_kept], heights[is_kept]

    def _linearised(self) -> tuple[Any, Floats]:
        """Return the samples' derivatives by the heights and then the starts, and the residual."""
        by_start = _rises(self.shape, self.times, self.starts) @ sparse.diags_array(-self.heights)
        jacobian = sparse.hstack([_rises(self.area, self.times, self.starts), by_start], "csc")
        return jacobian, self.samples - jacobian[:, : len(self.starts)] @ self.heights


def _rises(curve: Any, times: Floats, starts: Floats) -> Any:
    """Return a column for each start: the curve's rise from each of the times to the next."""
    # Only the events from just before a pulse's start to just after its end see it.
    first = times.searchsorted(starts) - 1
    last = times.searchsorted(starts + _DURATION)
    events = np.clip(first[:, None] + np.arange((last - first).max() + 2), 0, len(times) - 1)
    rises = np.diff(curve(np.clip(times[events] - starts[:, None], 0, _DURATION)))
    rows = events[:, :-1].clip(0, len(times) - 2)
    places = rows.ravel(), np.repeat(np.arange(len(starts)), rows.shape[1])
    return sparse.csc_array((rises.ravel(), places), (len(times) - 1, len(starts)))


def _merge_close_pulses(
    starts: Floats, heights: Floats, max_distance: float
) -> tuple[Floats, Floats]:
    """Sort the pulses, and merge neighbours that are up to ``max_distance`` apart."""
    starts, heights = np.sort(starts), heights[np.argsort(starts)]
    group = np.cumsum(np.diff(starts, prepend=-np.inf) > max_distance) - 1
    total = np.asarray(np.bincount(group, heights), np.float64)
    return np.bincount(group, heights * starts) / total, total
