"""MATLAB's files of version 4 and of versions 5 to 7: real arrays, also in structures and cells.

From version 5 on, a file is a header and a row of *elements*, each with a type, a size and a body.
A variable is a matrix element, perhaps compressed, whose body is more elements: its flags, its
shape, its name and its data. The data of a structure or a cell are matrix elements again.

SciPy's reader is not used: it unpacks without a bound, and damage can crash the whole process.
"""

import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError
from station.files.columns import Arrays
from station.files.contents import (
    MAX_COLUMNS,
    MAX_UNPACKED_BYTES,
    MAX_VARIABLES,
    Contents,
    require_at_most,
)
from station.files.formats.binary import Cursor, decode_name, read_bytes
from station.files.options import Options
from station.files.variables import contents_of_arrays

_HEADER_BYTES = 128  # which end with "MI" if the file is big-endian
# The types of element.
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_ENCODINGS = {4: "utf-16", 17: "utf-16", 18: "utf-32"}  # text of any other type is UTF-8
# The classes of matrix, in the lowest byte of its flags.
_CELL = 1
_STRUCTURE = 2
_TEXT = 4
_NUMERIC = range(6, 16)
_COMPLEX_FLAG = 0x800

_VERSION_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")  # by the tens digit of a variable's code
_MAX_DEPTH = 16  # of structures and cells within each other
_MAX_DIMENSIONS = 32


def read(path: Path, options: Options) -> Contents:
    data = read_bytes(path)
    if 0 in data[:4]:  # later versions start with text
        return contents_of_arrays("MATLAB", _read_version_4(Cursor(data)), options)
    order = ">" if bytes(data[_HEADER_BYTES - 2 : _HEADER_BYTES]) == b"MI" else "<"
    cursor = Cursor(data, order).at(_HEADER_BYTES)
    variables = _Variables()
    while len(cursor):
        variables.add(cursor, "", 0)
    return contents_of_arrays("MATLAB", variables.arrays, options)


