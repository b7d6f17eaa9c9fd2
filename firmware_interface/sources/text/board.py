"""The source for ``text://PORT?unit=us&bits=32``: a board that prints its stamps.

Nothing is ever written to the port, where a character might open a menu.

Lines from before the reset that opening the port causes are dropped. After a silence longer than
the counter's period, the host's clock counts the wraps; if it cannot be sure, there is a gap.
Another reader of the port gives gaps and a warning on Linux, and is kept out on Windows.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

from firmware_interface.model import Profile, parse_duration, parse_si, require_positive
from firmware_interface.model.address import split_address
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.protocol import Cause, Identity
from firmware_interface.sources.base import Block, Source
from firmware_interface.sources.board import RETRY_INTERVAL, SILENCE_TIMEOUT
from firmware_interface.sources.text import probe
from firmware_interface.sources.text.lines import COLUMNS, LineReader, Stamp
from firmware_interface.sources.text.port import TextPort
from firmware_interface.sources.text.timeline import Arrival, Timeline
from firmware_interface.support.errors import DeviceError, InputError, suggestion, warn
from firmware_interface.transports import serial

_OPTIONS = ("unit", "bits", "wrap", "columns", "channels", "wait", *serial.OPTIONS)
_BAUD = "115200"
_WAIT = 12.0  # s for the first stamp; a TICC offers its menu for some seconds after a reset
_FRESH_TIME = 0.25  # s; a run that starts so soon after connecting begins with the lines seen then
_MAX_OVERSTAY = 0.5  # s by which a read can exceed its timeout; more means this process was paused
_DRAINED_BYTES = 4096  # a read of no more than this has emptied the port's backlog


class TextBoard(Source):
    """A board that prints all the time. A run is the time for which the host listens to it.

    Args:
        address: ``text://PORT``, with the options that docs/reference/instruments.md lists.
        profile: The user's profile, if any. Unless the address gives ``channels``, the board has
            at least as many channels as the profile.
        make_port: Returns the port for a serial address. All of the host's times are read from
            that port's clock.
    """

    def __init__(
        self,
        address: str,
        profile: Profile | None = None,
        *,
        make_port: Callable[[str], TextPort] = TextPort,
    ) -> None:
        super().__init__(address)
        port_name, options = split_address(address, _OPTIONS)
        if not port_name:
            raise InputError(f"{address} names no port. Write it like text://COM3?unit=us&bits=32.")
        wrap = _parse_wrap(options)
        unit = _parse_unit(options["unit"]) if "unit" in options else None
        channels = _parse_integer(options, "channels", 1, MAX_CHANNELS)
        timeout = require_positive("wait", parse_duration(options.get("wait", _WAIT)))
        self._columns = _parse_columns(options["columns"]) if "columns" in options else None
        self._port = make_port(_serial_address(port_name, options))
        self._reader = LineReader(self._columns)
        self._port.open()
        try:
            lines = probe.listen(self._port, self._reader, timeout, address)
            stamps = [line.stamp for line in lines if line.stamp]
            self._format = probe.LineFormat(unit, wrap, stamps)
            lines = probe.drop_before_reset(lines, self._format)
            probe.require_unit(lines, self._format)
        except BaseException:
            self._port.close()
            raise
        self._first_stamps = [line.stamp for line in lines]
        rate = 1 / self._format.tick
        self.identity = Identity(
            timer_hz=int(rate) if rate.denominator == 1 else float(rate),
            channels=channels or _count_channels(self._first_stamps, profile),
            name="text board",
        )
        self._timeline = Timeline(self.identity, self._format.wrap, 0.0)
        self._read_at = self._port.clock()  # the host's time of the last read or attempt to open
        self._now = 0.0  # the board's time
        self._last_event_time = 0.0  # on the board's clock
        self._silence = 0.0  # s for which the host has listened since that event
        # One event's time on the board's clock and on the host's, from which the two are compared.
        self._pace_origin: tuple[float, float] | None = None
        self._warned_topics: set[str] = set()

    def start(self) -> None:
        self._require_running(False)
        host_time = self._port.clock()
        first_stamps, self._first_stamps = self._first_stamps, []
        self._timeline = Timeline(self.identity, self._format.wrap, host_time)
        if first_stamps and host_time - self._read_at < _FRESH_TIME:
            self._push(first_stamps)
        else:
            self._discard_waiting()
        self._running = True
        self.trouble = None
        self._now = self._last_event_time = self._silence = 0.0
        self._pace_origin = None
        self._last_block_at = host_time

    def read(self, timeout: float = 0.1) -> Block:
        self._require_running(True)
        if self._port.is_open:
            self._read_port(timeout)
        else:
            self._port.wait(timeout)
            self._reconnect()
        return self._take_block(timeout)

    def stop(self) -> Block:
        if self._running and self._port.is_open:
            self._read_port(0)
        self._timeline.flush()
        block = self._take_block(0)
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
        self._read_at = self._port.clock()
        self._port.open()
        self._reader = LineReader(self._columns)

    def _reconnect(self) -> None:
        if self._port.clock() - self._read_at >= RETRY_INTERVAL:
            with suppress(DeviceError):
                self._open()
                self._timeline.lose(Cause.UNPLUGGED)

    def _discard_waiting(self) -> None:
        """Drop the lines from before the run."""
        self._reader = LineReader(self._columns)
        self._read_at = self._port.clock()
        try:
            while len(self._port.read(0)) > _DRAINED_BYTES:
                pass
        except DeviceError:
            self._port.close()
            self._open()

    def _read_port(self, timeout: float) -> None:
        try:
            self._push(self._reader.feed(self._port.read(timeout)))
        except DeviceError:
            self._timeline.flush()
            self._port.close()

    def _push(self, stamps: Iterable[Stamp | None]) -> None:
        """Hand the stamps that were just read to the timeline. None is a damaged line."""
        earliest = self._read_at
        self._read_at = self._port.clock()
        is_doubtful = earliest < self._port.doubtful_until
        for stamp in stamps:
            ticks = self._format.ticks(stamp) if stamp else None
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
                polarity = stamp.polarity or 1
                self._timeline.push(
                    Arrival(ticks, polarity, channel, earliest, self._read_at, is_doubtful)
                )
        if self._port.is_shared:
            self._warn_once(
                "shared",
                f"Another program reads {self.address} too, and what it takes is lost. "
                "Close it; it may be a serial monitor.",
            )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned_topics:
            self._warned_topics.add(topic)
            warn(message)

    def _check_pace(self, host_time: float) -> None:
        """Warn if the board's clock and the host's drift apart, which shows a wrong unit."""
        if self._pace_origin is None or host_time < self._port.doubtful_until:
            self._pace_origin = self._last_event_time, host_time
        board_origin, host_origin = self._pace_origin
        board_seconds = self._last_event_time - board_origin
        if problem := probe.unit_problem(board_seconds, host_time - host_origin, self._format):
            self._warn_once("unit", problem)

    def _take_block(self, timeout: float) -> Block:
        """Return the events that are final, and update ``trouble`` and the board's time."""
        events = self._timeline.take(self._read_at)
        host_time = self._port.clock()
        # Time for which this process was paused does not count as the board's silence.
        self._silence += min(host_time - self._last_block_at, timeout + _MAX_OVERSTAY)
        self._last_block_at = host_time
        if len(events):
            self._last_event_time = int(events.ticks[-1]) / self.identity.timer_hz
            self.trouble = None
            self._silence = 0.0
            self._check_pace(host_time)
        if not self._port.is_open:
            self.trouble = Cause.UNPLUGGED
        elif self._silence > SILENCE_TIMEOUT:
            self.trouble = self.trouble or Cause.SILENCE
        # A board that prints nothing gives no time, so the host's clock then carries the run on.
        silence = self._silence if self.trouble else 0.0
        self._now = max(self._now, self._last_event_time + silence)
        if not self._format.has_polarity:
            events = replace(events, polarity=None)
        return Block(events, None, self._now)


