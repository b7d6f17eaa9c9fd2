"""Decides what the named arrays of a NumPy, MATLAB or HDF5 file mean.

A scalar is a setting, such as a sample rate. Each vector of times forms a *group* with the arrays
of its length, and any other array is a group alone. Each group becomes a `Table`, which is read as
a text table is. A group that cannot be read is noted in `Contents.unread`, and the others still
count.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, warn
from station.files.columns import (
    EVENT_MEANINGS,
    SECONDS,
    TIME_UNIT_KEY,
    Arrays,
    Column,
    Label,
    Table,
    is_binary,
    is_whole,
    known_unit,
    normalized,
)
from station.files.contents import (
    MAX_ADDRESSES,
    MAX_COLUMNS,
    MAX_UNPACKED_BYTES,
    Contents,
    require_at_most,
)
from station.files.event_arrays import flatten_trains, label_of
from station.files.options import Options, quoted_list
from station.files.table.addresses import may_head_addresses
from station.files.table.channels import add_table
from station.files.table.settings import stated_period

_REPEAT_WORDS = re.compile("sweep|trial", re.IGNORECASE)


def contents_of_arrays(format: str, arrays: Arrays, options: Options) -> Contents:
    """Return the channels in a file's named arrays."""
    arrays = _in_standard_form(arrays, options)
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "biuf"}
    require_at_most(8 * sum(array.size for array in numeric.values()), MAX_UNPACKED_BYTES, "bytes")
    settings = _scalars_as_settings(numeric)
    texts = [array.ravel().tolist() for array in arrays.values() if array.dtype.kind == "U"]
    contents = Contents(format, simulated=settings.get("simulated") == ["1.0"])

    series = {name: array for name, array in numeric.items() if array.ndim}
    if not series:
        raise InputError("It holds no array of real numbers. Save times or samples in it.")
    require_at_most(len(series), MAX_COLUMNS, "arrays")
    groups = _group_by_times(series | _text_addresses(arrays, series))

    addressed = [group for group in groups if _has_addresses(group)]
    for group in groups:
        name = next(iter(group))
        # The channels of a file's only table of events go by their addresses, with no prefix.
        is_only_table = len(groups) == 1 or (len(addressed) == 1 and addressed[0] is group)
        # --address names a column of a table, so it does not apply to a lone array beside one.
        is_lone_array = len(groups) > 1 and len(group) == 1
        group_options = replace(options, address=None) if is_lone_array else options
        try:
            table = _table_of(group, texts, settings, options)
            contents = add_table(table, group_options, contents, "" if is_only_table else name)
        except InputError as error:
            # A message that starts with a quote names its array already.
            needs_name = name and not str(error).startswith("'")
            contents.unread[name] = (
                f"In {quoted_list(group)}: {error}" if needs_name else str(error)
            )
        require_at_most(len(contents.traces), MAX_COLUMNS, "channels")
        require_at_most(len(contents.named_events), MAX_ADDRESSES, "channels")

    if len(contents.unread) == len(groups):
        largest = max(groups, key=lambda group: sum(array.size for array in group.values()))
        raise InputError(contents.unread[next(iter(largest))])
    warn_of_unread(contents, options)
    return contents


def warn_of_unread(contents: Contents, options: Options) -> None:
    """Name the parts of a file that were passed over, unless the user has picked a channel."""
    if contents.unread and options.channel is None:
        names = quoted_list(contents.unread)
        warn(f"{names} cannot be read as times or samples. Name one with --channel to see why.")


def fields_of(name: str, array: NDArray[Any]) -> Arrays:
    """Return each field of a structured array as ``name.field``, and any other array as it is."""
    if array.dtype.names is None:
        return {name: array}
    return {f"{name}.{field}".lstrip("."): array[field] for field in array.dtype.names}


