"""Taking a board's events into memory, into a recording, and to whoever listens.

A `Source` goes in. Its blocks come out as a `Run` in memory, as a recording on the disk, or one by
one through a `Listener`. The modules, in reading order:

- `acquisition` has `Acquisition`, the thread that reads one run and passes each block on, and
  `Counters`, its totals.
- `listener` has the bounded queue through which a slow consumer, such as the window, follows a run.
- `connection` has `connect`, the short way for a script to acquire a whole run into memory.
- `records` has two helpers for a source that captures in records, as an oscilloscope does.
"""

from station.acquisition.acquisition import Acquisition, Counters
from station.acquisition.connection import Connection, Run, connect
from station.acquisition.listener import SKIPPED, Listener

__all__ = ["SKIPPED", "Acquisition", "Connection", "Counters", "Listener", "Run", "connect"]
