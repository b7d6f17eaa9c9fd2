"""Several finished runs side by side, such as five chips of one design, with their spread.

The runs are compared under each condition in up to three *parts*, each with a table: the raw
figures, the corrected figures, and the calibrated values of the circuit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from firmware_interface.model import format_si
from firmware_interface.support import display
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress, long_job, progress_between, quietly
from firmware_interface.support.storage import StrPath
from station.datasheet import page
from station.datasheet.catalogue import CORRECTED, ENTRIES, RAW, Entry, Rating
from station.datasheet.chip import ChipFigures, Scatter, figures_of_run
from station.datasheet.making import RUN_FOLDER
from station.datasheet.outputs import OutputFolder
from station.datasheet.page import tag
from station.datasheet.plots import Plot, sweep_plots
from station.datasheet.tables import Cell, FigureTable
from station.plans.conditions import describe
from station.plans.measuring import fitted_values
from station.plans.rows import (
    corrections_of,
    count_points,
    quantity_of,
    textbook_columns,
    uncertainty_of,
)
from station.plans.summary import board_of, date_of

_PAGE = "comparison.html"
_FILES = (_PAGE, "comparison.json", "comparison.csv", "comparison.tex")
_CIRCUIT = "circuit"  # the part with the calibrated values, beside the raw and the corrected one
_UNLIKE_FOOTNOTE = (
    "The runs measured this with different inputs, bands or kinds, so no spread is given."
)
_BOUNDS_FOOTNOTE = "Some of these values are only bounds, so the chips' true spread may differ."
_UNRESOLVED_FOOTNOTE = "This spread is about what the uncertainty of each value gives on its own."
# From this many times the values' uncertainty, a spread is mostly that of the chips.
_MIN_RESOLVED_SPREAD = 2.0

Chips = dict[str, ChipFigures]  # by the label of each one's run


@dataclass(frozen=True)
class _ComparedFigure:
    """One figure as every run has it, which is one line of a table.

    Attributes:
        ratings: By the run's label.
        is_alike: Whether all runs measured it with the same input and band, or for a calibrated
            value on the same kind of circuit.
    """

    entry: Entry
    ratings: dict[str, Rating]
    is_alike: bool

    @property
    def uncertainty(self) -> float:
        """The median of the runs' standard errors; zero if none is known."""
        errors = [rating.error for rating in self.ratings.values() if math.isfinite(rating.error)]
        return float(np.median(errors)) if errors else 0.0

    @property
    def scatter(self) -> Scatter | None:
        return (
            Scatter.of([rating.value for rating in self.ratings.values()])
            if self.is_alike
            else None
        )


@dataclass(frozen=True, repr=False)
class RunComparison:
    """A finished comparison. ``str()`` of it is its tables.

    Attributes:
        page: The HTML file.
        figures: A record for each condition, version and figure, as comparison.json has them. Each
            has the runs' ``values``, and their ``mean``, ``deviation``, ``least`` and ``most``.
        tables: The same as text, by their headings.
    """

    page: Path
    figures: list[dict[str, Any]]
    tables: dict[str, FigureTable]

    def __repr__(self) -> str:
        return display.one_line(self, [str(self.page)])

    def __str__(self) -> str:
        return "\n\n".join(f"{name}\n\n{table.to_text()}" for name, table in self.tables.items())


@long_job
def compare_runs(
    folders: Sequence[StrPath],
    output: StrPath,
    *,
    title: str = "Comparison",
    force: bool = False,
    progress: Progress = quietly,
) -> RunComparison:
    """Put the figures of several runs on one page, with their mean and their spread.

    Args:
        folders: The folders of finished runs or of datasheets. Each is labelled with its name.
        output: The comparison's folder.
        title: The page's heading.
        force: Also replace files that are not an earlier comparison's.
        progress: Called with the fraction done and the activity. It may raise `Cancelled`.

    Returns:
        The figures, and the path of the ``page``.

    Raises:
        InputError: Fewer than two folders are named, one is named twice, or one has no finished
            run.

    Example:
        >>> import station
        >>> station.compare_runs(["chip-1", "chip-2"], "both")
        Traceback (most recent call last):
        firmware_interface.support.errors.InputError: chip-1 holds no finished run. ...
    """
    target = OutputFolder(Path(output), force)
    target.require_free(_FILES)
    by_condition = _read_runs(folders, progress_between(progress, 0, 0.5))
    runs = {label: chip for chips in by_condition.values() for label, chip in chips.items()}
    simulated = [label for label, chip in runs.items() if chip.run.simulated]

    tables: dict[str, FigureTable] = {}
    records: list[dict[str, Any]] = []
    plots: list[Plot] = []
    warnings: list[str] = []
    for number, (condition, chips) in enumerate(by_condition.items(), 1):
        for part, lines in _parts(chips):
            heading = ", ".join(filter(None, [_heading(part), condition]))
            tables[heading] = _table(lines, list(chips))
            records += [_json_record(line, part, condition) for line in lines]
            if part != _CIRCUIT:
                if not all(line.is_alike for line in lines):
                    warnings = [_unlike_warning(chips)]  # one such warning is enough
                plots += _plots(chips, part, heading, number if len(by_condition) > 1 else None)
    if any(len(chips) < len(runs) for chips in by_condition.values()):
        warnings.append(
            "The runs have different conditions. Only runs under the same condition are compared."
        )
    for text in warnings:
        warn(text)
    if simulated:
        warnings.insert(0, f"Simulated, and not measured on a circuit: {', '.join(simulated)}.")

    pictures = target.write_plots(plots, bool(simulated), progress_between(progress, 0.5, 1))
    target.write_json("comparison.json", {"format": 1, "simulated": simulated, "figures": records})
    target.write_records("comparison.csv", list(map(_csv_record, records)), bool(simulated))
    origin = f" Simulated: {', '.join(simulated)}." if simulated else ""
    latex = (table.to_latex(f"{title}. {name}.{origin}") for name, table in tables.items())
    target.write_text("comparison.tex", "\n".join(latex))
    parts = [
        *map(page.warning, warnings),
        *_sections(runs, tables),
        page.plot_grid(plots, pictures),
    ]
    target.write_text(_PAGE, page.document(title, parts))
    return RunComparison(target.path / _PAGE, records, tables)


