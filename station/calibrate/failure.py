"""When a calibration has failed, so that no profile may come of it."""

import numpy as np

from calibration import Fit
from firmware_interface.model import Events, Floats, format_si
from firmware_interface.model.sampler import longest_unbroken
from firmware_interface.support.errors import InputError
from station.calibrate.comparison import Comparison

# A fit to another recording's input explains 0 dB or less. At 10 dB, a third of the rms is error.
LEAST_EXPLAINED_DB = 10.0

# A right profile gives a reconstruction from so many events a Nyquist period, over so many periods.
_DENSE, _LONG = 1.5, 75
_ROUNDING = 1e-9  # of its level: an input that moves less has only the rounding of floats in it
_CHECK_THE_WIRE = "Check the wire from the generator, and the profile's kind."
_ADVICE = {
    "input": "Check that the input is this run's and varies, and check the profile's kind. "
    "If the input has its own time axis, use --find-shift.",
    "dc": "Check the table's columns, and the profile's kind.",
}


def require_success(fit: Fit, method: str, comparison: Comparison | None) -> None:
    """Refuse a fit whose known input is constant, or which explains too little of the data.

    A reconstruction of held-out data shows that. Only where there is none do the fit's own
    equations count, since those of a wrong kind can agree with the input and decode to nothing.
    """
    if method == "blind":  # there is no known input to explain
        return
    residuals = fit.residuals
    volts, error = residuals.input[residuals.used], residuals.error[residuals.used]
    if np.ptp(volts) <= _ROUNDING * np.abs(volts).max():
        if method == "dc":  # a table of one row asks for no more than the threshold
            return
        raise InputError(
            f"The calibration failed: the input is constant at {format_si(volts[0], 'V', 3)}, "
            "which shows no gain. Calibrate on an input that varies, or check its channel."
        )
    if method == "dc" and fit.encoder.clocked:  # its rates are constant, and its duties were fitted
        return
    explained = comparison.snr_after if comparison else None
    if explained is None:
        known = residuals.rate[residuals.used] if method == "dc" else volts
        explained = _explained_db(known, error)
    if explained < LEAST_EXPLAINED_DB:
        raise InputError(
            f"The calibration failed: it explains {explained:.1f} dB of the data, and "
            f"{LEAST_EXPLAINED_DB:g} dB are needed. {_ADVICE.get(method, _CHECK_THE_WIRE)}"
        )


def refuse_undecodable(fit: Fit, events: Events) -> None:
    """Refuse a fit that reconstructs none of the held-out data, unless the events are at fault."""
    if fit.encoder.alternates and events.polarity is None:  # one lost edge spoils all the rest
        return
    rates, stretch = fit.residuals.rate, longest_unbroken(events)
    nyquist_rate = 2 * (fit.bandwidth or np.inf)
    density = 1 / np.mean(1 / rates) / nyquist_rate / (2 if fit.encoder.clocked else 1)
    if density > _DENSE and np.ptp(stretch.times) * nyquist_rate > _LONG:
        raise InputError(
            "The calibration failed: it reconstructs none of the held-out data, and "
            f"{LEAST_EXPLAINED_DB:g} dB are needed. {_ADVICE['input']}"
        )


def _explained_db(known: Floats, error: Floats) -> float:
    """Return how far what is known varies above the error. A constant level counts for nothing."""
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(known.var() / np.mean(error**2)))
