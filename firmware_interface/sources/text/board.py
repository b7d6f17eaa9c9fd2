"""``text://PORT?unit=us&bits=32``: a board that prints its stamps.

Nothing is ever written to the port, where a character might open a menu.

Lines from before the reset that opening the port causes are dropped. After a silence longer than
the counter's period, the host's clock counts the wraps; if it cannot be sure, there is a gap.
Another reader of the port gives gaps and a warning on Linux, and is kept out on Windows.
"""

import re
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

from firmware_interface.model import Profile, parse_duration, parse_si, require_positive
from firmware_interface.model.address import split_address
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.protocol import Cause, Identity
from firmware_interface.sources.base import Block, Source
from firmware_interface.sources.board import RETRY, SILENCE
from firmware_interface.sources.text import probe
from firmware_interface.sources.text.lines import COLUMNS, LineReader, Stamp
from firmware_interface.sources.text.port import TextPort
from firmware_interface.sources.text.timeline import Arrival, Timeline
from firmware_interface.support.errors import DeviceError, InputError, suggestion, warn
from firmware_interface.transports import serial

_OPTIONS = ("unit", "bits", "wrap", "columns", "channels", "wait", *serial.OPTIONS)
_BAUD = "115200"
_WAIT = 12.0  # s for the first stamp; a TICC offers its menu for some seconds after a reset
_FRESH = 0.25  # s; a run that starts so soon after connecting begins with the lines seen then
_LATE = 0.5  # s by which a read can overstay without the process having stood still


