"""Parses the addresses of boards and instruments, which look like ``scheme://place?key=value``."""

import re
from collections.abc import Collection
from urllib.parse import unquote

from firmware_interface.support.errors import InputError, suggestion


def split_address(address: str, known: Collection[str] | None = None) -> tuple[str, dict[str, str]]:
    """Return the place and the options of an address. If ``known`` is given, refuse other keys."""
    scheme, _, rest = address.partition(":")
    place, _, query = re.sub("^//", "", rest).partition("?")
    return place, parse_options(query, known, f"{scheme}://")


def parse_options(query: str, known: Collection[str] | None, subject: str) -> dict[str, str]:
    """Return the options in ``key=value&key=value``, with their keys in lower case.

    If ``known`` is given, other keys are refused. ``subject`` begins that message, as "A port"
    does.
    """
    # `parse_qsl` would turn a plus into a space, and an input such as sine:1k+dc:0.1 needs it.

    pairs = (pair.partition("=") for pair in query.split("&") if pair)
    options = {key.strip().lower(): unquote(value) for key, _, value in pairs}
    for key in options:
        if known is not None and key not in known:
            raise InputError(f"{subject} has no option {key!r}. {suggestion(key, known)}")
    return options
