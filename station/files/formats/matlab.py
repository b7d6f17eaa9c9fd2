"""MATLAB's files of version 4 and of versions 5 to 7: real arrays, also in structures and cells.

SciPy's reader is not used: it unpacks without a limit, and damage can crash the whole process.

Simulink's To File array is read too.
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
    require_within,
)
from station.files.formats.binary import Cursor, bytes_of, text_of
from station.files.options import Options
from station.files.variables import contents_from

_TYPES = {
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
_OLD_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCTURE, _TEXT, _NUMERIC = 1, 2, 4, range(6, 16)
_ENCODINGS = {4: "utf-16", 17: "utf-16", 18: "utf-32"}
_COMPLEX = 0x800
_MAX_DEPTH = 16
_MAX_DIMENSIONS = 32


def read(path: Path, options: Options) -> Contents:
    data = bytes_of(path)
    if 0 in data[:4]:
        return contents_from("MATLAB", _version_4(Cursor(data)), options)
    cursor, variables = Cursor(data, ">" if bytes(data[126:128]) == b"MI" else "<"), _Variables()
    cursor.take(128)
    while len(cursor):
        variables.add(cursor, "", 0)
    return contents_from("MATLAB", variables.arrays, options)


def _version_4(cursor: Cursor) -> Arrays:
    arrays: Arrays = {}
    while len(cursor):
        code, rows, columns, imaginary, length = cursor.unpack("5I")
        if code // 10 >= len(_OLD_TYPES) or imaginary > 1:
            raise _damaged()
        name = text_of(cursor.take(length))
        values = cursor.array(_OLD_TYPES[code // 10], rows * columns * (1 + imaginary))
        if code % 10 == 0 and not imaginary:
            arrays[name] = _shaped(values, [rows, columns])
        require_within(len(arrays), MAX_VARIABLES, "variables")
    return arrays


class _Variables:
    def __init__(self) -> None:
        self.arrays: Arrays = {}
        self._unpacked = self._count = 0

    def add(self, cursor: Cursor, name: str, depth: int) -> None:
        """Read the next element. ``name`` is its place in a structure or a cell."""
        self._count += 1
        require_within(self._count, MAX_VARIABLES, "variables or more")
        kind, body = _element(cursor)
        if kind == _COMPRESSED:
            kind, body = _element(self._inflated(body))
        if kind != _MATRIX or not len(body) or depth > _MAX_DEPTH:
            return
        (flags,) = _element(body)[1].unpack("I")
        family = flags & 0xFF
        if flags & _COMPLEX or family not in (_CELL, _STRUCTURE, _TEXT, *_NUMERIC):
            return
        shape = _numbers(body)
        if len(shape) > _MAX_DIMENSIONS or shape.dtype.kind == "f" or np.any(shape < 0):
            raise _damaged()
        own = _element(body)[1]
        name = name or text_of(own.take(len(own)))
        count = math.prod(shape.tolist())
        if not name:  # MATLAB's own data about objects
            return
        if family in _NUMERIC:
            self.arrays[name] = _shaped(_numbers(body), shape.tolist())
            return
        if family == _TEXT:
            if name == "names" and count:
                self.arrays[name] = _rows_of_text(body, int(shape[0]) if len(shape) else 1)
            return
        fields = [""] if family == _CELL else _field_names(body)
        for index in range(count if fields else 0):
            place = f"{{{index + 1}}}" if family == _CELL else f"({index + 1})" * (count > 1)
            for field in fields:
                self.add(body, name + place + field, depth + 1)

    def _inflated(self, packed: Cursor) -> Cursor:
        data, inflater = packed.take(len(packed)), zlib.decompressobj()
        try:
            _, size = Cursor(zlib.decompressobj().decompress(data[:1024], 8), packed.order).unpack(
                "II"
            )
            self._unpacked += size
            require_within(self._unpacked, MAX_UNPACKED_BYTES, "bytes unpacked")
            inflated = inflater.decompress(data, size + 16)
        except zlib.error as error:
            raise _damaged() from error
        if not inflater.eof:
            raise _damaged()
        return Cursor(inflated, packed.order)


def _element(cursor: Cursor) -> tuple[int, Cursor]:
    (kind,) = cursor.unpack("I")
    if kind >> 16:  # up to four bytes share a word with their type
        return kind & 0xFFFF, Cursor(cursor.take(4)[: kind >> 16], cursor.order)
    (size,) = cursor.unpack("I")
    body = Cursor(cursor.take(size), cursor.order)
    cursor.take(0 if kind == _COMPRESSED else min(-size % 8, len(cursor)))
    return kind, body


def _numbers(cursor: Cursor) -> NDArray[Any]:
    kind, body = _element(cursor)
    if kind not in _TYPES:
        raise _damaged()
    return body.array(_TYPES[kind], len(body) // int(_TYPES[kind][1]))


def _rows_of_text(cursor: Cursor, rows: int) -> NDArray[Any]:
    require_within(rows, MAX_COLUMNS, "names")
    kind, body = _element(cursor)
    ending = "-le" if cursor.order == "<" else "-be"
    encoding = _ENCODINGS[kind] + ending if kind in _ENCODINGS else "utf-8"
    letters = bytes(body.take(len(body))).decode(encoding, "replace")
    return np.array([letters[row::rows].rstrip(" \0") for row in range(rows)])


def _field_names(cursor: Cursor) -> list[str]:
    (length,) = _element(cursor)[1].unpack("I")
    names = _element(cursor)[1]
    count = len(names) // length if length else 0
    require_within(count, MAX_VARIABLES, "fields")
    return ["." + text_of(names.take(length)) for _ in range(count)]


def _shaped(values: NDArray[Any], shape: list[int]) -> NDArray[Any]:
    if math.prod(shape) != len(values):
        raise _damaged()
    return values.reshape(shape, order="F") if len(values) else values


def _damaged() -> InputError:
    return InputError("It is a MATLAB file that is damaged. Copy or save it again.")
