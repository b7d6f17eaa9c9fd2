"""The checks on the options that name a signal model, and the smooth model's time scale."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from firmware_interface.model import Profile
from firmware_interface.support.errors import InputError, suggestion
from station.reconstruction.task import BAND_PASS, BANDLIMITED, CHECKED_DENSITY, SMOOTH

MODELS = (BANDLIMITED, SMOOTH)  # that a caller can name; giving a band selects the band-pass model
VALUES_PER_EVENT = 4  # of the smooth model's output, by default

# If the measured rate of events is this factor away from the idle rate, a common mode has set it.
_MAX_OFF_IDLE = 2.0


def checked_model(
    model: str | None, band: Any, bandwidth: float | str | None
) -> tuple[str, tuple[float, float] | None]:
    """Return the name of the signal model that the options ask for, and its band if it has one."""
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
    low = high = math.nan
    if not isinstance(band, str):  # whose characters would pass for two numbers
        with suppress(TypeError, ValueError):
            low, high = map(float, band)
    if not 0 <= low < high < math.inf:
        raise InputError(
            f"The band is {band!r}. Give its lowest frequency and a higher one in Hz, "
            "such as 39e3 and 41e3."
        )
    return BAND_PASS, (low, high)


def allows_any_model(
    method: str = "auto", initial: object = None, bounds: bool = False, **other_options: object
) -> bool:
    """Tell whether the options of `reconstruct` use nothing that only the bandlimited model has."""
    return method == "auto" and initial is None and not bounds


def usual_event_rate(profile: Profile, measured: float | None, output_rate: float | None) -> float:
    """Return the rate of events for each source, which sets the smooth model's time scale.

    It comes from the profile where that is possible, so that every route has the same output times.
    """
    idle_rates = [encoder.idle_rate or 0.0 for encoder in profile.channels]
    if all(idle_rates):
        idle_rate = sum(idle_rates) / int(np.linalg.matrix_rank(profile.mixing_matrix))
        if measured and not 1 / _MAX_OFF_IDLE < measured / idle_rate < _MAX_OFF_IDLE:
            return measured
        return idle_rate
    if profile.bandwidth:
        return 2 * CHECKED_DENSITY * profile.bandwidth
    if measured:
        return measured
    if output_rate:
        return output_rate / VALUES_PER_EVENT
    raise InputError(
        "The profile does not say how fast the events come. Give the output's rate, at about "
        "four times theirs."
    )
