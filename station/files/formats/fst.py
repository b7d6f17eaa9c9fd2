"""GTKWave's FST, a packed VCD. It is read here, since its libraries have no wheels for Windows.

A file is a row of blocks, each with a byte for its type and then its size: a header, one block of
changes for each stretch of time, the signals' widths, and their names. The whole may be wrapped in
one packed block.

A block of changes has every signal's first value, a packed list of changes for each signal, an
index of those lists, and a table of times. A change gives its time as a step through that table.
Signals are numbered from 0 in the order of their names. `fst_packing` has the variable-length
numbers and the packing.
"""

import math
import struct
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.model.edges import UNKNOWN
from station.files.contents import (
    MAX_EDGES,
    MAX_VARIABLES,
    Contents,
    require_at_most,
)
from station.files.formats.binary import Cursor, damaged, read_bytes
from station.files.formats.fst_packing import (
    LZ4,
    ZLIB,
    decode_varints,
    read_varint,
    unpack,
    unpack_table,
)
from station.files.formats.vcd import LEVELS, MAX_DEPTH, Declarations, Signal, contents_of_dump
from station.files.options import Options

# The types of block.
_HEADER_BLOCK = 0
_PAUSES_BLOCK = 2
_WIDTHS_BLOCK = 3
_WRAPPER_BLOCK = 254
_SIGNED_CHANGES_BLOCK = 8  # the latest form, whose index has signed numbers
_CHANGES_BLOCKS = (1, 5, _SIGNED_CHANGES_BLOCK)
_ZLIB_NAMES_BLOCK = 4
_LZ4_NAMES_BLOCK = 6
_DOUBLE_LZ4_NAMES_BLOCK = 7
_NAMES_BLOCKS = (_ZLIB_NAMES_BLOCK, _LZ4_NAMES_BLOCK, _DOUBLE_LZ4_NAMES_BLOCK)

# The tags in the block of names. Any other tag is the type of a variable.
_ATTRIBUTE = 252
_ATTRIBUTE_END = 253
_SCOPE = 254
_UPSCOPE = 255
# VCD's words for those types. The others count as wires.
_VARIABLE_KINDS = {0: "event", 3: "real", 4: "real", 20: "real", 21: "string", 29: "real"}
# The levels other than 0 and 1, by their number in a list of changes.
_OTHER_LEVELS = np.array([LEVELS.get(letter, UNKNOWN) for letter in "xzhuwl-?"])
_MAX_NAME_BYTES = 4096


def read(path: Path, options: Options) -> Contents:
    """Read the changes of every one-bit and real variable, and go on as for a VCD."""
    options.refuse("an FST", "intervals")
    blocks = list(_blocks(read_bytes(path)))
    first_type, first_block = blocks[0]
    if first_type == _WRAPPER_BLOCK:
        (size,) = first_block.unpack("Q")
        blocks = list(_blocks(unpack(first_block, size, ZLIB)))
    by_type = dict(blocks)
    names_type = next((block_type for block_type in _NAMES_BLOCKS if block_type in by_type), None)
    if names_type is None or _HEADER_BLOCK not in by_type or _WIDTHS_BLOCK not in by_type:
        raise damaged("It does not name its signals")
    # The header has the number e, which shows the byte order of reals, and the tick's power of ten.
    euler, exponent = by_type[_HEADER_BLOCK].unpack("16x8s40xb")
    real_format = "<d" if euler == struct.pack("<d", math.e) else ">d"
    declared = _declarations(by_type[names_type], names_type)
    widths = _value_widths(by_type[_WIDTHS_BLOCK])

    change_count = 0
    changes_blocks = [(kind, block) for kind, block in blocks if kind in _CHANGES_BLOCKS]
    for index, (block_type, block) in enumerate(changes_blocks):
        start_tick, _, _ = block.unpack("QQQ")
        size = read_varint(block)
        packed_size = read_varint(block)
        read_varint(block)  # the number of signals
        packed_values = Cursor(block.take(packed_size))
        if index == 0:  # a later block starts with the values that the one before left
            first_values = unpack_table(packed_values, size)
            _add_first_values(declared.signals, start_tick, first_values, widths, real_format)
        for signal, ticks, values in _changes(block, block_type, declared.signals, real_format):
            change_count += len(ticks)
            require_at_most(change_count, MAX_EDGES, "changes or more")
            signal.ticks.frombytes(ticks.tobytes())
            signal.values.frombytes(values.astype(float).tobytes())
    pauses = _pauses(by_type[_PAUSES_BLOCK]) if _PAUSES_BLOCK in by_type else []
    return contents_of_dump("FST", declared, Fraction(10) ** exponent, options, pauses)


