"""Which sweeps a datasheet runs, given the allowed voltages and the board's calibration."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_interface.instruments.generators import Generator, has_two_tones
from firmware_interface.model import Encoder, Profile
from firmware_interface.support.errors import DeviceError, InputError
from station.plans.decoding import charging_time
from station.plans.sweeps import least_seconds

# Frequencies, as shares of the bandwidth. No two are in a simple ratio.
_TONE = 0.0973  # its tenth harmonic still lies in the band
_TWO_TONES = (0.2173, 0.2629)  # and so do all their products of the second and the third order
_RESPONSE = (0.00493, 0.0103, 0.0217, 0.0431, 0.0797, 0.137, 0.223, 0.347, 0.509, 0.719, 0.953)

# Nyquist periods of each point. A noise power from n of them scatters by 6 dB over the root of n.
_TONE_PERIODS = 5000
_TWO_TONE_PERIODS = 15_000
_NOISE_PERIODS = 30_000
_RESPONSE_PERIODS = 1500
_LEVEL_PERIODS = 600
_MOST_PERIODS = 1_000_000  # half of what a plan allows
_MOST_EVENTS = 200_000  # of one channel at a point of the amplitude's sweep
_SHORTEST = 0.2  # of those lengths: the levels are then just long enough for a plan

_STEP_DB = 2.0  # between two amplitudes, which finds a peak of SINAD to 0.2 dB
_SMALLEST_TONE = 5e-3  # V peak; a generator sets a smaller one only roughly
_LEAST_SWEEP = 10  # the full scale is at least so many times the smallest tone
_TRIES = 4  # doublings of the smallest tone, for a generator that does not go so low
_FINE_BELOW = 0.05  # V of full scale, below which voltages are set to 0.1 mV and not to 1 mV
_LEVELS = 21
_RESPONSE_SHARE = 0.25  # of the working amplitude, small enough that no slew rate shows
_FIRING_SHARE = 0.6  # of it, for the constant input of a circuit that rests in the middle
_USUAL_SETTLE = 0.05  # s


@dataclass(frozen=True)
class InputRange:
    """The volts of the sweeps.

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
        cls, lowest: float, limit: float, calibrated: tuple[float, float] | None
    ) -> "InputRange":
        """Centre on the range that is allowed, unless the board works only towards one end."""
        low, high = calibrated or (lowest, limit)
        low, high, centre = max(low, lowest), min(high, limit), (lowest + limit) / 2
        if abs(centre - (low + high) / 2) > (high - low) / 4:
            centre = (low + high) / 2
        centre = round(centre, 4) + 0.0
        full_scale = round(min(limit - centre, centre - lowest), 9)
        return cls(centre, full_scale, round(min(high - centre, centre - low), 9))

    def rounded(self, volts: float) -> float:
        """Return the nearest voltage towards zero that a generator can be set to."""
        places = 4 if self.full_scale < _FINE_BELOW else 3
        return float(math.trunc(round(volts * 10**places, 6)) / 10**places)


def calibrated_range(profile: Profile, channels: Iterable[int]) -> tuple[float, float] | None:
    """Return the volts over which the usual one of these channels was calibrated."""
    ranges = [own for channel in channels if (own := profile.range_of(channel))]
    if not ranges:
        return None
    low, high = np.median(ranges, axis=0)
    return float(low), float(high)


def smallest_tone(generator: Generator, volts: InputRange, bandwidth: float) -> float:
    """Return the smallest peak to sweep from, having tried that the generator can put it out."""
    peak = volts.rounded(min(_SMALLEST_TONE, volts.full_scale / _LEAST_SWEEP))
    for _ in range(_TRIES):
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
    longest: float = math.inf,
) -> list[dict[str, Any]]:
    """Return a plan's sweep tables.

    ``seconds`` is the length of a point of the first. ``longest`` is that of an oscilloscope's
    record, for which the slowest tones of the response may have to be left out.
    """
    response = [_hertz(share, bandwidth) for share in _RESPONSE]
    fitting = [hertz for hertz in response if least_seconds(bandwidth, hertz) <= longest]
    scale = _time_scale(encoder, bandwidth, volts, seconds)

    def lasting(periods: float) -> float:
        wanted = periods / (2 * bandwidth) + charging_time([encoder])
        return float(f"{min(wanted, _MOST_PERIODS / (2 * bandwidth)):.4g}")

    steps = np.arange(0, 20 * math.log10(volts.full_scale / smallest), _STEP_DB)[1:]
    between = (volts.rounded(volts.full_scale * 10 ** (-step / 20)) for step in steps.tolist())
    tone = {"offset": volts.centre, "seconds": lasting(scale * _TONE_PERIODS)}
    sweeps: list[dict[str, Any]] = [
        {
            "name": "amplitude",
            "amplitude": sorted({smallest, *between, volts.full_scale}),
            "frequency": _hertz(_TONE, bandwidth),
            **tone,
        },
        {
            "name": "frequency",
            "amplitude": _response_peak(encoder, volts, smallest),
            "frequency": fitting or response,  # the run then says how long a record must be
            "offset": volts.centre,
            "seconds": lasting(max(scale, 1) * _RESPONSE_PERIODS),  # the slowest tone needs that
        },
    ]
    if with_two_tones:
        first, second, peak = _two_tones(volts, bandwidth)
        pair = {"amplitude": peak, "frequency": first, "second_frequency": second}
        longer = {"seconds": lasting(scale * _TWO_TONE_PERIODS)}
        sweeps.append({"name": "two tones", **pair, **tone, **longer})
    if encoder.cumulative:  # it fires only while the input moves
        return sweeps
    places = np.linspace(-1, 1, _LEVELS).tolist()
    levels = sorted({round(volts.centre + volts.rounded(p * volts.working), 4) for p in places})
    away = volts.rounded(_FIRING_SHARE * volts.working) if encoder.needs_polarity else 0.0
    idle = round(volts.centre + away, 4)
    return [
        *sweeps,
        {"name": "levels", "level": levels, "seconds": lasting(scale * _LEVEL_PERIODS)},
        {"name": "noise", "level": idle, "seconds": lasting(scale * _NOISE_PERIODS)},
    ]


def settling_time(encoder: Encoder) -> float:
    """Return the seconds to wait after each change of the generator."""
    return round(_USUAL_SETTLE + charging_time([encoder]), 3)


def _hertz(share: float, bandwidth: float) -> float:
    return float(f"{share * bandwidth:.3g}")


def _two_tones(volts: InputRange, bandwidth: float) -> tuple[float, float, float]:
    """Return the two frequencies, and the peak of each, which together reach full scale."""
    first, second = (_hertz(share, bandwidth) for share in _TWO_TONES)
    return first, second, volts.rounded(volts.full_scale / 2)


def _response_peak(encoder: Encoder, volts: InputRange, smallest: float) -> float:
    """Return a small peak, unless the circuit needs a large one to fire at all."""
    share = 1.0 if encoder.needs_polarity else _RESPONSE_SHARE
    return max(volts.rounded(share * volts.working), smallest)


def _time_scale(
    encoder: Encoder, bandwidth: float, volts: InputRange, seconds: float | None
) -> float:
    """Return the share of their usual lengths that the points get."""
    usual = _TONE_PERIODS / (2 * bandwidth)
    if seconds is not None:
        return max(seconds / usual, _SHORTEST)
    rate = float(np.nan_to_num(encoder.steady_rates(np.array([volts.centre]))[0][0]))
    return max(_MOST_EVENTS / max(rate * usual, _MOST_EVENTS), _SHORTEST)
