"""ZIP archives, which are told apart by their members, and NumPy's NPY and NPZ.

No pickle is ever loaded.
"""

import math
import tokenize
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, warn
from station.files.columns import Arrays
from station.files.contents import MAX_COLUMNS, MAX_UNPACKED_BYTES, Contents, require_at_most
from station.files.formats import sigrok
from station.files.formats.binary import library_errors
from station.files.options import Options
from station.files.variables import contents_of_arrays, fields_of

# Archives that are known by a member and not read, with the rest of a message after "It is".
_REFUSED = {
    "meta.json": "a Saleae Logic 2 session. In Logic 2, use File > Export Data (CSV or binary).",
    "[Content_Types].xml": "an Office file other than .xlsx. Save the table as .xlsx or CSV.",
    "content.xml": "a spreadsheet. Save the sheet as CSV.",
    "header": "a DSView session. Export it as VCD or CSV.",
}

# What NumPy may raise as it parses a damaged header, which is a Python literal.
_HEADER_ERRORS = (
    ValueError,
    TypeError,
    SyntaxError,
    OverflowError,
    RecursionError,
    tokenize.TokenError,
)
_PICKLED = "holds Python objects, whose pickle could run code and is never loaded"


def read_zip(path: Path, options: Options) -> Contents:
    """Read a sigrok session, an NPZ or an Excel workbook."""
    with library_errors("a ZIP archive", ["zipfile"]), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "metadata" in names:
            return sigrok.read_archive(archive, options)
        if any(name.endswith(".npy") for name in names):
            return _read_npz(archive, options)
        if "xl/workbook.xml" in names:
            from station.files.formats import excel  # its library is needed for no other file

            return excel.read(path, archive, options)
    for name, advice in _REFUSED.items():
        if name in names:
            raise InputError(f"It is {advice}")
    raise InputError("It is a ZIP archive with no capture at its top. Unpack it.")


def read_npy(path: Path, options: Options) -> Contents:
    with path.open("rb") as file:
        array = _read_array(file, path.stat().st_size)
    if array is None:
        raise InputError(f"It {_PICKLED}. Save an array of numbers.")
    return contents_of_arrays("NPY", fields_of("", array), options)


def _read_npz(archive: zipfile.ZipFile, options: Options) -> Contents:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    require_at_most(len(members), MAX_COLUMNS, "arrays")
    require_at_most(
        sum(member.file_size for member in members), MAX_UNPACKED_BYTES, "bytes unpacked"
    )
    arrays: Arrays = {}
    pickled = []
    for member in members:
        name = member.filename.removesuffix(".npy")
        with archive.open(member) as file:
            if (array := _read_array(file, member.file_size)) is None:
                pickled.append(name)
            else:
                arrays |= fields_of(name, array)
    if pickled and not any(array.size > 1 for array in arrays.values()):
        raise InputError(f"{pickled[0]!r} {_PICKLED}. Save arrays of numbers.")
    if pickled:
        warn(f"{pickled[0]!r} {_PICKLED}. The arrays of numbers were read.")
    return contents_of_arrays("NPZ", arrays, options)


def _read_array(file: IO[bytes], size: int) -> NDArray[Any] | None:
    """Read one NPY of ``size`` bytes, if its header claims no more. Return None for a pickle."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about headers that Python 2 wrote
            if npy.read_magic(file) == (1, 0):
                shape, _, dtype = npy.read_array_header_1_0(file)
            else:
                shape, _, dtype = npy.read_array_header_2_0(file)
            claimed = math.prod(shape) * max(dtype.itemsize, 1)
            if dtype.hasobject:
                return None
            if 0 <= claimed <= min(size, MAX_UNPACKED_BYTES):
                file.seek(0)
                return npy.read_array(file, allow_pickle=False)
    except _HEADER_ERRORS as error:
        raise InputError("It has an array that is cut short or damaged. Save it again.") from error
    require_at_most(claimed, MAX_UNPACKED_BYTES, "bytes by its header")
    raise InputError(f"Its header claims {claimed:,} bytes, but it has {size:,}. Save it again.")
