"""What a header states about its data: a time base, units and a scale.

Each statement is either used or refused by name.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction

from firmware_interface.model import Floats, parse_si
from firmware_interface.support.errors import InputError
from station.files.columns import SECONDS, VOLTS, Label, Table, is_whole, known_unit, plain
from station.files.options import Options, exact
from station.files.table.text import TWO_WAYS, TextStyle, quoted

# What files call their settings, as `columns.plain` spells it.
_PERIODS = "sampleinterval|samplinginterval|sampleperiod|samplingperiod|increment|xincrement|xinc"
_PERIODS += "|tinc|tinterval|timeinterval|deltax|hresolution|xincr|interval|dt|deltat|timestep"
_RATES = "samplerate|samplingrate|metasamplerate|samplingfrequency|samplefrequency|fs|sr"
_STARTS = "xorigin|xorg|xzero|start|tstart|t0|starttime|x0|hoffset"
_X_UNITS = "horizontalunits|horizontalunit|xunits|xunit|hunit|timeunits|timeunit"
_Y_UNITS = "verticalunits|verticalunit|yunits|yunit|vunit"
_SCALES = "ymult|yinc|yincrement|vresolution|voltsperlsb|voltspercount|voltspercode|lsb|scalefactor"
# These are of the screen. An export with a column of times has already applied them.
_DIVISIONS = "verticalscale|voltsperdiv|voltsdiv|vdiv|voltbase"


def parse_settings(lines: Iterable[str], dialect: TextStyle) -> dict[str, list[str]]:
    """Lines like ``Sample Interval,2e-08`` or ``#Sample rate: 1 MHz``; cells like ``t0 = 0``."""
    settings = {}
    for line in lines:
        # Above a single column, the data do not show the header's delimiter.
        mark = re.match(r"[^:=]*?([,;\t])", line)
        guess = TextStyle(mark[1] if mark else ";")
        cells = (
            (dialect if dialect.delimiter else guess).cells(line)
            if dialect.is_row(line)
            else [line]
        )
        found = [(cells[0], [cell for cell in cells[1:] if cell])] if cells[1:] else []
        pairs = (re.split(r"[:=]", cell, maxsplit=1) for cell in cells)
        found += [(own[0], [own[1].strip(' ,;"\t')]) for own in pairs if own[1:] and own[1]]
        for key, values in found:
            label = Label.parse(key.strip("#%;/: \t"))
            if re.fullmatch(f"{_PERIODS}|{_RATES}", plain(label.stem)):
                values = _timing(values, dialect)
            # The unit may stand in the key, or in the next cell.
            unit = label.unit or known_unit("".join(values[1:2]))
            if values and unit and dialect.number(values[0]) is not None:
                values = [f"{values[0]} {unit}"]
            settings[plain(label.stem)] = values
    return settings


def _timing(values: list[str], dialect: TextStyle) -> list[str]:
    """Return the cells of a step or a rate, such that `quantity` rejects any that is in doubt."""
    if len(values) == 2 and dialect.number(values[1]) is None and not re.search(r"\d", values[1]):
        values = [" ".join(values)]  # its unit, known or not
    if len(set(values)) > 1 and re.fullmatch(r"\d{1,3}(,\d{3})+\D*", ",".join(values)):
        values = [",".join(values)]  # a number such as 1,000, which a CSV's commas have split
    if dialect.decimal == ",":  # so it is a point that may mark thousands
        values = [value.translate(str.maketrans(".,", ",.")) for value in values]
    return values


def quantity(text: str) -> float | None:
    """A number such as ``2,5e-4``, ``4.00uS`` or ``1 GSa/s``, in SI units; None if in doubt."""
    if "," in text and TWO_WAYS.fullmatch(re.sub(r"[^\d.,]+$", "", text.strip())):
        return None
    text = re.sub(r"(?i)\s*(Sa?/s|sps|samples/s(ec)?)$|^[A-Z]+\d:", "", text.replace(",", "."))
    number = re.fullmatch(r"(.*[\d.])\s*(\D+)", text.strip())
    unit = known_unit(number[2]) if number else ""
    try:
        if number and (unit in SECONDS or unit in ("khz", "mhz")):
            scale = {**SECONDS, "khz": Fraction(10**3), "mhz": Fraction(10**6)}[unit]
            return float(exact(parse_si(number[1])) * scale)
        return parse_si(text)
    except (InputError, OverflowError):
        return None


