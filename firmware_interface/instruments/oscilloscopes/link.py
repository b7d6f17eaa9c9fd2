"""Parsing an oscilloscope's replies, in each of the forms that the makers' manuals allow."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.instruments.instrument import Instrument
from firmware_interface.protocol import ProtocolError

# Tektronix and Siglent may repeat the command first, as in ":WFMOUTPRE:XINCR 1E-7" or "INR 1".
_HEADER = re.compile(r"^[:*]?[A-Za-z][\w:]* +")
# Siglent adds a unit, with or without a prefix, as in "1.00E+09Sa/s" or "1.4Mpts".
_NUMBER = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?) ?([numkKMG]?)(?i:sa/s|sa|pts|v|s)?")
_PREFIXES = {"": 1.0, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_BLOCK_ENDINGS = 2  # newlines, at most, that are still on their way after a block


class ScopeLink:
    """Commands to an oscilloscope, and its replies. An unreadable reply raises `ProtocolError`."""

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument

    def write(self, *commands: str) -> None:
        for command in commands:
            self.instrument.write(command)

    def text(self, query: str) -> str:
        """Return the reply without its header."""
        reply = self.instrument.query(query)
        for _ in range(_BLOCK_ENDINGS):
            reply = reply or self.instrument.read(query)
        return _HEADER.sub("", reply)

    def numbers(self, query: str, count: int) -> list[float]:
        """Return a reply that is ``count`` numbers between commas."""
        reply = self.text(query)
        values = [as_number(field) for field in reply.split(",")]
        if len(values) != count or not np.isfinite(values).all():
            raise self.unusable(f"answered {query} with {reply[:80]!r}")
        return values

    def number(self, query: str) -> float:
        return self.numbers(query, 1)[0]

    def codes(self, query: str, dtype: str, count: int) -> NDArray[Any]:
        """Return a block that must hold ``count`` codes of the NumPy type ``dtype``."""
        data = self.instrument.query_long_block(query)
        size = np.dtype(dtype).itemsize
        if len(data) != count * size:
            raise self.unusable(f"answered {query} with {len(data) // size:,} of {count:,} points")
        return np.frombuffer(data, dtype)

    def unusable(self, behaviour: str) -> ProtocolError:
        """Return the error to raise. ``behaviour`` completes "The oscilloscope at ..."."""
        return ProtocolError(
            f"The oscilloscope at {self.instrument.address} {behaviour}. Switch off its roll, "
            "zoom and segmented modes, or press Default Setup, and check the cable."
        )


def as_number(text: str) -> float:
    """Return the value of a number with any unit, or NaN for other text."""
    match = _NUMBER.fullmatch(text.strip())
    if not match:
        return math.nan
    digits, prefix = match.groups()
    try:
        return float(digits) * _PREFIXES[prefix]
    except ValueError:
        return math.nan
