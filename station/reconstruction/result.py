"""A record that is all in memory, and its result, which can be asked for more later."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from firmware_interface.model import Events, Floats, Waveform
from firmware_interface.support.caching import cached_property
from firmware_interface.support.display import counted
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, quietly
from station.reconstruction.decoders import DECODERS, paper
from station.reconstruction.decoders.base import Channels, Piece
from station.reconstruction.decoders.modelled import ModelDecoder
from station.reconstruction.decoders.solution import SolvedJob
from station.reconstruction.decoders.uncoupling import uncoupled
from station.reconstruction.decoding import Decoding
from station.reconstruction.diagnosis import Diagnosis
from station.reconstruction.intake import Intake
from station.reconstruction.methods import Settings
from station.reconstruction.options import require_plausible, require_room, require_two_events
from station.reconstruction.task import BANDLIMITED, Task


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Reconstruction(Waveform):
    """A `Waveform` that was reconstructed, with what is known of its quality.

    Attributes:
        diagnosis: How far it can be trusted.
        sigma: One standard deviation for each value, in volts, from the noise, the density, any
            misfit nearby and the calibration's own error.
            It is worked out when it is first asked for.

    Example:
        >>> import station
        >>> signal = station.interpolate(range(100), [0.5] * 100, bandwidth=0.25)
        >>> signal.diagnosis.warnings
        ()
    """

    diagnosis: Diagnosis

    def __init__(
        self, waveform: Waveform, diagnosis: Diagnosis, record: CompletedRecord | None = None
    ) -> None:
        sigma = partial(record.sigma_of, waveform.value) if record else vars(waveform)["_sigma"]
        rows = waveform.time, waveform.value, waveform.valid_by_signal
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
        return list(self._solved.iterates(Settings(method, iterations, relaxation), every))

    @property
    def _solved(self) -> CompletedRecord:
        record: CompletedRecord | None = self.__dict__["_record"]
        if record is None:
            raise InputError("A copy of a result lacks its samples. Ask the original.")
        return record


@dataclass(eq=False)
class CompletedRecord:
    """Each channel's completed events or samples, from ``first`` to ``last`` seconds.

    Attributes:
        simulated: Whether the events are known to be simulated.
    """

    task: Task
    channels: Channels
    first: Fraction
    last: Fraction
    simulated: bool = False
    _solution: SolvedJob | None = None
    _wanted: range = range(0)  # the output samples that were asked for

    def __post_init__(self) -> None:
        start, stop = self._output_span
        self._wanted = self.task.outputs_between(start, stop)
        if self.task.span and (reach := Fraction(self.task.coupling_reach)):
            # Undoing a capacitor needs the output around the span too, as far as there is any.
            start = min(start, max(start - reach, self.first))
            stop = max(stop, min(stop + reach, self.last))
            self.task = replace(self.task, span=(float(start), float(stop)))
        require_room(self.task, float(stop - start))

    @classmethod
    def of_events(cls, task: Task, events: Events) -> CompletedRecord:
        """Check a board's events, and complete them."""
        require_two_events(events)
        seconds = (int(events.ticks[-1]) - int(events.ticks[0])) * events.tick
        if task.span is None and 2 * task.bandwidth * seconds > len(events):
            longest = int(np.diff(events.ticks).max()) * events.tick
            require_plausible(task.bandwidth, len(events), seconds, longest)
        intake = Intake(task, events)
        intake.add(events)
        channels, last = intake.release(last=True)
        return cls(task, channels, intake.first, last, events.simulated)

    def result(self, quiet: bool, progress: Progress = quietly) -> Reconstruction:
        """Decode the record in one push. Unless ``quiet``, issue its warnings."""
        decoding = Decoding(self.task, self.first)
        waveform = self._decoded(decoding, progress)
        decoding.require_samples()
        if self.task.span:  # the window goes on to ask for its iterates and error bars
            self._solution = getattr(decoding.decoder, "solution", None)
        result = Reconstruction(waveform[self._part], decoding.diagnosis(), self)
        return result if quiet else result.announced()

    @property
    def solution(self) -> SolvedJob:
        """The limit of the whole record as one job, with the context that iterates need."""
        if self._solution is None:
            decoder = paper.PocsDecoder(replace(self.task, method=Settings("pocs")), self.first)
            decoder.hold(self.channels, self.last)
            self._solution = decoder.whole()
        return self._solution

    def iterates(self, method: Settings, every: bool = True) -> Iterator[Reconstruction]:
        """Give each iterate of a named method, or only the last."""
        if self.task.model != BANDLIMITED:
            raise InputError(f"The {self.task.model} model has no iterates. Give a bandwidth.")
        if method.repairs:
            raise InputError("The method auto gives the limit, and has no iterates. Use pocs.")
        start, stop = self._output_span
        size = max(*map(len, self.channels), int((stop - start) * self.task.cell_rate))
        if size > paper.ONE_STRETCH and not self.task.span:
            if every:
                raise paper.too_long_to_follow()
            return iter([replace(self, task=replace(self.task, method=method)).result(quiet=True)])
        if every:
            return self._results(paper.iterates(self.solution, method), method)
        return self._results(iter([paper.last_iterate(self.solution, method)]), method)

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the mean volts over each sample that are left unexplained."""
        decoder = DECODERS[self.task.decoder](self.task, self.first)
        if not isinstance(decoder, ModelDecoder):
            return self.solution.residuals()
        decoder.hold(self.channels, self.last)
        return decoder.residuals()

    def sigma_of(self, value: Floats) -> Floats:
        """Return the limit's error bars, widened by the distance of ``value`` from the limit."""
        if self.task.span and self.task.model == BANDLIMITED:
            piece = self._input_of(replace(self.solution.limit, sigma=self.solution.sigma))
            limit, sigma = piece.value, np.asarray(piece.sigma)
        else:
            task = replace(self.task, method=Settings("auto"), sigma=True, bounds=False)
            decoded = self._decoded(Decoding(task, self.first), quietly)[self._part]
            limit, sigma = decoded.columns, np.reshape(decoded.sigma, decoded.columns.shape)  # type: ignore[arg-type]
        return np.asarray(np.hypot(sigma, value.reshape(limit.shape) - limit))

    @property
    def _output_span(self) -> tuple[Fraction, Fraction]:
        start, stop = self.task.span or (self.first, self.last)
        return Fraction(start), Fraction(stop)

    @property
    def _part(self) -> slice:
        """Where the wanted samples lie in the decoded ones."""
        first = self._wanted.start - self.task.outputs_between(*self._output_span).start
        return slice(first, first + len(self._wanted))

    def _input_of(self, piece: Piece) -> Piece:
        """Return the wanted part of the whole output, with any capacitor undone."""
        return (uncoupled(self.task, piece) if self.task.couplings else piece)[self._part]

    def _decoded(self, decoding: Decoding, progress: Progress) -> Waveform:
        """Gather the output, which is copied while later jobs run."""
        task = decoding.task
        count, sources = len(task.outputs_between(*self._output_span)), task.mixing.shape[1]
        time, value, valid = (
            np.empty(count),
            np.empty((count, sources)),
            np.empty((count, sources), bool),
        )
        sigma, done = np.empty((count, sources)) if task.sigma else None, 0
        for piece in _pushed_and_flushed(decoding, self.channels, self.last):
            part, done = slice(done, done + len(piece)), done + len(piece)
            time[part], value[part] = piece.time, piece.columns
            valid[part] = piece.valid_by_signal.reshape(piece.columns.shape)
            if sigma is not None and piece.sigma is not None:
                sigma[part] = piece.sigma.reshape(piece.columns.shape)
            progress(done / max(count, 1), "Reconstructing")
        return Waveform(time, value, valid, sigma=sigma)

    def _results(self, pieces: Iterator[Piece], method: Settings) -> Iterator[Reconstruction]:
        """Give iterates as results. They share the limit's diagnosis, but for their residual."""
        decoding = Decoding(replace(self.task, method=method), self.first)
        decoding.note(self.channels, self.last)
        time = decoding.waveform(self._input_of(self.solution.limit)).time
        decoding.require_samples()
        diagnosis = decoding.diagnosis()
        for piece in map(self._input_of, pieces):
            waveform = Waveform(time, piece.value, piece.valid)
            yield Reconstruction(waveform, replace(diagnosis, residual=piece.misfit.relative), self)


def _pushed_and_flushed(
    decoding: Decoding, channels: Channels, last: Fraction
) -> Iterator[Waveform]:
    yield from decoding.push(channels, last, patient=True)
    yield from decoding.flush()
