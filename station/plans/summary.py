"""A run in words: the table that is printed, and the findings under it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from firmware_interface.model import Floats, format_si
from firmware_interface.model.units import with_unit
from station.plans.conditions import describe
from station.plans.curves import DynamicRange, curves, dynamic_range, stimulus_of
from station.plans.rows import (
    QUANTITIES,
    Row,
    RunTable,
    channels_of,
    corrections_of,
    count_points,
    quantity_of,
    raw,
    textbook_columns,
    uncertainty_of,
    versions_of,
)

_MAX_RANGES = 4  # lines on the dynamic range, for the raw figures and again for the corrected ones
_MAX_CALIBRATIONS = 12  # lines; more are only in the table and the plots
_NAMED_CHANNELS = 8  # in one line
_DECIMALS = {"enob": 2, "gain_db": 3}  # of a figure that has other than one
_MARK = "*"  # beside a figure that the bench limits


def table_cells(results: RunTable) -> list[tuple[str, ...]]:
    """Return the headings and the lines of the table's main columns, rounded.

    Of several channels, each point shows its worst. If the profile corrects anything, each point
    has a line of raw figures and a line of corrected ones.
    """
    rows = results.rows
    shown = [max(own, key=_badness) for _, own in groupby(rows, lambda row: row.point)]
    figures, has_channels = _printed_figures(rows), len(channels_of(rows)) > 1
    lines: list[dict[str, str]] = []
    for row in shown:
        before, after = _setting_cells(row, has_channels), _count_cells(row)
        for label in versions_of("sinad_db", rows):
            cells = {_heading(figure): _cell(row, figure, label) for figure in figures}
            lines.append(before | ({"Figures": label} if label else {}) | cells | after)
            before, after = dict.fromkeys(before, ""), dict.fromkeys(after, "")
    return [tuple(lines[0]), *(tuple(line.values()) for line in lines)]


def table_lines(results: RunTable) -> list[str]:
    """Return the table's main columns, rounded and aligned."""
    cells = table_cells(results)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)][:-1]
    return ["  ".join([*map(str.rjust, line, widths), line[-1]]).rstrip() for line in cells]


def findings(results: RunTable) -> Iterator[tuple[str, str]]:
    """Yield what the run shows, as headings that each have a line."""
    rows = results.rows
    yield "Board", board_of(results)
    yield "Started", date_of(results)
    channels, points = channels_of(rows), count_points(rows)
    if corrected_for := corrections_of(rows):
        yield "Raw", "the chip as it is, decoded with its threshold, bias and leak alone"
        yield "Corrected", f"in software, for: {corrected_for}"
    if len(channels) > 1:
        yield "Channels", f"{len(channels)} at each point"
        if blank := [row for row in rows if _is_blank(row)]:
            yield "Not measured", _where(blank, rows)
    versions = versions_of("sinad_db", rows).items()
    for label, column in versions:
        if measured := [row for row in rows if not math.isnan(row[column])]:
            yield "Peak SINAD", _labelled(label, _peak_sinad(measured, column, len(channels) > 1))
    for label, column in versions:
        for line in list(_dynamic_ranges(rows, column))[:_MAX_RANGES]:
            yield "Dynamic range", _labelled(label, line)
    if causes := dict.fromkeys(
        own for row in rows for c in row.limited_by for own in row.causes(c)
    ):
        yield "Bench", f"figures with {_MARK} are not the chip's alone: {', '.join(causes)}"
    yield from (("Calibration", line) for line in _calibrations(rows))
    if results.earlier:
        for label, column in versions_of("sinad_db", rows + results.earlier.rows).items():
            yield "Change", _labelled(label, _change(results, results.earlier, column))
    if broken := count_points(row for row in rows if row.gaps):
        yield "Losses", f"events are missing at {broken} of {points} points"
    if missed := [row for row in rows if row.missed]:
        yield "Limits", f"MISSED {_where(missed, rows)}"
    elif any(row.verdict for row in rows):
        yield "Limits", "all met"


