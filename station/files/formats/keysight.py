"""Keysight's and Agilent's .bin, and Rigol's, which has the same layout.

Peak detection gives the channels ``1 min`` and ``1 max``. Digital channels are pins.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError
from station.files.contents import MAX_VARIABLES, Contents, require_within
from station.files.formats.binary import Cursor, bytes_of, damaged, text_of
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options

_UNITS = {0: "", 1: "V", 2: "s", 3: "a constant", 4: "A", 5: "dB", 6: "Hz"}
_HISTOGRAMS, _LOGIC = (4, 5), 6  # kinds of waveform
_ANALOG = {1: "", 2: " max", 3: " min"}  # kinds of buffer; peak detection gives the last two


@dataclass
class _Channel:
    step: float
    units: tuple[str, str]
    is_logic: bool
    starts: list[float] = field(default_factory=list)
    segments: list[NDArray[Any]] = field(default_factory=list)


def read(path: Path, options: Options) -> Contents:
    cursor = Cursor(bytes_of(path))
    maker, version = cursor.unpack("2s2s")
    size = "Q" if version == b"03" else "I"
    _, count = cursor.unpack(size + "I")
    require_within(count, MAX_VARIABLES, "waveforms by its header")
    channels: dict[str, _Channel] = {}
    for number in range(1, count + 1):
        header = _header(cursor)
        kind, buffers, points, step, start, *units, label = header.unpack("III16xddII56x16s")
        delay, segment = header.unpack("dI") if maker == b"AG" and len(header) >= 12 else (0, 0)
        if kind in _HISTOGRAMS:
            raise InputError("It holds a histogram, and no samples. Save a channel.")
        x_unit, y_unit = (_UNITS.get(unit, f"unit {unit}") for unit in units)
        for _ in range(buffers):
            form, width, length = _header(cursor).unpack("HH" + size)
            is_logic = kind == _LOGIC or form not in _ANALOG
            if width not in ((1, 4) if is_logic else (4,)) or length != points * width:
                raise damaged(f"It has {length:,} bytes for {points:,} samples")
            name = (text_of(label) or str(number)) + _ANALOG.get(form, "")
            if name in channels and not (segment or delay):
                name += f" #{len(channels) + 1}"
            channel = channels.setdefault(name, _Channel(step, (x_unit, y_unit), is_logic))
            # Rigol states how long before the trigger the record starts.
            channel.starts.append(start + delay if maker == b"AG" else -start)
            channel.segments.append(cursor.array("f4" if width == 4 else "u1", points))
    if not channels:
        raise damaged("It has no waveform")

    builder = TraceBuilder("Keysight BIN" if maker == b"AG" else "Rigol BIN", options)
    for name, own in channels.items():
        if len(set(map(len, own.segments))) > 1:
            raise damaged(f"The segments of {name!r} differ in length")
        values = np.concatenate(own.segments) if len(own.segments) > 1 else own.segments[0]
        base = TimeBase(own.step, own.starts, own.units[0])
        if not own.is_logic:
            builder.add(name, values, base, unit=own.units[1])
        elif name.upper().startswith("EXT"):  # the trigger input is one level
            builder.add_pins([name], values.astype(np.uint8), base)
        else:
            builder.add_pins([f"{name}.D{bit}" for bit in range(8)], values.astype(np.uint8), base)
    return builder.contents


def _header(cursor: Cursor) -> Cursor:
    """What follows a length that counts its own four bytes."""
    (length,) = cursor.unpack("I")
    return Cursor(cursor.take(length - 4))
