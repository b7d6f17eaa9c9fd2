"""What generators and supplies share: the address of one output, and switching that output safely.

An output must never stay on unnoticed. So each switching is read back, a note on the disk records
an output that is on, and nothing is switched on while the program is ending.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from firmware_interface.instruments import left_on, shutdown
from firmware_interface.instruments.conversation import identify
from firmware_interface.instruments.instrument import Instrument
from firmware_interface.model import parse_duration
from firmware_interface.model.address import parse_options
from firmware_interface.support.errors import DeviceError, InputError

_OPTIONS = ("dialect", "output", "timeout", "delay")


@dataclass(frozen=True)
class OutputAddress:
    """One output of an instrument, as an address names it.

    The address is a VISA resource, with the options ``dialect``, ``output``, ``timeout`` and
    ``delay`` after a question mark.

    Attributes:
        link: The instrument, which is opened by the first exchange.
        output: The output's number, from 1.
        dialect: The name of the dialect, or None to recognise it by ``*IDN?``.
    """

    link: Instrument
    output: int
    dialect: str | None

    @classmethod
    def parse_for(cls, kind: str, address: str, max_output: int) -> Self:
        """Check the address of a ``kind`` of instrument, such as "generator". Nothing is opened."""
        resource, _, query = address.strip().partition("?")
        options = parse_options(query, _OPTIONS, f"A {kind}")
        output = options.get("output", "1")
        if output not in [str(number) for number in range(1, max_output + 1)]:
            raise InputError(f"The {kind}'s output is {output!r}. Give its number, such as 2.")
        timeout = parse_duration(options["timeout"]) if options.get("timeout") else None
        delay = parse_duration(options.get("delay") or 0)
        return cls(Instrument(resource, timeout, delay), int(output), options.get("dialect"))


@dataclass(frozen=True)
class OutputSwitch:
    """The on/off switch of one output.

    Attributes:
        kind: The kind of instrument, such as "generator".
        name: The instrument as the subject of a message, such as "The Rigol DP800 at ...".
        send: A function that sends the command for on (True) or off (False).
        is_on: A function that asks the instrument whether the output is on.
    """

    address: OutputAddress
    kind: str
    name: str
    send: Callable[[bool], None]
    is_on: Callable[[], bool]

    def switch_on(self) -> None:
        """Note on the disk that the output may be on, and then switch it on."""
        if shutdown.ending.is_set():
            raise DeviceError(f"The program is ending, so the {self.kind}'s output stays off.")
        left_on.note_on(self._description)
        # If a signal cut this short, the "off" on a new connection could overtake this "on".
        with shutdown.uninterrupted():
            self.send_and_check(on=True)

    def switch_off(self) -> None:
        """Switch the output off, and remove the note.

        A failure gets a second try, since the link may be stale or an old reply may be in the way.
        """
        try:
            try:
                self.send_and_check(on=False)
            except DeviceError:
                self.send(False)
                identify(self.address.link)
                self.send_and_check(on=False)
        except DeviceError as error:
            raise DeviceError(
                f"The {self.kind}'s output may still be on: switch it off by hand.\n{error}"
            ) from error
        left_on.note_off(self._description)

    def send_and_check(self, *, on: bool) -> None:
        """Switch the output once, and raise `DeviceError` unless it reads back as switched."""
        self.send(on)
        if self.is_on() != on:
            raise DeviceError(
                f"{self.name} did not switch its output {'on' if on else 'off'}. "
                "Look for an overload message or another error on its panel."
            )

    @property
    def _description(self) -> str:
        return f"output {self.address.output} of the {self.kind} at {self.address.link.address}"
