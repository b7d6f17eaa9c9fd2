"""Where a job's output values lie among its cells, and how figures get from the cells to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Mask, Waveform
from firmware_interface.support.caching import cached_property
from firmware_interface.support.compiling import compiled
from station.reconstruction.decoders.job import Job
from station.reconstruction.engine.stretch import Span, ramp
from station.reconstruction.task import FADE


@dataclass(frozen=True, eq=False)
class OutputGrid:
    """The output values of a job, including those at each border that it shares with a neighbour.

    Attributes:
        job: The job.
        numbers: The values' numbers. Value ``m`` lies at ``m / task.rate`` seconds.
        first: The position of the first value on the job's axis, in cells.
        step: The distance from one value to the next, in cells.
    """

    job: Job
    numbers: range
    first: float
    step: float

    @classmethod
    def of(cls, job: Job) -> "OutputGrid":
        task, wanted = job.task, job.wanted_outputs

        def wanted_output_from(cell: int) -> int:
            return min(max(task.first_output_from(cell), wanted.start), wanted.stop)

        numbers = range(wanted_output_from(job.start - FADE), wanted_output_from(job.stop + FADE))
        first = numbers.start * task.cells_per_output - job.axis.base
        return cls(job, numbers, float(first), float(task.cells_per_output))

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def times(self) -> Floats:
        """The values' times, in seconds."""
        return np.arange(self.numbers.start, self.numbers.stop) / self.job.task.rate

    def interpolate(self, rows: Floats) -> Floats:
        """Interpolate rows of positive numbers from the cells to the output, on a log scale."""
        positions = self.first + self.step * np.arange(len(self))
        cells = np.arange(rows.shape[1])
        return np.exp([np.interp(positions, cells, np.log(row + 1e-300)) for row in rows])

    def mark_above_one(self, ratios: Floats) -> Mask:
        """Mark the values at which a ratio, given at each cell, is above one or is NaN."""
        if ratios.max() <= 1:
            return np.zeros(len(self), bool)
        return _mark_above_one(ratios, self.first, self.step, len(self))

    def mark_spans(self, spans: Sequence[Span]) -> Mask:
        """Mark the values that lie within any of the spans."""
        marked = np.zeros(len(self), bool)
        for start, stop in spans:
            marked[self._first_index_from(start) : self._first_index_from(stop)] = True
        return marked

    def spans_of(self, marked: Mask) -> list[Span]:
        """Return the start and stop of each run of marked values."""
        return Waveform(self.times, self.times, ~marked).invalid_spans()

    def fade_to_columns(self, rows: Floats) -> Floats:
        """Fade each source's row in and out at the job's borders, and return the rows as columns.

        The fades of two neighbouring jobs add up to one. ``rows`` is changed in place.
        """
        count, context = len(self), self.job.task.tiling.context
        fade_count = min(int(2 * FADE / self.step) + 1, count)
        indices = np.arange(fade_count)
        cells_after_start = self.first + indices * self.step - context
        last_positions = self.first + (count - fade_count + indices) * self.step
        cells_before_stop = self.job.axis.cell_count - context - last_positions
        rows[:, :fade_count] *= ramp((cells_after_start + FADE) / (2 * FADE))
        rows[:, count - fade_count :] *= ramp((cells_before_stop + FADE) / (2 * FADE))
        return rows.T

    def _first_index_from(self, time: float) -> int:
        """Return the index of the first value at or after a time, which may be infinite."""
        index = time * self.job.task.rate - self.numbers.start
        return math.ceil(min(max(index, 0), len(self)))


@compiled
def _mark_above_one(ratios: Floats, first: float, step: float, count: int) -> Mask:
    """Interpolate as `OutputGrid.interpolate` does, but only between cells that could fail."""
    above = np.zeros(count, np.bool_)
    for k in range(count):
        position = first + k * step
        cell = min(int(position), len(ratios) - 2)
        before, after = ratios[cell], ratios[cell + 1]
        if not (before <= 1 and after <= 1):  # written with "not", so that NaN counts as above
            share = position - cell
            above[k] = not (before + 1e-300) ** (1 - share) * (after + 1e-300) ** share <= 1
    return above
