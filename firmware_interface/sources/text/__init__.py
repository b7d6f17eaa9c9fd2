"""Boards that print one timestamp a line, such as an Arduino sketch or a TAPR TICC.

Bytes from a serial port go in, and blocks of events come out. A *stamp* is the timestamp that one
line holds, with its polarity and channel if they are printed. The modules, in reading order:

- `port` reads the serial port, and notices when bytes may have gone missing.
- `lines` turns the bytes into `Stamp` objects.
- `probe` listens to the first lines, and learns the `LineFormat` that turns a stamp into ticks.
- `timeline` puts the ticks on one rising time axis, across wraps, reboots and damaged lines.
- `board` joins these into the source `TextBoard`.

Every time on the host's side is read from the port's clock, so a test can replace that clock.
"""

from firmware_interface.sources.text.board import TextBoard

__all__ = ["TextBoard"]
