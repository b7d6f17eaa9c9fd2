"""Choosing a datasheet's sweeps from the allowed voltages and the board's calibration.

There are up to five: amplitude, frequency, two tones, constant levels, and one long constant for
the noise. Frequencies and durations scale with the bandwidth, and voltages with the `InputRange`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_interface.instruments.generators import Generator, has_two_tones
from firmware_interface.model import Encoder, Profile
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import DeviceError, InputError
from station.plans.decoding import charging_time
from station.plans.sweeps import min_duration

# Frequencies, as shares of the bandwidth. No two are in a simple ratio.
_TONE = 0.0973  # its tenth harmonic still lies in the band
_TWO_TONES = (0.2173, 0.2629)  # all their products of the second and third order lie in the band
_RESPONSE = (0.00493, 0.0103, 0.0217, 0.0431, 0.0797, 0.137, 0.223, 0.347, 0.509, 0.719, 0.953)

# The duration of each sweep's points, in Nyquist periods. A noise power that is measured over n
# periods scatters by 6 dB / √n.
_TONE_PERIODS = 5000
_TWO_TONE_PERIODS = 15_000
_NOISE_PERIODS = 30_000
_RESPONSE_PERIODS = 1500
_LEVEL_PERIODS = 600
_MAX_PERIODS = 1_000_000  # half of what a plan allows
# If one channel would give more events at a point of the amplitude sweep, the points are shortened.
_MAX_EVENTS = 200_000
_MIN_DURATION_SCALE = 0.2  # at this share of their duration, levels are just long enough for a plan

_STEP_DB = 2.0  # between two amplitudes, which finds a peak of SINAD to 0.2 dB
_SMALLEST_TONE = 5e-3  # V peak; a generator sets a smaller one only roughly
_MIN_SWEEP_RATIO = 10  # the sweep starts at least this many times below full scale
_MAX_DOUBLINGS = 4  # of the smallest tone, for a generator that does not go so low
_FINE_BELOW = 0.05  # V; with a smaller full scale, voltages are set to 0.1 mV and not to 1 mV
_LEVEL_COUNT = 21
# The frequency sweep's tone, as a share of the working peak. It is small, so that a slew rate does
# not affect the response.
_RESPONSE_SHARE = 0.25
# A circuit that is silent at the centre has its noise measured this share of the working peak away.
_FIRING_SHARE = 0.6
_DEFAULT_SETTLE = 0.05  # s


@dataclass(frozen=True)
class InputRange:
    """The voltages within which the sweeps stay.

    Attributes:
        centre: The common mode, about which every tone swings.
        full_scale: The peak of the largest tone, which just reaches the user's limit.
        working: The largest peak that also stays where the board was calibrated.
    """

    centre: float
    full_scale: float
    working: float

    @classmethod
    def of(
        cls, lowest: float, highest: float, calibrated: tuple[float, float] | None
    ) -> "InputRange":
        """Return the range for these allowed voltages and the voltages that were calibrated.

        It is centred on the allowed range, unless the board works only towards one end of that.
        """
        low, high = calibrated or (lowest, highest)
        low, high = max(low, lowest), min(high, highest)
        centre = (lowest + highest) / 2
        working_centre = (low + high) / 2
        if abs(centre - working_centre) > (high - low) / 4:  # outside the middle half
            centre = working_centre
        centre = round(centre, 4) + 0.0  # adding zero turns -0.0 into 0.0
        full_scale = round(min(highest - centre, centre - lowest), 9)
        working = round(min(high - centre, centre - low), 9)
        return cls(centre, full_scale, working)

    def rounded(self, volts: float) -> float:
        """Return the nearest voltage towards zero that a generator can be set to."""
        places = 4 if self.full_scale < _FINE_BELOW else 3
        return float(math.trunc(round(volts * 10**places, 6)) / 10**places)


def calibrated_range(profile: Profile, channels: Iterable[int]) -> tuple[float, float] | None:
    """Return the median lowest and highest volts of these channels' calibrations, if any."""
    ranges = list(filter(None, map(profile.range_of, channels)))
    if not ranges:
        return None
    low, high = np.median(ranges, axis=0)
    return float(low), float(high)


def smallest_tone(generator: Generator, volts: InputRange, bandwidth: float) -> float:
    """Return the peak at which the amplitude sweep starts. The generator is tried with it."""
    peak = volts.rounded(min(_SMALLEST_TONE, volts.full_scale / _MIN_SWEEP_RATIO))
    for _ in range(_MAX_DOUBLINGS):
        try:
            generator.sine(_hertz(_TONE, bandwidth), peak, volts.centre)
            break
        except (DeviceError, InputError):
            if 2 * peak >= volts.full_scale:
                raise
            peak *= 2
    return peak


def takes_two_tones(generator: Any, volts: InputRange, bandwidth: float) -> bool:
    """Try whether the generator can put out the two tones. Some models of a family cannot."""
    if not has_two_tones(generator):
        return False
    try:
        generator.two_tones(*_two_tones(volts, bandwidth), volts.centre)
    except DeviceError:
        return False
    return True


