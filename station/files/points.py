"""Reads tables that are not captures: unevenly spaced points, and columns by name."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import numpy as np

from firmware_interface.model import Floats, Waveform
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import StrPath
from station.files.columns import SECONDS, VOLTS, Column, Label, Table, normalized
from station.files.formats import TABLE_READER, errors_naming, load, reader_for
from station.files.options import Choice, Options, pick_channels, quoted_list
from station.files.table.events import stated_validity
from station.files.table.reader import TextFile, read_table
from station.files.table.times import axis_of, require_known_unit
from station.files.validity import validity_from_marks


def load_points(path: StrPath, channel: Choice = None, unit: str | float | None = None) -> Waveform:
    """Read values at any times, and sort them by time.

    Repeated times are kept, and rows with no value are left out. Times with no unit are taken as
    seconds. With no ``channel``, the first signal is read.
    """
    file = Path(path)
    with errors_naming(file):
        if reader_for(file) == TABLE_READER:
            return _points_of(read_table(TextFile(file)), channel, unit)
    return load(file, unit=unit).waveform(channel)


def read_columns(
    path: StrPath, required: Iterable[str], optional: Iterable[str] = ()
) -> dict[str, Floats]:
    """Return columns of a text table in SI units, by the names asked for.

    The name ``input_v`` also finds the heading ``Input (mV)``.
    """
    file, needed = Path(path), list(required)
    with errors_naming(file):
        if reader_for(file) != TABLE_READER:
            raise InputError(f"It is not a table in text. Name a CSV with {', '.join(needed)}.")
        table = read_table(TextFile(file))
        columns = {}
        for name in [*needed, *optional]:
            if column := _find_column(table, Label.parse(name)):
                columns[name] = _finite_values(table, column)
            elif name in needed:
                headings = quoted_list(filter(None, (other.label.name for other in table.columns)))
                only = f", only {headings}" if headings else ""
                raise InputError(
                    f"It has no column {name!r}{only}. Head the columns with {', '.join(needed)}."
                )
        return columns


def _points_of(table: Table, channel: Choice, unit: str | float | None) -> Waveform:
    """Return the picked signals of a table. With no heading of times, its first column has them."""
    time = table.column_for("time") or next(iter(table.columns), None)
    signals = _signals_beside(table, time) if time else {}
    if time is None or not signals:
        raise InputError("It has no values beside its times. Give two columns: time_s, value.")
    names = pick_channels(channel, signals) or list(signals)[:1]
    if channel is None and len(signals) > 1:
        warn(f"Of {quoted_list(signals)}, the first is read. --channel picks others.")

    if not (unit or time.is_text):
        require_known_unit(time.label)
    unit = unit or float(SECONDS.get(time.label.unit, Fraction(1)))
    seconds = axis_of(table, time, Options(unit=unit)).seconds
    values = np.column_stack([signals[name].in_si for name in names])
    has_value = np.isfinite(values).all(axis=1)
    if not has_value.all():
        warn(
            f"Rows with no value are left out: {np.count_nonzero(~has_value):,}, "
            f"from {table.row_name(int(has_value.argmin()))}."
        )
    rows = np.flatnonzero(has_value)[np.argsort(seconds[has_value], kind="stable")]

    valid = np.ones((len(rows), len(names)), bool)
    for index, name in enumerate(names):
        signal = list(signals).index(name)
        if (flags := stated_validity(table, signal)) is not None:
            valid[:, index] = flags[rows]
        elif (flags := validity_from_marks(time.values[rows], table.comments, signal)) is not None:
            valid[:, index] = flags
    return Waveform(seconds[rows], values[rows], valid, names, simulated=table.is_simulated)


def _signals_beside(table: Table, time: Column) -> dict[str, Column]:
    """Return the columns of values by name: those after the times, or else those before them."""
    position = table.columns.index(time)
    beside = table.columns[position + 1 :] or table.columns[:position]
    return {
        column.label.name or str(number): column
        for number, column in enumerate(beside, 1)
        if not column.is_text and column.label.meaning != "valid"
    }


def _find_column(table: Table, wanted: Label) -> Column | None:
    """Return the column with the name of ``wanted``, and refuse it if its unit does not convert."""
    for column in table.columns:
        label = column.label
        has_same_stem = normalized(label.stem) == normalized(wanted.stem)
        if has_same_stem or normalized(label.name) == normalized(wanted.name):
            if label.unit and _base_unit(label.unit) != _base_unit(wanted.unit):
                raise InputError(f"{label.name!r} is in {label.unit}. Give it as {wanted.name}.")
            if label.other_unit:
                raise InputError(
                    f"{label.name!r} is in {label.other_unit!r}, which is no known unit. "
                    f"Give it as {wanted.name}."
                )
            return column
    return None


def _base_unit(unit: str) -> str:
    """Return a key of `SCALES` without its prefix, or "" for a plain number or a percentage."""
    if unit in SECONDS:
        return "s"
    if unit in VOLTS:
        return "v"
    return "hz" if unit.endswith("hz") else ""


def _finite_values(table: Table, column: Column) -> Floats:
    wrong = np.ones(1, bool) if column.is_text else ~np.isfinite(column.values)
    if wrong.any():
        place = table.row_name(int(wrong.argmax()))
        raise InputError(f"There is no number under {column.label.name!r} in {place}. Mend it.")
    return column.in_si
