"""GTKWave's FST, a packed VCD. The libraries that read it have no wheels for Windows.

A file is a row of blocks: a header, changes for one stretch of time each, the signals' widths and
their names. A block of changes has a table of times, and for each signal a packed list of steps
through that table.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import lz4.block
import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.model.edges import UNKNOWN
from station.files.contents import (
    MAX_EDGES,
    MAX_UNPACKED_BYTES,
    MAX_VARIABLES,
    Contents,
    require_within,
)
from station.files.formats.binary import Cursor, bytes_of, damaged
from station.files.formats.vcd import LEVELS, MAX_DEPTH, Declarations, Signal, contents_from
from station.files.options import Options

_HEADER, _PAUSES, _WIDTHS, _WRAPPER = 0, 2, 3, 254
_CHANGES, _SIGNED_INDEX = (1, 5, 8), 8
_NAMES = {4: "Z", 6: "4", 7: "44"}  # by kind of block, how it is packed
_ATTRIBUTE, _ATTRIBUTE_END, _SCOPE, _UPSCOPE = 252, 253, 254, 255
_KINDS = {0: "event", 3: "real", 4: "real", 20: "real", 21: "string", 29: "real"}
_OTHER_LEVELS = np.array([LEVELS.get(letter, UNKNOWN) for letter in "xzhuwl-?"])
_MAX_RATIO = 1100  # no packing does better


def read(path: Path, options: Options) -> Contents:
    options.refuse("an FST", "intervals")
    blocks = list(_blocks(bytes_of(path)))
    if blocks[0][0] == _WRAPPER:
        blocks = list(_blocks(_unpacked(blocks[0][1], blocks[0][1].unpack("Q")[0], "Z")))
    by_kind = dict(blocks)
    names = next((kind for kind in _NAMES if kind in by_kind), None)
    if names is None or _HEADER not in by_kind or _WIDTHS not in by_kind:
        raise damaged("It does not name its signals")
    euler, exponent = by_kind[_HEADER].unpack("16x8s40xb")
    real = "<d" if euler == struct.pack("<d", math.e) else ">d"
    declared = _declarations(by_kind[names], _NAMES[names])
    size, _ = by_kind[_WIDTHS].unpack("QQ")
    widths = _numbers(_stored(by_kind[_WIDTHS], size))
    widths = np.select([widths == 0, widths == 0xFFFFFFFF], [8, 0], widths)

    count = 0
    for number, (kind, block) in enumerate(own for own in blocks if own[0] in _CHANGES):
        start, _, _ = block.unpack("QQQ")
        size, packed = _number(block), _number(block)
        _number(block)
        frame = Cursor(block.take(packed))
        if not number:
            _add_first_values(declared.signals, start, _stored(frame, size), widths, real)
        for signal, ticks, values in _changes(block, kind, declared.signals, real):
            require_within(count := count + len(ticks), MAX_EDGES, "changes or more")
            signal.ticks.frombytes(ticks.tobytes())
            signal.values.frombytes(values.astype(float).tobytes())
    pauses = _pauses(by_kind[_PAUSES]) if _PAUSES in by_kind else []
    return contents_from("FST", declared, Fraction(10) ** exponent, options, pauses)


def _blocks(data: memoryview | bytes) -> Iterator[tuple[int, Cursor]]:
    cursor = Cursor(data, ">")
    while True:
        kind, size = cursor.unpack("BQ")
        yield kind, Cursor(cursor.take(size - 8), ">")
        if not len(cursor):
            return


def _declarations(block: Cursor, packing: str) -> Declarations:
    (size,) = block.unpack("Q")
    if packing == "44":
        block = Cursor(_unpacked(block, _number(block), "4"))
    cursor, declared = Cursor(_unpacked(block, size, packing[0])), Declarations()
    scopes: list[str] = []
    handles = 0
    while len(cursor):
        (tag,) = cursor.unpack("B")
        if tag == _UPSCOPE:
            del scopes[-1:]
        elif tag == _SCOPE:
            scopes.append(_name(cursor, 1))
            _name(cursor, 0)
            require_within(len(scopes), MAX_DEPTH, "nested scopes")
        elif tag == _ATTRIBUTE:
            _name(cursor, 2)
            _number(cursor)
        elif tag != _ATTRIBUTE_END:
            name, width, alias = _name(cursor, 1), _number(cursor), _number(cursor)
            handles += not alias
            code = str((alias or handles) - 1)
            declared.add(_KINDS.get(tag, "wire"), str(width), code, scopes, name)
    return declared


def _add_first_values(
    signals: dict[str, Signal], start: int, frame: bytes, widths: Ints, real: str
) -> None:
    places = (np.cumsum(widths) - widths).tolist()
    for code, signal in signals.items():
        place = places[int(code)] if int(code) < len(places) else -1
        if start < 2**63 and 0 <= place <= len(frame) - (8 if signal.is_real else 1):
            signal.ticks.append(start)
            signal.values.append(
                struct.unpack_from(real, frame, place)[0]
                if signal.is_real
                else LEVELS.get(chr(frame[place]), UNKNOWN)
            )


def _changes(
    block: Cursor, kind: int, signals: dict[str, Signal], real: str
) -> Iterator[tuple[Signal, Ints, Floats | Ints]]:
    """The block ends with an index of its lists and the times, each before its size."""
    _number(block)
    size, packed, _ = block.take_last(24).unpack("QQQ")
    times = np.cumsum(_numbers(_stored(block.take_last(packed), size)))
    index = block.take_last(block.take_last(8).unpack("Q")[0])
    packing = chr(block.at(0).unpack("B")[0])
    for code, (start, stop) in _index(index, kind == _SIGNED_INDEX, len(block)).items():
        if signal := signals.get(str(code)):
            part = Cursor(block.at(start).take(stop - start))
            size = _number(part)
            data = _unpacked(part, size, packing) if size else bytes(part.take(len(part)))
            steps, values = _reals(Cursor(data), real) if signal.is_real else _levels(data)
            rows = np.cumsum(steps)
            if len(rows) and not 0 <= rows.min() <= rows.max() < len(times):
                raise damaged("A change has no time")
            yield signal, times[rows], values


def _index(cursor: Cursor, is_signed: bool, end: int) -> dict[int, tuple[int, int]]:
    """Where each signal's list starts and stops. Signals that change alike share one."""
    starts: dict[int, int] = {}
    twins: dict[int, int] = {}
    code = place = twin = 0
    while len(cursor):
        before = len(cursor)
        number = _number(cursor)
        bits = 7 * (before - len(cursor))
        if is_signed and number & 1 and (number >> bits - 1 or number == 1):
            twin = twin if number == 1 else ~((number - (1 << bits)) >> 1)
            twins[code] = twin
        elif number & 1:
            starts[code] = place = place + (number >> 1)
        elif number:
            code += (number >> 1) - 1  # so many did not change
        else:
            twins[code] = _number(cursor) - 1
        code += 1
    spans = dict(zip(starts, pairwise([*starts.values(), end]), strict=True))
    return spans | {code: spans[twin] for code, twin in twins.items() if twin in spans}


