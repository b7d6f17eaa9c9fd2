"""Things that give events and an input: a board, a logic analyzer or an oscilloscope.

The rules:

- Acquisition knows only `Source`: an identity, `start`, `read` and `stop`, which give blocks.
- No fault of the link or the board ends a run. Each becomes a gap with its cause.
- `open_source` turns an address into a source, by the one table in ``addresses.py``.
  `register_source` adds to it.
"""

from firmware_interface.sources.addresses import open_source, register_source
from firmware_interface.sources.base import EMPTY, Block, Source

__all__ = ["EMPTY", "Block", "Source", "open_source", "register_source"]
