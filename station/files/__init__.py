"""The files that a bench already has, and the ones that it writes.

`load` opens any capture, and tells its format from its content.
"""

from station.files.capture import Capture, Channel
from station.files.formats import load
from station.files.output.events import write_events
from station.files.output.rows import write_table
from station.files.output.waveforms import waveform_writer, write_waveform
from station.files.points import load_points, read_columns

__all__ = [
    "Capture",
    "Channel",
    "load",
    "load_points",
    "read_columns",
    "waveform_writer",
    "write_events",
    "write_table",
    "write_waveform",
]
