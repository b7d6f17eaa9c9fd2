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
    raw_column,
    textbook_columns,
    uncertainty_of,
    versions_of,
)

_MAX_RANGE_LINES = 4  # on the dynamic range, for the raw figures and again for the corrected ones
_MAX_CALIBRATION_LINES = 12  # with more conditions, the values are only in the table and the plots
_MAX_NAMED_CHANNELS = 8  # in one line
_DECIMALS = {"enob": 2, "gain_db": 3}  # the other figures in dB are printed with one
_BENCH_MARK = "*"  # stands before a figure that the bench limits


def table_cells(results: RunTable) -> list[tuple[str, ...]]:
    """Return the headings and the lines of the table's main columns, rounded.

    With several channels, each point shows its worst channel. If the profile corrects anything,
    each point has a line of raw figures and a line of corrected ones.
    """
    rows = results.rows
    figures = _printed_figures(rows)
    has_channels = len(channels_of(rows)) > 1
    lines: list[dict[str, str]] = []  # each holds its cells by their headings
    for _, point_rows in groupby(rows, lambda row: row.point):
        worst = max(point_rows, key=_badness)
        settings = _setting_cells(worst, has_channels)
        counts = _count_cells(worst)
        for version in versions_of("sinad_db", rows):
            line = dict(settings)
            if version:
                line["Figures"] = version
            line |= {_heading(figure): _cell(worst, figure, version) for figure in figures}
            lines.append(line | counts)
            # A point's second line does not repeat its settings and counts.
            settings = dict.fromkeys(settings, "")
            counts = dict.fromkeys(counts, "")
    return [tuple(lines[0]), *(tuple(line.values()) for line in lines)]


def table_lines(results: RunTable) -> list[str]:
    """Return the table's main columns, rounded and aligned."""
    cells = table_cells(results)
    # The last column holds remarks, which are not padded.
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)][:-1]
    return ["  ".join([*map(str.rjust, line, widths), line[-1]]).rstrip() for line in cells]


def findings(results: RunTable) -> Iterator[tuple[str, str]]:
    """Yield the lines that sum up a run, each as a heading and its text."""
    rows = results.rows
    yield "Board", board_of(results)
    yield "Started", date_of(results)
    if corrected_for := corrections_of(rows):
        yield "Raw", "the chip as it is, decoded with its threshold, bias and leak alone"
        yield "Corrected", f"in software, for: {corrected_for}"
    channel_count = len(channels_of(rows))
    if channel_count > 1:
        yield "Channels", f"{channel_count} at each point"
        if unmeasured := [row for row in rows if _is_unmeasured(row)]:
            yield "Not measured", _describe_places(unmeasured, rows)
    yield from _sinad_findings(rows)
    if causes := ", ".join(_all_causes(rows)):
        yield "Bench", f"figures with {_BENCH_MARK} are not the chip's alone: {causes}"
    for line in _calibration_lines(rows):
        yield "Calibration", line
    if results.earlier:
        for version, column in versions_of("sinad_db", rows + results.earlier.rows).items():
            yield "Change", _labelled(version, _describe_change(results, results.earlier, column))
    if with_gaps := count_points(row for row in rows if row.gaps):
        yield "Losses", f"events are missing at {with_gaps} of {count_points(rows)} points"
    if missed := [row for row in rows if row.missed]:
        yield "Limits", f"MISSED {_describe_places(missed, rows)}"
    elif any(row.verdict for row in rows):
        yield "Limits", "all met"


def changes(rows: Sequence[Row], earlier: Sequence[Row], column: str = "sinad_db") -> Floats:
    """Return the change in SINAD and in gain, in dB, as a line for each tone of both runs.

    A change is NaN where only one run could measure the tone. A tone that lay below the noise in
    both runs has no meaningful gain, and is left out. Each channel is compared with itself.
    """
    has_channels = max(len(channels_of(rows)), len(channels_of(earlier))) > 1

    def mean_sinad_and_gain(run: Sequence[Row]) -> dict[object, Floats]:
        repeats = defaultdict(list)
        for row in run:
            tone = stimulus_of(row), row.channel if has_channels else None
            repeats[tone].append((row[column], row[column.replace("sinad", "gain")]))
        return {tone: np.mean(figures, axis=0) for tone, figures in repeats.items()}

    before = mean_sinad_and_gain(earlier)
    differences = []
    for tone, (sinad, gain) in mean_sinad_and_gain(rows).items():
        if tone in before:
            earlier_sinad, earlier_gain = before[tone]
            if sinad > 0 or earlier_sinad > 0:
                differences.append((sinad - earlier_sinad, gain - earlier_gain))
    return np.array(differences).reshape(-1, 2)


