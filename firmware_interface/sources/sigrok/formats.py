"""Turning sigrok-cli's output into samples, and samples into edges. There is no I/O here."""

import re
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Events, Floats

Levels = NDArray[np.uint8]

_EXPONENTS = {"": "", "m": "e-3", "u": "e-6", "µ": "e-6", "n": "e-9", "p": "e-12", "k": "e3"}
_MAX_LINE = 1 << 16  # bytes
_MAX_LEAD = 1 << 25  # samples by which one channel may lead another
# sigrok-cli prints these lines between the samples, even of binary output.
_REMARK = re.compile(rb"FRAME-(?:BEGIN|END)\n|META \w{1,30}: [ -~]{0,40}\n")
_REMARK_START = re.compile(rb"(?:F|FR|FRA|FRAM|FRAME|FRAME-[A-Z]{0,5}|M|ME|MET|META|META [ -~]*)\Z")
_MAX_REMARK = 80  # bytes


def without_remarks(data: bytes) -> bytes:
    """Return binary output without the lines of text in it, which would pass for samples."""
    # Looking for a fixed word is many times faster than the pattern.
    return _REMARK.sub(b"", data) if b"FRAME-" in data or b"META " in data else data


class Sampled(NamedTuple):
    """The same stretch of every channel: 0 or 1 for each pin, and volts if there is an input."""

    pins: list[Levels]
    volts: Floats | None = None


class Format(Protocol):
    """A reader for one of sigrok-cli's output formats, which ``-O name`` selects."""

    name: str

    def feed(self, data: bytes) -> Sampled:
        """Return the samples that ``data`` completes. Raise `ValueError` if it is unreadable."""


class Binary:
    """A reader for samples of ``width`` bytes, whose ``bits`` are the pins.

    This format is fast, but has no analog channels.
    """

    name = "binary"

    def __init__(self, width: int, bits: Sequence[int]) -> None:
        self._width = width
        self._bits = bits
        self._rest = b""

    def feed(self, data: bytes) -> Sampled:
        data = without_remarks(self._rest + data)
        # What may be the start of a remark waits for its end.
        remark_start = _REMARK_START.search(data, max(len(data) - _MAX_REMARK, 0))
        usable = remark_start.start() if remark_start else len(data)
        usable -= usable % self._width
        self._rest = data[usable:]
        samples = np.frombuffer(data, np.uint8, usable).reshape(-1, self._width)
        return Sampled(
            [samples[:, bit // 8] >> np.uint8(bit % 8) & np.uint8(1) for bit in self._bits]
        )


class HexText:
    """A reader for text that holds logic channels and one analog channel.

    A line has ``width`` logic samples, as in ``D0:8f 0f``, or one value, as in ``A0: 1.5 V DC``.
    The channels do not come in step, so what one has ahead of the others is held back.
    """

    def __init__(self, width: int, pins: Sequence[str], analog: str) -> None:
        self.name = f"hex:width={width}"
        self._width = width
        self._rest = b""
        self._label = f"{analog}: ".encode()
        # With the newline before it, a pattern starts on a fixed byte and is found much faster.
        self._other_lines = re.compile(rb"\n(?!%b)([^:\n]*):?(.*)" % re.escape(self._label))
        self._levels = {name.encode(): np.zeros(0, np.uint8) for name in pins}
        self._volts = np.zeros(0)

    def feed(self, data: bytes) -> Sampled:
        text, _, self._rest = (self._rest + data).replace(b"\r", b"").rpartition(b"\n")
        # The split repeats three parts: a run of analog lines, another line's label, and its rest.
        parts = self._other_lines.split(b"\n" + text)
        analog_lines, labels, contents = parts[::3], parts[1::3], parts[2::3]
        lines = list(zip(labels, contents, strict=True))
        for name, held in self._levels.items():
            rows = [bytes.fromhex(digits.decode()) for label, digits in lines if label == name]
            # Only the last line of a run is shorter, and its last byte is padded with zeros.
            packed = b"".join(row for row in rows if 8 * len(row) == self._width)
            self._levels[name] = np.append(held, np.unpackbits(np.frombuffer(packed, np.uint8)))
        self._volts = np.append(self._volts, self._parse_volts(b"".join(analog_lines)))
        sizes = [len(self._volts), *map(len, self._levels.values())]
        if max(sizes) > _MAX_LEAD or len(self._rest) > _MAX_LINE:
            raise ValueError("a channel has stopped")
        count = min(sizes)
        done = Sampled([levels[:count] for levels in self._levels.values()], self._volts[:count])
        self._levels = {name: levels[count:] for name, levels in self._levels.items()}
        self._volts = self._volts[count:]
        return done

    def _parse_volts(self, text: bytes) -> Floats:
        text = text.replace(self._label, b"").replace(b" DC", b"").replace(b" AC", b"")
        for prefix, exponent in _EXPONENTS.items():
            text = text.replace(f" {prefix}V".encode(), exponent.encode())
        return np.array(list(map(float, text.split())))


class EdgeFinder:
    """Finds the edges of pins whose samples come a stretch at a time.

    An edge is stamped with the first sample at its new level.

    Args:
        origin: The tick of the first sample.
        tick: The seconds of one sample.
        edges: ``both``, or ``rising`` or ``falling`` for spikes, which all get polarity +1.

    Attributes:
        now: The tick of the next sample.
    """

    def __init__(self, origin: int, tick: float, edges: str) -> None:
        self.now = origin
        self._tick = tick
        self._edges = edges
        self._last_samples: list[Levels] = []  # of each pin, from the stretch before

    def push(self, pins: list[Levels]) -> Events:
        """Return the events in the next stretch. All pins have the same length, of one or more."""
        last_samples = self._last_samples or [levels[:1] for levels in pins]
        ticks = []
        polarities = []
        for levels, last_sample in zip(pins, last_samples, strict=True):
            positions = np.flatnonzero(levels != np.append(last_sample, levels[:-1]))
            # Edges alternate, and the first one falls if the pin was high.
            first_falling, first_rising = (0, 1) if last_sample[0] else (1, 0)
            if self._edges == "rising":
                positions = positions[first_rising::2]
            elif self._edges == "falling":
                positions = positions[first_falling::2]
            polarity = np.ones(len(positions), np.int8)
            if self._edges == "both":
                polarity[first_falling::2] = -1
            ticks.append(positions + self.now)
            polarities.append(polarity)
        self._last_samples = [levels[-1:].copy() for levels in pins]
        self.now += len(pins[0])
        if len(pins) == 1:
            return Events(ticks[0], self._tick, polarities[0])
        channel = np.repeat(np.arange(len(pins), dtype=np.uint8), list(map(len, ticks)))
        merged = np.concatenate(ticks)
        order = np.argsort(merged, kind="stable")
        return Events(merged[order], self._tick, np.concatenate(polarities)[order], channel[order])
