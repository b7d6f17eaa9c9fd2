"""From a board to memory, to a recording and to whoever listens."""

from station.acquisition.connection import Connection, Run, connect
from station.acquisition.listener import SKIPPED, Listener
from station.acquisition.pump import Acquisition, Counters

__all__ = ["SKIPPED", "Acquisition", "Connection", "Counters", "Listener", "Run", "connect"]
