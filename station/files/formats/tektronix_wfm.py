"""Tektronix's .wfm of versions 1 to 3, whose layouts RigolWFM knows.

The frames of a FastFrame capture are segments. An envelope is refused.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from kaitaistruct import KaitaiStream
from RigolWFM.tektronix_wfm_001_be_wfm import TektronixWfm001BeWfm
from RigolWFM.tektronix_wfm_001_le_wfm import TektronixWfm001LeWfm
from RigolWFM.tektronix_wfm_002_be_wfm import TektronixWfm002BeWfm
from RigolWFM.tektronix_wfm_002_le_wfm import TektronixWfm002LeWfm

from firmware_interface.support.errors import InputError
from station.files.contents import MAX_VARIABLES, Contents, require_at_most
from station.files.formats.binary import Cursor, damaged, decode_name, library_errors, read_bytes
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.formats.tektronix_isf import ONLY_ENVELOPE
from station.files.options import Options

_PARSERS = {  # by version and byte order
    b"1": {"<": TektronixWfm001LeWfm, ">": TektronixWfm001BeWfm},
    b"2": {"<": TektronixWfm002LeWfm, ">": TektronixWfm002BeWfm},
    b"3": {"<": TektronixWfm002LeWfm, ">": TektronixWfm002BeWfm},
}
# NumPy's type for each number of a sample format.
_SAMPLE_TYPES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")
_VECTOR = 2  # the data type of an analog channel
_DIGITAL = 6  # the data type of eight pins
_MIN_MAX = 1  # the storage type of an envelope
_METADATA_BYTES = 1 << 14  # after the samples in which their description is looked for


def read(path: Path, options: Options) -> Contents:
    """Read the file's one waveform: a trace, eight pins, or the I and Q of a radio signal."""
    data = read_bytes(path)
    order = "<" if data[0] == 0x0F else ">"
    if (version := bytes(data[9:10])) not in _PARSERS:
        raise InputError("It is a Tektronix WFM of a version after 3. Save it as ISF or CSV.")
    with library_errors("a Tektronix WFM", ["RigolWFM"]), path.open("rb") as binary:
        stream = KaitaiStream(binary)
        file = _PARSERS[version][order](stream)
        info, header = file.static_file_info, file.wfm_header
        require_at_most(info.n_fast_frames_minus_1, MAX_VARIABLES, "frames by its header")
        # The later frames' triggers follow the header.
        triggers = [header.update_spec]
        triggers += [file.WfmUpdateSpec(stream) for _ in range(info.n_fast_frames_minus_1)]
    sample_type = _sample_type(header)

    # Each frame has a buffer, and what lies outside these offsets in it is padding.
    start, stop = header.curve.data_start_offset, header.curve.postcharge_start_offset
    buffer_bytes = header.curve.end_of_curve_buffer_offset
    if not start <= stop <= buffer_bytes:
        raise damaged("Its record lies outside its buffer")
    curves = Cursor(data, order).at(info.byte_offset_to_curve_buffer)
    count = (stop - start) // np.dtype(sample_type).itemsize
    frames = [
        Cursor(curves.take(buffer_bytes), order).at(start).array(sample_type, count)
        for _ in triggers
    ]
    codes = np.concatenate(frames) if len(frames) > 1 else frames[0]

    x, y, origin = header.imp_dim1, header.exp_dim1, triggers[0]
    delays = [
        (trigger.gmt_sec - origin.gmt_sec) + (trigger.frac_sec - origin.frac_sec)
        for trigger in triggers
    ]
    base = TimeBase(x.dim_scale, [x.dim_offset + delay for delay in delays], decode_name(x.units))
    scale = y.dim_scale, y.dim_offset, decode_name(y.units)
    builder = TraceBuilder("Tektronix WFM", options)
    if header.data_type == _DIGITAL:
        builder.add_pins([f"D{bit}" for bit in range(8)], codes, base)
    elif b"IQ_centerFrequency" in bytes(curves.peek(_METADATA_BYTES)):
        builder.add("I", codes[0::2], base, *scale)
        builder.add("Q", codes[1::2], base, *scale)
    else:
        # Only the file's name says which channel it is.
        named = re.search(r"(?i)ch\d", path.stem)
        name = decode_name(info.waveform_label) or (named[0].upper() if named else "CH1")
        builder.add(name, codes, base, *scale)
    return builder.contents


def _sample_type(header: Any) -> str:
    """Return NumPy's name for the type of the samples, or refuse a file that has none."""
    if header.data_type not in (_VECTOR, _DIGITAL):
        raise InputError("It holds a histogram or a picture, and no samples. Save a channel.")
    if header.exp_dim1.storage_type == _MIN_MAX:
        raise InputError(ONLY_ENVELOPE)
    number = int(header.exp_dim1.format)
    if not 0 <= number < len(_SAMPLE_TYPES):
        raise damaged(f"Its samples are of the unknown type {number}")
    return "u1" if header.data_type == _DIGITAL else _SAMPLE_TYPES[number]
