"""The advice for a port that holds no board. The rest is in test_drivers.py."""

import errno
import os
import socket

import pytest
import serial

from firmware_interface.sources import board, open_source
from firmware_interface.sources.addresses import transport_for
from firmware_interface.support.errors import DeviceError, InputError
from tests.printer import printing


@pytest.mark.parametrize(
    ("printed", "advice"),
    [(b"", "station devices"), (b"1234567\r\n", "It printed text: try text://"), (b"\xf8", "baud")],
)
def test_a_port_that_does_not_answer_gets_advice_by_what_it_sent(monkeypatch, printed, advice):
    monkeypatch.setattr(board, "ANSWER_TIMEOUT", 0.5)
    with printing(idle=printed) as port, pytest.raises(DeviceError, match="No board") as error:
        open_source(port.name)
    assert advice in str(error.value)


def test_a_port_in_use_is_named():
    with printing() as port:
        first = transport_for(port.name)
        first.open()
        with pytest.raises(DeviceError, match="in use"):
            open_source(port.name)
        first.close()


@pytest.mark.skipif(os.name != "posix", reason="Windows has other names for ports")
def test_what_is_no_port_is_named(tmp_path):
    (tmp_path / "file").touch()
    for name, message in (("missing", "There is no port"), ("file", "not a serial port")):
        with pytest.raises(DeviceError, match=message):
            open_source(str(tmp_path / name))


def test_a_socket_that_does_not_listen_is_named():
    with socket.socket() as ours, pytest.raises(DeviceError, match=r"Nothing listens|timed out"):
        ours.bind(("127.0.0.1", 0))
        open_source(f"socket://127.0.0.1:{ours.getsockname()[1]}")


@pytest.mark.parametrize(
    "address", [" ", "COM3?baud=0", "COM3?baud=fast", "COM3?dtr=2", "COM3?drt=0"]
)
def test_a_bad_address_is_refused(address):
    with pytest.raises(InputError):
        transport_for(address)


@pytest.mark.parametrize("scheme", ["", "text://"])
def test_dtr_and_rts_are_set_before_the_port_is_opened(monkeypatch, scheme):
    def note(port):
        levels.append((port.port, port.baudrate, port.dtr, port.rts))
        raise OSError("enough")

    levels = []
    monkeypatch.setattr(serial.Serial, "open", note)
    with pytest.raises(DeviceError, match="enough"):
        open_source(f"{scheme}COM3?dtr=0&baud=9600&RTS=off")
    assert levels == [("COM3", 9600, False, False)]


def test_a_level_that_was_named_outlasts_the_closing():
    termios = pytest.importorskip("termios")
    with printing() as port, open(port.name, "rb", opener=_no_terminal) as file:
        settings = termios.tcgetattr(file)
        settings[2] |= termios.HUPCL
        termios.tcsetattr(file, termios.TCSANOW, settings)
        (link := transport_for(f"{port.name}?dtr=1")).open()
        link.close()
        assert not termios.tcgetattr(file)[2] & termios.HUPCL


def test_a_level_can_be_named_where_only_standard_rates_can_be_written_back(monkeypatch):
    """macOS reads 1,000,000 back from a port that has that rate, and refuses to be given it."""
    termios = pytest.importorskip("termios")
    really_set, rates = termios.tcsetattr, []

    def set_as_macos(descriptor, when, settings):
        if settings[4] > termios.B38400:
            raise termios.error(errno.EINVAL, "Invalid argument")
        really_set(descriptor, when, settings)

    def get_as_macos(descriptor, really_get=termios.tcgetattr):
        settings = really_get(descriptor)
        settings[4:6] = rates[-1:] * 2 or settings[4:6]
        return settings

    with printing() as port:
        monkeypatch.delattr(termios, "B1000000", raising=False)
        monkeypatch.setattr(serial.Serial, "BAUDRATE_CONSTANTS", {})
        monkeypatch.setattr(serial.Serial, "_set_special_baudrate", lambda _, x: rates.append(x))
        monkeypatch.setattr("serial.serialposix.BOTHER", termios.B38400, raising=False)
        monkeypatch.setattr(termios, "tcsetattr", set_as_macos)
        monkeypatch.setattr(termios, "tcgetattr", get_as_macos)
        (link := transport_for(f"{port.name}?dtr=1")).open()
        link.close()
    assert rates == [1_000_000] * 2  # at the opening, and again after the settings were written


def _no_terminal(name, flags):
    return os.open(name, flags | os.O_NOCTTY)
