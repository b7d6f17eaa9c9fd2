"""The paper's experiments as a folder of pictures, each with a CSV file of its curves."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, progress_between, quietly
from firmware_interface.support.replacing import note_result, require_replaceable
from firmware_interface.support.storage import StrPath
from station.files import write_table
from station.files.output.figures import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, RED, picture
from station.paper.crossings import SHOWN_ITERATES, Crossings, level_crossings
from station.paper.errors import CASES, ITERATIONS, Errors, mean_errors
from station.reconstruction.methods import require_seed

MAX_TRIALS = 10_000


class _MethodStyle(NamedTuple):
    """A method's heading in the printed table, and its name and colour in a plot."""

    heading: str
    legend: str
    colour: str


_METHODS = {
    "frame": _MethodStyle("frame", "frame", GREEN),
    "kaczmarz": _MethodStyle("Kaczmarz", "Kaczmarz", PURPLE),
    "random_kaczmarz": _MethodStyle("randomised", "randomised Kaczmarz", ORANGE),
    "grochenig": _MethodStyle("Gröchenig", "Gröchenig", BLUE),
    "relaxed": _MethodStyle("relaxed", "relaxed Gröchenig, λ = {relaxation}", RED),
}
_WORK_SHARES = (0.2, 0.2, 0.6)  # of the three cases; the work grows with the number of samples
_QUOTED_ITERATION = 10  # the printed table gives the errors at this iteration
_FLOOR_DB = -200  # the error plots go no lower
_SORT = "result of the paper's experiments"  # a file is replaced only by a result of the same sort
_FILES = (
    *(f"errors_{case.name}.{ending}" for case in CASES for ending in ("csv", "png")),
    "level_crossings.csv",
    "level_crossings.png",
    "level_crossings_samples.csv",
)


@dataclass(frozen=True, eq=False)
class Findings:
    """The curves of the three error plots and of the level-crossing figure."""

    errors: tuple[Errors, ...]
    crossings: Crossings

    def __str__(self) -> str:
        trials = self.errors[0].trials
        lines = [
            f"Mean error in dB at iteration {_QUOTED_ITERATION} (trials: {trials:,})",
            "case" + "".join(f"{style.heading:>12}" for style in _METHODS.values()),
        ]
        for plot in self.errors:
            cells = (f"{plot.l2[method][_QUOTED_ITERATION]:12.1f}" for method in _METHODS)
            lines.append(f"({plot.case.name}) " + "".join(cells))
        crossings = self.crossings
        limit_errors = ", ".join(
            f"{crossings.error_db(limit):.1f} dB ({start} first)"
            for start, (*_, limit) in crossings.estimates.items()
        )
        lines.append(f"Level crossings at density {crossings.density:.2f}, error: {limit_errors}")
        return "\n".join(lines)


@long_job
def reproduce_paper(
    folder: StrPath,
    *,
    trials: int = 100,
    seed: int = 0,
    force: bool = False,
    progress: Progress = quietly,
) -> Findings:
    """Run the paper's numerical experiments, and write their pictures and tables.

    Args:
        folder: The folder for the pictures and tables. It is made if need be.
        trials: How many random signals each error plot is the mean of.
        seed: The seed of those signals.
        force: Also replace files of the same names that this function did not write.
        progress: Called with the fraction done and the activity.

    Returns:
        The curves. Printing the result gives the table of errors at iteration 10.

    Raises:
        InputError: ``trials`` or ``seed`` is out of range, ``folder`` is a file, or a file in it
            may not be replaced.

    Example:
        >>> import station
        >>> print(station.reproduce_paper("paper", trials=1))
        Mean error in dB ...
    """
    if not (isinstance(trials, Integral) and 1 <= trials <= MAX_TRIALS):
        raise InputError(f"The number of trials is {trials}. Give 1 to {MAX_TRIALS:,}.")
    require_seed(seed)
    target = Path(folder)
    if target.exists() and not target.is_dir():
        raise InputError(f"{target} is a file. Name a folder for the pictures and tables.")
    target.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        require_replaceable(target / name, _SORT, force)

    def case_progress(number: int) -> Progress:
        before = sum(_WORK_SHARES[:number])
        return progress_between(progress, before, before + _WORK_SHARES[number])

    plots = tuple(
        mean_errors(case, trials, seed, case_progress(number)) for number, case in enumerate(CASES)
    )
    findings = Findings(plots, level_crossings(seed))
    progress(1.0, "Drawing")
    for errors in findings.errors:
        _write_errors(errors, target / f"errors_{errors.case.name}.csv")
        _draw_errors(errors, target / f"errors_{errors.case.name}.png")
    _write_crossings(findings.crossings, target)
    _draw_crossings(findings.crossings, target / "level_crossings.png")
    for name in _FILES:
        note_result(target / name, _SORT)
    return findings


