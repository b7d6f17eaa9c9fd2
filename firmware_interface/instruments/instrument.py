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

TIMEOUT = 3.0  # s for a reply, unless the caller gives another
_MAX_SECONDS = 600  # of a time-out or a delay
_DRAIN_MS = 50  # for which `drain` listens for old replies
_CHUNK = 20_480  # bytes of one read, which hold the whole of a board's largest block
_MAX_LINE = 4096  # bytes
_PROBE_MS = 200  # between two checks that a silent socket is still open
_LONG_CHUNK = 1 << 18  # bytes of a long block that must come within one time-out
_BLOCK_HEAD = re.compile(rb"[^#]*#(?P<digit_count>[1-9])")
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
        if not (0.001 <= timeout <= _MAX_SECONDS and 0 <= delay <= _MAX_SECONDS):
            raise InputError(
                f"The time-out is {timeout:g} s and the delay {delay:g} s. "
                f"Give up to {_MAX_SECONDS} s, and a time-out of at least 1 ms."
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
        self._timeout_ms = round(1000 * timeout)
        self._delay = delay
        self._is_usb = name.interface_type == "USB"
        # On a bare stream nothing marks a message's end, so only its own length can.
        self._is_stream = name.resource_class == "SOCKET" or name.interface_type == "ASRL"
        self._resource: MessageBasedResource | None = None

    def write(self, command: str) -> None:
        with self._exchange(command) as resource:
            self._send(resource, command)

    def read(self, command: str) -> str:
        """Return the next line. ``command`` only names the awaited reply in an error message."""
        with self._exchange(command) as resource:
            return _read_line(resource)

    def query(self, command: str) -> str:
        with self._exchange(command) as resource:
            self._send(resource, command)
            return _read_line(resource)

    def drain(self) -> None:
        """Discard old replies that wait on a socket or a serial link.

        Other links are left alone, since there a read without a query is an error.
        """
        if self._is_stream:
            with self._exchange("") as resource:
                resource.timeout = _DRAIN_MS
                with suppress(pyvisa.VisaIOError):
                    resource.read_termination = None
                    resource.read_bytes(_MAX_LINE)
                resource.timeout = self._timeout_ms
                resource.read_termination = "\n"

    def query_long_block(self, command: str) -> bytes:
        """Return the content of a definite-length block of any size, which may follow a header.

        This is for an oscilloscope's record.

        The newlines after it may be left unread, since makers differ in their number.
        """
        with self._exchange(command) as resource:
            self._send(resource, command)
            resource.read_termination = None
            data = self._read_long_block(resource, command)
            resource.read_termination = "\n"
            return data

    def query_block(self, command: str) -> bytes:
        """Return the content of a board's reply, which must be exactly one block and a newline.

        An IEEE 488.2 definite-length block is ``#``, the number of digits in the length, the
        length, and so many bytes.
        """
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

    def _read_first_byte(self, resource: MessageBasedResource) -> bytes:
        """Wait for a reply's first byte, and fail early if the socket has been closed.

        To pyvisa-py a closed socket looks like a slow one, but writing an empty line to it fails.
        """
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
        """Read a reply for `query_block`, and raise `ProtocolError` if its form is wrong."""
        if self._is_stream:
            reply = self._read_first_byte(resource)
        else:  # USB-TMC gives a whole reply to one request; small devices cannot split it
            reply = resource.read_bytes(_CHUNK, break_on_termchar=True)

        def read_up_to(count: int) -> bytes:
            """Return the reply's first ``count`` bytes, reading more from a stream if need be."""
            nonlocal reply
            if self._is_stream and len(reply) < count:
                reply += resource.read_bytes(count - len(reply))
            return reply[:count]

        def malformed(fault: str) -> ProtocolError:
            return ProtocolError(
                f"{self.address} answered {command} with {reply[:24]!r}, which {fault}. "
                "Mend the firmware; docs/reference/protocol.md gives the form."
            )

        digit_count = read_up_to(2)[1:]
        if not reply.startswith(b"#") or not digit_count.isdigit():
            raise malformed("is not a definite-length block")
        start = 2 + int(digit_count)
        length = read_up_to(start)[2:]
        if not length.isdigit():
            raise malformed("is not a definite-length block")
        stop = start + int(length)
        if stop - start > MAX_BLOCK:
            raise malformed(f"is a block of more than {MAX_BLOCK} bytes")
        if read_up_to(stop + 1)[stop:] != b"\n" or len(reply) > stop + 1:
            raise malformed("does not end in a newline after the length that it states")
        return reply[start:stop]

    def _read_long_block(self, resource: MessageBasedResource, command: str) -> bytes:
        """Read a reply for `query_long_block`, never asking a stream for more than is due."""
        reply = bytearray()

        def fill_to(count: int) -> None:
            while len(reply) < count:
                size = min(count - len(reply), _LONG_CHUNK) if self._is_stream else _LONG_CHUNK
                if not (piece := resource.read_bytes(size, size, break_on_termchar=True)):
                    raise pyvisa.VisaIOError(StatusCode.error_timeout)
                reply.extend(piece)

        def malformed(fault: str) -> ProtocolError:
            return ProtocolError(f"{self.address} answered {command} with {fault}. {self._advice}")

        while not (head := _BLOCK_HEAD.match(bytes(reply[:_MAX_PREFIX]))):
            if len(reply) >= _MAX_PREFIX:
                raise malformed(f"{bytes(reply[:24])!r}, which is no block")
            fill_to(len(reply) + 1)
        start = head.end() + int(head["digit_count"])
        fill_to(start)
        if not reply[head.end() : start].isdigit():
            raise malformed(f"{bytes(reply[:start])!r}, which is no block")
        stop = start + int(reply[head.end() : start])
        try:
            fill_to(stop + 1)
        except pyvisa.VisaIOError as error:
            raise malformed(f"a block that broke off before its {stop - start:,} bytes") from error
        if reply[stop] not in b"\r\n":
            raise malformed("a block that is longer than it says")
        return bytes(reply[start:stop])

    @contextmanager
    def _exchange(self, command: str) -> Iterator[MessageBasedResource]:
        """Yield the open resource. Any failure closes it, and an error becomes a `DeviceError`."""
        try:
            if self._resource is None:
                self._resource = self._open()
            yield self._resource
        except BaseException as error:
            self.close()
            # pyvisa-py raises ValueError, OSError and even bare Exception for a lost device.
            if isinstance(error, Exception) and not isinstance(error, DeviceError):
                raise self._as_device_error(command, error) from error
            raise

    def _open(self) -> MessageBasedResource:
        failures = []
        for manager in _resource_managers():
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
        _disable_nagle(resource)
        return resource

    def _as_device_error(self, command: str, error: Exception) -> DeviceError:
        if isinstance(error, pyvisa.VisaIOError) and error.error_code == StatusCode.error_timeout:
            wait = f"{self._timeout_ms / 1000:g} s"
            return NoAnswer(f"{self.address} did not answer {command} in {wait}. {self._advice}")
        cause = _first_line(error)
        return DeviceError(f"{self.address} cannot be reached: {cause}. {self._advice}")

    @property
    def _advice(self) -> str:
        if self._is_usb:
            return "Check the cable, and see what 'station devices' says."
        return "Check the address and the cable, and that no other program is using it."


def _disable_nagle(resource: MessageBasedResource) -> None:
    """Make a socket send each command at once, and not up to 40 ms later.

    The VISA standard asks for this, but pyvisa-py does not do it.
    """
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    if isinstance(link := getattr(session, "interface", None), socket.socket):
        with suppress(OSError):  # one that did not connect says so at the first command
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _resource_managers() -> Iterator[pyvisa.ResourceManager]:
    """Yield the VISA library that the user chose, or else a vendor's and then the built-in one.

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
