"""Fetching one channel of a stopped record from each family, and scaling its codes to volts.

Each `Transfer` takes the link and the number of the channel, which has been selected already. The
*preamble* is the oscilloscope's description of the record: its length, its timing and its scale.
"""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_interface.instruments.oscilloscopes.link import ScopeLink, as_number
from firmware_interface.model import Floats, Mask
from firmware_interface.support.errors import InputError

MAX_POINTS = 50_000_000  # of one channel; finding its edges then takes about 2 GB
_RIGOL_PAGE = 250_000  # bytes; a DS1000Z gives no more at a time
_RIGOL_RAW = 2  # the preamble's type for the whole memory
_KEYSIGHT_MAX_POINTS = 8_000_000  # the most that its guide lists; a model sends all that it has
_KEYSIGHT_HOLE = 0  # the code of a point that was not taken
_SIGLENT_CODES = 25  # codes per division, of the X-E models
_SIGLENT_ROUNDING = 0.01  # of the count of points, which those models state to three digits
_DIVISIONS = 8  # of a screen's height
_SIGLENT_DESCRIPTOR = struct.Struct("<156x3f4xh2xf148xf")  # the fields of `_SiglentPreamble`


@dataclass(frozen=True, eq=False)
class ChannelRecord:
    """One channel of one record.

    Attributes:
        codes: The points, as the oscilloscope sent them.
        lowest, levels: The converter's lowest code, and the number of codes in its range.
        scale, offset: Volts are ``code * scale + offset``.
        step: The seconds between two points.
        start: The time of the first point, which differs between channels only by their deskew.
        hole: The code for a point that was not taken, if the family has one.
    """

    codes: NDArray[Any]
    lowest: int
    levels: int
    scale: float
    offset: float
    step: float
    start: float = 0.0
    hole: int | None = None

    @property
    def volts(self) -> Floats:
        """The points in volts, with NaN for each hole."""
        volts: Floats = np.multiply(self.codes, self.scale, dtype=np.float64)
        volts += self.offset
        if self.hole is not None:
            volts[self.codes == self.hole] = np.nan
        return volts

    @property
    def full_scale(self) -> float:
        """The volts from one end of the converter's range to the other."""
        return self.levels * self.scale

    @property
    def clipped(self) -> Mask:
        """True for each point that lies at an end of the converter's range.

        In codes of 8 bits, the makers mark such a point as 0 or 1 at the bottom and 255 at the top.
        """
        eight_bit_step = self.levels // 256
        top = self.lowest + self.levels - eight_bit_step
        bottom = self.lowest + 2 * eight_bit_step
        return np.asarray((self.codes < bottom) | (self.codes >= top))


Transfer = Callable[[ScopeLink, int], ChannelRecord]


def rigol_bytes(link: ScopeLink, channel: int) -> ChannelRecord:
    link.write(":WAV:MODE RAW", ":WAV:FORM BYTE")
    return _fetch_rigol(link, "u1")


def rigol_words(link: ScopeLink, channel: int) -> ChannelRecord:
    link.write(":WAV:MODE RAW", ":WAV:FORM WORD", ":WAV:STAR 1")
    # In the guide's example, the preamble is asked for once the window covers the memory.
    if math.isfinite(depth := as_number(link.text(":ACQ:MDEP?"))):
        link.write(f":WAV:STOP {round(depth)}")
    return _fetch_rigol(link, "<u2")


