"""Keysight's and Agilent's .bin, and Rigol's, which has the same layout, as RigolWFM parses them.

Peak detection gives the channels ``1 min`` and ``1 max``. Digital channels are pins.
"""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from RigolWFM.agilent_agxx_bin import AgilentAgxxBin

from firmware_interface.support.errors import InputError
from station.files.contents import MAX_UNPACKED_BYTES, Contents, require_at_most
from station.files.formats.binary import BoundedReader, damaged, library_errors
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options

_UNITS = {0: "", 1: "V", 2: "s", 3: "a constant", 4: "A", 5: "dB", 6: "Hz"}
_HISTOGRAM_TYPES = (4, 5)  # of a waveform
_LOGIC_TYPE = 6
_HEADER_BYTES = 140  # that describe a waveform
# The ending of a channel's name, by the type of its buffer. Peak detection gives the last two.
_ANALOG_SUFFIXES = {1: "", 2: " max", 3: " min"}


@dataclass
class _Channel:
    """A channel's time base and units, and the start and the samples of each segment."""

    step: float
    x_unit: str
    y_unit: str
    is_logic: bool
    starts: list[float] = field(default_factory=list)
    segments: list[NDArray[Any]] = field(default_factory=list)


def read(path: Path, options: Options) -> Contents:
    """Gather the buffers of each channel, then add it as a trace or as pins."""
    require_at_most(path.stat().st_size, MAX_UNPACKED_BYTES, "bytes")
    with library_errors("a Keysight or Rigol BIN", ["RigolWFM"]), BoundedReader(path) as file:
        is_rigol = file.peek(2).startswith(b"RG")
        # The parser insists on Keysight's first two letters.
        stream = io.BytesIO(b"AG" + file.read()[2:]) if is_rigol else file
        waveforms = AgilentAgxxBin.from_io(stream).waveforms
    channels: dict[str, _Channel] = {}
    for number, waveform in enumerate(waveforms, 1):
        for buffer in waveform.buffers:
            _add_buffer(channels, waveform.wfm_header, buffer, number, is_rigol)
    if not channels:
        raise damaged("It has no waveform")

    builder = TraceBuilder("Rigol BIN" if is_rigol else "Keysight BIN", options)
    for name, channel in channels.items():
        if len(set(map(len, channel.segments))) > 1:
            raise damaged(f"The segments of {name!r} differ in length")
        values = (
            np.concatenate(channel.segments) if len(channel.segments) > 1 else channel.segments[0]
        )
        base = TimeBase(channel.step, channel.starts, channel.x_unit)
        if not channel.is_logic:
            builder.add(name, values, base, unit=channel.y_unit)
        elif name.upper().startswith("EXT"):  # the trigger input is one level
            builder.add_pins([name], values.astype(np.uint8), base)
        else:
            builder.add_pins([f"{name}.D{bit}" for bit in range(8)], values.astype(np.uint8), base)
    return builder.contents


def _add_buffer(
    channels: dict[str, _Channel], header: Any, buffer: Any, number: int, is_rigol: bool
) -> None:
    """Add a buffer of the waveform ``number`` as a channel, or as a channel's next segment."""
    if header.header_size < _HEADER_BYTES:
        raise damaged(f"A waveform's header has {header.header_size} bytes")
    if header.waveform_type in _HISTOGRAM_TYPES:
        raise InputError("It holds a histogram, and no samples. Save a channel.")
    buffer_type, width = buffer.data_header.buffer_type, buffer.data_header.bytes_per_point
    is_logic = header.waveform_type == _LOGIC_TYPE or buffer_type not in _ANALOG_SUFFIXES
    length = len(buffer.data_raw)
    if width not in ((1, 4) if is_logic else (4,)) or length != header.n_pts * width:
        raise damaged(f"It has {length:,} bytes for {header.n_pts:,} samples")

    name = (header.waveform_label.strip() or str(number)) + _ANALOG_SUFFIXES.get(buffer_type, "")
    is_segment = not is_rigol and (header.segment_index or header.time_tag)
    if name in channels and not is_segment:
        name += f" #{len(channels) + 1}"
    x_unit, y_unit = (_UNITS.get(unit, f"unit {unit}") for unit in (header.x_units, header.y_units))
    channel = channels.setdefault(name, _Channel(header.x_increment, x_unit, y_unit, is_logic))
    # Rigol states how long before the trigger the record starts.
    channel.starts.append(-header.x_origin if is_rigol else header.x_origin + header.time_tag)
    channel.segments.append(np.frombuffer(buffer.data_raw, "<f4" if width == 4 else "u1"))
