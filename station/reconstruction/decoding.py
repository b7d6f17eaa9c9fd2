"""One record on its way through a decoder: samples in, waveforms and a diagnosis out."""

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
    """Pushes a record that begins at ``first`` seconds through its task's decoder."""

    def __init__(self, task: Task, first: Fraction) -> None:
        self.task, self.decoder = task, DECODERS[task.decoder](task, first)
        self._survey, self._first, self._newest = Survey(task), first, first
        self._uncoupler = Uncoupler(task) if task.couplings else None

    def push(self, channels: Channels, newest: Fraction, patient: bool) -> Iterator[Waveform]:
        """Do what `Decoder.push` does, and give its output as waveforms."""
        self.note(channels, newest)
        return self._waveforms(self.decoder.push(channels, newest, patient))

    def note(self, channels: Channels, newest: Fraction) -> None:
        """Tell the diagnosis how far the record reaches, and how finely it is timed."""
        self._newest = max(self._newest, newest)
        ticks = (getattr(block, "tick", 0.0) for block in channels if len(block))
        self._survey.tick = max(self._survey.tick, *ticks, 0.0)

    def flush(self) -> Iterator[Waveform]:
        """End the record, and give the rest of the output."""
        yield from self._waveforms(self.decoder.flush())
        if self._uncoupler and (rest := self._uncoupler.flush()):
            nothing = [GroupFindings()] * len(self.task.groups)
            yield self.waveform(replace(rest, findings=nothing, misfit=Misfit()))

    def _waveforms(self, pieces: Iterator[Piece]) -> Iterator[Waveform]:
        return map(self.waveform, map(self._uncoupler.push, pieces) if self._uncoupler else pieces)

    def waveform(self, piece: Piece) -> Waveform:
        """Put a piece on the time axis, and note its findings for the diagnosis."""
        time = np.arange(piece.first, piece.first + len(piece.valid), dtype=np.float64)
        time /= self.task.rate
        waveform = Waveform(time, piece.value, piece.valid, sigma=piece.sigma)
        self._survey.see(piece, waveform)
        return waveform

    def diagnosis(self) -> Diagnosis:
        """Return the diagnosis of a record that has been flushed."""
        first, last = float(self._first), float(self._newest)
        if span := self.task.span:
            first, last = max(first, span[0]), min(last, span[1])
        return self._survey.diagnosis(first, last, float(self._newest - self._first))

    def require_samples(self) -> None:
        """Refuse a whole record that has been flushed, and gave no sample."""
        if not (self.task.span or self._survey.has_samples):
            raise InputError(
                "The events give no sample: there are too few, or the profile's refractory time "
                "or delay is longer than their intervals. Check the record and the profile."
            )

    def copy(self) -> Self:
        """Return a decoding that can be flushed while this one goes on."""
        twin = copy.copy(self)
        twin.decoder, twin._survey = self.decoder.copy(), self._survey.twin()
        twin._uncoupler = copy.copy(self._uncoupler)
        return twin
