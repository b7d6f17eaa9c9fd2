"""The two kinds of background thread. A failure in either is logged, and the thread goes on."""

import threading
import time
from collections import deque
from collections.abc import Callable

from station.live.log import Log

_LONGEST_REST = 1.0  # s


class Worker:
    """Does jobs one after another. It does not keep the program from ending."""

    def __init__(self, name: str, log: Log) -> None:
        self._name, self._log = name, log
        self._changed = threading.Condition()
        self._jobs: deque[tuple[str, Callable[[], object], Log]] = deque()

    @property
    def activity(self) -> str | None:
        """What it is doing; None if it is idle."""
        with self._changed:
            return self._jobs[0][0] if self._jobs else None

    def do(self, activity: str, job: Callable[[], object], log: Log | None = None) -> None:
        """Queue a job. What goes wrong is told to ``log``, or else to the worker's own."""
        with self._changed:
            self._jobs.append((activity, job, log or self._log))
            if len(self._jobs) == 1:
                threading.Thread(target=self._work, name=self._name, daemon=True).start()

    def wait(self, timeout: float | None = None) -> None:
        """Return once it is idle."""
        with self._changed:
            self._changed.wait_for(lambda: not self._jobs, timeout)

    def _work(self) -> None:
        while True:
            _, job, log = self._jobs[0]
            with log.catching():
                job()
            with self._changed:
                self._jobs.popleft()
                if not self._jobs:
                    self._changed.notify_all()
                    return


class Repeater:
    """Calls a function every ``period`` seconds, but for no more than ``share`` of the time."""

    def __init__(
        self, name: str, log: Log, step: Callable[[], object], period: float, share: float = 1.0
    ) -> None:
        self._log, self._step, self._period, self._share = log, step, period, share
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._repeat, name=name, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Return once the step under way has ended."""
        self._stopped.set()
        self._thread.join()

    def _repeat(self) -> None:
        told, rest, due = None, 0.0, time.monotonic()
        while not self._stopped.wait(rest):
            began = time.monotonic()
            try:
                self._step()
            except Exception as error:
                if type(error) is not told:  # it would come again forty times a second
                    self._log.add_failure(error)
                told = type(error)
            now = time.monotonic()
            spent = now - began
            due = max(due + self._period, now - self._period)  # later steps make up for a slow one
            rest = max(due - now, min(spent / self._share - spent, _LONGEST_REST))
