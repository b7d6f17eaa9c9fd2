"""Writes named arrays as NPZ or as a MATLAB file of version 5, a block of rows at a time.

Both formats state an array's length in front of it, so the rows wait in scratch files.
"""

import io
import math
import shutil
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError

Arrays = dict[str, NDArray[Any]]

MAX_MAT_BYTES = 2**31 - 1024  # of one array; MATLAB loads no more from a file of version 5

_BLOCK_BYTES = 1 << 20  # copied at a time
_MAT_HEAD = b"MATLAB 5.0 MAT-file, written by tem-station".ljust(116) + bytes(8) + b"\0\1IM"
# For each NumPy type, MATLAB's class of the array and the data type of its elements. The 0x200 in
# the last class is the flag of a logical array.
_MAT_TYPES = {"f8": (6, 9), "i1": (8, 1), "u1": (9, 2), "i8": (14, 12), "b1": (0x209, 2)}
# MATLAB's codes for the data types in an array's header.
_INT8 = 1
_INT32 = 5
_UINT32 = 6
_MATRIX = 14


@dataclass
class _Spool:
    """The rows of one array so far, in a scratch file."""

    file: IO[bytes]
    dtype: np.dtype[Any]
    shape: tuple[int, ...] = (0,)


@contextmanager
def array_writer(
    file: BinaryIO, suffix: str, simulated: bool
) -> Iterator[Callable[[Arrays], None]]:
    """Yield a function that appends rows to arrays by name, or stores scalars.

    ``suffix`` is ".npz" or ".mat". The file is written when the block ends.
    """
    folder = Path(file.name).parent
    spools: dict[str, _Spool] = {}

    def append(arrays: Arrays) -> None:
        for name, rows in arrays.items():
            if name not in spools:
                scratch = cleanup.enter_context(TemporaryFile(dir=folder))  # noqa: SIM115
                spools[name] = _Spool(scratch, rows.dtype)
            spool = spools[name]
            spool.shape = (spool.shape[0] + len(rows), *rows.shape[1:]) if rows.ndim else ()
            spool.file.write(rows.tobytes())
            if suffix == ".mat" and spool.file.tell() > MAX_MAT_BYTES:
                raise InputError(f"{name!r} is over 2 GB, the limit of a .mat file. Write .npz.")

    with ExitStack() as cleanup:
        yield append
        if simulated:
            append({"simulated": np.array(True)})
        for spool in spools.values():
            spool.file.seek(0)
        if suffix == ".mat":
            _write_mat(file, spools)
        else:
            _write_npz(file, spools)


def _write_npz(file: BinaryIO, spools: dict[str, _Spool]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, spool in spools.items():
            with spool.file, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": spool.dtype.str, "fortran_order": False, "shape": spool.shape}
                npy.write_array_header_1_0(member, header)
                shutil.copyfileobj(spool.file, member, _BLOCK_BYTES)


def _write_mat(file: BinaryIO, spools: dict[str, _Spool]) -> None:
    file.write(_MAT_HEAD)
    for name, spool in spools.items():
        with spool.file:
            if spool.dtype.kind == "U":
                _write_text(file, name, spool)
            else:
                _write_matrix(file, name, spool)


def _write_text(file: BinaryIO, name: str, spool: _Spool) -> None:
    """Write an array of strings with SciPy's writer, less the file header that it adds."""
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, {name: np.frombuffer(spool.file.read(), spool.dtype)})
    file.write(buffer.getvalue()[len(_MAT_HEAD) :])


def _write_matrix(file: BinaryIO, name: str, spool: _Spool) -> None:
    """Write a numeric array in blocks, since SciPy's writer needs it all in memory.

    A vector becomes a column.
    """
    rows, columns = math.prod(spool.shape[:1]), math.prod(spool.shape[1:])
    array_class, data_type = _MAT_TYPES[spool.dtype.str[1:]]
    item_bytes = spool.dtype.itemsize
    size = rows * columns * item_bytes
    head = (
        _element(_UINT32, struct.pack("<II", array_class, 0))
        + _element(_INT32, struct.pack("<ii", rows, columns))
        + _element(_INT8, name.encode())
        + struct.pack("<II", data_type, size)
    )
    padding = _padding(size)
    file.write(struct.pack("<II", _MATRIX, len(head) + size + len(padding)) + head)
    start = file.tell()
    step = max(_BLOCK_BYTES // (columns * item_bytes), 1)
    for row in range(0, rows, step):
        block = np.frombuffer(spool.file.read(step * columns * item_bytes), spool.dtype)
        # MATLAB stores one column after the other.
        for number, column in enumerate(block.reshape(-1, columns).T):
            file.seek(start + (number * rows + row) * item_bytes)
            file.write(column.tobytes())
    file.write(padding)


def _element(data_type: int, data: bytes) -> bytes:
    return struct.pack("<II", data_type, len(data)) + data + _padding(len(data))


def _padding(size: int) -> bytes:
    """Return the zeros that fill ``size`` bytes up to a multiple of eight, as MATLAB requires."""
    return bytes(-size % 8)
