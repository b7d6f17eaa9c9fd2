"""Turn a time encoder's events, or any other samples of a signal, into an even waveform.

In go `Events` and the board's `Profile`, or point samples, or integrals over intervals. Out comes a
`Reconstruction`: values at an even rate, each with ``valid`` and ``sigma``, and a `Diagnosis`.
Nothing here knows a board, a file or a screen.

Words used throughout:

- A *sample* is one equation on the input, mostly made from the interval between two events. A
  *value* is one point of the output.
- A *Nyquist period* lasts ``1 / (2 * bandwidth)``, and *density* is samples per Nyquist period.
- The *limit* is the signal that POCS (projections onto convex sets) converges to: the bandlimited
  signal that fits the samples best. An *iterate* is the estimate after some steps of a method.
- A *cell* is the engine's unit of time, three quarters of a Nyquist period.
- A *channel* is one encoder, and a *source* is one signal of the output. They differ only if the
  profile has a mixing matrix. A *group* is a set of channels that must be decoded together.
- ``sigma`` is a value's error bar, and a value is ``valid`` if that error is small enough to use.

From an event to a value, in reading order:

1. `events` has `reconstruct` and `iterates`, and `reconstructor` has the class for streams.
   `points` and `generalised` (with `kernel_calls`) are the entries for samples that come from no
   board. `residuals` is the entry for blind calibration, and gives no waveform.
2. `options` checks the caller's options and makes a `Task` of them (`task`). It is helped by
   `methods`, `model_options` and `mixing`. For ``bandwidth="auto"``, `bandwidth` and `model_choice`
   first work out the band and the signal model from the events.
3. An `Intake` (`intake`) checks the events, sorts them by channel, and settles each one's sign and
   level. This is called *completing* them.
4. A `Decoding` (`decoding`) pushes the completed events through one of the `decoders`, which gives
   `Piece`s of output. The `decoders` package describes the steps within, and how ``sigma`` is made.
   The calibration's share of ``sigma`` comes from `calibration_error`.
5. The `Decoding` undoes any coupling capacitor (`coupling`), and turns each piece into a
   `Waveform`. Its `Survey` gathers the `Diagnosis` (`diagnosis`, `group_survey`, `group_warnings`,
   `event_rates`).

`result` drives steps 3 to 5 for a record that is in memory, in one push. `stream` drives them block
by block.

The decoders use four packages. `engine` finds the limit in linear time, and `repair` deals with
missed and stray events. `dense` has the paper's methods in their exact form, for short records.
`models` has the smooth and the band-pass signal model. `pulses` stands apart, since it gives a
table of pulses and no waveform.
"""

from station.reconstruction.bandwidth import bandwidth_of
from station.reconstruction.dense import Bounds
from station.reconstruction.diagnosis import Diagnosis
from station.reconstruction.events import iterates, reconstruct
from station.reconstruction.generalised import reconstruct_samples
from station.reconstruction.methods import METHODS
from station.reconstruction.options import SHORT_CONTEXT_PERIODS
from station.reconstruction.points import interpolate
from station.reconstruction.reconstructor import Reconstructor
from station.reconstruction.repair.completion import Completer, complete
from station.reconstruction.repair.glitches import Glitch
from station.reconstruction.residuals import residuals
from station.reconstruction.result import Reconstruction

__all__ = [
    "METHODS",
    "SHORT_CONTEXT_PERIODS",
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
