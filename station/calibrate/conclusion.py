"""From one channel's `Fit` to its `Calibration`, with the new profile and that profile's record."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from calibration import Fit
from calibration.result import Residuals
from firmware_interface.model import Events, Profile
from firmware_interface.model.sampler import Train, channel_events
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError
from station.calibrate.comparison import Comparison
from station.calibrate.failure import require_success
from station.calibrate.result import Calibration, Origin

_ONE_TONE_SHARE = 0.99  # of an input's power; other tones that are 20 dB down settle little
_LINE_REACH = 3  # points to each side of a line, in a spectrum with a Hann window
_MIN_PAUSE = 20.0  # times the usual interval


def conclude(
    nominal: Profile | None, fit: Fit, method: str, origin: Origin, comparison: Comparison | None
) -> Calibration:
    """Return one channel's result. Its profile has only that channel, as ``nominal`` does.

    Raises:
        InputError: The calibration has failed, or its profile could decode nothing.
    """
    require_success(fit, method, comparison)
    start = nominal
    if start is None:
        start = Profile((type(fit.encoder).from_interval(1 / _usual_rate(fit)),), fit.bandwidth)
    warnings = fit.warnings
    earlier_uncertainty = start.uncertainties[0] if start.uncertainties else {}
    earlier_board = start.calibration.get("board", origin.board)
    if origin.board and earlier_board != origin.board:
        earlier_uncertainty = {}
        warnings += (
            f"The nominal profile was calibrated on {earlier_board}, but these data are "
            f"from {origin.board}. Check the values that were not fitted.",
        )

    keys = {*fit.encoder.parameters, "clock_ppm"}
    rounded = {key: round_to_digits(error, 3) for key, error in fit.uncertainty.items()}
    fitted = {key: error for key, error in rounded.items() if key in keys and 0 < error < math.inf}
    # What this fit left alone is as well known as it was.
    uncertainty = {key: error for key, error in earlier_uncertainty.items() if key in keys} | fitted
    covariance = fit.covariance
    if covariance is None and fit.encoder == start.encoder and start.covariances:
        covariance = start.covariances[0]
    profile = Profile(
        (fit.encoder,),
        start.bandwidth or fit.bandwidth,
        clock_ppm=fit.clock_ppm,
        uncertainties=(uncertainty,) if uncertainty else (),
        calibration=_record(fit, method, origin, start.calibration) | {"fitted": list(fitted)},
        covariances=(covariance,) if covariance else (),
    )
    _require_usable(profile, fit)
    return Calibration(
        profile,
        nominal=start,
        channel=0,
        notes=fit.notes,
        warnings=warnings,
        residuals=fit.residuals,
        comparison=comparison,
        terms=fit.terms,
        guessed=nominal is None,
        undetermined=fit.undetermined,
        expected_snr=fit.expected_snr,
        shift=fit.shift,
    )


def _usual_rate(fit: Fit) -> float:
    rates = fit.residuals.rate
    return float(np.median(rates[rates > 0]))


def _record(fit: Fit, method: str, origin: Origin, earlier: Mapping[str, Any]) -> dict[str, Any]:
    """Return the profile's table ``[calibration]``. ``earlier`` is the nominal profile's."""
    low, high = fit.input_range or (0.0, 0.0)
    decimals = 3 - math.floor(math.log10(high - low)) if low < high else 9
    record: dict[str, Any] = {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "method": method,
        "board": origin.board or earlier.get("board"),
        "simulated": origin.simulated or earlier.get("simulated"),
        "source": origin.source,
        "warnings": list(fit.warnings),
        "input_range": [round(volts, decimals) for volts in fit.input_range or ()],
        "terms": [term.text_with_worth for term in fit.terms],
        "undetermined": list(fit.undetermined),
        "one_tone": method == "input" and _is_one_tone(fit.residuals),
    }
    return {key: value for key, value in record.items() if value}


def _is_one_tone(residuals: Residuals) -> bool:
    """Tell whether a single line holds nearly all the power of the input that was fitted."""
    time, volts = residuals.time[residuals.used], residuals.input[residuals.used]
    # A pause in the record would spread the line, so only the longest run without one counts.
    steps = np.diff(time)
    pauses = np.flatnonzero(np.abs(steps) > _MIN_PAUSE * np.median(steps)) + 1
    run = max(np.split(np.arange(len(time)), pauses), key=len)
    even = np.interp(np.linspace(time[run[0]], time[run[-1]], len(run)), time[run], volts[run])
    power = np.abs(np.fft.rfft((even - even.mean()) * np.hanning(len(even)))) ** 2
    peak = int(power.argmax())
    line_power = power[max(peak - _LINE_REACH, 0) : peak + _LINE_REACH + 1].sum()
    return bool(line_power > _ONE_TONE_SHARE * power.sum())


def _require_usable(profile: Profile, fit: Fit) -> None:
    """Refuse a profile that could not be read back, or that makes no sample of usual events."""
    Profile.from_toml(profile.to_toml())
    time = np.arange(8) / _usual_rate(fit)
    events = Events.from_times(time, 1 if fit.encoder.needs_polarity else None)
    if not len(Train.of(channel_events(events, fit.encoder), fit.encoder).samples()[0]):
        raise InputError(
            "The fit ends with a rest time or delay that is longer than the intervals, so the "
            "profile could decode nothing. Check the nominal values, or leave the profile out."
        )