def _in_standard_form(arrays: Arrays, options: Options) -> Arrays:
    """Return the arrays without empty ones or axes of length one, and with trains flattened."""
    # MATLAB gives every scalar and vector two dimensions.
    arrays = {name: np.squeeze(array) for name, array in arrays.items() if array.size}
    if not (options.sample_rate or options.intervals):
        arrays = flatten_trains(arrays)
    arrays = _with_time_unit(arrays)
    # If one of our own files has a single row, squeezing has made scalars of its columns.
    time = arrays.get("time_s", arrays.get("time") if "value" in arrays else None)
    if time is not None and not time.ndim:
        arrays |= {name: array[None] for name, array in arrays.items() if name != "simulated"}
    return arrays


def _scalars_as_settings(arrays: Arrays) -> dict[str, list[str]]:
    """Return the scalars, in SI units, in the form of `Table.settings`."""
    settings = {}
    for name, array in arrays.items():
        if not array.ndim:
            label = label_of(name)
            (value,) = Column(label, array[None]).in_si
            settings[normalized(label.stem)] = [repr(float(value))]
    return settings


def _text_addresses(arrays: Arrays, series: Arrays) -> Arrays:
    """Return the arrays of text that may name the channel of each time in one of ``series``."""
    shapes = {array.shape for name, array in series.items() if label_of(name).meaning == "time"}
    return {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind == "U" and array.shape in shapes and may_head_addresses(label_of(name))
    }


def _has_addresses(group: Arrays) -> bool:
    """Tell whether a group holds the events of several channels, and not trials of one."""
    labels = [label_of(name) for name in list(group)[1:]]
    return any(
        may_head_addresses(label) and not _REPEAT_WORDS.search(label.stem) for label in labels
    )


def _with_time_unit(arrays: Arrays) -> Arrays:
    """Put a unit of time that a text such as ``unit = "ms"`` states into the names of the times."""
    stated = (
        known_unit(str(array))
        for name, array in arrays.items()
        if array.dtype.kind == "U" and not array.ndim and TIME_UNIT_KEY.fullmatch(normalized(name))
    )
    unit = next((known for known in stated if known in SECONDS), "")
    if not unit:
        return arrays

    def lacks_unit(name: str) -> bool:
        return label_of(name).meaning == "time" and not label_of(name).unit

    return {
        f"{name} ({unit})" if lacks_unit(name) else name: array for name, array in arrays.items()
    }


def _group_by_times(series: Arrays) -> list[Arrays]:
    """Return a group for each vector of times, with it first, and one for each other array."""
    ungrouped = dict(series)
    groups = []
    # An x or an index beside other times is one of their columns, so those times choose first.
    for name in sorted(series, key=lambda name: _may_be_addresses(name, series)):
        is_times = series[name].ndim == 1 and label_of(name).meaning in ("time", "count")
        if is_times and name in ungrouped:
            members = dict.fromkeys([name, *_companions(name, ungrouped)])
            groups.append({member: ungrouped.pop(member) for member in members})
    return groups + [{name: array} for name, array in ungrouped.items()]


def _companions(time_name: str, arrays: Arrays) -> list[str]:
    """Return the names of the arrays that are columns beside the vector ``time_name``."""
    times, scope = arrays[time_name], time_name.rpartition(".")[0]
    rivals = [
        name
        for name, array in arrays.items()
        if array.shape == times.shape and name.rpartition(".")[0] == scope and _surely_times(name)
    ]
    return [
        name
        for name, array in arrays.items()
        if len(times) in array.shape
        # Simulink's "structure with time" has its values a level down.
        and re.sub(r"\.signals(\(\d+\))?$", "", name.rpartition(".")[0]) == scope
        and not _surely_times(name)
        and _times_of(name, [time_name, *rivals]) == time_name
    ]


def _surely_times(name: str) -> bool:
    """Tell whether a name can only mean times. A single letter may also name a signal."""
    label = label_of(name)
    return label.meaning == "time" and len(label.stem) != 1


