"""MATLAB's files of version 7.3, which are HDF5 with the axes reversed."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firmware_interface.support.errors import InputError, warn
from station.files.columns import Arrays
from station.files.contents import MAX_VARIABLES, Contents, require_at_most
from station.files.formats.binary import library_errors
from station.files.formats.hdf5 import Unpacker
from station.files.options import Options
from station.files.variables import contents_of_arrays

_MAX_DEPTH = 16  # of structures and cells within each other


def read(path: Path, options: Options) -> Contents:
    variables = _Variables(path.stat().st_size)
    with library_errors("a MATLAB file", ["h5py"]), h5py.File(path, "r", locking=False) as file:
        variables.add_fields(file, "", 0)
    arrays = variables.arrays
    if variables.objects:
        name, kind = next(iter(variables.objects.items()))
        advice = (
            f"{name!r} is a MATLAB object ({kind}), which is not read. Save its times and values "
            "as plain arrays; in Simulink, choose the format Array."
        )
        if not any(array.size > 1 for array in arrays.values()):
            raise InputError(advice)
        warn(advice)
    if len(arrays) == 1 and not (options.sample_rate or options.intervals):
        arrays = _from_simulink(arrays)
    return contents_of_arrays("MATLAB 7.3", arrays, options)


def _from_simulink(arrays: Arrays) -> Arrays:
    """Split the matrix of Simulink's block To File, which has seconds in its first row.

    Any other single array is returned as it is.
    """
    ((name, matrix),) = arrays.items()
    is_wide = matrix.ndim == 2 and 1 < len(matrix) < matrix.shape[1] and matrix.dtype.kind == "f"
    if is_wide and matrix[0, 0] == 0 < matrix[0, 1] and np.all(np.diff(matrix[0]) >= 0):
        return {"time_s": matrix[0], name: matrix[1:]}
    return arrays


class _Variables:
    """A collector of a file's arrays, and of the class of each MATLAB object, which is not read."""

    def __init__(self, file_size: int) -> None:
        self.arrays: Arrays = {}
        self.objects: dict[str, str] = {}
        self._file_size = file_size
        self._unpacker = Unpacker(file_size)
        self._count = 0

    def add_fields(self, group: Any, prefix: str, depth: int) -> None:
        for field in group:
            # MATLAB keeps its own data under "#", and a link could lead to another file.
            is_named = isinstance(field, str) and field[:1] != "#"
            if is_named and isinstance(group.get(field, getlink=True), h5py.HardLink):
                self._add(group[field], prefix + field, depth)

    def _add(self, node: Any, name: str, depth: int) -> None:
        self._count += 1
        require_at_most(self._count, min(MAX_VARIABLES, self._file_size), "variables or more")
        attributes = node.attrs
        matlab_class = np.bytes_(attributes.get("MATLAB_class", b"")).decode(errors="replace")
        if "MATLAB_object_decode" in attributes:
            self.objects[name] = matlab_class[:40]
        elif depth > _MAX_DEPTH or "MATLAB_sparse" in attributes or "MATLAB_empty" in attributes:
            return
        elif isinstance(node, h5py.Group):
            self.add_fields(node, f"{name}.", depth + 1)
        elif h5py.check_ref_dtype(node.dtype):
            for number, reference in enumerate(self._unpacker.values(node).ravel(), 1):
                subscript = f"{{{number}}}" if matlab_class == "cell" else f"({number})"
                self._add(node.file[reference], name + subscript, depth + 1)
        elif node.dtype.kind in "biuf" and matlab_class != "char":
            self.arrays[name] = self._unpacker.values(node).T
