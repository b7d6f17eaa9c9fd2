"""Calibration is one path: measurements, a fit, a result.

There is one routine for each thing that can be known about the input: `routines` has those for data
that were already taken, and `generator` and `stimulus` those that take their own. Each makes a
`selection` of channels, and `channels` has them fitted by an estimator of the package
`calibration`. One channel gives a `Calibration`, and several a `ChipCalibration`. The command, the
window and plans only call `run_calibration`, which chooses among them. `driving` is how both of the
latter put out a stimulus.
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