def _serial_address(port_name: str, options: dict[str, str]) -> str:
    """Return the port's name with those of the options that belong to the serial link."""
    link = {"baud": _BAUD} | {key: options[key] for key in serial.OPTIONS if key in options}
    return port_name + "?" + "&".join(f"{key}={value}" for key, value in link.items())


def _count_channels(stamps: Iterable[Stamp | None], profile: Profile | None) -> int:
    """Return as many channels as the first stamps or the profile show."""
    printed = max(stamp.channel or 0 for stamp in stamps if stamp) + 1
    in_profile = len(profile.channels) if profile else 1
    return min(max(printed, in_profile), MAX_CHANNELS)


def _parse_wrap(options: dict[str, str]) -> int | None:
    """Return the count at which the board's counter wraps, or None if no option states it."""
    bits = _parse_integer(options, "bits", 8, 64)
    if bits and "wrap" in options:
        raise InputError("bits and wrap both say where the counter wraps. Give one of them.")
    return 2**bits if bits else _parse_integer(options, "wrap", 1, 2**53)


def _parse_integer(options: dict[str, str], name: str, lowest: int, highest: int) -> int | None:
    if name not in options:
        return None
    text = options[name]
    if not (re.fullmatch(r"[0-9]{1,20}", text) and lowest <= int(text) <= highest):
        raise InputError(f"{name} is {text!r}. Give a whole number from {lowest} to {highest}.")
    return int(text)


def _parse_unit(text: str) -> Fraction:
    """Return the seconds of a unit such as ``us``, or of a tick such as ``62.5ns``."""
    try:
        seconds = parse_si(f"1{text}" if re.fullmatch(r"\D?s", text) else text)
    except InputError:
        seconds = 0.0
    if not 1e-15 <= seconds <= 1:
        raise InputError(f"unit is {text!r}. Give s, ms, us, ns, ps or a tick such as 62.5ns.")
    return Fraction(str(seconds))


def _parse_columns(text: str) -> tuple[str, ...]:
    names = tuple(text.split(","))
    for name in names:
        if name not in COLUMNS:
            raise InputError(f"There is no column {name!r}. {suggestion(name, COLUMNS)}")
    if "time" not in names or any(names.count(name) > 1 for name in names if name != "skip"):
        raise InputError(f"columns is {text!r}. Name time once, and the others at most once.")
    return names