def _write_errors(errors: Errors, path: Path) -> None:
    columns = {f"{method}_db": curve for method, curve in errors.l2.items()}
    columns |= {f"{method}_sobolev_db": curve for method, curve in errors.sobolev.items()}
    write_table(path, {"iteration": np.arange(ITERATIONS + 1), **columns})


def _draw_errors(errors: Errors, path: Path) -> None:
    case = errors.case
    with picture(path, size=(6.4, 4.6)) as figure:
        axes = figure.subplots()
        for method, style in _METHODS.items():
            label = style.legend.format(relaxation=case.relaxation)
            axes.plot(errors.l2[method], color=style.colour, label=label)
            if method in errors.sobolev:
                axes.plot(errors.sobolev[method], "-.", color=style.colour, linewidth=0.8)
        # This line has no points. It only explains the dash-dotted curves in the legend.
        axes.plot([], "-.", color=GREY, linewidth=0.8, label="in the Sobolev norm")
        axes.set(
            title=f"({case.name}) {case.title}",
            xlabel="Iteration",
            ylabel=f"Mean relative error (dB), trials: {errors.trials:,}",
            xlim=(0, ITERATIONS),
            ylim=(max(axes.get_ylim()[0], _FLOOR_DB), 0),
        )
        axes.legend()


def _write_crossings(crossings: Crossings, folder: Path) -> None:
    columns = {"time": crossings.time, "input": crossings.signal, "staircase": crossings.staircase}
    for start, estimates in crossings.estimates.items():
        names = (f"from_{start}_{stage}" for stage in (*SHOWN_ITERATES, "limit"))
        columns.update(zip(names, estimates, strict=True))
    write_table(folder / "level_crossings.csv", columns)
    samples = {"time": crossings.samples.stop, "level": crossings.samples.value}
    write_table(folder / "level_crossings_samples.csv", samples)


def _draw_crossings(crossings: Crossings, path: Path) -> None:
    time, samples = crossings.time, crossings.samples
    with picture(path, size=(9, 6.4)) as figure:
        figure.suptitle(f"Level crossings at {crossings.density:.2f} of the Nyquist rate")
        above, below = figure.subplots(2, sharex=True, sharey=True)
        for axes, start, colour in (above, "zero", BLUE), (below, "staircase", RED):
            *iterates, limit = crossings.estimates[start]
            axes.grid(visible=False)
            axes.hlines(np.unique(samples.value), time[0], time[-1], GREY, linewidth=0.5)
            axes.plot(time, crossings.signal, color=BLACK, label="input")
            axes.plot(samples.stop, samples.value, "o", color=BLACK, zorder=3)
            for number, iterate, line in zip(
                SHOWN_ITERATES, iterates, (":", "-.", "--"), strict=True
            ):
                axes.plot(time, iterate, line, color=colour, label=f"iterate {number}")
            axes.plot(time, limit, color=colour, label="limit")
            axes.set_title(f"First estimate: {start}. Error {crossings.error_db(limit):.1f} dB")
        below.step(time, crossings.staircase, ":", where="mid", color=BLACK, label="staircase")
        below.set(xlabel="Time (Nyquist periods)", xlim=(time[0], time[-1]))
        for axes in above, below:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
