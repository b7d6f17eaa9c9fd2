"""A sweep, a plan or a datasheet on the window's board, which another thread can watch and stop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from firmware_interface.model import Profile
from firmware_interface.simulator.address import bench_at
from firmware_interface.support.display import channels_called, counted
from firmware_interface.support.errors import InputError
from station.datasheet import Datasheet, make_datasheet
from station.live.board import LiveBoard
from station.live.curves import Dimension, Polyline
from station.live.drawings import Drawing, DrawnCurve
from station.live.runs import BackgroundRun, require_generator
from station.plans import Results, Row, run_plan
from station.plans.curves import SweepCurve, stimulus_of
from station.plans.plan import Plan, is_simulated
from station.plans.rows import QUANTITIES, SWEPT, channels_of, count_points, without_raw

Verdict = Literal["running", "passed", "measured", "failed", "stopped"]

_LOG_AXIS_RATIO = 5.0  # an axis whose ends differ by more than this factor is logarithmic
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
        current_limit = {"current_limit": self.current_limit} if self.current_limit else {}
        return {_SUPPLY: {"address": self.address, **current_limit}}


@dataclass(frozen=True)
class Sweep:
    """A sweep of a sine, in ``points`` steps of equal ratio from ``first`` to ``last``.

    Attributes:
        along: What is stepped: "amplitude" or "frequency".
        held: The value of the other of those two.
    """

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
            "generator": require_generator(generator),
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
    """Tell whether a plan is for this very board.

    A simulated board is built from its profile, so its true values must agree too.
    """
    if board is None or board.address != plan.board:
        return False
    if not (is_simulated(plan.board) and board.bench):
        return True
    return bench_at(plan.board, plan.profile).true.channels == board.bench.true.channels


class PlanRun(BackgroundRun):
    """One run of a plan, which has the board and the generator to itself.

    Attributes:
        plan: The plan's file, or its keys.
        output: The folder for the results; None for the plan's default.
        rows: The rows of the points that have been measured so far.
        results: None until the end, and after a failure.
    """

    def __init__(self, plan: Path | Mapping[str, Any], output: Path | None) -> None:
        super().__init__()
        self.plan = plan
        self.output = output
        self.rows: tuple[Row, ...] = ()
        self.results: Results | None = None

    @property
    def verdict(self) -> Verdict:
        """How the run stands. It is "passed" only if it had spec limits, and else "measured"."""
        if not self.done:
            return "running"
        if self.results is None:
            return "stopped" if self.cancelled else "failed"
        if any(map(_has_failed, self.rows)):
            return "failed"
        return "passed" if any(row.verdict for row in self.rows) else "measured"

    @property
    def outcome(self) -> str:
        """What the run is doing, or how it ended, as a sentence."""
        verdict, points = self.verdict, counted(count_points(self.rows), "point")
        if verdict == "running":
            return self.progress.activity
        if self.results is None:
            return f"{verdict.capitalize()}: it ended early, after {points}."
        if verdict == "failed":
            failed = [row for row in self.rows if _has_failed(row)]
            cause = failed[0].missed or failed[0].note or "it gave no figure"
            where = f"{count_points(failed)} of {points} on {_channels_text(failed)}"
            return f"FAILED at {where}. Point {failed[0].point}: {cause}"
        spec_limits = "every limit is met" if verdict == "passed" else "there were no limits"
        return (
            f"{verdict.capitalize()}: {points} on {_channels_text(self.rows)}, and {spec_limits}."
        )

    def run(self, board: LiveBoard) -> None:
        try:
            with board.lend() as connection:
                self.results = run_plan(
                    self.plan,
                    self.output,
                    progress=self._report_progress,
                    on_row=self._add_row,
                    connection=connection,
                )
        finally:
            self.done = True
        board.log.add("info", f"The plan's results are in {self.results.folder}.")
        if self.verdict == "failed":
            board.log.add("error", f"The plan {self.outcome}")

    def drawing(self, column: str, sweep: str | None = None) -> Drawing:
        """Return a column against whatever a sweep varies most. The default is the newest sweep.

        There is a curve for each channel and each setting of the other quantities.
        """
        rows = [row for row in self.rows if row.sweep == (sweep or self.rows[-1].sweep)]
        swept = (*SWEPT, *rows[0].conditions)
        along = max(swept, key=lambda name: len({row[name] for row in rows}))
        lines: dict[object, list[Row]] = {}
        for row in sorted(rows, key=lambda row: row[along]):
            lines.setdefault((row.channel, stimulus_of(row, but=along)), []).append(row)

        def points(line: Sequence[Row]) -> Polyline:
            x = np.array([row[along] for row in line], float)
            return Polyline(x, np.array([row[column] for row in line], float))

        has_several_channels = len(channels_of(rows)) > 1
        series = [
            DrawnCurve(
                SweepCurve(along, tuple(line), has_several_channels).label,
                points(line),
                "joined dots",
            )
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
            logarithmic=0 < _LOG_AXIS_RATIO * low < high,
        )

    def _add_row(self, row: Row) -> None:
        self.rows = (*self.rows, row)


@dataclass(frozen=True)
class DatasheetSettings:
    """The instruments that measure a datasheet, and its input range as in `InstrumentSettings`."""

    generator: str
    limit: float
    lowest: float | None = None
    supply: SupplySetting | None = None


class DatasheetRun(BackgroundRun):
    """The making of a datasheet, which has the board and the generator to itself.

    ``sheet`` is None until the end, and after a failure.
    """

    def __init__(self, settings: DatasheetSettings, output: Path) -> None:
        super().__init__()
        self.settings = settings
        self.output = output
        self.sheet: Datasheet | None = None

    def run(self, board: LiveBoard, profile: Profile | None, bandwidth: float | None) -> None:
        settings, supply = self.settings, self.settings.supply
        try:
            instruments = supply.instruments if supply else None
            if supply and len(supply.volts) > 1:
                raise InputError(
                    "A datasheet is for one supply voltage. Give only one under Supply."
                )
            with board.lend() as connection:
                self.sheet = make_datasheet(
                    board.address,
                    require_generator(settings.generator),
                    self.output,
                    limit=settings.limit,
                    lowest=settings.lowest,
                    profile=profile,
                    bandwidth=bandwidth,
                    conditions={_SUPPLY: supply.volts[0]} if supply else None,
                    instruments=instruments,
                    progress=self._report_progress,
                    connection=connection,
                )
        finally:
            self.done = True
        board.log.add("info", f"The datasheet is {self.sheet.page}.")


def _has_failed(row: Row) -> bool:
    return bool(row.missed) or not row.is_measured


def _channels_text(rows: Sequence[Row]) -> str:
    return channels_called([str(number) for number in channels_of(rows)])
