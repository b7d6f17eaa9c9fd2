import json
import os
import socket
import sys
from fnmatch import fnmatch

import pytest
import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo
from usb.backend import libusb0, libusb1, openusb

from firmware_interface.instruments import discovery
from firmware_interface.instruments.instrument import Instrument
from tests.software_usb import TmcDevice, usb_bus


def port(device, **fields):
    info = ListPortInfo(str(device), skip_link_detection=True)
    vars(info).update(fields)
    return info


@pytest.fixture(autouse=True)
def ports(monkeypatch, tmp_path):
    """List a port with no hardware behind it, one on the main board, and an Uno."""
    for name in ("ttyS0", "ttyS1", "ttyUSB0"):
        (tmp_path / name).touch()
    listed = [
        port(tmp_path / "ttyS1"),
        port(tmp_path / "ttyS0", hwid="PNP0501", description="ttyS0"),
        port(tmp_path / "ttyUSB0", hwid="USB", vid=0x2341, pid=0x43, manufacturer="Arduino"),
    ]
    monkeypatch.setattr(list_ports, "comports", lambda: listed)
    return listed


def test_usb_adapters_come_first_and_ports_without_hardware_are_left_out(tmp_path):
    assert discovery.serial_ports() == [
        discovery.Device(str(tmp_path / "ttyUSB0"), "Arduino (USB 2341:0043)"),
        discovery.Device(str(tmp_path / "ttyS0"), "ttyS0"),
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no groups for ports")
def test_a_port_without_rights_names_the_group_to_join(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "access", lambda *_: False)
    group = (tmp_path / "ttyUSB0").group()
    assert f"usermod -aG {group}" in discovery.serial_ports()[0].problem


def test_the_listed_address_reaches_that_instrument():
    devices = [TmcDevice(lambda _, name=name: name.encode() + b"\n", name) for name in "AB"]
    with usb_bus(*devices):
        listed = discovery.usb_instruments()
        assert [device.description for device in listed] == ["Test Lab Software device"] * 2
        second = Instrument(listed[1].address)
        assert second.query("*IDN?") == "B"
        second.close()


def test_listing_sends_nothing_and_opens_no_port_or_socket(cli, monkeypatch):
    def forbidden(*_, **__):
        pytest.fail("listing opened a port or a socket")

    device = TmcDevice(forbidden)
    with usb_bus(device):
        monkeypatch.setattr(socket.socket, "__init__", forbidden)
        monkeypatch.setattr(serial.Serial, "open", forbidden)
        outcome = cli("devices")
    assert (outcome.status, outcome.err) == (0, "")
    assert device.address in outcome.out and "ttyUSB0" in outcome.out
    assert device.bulk_transfers == device.handles == 0


def test_an_instrument_without_rights_is_listed_with_the_next_step(cli, monkeypatch):
    with usb_bus(TmcDevice(None, permitted=False)):
        monkeypatch.setattr(sys, "platform", "linux")
        (listed,) = json.loads(cli("devices", "--json").out)["usb"]
    assert listed["address"].startswith("USB0::0x1209::0x0001")
    assert "station devices --udev" in listed["problem"]


def test_a_missing_libusb_is_diagnosed_and_ports_are_still_listed(cli, monkeypatch):
    for backend in (libusb1, libusb0, openusb):
        monkeypatch.setattr(backend, "get_backend", lambda: None)
    monkeypatch.setitem(sys.modules, "libusb_package", None)
    outcome = cli("devices")
    assert outcome.status == 0
    assert "libusb is missing" in outcome.err
    assert "ttyUSB0" in outcome.out and "USB instruments: none" in outcome.out


def test_a_name_cannot_steer_the_terminal(cli):
    device = TmcDevice(None)
    device.strings[2] = "\x1b[2JScope"
    with usb_bus(device):
        assert "\\x1b[2JScope" in cli("devices").out


def test_the_udev_rule_matches_instruments_only(cli):
    (rule,) = [line for line in cli("devices", "--udev").out.splitlines() if line[0] != "#"]
    pattern = rule.split('ID_USB_INTERFACES}=="')[1].split('"')[0]
    assert fnmatch(":fe0301:", pattern) and fnmatch(":080650:fe0300:", pattern)
    assert not fnmatch(":030101:", pattern) and not fnmatch(":fe0102:", pattern)


def test_a_serial_number_that_is_padded_with_nuls_gives_an_address_that_can_be_pasted():
    with usb_bus(TmcDevice(lambda _: b"padded\n", serial="04451234\0\0"), TmcDevice(print)):
        address = discovery.usb_instruments()[0].address
        assert address.isprintable() and "04451234" in address
        assert Instrument(address).query("*IDN?") == "padded"
