"""The queries that every SCPI instrument gets: for its identity, and for its errors."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Protocol, TypeVar

from firmware_interface.instruments.instrument import Instrument, NoAnswer
from firmware_interface.support.errors import DeviceError, InputError, suggestion

_QUEUE_LENGTH = 64  # more errors or unread replies than any of the families keeps
_IDENTITY = re.compile(r"[*A-Za-z][^,:]*(,[^,]*){3,4}")  # maker, model, serial number, version
_NO_ERROR = re.compile(r"[+-]?0+\b")


def identify(instrument: Instrument) -> str:
    """Return the reply to ``*IDN?``, passing over replies that an earlier program left unread."""
    instrument.drain()
    reply = instrument.query("*IDN?")
    with suppress(NoAnswer):
        for _ in range(_QUEUE_LENGTH):
            if _IDENTITY.fullmatch(reply):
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
    instrument: Instrument, dialects: Mapping[str, _Dialect], name: str | None, kind: str
) -> tuple[str, _Dialect]:
    """Return an instrument's identity, and the dialect ``name`` or else the first that matches.

    ``kind`` is the kind of instrument for a message, such as "generator".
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
        f"{instrument.address} calls itself {identity[:80]!r}, which is not a known {kind}. Check "
        f"the address. If it speaks a known dialect, add dialect=NAME to its options: "
        f"{', '.join(dialects)}."
    )


def query_skipping_identity(instrument: Instrument, query: str, identity: str) -> str:
    """Return the reply to a query, passing over a reply to ``*IDN?`` that is still waiting.

    One waits if `identify` took an earlier program's unread identity for its own reply.
    """
    reply = instrument.query(query)
    return instrument.read(query) if reply == identity else reply


def queued_errors(query: Callable[[str], str]) -> list[str]:
    """Empty an instrument's error queue, and return what was in it."""
    errors: list[str] = []
    while len(errors) < _QUEUE_LENGTH:
        reply = query("SYST:ERR?")
        if _NO_ERROR.match(reply):
            break
        errors.append(reply)
    return errors


def says_unsupported(error: str) -> bool:
    """Return whether an error means an unknown command (-100 to -199) or option (-241)."""
    return bool(re.match(r"-(1\d\d|241)\b", error))
