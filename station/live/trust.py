"""How far a picture's volts can be trusted, which follows from where its profile came from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from firmware_interface.model import Profile, format_si
from station.calibrate.result import Parameter
from station.live.advice import for_the_window
from station.live.frame import SIGMAS
from station.live.typed_values import guessed_keys


class TrustLevel(IntEnum):
    """How a channel got its values, from the least trusted way to the most."""

    NO_VALUES = 0
    GUESSED = 1
    TYPED = 2
    DOUBTFUL = 3
    ONE_TONE = 4
    CALIBRATED = 5


@dataclass(frozen=True)
class Trust:
    """What the badge above the plots says.

    Attributes:
        state: A word or two for a table, such as ``one tone`` or ``dead``.
        title: The badge's first line.
        good_to: Its second line, which says how accurate the volts are.
        detail: The reason, and the next step.
    """

    level: TrustLevel
    state: str
    title: str
    good_to: str
    detail: str

    @property
    def is_measured(self) -> bool:
        """Whether the values were fitted, so that the error bars include their uncertainty."""
        return self.level >= TrustLevel.DOUBTFUL


NO_PROFILE = Trust(
    TrustLevel.NO_VALUES,
    "no profile",
    "No profile",
    "no volts are known",
    "Nothing is known of the circuit. Calibrate it, type in its values, or load a profile.",
)


def trust_of(profile: Profile | None, channels: Sequence[int]) -> Trust:
    """Return the trust in the least trusted of the channels that a picture rests on.

    A channel with no values draws nothing, so it counts only if it is the first.
    """
    if profile is None:
        return NO_PROFILE
    numbers = range(len(profile.channels)) if profile.mixing else channels
    in_profile = [number for number in numbers if number < len(profile.channels)] or [0]
    counted = [
        number for number in in_profile if number not in profile.failures or number == channels[0]
    ]
    trusts = (trust_in_channel(profile, number) for number in counted or in_profile)
    return min(trusts, key=lambda trust: trust.level)


def trust_in_channel(profile: Profile, number: int) -> Trust:
    """Return the trust in one channel's values."""
    record = _calibration_record(profile, number)
    if failure := record.get("failed"):
        reason = str(record.get("reason", "Calibrate it, or type in its values."))
        title = f"{str(failure).capitalize()} channel"
        return Trust(TrustLevel.NO_VALUES, str(failure), title, "it has no values", reason)
    if guessed := guessed_keys(profile, number):
        return Trust(
            TrustLevel.GUESSED,
            "guessed",
            "Guessed",
            "the volts may be anything",
            f"The window invented {' and '.join(guessed)}. Type the true values under Values, "
            "or calibrate.",
        )
    if not record or record.get("method") == "blind":
        stated_values = (
            "A blind fit has mended the shape, but the gain and the offset"
            if record
            else "The values"
        )
        return Trust(
            TrustLevel.TYPED,
            "typed",
            "Typed, not measured",
            "the volts' error is not known",
            f"{stated_values} are as you, a file or the board stated them. Their error is not "
            "known, and is not in the error band. Calibrate to measure it.",
        )
    return _trust_in_calibration(profile, number)


def _calibration_record(profile: Profile, number: int) -> dict[str, object]:
    """Return a profile's record of one channel's calibration, which may be empty."""
    if profile.channel_calibrations:
        return dict(profile.channel_calibrations[number])
    # A profile of format 2 has only the latest record, which names its channel.
    is_for_this_channel = len(profile.channels) == 1 or profile.calibration.get("channel") == number
    return dict(profile.calibration) if is_for_this_channel else {}


def describe_uncertainty(profile: Profile, number: int, key: str) -> tuple[str, bool]:
    """Return one value's uncertainty as text, and whether the value is determined."""
    encoder = profile.channels[number]
    undetermined = _calibration_record(profile, number).get("undetermined")
    if key in guessed_keys(profile, number) or not profile.has_values(number):
        return "guessed", False
    if isinstance(undetermined, list) and key in undetermined:
        return "not determined", False
    error = profile.uncertainties[number].get(key) if profile.uncertainties else None
    if not error or key not in encoder.parameters:
        return "", True
    unit = encoder.schema()[key].unit
    *_, uncertainty_text = Parameter(key, unit, None, encoder.parameters[key], error).cells
    return uncertainty_text, True


def _trust_in_calibration(profile: Profile, number: int) -> Trust:
    """Return the trust in a channel that was fitted to a known input.

    The bound is `SIGMAS` times the calibration's error for the worst input in its range.
    """
    record, input_range = _calibration_record(profile, number), profile.range_of(number)
    covariance = profile.covariances[number] if profile.covariances else None
    bound = None
    if covariance and covariance.worst is not None:
        worst_sigma = math.hypot(covariance.worst, covariance.unexplained)
        bound = f"± {format_si(SIGMAS * worst_sigma, 'V', 2)}"
    # The view's band may be wider than the profile's, for which alone the bound was worked out.
    band = f"up to {format_si(profile.bandwidth, 'Hz', 3)}" if profile.bandwidth else "in the band"
    inputs = f"any input {band}"
    if input_range:
        lowest, highest = input_range
        inputs += f" and from {format_si(lowest, 'V', 3)} to {format_si(highest, 'V', 3)}"
    if record.get("one_tone"):
        return Trust(
            TrustLevel.ONE_TONE,
            "one tone",
            "Calibrated on one tone",
            f"other inputs may be {bound} off" if bound else "good for that tone only",
            "One tone is not enough: the values suit that tone, and others may be far off. "
            "Calibrate on several tones across the band, or with a generator.",
        )
    good_to = f"good to {bound} {band}" if bound else "its error is not stated"
    if isinstance(warnings := record.get("warnings"), list) and warnings:
        detail = for_the_window(" ".join(map(str, warnings)))
        return Trust(TrustLevel.DOUBTFUL, "doubtful", "Calibrated, with a warning", good_to, detail)
    detail = "The profile does not state its error for other inputs. Calibrate again to get it."
    if bound:
        detail = f"The values add at most {bound} to {inputs}. The board's noise comes on top."
    return Trust(TrustLevel.CALIBRATED, "calibrated", "Calibrated", good_to, detail)
