"""The decoders of the paper's named methods, which work on the samples with no repair.

These methods are linear, and a profile's curve, slope and reset are not. So the engine's limit is
found first. The share of those terms in each sample is worked out at that limit and subtracted, and
the input's pole is undone last. The iterates then converge to the limit. On a textbook profile
neither step changes anything.

The limit also tells where the samples determine the signal and whether they fit, which an early
iterate cannot. So ``valid`` and the diagnosis of an iterate start from the limit's.

POCS mostly runs in the engine, in linear time. The other methods run in `dense`.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any, TypeVar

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
from station.reconstruction.engine.stretch import Stretch, samples_within, seen_by
from station.reconstruction.methods import Settings
from station.reconstruction.task import FADE

MAX_WHOLE_SIZE = 1 << 19  # samples or cells up to which a record is one job, and POCS is exact
_DENSE_CONTEXT = 24  # Nyquist periods of samples that the dense solvers take beyond a span
_SLOPE_STEP = 1e-3  # Nyquist periods; a difference over twice this is the slope to 2e-6

_T = TypeVar("_T")


class PocsDecoder(TiledDecoder):
    """The decoder that gives an iterate of POCS.

    A record of up to `MAX_WHOLE_SIZE` is one job. On a longer one, each job iterates by itself.
    """

    def wants_one_job(self) -> bool:
        is_short = max(self.held_count, self.cell_count) <= MAX_WHOLE_SIZE
        # With a tolerance, each of several jobs would stop at another iterate.
        if self.task.method.tolerance and not (is_short or self.task.span):
            raise too_long_error()
        return super().wants_one_job() or is_short

    def output(self, solution: SolvedJob) -> Piece:
        piece = last_iterate(solution, self.task.method, is_whole=solution is self.whole_solution)
        if self.task.bounds:
            return replace(piece, bounds=bounds(solution))
        return piece


class DenseDecoder(PocsDecoder):
    """The decoder of the methods that need the inner products of all samples at once."""

    can_stream = False

    def wants_one_job(self) -> bool:
        return True

    def push(
        self, channels: Channels, newest: Fraction, may_defer: bool = False
    ) -> Iterator[Piece]:
        self.hold(channels, newest)
        if not self.task.span:
            # A record that is far too long is refused before any work is done on it. For a shorter
            # one, the dense solver checks the exact number of samples later.
            is_far_too_long = self.held_count > MAX_WHOLE_SIZE
            sample_count = self.held_count // len(channels) - 1 if is_far_too_long else 0
            dense.require_size(sample_count, self.cell_count / float(CELLS_PER_PERIOD))
        return iter(())


def too_long_error() -> InputError:
    """Return the error for a record that would have to be one job, and is too long for that."""
    max_periods = int(MAX_WHOLE_SIZE / CELLS_PER_PERIOD)
    return InputError(
        f"The record has over {MAX_WHOLE_SIZE:,} events or {max_periods:,} Nyquist periods, too "
        "many to follow each iterate or a tolerance. Use a shorter piece, or give the number of "
        "iterations."
    )


def iterates(solution: SolvedJob, method: Settings) -> Iterator[Piece]:
    """Yield each iterate of a method on a whole record, from the first on."""
    if _runs_in_engine(solution, method):
        return _engine_iterates(solution, method, every=True)
    return (_dense_piece(solution, estimate) for estimate in _dense_iterates(solution, method))


def last_iterate(solution: SolvedJob, method: Settings, is_whole: bool = True) -> Piece:
    """Return a method's result on a whole record, or that of POCS on one job of a longer record."""
    if not is_whole or _runs_in_engine(solution, method):
        # To stop at a tolerance, every iterate's residual has to be looked at.
        return _last(_engine_iterates(solution, method, every=bool(method.tolerance)))
    return _dense_piece(solution, _last(_dense_iterates(solution, method)))


def bounds(solution: SolvedJob) -> dense.Bounds:
    """Return ``γ(S)``, ``‖S‖`` and the best relaxation of a whole record."""
    task = solution.job.task
    return dense.bounds(_dense_samples(solution), task.bandwidth, task.mixing)


def _last(items: Iterator[_T]) -> _T:
    """Run an iterator to its end, and return its last item."""
    return deque(items, maxlen=1)[0]


def _runs_in_engine(solution: SolvedJob, method: Settings) -> bool:
    """Tell whether a method is to run in the engine, and not in `dense`.

    The engine has only POCS. On intervals it is as exact as the dense form, and faster. On points
    it is only close. So points and a first estimate go to `dense`, if the record fits there.
    """
    task = solution.job.task
    if method.method != "pocs":
        return False
    if task.span or (task.initial is None and not task.has_points):
        return True
    return not dense.fits(_dense_samples(solution), task.bandwidth, task.mixing)


