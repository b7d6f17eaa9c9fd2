"""Choosing and opening the source that an address names."""

from __future__ import annotations

import pkgutil
import re
from collections.abc import Callable

from firmware_interface.model import Profile
from firmware_interface.sources.base import Source
from firmware_interface.sources.board import Board
from firmware_interface.support.errors import InputError
from firmware_interface.transports.base import Transport

Driver = Callable[[str, Profile | None], Source | Transport]

# How an address begins, and what serves it: a source, or a link to a board that speaks the wire
# protocol. The last match wins. A driver that is given by name is imported when it is used.
DRIVERS: dict[str, Driver | str] = {
    ".": "firmware_interface.transports.serial:SerialTransport",
    "(USB|TCPIP|GPIB|ASRL|VICP|PXI|VXI)[^:]*::": "firmware_interface.transports.visa:VisaTransport",
    "sim:": "firmware_interface.transports.sim:SimTransport",
    "sigrok:": "firmware_interface.sources.sigrok:Analyzer",
    "scope:": "firmware_interface.sources.scope:ScopeBoard",
    "text:": "firmware_interface.sources.text:TextBoard",
}


def driver_for(address: str) -> Driver:
    """Return the class or function that serves ``address``."""
    for pattern, driver in reversed(DRIVERS.items()):
        if re.match(pattern, address, re.IGNORECASE):
            return pkgutil.resolve_name(driver) if isinstance(driver, str) else driver
    raise InputError("The board's address is empty. Name a port, or try sim://asdm.")


def open_source(address: str, *, profile: Profile | None = None) -> Source:
    """Connect to the source at ``address``. A simulated board is built from ``profile``."""
    address = address.strip()
    opened = driver_for(address)(address, profile)
    return Board(opened) if isinstance(opened, Transport) else opened


def transport_for(address: str) -> Transport:
    """Return the link to a board that speaks the wire protocol. It is not yet open."""
    address = address.strip()
    driver = driver_for(address)
    if not (isinstance(driver, type) and issubclass(driver, Transport)):
        raise InputError(
            f"A {address.partition(':')[0].lower()}:// board does not speak the protocol, so there "
            "is nothing to check. Try it with 'station acquire'."
        )
    return driver(address)


def register_source(scheme: str, source: Callable[[str, Profile | None], Source]) -> None:
    """Let a source of your own serve the addresses that begin with ``scheme://``.

    The registration holds for this process: in `station.connect`, in plans and in the window.

    Args:
        scheme: Two or more letters, digits or dashes. Registering it again replaces the source.
        source: A subclass of `Source`, or a function that returns one. It is given the whole
            address, and the user's profile or None.

    Raises:
        InputError: The scheme has other characters, or is built in.

    Example:
        >>> import station
        >>> from firmware_interface import Block, Events, Identity, Source, register_source
        >>> class Metronome(Source):
        ...     identity = Identity(timer_hz=1000, name="metronome", simulated=True)
        ...     def start(self):
        ...         self.ticks = 0
        ...     def read(self, timeout=0.1):
        ...         self.ticks += 100
        ...         return Block(Events.from_ticks([self.ticks], 1e-3), None, self.ticks / 1000)
        ...     def stop(self):
        ...         return self.read()
        >>> register_source("metronome", Metronome)
        >>> with station.connect("metronome://") as board:
        ...     board.acquire(0.35).events.times.tolist()
        [0.1, 0.2, 0.3]
    """
    pattern = f"{scheme.lower()}:"
    if not re.fullmatch("[a-z][a-z0-9-]+:", pattern) or isinstance(DRIVERS.get(pattern), str):
        raise InputError(
            f"The scheme {scheme!r} is built in, or is not a plain word of letters, digits and "
            "dashes. Choose another."
        )
    DRIVERS[pattern] = source
