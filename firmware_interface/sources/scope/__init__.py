"""The source for ``scope://``: an oscilloscope that sees the encoder's pins and its input.

Each channel's points go in, one record at a time, and blocks of events come out. The input's
channel becomes the reference, on the same clock. The modules, in reading order:

- `wiring` reads the address into a `Wiring`, which says which channel sees what.
- `records` turns one record's points into a `ScopeRecord`, with its events and its reference.
- `advice` judges the oscilloscope's settings by such a record.
- `source` has `ScopeBoard`, which takes one record after another.
"""

from firmware_interface.sources.scope.source import ScopeBoard

__all__ = ["ScopeBoard"]