class TextBoard(Source):
    """It prints all the time, so a run is only the span for which the host listens."""

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        super().__init__(address)
        port, options = split_address(address, _OPTIONS)
        if not port:
            raise InputError(f"{address} names no port. Write it like text://COM3?unit=us&bits=32.")
        bits = _whole(options, "bits", 8, 64)
        if bits and "wrap" in options:
            raise InputError("bits and wrap both say where the counter wraps. Give one of them.")
        wrap = 2**bits if bits else _whole(options, "wrap", 1, 2**53)
        unit = _unit(options["unit"]) if "unit" in options else None
        channels = _whole(options, "channels", 1, MAX_CHANNELS)
        wait = require_positive("wait", parse_duration(options.get("wait", _WAIT)))
        self._columns = _columns(options["columns"]) if "columns" in options else None
        link = {"baud": _BAUD} | {key: options[key] for key in serial.OPTIONS if key in options}
        self._port = TextPort(f"{port}?{'&'.join(map('='.join, link.items()))}")
        self._lines = LineReader(self._columns)
        self._port.open()
        try:
            heard = probe.listen(self._port, self._lines, wait, address)
            self._format = probe.LineFormat(unit, wrap, [own.stamp for own in heard if own.stamp])
            heard = probe.since_reset(heard, self._format)
            probe.require_unit(heard, self._format)
        except BaseException:
            self._port.close()
            raise
        self._first_stamps = [own.stamp for own in heard]
        seen = max(stamp.channel or 0 for stamp in self._first_stamps if stamp) + 1
        seen = max(seen, len(profile.channels) if profile else 1)
        rate = 1 / self._format.tick
        self.identity = Identity(
            timer_hz=int(rate) if rate.denominator == 1 else float(rate),
            channels=channels or min(seen, MAX_CHANNELS),
            name="text board",
        )
        self._timeline = Timeline(self.identity, self._format.wrap, 0.0)
        self._read_at = time.monotonic()
        self._now = self._heard = 0.0  # the board's time: now, and at its last event
        self._silence = 0.0  # s for which the host has listened since then
        self._origin: tuple[float, float] | None = None  # an event's time on both clocks
        self._warned: set[str] = set()

    def start(self) -> None:
        self._require_running(False)
        first, self._first_stamps, clock = self._first_stamps, [], time.monotonic()
        self._timeline = Timeline(self.identity, self._format.wrap, clock)
        if first and clock - self._read_at < _FRESH:
            self._push(first)
        else:
            self._discard_waiting()
        self._running, self.trouble = True, None
        self._now = self._heard = self._silence = 0.0
        self._origin, self._block_at = None, clock

    def read(self, timeout: float = 0.1) -> Block:
        self._require_running(True)
        if self._port.is_open:
            self._listen(timeout)
        else:
            time.sleep(timeout)
            self._reconnect()
        return self._block(timeout)

    def stop(self) -> Block:
        if self._running and self._port.is_open:
            self._listen(0)
        self._timeline.flush()
        block = self._block(0)
        if self._port.is_open:
            self.trouble = None
        elif self._running:
            block = block.with_gaps(
                *block.events.gaps, Cause.UNPLUGGED.gap(len(block.events), None)
            )
        self._running = False
        return block

    def close(self) -> None:
        self._running = False
        self._port.close()

    def _open(self) -> None:
        self._read_at = time.monotonic()
        self._port.open()
        self._lines = LineReader(self._columns)

    def _reconnect(self) -> None:
        if time.monotonic() - self._read_at >= RETRY:
            with suppress(DeviceError):
                self._open()
                self._timeline.lose(Cause.UNPLUGGED)

    def _discard_waiting(self) -> None:
        """Drop the lines from before the run."""
        self._lines, self._read_at = LineReader(self._columns), time.monotonic()
        try:
            while len(self._port.read(0)) > 4096:
                pass
        except DeviceError:
            self._port.close()
            self._open()

    def _listen(self, timeout: float) -> None:
        try:
            self._push(self._lines.feed(self._port.read(timeout)))
        except DeviceError:
            self._timeline.flush()
            self._port.close()

    def _push(self, stamps: Iterable[Stamp | None]) -> None:
        earliest, self._read_at = self._read_at, time.monotonic()
        is_doubtful = earliest < self._port.doubtful_until
        for stamp in stamps:
            ticks = stamp and self._format.ticks(stamp)
            if stamp is None or ticks is None:
                self._timeline.lose(Cause.DAMAGE)
            elif (channel := stamp.channel or 0) >= self.identity.channels:
                self._warn_once(
                    "channel",
                    f"The board printed channel {channel}, which it had not shown at first; those "
                    f"events are lost. Add channels={channel + 1} to its address.",
                )
                self._timeline.lose(Cause.INVALID)
            else:
                times = earliest, self._read_at
                self._timeline.push(
                    Arrival(ticks, stamp.polarity or 1, channel, *times, is_doubtful)
                )
        if self._port.is_shared:
            self._warn_once(
                "shared",
                f"Another program reads {self.address} too, and what it takes is lost. "
                "Close it; it may be a serial monitor.",
            )

    def _warn_once(self, about: str, message: str) -> None:
        if about not in self._warned:
            self._warned.add(about)
            warn(message)

    def _check_pace(self, clock: float) -> None:
        if self._origin is None or clock < self._port.doubtful_until:
            self._origin = self._heard, clock
        spans = self._heard - self._origin[0], clock - self._origin[1]
        if problem := probe.unit_problem(*spans, self._format):
            self._warn_once("unit", problem)

    def _block(self, timeout: float) -> Block:
        events, clock = self._timeline.take(self._read_at), time.monotonic()
        # While this process stood still, it was not the board that was silent.
        self._silence += min(clock - self._block_at, timeout + _LATE)
        self._block_at = clock
        if len(events):
            self._heard = int(events.ticks[-1]) / self.identity.timer_hz
            self.trouble, self._silence = None, 0.0
            self._check_pace(clock)
        if not self._port.is_open:
            self.trouble = Cause.UNPLUGGED
        elif self._silence > SILENCE:
            self.trouble = self.trouble or Cause.SILENCE
        self._now = max(self._now, self._heard + (self._silence if self.trouble else 0))
        if not self._format.has_polarity:
            events = replace(events, polarity=None)
        return Block(events, None, self._now)


def _whole(options: dict[str, str], name: str, least: int, most: int) -> int | None:
    if name not in options:
        return None
    text = options[name]
    if not (re.fullmatch(r"[0-9]{1,20}", text) and least <= int(text) <= most):
        raise InputError(f"{name} is {text!r}. Give a whole number from {least} to {most}.")
    return int(text)


def _unit(text: str) -> Fraction:
    try:
        seconds = parse_si(f"1{text}" if re.fullmatch(r"\D?s", text) else text)
    except InputError:
        seconds = 0.0
    if not 1e-15 <= seconds <= 1:
        raise InputError(f"unit is {text!r}. Give s, ms, us, ns, ps or a tick such as 62.5ns.")
    return Fraction(str(seconds))


def _columns(text: str) -> tuple[str, ...]:
    names = tuple(text.split(","))
    for name in names:
        if name not in COLUMNS:
            raise InputError(f"There is no column {name!r}. {suggestion(name, COLUMNS)}")
    if "time" not in names or any(names.count(name) > 1 for name in COLUMNS[:-1]):
        raise InputError(f"columns is {text!r}. Name time once, and the others at most once.")
    return names
