"""From sigrok-cli's output to samples, and from samples to edges. There is no I/O here."""

import re
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Events, Floats

Levels = NDArray[np.uint8]

_EXPONENTS = {"": "", "m": "e-3", "u": "e-6", "µ": "e-6", "n": "e-9", "p": "e-12", "k": "e3"}
_LONGEST_LINE = 1 << 16
_MOST_AHEAD = 1 << 25  # samples by which one channel may lead another
# sigrok-cli prints these lines between the samples, even of binary output.
_REMARK = re.compile(rb"FRAME-(?:BEGIN|END)\n|META \w{1,30}: [ -~]{0,40}\n")
_BEGUN = re.compile(rb"(?:F|FR|FRA|FRAM|FRAME|FRAME-[A-Z]{0,5}|M|ME|MET|META|META [ -~]*)\Z")
_LONGEST_REMARK = 80


def without_remarks(data: bytes) -> bytes:
    """Return binary output without the lines of text in it, which would pass for samples."""
    # Looking for a fixed word is many times faster than the pattern.
    return _REMARK.sub(b"", data) if b"FRAME-" in data or b"META " in data else data


class Sampled(NamedTuple):
    """The same stretch of every channel: 0 or 1 for each pin, and volts if there is an input."""

    pins: list[Levels]
    volts: Floats | None = None


class Format(Protocol):
    """One of the program's output formats, for one run."""

    name: str

    def feed(self, data: bytes) -> Sampled:
        """The samples that ``data`` completes. Raises `ValueError` for what it cannot read."""


class Binary:
    """Samples of ``width`` bytes, of which ``bits`` are wanted. It is fast, but only logic."""

    name = "binary"

    def __init__(self, width: int, bits: Sequence[int]) -> None:
        self._width, self._bits, self._rest = width, bits, b""

    def feed(self, data: bytes) -> Sampled:
        data = without_remarks(self._rest + data)
        # What may be the start of a remark waits for its end.
        begun = _BEGUN.search(data, max(len(data) - _LONGEST_REMARK, 0))
        whole = begun.start() if begun else len(data)
        whole -= whole % self._width
        self._rest = data[whole:]
        samples = np.frombuffer(data, np.uint8, whole).reshape(-1, self._width)
        return Sampled(
            [samples[:, bit // 8] >> np.uint8(bit % 8) & np.uint8(1) for bit in self._bits]
        )


class HexText:
    """Lines of ``width`` logic samples, as ``D0:8f 0f``, and of one value, as ``A0: 1.5 V DC``."""

    def __init__(self, width: int, pins: Sequence[str], analog: str) -> None:
        self.name = f"hex:width={width}"
        self._width, self._rest = width, b""
        self._label = f"{analog}: ".encode()
        # With the newline before it, a pattern starts on a fixed byte and is found much faster.
        self._other_lines = re.compile(rb"\n(?!%b)([^:\n]*):?(.*)" % re.escape(self._label))
        self._levels = {name.encode(): np.zeros(0, np.uint8) for name in pins}
        self._volts = np.zeros(0)

    def feed(self, data: bytes) -> Sampled:
        text, _, self._rest = (self._rest + data).replace(b"\r", b"").rpartition(b"\n")
        parts = self._other_lines.split(b"\n" + text)
        lines = list(zip(parts[1::3], parts[2::3], strict=True))
        for name, held in self._levels.items():
            rows = [bytes.fromhex(digits.decode()) for label, digits in lines if label == name]
            # Only the last line of a run is shorter, and its last byte is padded with zeros.
            packed = b"".join(row for row in rows if 8 * len(row) == self._width)
            self._levels[name] = np.append(held, np.unpackbits(np.frombuffer(packed, np.uint8)))
        self._volts = np.append(self._volts, self._values(b"".join(parts[::3])))
        sizes = [len(self._volts), *map(len, self._levels.values())]
        if max(sizes) > _MOST_AHEAD or len(self._rest) > _LONGEST_LINE:
            raise ValueError("a channel has stopped")
        count = min(sizes)
        done = Sampled([levels[:count] for levels in self._levels.values()], self._volts[:count])
        self._levels = {name: levels[count:] for name, levels in self._levels.items()}
        self._volts = self._volts[count:]
        return done

    def _values(self, text: bytes) -> Floats:
        text = text.replace(self._label, b"").replace(b" DC", b"").replace(b" AC", b"")
        for prefix, exponent in _EXPONENTS.items():
            text = text.replace(f" {prefix}V".encode(), exponent.encode())
        return np.array(list(map(float, text.split())))


class EdgeFinder:
    """The edges of pins that come a stretch at a time. Each is stamped with its first new sample.

    Args:
        edges: ``both``, or ``rising`` or ``falling`` for spikes, which all get polarity +1.

    Attributes:
        now: The tick of the next sample.
    """

    def __init__(self, origin: int, tick: float, edges: str) -> None:
        self.now = origin
        self._tick, self._edges = tick, edges
        self._last: list[Levels] = []

    def push(self, pins: list[Levels]) -> Events:
        """Each pin has the same number of samples, one or more."""
        ticks, signs = [], []
        for levels, last in zip(pins, self._last or [pin[:1] for pin in pins], strict=True):
            places = np.flatnonzero(levels != np.append(last, levels[:-1]))
            polarity = np.ones(len(places), np.int8)
            first_falling = 1 - int(last[0])
            if self._edges == "both":
                polarity[first_falling::2] = -1
            else:
                places = places[first_falling ^ (self._edges == "rising") :: 2]
            ticks.append(places + self.now)
            signs.append(polarity[: len(places)])
        self._last, self.now = [pin[-1:].copy() for pin in pins], self.now + len(pins[0])
        if len(pins) == 1:
            return Events(ticks[0], self._tick, signs[0])
        channel = np.repeat(np.arange(len(pins), dtype=np.uint8), list(map(len, ticks)))
        order = np.argsort(merged := np.concatenate(ticks), kind="stable")
        return Events(merged[order], self._tick, np.concatenate(signs)[order], channel[order])
