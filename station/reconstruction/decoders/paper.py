"""The paper's named methods, on the samples as they were given.

They are linear, and a profile's curve, slope and reset are not. So the share of those terms in each
sample is worked out at the engine's limit and taken off first, and the input's pole is undone
last. The iterates then go to that limit. On a textbook profile neither step changes anything.

The limit also says where the samples determine the signal and whether they fit, which an early
iterate cannot.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from firmware_interface.model import Floats, Samples
from firmware_interface.model.sampler import Train
from firmware_interface.support.errors import InputError
from station.reconstruction import dense
from station.reconstruction.decoders.base import Channels, Piece
from station.reconstruction.decoders.job import GroupLimit
from station.reconstruction.decoders.readout import misfit_of
from station.reconstruction.decoders.solution import SolvedJob
from station.reconstruction.decoders.tiled import TiledDecoder
from station.reconstruction.engine import pocs
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import Stretch, places_within, seen_by
from station.reconstruction.methods import Settings
from station.reconstruction.task import FADE

ONE_STRETCH = 1 << 19  # samples or cells up to which a record is taken whole, and POCS is exact
DENSE_CONTEXT = 24  # Nyquist periods beyond a span that the dense solvers take
_SLOPE_STEP = 1e-3  # Nyquist periods; a difference over twice this is the slope to 2e-6


class PocsDecoder(TiledDecoder):
    """Gives an iterate of POCS: of the whole record if that is short enough, or else in windows."""

    def takes_whole(self) -> bool:
        fits = max(self.held, self.cells) <= ONE_STRETCH
        if self.task.method.tolerance and not (fits or self.task.span):
            raise too_long_to_follow()
        return super().takes_whole() or fits

    def output(self, solution: SolvedJob) -> Piece:
        piece = last_iterate(solution, self.task.method, whole=solution is self.solution)
        if self.task.bounds:
            return replace(piece, bounds=bounds(solution))
        return piece


class DenseDecoder(PocsDecoder):
    """Gives the result of a method that needs the inner products of all samples at once."""

    streams = False

    def takes_whole(self) -> bool:
        return True

    def push(self, channels: Channels, newest: Fraction, patient: bool = False) -> Iterator[Piece]:
        self.hold(channels, newest)
        if not self.task.span:  # what is far too long is refused before any work is done on it
            count = self.held // len(channels) - 1 if self.held > ONE_STRETCH else 0
            dense.require_size(count, self.cells / float(CELLS_PER_PERIOD))
        return iter(())


def too_long_to_follow() -> InputError:
    return InputError(
        f"The record has over {ONE_STRETCH:,} events or cells, too many to follow each "
        "iterate or a tolerance. Use a shorter piece, or give the number of iterations."
    )


def iterates(solution: SolvedJob, method: Settings) -> Iterator[Piece]:
    """Yield each iterate of a method on a whole record, from the first on."""
    if _by_engine(solution, method):
        return _engine_iterates(solution, method, every=True)
    return (_piece_of(solution, estimate) for estimate in _estimates(solution, method))


def last_iterate(solution: SolvedJob, method: Settings, whole: bool = True) -> Piece:
    """Return a method's result on a ``whole`` record, or that of POCS on one window."""
    if not whole or _by_engine(solution, method):
        return deque(_engine_iterates(solution, method, every=bool(method.tolerance)), 1)[0]
    return _piece_of(solution, deque(_estimates(solution, method), 1)[0])


def bounds(solution: SolvedJob) -> dense.Bounds:
    """Return ``γ(S)``, ``‖S‖`` and the best relaxation of a whole record."""
    task = solution.job.task
    return dense.bounds(_channels(solution), task.bandwidth, task.mixing)


def _by_engine(solution: SolvedJob, method: Settings) -> bool:
    """POCS on intervals is as exact in the engine, and faster. On points it is only close."""
    task = solution.job.task
    if method.method != "pocs":
        return False
    if task.span or (task.initial is None and not task.points):
        return True
    return not dense.fits(_channels(solution), task.bandwidth, task.mixing)


