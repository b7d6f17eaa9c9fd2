"""What is said alike to every SCPI instrument: who it is, and what it has refused."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Protocol, TypeVar

from firmware_interface.instruments.instrument import Instrument, NoAnswer
from firmware_interface.model import parse_duration
from firmware_interface.support.errors import DeviceError, InputError, suggestion

_QUEUE_LENGTH = 64  # more errors or unread replies than any of the families keeps


def instrument_at(resource: str, options: Mapping[str, str]) -> Instrument:
    """Return the instrument, with the ``timeout`` and the ``delay`` among an address's options."""
    timeout, delay = options.get("timeout"), options.get("delay")
    return Instrument(
        resource, parse_duration(timeout) if timeout else None, parse_duration(delay or 0)
    )


def identify(instrument: Instrument) -> str:
    """Ask for the identity, and pass over replies that an earlier program left unread."""
    instrument.drain()
    reply = instrument.query("*IDN?")
    with suppress(NoAnswer):
        for _ in range(_QUEUE_LENGTH):
            if re.fullmatch(r"[*A-Za-z][^,:]*(,[^,]*){3,4}", reply):
                break
            reply = instrument.read("*IDN?")
    return reply


class Family(Protocol):
    """An entry in a table of dialects."""

    @property
    def identity(self) -> str:
        """A pattern for the reply to ``*IDN?``."""


_Dialect = TypeVar("_Dialect", bound=Family)


def dialect_for(
    instrument: Instrument, dialects: Mapping[str, _Dialect], name: str | None, sort: str
) -> tuple[str, _Dialect]:
    """Return an instrument's identity, and the dialect that is named or else the first that fits.

    ``sort`` says what it should be, such as "generator".
    """
    if name is not None and name.lower() not in dialects:
        raise InputError(f"There is no dialect {name!r}. {suggestion(name, dialects)}")
    identity = identify(instrument)
    if name is not None:
        return identity, dialects[name.lower()]
    for dialect in dialects.values():
        if re.match(dialect.identity, identity, re.IGNORECASE):
            return identity, dialect
    raise DeviceError(
        f"{instrument.address} calls itself {identity[:80]!r}, which is not a known {sort}. Check "
        f"the address. If it speaks a known dialect, add dialect=NAME to its options: "
        f"{', '.join(dialects)}."
    )


def own_reply(instrument: Instrument, query: str, identity: str) -> str:
    """Ask a query. If `identify` took an unread identity for its reply, pass over the real one."""
    reply = instrument.query(query)
    return instrument.read(query) if reply == identity else reply


def queued_errors(query: Callable[[str], str]) -> list[str]:
    """Empty an instrument's error queue, and return what was in it."""
    errors: list[str] = []
    while len(errors) < _QUEUE_LENGTH:
        if re.match(r"[+-]?0+\b", reply := query("SYST:ERR?")):
            break
        errors.append(reply)
    return errors


def says_unsupported(error: str) -> bool:
    """Whether an error says that the model has no such command (-100 to -199) or option (-241)."""
    return bool(re.match(r"-(1\d\d|241)\b", error))


def switch_off(
    instrument: Instrument, sort: str, send: Callable[[], None], send_and_check: Callable[[], None]
) -> None:
    """Switch an output off, and try again if the link went stale or an old reply was in the way.

    ``sort`` says what the instrument is, such as "generator".
    """
    try:
        try:
            send_and_check()
        except DeviceError:
            send()
            identify(instrument)
            send_and_check()
    except DeviceError as error:
        raise DeviceError(
            f"The {sort}'s output may still be on: switch it off by hand.\n{error}"
        ) from error
