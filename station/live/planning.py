"""A sweep, a plan or a datasheet on the window's board, which another thread can watch and stop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from firmware_interface.model import Profile
from firmware_interface.simulator.address import bench_at
from firmware_interface.support.display import channels_called, counted
from firmware_interface.support.errors import Cancelled, InputError
from station.datasheet import Datasheet, make_datasheet
from station.live.board import LiveBoard
from station.live.curves import Polyline
from station.live.drawings import Dimension, Drawing, DrawnCurve
from station.plans import Results, Row, run_plan
from station.plans.curves import SweepCurve, stimulus_of
from station.plans.plan import Plan, is_simulated
from station.plans.rows import QUANTITIES, SWEPT, channels_of, count_points, without_raw

Verdict = Literal["running", "passed", "measured", "failed", "stopped"]

_LOGARITHMIC = 5.0  # the ratio of its ends from which an axis is
_SUPPLY = "vdd"  # the name of the supply's condition, and of its column


@dataclass(frozen=True)
class SupplySetting:
    """The chip's supply, and the voltages at which the chip is measured."""

    address: str
    volts: tuple[float, ...]
    current_limit: float | None = None

    @property
    def instruments(self) -> dict[str, Any]:
        """The table ``[instruments]`` of a plan."""
        if not self.volts:
            raise InputError(
                "The supply has no voltage. Give one under Supply, or clear its address."
            )
        limited = {"current_limit": self.current_limit} if self.current_limit else {}
        return {_SUPPLY: {"address": self.address, **limited}}


@dataclass(frozen=True)
class Sweep:
    """A plan of one sweep along ``amplitude`` or ``frequency``, with the other one ``held``."""

    along: str
    first: float
    last: float
    points: int
    held: float
    offset: float = 0.0

    def plan_for(
        self,
        board: LiveBoard,
        generator: str,
        bandwidth: float | None,
        channels: Sequence[int],
        supply: SupplySetting | None = None,
    ) -> dict[str, Any]:
        """Return the keys of a plan that measures these channels of a board."""
        if not (board.profile and bandwidth):
            raise InputError("A sweep needs a profile. Calibrate first, or type in values.")
        keys = {
            "board": board.address,
            "generator": _named(generator),
            "profile": board.profile,
            "bandwidth": bandwidth,
            "channel": list(channels),
            "amplitude": self.held,
            "frequency": self.held,
            "offset": self.offset,
        }
        keys[self.along] = {
            "from": self.first,
            "to": self.last,
            "points": self.points,
            "spacing": "log",
        }
        if supply:
            keys |= {"instruments": supply.instruments, "conditions": {_SUPPLY: list(supply.volts)}}
        return keys


def is_board_of(plan: Plan, board: LiveBoard | None) -> bool:
    """Tell whether a plan is for this very board. A simulated one is built from its profile."""
    if board is None or board.address != plan.board:
        return False
    if not (is_simulated(plan.board) and board.bench):
        return True
    return bench_at(plan.board, plan.profile).true.channels == board.bench.true.channels


class BoardRun:
    """Work that has the board and the generator to itself for a while.

    Attributes:
        progress: The fraction done, and what is being done.
    """

    def __init__(self) -> None:
        self.progress = (0.0, "Waiting")
        self.done = self.cancelled = False

    def cancel(self) -> None:
        self.cancelled = True

    def _tell(self, fraction: float, activity: str) -> None:
        if self.cancelled:
            raise Cancelled("The measurement was stopped. Its finished points are kept.")
        self.progress = (fraction, activity)


