"""A chip's calibration on one page: means and spreads, histograms, maps by address, crosstalk."""

from __future__ import annotations

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import SubFigure
from matplotlib.ticker import EngFormatter, MaxNLocator

from firmware_interface.model import Floats
from firmware_interface.model.units import with_unit
from firmware_interface.support.errors import InputError, suggestion
from firmware_interface.support.storage import StrPath
from station.calibrate.reportable import ReportableChip
from station.files.output.figures import BLACK, BLUE, RED, picture, plain

_SNR = "snr_db"
_PAGE_WIDTH = 13.0  # inches
_PANEL_HEIGHT = 2.3  # inches
_LINE_HEIGHT = 0.19  # inches
_PANELS_A_ROW = 2  # each a histogram and a map
_COLUMN_LEFTS = (0.0, 0.14, 0.3, 0.44, 0.6, 0.77)  # as shares of the table's width
_MAX_NOTE_LINES = 30
_NOTE_WIDTH = 92  # characters
_NAME_WIDTH = 10  # characters of a channel's name on an axis
_OUTLIERS_WIDTH = 24  # characters of the table's last column
_MARKS = {"dead": "x", "stuck": "s", "saturated": "^", "unfit": "D", "poor": "v"}
_MAX_AXIS_TICKS = 8
_MIN_RANGE_DB = 20.0  # of the colours, so that equal crosstalk looks equal


def write_chip_report(chip: ReportableChip, path: StrPath) -> None:
    """Draw the page into a PNG, PDF or SVG file."""
    keys = list(chip.spreads)
    if chip.snr_after is not None:
        keys.insert(0, _SNR)
    has_crosstalk = bool(np.isfinite(chip.crosstalk_db).any())
    panel_count = len(keys) + 1 if has_crosstalk else len(keys)
    rows = max(math.ceil(panel_count / _PANELS_A_ROW), 1)
    note_lines = _wrapped_notes(chip)
    line_count = max(len(chip.rows), len(note_lines)) + 1
    heights = [line_count * _LINE_HEIGHT, rows * _PANEL_HEIGHT]
    with picture(path, (_PAGE_WIDTH, sum(heights) + 0.5)) as figure:
        date = str(chip.profile.calibration["date"])[:10]
        figure.suptitle(plain(f"{textwrap.shorten(chip.title, 110)}, {date}"))
        parts = figure.add_gridspec(2, 1, height_ratios=heights)
        top, bottom = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
        _draw_summary(top, chip, note_lines, line_count)
        grid = bottom.add_gridspec(rows, 2 * _PANELS_A_ROW)
        for number, key in enumerate(keys):
            _draw_histogram(bottom.add_subplot(grid[2 * number]), chip, key)
            draw_map(bottom.add_subplot(grid[2 * number + 1]), chip, key)
        if has_crosstalk:
            _draw_crosstalk(bottom.add_subplot(grid[2 * len(keys) : 2 * len(keys) + 2]), chip)


def _wrapped_notes(chip: ReportableChip) -> list[tuple[str, str]]:
    """Return the lines of the notes and the warnings, each with its colour."""
    texts = [(text, BLACK) for text in chip.notes] + [(text, RED) for text in chip.warnings]
    lines = [(line, colour) for text, colour in texts for line in textwrap.wrap(text, _NOTE_WIDTH)]
    if len(lines) > _MAX_NOTE_LINES:
        lines[_MAX_NOTE_LINES:] = [("The profile holds the other warnings.", RED)]
    return lines


def _draw_summary(
    part: SubFigure, chip: ReportableChip, note_lines: list[tuple[str, str]], line_count: int
) -> None:
    table, notes = part.subplots(1, 2, width_ratios=(1.15, 1))
    for number, row in enumerate(chip.rows):
        cells = *row[:-1], textwrap.shorten(row[-1], _OUTLIERS_WIDTH, placeholder=" …")
        for left, cell in zip(_COLUMN_LEFTS, cells, strict=True):
            weight = "normal" if number else "bold"
            table.text(
                left, 1 - number / line_count, plain(cell), va="top", weight=weight, in_layout=False
            )
    for number, (line, colour) in enumerate(note_lines):
        notes.text(
            0,
            1 - number / line_count,
            plain(line),
            va="top",
            color=colour,
            size=8.5,
            in_layout=False,
        )
    table.set_axis_off()
    notes.set_axis_off()


def _usual_values(chip: ReportableChip, key: str) -> Floats:
    """Return the values that set a panel's scale: no outlier's, and no poor channel's."""
    columns = chip.columns
    outliers = chip.spreads[key].outliers if key in chip.spreads else ()
    usual = (columns["status"] == "ok") & ~np.isin(columns["channel"], outliers)
    return np.asarray(columns[key][usual & np.isfinite(columns[key])])


