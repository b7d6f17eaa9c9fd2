"""Cuts a record that keeps arriving into jobs, runs them side by side, and joins their output."""

import copy
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from fractions import Fraction
from typing import Any, ClassVar, Self

from firmware_interface.model import Events
from station.reconstruction.decoders.base import Channels, Decoder, Piece
from station.reconstruction.decoders.job import BEYOND, Job, count_before
from station.reconstruction.decoders.solution import SolvedJob
from station.reconstruction.engine import workers
from station.reconstruction.task import FADE, Task

# A job is long enough to outweigh its context, and short enough to stay in the cache.
_FEWEST_TILES, _MOST_CELLS, _MOST_OUTPUTS, _MOST_EVENTS = 32, 46_000, 1 << 20, 1 << 18
_FEWEST_SHARED_CELLS = 1024  # in a shorter job, threads would only take turns in the interpreter
_CROWDED = 1 << 20  # events that are not kept waiting for a longer job


class TiledDecoder(Decoder):
    """A decoder whose output comes from the solutions of jobs, which it cross-fades.

    Attributes:
        solution: That of the whole record, once a flush has solved it as one job.
        keeps_equations: Whether a job holds those of all its groups at once, which limits its size.
        most_cells: In one job with one unknown signal.
    """

    keeps_equations: ClassVar[bool] = True
    most_cells: ClassVar[int] = _MOST_CELLS

    def __init__(self, task: Task, first: Fraction) -> None:
        super().__init__(task, first)
        self.solution: SolvedJob | None = None
        self._first = self._newest = Fraction(task.span[0]) if task.span else first
        self._blocks: list[deque[Any]] = [deque() for _ in task.mixing]
        self._next = math.floor(self._first * task.cell_rate) - FADE - 1  # the next job's start
        self._running: deque[tuple[Future[Piece], int]] = deque()
        self._overhang: Piece | None = None
        self._begun, self._closed_until = False, float(first)

    def output(self, solution: SolvedJob) -> Piece:
        """Return the output of a job that was solved for its limit."""
        return solution.limit

    def decode(self, job: Job, each: workers.Map) -> Piece:
        """Solve a job that is not kept, and return its output. ``each`` runs over its groups."""
        return self.output(SolvedJob.of(job, each))

    def takes_whole(self) -> bool:
        """Tell whether the record so far is to be solved as one job, if it ends here."""
        return bool(self.task.span or self.task.bounds)

    @property
    def due(self) -> float:
        layout = self.task.layout
        return (self._next + layout.tile + layout.context) / float(self.task.cell_rate)

    @property
    def closed_until(self) -> float:
        return self._closed_until

    @property
    def held(self) -> int:
        """How many events or samples are in memory."""
        return sum(len(block) for blocks in self._blocks for block in blocks)

    @property
    def cells(self) -> float:
        """The length of the output so far."""
        return float((self._newest - self._first) * self.task.cell_rate)

    def hold(self, channels: Channels, newest: Fraction) -> None:
        """Keep what is pushed, and decode none of it yet."""
        span = self.task.span
        self._newest = Fraction(span[1]) if span else max(self._newest, newest)
        block: Any
        for blocks, block in zip(self._blocks, channels, strict=True):
            if len(block) or not blocks or (isinstance(block, Events) and block.gaps):
                blocks.append(block)

    def push(self, channels: Channels, newest: Fraction, patient: bool = False) -> Iterator[Piece]:
        self.hold(channels, newest)
        if patient and not self._begun and self.takes_whole():
            self._forget()
            return iter(())
        tiles = self._tiles_ready()
        most = self._most_tiles(tiles)
        if patient and tiles < workers.COUNT * most and self.held < _CROWDED:
            return iter(())
        return self._run(self._sizes(tiles, most, last=False), last=False, patient=patient)

    def flush(self) -> Iterator[Piece]:
        if not self._begun and self.takes_whole():
            self.solution = self.whole()
            with workers.one_blas_thread():
                return iter([self.output(self.solution)])
        tiles = self._tiles_to_the_end()
        return self._run(self._sizes(tiles, self._most_tiles(tiles), last=True), last=True)

    def whole(self) -> SolvedJob:
        """Solve all that was pushed as one job."""
        return SolvedJob.of(job := self._cut(self._tiles_to_the_end()), self._over_groups(job))

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._blocks, twin._running = [blocks.copy() for blocks in self._blocks], deque()
        return twin

    def _run(self, sizes: list[int], last: bool, patient: bool = False) -> Iterator[Piece]:
        """Run jobs of so many tiles. If ``patient``, some are left running for the next call."""
        for number, size in enumerate(sizes, 1):
            job, ends = self._cut(size), last and number == len(sizes)
            held_from = job.wanted.stop if ends else self.task.output_at(job.stop - FADE)
            is_alone = len(sizes) == 1 and not patient and not self._running
            if is_alone or self._has_many_groups:
                yield self._joined(self._output_of(job, self._over_groups(job)), held_from)
            else:
                self._running.append((workers.pool().submit(self._output_of, job, map), held_from))
            yield from self._collect(2 * workers.COUNT)
        if not patient:
            yield from self._collect(0)

    def _output_of(self, job: Job, each: workers.Map) -> Piece:
        with workers.one_blas_thread():
            return self.decode(job, each)

    @property
    def _has_many_groups(self) -> bool:
        """Whether one job's groups keep all workers busy, so that the jobs go one at a time."""
        return len(self.task.groups) >= 2 * workers.COUNT

    def _over_groups(self, job: Job) -> workers.Map:
        """Return the way to run over a job's groups: side by side, if they are worth a thread."""
        is_worth_it = len(self.task.groups) > 1 and job.stop - job.start >= _FEWEST_SHARED_CELLS
        return workers.pool().map if is_worth_it else map

    def _sizes(self, tiles: int, most: int, last: bool) -> list[int]:
        """Return the tiles of each job.

        A record's ends need a prior. They get short jobs of their own if the record is long, or if
        it has no profile, since the search for its likeliest prior then takes several solves.
        """
        layout = self.task.layout
        end = layout.context // layout.tile + 2
        is_long = tiles > (most if self.task.profile else 0)
        apart = layout.reach and most > end and tiles > 2 * end and is_long
        head = [end - 1] if apart and not self._begun else []
        tail = [end] if apart and last else []
        tiles -= sum(head + tail)
        side_by_side = 1 if self._has_many_groups else min(workers.COUNT, tiles // _FEWEST_TILES)
        rounds = -(-tiles // (most * max(side_by_side, 1)))
        jobs = rounds * max(side_by_side, 1)  # no worker is left to finish alone
        return head + [(tiles + number) // jobs for number in range(jobs)] + tail

    def _most_tiles(self, tiles: int) -> int:
        task = self.task
        unknowns = max(group.gains.shape[1] for group in task.groups)
        outputs = max(_MOST_OUTPUTS / task.mixing.shape[1], _MOST_OUTPUTS / 64)
        cells = min(max(self.most_cells / unknowns**2, 1024), outputs * float(task.step))
        at_once = self.held if self.keeps_equations else self.held / len(task.groups)
        by_events = max(tiles * _MOST_EVENTS / (at_once or 1), 4)
        return max(int(min(cells / task.layout.tile, by_events)), 1)

    def _tiles_ready(self) -> int:
        layout = self.task.layout
        reached = math.floor(self._newest * self.task.cell_rate) - layout.context
        return max((reached - self._next) // layout.tile, 0)

    def _tiles_to_the_end(self) -> int:
        end = math.ceil(self._newest * self.task.cell_rate) + FADE + 1
        return -((self._next - end) // self.task.layout.tile)

    def _cut(self, tiles: int) -> Job:
        task, start, blocks = self.task, self._next, tuple(map(tuple, self._blocks))
        self._begun, self._next = True, start + tiles * task.layout.tile
        self._closed_until = (self._next + task.layout.context) / float(task.cell_rate)
        self._forget()
        return Job(task, blocks, start, self._next, task.outputs_between(self._first, self._newest))

    def _forget(self) -> None:
        """Drop the blocks that lie before the next job's context."""
        behind = (self._next - self.task.layout.context) / float(self.task.cell_rate)
        for blocks in self._blocks:
            passed = sum(count_before(block, behind, self.task) for block in blocks)
            while len(blocks) > 1 and passed - len(blocks[0]) >= BEYOND:
                passed -= len(blocks.popleft())

    def _collect(self, keep: int) -> Iterator[Piece]:
        while len(self._running) > keep:
            future, held_from = self._running.popleft()
            yield self._joined(future.result(), held_from)

    def _joined(self, piece: Piece, held_from: int) -> Piece:
        """Add what the last job faded out, and hold back what this one fades out."""
        if (before := self._overhang) is not None:
            shared = len(before.valid)
            piece.value[:shared] += before.value
            piece.valid[:shared] &= before.valid
            if piece.sigma is not None and before.sigma is not None:
                piece.sigma[:shared] += before.sigma
        final = max(held_from - piece.first, 0)
        self._overhang = piece[final:]
        return piece[:final]
