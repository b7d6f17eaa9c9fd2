"""WAV with whole numbers or floats. Full scale is 1 V.

SciPy decodes the samples. The chunks are found here, since it passes over our comments, and fails
on a recorder's file that was cut short or that states no size. The channels are named 0, 1, ...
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
    require_within,
)
from station.files.formats.binary import library_errors
from station.files.options import Options
from station.files.validity import valid_at

_MAX_CHUNKS = 1_000
_UNSTATED = (0, 0x7FFFFFFF, 0xFFFFFFFF)  # the size of the data, from a writer that could not seek

_Place = tuple[int, int]


def read(path: Path, options: Options) -> Contents:
    options.refuse("a WAV", "unit", "intervals")
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        chunks = _chunks(file, order, path.stat().st_size)
        form = _content(file, chunks.get(b"fmt ", [])[:1])
        remarks = _content(file, chunks.get(b"LIST", []))
        if len(form) < 16 or b"data" not in chunks:
            raise InputError("It is a WAV that is cut short or damaged. Save it again.")
        channels, rate, frame = struct.unpack_from(order + "2xHI4xH", form)
        if not (rate and channels and frame >= channels):
            raise InputError("Its samples are compressed or damaged. Save it as PCM or float WAV.")
        offset, size = chunks[b"data"][0]
        require_within(channels, MAX_COLUMNS, "channels")
        require_within(
            size // frame * channels * 8, MAX_UNPACKED_BYTES, "bytes of samples as floats"
        )
        file.seek(offset)
        data = file.read(size)
    if len(data) < frame:
        raise InputError("It is a WAV with no samples. Record it again.")
    values = _decoded(form, data[: len(data) // frame * frame], order).reshape(-1, channels)

    remark, rate = remarks.decode("latin-1"), options.sample_rate or rate
    stated = re.search(rf"{START}(-?\d{{1,20}}(\.\d+)?(e-\d+)?)", remark)
    first = float(stated[1]) * rate if stated else 0.0
    first = round(first) if abs(first - round(first)) < 1e-4 else first
    numbers = np.arange(len(values))
    time = (first + numbers) / rate
    contents = Contents("WAV", simulated=SIMULATED in remark)
    source = "--sample-rate" if options.sample_rate else "the header"
    contents.explain(f"samples at {format_si(rate, 'Hz')}, by {source}", "full scale is 1 V")
    for number, column in enumerate(values.T):
        contents.add_trace(str(number), time, column, valid_at(numbers, remark, number))
    return contents


def _chunks(file: BinaryIO, order: str, length: int) -> dict[bytes, list[_Place]]:
    """Where each chunk's content starts, and how many of its bytes are there."""
    chunks: dict[bytes, list[_Place]] = {}
    for _ in range(_MAX_CHUNKS):
        if len(head := file.read(8)) < 8:
            break
        name, size = struct.unpack(order + "4sI", head)
        start, left = file.tell(), length - file.tell()
        if name == b"data" and size == 0xFFFFFFFF and b"ds64" in chunks:
            # RF64 keeps its sizes in a chunk of their own.
            size = int.from_bytes(_content(file, chunks[b"ds64"])[8:16], "little")
        if name == b"data" and size > left and size not in _UNSTATED:
            warn(f"The WAV is cut short: it has {left:,} of {size:,} bytes. They were read.")
        size = left if name == b"data" and size in _UNSTATED else min(size, left)
        chunks.setdefault(name, []).append((start, size))
        file.seek(start + size + size % 2)
    return chunks


def _content(file: BinaryIO, places: list[_Place]) -> bytes:
    parts = []
    for offset, size in places:
        file.seek(offset)
        parts.append(file.read(size))
    return b"".join(parts)


def _decoded(form: bytes, data: bytes, order: str) -> Floats:
    """Return the volts of whole frames, by way of a WAV that has only these two chunks."""
    form += b"\0" * (len(form) % 2)
    chunks = struct.pack(f"{order}4sI{len(form)}s4sI", b"fmt ", len(form), form, b"data", len(data))
    mark = b"RIFF" if order == "<" else b"RIFX"
    head = struct.pack(order + "4sI4s", mark, 4 + len(chunks) + len(data), b"WAVE")
    with library_errors("a WAV of PCM or floats", ["scipy"]):
        _, codes = wavfile.read(io.BytesIO(head + chunks + data))
    if codes.dtype.kind == "f":
        return np.asarray(codes, float)
    half_range = 2.0 ** (8 * codes.itemsize - 1)
    return np.asarray(codes / half_range - (codes.dtype.kind == "u"))
