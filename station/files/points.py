"""Tables that are no captures: unevenly spaced points, and columns by name."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import numpy as np

from firmware_interface.model import Floats, Waveform
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import StrPath
from station.files.columns import SECONDS, VOLTS, Column, Label, Table, plain
from station.files.formats import format_of, load, reading
from station.files.options import Choice, Options, chosen, listing
from station.files.table.events import stated_validity
from station.files.table.reader import TextFile, read_table
from station.files.table.times import axis_of, require_known_unit
from station.files.validity import valid_at


def load_points(path: StrPath, channel: Choice = None, unit: str | float | None = None) -> Waveform:
    """Values at any times, sorted by time. Repeated times are kept, and empty values left out.

    Times with no unit are taken as they are. With no ``channel``, the first signal is read.
    """
    file = Path(path)
    with reading(file):
        if format_of(file) == "text":
            return _points(read_table(TextFile(file)), channel, unit)
    return load(file, unit=unit).waveform(channel)


def read_columns(
    path: StrPath, required: Iterable[str], optional: Iterable[str] = ()
) -> dict[str, Floats]:
    """Columns of a text table in SI units. ``input_v`` also finds ``Input (mV)``."""
    file, needed = Path(path), list(required)
    with reading(file):
        if format_of(file) != "text":
            raise InputError(f"It is no table of text. Name a CSV with {', '.join(needed)}.")
        table = read_table(TextFile(file))
        found = {}
        for name in [*needed, *optional]:
            if column := _column(table, Label.parse(name)):
                found[name] = _finite(table, column)
            elif name in needed:
                headings = listing(own.label.name for own in table.columns if own.label.name)
                raise InputError(
                    f"It has no column {name!r}{f', only {headings}' * bool(headings)}. "
                    f"Head the columns with {', '.join(needed)}."
                )
        return found


def _points(table: Table, channel: Choice, unit: str | float | None) -> Waveform:
    time = table.meaning("time") or next(iter(table.columns), None)
    after = table.columns[table.columns.index(time) + 1 :] if time else []
    signals = {
        own.label.name or str(number): own
        for number, own in enumerate(after or [own for own in table.columns if own is not time], 1)
        if not own.is_text and own.label.meaning != "valid"
    }
    if time is None or not signals:
        raise InputError("It has no values beside its times. Give two columns: time_s, value.")
    names = chosen(channel, signals) or list(signals)[:1]
    if channel is None and len(signals) > 1:
        warn(f"Of {listing(signals)}, the first is read. --channel picks others.")
    if not (unit or time.is_text):
        require_known_unit(time.label)
    stated = unit or float(SECONDS.get(time.label.unit, Fraction(1)))
    seconds = axis_of(table, time, Options(unit=stated)).seconds
    values = np.column_stack([signals[name].in_si for name in names])
    known = np.isfinite(values).all(axis=1)
    if not known.all():
        warn(
            f"Rows with no value are left out: {np.count_nonzero(~known):,}, "
            f"from {table.place(int(known.argmin()))}."
        )
    order = np.flatnonzero(known)[np.argsort(seconds[known], kind="stable")]
    valid = np.ones((len(order), len(names)), bool)
    for column, number in enumerate(map(list(signals).index, names)):
        flags = stated_validity(table, number)
        own = (
            valid_at(time.values[order], table.comments, number) if flags is None else flags[order]
        )
        valid[:, column] = True if own is None else own
    return Waveform(seconds[order], values[order], valid, names, simulated=table.is_simulated)


def _column(table: Table, wanted: Label) -> Column | None:
    for column in table.columns:
        label = column.label
        if plain(label.stem) == plain(wanted.stem) or plain(label.name) == plain(wanted.name):
            if label.unit and _quantity(label.unit) != _quantity(wanted.unit):
                raise InputError(f"{label.name!r} is in {label.unit}. Give it as {wanted.name}.")
            if label.other_unit:
                raise InputError(
                    f"{label.name!r} is in {label.other_unit!r}, which is no known unit. "
                    f"Give it as {wanted.name}."
                )
            return column
    return None


def _quantity(unit: str) -> str:
    return "s" if unit in SECONDS else "v" if unit in VOLTS else "hz" * unit.endswith("hz")


def _finite(table: Table, column: Column) -> Floats:
    wrong = np.ones(1, bool) if column.is_text else ~np.isfinite(column.values)
    if wrong.any():
        place = table.place(int(wrong.argmax()))
        raise InputError(f"There is no number under {column.label.name!r} in {place}. Mend it.")
    return column.in_si
