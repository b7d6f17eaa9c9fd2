"""Where a job's output samples lie on its axis, and how values get there from its cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Mask
from firmware_interface.support.caching import cached_property
from firmware_interface.support.compiling import compiled
from station.reconstruction.decoders.job import Job
from station.reconstruction.engine.stretch import Span, ramp
from station.reconstruction.task import FADE


@dataclass(frozen=True, eq=False)
class OutputGrid:
    """The output samples that a job makes, or has a share in.

    Attributes:
        numbers: Theirs in the record.
        first: The position of the first, in cells.
        step: The cells from one to the next.
    """

    job: Job
    numbers: range
    first: float
    step: float

    @classmethod
    def of(cls, job: Job) -> "OutputGrid":
        task, wanted = job.task, job.wanted
        ends = task.output_at(job.start - FADE), task.output_at(job.stop + FADE)
        numbers = range(*(min(max(end, wanted.start), wanted.stop) for end in ends))
        return cls(job, numbers, float(numbers.start * task.step - job.axis.base), float(task.step))

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def times(self) -> Floats:
        """The samples' seconds."""
        return np.arange(self.numbers.start, self.numbers.stop) / self.job.task.rate

    def interpolated(self, rows: Floats) -> Floats:
        """Interpolate rows of positive values from the cells to the output, by their logarithms."""
        positions, cells = self.first + self.step * np.arange(len(self)), np.arange(rows.shape[1])
        return np.exp([np.interp(positions, cells, np.log(row + 1e-300)) for row in rows])

    def above_one(self, ratios: Floats) -> Mask:
        """Mark the output at which ratios, which are given at the cells, pass one or are NaN."""
        if ratios.max() <= 1:
            return np.zeros(len(self), bool)
        return _above_one(ratios, self.first, self.step, len(self))

    def within(self, spans: Sequence[Span]) -> Mask:
        """Mark the output that lies within some spans of seconds."""
        marked, rate = np.zeros(len(self), bool), self.job.task.rate
        for span in spans:
            start, stop = (min(max(end * rate - self.numbers.start, 0), len(self)) for end in span)
            marked[math.ceil(start) : math.ceil(stop)] = True
        return marked

    def faded(self, rows: Floats) -> Floats:
        """Turn a row for each source into a column, with the job's share at both its borders."""
        count, context = len(self), self.job.task.layout.context
        edge = np.arange(min(int(2 * FADE / self.step) + 1, count))
        after_start = self.first + edge * self.step - context
        last = self.first + (count - len(edge) + edge) * self.step
        before_stop = self.job.axis.span - context - last
        rows[:, : len(edge)] *= ramp((after_start + FADE) / (2 * FADE))
        rows[:, count - len(edge) :] *= ramp((before_stop + FADE) / (2 * FADE))
        return rows.T


@compiled
def _above_one(ratios: Floats, first: float, step: float, count: int) -> Mask:
    above = np.zeros(count, np.bool_)
    for k in range(count):
        position = first + k * step
        cell = min(int(position), len(ratios) - 2)
        before, after = ratios[cell], ratios[cell + 1]
        if not (before <= 1 and after <= 1):
            share = position - cell
            above[k] = not (before + 1e-300) ** (1 - share) * (after + 1e-300) ** share <= 1
    return above