def changes(rows: Sequence[Row], earlier: Sequence[Row], column: str = "sinad_db") -> Floats:
    """Return how far a SINAD and its gain have moved, with a line for each tone of both runs.

    It is NaN where only one of them could measure. A tone that both found below the noise has no
    gain to speak of, and is left out. Of several channels, each is compared with itself.
    """
    has_channels = max(len(channels_of(rows)), len(channels_of(earlier))) > 1

    def means(run: Sequence[Row]) -> dict[object, Floats]:
        repeats = defaultdict(list)
        for row in run:
            place = stimulus_of(row), row.channel if has_channels else None
            repeats[place].append((row[column], row[column.replace("sinad", "gain")]))
        return {place: np.mean(figures, axis=0) for place, figures in repeats.items()}

    before = means(earlier)
    pairs = [(now, before[place]) for place, now in means(rows).items() if place in before]
    return np.array([now - then for now, then in pairs if now[0] > 0 or then[0] > 0]).reshape(-1, 2)


def place_of(row: Row, rows: Sequence[Row]) -> str:
    """Return a row's point, with its channel if the table has several."""
    return f"{row.point}, channel {row.channel}" if len(channels_of(rows)) > 1 else f"{row.point}"


def board_of(results: RunTable) -> str:
    """Return the board's name, which says so if it is simulated."""
    return f"{results.board} (simulated)" if results.simulated else results.board


def date_of(results: RunTable) -> str:
    """Return when the run began, in local time."""
    return f"{results.started.astimezone():%Y-%m-%d %H:%M %Z}"


def _is_blank(row: Row) -> bool:
    return math.isnan(row.sinad_db) if row.is_tone else not row.is_measured


def _badness(row: Row) -> tuple[bool, bool, float]:
    """Rank by a missed limit, then by the impurity. Dead channels are named among the findings."""
    impurities = (-row.sinad_db, row.imd3_db, row.noise_v)
    impurity = next((own for own in impurities if not math.isnan(own)), 0.0)
    return not _is_blank(row), bool(row.missed), impurity


def _printed_figures(rows: Sequence[Row]) -> list[str]:
    figures = []
    if any(row.is_tone for row in rows):
        figures += ["sinad_db", "enob", "thd_db", "sfdr_db", "gain_db"]
    if any(row.second_frequency_hz for row in rows):
        figures += ["imd2_db", "imd3_db"]
    if not all(row.amplitude_v for row in rows):
        figures += ["mean_v", "noise_v"]
    return figures


def _heading(figure: str) -> str:
    name, unit = QUANTITIES[figure]
    return f"{name} dB" if unit == "dB" else name


def _cell(row: Row, figure: str, label: str = "") -> str:
    column = raw(figure) if label == "raw" else figure
    value, unit = row[column], QUANTITIES[figure].unit
    if math.isnan(value):
        return "-"
    text = f"{value:z.{_DECIMALS.get(figure, 1)}f}"
    if unit not in ("dB", "bit"):
        text = format_si(value, unit)
    return _MARK + text if row.causes(column) else text


def _setting_cells(row: Row, has_channels: bool) -> dict[str, str]:
    cells = {"Point": str(row.point)}
    if has_channels:
        cells["Worst channel"] = str(row.channel)
    cells |= {name: f"{value:g}" for name, value in row.conditions.items()}
    tones = (format_si(hz, "Hz") for hz in (row.frequency_hz, row.second_frequency_hz) if hz)
    return cells | {
        "Amplitude": format_si(row.amplitude_v, "V"),
        "Frequency": " + ".join(tones) or "DC",
        "Offset": format_si(row.offset_v, "V"),
    }


def _count_cells(row: Row) -> dict[str, str]:
    cells = {"Events/s": "-" if math.isnan(row.event_rate_hz) else f"{row.event_rate_hz:,.0f}"}
    if row.readings:
        cells["Power"] = _cell(row, "power_w")
    cells["Lost"] = "?" if row.gaps and not row.lost else f"{row.lost:,}"
    if row.missed:
        return cells | {"": f"MISSED: {row.missed}"}
    return cells | {"": "see note" if row.note else ""}


def _labelled(label: str, text: str) -> str:
    return f"{label}: {text}" if label else text


def _where(some: Sequence[Row], rows: Sequence[Row]) -> str:
    """Say at how many points some of the rows lie, and on which of several channels."""
    where = f"at {count_points(some)} of {count_points(rows)} points"
    if len(channels_of(rows)) == 1:
        return where
    channels = channels_of(some)
    named = ", ".join(map(str, channels[:_NAMED_CHANNELS]))
    if len(channels) > _NAMED_CHANNELS:
        named += f" and {len(channels) - _NAMED_CHANNELS} more"
    return f"{where}, on {'channels' if len(channels) > 1 else 'channel'} {named}"


