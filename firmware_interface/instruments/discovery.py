"""Listing the devices that are plugged into this computer.

Nothing is sent to a serial port or onto a network.
"""

import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

UDEV_FILE = "/etc/udev/rules.d/60-tem-station.rules"
UDEV_RULE = """\
# USB test and measurement instruments (class FE, subclass 03), for the user at the console
# and for members of plugdev.
SUBSYSTEM=="usb", ENV{DEVTYPE}=="usb_device", ENV{ID_USB_INTERFACES}=="*:fe03??:*", \
MODE="0660", GROUP="plugdev", TAG+="uaccess"
"""


@dataclass(frozen=True)
class Device:
    """A serial port or a USB instrument. It may be a board, a generator or anything else."""

    address: str
    description: str
    problem: str | None = None  # why it cannot be used as things stand, and the next step


def serial_ports() -> list[Device]:
    """Return the serial ports that have hardware behind them, USB adapters first."""
    from serial.tools.list_ports import comports

    ports = [port for port in sorted(comports()) if port.hwid != "n/a"]
    return [
        Device(port.device, _describe_port(port), _port_problem(port.device))
        for port in sorted(ports, key=lambda port: port.vid is None)
    ]


def usb_instruments() -> list[Device]:
    """Return the USB-TMC devices. The list is empty if `usb_problem` reports a problem."""
    return [_describe_instrument(device) for device in _tmc_devices() or ()]


def usb_problem() -> str | None:
    """Return why USB instruments cannot be seen and what to do, or None if they can."""
    if _tmc_devices() is not None:
        return None
    next_step = {
        "darwin": "Install it with 'brew install libusb'.",
        "win32": "Install it with 'pip install libusb-package', or use a vendor's VISA.",
    }.get(sys.platform, "Install it, on Debian with 'sudo apt install libusb-1.0-0'.")
    return f"libusb is missing or did not start, so USB instruments cannot be seen. {next_step}"


def _tmc_devices() -> list[Any] | None:
    """Return PyUSB's objects for the USB-TMC devices, or None if libusb does not work."""
    # PyVISA's own list_resources() would broadcast, and would leave out a device without rights.
    from pyvisa_py.protocols.usbtmc import find_tmc_devices
    from usb.core import NoBackendError, USBError

    try:
        return list(find_tmc_devices())
    except (NoBackendError, USBError):
        return None


def _describe_instrument(device: Any) -> Device:
    from usb.core import USBError
    from usb.util import dispose_resources

    model = f"USB0::0x{device.idVendor:04X}::0x{device.idProduct:04X}"
    try:
        # These come from the USB descriptors; the instrument's own software is not addressed.
        name = " ".join(filter(None, (device.manufacturer, device.product)))
        # Some pad their serial number with NULs, which cannot be pasted. A star matches them.
        serial = re.sub("\0+", "*", device.serial_number or "*")
        return Device(f"{model}::{serial}::INSTR", name.replace("\0", "") or "USB instrument")
    except (ValueError, NotImplementedError, USBError):
        next_step = {
            "linux": "You lack the rights to it: see 'station devices --udev'.",
            "win32": "Give it the WinUSB driver (with Zadig), or use a vendor's VISA.",
        }.get(sys.platform, "Close other programs that use it, and plug it in again.")
        return Device(
            f"{model}::?::INSTR", "USB instrument", f"Its name cannot be read. {next_step}"
        )
    finally:
        dispose_resources(device)


def _describe_port(port: Any) -> str:
    if port.vid is None:
        return str(port.description)
    name = " ".join(filter(None, (port.manufacturer, port.product))) or port.description
    return f"{name} (USB {port.vid:04x}:{port.pid:04x})"


def _port_problem(port: str) -> str | None:
    """Return what to do if the user has no rights to a port, or else None."""
    if sys.platform == "win32" or os.access(port, os.R_OK | os.W_OK):
        return None
    try:
        group = Path(port).group()
    except (KeyError, OSError):
        group = "dialout"
    return f"You lack the rights to it. Run 'sudo usermod -aG {group} $USER' and log in again."
