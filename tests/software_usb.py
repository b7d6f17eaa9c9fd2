"""A USB-TMC device in software, underneath the unmodified pyusb, pyvisa-py and PyVISA.

It stands where libusb would, and keeps to the bus's rules: packets of 64 bytes, a transfer that
ends with a short packet, and a reply only when the host has asked for one.
"""

import errno
import importlib
import struct
from array import array
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import usb.backend
import usb.backend.libusb1
from usb.core import USBError, USBTimeoutError

PACKET = 64
_HEADER = struct.Struct("<BBBxIB3x")
_DEV_DEP_MSG_OUT, _DEV_DEP_MSG_IN = 1, 2
_GET_DESCRIPTOR, _INITIATE_ABORT, _CHECK_ABORT, _GET_CAPABILITIES = 6, 3, 4, 7


class TmcDevice:
    """``respond`` takes each whole message from the host and gives the reply, or nothing."""

    def __init__(self, respond, serial="T0001", permitted=True):
        self.respond = respond
        self.strings = {1: "Test Lab", 2: "Software device", 3: serial}
        self.address = f"USB0::0x1209::0x0001::{serial}::INSTR"
        self.permitted = permitted
        self.plugged = True
        self.handles = 0
        self.bulk_transfers = 0
        self._message = self._reply = self._transfer = b""
        self._request = None
        self._aborted = False

    def is_present(self):
        return self.plugged

    def bulk_out(self, data):
        self.bulk_transfers += 1
        kind, tag, inverse, size, end = _HEADER.unpack_from(data)
        assert tag == ~inverse & 0xFF
        if kind == _DEV_DEP_MSG_IN:
            self._request = tag, size
            return
        assert kind == _DEV_DEP_MSG_OUT
        self._message += data[_HEADER.size :][:size]
        if end & 1:
            message, self._message = self._message, b""
            self._reply = self.respond(message) or b""  # a new command drops an unread reply

    def bulk_in(self, room):
        if self._aborted:
            self._aborted = False
            return b""
        if not self._transfer:
            if self._request is None or not self._reply:
                raise USBTimeoutError("Operation timed out", -7, errno.ETIMEDOUT)
            (tag, size), self._request = self._request, None
            part, self._reply = self._reply[:size], self._reply[size:]
            header = _HEADER.pack(_DEV_DEP_MSG_IN, tag, ~tag & 0xFF, len(part), not self._reply)
            self._transfer = header + part + bytes(-len(part) % 4)
        data, self._transfer = self._transfer[:room], self._transfer[room:]
        return data

    def control(self, request, value):
        if request == _GET_DESCRIPTOR:
            index = value & 0xFF
            text = self.strings[index].encode("utf-16-le") if index else b"\x09\x04"
            return bytes([len(text) + 2, 3]) + text
        if request == _INITIATE_ABORT:
            self._request, self._transfer, self._aborted = None, b"", True
        return b"\x01" + bytes(
            {_INITIATE_ABORT: 1, _CHECK_ABORT: 7, _GET_CAPABILITIES: 23}[request]
        )


class _Descriptor(SimpleNamespace):
    def __getattr__(self, name):
        return 0


class _Bus(usb.backend.IBackend):
    def __init__(self, devices):
        self.devices = devices

    def enumerate_devices(self):
        return [device for device in self.devices if device.is_present()]

    def get_device_descriptor(self, dev):
        return _Descriptor(
            idVendor=0x1209,
            idProduct=0x0001,
            iManufacturer=1,
            iProduct=2,
            iSerialNumber=3,
            bNumConfigurations=1,
        )

    def get_configuration_descriptor(self, dev, config):
        return _Descriptor(bNumInterfaces=1, bConfigurationValue=1)

    def get_interface_descriptor(self, dev, intf, alt, config):
        if alt:
            raise IndexError("no such alternate setting")
        return _Descriptor(bNumEndpoints=2, bInterfaceClass=0xFE, bInterfaceSubClass=3)

    def get_endpoint_descriptor(self, dev, ep, intf, alt, config):
        return _Descriptor(bEndpointAddress=(0x01, 0x81)[ep], bmAttributes=2, wMaxPacketSize=PACKET)

    def open_device(self, dev):
        if not _present(dev).permitted:
            raise USBError("Access denied (insufficient permissions)", -3, errno.EACCES)
        dev.handles += 1
        return dev

    def close_device(self, dev_handle):
        dev_handle.handles -= 1

    def get_configuration(self, dev_handle):
        return 1

    def claim_interface(self, dev_handle, intf):
        _present(dev_handle)

    def release_interface(self, dev_handle, intf):
        _present(dev_handle)

    def ctrl_transfer(self, dev_handle, request_type, request, value, index, data, timeout):
        return _fill(data, _present(dev_handle).control(request, value))

    def bulk_write(self, dev_handle, ep, intf, data, timeout):
        _present(dev_handle).bulk_out(bytes(data))
        return len(data)

    def bulk_read(self, dev_handle, ep, intf, buff, timeout):
        assert 0 < timeout < 60_000, "a real device that fell silent would hang the host"
        return _fill(buff, _present(dev_handle).bulk_in(len(buff)))


def _present(device):
    if not device.is_present():
        raise USBError("No such device (it may have been disconnected)", -4, errno.ENODEV)
    return device


def _fill(buffer, data):
    data = data[: len(buffer)]
    buffer[: len(data)] = array("B", data)
    return len(data)


@contextmanager
def usb_bus(*devices):
    """While this lasts, the process's USB bus holds these devices and no others."""
    bus = _Bus(devices)
    with patch.object(usb.backend.libusb1, "get_backend", lambda *_, **__: bus):
        # Without libusb, an earlier import of pyvisa-py will have given up on USB.
        importlib.import_module("pyvisa_py.usb")
        yield
