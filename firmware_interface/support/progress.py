"""How a long job reports that it is moving."""

import inspect
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

# Called with the fraction done and what is being done. Raising `Cancelled` stops the job.
Progress = Callable[[float, str], None]

BAR_AFTER = 1.0  # s

_P = ParamSpec("_P")
_T = TypeVar("_T")
_in_job = ContextVar("in_job", default=False)


def quietly(fraction: float, activity: str) -> None:
    """The `Progress` that tells nobody."""


class LateBar:
    """The `Progress` of a job whose caller gave none. It appears once the job has proved long."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup, self._due = cleanup, time.monotonic() + BAR_AFTER
        self._draw: Progress | None = None
        cleanup.callback(setattr, self, "_draw", quietly)

    def __call__(self, fraction: float, activity: str) -> None:
        if self._draw is None and time.monotonic() >= self._due:
            from multiprocessing import parent_process

            from firmware_interface.support.bars import bar_for_here

            bar = None if parent_process() else bar_for_here()
            self._draw = self._cleanup.enter_context(bar) if bar else quietly
        if self._draw:
            self._draw(fraction, activity)


@contextmanager
def no_other_bars() -> Iterator[None]:
    """Jobs within the block show no bar of their own."""
    token = _in_job.set(True)
    try:
        yield
    finally:
        _in_job.reset(token)


def long_job(job: Callable[_P, _T]) -> Callable[_P, _T]:
    """Give a bar to a call with no ``progress``, if it is the main thread's outermost job."""
    parameters = inspect.signature(job).parameters
    by_name = parameters["progress"].kind is inspect.Parameter.KEYWORD_ONLY
    place = list(parameters).index("progress")

    @wraps(job)
    def run(*arguments: _P.args, **options: _P.kwargs) -> _T:
        given = "progress" in options or (not by_name and len(arguments) > place)
        alone = not _in_job.get() and threading.current_thread() is threading.main_thread()
        with no_other_bars(), ExitStack() as cleanup:
            if alone and not given:
                options["progress"] = LateBar(cleanup)
            return job(*arguments, **options)

    return run
