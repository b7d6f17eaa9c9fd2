"""What a record shows of the oscilloscope's settings, and what its user should set instead."""

import math

import numpy as np

from firmware_interface.model import Profile, format_si
from firmware_interface.sources.scope.probes import ScopeProbe
from firmware_interface.sources.scope.records import ScopeRecord
from firmware_interface.support.errors import DeviceError

# Where most pulses show in one sample only, others may have fallen between two.
_LEAST_WIDTH = 1.5  # samples
# A sharp edge is known to one sample, so fewer samples than this leave under about 40 dB.
_LEAST_SAMPLES_AN_EVENT = 50
# A record's ends cannot be decoded. With fewer events than this they are a large part of it.
_LEAST_EVENTS = 200
_GOOD_EVENTS, _GOOD_POINTS, _GOOD_WIDTH = 3000, 1_000_000, 4  # what is advised
_DIVISIONS = 10


class TooCoarse(DeviceError):
    """The samples lie so far apart that events may have passed unseen."""


def require_fine_enough(record: ScopeRecord, profile: Profile | None) -> None:
    """Refuse a record that may lack events."""
    rate = format_si(1 / record.step, "S/s", 3)
    for each in record.pins:
        if each.width < _LEAST_WIDTH * record.step:
            raise TooCoarse(
                f"The oscilloscope's sample rate of {rate} is too low: the pulses on {each.probe} "
                "last about one sample, so some can be missed. Raise its memory depth or shorten "
                f"its time base, until it shows {format_si(10 / record.step, 'S/s', 3)} or more."
            )
    # Far too few samples can beat with the events, and look like slow ones.
    if (expected := _idle_rate(profile)) * record.step > 1 / _LEAST_WIDTH:
        raise TooCoarse(
            f"The oscilloscope's sample rate of {rate} is too low for the profile's "
            f"{format_si(expected, 'Hz', 3)} of events. {_settings_for(expected, record)}"
        )


def warnings_for(
    record: ScopeRecord, input: ScopeProbe | None, profile: Profile | None
) -> dict[str, str]:
    """Return what costs accuracy, each under its subject, so that it can be said only once."""
    warnings, seen = {}, max(len(each.events) for each in record.pins)
    # A silent record says nothing of the rate, and neither does one with a single event.
    rate = seen / record.seconds if seen > 1 else _idle_rate(profile)
    is_signed = any(each.pin.edges == "signed" for each in record.pins)  # slow on a small input
    if rate * record.step > 1 / _LEAST_SAMPLES_AN_EVENT:
        warnings["rate"] = (
            f"The oscilloscope's sample rate of {format_si(1 / record.step, 'S/s', 3)} is low for "
            f"this board: {1 / (rate * record.step):.0f} samples an event place its edges only "
            f"roughly. {_settings_for(rate, record)}"
        )
    elif 0 < rate * record.seconds < _LEAST_EVENTS and not is_signed:
        warnings["length"] = (
            f"The oscilloscope's record of {format_si(record.seconds, 's', 3)} is too short for "
            f"this board: it holds {seen} events. {_settings_for(rate, record)}"
        )
    for each in record.pins:
        if not each.is_clean:
            warnings[f"shape of {each.probe}"] = (
                f"{each.probe} shows neither clean pulses nor a ramp. Check that it is on the "
                "encoder's output. If it is, give level=VOLTS."
            )
        elif each.is_clipped:
            warnings[f"range of {each.probe}"] = (
                f"{each.probe} is clipped, which can shift or hide its edges. Raise its volts a "
                "division, or centre it on the screen."
            )
    if record.reference and (share := float(np.mean(~record.reference.valid))):
        warnings["range of the input"] = (
            f"The input on {input} is clipped in {100 * share:.3g} % of a record's samples, "
            "which are not valid. Raise its volts a division, or centre it on the screen."
        )
    return warnings


def _idle_rate(profile: Profile | None) -> float:
    """Return the events a second of the profile's busiest channel, or zero if that is unknown."""
    return max(encoder.idle_rate or 0.0 for encoder in profile.channels) if profile else 0.0


def _settings_for(event_rate: float, record: ScopeRecord) -> str:
    seconds = _GOOD_EVENTS / event_rate
    narrowest = min(each.width for each in record.pins)
    points = _knob(max(_GOOD_POINTS, _GOOD_WIDTH * seconds / narrowest))
    return (
        f"Set its time base to {format_si(_knob(seconds / _DIVISIONS), 's')} a division, and its "
        f"memory depth to {points / 1e6:g} million points or more."
    )


def _knob(value: float) -> float:
    """Return the nearest of 1, 2 and 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return min((step * decade for step in (1, 2, 5, 10)), key=lambda x: abs(math.log(x / value)))