def _read_runs(folders: Sequence[StrPath], progress: Progress) -> dict[str, Chips]:
    """Return the runs' figures, grouped by their condition in words."""
    by_condition: dict[str, Chips] = {}
    for number, (label, path) in enumerate(_label_folders(folders).items()):
        progress(number / len(folders), f"Reading {label}")
        is_datasheet = (path / RUN_FOLDER / "run.json").is_file()
        for chip in figures_of_run(path / RUN_FOLDER if is_datasheet else path):
            condition = describe(dict(sorted(chip.condition.items())))
            by_condition.setdefault(condition, {})[label] = chip
    return by_condition


def _label_folders(folders: Sequence[StrPath]) -> dict[str, Path]:
    """Label each folder with as many of its path's last parts as tell them all apart."""
    if isinstance(folders, str | Path) or len(folders) < 2:
        raise InputError("A comparison needs two or more folders. Name each chip's.")
    paths = [Path(folder) for folder in folders]
    parts = [path.resolve().parts for path in paths]
    for count in range(1, max(map(len, parts)) + 1):
        labels = ["/".join(path_parts[-count:]) for path_parts in parts]
        if len(set(labels)) == len(paths):
            return dict(zip(labels, paths, strict=True))
    raise InputError("A folder is named twice, which would narrow the spread. Name each once.")


def _parts(chips: Chips) -> Iterator[tuple[str, list[_ComparedFigure]]]:
    """Yield each part's name and its lines. The corrected part is left out if it adds nothing."""
    is_corrected = any(chip.corrected_for for chip in chips.values())
    versions = (RAW, CORRECTED) if is_corrected else (RAW,)
    for version in versions:
        lines = []
        for entry in ENTRIES:
            ratings = {label: chip.quoted(version, entry.key) for label, chip in chips.items()}
            setups = {
                (_band_and_common_mode(chips[label]), rating.conditions)
                for label, rating in ratings.items()
                if rating.is_measured
            }
            if setups:
                lines.append(_ComparedFigure(entry, ratings, is_alike=len(setups) == 1))
        if lines:
            yield version, lines
    if circuit := _circuit_lines(chips):
        yield _CIRCUIT, circuit


def _band_and_common_mode(chip: ChipFigures) -> tuple[float, float | None]:
    """Return the two settings that must also agree, but are not in a rating's ``conditions``."""
    largest = chip.full_scale
    return chip.run.bandwidth, largest.offset_v if largest else None


def _circuit_lines(chips: Chips) -> list[_ComparedFigure]:
    """Return the ideal circuit's calibrated values, each as the median of a run's channels."""
    # By column and then by run, each channel's value and uncertainty.
    fitted: dict[str, dict[str, list[tuple[float, float]]]] = {}
    kinds = {}
    for label, chip in chips.items():
        if (profile := chip.profile) is None or profile.mixing:
            continue
        kinds[label] = profile.channels[0].kind
        for values in map(fitted_values, map(profile.of_channel, chip.channels)):
            for column in textbook_columns(values):
                pair = values[column], values[uncertainty_of(column)]
                fitted.setdefault(column, {}).setdefault(label, []).append(pair)
    missing = Rating.missing("That run's calibration did not determine it.")
    lines = []
    for column, by_run in fitted.items():
        ratings = dict.fromkeys(chips, missing)
        for label, pairs in by_run.items():
            value, error = np.median(pairs, axis=0).tolist()
            ratings[label] = Rating(value, error=error)
        is_alike = len({kinds[label] for label in by_run}) == 1
        lines.append(_ComparedFigure(Entry(column, *quantity_of(column)), ratings, is_alike))
    return lines


