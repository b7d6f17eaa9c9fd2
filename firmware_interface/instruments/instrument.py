"""A conversation with one SCPI instrument over PyVISA: lines of text and binary blocks.

An exchange that fails or is interrupted may leave a reply on its way, which the next query would
take for its own. So it ends the session, and the next exchange begins a new one.
"""

import functools
import logging
import os
import re
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pyvisa
from pyvisa import rname
from pyvisa.constants import StatusCode
from pyvisa.resources import MessageBasedResource

from firmware_interface.protocol import ProtocolError
from firmware_interface.protocol.frames import MAX_BLOCK
from firmware_interface.support.errors import DeviceError, InputError

TIMEOUT = 3.0  # s
_LONGEST = 600  # s
_QUIET_MS = 50
_CHUNK = 20_480
_MAX_LINE = 4096
_PROBE_MS = 200
_LONG_CHUNK = 1 << 18  # bytes of a long block that must come within one time-out
_BLOCK_HEAD = re.compile(rb"[^#]*#([1-9])")
_MAX_PREFIX = 64  # bytes before a long block, such as the command's own header
_log = logging.getLogger(__name__)


class NoAnswer(DeviceError):
    """The link is there, but the instrument let a query time out."""


class Instrument:
    """The instrument at a VISA resource. It is opened by the first exchange.

    ``timeout`` is the wait for a reply and ``delay`` the pause after each command, in seconds.
    """

    def __init__(self, address: str, timeout: float | None = None, delay: float = 0.0) -> None:
        timeout = TIMEOUT if timeout is None else timeout
        if not (0.001 <= timeout <= _LONGEST and 0 <= delay <= _LONGEST):
            raise InputError(
                f"The time-out is {timeout:g} s and the delay {delay:g} s. "
                f"Give up to {_LONGEST} s, and a time-out of at least 1 ms."
            )
        try:
            name = rname.parse_resource_name(address)
            if isinstance(name, rname.TCPIPSocket) and not 0 < int(name.port) < 2**16:
                raise ValueError("no such port")
        except ValueError as error:
            raise InputError(
                f"{address!r} is not a VISA resource. Write it like "
                "USB0::0x1AB1::0x0642::SERIAL::INSTR or TCPIP::HOST::5025::SOCKET."
            ) from error
        self.address = address
        self._timeout_ms, self._delay = round(1000 * timeout), delay
        self._usb = name.interface_type == "USB"
        # On a bare stream nothing marks a message's end, so only its own length can.
        self._stream = name.resource_class == "SOCKET" or name.interface_type == "ASRL"
        self._resource: MessageBasedResource | None = None

    def write(self, command: str) -> None:
        with self._exchange(command) as resource:
            self._send(resource, command)

    def read(self, command: str) -> str:
        """The next line, which is awaited as the reply to ``command``."""
        with self._exchange(command) as resource:
            return _read_line(resource)

    def query(self, command: str) -> str:
        with self._exchange(command) as resource:
            self._send(resource, command)
            return _read_line(resource)

    def drain(self) -> None:
        """Drop what waits on a stream. On other links, asking for no reply is an error."""
        if self._stream:
            with self._exchange("") as resource:
                resource.timeout = _QUIET_MS
                with suppress(pyvisa.VisaIOError):
                    resource.read_termination = None
                    resource.read_bytes(_MAX_LINE)
                resource.timeout, resource.read_termination = self._timeout_ms, "\n"

    def query_long_block(self, command: str) -> bytes:
        """The content of a definite-length block of any size, which may follow a header.

        The newlines after it may be left unread, since makers differ in their number.
        """
        with self._exchange(command) as resource:
            self._send(resource, command)
            resource.read_termination = None
            data = self._read_long_block(resource, command)
            resource.read_termination = "\n"
            return data

    def query_block(self, command: str) -> bytes:
        """The content of a reply that is an IEEE 488.2 definite-length block."""
        with self._exchange(command) as resource:
            self._send(resource, command)
            resource.read_termination = None  # a block holds newlines of its own
            data = self._read_block(resource, command)
            resource.read_termination = "\n"
            return data

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):  # an unplugged device cannot be released
                resource.close()

    def _send(self, resource: MessageBasedResource, command: str) -> None:
        _log.debug("-> %s", command)
        resource.write_raw(f"{command}\n".encode("ascii"))
        if self._delay:
            time.sleep(self._delay)

    def _first_byte(self, resource: MessageBasedResource) -> bytes:
        """pyvisa-py takes a closed socket for a slow one. Writing an empty line tells which."""
        resource.timeout = _PROBE_MS
        try:
            for _ in range(self._timeout_ms // _PROBE_MS - 1):
                with suppress(pyvisa.VisaIOError):
                    return resource.read_bytes(1)
                resource.write_raw(b"\n")
            return resource.read_bytes(1)
        finally:
            resource.timeout = self._timeout_ms

    def _read_block(self, resource: MessageBasedResource, command: str) -> bytes:
        if self._stream:
            reply = self._first_byte(resource)
        else:  # USB-TMC gives a whole reply to one request; small devices cannot split it
            reply = resource.read_bytes(_CHUNK, break_on_termchar=True)

        def first(count: int) -> bytes:
            nonlocal reply
            if self._stream and len(reply) < count:
                reply += resource.read_bytes(count - len(reply))
            return reply[:count]

        def wrong(what: str) -> ProtocolError:
            return ProtocolError(
                f"{self.address} answered {command} with {reply[:24]!r}, which {what}. "
                "Mend the firmware; docs/firmware.md gives the form."
            )

        digits = first(2)[1:]
        if reply[:1] != b"#" or not digits.isdigit() or not first(2 + int(digits))[2:].isdigit():
            raise wrong("is not a definite-length block")
        start = 2 + int(digits)
        stop = start + int(reply[2:start])
        if stop - start > MAX_BLOCK:
            raise wrong(f"is a block of more than {MAX_BLOCK} bytes")
        if first(stop + 1)[stop:] != b"\n" or len(reply) > stop + 1:
            raise wrong("does not end in a newline after the length that it states")
        return reply[start:stop]

    def _read_long_block(self, resource: MessageBasedResource, command: str) -> bytes:
        reply = bytearray()

        def fill_to(count: int) -> None:
            while len(reply) < count:
                size = min(count - len(reply), _LONG_CHUNK) if self._stream else _LONG_CHUNK
                if not (piece := resource.read_bytes(size, size, break_on_termchar=True)):
                    raise pyvisa.VisaIOError(StatusCode.error_timeout)
                reply.extend(piece)

        def wrong(what: str) -> ProtocolError:
            return ProtocolError(f"{self.address} answered {command} with {what}. {self._advice}")

        while not (head := _BLOCK_HEAD.match(bytes(reply[:_MAX_PREFIX]))):
            if len(reply) >= _MAX_PREFIX:
                raise wrong(f"{bytes(reply[:24])!r}, which is no block")
            fill_to(len(reply) + 1)
        fill_to(start := head.end() + int(head[1]))
        if not reply[head.end() : start].isdigit():
            raise wrong(f"{bytes(reply[:start])!r}, which is no block")
        stop = start + int(reply[head.end() : start])
        try:
            fill_to(stop + 1)
        except pyvisa.VisaIOError as error:
            raise wrong(f"a block that broke off before its {stop - start:,} bytes") from error
        if reply[stop] not in b"\r\n":
            raise wrong("a block that is longer than it says")
        return bytes(reply[start:stop])

    @contextmanager
    def _exchange(self, command: str) -> Iterator[MessageBasedResource]:
        try:
            if self._resource is None:
                self._resource = self._open()
            yield self._resource
        except BaseException as error:
            self.close()
            # pyvisa-py raises ValueError, OSError and even bare Exception for a lost device.
            if isinstance(error, Exception) and not isinstance(error, DeviceError):
                raise self._failure(command, error) from error
            raise

    def _open(self) -> MessageBasedResource:
        failures = []
        for manager in _managers():
            try:
                resource = manager.open_resource(self.address, open_timeout=self._timeout_ms)
                break
            except Exception as error:
                failures.append(error)
        else:
            raise DeviceError(
                f"{self.address} cannot be opened: {_first_line(failures[0])}. {self._advice}"
            ) from failures[0]
        if not isinstance(resource, MessageBasedResource):
            resource.close()
            raise DeviceError(f"{self.address} takes no commands. Name a USB or TCPIP resource.")
        resource.timeout = self._timeout_ms
        resource.chunk_size = _CHUNK
        resource.read_termination = "\n"
        _send_at_once(resource)
        return resource

    def _failure(self, command: str, error: Exception) -> DeviceError:
        if isinstance(error, pyvisa.VisaIOError) and error.error_code == StatusCode.error_timeout:
            wait = f"{self._timeout_ms / 1000:g} s"
            return NoAnswer(f"{self.address} did not answer {command} in {wait}. {self._advice}")
        cause = _first_line(error)
        return DeviceError(f"{self.address} cannot be reached: {cause}. {self._advice}")

    @property
    def _advice(self) -> str:
        if self._usb:
            return "Check the cable, and see what 'station devices' says."
        return "Check the address and the cable, and that no other program is using it."


def _send_at_once(resource: MessageBasedResource) -> None:
    """Keep pyvisa-py's socket from holding a command for 40 ms, as VISA asks and it does not."""
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    if isinstance(link := getattr(session, "interface", None), socket.socket):
        with suppress(OSError):  # one that did not connect says so at the first command
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _managers() -> Iterator[pyvisa.ResourceManager]:
    """The library that the user chose, or else a vendor's VISA and then the built-in one.

    Only a named resource is ever opened: listing resources would search the network.
    """
    chosen = os.environ.get("PYVISA_LIBRARY")
    if not chosen and _has_vendor_visa():
        yield pyvisa.ResourceManager("@ivi")
    try:
        yield pyvisa.ResourceManager(chosen or "@py")
    except (OSError, ValueError) as error:
        raise DeviceError(
            f"The VISA library {chosen or '@py'!r} cannot be loaded: {_first_line(error)}. "
            "Install it, or unset PYVISA_LIBRARY to use the built-in one."
        ) from error


@functools.cache
def _has_vendor_visa() -> bool:
    try:
        pyvisa.ResourceManager("@ivi")
    except (OSError, ValueError, pyvisa.Error):
        return False
    return True


def _read_line(resource: MessageBasedResource) -> str:
    line = resource.read_bytes(_MAX_LINE, break_on_termchar=True).decode("ascii", "replace")
    _log.debug("<- %r", line)
    return line.strip()


def _first_line(error: Exception) -> str:
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0].rstrip(".:")
