"""Judging an oscilloscope's settings by a record, and saying what its user should set instead."""

import math

import numpy as np

from firmware_interface.model import Profile, format_si
from firmware_interface.sources.scope.records import ScopeRecord
from firmware_interface.sources.scope.wiring import ScopeProbe
from firmware_interface.support.errors import DeviceError

# Where most pulses show in one point only, others may have fallen between two.
_MIN_PULSE_POINTS = 1.5
# A sharp edge is known to one point, so fewer points than this leave under about 40 dB.
_MIN_POINTS_PER_EVENT = 50
# A record's ends cannot be decoded. With fewer events than this they are a large part of it.
_MIN_EVENTS = 200
# The advised record has this many events, and at least this many points in all and in a pulse.
_GOOD_EVENTS = 3000
_GOOD_POINTS = 1_000_000
_GOOD_PULSE_POINTS = 4
_DIVISIONS = 10  # across the screen


class TooCoarse(DeviceError):
    """The oscilloscope's points lie so far apart that events may have passed unseen."""


def require_fine_enough(record: ScopeRecord, profile: Profile | None) -> None:
    """Refuse a record that may lack events."""
    rate = format_si(1 / record.step, "S/s", 3)
    for pin in record.pins:
        if pin.width < _MIN_PULSE_POINTS * record.step:
            raise TooCoarse(
                f"The oscilloscope's sample rate of {rate} is too low: the pulses on {pin.probe} "
                "last about one sample, so some can be missed. Raise its memory depth or shorten "
                f"its time base, until it shows {format_si(10 / record.step, 'S/s', 3)} or more."
            )
    # Far too few samples can beat with the events, and look like slow ones.
    expected = _idle_rate(profile)
    if expected * record.step > 1 / _MIN_PULSE_POINTS:
        raise TooCoarse(
            f"The oscilloscope's sample rate of {rate} is too low for the profile's "
            f"{format_si(expected, 'Hz', 3)} of events. {_advise_settings(expected, record)}"
        )


def warnings_for(
    record: ScopeRecord, input_probe: ScopeProbe | None, profile: Profile | None
) -> dict[str, str]:
    """Return a warning for each setting that costs accuracy.

    The keys name the subjects, so that the caller can give each warning only once.
    """
    warnings = {}
    event_count = max(len(pin.events) for pin in record.pins)
    # A silent record says nothing of the rate, and neither does one with a single event.
    rate = event_count / record.seconds if event_count > 1 else _idle_rate(profile)
    # An encoder with pulses of both signs fires rarely on a small input, whatever the time base.
    is_signed = any(pin_record.pin.edges == "signed" for pin_record in record.pins)
    if rate * record.step > 1 / _MIN_POINTS_PER_EVENT:
        warnings["rate"] = (
            f"The oscilloscope's sample rate of {format_si(1 / record.step, 'S/s', 3)} is low for "
            f"this board: with {1 / (rate * record.step):.0f} samples an event, the edges are "
            f"placed only roughly. {_advise_settings(rate, record)}"
        )
    elif 0 < rate * record.seconds < _MIN_EVENTS and not is_signed:
        warnings["length"] = (
            f"The oscilloscope's record of {format_si(record.seconds, 's', 3)} is too short for "
            f"this board: it holds {event_count} events. {_advise_settings(rate, record)}"
        )
    for pin in record.pins:
        if not pin.is_clean:
            warnings[f"shape of {pin.probe}"] = (
                f"{pin.probe} shows neither clean pulses nor a ramp. Check that it is on the "
                "encoder's output. If it is, give level=VOLTS."
            )
        elif pin.is_clipped:
            warnings[f"range of {pin.probe}"] = (
                f"{pin.probe} is clipped, which can shift or hide its edges. Raise its volts per "
                "division, or centre it on the screen."
            )
    if record.reference and (share := float(np.mean(~record.reference.valid))):
        warnings["range of the input"] = (
            f"The input on {input_probe} is clipped in {100 * share:.3g} % of a record's "
            "samples, which are not valid. Raise its volts per division, or centre it on the "
            "screen."
        )
    return warnings


def _idle_rate(profile: Profile | None) -> float:
    """Return the events a second of the profile's busiest channel, or zero if that is unknown."""
    return max(encoder.idle_rate or 0.0 for encoder in profile.channels) if profile else 0.0


def _advise_settings(event_rate: float, record: ScopeRecord) -> str:
    """Return a sentence with the time base and the memory depth that suit ``event_rate``."""
    seconds = _GOOD_EVENTS / event_rate
    narrowest = min(pin.width for pin in record.pins)
    points = _round_to_1_2_5(max(_GOOD_POINTS, _GOOD_PULSE_POINTS * seconds / narrowest))
    time_base = _round_to_1_2_5(seconds / _DIVISIONS)
    return (
        f"Set its time base to {format_si(time_base, 's')} a division, and its "
        f"memory depth to {points / 1e6:g} million points or more."
    )


def _round_to_1_2_5(value: float) -> float:
    """Return the nearest of 1, 2 and 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return min((step * decade for step in (1, 2, 5, 10)), key=lambda x: abs(math.log(x / value)))
