"""What the named arrays of an NPZ or a MATLAB file mean."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, warn
from station.files.columns import (
    NAMES_A_UNIT,
    OF_EVENTS,
    SECONDS,
    Arrays,
    Column,
    Label,
    Table,
    is_whole,
    known_unit,
    plain,
)
from station.files.contents import (
    MAX_ADDRESSES,
    MAX_COLUMNS,
    MAX_UNPACKED_BYTES,
    Contents,
    require_within,
)
from station.files.event_arrays import label_of, one_event_a_row
from station.files.options import Options, listing
from station.files.settings import period_of
from station.files.table.addresses import may_head_addresses
from station.files.table.channels import contents_of, is_binary

_REPEATS = re.compile("sweep|trial", re.IGNORECASE)


def contents_from(format: str, arrays: Arrays, options: Options) -> Contents:
    """Scalars are settings. Arrays as long as a vector of times are its columns."""
    arrays = {name: array for name, array in arrays.items() if array.size}
    # MATLAB gives every scalar and vector two dimensions.
    arrays = {name: np.squeeze(array) for name, array in arrays.items()}
    if not (options.sample_rate or options.intervals):
        arrays = one_event_a_row(arrays)
    arrays = _with_time_unit(arrays)
    time = arrays.get("time_s", arrays.get("time") if "value" in arrays else None)
    if time is not None and not time.ndim:  # our own form, with one row
        arrays |= {name: own[None] for name, own in arrays.items() if name != "simulated"}
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "biuf"}
    require_within(8 * sum(own.size for own in numeric.values()), MAX_UNPACKED_BYTES, "bytes")
    settings = {
        plain(label_of(name).stem): [repr(float(Column(label_of(name), own[None]).in_si[0]))]
        for name, own in numeric.items()
        if not own.ndim
    }
    texts = [own.ravel().tolist() for own in arrays.values() if own.dtype.kind == "U"]
    contents = Contents(format, simulated=settings.get("simulated") == ["1.0"])
    series = {name: own for name, own in numeric.items() if own.ndim}
    if not series:
        raise InputError("It holds no array of real numbers. Save times or samples in it.")
    require_within(len(series), MAX_COLUMNS, "arrays")
    lengths = {own.shape for name, own in series.items() if label_of(name).meaning == "time"}
    series |= {
        name: own
        for name, own in arrays.items()
        if own.dtype.kind == "U" and own.shape in lengths and may_head_addresses(label_of(name))
    }

    groups = _grouped(series)
    without_address = replace(options, address=None)
    addressed = [group for group in groups if _has_addresses(group)]
    for group in groups:
        name = next(iter(group))
        # The channels of a file's only array go by their addresses alone.
        is_alone = len(groups) == 1 or (len(addressed) == 1 and addressed[0] is group)
        own_options = options if len(groups) == 1 or len(group) > 1 else without_address
        try:
            table = _table(group, texts, settings, options)
            contents = contents_of(table, own_options, contents, "" if is_alone else name)
        except InputError as error:
            named = not name or str(error).startswith("'")
            contents.unread[name] = str(error) if named else f"In {listing(group)}: {error}"
        require_within(len(contents.traces), MAX_COLUMNS, "channels")
        require_within(len(contents.stamps), MAX_ADDRESSES, "channels")
    if len(contents.unread) == len(groups):
        largest = max(groups, key=lambda group: sum(own.size for own in group.values()))
        raise InputError(contents.unread[next(iter(largest))])
    if contents.unread and options.channel is None:
        warn(f"{listing(contents.unread)} cannot be read as times or samples. --channel tells why.")
    return contents


def fields_of(name: str, array: NDArray[Any]) -> Arrays:
    """A structured array is a table, with a column for each field."""
    if array.dtype.names is None:
        return {name: array}
    return {f"{name}.{field}".lstrip("."): array[field] for field in array.dtype.names}


def _has_addresses(group: Arrays) -> bool:
    """Tell whether arrays are the events of several channels, and not repeats of one."""
    labels = [label_of(name) for name in list(group)[1:]]
    return any(may_head_addresses(own) and not _REPEATS.search(own.stem) for own in labels)


def _with_time_unit(arrays: Arrays) -> Arrays:
    """Put a unit of time that a text such as ``unit = "ms"`` states into the names of the times."""
    stated = (
        known_unit(str(own))
        for name, own in arrays.items()
        if own.dtype.kind == "U" and not own.ndim and NAMES_A_UNIT.fullmatch(plain(name))
    )
    if not (unit := next((own for own in stated if own in SECONDS), "")):
        return arrays

    def lacks_one(name: str) -> bool:
        return label_of(name).meaning == "time" and not label_of(name).unit

    return {f"{name} ({unit})" if lacks_one(name) else name: own for name, own in arrays.items()}


def _grouped(series: Arrays) -> list[Arrays]:
    """Each vector of times with the arrays that go with it, and every other array alone."""
    left, groups = dict(series), []
    # Beside other times, an x or an index is one of their columns.
    for name, times in sorted(series.items(), key=lambda item: _is_beside_times(item[0], series)):
        if times.ndim == 1 and label_of(name).meaning in ("time", "count") and name in left:
            scope = name.rpartition(".")[0]
            rivals = [
                other
                for other, own in left.items()
                if own.shape == times.shape
                and other.rpartition(".")[0] == scope
                and label_of(other).meaning == "time"
                and len(label_of(other).stem) > 1
            ]
            fitting = [
                other
                for other, own in left.items()
                if len(times) in own.shape
                # Simulink's "structure with time" has its values a level down.
                and re.sub(r"\.signals(\(\d+\))?$", "", other.rpartition(".")[0]) == scope
                and (label_of(other).meaning != "time" or len(label_of(other).stem) == 1)
                and _times_of(other, [name, *rivals]) == name
            ]
            groups.append({own: left.pop(own) for own in dict.fromkeys([name, *fitting])})
    return groups + [{name: array} for name, array in left.items()]


def _is_beside_times(name: str, series: Arrays) -> bool:
    array = series[name]
    if array.dtype.kind == "U" or not (may_head_addresses(label_of(name)) and is_whole(array)):
        return False
    others = (other for other, own in series.items() if own.shape == array.shape and other != name)
    return any(label_of(other).meaning == "time" for other in others)


def _times_of(name: str, candidates: list[str]) -> str:
    """Return the vector of times that an array goes with: for v2, time2 and not time1.

    If no name has a word or a number in common with the array's, it is the first.
    """

    def words(text: str) -> set[str]:
        return set(re.findall(r"[^\W\d_]+|\d+", label_of(text).stem.casefold()))

    return max(candidates, key=lambda times: len(words(times) & words(name)))


def _table(
    group: Arrays, texts: list[Any], settings: dict[str, list[str]], options: Options
) -> Table:
    first = next(iter(group.values()))
    length = max(first.shape)
    columns = []
    for name, array in group.items():
        if array.ndim > 2:
            raise InputError(f"It has the shape {array.shape}. Save a vector or a matrix.")
        rows = array if len(array) == length else array.T
        require_within(rows.size // length, MAX_COLUMNS, "columns")
        columns.append(_columns(name, rows.reshape(length, -1), texts, len(group) == 1))
    table = Table([own for part in columns for own in part], lambda row: f"row {row + 1}", settings)
    if {"time", "value"} <= set(group) and first.dtype.kind == "f":  # our own form, in seconds
        table.columns[0] = replace(table.columns[0], label=Label.parse("time_s"))
    timed = period_of(table, options)[0] is not None
    for name, part in zip(group, columns, strict=True):
        if (
            len(part) > 1
            and not timed
            and all(map(is_binary, part))
            and label_of(name).meaning not in ("value", "valid")
        ):
            raise InputError(
                f"{f'{name!r} is ' if len(group) > 1 else 'It is '}a matrix of 0 and 1 (bins or "
                "levels), not times. Save the times of the events, or give --sample-rate to read "
                "it as logic levels."
            )
    if len(group) == 1 and len(table.columns) > 1 and not timed:
        # A matrix on its own is a table with no headings.
        return replace(table, columns=[replace(own, label=Label("", "")) for own in table.columns])
    return table


def _columns(name: str, matrix: NDArray[Any], texts: list[Any], alone: bool) -> list[Column]:
    label, count = label_of(name), matrix.shape[1]
    if matrix.dtype.kind == "U":
        return [Column(label, matrix[:, 0])]
    # Ticks and addresses stay whole numbers, which can have more digits than a float.
    is_exact = alone or label.meaning in ("time", "count") or may_head_addresses(label)
    is_exact &= matrix.dtype.kind in "iu" and count == 1
    matrix = matrix.astype(np.int64 if is_exact else float, copy=False)
    if count == 1 and name != "value":
        return [Column(label, matrix[:, 0])]
    if label.meaning == "valid":
        return [Column(Label.parse(f"valid{n}"), own) for n, own in enumerate(matrix.T)]
    usual = [name] if count == 1 else [f"{name}[{n}]" if name else str(n) for n in range(count)]
    names = next((own for own in texts if len(own) == count), usual)
    stem = "value" if label.meaning in ("value", *OF_EVENTS) else ""
    if label.meaning == "sigma":
        stem, names = "sigma", usual
    return [
        Column(Label(own or "value", stem, label.unit if label.meaning != "time" else ""), values)
        for own, values in zip(names, matrix.T, strict=True)
    ]
