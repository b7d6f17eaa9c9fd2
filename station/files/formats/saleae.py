"""Logic 2's binary export: one channel a file, digital or analog, in version 0 or 1.

Between two chunks is a gap.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from firmware_interface.model import Events, Floats, Gap
from firmware_interface.support.errors import InputError
from station.files.contents import MAX_VARIABLES, Contents, require_within
from station.files.formats.binary import Cursor, bytes_of
from station.files.options import Options

_DIGITAL, _ANALOG = 0, 1


def read(path: Path, options: Options) -> Contents:
    options.refuse("a Saleae export, whose times are seconds", "unit", "sample_rate", "intervals")
    cursor = Cursor(bytes_of(path))
    _, version, kind = cursor.unpack("8sii")
    if version not in (0, 1) or kind not in (_DIGITAL, _ANALOG):
        raise InputError(
            f"It is a Saleae file of version {version} and type {kind}, and versions 0 and 1 of "
            "the binary export are known. Use File > Export Data, or export CSV."
        )
    (chunks,) = cursor.unpack("Q") if version else (1,)
    require_within(chunks, MAX_VARIABLES, "chunks by its header")
    if not chunks:
        raise InputError("It is a Saleae export with no data. Capture or export it again.")
    contents = Contents("Saleae binary")
    contents.explain("the file's own seconds", "" if kind == _DIGITAL else "as written, in V")
    if kind == _DIGITAL:
        contents.pins[path.stem] = _edges(cursor, version, chunks)
    else:
        parts = [_samples(cursor, version) for _ in range(chunks)]
        time, value = (np.concatenate(column) for column in zip(*parts, strict=True))
        _require_order(time)
        contents.add_trace(path.stem, time, value)
    return contents


def _edges(cursor: Cursor, version: int, chunks: int) -> Events:
    times, signs = [], []
    for _ in range(chunks):
        initial, *_, count = cursor.unpack("IdddQ" if version else "IddQ")
        times.append(cursor.array("f8", count))
        signs.append(np.ones(count, np.int8))
        signs[-1][int(not initial) :: 2] = -1
    joined = np.concatenate(times)
    _require_order(joined)
    places = np.unique(np.cumsum([len(part) for part in times])[:-1])
    gaps = tuple(Gap(int(place), None, "the analyzer paused") for place in places if place)
    return replace(Events.from_times(joined, np.concatenate(signs)), gaps=gaps)


def _samples(cursor: Cursor, version: int) -> tuple[Floats, Floats]:
    begin, *_, rate, downsample, count = cursor.unpack("dddqQ" if version else "dQQQ")
    values = cursor.array("f4", count).astype(float)
    return begin + np.arange(count, dtype=float) * downsample / rate, values


def _require_order(time: Floats) -> None:
    if not np.isfinite(time).all() or np.any(time[1:] < time[:-1]):
        raise InputError("Its times are out of order or no numbers. Export it again.")
