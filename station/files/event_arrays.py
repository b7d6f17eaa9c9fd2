"""The ways in which arrays hold many channels' events, each turned into times and addresses.

Names have their scopes in front, between dots, as in ``spikes.cortex.timestamps``.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from firmware_interface.model import Ints
from station.files.columns import VOLTS, Arrays, Label, is_whole
from station.files.table.addresses import may_head_addresses
from station.files.table.reader import ACROSS
from station.files.table.trains import are_trains


def label_of(name: str) -> Label:
    """A field of a structure means what its own name does."""
    return replace(Label.parse(name.rpartition(".")[2]), name=name)


def one_event_a_row(arrays: Arrays) -> Arrays:
    """Return the arrays with each set of trains as a vector of times and one of addresses."""
    arrays = dict(arrays)
    for name in list(arrays):
        if name in arrays and arrays[name].dtype.kind in "iuf":
            arrays = _from_ragged(arrays, name) or _from_matrix(arrays, name) or arrays
    return _populations_joined(arrays)


def _beside(name: str, field: str) -> str:
    """Return the name of another field in the scope of ``name``."""
    return "".join(name.rpartition(".")[:2]) + field


def _from_ragged(arrays: Arrays, name: str) -> Arrays | None:
    """Read trains that stand end to end, with their ends in ``NAME_index``, as in NWB."""
    times, label = arrays[name], label_of(name)
    index = _beside(name, f"{label.stem}_index")
    if label.meaning != "time" or times.ndim != 1 or index not in arrays:
        return None
    ends: Ints = arrays[index].ravel().astype(np.int64)
    counts = np.diff(ends, prepend=0)
    if counts.min() < 0 or counts.sum() != len(times):
        return None
    addresses = arrays.get(_beside(name, "id"), np.arange(len(counts))).ravel()
    if len(addresses) != len(counts):
        return None
    # The scope's other arrays describe the units, and are no events.
    rest = {other: own for other, own in arrays.items() if _beside(other, "") != _beside(name, "")}
    return rest | {name: times, _beside(name, "channel"): np.repeat(addresses, counts)}


def _from_matrix(arrays: Arrays, name: str) -> Arrays | None:
    """Read a matrix with a train in each row, of which the short ones are padded with NaN."""
    matrix, label = arrays[name], label_of(name)
    if matrix.ndim != 2 or label.meaning not in ("", "time") or label.unit in VOLTS:
        return None
    if sum(own.ndim > 0 and own.dtype.kind != "U" for own in arrays.values()) > 1:
        return None  # beside a vector of times, it holds signals
    for rows in (matrix, matrix.T):
        filled = ~np.isnan(rows)
        counts = filled.sum(axis=1)
        is_padded = np.ptp(counts) and not np.any(filled[:, 1:] > filled[:, :-1])
        if is_padded and rows.shape[1] > 2 and not np.any(rows[:, 2:] <= rows[:, 1:-1]):
            break
        if rows.shape[1] > ACROSS * len(rows) and are_trains(rows):
            break
    else:
        return None
    rest = {other: own for other, own in arrays.items() if other != name}
    names, firsts = np.arange(len(rows)), rows[:, 0]
    are_whole = counts.all() and is_whole(firsts) and len(set(firsts)) == len(rows)
    if are_whole and (np.any(firsts > rows[:, 1]) or not is_whole(rows[filled])):
        names, rows, filled = firsts.astype(np.int64), rows[:, 1:], filled[:, 1:]
    addresses = np.repeat(names, filled.sum(axis=1))
    return rest | {f"time_{label.unit}".rstrip("_"): rows[filled], "channel": addresses}


def tables_of_events(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the names in each scope that has, by its names, both times and addresses."""
    scopes = defaultdict(list)
    for name in names:
        scopes[_beside(name, "")].append(name)
    return {
        scope: fields
        for scope, fields in scopes.items()
        if any(label_of(name).meaning == "time" for name in fields)
        and any(may_head_addresses(label_of(name)) for name in fields)
    }


def _populations_joined(arrays: Arrays) -> Arrays:
    """Join scopes that have the same fields, as SONATA's populations do, and note each row's."""
    tables = tables_of_events(arrays)
    fields = [[name.removeprefix(scope) for name in names] for scope, names in tables.items()]
    if len(tables) < 2 or any(own != fields[0] for own in fields):
        return arrays
    if not any(Label.parse(field).meaning == "channel" for field in fields[0]):
        return arrays
    sizes = [{arrays[name].size for name in names} for names in tables.values()]
    if any(len(own) > 1 for own in sizes):
        return arrays
    joined = {name: own for name, own in arrays.items() if _beside(name, "") not in tables}
    for field in fields[0]:
        joined[field] = np.concatenate([arrays[scope + field].ravel() for scope in tables])
    populations = [scope.rstrip(".").rpartition(".")[2] for scope in tables]
    if len(set(populations)) < len(populations):
        populations = [scope.rstrip(".") for scope in tables]
    return joined | {"population": np.repeat(populations, [own.pop() for own in sizes])}
