import socket
import threading
from contextlib import closing, contextmanager, suppress

import numpy as np
import pytest

from firmware_interface.instruments import instrument as module
from firmware_interface.instruments.instrument import Instrument, NoAnswer
from firmware_interface.protocol.frames import MAX_BLOCK
from firmware_interface.support.errors import DeviceError, InputError
from tests.software_usb import PACKET, TmcDevice, usb_bus


@contextmanager
def over_usb(respond):
    device = TmcDevice(respond)
    with usb_bus(device), closing(Instrument(device.address)) as instrument:
        yield instrument


@contextmanager
def over_socket(respond):
    """Serve ``respond`` on a loopback socket. If it raises `OSError`, the server hangs up."""

    def converse(connection):
        with suppress(OSError), connection, connection.makefile("rb") as lines:
            for line in filter(bytes.strip, lines):
                connection.sendall(respond(line) or b"")

    def serve():
        with suppress(OSError):
            while True:
                threading.Thread(target=converse, args=listener.accept()[:1], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        address = f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        with closing(Instrument(address)) as instrument:
            yield instrument
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)


each_link = pytest.mark.parametrize("link", [over_usb, over_socket])


def payload(size):
    """Bytes that look like terminators, padding and headers."""
    return np.random.default_rng(size).choice(list(b"\n\r\0#1"), size).astype(np.uint8).tobytes()


@each_link
def test_blocks_of_every_size_around_the_packet_boundaries_arrive_whole(link):
    def respond(message):
        size = message.split()[1]
        return b"#%d%b%b\n" % (len(size), size, payload(int(size)))

    ends = (3 * PACKET, 1024, 4096, MAX_BLOCK)
    with link(respond) as instrument:
        for size in [size for end in ends for size in range(end - 3 * PACKET, end + 1)]:
            assert instrument.query_block(f"DATA? {size}") == payload(size)


@each_link
def test_commands_and_lines_of_every_size_around_the_packet_boundaries_arrive_whole(link):
    with link(lambda message: message) as instrument:
        for size in range(1, 3 * PACKET):
            assert instrument.query("x" * size) == "x" * size


@each_link
@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (b"1,2,3\n", "not a definite-length block"),
        (b"#0abc\n", "not a definite-length block"),
        (b"#2x1abc\n", "not a definite-length block"),
        (b"#9999999999abc\n", "more than 16000 bytes"),
        (b"#12abc\n", "does not end in a newline"),
    ],
)
def test_a_malformed_block_is_named(link, reply, message):
    with link(lambda _: reply) as instrument, pytest.raises(DeviceError, match=message):
        instrument.query_block("DATA?")


def test_a_time_out_on_usb_is_named_and_the_next_query_works():
    with over_usb(lambda message: b"" if b"SLOW" in message else b"fine\n") as instrument:
        with pytest.raises(NoAnswer, match=r"did not answer SLOW\? in 3 s"):
            instrument.query("SLOW?")
        assert instrument.query("NEXT?") == "fine"


def test_a_late_reply_on_a_socket_is_not_taken_for_the_next(monkeypatch):
    given_up = threading.Event()

    def respond(message):
        given_up.wait(60)
        return message

    monkeypatch.setattr(module, "TIMEOUT", 0.3)
    with over_socket(respond) as instrument:
        with pytest.raises(NoAnswer):
            instrument.query("SLOW?")
        given_up.set()
        assert instrument.query("NEXT?") == "NEXT?"


def test_a_socket_that_was_hung_up_is_told_from_a_silent_one():
    def hang_up(_):
        raise OSError

    with over_socket(hang_up) as instrument, pytest.raises(DeviceError, match="cannot be reached"):
        instrument.query_block("DATA?")


def test_an_unplugged_device_is_an_error_until_it_returns():
    device = TmcDevice(lambda _: b"here\n")
    with usb_bus(device), closing(Instrument(device.address)) as instrument:
        instrument.query("*IDN?")
        device.plugged = False
        for cause in ("No such device", "No device found"):
            with pytest.raises(DeviceError, match=f"{cause}.*station devices"):
                instrument.query("*IDN?")
        device.plugged = True
        assert instrument.query("*IDN?") == "here"


def test_a_port_where_nothing_listens_is_an_error():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        instrument = Instrument(f"TCPIP::127.0.0.1::{reserved.getsockname()[1]}::SOCKET")
        with pytest.raises(DeviceError, match="Check the address"):
            instrument.query("*IDN?")


@pytest.mark.parametrize("address", ["", "/dev/ttyUSB0", "USB0::1", "TCPIP::127.0.0.1::x::SOCKET"])
def test_a_malformed_address_is_refused_with_an_example(address):
    with pytest.raises(InputError, match="::5025::SOCKET"):
        Instrument(address)


def test_a_vendors_visa_is_used_when_chosen(monkeypatch, tmp_path):
    monkeypatch.setenv("PYVISA_LIBRARY", f"{tmp_path / 'libvisa.so'}@ivi")
    with over_usb(None) as instrument, pytest.raises(DeviceError, match=r"libvisa\.so.*unset"):
        instrument.query("*IDN?")
