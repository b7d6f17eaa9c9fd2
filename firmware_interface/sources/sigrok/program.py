"""sigrok-cli as a child process.

It does not outlive the station, even one that is killed. On POSIX its next write then ends it with
SIGPIPE, and on Windows it is in a job that ends with this process.
"""

import ctypes
import logging
import os
import re
import shutil
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from firmware_interface.support.errors import DeviceError

log = logging.getLogger(__name__)

_CHUNK = 1 << 20  # bytes of one read from the pipe, and of the pipe itself on Linux
_MAX_READ = 4 << 20  # bytes that one `Program.read` returns
_MAX_BACKLOG = 64 << 20  # bytes; beyond it the analyzer overruns, which ends the program
_MAX_LOG = 1 << 14  # bytes that are kept of the standard error
_GRACE = 1.0  # s for the program to stop when asked; an overloaded one does not read its input
_ANSWER_TIMEOUT = 20.0  # s; a first look at an analyzer uploads its firmware


def locate() -> str:
    """Return the path of sigrok-cli. Its installer for Windows does not put it on the PATH."""
    roots = filter(None, map(os.environ.get, ("PROGRAMFILES", "PROGRAMFILES(X86)")))
    for folder in (None, *(Path(root, "sigrok", "sigrok-cli") for root in roots)):
        if path := shutil.which("sigrok-cli", path=folder):
            return path
    raise DeviceError(
        "sigrok:// needs the program sigrok-cli, which is not on the PATH. Install it: 'sudo apt "
        "install sigrok-cli sigrok-firmware-fx2lafw', 'brew install sigrok-cli', or for Windows "
        "from sigrok.org/wiki/Downloads."
    )


if sys.platform == "win32":

    @cache
    def _job() -> ctypes.c_void_p:
        """Return a job whose processes Windows kills when this process ends.

        The job's only handle is never closed, so the system closes it at that time.
        """
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        information_class = 9  # JobObjectExtendedLimitInformation
        kill_on_close = 0x2000  # JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
        struct_size = 144 if sys.maxsize > 2**32 else 112
        information = struct.pack("16xI", kill_on_close).ljust(struct_size, b"\0")
        kernel.SetInformationJobObject(job, information_class, information, len(information))
        return job


class Program:
    """One run of sigrok-cli. A thread empties its pipe, so a busy caller causes no overrun.

    Attributes:
        status: The exit status, after `close`.
        log: The end of the standard error, after `close`.
        complaint: The last lines of that log, as one line for a message.
    """

    def __init__(self, command: Sequence[str]) -> None:
        log.debug("running %s", " ".join(command))
        self.status: int | None = None
        self.log = self.complaint = ""
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (`close` closes it)
        try:
            self._process = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env={**os.environ, "LC_ALL": "C"},
                # Ctrl-C is for the station, which then ends the run in order.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            self._errors.close()
            raise DeviceError(
                f"Cannot run {command[0]}: {error.strerror}. Reinstall it."
            ) from error
        if sys.platform == "win32":
            handle = ctypes.c_void_p(self._process._handle)  # type: ignore[attr-defined]
            ctypes.windll.kernel32.AssignProcessToJobObject(_job(), handle)
        self._backlog = bytearray()
        self._at_end = False
        self._closing = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._keep_fetching, name="sigrok", daemon=True)
        self._thread.start()

    @property
    def ended(self) -> bool:
        """Whether its output has ended, and all of that has been read."""
        return self._at_end and not self._backlog

    def read(self, timeout: float) -> bytes:
        """Return the oldest output, cut anywhere. Wait up to ``timeout`` seconds for some."""
        with self._changed:
            self._changed.wait_for(lambda: self._backlog or self._at_end, timeout)
            data = bytes(self._backlog[:_MAX_READ])
            del self._backlog[:_MAX_READ]
            self._changed.notify_all()
        return data

    def wait(self, timeout: float) -> bool:
        """Wait up to ``timeout`` seconds for the output to end, and return whether it has."""
        with self._changed:
            return self._changed.wait_for(lambda: self._at_end, timeout)

    def close(self) -> None:
        """End the process. What it had sent can still be read."""
        if self._closing:
            return
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        process = self._process
        assert process.stdin and process.stdout
        with suppress(OSError), process.stdin:
            process.stdin.write(b"\n")  # any key stops it
        try:
            process.wait(_GRACE)
        except subprocess.TimeoutExpired:
            process.kill()
        self.status = process.wait()
        self._thread.join(_GRACE)
        process.stdout.close()
        with self._errors as errors:
            size = errors.seek(0, os.SEEK_END)
            errors.seek(max(size - _MAX_LOG, 0))
            self.log = errors.read().decode(errors="replace")
        lines = self.log[-400:].strip().splitlines()[-3:]
        self.complaint = " ".join(line.strip().removeprefix("sr: ") for line in lines)
        log.debug("sigrok-cli ended with status %d. %s", self.status, self.complaint)

    def _keep_fetching(self) -> None:
        pipe = self._process.stdout
        assert pipe
        if sys.platform == "linux":
            import fcntl

            with suppress(OSError):  # the usual 64 kB fill in 3 ms, less than a turn of the GIL
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _CHUNK)
        with suppress(OSError, ValueError):
            while data := pipe.read(_CHUNK):
                with self._changed:
                    self._backlog += data
                    self._changed.notify_all()
                    self._changed.wait_for(
                        lambda: len(self._backlog) < _MAX_BACKLOG or self._closing
                    )
        with self._changed:
            self._at_end = True
            self._changed.notify_all()


class Answer(NamedTuple):
    """What a short run printed. See `Program` for the complaint and the log."""

    output: bytes
    complaint: str
    log: str


def run_briefly(command: Sequence[str], enough: bytes | None = None) -> Answer:
    """Run sigrok-cli to its end, or until its output has matched the pattern ``enough``."""
    output = b""
    deadline = time.monotonic() + _ANSWER_TIMEOUT
    with closing(Program(command)) as program:
        while not (program.ended or (enough and re.search(enough, output))):
            if (remaining := deadline - time.monotonic()) < 0:
                raise DeviceError(
                    f"sigrok-cli did not answer in {_ANSWER_TIMEOUT:g} s. "
                    "Plug the analyzer in again."
                )
            output += program.read(remaining)
    return Answer(output, program.complaint, program.log)
