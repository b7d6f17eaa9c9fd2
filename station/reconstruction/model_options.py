"""The options that name a signal model, checked, and the time scale of the smooth one."""

import math
from typing import Any

import numpy as np

from firmware_interface.model import Profile
from firmware_interface.support.errors import InputError, suggestion
from station.reconstruction.task import BAND_PASS, BANDLIMITED, CHECKED_DENSITY, SMOOTH

MODELS = (BANDLIMITED, SMOOTH)  # that are named. A band makes the first one band-pass.
VALUES_AN_EVENT = 4  # of the smooth model's output, by default

_OFF_IDLE = 2.0  # times the idle rate, beyond which a common mode has set the rate of events


def checked_model(
    model: str | None, band: Any, bandwidth: float | str | None
) -> tuple[str, tuple[float, float] | None]:
    """Return the signal model that some options name, and its band if it has one."""
    if model not in (None, *MODELS):
        hint = "Give the band, as band=(low, high)." if model == BAND_PASS else None
        raise InputError(
            f"The model {model!r} is unknown. {hint or suggestion(str(model), MODELS)}"
        )
    if band is None:
        return model or BANDLIMITED, None
    if model == SMOOTH or bandwidth is not None:
        other = "the smooth model" if model == SMOOTH else "a bandwidth"
        raise InputError(f"Both a band and {other} are given. Leave one of them out.")
    try:
        low, high = map(float, () if isinstance(band, str) else band)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high < math.inf:
        raise InputError(
            f"The band is {band!r}. Give its lowest frequency and a higher one in Hz, "
            "such as 39e3 and 41e3."
        )
    return BAND_PASS, (low, high)


def allows_any_model(
    method: str = "auto", initial: object = None, bounds: bool = False, **others: object
) -> bool:
    """Tell whether some options of `reconstruct` have a meaning beyond the bandlimited model."""
    return method == "auto" and initial is None and not bounds


def usual_rate(profile: Profile, measured: float | None, output_rate: float | None) -> float:
    """Return the rate of events for each source, which sets the smooth model's time scale.

    It comes from the profile where that is possible, so that every route has the same output times.
    """
    idle = [each.idle_rate or 0.0 for each in profile.channels]
    if all(idle):
        rate = sum(idle) / int(np.linalg.matrix_rank(profile.mixing_matrix))
        return measured if measured and not 1 / _OFF_IDLE < measured / rate < _OFF_IDLE else rate
    if profile.bandwidth:
        return 2 * CHECKED_DENSITY * profile.bandwidth
    if rate := measured or (output_rate or 0.0) / VALUES_AN_EVENT:
        return rate
    raise InputError(
        "The profile does not say how fast the events come. Give the output's rate, at about "
        "four times theirs."
    )
