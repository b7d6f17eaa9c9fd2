"""Finding and checking the chunks of an MCAP file that may be cut or damaged anywhere.

The mcap library's readers stop at the first damage and believe the sizes that a file claims, so
the few records that a recording needs are read here.

An MCAP file is a series of records, each with an opcode and a length. A chunk is such a record, and
its *head* is the part before the compressed data. Chunks are followed from one to the next by their
lengths. Where that fails, the next head is found by its signature: the name of the compression,
and shortly after it the start of a zstd frame.
"""

import os
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import zstandard
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC

MAX_CHUNK_BYTES = 16 << 20  # compressed or not


class ByteRange(NamedTuple):
    """Where a chunk lies in the file."""

    start: int
    stop: int


_RECORD = struct.Struct("<BQ")  # opcode, length
# Opcode, length, unpacked size, CRC of the unpacked data, compression, packed size.
_CHUNK = struct.Struct("<BQ16xQI8sQ")
_MESSAGE = struct.Struct("<H20x")  # the MCAP channel's id
_FOOTER = struct.Struct("<BQQ8xI8s")  # opcode, length, the summary's start, its CRC, magic
_AFTER_FOOTER_CRC = 12  # bytes of the footer that its CRC leaves out: itself and the magic
_INDEX_LENGTH = 22  # of the body of a message index that has one entry
_INDEX = _RECORD.pack(Opcode.MESSAGE_INDEX, _INDEX_LENGTH)
_INDEX_BYTES = _RECORD.size + _INDEX_LENGTH
_ZSTD = b"\x04\x00\x00\x00zstd"  # as an MCAP string, with its length first
_SIGNATURE = re.compile(re.escape(_ZSTD) + b".{8}" + re.escape(zstandard.FRAME_HEADER), re.DOTALL)
_SIGNATURE_AT = _CHUNK.size - 16  # its offset in a chunk's head
_MAX_MESSAGES = 64  # records in a chunk
_READ_BYTES = 1 << 20  # bytes of one read, at most
_PEEK_BYTES = 1 << 17  # bytes of one read where only the start of a chunk is wanted


def is_foreign(file: BinaryIO, maker: str) -> bool:
    """Return whether the file's start shows that ``maker`` did not write it.

    A file whose start is damaged is not foreign if a chunk's signature follows.
    """
    file.seek(0)
    head = file.read(_READ_BYTES)
    if maker.encode() in head[:128]:
        return False
    if head.startswith(MCAP0_MAGIC + bytes([Opcode.HEADER])):
        start = len(MCAP0_MAGIC) + _RECORD.size
        length = int.from_bytes(head[start - 8 : start], "little")
        # The header holds two strings, each after its length of 4 bytes.
        profile_length = int.from_bytes(head[start : start + 4], "little")
        library_length = int.from_bytes(head[start + 4 + profile_length :][:4], "little")
        return length == 8 + profile_length + library_length  # intact, and of another maker
    return not _SIGNATURE.search(head)


def find_chunks(file: BinaryIO) -> list[ByteRange]:
    """Return where the chunks seem to lie. Only their heads are read, unless there is damage."""
    ranges: list[ByteRange] = []
    offset = _search_chunk(file, 0)
    while offset is not None:
        length = _chunk_length(file, offset)
        if length is not None:
            if ranges and ranges[-1].stop > offset:  # the one before has lost bytes
                ranges.pop()
            ranges.append(ByteRange(offset, offset + length))
            offset = _past_indexes(file, offset + length)
        elif _at_data_end(file, offset):
            break
        else:
            offset = _search_chunk(file, ranges[-1].start + 1)
    return ranges


def read_chunk(file: BinaryIO, byte_range: ByteRange) -> dict[int, memoryview] | None:
    """Return a chunk's messages by channel id, or None if the chunk is damaged."""
    file.seek(byte_range.start)
    record = memoryview(file.read(byte_range.stop - byte_range.start))
    try:
        _, _, size, crc, _, _ = _CHUNK.unpack_from(record)
        packed = record[_CHUNK.size :]
        # The decompressor allocates what the frame claims, whatever maximum it is given.
        if not 0 < zstandard.frame_content_size(packed) == size <= MAX_CHUNK_BYTES:
            return None
        data = zstandard.decompress(packed)
        return _split_messages(memoryview(data)) if zlib.crc32(data) == crc else None
    except (struct.error, zstandard.ZstdError):
        return None


