"""The choice of a generator's tones where an oscilloscope records the input.

`range_on_screen` checks that a tone is there, is as large as it was set, and is not clipped.
`trial_tone` and `bandwidth_for_steps` find a band for a delta modulator, which no DC level shows.
"""

from dataclasses import replace

import numpy as np

from calibration import Setting
from calibration.fits.alignment import fit_sinusoid
from calibration.schedule import Range
from firmware_interface.model import format_si
from firmware_interface.model.units import round_to_digits
from firmware_interface.sources import Block
from firmware_interface.sources.base import RecordsTaken
from firmware_interface.support.errors import DeviceError, warn

_MIN_GAIN = 0.005  # from the generator to the screen; no probe's ratio explains a lower one
_GAIN_TOLERANCE = 0.1  # the two instruments are each good to some per cent
_MIN_UNCLIPPED_SHARE = 0.05  # of a tone's points
_HEADROOM = 0.05  # of what the screen shows, which is kept free at each end for noise
_TRIAL_CYCLES = 5  # in a record; steps of a thousandth of the range then make 10,000 events
# These two bound the event rate for a tone at the top of the band.
_MIN_POINTS_PER_EVENT = 100  # with under half as many, the oscilloscope counts as too slow
_MAX_EVENTS_PER_RECORD = 6000  # a user sets the time base for a few thousand


def trial_tone(volts: Range, records: RecordsTaken) -> Setting:
    """Return a tone over the whole range, of which a record holds a few cycles."""
    frequency = round_to_digits(_TRIAL_CYCLES / records.seconds, 4)
    return replace(volts.slow_tones(frequency)[0], frequency=frequency)


def bandwidth_for_steps(tone: Setting, event_rate: float, records: RecordsTaken) -> float:
    """Return the band, in Hz, that suits a board which answers ``tone`` with this rate.

    A delta modulator has no rate of its own. It fires in proportion to the tone's frequency, so
    the band ends where the records would grow crowded.
    """
    max_rate = min(
        records.sample_rate / _MIN_POINTS_PER_EVENT, _MAX_EVENTS_PER_RECORD / records.seconds
    )
    return round_to_digits(tone.frequency * max_rate / event_rate, 2)


def range_on_screen(volts: Range, tone: Setting, block: Block) -> Range:
    """Return the part of a generator's range that an oscilloscope shows without clipping.

    ``block`` is its record of a ``tone`` that covers the range. If its volts are not the
    generator's, as with a wrong probe ratio, that gives a warning.
    """
    assert block.reference
    whole, unclipped = block.reference, block.reference[block.reference.valid]
    put_out = f"The generator put out {format_si(tone.amplitude, 'V', 3)} peak"
    if len(unclipped) < _MIN_UNCLIPPED_SHARE * len(whole):
        raise DeviceError(
            f"{put_out}, and the oscilloscope clips nearly all of it. "
            "Raise the input's volts a division, and centre it on the screen."
        )
    angle = 2 * np.pi * tone.frequency * unclipped.time
    cosine, sine, middle = fit_sinusoid(angle, unclipped.value)
    gain = float(np.hypot(cosine, sine)) / tone.amplitude
    observation = (
        f"{put_out}, and the oscilloscope shows {format_si(gain * tone.amplitude, 'V', 2)}."
    )
    if gain < _MIN_GAIN:
        raise DeviceError(
            f"{observation} Check that input= names the channel on the encoder's input."
        )
    if abs(gain - 1) > _GAIN_TOLERANCE:
        warn(
            f"{observation} The profile will be in the oscilloscope's volts. Unless a divider or "
            "a load explains that, set the probe's ratio on the oscilloscope and calibrate again."
        )
    if len(unclipped) == len(whole):
        return volts
    low, high = (
        tone.level + (np.array([unclipped.value.min(), unclipped.value.max()]) - middle) / gain
    )
    room = _HEADROOM * (high - low)
    return Range(max(volts.low, float(low + room)), min(volts.high, float(high - room)))
