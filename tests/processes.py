"""The command in a process of its own, for tests that send it signals."""

import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def station_process(*words):
    """Run a command in a process. Leaving the block kills it, with no chance to clean up."""
    command = [sys.executable, "-m", "station", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as p:
        try:
            yield p
        finally:
            p.kill()
