"""A record of events that arrive in blocks, from a board or from a file."""

import copy
from collections.abc import Iterable, Iterator
from typing import Self

from firmware_interface.model import Events, Waveform
from station.reconstruction.decoding import Decoding
from station.reconstruction.intake import Intake
from station.reconstruction.task import Task


class EventStream:
    """Joins an `Intake` to a `Decoding`. The record begins with the first event of ``opening``."""

    def __init__(self, task: Task, opening: Events) -> None:
        self.intake = Intake(task, opening)
        self.decoding = Decoding(task, self.intake.first)
        self._due = self.decoding.decoder.due

    def push(self, events: Events, patient: bool = False) -> Iterable[Waveform]:
        """Add events, and return the output that has become final.

        Events with which no output is due are only checked and kept.
        """
        self.intake.add(events, self.decoding.decoder.closed_until)
        return self._decoded(patient) if self.intake.latest >= self._due else ()

    def flush(self) -> Iterator[Waveform]:
        """End the record, and give the rest of the output."""
        yield from self.decoding.push(*self.intake.release(last=True), patient=True)
        yield from self.decoding.flush()

    def through(self, blocks: Iterable[Events]) -> Iterator[Waveform]:
        """Push every block and flush, in bounded memory and without leaving a core idle."""
        for block in blocks:
            yield from self.push(block, patient=True)
        yield from self.flush()

    def copy(self) -> Self:
        """Return a stream that can be flushed while this one goes on."""
        twin = copy.copy(self)
        twin.intake, twin.decoding = self.intake.copy(), self.decoding.copy()
        return twin

    def _decoded(self, patient: bool) -> Iterator[Waveform]:
        yield from self.decoding.push(*self.intake.release(last=False), patient)
        self._due = self.decoding.decoder.due + self.intake.held_back
