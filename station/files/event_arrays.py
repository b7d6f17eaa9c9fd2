"""Flattens arrays that hold many trains, in any of several forms, into times and addresses.

An array's name has its *scope* in front of it: the groups or structures that contain it, joined by
dots, as in ``spikes.cortex.timestamps``.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from firmware_interface.model import Floats, Ints
from station.files.columns import VOLTS, Arrays, Label
from station.files.table.addresses import may_head_addresses
from station.files.table.reader import SIDEWAYS_RATIO
from station.files.table.trains import are_trains, start_with_addresses


def label_of(name: str) -> Label:
    """Return an array's label. Its meaning and unit come from its name without the scope."""
    return replace(Label.parse(name.rpartition(".")[2]), name=name)


def flatten_trains(arrays: Arrays) -> Arrays:
    """Return the arrays with each set of trains as a vector of times and one of addresses."""
    arrays = dict(arrays)
    for name in list(arrays):
        if name in arrays and arrays[name].dtype.kind in "iuf":
            arrays = _from_ragged(arrays, name) or _from_matrix(arrays, name) or arrays
    return _join_populations(arrays)


def scope_of(name: str) -> str:
    """Return the scope of an array's name, with its last dot, or "" if it has none."""
    scope, dot, _ = name.rpartition(".")
    return scope + dot


def _sibling(name: str, field: str) -> str:
    """Return the name of another field in the scope of ``name``."""
    return scope_of(name) + field


def _from_ragged(arrays: Arrays, name: str) -> Arrays | None:
    """Flatten trains that stand end to end, with their ends in ``NAME_index``, as in NWB.

    Return None if the array ``name`` does not have that form.
    """
    times, label = arrays[name], label_of(name)
    index = _sibling(name, f"{label.stem}_index")
    if label.meaning != "time" or times.ndim != 1 or index not in arrays:
        return None
    ends: Ints = arrays[index].ravel().astype(np.int64)
    counts = np.diff(ends, prepend=0)
    if counts.min() < 0 or counts.sum() != len(times):
        return None
    addresses = arrays.get(_sibling(name, "id"), np.arange(len(counts))).ravel()
    if len(addresses) != len(counts):
        return None
    # The scope's other arrays describe the neurons, and hold no events.
    rest = {other: array for other, array in arrays.items() if scope_of(other) != scope_of(name)}
    return rest | {name: times, _sibling(name, "channel"): np.repeat(addresses, counts)}


def _from_matrix(arrays: Arrays, name: str) -> Arrays | None:
    """Flatten a matrix with a train in each row, or in each column.

    Return None if the array ``name`` is no such matrix.
    """
    matrix, label = arrays[name], label_of(name)
    if matrix.ndim != 2 or label.meaning not in ("", "time") or label.unit in VOLTS:
        return None
    if sum(array.ndim > 0 and array.dtype.kind != "U" for array in arrays.values()) > 1:
        return None  # beside a vector of times, it holds signals
    rows = next(filter(_rows_are_trains, (matrix, matrix.T)), None)
    if rows is None:
        return None
    lengths = np.count_nonzero(~np.isnan(rows), axis=1)  # NaN pads the end of a short row
    if start_with_addresses([row[:length] for row, length in zip(rows, lengths, strict=True)]):
        addresses, rows = rows[:, 0].astype(np.int64), rows[:, 1:]
    else:
        addresses = np.arange(len(rows))
    filled = ~np.isnan(rows)
    time_name = f"time_{label.unit}" if label.unit else "time"
    rest = {other: array for other, array in arrays.items() if other != name}
    return rest | {time_name: rows[filled], "channel": np.repeat(addresses, filled.sum(axis=1))}


def _rows_are_trains(rows: Floats) -> bool:
    """Tell whether rows rise, and either end in NaN at different places or are long."""
    filled = ~np.isnan(rows)
    has_holes = np.any(filled[:, 1:] > filled[:, :-1])
    is_padded = np.ptp(filled.sum(axis=1)) and not has_holes
    # The first number may be an address, so it need not be in order.
    if is_padded and rows.shape[1] > 2 and not np.any(rows[:, 2:] <= rows[:, 1:-1]):
        return True
    return rows.shape[1] > SIDEWAYS_RATIO * len(rows) and are_trains(rows)


def tables_of_events(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the arrays' names by scope, for each scope whose names suggest times and addresses."""
    scopes = defaultdict(list)
    for name in names:
        scopes[scope_of(name)].append(name)
    return {
        scope: fields
        for scope, fields in scopes.items()
        if any(label_of(name).meaning == "time" for name in fields)
        and any(may_head_addresses(label_of(name)) for name in fields)
    }


def _join_populations(arrays: Arrays) -> Arrays:
    """Join scopes that have the same fields, as SONATA's populations do, into one table.

    A new array ``population`` says which scope each row came from.
    """
    tables = tables_of_events(arrays)
    if len(tables) < 2:
        return arrays
    fields, *other_fields = (
        [name.removeprefix(scope) for name in names] for scope, names in tables.items()
    )
    if any(other != fields for other in other_fields):
        return arrays
    if not any(Label.parse(field).meaning == "channel" for field in fields):
        return arrays
    if any(len({arrays[name].size for name in names}) > 1 for names in tables.values()):
        return arrays

    joined = {name: array for name, array in arrays.items() if scope_of(name) not in tables}
    for field in fields:
        joined[field] = np.concatenate([arrays[scope + field].ravel() for scope in tables])
    populations = [scope.rstrip(".").rpartition(".")[2] for scope in tables]
    if len(set(populations)) < len(populations):
        populations = [scope.rstrip(".") for scope in tables]
    row_counts = [arrays[names[0]].size for names in tables.values()]
    return joined | {"population": np.repeat(populations, row_counts)}
