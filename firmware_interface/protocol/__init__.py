"""The wire protocol of docs/reference/protocol.md: bytes to messages and back, with no I/O.

On the host, bytes go into a `FrameReader`, which cuts them into `Frame` objects. An
`IdentityReader` turns those into the board's `Identity`. A `RunDecoder` turns them into `Events`
and a reference `Waveform`. A run is the time from one START to its STOP, and has a number. On the
board's side, a `Sender` does the reverse.

The modules, in reading order:

- `frames` has the framing, the checksum and the commands.
- `identity` has what a board says about itself, and `stimulus` the control of its test output.
- `varints` packs the numbers of an EVENTS frame, each of which is the record of one event.
- `decoder` is the host's side of a run, and `sender` the board's.
"""

from firmware_interface.protocol.decoder import Cause, RunDecoder
from firmware_interface.protocol.frames import (
    MAX_FRAME,
    Frame,
    FrameReader,
    FrameType,
    ProtocolError,
    command,
)
from firmware_interface.protocol.identity import VERSION, Identity, IdentityReader, Reference
from firmware_interface.protocol.sender import Sender
from firmware_interface.protocol.stimulus import StimulusMessage, StimulusRange

__all__ = [
    "MAX_FRAME",
    "VERSION",
    "Cause",
    "Frame",
    "FrameReader",
    "FrameType",
    "Identity",
    "IdentityReader",
    "ProtocolError",
    "Reference",
    "RunDecoder",
    "Sender",
    "StimulusMessage",
    "StimulusRange",
    "command",
]
