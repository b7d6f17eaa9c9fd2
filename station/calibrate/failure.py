"""The tests by which a calibration has failed, so that no profile may come of it."""

import numpy as np

from calibration import Fit
from calibration.fits.record import is_constant, require_varying
from calibration.wording import CHECK_GENERATOR, CHECK_INPUT, TRY_FIND_SHIFT
from firmware_interface.model import Events, Floats
from firmware_interface.model.sampler import longest_unbroken
from firmware_interface.support.errors import InputError
from station.calibrate.comparison import Comparison

# A fit to another recording's input explains 0 dB or less. At 10 dB, a third of the rms is error.
_MIN_EXPLAINED_DB = 10.0
# With a right profile, any record that has both of these can be reconstructed.
_DECODABLE_DENSITY = 1.5  # samples a Nyquist period
_DECODABLE_PERIODS = 75  # Nyquist periods without a gap
_ADVICE_BY_METHOD = {
    "input": f"{CHECK_INPUT} {TRY_FIND_SHIFT}",
    "dc": "Check the table's columns, and the profile's kind.",
}


def require_success(fit: Fit, method: str, comparison: Comparison | None) -> None:
    """Refuse a fit whose known input is constant, or which explains too little of the data.

    A reconstruction of held-out data shows how much it explains. Only where there is none do the
    fit's own equations count, since those of a wrong kind can agree with the input and still decode
    to nothing.
    """
    if method == "blind":  # there is no known input to explain
        return
    residuals = fit.residuals
    volts = residuals.input[residuals.used]
    # A table of one level asks only for the threshold. A clocked kind's has constant rates, and
    # its duties were fitted.
    if method == "dc" and (is_constant(volts) or fit.encoder.clocked):
        return
    require_varying(volts)
    explained_db = comparison.snr_after if comparison else None
    if explained_db is None:
        measured = residuals.rate[residuals.used] if method == "dc" else volts
        explained_db = _explained_db(measured, residuals.error[residuals.used])
    if explained_db < _MIN_EXPLAINED_DB:
        advice = _ADVICE_BY_METHOD.get(method, CHECK_GENERATOR)
        raise InputError(
            f"The calibration failed: it explains {explained_db:.1f} dB of the data, and "
            f"{_MIN_EXPLAINED_DB:g} dB are needed. {advice}"
        )


def refuse_undecodable(fit: Fit, events: Events) -> None:
    """Refuse a fit that has reconstructed nothing, unless the events are too poor for any fit."""
    if fit.encoder.alternates and events.polarity is None:  # one lost edge spoils all the rest
        return
    nyquist_rate = 2 * (fit.bandwidth or np.inf)
    events_per_sample = 2 if fit.encoder.clocked else 1
    density = 1 / np.mean(1 / fit.residuals.rate) / nyquist_rate / events_per_sample
    unbroken = longest_unbroken(events)
    if density > _DECODABLE_DENSITY and np.ptp(unbroken.times) * nyquist_rate > _DECODABLE_PERIODS:
        raise InputError(
            "The calibration failed: it reconstructs none of the held-out data, and "
            f"{_MIN_EXPLAINED_DB:g} dB are needed. {_ADVICE_BY_METHOD['input']}"
        )


def _explained_db(measured: Floats, residual: Floats) -> float:
    """Return the measurement's variance over the residual's power. A constant explains nothing."""
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(measured.var() / np.mean(residual**2)))
