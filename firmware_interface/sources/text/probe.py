"""Listening to a board for a moment, to learn how its lines read and whether its unit is right.

Opening a port resets many boards. So the first lines may be from before the reset, and a silence
may follow while the board boots. `listen` waits that out, and `drop_before_reset` drops such lines.
"""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from firmware_interface.model import format_si
from firmware_interface.model.units import significant
from firmware_interface.sources.text.lines import LineReader, Stamp
from firmware_interface.support.errors import DeviceError, warn
from firmware_interface.transports.base import Transport

# Seconds of lines to collect. A line that comes this soon after the opening may predate a reset.
_LISTEN_TIME = 0.3
_MAX_BOOT_TIME = 6.0  # s for which a board that falls silent at first is taken to be booting
_MIN_BOOT_TIME = 0.1  # s; no board boots faster
_POLL = 0.02  # s
_BYTES_FOR_ADVICE = 200  # the last ones received, which are examined if no stamp comes
_PICOSECOND = Fraction(1, 10**12)
_MICROSECOND = Fraction(1, 10**6)
_MAX_TICKS = 2**61  # of a stamp, if the address states no wrap
# The *pace* is the seconds that pass on the board's clock in one second on the host's.
_ROUGH_PACE_TIME = 0.15  # s after which the pace is known roughly
_CLOSE_PACE_TIME = 5.0  # s after which it is known within 10 %
_ROUGH_TOLERANCE = 1.6  # the factor by which a rough pace may miss a power of 1,000
_CLOSE_TOLERANCE = 1.3  # the factor by which a closely known pace may miss 1


class ProbedLine(NamedTuple):
    """A line's stamp, or None if it was damaged, and the seconds from the opening until it came."""

    stamp: Stamp | None
    time: float


class LineFormat:
    """The rule that turns this board's stamps into ticks.

    Args:
        unit: The seconds that a printed 1 stands for, if the address states them.
        wrap: The printed value at which the counter wraps, if the address states it.
        stamps: The board's first stamps, which show whatever the address does not state.

    Attributes:
        unit: The seconds that a printed 1 stands for.
        tick: The seconds of a tick. Decimal stamps are counted in picoseconds, or finer.
        wrap: The ticks at which the counter wraps.
        has_polarity: Whether the lines hold a polarity.
    """

    def __init__(self, unit: Fraction | None, wrap: int | None, stamps: Sequence[Stamp]) -> None:
        is_decimal = any(isinstance(stamp.value, Fraction) for stamp in stamps)
        if unit is None and is_decimal:
            unit = Fraction(1)
        elif unit is None:
            warn("The board's stamps are taken to be microseconds. Say so with ?unit=us.")
            unit = _MICROSECOND
        self.unit = unit
        self.tick = min(unit, _PICOSECOND) if is_decimal or unit == 1 else unit
        self._ticks_per_unit: int = round(unit / self.tick)
        # Most counters have 32 bits, and a wider one never steps back to be misread.
        self.wrap = (wrap or 2**32) * self._ticks_per_unit
        self._max_ticks = self.wrap if wrap else _MAX_TICKS
        self.has_polarity = stamps[-1].polarity is not None
        self._has_channel = stamps[-1].channel is not None
        if all(self.ticks(stamp) is None for stamp in stamps):
            raise DeviceError(
                f"The board printed {float(stamps[-1].value):.15g}, more than its counter can "
                "hold. Check unit, bits and wrap in the address."
            )

    def ticks(self, stamp: Stamp) -> int | None:
        """Return the stamp in ticks, or None if it is out of range or unlike the first stamps."""
        ticks = stamp.value * self._ticks_per_unit
        has_polarity = stamp.polarity is not None
        has_channel = stamp.channel is not None
        has_usual_fields = has_polarity == self.has_polarity and has_channel == self._has_channel
        has_stray_point = self._ticks_per_unit == 1 and ticks != int(ticks)
        if has_usual_fields and not has_stray_point and -self._max_ticks < ticks < self._max_ticks:
            return round(ticks)
        return None


def listen(port: Transport, reader: LineReader, timeout: float, address: str) -> list[ProbedLine]:
    """Return the first lines of a port that has just been opened, from the first stamp on.

    Stamps that come at once may predate a reset, so listening goes on until a later one comes. If
    the board printed steadily until then, that is enough. Otherwise more lines are collected.

    Raises:
        DeviceError: No stamp came within ``timeout`` seconds.
    """
    opened_at = port.clock()
    elapsed = 0.0
    deadline = timeout
    lines: list[ProbedLine] = []
    last_bytes = b""
    has_late_stamp = False
    while elapsed < deadline:
        data = port.read(_POLL)
        elapsed = port.clock() - opened_at
        last_bytes = (last_bytes + data)[-_BYTES_FOR_ADVICE:]
        stamps = reader.feed(data)
        if lines or any(stamps):
            lines += [ProbedLine(stamp, elapsed) for stamp in stamps]
        if not any(stamps) or has_late_stamp:
            continue
        if elapsed < _LISTEN_TIME:
            deadline = max(min(timeout, _MAX_BOOT_TIME), _LISTEN_TIME)
        else:
            has_late_stamp = True
            steady_from = _LISTEN_TIME - _MIN_BOOT_TIME
            is_steady = any(steady_from < line.time < _LISTEN_TIME for line in lines)
            deadline = elapsed if is_steady else elapsed + _LISTEN_TIME
    if not lines:
        raise DeviceError(
            f"No timestamps came from {address} in {timeout:g} s. {_advise(last_bytes)}"
        )
    return lines


