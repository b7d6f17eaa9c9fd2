"""``station run``: sweep a board by a plan."""

from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from firmware_interface.support.errors import StationError, warn
from station.cli import options as opt
from station.cli.console import printable, resumable_progress
from station.cli.summaries import warn_nothing_recorded

if TYPE_CHECKING:
    from station.plans import Results


def command(
    plan: Path | None = opt.argument(
        "PLAN.toml",
        "The plan: which board and instruments to use, and what to measure.",
        default=None,
    ),
    output: Path | None = opt.output(
        "DIR", "The run's folder. [default: PLAN-runs/001, 002, ... beside the plan]", default=None
    ),
    compare: Path | None = opt.option(
        "--compare", "DIR", "An earlier run to compare with. [default: without -o, the one before]"
    ),
    example: bool = opt.flag("--example", "Print a commented plan for the simulated bench."),
    force: bool = opt.FORCE,
) -> None:
    """Sweep the input and conditions such as a supply, and judge the board by a plan's limits.

    It writes a recording for each point, table.csv and report.png. After an interruption the same
    command goes on where it stopped. The exit status is 1 if a limit is missed.

    \b
    Example:
      station run --example > plan.toml
      station run plan.toml
    """
    if example and not (plan or output or compare):
        print((resources.files("station") / "plans" / "example.toml").read_text("utf-8"), end="")
        return
    if example or plan is None:
        raise typer.BadParameter("Give either PLAN.toml, or --example alone.")

    from station.plans import run_plan

    with resumable_progress() as progress:
        results = run_plan(plan, output, compare=compare, force=force, progress=progress)
    _summarise(results)


def _summarise(results: "Results") -> None:
    """Print the run's table and findings. Then raise if any point missed a limit of the plan."""
    from station.plans.folder import Folder
    from station.plans.rows import count_points
    from station.plans.summary import findings, place_of, table_lines

    folder, rows = Folder(results.folder), results.rows
    facts, points = list(findings(results)), count_points(rows)
    if results.reused:
        facts.append(("Resumed", f"{results.reused} of {points} points were recorded before"))
    facts += [("Table", str(folder.table)), ("Report", str(folder.report))]
    lines = [*table_lines(results), "", *(f"{name:15}{text}" for name, text in facts)]
    print(printable("\n".join(lines)), flush=True)
    if results.reused == points:
        warn_nothing_recorded(folder.path)
    if noted := [row for row in rows if row.note]:
        more = f" The table has notes on {len(noted) - 1} more." if len(noted) > 1 else ""
        warn(f"Point {place_of(noted[0], rows)}: {noted[0].note}{more}")
    if missed := [row for row in rows if row.missed]:
        raise StationError(
            f"A limit was missed at {count_points(missed)} of {points} points, first at point "
            f"{place_of(missed[0], rows)}: {missed[0].missed}. See {folder.report}."
        )
