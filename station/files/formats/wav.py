"""WAV with whole numbers or floats. Full scale is 1 V.

PCM may have 8 to 32 bits, and the file may be RF64. The channels are named 0, 1 and so on.
"""

import re
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from firmware_interface.model import Floats, format_si
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.writing.marks import SIMULATED, START
from station.files.contents import (
    MAX_COLUMNS,
    MAX_UNPACKED_BYTES,
    Contents,
    require_within,
)
from station.files.options import Options
from station.files.validity import valid_at

PCM, FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE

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
        code, channels, rate, _, frame, _ = struct.unpack_from(order + "HHIIHH", form)
        if code == _EXTENSIBLE and len(form) >= 26:
            (code,) = struct.unpack_from(order + "H", form, 24)
        width = frame // max(channels, 1)
        if not rate or frame != width * channels or width not in _widths(code):
            raise InputError("Its samples are compressed or damaged. Save it as PCM or float WAV.")
        offset, size = chunks[b"data"][0]
        require_within(channels, MAX_COLUMNS, "channels")
        require_within(size // width * 8, MAX_UNPACKED_BYTES, "bytes of samples as floats")
        file.seek(offset)
        data = file.read(size)
    if len(data) < frame:
        raise InputError("It is a WAV with no samples. Record it again.")
    values = _decoded(data[: len(data) // frame * frame], code, width, order).reshape(-1, channels)

    remark, rate = remarks.decode("latin-1"), options.sample_rate or rate
    stated = re.search(rf"{START}(-?\d{{1,20}}(\.\d+)?(e-\d+)?)", remark)
    first = float(stated[1]) * rate if stated else 0.0
    first = round(first) if abs(first - round(first)) < 1e-4 else first
    numbers = np.arange(len(values))
    time = (first + numbers) / rate
    contents = Contents("WAV", simulated=SIMULATED in remark)
    source = "--sample-rate" if options.sample_rate else "the header"
    contents.explain(f"samples at {format_si(rate, 'Hz')}, by {source}", "full scale is 1 V")
    valid = valid_at(numbers, remark)
    for number, column in enumerate(values.T):
        contents.add_trace(str(number), time, column, valid)
    return contents


def _widths(code: int) -> tuple[int, ...]:
    return {PCM: (1, 2, 3, 4), FLOAT: (4, 8)}.get(code, ())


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


def _decoded(data: bytes, code: int, width: int, order: str) -> Floats:
    if code == FLOAT:
        return np.frombuffer(data, f"{order}f{width}").astype(float)
    if width == 1:
        return (np.frombuffer(data, np.uint8) - 128.0) / 128
    octets = np.frombuffer(data, np.uint8).reshape(-1, width)
    padded = np.zeros((len(octets), 4), np.uint8)
    padded[:, 4 - width :] = octets if order == "<" else octets[:, ::-1]
    return np.asarray(padded.view("<i4")[:, 0] / 2.0**31)
