"""The entries of this package: from samples and a method to estimates of the sources."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Samples
from firmware_interface.support.errors import InputError
from station.reconstruction.dense.operator import Bounds, Sampling
from station.reconstruction.dense.record import (
    MAX_PERIODS,
    MAX_SAMPLES,
    Record,
    Signal,
    require_size,
)
from station.reconstruction.dense.solvers import SOLVERS, Iterate
from station.reconstruction.methods import Relaxation, Settings

# The paper sets POCS and its limit in the Sobolev space, and the older methods in L².
_SOBOLEV_METHODS = ("pocs", "cg", "pinv")


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate ``u = u0 + S* c`` of the sources, which is bandlimited and has no end in time.

    Attributes:
        iteration: How many iterations led to it.
        residual: ``‖s - S u‖ / ‖s‖``, in the norm of ``D``.
    """

    iteration: int
    residual: float
    _record: Record
    _initial: Signal | None
    _amplitudes: tuple[Floats, ...]

    def at(self, times: ArrayLike) -> Floats:
        """Return the values at times in seconds, with a column for each source."""
        record, seconds = self._record, np.asarray(times, np.float64).ravel()
        values = np.zeros((len(seconds), record.mixing.shape[1]))
        if self._initial is not None:
            values += self._initial(seconds)
        for group, amplitudes in zip(record.groups(), self._amplitudes, strict=True):
            values += record.sources(group, amplitudes, seconds)
        return values


def solve(
    channels: Sequence[Samples],
    bandwidth: float,
    *,
    mixing: ArrayLike | None = None,
    method: str = "pinv",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    initial: Signal | None = None,
    seed: int = 0,
) -> Estimate:
    """Return a method's last estimate. The arguments are those of `iterate`."""
    settings = Settings(method, iterations, relaxation, tolerance, seed)
    estimates = _estimates(_checked_record(channels, bandwidth, mixing), settings, initial)
    return deque(estimates, maxlen=1)[0]


def iterate(
    channels: Sequence[Samples],
    bandwidth: float,
    *,
    mixing: ArrayLike | None = None,
    method: str = "pocs",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    initial: Signal | None = None,
    seed: int = 0,
) -> Iterator[Estimate]:
    """Yield each estimate of a method, from the first iteration on.

    The channels share an origin, and all times are seconds after it. ``mixing`` has a row for each
    channel and a column for each source. ``initial``, the first estimate, is taken to be
    bandlimited. The other options are those of `reconstruct`.
    """
    settings = Settings(method, iterations, relaxation, tolerance, seed)
    return _estimates(_checked_record(channels, bandwidth, mixing), settings, initial)


def bounds(
    channels: Sequence[Samples], bandwidth: float, mixing: ArrayLike | None = None
) -> Bounds:
    """Return ``γ(S)``, ``‖S‖`` and the best relaxation of POCS."""
    record = _checked_record(channels, bandwidth, mixing)
    spectrum = np.concatenate([record.operator(group).spectrum() for group in record.groups()])
    return Bounds(float(np.sqrt(spectrum.min())), float(np.sqrt(spectrum.max())))


def fits(channels: Sequence[Samples], bandwidth: float, mixing: ArrayLike | None = None) -> bool:
    """Tell whether a record is within `MAX_SAMPLES` and `MAX_PERIODS`."""
    count, periods = Record.of(channels, bandwidth, mixing).size
    return count <= MAX_SAMPLES and periods <= MAX_PERIODS


def _checked_record(
    channels: Sequence[Samples], bandwidth: float, mixing: ArrayLike | None
) -> Record:
    record = Record.of(channels, bandwidth, mixing)
    require_size(*record.size)
    if not record.groups():
        raise InputError("There are too few events for one sample. Give a longer record.")
    return record


def _estimates(record: Record, settings: Settings, initial: Signal | None) -> Iterator[Estimate]:
    """Run a solver on each group of channels, for what the first estimate leaves unexplained."""
    record = replace(record, sobolev=settings.method in _SOBOLEV_METHODS)
    unexplained = record if initial is None else record.minus(initial)
    groups = record.groups()
    operators = [record.operator(group) for group in groups]

    def total_norm(sequences: Iterable[Floats]) -> float:
        return math.hypot(*map(Sampling.norm, operators, sequences))

    sample_norm = total_norm(map(record.samples, groups))
    solver = SOLVERS[settings.method]
    runs = [
        solver(operator, unexplained.samples(group), settings)
        for operator, group in zip(operators, groups, strict=True)
    ]
    for iteration, by_group in enumerate(_in_lockstep(runs), 1):
        residual = total_norm(step.residual for step in by_group) / (sample_norm or 1)
        amplitudes = tuple(step.amplitudes for step in by_group)
        yield Estimate(iteration, residual, unexplained, initial, amplitudes)
        if settings.tolerance and residual <= settings.tolerance:
            return


def _in_lockstep(runs: list[Iterator[Iterate]]) -> Iterator[list[Iterate]]:
    """Yield each group's next iterate. A group that has finished keeps its last one."""
    latest = [next(run) for run in runs]
    yield latest
    for fresh in zip_longest(*runs):
        latest = [new or old for new, old in zip(fresh, latest, strict=True)]
        yield latest
