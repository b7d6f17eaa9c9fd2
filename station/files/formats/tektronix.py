"""Tektronix's .isf, which is a text header before each curve, and .wfm of versions 1 to 3.

An envelope is no channel.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError
from station.files.contents import MAX_VARIABLES, Contents, require_within
from station.files.formats.binary import Cursor, bytes_of, damaged, text_of
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options

_MAX_HEADER = 1 << 14
_CURVE = re.compile(rb":CURVE? +(?:#([1-9]))?")
_SETTING = re.compile(r'([A-Z_]+) +("[^"]*"|[^;]*)')
# A key may be written with any number of its letters after these.
_KEY = re.compile("BYT_[NO]|BN_F|WFI|PT_[FO]|X(UN|IN|ZE)|Y(UN|MU|OF|ZE)")
_ISF_TYPES = {"RI": "i", "RP": "u", "FP": "f"}

_WFM_TYPES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")
# By version: where the vertical axis, the time axis and the first frame are described.
_PLACES = {b"1": (166, 478, 766), b"2": (168, 480, 768), b"3": (168, 488, 784)}
_VECTOR, _DIGITAL = 2, 6
_ENVELOPE = "It holds only an envelope of least and greatest values. Capture in sample mode."


def read_isf(path: Path, options: Options) -> Contents:
    cursor, builder = Cursor(bytes_of(path)), TraceBuilder("Tektronix ISF", options)
    while curve := _CURVE.search(cursor.peek(_MAX_HEADER)):
        header = bytes(cursor.take(curve.end())).decode("latin-1")
        keys = {
            short[0]: value.strip('" ')
            for key, value in _SETTING.findall(header)
            if (short := _KEY.match(key))
        }
        try:
            codes = _isf_codes(cursor, keys, int(curve[1] or 0))
            step, gain = float(keys["XIN"]), float(keys["YMU"])
            start, trigger, zero, shift = (
                float(keys.get(key, 0)) for key in ("XZE", "PT_O", "YZE", "YOF")
            )
        except InputError:
            raise
        except (KeyError, ValueError, TypeError) as error:
            raise damaged(f"Its header lacks a usable setting ({error!s:.60})") from error
        if not keys.get("PT_F", "Y").startswith("ENV"):
            name = keys.get("WFI", "").partition(",")[0].strip() or "Ch1"
            base = TimeBase(step, [start - trigger * step], keys.get("XUN", "s"))
            builder.add(name, codes, base, gain, zero - shift * gain, keys.get("YUN", "V"))
    if re.match(rb"[\s;]*:", cursor.peek(_MAX_HEADER)) or path.stat().st_size == len(cursor):
        raise damaged("It has a header with no curve")
    if not builder.contents.traces:
        raise InputError(_ENVELOPE)
    return builder.contents


def _isf_codes(cursor: Cursor, keys: dict[str, str], digits: int) -> NDArray[Any]:
    if not digits:  # written as text
        return np.array(bytes(cursor.take(len(cursor))).strip(b"\r\n; ").split(b","), float)
    size, width = int(bytes(cursor.take(digits))), int(keys["BYT_N"])
    order = "<" if keys.get("BYT_O", "MSB").startswith("LSB") else ">"
    return np.frombuffer(cursor.take(size), f"{order}{_ISF_TYPES[keys.get('BN_F', 'RI')]}{width}")


def read_wfm(path: Path, options: Options) -> Contents:
    data = bytes_of(path)
    file = Cursor(data, "<" if data[0] == 0x0F else ">")
    if (version := bytes(data[9:10])) not in _PLACES:
        raise InputError("It is a Tektronix WFM of a version after 3. Save it as ISF or CSV.")
    vertical, horizontal, frame = _PLACES[version]
    buffer, label, more_frames = file.at(16).unpack("I20x32sI")
    (kind,) = file.at(122).unpack("i")
    gain, offset, unit, form, storage = file.at(vertical).unpack("dd4x20s32xii")
    step, start, x_unit = file.at(horizontal).unpack("dd4x20s")
    if kind not in (_VECTOR, _DIGITAL):
        raise InputError("It holds a histogram or a picture, and no samples. Save a channel.")
    if storage == 1:
        raise InputError(_ENVELOPE)
    if not 0 <= form < len(_WFM_TYPES):
        raise damaged(f"Its samples are of the unknown type {form}")

    require_within(more_frames, MAX_VARIABLES, "frames by its header")
    frames = file.at(frame)
    clocks = [frames.unpack("12xdi")]
    first, last, _, stride = frames.unpack("14xIIII")  # what lies outside is padding
    clocks += [frames.unpack("12xdi") for _ in range(more_frames)]
    delays = [(whole - clocks[0][1]) + (part - clocks[0][0]) for part, whole in clocks]
    if not first <= last <= stride:
        raise damaged("Its record lies outside its buffer")
    code = "u1" if kind == _DIGITAL else _WFM_TYPES[form]
    curves, count = file.at(buffer), (last - first) // int(code[1])
    parts = [Cursor(curves.take(stride), file.order).at(first).array(code, count) for _ in clocks]
    codes = np.concatenate(parts) if more_frames else parts[0]

    builder = TraceBuilder("Tektronix WFM", options)
    base = TimeBase(step, [start + delay for delay in delays], text_of(x_unit))
    if kind == _DIGITAL:
        builder.add_pins([f"D{bit}" for bit in range(8)], codes, base)
    elif b"IQ_centerFrequency" in bytes(curves.peek(_MAX_HEADER)):
        builder.add("I", codes[0::2], base, gain, offset, text_of(unit))
        builder.add("Q", codes[1::2], base, gain, offset, text_of(unit))
    else:
        # Only the file's name says which channel it is.
        named = re.search(r"(?i)ch\d", path.stem)
        name = text_of(label) or (named[0].upper() if named else "CH1")
        builder.add(name, codes, base, gain, offset, text_of(unit))
    return builder.contents
