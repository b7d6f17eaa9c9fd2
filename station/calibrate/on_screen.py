"""How a generator's tone looks on an oscilloscope: whether it is there, as large, and whole.

Also which tones suit the records, for a board whose events follow the input's changes alone.
"""

from dataclasses import replace

import numpy as np

from calibration import Setting
from calibration.schedule import Range
from firmware_interface.model import format_si
from firmware_interface.sources import Block
from firmware_interface.sources.base import RecordsTaken
from firmware_interface.support.errors import DeviceError, warn

_UNWIRED = 0.005  # of the generator's volts; less than any probe's ratio explains
_GAIN_TOLERANCE = 0.1  # the two instruments are each good to some per cent
_LEAST_SEEN = 0.05  # of a tone's samples, which must not be clipped
_HEADROOM = 0.05  # of what the screen shows, which is kept free at each end for noise
_TRIAL_CYCLES = 5  # in a record; steps of a thousandth of the range then make 10,000 events
# What a tone at the top of the band may give: twice the samples below which the oscilloscope is
# said to be too slow, and the few thousand events for which its user has set the time base.
_SAMPLES_AN_EVENT, _EVENTS_A_RECORD = 100, 6000


def trial_tone(volts: Range, records: RecordsTaken) -> Setting:
    """Return a tone over the whole range, of which a record holds a few cycles."""
    frequency = float(f"{_TRIAL_CYCLES / records.seconds:.4g}")
    return replace(volts.slow_tones(frequency)[0], frequency=frequency)


def bandwidth_for_steps(tone: Setting, event_rate: float, records: RecordsTaken) -> float:
    """Return the band, in Hz, that suits a board which answers ``tone`` with this rate.

    A delta modulator has no rate of its own. It fires in proportion to the tone's frequency, so
    the band ends where the records would grow crowded.
    """
    most = min(records.sample_rate / _SAMPLES_AN_EVENT, _EVENTS_A_RECORD / records.seconds)
    return float(f"{tone.frequency * most / event_rate:.2g}")


def range_on_screen(volts: Range, tone: Setting, block: Block) -> Range:
    """Return the part of a generator's range that an oscilloscope shows without clipping.

    ``block`` is its record of a ``tone`` that covers the range. If its volts are not the
    generator's, as with a wrong probe ratio, that gives a warning.
    """
    assert block.reference
    whole, seen = block.reference, block.reference[block.reference.valid]
    put_out = f"The generator put out {format_si(tone.amplitude, 'V', 3)} peak"
    if len(seen) < _LEAST_SEEN * len(whole):
        raise DeviceError(
            f"{put_out}, and the oscilloscope clips nearly all of it. "
            "Raise the input's volts a division, and centre it on the screen."
        )
    angle = 2 * np.pi * tone.frequency * seen.time
    basis = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(seen))])
    even, odd, middle = np.linalg.lstsq(basis, seen.value)[0]
    gain = float(np.hypot(even, odd)) / tone.amplitude
    found = f"{put_out}, and the oscilloscope shows {format_si(gain * tone.amplitude, 'V', 2)}."
    if gain < _UNWIRED:
        raise DeviceError(f"{found} Check that input= names the channel on the encoder's input.")
    if abs(gain - 1) > _GAIN_TOLERANCE:
        warn(
            f"{found} The profile will be in the oscilloscope's volts. Unless a divider or a load "
            "explains that, set the probe's ratio on the oscilloscope and calibrate again."
        )
    if len(seen) == len(whole):
        return volts
    low, high = tone.level + (np.array([seen.value.min(), seen.value.max()]) - middle) / gain
    room = _HEADROOM * (high - low)
    return Range(max(volts.low, float(low + room)), min(volts.high, float(high - room)))