def _read_version_4(cursor: Cursor) -> Arrays:
    arrays: Arrays = {}
    while len(cursor):
        code, rows, columns, imaginary, length = cursor.unpack("5I")
        if code // 10 >= len(_VERSION_4_TYPES) or imaginary > 1:
            raise _damaged()
        name = decode_name(cursor.take(length))
        values = cursor.array(_VERSION_4_TYPES[code // 10], rows * columns * (1 + imaginary))
        if code % 10 == 0 and not imaginary:  # it is neither text, sparse nor complex
            arrays[name] = _shaped(values, [rows, columns])
        require_at_most(len(arrays), MAX_VARIABLES, "variables")
    return arrays


class _Variables:
    """A collector of a file's arrays, under names such as ``run(2).time`` or ``trials{3}``."""

    def __init__(self) -> None:
        self.arrays: Arrays = {}
        self._unpacked = self._count = 0

    def add(self, cursor: Cursor, name: str, depth: int) -> None:
        """Read the next element, and keep the arrays in it.

        ``name`` is its place in a structure or a cell. A variable at the top has its own name.
        """
        self._count += 1
        require_at_most(self._count, MAX_VARIABLES, "variables or more")
        element_type, body = _take_element(cursor)
        if element_type == _COMPRESSED:
            element_type, body = _take_element(self._decompress(body))
        if element_type != _MATRIX or not len(body) or depth > _MAX_DEPTH:
            return
        (flags,) = _take_body(body).unpack("I")
        matrix_class = flags & 0xFF
        if flags & _COMPLEX_FLAG or matrix_class not in (_CELL, _STRUCTURE, _TEXT, *_NUMERIC):
            return
        dimensions = _take_numbers(body)
        if (
            len(dimensions) > _MAX_DIMENSIONS
            or dimensions.dtype.kind == "f"
            or np.any(dimensions < 0)
        ):
            raise _damaged()
        shape = dimensions.tolist()
        stored_name = decode_name(_take_body(body).take_rest())
        name = name or stored_name
        if not name:  # MATLAB's own data about objects
            return

        count = math.prod(shape)
        if matrix_class in _NUMERIC:
            self.arrays[name] = _shaped(_take_numbers(body), shape)
        elif matrix_class == _TEXT:
            if name == "names" and count:  # the names of the signals in our own files
                self.arrays[name] = _rows_of_text(body, shape[0] if shape else 1)
        elif matrix_class == _CELL:
            for number in range(1, count + 1):
                self.add(body, f"{name}{{{number}}}", depth + 1)
        elif fields := _field_names(body):
            for number in range(1, count + 1):
                structure = f"{name}({number})" if count > 1 else name
                for field in fields:
                    self.add(body, f"{structure}.{field}", depth + 1)

    def _decompress(self, packed: Cursor) -> Cursor:
        """Return the element in a compressed one. Its size is checked before it is unpacked."""
        data, inflater = packed.take_rest(), zlib.decompressobj()
        try:
            type_and_size = zlib.decompressobj().decompress(data[:1024], 8)
            _, size = Cursor(type_and_size, packed.order).unpack("II")
            self._unpacked += size
            require_at_most(self._unpacked, MAX_UNPACKED_BYTES, "bytes unpacked")
            inflated = inflater.decompress(data, size + 16)  # with its type, its size and padding
        except zlib.error as error:
            raise _damaged() from error
        if not inflater.eof:
            raise _damaged()
        return Cursor(inflated, packed.order)


def _take_element(cursor: Cursor) -> tuple[int, Cursor]:
    """Take the next element, and return its (type, body)."""
    (element_type,) = cursor.unpack("I")
    if small_size := element_type >> 16:  # a body of up to 4 bytes has its size in the type's word
        return element_type & 0xFFFF, Cursor(cursor.take(4)[:small_size], cursor.order)
    (size,) = cursor.unpack("I")
    body = Cursor(cursor.take(size), cursor.order)
    if element_type != _COMPRESSED:
        cursor.take(min(-size % 8, len(cursor)))  # padding to a multiple of 8 bytes
    return element_type, body


def _take_body(cursor: Cursor) -> Cursor:
    _, body = _take_element(cursor)
    return body


def _take_numbers(cursor: Cursor) -> NDArray[Any]:
    element_type, body = _take_element(cursor)
    if element_type not in _NUMBER_TYPES:
        raise _damaged()
    return body.array(
        _NUMBER_TYPES[element_type], len(body) // np.dtype(_NUMBER_TYPES[element_type]).itemsize
    )


def _rows_of_text(cursor: Cursor, rows: int) -> NDArray[Any]:
    """Take a matrix of characters, which is stored column by column, and return its rows."""
    require_at_most(rows, MAX_COLUMNS, "names")
    element_type, body = _take_element(cursor)
    ending = "-le" if cursor.order == "<" else "-be"
    encoding = _ENCODINGS[element_type] + ending if element_type in _ENCODINGS else "utf-8"
    letters = bytes(body.take_rest()).decode(encoding, "replace")
    return np.array([letters[row::rows].rstrip(" \0") for row in range(rows)])


def _field_names(cursor: Cursor) -> list[str]:
    """Take the names of a structure's fields, which are all padded to one length."""
    (length,) = _take_body(cursor).unpack("I")
    names = _take_body(cursor)
    count = len(names) // length if length else 0
    require_at_most(count, MAX_VARIABLES, "fields")
    return [decode_name(names.take(length)) for _ in range(count)]


def _shaped(values: NDArray[Any], shape: list[int]) -> NDArray[Any]:
    if math.prod(shape) != len(values):
        raise _damaged()
    return values.reshape(shape, order="F") if len(values) else values


def _damaged() -> InputError:
    return InputError("It is a MATLAB file that is damaged. Copy or save it again.")
