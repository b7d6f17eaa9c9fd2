"""Calibrate a board or a chip: take the measurements, have them fitted, and make a profile.

In go a board to drive, or events and what is known of their input, and perhaps a nominal profile.
Out comes a `Calibration` for one channel, or a `ChipCalibration` for several. Each holds the new
profile, with a table, notes and warnings. The estimators are in the package `calibration`, which
also defines the words *key*, *nominal* and *term*.

A *routine* is one way to calibrate. Its name in a profile is the *method*. The command, the window
and plans call only `run_calibration` (`choice`), which picks the routine:

- `routines`: data that were already taken, be it a recorded input, a DC table or events alone.
- `generator`: a signal generator. `sweep` puts out its levels and tones, and `sweep_fit` fits them.
- `stimulus`: a board's own stimulus. `tones` plays and fits tones whose input is measured, as it
  also does for a generator beside an oscilloscope, with the help of `on_screen`.

The last two drive the board through `driving`, and find its working range with `survey`. Then:

1. `selection` says which channels are taken, and where each goes in the profile.
2. `channels` has each one fitted, a chip's on several cores (`workers`). That gives a `Fit`.
3. `comparison` reconstructs data that the fit has not seen. `failure` refuses a fit that fails this
   test, and `faults` names what is wrong with such a channel of a chip.
4. `conclusion` makes the channel's profile, and `board` puts it into the whole board's.
5. The results are in `result` and `chip`, with `result_base` and `mismatch`. `report` and
   `chip_report` draw them, and know them only as `reportable` describes them.

Beside that path, `captures` and `two_pins` take a calibration's data from files, `drift` follows
the values through a long run, and `store` keeps each board's calibrations.
"""

from calibration import guess_kind
from calibration.result import Term
from station.calibrate.chip import ChipCalibration
from station.calibrate.choice import DcReadings, Driven, Observed, run_calibration
from station.calibrate.drift import Drift, track_drift
from station.calibrate.faults import FailedChannel
from station.calibrate.generator import calibrate_from_measurements, calibrate_with_generator
from station.calibrate.mismatch import Spread
from station.calibrate.result import Calibration, Origin, Parameter
from station.calibrate.routines import calibrate_blind, calibrate_from_input, calibrate_from_table
from station.calibrate.stimulus import calibrate_with_board

__all__ = [
    "Calibration",
    "ChipCalibration",
    "DcReadings",
    "Drift",
    "Driven",
    "FailedChannel",
    "Observed",
    "Origin",
    "Parameter",
    "Spread",
    "Term",
    "calibrate_blind",
    "calibrate_from_input",
    "calibrate_from_measurements",
    "calibrate_from_table",
    "calibrate_with_board",
    "calibrate_with_generator",
    "guess_kind",
    "run_calibration",
    "track_drift",
]
