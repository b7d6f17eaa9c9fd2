"""Recordings: MCAP files that are written during a run, and stay readable after a crash or damage.

Blocks go into a `Recorder`, and come out of a `Recording` unchanged. On the disk they are *chunks*.
A chunk is compressed and checked on its own, and its *header*, the message on the topic ``ledger``,
says what it holds. So any intact chunk can be read without the others.
docs/reference/recording-format.md gives the format.

The modules, in reading order:

- `packing` turns events and the reference into bytes, and back.
- `chunks` turns a block into a `Chunk` with its `ChunkHeader`, and back.
- `writer` has `Recorder`, and `schemas` describes the topics to other programs.
- `container` finds the chunks in a file that may be damaged.
- `reader` has `Recording`.
"""

from station.recording.chunks import Ending, Extent, Loss, Note
from station.recording.reader import Recording
from station.recording.writer import Recorder

__all__ = ["Ending", "Extent", "Loss", "Note", "Recorder", "Recording"]
