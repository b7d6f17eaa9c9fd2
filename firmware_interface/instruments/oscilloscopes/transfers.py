"""How each family hands over one channel of a stopped record, and what its codes mean in volts.

Each function takes the link and the channel's number, which has been selected already.
"""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.instruments.oscilloscopes.link import ScopeLink, as_number
from firmware_interface.model import Floats, Mask
from firmware_interface.support.errors import InputError

MAX_POINTS = 50_000_000  # a channel; finding its edges then takes about 2 GB
_RIGOL_PAGE = 250_000  # bytes; a DS1000Z gives no more at a time
_RIGOL_RAW = 2  # the preamble's type for the whole memory
_KEYSIGHT_MOST = 8_000_000  # the largest count in the guide; it gives as many as it has
_KEYSIGHT_HOLE = 0
_SIGLENT_CODES = 25  # a division, of the X-E models
_SIGLENT_ROUNDING = 0.01  # of the count of points, which those state to three digits
_DIVISIONS = 8  # of a screen's height
_SIGLENT_DESCRIPTOR = struct.Struct("<156x3f4xh2xf148xf")


@dataclass(frozen=True, eq=False)
class ChannelRecord:
    """One channel of one record.

    Attributes:
        codes: The samples, as they came.
        lowest, levels: The converter's lowest code, and how many codes its range has.
        scale, offset: Volts are ``code * scale + offset``.
        step: The seconds between two samples.
        start: The time of the first, which differs between channels only by their deskew.
        hole: The code for a sample that was not taken, if the family has one.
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
        """The samples, with NaN for each hole."""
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
        """Which samples lie at an end of the range.

        In codes of 8 bits, the makers mark those as 0 or 1 below and as 255 above.
        """
        byte = self.levels // 256
        top = self.lowest + self.levels - byte
        return np.asarray((self.codes < self.lowest + 2 * byte) | (self.codes >= top))


Transfer = Callable[[ScopeLink, int], ChannelRecord]


def rigol_bytes(link: ScopeLink, channel: int) -> ChannelRecord:
    link.write(":WAV:MODE RAW", ":WAV:FORM BYTE")
    return _rigol(link, "u1")


def rigol_words(link: ScopeLink, channel: int) -> ChannelRecord:
    link.write(":WAV:MODE RAW", ":WAV:FORM WORD", ":WAV:STAR 1")
    # In the guide's example, the preamble is asked for once the window covers the memory.
    if math.isfinite(depth := as_number(link.text(":ACQ:MDEP?"))):
        link.write(f":WAV:STOP {round(depth)}")
    return _rigol(link, "<u2")


def _rigol(link: ScopeLink, layout: str) -> ChannelRecord:
    _, mode, points, _, step, start, _, scale, origin, middle = link.numbers(":WAV:PRE?", 10)
    if mode != _RIGOL_RAW:
        raise link.unusable("offers only the points of its screen")

    def page(first: int, count: int) -> NDArray[Any]:
        link.write(f":WAV:STAR {first + 1}", f":WAV:STOP {first + count}")
        return link.codes(":WAV:DATA?", layout, count)

    codes = _paged(link, page, points, _RIGOL_PAGE // np.dtype(layout).itemsize)
    return ChannelRecord(
        codes, 0, _levels(2 * middle), scale, -(origin + middle) * scale, step, start
    )


def keysight(link: ScopeLink, channel: int) -> ChannelRecord:
    link.write(":WAV:POIN:MODE RAW", f":WAV:POIN {_KEYSIGHT_MOST}")
    _, _, points, _, step, start, first, scale, origin, middle = link.numbers(":WAV:PRE?", 10)
    codes = link.codes(":WAV:DATA?", ">u2", _counted(link, points))
    offset, start = origin - middle * scale, start - first * step
    return ChannelRecord(codes, 0, 2**16, scale, offset, step, start, _KEYSIGHT_HOLE)


def siglent_bytes(link: ScopeLink, channel: int) -> ChannelRecord:
    per_division, offset = link.number(f"C{channel}:VDIV?"), link.number(f"C{channel}:OFST?")
    rate, points = link.number("SARA?"), _counted(link, link.number(f"SANU? C{channel}"))
    codes = np.frombuffer(link.instrument.query_long_block(f"C{channel}:WF? DAT2"), "i1")
    if abs(len(codes) - points) > _SIGLENT_ROUNDING * points:
        raise link.unusable(f"sent {len(codes):,} of {points:,} points")
    return ChannelRecord(
        codes, -128, 256, per_division / _SIGLENT_CODES, -offset, rate and 1 / rate
    )


def siglent_pages(link: ScopeLink, channel: int) -> ChannelRecord:
    link.write(":WAV:WIDT WORD", ":WAV:STAR 0")
    layout, descriptor = "<i2", _siglent_descriptor(link)
    if descriptor[3] <= 8:  # its codes a division are then those of bytes
        link.write(":WAV:WIDT BYTE")
        layout, descriptor = "i1", _siglent_descriptor(link)
    per_division, offset, codes_a_division, _, step, probe = descriptor

    def page(first: int, count: int) -> NDArray[Any]:
        link.write(f":WAV:STAR {first}", f":WAV:POIN {count}")
        return link.codes(":WAV:DATA?", layout, count)

    points, page_size = link.number(":ACQ:POIN?"), max(round(link.number(":WAV:MAXP?")), 1)
    levels, scale = _levels(_DIVISIONS * codes_a_division), per_division * probe / codes_a_division
    codes = _paged(link, page, points, page_size)
    return ChannelRecord(codes, -levels // 2, levels, scale, -offset * probe, step)


def _siglent_descriptor(link: ScopeLink) -> list[float]:
    """Return volts a division, offset, codes a division, bits, step and the probe's ratio."""
    data = link.instrument.query_long_block(":WAV:PRE?")
    if len(data) >= _SIGLENT_DESCRIPTOR.size:
        # The shortest decimal of a 32-bit float is the setting itself, such as a step of 1e-7.
        values = [float(str(np.float32(x))) for x in _SIGLENT_DESCRIPTOR.unpack_from(data)]
        if np.isfinite(values).all() and values[2] > 0:
            return values
    raise link.unusable(f"answered :WAV:PRE? with {data[:24]!r}")


