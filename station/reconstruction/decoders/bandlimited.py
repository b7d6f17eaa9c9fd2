"""The method ``auto``: the limit of POCS for the mended samples, in linear time."""

from dataclasses import replace

from station.reconstruction.decoders import paper
from station.reconstruction.decoders.base import Piece
from station.reconstruction.decoders.grid import OutputGrid
from station.reconstruction.decoders.group_output import GroupOutput, piece_of
from station.reconstruction.decoders.job import Job
from station.reconstruction.decoders.readout import Readout
from station.reconstruction.decoders.solution import SolvedJob
from station.reconstruction.decoders.tiled import TiledDecoder
from station.reconstruction.engine import workers
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.prior import LOWEST
from station.reconstruction.methods import Settings
from station.reconstruction.mixing import Group

# Below this density the least-norm answer to exact samples needs a sharper edge than the prior's.
_SPARSE = 1.1
_QUICK_SAMPLES = 1500  # that the dense solvers take in well under a second
_EXACT = LOWEST + 4  # the prior's level up to which the samples have shown no noise


class BandlimitedDecoder(TiledDecoder):
    """Gives the engine's limit, or the dense pseudo-inverse for a few sparse and exact samples."""

    keeps_equations = False

    def takes_whole(self) -> bool:
        return super().takes_whole() or self._is_short_and_sparse()

    def decode(self, job: Job, each: workers.Map) -> Piece:
        """Each group's equations are dropped once it is read out, so many fit into one job."""
        grid = OutputGrid.of(job)

        def output_of(group: Group) -> GroupOutput:
            return Readout(grid, job.solve(group)).output(job.task.sigma)

        return piece_of(grid, list(each(output_of, job.task.groups)))

    def output(self, solution: SolvedJob) -> Piece:
        piece = solution.limit
        if solution is self.solution and self._is_short_and_sparse() and _is_exact(solution):
            piece = paper.last_iterate(solution, Settings("pinv"))
        if self.task.bounds:
            return replace(piece, bounds=paper.bounds(solution))
        return piece

    def _is_short_and_sparse(self) -> bool:
        unknowns = self.cells / CELLS_PER_PERIOD * self.task.mixing.shape[1]
        is_short = self.held <= _QUICK_SAMPLES and self.cells <= paper.ONE_STRETCH
        return is_short and not self.task.span and self.held < _SPARSE * unknowns


def _is_exact(solution: SolvedJob) -> bool:
    return all(
        not each.glitches
        and len(each.limit.rows[0].value) > 1
        and (each.limit.model or (0, 0))[0] <= _EXACT
        for each in solution.groups
    )
