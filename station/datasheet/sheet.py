"""Writing a datasheet's page and the files beside it, from its finished run and its calibration."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from firmware_interface.model import format_si
from firmware_interface.support import display
from firmware_interface.support.progress import Progress
from station.datasheet import page
from station.datasheet.catalogue import CORRECTED, ENTRIES, RAW, VERSIONS
from station.datasheet.chip import ChipFigures
from station.datasheet.outputs import OutputFolder
from station.datasheet.page import tag
from station.datasheet.plots import Plot, chip_plots
from station.datasheet.tables import LINE_LENGTH, Cell, FigureTable, figure_table
from station.plans.conditions import describe
from station.plans.decoding import resolution_in_ticks
from station.plans.rows import count_points
from station.plans.summary import board_of, date_of, place_of
from station.plans.sweeps import END_PERIODS

PAGE = "datasheet.html"
FILES = (PAGE, "figures.json", "figures.csv", "figures.tex")
_SIMULATED_WARNING = (
    "These figures are of a simulated board. Nothing here was measured on a circuit."
)

_NAMES_BY_KEY = {entry.key: entry.name for entry in ENTRIES}
_MAX_SHOWN_NOTES = 5  # different notes on the run's points; the rest are only in its table
_DECODING_METHOD = (
    "The events of each point are decoded into a bandlimited signal. The longest stretch without a "
    f"gap is measured, less {END_PERIODS} Nyquist periods at each end. Overloaded stretches stay "
    "in, and count as distortion. Volts are the generator's, on a high-impedance load, unless the "
    "calibration took them from an oscilloscope."
)
_BENCH_METHOD = (
    "The timer's share is found by moving each event at random by up to half a tick, and decoding "
    "again. The generator's share is read from the board's reference channel if that is fine "
    "enough. Otherwise the generator's stated purity is used, or that of a typical bench "
    "generator. A footnote names a cause if it could give a tenth of the measured noise power, or "
    "a hundredth of a spectral line's power. The number after ± is the standard error from the "
    "noise and from the supply's reading. It is left out if it is under 0.1 dB or 1.5 %."
)


@dataclass(frozen=True)
class CalibrationSummary:
    """What the page says about the calibration.

    datasheet.json stores these fields by name, so that a resumed datasheet still has them.

    Attributes:
        rows: The table of calibrated values, headings first; empty if nothing was calibrated.
    """

    rows: Sequence[Sequence[str]]
    notes: Sequence[str]
    warnings: Sequence[str]


@dataclass(frozen=True, repr=False)
class Datasheet:
    """A finished datasheet. ``str()`` of it is the table of figures.

    Attributes:
        folder: Holds the page, the figures, the plots, the calibration and the run.
        figures: What figures.json holds.
        table: The figures as text, with their footnotes.
        reused: Whether every point had been recorded before this call.
    """

    folder: Path
    figures: dict[str, Any]
    table: FigureTable
    reused: bool = False

    @property
    def page(self) -> Path:
        """The HTML file."""
        return self.folder / PAGE

    @property
    def raw(self) -> dict[str, float | None]:
        """The figures of the chip as it is, by names such as ``thd_db``."""
        return dict(self.figures[RAW])

    @property
    def corrected(self) -> dict[str, float | None]:
        """The same figures, corrected with every term of the calibration."""
        return dict(self.figures[CORRECTED])

    def __repr__(self) -> str:
        simulated = "simulated" if self.figures["simulated"] else ""
        return display.one_line(self, [self.figures["title"], simulated, str(self.page)])

    def __str__(self) -> str:
        facts = [f"{name}: {text}" for name, text in self.figures["bench"].items()]
        facts += ["", self.figures["meaning"]]
        missing = _by_reason(self.figures["not_measured"])
        notes = [f"Not measured: {names}. {reason}" for names, reason in missing]
        head = [textwrap.fill(text, LINE_LENGTH) for text in facts]
        foot = [textwrap.fill(text, LINE_LENGTH) for text in notes]
        return "\n".join([*head, "", self.table.to_text(left_out=["Input"]), *foot])


def write_sheet(
    output: OutputFolder,
    chip: ChipFigures,
    calibration: CalibrationSummary,
    title: str,
    generator: str,
    progress: Progress,
) -> Datasheet:
    """Write the page and the files beside it."""
    simulated = chip.run.simulated
    table = figure_table(chip)
    plots = chip_plots(chip)
    bench = dict(_bench_facts(chip, generator))
    largest = chip.full_scale
    figures = {
        "format": 1,
        "title": title,
        "simulated": simulated,
        "started": chip.run.started.isoformat(timespec="seconds"),
        "bench": bench,
        "bandwidth_hz": chip.run.bandwidth,
        "common_mode_v": largest and largest.offset_v,
        "full_scale_v": largest and largest.amplitude_v,
        "conditions": dict(chip.condition),
        "corrected_for": chip.corrected_for,
        "meaning": _explain_columns(chip),
        **chip.to_json(),
    }
    pictures = output.write_plots(plots, simulated, progress)
    output.write_json("figures.json", figures)
    output.write_records("figures.csv", list(_csv_records(chip)), simulated)
    caption = f"{title}, {'simulated' if simulated else 'measured'}. {_band_and_input(chip)}."
    output.write_text("figures.tex", table.to_latex(f"{caption} {_explain_columns(chip)}"))
    parts = [
        *_warnings_section(simulated, calibration),
        page.definitions(bench.items()),
        *_figures_section(chip, table),
        *_plots_section(chip, plots, pictures),
        *_calibration_section(calibration),
        *_methods_section(chip),
    ]
    output.write_text(PAGE, page.document(title, parts))
    return Datasheet(output.path, figures, table)


def _bench_facts(chip: ChipFigures, generator: str) -> Iterator[tuple[str, str]]:
    """Yield the facts at the top of the page, each as a heading and its text."""
    yield "Board", board_of(chip.run)
    yield "Started", date_of(chip.run)
    if profile := chip.profile:
        kinds = " and ".join(dict.fromkeys(encoder.kind for encoder in profile.channels))
        count = len(profile.mixing[0] if profile.mixing else profile.channels)
        measured = f", {len(chip.channels)} of {count} channels measured" if count > 1 else ""
        yield "Encoder", kinds + measured
    yield "Range", _band_and_input(chip)
    if chip.condition:
        readings = chip.rows[0].readings
        settings = (
            describe({name: value}) + (" V" if f"{name}_voltage" in readings else "")
            for name, value in chip.condition.items()
        )
        yield "Conditions", ", ".join(settings)
    if recording := chip.recording(chip.rows[0]):
        tick = resolution_in_ticks(recording) / recording.identity.timer_hz
        timer = f"a tick of {format_si(tick, 's', 3)}"
        if recording.identity.segmented:
            timer = f"an oscilloscope as the timer, as good as {timer}"
        reference = "a" if recording.identity.reference else "no"
        yield "Bench", f"Generator {generator}, {timer}, {reference} reference channel"


def _band_and_input(chip: ChipFigures) -> str:
    text = f"Bandwidth {format_si(chip.run.bandwidth, 'Hz')}"
    if largest := chip.full_scale:
        peak, centre = format_si(largest.amplitude_v, "V"), format_si(largest.offset_v, "V")
        text += f", full scale {peak} peak around {centre}"
    return text


def _explain_columns(chip: ChipFigures) -> str:
    """Say what the table's columns are."""
    text = "Raw is the chip as it is, decoded with its threshold, bias and leak alone."
    if chip.corrected_for:
        text += f" Corrected also undoes, in software: {chip.corrected_for}."
    else:
        text += " The calibration found nothing else to correct."
    if len(chip.channels) > 1:
        text += f" Each figure is the median of {len(chip.channels)} channels."
    return text


