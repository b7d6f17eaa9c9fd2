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

_Entry = tuple[Callable[[Any], Any], Any, Future[Any]]  # a function, its task, and its result

_TASKS_PER_PROCESS = 8  # a worker takes as long to start as about so many fits
_MAX_PROCESSES = 8  # each holds some 200 MB
_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Workers:
    """A queue of tasks, which this thread and the workers empty together."""

    def __init__(self) -> None:
        self.waiting: queue.SimpleQueue[_Entry | None] = queue.SimpleQueue()  # None stops a feeder

    def map(
        self,
        function: Callable[[_Task], _Result],
        tasks: Sequence[_Task],
        done: Callable[[int], None],
    ) -> list[_Result]:
        """Return each task's result. ``done`` is called with how many are ready, and may raise."""
        futures: list[Future[_Result]] = [Future() for _ in tasks]
        for task, future in zip(tasks, futures, strict=True):
            self.waiting.put((function, task, future))
        while entry := self._take():
            done(sum(future.done() for future in futures))
            _, task, future = entry
            future.set_result(function(task))
        return [future.result() for future in futures]

    def _take(self) -> _Entry | None:
        try:
            return self.waiting.get_nowait()
        except queue.Empty:
            return None

    def feed(self, process: "subprocess.Popen[bytes]") -> None:
        """Hand tasks to one worker until told to stop. One that never starts gets none."""
        assert process.stdin and process.stdout
        if not process.stdout.read(1):  # a worker sends one byte when it is ready
            return
        function_sent = None
        while entry := self.waiting.get():
            function, task, future = entry
            try:
                # The function holds what all tasks have in common, and is sent only once.
                pickle.dump((None if function is function_sent else function, task), process.stdin)
                process.stdin.flush()
                function_sent = function
                result, error = pickle.load(process.stdout)
            except Exception:
                text = "A worker process ended early. Check the memory, or take fewer channels."
                future.set_exception(StationError(text))
                return
            if error:
                future.set_exception(error)
            else:
                future.set_result(result)


@contextmanager
def workers_for(task_count: int) -> Iterator[Workers]:
    """Start as many workers as so many tasks are worth. They are ended however the block ends."""
    workers, started = Workers(), []
    process_count = min(os.cpu_count() or 1, task_count // _TASKS_PER_PROCESS, _MAX_PROCESSES)
    try:
        for _ in range(process_count - 1):  # this process is one of them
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
    tasks, answers = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr  # so that a stray print cannot spoil the answers
    answers.write(b"\n")
    function: Any = None
    answer: tuple[Any, Exception | None]
    while True:
        answers.flush()
        new_function, task = pickle.load(tasks)
        function = new_function or function
        try:
            answer = function(task), None
        except Exception as error:
            answer = None, error
        pickle.dump(answer, answers)
