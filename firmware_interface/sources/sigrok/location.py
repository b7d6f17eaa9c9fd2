"""Following an analyzer whose USB address changes: when it gets its firmware, and at each replug.

sigrok calls that address ``conn``, and writes it as ``BUS.ADDRESS``. Clones share one serial
number, so an analyzer that has moved is known only as the one that was not there before.
"""

import re
import time

from firmware_interface.sources.sigrok.program import run_briefly
from firmware_interface.support.errors import DeviceError, warn

_BUS_AND_ADDRESS = re.compile(r"\d{1,3}\.\d{1,3}")
_LISTED = re.compile(r"^[\w-]+(?::conn=(\S+))? - .* channels?:", re.MULTILINE)
_OPENED = re.compile(r"Opened device on (\d+\.\d+) ")  # in libsigrok's log
_RETURN_TIMEOUT = 4.0  # s; libsigrok itself waits 3.3 s for an analyzer after an upload
_POLL = 0.2  # s


class AnalyzerLocation:
    """Where the analyzer is that the user named by ``conn``, or else the ``driver``'s only one."""

    def __init__(self, program: str, driver: str, conn: str | None) -> None:
        self._program = program
        self._driver = driver
        self._conn = conn
        self._other_conns: set[str] = set()  # of the driver's other analyzers
        self._can_move = bool(conn and _BUS_AND_ADDRESS.fullmatch(conn))

    @property
    def command(self) -> list[str]:
        """The start of a command for the analyzer, where it was last seen."""
        device = f"{self._driver}:conn={self._conn}" if self._conn else self._driver
        return [self._program, "-d", device]

    def settle(self) -> None:
        """Open the analyzer once, which uploads its firmware, and find its address after that."""
        first = run_briefly([*self.command, "--show", "-l", "3"])
        if not self._can_move:
            return
        if opened := _OPENED.search(first.log):
            self._conn = opened[1]
        present = self._scan()
        if present and self._conn not in present:
            was_there = _LISTED.search(first.output.decode(errors="replace"))
            if len(present) > 1 and not was_there:
                raise DeviceError(
                    f"No analyzer is at conn={self._conn}, since an address changes at the first "
                    f"use and at each replug. Pick one of {', '.join(present)}."
                )
            if len(present) > 1 or not was_there:
                # A system counts its addresses upward, so the last to arrive has the highest.
                warn(f"The analyzer has left conn={self._conn}. The one at {present[-1]} is used.")
            self._conn = present[-1]
        self._other_conns = set(present) - {self._conn}

    def follow(self) -> None:
        """Look for the analyzer again, in case it has been plugged in anew."""
        if self._can_move and self._conn not in (present := self._scan()):
            newcomers = set(present) - self._other_conns
            # If another has gone too, the newcomer may be that one.
            if len(newcomers) == 1 and self._other_conns <= set(present):
                (self._conn,) = newcomers

    def _scan(self) -> list[str]:
        """Return the addresses of the driver's analyzers, in order, once each has its firmware."""
        max_listed = 0
        deadline = time.monotonic() + _RETURN_TIMEOUT
        while True:
            output = run_briefly([self._program, "-d", self._driver, "--scan"]).output
            listed = _LISTED.findall(output.decode(errors="replace"))
            # One that has just been sent its firmware has no address, and then is away a while.
            present = [conn for conn in listed if _BUS_AND_ADDRESS.fullmatch(conn)]
            max_listed = max(max_listed, len(listed))
            if len(present) == max_listed or time.monotonic() > deadline:
                return sorted(present, key=lambda conn: tuple(map(int, conn.split("."))))
            time.sleep(_POLL)