def place_of(row: Row, rows: Sequence[Row]) -> str:
    """Return a row's point, with its channel if the table has several."""
    return f"{row.point}, channel {row.channel}" if len(channels_of(rows)) > 1 else f"{row.point}"


def board_of(results: RunTable) -> str:
    """Return the board's name, which says so if it is simulated."""
    return f"{results.board} (simulated)" if results.simulated else results.board


def date_of(results: RunTable) -> str:
    """Return when the run began, in local time."""
    return f"{results.started.astimezone():%Y-%m-%d %H:%M %Z}"


def _is_unmeasured(row: Row) -> bool:
    return math.isnan(row.sinad_db) if row.is_tone else not row.is_measured


def _badness(row: Row) -> tuple[bool, bool, float]:
    """Return a sort key that is highest for a point's worst channel.

    A channel that could not be measured ranks lowest, because the findings name it anyway. Among
    the others a missed limit weighs most, and then noise and distortion.
    """
    impurities = (-row.sinad_db, row.imd3_db, row.noise_v)  # of a tone, two tones and a level
    impurity = next((value for value in impurities if not math.isnan(value)), 0.0)
    return not _is_unmeasured(row), bool(row.missed), impurity


def _all_causes(rows: Sequence[Row]) -> list[str]:
    """Return every part of the bench that limits any figure, each once."""
    causes = (cause for row in rows for column in row.limited_by for cause in row.causes(column))
    return list(dict.fromkeys(causes))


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


def _cell(row: Row, figure: str, version: str = "") -> str:
    column = raw_column(figure) if version == "raw" else figure
    value = row[column]
    if math.isnan(value):
        return "-"
    unit = QUANTITIES[figure].unit
    if unit in ("dB", "bit"):
        text = f"{value:z.{_DECIMALS.get(figure, 1)}f}"
    else:
        text = format_si(value, unit)
    return _BENCH_MARK + text if row.causes(column) else text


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
    """Return the cells after the figures, by heading. The last, with no heading, is a remark."""
    cells = {"Events/s": "-" if math.isnan(row.event_rate_hz) else f"{row.event_rate_hz:,.0f}"}
    if row.readings:
        cells["Power"] = _cell(row, "power_w")
    cells["Lost"] = "?" if row.gaps and not row.lost else f"{row.lost:,}"
    if row.missed:
        return cells | {"": f"MISSED: {row.missed}"}
    return cells | {"": "see note" if row.note else ""}


def _labelled(label: str, text: str) -> str:
    return f"{label}: {text}" if label else text


def _describe_places(selected: Sequence[Row], rows: Sequence[Row]) -> str:
    """Say at how many of the run's points the selected rows lie, and on which channels."""
    where = f"at {count_points(selected)} of {count_points(rows)} points"
    if len(channels_of(rows)) == 1:
        return where
    channels = channels_of(selected)
    named = ", ".join(map(str, channels[:_MAX_NAMED_CHANNELS]))
    if len(channels) > _MAX_NAMED_CHANNELS:
        named += f" and {len(channels) - _MAX_NAMED_CHANNELS} more"
    return f"{where}, on {'channels' if len(channels) > 1 else 'channel'} {named}"


def _sinad_findings(rows: Sequence[Row]) -> Iterator[tuple[str, str]]:
    """Yield the peak SINAD and then the dynamic ranges, in each version."""
    has_channels = len(channels_of(rows)) > 1
    versions = versions_of("sinad_db", rows).items()
    for version, column in versions:
        if measured := [row for row in rows if not math.isnan(row[column])]:
            yield "Peak SINAD", _labelled(version, _describe_peak(measured, column, has_channels))
    for version, column in versions:
        for line in list(_dynamic_range_lines(rows, column))[:_MAX_RANGE_LINES]:
            yield "Dynamic range", _labelled(version, line)


