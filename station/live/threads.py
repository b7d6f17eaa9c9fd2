"""The two kinds of background thread. A failure in either is logged, and the thread goes on."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from station.live.log import Log

_MAX_REST = 1.0  # s after a slow step, so that one which had to compile does not stall the next


class _QueuedJob(NamedTuple):
    activity: str
    run: Callable[[], object]
    log: Log


class Worker:
    """A queue of jobs that run one after another. It does not keep the program from ending.

    It has a thread only while it has jobs.
    """

    def __init__(self, name: str, log: Log) -> None:
        self._name = name
        self._log = log
        self._changed = threading.Condition()
        self._jobs: deque[_QueuedJob] = deque()  # the first is the one that is running

    @property
    def activity(self) -> str | None:
        """What the running job does, in words; None if there is none."""
        with self._changed:
            return self._jobs[0].activity if self._jobs else None

    def submit(self, activity: str, job: Callable[[], object], log: Log | None = None) -> None:
        """Queue a job. Its warnings and its failure go to ``log``, or else to the worker's."""
        with self._changed:
            self._jobs.append(_QueuedJob(activity, job, log or self._log))
            if len(self._jobs) == 1:
                threading.Thread(target=self._work, name=self._name, daemon=True).start()

    def wait(self, timeout: float | None = None) -> None:
        """Wait until no job is left, or for ``timeout`` seconds."""
        with self._changed:
            self._changed.wait_for(lambda: not self._jobs, timeout)

    def _work(self) -> None:
        while True:
            job = self._jobs[0]
            with job.log.catching():
                job.run()
            with self._changed:
                self._jobs.popleft()
                if not self._jobs:
                    self._changed.notify_all()
                    return


class Pace(NamedTuple):
    """A step runs every ``period`` seconds, but for at most ``max_share`` of the time."""

    period: float
    max_share: float = 1.0


class Repeater:
    """A thread that calls ``step`` again and again, from now until `stop`."""

    def __init__(self, name: str, log: Log, step: Callable[[], object], pace: Pace) -> None:
        self._log = log
        self._step = step
        self._pace = pace
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._repeat, name=name, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop repeating, and wait for the step under way to end."""
        self._stopped.set()
        self._thread.join()

    def _repeat(self) -> None:
        period, max_share = self._pace
        last_failure_type = None
        rest, due = 0.0, time.monotonic()
        while not self._stopped.wait(rest):
            began = time.monotonic()
            try:
                self._step()
            except Exception as error:
                if type(error) is not last_failure_type:  # or it would be logged at every step
                    self._log.add_failure(error)
                last_failure_type = type(error)
            now = time.monotonic()
            spent = now - began
            due = max(due + period, now - period)  # later steps make up for a slow one
            rest_for_share = min(spent / max_share - spent, _MAX_REST)
            rest = max(due - now, rest_for_share)