def peek_messages(file: BinaryIO, ranges: Iterable[ByteRange], channel: int) -> Iterator[bytes]:
    """Yield one channel's message from each chunk, decompressing no more than that takes.

    No checksum is tested.
    """
    unpacker = zstandard.ZstdDecompressor()
    for start, _ in ranges:
        file.seek(start + _CHUNK.size)
        reader = unpacker.stream_reader(file, _PEEK_BYTES, closefd=False)
        with suppress(struct.error, zstandard.ZstdError):
            for _ in range(_MAX_MESSAGES):
                opcode, length = _RECORD.unpack(reader.read(_RECORD.size))
                if length > MAX_CHUNK_BYTES:
                    break
                body = reader.read(length)
                if opcode == Opcode.MESSAGE and _MESSAGE.unpack_from(body)[0] == channel:
                    yield body[_MESSAGE.size :]
                    break


def is_closed(file: BinaryIO) -> bool:
    """Return whether the file ends with an intact summary and footer."""
    footer = file.seek(0, os.SEEK_END) - _FOOTER.size
    if footer < 0:
        return False
    file.seek(footer)
    _, _, start, expected, magic = _FOOTER.unpack(file.read(_FOOTER.size))
    if magic != MCAP0_MAGIC or start > footer:
        return False
    file.seek(start)
    crc = 0
    stop = footer + _FOOTER.size - _AFTER_FOOTER_CRC
    for offset in range(start, stop, _READ_BYTES):
        crc = zlib.crc32(file.read(min(_READ_BYTES, stop - offset)), crc)
    return bool(crc == expected)


def _chunk_length(file: BinaryIO, offset: int) -> int | None:
    file.seek(offset)
    return _claimed_length(file.read(_CHUNK.size))


def _claimed_length(head: bytes) -> int | None:
    """Return the length of the chunk that ``head`` begins, or None if it is no chunk's head.

    A chunk states its length twice, which tells a true head from a damaged one.
    """
    if len(head) < _CHUNK.size:
        return None
    opcode, record_length, _, _, compression, packed_size = _CHUNK.unpack(head)
    length: int = _CHUNK.size + packed_size
    is_chunk = opcode == Opcode.CHUNK and compression == _ZSTD
    lengths_agree = _RECORD.size + record_length == length
    return length if is_chunk and lengths_agree and packed_size <= MAX_CHUNK_BYTES else None


def _past_indexes(file: BinaryIO, offset: int) -> int:
    """Return the offset after the message indexes that follow a chunk. Other readers use them."""
    file.seek(offset)
    while (head := file.read(_INDEX_BYTES)).startswith(_INDEX) and len(head) == _INDEX_BYTES:
        offset += _INDEX_BYTES
    return offset


def _at_data_end(file: BinaryIO, offset: int) -> bool:
    file.seek(offset)
    return file.read(_RECORD.size) == _RECORD.pack(Opcode.DATA_END, 4)


def _search_chunk(file: BinaryIO, start: int) -> int | None:
    """Return the offset of the first chunk at or after ``start``, or None if there is none.

    The reads grow, so that a near chunk is found cheaply.
    """
    size = 256
    overlap = _CHUNK.size + len(zstandard.FRAME_HEADER)  # so that no head falls between two reads
    while True:
        file.seek(start)
        data = file.read(size + overlap)
        for match in _SIGNATURE.finditer(data, _SIGNATURE_AT):
            offset = match.start() - _SIGNATURE_AT
            if _claimed_length(data[offset : offset + _CHUNK.size]):
                return start + offset
        if len(data) < size + overlap:
            return None
        start += size
        size = min(2 * size, _READ_BYTES)


def _split_messages(data: memoryview) -> dict[int, memoryview] | None:
    """Return a decompressed chunk's messages by channel id, or None if it has too many records."""
    messages = {}
    offset = 0
    for _ in range(_MAX_MESSAGES):
        opcode, length = _RECORD.unpack_from(data, offset)
        body = data[offset + _RECORD.size :][:length]
        if opcode == Opcode.MESSAGE:
            messages[_MESSAGE.unpack_from(body)[0]] = body[_MESSAGE.size :]
        offset += _RECORD.size + length
        if offset >= len(data):
            return messages
    return None
