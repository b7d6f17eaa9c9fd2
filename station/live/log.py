"""Messages for the user, which any thread may add and the window collects."""

import logging
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from firmware_interface.support.errors import Cancelled, StationError, collected_warnings, describe
from station.live.advice import for_the_window

Level = Literal["info", "warning", "error", "relief"]  # "relief" withdraws the last warning

MAX_MESSAGES = 2000


@dataclass(frozen=True)
class LogMessage:
    """One message. Its ``detail``, such as a traceback, is shown only in the log's window."""

    level: Level
    text: str
    detail: str = ""
    time: datetime = field(default_factory=datetime.now)


class Log:
    """Messages that wait to be shown. The oldest are dropped if nobody takes them.

    Each board and file has a log of its own, with the session's log as its ``parent``. Such a log
    keeps only its alert. Its messages and its fault go to the parent.

    Attributes:
        alert: The last warning or error that was added to this very log, until it is dismissed.
        fault: The last exception that was a mistake of the program itself.
    """

    def __init__(self, parent: "Log | None" = None) -> None:
        self.alert: LogMessage | None = None
        self.fault: BaseException | None = None
        self._root = parent or self
        self._waiting: deque[LogMessage] = deque(maxlen=MAX_MESSAGES)

    def add(self, level: Level, text: str, detail: str = "") -> None:
        """Add a message. A warning or an error becomes the alert, reworded for the window."""
        logging.getLogger(__name__).debug("%s: %s %s", level, text, detail)
        is_alert = level in ("warning", "error")
        message = LogMessage(level, for_the_window(text) if is_alert else text, detail)
        if is_alert:
            self.alert = message
        elif level == "relief" and self.alert and self.alert.level == "warning":
            self.alert = None
        self._root._waiting.append(message)

    def add_failure(self, error: BaseException) -> None:
        """Add an exception as an error, with its traceback if it is a mistake of the program."""
        detail = ""
        if not isinstance(error, StationError | OSError):
            self._root.fault = error
            detail = "".join(traceback.format_exception(error))
        text = describe(error) if isinstance(error, Exception) else repr(error)
        self.add("info" if isinstance(error, Cancelled) else "error", text, detail)

    @contextmanager
    def logging_warnings(self) -> Iterator[None]:
        """Turn the block's warnings into messages."""
        with collected_warnings() as warnings:
            try:
                yield
            finally:
                for text in warnings:
                    self.add("warning", text)

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Turn the block's warnings and its failure into messages."""
        try:
            with self.logging_warnings():
                yield
        except Exception as error:
            self.add_failure(error)

    def take(self) -> list[LogMessage]:
        """Remove the waiting messages and return them, the oldest first."""
        return [self._waiting.popleft() for _ in range(len(self._waiting))]