class PlanRun(BoardRun):
    """One run of a plan.

    Attributes:
        rows: Those of the points that have been measured.
        results: None until the end, and after a failure.
    """

    def __init__(self, plan: Path | Mapping[str, Any], output: Path | None) -> None:
        super().__init__()
        self.plan, self.output = plan, output
        self.rows: tuple[Row, ...] = ()
        self.results: Results | None = None

    @property
    def verdict(self) -> Verdict:
        """A run passes only by its limits. One with none that gave every figure is ``measured``."""
        if not self.done:
            return "running"
        if self.results is None:
            return "stopped" if self.cancelled else "failed"
        if any(map(_has_failed, self.rows)):
            return "failed"
        return "passed" if any(row.verdict for row in self.rows) else "measured"

    @property
    def outcome(self) -> str:
        """What it is doing, or how it ended."""
        verdict, points = self.verdict, counted(count_points(self.rows), "point")
        if verdict == "running":
            return self.progress[1]
        if self.results is None:
            return f"{verdict.capitalize()}: it ended early, after {points}."
        if verdict == "failed":
            failed = [row for row in self.rows if _has_failed(row)]
            cause = failed[0].missed or failed[0].note or "it gave no figure"
            where = f"{count_points(failed)} of {points} on {_channels_in(failed)}"
            return f"FAILED at {where}. Point {failed[0].point}: {cause}"
        limits = "every limit is met" if verdict == "passed" else "there were no limits"
        return f"{verdict.capitalize()}: {points} on {_channels_in(self.rows)}, and {limits}."

    def run(self, board: LiveBoard) -> None:
        try:
            with board.lent() as connection:
                self.results = run_plan(
                    self.plan,
                    self.output,
                    progress=self._tell,
                    on_row=self._add,
                    connection=connection,
                )
        finally:
            self.done = True
        board.log.add("info", f"The plan's results are in {self.results.folder}.")
        if self.verdict == "failed":
            board.log.add("error", f"The plan {self.outcome}")

    def drawing(self, column: str, sweep: str | None = None) -> Drawing:
        """Plot a column against what a sweep varies most. The default is the newest sweep."""
        rows = [row for row in self.rows if row.sweep == (sweep or self.rows[-1].sweep)]
        swept = (*SWEPT, *rows[0].conditions)
        along = max(swept, key=lambda name: len({row[name] for row in rows}))
        lines: dict[object, list[Row]] = {}
        for row in sorted(rows, key=lambda row: row[along]):
            lines.setdefault((row.channel, stimulus_of(row, but=along)), []).append(row)

        def points(own: Sequence[Row]) -> Polyline:
            return Polyline(
                *(np.array([row[key] for row in own], float) for key in (along, column))
            )

        has_many = len(channels_of(rows)) > 1
        series = [
            DrawnCurve(SweepCurve(along, tuple(line), has_many).label, points(line), "joined dots")
            for line in lines.values()
        ]
        if failed := [row for row in rows if row.missed]:
            series.append(DrawnCurve("Beyond a limit", points(failed), "crosses"))
        name, unit = QUANTITIES.get(along, (along, ""))
        low, high = min(row[along] for row in rows), max(row[along] for row in rows)
        return Drawing(
            Dimension(name.capitalize(), unit, along),
            Dimension(*QUANTITIES[without_raw(column)], column),
            series,
            logarithmic=0 < _LOGARITHMIC * low < high,
        )

    def _add(self, row: Row) -> None:
        self.rows = (*self.rows, row)


@dataclass(frozen=True)
class SheetOrder:
    """The input range of a datasheet, and the bench that measures it."""

    generator: str
    limit: float
    lowest: float | None = None
    supply: SupplySetting | None = None


class SheetRun(BoardRun):
    """The making of a datasheet. ``sheet`` is None until the end, and after a failure."""

    def __init__(self, order: SheetOrder, output: Path) -> None:
        super().__init__()
        self.order, self.output = order, output
        self.sheet: Datasheet | None = None

    def run(self, board: LiveBoard, profile: Profile | None, bandwidth: float | None) -> None:
        order, supply = self.order, self.order.supply
        try:
            instruments = supply.instruments if supply else None
            if supply and len(supply.volts) > 1:
                raise InputError(
                    "A datasheet is for one supply voltage. Give only one under Supply."
                )
            with board.lent() as connection:
                self.sheet = make_datasheet(
                    board.address,
                    _named(order.generator),
                    self.output,
                    limit=order.limit,
                    lowest=order.lowest,
                    profile=profile,
                    bandwidth=bandwidth,
                    conditions={_SUPPLY: supply.volts[0]} if supply else None,
                    instruments=instruments,
                    progress=self._tell,
                    connection=connection,
                )
        finally:
            self.done = True
        board.log.add("info", f"The datasheet is {self.sheet.page}.")


def _named(generator: str) -> str:
    if not generator:
        raise InputError("No generator is named. Give its address under Generator.")
    return generator


def _has_failed(row: Row) -> bool:
    return bool(row.missed) or not row.is_measured


def _channels_in(rows: Sequence[Row]) -> str:
    return channels_called([str(number) for number in channels_of(rows)])
