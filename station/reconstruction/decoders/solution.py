"""A job whose limits are kept, so that its iterates, error bars and residuals can follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats, Waveform
from firmware_interface.support.caching import cached_property
from station.reconstruction.decoders.base import Piece
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.group_output import (
    GroupOutput,
    piece_of,
    source_sizes,
    summed,
)
from station.reconstruction.decoders.job import GroupLimit, Job
from station.reconstruction.decoders.readout import Readout
from station.reconstruction.engine import workers
from station.reconstruction.engine.misfit import Misfit


@dataclass(frozen=True, eq=False)
class SolvedJob:
    """A job with the limit of each group of its channels."""

    job: Job
    groups: Sequence[GroupLimit]

    @classmethod
    def of(cls, job: Job, each: workers.Map = map) -> SolvedJob:
        """Solve the groups one by one, or side by side if ``each`` does that."""
        with workers.one_blas_thread():
            return cls(job, list(each(job.solve, job.task.groups)))

    @cached_property
    def grid(self) -> OutputGrid:
        return OutputGrid.of(self.job)

    @cached_property
    def limit(self) -> Piece:
        """The limit's output, with error bars if the task asks for them."""
        return piece_of(self.grid, self._outputs)

    @cached_property
    def sigma(self) -> Floats:
        """The limit's error bars, with a column for each source."""
        return np.asarray(piece_of(self.grid, self._read(with_sigma=True)).sigma)

    def estimate(self, value: Floats, misfit: Misfit) -> Piece:
        """Return another method's output, whose error bar takes in its distance from the limit."""
        limit = self.limit
        distance = np.abs(value - limit.value)
        valid = limit.valid & (distance <= np.sum(source_sizes(self._outputs), axis=0) / 2)
        sigma = None if limit.sigma is None else np.hypot(limit.sigma, distance)
        return replace(limit, value=value, valid=valid, sigma=sigma, misfit=misfit)

    def value(self, coefficients: Sequence[Floats]) -> Floats:
        """Return the sources for each group's coefficients, with the input's pole undone."""
        pairs = zip(self._readouts, coefficients, strict=True)
        return summed(self.grid, [readout.values(components) for readout, components in pairs])

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the mean volts over each sample that the limit leaves."""
        return {n: each for readout in self._readouts for n, each in readout.residuals().items()}

    @cached_property
    def _readouts(self) -> list[Readout]:
        return [Readout(self.grid, solved) for solved in self.groups]

    @cached_property
    def _outputs(self) -> list[GroupOutput]:
        return self._read(self.job.task.sigma)

    def _read(self, with_sigma: bool) -> list[GroupOutput]:
        with workers.one_blas_thread():
            return [readout.output(with_sigma) for readout in self._readouts]