def _straightened(solved: GroupLimit) -> Stretch:
    """Return the given samples, less what the profile's curve, slope and reset add to them."""
    tracks = list(solved.given.tracks)
    for number, (samples, gains) in enumerate(solved.given):
        if samples.bend:
            signal = np.ascontiguousarray(seen_by(gains, solved.limit.coefficients))
            plain = Rows.of(samples)
            bent = plain.bent(signal)
            value = plain.sample(signal) + bent.value - bent.sample(signal)
            tracks[number] = replace(
                tracks[number], samples=replace(samples, value=value, bend=None)
            )
    return replace(solved.given, tracks=tuple(tracks))


def _engine_iterates(solution: SolvedJob, method: Settings, every: bool) -> Iterator[Piece]:
    relaxations, margin = tuple(method.relaxations()), solution.job.task.layout.context - FADE
    stretches = [_straightened(each) for each in solution.groups]
    runs = [pocs.iterates(stretch, relaxations, margin) for stretch in stretches]
    rows = [[Rows.of(samples) for samples, _ in stretch] for stretch in stretches]
    for number, estimates in enumerate(zip(*runs, strict=True)):
        if number == len(relaxations) or (every and number):
            parts = zip(rows, (stretch.gains for stretch in stretches), estimates, strict=True)
            misfit = sum((misfit_of(solution.job, *part) for part in parts), Misfit())
            yield solution.estimate(solution.value(estimates), misfit)
            if method.tolerance and misfit.relative <= method.tolerance:
                return


def _channels(solution: SolvedJob) -> list[Samples]:
    """Return each channel's straightened samples, in seconds after a common origin."""
    job, task, axis = solution.job, solution.job.task, solution.job.axis
    sources = [job.source(number) for number in range(len(task.mixing))]
    origin = _origin(solution)
    channels = [each.samples()[0] if isinstance(each, Train) else each for each in sources]
    for solved in solution.groups:
        for number, (samples, _) in zip(solved.group.channels, _straightened(solved), strict=True):
            if channels[number].bend:
                start, stop, value = (
                    np.array([samples.start, samples.stop, samples.value]) / axis.rate
                )
                base = axis.base / axis.cell_rate
                channels[number] = Samples(start, stop, value, channels[number].leak, base)
    channels = [samples.with_origin(origin) for samples in channels]
    if task.span is None:
        return channels
    reach = DENSE_CONTEXT / (2 * task.bandwidth)
    start, stop = task.span[0] - float(origin) - reach, task.span[1] - float(origin) + reach
    return [samples[places_within(samples, start, stop)] for samples in channels]


def _origin(solution: SolvedJob) -> Fraction:
    return solution.job.start / solution.job.task.cell_rate


def _estimates(solution: SolvedJob, method: Settings) -> Iterator[dense.Estimate]:
    task, channels, origin = solution.job.task, _channels(solution), float(_origin(solution))

    def given(seconds: Floats) -> Floats:
        assert task.initial
        return task.initial(seconds + origin)

    initial: dense.Signal | None = given if task.initial else None
    if initial is None and task.staircase:
        initial = dense.staircase(channels, task.bandwidth, task.mixing)
    options: dict[str, Any] = vars(method) | {"mixing": task.mixing, "initial": initial}
    return dense.iterate(channels, task.bandwidth, **options)


def _piece_of(solution: SolvedJob, estimate: dense.Estimate) -> Piece:
    task, seconds = solution.job.task, solution.grid.times - float(_origin(solution))
    value, lags = estimate.at(seconds), np.zeros(task.mixing.shape[1])
    for group in task.groups:
        lags[group.to_sources.any(axis=1)] = task.front_end(group).lag
    if lags.any():
        step = _SLOPE_STEP / (2 * task.bandwidth)
        value += lags * (estimate.at(seconds + step) - estimate.at(seconds - step)) / (2 * step)
    return solution.estimate(value, Misfit(error=estimate.residual**2, signal=1.0))