def _unit(chip: ReportableChip, key: str) -> str:
    return "dB" if key == _SNR else chip.units[key].replace("*", "·")


def _draw_histogram(axes: Axes, chip: ReportableChip, key: str) -> None:
    values, unit = _usual_values(chip, key), _unit(chip, key)
    bins = min(max(round(2 * math.sqrt(len(values))), 3), 30)
    axes.hist(values, bins, color=BLUE, edgecolor="white", linewidth=0.5)
    axes.set_title("SNR" if key == _SNR else key)
    if spread := chip.spreads.get(key):
        height = 1.12 * axes.get_ylim()[1]
        axes.errorbar(spread.mean, height, xerr=spread.error, color=BLACK, marker="o", capsize=3)
        axes.set_ylim(top=1.2 * height)
        label = f"each measured to ± {with_unit(spread.error, spread.unit, 2)}"
        axes.text(0.5, 0.99, label, transform=axes.transAxes, ha="center", va="top", size=8)
    axes.set(xlabel=unit, ylabel="channels")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(_number_format(unit))
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def _number_format(unit: str) -> EngFormatter | str:
    return "{x:.5g}" if unit == "dB" or "/" in unit else EngFormatter(sep="")


def draw_map(axes: Axes, chip: ReportableChip, key: str) -> None:
    """Draw a key as a square of cells, in rows of rising address, and mark the odd channels."""
    known = [_SNR, *chip.units]
    if key not in known:
        raise InputError(f"The key {key!r} was not fitted. {suggestion(key, known)}")
    columns = chip.columns
    usual, unit = _usual_values(chip, key), _unit(chip, key)
    names = columns["channel"]
    count = len(names)
    width = 2 ** math.ceil(math.log2(count) / 2)  # a power of two, as an address decoder has
    cells = np.full(math.ceil(count / width) * width, np.nan)
    cells[:count] = columns[key]
    scale = Normalize(usual.min(), usual.max()) if len(usual) else None
    image = axes.imshow(
        cells.reshape(-1, width), "viridis", scale, aspect="auto", interpolation="nearest"
    )
    axes.figure.colorbar(
        image, ax=axes, format=_number_format(unit), ticks=MaxNLocator(4), label=unit
    )
    marked = {status: (columns["status"] == status, mark) for status, mark in _MARKS.items()}
    outliers = chip.spreads[key].outliers if key in chip.spreads else ()
    for label, (where, mark) in (marked | {"outlier": (np.isin(names, outliers), "o")}).items():
        if where.any():
            row, column = np.divmod(np.flatnonzero(where), width)
            size = min(80 / width, 8)
            axes.plot(column, row, mark, color=RED, mfc="white", ms=size, mew=1.3, label=label)
    if axes.lines:
        axes.legend(
            ncols=3,
            columnspacing=0.6,
            handletextpad=0,
            frameon=False,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.08),
        )
    axes.set_title(f"{'SNR' if key == _SNR else key} by address")
    labelled_rows = _axis_ticks(len(cells) // width)
    axes.set_yticks(labelled_rows, [_shortened(names[row * width]) for row in labelled_rows])
    axes.set_xticks(_axis_ticks(width), [f"+{step}" for step in _axis_ticks(width)], size=7.5)
    axes.grid(False)


def _draw_crosstalk(axes: Axes, chip: ReportableChip) -> None:
    weakest, strongest = np.nanmin(chip.crosstalk_db), np.nanmax(chip.crosstalk_db)
    scale = Normalize(min(weakest, strongest - _MIN_RANGE_DB), strongest)
    image = axes.imshow(
        chip.crosstalk_db, "viridis_r", scale, aspect="auto", interpolation="nearest"
    )
    axes.figure.colorbar(image, ax=axes, label="dB")
    rows, columns = map(_axis_ticks, chip.crosstalk_db.shape)
    axes.set_yticks(rows, [_shortened(name) for name in chip.columns["channel"][rows].tolist()])
    axes.set_xticks(columns, [_shortened(chip.sources[column]) for column in columns])
    axes.set(title="Crosstalk", xlabel="from source", ylabel="into channel")
    axes.grid(False)


def _axis_ticks(count: int) -> range:
    return range(0, count, math.ceil(count / _MAX_AXIS_TICKS))


def _shortened(name: str) -> str:
    return plain(name if len(name) <= _NAME_WIDTH else f"…{name[1 - _NAME_WIDTH :]}")