def drop_before_reset(lines: list[ProbedLine], line_format: LineFormat) -> list[ProbedLine]:
    """Return the lines without those that the board printed before the opening reset it.

    Such lines come at once. A pause follows, which the stamps on its two sides do not show.
    """
    stamped = [(index, line) for index, line in enumerate(lines) if line.stamp]
    for (_, before), (index, after) in reversed(list(pairwise(stamped))):
        pause = after.time - before.time
        if before.time < _LISTEN_TIME and pause > _MIN_BOOT_TIME:
            assert before.stamp and after.stamp
            step = _board_seconds_between(before, after, line_format)
            is_too_short = step < pause - _LISTEN_TIME
            is_false_wrap = after.stamp.value < before.stamp.value and step > pause + _LISTEN_TIME
            if is_too_short or is_false_wrap:
                return lines[index:]
    return lines


def require_unit(lines: Sequence[ProbedLine], line_format: LineFormat) -> None:
    """Raise `DeviceError` if the host's clock shows that the board's unit is wrong."""
    channels = [line.stamp.channel for line in lines if line.stamp]
    # Only the stamps of one channel are sure to be in order.
    lines = [line for line in lines if line.stamp and line.stamp.channel == channels[-1]]
    # The lines of the first read came at one time on the host's clock, so they do not count.
    board_seconds = sum(
        _board_seconds_between(before, after, line_format)
        for before, after in pairwise(lines)
        if after.time > lines[0].time
    )
    if problem := unit_problem(board_seconds, lines[-1].time - lines[0].time, line_format):
        raise DeviceError(problem)


def unit_problem(board_seconds: float, host_seconds: float, line_format: LineFormat) -> str | None:
    """Return a message with the right unit if the two clocks disagree on a duration, or None.

    A short duration shows only a unit that is off by a power of 1,000. A long one shows any unit
    that is off by over 30 %.
    """
    if board_seconds <= 0 or host_seconds < _ROUGH_PACE_TIME:
        return None
    pace = board_seconds / host_seconds
    power = 1000.0 ** round(math.log(pace, 1000))
    if power != 1 and 1 / _ROUGH_TOLERANCE < pace / power < _ROUGH_TOLERANCE:
        right = format_si(float(line_format.unit / power), "s")
    elif host_seconds > _CLOSE_PACE_TIME and not 1 / _CLOSE_TOLERANCE < pace < _CLOSE_TOLERANCE:
        right = format_si(float(line_format.unit / pace), "s", 2)
    else:
        return None
    stated = format_si(float(line_format.unit), "s")
    option = right.removeprefix("1 ").replace(" ", "").replace("µ", "u")
    factor = significant(pace, 4)
    return (
        f"With a unit of {stated}, the board's clock runs {factor} times as fast as this "
        f"computer's, so it counts in about {right}. Put its unit in the address, as in "
        f"?unit={option}."
    )


def _board_seconds_between(before: ProbedLine, after: ProbedLine, line_format: LineFormat) -> float:
    """Return the seconds between two lines on the board's clock. A step back is a wrap."""
    assert before.stamp and after.stamp
    step = (line_format.ticks(after.stamp) or 0) - (line_format.ticks(before.stamp) or 0)
    if step < 0:
        step %= line_format.wrap
    return float(step * line_format.tick)


def _advise(received: bytes) -> str:
    """Return the next step for a board that sent ``received`` and no stamps."""
    lines = received.strip().splitlines()
    if not lines:
        return "Check that it is powered and sees edges, or give it longer with ?wait=30."
    line = lines[-2 if len(lines) > 1 else 0].decode("ascii", "replace")  # the last may be cut
    if line.isascii() and line.expandtabs().isprintable():
        words = re.findall(r"[^\s,;:=]+", line)
        position = next((index for index, word in enumerate(words) if word[0].isdigit()), 1)

        columns = ["skip"] * position + ["time"] + ["skip"] * (len(words) - position - 1)
        return f"It printed {line[:60]!r}: name its fields, as in ?columns={','.join(columns[:9])}."
    return "It sent bytes that are not text: give its rate, as in ?baud=9600."
