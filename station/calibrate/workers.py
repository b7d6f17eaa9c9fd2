"""Running one function on many tasks, in this process and in one more for each further core.

A fit is mostly Python, so threads would not help. Nor does `multiprocessing` suit a library call:
its workers run the user's script again unless that has a ``__main__`` guard, and a forked copy of a
process with threads can hang. These workers are plain child processes, which take pickled tasks on
their standard input. This process works too, so nothing waits for them to start.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from firmware_interface.support.errors import StationError

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_TASKS_A_WORKER = 8  # a worker takes as long to start as about so many fits
_MOST_PROCESSES = 8  # each holds some 200 MB
_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Workers:
    """A queue of tasks, which this thread and the workers empty together."""

    def __init__(self) -> None:
        self.waiting: queue.SimpleQueue[tuple[Any, Any, Future[Any]] | None] = queue.SimpleQueue()

    def map(
        self,
        function: Callable[[_Task], _Result],
        tasks: Sequence[_Task],
        done: Callable[[int], None],
    ) -> list[_Result]:
        """Return each task's result. ``done`` is told how many are ready, and may raise."""
        futures: list[Future[_Result]] = [Future() for _ in tasks]
        for task, future in zip(tasks, futures, strict=True):
            self.waiting.put((function, task, future))
        while entry := self._take():
            done(sum(future.done() for future in futures))
            entry[2].set_result(function(entry[1]))
        return [future.result() for future in futures]

    def _take(self) -> tuple[Any, Any, Future[Any]] | None:
        try:
            return self.waiting.get_nowait()
        except queue.Empty:
            return None

    def feed(self, process: "subprocess.Popen[bytes]") -> None:
        """Hand tasks to one worker until told to stop. One that never starts gets none."""
        assert process.stdin and process.stdout
        if not process.stdout.read(1):
            return
        known = None
        while entry := self.waiting.get():
            function, task, future = entry
            try:
                # The function holds what all tasks have in common, and is sent only once.
                pickle.dump((None if function is known else function, task), process.stdin)
                process.stdin.flush()
                known, (result, error) = function, pickle.load(process.stdout)
            except Exception:
                text = "A worker process ended early. Check the memory, or take fewer channels."
                future.set_exception(StationError(text))
                return
            if error:
                future.set_exception(error)
            else:
                future.set_result(result)


@contextmanager
def workers_for(tasks: int) -> Iterator[Workers]:
    """Start as many workers as so many tasks are worth. They are ended however the block ends."""
    workers, started = Workers(), []
    try:
        for _ in range(min(os.cpu_count() or 1, tasks // _TASKS_A_WORKER, _MOST_PROCESSES) - 1):
            process = subprocess.Popen(
                [sys.executable, "-c", _SERVE, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            feeder = threading.Thread(target=workers.feed, args=(process,), daemon=True)
            started.append((process, feeder))
            feeder.start()
        yield workers
    finally:
        for process, _ in started:
            process.kill()
            workers.waiting.put(None)
        for process, feeder in started:
            feeder.join()
            with suppress(OSError), process:  # leaving it closes the pipes, and waits
                pass


def serve() -> None:
    """Be a worker: answer each task on standard input with its result or its exception."""
    tasks, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    answers.write(b"\n")
    function: Any = None
    answer: tuple[Any, Exception | None]
    while True:
        answers.flush()
        another, task = pickle.load(tasks)
        function = another or function
        try:
            answer = function(task), None
        except Exception as error:
            answer = None, error
        pickle.dump(answer, answers)
