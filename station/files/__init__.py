"""Reading the files of other programs and instruments, and writing a script's results.

`load` takes a path and the user's `Options`, tells the format from the file's content, and returns
a `Capture`, from which a caller takes `Events` or a `Waveform`. In between, the data are:

1. A `Table` of `Column`s, each with the `Label` that its heading gives it. Only text, workbooks
   and named arrays take this step.
2. `Contents`: the file's channels by name, before any profile is known. Every reader returns one.

A file's channel is one of three things. A *list of events* has times, and perhaps polarities. A
*pin* is a logic level, kept as its edges. A *trace* is a sampled signal, whose edges are found when
they are asked for. An *address* is the number or name by which a log of many channels says where
each event came from, and a *train* is all the times of one such channel.

The modules, in reading order:

- `options`, `contents` and `columns` define the types above.
- `formats` has `load`, and a reader for each format.
- `table` reads text in columns, and decides what the columns of any table mean.
- `variables` and `event_arrays` make tables of the arrays in NumPy, MATLAB and HDF5 files.
- `validity` reads the marks with which our own CSV and WAV files say what is not valid.
- `capture` has `Capture`, which picks channels for a profile with the help of `numbering` and
  `assembly`.
- `points` reads tables that are not captures, and `overview` draws a capture.
- `output` writes events, waveforms and pictures.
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
