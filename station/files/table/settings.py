"""Reads what a header states about its data: a time base, units and a scale.

A *setting* is a key with one or more cells, as in ``Sample Interval,2e-08``. A setting that bears
on the numbers is either used, or the file is refused with a message that names it.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction

from firmware_interface.model import Floats, parse_si
from firmware_interface.support.errors import InputError
from station.files.columns import SECONDS, VOLTS, Label, Table, is_whole, known_unit, normalized
from station.files.options import Options, decimal_fraction
from station.files.table.text import AMBIGUOUS_NUMBER, TextStyle, quoted

# The `normalized` keys that files give their settings. Of several, the first in a list counts.
_PERIOD_KEYS = [
    "sampleinterval", "samplinginterval", "sampleperiod", "samplingperiod", "increment",
    "xincrement", "xinc", "tinc", "tinterval", "timeinterval", "deltax", "hresolution", "xincr",
    "interval", "dt", "deltat", "timestep",
]  # fmt: skip
_RATE_KEYS = [
    "samplerate", "samplingrate", "metasamplerate", "samplingfrequency", "samplefrequency", "fs",
    "sr",
]  # fmt: skip
_TIMING_KEYS = _PERIOD_KEYS + _RATE_KEYS
_START_KEYS = ["xorigin", "xorg", "xzero", "start", "tstart", "t0", "starttime", "x0", "hoffset"]
_X_UNIT_KEYS = [
    "horizontalunits", "horizontalunit", "xunits", "xunit", "hunit", "timeunits", "timeunit",
]  # fmt: skip
_Y_UNIT_KEYS = ["verticalunits", "verticalunit", "yunits", "yunit", "vunit"]
_UNIT_KEYS = ["units", "unit"]
_SCALE_KEYS = [
    "ymult", "yinc", "yincrement", "vresolution", "voltsperlsb", "voltspercount", "voltspercode",
    "lsb", "scalefactor",
]  # fmt: skip
# These give the scale of the screen. An export with a column of times has already applied them.
_DIVISION_KEYS = ["verticalscale", "voltsperdiv", "voltsdiv", "vdiv", "voltbase"]


def parse_settings(lines: Iterable[str], style: TextStyle) -> dict[str, list[str]]:
    """Return the settings in a header's lines, in the form of `Table.settings`.

    A setting is a line like ``Sample Interval,2e-08`` or ``#Sample rate: 1 MHz``, or a cell like
    ``t0 = 0``.
    """
    settings = {}
    for line in lines:
        for key, values in _keys_and_values(line, style):
            label = Label.parse(key.strip("#%;/: \t"))
            if normalized(label.stem) in _TIMING_KEYS:
                values = _timing_cells(values, style)
            # The unit may stand in the key, or in the next cell.
            unit = label.unit or (known_unit(values[1]) if len(values) > 1 else "")
            if values and unit and style.number(values[0]) is not None:
                values = [f"{values[0]} {unit}"]
            settings[normalized(label.stem)] = values
    return settings


def _keys_and_values(line: str, style: TextStyle) -> list[tuple[str, list[str]]]:
    """Return a line's first cell with the cells after it, and each ``key = value`` in a cell."""
    if not style.is_row(line):
        cells = [line]
    elif style.delimiter:
        cells = style.cells(line)
    else:
        # Above a single column, the data do not show the header's delimiter.
        delimiter = re.match(r"[^:=]*?([,;\t])", line)
        cells = TextStyle(delimiter[1] if delimiter else ";").cells(line)
    pairs = []
    if len(cells) > 1:
        pairs.append((cells[0], [cell for cell in cells[1:] if cell]))
    for cell in cells:
        key, *values = re.split(r"[:=]", cell, maxsplit=1)
        if any(values):
            pairs.append((key, [values[0].strip(' ,;"\t')]))
    return pairs


def _timing_cells(values: list[str], style: TextStyle) -> list[str]:
    """Return the cells of a period or a rate, with those that belong together joined again.

    `parse_quantity` can then refuse a number that is ambiguous, or whose unit is unknown.
    """
    if len(values) == 2 and style.number(values[1]) is None and not re.search(r"\d", values[1]):
        values = [" ".join(values)]  # its unit, known or not
    if len(set(values)) > 1 and re.fullmatch(r"\d{1,3}(,\d{3})+\D*", ",".join(values)):
        values = [",".join(values)]  # a number such as 1,000, which a CSV's commas have split
    if style.decimal == ",":  # swap the marks, since here it is a point that may mark thousands
        values = [value.translate(str.maketrans(".,", ",.")) for value in values]
    return values


def parse_quantity(text: str) -> float | None:
    """Return ``2,5e-4``, ``4.00uS``, ``1 GSa/s`` or the like in SI units; None if in doubt."""
    if "," in text and AMBIGUOUS_NUMBER.fullmatch(re.sub(r"[^\d.,]+$", "", text.strip())):
        return None
    text = re.sub(r"(?i)\s*(Sa?/s|sps|samples/s(ec)?)$|^[A-Z]+\d:", "", text.replace(",", "."))
    number = re.fullmatch(r"(.*[\d.])\s*(\D+)", text.strip())
    unit = known_unit(number[2]) if number else ""
    try:
        if number and (unit in SECONDS or unit in ("khz", "mhz")):
            scale = {**SECONDS, "khz": Fraction(10**3), "mhz": Fraction(10**6)}[unit]
            return float(decimal_fraction(parse_si(number[1])) * scale)
        return parse_si(text)
    except (InputError, OverflowError):
        return None