def _by_reason(not_measured: dict[str, str]) -> list[tuple[str, str]]:
    """Group the missing figures by their reason. Return each group's names and that reason."""
    names: dict[str, list[str]] = {}
    for key, reason in not_measured.items():
        names.setdefault(reason, []).append(_NAMES_BY_KEY[key])
    return [("; ".join(group), reason) for reason, group in names.items()]


def _warnings_section(simulated: bool, calibration: CalibrationSummary) -> Iterator[Element]:
    if simulated:
        yield page.warning(_SIMULATED_WARNING)
    for text in calibration.warnings:
        yield page.warning(f"The calibration warned: {text}")


def _figures_section(chip: ChipFigures, table: FigureTable) -> Iterator[Element]:
    yield tag("h2", "Figures")
    ranges = " Their range stands beside it." if len(chip.channels) > 1 else ""
    files = {"CSV": "figures.csv", "LaTeX": "figures.tex", "JSON": "figures.json"}
    yield tag("p", _explain_columns(chip) + ranges, page.file_links(files))
    yield from page.table_parts(table)
    if missing := _by_reason(chip.not_measured()):
        yield tag("h2", "Not measured")
        yield tag("ul", *(tag("li", f"{names}. ", tag("i", reason)) for names, reason in missing))


def _plots_section(
    chip: ChipFigures, plots: Sequence[Plot], pictures: dict[str, bytes]
) -> Iterator[Element]:
    yield tag("h2", "Plots")
    if len(chip.channels) > 1:
        channel = chip.typical_channel
        yield tag("p", f"Single curves are of channel {channel}, which has the median peak SINAD.")
    yield page.plot_grid(plots, pictures)