def _may_be_addresses(name: str, series: Arrays) -> bool:
    """Tell whether an array has whole numbers, a name like ``x``, and times of its shape nearby."""
    array = series[name]
    if array.dtype.kind == "U" or not (may_head_addresses(label_of(name)) and is_whole(array)):
        return False
    others = (
        other
        for other, other_array in series.items()
        if other_array.shape == array.shape and other != name
    )
    return any(label_of(other).meaning == "time" for other in others)


def _times_of(name: str, candidates: list[str]) -> str:
    """Return the name of the times that the array ``name`` goes with: for v2, time2 and not time1.

    If no candidate has a word or a number in common with ``name``, the first one is returned.
    """

    def words(text: str) -> set[str]:
        return set(re.findall(r"[^\W\d_]+|\d+", label_of(text).stem.casefold()))

    return max(candidates, key=lambda times: len(words(times) & words(name)))


def _table_of(
    group: Arrays, texts: list[Any], settings: dict[str, list[str]], options: Options
) -> Table:
    """Return a group's arrays as columns. ``texts`` are lists of words that may name them."""
    first = next(iter(group.values()))
    length = max(first.shape)
    columns_by_array = {}
    for name, array in group.items():
        if array.ndim > 2:
            raise InputError(f"It has the shape {array.shape}. Save a vector or a matrix.")
        rows = array if len(array) == length else array.T
        require_at_most(rows.size // length, MAX_COLUMNS, "columns")
        columns_by_array[name] = _columns_of(name, rows.reshape(length, -1), texts, len(group) == 1)
    columns = [column for part in columns_by_array.values() for column in part]
    if {"time", "value"} <= set(group) and first.dtype.kind == "f":  # our own form, in seconds
        columns[0] = replace(columns[0], label=Label.parse("time_s"))
    table = Table(columns, lambda row: f"row {row + 1}", settings)

    period, _ = stated_period(table, options)
    if period is not None:
        return table
    for name, part in columns_by_array.items():
        is_binary_matrix = len(part) > 1 and all(map(is_binary, part))
        if is_binary_matrix and label_of(name).meaning not in ("value", "valid"):
            subject = repr(name) if len(group) > 1 else "It"
            raise InputError(
                f"{subject} is a matrix of 0 and 1 (bins or levels), not times. Save the times of "
                "the events, or give --sample-rate to read it as logic levels."
            )
    if len(group) == 1 and len(columns) > 1:
        # A matrix on its own is a table with no headings.
        return table.with_labels([""] * len(columns))
    return table


def _columns_of(name: str, matrix: NDArray[Any], texts: list[Any], is_alone: bool) -> list[Column]:
    """Return the columns of one array. ``is_alone`` says that its group has no other array."""
    label, count = label_of(name), matrix.shape[1]
    if matrix.dtype.kind == "U":
        return [Column(label, matrix[:, 0])]
    # Ticks and addresses stay whole numbers, which can have more digits than a float.
    needs_all_digits = is_alone or label.meaning in ("time", "count") or may_head_addresses(label)
    stays_whole = needs_all_digits and matrix.dtype.kind in "iu" and count == 1
    matrix = matrix.astype(np.int64 if stays_whole else float, copy=False)
    if count == 1 and name != "value":
        return [Column(label, matrix[:, 0])]
    if label.meaning == "valid":
        return [Column(Label.parse(f"valid{n}"), flags) for n, flags in enumerate(matrix.T)]

    if count == 1:
        names = [name]
    elif name:
        names = [f"{name}[{n}]" for n in range(count)]
    else:
        names = [str(n) for n in range(count)]
    if label.meaning == "sigma":
        stem = "sigma"
    else:
        stem = "value" if label.meaning in ("value", *EVENT_MEANINGS) else ""
        names = next((words for words in texts if len(words) == count), names)
    unit = "" if label.meaning == "time" else label.unit
    return [
        Column(Label(column_name or "value", stem, unit), values)
        for column_name, values in zip(names, matrix.T, strict=True)
    ]
