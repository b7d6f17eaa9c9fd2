"""Sources of events: a board, a logic analyzer or an oscilloscope.

An address goes in, and a `Source` comes out. A *run* lasts from the source's `start` to its `stop`.
Meanwhile `read` gives `Block` objects, each with the events and the reference of a stretch of time.
Acquisition uses nothing else of a source but its identity.

No fault of the link or the board ends a run. Each becomes a gap with its cause.

The modules, in reading order:

- `base` has `Source` and `Block`.
- `addresses` has the table by which `open_source` picks a source. `register_source` adds to it.
- `board` is the source for a board that speaks the wire protocol, and `stimulus` offers such a
  board's output as a signal generator.
- `text` reads boards that print timestamps, `sigrok` logic analyzers, and `scope` oscilloscopes.
"""

from firmware_interface.sources.addresses import open_source, register_source
from firmware_interface.sources.base import EMPTY, Block, Source

__all__ = ["EMPTY", "Block", "Source", "open_source", "register_source"]
