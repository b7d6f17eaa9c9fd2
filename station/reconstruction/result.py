"""The decoding of a record that is in memory, and the `Reconstruction` that it gives.

A `Reconstruction` keeps its `CompletedRecord`. So its error bars, residuals and iterates cost
nothing until they are asked for.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from firmware_interface.model import Events, Floats, Waveform
from firmware_interface.model.units import significant
from firmware_interface.support.caching import cached_property
from firmware_interface.support.display import counted
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, quietly
from station.reconstruction.decoders import DECODERS, paper
from station.reconstruction.decoders.base import Channels, Piece
from station.reconstruction.decoders.modelled import ModelDecoder
from station.reconstruction.decoders.solution import SolvedJob
from station.reconstruction.decoders.uncoupling import undo_couplings
from station.reconstruction.decoding import Decoding
from station.reconstruction.diagnosis import Diagnosis
from station.reconstruction.intake import Intake
from station.reconstruction.methods import Settings
from station.reconstruction.options import require_plausible, require_room, require_two_events
from station.reconstruction.task import BANDLIMITED, Task


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Reconstruction(Waveform):
    """A reconstructed `Waveform`, with what is known of its quality.

    Attributes:
        diagnosis: The density, the residual and the warnings.
        sigma: One standard deviation for each value, in volts. It covers the noise, a lack of
            samples, any misfit nearby and the calibration's own error. It is worked out when it is
            first asked for.
    """

    diagnosis: Diagnosis

    def __init__(self, waveform: Waveform, diagnosis: Diagnosis, record: CompletedRecord) -> None:
        lazy_sigma = partial(record.sigma_of, waveform.value)
        super().__init__(
            waveform.time,
            waveform.value,
            waveform.valid_by_signal,
            waveform.names,
            lazy_sigma,
            record.simulated,
        )
        object.__setattr__(self, "diagnosis", diagnosis)  # the class is frozen
        object.__setattr__(self, "_record", record)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the record out of a pickle or a copy."""
        return super().__getstate__() | {"_record": None}

    def _facts(self) -> list[str]:
        warning_count = len(self.diagnosis.warnings)
        warnings = counted(warning_count, "warning") if warning_count else ""
        density = significant(self.diagnosis.density, 3)
        return [*super()._facts(), f"density {density}", warnings]

    def _notes(self) -> tuple[str, ...]:
        return self.diagnosis.warnings

    @cached_property
    def residuals(self) -> dict[int, Waveform]:
        """For each channel, the residual of each sample, as mean volts over its interval."""
        return self._require_record().residuals()

    def iterates(
        self, method: str, iterations: int, relaxation: float | None = None, every: bool = True
    ) -> list[Reconstruction]:
        """Return the iterates of a method, for the same samples and at the same times.

        ``method``, ``iterations`` and ``relaxation`` are as for `reconstruct`. With ``every=False``
        the list has only the last iterate. Each iterate's diagnosis has that iterate's residual.

        Raises:
            InputError: The record is too long for the method.
        """
        settings = Settings(method, iterations, relaxation)
        return list(self._require_record().iterates(settings, every))

    def _require_record(self) -> CompletedRecord:
        record: CompletedRecord | None = vars(self)["_record"]
        if record is None:
            raise InputError(
                "A copy of a result lacks its samples, which residuals and iterates need. "
                "Use the original result, or reconstruct again."
            )
        return record


