"""``station bench``: measure this computer."""

import json
import math
import random
from typing import TYPE_CHECKING

from firmware_interface.model import format_si
from firmware_interface.support.errors import InputError
from station.cli import options as opt
from station.cli.console import progress_bar

if TYPE_CHECKING:
    from station.benchmarks.figure import Figure

_SEED_COUNT = 1_000_000  # few enough to type


def command(
    subjects: list[str] | None = opt.argument(
        "SUBJECT",
        "What to measure: reconstruction, memory, wire, recording, interfaces, commands, "
        "accuracy, files, gui, calibration, chips or analyzer. [default: the first four]",
        default=None,
    ),
    full: bool = opt.flag("--full", "Make the long runs, of up to ten minutes each."),
    seed: int | None = opt.count(
        "--seed", "The seed that an earlier run printed, to repeat its inputs."
    ),
    rows: list[str] | None = opt.option(
        "--row", "NAME", "Measure only this row of the subject's table. It may be repeated."
    ),
    as_json: bool = opt.JSON,
) -> None:
    """Measure speed, accuracy and memory on this computer.

    Each run draws new simulated inputs, and prints its seed. Speeds are given as ratios to a plain
    baseline in the same run. It takes about a minute, and is best on an idle computer.

    \b
    Example:
      station bench reconstruction --json
      station bench reconstruction --row jitter --seed 7
    """
    from station import benchmarks
    from station.benchmarks.figure import BenchOptions

    for subject in subjects or ():
        benchmarks.require_subject(subject)
    if rows and len(subjects or ()) != 1:
        raise InputError("--row needs one subject, as in 'station bench reconstruction --row iaf'.")
    if seed is not None and seed < 0:
        raise InputError(f"The seed is {seed}. Give zero or more.")
    if seed is None:
        seed = random.randrange(_SEED_COUNT)
    request = BenchOptions(full, seed, tuple(rows or ()))
    if not as_json:
        print(f"{benchmarks.machine()}, seed {request.seed}")
    results = {}
    for subject in subjects or benchmarks.USUAL:
        with progress_bar() as progress:
            figures = benchmarks.measure(subject, request, progress)
        results[subject] = figures
        if not as_json:
            lines = _table_lines([figure for figure in figures if figure.column])
            lines += _list_lines([figure for figure in figures if not figure.column])
            print(f"\n{subject}", *lines, sep="\n", flush=True)
    if as_json:
        tables = {subject: list(map(_as_dict, figures)) for subject, figures in results.items()}
        print(
            json.dumps({"machine": benchmarks.machine(), "seed": request.seed, **tables}, indent=2)
        )


def _list_lines(figures: list["Figure"]) -> list[str]:
    width = max((len(figure.name) for figure in figures), default=0)
    return [
        f"  {figure.name:<{width}}  {_format_value(figure)} {figure.unit}" for figure in figures
    ]


def _table_lines(figures: list["Figure"]) -> list[str]:
    """Return lines with a row for each name, under the columns' headings and units."""
    if not figures:
        return []
    units = {figure.column: figure.unit for figure in figures}
    cells = {(figure.name, figure.column): _format_value(figure) for figure in figures}
    rows = [["", *units], ["", *units.values()]]
    for name in dict.fromkeys(figure.name for figure in figures):
        rows.append([name, *(cells.get((name, column), "") for column in units)])
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join(["", name.ljust(name_width), *map(str.rjust, numbers, widths)])
        for name, *numbers in rows
    ]


def _format_value(figure: "Figure") -> str:
    if figure.unit.endswith("/s") and figure.value >= 1000:
        return format_si(figure.value, digits=3)
    if float(figure.value).is_integer():
        return f"{figure.value:,.0f}"
    decimals = 1 if abs(figure.value) >= 10 else 2
    return f"{figure.value:,.{decimals}f}"


def _as_dict(figure: "Figure") -> dict[str, object]:
    value = float(figure.value) if math.isfinite(figure.value) else None
    name = f"{figure.name}, {figure.column}" if figure.column else figure.name
    return {"name": name, "value": value, "unit": figure.unit}