def time_unit(stated: str, mend: str = "") -> str:
    """The key of `SECONDS` for the unit that a header gives its X axis; nothing if it has none."""
    unit = "s" if plain(stated) == "time" else known_unit(stated)
    if (unit or plain(stated)) and unit not in SECONDS:
        raise InputError(
            f"Its X axis is in {quoted(stated)}, as in a sweep or a spectrum, so it holds no "
            f"signal against time. Save a transient, or a channel's samples{mend}."
        )
    return unit


def period_of(table: Table, options: Options) -> tuple[Fraction | None, str]:
    """The seconds between samples if the user or the file states them, and who does."""
    if options.period:
        return options.period, "--sample-rate"
    for key, cell in _stated(table, f"{_PERIODS}|{_RATES}"):
        number = quantity(cell)
        if number and 1e-18 < number < 1e18:
            period = 1 / exact(number) if key in _RATES.split("|") else exact(number)
            return period, f"the setting {key!r}"
    return None, ""


def require_no_period(table: Table) -> None:
    """Refuse a time base that is stated and not understood, before any guess at one."""
    for key, cell in _stated(table, f"{_PERIODS}|{_RATES}"):
        if re.search(r"[1-9]", cell):
            raise InputError(
                f"Its setting {key!r} is {quoted(cell)}, which is not understood. "
                "Give --sample-rate, or head the times with time_s."
            )


def start_of(table: Table) -> float:
    return next(filter(None, (quantity(cell) for _, cell in _stated(table, _STARTS))), 0.0)


def for_each_signal(table: Table, count: int) -> list[Table]:
    """Return a table with each signal's own time base, if the header gives them different ones."""
    keys = f"{_STARTS}|{_PERIODS}|{_RATES}".split("|")
    rows = {key: table.settings[key] for key in keys if len(table.settings.get(key, [])) == count}
    rows = {key: cells for key, cells in rows.items() if None not in map(quantity, cells)}
    if all(len(set(cells)) == 1 for cells in rows.values()):
        return []
    return [
        replace(table, settings=table.settings | {key: [row[place]] for key, row in rows.items()})
        for place in range(count)
    ]


def tick_of(table: Table) -> Fraction | None:
    tick = next((quantity(cell) for _, cell in _stated(table, "tick")), None)
    return exact(tick) if tick and 1e-18 < tick < 1e9 else None


def states_time_unit(table: Table) -> bool:
    """Tell whether a setting gives the times a unit or a tick."""
    return bool(_stated(table, f"{_X_UNITS}|units|unit|tick"))


def with_stated_units(table: Table, options: Options) -> Table:
    """Give the header's units to the columns that have none of their own."""
    x_units = [cell for _, cell in _stated(table, _X_UNITS) if not options.step]
    # A unit with no axis in its key is that of the times, if it is one of time.
    x_units += [cell for _, cell in _stated(table, "units|unit") if known_unit(cell) in SECONDS]
    x_unit = time_unit(x_units[0], "; or, if X is time, give --unit") if x_units else ""
    y_units = next((table.settings[key] for key, _ in _stated(table, _Y_UNITS)), [])
    columns, first, signals = [], table.columns[0], 0
    period, _ = period_of(table, options)
    timed = any(own.label.meaning == "time" for own in table.columns)
    for column in table.columns:
        label = column.label
        # With nothing to say otherwise, the first of several columns holds the times.
        leads = column is first and not timed and len(table.columns) > max(len(y_units), 1)
        leads |= len(table.columns) == 1 and bool(x_unit) and not (y_units or period)
        if label.meaning == "time" or (leads and not label.meaning):
            is_index = period and not column.is_text and is_whole(column.values)
            label = replace(
                label, unit=label.unit or ("" if is_index or label.other_unit else x_unit)
            )
        elif label.meaning in ("", "value") and not (column.is_text or label.unit):
            _require_no_codes(table, column.values, _SCALES if timed else f"{_SCALES}|{_DIVISIONS}")
            stated = y_units[min(signals, len(y_units) - 1)] if y_units else ""
            unit = known_unit(stated)
            label = (
                replace(label, unit=unit)
                if unit in VOLTS
                else replace(label, other_unit=label.other_unit or stated)
            )
            signals += 1
        columns.append(replace(column, label=label))
    return replace(table, columns=columns)


def _require_no_codes(table: Table, values: Floats, keys: str) -> None:
    for key, cell in _stated(table, keys):
        if is_whole(values) and abs(values).max() > 1 and quantity(cell) != 1:
            raise InputError(
                f"Its header states a scale ({key!r} is {quoted(cell)}), and its values are whole "
                "numbers, perhaps codes. Export volts, or put their unit in the heading: CH1 (V)."
            )


def _stated(table: Table, keys: str) -> list[tuple[str, str]]:
    return [(key, cell) for key in keys.split("|") for cell in table.settings.get(key, [])[:1]]