def _fetch_rigol(link: ScopeLink, dtype: str) -> ChannelRecord:
    _, mode, points, _, step, start, _, scale, origin, middle = link.numbers(":WAV:PRE?", 10)
    if mode != _RIGOL_RAW:
        raise link.unusable("offers only the points of its screen")

    def fetch_page(first: int, count: int) -> NDArray[Any]:
        link.write(f":WAV:STAR {first + 1}", f":WAV:STOP {first + count}")
        return link.codes(":WAV:DATA?", dtype, count)

    codes = _fetch_pages(link, fetch_page, points, _RIGOL_PAGE // np.dtype(dtype).itemsize)
    return ChannelRecord(
        codes, 0, _level_count(2 * middle), scale, -(origin + middle) * scale, step, start
    )


def keysight(link: ScopeLink, channel: int) -> ChannelRecord:
    link.write(":WAV:POIN:MODE RAW", f":WAV:POIN {_KEYSIGHT_MAX_POINTS}")
    _, _, points, _, step, start, first, scale, origin, middle = link.numbers(":WAV:PRE?", 10)
    codes = link.codes(":WAV:DATA?", ">u2", _require_point_count(link, points))
    offset = origin - middle * scale
    start -= first * step
    return ChannelRecord(codes, 0, 2**16, scale, offset, step, start, _KEYSIGHT_HOLE)


def siglent_bytes(link: ScopeLink, channel: int) -> ChannelRecord:
    volts_per_division = link.number(f"C{channel}:VDIV?")
    offset = link.number(f"C{channel}:OFST?")
    rate = link.number("SARA?")
    points = _require_point_count(link, link.number(f"SANU? C{channel}"))
    codes = np.frombuffer(link.instrument.query_long_block(f"C{channel}:WF? DAT2"), "i1")
    if abs(len(codes) - points) > _SIGLENT_ROUNDING * points:
        raise link.unusable(f"sent {len(codes):,} of {points:,} points")
    step = 1 / rate if rate else 0.0  # the caller refuses a step of zero
    return ChannelRecord(codes, -128, 256, volts_per_division / _SIGLENT_CODES, -offset, step)


def siglent_pages(link: ScopeLink, channel: int) -> ChannelRecord:
    link.write(":WAV:WIDT WORD", ":WAV:STAR 0")
    dtype = "<i2"
    preamble = _read_siglent_preamble(link)
    if preamble.bits <= 8:  # the preamble's codes per division then refer to bytes
        link.write(":WAV:WIDT BYTE")
        dtype = "i1"
        preamble = _read_siglent_preamble(link)

    def fetch_page(first: int, count: int) -> NDArray[Any]:
        link.write(f":WAV:STAR {first}", f":WAV:POIN {count}")
        return link.codes(":WAV:DATA?", dtype, count)

    points = link.number(":ACQ:POIN?")
    page_size = max(round(link.number(":WAV:MAXP?")), 1)
    levels = _level_count(_DIVISIONS * preamble.codes_per_division)
    scale = preamble.volts_per_division * preamble.probe_ratio / preamble.codes_per_division
    offset = -preamble.offset * preamble.probe_ratio
    codes = _fetch_pages(link, fetch_page, points, page_size)
    return ChannelRecord(codes, -levels // 2, levels, scale, offset, preamble.step)


class _SiglentPreamble(NamedTuple):
    volts_per_division: float
    offset: float
    codes_per_division: float
    bits: float
    step: float
    probe_ratio: float


def _read_siglent_preamble(link: ScopeLink) -> _SiglentPreamble:
    data = link.instrument.query_long_block(":WAV:PRE?")
    if len(data) >= _SIGLENT_DESCRIPTOR.size:
        # The shortest decimal of a 32-bit float is the setting itself, such as a step of 1e-7.
        values = [float(str(np.float32(field))) for field in _SIGLENT_DESCRIPTOR.unpack_from(data)]
        preamble = _SiglentPreamble(*values)
        if np.isfinite(values).all() and preamble.codes_per_division > 0:
            return preamble
    raise link.unusable(f"answered :WAV:PRE? with {data[:24]!r}")


def tektronix(link: ScopeLink, channel: int, preamble: str = "WFMOUTPRE") -> ChannelRecord:
    points = _require_point_count(link, link.number("HOR:RECO?"))
    link.write("DAT:STAR 1", f"DAT:STOP {points}")
    fields = ("XINCR", "XZERO", "YMULT", "YOFF", "YZERO")
    step, start, scale, middle, origin = (link.number(f"{preamble}:{name}?") for name in fields)
    codes = link.codes("CURV?", ">i2", points)
    return ChannelRecord(codes, -(2**15), 2**16, scale, origin - middle * scale, step, start)


def _fetch_pages(
    link: ScopeLink, fetch_page: Callable[[int, int], NDArray[Any]], points: float, size: int
) -> NDArray[Any]:
    """Join the pages that ``fetch_page(first, count)`` fetches. Points count from zero."""
    total = _require_point_count(link, points)
    return np.concatenate(
        [fetch_page(first, min(size, total - first)) for first in range(0, total, size)]
    )


def _require_point_count(link: ScopeLink, points: float) -> int:
    """Return a record's stated number of points as an integer, if such a record can be read."""
    if points > MAX_POINTS:
        raise InputError(
            f"The oscilloscope's record has {points:,.0f} points, and up to {MAX_POINTS:,} can be "
            "read. Lower its memory depth; a million is enough."
        )
    if points < 2:
        raise link.unusable("holds no record")
    return round(points)


def _level_count(at_least: float) -> int:
    """Return the number of codes in a converter's range: a power of two, and 256 or more."""
    return int(2 ** math.ceil(math.log2(max(at_least, 256))))
