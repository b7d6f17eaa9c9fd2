"""The errors and warnings that users see. Each message names the cause and the next step."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PACKAGES = ("station", "calibration", "firmware_interface")

# The list that `collected_warnings` is filling, if there is one.
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class StationError(Exception):
    """The base of all errors whose message is meant for the user."""


class InputError(StationError, ValueError):
    """A value, an option or a file that the caller gave is wrong. It is also a `ValueError`."""


class DeviceError(StationError, OSError):
    """A board or an instrument is missing, silent or misbehaving. It is also an `OSError`."""


class Cancelled(StationError):
    """The user stopped a long job. A progress callback raises it to cancel.

    Example:
        >>> import station
        >>> def progress(fraction, activity):
        ...     raise station.Cancelled("Stopped.")
        >>> try:
        ...     station.reproduce_paper("paper", progress=progress)
        ... except station.Cancelled as error:
        ...     print(error)
        Stopped.
    """


class StationWarning(UserWarning):
    """A result was produced, but the user should know something about it.

    Example:
        A script that must not go on with a doubtful result makes these errors:

        >>> import station, warnings
        >>> warnings.simplefilter("error", station.StationWarning)
    """


def warn(message: str) -> None:
    """Issue a `StationWarning`, which the command line prints to standard error."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    # The warning is reported at the user's line, however deep in these packages it arose.
    skipped = (*PACKAGES, "contextlib")
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in skipped:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StationWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's messages to `warn` in a list, and do not issue them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def describe(error: Exception) -> str:
    """Return a message for the user, with a cause and a next step, for any exception."""
    if isinstance(error, StationError):
        return str(error)
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}{error.strerror or error}. Check the name, the rights and the disk."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use a shorter record or a lower rate."
    return (
        f"{type(error).__name__}: {error}\n"
        "This is a fault in tem-station. Run again with --verbose and report the traceback."
    )


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return advice for an unknown name: the nearest known name, or else a list of them all."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Use one of: {', '.join(choices)}."
