"""What the user is told, from any thread."""

import logging
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from firmware_interface.support.errors import Cancelled, StationError, collected_warnings, describe

Level = Literal["info", "warning", "error", "relief"]  # "relief" withdraws the last warning

MAX_MESSAGES = 2000


@dataclass(frozen=True)
class LogMessage:
    """``detail`` is for the log alone, such as a traceback."""

    level: Level
    text: str
    detail: str = ""
    time: datetime = field(default_factory=datetime.now)


class Log:
    """Messages that wait to be shown. The oldest are dropped if nobody takes them.

    ``fault`` is the last exception that was the program's own mistake.
    """

    def __init__(self) -> None:
        self.fault: BaseException | None = None
        self._waiting: deque[LogMessage] = deque(maxlen=MAX_MESSAGES)

    def add(self, level: Level, text: str, detail: str = "") -> None:
        logging.getLogger(__name__).debug("%s: %s %s", level, text, detail)
        self._waiting.append(LogMessage(level, text, detail))

    def add_failure(self, error: BaseException) -> None:
        detail = ""
        if not isinstance(error, StationError | OSError):
            self.fault, detail = error, "".join(traceback.format_exception(error))
        text = describe(error) if isinstance(error, Exception) else repr(error)
        self.add("info" if isinstance(error, Cancelled) else "error", text, detail)

    @contextmanager
    def hearing(self) -> Iterator[None]:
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
            with self.hearing():
                yield
        except Exception as error:
            self.add_failure(error)

    def take(self) -> list[LogMessage]:
        return [self._waiting.popleft() for _ in range(len(self._waiting))]
