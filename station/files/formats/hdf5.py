"""Plain HDF5 that holds events, as SONATA and NWB do, and `Unpacker` for any HDF5 file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError
from station.files.columns import SECONDS, TIME_UNIT_KEY, Arrays, Label, known_unit, normalized
from station.files.contents import MAX_UNPACKED_BYTES, MAX_VARIABLES, Contents, require_at_most
from station.files.event_arrays import label_of, scope_of, tables_of_events
from station.files.formats.binary import MAX_PACKING_RATIO, damaged, library_errors
from station.files.options import Options
from station.files.table.addresses import may_head_addresses
from station.files.variables import contents_of_arrays, fields_of

_NO_SAMPLES = "Samples are not read from plain HDF5. Export them as CSV or NPZ."


class Unpacker:
    """Reads one file's datasets, and refuses them once they claim more than it can hold."""

    def __init__(self, file_size: int) -> None:
        self._file_size = file_size
        self._unpacked = 0

    def values(self, dataset: Any) -> NDArray[Any]:
        # A chunk is unpacked whole, even if it is larger than its dataset.
        chunk_length = int(np.prod(dataset.chunks or 0, dtype=float))
        size = max(dataset.size, chunk_length) * dataset.dtype.itemsize
        self._unpacked += size
        if size > MAX_PACKING_RATIO * self._file_size or dataset.external or dataset.is_virtual:
            raise damaged(f"It claims {size:,} bytes that are not in it")
        require_at_most(self._unpacked, MAX_UNPACKED_BYTES, "bytes unpacked")
        return np.asarray(dataset[()])


def read(path: Path, options: Options) -> Contents:
    """Read the file's tables of events, or all of its datasets if it has no such table.

    If some tables have "spike" in their names, only those are read.
    """
    unpacker = Unpacker(path.stat().st_size)
    arrays: Arrays = {}
    with library_errors("an HDF5 file", ["h5py"]), h5py.File(path, "r", locking=False) as file:
        datasets = _find_datasets(file)
        # Other groups may be large, and describe the network or hold its voltages.
        tables = tables_of_events(datasets)
        of_spikes = [names for names in tables.values() if any("spike" in name for name in names)]
        for names in of_spikes or tables.values() or [list(datasets)]:
            for name in names:
                arrays |= _arrays_of(name, datasets[name], unpacker)
    if not any(array.size for array in arrays.values()):
        raise InputError("It is an HDF5 file with no events. Check that the run had any.")
    contents = contents_of_arrays("HDF5", arrays, options)
    if contents.numbered is None and not contents.named_events:
        raise InputError(f"It is an HDF5 file with no times of events. {_NO_SAMPLES}")
    # Each program has its own attributes for the scale of samples, so they could be misread.
    unread = contents.unread | dict.fromkeys([*contents.traces, *contents.pins], _NO_SAMPLES)
    return replace(contents, traces={}, pins={}, unread=unread)


def _find_datasets(file: Any) -> dict[str, Any]:
    """Return the datasets by their dotted names. No link to another file is followed."""
    datasets: dict[str, Any] = {}

    def note(path: str | bytes, node: Any) -> None:
        if isinstance(path, str) and isinstance(node, h5py.Dataset) and node.size:
            datasets[path.replace(".", "_").replace("/", ".") + _unit_suffix(path, node)] = node
            require_at_most(len(datasets), MAX_VARIABLES, "variables or more")

    file.visititems(note)
    return datasets


def _unit_suffix(path: str, dataset: Any) -> str:
    """Return the unit that an attribute gives a dataset, in brackets as a heading has it.

    A unit of time may also stand on a group around it.
    """
    node, unit = dataset, _stated_unit(dataset)
    label = Label.parse(path.rpartition("/")[2])
    while not unit and label.meaning == "time" and not label.unit and node.name != "/":
        node = node.parent
        stated = _stated_unit(node)
        if known_unit(stated) in SECONDS:
            unit = stated
    return f" ({unit})" if unit and not may_head_addresses(label) else ""


def _stated_unit(node: Any) -> str:
    keys = [
        key
        for key in node.attrs
        if isinstance(key, str) and TIME_UNIT_KEY.fullmatch(normalized(key))
    ]
    stated = np.ravel(node.attrs[keys[0]] if keys else "")
    unit = stated[0] if stated.size else ""
    return (unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)).strip()


def _arrays_of(name: str, dataset: Any, unpacker: Unpacker) -> Arrays:
    """Return a dataset's arrays: itself, a table's fields, or uneven rows and their numbers."""
    if h5py.check_string_dtype(dataset.dtype):
        if not may_head_addresses(label_of(name)):
            return {}
        return {name: np.strings.decode(unpacker.values(dataset).astype("S"), errors="replace")}
    if h5py.check_vlen_dtype(dataset.dtype) and dataset.ndim == 1:
        rows = unpacker.values(dataset)
        trains = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        return {name: np.concatenate(list(rows)), scope_of(name) + "trial": trains}
    if dataset.dtype.names or dataset.dtype.kind in "biuf":
        return fields_of(name, unpacker.values(dataset))
    return {}
