"""Logic 2's binary export: one channel a file, digital or analog, in version 0 or 1.

Version 1 stores its data in chunks, and the analyzer saw nothing between two of them.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from firmware_interface.model import Events, Floats, Gap
from firmware_interface.support.errors import InputError
from station.files.contents import MAX_VARIABLES, Contents, require_at_most
from station.files.formats.binary import Cursor, read_bytes
from station.files.formats.samples import alternating_polarity
from station.files.options import Options

# The types of file.
_DIGITAL = 0
_ANALOG = 1


def read(path: Path, options: Options) -> Contents:
    """Read the file's one channel, which is named after the file."""
    options.refuse("a Saleae export, whose times are seconds", "unit", "sample_rate", "intervals")
    cursor = Cursor(read_bytes(path))
    _, version, kind = cursor.unpack("8sii")
    if version not in (0, 1) or kind not in (_DIGITAL, _ANALOG):
        raise InputError(
            f"It is a Saleae file of version {version} and type {kind}. Only versions 0 and 1 of "
            "the binary export are read. Use File > Export Data, or export CSV."
        )
    (chunk_count,) = cursor.unpack("Q") if version else (1,)
    require_at_most(chunk_count, MAX_VARIABLES, "chunks by its header")
    if not chunk_count:
        raise InputError("It is a Saleae export with no data. Capture or export it again.")
    contents = Contents("Saleae binary")
    contents.note_source("the file's own seconds", "" if kind == _DIGITAL else "as written, in V")
    if kind == _DIGITAL:
        contents.pins[path.stem] = _edges(cursor, version, chunk_count)
    else:
        parts = [_samples(cursor, version) for _ in range(chunk_count)]
        time, value = (np.concatenate(column) for column in zip(*parts, strict=True))
        _require_order(time)
        contents.add_trace(path.stem, time, value)
    return contents


def _edges(cursor: Cursor, version: int, chunk_count: int) -> Events:
    """Read the chunks of a digital channel, each a first level and the times of its edges."""
    times, signs = [], []
    for _ in range(chunk_count):
        starts_high, *_, count = cursor.unpack("IdddQ" if version else "IddQ")
        times.append(cursor.array("f8", count))
        signs.append(alternating_polarity(count, bool(starts_high)))
    joined = np.concatenate(times)
    _require_order(joined)
    chunk_starts = np.unique(np.cumsum([len(part) for part in times])[:-1])
    gaps = tuple(Gap(int(index), None, "the analyzer paused") for index in chunk_starts if index)
    return replace(Events.from_times(joined, np.concatenate(signs)), gaps=gaps)


def _samples(cursor: Cursor, version: int) -> tuple[Floats, Floats]:
    """Read one chunk of an analog channel, and return its (times, volts)."""
    begin, *_, rate, downsample, count = cursor.unpack("dddqQ" if version else "dQQQ")
    values = cursor.array("f4", count).astype(float)
    return begin + np.arange(count, dtype=float) * downsample / rate, values


def _require_order(time: Floats) -> None:
    if not np.isfinite(time).all() or np.any(time[1:] < time[:-1]):
        raise InputError("Its times are out of order, or are not numbers. Export it again.")