def _blocks(data: memoryview | bytes) -> Iterator[tuple[int, Cursor]]:
    """Yield (type, content) for each block. A block's size includes the 8 bytes that state it."""
    cursor = Cursor(data, ">")
    while True:
        block_type, size = cursor.unpack("BQ")
        yield block_type, Cursor(cursor.take(size - 8), ">")
        if not len(cursor):
            return


def _declarations(block: Cursor, block_type: int) -> Declarations:
    """Read the block of names. Each signal's code is its number, as text."""
    (size,) = block.unpack("Q")
    if block_type == _DOUBLE_LZ4_NAMES_BLOCK:
        block = Cursor(unpack(block, read_varint(block), LZ4))
    cursor = Cursor(unpack(block, size, ZLIB if block_type == _ZLIB_NAMES_BLOCK else LZ4))
    declared = Declarations()
    scopes: list[str] = []
    signal_count = 0
    while len(cursor):
        (tag,) = cursor.unpack("B")
        if tag == _UPSCOPE:
            del scopes[-1:]
        elif tag == _SCOPE:
            cursor.take(1)  # its type
            scopes.append(_read_name(cursor))
            _read_name(cursor)  # its component
            require_at_most(len(scopes), MAX_DEPTH, "nested scopes")
        elif tag == _ATTRIBUTE:  # two bytes of type, a name and a value, none of which is needed
            cursor.take(2)
            _read_name(cursor)
            read_varint(cursor)
        elif tag != _ATTRIBUTE_END:
            cursor.take(1)  # its direction
            name = _read_name(cursor)
            width = read_varint(cursor)
            alias = read_varint(cursor)  # an earlier signal, counted from 1, or 0 for a new one
            if alias:
                number = alias - 1
            else:
                number = signal_count
                signal_count += 1
            declared.add(_VARIABLE_KINDS.get(tag, "wire"), str(width), str(number), scopes, name)
    return declared


def _value_widths(block: Cursor) -> Ints:
    """Return how many bytes each signal has among a block's first values."""
    size, _ = block.unpack("QQ")
    widths = decode_varints(unpack_table(block, size))
    # The file has 0 for a real, and all ones for a signal of no fixed width.
    return np.select([widths == 0, widths == 0xFFFFFFFF], [8, 0], widths)


def _add_first_values(
    signals: dict[str, Signal], start_tick: int, values: bytes, widths: Ints, real_format: str
) -> None:
    """Give each signal its value at the start. A level is written as its letter."""
    offsets = (np.cumsum(widths) - widths).tolist()
    for code, signal in signals.items():
        if start_tick >= 2**63 or int(code) >= len(offsets):
            continue
        offset, width = offsets[int(code)], 8 if signal.is_real else 1
        if not 0 <= offset <= len(values) - width:
            continue
        signal.ticks.append(start_tick)
        if signal.is_real:
            signal.values.append(struct.unpack_from(real_format, values, offset)[0])
        else:
            signal.values.append(LEVELS.get(chr(values[offset]), UNKNOWN))


