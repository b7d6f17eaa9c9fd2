"""``scope://``: a bench oscilloscope, which sees the encoder's pins and its input on one clock.

``probes.py`` reads the address, ``records.py`` turns one record into events and a reference,
``advice.py`` judges the oscilloscope's settings by it, and ``source.py`` takes one after another.
"""

from firmware_interface.sources.scope.source import ScopeBoard

__all__ = ["ScopeBoard"]
