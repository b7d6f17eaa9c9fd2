"""The base of all decoders here: it cuts a record into jobs, runs them, and joins their output.

The time axis is divided into equal tiles. A job is a run of tiles, and can start once the record
has passed them by the tiling's context. Each job's output reaches `FADE` cells beyond both its
borders, and is faded there so that the outputs of two neighbours add up to the signal::

    samples used        |--context--|=======tiles=======|--context--|
    output made                   <<<<<===============>>>>>
    next job's output                                 <<<<<==========...

A span, and a record that is short enough for some methods, is solved as one job instead.
"""

import copy
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from fractions import Fraction
from typing import Any, ClassVar, Self

from firmware_interface.model import Events
from station.reconstruction.decoders.base import Channels, Decoder, Piece
from station.reconstruction.decoders.job import EXTRA_EVENTS, Job, count_before
from station.reconstruction.decoders.solution import SolvedJob
from station.reconstruction.engine import workers
from station.reconstruction.task import FADE, Task

# A job should be long enough to outweigh its context, and short enough to stay in the cache.
_MIN_TILES_PER_WORKER = 32  # fewer are not worth a job of their own on another thread
_MAX_JOB_CELLS = 46_000  # for a group with one component
_MIN_CELL_ALLOWANCE = 1024  # however many components a group has, a job may have so many cells
_MAX_JOB_OUTPUTS = 1 << 20  # values of all sources together
_MAX_COUNTED_SOURCES = 64  # more sources than this do not shorten a job further
_MAX_JOB_EVENTS = 1 << 18  # whose equations are in memory at once
_MIN_TILE_ALLOWANCE = 4  # however dense the events are, a job may have so many tiles

_MIN_THREADED_CELLS = 1024  # in a shorter job, threads would only take turns in the interpreter
_MAX_DEFERRED_EVENTS = 1 << 20  # more than this are not kept waiting for longer jobs


