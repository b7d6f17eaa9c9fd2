"""The files that a bench already has, and the ones that it writes.

`load` opens any capture, and tells its format from its content.
"""

from firmware_interface.support.writing.rows import write_table
from firmware_interface.support.writing.waveforms import waveform_writer
from station.files.capture import Capture, Channel
from station.files.formats import load, load_second
from station.files.output.values import write_events, write_waveform
from station.files.points import load_points, read_columns

__all__ = [
    "Capture",
    "Channel",
    "load",
    "load_points",
    "load_second",
    "read_columns",
    "waveform_writer",
    "write_events",
    "write_table",
    "write_waveform",
]
