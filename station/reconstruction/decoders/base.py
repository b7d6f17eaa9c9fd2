"""What every decoder does, and what it gives."""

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
    """Output samples from number ``first`` on.

    Attributes:
        value: A column for each source, as ``valid`` has, and ``sigma`` if it was asked for.
        misfit: That of ``value``, which for an iterate is larger than the limit's.
        findings: For each group of channels.
    """

    first: int
    value: Floats
    valid: Mask
    sigma: Floats | None
    misfit: Misfit
    findings: Sequence[GroupFindings]
    bounds: Bounds | None = None

    def __getitem__(self, part: slice) -> Piece:
        sigma = None if self.sigma is None else self.sigma[part]
        first = self.first + (part.start or 0)
        return replace(
            self, first=first, value=self.value[part], valid=self.valid[part], sigma=sigma
        )


class Decoder(ABC):
    """Decodes one record, which begins at ``first`` seconds.

    Attributes:
        streams: Whether it can give output before the record has ended.
    """

    streams: ClassVar[bool] = True

    def __init__(self, task: Task, first: Fraction) -> None:
        self.task = task

    @abstractmethod
    def push(self, channels: Channels, newest: Fraction, patient: bool = False) -> Iterator[Piece]:
        """Add each channel's completed events up to ``newest`` seconds, or its samples.

        Returns:
            The output that has become final. If the caller is ``patient``, some of it may be left
            for a later call, so that the work is done in larger pieces.
        """

    @abstractmethod
    def flush(self) -> Iterator[Piece]:
        """End the record, and return the rest of the output."""

    @abstractmethod
    def copy(self) -> Self:
        """Return a decoder that can be flushed while this one goes on."""

    @property
    @abstractmethod
    def due(self) -> float:
        """The time that the record has to reach before a push can give more output."""

    @property
    @abstractmethod
    def closed_until(self) -> float:
        """The time before which an event would now come too late."""
