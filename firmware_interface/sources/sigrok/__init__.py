"""The source for ``sigrok://``: a logic analyzer, read live through the program sigrok-cli.

The program's output goes in, and blocks of events come out. Here a *sample* is the analyzer's: the
state of its channels at one instant. One sample is one tick. The modules, in reading order:

- `program` runs sigrok-cli as a child process.
- `location` follows the analyzer when its USB address changes.
- `device` asks the analyzer what it can do, and turns the address into a `Setup`.
- `formats` turns the program's output into samples, and the samples into events.
- `analyzer` joins these into the source `Analyzer`, which restarts the program after a fault.
"""

from firmware_interface.sources.sigrok.analyzer import Analyzer

__all__ = ["Analyzer"]
