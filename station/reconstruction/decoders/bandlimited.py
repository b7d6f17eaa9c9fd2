"""The decoder of the method ``auto``: the limit of POCS for the mended samples, in linear time."""

from dataclasses import replace

from station.reconstruction.decoders import paper
from station.reconstruction.decoders.base import Piece
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.group_output import GroupOutput, combine_groups
from station.reconstruction.decoders.job import GroupLimit, Job
from station.reconstruction.decoders.readout import Readout
from station.reconstruction.decoders.solution import SolvedJob
from station.reconstruction.decoders.tiled import TiledDecoder
from station.reconstruction.engine import workers
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.prior import MIN_LEVEL
from station.reconstruction.methods import Settings
from station.reconstruction.mixing import Group

# Below this density, the least-norm answer to exact samples needs a sharper band edge than the
# engine's prior has.
_SPARSE_DENSITY = 1.1
_MAX_PINV_SAMPLES = 1500  # the dense solvers take this many in well under a second
_MAX_EXACT_LEVEL = MIN_LEVEL + 4  # the prior's level up to which the samples have shown no noise


class BandlimitedDecoder(TiledDecoder):
    """Gives the engine's limit, or the dense pseudo-inverse for a few sparse and exact samples."""

    keeps_equations = False

    def wants_one_job(self) -> bool:
        return super().wants_one_job() or self._is_short_and_sparse()

    def decode(self, job: Job, map_groups: workers.Map) -> Piece:
        """Solve each group and read it out at once.

        A group's equations are then dropped before the next is solved, so many fit into one job.
        """
        grid = OutputGrid.of(job)

        def decode_group(group: Group) -> GroupOutput:
            return Readout(grid, job.solve(group)).output(job.task.sigma)

        return combine_groups(grid, list(map_groups(decode_group, job.task.groups)))

    def output(self, solution: SolvedJob) -> Piece:
        piece = solution.limit
        if (
            solution is self.whole_solution
            and self._is_short_and_sparse()
            and all(map(_has_exact_samples, solution.groups))
        ):
            piece = paper.last_iterate(solution, Settings("pinv"))
        if self.task.bounds:
            return replace(piece, bounds=paper.bounds(solution))
        return piece

    def _is_short_and_sparse(self) -> bool:
        unknowns = self.cell_count / CELLS_PER_PERIOD * self.task.source_count
        is_short = self.held_count <= _MAX_PINV_SAMPLES and self.cell_count <= paper.MAX_WHOLE_SIZE
        is_sparse = self.held_count < _SPARSE_DENSITY * unknowns
        return is_short and is_sparse and not self.task.span


def _has_exact_samples(solved: GroupLimit) -> bool:
    """Tell whether a group has several samples, and they show neither a glitch nor noise."""
    limit = solved.limit
    prior_level = limit.prior_choice.level if limit.prior_choice else 0
    return not solved.glitches and len(limit.rows[0].value) > 1 and prior_level <= _MAX_EXACT_LEVEL
