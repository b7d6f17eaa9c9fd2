"""The decoding of a record whose events arrive in blocks, from a board or from a file."""

import copy
from collections.abc import Iterable, Iterator
from typing import Self

from firmware_interface.model import Events, Waveform
from station.reconstruction.decoding import Decoding
from station.reconstruction.intake import Intake
from station.reconstruction.task import Task


class EventStream:
    """An `Intake` that feeds a `Decoding`.

    The record begins at the first event of ``first_block``, which must still be pushed.
    """

    def __init__(self, task: Task, first_block: Events) -> None:
        self.intake = Intake(task, first_block)
        self.decoding = Decoding(task, self.intake.start)
        self._next_output_due = self.decoding.decoder.next_output_due

    def push(self, events: Events, may_defer: bool = False) -> Iterable[Waveform]:
        """Add events, and return the output that has become final.

        Until more output is due, events are only checked and kept, so a small push is cheap.
        `Decoder.push` explains ``may_defer``.
        """
        self.intake.add(events, self.decoding.decoder.closed_until)
        if self.intake.latest >= self._next_output_due:
            return self._decode_waiting(may_defer)
        return ()

    def flush(self) -> Iterator[Waveform]:
        """End the record, and yield the rest of the output."""
        channels, newest = self.intake.release(at_end=True)
        yield from self.decoding.push(channels, newest, may_defer=True)
        yield from self.decoding.flush()

    def decode_all(self, blocks: Iterable[Events]) -> Iterator[Waveform]:
        """Push every block and flush, and yield the output. Memory stays bounded."""
        for block in blocks:
            yield from self.push(block, may_defer=True)
        yield from self.flush()

    def copy(self) -> Self:
        """Return a copy that can be flushed while this stream goes on."""
        duplicate = copy.copy(self)
        duplicate.intake = self.intake.copy()
        duplicate.decoding = self.decoding.copy()
        return duplicate

    def _decode_waiting(self, may_defer: bool) -> Iterator[Waveform]:
        channels, newest = self.intake.release(at_end=False)
        yield from self.decoding.push(channels, newest, may_defer)
        self._next_output_due = self.decoding.decoder.next_output_due + self.intake.held_back
