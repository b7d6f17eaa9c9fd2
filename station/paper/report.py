"""The paper's experiments as a folder of pictures, each with a CSV file of its curves."""

from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

import numpy as np

from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.replacing import note_result, require_replaceable
from firmware_interface.support.storage import StrPath
from station.files import write_table
from station.files.output.figures import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, RED, picture
from station.paper.crossings import SHOWN, Crossings, level_crossings
from station.paper.errors import CASES, ITERATIONS, Errors, mean_errors
from station.reconstruction.methods import require_seed

MAX_TRIALS = 10_000

_METHODS = {
    "frame": ("frame", GREEN),
    "kaczmarz": ("Kaczmarz", PURPLE),
    "random_kaczmarz": ("randomised", ORANGE),
    "grochenig": ("Gröchenig", BLUE),
    "relaxed": ("relaxed", RED),
}
_SHARES = (0.2, 0.2, 0.6)  # of the work, which grows with the number of samples
_QUOTED = 10  # the iteration whose errors the summary gives
_FLOOR_DB = -200
_SORT = "result of the paper's experiments"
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
        crossings = self.crossings
        limits = (
            f"{crossings.error_db(steps[-1]):.1f} dB ({start} first)"
            for start, steps in crossings.estimates.items()
        )
        lines = [
            f"Mean error in dB at iteration {_QUOTED} (trials: {self.errors[0].trials:,})",
            "case" + "".join(f"{label:>12}" for label, _ in _METHODS.values()),
            *(
                f"({plot.case.name}) " + "".join(f"{plot.l2[m][_QUOTED]:12.1f}" for m in _METHODS)
                for plot in self.errors
            ),
            f"Level crossings at density {crossings.density:.2f}, error: {', '.join(limits)}",
        ]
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
        folder: Where they go. It is made if need be.
        trials: How many random signals each error plot is the mean of.
        seed: The seed of those signals.
        force: Also replace files of the same names that are not earlier results of this.
        progress: Called with the fraction done and the activity.

    Returns:
        The curves and the files' names. Printed, it is the table of errors at iteration 10.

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

    def part(number: int) -> Progress:
        return lambda done, text: progress(sum(_SHARES[:number]) + done * _SHARES[number], text)

    findings = Findings(
        tuple(mean_errors(case, trials, seed, part(number)) for number, case in enumerate(CASES)),
        level_crossings(seed),
    )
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
        for method, (label, colour) in _METHODS.items():
            label += f" Gröchenig, λ = {case.relaxation}" * (method == "relaxed")
            label += " Kaczmarz" * (method == "random_kaczmarz")
            axes.plot(errors.l2[method], color=colour, label=label)
            if method in errors.sobolev:
                axes.plot(errors.sobolev[method], "-.", color=colour, linewidth=0.8)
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
        names = (f"from_{start}_{stage}" for stage in (*SHOWN, "limit"))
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
            for number, iterate, line in zip(SHOWN, iterates, (":", "-.", "--"), strict=True):
                axes.plot(time, iterate, line, color=colour, label=f"iterate {number}")
            axes.plot(time, limit, color=colour, label="limit")
            axes.set_title(f"First estimate: {start}. Error {crossings.error_db(limit):.1f} dB")
        below.step(time, crossings.staircase, ":", where="mid", color=BLACK, label="staircase")
        below.set(xlabel="Time (Nyquist periods)", xlim=(time[0], time[-1]))
        for axes in above, below:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
