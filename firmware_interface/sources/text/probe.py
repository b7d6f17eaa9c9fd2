"""Listening to a board for a moment, to learn how its lines read and whether its unit is right."""

import math
import re
import time
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from firmware_interface.model import format_si
from firmware_interface.sources.text.lines import LineReader, Stamp
from firmware_interface.support.errors import DeviceError, warn
from firmware_interface.transports.base import Transport

_SAMPLE = 0.3  # s of lines; also how long after the opening a line may be from before a reset
_BOOT = 6.0  # s for which a board that falls silent then is taken to be starting
_PAUSE = 0.1  # s; no board starts faster
_POLL = 0.02  # s
_PICOSECOND = Fraction(1, 10**12)
_LONGEST_STAMP = 2**61  # ticks
_LEAST_SPAN, _LONG_SPAN = 0.15, 5.0  # s over which a pace is known roughly, and within 10 %


class Heard(NamedTuple):
    """A line, or None for a damaged one, and the seconds from the opening until it was read."""

    stamp: Stamp | None
    time: float


class LineFormat:
    """How this board's lines read: what the address says, and for the rest what they show."""

    def __init__(self, unit: Fraction | None, wrap: int | None, stamps: Sequence[Stamp]) -> None:
        decimal = any(isinstance(stamp.value, Fraction) for stamp in stamps)
        if not (unit or decimal):
            warn("The board's stamps are taken to be microseconds. Say so with ?unit=us.")
        unit = unit or Fraction(1, 1 if decimal else 10**6)
        self.unit = unit
        self.tick = min(unit, _PICOSECOND) if decimal or unit == 1 else unit
        self._scale: int = round(unit / self.tick)
        # Most counters have 32 bits, and a wider one never steps back to be misread.
        self.wrap = (wrap or 2**32) * self._scale
        self._limit = self.wrap if wrap else _LONGEST_STAMP
        self.has_polarity = stamps[-1].polarity is not None
        self._fields = self.has_polarity, stamps[-1].channel is not None
        if all(self.ticks(stamp) is None for stamp in stamps):
            raise DeviceError(
                f"The board printed {float(stamps[-1].value):.15g}, more than its counter can "
                "hold. Check unit, bits and wrap in the address."
            )

    def ticks(self, stamp: Stamp) -> int | None:
        """The counter's value; None if the line is unlike the others."""
        ticks = stamp.value * self._scale
        fields = stamp.polarity is not None, stamp.channel is not None
        whole = self._scale > 1 or ticks == int(ticks)
        if whole and -self._limit < ticks < self._limit and fields == self._fields:
            return round(ticks)
        return None


def listen(port: Transport, lines: LineReader, wait: float, address: str) -> list[Heard]:
    """The first lines of a port that has just been opened, from the first stamp on."""
    opened, now, end = time.monotonic(), 0.0, wait
    heard: list[Heard] = []
    last_bytes, first_late = b"", math.inf
    while now < end:
        data = port.read(_POLL)
        now, last_bytes = time.monotonic() - opened, (last_bytes + data)[-200:]
        new = lines.feed(data)
        if heard or any(new):
            heard += [Heard(stamp, now) for stamp in new]
        if any(new) and now < _SAMPLE:
            end = max(min(wait, _BOOT), _SAMPLE)
        elif any(new) and now < first_late:
            is_steady = any(_SAMPLE - _PAUSE < own.time < _SAMPLE for own in heard)
            first_late, end = now, now if is_steady else now + _SAMPLE
    if not heard:
        raise DeviceError(f"No timestamps came from {address} in {wait:g} s. {_advice(last_bytes)}")
    return heard


def since_reset(heard: list[Heard], form: LineFormat) -> list[Heard]:
    """Opening a port resets many boards, and what they had printed before may still arrive.

    Such lines come at once. A pause follows, which the stamps on its two sides do not show.
    """
    stamps = [(place, own) for place, own in enumerate(heard) if own.stamp]
    for (_, before), (place, after) in reversed(list(pairwise(stamps))):
        if before.time < _SAMPLE and (pause := after.time - before.time) > _PAUSE:
            step = _step(before, after, form)
            is_back = bool(before.stamp and after.stamp and after.stamp.value < before.stamp.value)
            if step < pause - _SAMPLE or (is_back and step > pause + _SAMPLE):
                return heard[place:]
    return heard


def require_unit(heard: Sequence[Heard], form: LineFormat) -> None:
    """Refuse a unit that the host's clock shows to be a thousand times off."""
    stamps = [own for own in heard if own.stamp]
    channel = stamps[-1].stamp and stamps[-1].stamp.channel
    stamps = [own for own in stamps if own.stamp and own.stamp.channel == channel]
    pairs = [(a, b) for a, b in pairwise(stamps) if b.time > stamps[0].time]
    board_seconds = sum(_step(a, b, form) for a, b in pairs)
    if problem := unit_problem(board_seconds, stamps[-1].time - stamps[0].time, form):
        raise DeviceError(problem)


def unit_problem(board_seconds: float, host_seconds: float, form: LineFormat) -> str | None:
    """What to say if one span had these lengths on the two clocks, and they disagree."""
    if board_seconds <= 0 or host_seconds < _LEAST_SPAN:
        return None
    pace = board_seconds / host_seconds
    power = 1000.0 ** round(math.log(pace, 1000))
    if power != 1 and 1 / 1.6 < pace / power < 1.6:
        right = format_si(float(form.unit / power), "s")
    elif host_seconds > _LONG_SPAN and not 1 / 1.3 < pace < 1.3:
        right = format_si(float(form.unit / pace), "s", 2)
    else:
        return None
    return (
        f"With a unit of {format_si(float(form.unit), 's')}, the board's clock runs {pace:.4g} "
        f"times as fast as this computer's, so it counts in about {right}. Put its unit in the "
        f"address, as in ?unit={right.removeprefix('1 ').replace(' ', '').replace('µ', 'u')}."
    )


def _step(before: Heard, after: Heard, form: LineFormat) -> float:
    """Seconds on the board's clock, if it went forward."""
    first, second = ((own.stamp and form.ticks(own.stamp)) or 0 for own in (before, after))
    return float((second - first if second >= first else (second - first) % form.wrap) * form.tick)


def _advice(heard: bytes) -> str:
    lines = heard.strip().splitlines()
    if not lines:
        return "Check that it is powered and sees edges, or give it longer with ?wait=30."
    line = lines[-2 if len(lines) > 1 else 0].decode("ascii", "replace")  # the last may be cut
    if line.isascii() and line.expandtabs().isprintable():
        words = re.findall(r"[^\s,;:=]+", line)
        place = next((place for place, word in enumerate(words) if word[0].isdigit()), 1)
        names = ["skip"] * place + ["time"] + ["skip"] * (len(words) - place - 1)
        return f"It printed {line[:60]!r}: name its fields, as in ?columns={','.join(names[:9])}."
    return "It sent bytes that are not text: give its rate, as in ?baud=9600."
