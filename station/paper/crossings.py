"""The paper's last figure: level crossings below the Nyquist rate, from two first estimates.

The paper does not name its signal. This one is white within the band, 26 periods long, and drawn
until it has 20 crossings, which gives the paper's density.
"""

from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Samples
from station.paper.periodic import PERIOD, basis
from station.reconstruction import dense
from station.reconstruction.dense.crossings import stairs

SHOWN_ITERATES = (1, 30, 3000)  # these are kept beside the limit

_DURATION = 26  # Nyquist periods
_CROSSING_COUNT = 20  # in that time, which makes the paper's density of 0.77
_LEVEL_STEP = 1.9  # with levels this far apart, a signal of unit power has about 20 crossings
_PLOTTED_POINTS = 20  # a Nyquist period
_SEARCHED_POINTS = 500  # a Nyquist period, so close that no two crossings lie between neighbours
_BANDWIDTH = 0.5  # cycles a Nyquist period


@dataclass(frozen=True, eq=False)
class Crossings:
    """A signal, its level crossings and its estimates. Time is in Nyquist periods.

    Attributes:
        staircase: The steps that the crossings alone suggest, before they are bandlimited.
        estimates: By the name of the first estimate (``zero`` or ``staircase``), the iterates of
            `SHOWN_ITERATES` and then the limit.
    """

    time: Floats
    signal: Floats
    samples: Samples
    staircase: Floats
    estimates: dict[str, list[Floats]]

    @property
    def density(self) -> float:
        return len(self.samples) / _DURATION

    def error_db(self, estimate: Floats) -> float:
        """Return the power of an estimate's error against the signal's."""
        return float(10 * np.log10(np.sum((estimate - self.signal) ** 2) / np.sum(self.signal**2)))


def level_crossings(seed: int = 0) -> Crossings:
    """Draw signals until one has the paper's density, and estimate it on the whole line."""
    random = np.random.default_rng(seed)
    grid = np.linspace(0, _DURATION, _DURATION * _SEARCHED_POINTS + 1)
    functions = basis(grid)
    while True:
        signal = functions @ random.standard_normal(PERIOD)
        samples = _find_crossings(grid, signal)
        if len(samples) == _CROSSING_COUNT:
            break
    plotted = slice(None, None, _SEARCHED_POINTS // _PLOTTED_POINTS)
    time = grid[plotted]
    channels = [samples]

    estimates = {}
    for name, initial in ("zero", None), ("staircase", dense.staircase(channels, _BANDWIDTH)):
        iterates = list(
            dense.iterate(channels, _BANDWIDTH, iterations=max(SHOWN_ITERATES), initial=initial)
        )
        limit = dense.solve(channels, _BANDWIDTH, initial=initial)
        kept = [*(iterates[number - 1] for number in SHOWN_ITERATES), limit]
        estimates[name] = [estimate.at(time)[:, 0] for estimate in kept]
    staircase = stairs(samples.value)[np.searchsorted(samples.stop, time, "right")]
    return Crossings(time, signal[plotted], samples, staircase, estimates)


def _find_crossings(grid: Floats, signal: Floats) -> Samples:
    """Return the level crossings as point samples, by straight lines between the grid's points."""
    level_below = np.floor(signal / _LEVEL_STEP)
    before = np.flatnonzero(np.diff(level_below))  # the grid point before each crossing
    levels = _LEVEL_STEP * np.maximum(level_below[before], level_below[before + 1])
    share = (levels - signal[before]) / np.diff(signal)[before]
    times = grid[before] + share * np.diff(grid)[before]
    return Samples(times, times, levels, points=True)
