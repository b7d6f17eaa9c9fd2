"""Tektronix's .isf, which has a text header before each curve. Envelopes are passed over.

RigolWFM is not used: it takes unsigned and floating codes for signed ones, drops last samples that
look like a line end, and reads a second curve's header as samples.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError
from station.files.contents import Contents
from station.files.formats.binary import Cursor, damaged, read_bytes
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options

_MAX_HEADER_BYTES = 1 << 14
# The start of the samples. For binary ones, a digit says how many more digits give their size.
_CURVE = re.compile(rb":CURVE? +(?:#([1-9]))?")
_SETTING = re.compile(r'([A-Z_]+) +("[^"]*"|[^;]*)')
# The shortest forms of the keys that are used. A file may spell each out, as in XINCR or YMULT.
_KEY = re.compile("BYT_[NO]|BN_F|WFI|PT_[FO]|X(UN|IN|ZE)|Y(UN|MU|OF|ZE)")
_NUMPY_KINDS = {"RI": "i", "RP": "u", "FP": "f"}  # by the setting BN_FMT

ONLY_ENVELOPE = "It holds only an envelope of least and greatest values. Capture in sample mode."


def read(path: Path, options: Options) -> Contents:
    """Read each curve, as ``YZERO + (code - YOFF) * YMULT`` at ``XZERO + (i - PT_OFF) * XINCR``."""
    cursor, builder = Cursor(read_bytes(path)), TraceBuilder("Tektronix ISF", options)
    while curve := _CURVE.search(cursor.peek(_MAX_HEADER_BYTES)):
        header = bytes(cursor.take(curve.end())).decode("latin-1")
        keys = {
            short[0]: value.strip('" ')
            for key, value in _SETTING.findall(header)
            if (short := _KEY.match(key))
        }
        try:
            codes = _read_codes(cursor, keys, int(curve[1] or 0))
            step, gain = float(keys["XIN"]), float(keys["YMU"])
            start, trigger_index, zero_volts, zero_code = (
                float(keys.get(key, 0)) for key in ("XZE", "PT_O", "YZE", "YOF")
            )
        except InputError:
            raise
        except (KeyError, ValueError, TypeError) as error:
            raise damaged(f"Its header lacks a usable setting ({error!s:.60})") from error
        if not keys.get("PT_F", "Y").startswith("ENV"):
            name = keys.get("WFI", "").partition(",")[0].strip() or "Ch1"
            base = TimeBase(step, [start - trigger_index * step], keys.get("XUN", "s"))
            builder.add(
                name, codes, base, gain, zero_volts - zero_code * gain, keys.get("YUN", "V")
            )
    if re.match(rb"[\s;]*:", cursor.peek(_MAX_HEADER_BYTES)) or path.stat().st_size == len(cursor):
        raise damaged("It has a header with no curve")
    if not builder.contents.traces:
        raise InputError(ONLY_ENVELOPE)
    return builder.contents


def _read_codes(cursor: Cursor, keys: dict[str, str], size_digits: int) -> NDArray[Any]:
    if not size_digits:  # written as text
        return np.array(bytes(cursor.take(len(cursor))).strip(b"\r\n; ").split(b","), float)
    size, width = int(bytes(cursor.take(size_digits))), int(keys["BYT_N"])
    order = "<" if keys.get("BYT_O", "MSB").startswith("LSB") else ">"
    return np.frombuffer(cursor.take(size), f"{order}{_NUMPY_KINDS[keys.get('BN_F', 'RI')]}{width}")
