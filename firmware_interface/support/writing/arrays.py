"""Named arrays as NPZ or as a MATLAB file of version 5, a block of rows at a time.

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

_BLOCK = 1 << 20  # bytes
_MAT_HEAD = b"MATLAB 5.0 MAT-file, written by tem-station".ljust(116) + bytes(8) + b"\0\1IM"
# An array's class, with the flag of a logical one, and the type of its elements.
_MAT_TYPES = {"f8": (6, 9), "i1": (8, 1), "u1": (9, 2), "i8": (14, 12), "b1": (0x209, 2)}
_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14


@dataclass
class _Spool:
    file: IO[bytes]
    dtype: np.dtype[Any]
    shape: tuple[int, ...] = (0,)


@contextmanager
def array_writer(
    file: BinaryIO, suffix: str, simulated: bool
) -> Iterator[Callable[[Arrays], None]]:
    """Yield a function that adds rows to arrays by name, or stores scalars."""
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
        append({"simulated": np.array(True)} if simulated else {})
        for spool in spools.values():
            spool.file.seek(0)
        (_write_mat if suffix == ".mat" else _write_npz)(file, spools)


def _write_npz(file: BinaryIO, spools: dict[str, _Spool]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, spool in spools.items():
            with spool.file, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": spool.dtype.str, "fortran_order": False, "shape": spool.shape}
                npy.write_array_header_1_0(member, header)
                shutil.copyfileobj(spool.file, member, _BLOCK)


def _write_mat(file: BinaryIO, spools: dict[str, _Spool]) -> None:
    file.write(_MAT_HEAD)
    for name, spool in spools.items():
        with spool.file:
            (_write_text if spool.dtype.kind == "U" else _write_matrix)(file, name, spool)


def _write_text(file: BinaryIO, name: str, spool: _Spool) -> None:
    from scipy.io import savemat

    whole = io.BytesIO()
    savemat(whole, {name: np.frombuffer(spool.file.read(), spool.dtype)})
    file.write(whole.getvalue()[len(_MAT_HEAD) :])


def _write_matrix(file: BinaryIO, name: str, spool: _Spool) -> None:
    """SciPy's writer would need the whole array in memory. A vector becomes a column."""
    rows, columns = math.prod(spool.shape[:1]), math.prod(spool.shape[1:])
    family, kind = _MAT_TYPES[spool.dtype.str[1:]]
    width = spool.dtype.itemsize
    size = rows * columns * width
    head = (
        _element(_UINT32, struct.pack("<II", family, 0))
        + _element(_INT32, struct.pack("<ii", rows, columns))
        + _element(_INT8, name.encode())
        + struct.pack("<II", kind, size)
    )
    file.write(struct.pack("<II", _MATRIX, len(head) + size + -size % 8) + head)
    start, step = file.tell(), max(_BLOCK // (columns * width), 1)
    for row in range(0, rows, step):
        block = np.frombuffer(spool.file.read(step * columns * width), spool.dtype)
        # MATLAB stores one column after the other.
        for number, column in enumerate(block.reshape(-1, columns).T):
            file.seek(start + (number * rows + row) * width)
            file.write(column.tobytes())
    file.write(bytes(-size % 8))


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)
