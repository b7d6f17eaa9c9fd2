"""Events or samples in, a waveform out. Nothing here knows a board, a file or a screen.

Every route is the same. An `intake` completes the events with their sign or level, and a `decoding`
pushes them through one of the `decoders`, whose output it gathers into a `diagnosis`. A `stream`
does that block by block, and a record that is in memory is one push (`result`).

The decoders stand on three parts: `dense` is the paper in its exact form, `engine` reaches the same
limit in linear time, and `repair` deals with events that were missed or added. `pulses` is
no decoder, since it gives a table and no waveform.
"""

from station.reconstruction.bandwidth import bandwidth_of
from station.reconstruction.dense import Bounds
from station.reconstruction.diagnosis import Diagnosis
from station.reconstruction.events import iterates, reconstruct
from station.reconstruction.generalised import reconstruct_samples
from station.reconstruction.methods import METHODS
from station.reconstruction.options import CONTEXT
from station.reconstruction.points import interpolate
from station.reconstruction.reconstructor import Reconstructor
from station.reconstruction.repair.completion import Completer, complete
from station.reconstruction.repair.glitches import Glitch
from station.reconstruction.residuals import residuals
from station.reconstruction.result import Reconstruction

__all__ = [
    "CONTEXT",
    "METHODS",
    "Bounds",
    "Completer",
    "Diagnosis",
    "Glitch",
    "Reconstruction",
    "Reconstructor",
    "bandwidth_of",
    "complete",
    "interpolate",
    "iterates",
    "reconstruct",
    "reconstruct_samples",
    "residuals",
]
