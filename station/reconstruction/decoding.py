"""One record's pass through a decoder: samples go in, and waveforms and a diagnosis come out."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Self

import numpy as np

from firmware_interface.model import Waveform
from firmware_interface.support.errors import InputError
from station.reconstruction.decoders import DECODERS
from station.reconstruction.decoders.base import Channels, Piece
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.decoders.uncoupling import Uncoupler
from station.reconstruction.diagnosis import Diagnosis, Survey
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.task import Task


class Decoding:
    """A task's `Decoder` and the stages after it, for a record that begins at ``start`` seconds.

    Each `Piece` from the decoder has any coupling capacitor undone, is shown to the `Survey` that
    gathers the diagnosis, and becomes a `Waveform`.
    """

    def __init__(self, task: Task, start: Fraction) -> None:
        self.task = task
        self.decoder = DECODERS[task.decoder_name](task, start)
        self._survey = Survey(task)
        self._start = start
        self._newest = start
        self._uncoupler = Uncoupler(task) if task.couplings else None

    def push(self, channels: Channels, newest: Fraction, may_defer: bool) -> Iterator[Waveform]:
        """Call `Decoder.push`, and return its output as waveforms."""
        self.note_input(channels, newest)
        return self._to_waveforms(self.decoder.push(channels, newest, may_defer))

    def note_input(self, channels: Channels, newest: Fraction) -> None:
        """Note for the diagnosis how far the record reaches, and how coarse its timer is."""
        self._newest = max(self._newest, newest)
        ticks = (getattr(block, "tick", 0.0) for block in channels if len(block))
        self._survey.tick = max(self._survey.tick, *ticks, 0.0)

    def flush(self) -> Iterator[Waveform]:
        """End the record, and yield the rest of the output."""
        yield from self._to_waveforms(self.decoder.flush())
        rest = self._uncoupler.flush() if self._uncoupler else None
        if rest is not None:
            # The survey has already had the findings for these values, and must not count them
            # twice.
            no_findings = [GroupFindings()] * len(self.task.groups)
            yield self.survey_piece(replace(rest, findings=no_findings, misfit=Misfit()))

    def survey_piece(self, piece: Piece) -> Waveform:
        """Add a piece's findings to the diagnosis, and return its values with their times."""
        time = np.arange(piece.first, piece.first + len(piece.valid), dtype=np.float64)
        time /= self.task.rate
        waveform = Waveform(time, piece.value, piece.valid, sigma=piece.sigma)
        self._survey.add(piece, waveform)
        return waveform

    def diagnosis(self) -> Diagnosis:
        """Return the diagnosis of a record that has been flushed."""
        start, stop = float(self._start), float(self._newest)
        if self.task.span:
            span_start, span_stop = self.task.span
            start, stop = max(start, span_start), min(stop, span_stop)
        return self._survey.diagnosis(start, stop, float(self._newest - self._start))

    def require_samples(self) -> None:
        """Raise `InputError` if the flushed record gave no sample. A span may be empty."""
        if not (self.task.span or self._survey.has_samples):
            raise InputError(
                "The events give no sample: there are too few, or the profile's refractory time "
                "or delay is longer than their intervals. Check the record and the profile."
            )

    def copy(self) -> Self:
        """Return a copy that can be flushed while this decoding goes on."""
        duplicate = copy.copy(self)
        duplicate.decoder = self.decoder.copy()
        duplicate._survey = self._survey.copy()
        duplicate._uncoupler = copy.copy(self._uncoupler)
        return duplicate

    def _to_waveforms(self, pieces: Iterator[Piece]) -> Iterator[Waveform]:
        if self._uncoupler:
            pieces = map(self._uncoupler.push, pieces)
        return map(self.survey_piece, pieces)
