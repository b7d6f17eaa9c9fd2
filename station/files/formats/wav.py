"""WAV with whole numbers or floats. Full scale is 1 V.

SciPy decodes the samples. The file's chunks are found here, since SciPy passes over our comments,
and fails on a recorder's file that was cut short or that states no size. The channels are named
0, 1, and so on.
"""

import io
import re
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy.io import wavfile

from firmware_interface.model import Floats, format_si
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.writing.marks import SIMULATED, START
from station.files.contents import (
    MAX_COLUMNS,
    MAX_UNPACKED_BYTES,
    Contents,
    require_at_most,
)
from station.files.formats.binary import library_errors
from station.files.options import Options
from station.files.validity import validity_from_marks

_MAX_CHUNKS = 1_000
_UNSTATED_SIZES = (0, 0x7FFFFFFF, 0xFFFFFFFF)  # of the data, by a writer that could not seek

_ByteRange = tuple[int, int]  # an offset and a size


def read(path: Path, options: Options) -> Contents:
    """Read each channel as a trace, with the start time and the validity that our comments give."""
    options.refuse("a WAV", "unit", "intervals")
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        chunks = _find_chunks(file, order, path.stat().st_size)
        format_chunk = _read_ranges(file, chunks.get(b"fmt ", [])[:1])
        comments = _read_ranges(file, chunks.get(b"LIST", [])).decode("latin-1")
        if len(format_chunk) < 16 or b"data" not in chunks:
            raise InputError("It is a WAV that is cut short or damaged. Save it again.")
        channel_count, rate, frame_bytes = struct.unpack_from(order + "2xHI4xH", format_chunk)
        if not (rate and channel_count and frame_bytes >= channel_count):
            raise InputError("Its samples are compressed or damaged. Save it as PCM or float WAV.")
        offset, size = chunks[b"data"][0]
        require_at_most(channel_count, MAX_COLUMNS, "channels")
        require_at_most(
            size // frame_bytes * channel_count * 8,
            MAX_UNPACKED_BYTES,
            "bytes of samples as floats",
        )
        file.seek(offset)
        data = file.read(size)
    if len(data) < frame_bytes:
        raise InputError("It is a WAV with no samples. Record it again.")
    whole_frames = data[: len(data) // frame_bytes * frame_bytes]
    values = _decode(format_chunk, whole_frames, order).reshape(-1, channel_count)

    rate = options.sample_rate or rate
    numbers = np.arange(len(values))
    time = (_start_in_samples(comments, rate) + numbers) / rate
    contents = Contents("WAV", simulated=SIMULATED in comments)
    source = "--sample-rate" if options.sample_rate else "the header"
    contents.note_source(f"samples at {format_si(rate, 'Hz')}, by {source}", "full scale is 1 V")
    for number, column in enumerate(values.T):
        contents.add_trace(
            str(number), time, column, validity_from_marks(numbers, comments, number)
        )
    return contents


def _start_in_samples(comments: str, rate: float) -> float:
    """Return the first sample's time in sample periods: a whole number, if it is nearly one."""
    stated = re.search(rf"{START}(-?\d{{1,20}}(\.\d+)?(e-\d+)?)", comments)
    start = float(stated[1]) * rate if stated else 0.0
    return round(start) if abs(start - round(start)) < 1e-4 else start


def _find_chunks(file: BinaryIO, order: str, file_size: int) -> dict[bytes, list[_ByteRange]]:
    """Return, for each name of a chunk, where its content starts and how much of it is there."""
    chunks: dict[bytes, list[_ByteRange]] = {}
    for _ in range(_MAX_CHUNKS):
        if len(head := file.read(8)) < 8:
            break
        name, size = struct.unpack(order + "4sI", head)
        start = file.tell()
        available = file_size - start
        if name == b"data":
            if size == 0xFFFFFFFF and b"ds64" in chunks:  # RF64 has its sizes in that chunk
                size = int.from_bytes(_read_ranges(file, chunks[b"ds64"])[8:16], "little")
            if size in _UNSTATED_SIZES:
                size = available
            elif size > available:
                warn(
                    f"The WAV is cut short: it has {available:,} of {size:,} bytes. They were read."
                )
        size = min(size, available)
        chunks.setdefault(name, []).append((start, size))
        file.seek(start + size + size % 2)  # chunks are padded to an even size
    return chunks


def _read_ranges(file: BinaryIO, ranges: list[_ByteRange]) -> bytes:
    parts = []
    for offset, size in ranges:
        file.seek(offset)
        parts.append(file.read(size))
    return b"".join(parts)


def _decode(format_chunk: bytes, data: bytes, order: str) -> Floats:
    """Return the volts of whole frames, by way of a WAV that has only these two chunks."""
    format_chunk += b"\0" * (len(format_chunk) % 2)
    chunks = struct.pack(
        f"{order}4sI{len(format_chunk)}s4sI",
        b"fmt ",
        len(format_chunk),
        format_chunk,
        b"data",
        len(data),
    )
    mark = b"RIFF" if order == "<" else b"RIFX"
    head = struct.pack(order + "4sI4s", mark, 4 + len(chunks) + len(data), b"WAVE")
    with library_errors("a WAV of PCM or floats", ["scipy"]):
        _, codes = wavfile.read(io.BytesIO(head + chunks + data))
    if codes.dtype.kind == "f":
        return np.asarray(codes, float)
    half_range = 2.0 ** (8 * codes.itemsize - 1)
    offset = 1 if codes.dtype.kind == "u" else 0  # unsigned codes have 0 V at half their range
    return np.asarray(codes / half_range - offset)
