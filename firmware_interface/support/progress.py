"""How a long job reports its progress, and how it is cancelled.

A long job takes an argument ``progress``, which it calls now and then with the fraction done and a
few words on what it is doing. That function may raise `Cancelled` to stop the job. The default is
`quietly`. If the job is decorated with `long_job` and its caller gives no ``progress``, a bar
appears after a second.
"""

import inspect
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from firmware_interface.support.bars import suitable_bar

Progress = Callable[[float, str], None]

BAR_AFTER = 1.0  # seconds; a job that is done sooner shows no bar

_P = ParamSpec("_P")
_T = TypeVar("_T")
_in_job = ContextVar("in_job", default=False)


class _Quietly:
    """A `Progress` that does nothing. Unlike a function, it prints as its name in ``help()``."""

    def __call__(self, fraction: float, activity: str) -> None:
        pass

    def __repr__(self) -> str:
        return "quietly"

    def __reduce__(self) -> str:
        return "quietly"  # a copy or a pickle is the same object, so `is quietly` still holds


quietly: Progress = _Quietly()


def progress_between(progress: Progress, start: float, end: float) -> Progress:
    """Return the progress of one stage, which takes the whole job from ``start`` to ``end``."""
    return lambda fraction, activity: progress(start + (end - start) * fraction, activity)


class LateBar:
    """A `Progress` that shows a bar once the job has taken `BAR_AFTER` seconds.

    The bar is removed when ``cleanup`` closes.
    """

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._due = time.monotonic() + BAR_AFTER
        self._draw: Progress | None = None
        cleanup.callback(self._silence)

    def __call__(self, fraction: float, activity: str) -> None:
        if self._draw is None and time.monotonic() >= self._due:
            from multiprocessing import parent_process

            bar = None if parent_process() else suitable_bar()  # a worker process shows none
            self._draw = self._cleanup.enter_context(bar) if bar else quietly
        if self._draw:
            self._draw(fraction, activity)

    def _silence(self) -> None:
        """Ignore calls after the job's end, which would otherwise open a bar that nobody closes."""
        self._draw = quietly


@contextmanager
def no_other_bars() -> Iterator[None]:
    """Keep the jobs within the block from showing bars of their own."""
    token = _in_job.set(True)
    try:
        yield
    finally:
        _in_job.reset(token)


def long_job(job: Callable[_P, _T]) -> Callable[_P, _T]:
    """Decorate a job so that a call without ``progress`` shows a `LateBar`.

    Only the outermost job of the main thread gets one.
    """
    parameters = inspect.signature(job).parameters
    is_keyword_only = parameters["progress"].kind is inspect.Parameter.KEYWORD_ONLY
    position = list(parameters).index("progress")

    @wraps(job)
    def run(*arguments: _P.args, **options: _P.kwargs) -> _T:
        has_progress = "progress" in options or (not is_keyword_only and len(arguments) > position)
        is_outermost = not _in_job.get() and threading.current_thread() is threading.main_thread()
        with no_other_bars(), ExitStack() as cleanup:
            if is_outermost and not has_progress:
                options["progress"] = LateBar(cleanup)
            return job(*arguments, **options)

    return run
