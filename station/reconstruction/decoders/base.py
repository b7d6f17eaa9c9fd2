"""The interface of every decoder, and the `Piece` of output that it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import ClassVar, Self

from firmware_interface.model import Events, Floats, Mask, Samples
from station.reconstruction.decoders.findings import GroupFindings
from station.reconstruction.dense import Bounds
from station.reconstruction.engine.misfit import Misfit
from station.reconstruction.task import Task

Channels = Sequence[Events] | Sequence[Samples]  # one block for each channel


@dataclass(frozen=True)
class Piece:
    """A run of consecutive output values. Its arrays have a column for each source.

    Attributes:
        first: The number of the first value, which lies at ``first / task.rate`` seconds.
        value: The values, in volts.
        valid: Whether each value's error is small enough to use.
        sigma: Each value's error bar, if the task asks for it.
        misfit: How well ``value`` explains the samples. An iterate does worse than the limit.
        findings: What was seen of each group of channels.
        bounds: The bounds of the sampling operator, if the task asks for them.
    """

    first: int
    value: Floats
    valid: Mask
    sigma: Floats | None
    misfit: Misfit
    findings: Sequence[GroupFindings]
    bounds: Bounds | None = None

    def __getitem__(self, rows: slice) -> Piece:
        """Return some of the values, with the misfit and the findings of the whole piece."""
        sigma = None if self.sigma is None else self.sigma[rows]
        first = self.first + (rows.start or 0)
        return replace(
            self, first=first, value=self.value[rows], valid=self.valid[rows], sigma=sigma
        )


class Decoder(ABC):
    """The decoder of one record, which begins at ``start`` seconds.

    Attributes:
        can_stream: Whether it can give output before the record has ended.
    """

    can_stream: ClassVar[bool] = True

    def __init__(self, task: Task, start: Fraction) -> None:
        self.task = task

    @abstractmethod
    def push(
        self, channels: Channels, newest: Fraction, may_defer: bool = False
    ) -> Iterator[Piece]:
        """Add more of the record, and return the output that has become final.

        Args:
            channels: Each channel's next completed events, or its samples.
            newest: The time in seconds up to which the record is complete with them.
            may_defer: Allow some output to be left for a later call, so that the work is done in
                larger jobs.
        """

    @abstractmethod
    def flush(self) -> Iterator[Piece]:
        """End the record, and return the rest of the output."""

    @abstractmethod
    def copy(self) -> Self:
        """Return a copy that can be flushed while this decoder goes on."""

    @property
    @abstractmethod
    def next_output_due(self) -> float:
        """The time in seconds that the record must reach before a push can give more output."""

    @property
    @abstractmethod
    def closed_until(self) -> float:
        """The time in seconds before which a new event would come too late to be used."""
