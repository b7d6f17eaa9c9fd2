"""The errors that users see. A message names the cause and the next step, in a line or two."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PACKAGES = ("station", "calibration", "firmware_interface")

_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class StationError(Exception):
    """A failure whose message is meant for the user. It names the cause and the next step.

    Example:
        >>> import station
        >>> try:
        ...     station.load("missing.csv")
        ... except station.StationError as error:
        ...     print("missing.csv" in str(error))
        True
    """


class InputError(StationError, ValueError):
    """The caller's mistake: a bad value, option or file.

    Example:
        >>> import station
        >>> issubclass(station.InputError, ValueError)
        True
    """


class DeviceError(StationError, OSError):
    """The peer's failure: a board or generator that is missing, silent or wrong.

    Example:
        >>> import station
        >>> try:
        ...     station.connect("no-such-port")
        ... except station.DeviceError:
        ...     print("No board")
        No board
    """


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
    """Issue a `StationWarning`; the command line prints it to standard error."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    # It is reported at the caller's own line, however deep in these packages it arose.
    inner = (*PACKAGES, "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inner:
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
    """Any failure as a cause and a next step."""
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
    """The next step after an unknown name: the nearest known one, or all of them."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Use one of: {', '.join(choices)}."