class TiledDecoder(Decoder):
    """A decoder that solves the record job by job, and cross-fades the jobs' outputs.

    A subclass overrides `output` if it works from the engine's limit, and `decode` if it does not.

    Attributes:
        whole_solution: The solved job, once a flush has solved the whole record as one.
        keeps_equations: Whether a job holds the equations of all its groups at once. Its jobs then
            have to be shorter.
        max_job_cells: The length of the longest job, for a group with one component.
    """

    keeps_equations: ClassVar[bool] = True
    max_job_cells: ClassVar[int] = _MAX_JOB_CELLS

    def __init__(self, task: Task, start: Fraction) -> None:
        super().__init__(task, start)
        self.whole_solution: SolvedJob | None = None
        self._output_start = Fraction(task.span[0]) if task.span else start
        self._output_stop = self._output_start  # grows as the record arrives
        self._blocks: list[deque[Any]] = [deque() for _ in task.mixing]  # for each channel
        # The first job begins early enough to have faded in fully by the first value.
        self._next_cell = math.floor(self._output_start * task.cell_rate) - FADE - 1
        self._has_cut_a_job = False
        self._closed_until = float(start)
        # The jobs on the pool in time order, each with the number of its first shared value.
        self._running: deque[tuple[Future[Piece], int]] = deque()
        self._fading_out: Piece | None = None  # the last job's share of the next job's first values

    def output(self, solution: SolvedJob) -> Piece:
        """Return the output of a job whose limit has been found."""
        return solution.limit

    def decode(self, job: Job, map_groups: workers.Map) -> Piece:
        """Solve a job and return its output. ``map_groups`` runs a function over its groups."""
        return self.output(SolvedJob.of(job, map_groups))

    def wants_one_job(self) -> bool:
        """Tell whether the record so far is to be solved as one job, should it end here."""
        return bool(self.task.span or self.task.bounds)

    @property
    def next_output_due(self) -> float:
        tiling = self.task.tiling
        return (self._next_cell + tiling.tile + tiling.context) / float(self.task.cell_rate)

    @property
    def closed_until(self) -> float:
        return self._closed_until

    @property
    def held_count(self) -> int:
        """How many events or samples are in memory."""
        return sum(len(block) for blocks in self._blocks for block in blocks)

    @property
    def cell_count(self) -> float:
        """The length of the record so far, or of the span, in cells."""
        return float((self._output_stop - self._output_start) * self.task.cell_rate)

    def hold(self, channels: Channels, newest: Fraction) -> None:
        """Add more of the record, as `push` does, but decode none of it yet."""
        span = self.task.span
        self._output_stop = Fraction(span[1]) if span else max(self._output_stop, newest)
        block: Any
        for blocks, block in zip(self._blocks, channels, strict=True):
            # An empty block is kept only if it reports a gap, or if the channel has no block yet.
            if len(block) or not blocks or (isinstance(block, Events) and block.gaps):
                blocks.append(block)

    def push(
        self, channels: Channels, newest: Fraction, may_defer: bool = False
    ) -> Iterator[Piece]:
        self.hold(channels, newest)
        if may_defer and not self._has_cut_a_job and self.wants_one_job():
            self._drop_old_blocks()
            return iter(())
        tiles = self._tiles_ready()
        max_tiles = self._max_job_tiles(tiles)
        fills_all_workers = tiles >= workers.COUNT * max_tiles
        if may_defer and not fills_all_workers and self.held_count < _MAX_DEFERRED_EVENTS:
            return iter(())
        job_sizes = self._plan_jobs(tiles, max_tiles, at_end=False)
        return self._run_jobs(job_sizes, at_end=False, may_defer=may_defer)

    def flush(self) -> Iterator[Piece]:
        if not self._has_cut_a_job and self.wants_one_job():
            self.whole_solution = self.solve_whole()
            with workers.one_blas_thread():
                return iter([self.output(self.whole_solution)])
        return self._run_jobs(self._plan_remaining_jobs(), at_end=True)

    def solve_whole(self) -> SolvedJob:
        """Solve all that is held as one job."""
        job = self._cut_job(self._tiles_to_the_end())
        return SolvedJob.of(job, self._map_for_groups(job))

    def copy(self) -> Self:
        duplicate = copy.copy(self)
        duplicate._blocks = [blocks.copy() for blocks in self._blocks]
        duplicate._running = deque()
        return duplicate

    def _tiles_ready(self) -> int:
        """Return how many further tiles the record covers, with their context."""
        tiling = self.task.tiling
        last_ready_cell = math.floor(self._output_stop * self.task.cell_rate) - tiling.context
        return max((last_ready_cell - self._next_cell) // tiling.tile, 0)

    def _tiles_to_the_end(self) -> int:
        """Return how many further tiles it takes for the last value to lie before the fade-out."""
        end_cell = math.ceil(self._output_stop * self.task.cell_rate) + FADE + 1
        return _divide_up(end_cell - self._next_cell, self.task.tiling.tile)

    def _max_job_tiles(self, tiles: int) -> int:
        """Return the most tiles that a job may have, if the held events cover ``tiles`` tiles."""
        task = self.task
        components = max(group.component_count for group in task.groups)
        # The banded system's memory grows with the square of the number of components.
        cells_by_system = max(self.max_job_cells / components**2, _MIN_CELL_ALLOWANCE)
        outputs_per_source = _MAX_JOB_OUTPUTS / min(task.source_count, _MAX_COUNTED_SOURCES)
        cells = min(cells_by_system, outputs_per_source * float(task.cells_per_output))
        events_at_once = self.held_count / (1 if self.keeps_equations else len(task.groups))
        tiles_by_events = max(tiles * _MAX_JOB_EVENTS / (events_at_once or 1), _MIN_TILE_ALLOWANCE)
        return max(int(min(cells / task.tiling.tile, tiles_by_events)), 1)

    def _plan_remaining_jobs(self) -> list[int]:
        tiles = self._tiles_to_the_end()
        return self._plan_jobs(tiles, self._max_job_tiles(tiles), at_end=True)

    def _plan_jobs(self, tiles: int, max_tiles: int, at_end: bool) -> list[int]:
        """Divide some tiles into jobs, and return the number of tiles in each job.

        A record's ends need a prior, which is slower than the low-pass. They get short jobs of
        their own if the record is long. They also do if it has no profile, since the search for the
        likeliest prior then takes several solves.
        """
        tiling = self.task.tiling
        end_tiles = tiling.context // tiling.tile + 2
        has_room_for_ends = max_tiles > end_tiles and tiles > 2 * end_tiles
        is_long_or_has_no_profile = tiles > max_tiles or not self.task.profile
        ends_apart = tiling.low_pass_reach and has_room_for_ends and is_long_or_has_no_profile
        head = [end_tiles - 1] if ends_apart and not self._has_cut_a_job else []
        tail = [end_tiles] if ends_apart and at_end else []
        tiles -= sum(head + tail)

        side_by_side = max(min(workers.COUNT, tiles // _MIN_TILES_PER_WORKER), 1)
        if self._has_many_groups:
            side_by_side = 1
        # Whole rounds of nearly equal jobs, so that no worker is left to finish alone.
        job_count = _divide_up(tiles, max_tiles * side_by_side) * side_by_side
        return head + [(tiles + index) // job_count for index in range(job_count)] + tail

    def _cut_job(self, tiles: int) -> Job:
        """Return the job for the next tiles, and move on past them."""
        task = self.task
        job = Job(
            task,
            blocks=tuple(map(tuple, self._blocks)),
            start=self._next_cell,
            stop=self._next_cell + tiles * task.tiling.tile,
            wanted_outputs=task.outputs_between(self._output_start, self._output_stop),
        )
        self._has_cut_a_job = True
        self._next_cell = job.stop
        self._closed_until = (job.stop + task.tiling.context) / float(task.cell_rate)
        self._drop_old_blocks()
        return job

    def _drop_old_blocks(self) -> None:
        """Drop the blocks that the next job does not need. Each channel keeps at least one."""
        needed_from = (self._next_cell - self.task.tiling.context) / float(self.task.cell_rate)
        for blocks in self._blocks:
            old_count = sum(count_before(block, needed_from, self.task) for block in blocks)
            while len(blocks) > 1 and old_count - len(blocks[0]) >= EXTRA_EVENTS:
                old_count -= len(blocks.popleft())

    def _run_jobs(
        self, job_sizes: list[int], at_end: bool, may_defer: bool = False
    ) -> Iterator[Piece]:
        """Run jobs of the given numbers of tiles, and yield their final output in order.

        With ``may_defer``, some jobs are left running for the next call to collect.
        """
        for number, tiles in enumerate(job_sizes, 1):
            job = self._cut_job(tiles)
            if at_end and number == len(job_sizes):
                shared_from = job.wanted_outputs.stop
            else:
                shared_from = self.task.first_output_from(job.stop - FADE)
            is_only_job = len(job_sizes) == 1 and not may_defer and not self._running
            if is_only_job or self._has_many_groups:  # the pool gets the groups, and not the job
                yield self._cross_fade(self._run_job(job, self._map_for_groups(job)), shared_from)
            else:
                self._running.append((workers.pool().submit(self._run_job, job, map), shared_from))
            yield from self._collect(leave_running=2 * workers.COUNT)
        if not may_defer:
            yield from self._collect(leave_running=0)

    def _run_job(self, job: Job, map_groups: workers.Map) -> Piece:
        with workers.one_blas_thread():
            return self.decode(job, map_groups)

    @property
    def _has_many_groups(self) -> bool:
        """Whether one job's groups keep all workers busy, so that the jobs go one at a time."""
        return len(self.task.groups) >= 2 * workers.COUNT

    def _map_for_groups(self, job: Job) -> workers.Map:
        """Return the pool's map if a job's groups are worth a thread each, or else the built-in."""
        if len(self.task.groups) > 1 and job.stop - job.start >= _MIN_THREADED_CELLS:
            return workers.pool().map
        return map

    def _collect(self, leave_running: int) -> Iterator[Piece]:
        """Wait for the oldest jobs and yield their final output, until few enough are left."""
        while len(self._running) > leave_running:
            future, shared_from = self._running.popleft()
            yield self._cross_fade(future.result(), shared_from)

    def _cross_fade(self, piece: Piece, shared_from: int) -> Piece:
        """Add the last job's fade-out to a job's piece, and return the part that is then final.

        The values from number ``shared_from`` on are held back, since the next job adds to them.
        """
        earlier = self._fading_out
        if earlier is not None:
            overlap = len(earlier.valid)
            piece.value[:overlap] += earlier.value
            piece.valid[:overlap] &= earlier.valid
            if piece.sigma is not None and earlier.sigma is not None:
                piece.sigma[:overlap] += earlier.sigma
        final_count = max(shared_from - piece.first, 0)
        self._fading_out = piece[final_count:]
        return piece[:final_count]


def _divide_up(numerator: int, denominator: int) -> int:
    """Divide two integers exactly, and round up."""
    return -(-numerator // denominator)