@dataclass(eq=False)
class CompletedRecord:
    """A whole record that is ready to be decoded.

    Attributes:
        task: What is asked for. Its span is widened here, if a coupling capacitor needs that.
        channels: Each channel's completed events, or its samples.
        start: The time of the record's beginning, in seconds.
        stop: The time of its end.
        simulated: Whether the events are known to be simulated.
    """

    task: Task
    channels: Channels
    start: Fraction
    stop: Fraction
    simulated: bool = False
    _solution: SolvedJob | None = None
    _wanted_outputs: range = range(0)  # the numbers of the values that the caller asked for

    def __post_init__(self) -> None:
        start, stop = self._decoded_span
        self._wanted_outputs = self.task.outputs_between(start, stop)
        if self.task.span and self.task.coupling_reach:
            # Undoing a capacitor needs the output around the span too, as far as there is any.
            reach = Fraction(self.task.coupling_reach)
            start = min(start, max(start - reach, self.start))
            stop = max(stop, min(stop + reach, self.stop))
            self.task = replace(self.task, span=(float(start), float(stop)))
        require_room(self.task, float(stop - start))

    @classmethod
    def of_events(cls, task: Task, events: Events) -> CompletedRecord:
        """Check a board's events, and complete them."""
        require_two_events(events)
        duration = (int(events.ticks[-1]) - int(events.ticks[0])) * events.tick
        is_sparse = 2 * task.bandwidth * duration > len(events)
        if task.span is None and is_sparse:
            longest_interval = int(np.diff(events.ticks).max()) * events.tick
            require_plausible(task.bandwidth, len(events), duration, longest_interval)
        intake = Intake(task, events)
        intake.add(events)
        channels, stop = intake.release(at_end=True)
        return cls(task, channels, intake.start, stop, events.simulated)

    def result(self, quiet: bool, progress: Progress = quietly) -> Reconstruction:
        """Decode the record in one push. Unless ``quiet``, issue its warnings."""
        decoding = Decoding(self.task, self.start)
        waveform = self._decode(decoding, progress)
        decoding.require_samples()
        if self.task.span:  # the GUI goes on to ask for the span's iterates and error bars
            self._solution = getattr(decoding.decoder, "whole_solution", None)
        result = Reconstruction(waveform[self._wanted_part], decoding.diagnosis(), self)
        if not quiet:
            for message in result.diagnosis.warnings:
                warn(message)
        return result

    @property
    def solution(self) -> SolvedJob:
        """The whole record solved as one job, with the context that iterates need."""
        if self._solution is None:
            decoder = paper.PocsDecoder(replace(self.task, method=Settings("pocs")), self.start)
            decoder.hold(self.channels, self.stop)
            self._solution = decoder.solve_whole()
        return self._solution

    def iterates(self, method: Settings, every: bool = True) -> Iterator[Reconstruction]:
        """Return ``every`` iterate of a named method, or only the last."""
        if self.task.model != BANDLIMITED:
            raise InputError(f"The {self.task.model} model has no iterates. Give a bandwidth.")
        if method.repairs:
            raise InputError("The method auto gives the limit, and has no iterates. Use pocs.")
        start, stop = self._decoded_span
        size = max(*map(len, self.channels), int((stop - start) * self.task.cell_rate))
        if size > paper.MAX_WHOLE_SIZE and not self.task.span:
            if every:
                raise paper.too_long_error()
            in_several_jobs = replace(self, task=replace(self.task, method=method))
            return iter([in_several_jobs.result(quiet=True)])
        if every:
            return self._as_results(paper.iterates(self.solution, method), method)
        return self._as_results(iter([paper.last_iterate(self.solution, method)]), method)

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the residual of each sample, as mean volts over its interval."""
        decoder = DECODERS[self.task.decoder_name](self.task, self.start)
        if not isinstance(decoder, ModelDecoder):
            return self.solution.residuals()
        decoder.hold(self.channels, self.stop)
        return decoder.residuals()

    def sigma_of(self, value: Floats) -> Floats:
        """Return the error bars of a result's values.

        They are those of the method ``auto``, combined with the distance of ``value`` from that
        method's values. The distance matters for an iterate.
        """
        if self.task.span and self.task.model == BANDLIMITED:
            piece = self._finish_piece(replace(self.solution.limit, sigma=self.solution.sigma))
            best_value, sigma = piece.value, np.asarray(piece.sigma)
        else:  # the solutions of a whole record's jobs were not kept, so it is decoded again
            task = replace(self.task, method=Settings("auto"), sigma=True, bounds=False)
            decoded = self._decode(Decoding(task, self.start), quietly)[self._wanted_part]
            best_value = decoded.columns
            sigma = np.asarray(decoded.sigma).reshape(best_value.shape)
        return np.asarray(np.hypot(sigma, value.reshape(best_value.shape) - best_value))

    @property
    def _decoded_span(self) -> tuple[Fraction, Fraction]:
        start, stop = self.task.span or (self.start, self.stop)
        return Fraction(start), Fraction(stop)

    @property
    def _wanted_part(self) -> slice:
        """Where the values that the caller asked for lie among the decoded ones."""
        first = self._wanted_outputs.start - self.task.outputs_between(*self._decoded_span).start
        return slice(first, first + len(self._wanted_outputs))

    def _finish_piece(self, piece: Piece) -> Piece:
        """Undo any capacitor in a piece that holds the whole output, and return its wanted part."""
        if self.task.couplings:
            piece = undo_couplings(self.task, piece)
        return piece[self._wanted_part]

    def _decode(self, decoding: Decoding, progress: Progress) -> Waveform:
        """Push the record through a decoding, and return all of its output.

        Each piece is copied to its place at once, while later jobs are still running.
        """
        task = decoding.task
        count = len(task.outputs_between(*self._decoded_span))
        shape = count, task.source_count
        time = np.empty(count)
        value = np.empty(shape)
        valid = np.empty(shape, bool)
        sigma = np.empty(shape) if task.sigma else None
        done = 0
        for piece in self._push_and_flush(decoding):
            rows = slice(done, done + len(piece))
            time[rows] = piece.time
            value[rows] = piece.columns
            valid[rows] = piece.valid_by_signal.reshape(piece.columns.shape)
            if sigma is not None and piece.sigma is not None:
                sigma[rows] = piece.sigma.reshape(piece.columns.shape)
            done += len(piece)
            progress(done / max(count, 1), "Reconstructing")
        return Waveform(time, value, valid, sigma=sigma)

    def _push_and_flush(self, decoding: Decoding) -> Iterator[Waveform]:
        yield from decoding.push(self.channels, self.stop, may_defer=True)
        yield from decoding.flush()

    def _as_results(self, iterates: Iterator[Piece], method: Settings) -> Iterator[Reconstruction]:
        """Yield iterates as results. Each has the limit's diagnosis, with its own residual."""
        decoding = Decoding(replace(self.task, method=method), self.start)
        decoding.note_input(self.channels, self.stop)
        time = decoding.survey_piece(self._finish_piece(self.solution.limit)).time
        decoding.require_samples()
        diagnosis = decoding.diagnosis()
        for piece in map(self._finish_piece, iterates):
            waveform = Waveform(time, piece.value, piece.valid)
            yield Reconstruction(waveform, replace(diagnosis, residual=piece.misfit.relative), self)