def _describe_peak(measured: Sequence[Row], column: str, has_channels: bool) -> str:
    rising = sorted(measured, key=lambda row: row[column])
    if has_channels:
        peaks = {row.channel: row[column] for row in rising}  # a channel's highest comes last
        return _describe_spread(peaks)
    best = rising[-1]
    where = f"{format_si(best.amplitude_v, 'V')} at {format_si(best.frequency_hz, 'Hz')}"
    if best.conditions:
        where += f", {describe(best.conditions)}"
    return f"{best[column]:.1f} dB, with {where}{_causes_remark(best, column)}"


def _causes_remark(row: Row, column: str) -> str:
    return f" (limited by: {row.limited_by[column]})" if row.causes(column) else ""


def _dynamic_range_lines(rows: Sequence[Row], column: str) -> Iterator[str]:
    """Yield a line for each sweep of the amplitude, which sums up all its channels."""
    # Both are keyed by the sweep's name and its fixed settings.
    ranges_by_channel: dict[tuple[str, str], dict[int, DynamicRange]] = defaultdict(dict)
    remarks: dict[tuple[str, str], str] = {}
    for curve in curves(rows, "amplitude_v"):
        if amplitudes := dynamic_range(curve, column):
            smallest = min(curve.rows, key=lambda row: row.amplitude_v)
            key = smallest.sweep, curve.stimulus
            ranges_by_channel[key][smallest.channel] = amplitudes
            remarks[key] = remarks.get(key) or _causes_remark(smallest, column)
    for (sweep, stimulus), ranges in ranges_by_channel.items():
        if len(channels_of(rows)) == 1:
            text = str(ranges[rows[0].channel])
        else:
            text = _describe_ranges(ranges)
        yield f"{text}, at {stimulus}{remarks[sweep, stimulus]}"


def _describe_ranges(by_channel: dict[int, DynamicRange]) -> str:
    """Sum up the dynamic ranges of several channels."""
    text = _describe_spread({channel: ends.decibels for channel, ends in by_channel.items()})
    if any(ends.extrapolated for ends in by_channel.values()):
        text += ", extrapolated"
    if any(ends.open_ended for ends in by_channel.values()):
        text += ", up to the sweep's end"
    return text


def _calibration_lines(rows: Sequence[Row]) -> Iterator[str]:
    """Yield the calibrated values under each condition, for one channel and few conditions."""
    by_condition = {describe(row.conditions): row.fitted for row in rows if row.fitted}
    if len(channels_of(rows)) > 1 or len(by_condition) > _MAX_CALIBRATION_LINES:
        return
    for condition, fitted in by_condition.items():
        texts = []
        for column in textbook_columns(fitted):
            name, unit = quantity_of(column)
            value = with_unit(fitted[column], unit, 5)
            error = with_unit(fitted[uncertainty_of(column)], unit, 2)
            texts.append(f"{name.removeprefix('Fitted ')} {value} ± {error}")
        yield _labelled(condition, ", ".join(texts))


def _describe_spread(decibels: dict[int, float]) -> str:
    """Say which channels have the lowest and the highest value of a figure, given by channel."""
    ranked = sorted(decibels, key=decibels.__getitem__)
    ends = dict.fromkeys((ranked[0], ranked[-1]))
    return " to ".join(f"{decibels[channel]:.1f} dB (channel {channel})" for channel in ends)


def _describe_change(results: RunTable, earlier: RunTable, column: str) -> str:
    """Say how SINAD and gain have moved since an earlier run."""
    since = f"since {date_of(earlier)}"
    if (earlier.board, earlier.simulated) != (results.board, results.simulated):
        since = f"against {board_of(earlier)} on {date_of(earlier)}"
    moved = changes(results.rows, earlier.rows, column)
    known = moved[np.isfinite(moved).all(axis=1)]
    parts = []
    if len(known):
        sinad, gain = known.T
        parts.append(f"SINAD {sinad.min():+z.1f} to {sinad.max():+z.1f} dB")
        parts.append(f"gain {gain.min():+z.3f} to {gain.max():+z.3f} dB")
    if len(known) < len(moved):
        parts.append(f"{len(moved) - len(known)} of {len(moved)} tones measured in only one run")
    return f"{', '.join(parts) or 'no tone in common'} {since}"
