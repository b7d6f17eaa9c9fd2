"""The addresses of boards and instruments: a place, and options after a question mark."""

import re
from collections.abc import Collection
from urllib.parse import unquote

from firmware_interface.support.errors import InputError, suggestion


def split_address(address: str, known: Collection[str] | None = None) -> tuple[str, dict[str, str]]:
    """The place and the options of ``scheme://place?key=value``. Keys not ``known`` are refused."""
    scheme, _, rest = address.partition(":")
    place, _, query = re.sub("^//", "", rest).partition("?")
    return place, parse_options(query, known, f"{scheme}://")


def parse_options(query: str, known: Collection[str] | None, what: str) -> dict[str, str]:
    """The options of ``key=value&key=value``. An error says that ``what`` lacks one."""
    # Not `parse_qsl`: a plus is no space here.
    pairs = (pair.partition("=") for pair in query.split("&") if pair)
    options = {key.strip().lower(): unquote(value) for key, _, value in pairs}
    for key in options:
        if known is not None and key not in known:
            raise InputError(f"{what} has no option {key!r}. {suggestion(key, known)}")
    return options