def tektronix(link: ScopeLink, channel: int, preamble: str = "WFMOUTPRE") -> ChannelRecord:
    points = _counted(link, link.number("HOR:RECO?"))
    link.write("DAT:STAR 1", f"DAT:STOP {points}")
    fields = ("XINCR", "XZERO", "YMULT", "YOFF", "YZERO")
    step, start, scale, middle, origin = (link.number(f"{preamble}:{name}?") for name in fields)
    codes = link.codes("CURV?", ">i2", points)
    return ChannelRecord(codes, -(2**15), 2**16, scale, origin - middle * scale, step, start)


def _paged(
    link: ScopeLink, page: Callable[[int, int], NDArray[Any]], points: float, size: int
) -> NDArray[Any]:
    """Join the pages that ``page(first, count)`` fetches. Points count from zero."""
    total = _counted(link, points)
    return np.concatenate([page(at, min(size, total - at)) for at in range(0, total, size)])


def _counted(link: ScopeLink, points: float) -> int:
    if points > MAX_POINTS:
        raise InputError(
            f"The oscilloscope's record has {points:,.0f} points, and up to {MAX_POINTS:,} can be "
            "read. Lower its memory depth; a million is enough."
        )
    if points < 2:
        raise link.unusable("holds no record")
    return round(points)


def _levels(at_least: float) -> int:
    """Return the size of a converter's range, which is a power of two, from a part of it."""
    return int(2 ** math.ceil(math.log2(max(at_least, 256))))