def _heading(part: str) -> str:
    return "Calibrated values" if part == _CIRCUIT else f"{part.capitalize()} figures"


def _unlike_warning(chips: Chips) -> str:
    bands = dict.fromkeys(format_si(chip.run.bandwidth, "Hz") for chip in chips.values())
    difference = f"bands ({', '.join(bands)})" if len(bands) > 1 else "inputs"
    return (
        f"The runs used different {difference}, so some figures have no spread. "
        "Give every chip the same --bandwidth, --limit and --lowest, or the same plan."
    )


def _table(lines: Sequence[_ComparedFigure], labels: Sequence[str]) -> FigureTable:
    table = FigureTable(["Figure", *labels, "Mean", "σ", "Max - min"])
    for line in lines:
        ratings = line.ratings.values()
        cells = [table.cell(line.entry, replace(rating, detail="")) for rating in ratings]
        table.lines.append([Cell(line.entry.name), *cells, *_spread_cells(line, table)])
    return table


def _spread_cells(line: _ComparedFigure, table: FigureTable) -> list[Cell]:
    """Return a line's mean, deviation and range. Their footnotes are added to the table."""
    entry, scatter = line.entry, line.scatter
    if scatter is None:
        marks = "" if line.is_alike else table.mark(_UNLIKE_FOOTNOTE)
        return [Cell("-", marks), Cell("-"), Cell("-")]
    bounds = {rating.bound for rating in line.ratings.values() if rating.bound}
    marks = ""
    if bounds:
        marks = table.mark(_BOUNDS_FOOTNOTE)
    elif scatter.deviation < _MIN_RESOLVED_SPREAD * line.uncertainty:
        marks = table.mark(_UNRESOLVED_FOOTNOTE)
    # The mean is a bound only if all the bounds among the values point the same way.
    mean_bound = next(iter(bounds)) if len(bounds) == 1 else ""
    finer = replace(entry, decimals=max(entry.decimals, 2))
    return [
        Cell(entry.text(scatter.mean, bound=mean_bound)),
        Cell(finer.text(scatter.deviation, digits=2), marks),
        Cell(finer.text(scatter.most - scatter.least, digits=2)),
    ]


def _json_record(line: _ComparedFigure, part: str, condition: str) -> dict[str, Any]:
    measured = {label: rating for label, rating in line.ratings.items() if rating.is_measured}
    return {
        "condition": condition,
        "version": part,
        "key": line.entry.key,
        "unit": line.entry.unit,
        **(asdict(line.scatter) if line.scatter else {}),
        "values": {label: float(rating.value) for label, rating in measured.items()},
        "bounds": {label: rating.bound for label, rating in measured.items() if rating.bound},
        "limited_by": {
            label: ", ".join(rating.causes) for label, rating in measured.items() if rating.causes
        },
    }


def _csv_record(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record as a line of a CSV file, with a column for each run."""
    flat = {key: value for key, value in record.items() if not isinstance(value, dict)}
    for key in ("bounds", "limited_by"):
        flat[key] = "; ".join(f"{label}: {text}" for label, text in record[key].items())
    return flat | {f"run {label}": value for label, value in record["values"].items()}


def _plots(chips: Chips, version: str, heading: str, number: int | None) -> list[Plot]:
    """Return one version's plots. ``number`` is that of the condition, if there are several."""
    labelled = [
        (label, chip.sweeps[version][chip.typical_channel]) for label, chip in chips.items()
    ]
    ending = f"-{version}" if number is None else f"-{version}-{number}"
    return [
        replace(plot, name=plot.name + ending, caption=f"{heading}: {plot.caption}")
        for plot in sweep_plots(labelled)
    ]


def _sections(runs: Chips, tables: dict[str, FigureTable]) -> Iterator[Element]:
    """Yield the page up to its plots: a table of the runs, and then the tables of figures."""
    about = FigureTable(["Run", "Board", "Started", "Bandwidth", "Corrected for", "Limits"])
    for label, chip in runs.items():
        run = chip.run
        limits = "none"
        if missed := count_points(row for row in run.rows if row.missed):
            limits = f"MISSED at {display.counted(missed, 'point')}"
        elif any(row.verdict for row in run.rows):
            limits = "all met"
        band = format_si(run.bandwidth, "Hz")
        corrected_for = corrections_of(run.rows) or "nothing"
        cells = label, board_of(run), date_of(run), band, corrected_for, limits
        about.lines.append(list(map(Cell, cells)))
    yield from page.table_parts(about)
    text = (
        "Raw is each chip as it is, decoded with its threshold, bias and leak alone. A chip with "
        "several channels is given by their median. σ is the sample standard deviation of the runs."
    )
    files = {"CSV": "comparison.csv", "LaTeX": "comparison.tex", "JSON": "comparison.json"}
    yield tag("p", text, page.file_links(files))
    for heading, table in tables.items():
        yield tag("h2", heading)
        yield from page.table_parts(table)
    yield tag("h2", "Plots")