def _linearised(solved: GroupLimit) -> Stretch:
    """Return the given samples, less what the profile's curve, slope and reset add to them."""
    tracks = list(solved.unrepaired.tracks)
    for index, (samples, gains) in enumerate(solved.unrepaired):
        if samples.bend:
            signal = np.ascontiguousarray(seen_by(gains, solved.limit.coefficients))
            linear_rows = Rows.of(samples)
            bent_rows = linear_rows.linearised(signal)
            # What a linear circuit would give at the limit, plus the real circuit's residual.
            value = linear_rows.sample(signal) + bent_rows.value - bent_rows.sample(signal)
            linear_samples = replace(samples, value=value, bend=None)
            tracks[index] = replace(tracks[index], samples=linear_samples)
    return replace(solved.unrepaired, tracks=tuple(tracks))


def _engine_iterates(solution: SolvedJob, method: Settings, every: bool) -> Iterator[Piece]:
    """Yield ``every`` iterate of POCS until the tolerance is met, or else only the last."""
    relaxations = tuple(method.relaxations())
    margin = solution.job.task.tiling.context - FADE
    stretches = [_linearised(solved) for solved in solution.groups]
    runs = [pocs.iterates(stretch, relaxations, margin) for stretch in stretches]
    rows_by_group = [[Rows.of(samples) for samples, _ in stretch] for stretch in stretches]
    for iteration, estimates in enumerate(zip(*runs, strict=True)):  # 0 is the first estimate
        is_wanted = iteration == len(relaxations) or (every and iteration > 0)
        if not is_wanted:
            continue
        misfit = Misfit()
        for rows, stretch, coefficients in zip(rows_by_group, stretches, estimates, strict=True):
            misfit += misfit_of(solution.job, rows, stretch.gains, coefficients)
        yield solution.piece_for_estimate(solution.evaluate(estimates), misfit)
        if method.tolerance and misfit.relative <= method.tolerance:
            return


def _dense_origin(solution: SolvedJob) -> Fraction:
    """Return the time from which the dense solvers count their seconds: the job's start."""
    return solution.job.start / solution.job.task.cell_rate


def _dense_samples(solution: SolvedJob) -> list[Samples]:
    """Return each channel's linearised samples, in seconds after `_dense_origin`."""
    job, task, axis = solution.job, solution.job.task, solution.job.axis
    channels = []
    for channel in range(len(task.mixing)):
        data = job.channel_data(channel)
        channels.append(data.samples()[0] if isinstance(data, Train) else data)
    for solved in solution.groups:
        for channel, track in zip(solved.group.channels, _linearised(solved).tracks, strict=True):
            if channels[channel].bend:
                # The linearised samples are in cells, and go back to seconds.
                channels[channel] = Samples(
                    track.samples.start / axis.rate,
                    track.samples.stop / axis.rate,
                    track.samples.value / axis.rate,
                    leak=channels[channel].leak,
                    origin=axis.base / axis.cell_rate,
                )
    origin = _dense_origin(solution)
    channels = [samples.with_origin(origin) for samples in channels]
    if task.span is None:
        return channels
    context = _DENSE_CONTEXT / (2 * task.bandwidth)
    start = task.span[0] - float(origin) - context
    stop = task.span[1] - float(origin) + context
    return [samples[samples_within(samples, start, stop)] for samples in channels]


def _dense_iterates(solution: SolvedJob, method: Settings) -> Iterator[dense.Estimate]:
    task = solution.job.task
    channels = _dense_samples(solution)
    origin = float(_dense_origin(solution))

    def callers_estimate(times: Floats) -> Floats:
        assert task.initial
        return task.initial(times + origin)

    initial: dense.Signal | None = None
    if task.initial:
        initial = callers_estimate
    elif task.has_staircase:
        initial = dense.staircase(channels, task.bandwidth, task.mixing)
    options: dict[str, Any] = vars(method) | {"mixing": task.mixing, "initial": initial}
    return dense.iterate(channels, task.bandwidth, **options)


def _dense_piece(solution: SolvedJob, estimate: dense.Estimate) -> Piece:
    """Evaluate a dense estimate at the output's times, and undo the input's pole."""
    task = solution.job.task
    times = solution.grid.times - float(_dense_origin(solution))
    value = estimate.at(times)
    lags = np.zeros(task.source_count)
    for group in task.groups:
        lags[group.to_sources.any(axis=1)] = task.front_end(group).lag
    if lags.any():  # the input was the filtered signal plus the time constant times its slope
        step = _SLOPE_STEP / (2 * task.bandwidth)
        value += lags * (estimate.at(times + step) - estimate.at(times - step)) / (2 * step)
    return solution.piece_for_estimate(value, Misfit(error=estimate.residual**2, signal=1.0))