def time_unit(stated: str, more_advice: str = "") -> str:
    """Return the key of `SECONDS` for the X axis's ``stated`` unit, or "" if none is stated.

    Any unit that is not one of time is refused, with ``more_advice`` at the end of the message.
    """
    unit = "s" if normalized(stated) == "time" else known_unit(stated)
    if (unit or normalized(stated)) and unit not in SECONDS:
        raise InputError(
            f"Its X axis is in {quoted(stated)}, as in a sweep or a spectrum, so it holds no "
            f"signal against time. Save a transient, or a channel's samples{more_advice}."
        )
    return unit


def stated_period(table: Table, options: Options) -> tuple[Fraction | None, str]:
    """Return the seconds between samples and, in words, where that is stated; or (None, "")."""
    if options.sample_period:
        return options.sample_period, "--sample-rate"
    for key, cell in _first_cells(table, _TIMING_KEYS):
        number = parse_quantity(cell)
        if number and 1e-18 < number < 1e18:  # any other is no real rate or period
            period = 1 / decimal_fraction(number) if key in _RATE_KEYS else decimal_fraction(number)
            return period, f"the setting {key!r}"
    return None, ""


def refuse_unclear_period(table: Table) -> None:
    """Refuse a time base that is stated and not understood, before any guess at one."""
    for key, cell in _first_cells(table, _TIMING_KEYS):
        if re.search(r"[1-9]", cell):
            raise InputError(
                f"Its setting {key!r} is {quoted(cell)}, which is not understood. "
                "Give --sample-rate, or head the times with time_s."
            )


def stated_start(table: Table) -> float:
    """Return the time of the first sample that the header states, or else 0."""
    starts = (parse_quantity(cell) for _, cell in _first_cells(table, _START_KEYS))
    return next(filter(None, starts), 0.0)


def tables_by_signal(table: Table, signal_count: int) -> list[Table]:
    """Return a copy of the table for each signal, with only that signal's time base as settings.

    The list is empty unless the header gives the signals different time bases.
    """
    per_signal = {}
    for key in _START_KEYS + _TIMING_KEYS:
        cells = table.settings.get(key, [])
        if cells and len(cells) == signal_count and None not in map(parse_quantity, cells):
            per_signal[key] = cells
    if all(len(set(cells)) == 1 for cells in per_signal.values()):
        return []
    tables = []
    for signal in range(signal_count):
        time_base = {key: [cells[signal]] for key, cells in per_signal.items()}
        tables.append(replace(table, settings=table.settings | time_base))
    return tables


def stated_tick(table: Table) -> Fraction | None:
    """Return the length of a tick in seconds, if the header states a plausible one."""
    tick = next((parse_quantity(cell) for _, cell in _first_cells(table, ["tick"])), None)
    return decimal_fraction(tick) if tick and 1e-18 < tick < 1e9 else None


def states_time_unit(table: Table) -> bool:
    """Tell whether a setting gives the times a unit or a tick."""
    return bool(_first_cells(table, [*_X_UNIT_KEYS, *_UNIT_KEYS, "tick"]))


def with_stated_units(table: Table, options: Options) -> Table:
    """Give the header's units to the columns that have none of their own."""
    x_unit = _stated_x_unit(table, options)
    y_units = next((table.settings[key] for key, _ in _first_cells(table, _Y_UNIT_KEYS)), [])
    period, _ = stated_period(table, options)
    has_time_heading = table.column_for("time") is not None
    if len(table.columns) == 1:
        first_is_time = bool(x_unit) and not (y_units or period)
    else:
        # The first column holds the times, unless a heading or a Y unit for each says otherwise.
        first_is_time = not has_time_heading and len(table.columns) > len(y_units)
    scale_keys = _SCALE_KEYS if has_time_heading else _SCALE_KEYS + _DIVISION_KEYS

    columns = []
    signal_count = 0
    for column in table.columns:
        label = column.label
        is_unheaded_time = first_is_time and column is table.columns[0] and not label.meaning
        if label.meaning == "time" or is_unheaded_time:
            is_index = period and not column.is_text and is_whole(column.values)
            if not (label.unit or label.other_unit or is_index):
                label = replace(label, unit=x_unit)
        elif label.meaning in ("", "value") and not (column.is_text or label.unit):
            _require_no_codes(table, column.values, scale_keys)
            # If there are fewer units than signals, the last one holds for the rest.
            y_unit = y_units[min(signal_count, len(y_units) - 1)] if y_units else ""
            if known_unit(y_unit) in VOLTS:
                label = replace(label, unit=known_unit(y_unit))
            else:
                label = replace(label, other_unit=label.other_unit or y_unit)
            signal_count += 1
        columns.append(replace(column, label=label))
    return replace(table, columns=columns)


def _stated_x_unit(table: Table, options: Options) -> str:
    """Return the key of `SECONDS` for the unit that the header gives the times, or ""."""
    units = [] if options.unit_s else [cell for _, cell in _first_cells(table, _X_UNIT_KEYS)]
    # A unit with no axis in its key is that of the times, if it is one of time.
    units += [cell for _, cell in _first_cells(table, _UNIT_KEYS) if known_unit(cell) in SECONDS]
    return time_unit(units[0], "; or, if X is time, give --unit") if units else ""


def _require_no_codes(table: Table, values: Floats, keys: list[str]) -> None:
    """Refuse whole numbers under a stated scale, since it may or may not have been applied."""
    for key, cell in _first_cells(table, keys):
        if is_whole(values) and abs(values).max() > 1 and parse_quantity(cell) != 1:
            raise InputError(
                f"Its header states a scale ({key!r} is {quoted(cell)}), and its values are whole "
                "numbers, perhaps codes. Export volts, or put their unit in the heading: CH1 (V)."
            )


def _first_cells(table: Table, keys: list[str]) -> list[tuple[str, str]]:
    """Return (key, first cell) for each of these settings that the table has, in that order."""
    return [(key, table.settings[key][0]) for key in keys if table.settings.get(key)]
