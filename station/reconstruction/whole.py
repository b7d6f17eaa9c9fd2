"""A record that is all in memory, and the choice between the engine and the dense solvers.

The engine's limit is found for every method. It says where the samples determine the signal and
whether they fit, which an early iterate cannot.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np

from firmware_interface.model import Floats, Samples, Waveform
from firmware_interface.support.display import counted
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, quietly
from station.reconstruction import dense
from station.reconstruction.diagnosis import Diagnosis
from station.reconstruction.engine import workers
from station.reconstruction.engine.job import GroupLimit, Job
from station.reconstruction.engine.stretch import Span, places_within
from station.reconstruction.engine.task import SHORT_DELAY, SHORT_ITERATES, Task
from station.reconstruction.feeds import Feed
from station.reconstruction.options import require_room

# Below this density the least-norm answer to exact samples needs a sharper edge than the prior's.
_SPARSE = 1.1
_QUICK_SAMPLES = 1500  # that the dense solvers take in well under a second
DENSE_CONTEXT = 24  # Nyquist periods beyond a span that the dense solvers take
ONE_STRETCH = 1 << 19  # samples or cells up to which POCS takes a record whole, and is exact


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Reconstruction(Waveform):
    """A `Waveform` that was reconstructed, with what is known of its quality.

    Attributes:
        diagnosis: How far it can be trusted.
        sigma: One standard deviation for each value, in volts, from the noise seen nearby and the
            local density. It is worked out when it is first asked for.

    Example:
        >>> import station
        >>> signal = station.interpolate(range(100), [0.5] * 100, bandwidth=0.25)
        >>> signal.diagnosis.warnings
        ()
    """

    diagnosis: Diagnosis

    def __init__(
        self, waveform: Waveform, diagnosis: Diagnosis, record: WholeRecord | None = None
    ) -> None:
        sigma = partial(record.sigma_of, waveform.value) if record else vars(waveform)["_sigma"]
        rows = waveform.time, waveform.value, waveform.valid
        super().__init__(*rows, waveform.names, sigma, (record or waveform).simulated)
        self.__dict__.update(diagnosis=diagnosis, _record=record)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_record": None}

    def _facts(self) -> list[str]:
        found = self.diagnosis
        warnings = counted(len(found.warnings), "warning") if found.warnings else ""
        return [*super()._facts(), f"density {found.density:.3g}", warnings]

    def _notes(self) -> tuple[str, ...]:
        return self.diagnosis.warnings

    def announced(self) -> Reconstruction:
        """Issue the diagnosis's warnings, and return this result."""
        for message in self.diagnosis.warnings:
            warn(message)
        return self

    @cached_property
    def residuals(self) -> dict[int, Waveform]:
        """For each channel, the mean volts over each sample that the limit does not explain."""
        return self._solved.residuals()

    def iterates(
        self, method: str, iterations: int, relaxation: float | None = None, every: bool = True
    ) -> list[Reconstruction]:
        """The iterates of a method on the same samples and times, reusing the work done.

        Args:
            method: As for `reconstruct`.
            iterations: How many steps to make.
            relaxation: A number in (0, 2).
            every: Give each iterate, and not only the last.

        Returns:
            The iterates, each with its residual in its diagnosis.

        Raises:
            InputError: The record is too long for the method.

        Example:
            >>> import station
            >>> signal = station.interpolate(range(50), range(50), bandwidth=0.25, quiet=True)
            >>> len(signal.iterates("pocs", 3))
            3
        """
        settings = dense.Settings(method, iterations, relaxation)
        return list(self._solved.iterates(settings)) if every else [self._solved.solve(settings)]

    @property
    def _solved(self) -> WholeRecord:
        record: WholeRecord | None = self.__dict__["_record"]
        if record is None:
            raise InputError("A copy of a result lacks its samples. Ask the original.")
        return record