def _levels(data: bytes) -> tuple[Ints, Ints]:
    numbers = _numbers(data)
    other = numbers & 1 == 1
    levels = np.where(other, _OTHER_LEVELS[numbers >> 1 & 7], numbers >> 1 & 1)
    return np.where(other, numbers >> 4, numbers >> 2), levels


def _reals(cursor: Cursor, real: str) -> tuple[Ints, Floats]:
    steps, values = [], []
    while len(cursor):
        steps.append(_number(cursor) >> 1)
        values.append(struct.unpack(real, cursor.take(8))[0])
    return np.array(steps, np.int64), np.array(values)


def _pauses(cursor: Cursor) -> list[int]:
    """The ticks at which the dump was turned off."""
    tick, pauses = 0, []
    for _ in range(min(_number(cursor), MAX_VARIABLES)):
        (is_on,) = cursor.unpack("B")
        tick += _number(cursor)
        if not is_on and tick < 2**63:
            pauses.append(tick)
    return pauses


def _name(cursor: Cursor, skipped: int) -> str:
    cursor.take(skipped)
    length = bytes(cursor.peek(4096)).find(0)
    return bytes(cursor.take(length + 1 or -1)[:-1]).decode(errors="replace")


def _number(cursor: Cursor) -> int:
    """Seven bits a byte, the lowest first. The last byte is under 128."""
    number = 0
    for shift in range(0, 63, 7):
        byte = cursor.take(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            return number
    raise damaged("A number in it has no end")


def _numbers(data: bytes) -> Ints:
    """A row of what `_number` reads."""
    octets = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(octets < 128)
    lengths = np.diff(ends, prepend=-1)
    numbers = octets[ends].astype(np.int64)
    if lengths.max(initial=0) > 9:
        raise damaged("A number in it has no end")
    for back in range(1, lengths.max(initial=0)):
        longer = lengths > back
        numbers[longer] = numbers[longer] << 7 | octets[ends[longer] - back] & 127
    return numbers


def _stored(cursor: Cursor, size: int) -> bytes:
    """A table, which is packed only if that made it shorter."""
    return bytes(cursor.take(size)) if size == len(cursor) else _unpacked(cursor, size, "Z")


def _unpacked(cursor: Cursor, size: int, packing: str) -> bytes:
    data = cursor.take(len(cursor))
    if not 0 < size <= _MAX_RATIO * len(data):
        raise damaged(f"It claims {size:,} bytes in {len(data):,} packed ones")
    require_within(size, MAX_UNPACKED_BYTES, "bytes unpacked")
    try:
        if packing == "4":
            whole: bytes = lz4.block.decompress(data, size)
        elif packing == "F":
            whole = _fastlz(bytes(data))
        else:
            whole = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(data, size + 1)
    except (zlib.error, lz4.block.LZ4BlockError, IndexError) as error:
        raise damaged("A part of it cannot be unpacked") from error
    if len(whole) != size:
        raise damaged("A part of it unpacks to another size than it states")
    return whole


def _fastlz(data: bytes) -> bytes:
    """Runs of literal bytes, and copies of earlier ones. Level 2 has longer and farther copies."""
    whole, place, is_level_2 = bytearray(), 0, data[0] >> 5 == 1
    while place < len(data):
        length, low = data[place] >> 5 if place else 0, data[place] & 31
        place += 1
        if not length:
            whole += data[place : place + low + 1]
            place += low + 1
            continue
        goes_on = length == 7
        while goes_on:
            length += data[place]
            goes_on = is_level_2 and data[place] == 255
            place += 1
        distance = (low << 8 | data[place]) + 1
        place += 1
        if is_level_2 and distance == 1 << 13:
            distance += data[place] << 8 | data[place + 1]
            place += 2
        if distance > len(whole):
            raise damaged("A part of it cannot be unpacked")
        source = whole[len(whole) - distance :][: length + 2]
        whole += (source * (1 + (length + 2) // len(source)))[: length + 2]
    return bytes(whole)
