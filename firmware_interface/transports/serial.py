"""Serial ports and pyserial URLs."""

import errno
import re
import sys

import serial

from firmware_interface.model import Profile, parse_si
from firmware_interface.model.address import parse_options
from firmware_interface.support.errors import DeviceError, InputError
from firmware_interface.transports.base import MAX_READ, POLL, BufferedTransport

BAUD = 1_000_000
OPTIONS = ("baud", "dtr", "rts")
_OPTION = re.compile(rf"(?<=[?&])({'|'.join(OPTIONS)})=([^&]*)&?", re.IGNORECASE)
_LEVELS = {"0": False, "off": False, "false": False, "1": True, "on": True, "true": True}
_FETCH_BYTES = 1 << 16
_MIN_TEXT_SHARE = 0.9  # of printable bytes, above which a board is taken to print text


class SerialTransport(BufferedTransport):
    """A port such as ``/dev/ttyACM0``, ``COM3`` or ``socket://host:port``.

    Options follow a question mark: ``baud``, and the levels of the lines ``dtr`` and ``rts``.
    """

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        super().__init__(address, profile)
        options = {key.lower(): value for key, value in _OPTION.findall(address)}
        self._baud = round(parse_si(options.pop("baud", BAUD)))
        if not 0 < self._baud < 2**31:
            raise InputError(f"The baud rate is {self._baud}. Give one such as 115200.")
        for line, level in options.items():
            if level.lower() not in _LEVELS:
                raise InputError(f"{line} is {level!r}. Give 0 or 1.")
        self._levels = {line: _LEVELS[level.lower()] for line, level in options.items()}
        self._name = _OPTION.sub("", address).rstrip("?&")
        if "://" not in self._name:  # a URL's other options are pyserial's
            # This refuses an unknown option. The ? in a Windows path \\?\... begins none.
            parse_options(self._name.removeprefix("\\\\?").partition("?")[2], OPTIONS, "A port")

    def _connect(self) -> None:
        # pyserial's RFC 2217 client has no write timeout, and without a timeout reads by the byte.
        is_rfc2217 = self._name.lower().startswith("rfc2217:")
        try:
            port = serial.serial_for_url(
                self._name,
                self._baud,
                timeout=POLL if is_rfc2217 else 0,
                write_timeout=None if is_rfc2217 else 1,
                exclusive=True,
                do_not_open=True,
            )
            for line, level in self._levels.items():
                setattr(port, line, level)
            port.open()
            if self._levels and sys.platform != "win32" and isinstance(port, serial.Serial):
                _keep_levels_after_closing(port)
        # What pyserial lets through depends on the system and on the URL's handler.
        except Exception as error:
            raise DeviceError(_explain_open_error(self._name, error)) from error
        if sys.platform == "win32" and isinstance(port, serial.Serial):
            port.set_buffer_size(rx_size=MAX_READ)
        self._port = port

    def _fetch(self) -> bytes:
        # The port never waits: a read that did would discard what it had when the port vanishes.
        return self._port.read(_FETCH_BYTES)

    def _disconnect(self) -> None:
        self._port.close()

    def write(self, data: bytes) -> None:
        self._require_open()
        try:
            self._port.write(data)
        except OSError as error:
            raise self._as_device_error(error) from error

    def advice(self, received: bytes) -> str:
        if not received:
            return "Check its power and firmware, and that this is its port: see 'station devices'."
        printable_count = sum(32 <= byte < 127 or byte in b"\t\r\n" for byte in received)
        if printable_count > _MIN_TEXT_SHARE * len(received):
            return f"It printed text: try text://{self._name}."
        return (
            f"It sent bytes that are not frames at {self._baud} baud: give its rate, as in "
            f"{self._name}?baud=115200, or try text://{self._name} if it prints text."
        )


def _keep_levels_after_closing(port: serial.Serial) -> None:
    """Stop DTR and RTS from falling at the close, since their next rise would reset an Arduino."""
    import termios

    iflag, oflag, cflag, lflag, _, _, characters = termios.tcgetattr(port.fileno())
    # macOS refuses a rate that is not standard here, even the one that the port has. So set a
    # standard rate, and then let pyserial's setter restore the true one.
    rate = termios.B38400
    settings = [iflag, oflag, cflag & ~termios.HUPCL, lflag, rate, rate, characters]
    termios.tcsetattr(port.fileno(), termios.TCSANOW, settings)
    port.baudrate = port.baudrate


def _explain_open_error(name: str, error: Exception) -> str:
    """Return a message that says why a port did not open, and what to do."""
    number = getattr(error, "errno", None)
    text = str(error)
    # On Windows pyserial gives only the text of the error, and "access denied" means in use.
    if number == errno.ENOENT or "FileNotFoundError" in text:
        return f"There is no port {name}. Check the cable, and see 'station devices'."
    if number in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:
        return f"{name} is in use. Close the other program, such as a serial monitor."
    if number == errno.EACCES:
        return f"You may not open {name}. Join its group (dialout or uucp) and log in again."
    if isinstance(error.__context__, ConnectionRefusedError):
        return f"Nothing listens at {name}. Start the board's server, and check the port number."
    if number == errno.EISDIR or "Could not configure port" in text:
        return f"{name} is not a serial port. See 'station devices'."
    return f"Cannot open {name}: {text.rstrip('.')}. Check the address, or see 'station devices'."