@dataclass(frozen=True, eq=False)
class WholeRecord:
    """A record, given by how to feed it to the engine.

    Attributes:
        count: How many events or points it has.
        seconds: Its length.
        fill: Makes a feed for a task, with all of the record in it.
        samples: Makes each channel's samples, with a common origin.
        span: The seconds that the output is to cover, if not all.
        simulated: Whether its events are known to be simulated.
        progress: Told how far the limit is.
    """

    task: Task
    count: int
    seconds: float
    fill: Callable[[Task], Feed]
    samples: Callable[[], Sequence[Samples]]
    span: Span | None = None
    simulated: bool = False
    progress: Progress = quietly

    def __post_init__(self) -> None:
        if self.span and not -math.inf < self.span[0] < self.span[1] < math.inf:
            raise InputError(f"The span is {self.span}. Give a start and a later stop, in seconds.")
        require_room(self.task, self.span[1] - self.span[0] if self.span else self.seconds)

    @classmethod
    def of_samples(
        cls, task: Task, channels: Sequence[Samples], first: Fraction, last: Fraction
    ) -> WholeRecord:
        """For an output from ``first`` to ``last`` seconds."""

        def fill(task: Task) -> Feed:
            feed = Feed(task, first)
            feed.add(channels, last)
            return feed

        return cls(task, max(map(len, channels)), float(last - first), fill, lambda: channels)

    def result(
        self,
        settings: dense.Settings | None,
        *,
        bounds: bool = False,
        quiet: bool = False,
        progress: Progress = quietly,
    ) -> Reconstruction:
        """What `solve` gives, as the caller gets it."""
        task, record = self.task, replace(self, progress=progress)
        found = dense.bounds(record._channels, task.bandwidth, task.mixing) if bounds else None
        solved = record.solve(settings)
        result = Reconstruction(solved, replace(solved.diagnosis, bounds=found), record)
        return result if quiet else result.announced()

    def solve(self, settings: dense.Settings | None) -> Reconstruction:
        """The result of a method; None is ``auto``."""
        if settings is None:
            return self._automatic()
        if self._by_engine(settings):
            if self._fits_one_stretch and not settings.tolerance:
                return next(self._engine_iterates(settings, every=False))
            if not settings.tolerance:
                return self._streamed(self.task)[0]
            *_, last = self.iterates(settings)
            return last
        return self._from(dense.solve(self._channels, self.task.bandwidth, **self._for(settings)))

    def iterates(self, settings: dense.Settings) -> Iterator[Reconstruction]:
        """Each iterate of a method, from the first on."""
        for step in self._iterates(settings):
            yield Reconstruction(step.marked(self.simulated), step.diagnosis)

    def _iterates(self, settings: dense.Settings) -> Iterator[Reconstruction]:
        if not self._by_engine(settings):
            estimates = dense.iterate(self._channels, self.task.bandwidth, **self._for(settings))
            yield from map(self._from, estimates)
            return
        if not self._fits_one_stretch:
            raise InputError(
                f"The record has over {ONE_STRETCH:,} events or cells, too many to follow each "
                "iterate or a tolerance. Use a shorter piece, or give the number of iterations."
            )
        for iterate in self._engine_iterates(settings, every=True):
            yield iterate
            if settings.tolerance and iterate.diagnosis.residual <= settings.tolerance:
                return

    def residuals(self) -> dict[int, Waveform]:
        """See `Reconstruction.residuals`."""
        _, job, solved = self._one_job
        found = {}
        for each in solved:
            pairs = zip(each.limit.rows, each.limit.residuals, strict=True)
            for number, (rows, residual) in zip(each.group.channels, pairs, strict=True):
                part = job.owned(rows.samples)
                time = (job.axis.base + rows.samples.stop[part]) / float(job.axis.cell_rate)
                found[number] = Waveform(time, residual[part] / rows.samples[part].unit)
        return found

    def sigma_of(self, value: Floats) -> Floats:
        """The limit's error bars, widened by the distance of another method's ``value`` from it."""
        task = replace(self.task, relaxations=None, sigma=True)
        if self.span:
            _, job, solved = self._one_job
            piece = replace(job, task=replace(job.task, sigma=True)).run(solved)
            limit = Waveform(self._limit.time, piece.value, sigma=piece.sigma)
        else:
            limit = self._streamed(task)[0]
        assert limit.sigma is not None
        return np.asarray(np.hypot(limit.sigma, value - limit.value))

    @cached_property
    def _channels(self) -> Sequence[Samples]:
        """The samples for the dense solvers."""
        channels = self.samples()
        if self.span is None:
            return channels
        reach, origin = DENSE_CONTEXT / (2 * self.task.bandwidth), float(channels[0].origin)
        start, stop = self.span[0] - origin - reach, self.span[1] - origin + reach
        return [samples[places_within(samples, start, stop)] for samples in channels]

    @cached_property
    def _one_job(self) -> tuple[Feed, Job, list[GroupLimit]]:
        """The engine's limit for all of the output at once, with the context that iterates need."""
        layout = SHORT_ITERATES if self.task.layout == SHORT_DELAY else self.task.layout
        feed = self.fill(replace(self.task, relaxations=None, layout=layout))
        job = feed.stream.whole()
        with workers.one_blas_thread():
            return feed, job, job.solve()

    @cached_property
    def _limit(self) -> Reconstruction:
        return self._limit_of_one_job if self.span else self._whole_limit[0]

    @cached_property
    def _whole_limit(self) -> tuple[Reconstruction, bool]:
        return self._streamed(replace(self.task, relaxations=None))

    @cached_property
    def _limit_of_one_job(self) -> Reconstruction:
        feed, job, solved = self._one_job
        waveform = feed.waveform(job.run(solved))
        if not self.span:
            _require_samples(feed)
        return Reconstruction(waveform, feed.diagnosis())

    @property
    def _fits_one_stretch(self) -> bool:
        size = max(self.count, self.seconds * self.task.cell_rate)
        return self.span is not None or size <= ONE_STRETCH

    def _dense_takes(self, most: int) -> bool:
        return self.count <= most and dense.fits(
            self._channels, self.task.bandwidth, self.task.mixing
        )

    def _by_engine(self, settings: dense.Settings) -> bool:
        """POCS on intervals is as exact in the engine, and faster. On points it is close."""
        if settings.method != "pocs":
            return False
        exact = self.task.initial is None and not self.task.points
        return exact or self.span is not None or not self._dense_takes(dense.MAX_SAMPLES)

    def _automatic(self) -> Reconstruction:
        limit = self._limit
        sparse = not self.span and limit.diagnosis.density < _SPARSE and self._whole_limit[1]
        if sparse and self._dense_takes(_QUICK_SAMPLES):
            bent = any(samples.bend for samples in self._channels)
            if not (bent or any(map(self.task.lag_of, self.task.groups))):
                return self.solve(dense.Settings("pinv"))
        return limit

    def _streamed(self, task: Task) -> tuple[Reconstruction, bool]:
        """Also whether the samples seemed exact. The output is copied while later jobs run."""
        feed = self.fill(task)
        count, sources = len(task.outputs_between(feed.first, feed.newest)), task.mixing.shape[1]
        time, value, valid = np.empty(count), np.empty((count, sources)), np.empty(count, bool)
        sigma, done = np.empty((count, sources)) if task.sigma else None, 0
        for piece in feed.take(last=True):
            part, done = slice(done, done + len(piece)), done + len(piece)
            time[part], value[part], valid[part] = piece.time, piece.columns, piece.valid
            if sigma is None:
                self.progress(done / max(count, 1), "Reconstructing")
            else:
                sigma[part] = np.reshape(piece.sigma, piece.columns.shape)  # type: ignore[arg-type]
        _require_samples(feed)
        waveform = Waveform(time, value, valid, sigma=sigma)
        return Reconstruction(waveform, feed.diagnosis()), feed.survey.exact

    def _engine_iterates(self, settings: dense.Settings, every: bool) -> Iterator[Reconstruction]:
        _, job, solved = self._one_job
        task = replace(job.task, relaxations=tuple(settings.relaxations()))
        for piece in replace(job, task=task).pieces(every, solved):
            yield _with(self._limit_of_one_job, piece.value, piece.misfit.relative)

    def _for(self, settings: dense.Settings) -> dict[str, Any]:
        """The keywords of the dense solvers."""
        task, origin = self.task, float(self._channels[0].origin)
        given, initial = task.initial, None
        if given is not None:
            initial = lambda seconds: given(seconds + origin)  # noqa: E731
        elif task.staircase:
            initial = dense.staircase(self._channels, task.bandwidth, task.mixing)
        return {"mixing": task.mixing, "initial": initial, **vars(settings)}

    def _from(self, estimate: dense.Estimate) -> Reconstruction:
        seconds = self._limit.time - float(self._channels[0].origin)
        return _with(self._limit, estimate.at(seconds), estimate.residual)


def _with(other: Reconstruction, value: Floats, residual: float) -> Reconstruction:
    waveform = Waveform(other.time, value, other.valid)
    return Reconstruction(waveform, replace(other.diagnosis, residual=residual))


def _require_samples(feed: Feed) -> None:
    if not feed.survey.counts.total():
        raise InputError(
            "The events give no sample: there are too few, or the profile's refractory time or "
            "delay is longer than their intervals. Check the record and the profile."
        )
