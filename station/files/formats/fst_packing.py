"""The variable-length numbers of an FST file, and its three ways of packing bytes.

A *varint* has seven bits in each byte, the lowest first. Its last byte is the one under 128.
"""

import zlib

import lz4.block
import numpy as np

from firmware_interface.model import Ints
from station.files.contents import MAX_UNPACKED_BYTES, require_at_most
from station.files.formats.binary import MAX_PACKING_RATIO, Cursor, damaged

# The letters by which a file names its packing.
ZLIB = "Z"
LZ4 = "4"
FASTLZ = "F"

_MAX_VARINT_BYTES = 9  # which hold 63 bits


def read_varint(cursor: Cursor) -> int:
    number = 0
    for shift in range(0, 7 * _MAX_VARINT_BYTES, 7):
        byte = cursor.take(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            return number
    raise damaged("A number in it has no end")


def decode_varints(data: bytes) -> Ints:
    """Return all the varints in ``data``, which is much faster than reading them one by one."""
    octets = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(octets < 128)
    lengths = np.diff(ends, prepend=-1)
    if lengths.max(initial=0) > _MAX_VARINT_BYTES:
        raise damaged("A number in it has no end")
    # Start from each number's last byte, which has its highest bits, and work back.
    numbers = octets[ends].astype(np.int64)
    for back in range(1, lengths.max(initial=0)):
        longer = lengths > back
        numbers[longer] = (numbers[longer] << 7) | (octets[ends[longer] - back] & 127)
    return numbers


def unpack_table(cursor: Cursor, size: int) -> bytes:
    """Return a table of ``size`` bytes, which the file has packed only if that made it shorter."""
    return bytes(cursor.take(size)) if size == len(cursor) else unpack(cursor, size, ZLIB)


def unpack(cursor: Cursor, size: int, packing: str) -> bytes:
    """Unpack the rest of ``cursor``, which must give ``size`` bytes."""
    data = cursor.take_rest()
    if not 0 < size <= MAX_PACKING_RATIO * len(data):
        raise damaged(f"It claims {size:,} bytes in {len(data):,} packed ones")
    require_at_most(size, MAX_UNPACKED_BYTES, "bytes unpacked")
    try:
        if packing == LZ4:
            unpacked: bytes = lz4.block.decompress(data, size)
        elif packing == FASTLZ:
            unpacked = _unpack_fastlz(bytes(data))
        else:
            # The 32 lets the data have either zlib's header or gzip's.
            unpacked = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(data, size + 1)
    except (zlib.error, lz4.block.LZ4BlockError, IndexError) as error:
        raise damaged("A part of it cannot be unpacked") from error
    if len(unpacked) != size:
        raise damaged("A part of it unpacks to another size than it states")
    return unpacked


def _unpack_fastlz(data: bytes) -> bytes:
    """Unpack FastLZ, which is runs of literal bytes and copies of earlier output.

    Each instruction starts with a byte of 3 high and 5 low bits. If the high bits are 0, ``low +
    1`` literal bytes follow. Otherwise they give the length of a copy, and the low bits and a later
    byte give its distance back. The first instruction is always a literal run, and has the level in
    its high bits. Level 2 allows longer and farther copies.
    """
    is_level_2 = data[0] >> 5 == 1
    output = bytearray()
    position = 0
    while position < len(data):
        high = data[position] >> 5 if position else 0
        low = data[position] & 31
        position += 1
        if high == 0:
            output += data[position : position + low + 1]
            position += low + 1
            continue

        length = high + 2
        length_goes_on = high == 7
        while length_goes_on:
            length += data[position]
            length_goes_on = is_level_2 and data[position] == 255
            position += 1
        distance = ((low << 8) | data[position]) + 1
        position += 1
        if is_level_2 and distance == 1 << 13:  # the largest so far, so two more bytes follow
            distance += (data[position] << 8) | data[position + 1]
            position += 2
        if distance > len(output):
            raise damaged("A part of it cannot be unpacked")
        # A copy that is longer than its distance repeats the same bytes.
        pattern = output[len(output) - distance :][:length]
        output += (pattern * (1 + length // len(pattern)))[:length]
    return bytes(output)
