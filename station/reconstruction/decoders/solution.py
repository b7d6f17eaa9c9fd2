"""A solved job that is kept, so that iterates, error bars and residuals can be had from it."""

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
    combine_groups,
    errors_where_unseen,
    sum_values,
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
    def of(cls, job: Job, map_groups: workers.Map = map) -> SolvedJob:
        """Solve a job's groups: one by one, or side by side if ``map_groups`` is a pool's map."""
        with workers.one_blas_thread():
            return cls(job, list(map_groups(job.solve, job.task.groups)))

    @cached_property
    def grid(self) -> OutputGrid:
        return OutputGrid.of(self.job)

    @cached_property
    def limit(self) -> Piece:
        """The limit's output, with error bars if the task asks for them."""
        return combine_groups(self.grid, self._outputs)

    @cached_property
    def sigma(self) -> Floats:
        """The limit's error bars, with a column for each source, whatever the task asks for."""
        return np.asarray(combine_groups(self.grid, self._read_out(with_sigma=True)).sigma)

    def piece_for_estimate(self, value: Floats, misfit: Misfit) -> Piece:
        """Return a piece with a named method's values in place of the limit's.

        Their distance from the limit is added to the error bar. Where it passes half the signal's
        size, they are not valid.
        """
        limit = self.limit
        distance = np.abs(value - limit.value)
        source_sizes = np.sum(errors_where_unseen(self._outputs), axis=0)
        valid = limit.valid & (distance <= source_sizes / 2)
        sigma = None if limit.sigma is None else np.hypot(limit.sigma, distance)
        return replace(limit, value=value, valid=valid, sigma=sigma, misfit=misfit)

    def evaluate(self, coefficients_by_group: Sequence[Floats]) -> Floats:
        """Return a column of values for each source, with the input's pole undone."""
        pairs = zip(self._readouts, coefficients_by_group, strict=True)
        values = [readout.values(coefficients) for readout, coefficients in pairs]
        return sum_values(self.grid, values)

    def residuals(self) -> dict[int, Waveform]:
        """Return for each channel the residual of each sample, as mean volts over its interval."""
        residuals: dict[int, Waveform] = {}
        for readout in self._readouts:
            residuals |= readout.residuals()
        return residuals

    @cached_property
    def _readouts(self) -> list[Readout]:
        return [Readout(self.grid, solved) for solved in self.groups]

    @cached_property
    def _outputs(self) -> list[GroupOutput]:
        return self._read_out(self.job.task.sigma)

    def _read_out(self, with_sigma: bool) -> list[GroupOutput]:
        with workers.one_blas_thread():
            return [readout.output(with_sigma) for readout in self._readouts]
