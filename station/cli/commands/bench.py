"""``station bench``: measure this computer."""

import json
import math
from typing import TYPE_CHECKING

from firmware_interface.model import format_si
from station.cli import options as opt
from station.cli.console import progress_bar

if TYPE_CHECKING:
    from station.benchmarks.figure import Figure


def command(
    subjects: list[str] | None = opt.argument(
        "SUBJECT",
        "reconstruction, memory, wire and recording (these four if left out), "
        "files, gui, calibration, chips or analyzer.",
        default=None,
    ),
    full: bool = opt.flag("--full", "Make the long runs, of up to ten minutes each."),
    as_json: bool = opt.JSON,
) -> None:
    """Measure speed, accuracy and memory on this computer.

    The engine, the plain baseline and the dense pseudo-inverse decode the same simulated events
    in one run. It takes about a minute, and is best on an idle computer.

    \b
    Example:
      station bench reconstruction --json
    """
    from station import benchmarks

    for subject in subjects or ():
        benchmarks.require_subject(subject)
    if not as_json:
        print(benchmarks.machine())
    results = {}
    for subject in subjects or benchmarks.USUAL:
        with progress_bar() as progress:
            results[subject] = figures = benchmarks.measure(subject, full, progress)
        if not as_json:
            width = max((len(figure.name) for figure in figures), default=0)
            lines = [f"  {figure.name:<{width}}  {_shown(figure)}" for figure in figures]
            print(f"\n{subject}", *lines, sep="\n", flush=True)
    if as_json:
        tables = {subject: list(map(_as_dict, figures)) for subject, figures in results.items()}
        print(json.dumps({"machine": benchmarks.machine(), **tables}, indent=2))


def _shown(figure: "Figure") -> str:
    if figure.unit.endswith("/s") and figure.value >= 1000:
        return f"{format_si(figure.value, digits=3)} {figure.unit}"
    digits = 0 if float(figure.value).is_integer() else 1 if abs(figure.value) >= 10 else 2
    return f"{figure.value:,.{digits}f} {figure.unit}"


def _as_dict(figure: "Figure") -> dict[str, object]:
    value = float(figure.value) if math.isfinite(figure.value) else None
    return {"name": figure.name, "value": value, "unit": figure.unit}