def choose_sweeps(
    encoder: Encoder,
    bandwidth: float,
    volts: InputRange,
    smallest: float,
    with_two_tones: bool,
    seconds: float | None,
    record_seconds: float = math.inf,
) -> list[dict[str, Any]]:
    """Return a plan's sweep tables.

    Args:
        smallest: The peak at which the amplitude sweep starts.
        seconds: The duration of a point of the amplitude sweep; None for the default.
        record_seconds: The duration of an oscilloscope's record. Tones of the frequency sweep that
            are too slow for it are left out.
    """
    response = [_hertz(share, bandwidth) for share in _RESPONSE]
    measurable = [hertz for hertz in response if min_duration(bandwidth, hertz) <= record_seconds]
    scale = _duration_scale(encoder, bandwidth, volts, seconds)

    def seconds_for(periods: float) -> float:
        wanted = periods / (2 * bandwidth) + charging_time([encoder])
        return round_to_digits(min(wanted, _MAX_PERIODS / (2 * bandwidth)), 4)

    sweeps: list[dict[str, Any]] = [
        {
            "name": "amplitude",
            "amplitude": _amplitudes(volts, smallest),
            "frequency": _hertz(_TONE, bandwidth),
            "offset": volts.centre,
            "seconds": seconds_for(scale * _TONE_PERIODS),
        },
        {
            "name": "frequency",
            "amplitude": _response_peak(encoder, volts, smallest),
            # If no tone fits a record, all stay, and the run says how long a record must be.
            "frequency": measurable or response,
            "offset": volts.centre,
            # These points are never shortened, since the slowest tone needs their whole duration.
            "seconds": seconds_for(max(scale, 1) * _RESPONSE_PERIODS),
        },
    ]
    if with_two_tones:
        first, second, peak = _two_tones(volts, bandwidth)
        sweeps.append(
            {
                "name": "two tones",
                "amplitude": peak,
                "frequency": first,
                "second_frequency": second,
                "offset": volts.centre,
                "seconds": seconds_for(scale * _TWO_TONE_PERIODS),
            }
        )
    if encoder.cumulative:  # it fires only while the input moves, so constants show nothing
        return sweeps
    off_centre = volts.rounded(_FIRING_SHARE * volts.working) if encoder.needs_polarity else 0.0
    idle = round(volts.centre + off_centre, 4)
    return [
        *sweeps,
        {"name": "levels", "level": _levels(volts), "seconds": seconds_for(scale * _LEVEL_PERIODS)},
        {"name": "noise", "level": idle, "seconds": seconds_for(scale * _NOISE_PERIODS)},
    ]


def settling_time(encoder: Encoder) -> float:
    """Return the seconds to wait after each change of the generator."""
    return round(_DEFAULT_SETTLE + charging_time([encoder]), 3)


def _hertz(share: float, bandwidth: float) -> float:
    return round_to_digits(share * bandwidth, 3)


def _amplitudes(volts: InputRange, smallest: float) -> list[float]:
    """Return the peaks from ``smallest`` to full scale, in even steps of decibels below the top."""
    steps_db = np.arange(0, 20 * math.log10(volts.full_scale / smallest), _STEP_DB)[1:]
    between = (volts.rounded(volts.full_scale * 10 ** (-step / 20)) for step in steps_db.tolist())
    return sorted({smallest, *between, volts.full_scale})


def _levels(volts: InputRange) -> list[float]:
    """Return constant inputs that are spread evenly over the working range."""
    shares = np.linspace(-1, 1, _LEVEL_COUNT).tolist()
    offsets = (volts.rounded(share * volts.working) for share in shares)
    return sorted({round(volts.centre + offset, 4) for offset in offsets})


def _two_tones(volts: InputRange, bandwidth: float) -> tuple[float, float, float]:
    """Return the two frequencies, and the peak of each, which together reach full scale."""
    first, second = (_hertz(share, bandwidth) for share in _TWO_TONES)
    return first, second, volts.rounded(volts.full_scale / 2)


def _response_peak(encoder: Encoder, volts: InputRange, smallest: float) -> float:
    """Return a small peak, unless the circuit needs a large one to fire at all."""
    share = 1.0 if encoder.needs_polarity else _RESPONSE_SHARE
    return max(volts.rounded(share * volts.working), smallest)


def _duration_scale(
    encoder: Encoder, bandwidth: float, volts: InputRange, seconds: float | None
) -> float:
    """Return the factor by which the points' default durations are multiplied."""
    default_seconds = _TONE_PERIODS / (2 * bandwidth)
    if seconds is not None:
        return max(seconds / default_seconds, _MIN_DURATION_SCALE)
    rate = float(np.nan_to_num(encoder.steady_rates(np.array([volts.centre]))[0][0]))
    return max(_MAX_EVENTS / max(rate * default_seconds, _MAX_EVENTS), _MIN_DURATION_SCALE)
