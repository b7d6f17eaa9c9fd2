"""Estimate an encoder circuit's values from measurements of it.

In go one channel's events and what is known of their input. Out comes a `Fit`: the circuit with
its fitted values, their uncertainties and covariance, and notes for the user. Nothing here touches
a board or a file. `station.calibrate` takes the measurements, and turns a `Fit` into a profile.

There is one estimator for each thing that can be known about the input:

- `fit_waveform`: the input was recorded beside the events;
- `fit_generator`: the input was a series of a generator's `Setting`, which `schedule` chooses;
- `fit_table`: the inputs were DC levels, and only the rates were read;
- `fit_blind`: only the input's bandwidth is known.

These words are used throughout:

- A *key* is one number of a profile, such as ``threshold``. It is a field of an `Encoder`.
- The *nominal* values are those that a fit starts from, usually the schematic's.
- The *textbook circuit* of a kind has only its basic keys, which `Encoder.fitted` lists.
- A *term* is one way in which a real circuit departs from that, such as a curved input stage. It
  is a group of keys that are all zero in the textbook circuit.
- A key is *undetermined* if the data say too little about it. It keeps its nominal value.
- The *swing* is half of the input's range, in volts.

Read `result` first, then `solver` for the mathematics, then `fits` for the estimators. To add a
term, see `solver.terms`. For the covariance behind a reconstruction's ``sigma``, see
`fits.error_bars`. `wording` has what the messages have in common.
"""

from calibration.fits.blind import fit_blind
from calibration.fits.generator import fit_generator
from calibration.fits.kinds import guess_kind
from calibration.fits.table import fit_table
from calibration.fits.waveform import fit_waveform
from calibration.result import Fit
from calibration.schedule import Setting

__all__ = [
    "Fit",
    "Setting",
    "fit_blind",
    "fit_generator",
    "fit_table",
    "fit_waveform",
    "guess_kind",
]