def _calibration_section(calibration: CalibrationSummary) -> Iterator[Element]:
    yield tag("h2", "Calibration")
    if calibration.rows:
        headings, *rows = calibration.rows
        yield from page.table_parts(FigureTable(headings, [list(map(Cell, row)) for row in rows]))
    yield from (tag("p", note) for note in calibration.notes)
    files = {"Report": "calibration.pdf", "CSV": "calibration.csv"} if calibration.rows else {}
    yield tag("p", page.file_links(files | {"Profile": "profile.toml"}))


def _methods_section(chip: ChipFigures) -> Iterator[Element]:
    yield tag("h2", "How each figure was measured")
    missing = chip.not_measured()
    methods = [
        (entry.name, entry.method) for entry in ENTRIES if entry.method and entry.key not in missing
    ]
    yield page.definitions(
        [("Decoding", _DECODING_METHOD), *methods, ("The bench's share", _BENCH_METHOD)]
    )
    noted = [row for row in chip.rows if row.note]
    points = f"The run has {count_points(chip.rows)} points, {count_points(noted)} with a note."
    yield tag("p", points, page.file_links({"Plan": "plan.toml", "Table": "run/table.csv"}))
    # Going backwards leaves the first row with each note in the dictionary.
    first_with_note = {row.note: row for row in reversed(noted)}
    for row in list(reversed(first_with_note.values()))[:_MAX_SHOWN_NOTES]:
        yield tag("p", f"Point {place_of(row, chip.rows)}: {row.note}", kind="footnote")


def _csv_records(chip: ChipFigures) -> Iterator[dict[str, Any]]:
    """Yield the lines of figures.csv, whose values are in the units of figures.json."""
    for entry in ENTRIES:
        record: dict[str, Any] = {"key": entry.key, "figure": entry.name, "unit": entry.unit}
        ratings = [chip.quoted(version, entry.key) for version in VERSIONS]
        for version, rating in zip(VERSIONS, ratings, strict=True):
            record[version] = rating.value if rating.is_measured else None
            record[f"{version}_standard_error"] = None if math.isnan(rating.error) else rating.error
            record[f"{version}_bound"] = rating.bound
            record[f"{version}_limited_by"] = ", ".join(rating.causes)
        notes = dict.fromkeys(note for rating in ratings for note in rating.notes)
        yield record | {"input": ratings[-1].conditions, "notes": " ".join(notes)}