def _changes(
    block: Cursor, block_type: int, signals: dict[str, Signal], real_format: str
) -> Iterator[tuple[Signal, Ints, Floats | Ints]]:
    """Yield (signal, ticks, values) for each signal that changes in the rest of a block.

    The index and the table of times are each followed by their size, so they are read from the end.
    """
    read_varint(block)  # the number of signals
    size, packed_size, _ = block.take_last(24).unpack("QQQ")
    times = np.cumsum(decode_varints(unpack_table(block.take_last(packed_size), size)))
    (index_size,) = block.take_last(8).unpack("Q")
    index = block.take_last(index_size)
    packing = chr(block.at(0).unpack("B")[0])
    byte_ranges = _byte_ranges(index, block_type == _SIGNED_CHANGES_BLOCK, len(block))
    for number, (start, stop) in byte_ranges.items():
        if signal := signals.get(str(number)):
            packed = Cursor(block.at(start).take(stop - start))
            size = read_varint(packed)  # 0 if the list is not packed
            data = unpack(packed, size, packing) if size else bytes(packed.take_rest())
            steps, values = (
                _real_changes(data, real_format) if signal.is_real else _level_changes(data)
            )
            rows = np.cumsum(steps)
            if len(rows) and not 0 <= rows.min() <= rows.max() < len(times):
                raise damaged("A change has no time")
            yield signal, times[rows], values


def _byte_ranges(index: Cursor, is_signed: bool, end: int) -> dict[int, tuple[int, int]]:
    """Return the (start, stop) of each signal's list of changes, by the signal's number.

    The index has an entry for each signal in turn. An odd entry is the distance from the previous
    list to this one, and an even one skips signals that did not change. A signal that changes just
    as an earlier one does is its *twin*, and shares its list. A signed index marks it by an odd
    entry that is negative or 1. An unsigned index has a 0, and then the twin's number.
    """
    starts: dict[int, int] = {}
    twins: dict[int, int] = {}
    number = start = twin = 0
    while len(index):
        bytes_before = len(index)
        entry = read_varint(index)
        bits = 7 * (bytes_before - len(index))
        is_odd = entry & 1
        is_negative = entry >> (bits - 1)
        if is_signed and is_odd and is_negative:
            signed_entry = entry - (1 << bits)
            twin = twins[number] = -(signed_entry >> 1) - 1
        elif is_signed and entry == 1:
            twins[number] = twin  # the same twin as last time
        elif is_odd:
            start += entry >> 1
            starts[number] = start
        elif entry:
            number += (entry >> 1) - 1
        else:
            twins[number] = read_varint(index) - 1
        number += 1
    ranges = dict(zip(starts, pairwise([*starts.values(), end]), strict=True))
    return ranges | {number: ranges[twin] for number, twin in twins.items() if twin in ranges}


def _level_changes(data: bytes) -> tuple[Ints, Ints]:
    """Return (steps through the table of times, levels) from a one-bit signal's list.

    From its lowest bit, a change has either 0, one bit of level and the step; or 1, three bits for
    one of `_OTHER_LEVELS` and the step.
    """
    changes = decode_varints(data)
    is_other = (changes & 1) == 1
    levels = np.where(is_other, _OTHER_LEVELS[(changes >> 1) & 7], (changes >> 1) & 1)
    return np.where(is_other, changes >> 4, changes >> 2), levels


def _real_changes(data: bytes, real_format: str) -> tuple[Ints, Floats]:
    """Return (steps through the table of times, values) from a real signal's list."""
    cursor = Cursor(data)
    steps, values = [], []
    while len(cursor):
        steps.append(read_varint(cursor) >> 1)
        values.append(struct.unpack(real_format, cursor.take(8))[0])
    return np.array(steps, np.int64), np.array(values)


def _pauses(cursor: Cursor) -> list[int]:
    """Return the ticks at which the dump was turned off."""
    tick, pauses = 0, []
    for _ in range(min(read_varint(cursor), MAX_VARIABLES)):
        (is_on,) = cursor.unpack("B")
        tick += read_varint(cursor)
        if not is_on and tick < 2**63:
            pauses.append(tick)
    return pauses


def _read_name(cursor: Cursor) -> str:
    """Take a name and the zero byte that ends it."""
    length = bytes(cursor.peek(_MAX_NAME_BYTES)).find(0)
    if length < 0:
        raise damaged("A name in it has no end")
    return bytes(cursor.take(length + 1)[:-1]).decode(errors="replace")
