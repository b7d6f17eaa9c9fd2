"""Tektronix's .isf, which is a text header before each curve. An envelope is no channel.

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
from station.files.formats.binary import Cursor, bytes_of, damaged
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options

_MAX_HEADER = 1 << 14
_CURVE = re.compile(rb":CURVE? +(?:#([1-9]))?")
_SETTING = re.compile(r'([A-Z_]+) +("[^"]*"|[^;]*)')
# A key may be written with any number of its letters after these.
_KEY = re.compile("BYT_[NO]|BN_F|WFI|PT_[FO]|X(UN|IN|ZE)|Y(UN|MU|OF|ZE)")
_ISF_TYPES = {"RI": "i", "RP": "u", "FP": "f"}

ONLY_ENVELOPE = "It holds only an envelope of least and greatest values. Capture in sample mode."


def read(path: Path, options: Options) -> Contents:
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
        raise InputError(ONLY_ENVELOPE)
    return builder.contents


def _isf_codes(cursor: Cursor, keys: dict[str, str], digits: int) -> NDArray[Any]:
    if not digits:  # written as text
        return np.array(bytes(cursor.take(len(cursor))).strip(b"\r\n; ").split(b","), float)
    size, width = int(bytes(cursor.take(digits))), int(keys["BYT_N"])
    order = "<" if keys.get("BYT_O", "MSB").startswith("LSB") else ">"
    return np.frombuffer(cursor.take(size), f"{order}{_ISF_TYPES[keys.get('BN_F', 'RI')]}{width}")
