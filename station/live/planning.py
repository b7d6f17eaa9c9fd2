"""One run of a plan, which another thread can watch and stop."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firmware_interface.support.errors import Cancelled, InputError
from station.live.board import LiveBoard
from station.live.curves import Polyline
from station.plans import Results, Row, run_plan
from station.plans.curves import stimulus_of
from station.plans.plan import is_simulated, read_plan
from station.plans.rows import SWEPT, count_points


@dataclass(frozen=True)
class Sweep:
    """A plan of one sweep along ``amplitude`` or ``frequency``, with the other one ``held``."""

    along: str
    first: float
    last: float
    points: int
    held: float

    def plan_for(self, board: LiveBoard, generator: str, bandwidth: float | None) -> dict[str, Any]:
        if not (board.profile and bandwidth):
            raise InputError("A sweep needs a profile. Calibrate first, or type in values.")
        if not generator:
            raise InputError("No generator is named. Give its address in the Generator panel.")
        steps = {"from": self.first, "to": self.last, "points": self.points, "spacing": "log"}
        bench = {"board": board.address, "generator": generator, "profile": board.profile}
        held = {"amplitude": self.held, "frequency": self.held}
        return bench | {"bandwidth": bandwidth} | held | {self.along: steps}


class PlanRun:
    """`run` does the work.

    Attributes:
        rows: Those of the points that have been measured.
        progress: The fraction done, and what is being done.
        results: None until the end, and after a failure.
    """

    def __init__(self, plan: Path | Mapping[str, Any], output: Path | None) -> None:
        self.plan, self.output = plan, output
        self.rows: tuple[Row, ...] = ()
        self.progress = (0.0, "Waiting")
        self.results: Results | None = None
        self.done = self._cancelled = False

    @property
    def outcome(self) -> str:
        """What it is doing, or how it ended."""
        if not self.done:
            return self.progress[1]
        if self.results is None:
            return f"It ended early, after {count_points(self.rows)} points."
        missed = count_points(row for row in self.rows if row.missed)
        verdict = f", {missed} beyond a limit" if missed else ""
        return f"{count_points(self.rows)} points{verdict}, in {self.results.folder}"

    def cancel(self) -> None:
        self._cancelled = True

    def run(self, board: LiveBoard | None) -> Results:
        """The window's board rests meanwhile, since the plan may share it or its generator."""
        try:
            address = read_plan(self.plan).board
            with board.lent() if board else nullcontext() as connection:
                # A file's simulated board is built from the file's own profile.
                rebuilt = isinstance(self.plan, Path) and is_simulated(address)
                shared = board and board.address == address and not rebuilt
                self.results = run_plan(
                    self.plan,
                    self.output,
                    progress=self._tell,
                    on_row=self._add,
                    connection=connection if shared else None,
                )
            return self.results
        finally:
            self.done = True

    def curve(self, column: str, sweep: str | None = None) -> tuple[str, Polyline]:
        """What a sweep varies most, and a column against that. The default is the newest sweep."""
        rows = self.rows
        rows = tuple(row for row in rows if row.sweep == (sweep or rows[-1].sweep))
        along = max(SWEPT, key=lambda name: len({getattr(row, name) for row in rows}))
        lines: dict[object, list[tuple[float, float]]] = {}
        for row in rows:
            point = getattr(row, along), getattr(row, column)
            lines.setdefault((row.channel, stimulus_of(row, but=along)), []).append(point)
        points = [p for line in lines.values() for p in (*sorted(line), (line[0][0], np.nan))]
        return along, Polyline(*np.array(points[:-1], np.float64).reshape(-1, 2).T)

    def _add(self, row: Row) -> None:
        self.rows = (*self.rows, row)

    def _tell(self, fraction: float, activity: str) -> None:
        if self._cancelled:
            raise Cancelled("The plan was stopped. Its finished points are kept.")
        self.progress = (fraction, activity)