def _peak_sinad(measured: Sequence[Row], column: str, has_channels: bool) -> str:
    rising = sorted(measured, key=lambda row: row[column])
    if has_channels:
        return _spread({row.channel: row[column] for row in rising})  # each one's peak comes last
    best = rising[-1]
    where = f"{format_si(best.amplitude_v, 'V')} at {format_si(best.frequency_hz, 'Hz')}"
    if best.conditions:
        where += f", {describe(best.conditions)}"
    return f"{best[column]:.1f} dB, with {where}{_limits_of(best, column)}"


def _limits_of(row: Row, column: str) -> str:
    return f" (limited by: {row.limited_by[column]})" if row.causes(column) else ""


def _dynamic_ranges(rows: Sequence[Row], column: str) -> Iterator[str]:
    """Yield a line for each sweep of the amplitude, which sums up all its channels."""
    by_stimulus: dict[tuple[str, str], dict[int, DynamicRange]] = defaultdict(dict)
    limits: dict[tuple[str, str], str] = {}
    for curve in curves(rows, "amplitude_v"):
        if found := dynamic_range(curve, column):
            smallest = min(curve.rows, key=lambda row: row.amplitude_v)
            place = smallest.sweep, curve.stimulus
            by_stimulus[place][smallest.channel] = found
            limits[place] = limits.get(place) or _limits_of(smallest, column)
    for (sweep, stimulus), ranges in by_stimulus.items():
        if len(channels_of(rows)) == 1:
            yield f"{ranges[rows[0].channel]}, at {stimulus}{limits[sweep, stimulus]}"
            continue
        parts = [_spread({channel: found.decibels for channel, found in ranges.items()})]
        if any(found.extrapolated for found in ranges.values()):
            parts.append("extrapolated")
        if any(found.open_ended for found in ranges.values()):
            parts.append("up to the sweep's end")
        yield ", ".join([*parts, f"at {stimulus}"]) + limits[sweep, stimulus]


def _calibrations(rows: Sequence[Row]) -> Iterator[str]:
    """Yield the calibrated values under each condition, for one channel and few conditions."""
    by_condition = {describe(row.conditions): row.fitted for row in rows if row.fitted}
    if len(channels_of(rows)) > 1 or len(by_condition) > _MAX_CALIBRATIONS:
        return
    for condition, fitted in by_condition.items():
        texts = []
        for column in textbook_columns(fitted):
            name, unit = quantity_of(column)
            value = with_unit(fitted[column], unit, 5)
            error = with_unit(fitted[uncertainty_of(column)], unit, 2)
            texts.append(f"{name.removeprefix('Fitted ')} {value} ± {error}")
        yield _labelled(condition, ", ".join(texts))


def _spread(decibels: dict[int, float]) -> str:
    """Say which channels have the least and the most of a figure."""
    ranked = sorted(decibels, key=decibels.__getitem__)
    ends = dict.fromkeys((ranked[0], ranked[-1]))
    return " to ".join(f"{decibels[channel]:.1f} dB (channel {channel})" for channel in ends)


def _change(results: RunTable, earlier: RunTable, column: str) -> str:
    """Say how SINAD and gain have moved since an earlier run."""
    since = f"since {date_of(earlier)}"
    if (earlier.board, earlier.simulated) != (results.board, results.simulated):
        since = f"against {board_of(earlier)} on {date_of(earlier)}"
    moved = changes(results.rows, earlier.rows, column)
    known = moved[np.isfinite(moved).all(axis=1)]
    parts = []
    if len(known):
        least, most = known.min(axis=0), known.max(axis=0)
        parts.append(f"SINAD {least[0]:+z.1f} to {most[0]:+z.1f} dB")
        parts.append(f"gain {least[1]:+z.3f} to {most[1]:+z.3f} dB")
    if len(known) < len(moved):
        parts.append(f"{len(moved) - len(known)} of {len(moved)} tones measured in only one run")
    return f"{', '.join(parts) or 'no tone in common'} {since}"
